"""Long work reports its progress here. Nothing is shown unless someone watches."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class ProgressListener(Protocol):
    """A progress listener is told of the stages of long work, and of how far each has come."""

    def begin(self, title: str, total: int | None) -> None:
        """Start a stage, which ends the one before it. The total is in any unit, or None if unknown."""

    def advance(self, amount: int) -> None:
        """Add an amount, in the unit of the stage's total, to the work that is done."""


class NoProgress:
    """This listener shows nothing. It is the default."""

    def begin(self, title: str, total: int | None) -> None:
        pass

    def advance(self, amount: int) -> None:
        pass


NO_PROGRESS = NoProgress()
_progress: ContextVar[ProgressListener] = ContextVar("progress", default=NO_PROGRESS)


def current_progress() -> ProgressListener:
    """Return the listener that work should report to."""
    return _progress.get()


@contextmanager
def reporting_to(new: ProgressListener) -> Iterator[None]:
    """Send the progress of the work inside the `with` block to this listener."""
    token = _progress.set(new)
    try:
        yield
    finally:
        _progress.reset(token)
