"""`Pipeline` runs a pipeline from Python, as `dclust run` does from a shell."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dclust.io.open import warn_of_notices
from dclust.pipeline.definition import definition_of, read_definition
from dclust.pipeline.dry_run import plan_of
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.runner import run_definition


class Pipeline:
    """Several clustering steps on one input, which share its reads and are written to one run folder.

    The definition is checked at once, before any data are read. The last step is the result.

    Parameters
    ----------
    definition : str, path-like or mapping
        A YAML file, or a mapping with the same keys. `input` and `steps` are required; `scale`, `seed`,
        `memory`, `output`, `export`, `report` and `hide_rows` are optional. Paths in a file are relative to
        that file.
    overrides : sequence of str, default=()
        Changes to the definition, written as for ``dclust run --set``, such as "steps.main.n_clusters=5".

    Examples
    --------
    >>> import numpy as np
    >>> import dclust
    >>> np.save("rows.npy", [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [9.0, 9.0], [9.0, 8.0]])
    >>> steps = {"main": {"use": "kmeans", "n_clusters": 2}}
    >>> pipeline = dclust.Pipeline({"input": "rows.npy", "steps": steps, "report": False})
    >>> pipeline.plan()["n_rows"]
    5
    >>> sorted(pipeline.run("run")["sizes"])
    [2, 3]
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
        storage_options: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Run the steps into a run folder, or continue a run there that was cut off.

        If the folder already holds the finished run of the same input and steps, nothing is fitted again.

        Parameters
        ----------
        out : str or path-like, default=None
            The run folder, or its URL. By default it is the definition's `output`.
        cluster : str or path-like, default="threads"
            Where the work runs: "threads", "local" for worker processes on this machine, the address of a
            Dask scheduler, or a cluster's YAML file. With "threads", an active Dask client is used if there
            is one.
        overwrite : bool, default=False
            Whether to replace a run that dclust wrote to the folder before.
        storage_options : dict, default=None
            The fsspec settings for the URLs of the run and the input, in addition to the definition's.

        Returns
        -------
        dict
            The contents of the run's ``summary.json``, such as `n_clusters`, `sizes`, `metrics` and `steps`.
        """
        definition = self._definition.with_storage_options(storage_options)
        run = NewRun(definition.run_folder(out), overwrite, definition.inputs, may_be_done=True)
        return run_definition(definition, run, os.fspath(cluster), lambda data: warn_of_notices(data, None))

    def plan(self, *, cluster: str | os.PathLike[str] = "threads") -> dict[str, Any]:
        """Return what a run would do and need, as ``dclust run --dry-run`` prints it.

        The input is opened, but nothing is fitted and no cluster is started.

        Parameters
        ----------
        cluster : str or path-like, default="threads"
            Where the work would run, as for `run`.

        Returns
        -------
        dict
            The input's `n_rows`, `columns`, `notices` and `scale`; a description of the `cluster`; the
            `stages`, which are groups of steps that share their passes; the expected range of `passes`; and
            `peak_bytes`, an upper estimate of the memory of each process.
        """
        return plan_of(self._definition, os.fspath(cluster))
