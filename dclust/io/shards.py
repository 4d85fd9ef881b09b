"""Workers write the rows of an export as a folder of Parquet files, which are called shards.

A shard holds a range of consecutive rows. The ranges follow from the input alone, so an export that was cut
off can go on with another memory budget or other workers. One task labels the rows of a shard, reads their
kept columns, and writes both. `files.shard_folder` says how the folder becomes whole, and `partitions` how
rows are written by cluster instead.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from dclust.data.dataset import Dataset
from dclust.engine.arrays import chunk_rows_of
from dclust.engine.progress import current_progress
from dclust.engine.ranges import Span, run_tasks
from dclust.engine.row_groups import InRowGroups
from dclust.engine.settings import MIB
from dclust.files.shard_folder import TEMPORARY, ShardFolder, shard_name
from dclust.io.kept_columns import ArrowTable, KeptColumns, RangeSource
from dclust.io.labeled_rows import joined
from dclust.io.parsed import ParsedDataset
from dclust.io.row_results import Outcome, RowResults
from dclust.io.writers import ROW_GROUP_BYTES, write_parquet

# A shard holds the rows of about this much input, as a task of Spark does.
SHARD_BYTES = 128 * MIB
MAX_SHARD_ROWS = 2**20
# A smaller input is still cut into this many shards, to keep threads busy, but they shrink only so far.
MIN_SHARDS, MAX_SHRINKING = 16, 32
MAX_PARTS_OF_GROUP = 8


def full_shard_rows(row_bytes: int) -> int:
    """Return how many rows of this size a shard holds, if there are plenty."""
    return max(min(SHARD_BYTES // row_bytes, MAX_SHARD_ROWS), 1)


def shard_spans(dataset: Dataset, row_bytes: int) -> list[Span]:
    """Cut the rows into shards. They end where stored chunks do, so that those are decoded only once."""
    n_rows, full = dataset.n_rows, full_shard_rows(row_bytes)
    size = max(min(full, -(-n_rows // MIN_SHARDS)), full // MAX_SHRINKING, 1)
    starts, cuts = _cheap_starts(dataset, size), [0]
    while (at := bisect_left(starts, cuts[-1] + size)) < len(starts) and starts[at] < n_rows:
        cuts.append(starts[at])
    return list(pairwise([*cuts, n_rows]))


def _cheap_starts(dataset: Dataset, size: int) -> Sequence[int]:
    """Return the rows at which a shard of about this many rows may begin."""
    if isinstance(array := dataset.table.numeric, InRowGroups):
        # To enter a row group costs the decoding from its start, so only a few large ones are split.
        starts = array.group_starts
        lengths = np.diff(starts, append=dataset.n_rows)
        counts = np.clip(lengths // size, 1, min(max(MIN_SHARDS // len(starts), 1), MAX_PARTS_OF_GROUP))
        groups = zip(starts.tolist(), lengths.tolist(), counts.tolist(), strict=True)
        return [start + length // count * part for start, length, count in groups for part in range(count)]
    # The chunks of the parse cache depend on the memory budget, and are cheap to enter anywhere.
    is_cached = isinstance(dataset, ParsedDataset) and dataset.stored is None
    return range(0, dataset.n_rows, 1 if is_cached else chunk_rows_of(dataset.table.numeric))


@dataclass(frozen=True)
class ShardRows:
    """This gives any worker the rows of any shard, with their results."""

    shards: ShardFolder
    spans: Sequence[Span]
    results: RowResults
    cluster_names: tuple[str | None, ...]
    kept: RangeSource | None = None  # None if no column is kept

    @property
    def buffer_bytes(self) -> int:
        """How many bytes of rows a task may gather. It also holds a block, and a copy of what it gathers."""
        return max(self.results.reader.task_bytes // 4, 1)

    @property
    def row_group_bytes(self) -> int:
        """The size that the row groups of a shard aim at."""
        return min(self.buffer_bytes, ROW_GROUP_BYTES)

    def keeping(self, kept: KeptColumns | None, numbers: Sequence[int]) -> "ShardRows":
        """Return the same rows with the kept columns, ready for the shards of these numbers."""
        if kept is None:
            return self
        return replace(self, kept=kept.by_range() or _StagedColumns.of(kept, self, numbers))

    def tables(self, number: int, partials: list[Any]) -> Iterator[ArrowTable]:
        """Yield the rows of a shard in order. `partials` is as for `RowResults.of_range`."""
        self.shards.check()
        span = self.spans[number]
        kept = self.kept.tables(*span, self.row_group_bytes // 4) if self.kept else None
        yield from joined(kept, self.results.of_range(span, partials), self.cluster_names)
        self.shards.check()  # a worker may outlive its driver

    def run(self, task: Callable[[int], Outcome], numbers: Sequence[int], title: str) -> Outcome:
        """Have the workers call a task with the number of each of these shards."""
        sizes = [self.spans[number][1] - self.spans[number][0] for number in numbers]
        current_progress().begin(title, sum(sizes))
        return run_tasks(
            task, numbers, self.results.combine, sizes=sizes, at_once=self.results.reader.at_once
        )

    def write(self, number: int) -> Outcome:
        """Write one shard."""
        partials: list[Any] = []
        with self.shards.writing(shard_name(number, len(self.spans))) as path:
            write_parquet(self.tables(number, partials), path, self.row_group_bytes)
        return Outcome([], partials)


def write_shards(rows: ShardRows, kept: KeptColumns | None) -> tuple[set[str], list[Any]]:
    """Write the shards that are missing. Return the names of all, and the partial result of the pass."""
    names, finished = (
        [shard_name(at, len(rows.spans)) for at in range(len(rows.spans))],
        rows.shards.finished(),
    )
    if not (missing := [number for number, name in enumerate(names) if name not in finished]):
        return set(names), []
    rows = rows.keeping(kept, missing)
    return set(names), rows.run(rows.write, missing, f"Writing {rows.shards.folder}").partials


@dataclass(frozen=True)
class _StagedColumns:
    """The kept columns of an input that has to be read from its start, such as text, in a file a shard."""

    shards: ShardFolder

    @classmethod
    def of(cls, kept: KeptColumns, rows: ShardRows, numbers: Sequence[int]) -> "_StagedColumns":
        """Read the input in this process, and set aside the rows of these shards for the workers."""
        current_progress().begin("Reading the columns to keep", rows.spans[-1][1])
        tables, wanted = kept.tables(typed=True), set(numbers)
        rest = next(tables)
        schema, options = rest.schema, pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)

        def taken(count: int) -> Iterator[ArrowTable]:
            nonlocal rest
            while count:
                rest = rest if len(rest) else next(tables)
                head, rest = rest.slice(0, count), rest.slice(min(count, len(rest)))
                count -= len(head)
                yield head
                current_progress().advance(len(head))

        for number, (start, stop) in enumerate(rows.spans):
            if number not in wanted:
                for _ in taken(stop - start):
                    pass
                continue
            with (
                rows.shards.writing(cls._name(start)) as path,
                pa.OSFile(str(path), "wb") as sink,  # the writer would leave a path open
                pa.ipc.new_stream(sink, schema, options=options) as writer,
            ):
                for table in taken(stop - start):
                    writer.write_table(table)
        next(tables, None)  # which raises if the input has grown
        return cls(rows.shards)

    @staticmethod
    def _name(start: int) -> str:
        return f"{TEMPORARY}/kept-{start}.arrow"

    def tables(self, start: int, stop: int, n_bytes: int) -> Iterator[ArrowTable]:
        with (self.shards.folder / self._name(start)).open() as file:
            for batch in pa.ipc.open_stream(file):
                yield pa.Table.from_batches([batch])
