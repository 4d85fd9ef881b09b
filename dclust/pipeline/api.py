"""A Pipeline runs from Python, and its dry run tells beforehand what it will do and need."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dclust.base.registry import METHODS
from dclust.deploy.connect import check_cluster, planned_machines
from dclust.engine.executor import partials_at_once
from dclust.engine.memory import peak_of_passes, plan_memory
from dclust.engine.settings import MIB, settings
from dclust.engine.sources import check_lengths
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.matrices import MatrixDataset
from dclust.io.open import warn_of_notices
from dclust.pipeline.definition import definition_of, read_definition
from dclust.pipeline.footprint import MAX_COPIES, footprint_of, matrix_bytes
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.runner import open_input, run_definition, scale_of
from dclust.pipeline.steps import Definition, waves

# What a run will do and need, told before it starts.


LIBRARY_BYTES = 480 * MIB  # Python, its libraries, and the compiler on its first run
REPORT_BYTES = 64 * MIB  # its sample, its kernels and its templates


def plan_of(definition: Definition, cluster: str) -> dict[str, Any]:
    where = check_cluster(cluster)
    with settings(memory=definition.memory):
        dataset, machines = open_input(definition), planned_machines(cluster)
    table, scale, columns = dataset.table, scale_of(definition, dataset), ColumnEncoding(dataset.schema)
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
        "notices": dataset.notices,
        "scale": scale,
        "cluster": where,
        "stages": stages,
        "passes": [sum(stage["passes"][end] for stage in stages) for end in (0, 1)],
        "peak_bytes": max(stage["peak_bytes"] for stage in stages),
    }


# Pipelines from Python.


class Pipeline:
    """The steps of a YAML file, or of a mapping with the same keys. They are checked at once.

    `overrides` are as for `--set`: texts such as "steps.main.n_clusters=5".

    >>> summary = dclust.Pipeline("customers.yaml").run()
    """

    def __init__(
        self, definition: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = ()
    ) -> None:
        overrides = [overrides] if isinstance(overrides, str) else overrides
        if isinstance(definition, Mapping):
            self._definition = definition_of(definition, overrides)
        else:
            self._definition = read_definition(definition, overrides)

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        cluster: str | os.PathLike[str] = "threads",
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """Run into a folder, or continue there, and return the summary.

        `cluster` is as for `--cluster`, but "threads" yields to an active Dask client.
        """
        run = NewRun(output_of(self._definition, out), overwrite, self._definition.inputs, may_be_done=True)
        return run_definition(
            self._definition, run, os.fspath(cluster), lambda dataset: warn_of_notices(dataset, None)
        )

    def plan(self, *, cluster: str | os.PathLike[str] = "threads") -> dict[str, Any]:
        """What `--dry-run` prints: the steps, blocks, expected passes and peak memory."""
        return plan_of(self._definition, os.fspath(cluster))


def output_of(definition: Definition, out: str | os.PathLike[str] | None) -> str | os.PathLike[str] | Path:
    if out is None and definition.output is None:
        raise InputError("the pipeline names no run folder; add the key `output`, or give --out")
    return definition.output or "" if out is None else out
