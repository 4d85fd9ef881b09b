"""These functions write what a step leaves in a run folder.

`write_rows` and `score_partition` are plans, which the runner adds to a fit's last passes. `save_fit` then
writes the model and its tables, and `summary_of` gathers the steps' figures for summary.json.
"""

import csv
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import chain
from typing import Any

import numpy as np

from dclust._version import __version__
from dclust.algorithms.many_clusters import has_many_clusters
from dclust.algorithms.moments import ClusterMoments, PartitionMoments
from dclust.algorithms.trees import newick
from dclust.base.estimator import Estimator
from dclust.base.model import FitResult, Model, required
from dclust.base.storage import write_model
from dclust.base.trees import TreeModel
from dclust.data.dataset import Dataset
from dclust.data.names import are_listed, columns_in_json
from dclust.engine.block import Array
from dclust.engine.executor import Executor
from dclust.engine.per_row import Unprepared
from dclust.engine.reduction import Fused, Plan
from dclust.engine.sparse import as_sparse
from dclust.files.atomic import replacing, write_atomically
from dclust.files.layout import CENTERS, LABELS, MODEL, TREE
from dclust.files.locations import Location
from dclust.io.described import Described
from dclust.io.matrices import ENTITY
from dclust.io.text import CSV_FORMULA
from dclust.io.zarr_writer import labels_writer, rows_writer
from dclust.report.method_choice import choice_of
from dclust.report.noise import rows_without_cluster
from dclust.report.scoring import Scores, scores_of_matrix, scoring
from dclust.wording import as_date

# Text that a spreadsheet would run as a formula, unless it is a signed number.
_FORMULA = re.compile(CSV_FORMULA)
_NUMBER = re.compile(r"[-+][\d.]+")


def write_rows(folder: Location, executor: Executor, fit: FitResult[Model]) -> Plan[None]:
    """Write `labels.zarr`, and the model's other per-row outputs. The plan needs labeled blocks."""
    writers = [labels_writer(folder / LABELS, executor)]
    for name, output in fit.outputs.items():
        if output.in_run_folder:
            dtype, fill = (bool, False) if output.dtype is np.bool_ else (np.float32, np.nan)
            trailing = () if output.width is None else (output.width,)
            writers.append(
                rows_writer(
                    folder / f"{name}.zarr", executor, output.function, dtype, trailing, fill_value=fill
                )
            )
    yield Fused(writers)


def score_partition(
    estimator: Estimator[Any], fit: FitResult[Model], described: Described | None
) -> Plan[Scores]:
    """Return the internal indices and, unless `described` is None, the cluster profile with those columns.

    The plan needs labeled blocks.
    """
    if fit.context is None:
        return scores_of_matrix(fit.model)
    centers = fit.model.centers
    # No page can describe thousands of clusters, so their rows are profiled only with --describe.
    if centers and has_many_clusters(centers) and not (described and (described.dataset or described.texts)):
        described = None
    return (yield from scoring(estimator, fit.model, fit.context, described))


def means_as_read(fit: FitResult[Model]) -> Plan[Array | None]:
    """Return the clusters' means in the input's numeric columns, if the preparation has no inverse.

    Otherwise the centers can be turned back, and the result is None. So it is for sparse rows, whose centers
    stay at unit length, as they do under the cosine. The plan needs labeled blocks.
    """
    preparation, count = fit.model.columns.preparation, fit.model.n_clusters_
    if preparation is None or preparation.has_inverse or preparation.schema.is_sparse or not count:
        return None
    partition = PartitionMoments.of(
        (yield Unprepared(ClusterMoments(count, preparation.schema.category_counts)))
    )
    with_empty = np.vstack([partition.clusters.means, np.full(len(preparation.schema.numeric), np.nan)])
    return np.asarray(with_empty[partition.numbering[:-1]])


def save_fit(
    folder: Location, estimator: Estimator[Any], scores: Scores, means: Array | None
) -> dict[str, Any]:
    """Save a fitted estimator, its centers and any tree, and return what the summary says of it."""
    model, saved = estimator.get_model(), estimator.to_saved()
    write_model(folder / MODEL, saved)
    if model.matrix:
        central = model.matrix.central_members(1, np.arange(model.n_clusters_))
        _write_csv(folder / CENTERS, [ENTITY], (own or [""] for own in central))
    elif model.centers is not None and not are_listed(model.columns.input_schema.columns):
        _write_csv(folder / CENTERS, ("cluster", "column", "value"), _values_of_centers(model))
    elif model.centers is not None:
        _write_csv(folder / CENTERS, model.columns.input_schema.columns, _centers(model, means))
    if isinstance(model, TreeModel):
        _write_tree(folder / TREE, model)
    results = saved.description["results"]
    own = {key.removesuffix("_"): value for key, value in results.items() if key.endswith("_")}
    del own["n_passes"]
    return own | {
        "inertia": model.inertia_,
        "use": saved.description["method"],
        "parameters": saved.description["parameters"],
        "scale": estimator.scale,
        "n_clusters": model.n_clusters_,
        "sizes": model.sizes.tolist(),
        "passes": model.n_passes_,
        **scores.to_summary(),
        "findings": list(model.findings),
        **({"early_stop": model.early_stop} if model.early_stop else {}),
        **choice_of(model),
        **({"preparation": model.preparation_} if model.preparation_ else {}),
    }


def _centers(model: Model, means: Array | None) -> Iterable[list[Any]]:
    """Return the rows of centers.csv, with dates as such. Any `means` take the place of the centers."""
    schema, rows = model.columns.input_schema, required(model.cluster_centers_)
    if means is not None or schema.dates:
        rows, positions = rows.astype(object), {name: at for at, name in enumerate(schema.columns)}
        if means is not None:
            rows[:, [positions[name] for name in schema.numeric]] = means
        for at in (positions[name] for name in schema.dates):
            rows[:, at] = list(map(as_date, rows[:, at]))
    return (row.tolist() for row in rows)


def _values_of_centers(model: Model) -> Iterator[tuple[int, str, float]]:
    """Yield each value of the centers that is not zero, for columns that are too many for a header."""
    names = model.columns.input_schema.columns
    centers = required(model.cluster_centers_)
    for cluster in range(centers.shape[0]):
        center = as_sparse(centers[cluster : cluster + 1])
        for at, value in zip(center.indices.tolist(), center.data.tolist(), strict=True):
            yield cluster, names[at], value


def _write_tree(folder: Location, model: TreeModel) -> None:
    """Write a tree's merges and leaves as CSV files, and the whole tree in Newick format."""
    folder.mkdir()
    merges = ((int(a), int(b), height, int(count)) for a, b, height, count in model.linkage_.tolist())
    _write_csv(folder / "linkage.csv", ("first", "second", "height", "leaves"), merges)
    facts = (values.tolist() for values in (model.leaf_rows_, model.leaf_sizes_, model.leaf_clusters_))
    leaves = zip(range(model.n_leaves_), model.leaf_names(), *facts, strict=True)
    _write_csv(folder / "leaves.csv", ("leaf", "name", "first_row", "rows", "cluster"), leaves)
    write_atomically(folder / "tree.nwk", f"{newick(model.tree, model.leaf_names())}\n".encode())


def _write_csv(path: Location, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with (
        replacing(path) as local,
        local.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        csv.writer(file, lineterminator="\n").writerows(
            map(_as_cell, row) if str in map(type, row) else row for row in chain([header], rows)
        )


def summary_of(
    dataset: Dataset, steps: dict[str, dict[str, Any]], passes: int, command: str | None
) -> dict[str, Any]:
    """Return the contents of summary.json. The figures at its top are those of the last step."""
    *_, last = steps.values()
    return {
        "n_rows": dataset.n_rows,
        **{key: last[key] for key in ("n_clusters", "sizes", "inertia", "metrics", "findings")},
        "selection": last.get("selection"),
        **{
            key: last[key]
            for key in ("preparation", "cluster_dbcv", "cluster_dbcv_trimmed", "method_choice")
            if key in last
        },
        **rows_without_cluster(dataset.n_rows, last["sizes"], last.get("n_noise")),
        "passes": passes,
        "scale": last["scale"],
        **columns_in_json(dataset.schema.columns),
        "notices": dataset.notices,
        "steps": steps,
        "input": dataset.recipe,
        "command": command,
        "versions": _versions(),
    }


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "numba", "dask", "zarr", "scikit-learn")}
    return {"dclust": __version__, "python": platform.python_version(), **libraries}


def _as_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value
