"""Workers write the rows of an export by cluster, in a folder such as cluster=3 for each.

If each task wrote its own rows of each cluster, thousands of tasks and clusters would make millions of tiny
files. So the rows are shuffled through the export's temporary folder, as in an external sort:

1. A task labels the rows of one shard, sorts as many by cluster as its memory holds, and writes each such
   *sorted piece* to a temporary file. An index says which clusters lie in which of its bytes.
2. A task reads the rows of a few small clusters from all pieces, and writes a file for each. A large cluster
   is split into several files, each from some of the shards, and its rows stream through.

Which rows a file holds, and their order, follow from the input alone. Both steps skip what is finished.
"""

import json
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dclust.engine.block import Array
from dclust.engine.grid import LABEL
from dclust.engine.progress import current_progress
from dclust.engine.ranges import run_tasks
from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.layout import blaming, parse_json
from dclust.files.shard_folder import TEMPORARY, ShardFolder, shard_name
from dclust.io.kept_columns import ArrowTable, KeptColumns
from dclust.io.row_results import Outcome
from dclust.io.shards import SHARD_BYTES, ShardRows
from dclust.io.tables.arrow_types import plain_arrow
from dclust.io.tables.batch import in_order
from dclust.io.writers import gathered, write_parquet

MAX_PARTITIONS = 100_000
# A piece is stored as batches, which are the least that can be read of it.
_BATCHES_PER_PIECE, _MIN_BATCH_BYTES = 512, 2**16
_READS_AT_ONCE = 8  # from an object store, where each takes long however small it is
_FILES_PER_TASK = 256
_REMEDY = "remove the folder, and export again"


class _Piece(NamedTuple):
    """Where some rows that are sorted by cluster lie in a temporary file, as an Arrow IPC stream."""

    file: str
    offsets: Array  # of the stream's head, of each batch, and of the end of the last
    firsts: Array  # the cluster of each batch's first row
    lasts: Array
    row_bytes: float  # in memory


class _Sorted(NamedTuple):
    """The rows of one shard after the first step."""

    number: int
    pieces: list[_Piece]
    clusters: Array  # those that it has rows of
    sizes: Array


class _Files(NamedTuple):
    """What one task of the second step writes: a file for each of these clusters, from a range of shards."""

    names: dict[int, str]
    shards: range
    n_rows: int


def check_partitions(n_clusters: int, place: object) -> None:
    """Raise InputError if so many clusters would make too many folders."""
    if n_clusters > MAX_PARTITIONS:
        raise InputError(
            f"{place}: {n_clusters:,} clusters are too many partitions, as the limit is {MAX_PARTITIONS:,}; "
            "leave out --partition-by, and filter on the column cluster"
        )


def write_partitions(rows: ShardRows, kept: KeptColumns | None, file_rows: int) -> tuple[set[str], list[Any]]:
    """Write the files that are missing. Return the names of all, and the partial result of the pass.

    A cluster gets a file for every `file_rows` of its rows.
    """
    present, numbers = set(rows.shards.temporary.names()), range(len(rows.spans))
    earlier = (partial(_read_index, rows.shards, at) for at in numbers if _index_name(at) in present)
    done = list(in_order(earlier, _READS_AT_ONCE))
    partials: list[Any] = []
    if missing := sorted(set(numbers) - {each.number for each in done}):
        rows = rows.keeping(kept, missing)
        entries, partials = rows.run(partial(_sort_shard, rows), missing, "Sorting the rows by cluster")
        done = sorted(done + entries, key=lambda each: each.number)
    row_bytes = max(piece.row_bytes for each in done for piece in each.pieces)
    group_rows = int(min(rows.buffer_bytes, SHARD_BYTES) / row_bytes)
    names, tasks = _plan(done, file_rows, group_rows, rows.shards.finished())
    if tasks:
        sizes = [task.n_rows for task in tasks]
        current_progress().begin(f"Writing {rows.shards.folder}", sum(sizes))
        merger = _Merger(rows.shards, [each.pieces for each in done], rows.row_group_bytes)
        run_tasks(merger.write, tasks, max, sizes=sizes)
    return names, partials


# The first step.


def _sort_shard(rows: ShardRows, number: int) -> Outcome:
    """Write the rows of one shard as sorted pieces, and then their index."""
    # The name is new each time, since a task that is repeated with less memory cuts other pieces.
    file = f"{TEMPORARY}/sorted-{number}-{secrets.token_hex(6)}.arrow"
    partials: list[Any] = []
    pieces, counts = [], np.zeros(0, np.int64)
    with rows.shards.writing(file) as path, pa.OSFile(str(path), "wb") as sink:
        for table in gathered(rows.tables(number, partials), rows.buffer_bytes):
            table, labels = _by_cluster(table)
            pieces.append(_write_piece(table, labels, sink, file))
            more = np.bincount(labels + 1, minlength=len(counts))
            more[: len(counts)] += counts
            counts = more
    present = np.flatnonzero(counts)
    result = _Sorted(number, pieces, present - 1, counts[present])
    index = json.dumps(result, default=np.ndarray.tolist).encode()
    write_atomically(rows.shards.temporary / _index_name(number), index)
    return Outcome([result], partials)


def _by_cluster(table: ArrowTable) -> tuple[ArrowTable, Array]:
    """Sort rows by their cluster, in their order within each, and return their labels too."""
    labels = table[LABEL].to_numpy()
    # NumPy sorts 16 bits by their digits, which is several times as fast.
    order = np.argsort(labels.astype(np.int16) if labels.max() < 2**15 else labels, kind="stable")
    return pa.table([_taken(column, order) for column in table.columns], table.column_names), labels[order]


def _taken(column: Any, order: Array) -> Any:
    try:
        return column.take(order).combine_chunks()
    except pa.ArrowNotImplementedError:  # Arrow cannot take from views of strings
        cells = column.combine_chunks()
        if (plain := plain_arrow(cells)).type != cells.type:
            return plain.take(order).cast(cells.type)
        return pa.concat_arrays([cells.slice(at, 1) for at in order.tolist()])


def _write_piece(table: ArrowTable, labels: Array, sink: Any, file: str) -> _Piece:
    [whole], row_bytes = table.to_batches(), table.nbytes / len(table)
    size = max(len(table) // _BATCHES_PER_PIECE, int(_MIN_BATCH_BYTES / row_bytes), 1)
    starts, offsets = np.arange(0, len(table), size), [sink.tell()]
    with pa.ipc.new_stream(sink, table.schema) as writer:
        # An empty batch brings the schema and any dictionaries, which are the head that all others need.
        for batch in chain([whole.slice(0, 0)], (whole.slice(start, size) for start in starts.tolist())):
            writer.write_batch(batch)
            offsets.append(sink.tell())
    lasts = labels[np.minimum(starts + size, len(table)) - 1]
    return _Piece(file, np.array(offsets), labels[starts], lasts, row_bytes)


def _index_name(number: int) -> str:
    return f"sorted-{number}.json"


def _read_index(shards: ShardFolder, number: int) -> _Sorted:
    place = shards.temporary / _index_name(number)
    with blaming(place, _REMEDY):
        _, pieces, clusters, sizes = parse_json(place.read_bytes())
        pieces = [
            _Piece(file, np.array(offsets), np.array(firsts), np.array(lasts), row_bytes)
            for file, offsets, firsts, lasts, row_bytes in pieces
        ]
        return _Sorted(number, pieces, np.array(clusters), np.array(sizes))


# The second step.


def _plan(
    shards: list[_Sorted], file_rows: int, group_rows: int, finished: set[str]
) -> tuple[set[str], list[_Files]]:
    """Return the names of all files, and tasks that write those which are not finished.

    Neighboring clusters share a task as long as they have at most `group_rows` rows in all.
    """
    totals = np.zeros(max(each.clusters.max() for each in shards) + 2, np.int64)
    for each in shards:
        totals[each.clusters + 1] += each.sizes
    names: set[str] = set()
    tasks: list[_Files] = []
    everything, is_open = range(len(shards)), False
    for cluster, total in enumerate(totals.tolist(), -1):
        parts = (
            _split(shards, cluster, file_rows) if total > file_rows else [(everything, total)] * (total > 0)
        )
        for number, (span, n_rows) in enumerate(parts):
            names.add(name := shard_name(number, len(shards), cluster))
            if name in finished:
                is_open = False
                continue
            can_join = is_open and span == everything and len(tasks[-1].names) < _FILES_PER_TASK
            if can_join and tasks[-1].n_rows + n_rows <= group_rows:
                tasks[-1] = _Files(tasks[-1].names | {cluster: name}, span, tasks[-1].n_rows + n_rows)
            else:
                tasks.append(_Files({cluster: name}, span, n_rows))
            is_open = span == everything
    return names, tasks


def _split(shards: list[_Sorted], cluster: int, file_rows: int) -> list[tuple[range, int]]:
    """Return ranges of shards that each have about `file_rows` rows of a cluster, with their counts."""
    parts, first, count = [], 0, 0
    for each in shards:
        count += int(each.sizes[slice(*np.searchsorted(each.clusters, [cluster, cluster + 1]))].sum())
        if count >= file_rows or (count and each is shards[-1]):
            parts.append((range(first, each.number + 1), count))
            first, count = each.number + 1, 0
    return parts


@dataclass(frozen=True)
class _Merger:
    """This gathers the rows of some clusters from all sorted pieces, and writes their files."""

    shards: ShardFolder
    pieces: list[list[_Piece]]  # of each shard
    row_group_bytes: int

    def write(self, files: _Files) -> int:
        """Write the files of one task, and return how many rows they have."""
        self.shards.check()
        low, high = min(files.names), max(files.names)
        pieces = [piece for number in files.shards for piece in self.pieces[number]]
        if low == high:
            self._write(files.names[low], (table for each in pieces for table in self._read(each, low, high)))
            return files.n_rows
        reads = (partial(list[ArrowTable], self._read(piece, low, high)) for piece in pieces)
        tables = chain.from_iterable(in_order(reads, _READS_AT_ONCE if self.shards.folder.is_url else 1))
        ordered = list(map(_by_cluster, gathered(tables, self.row_group_bytes)))
        for cluster, name in files.names.items():
            self._write(name, (_within(table, labels, cluster, cluster) for table, labels in ordered))
        return files.n_rows

    def _write(self, name: str, tables: Iterator[ArrowTable]) -> None:
        # The folder's name holds the cluster, and readers refuse to find it in the file as well.
        with self.shards.writing(name) as path:
            write_parquet((table.drop_columns(LABEL) for table in tables), path, self.row_group_bytes)

    def _read(self, piece: _Piece, low: int, high: int) -> Iterator[ArrowTable]:
        """Yield the rows of a piece in the clusters from `low` to `high`, a few batches at a time."""
        first, stop = np.searchsorted(piece.lasts, low), np.searchsorted(piece.firsts, high, "right")
        if first >= stop:
            return
        place, offsets = self.shards.folder / piece.file, piece.offsets.tolist()
        step = max(self.row_group_bytes // (2 * (offsets[2] - offsets[1])), 1)
        head = place.read_range(offsets[0], offsets[1])
        for begin, end in pairwise([*range(first, stop, step), stop]):
            body = place.read_range(offsets[begin + 1], offsets[end + 1])
            if len(body) != offsets[end + 1] - offsets[begin + 1]:
                raise InputError(f"{place}: it is cut short; {_REMEDY}")
            table = pa.ipc.open_stream(head + body).read_all()
            own = _within(table, table[LABEL].to_numpy(), low, high)
            if 2 * len(own) >= len(table):
                yield own
            elif len(own):  # a view would keep the rows of other clusters in memory
                yield _by_cluster(own)[0]


def _within(table: ArrowTable, labels: Array, low: int, high: int) -> ArrowTable:
    """Return the rows of a sorted table that are in the clusters from `low` to `high`."""
    start, stop = np.searchsorted(labels, np.array([low, high + 1], labels.dtype)).tolist()
    return table.slice(start, stop - start)
