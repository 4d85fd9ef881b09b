"""What dclust raises and warns with."""


class InputError(ValueError):
    """A fault in the data or the options. The message is one line: place, cause and remedy."""


class DclustWarning(UserWarning):
    """The work went on, but the user should know something about its result."""
