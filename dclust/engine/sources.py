"""A `BlockSource` builds the tasks that fetch the raw rows of a block from one of a table's arrays.

An array in memory is sliced, a stored array is read by the task that needs the rows, and a Dask array is cut
into blocks, so that its own graph becomes part of the pass.
"""

import uuid
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from dclust.engine.arrays import is_lazy
from dclust.engine.block import AnyArray, Array, StoredArray, Table, is_in_memory
from dclust.engine.memory import MemoryPlan
from dclust.engine.sparse import SparseRows, is_sparse, raw_rows
from dclust.errors import InputError
from dclust.files.faults import MAX_ATTEMPTS, UnreachableError, is_transient, retry

TaskGraph = dict[Any, Any]
Result = TypeVar("Result")


def has_unknown_length(table: Table) -> bool:
    """Tell whether a table has a Dask array whose number of rows is not known yet."""
    return any(map(_lacks_length, table.arrays))


def _lacks_length(array: AnyArray) -> bool:
    return is_lazy(array) and bool(np.isnan(array.shape[0]))


def with_known_lengths(table: Table) -> Table:
    """Return the table with the lengths of all its Dask chunks known. Finding them takes a pass."""

    def known(array: AnyArray) -> AnyArray:
        return array.copy().compute_chunk_sizes() if _lacks_length(array) else array

    numeric, form = known(table.numeric), table.form
    if numeric is not table.numeric and form.partitions is None:
        # Such an array comes from a Dask frame, as `frame.values` does, so results keep its partitions.
        form = replace(form, partitions=tuple(numeric.chunks[0]))
    return Table(numeric, known(table.categorical), known(table.weights), form)


def check_lengths(table: Table) -> None:
    """Raise an InputError if the table has no rows, or if its weights are not one for each row."""
    if table.n_rows == 0:
        raise InputError(f"{table.form.place}: it has no rows; give at least one")
    if table.weights is not None and table.weights.shape != (table.n_rows,):
        raise InputError(
            f"sample_weight has shape {table.weights.shape}, but {table.form.place} has "
            f"{table.n_rows:,} rows; give one weight for each row"
        )


def read_with_retries(array: StoredArray, start: int, stop: int) -> Array:
    """Read a range of rows, and try again after a failure."""
    return with_retries(lambda: array.read(start, stop))


def with_retries(read: Callable[[], Result]) -> Result:
    """Read something, and try again after a failure, as remote stores have now and then.

    A fault that is not of the connection or the disk gets fewer attempts.
    """

    def attempts_for(error: Exception) -> int:
        if isinstance(error, UnreachableError):
            return 1
        if isinstance(error, OSError) or isinstance(error.__cause__, OSError) or is_transient(error):
            return MAX_ATTEMPTS
        return 3 if isinstance(error, InputError) else 1

    return retry(read, attempts_for)


def _cut(offset: int, count: int, *chunks: Any) -> Array | SparseRows:
    """Return a block's rows from consecutive chunks, as a copy that does not keep the chunks in memory."""
    pieces = []
    for chunk in chunks:
        pieces.append(chunk[offset : offset + count])
        offset, count = 0, count - len(pieces[-1])
    return SparseRows.stacked(pieces) if isinstance(chunks[0], SparseRows) else np.concatenate(pieces)


def _read_chunk(array: StoredArray, start: int, stop: int, place: str) -> Array | SparseRows:
    rows = read_with_retries(array, start, stop)
    return SparseRows.of(rows, place, start) if is_sparse(array) else rows


def _side_by_side(place: str, start: int, shape: tuple[int, int], *chunks: Any) -> SparseRows:
    """Join the sparse chunks of a Dask array that hold the same rows, the first of which is row `start`."""
    from scipy.sparse import csr_array, hstack

    parts = [SparseRows.of(chunk if is_sparse(chunk) else csr_array(chunk), place, start) for chunk in chunks]
    if {len(part) for part in parts} != {shape[0]} or sum(part.width for part in parts) != shape[1]:
        raise InputError(
            f"{place}: the chunks from row {start:,} on do not have the shape {shape}; "
            "check that the array's chunks have the sizes that it declares"
        )
    return parts[0] if len(parts) == 1 else SparseRows.of(hstack([part.to_scipy() for part in parts]), place)


@dataclass
class BlockSource:
    """A block source cuts one of a table's arrays into the blocks of a memory plan."""

    array: AnyArray | None
    plan: MemoryPlan
    place: str = "input"  # what messages call the array

    def __post_init__(self) -> None:
        self.graph: TaskGraph = {}
        self._chunks_of: dict[int, list[Any]] = {}  # for each block, if blocks are cut from chunks
        if is_lazy(self.array):
            (self._regroup_sparse if is_sparse(self.array) else self._regroup)(self.array)
        elif isinstance(self.array, StoredArray) and self.plan.block_rows < min(
            self.array.chunk_rows, self.plan.n_rows
        ):
            self._cut_chunks(self.array)

    def _cut_chunks(self, array: StoredArray) -> None:
        """Add tasks that decode each chunk once, though it is larger than a block, and cut it into blocks."""
        name, size, n_rows = uuid.uuid4().hex, array.chunk_rows, self.plan.n_rows
        for first in range(0, n_rows, size):
            key = (f"chunk-{name}", first // size)
            self.graph[key] = Task(
                key, _read_chunk, array, first, min(first + size, n_rows), DataNode(None, self.place)
            )
        self.keys: list[Any] = [(f"cut-{name}", block) for block in range(self.plan.n_blocks)]
        for key in self.keys:
            start, stop = self.plan.span(key[1])
            chunks = [
                TaskRef((f"chunk-{name}", index)) for index in range(start // size, (stop - 1) // size + 1)
            ]
            self._chunks_of[key[1]] = [chunk.key for chunk in chunks]
            self.graph[key] = Task(key, _cut, start % size, stop - start, *chunks)

    def _regroup(self, array: AnyArray) -> None:
        """Take over the graph of a Dask array, with one chunk for each block."""
        import dask.array as da
        from dask.core import flatten

        # Chunks split by column are joined. The task method never shuffles through the disk.
        blocks = array.rechunk((self.plan.block_rows, *array.shape[1:]), method="tasks")
        self.keys = list(flatten(blocks.__dask_keys__()))
        self.graph = dict(da.optimize(blocks.__dask_graph__(), self.keys))

    def _regroup_sparse(self, array: AnyArray) -> None:
        """Do the same for sparse chunks. Dask can rechunk only some of their formats, and checks no index."""
        import dask.array as da
        from dask.core import flatten

        name, rows_of_keys = uuid.uuid4().hex, array.__dask_keys__()
        self.graph = dict(da.optimize(array.__dask_graph__(), list(flatten(rows_of_keys))))
        starts = np.append(0, np.cumsum(array.chunks[0])).tolist()
        for index, own in enumerate(rows_of_keys):
            key, shape = (f"chunk-{name}", index), (array.chunks[0][index], array.shape[1])
            known = (DataNode(None, value) for value in (self.place, starts[index], shape))
            self.graph[key] = Task(key, _side_by_side, *known, *map(TaskRef, own))
        self.keys = [(f"cut-{name}", block) for block in range(self.plan.n_blocks)]
        for key in self.keys:
            start, stop = self.plan.span(key[1])
            first, last = bisect_right(starts, start) - 1, bisect_right(starts, stop - 1) - 1
            chunks = (TaskRef((f"chunk-{name}", index)) for index in range(first, last + 1))
            self.graph[key] = Task(key, _cut, start - starts[first], stop - start, *chunks)

    @property
    def is_direct(self) -> bool:
        """Whether a task can read any block by itself."""
        return not self.graph and not is_in_memory(self.array)

    @property
    def cuts_chunks(self) -> bool:
        """Whether blocks are cut from larger chunks, which must then wait for each other."""
        return bool(self._chunks_of)

    def fetch(self, block: int, send: Callable[[Any], Any]) -> Any:
        """Return a task argument that Dask turns into the block's rows.

        `send` ships rows that are in memory.
        """
        start, stop = self.plan.span(block)
        if self.array is None:
            return None
        if isinstance(self.array, np.ndarray):
            return send(self.array[start:stop])
        if is_in_memory(self.array):
            return send(raw_rows(self.array, start, stop))
        if not self.graph:
            return Task(None, read_with_retries, self.array, start, stop)
        return TaskRef(self.keys[block])

    def needs(self, blocks: list[int], combined: dict[int, Any]) -> TaskGraph:
        """Return the tasks that these blocks' arguments refer to. `combined` names the last use of each."""
        if self._chunks_of:
            return self._throttled(blocks, combined)
        if not self.graph or len(blocks) == self.plan.n_blocks:
            return self.graph
        from dask.optimization import cull

        return dict(cull(self.graph, [self.keys[block] for block in blocks])[0])

    def _throttled(self, blocks: list[int], combined: dict[int, Any]) -> TaskGraph:
        """Return the tasks that decode and cut chunks, made to wait so that few chunks are held at once.

        Idle threads would decode chunk after chunk, and leave the results lying. So each chunk waits until an
        earlier one has been cut up, and the one before that has been combined.
        """
        name, graph = uuid.uuid4().hex, {self.keys[block]: self.graph[self.keys[block]] for block in blocks}
        chunks = list(dict.fromkeys(chunk for block in blocks for chunk in self._chunks_of[block]))
        turns, lead = {chunk: turn for turn, chunk in enumerate(chunks)}, self.plan.chunks_at_once
        awaited: dict[int, list[TaskRef]] = {}
        for block in blocks:
            for later, done in enumerate((self.keys[block], combined[block])):
                if (turn := turns[self._chunks_of[block][-1]] + lead + later) < len(chunks):
                    mark = (f"taken-{name}", block, later)
                    graph[mark] = Task(mark, _first, None, TaskRef(done))
                    awaited.setdefault(turn, []).append(TaskRef(mark))
        for turn, chunk in enumerate(chunks):
            earlier = awaited.get(turn, [])
            graph[chunk] = Task(
                chunk, _first, Task(None, self.graph[chunk].func, *self.graph[chunk].args), *earlier
            )
        return graph


def sources_of(table: Table, plan: MemoryPlan) -> list[BlockSource]:
    """Return a source for each of a table's three arrays."""
    return [BlockSource(array, plan, table.form.place) for array in table.arrays]


def direct_arrays(sources: Sequence[BlockSource]) -> tuple[StoredArray | None, ...]:
    """Return the arrays that a task reads by itself, with None in place of the others."""
    return tuple(source.array if source.is_direct else None for source in sources)


def fetch_run(sources: Sequence[BlockSource], blocks: Sequence[int], send: Callable[[Array], Any]) -> Any:
    """Return a task argument that brings a run of blocks from the arrays that no task reads by itself."""
    return List(
        *(None if own.is_direct else List(*(own.fetch(at, send) for at in blocks)) for own in sources)
    )


def rows_of_run(
    arrays: Sequence[StoredArray | None], fetched: Sequence[Any], spans: Iterable[tuple[int, int]]
) -> Iterator[list[Any]]:
    """Yield the raw rows of each block of a run, given the results of `direct_arrays` and `fetch_run`."""
    for at, span in enumerate(spans):
        yield [
            given and given[at] if array is None else read_with_retries(array, *span)
            for array, given in zip(arrays, fetched, strict=True)
        ]


def _first(value: Any, *_: object) -> Any:
    """Return the first argument. The others only make the task wait for other tasks."""
    return value
