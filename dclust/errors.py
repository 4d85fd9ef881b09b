"""These are the error that dclust raises for bad input, and the warning that it gives."""


class InputError(ValueError):
    """The data or the options have a fault that the user can correct.

    The message is one line that names the place, the cause and a remedy. The `dclust` command prints it and
    exits with status 2. This is a subclass of ``ValueError``.

    Examples
    --------
    >>> import dclust
    >>> try:
    ...     dclust.open("absent.csv")
    ... except dclust.InputError as error:
    ...     print(error)
    absent.csv: no such file or folder; check the path
    """


class DclustWarning(UserWarning):
    """The work went on, but the user should know something about its result.

    For example, a column was left out, or new rows have a category that the fit never saw. This is a
    subclass of ``UserWarning``.

    Examples
    --------
    >>> import pathlib, warnings
    >>> import dclust
    >>> _ = pathlib.Path("shops.csv").write_text("sales,year\\n1.5,2024\\n2.5,2024\\n9.0,2024\\n")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", dclust.DclustWarning)  # of the constant column
    ...     data = dclust.open("shops.csv")
    >>> data.columns
    ['sales']
    """
