"""Where the result of each pass is kept, so that a run can continue.

Plans are deterministic. A plan that is started again and handed the kept results thus arrives where it was,
without a read, and no method needs a checkpoint of its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol


class Entry(NamedTuple):
    result: Any
    rows_visited: int


class Journal(Protocol):
    def upcoming(self) -> Entry | None:
        """The kept result of the next pass, if there is one."""

    def advance(self, entry: Entry) -> None:
        """The pass is over. Keep its result, unless that came from here."""


class Unkept:
    def upcoming(self) -> None:
        return None

    def advance(self, entry: Entry) -> None:
        pass


UNKEPT = Unkept()
_journal: ContextVar[Journal] = ContextVar("journal", default=UNKEPT)


def journal() -> Journal:
    return _journal.get()


@contextmanager
def kept_in(new: Journal) -> Iterator[None]:
    token = _journal.set(new)
    try:
        yield
    finally:
        _journal.reset(token)
