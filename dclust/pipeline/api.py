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
        A YAML file, or a mapping with the same keys, of which `input` and `steps` are required. Paths in a
        file are relative to that file.
    overrides : sequence of str, default=()
        Changes to the definition, written as for ``dclust run --set``, such as "steps.main.n_clusters=5".

    Notes
    -----
    A file may have 1 MiB and 200 steps. It is read as YAML 1.2, so ``2:12``, ``no`` and ``010`` are text, and
    ``1e-4`` is a number. Parameters must be finite, whole numbers must fit in 64 bits (a seed in 512), and
    ``n_init`` and ``n_members`` may be up to a million.

    **Continuing.** A run that was interrupted repeats its search on the sample, and then reads from the pass
    that was cut off. It continues with or without `overwrite`. An input counts as changed if a file's size,
    time, or first or last bytes have changed. A failed read is tried 12 times, except in the tasks of a Dask
    array that you built yourself.

    **Steps.** A step's labels and model are in ``steps/NAME`` as soon as it ends, and its figures are in
    ``step.json`` there. ``dclust export`` and ``dclust cut`` can use the step once the whole run has ended.

    **Replacing.** A run lists its files in ``.dclust-manifest.json``. Replacing it removes those files, its
    report, its names and its ``.checkpoint`` folder, and nothing else. A run of dclust 0.1.0 has no manifest,
    so the files that its summary accounts for are removed. If a file of yours is in the way, the run stops
    until you have moved it. A run folder cannot be a Zarr store or a saved model's folder.

    **Interrupted output.** Output is first written under a hidden name that ends in ``.partial``. If SIGKILL
    leaves one behind, the next write to that folder removes it: at once on the same machine, and after a day
    from another.

    **Locks.** On a file system without locks there is a warning. A second run is still refused while the
    first lives, and for up to a minute after the first was killed on another machine.

    **The log.** Each line of ``log.jsonl`` is an object with `time` and `event`. The events are "started",
    "steps", "stage", "progress", "pass" and "steps finished", and last "finished", "stopped", "failed" or
    "refused". The log holds no storage options, and its URLs have no user, password or query.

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
            The contents of the run's ``summary.json``. The keys `n_clusters`, `sizes`, `inertia`, `metrics`,
            `findings`, `selection` and `scale` describe the last step, and `steps` describes every step.
            `n_rows`, `columns`, `notices` and `input` describe the input. `passes`, `command`, `versions` and
            `format_version` say how the run was made. Where they apply, there are also `preparation`,
            `describe`, `n_noise`, `n_without_values`, `cluster_dbcv`, `cluster_dbcv_trimmed` and
            `method_choice`. A step of a grid has `in_grid`, with the grid's `name` and the keys that are
            `varied`.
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
