"""The memory that a run's models take, which no budget bounds, and the check of it before a run starts.

There are three estimates. The dry run prints the most, a warning goes by the likely one, and only the least
can refuse a run.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from dclust.algorithms.sample import sample_size
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.data.dataset import Dataset
from dclust.data.matrix import Matrix
from dclust.deploy.connect import planned_machines
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.memory import peak_of_passes, plan_memory
from dclust.engine.process import process_memory
from dclust.engine.sampling import Sample, distinct
from dclust.engine.settings import MIB, memory_budget, thread_count
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.matrices import MatrixDataset
from dclust.pipeline.steps import Definition, waves

SUM_BYTES, MOMENT_BYTES = 24, 64  # for each number of a center: in an iteration, and for the indices
SHARE_BYTES = 8  # for each category of a center, in either
COLUMN_BYTES = 6 * 1024  # the exact sums of a numeric column's profile, and its name and figures
DENSE_COPIES, SPARSE_COPIES = 4, 10  # of a precomputed matrix
LIKELY_LIBRARY_BYTES, MIN_LIBRARY_BYTES = 350 * MIB, 200 * MIB
MIN_CENTER_COPIES = 4  # the model's own, and three for the indices
MIN_PAIR_SHARE = 1 / 3  # of the most that a method holds for its pairs
ORDINARY_BYTES, ORDINARY_SAMPLE_BYTES = 64 * MIB, 200 * MIB  # which any budget is taken to leave room for
MAX_COUNTED_ROWS = 100_000  # of a table whose distinct rows are counted before it is refused


class Copies(NamedTuple):
    """How many of each thing are held at once."""

    samples: int
    models: int


MAX_COPIES, LIKELY_COPIES = Copies(samples=6, models=16), Copies(samples=3, models=8)


class Footprint(NamedTuple):
    """What one step holds beside the rows, in bytes."""

    sample: int
    models: int  # with their sums
    columns: int
    pairs: int  # and whatever else only this method holds

    @property
    def total(self) -> int:
        return sum(self)


def footprint_of(
    needs: MemoryNeeds, table: Table, columns: ColumnEncoding, count: int, partials: int, copies: Copies
) -> Footprint:
    """Estimate a step of `count` clusters, with the sums of `partials` blocks at once."""
    rows = min(sample_size(count, len(columns.schema.columns)), table.n_rows)
    width, n_numeric = columns.point_width, len(columns.numeric)
    values, shares = needs.model_values * count // needs.max_clusters, count * (width - n_numeric)
    sums = max(SUM_BYTES * (values - shares), MOMENT_BYTES * count * n_numeric) + SHARE_BYTES * shares
    solutions = 16 * count * rows if needs.chooses_k else 0
    return Footprint(
        sample=copies.samples * rows * (table.row_bytes + 32) + solutions,
        models=copies.models * 8 * values + partials * sums,
        columns=COLUMN_BYTES * n_numeric,
        pairs=needs.driver_bytes,
    )


def matrix_bytes(matrix: Matrix) -> int:
    if matrix.is_sparse:
        return int(SPARSE_COPIES * 12 * (matrix.values.nnz + len(matrix)))
    return int(DENSE_COPIES * matrix.values.nbytes)


def check_memory(
    definition: Definition, dataset: Dataset, estimators: Mapping[str, Estimator[Any]], cluster: str
) -> None:
    """Refuse a run that cannot fit in this machine, and warn of one that is likely to exceed its budget."""
    table, columns = dataset.table, ColumnEncoding(dataset.schema)
    if isinstance(dataset, MatrixDataset):
        cause = f"the matrix of {table.n_rows:,} entities", "cluster the features, or fewer entities"
        if (size := matrix_bytes(dataset.matrix) * 3 // 4) > ORDINARY_BYTES:
            _warn_if_over(LIKELY_LIBRARY_BYTES + size, *cause)
        return
    needs_of = {name: each.memory_needs(FitInput(table, columns)) for name, each in estimators.items()}
    for needs in needs_of.values():
        _refuse_if_too_large(needs, table, columns)
    for wave in waves(definition.steps):
        steps = [needs_of[step.name] for step in wave]
        likely = [_likely_footprint(needs, table, columns) for needs in steps]
        size = sum(each.total for each in likely)
        if size - sum(min(each.sample, ORDINARY_SAMPLE_BYTES) for each in likely) <= ORDINARY_BYTES:
            continue
        if cluster == "threads":  # else the rows are in other processes
            machines = planned_machines(cluster)
            work = sum(estimators[step.name].work_per_row(columns) for step in wave)
            with warnings.catch_warnings(action="ignore", category=DclustWarning):  # the fit tells of chunks
                size += peak_of_passes(table, machines, plan_memory(table, machines, work, borrowed=False))
        largest, needs = max(zip(likely, steps, strict=True), key=lambda pair: pair[0].total)
        cause = _cause(largest, _likely_clusters(needs, table), columns)
        if _warn_if_over(LIKELY_LIBRARY_BYTES + size, *cause):
            return


def _likely_clusters(needs: MemoryNeeds, table: Table) -> int:
    return max(min(needs.likely_clusters or needs.max_clusters, table.n_rows), 1)


def _likely_footprint(needs: MemoryNeeds, table: Table, columns: ColumnEncoding) -> Footprint:
    count = _likely_clusters(needs, table)
    return footprint_of(needs, table, columns, count, thread_count(), LIKELY_COPIES)


def _warn_if_over(size: int, cause: str, remedy: str) -> bool:
    budget, machine = memory_budget(), process_memory()
    if size <= min(budget, machine):
        return False
    if budget < machine:
        limit, remedy = f"the budget of {_shown(budget)}", f"raise --memory, or {remedy}"
    else:
        limit = f"the {_shown(machine)} that this machine allows"
    message = f"the run may take about {_shown(size)} of memory, more than {limit}, for {cause}; {remedy}"
    warnings.warn(message, DclustWarning, stacklevel=2)
    return True


def _refuse_if_too_large(needs: MemoryNeeds, table: Table, columns: ColumnEncoding) -> None:
    count = 1 if needs.chooses_k else needs.max_clusters
    if count > table.n_rows:  # the fit has a better message
        return
    centers = MIN_CENTER_COPIES * 8 * count * columns.point_width
    pairs = int(MIN_PAIR_SHARE * needs.driver_bytes)
    machine = process_memory()
    if centers + pairs <= max(machine - MIN_LIBRARY_BYTES, ORDINARY_BYTES):
        return
    room = machine + _swap_bytes(machine) - MIN_LIBRARY_BYTES
    if centers <= room and table.n_rows <= MAX_COUNTED_ROWS:  # equal rows share their pairs
        pairs = int(pairs * _distinct_share(table) ** 2)
    if max(centers, pairs) > room:
        cause, remedy = _cause(Footprint(0, centers, 0, pairs), count, columns)
        raise InputError(
            f"{table.form.place}: the run needs at least {_shown(MIN_LIBRARY_BYTES + max(centers, pairs))} "
            f"of memory for {cause}, and this machine allows {_shown(machine)}; {remedy}"
        )


def _swap_bytes(machine: int) -> int:
    """Return the swap space, unless a job or a container sets the limit."""
    import psutil

    return int(psutil.swap_memory().total) if machine >= psutil.virtual_memory().total else 0


def _distinct_share(table: Table) -> float:
    with Executor(table, single_pass=True) as executor:
        sample = executor.reduce(Sample(table.n_rows, 0, table.n_rows))
    return len(distinct(sample.block)) / table.n_rows


def _cause(footprint: Footprint, count: int, columns: ColumnEncoding) -> tuple[str, str]:
    """Return what takes most of the memory, and what the user can do about it."""
    n_numeric, n_categories = len(columns.numeric), sum(columns.category_counts)
    if footprint.pairs == max(footprint):
        return (
            "the rows or pairs of rows that the method holds",
            "set algorithm to 'scalable', with fewer micro-clusters",
        )
    if n_categories > n_numeric:
        name = max(columns.categories, key=lambda name: len(columns.categories[name]))
        remedy = f"ask for fewer clusters, or group or ignore the values of column {name!r}"
        return f"{count:,} clusters of {n_categories:,} categories", remedy
    remedy = "use fewer clusters or columns" if footprint.models == max(footprint) else "use fewer columns"
    return f"{count:,} clusters of {n_numeric:,} columns", remedy


def _shown(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 10 * 2**30 else f"{size / MIB:,.0f} MiB"
