"""What a run will do and need, told before it starts."""

from typing import Any

from dclust.base.registry import METHODS
from dclust.data.encoding import Columns, FitInput
from dclust.data.matrices.opening import MatrixDataset
from dclust.engine.job import partials_at_once
from dclust.engine.memory import peak_of_passes, plan_memory
from dclust.engine.settings import MIB, settings
from dclust.engine.sources import check_lengths
from dclust.pipeline.clusters import check_cluster, planned_machines
from dclust.pipeline.footprint import MAX_COPIES, footprint_of, matrix_bytes
from dclust.pipeline.runner import open_input, scale_of
from dclust.pipeline.steps import Definition, waves

LIBRARY_BYTES = 480 * MIB  # Python, its libraries, and the compiler on its first run
REPORT_BYTES = 64 * MIB  # its sample, its kernels and its templates


def plan_of(definition: Definition, cluster: str) -> dict[str, Any]:
    where = check_cluster(cluster)
    with settings(memory=definition.memory):
        dataset, machines = open_input(definition), planned_machines(cluster)
    table, scale, columns = dataset._table, scale_of(definition, dataset), Columns(dataset._schema)
    check_lengths(table)
    stages: list[dict[str, Any]] = []
    for wave in waves(definition.steps):
        estimators = [step.estimator(scale, definition.seed) for step in wave]
        work = sum(estimator.work_per_row(columns) for estimator in estimators)
        memory = plan_memory(table, machines, work, borrowed=False)
        if isinstance(dataset, MatrixDataset):
            passes = [(0, 0) if stages else (1, 1)]  # it is read once for all stages
            own = matrix_bytes(dataset.matrix)
        else:
            passes = [
                METHODS.get(step.use, each.method_spec()).passes
                for step, each in zip(wave, estimators, strict=True)
            ]
            partials = partials_at_once(memory.n_blocks, machines.threads)
            needs = [estimator.memory_needs(FitInput(table, columns)) for estimator in estimators]
            own = sum(
                footprint_of(each, table, columns, each.max_clusters, partials, MAX_COPIES).total
                for each in needs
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
