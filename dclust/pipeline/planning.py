"""What a run will do and need, told before it starts."""

from typing import Any

from dclust.data.matrices.opening import MatrixDataset
from dclust.engine.job import partials_at_once
from dclust.engine.memory import peak_of_passes, plan_memory
from dclust.engine.settings import MIB, settings
from dclust.engine.sources import check_lengths
from dclust.methods.columns import Columns
from dclust.pipeline.clusters import check_cluster, planned_machines
from dclust.pipeline.footprint import MAX_COPIES, footprint_of, matrix_bytes, max_clusters
from dclust.pipeline.runner import open_input, scale_of
from dclust.pipeline.steps import Definition, waves

LIBRARY_BYTES = 480 * MIB  # Python, its libraries, and the compiler on its first run
REPORT_BYTES = 64 * MIB  # its sample, its kernels and its templates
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
            own = matrix_bytes(dataset._matrix)
        else:
            passes = [USUAL_PASSES.get(step.use, KMEANS_PASSES) for step in wave]
            partials = partials_at_once(memory.n_blocks, machines.threads)
            own = sum(
                footprint_of(each, table, columns, max_clusters(each), partials, MAX_COPIES).total
                for each in estimators
            )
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
