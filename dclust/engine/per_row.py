"""This module computes results that have an entry for each row, such as labels.

A row function maps a block to such entries. `Gather` collects them in memory, `lazily` offers them as a Dask
array, and `Labeled` passes them on to another reduction as the labels of its blocks.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dclust.engine.arrays import is_lazy
from dclust.engine.block import Array, Block, BlockFormat, StoredArray, Table
from dclust.engine.grid import LABEL
from dclust.engine.memory import plan_memory, task_memory
from dclust.engine.reduction import ArraySum, Partial, Plan, Reduction, Result, Wrapped, wrapping
from dclust.engine.row_groups import InRowGroups, runs_of
from dclust.engine.schedulers import current_scheduler
from dclust.engine.sources import (
    check_lengths,
    direct_arrays,
    fetch_run,
    rows_of_run,
    sources_of,
    with_known_lengths,
)
from dclust.engine.tasks import form_block
from dclust.files.faults import ChangeCheck

RowFunction = Callable[[Block], Array]
RowPieces = list[tuple[int, Array]]  # the entries of some blocks, each with the number of its first row
_STORED_PREFIX = "stored-rows"  # starts the name of a lazy result that needs only the location of its input


@dataclass(frozen=True)
class Gather(Reduction[RowPieces, Array]):
    """This reduction collects a row function's entries in one array, for rows that are in memory anyway."""

    function: RowFunction

    def map(self, block: Block) -> RowPieces:
        return [(block.start, self.function(block))]

    def combine(self, first: RowPieces, second: RowPieces) -> RowPieces:
        return first + second

    def finish(self, partial: RowPieces) -> Array:
        if len(partial) == 1:
            return partial[0][1]
        return np.concatenate([piece for _, piece in sorted(partial, key=lambda entry: entry[0])])


@dataclass(frozen=True)
class ByRowNumber:
    """This row function gives each row of one table a value that is already known, such as its label."""

    values: Array

    def __call__(self, block: Block) -> Array:
        return self.values[block.start : block.start + len(block)]


@dataclass(frozen=True)
class StoredLabels:
    """This row function reads a block's labels from a stored array, such as a run's `labels.zarr`."""

    labels: StoredArray

    def __call__(self, block: Block) -> Array:
        return self.labels.read(block.start, block.start + len(block))


@dataclass(frozen=True)
class ColumnLabels:
    """This row function returns one labeling from a block that has a categorical column for each."""

    position: int

    def __call__(self, block: Block) -> Array:
        return block.categorical[:, self.position]


@dataclass(frozen=True)
class Partition:
    """A partition puts each row of one table in one of so many clusters, or gives it the label -1."""

    label: RowFunction
    n_clusters: int


def labels_of(block: Block) -> Array:
    """Return the labels that a block carries. This is a row function."""
    return block.own_labels


@dataclass(frozen=True)
class NoiseAsCluster:
    """This row function returns a block's labels, with the noise as one more cluster after the others.

    Rows without values keep the label -1.
    """

    n_clusters: int
    label: RowFunction = labels_of

    def __call__(self, block: Block) -> Array:
        labels = self.label(block).astype(np.int32)
        unlabeled = np.flatnonzero(labels < 0)
        labels[unlabeled[block.take(unlabeled).has_values()]] = self.n_clusters
        return labels


@dataclass(frozen=True)
class Labeled(Wrapped[Partial, Result]):
    """This reduction labels each block, and then hands it to another reduction."""

    label: RowFunction
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        return self.inner.map(block.labeled(self.label(block)))


@dataclass(frozen=True)
class LabelCounts(ArraySum[Array]):
    """Counts the rows that have values but no cluster, and then the rows of each cluster."""

    n_clusters: int

    def map(self, block: Block) -> Array:
        return np.bincount(block.own_labels[block.has_values()] + 1, minlength=self.n_clusters + 1)


def labeled(label: RowFunction, plan: Plan[Result]) -> Plan[Result]:
    """Return the same plan, with labeled blocks for all of its reductions."""
    return wrapping(plan, lambda reduction: Labeled(label, reduction))


@dataclass(frozen=True)
class Unprepared(Wrapped[Partial, Result]):
    """This reduction hands another the rows of each block as they were before any transform."""

    inner: Reduction[Partial, Result]

    @property
    def needs_unprepared(self) -> bool:
        return True

    def map(self, block: Block) -> Partial:
        return self.inner.map(block.unprepared)


def unprepared(plan: Plan[Result]) -> Plan[Result]:
    """Return the same plan, with unprepared blocks for all of its reductions. They keep their labels."""
    return wrapping(plan, Unprepared)


def lazily(table: Table, function: RowFunction, dtype: type[np.generic], width: int | None = None) -> Any:
    """Return a Dask array that reads the table and applies the row function when it is computed.

    Its shape is (rows,), or (rows, width) if a width is given.
    """
    import dask.array as da

    table = with_known_lengths(table)
    check_lengths(table)
    machines = current_scheduler().machines()
    plan = plan_memory(table, machines, 64, borrowed=False, output_bytes=8 * (width or 0))
    sources = sources_of(table, plan)
    name = f"{_STORED_PREFIX if _is_in_permanent_storage(table) else 'rows'}-{uuid.uuid4().hex}"
    trailing = () if width is None else (width,)
    shared, arrays = f"function-{name}", f"arrays-{name}"
    graph: dict[Any, Any] = {
        shared: Task(shared, _if_unchanged, DataNode(None, (function, table.form)), ChangeCheck(table))
    }
    for source in sources:
        graph |= source.graph
    runs = [[index] for index in range(plan.n_blocks)]
    if isinstance(table.numeric, InRowGroups):
        # A chunk of the result is held whole, so it is kept within a task's memory.
        most = max(task_memory(machines) // (16 * (width or 1) * plan.block_rows), 1)
        runs = runs_of(
            table.numeric, plan.block_rows, range(plan.n_blocks), machines.processes * machines.threads
        )
        runs = [run[at : at + most] for run in runs for at in range(0, len(run), most)]
    graph[arrays] = DataNode(arrays, direct_arrays(sources))
    spans = [list(map(plan.span, run)) for run in runs]
    for index, run in enumerate(runs):
        key = (name, index, *(0 for _ in trailing))
        fetched = fetch_run(sources, run, lambda rows: DataNode(None, rows))
        graph[key] = Task(
            key, _apply, TaskRef(shared), TaskRef(arrays), fetched, DataNode(None, spans[index])
        )
    chunks = (tuple(own[-1][1] - own[0][0] for own in spans), *((size,) for size in trailing))
    rows = da.Array(graph, name, chunks, meta=np.empty((0, *trailing), dtype))
    partitions = table.form.partitions
    return rows if partitions is None else rows.rechunk((partitions, *chunks[1:]), method="tasks")


def shaped_like(table: Table, values: Any, name: str | None = None, last_dim: str = LABEL) -> Any:
    """Return a result for each row as users get it: as a map, if the rows are the cells of a grid."""
    return values if table.grid is None else table.grid.shaped(values, name, last_dim)


def holds_input(value: Any) -> bool:
    """Tell whether a value is a lazy result that needs more than the location of a stored array."""
    graph = value.__dask_graph__() if is_lazy(value) else None  # a DataArray in memory has none
    return graph is not None and not any(str(layer).startswith(_STORED_PREFIX) for layer in graph.layers)


def _is_in_permanent_storage(table: Table) -> bool:
    """Tell whether the table can be read again after this process has ended.

    A parsed table cannot: it lies in the parse cache, where it is safe only while this process holds its
    lease.
    """
    numbers = table.numeric
    is_alone = table.categorical is None and (table.weights is None or isinstance(table.weights, StoredArray))
    return is_alone and isinstance(numbers, StoredArray) and getattr(numbers, "lease", None) is None


def _if_unchanged(
    shared: tuple[RowFunction, BlockFormat], changes: ChangeCheck
) -> tuple[RowFunction, BlockFormat]:
    """Return `shared` after a check of the input, since a lazy result may be computed long after the fit."""
    changes.run()
    return shared


def _apply(
    shared: tuple[RowFunction, BlockFormat], arrays: Any, fetched: Any, spans: list[tuple[int, int]]
) -> Array:
    function, form = shared
    rows: Any = rows_of_run(arrays, fetched, spans)
    results = [function(form_block(form, start, next(rows), check=True)) for start, _ in spans]
    return results[0] if len(results) == 1 else np.concatenate(results)
