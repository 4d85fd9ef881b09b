"""The dry run estimates the passes and the memory that a pipeline needs, before anything is fitted.

The memory plan keeps the rows within the budget, but no budget bounds a step's sample, models and sums.
`footprint_of` estimates those, and there are three estimates of a whole run:

- the maximum, which `plan_of` returns for `dclust run --dry-run`;
- the likely one, by which `check_memory` warns at the start of every run;
- the minimum, by which alone `check_memory` may refuse a run.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dclust.algorithms.sample import sample_size
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.base.registry import METHODS
from dclust.data.dataset import Dataset
from dclust.data.matrix import Matrix
from dclust.data.names import are_listed, columns_in_json
from dclust.deploy.connect import check_cluster, planned_machines
from dclust.engine.block import Table, working_dtype
from dclust.engine.executor import POOLED_BYTES, Executor, partials_at_once
from dclust.engine.memory import MemoryPlan, peak_of_passes, plan_memory
from dclust.engine.process import process_memory
from dclust.engine.sampling import Sample, distinct
from dclust.engine.settings import MIB, memory_budget, settings, thread_count
from dclust.engine.sources import check_lengths
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.matrices import MatrixDataset
from dclust.pipeline.steps import Definition, stages_of

# What Python and its libraries take in a process, once for each of the three estimates. The maximum includes
# the compiler, which works on a first run. The memory plan (`dclust.engine.memory`) sets its own figure aside
# from a budget, between the likely one and the maximum. That one sizes blocks, and predicts nothing.
MIN_LIBRARY_BYTES, LIKELY_LIBRARY_BYTES, MAX_LIBRARY_BYTES = 200 * MIB, 350 * MIB, 480 * MIB
REPORT_BYTES = 64 * MIB  # for the report's sample, kernels and templates

SUM_BYTES, MOMENT_BYTES = 24, 64  # for each number of a center: in an iteration, and for the indices
CATEGORY_BYTES = 8  # for each category of a center, in either
COLUMN_BYTES = 6 * 1024  # the exact sums of a numeric column's profile, and its name and figures
USED_COLUMN_BYTES, UNUSED_COLUMN_BYTES = 1024, 160  # of sparse rows: the same, and what any column takes
DENSE_COPIES, SPARSE_COPIES = 4, 10  # the copies of a precomputed matrix that a fit may hold
MIN_CENTER_COPIES = 4  # the model's own, and three for the indices
# Split and merge holds so many arrays as large as the centers, and the outliers and the kernels' scratch.
MANY_CENTER_COPIES, MANY_CLUSTERS_BYTES = 7, 256 * MIB
MIN_PAIR_FRACTION = 1 / 3  # of a method's own upper estimate for its pairs of rows
ORDINARY_BYTES, ORDINARY_SAMPLE_BYTES = 64 * MIB, 200 * MIB  # any budget leaves room for so much
PREPARING_BYTES = 200 * MIB  # for the sample of the transforms, or the sums of a PCA
MAX_COUNTED_ROWS = 100_000  # of a table whose distinct rows are counted before it is refused


def plan_of(definition: Definition, cluster: str) -> dict[str, Any]:
    """Return the stages of a run, with their blocks, expected passes and peak memory. Nothing is fitted."""
    where = check_cluster(cluster)
    with settings(memory=definition.memory):
        dataset, machines = definition.open_input(), planned_machines(cluster)
    scale = definition.scale_for(dataset)
    check_lengths(dataset.table)
    stages: list[dict[str, Any]] = []
    for stage in stages_of(definition.steps):
        estimators = [step.estimator(scale, definition.seed, on_table=dataset.tabular) for step in stage]
        inputs, to_prepare = zip(*(_outlined(each, dataset) for each in estimators), strict=True)
        work = sum(each.work_per_row(data.columns) for each, data in zip(estimators, inputs, strict=True))
        table = max((data.table for data in inputs), key=lambda own: own.row_bytes)
        memory = plan_memory(table, machines, work, borrowed=False)
        if isinstance(dataset, MatrixDataset):
            passes = [(0, 0) if stages else (1, 1)]  # it is read once for all stages
            own = matrix_bytes(dataset.matrix)
        else:
            passes = [
                METHODS[step.use].passes if step.of else each.expected_passes(data)
                for step, each, data in zip(stage, estimators, inputs, strict=True)
            ]
            partials = partials_at_once(memory.n_blocks, machines.threads)
            needs = [each.memory_needs(data) for each, data in zip(estimators, inputs, strict=True)]
            own = sum(
                footprint_of(each, data.table, data.columns, each.max_clusters, partials, MAX_COPIES).total
                for each, data in zip(needs, inputs, strict=True)
            )
            memory = _as_used(memory, table, needs)
            own += PREPARING_BYTES * any(high for _, high in to_prepare)
            own += sum(_svd_bytes(each, dataset) for each in estimators)
        own += REPORT_BYTES * definition.report
        stages.append(
            {
                "steps": {step.name: step.use for step in stage},
                "blocks": memory.n_blocks,
                "block_rows": memory.block_rows,
                "rows_stay_in_memory": memory.resident,
                "passes": [
                    sum(max(own[end] for own in part) for part in (to_prepare, passes)) for end in (0, 1)
                ],
                "peak_bytes": MAX_LIBRARY_BYTES + peak_of_passes(table, machines, memory) + own,
            }
        )
    return {
        "n_rows": dataset.n_rows,
        **columns_in_json(() if isinstance(dataset, MatrixDataset) else dataset.schema.columns),
        "notices": dataset.notices,
        "scale": scale,
        "cluster": where,
        "stages": stages,
        "passes": [sum(stage["passes"][end] for stage in stages) for end in (0, 1)],
        "peak_bytes": max(stage["peak_bytes"] for stage in stages),
    }


def _outlined(estimator: Estimator[Any], dataset: Dataset) -> tuple[FitInput, tuple[int, int]]:
    """Return the input as a method will see it, and the fewest and most passes that its transforms take."""
    estimator.check_sparse(dataset)
    columns = ColumnEncoding(dataset.schema, densifies=not estimator.takes_sparse())
    if not (transformers := estimator.transformers()):
        return FitInput(columns.read(dataset.table), columns), (0, 0)
    from dclust.transforms.outline import outline_of

    preparation, least, most = outline_of(dataset, transformers, estimator.scale_for(dataset))
    columns = replace(columns, schema=preparation.output_schema)
    return FitInput(columns.read(preparation.read(dataset.table)), columns), (least, most)


def check_memory(
    definition: Definition, dataset: Dataset, estimators: Mapping[str, Estimator[Any]], cluster: str
) -> None:
    """Refuse a run that cannot fit in this machine, and warn of one that is likely to exceed its budget."""
    table = dataset.table
    if isinstance(dataset, MatrixDataset):
        cause = f"the matrix of {table.n_rows:,} entities", "cluster the features, or fewer entities"
        if (size := matrix_bytes(dataset.matrix) * 3 // 4) > ORDINARY_BYTES:
            _warn_if_over(LIKELY_LIBRARY_BYTES + size, *cause)
        return
    inputs = {name: _outlined(each, dataset)[0] for name, each in estimators.items()}
    columns_of = {name: data.columns for name, data in inputs.items()}
    needs_of = {name: each.memory_needs(inputs[name]) for name, each in estimators.items()}
    for name, needs in needs_of.items():
        _refuse_if_too_large(needs, table, columns_of[name])
    for stage in stages_of(definition.steps):
        names = [step.name for step in stage]
        likely = [_likely_footprint(needs_of[name], inputs[name].table, columns_of[name]) for name in names]
        size = sum(each.total for each in likely)
        if size - sum(min(each.sample, ORDINARY_SAMPLE_BYTES) for each in likely) <= ORDINARY_BYTES:
            continue
        if cluster == "threads":  # else the rows are in other processes
            machines = planned_machines(cluster)
            work = sum(estimators[name].work_per_row(columns_of[name]) for name in names)
            with warnings.catch_warnings(action="ignore", category=DclustWarning):  # the fit warns of chunks
                memory = plan_memory(table, machines, work, borrowed=False)
            size += peak_of_passes(
                table, machines, _as_used(memory, table, [needs_of[name] for name in names])
            )
        largest, name = max(zip(likely, names, strict=True), key=lambda pair: pair[0].total)
        cause = _cause(largest, _likely_clusters(needs_of[name], table), columns_of[name])
        if _warn_if_over(LIKELY_LIBRARY_BYTES + size, *cause):
            return


# The estimate for one step.


class Copies(NamedTuple):
    """How many copies of its sample, and of its models, a step is taken to hold at once."""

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
    if table.is_sparse:
        return _footprint_of_sparse(needs, table, columns, count, partials, copies)
    if needs.many_clusters_sample is not None:
        return _footprint_of_many(needs, needs.many_clusters_sample, table, partials)
    rows = min(sample_size(count, len(columns.schema.columns)), table.n_rows)
    width, n_numeric = columns.point_width, len(columns.numeric)
    values, categories = needs.model_values * count // needs.max_clusters, count * (width - n_numeric)
    sums = (
        max(SUM_BYTES * (values - categories), MOMENT_BYTES * count * n_numeric) + CATEGORY_BYTES * categories
    )
    solutions = 16 * count * rows if needs.chooses_k else 0
    return Footprint(
        sample=copies.samples * rows * (table.row_bytes + 32) + solutions,
        models=copies.models * 8 * values + partials * sums,
        columns=COLUMN_BYTES * n_numeric,
        pairs=needs.driver_bytes,
    )


def _footprint_of_sparse(
    needs: MemoryNeeds, table: Table, columns: ColumnEncoding, count: int, partials: int, copies: Copies
) -> Footprint:
    """Estimate a step on sparse rows, which works in the used columns and then widens its centers."""
    width, n_used = columns.point_width, _most_used_columns(table)
    rows = min(sample_size(count, math.ceil(table.values_per_row or 1)), table.n_rows)
    values = needs.model_values // width * n_used * count // needs.max_clusters
    partials = 1 if 8 * values > POOLED_BYTES else partials  # large sums are pooled
    return Footprint(
        sample=copies.samples * rows * (table.row_bytes + 32) + 16 * count * rows * needs.chooses_k,
        models=(copies.models * 8 + partials * SUM_BYTES) * values
        + _center_copies(columns) * 8 * count * width,
        columns=USED_COLUMN_BYTES * n_used + UNUSED_COLUMN_BYTES * width,
        pairs=needs.driver_bytes,
    )


def _center_copies(columns: ColumnEncoding) -> int:
    """Return how many copies of its centers a step holds at the least. The widest are shared."""
    return MIN_CENTER_COPIES if are_listed(columns.schema.columns) else 2  # the report loads the saved model


def _most_used_columns(table: Table) -> int:
    """Return how many columns of a sparse table can hold a value."""
    return min(table.n_numeric, math.ceil(table.n_rows * (table.values_per_row or 1)))


def _svd_bytes(estimator: Estimator[Any], dataset: Dataset) -> int:
    """Return the most memory that a step's truncated SVD takes, or 0 if it has none."""
    counts = [each.get_params()["n_components"] for each in estimator.transformers() if each.name == "pca"]
    if not counts or not dataset.table.is_sparse:
        return 0
    from dclust.transforms.truncated_svd import basis_bytes

    table = dataset.table
    return (
        basis_bytes(_most_used_columns(table), math.ceil(counts[0])) + UNUSED_COLUMN_BYTES * table.n_numeric
    )


def _footprint_of_many(needs: MemoryNeeds, n_sampled: int, table: Table, partials: int) -> Footprint:
    """Estimate K-Means with thousands of clusters, whose sums are pooled and whose indices take little."""
    centers, sample = 8 * needs.model_values, n_sampled * (table.numeric.shape[1] * _value_bytes(table) + 64)
    n_limbs = 2 + (_value_bytes(table) > 4) + 2 * (table.weights is not None)
    sums = n_limbs * centers * (1 if centers > POOLED_BYTES else partials)
    models = MANY_CENTER_COPIES * centers + sums + MANY_CLUSTERS_BYTES
    # The sample is drawn before there are centers, and takes up to three times its size until it is whole.
    return Footprint(max(sample, 3 * sample - models), models, COLUMN_BYTES * table.n_numeric, 0)


def _value_bytes(table: Table) -> int:
    return working_dtype(table.numeric.dtype).itemsize


def _as_used(memory: MemoryPlan, table: Table, steps: Sequence[MemoryNeeds]) -> MemoryPlan:
    """Return the memory plan with as much block cache as these steps will use.

    A block that is neither resident nor as large as its sums leaves only its labels there.
    """
    block_bytes = memory.block_rows * table.row_bytes
    if memory.resident or not all(
        needs.many_clusters_sample is not None and 8 * needs.model_values > block_bytes for needs in steps
    ):
        return memory
    return replace(memory, capacity=min(memory.capacity, 4 * table.n_rows * len(steps)))


def matrix_bytes(matrix: Matrix) -> int:
    """Return the most memory that a fit on a precomputed matrix takes for the matrix and its copies."""
    if matrix.is_sparse:
        return int(SPARSE_COPIES * 12 * (matrix.values.nnz + len(matrix)))
    return int(DENSE_COPIES * matrix.values.nbytes)


def _likely_clusters(needs: MemoryNeeds, table: Table) -> int:
    """Return the number of clusters that a step will probably end with."""
    return max(min(needs.likely_clusters or needs.max_clusters, table.n_rows), 1)


def _likely_footprint(needs: MemoryNeeds, table: Table, columns: ColumnEncoding) -> Footprint:
    count = _likely_clusters(needs, table)
    return footprint_of(needs, table, columns, count, thread_count(), LIKELY_COPIES)


# Warning of a run, and refusing one.


def _warn_if_over(size: int, cause: str, remedy: str) -> bool:
    """Warn if `size` bytes exceed the budget or this machine's memory, and return whether they do."""
    budget, machine = memory_budget(), process_memory()
    if size <= min(budget, machine):
        return False
    if budget < machine:
        limit, remedy = f"the budget of {_format_size(budget)}", f"raise --memory, or {remedy}"
    else:
        limit = f"the {_format_size(machine)} that this machine allows"
    message = (
        f"the run may take about {_format_size(size)} of memory, more than {limit}, for {cause}; {remedy}"
    )
    warnings.warn(message, DclustWarning, stacklevel=2)
    return True


def _refuse_if_too_large(needs: MemoryNeeds, table: Table, columns: ColumnEncoding) -> None:
    """Raise InputError if even the lowest estimate for a step exceeds this machine's memory and swap."""
    count = 1 if needs.chooses_k else needs.max_clusters
    if count > table.n_rows:  # the fit has a better message
        return
    centers = _center_copies(columns) * 8 * count * columns.point_width
    pairs = int(MIN_PAIR_FRACTION * needs.driver_bytes)
    machine = process_memory()
    if centers + pairs <= max(machine - MIN_LIBRARY_BYTES, ORDINARY_BYTES):
        return
    room = machine + _swap_bytes(machine) - MIN_LIBRARY_BYTES
    if centers <= room and table.n_rows <= MAX_COUNTED_ROWS:  # equal rows share their pairs
        pairs = int(pairs * _distinct_fraction(table) ** 2)
    if max(centers, pairs) > room:
        cause, remedy = _cause(Footprint(0, centers, 0, pairs), count, columns)
        needed = MIN_LIBRARY_BYTES + max(centers, pairs)
        raise InputError(
            f"{table.form.place}: the run needs at least {_format_size(needed)} "
            f"of memory for {cause}, and this machine allows {_format_size(machine)}; {remedy}"
        )


def _swap_bytes(machine: int) -> int:
    """Return the swap space, unless a job or a container sets the limit."""
    import psutil

    return int(psutil.swap_memory().total) if machine >= psutil.virtual_memory().total else 0


def _distinct_fraction(table: Table) -> float:
    """Return the fraction of the table's rows that are distinct. This reads them all into memory."""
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


def _format_size(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 10 * 2**30 else f"{size / MIB:,.0f} MiB"
