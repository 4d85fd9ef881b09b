"""Pipelines from Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dclust.data.opening import told
from dclust.errors import InputError
from dclust.pipeline.definition import definition_of, read_definition
from dclust.pipeline.planning import plan_of
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.runner import run_definition
from dclust.pipeline.steps import Definition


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
        return run_definition(self._definition, run, os.fspath(cluster), lambda dataset: told(dataset, None))

    def plan(self, *, cluster: str | os.PathLike[str] = "threads") -> dict[str, Any]:
        """What `--dry-run` prints: the steps, blocks, expected passes and peak memory."""
        return plan_of(self._definition, os.fspath(cluster))


def output_of(definition: Definition, out: str | os.PathLike[str] | None) -> str | os.PathLike[str] | Path:
    if out is None and definition.output is None:
        raise InputError("the pipeline names no run folder; add the key `output`, or give --out")
    return definition.output or "" if out is None else out
