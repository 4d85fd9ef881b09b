"""The files of a table are watched for changes together, since a remote table may have thousands."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from dclust.errors import InputError
from dclust.files.faults import Snapshot
from dclust.files.locations import Location

Answer = TypeVar("Answer")

_REQUESTS_AT_ONCE = 16


def ask_each(question: Callable[[Location], Answer], files: Sequence[Location]) -> list[Answer]:
    """Return the answer for each file. Remote files are asked several at a time."""
    if len(files) == 1 or not any(file.is_url for file in files):
        return list(map(question, files))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE, "dclust-ask") as pool:
        return list(pool.map(question, files))


def changed(place: object) -> str:
    """Return the message for a file that is read in place and is no longer the same."""
    return f"{place}: it changed after it was opened; start again when nothing writes to it"


@dataclass(frozen=True, eq=False)
class FileStates:
    """Files with the fingerprints that they had when they were opened."""

    files: tuple[Location, ...]
    fingerprints: tuple[str, ...]

    def check(self) -> str:
        """Raise an InputError that names the first changed file, or return the state for a `Snapshot`."""
        for file, before, now in zip(
            self.files, self.fingerprints, ask_each(Location.state, self.files), strict=True
        ):
            if now != before:
                raise InputError(changed(file))
        return "unchanged"

    def check_one(self, position: int) -> None:
        """Raise an InputError if the file at this position has changed."""
        if self.files[position].state() != self.fingerprints[position]:
            raise InputError(changed(self.files[position]))

    @cached_property
    def snapshot(self) -> Snapshot:
        """One snapshot of all the files. Making it checks them, which shows how long a check takes."""
        started = time.monotonic()
        return Snapshot(self.check, self.check(), changed(self.files[0]), time.monotonic() - started)
