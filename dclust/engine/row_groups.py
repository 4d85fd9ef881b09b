"""Some arrays can be decoded only from the start of a row group, as those in Parquet files can.

A row group may be far larger than the memory, so such an array decodes it a little at a time, and its reader
is kept for the same thread's next read. That pays only if a thread reads consecutive blocks, so `runs_of`
gives each task a run of them. Like the block cache, a kept reader only saves work.
"""

import atexit
import math
import os
import threading
from collections.abc import Hashable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

MAX_READERS = 8  # of one thread: each array of each table in a pass has its own
# A run's first block may start within a row group, and then up to a block is decoded in vain. Long runs make
# that rare, and several runs for each thread keep a slow thread from holding up the pass.
USUAL_RUN_BLOCKS, RUNS_PER_THREAD = 16, 8

_readers: dict[tuple[int, int], dict[Hashable, Any]] = {}  # by process and thread, the latest last


@runtime_checkable
class InRowGroups(Protocol):
    """A stored array whose reads are cheap at the start of a row group, or where the last one ended."""

    @property
    def group_starts(self) -> NDArray[np.int64]:
        """The first row of each row group."""

    @property
    def open_bytes(self) -> int:
        """The memory that one thread's readers hold, however few rows they return at a time."""


def take_reader(name: Hashable) -> Any:
    """Remove and return the reader that this thread has kept under a name, or None."""
    return _readers.get((os.getpid(), threading.get_ident()), {}).pop(name, None)


def keep_reader(name: Hashable, reader: Any) -> None:
    """Keep a reader for this thread's next read."""
    kept = _readers.setdefault((os.getpid(), threading.get_ident()), {})
    kept[name] = reader
    if len(kept) > MAX_READERS:
        del kept[next(iter(kept))]


def drop_readers() -> None:
    """Drop the readers of all threads, which closes their files."""
    _readers.clear()


# A reader that is still open while the interpreter shuts down would print a traceback as it closes.
atexit.register(drop_readers)


def runs_of(
    array: InRowGroups, block_rows: int, blocks: Sequence[int], threads: int, at_least: int = 1
) -> list[list[int]]:
    """Group the blocks into runs that end where row groups do, and that have `at_least` blocks if they can.

    A row group is shared between runs only if threads would otherwise stand idle.
    """
    wanted = max(min(len(blocks) // (RUNS_PER_THREAD * threads), USUAL_RUN_BLOCKS), at_least)
    longest = math.ceil(len(blocks) / threads)
    groups = np.searchsorted(array.group_starts, np.array(blocks) * block_rows, "right").tolist()
    runs: list[list[int]] = []
    for at, block in enumerate(blocks):
        if not runs or len(runs[-1]) >= (wanted if groups[at] != groups[at - 1] else longest):
            runs.append([])
        runs[-1].append(block)
    return runs
