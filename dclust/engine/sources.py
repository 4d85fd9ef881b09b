"""These tasks fetch the raw rows of a block from each kind of array."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dclust.engine.block import AnyArray, Array, StoredArray, Table
from dclust.engine.faults import MAX_ATTEMPTS, UnreachableError, is_transient, retry
from dclust.engine.memory import MemoryPlan
from dclust.errors import InputError

TaskGraph = dict[Any, Any]


def is_lazy(array: AnyArray) -> bool:
    return hasattr(array, "__dask_graph__")


def has_unknown_length(table: Table) -> bool:
    return any(map(_is_unmeasured, table.arrays))


def _is_unmeasured(array: AnyArray) -> bool:
    return is_lazy(array) and bool(np.isnan(array.shape[0]))


def with_known_lengths(table: Table) -> Table:
    """With the lengths of all Dask chunks known. Finding them takes a pass."""

    def known(array: AnyArray) -> AnyArray:
        return array.copy().compute_chunk_sizes() if _is_unmeasured(array) else array

    return replace(
        table,
        numeric=known(table.numeric),
        categorical=known(table.categorical),
        weights=known(table.weights),
    )


def check_lengths(table: Table) -> None:
    if table.n_rows == 0:
        raise InputError(f"{table.form.place}: it has no rows; give at least one")
    if table.weights is not None and table.weights.shape != (table.n_rows,):
        raise InputError(
            f"sample_weight has shape {table.weights.shape}, but {table.form.place} has "
            f"{table.n_rows:,} rows; give one weight for each row"
        )


def read_patiently(array: StoredArray, start: int, stop: int) -> Array:
    """Remote stores fail now and then. A fault that is not of the connection or the disk gets fewer tries."""

    def attempts_for(error: Exception) -> int:
        if isinstance(error, UnreachableError):
            return 1
        if isinstance(error, OSError) or isinstance(error.__cause__, OSError) or is_transient(error):
            return MAX_ATTEMPTS
        return 3 if isinstance(error, InputError) else 1

    return retry(lambda: array.read(start, stop), attempts_for)


def _cut(offset: int, count: int, first: Array, *rest: Array) -> Array:
    """A copy, so that it does not keep its chunks in memory."""
    head = first[offset : offset + count]
    return np.concatenate([head, *(chunk[: count - len(head)] for chunk in rest)])


@dataclass
class BlockSource:
    """One of a table's arrays, cut into the plan's blocks."""

    array: AnyArray | None
    plan: MemoryPlan

    def __post_init__(self) -> None:
        self.graph: TaskGraph = {}
        self._chunks_of: dict[int, list[Any]] = {}  # for each block, if blocks are cut from chunks
        if is_lazy(self.array):
            self._regroup(self.array)
        elif isinstance(self.array, StoredArray) and self.plan.block_rows < min(
            self.array.chunk_rows, self.plan.n_rows
        ):
            self._cut_chunks(self.array)

    def _cut_chunks(self, array: StoredArray) -> None:
        """A chunk that is larger than a block is still decoded once, and shared by its blocks."""
        name, size, n_rows = uuid.uuid4().hex, array.chunk_rows, self.plan.n_rows
        for first in range(0, n_rows, size):
            key = (f"chunk-{name}", first // size)
            self.graph[key] = Task(key, read_patiently, array, first, min(first + size, n_rows))
        self.keys: list[Any] = [(f"cut-{name}", block) for block in range(self.plan.n_blocks)]
        for key in self.keys:
            start, stop = self.plan.span(key[1])
            chunks = [
                TaskRef((f"chunk-{name}", index)) for index in range(start // size, (stop - 1) // size + 1)
            ]
            self._chunks_of[key[1]] = [chunk.key for chunk in chunks]
            self.graph[key] = Task(key, _cut, start % size, stop - start, *chunks)

    def _regroup(self, array: AnyArray) -> None:
        import dask.array as da
        from dask.core import flatten

        # Chunks split by column are joined. The task method never shuffles through the disk.
        blocks = array.rechunk((self.plan.block_rows, *array.shape[1:]), method="tasks")
        self.keys = list(flatten(blocks.__dask_keys__()))
        self.graph = dict(da.optimize(blocks.__dask_graph__(), self.keys))

    @property
    def is_direct(self) -> bool:
        """Whether a task can read any block by itself."""
        return not self.graph and not isinstance(self.array, np.ndarray)

    def fetch(self, block: int, send: Callable[[Array], Any]) -> Any:
        """An argument for a task, which Dask turns into the block's rows. `send` ships rows in memory."""
        start, stop = self.plan.span(block)
        if self.array is None:
            return None
        if isinstance(self.array, np.ndarray):
            return send(self.array[start:stop])
        if not self.graph:
            return Task(None, read_patiently, self.array, start, stop)
        return TaskRef(self.keys[block])

    def needs(self, blocks: list[int], combined: dict[int, Any]) -> TaskGraph:
        """The tasks that those blocks' arguments refer to. `combined` names the last use of each block."""
        if self._chunks_of:
            return self._in_turn(blocks, combined)
        if not self.graph or len(blocks) == self.plan.n_blocks:
            return self.graph
        from dask.optimization import cull

        return dict(cull(self.graph, [self.keys[block] for block in blocks])[0])

    def _in_turn(self, blocks: list[int], combined: dict[int, Any]) -> TaskGraph:
        """Idle threads would decode chunk after chunk, and leave results lying.

        So each chunk waits until an earlier one has been cut up, and the one before that has been combined.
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


def _first(value: Any, *_: object) -> Any:
    return value
