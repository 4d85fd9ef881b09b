"""This module writes the report of a fitted estimator for any rows, which is `Estimator.report`.

There is no run, so it makes the summary that the page needs from the model and from three passes.
"""

import os
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

from dclust._version import __version__
from dclust.data.options import ReadOptions
from dclust.data.records import Record
from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.guard import check_output
from dclust.files.layout import is_foreign
from dclust.io.described import open_described
from dclust.io.frames import as_frame, is_frame
from dclust.io.inputs import as_dataset
from dclust.io.open import open_dataset
from dclust.report.data import data_of_model, without_rows
from dclust.report.gathering import data_of_scores
from dclust.report.method_choice import choice_of
from dclust.report.noise import noise_in, rows_without_cluster
from dclust.report.page import page_of
from dclust.report.scoring import score_again, scores_of_matrix

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator


def write_report(
    estimator: "Estimator[Any]",
    X: Any,
    path: str | os.PathLike[str],
    describe: str | Iterable[str] | None,
    names: Mapping[int, str] | Iterable[str] | None,
    hide_rows: bool,
    sample_weight: Any,
) -> None:
    """Label the rows of X with the estimator's model, and write the page that describes their clusters."""
    model = estimator.get_model()
    given, target = _checked_names(names, model.n_clusters_), check_output(path, True, (".html", ".htm"))
    if is_foreign(target):
        raise InputError(f"{target}: dclust did not write it, so it stays; move it, or give another path")
    columns = ReadOptions.of(columns=describe).columns or ()
    if model.matrix:
        if columns:
            raise InputError("a precomputed matrix has no columns to describe; leave out describe")
        data, scores = data_of_model(model), scores_of_matrix(model)
        read = {"n_rows": len(model.matrix.labels), "input": {"matrix": model.matrix.description["kind"]}}
        read |= {"columns": [], "notices": []}
    else:
        like, rows = model.columns.input_schema, as_frame(X)
        if columns and not (like.named or like.is_sparse) and is_frame(rows):
            rows = open_dataset(rows, ReadOptions(ignore=columns), like)  # the others are matched by position
        dataset = as_dataset(rows, sample_weight, estimator, like)
        described = open_described(dataset, columns, source=X)
        scores = score_again(estimator, dataset, model.predictor(), described)
        if (sizes := scores.profiled_sizes) is None:
            raise InputError(f"{dataset.table.form.place}: none of its rows has a cluster; check the input")
        sizes = sizes[:-1] if model.has_noise and not sizes[-1] else sizes
        data = data_of_scores(scores, estimator, sizes, dataset, described)
        n_rows = scores.cluster_profile.profile.n_rows if scores.cluster_profile else dataset.n_rows
        read = {"n_rows": n_rows, "input": dataset.recipe}
        read |= {"columns": dataset.columns, "notices": dataset.notices}
    data |= {"agreement": None, "confidence": None}
    summary: Record = (
        read | _summary(estimator) | scores.to_summary() | {"sizes": data["sizes"], "describe": list(columns)}
    )
    if model.has_noise:
        n_noise = sum(noise["rows"] for noise in noise_in(data))
        summary |= rows_without_cluster(summary["n_rows"], data["sizes"], n_noise)
    page = page_of(summary, without_rows(data) if hide_rows else data, estimator, None, given)
    target.parent.mkdir()
    write_atomically(target, page.encode())


def _checked_names(names: Mapping[int, str] | Iterable[str] | None, count: int) -> dict[int, str]:
    """Return the names that a user gave by cluster, or raise InputError."""
    if isinstance(names, str):
        raise InputError("names is one text; give a name for each cluster, or a dict such as {0: 'Loyal'}")
    given = dict(names) if isinstance(names, Mapping) else dict(enumerate(() if names is None else names))
    for cluster in given:
        if not isinstance(cluster, Integral) or not 0 <= int(cluster) < count:
            raise InputError(f"names: there is no cluster {cluster!r}; they are numbered 0 to {count - 1}")
    return {int(cluster): str(name) for cluster, name in given.items()}


def _summary(estimator: "Estimator[Any]") -> Record:
    """Return what the summary of a run would say of this estimator."""
    model, method = estimator.get_model(), estimator.method_spec().name
    result = {
        "use": method,
        "parameters": estimator.json_params(),
        "n_clusters": model.n_clusters_,
        "n_iter": model.n_iter_,
        "selection": model.selection_,
        "findings": list(model.findings),
        **choice_of(model),
        **({"grid": model.grid_} if hasattr(model, "grid_") else {}),
    }
    return {
        "n_clusters": model.n_clusters_,
        "scale": estimator.scale,
        "steps": {method: result},
        "versions": {"dclust": __version__},
    }
