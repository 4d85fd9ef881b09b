"""The workers of a cluster read a table only if they see its files, and parse it only if they see the cache.

They then keep the parsed cells in the cache between the scan and the encoding, so no row passes the driver.
"""

import asyncio
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import add

from dclust.engine.progress import current_progress
from dclust.engine.ranges import run_tasks
from dclust.engine.schedulers import current_scheduler
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.tables.encoding import RowEncoder
from dclust.io.tables.parallel import MAX_TASKS
from dclust.io.tables.spill import ParsedCells, Spill, cells_of
from dclust.io.tables.store import EncodedRows, NewStore

MAX_FILES_TRIED = 16  # of thousands, a sample shows whether their disk is there
_CHUNKS_IN_A_TASK = 8  # the batch at each end of a task is read twice


def unseen_by_workers(files: Sequence[Location]) -> Location | None:
    """Return a file of the driver's machine that some worker does not see, or None if there is none."""
    own = [file for file in files if not file.is_url or file.url.startswith("memory://")]
    if not (sample := own[:: len(own) // MAX_FILES_TRIED + 1]):
        return None
    sizes = _sizes(sample)
    for found in current_scheduler().ask_workers(_sizes_in_thread, sample):
        for file, size, seen in zip(sample, sizes, found, strict=True):
            if seen != size:
                return file
    return None


async def _sizes_in_thread(files: list[Location]) -> list[int | None]:
    return await asyncio.to_thread(_sizes, files)  # so that a slow disk does not stop the worker's heartbeats


def _sizes(files: list[Location]) -> list[int | None]:
    def size_of(file: Location) -> int | None:
        try:
            file.head(1)
            return file.size()
        except (OSError, InputError):
            return None

    return list(map(size_of, files))


def store_by_workers(store: NewStore, spill: Spill, encoder: RowEncoder) -> None:
    """Have the workers encode the spilled batches and write them, each task a range of chunks."""
    n_rows, batches = store.contents.n_rows, list(spill.batches)
    starts = list(accumulate((count for count, _ in batches), initial=0))
    step = store.chunk_rows * max(_CHUNKS_IN_A_TASK, math.ceil(n_rows / store.chunk_rows / MAX_TASKS))
    ranges = []
    for start in range(0, n_rows, step):
        stop = min(start + step, n_rows)
        first, end = bisect_right(starts, start) - 1, bisect_left(starts, stop)
        ranges.append(_Range(start, stop, starts[first], batches[first:end]))
    current_progress().begin("Storing the parsed table", n_rows)
    run_tasks(_StoreRange(store, encoder), ranges, add, sizes=[own.stop - own.start for own in ranges])
    store.finish()


@dataclass(frozen=True)
class _Range:
    """A range of rows, with the spilled batches that hold them."""

    start: int
    stop: int
    first_row: int  # of the first batch
    batches: list[tuple[int, ParsedCells | Location]]


@dataclass(frozen=True)
class _StoreRange:
    """This task encodes and writes a range of rows, and returns their number."""

    store: NewStore
    encoder: RowEncoder

    def __call__(self, rows: _Range) -> int:
        return sum(self.store.write(self._encoded(rows), rows.start, threads=0))

    def _encoded(self, rows: _Range) -> Iterator[EncodedRows]:
        first = rows.first_row
        for n_rows, kept in rows.batches:
            wanted = slice(max(rows.start - first, 0), rows.stop - first)
            yield {
                name: values[wanted] for name, values in self.encoder.encode(n_rows, cells_of(kept)).items()
            }
            first += n_rows
