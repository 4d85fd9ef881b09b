"""`dclust compile` fills the cache of kernels by fitting made-up rows, as a user would fit real ones.

Which kernels a fit needs depends on the type of its numbers, on its shape, and on what its columns hold. So
each method of the registry is given several inputs, and nothing here has to name a kernel.
"""

import gc
import multiprocessing
import os
import signal
import tempfile
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dclust.base.registry import load, new_estimator
from dclust.data.options import ReadOptions
from dclust.data.synthetic import Blobs
from dclust.engine.progress import current_progress
from dclust.engine.settings import settings
from dclust.errors import InputError
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.runner import run_definition
from dclust.pipeline.steps import Definition, Step

DTYPES = ("float32", "float64")  # a table and float32 come first, as they have few kernels in common
# The shapes of the inputs.
FEW_ROWS = 200, 4
MANY_ROWS = 36_000, 4  # more than a sample holds, so that a fit also makes passes or summarizes the rows
SPARSE_ROWS = 200, 5000  # too wide to be made dense
PREDICTED_ROWS = 100
SMALL_BUDGET = "16MiB"  # it cuts the many rows into several blocks, whose results must be combined
_USES = {"predict": {}, "predict_proba": {}, "transform": {}, "kneighbors": {"n_neighbors": 1}}
# Common parameters that take other kernels than a method's defaults do.
_VARIANTS: dict[str, list[dict[str, Any]]] = {
    "agglomerative": [{"linkage": "average"}],
    "divisive": [{"splitter": "diana"}],
    "minkowski": [{"p": 1.5}],
    "mixture": [{"covariance_type": "diag"}],
}


@dataclass(frozen=True)
class SampleFit:
    """A method with some parameters, and the made-up input that it is to fit."""

    method: str
    kind: str  # "table", "array", "sparse" or "text"
    dtype: str = "float64"
    shape: tuple[int, int] = FEW_ROWS
    parameters: dict[str, Any] = field(default_factory=dict)
    missing: float = 0.0  # the fraction of the numbers that are missing
    memory: str | None = None

    def run(self, folder: Path) -> None:
        """Fit the input into a run with its report in this folder, and use the model on some rows."""
        source, rows = self._write_input(folder)
        options = ReadOptions.of(text="text") if self.kind == "text" else ReadOptions()
        definition = Definition((str(source),), options, self.steps())
        run = NewRun(definition.run_folder(folder / "run"), False, definition.inputs)
        run_definition(definition, run, "threads", lambda _: None)
        estimator = load(folder / "run")
        for name, arguments in _USES.items():
            if hasattr(estimator, name):
                with suppress(InputError):  # not every model can measure new rows
                    getattr(estimator, name)(rows[:PREDICTED_ROWS], **arguments)

    def steps(self) -> tuple[Step, ...]:
        """Return the method as a step, after two clusterings if it joins those."""
        step = Step(self.method, self.method, self.parameters)
        if new_estimator(self.method).method_spec().takes_features:
            return (step,)
        members = [Step(f"member{count}", "kmeans", {"n_clusters": count}) for count in (3, 4)]
        return (*members, replace(step, of=tuple(member.name for member in members)))

    def _write_input(self, folder: Path) -> tuple[Path, Any]:
        """Write the input to a file. Return its path, and the same rows in memory."""
        blobs = Blobs(self.shape, self.parameters.get("n_clusters", 3), spread=2)
        numbers = blobs.read(0, self.shape[0]).astype(np.float64)
        is_stored = numbers > 4.5  # one value in fifty
        numbers[:, -1] = np.exp(numbers[:, -1] / 2)  # the report treats a skewed column in its own way
        numbers[np.random.default_rng(0).random(self.shape) < self.missing] = np.nan
        numbers = numbers.round(1).astype(self.dtype)
        if self.kind == "array":
            np.save(path := folder / "rows.npy", numbers)
            return path, numbers
        if self.kind == "sparse":
            matrix = sparse.csr_array(numbers * is_stored)
            sparse.save_npz(path := folder / "rows.npz", matrix)
            return path, matrix
        if self.kind == "text":
            words = (" ".join(f"word{column}" for column in np.flatnonzero(row)) for row in is_stored)
            frame = pd.DataFrame({"text": list(words)})
        else:
            frame = pd.DataFrame(numbers).add_prefix("number")
            frame["category"] = np.array(["a", "b", "c"])[blobs.truth(0, len(frame)) % 3]
        frame.to_csv(path := folder / "rows.csv", index=False)
        return path, frame


def sample_fits(method: str) -> list[SampleFit]:
    """Return the fits that compile a method's kernels for the usual inputs."""
    estimator = new_estimator(method)
    count = {"n_clusters": 4} if "n_clusters" in estimator.get_params() else {}
    fits = [SampleFit(method, "table", missing=0.02)]
    for dtype in DTYPES:
        fits.append(SampleFit(method, "array", dtype, missing=0.02))
        fits.append(SampleFit(method, "array", dtype, MANY_ROWS, count, memory=SMALL_BUDGET))
        if estimator.takes_sparse():
            fits.append(SampleFit(method, "sparse", dtype, SPARSE_ROWS))
    if estimator.takes_sparse():
        fits.append(SampleFit(method, "text", shape=SPARSE_ROWS))
    fits += [SampleFit(method, "array", parameters=count | own) for own in _VARIANTS.get(method, ())]
    return fits + (_further_kmeans_fits() if method == "kmeans" else [])


def _further_kmeans_fits() -> list[SampleFit]:
    """Return fits that reach the other searches for the nearest center, and the transforms."""
    fits = []
    for dtype in DTYPES:
        array = SampleFit("kmeans", "array", dtype, parameters={"n_clusters": 4})
        fits += [
            replace(array, missing=0.7),
            replace(array, parameters={"n_clusters": 4, "prepare": ["quantile", "pca:2"]}),
        ]
    for dtype in (*DTYPES, "float16"):
        for metric in ("euclidean", "cosine"):
            for shape, count in (FEW_ROWS, 4), ((2000, 128), 32), ((9000, 128), 2100):
                fits.append(
                    SampleFit("kmeans", "array", dtype, shape, {"n_clusters": count, "metric": metric})
                )
    fits += [
        SampleFit("kmeans", "sparse", dtype, SPARSE_ROWS, {"n_clusters": 4, "prepare": ["pca:2"]})
        for dtype in DTYPES
    ]
    return [*fits, SampleFit("kmeans", "table", parameters={"n_clusters": 4, "prepare": "auto"})]


def make_fits(fits: Sequence[SampleFit], n_processes: int) -> dict[str, str]:
    """Make the fits in other processes. Return the error of each method that refused all of its inputs."""
    refusals, fitted = {}, set()
    current_progress().begin("Fitting made-up rows", len(fits))
    others = set(multiprocessing.active_children())
    # New processes have no kernel in memory, and so save all that they need.
    with (
        tempfile.TemporaryDirectory(prefix="dclust-", ignore_cleanup_errors=True) as scratch,
        ProcessPoolExecutor(n_processes, multiprocessing.get_context("spawn"), _set_up, (scratch,)) as pool,
    ):
        try:
            running = {pool.submit(_refusal_of, fit, scratch): fit.method for fit in fits}
            for future in as_completed(running):
                if refusal := future.result():
                    refusals[running[future]] = refusal
                else:
                    fitted.add(running[future])
                current_progress().advance(1)
        except BrokenProcessPool as error:
            raise MemoryError("a process died, perhaps for lack of memory; try --threads 1") from error
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise
    return {method: refusal for method, refusal in refusals.items() if method not in fitted}


def _set_up(scratch: str) -> None:
    """Prepare a process for sample fits, which leave no warning and nothing in the user's parse cache."""
    os.environ["DCLUST_CACHE"] = str(Path(scratch, "parsed"))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command ends this process
    warnings.simplefilter("ignore")
    gc.set_threshold(200_000)  # the compiler makes many objects


def _refusal_of(fit: SampleFit, scratch: str) -> str | None:
    """Make a fit, and return why its method does not take this input, or None if it does."""
    try:
        with settings(threads=1, memory=fit.memory):
            fit.run(Path(tempfile.mkdtemp(dir=scratch)))
    except InputError as error:
        return str(error)
    return None
