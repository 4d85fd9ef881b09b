"""Long work reports its progress here. Nothing is shown unless someone watches."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol


class ProgressListener(Protocol):
    def begin(self, title: str, total: int | None) -> None:
        """A stage starts, and the one before it is over. The total is in any unit, or unknown."""

    def advance(self, amount: int) -> None: ...


class NoProgress:
    def begin(self, title: str, total: int | None) -> None:
        pass

    def advance(self, amount: int) -> None:
        pass


NO_PROGRESS = NoProgress()
_progress: ContextVar[ProgressListener] = ContextVar("progress", default=NO_PROGRESS)


def current_progress() -> ProgressListener:
    return _progress.get()


@contextmanager
def reporting_to(new: ProgressListener) -> Iterator[None]:
    token = _progress.set(new)
    try:
        yield
    finally:
        _progress.reset(token)
