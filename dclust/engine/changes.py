"""Noticing that a stored input changes while passes are made over it.

Nothing else would: Zarr reads a deleted chunk as its fill value, and a rewritten file reads like any other.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from dclust.errors import InputError

# After a check, this many times its duration passes before the next. A store of very many chunks is slow to
# list, and the checks between passes then take no more than 5% of the time.
PAUSE_FACTOR = 20


@dataclass(frozen=True)
class Snapshot:
    """The state of a file or store when it was opened. An array that reads it keeps this in a field."""

    read_state: Callable[[], str]
    state: str
    message: str  # for the error when the state differs
    seconds: float = field(default=0.0, compare=False)  # that it took to read the state

    def check(self) -> None:
        if self.read_state() != self.state:
            raise InputError(self.message)


class ChangeCheck:
    """Compares the stores behind a table with their snapshots."""

    def __init__(self, table: Any) -> None:
        self._snapshots = list(dict.fromkeys(snapshots_in(table)))
        self._due = time.monotonic() + PAUSE_FACTOR * sum(own.seconds for own in self._snapshots)

    def run(self) -> None:
        started = time.monotonic()
        for snapshot in self._snapshots:
            snapshot.check()
        ended = time.monotonic()
        self._due = ended + PAUSE_FACTOR * (ended - started)

    def run_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.run()


def snapshots_in(value: Any) -> Iterator[Snapshot]:
    """Yield the snapshots of a table or array, through any views that are dataclasses."""
    if isinstance(value, Snapshot):
        yield value
    elif isinstance(value, tuple) and value and is_dataclass(value[0]):
        for item in value:
            yield from snapshots_in(item)
    elif is_dataclass(value):
        for member in fields(value):
            yield from snapshots_in(getattr(value, member.name, None))
