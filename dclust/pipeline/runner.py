"""Fitting a dataset into a run folder, and labelling new rows from one."""

import csv
import platform
import re
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zarr

from dclust._version import __version__
from dclust.data.dataset import Dataset
from dclust.data.export import write_labelled
from dclust.data.writing import labels_writer
from dclust.engine.job import Job
from dclust.engine.per_row import Labelled
from dclust.engine.reduction import once
from dclust.methods.base import Clusterer
from dclust.pipeline.run_folder import CENTRES, LABELS, MODEL, NewRun

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")
_NUMBER = re.compile(r"[-+][\d.]+")


def fit_into(run: NewRun, estimator: Clusterer, dataset: Dataset) -> dict[str, Any]:
    """Returns the summary."""
    estimator._fit(dataset, lambda job, _: once(labels_writer(run.staging / LABELS, job)))
    estimator.save(run.staging / MODEL)
    _write_centres(run.staging / CENTRES, dataset.columns, estimator.cluster_centers_.tolist())
    result = {
        "n_clusters": estimator.n_clusters_,
        "sizes": estimator.cluster_sizes_.tolist(),
        "inertia": estimator.inertia_,
        "passes": estimator.n_passes_,
        "metrics": {},
    }
    step = {"use": estimator._method, "parameters": estimator._parameters_json(), "n_iter": estimator.n_iter_}
    summary = {
        "n_rows": dataset.n_rows,
        **result,
        "scale": estimator.get_params().get("scale", "none"),
        "columns": dataset.columns,
        "notices": list(dataset._notices),
        "steps": {estimator._method: step | result},
        "input": dataset._recipe,
        "versions": _versions(),
    }
    run.finish(summary)
    return summary


def predict_into(out: str, overwrite: bool, estimator: Clusterer, dataset: Dataset) -> None:
    # Beside the output, because that is a place which the workers of a cluster should reach.
    near = next(place for place in Path(out).expanduser().absolute().parents if place.is_dir())
    with tempfile.TemporaryDirectory(prefix=".dclust-", suffix=".partial", dir=near) as scratch:
        path = Path(scratch, LABELS)
        with Job(
            estimator._columns.read(dataset._table),
            estimator._work_per_row(estimator._columns),
            single_pass=True,
        ) as job:
            job.reduce(Labelled(estimator._labeller(), labels_writer(path, job)))
        write_labelled(dataset, zarr.open_array(path, mode="r"), out, overwrite)


def _write_centres(path: Path, names: list[str], centres: list[list[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_as_cell, row) for row in (names, *centres))


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run some text as a formula; behind an apostrophe it stays text."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "numba", "dask", "zarr", "scikit-learn")}
    return {"dclust": __version__, "python": platform.python_version(), **libraries}
