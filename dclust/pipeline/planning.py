"""What a run will do and need, told before it starts."""

from numbers import Integral
from typing import Any

from dclust.data.matrices.matrix import Matrix
from dclust.data.matrices.opening import MatrixDataset
from dclust.engine.job import partials_at_once
from dclust.engine.memory import peak_of_passes, plan_memory
from dclust.engine.settings import MIB, settings
from dclust.engine.sources import check_lengths
from dclust.engine.table import Table
from dclust.methods.base import Clusterer
from dclust.methods.columns import Columns
from dclust.methods.kmeans.choosing import largest_count
from dclust.methods.kmeans.sample import sample_size
from dclust.methods.micro.sizes import point_width
from dclust.pipeline.clusters import check_cluster, planned_machines
from dclust.pipeline.runner import open_input, scale_of
from dclust.pipeline.steps import Definition, waves

LIBRARY_BYTES = 480 * MIB  # Python, its libraries, and the compiler on its first run
REPORT_BYTES = 64 * MIB  # its sample, its kernels and its templates
SAMPLE_COPIES = 6
MODEL_COPIES = 16
SUM_BYTES, MOMENT_BYTES = 24, 64  # for each value of a centre: in an iteration, and for the indices
DENSE_COPIES, SPARSE_COPIES = 4, 10  # of a precomputed matrix
# Fewest and most, the last two included, which write the labels and measure them.
USUAL_PASSES = {
    "kmedoids": (3, 8),
    **dict.fromkeys(("adaptive", "minkowski", "mixture", "fuzzy", "fuzzy-kmodes"), (4, 12)),
    "regression": (4, 30),
    "incremental": (4, 8),
    "transfer": (3, 16),
    "ensemble": (5, 20),
    "consensus": (4, 14),
    **dict.fromkeys(("agglomerative", "divisive", "spectral", "similarity", "additive"), (3, 5)),
}
KMEANS_PASSES = (4, 7)


def plan_of(definition: Definition, cluster: str) -> dict[str, Any]:
    where = check_cluster(cluster)
    with settings(memory=definition.memory):
        dataset, machines = open_input(definition), planned_machines(cluster)
    table, scale, columns = dataset._table, scale_of(definition, dataset), Columns(dataset._schema)
    check_lengths(table)
    stages: list[dict[str, Any]] = []
    for wave in waves(definition.steps):
        estimators = [step.estimator(scale, definition.seed) for step in wave]
        work = sum(estimator._work_per_row(columns) for estimator in estimators)
        memory = plan_memory(table, machines, work, borrowed=False)
        if isinstance(dataset, MatrixDataset):
            passes = [(0, 0) if stages else (1, 1)]  # it is read once for all stages
            own = _matrix_bytes(dataset._matrix)
        else:
            passes = [USUAL_PASSES.get(step.use, KMEANS_PASSES) for step in wave]
            partials = partials_at_once(memory.n_blocks, machines.threads)
            own = sum(_bytes_of(estimator, table, columns, partials) for estimator in estimators)
        own += REPORT_BYTES * definition.report
        stages.append(
            {
                "steps": {step.name: step.use for step in wave},
                "blocks": memory.n_blocks,
                "block_rows": memory.block_rows,
                "rows_stay_in_memory": memory.resident,
                "passes": [max(low for low, _ in passes), max(high for _, high in passes)],
                "peak_bytes": LIBRARY_BYTES + peak_of_passes(table, machines, memory) + own,
            }
        )
    return {
        "n_rows": table.n_rows,
        "columns": [] if isinstance(dataset, MatrixDataset) else dataset.columns,
        "notices": list(dataset._notices),
        "scale": scale,
        "cluster": where,
        "stages": stages,
        "passes": [sum(stage["passes"][end] for stage in stages) for end in (0, 1)],
        "peak_bytes": max(stage["peak_bytes"] for stage in stages),
    }


def _matrix_bytes(matrix: Matrix) -> int:
    if matrix.is_sparse:
        return int(SPARSE_COPIES * 12 * (matrix.values.nnz + len(matrix)))
    return int(DENSE_COPIES * matrix.values.nbytes)


def _bytes_of(estimator: Clusterer, table: Table, columns: Columns, partials: int) -> int:
    """Of a step's samples, its models, and the sums of so many blocks."""
    asked = getattr(estimator, "n_clusters", None)
    count = estimator._most_clusters() or largest_count(asked or "auto")
    rows = min(sample_size(count, len(columns.schema.columns)), table.n_rows)
    width = point_width(columns)
    values = estimator._model_values(count, width)
    sums = partials * max(SUM_BYTES * values, MOMENT_BYTES * count * width)
    solutions = 0 if isinstance(asked, Integral) else 16 * count * rows
    sample = SAMPLE_COPIES * rows * (table.row_bytes + 32)
    return int(sample + MODEL_COPIES * 8 * values + sums + solutions + estimator._held_bytes(table, columns))
