"""Some work is cut into ranges of rows that the caller chooses, and not into blocks.

An output file is the usual case. Which rows it holds must not depend on the memory budget, so one task reads
its whole range, a block at a time, and writes as it goes. `RangeReader` does the reading, and `run_tasks`
runs such tasks wherever passes run.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dclust.engine.arrays import chunk_rows_of, is_lazy
from dclust.engine.block import AnyArray, Block, StoredArray, Table
from dclust.engine.executor import FAN_IN
from dclust.engine.memory import plan_memory, task_memory
from dclust.engine.progress import NO_PROGRESS, current_progress
from dclust.engine.row_groups import InRowGroups, runs_of
from dclust.engine.schedulers import current_scheduler
from dclust.engine.sources import check_lengths, read_with_retries
from dclust.engine.sparse import SparseRows, is_sparse_matrix, raw_rows
from dclust.engine.tasks import form_block

Span = tuple[int, int]  # the first row of a range, and the row after its last
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class RangeReader:
    """This reads any range of a table's rows as blocks, on any worker, and caches nothing."""

    table: Table
    block_rows: int
    task_bytes: int  # the memory that one task may use in all
    n_threads: int  # of all workers
    at_once: int | None  # how many tasks may run at once, if the stored chunks are too large for all threads

    @classmethod
    def of(cls, table: Table, work_per_row: int, output_bytes: int) -> Self:
        """Fit the blocks to the present budget. `output_bytes` is the size of the results of one row."""
        check_lengths(table)
        machines = current_scheduler(table).machines()
        plan = plan_memory(table, machines, work_per_row, borrowed=False, output_bytes=output_bytes)
        n_threads = machines.processes * machines.threads
        at_once = plan.chunks_at_once if plan.chunks_at_once < n_threads else None
        return cls(table, plan.block_rows, task_memory(machines), n_threads, at_once)

    def spans(self, max_rows: int) -> list[Span]:
        """Cut all rows into ranges that are each worth a task, and that are cheap to start reading at.

        They are longer than `max_rows` only if a block or a stored chunk is.
        """
        reads, array = self._reads(0, self.table.n_rows), self.table.numeric
        if not isinstance(array, InRowGroups):
            return reads
        size = max(max_rows // self.block_rows, 1)
        runs = runs_of(array, self.block_rows, range(len(reads)), self.n_threads)
        parts = (run[at : at + size] for run in runs for at in range(0, len(run), size))
        return [(reads[part[0]][0], reads[part[-1]][1]) for part in parts]

    def _reads(self, start: int, stop: int) -> list[Span]:
        """Cut a range into what is read at a time: a block, or a stored chunk if that is larger."""
        step = max(self.block_rows, chunk_rows_of(self.table.numeric))
        cuts = [start, *range(start - start % step + step, stop, step), stop]
        return list(pairwise(cuts))

    def blocks(self, start: int, stop: int) -> Iterator[Block]:
        """Yield the rows of a range in order."""
        for first, end in self._reads(start, stop):
            raw = [None if array is None else read_rows(array, first, end) for array in self.table.arrays]
            if is_sparse_matrix(raw[0]):
                raw[0] = SparseRows.of(raw[0], self.table.form.place, first)
            for at in range(0, end - first, self.block_rows):
                rows: Any = tuple(None if each is None else each[at : at + self.block_rows] for each in raw)
                yield form_block(self.table.form, first + at, rows, check=True)


def read_rows(array: AnyArray, start: int, stop: int) -> Any:
    """Return a range of rows of any kind of array, from within a task. Sparse rows stay sparse."""
    if isinstance(array, StoredArray):
        return read_with_retries(array, start, stop)
    if is_sparse_matrix(array):
        return raw_rows(array, start, stop)
    # A task that waited for other tasks could hold the very thread that they need.
    rows = array[start:stop].compute(scheduler="sync") if is_lazy(array) else array[start:stop]
    return rows if is_sparse_matrix(rows) else np.asanyarray(rows)


def run_tasks(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    combine: Callable[[Result, Result], Result],
    *,
    sizes: Sequence[int],
    at_once: int | None = None,
) -> Result:
    """Call `task` on each of one or more items, and combine the results in the order of the items.

    A task must be safe to repeat. It travels to each worker only once. When one ends, the progress display
    advances by its entry in `sizes`. With `at_once`, no more than so many run at the same time.
    """
    name = uuid.uuid4().hex
    graph: dict[Any, Any] = {(shared := f"task-{name}"): DataNode(shared, task)}
    keys = watched = [(f"range-{name}", index) for index in range(len(items))]
    for index, (key, item) in enumerate(zip(keys, items, strict=True)):
        awaited = [TaskRef(keys[index - at_once])] if at_once and index >= at_once else []
        graph[key] = Task(key, _call, TaskRef(shared), DataNode(None, item), *awaited)
    while len(keys) > 1:
        groups = [keys[first : first + FAN_IN] for first in range(0, len(keys), FAN_IN)]
        keys = [(f"combine{len(groups)}-{name}", index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, _combined, combine, *map(TaskRef, group))
    progress = current_progress()
    on_done = None if progress is NO_PROGRESS else lambda key: progress.advance(sizes[key[1]])
    scheduler = current_scheduler()
    try:
        result: Result = scheduler.compute(graph, keys[0], {}, watched, on_done)
    finally:
        scheduler.release(name)  # which closes the files that the tasks have left open
    return result


def _call(task: Callable[[Item], Result], item: Item, *_: object) -> Result:
    """Run a task. The further arguments only make it wait for other tasks."""
    return task(item)


def _combined(combine: Callable[[Result, Result], Result], *results: Result) -> Result:
    return reduce(combine, results)
