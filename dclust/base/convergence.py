"""This warning is not in `dclust.errors`, because it needs scikit-learn, which is slow to import."""

from sklearn import exceptions

from dclust.errors import DclustWarning


class ConvergenceWarning(DclustWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A fit has not converged, or has fewer clusters than were asked for. Filters of either base catch it."""
