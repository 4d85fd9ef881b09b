"""What a fit leaves in a folder: labels, centres, the model, and the figures for a summary."""

import csv
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dclust._version import __version__
from dclust.data.dataset import Dataset
from dclust.data.writing import labels_writer, rows_writer
from dclust.engine.job import Job
from dclust.engine.reduction import Plan, Together, together
from dclust.files.atomic import write_atomically
from dclust.files.layout import CENTRES, LABELS, MODEL, TREE
from dclust.methods.base import Clusterer, Found
from dclust.methods.hierarchy.estimator import TreeClusterer
from dclust.methods.parameters import seed_of
from dclust.metrics.internal import Indices, indices
from dclust.metrics.interpretation.portrait import Portrait, indices_and_portrait

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")
_NUMBER = re.compile(r"[-+][\d.]+")


def last_passes(
    folder: Path, seed: int, job: Job, found: Found, *, portrays: bool
) -> Plan[tuple[Indices, Portrait | None]]:
    """They write each row's results, and measure the partition."""
    measuring = (indices_and_portrait if portrays else indices)(found.geometry, found.n_clusters, seed)
    plans: list[Plan[Any]] = [measuring, _write_rows(folder, job, found)]
    measured, _ = yield from together(plans)
    return measured if portrays else (measured, None)


def seed_for(estimator: Clusterer) -> int:
    return seed_of(getattr(estimator, "random_state", 0))


def _write_rows(folder: Path, job: Job, found: Found) -> Plan[None]:
    """A function that has a `width` gives so many flags for each row; any other gives one number."""
    writers = [labels_writer(folder / LABELS, job)]
    for name, function in found.per_row.items():
        path = folder / f"{name}.zarr"
        if width := getattr(function, "width", None):
            writers.append(rows_writer(path, job, function, bool, (width,), fill_value=False))
        else:
            writers.append(rows_writer(path, job, function, np.float32, fill_value=np.nan))
    yield Together(writers)


def save_fit(
    folder: Path, estimator: Clusterer, metrics: Indices, centres: Sequence[Sequence[Any]] = ()
) -> dict[str, Any]:
    """Returns what the summary says of the fit. `centres`, header first, stand in for the estimator's."""
    estimator.save(folder / MODEL)
    header, *rows = centres or (estimator._columns.schema.columns, *estimator.cluster_centers_.tolist())
    _write_csv(folder / CENTRES, header, rows)
    if isinstance(estimator, TreeClusterer):
        _write_tree(folder / TREE, estimator)
    results = estimator._state.description["results"]
    own = {key.removesuffix("_"): value for key, value in results.items() if key.endswith("_")}
    del own["n_passes"]
    return own | {
        "use": estimator._method,
        "parameters": estimator._parameters_json(),
        "scale": getattr(estimator, "scale", None),
        "n_clusters": int(estimator.n_clusters_),
        "sizes": estimator.cluster_sizes_.tolist(),
        "passes": estimator.n_passes_,
        "metrics": metrics,
        "findings": results.get("findings", []),
    }


def _write_tree(folder: Path, model: TreeClusterer) -> None:
    folder.mkdir(exist_ok=True)
    merges = ((int(a), int(b), height, int(count)) for a, b, height, count in model.linkage_.tolist())
    _write_csv(folder / "linkage.csv", ("first", "second", "height", "leaves"), merges)
    facts = (values.tolist() for values in (model.leaf_rows_, model.leaf_sizes_, model.leaf_clusters_))
    leaves = zip(range(model.n_leaves_), model._leaf_names(), *facts, strict=True)
    _write_csv(folder / "leaves.csv", ("leaf", "name", "first_row", "rows", "cluster"), leaves)
    write_atomically(folder / "tree.nwk", f"{model.to_newick()}\n".encode())


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    path.unlink(missing_ok=True)  # it may be a link
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_as_cell, row) for row in (header, *rows))


def summary_of(
    dataset: Dataset, steps: dict[str, dict[str, Any]], passes: int, command: str | None
) -> dict[str, Any]:
    """The last step is the result."""
    *_, last = steps.values()
    return {
        "n_rows": dataset.n_rows,
        **{key: last[key] for key in ("n_clusters", "sizes", "inertia", "metrics", "findings")},
        "selection": last.get("selection"),
        "passes": passes,
        "scale": last["scale"],
        "columns": dataset.columns,
        "notices": list(dataset._notices),
        "steps": steps,
        "input": dataset._recipe,
        "command": command,
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "numba", "dask", "zarr", "scikit-learn")}
    return {"dclust": __version__, "python": platform.python_version(), **libraries}


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run some text as a formula; behind an apostrophe it stays text."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value
