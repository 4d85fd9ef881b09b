"""The public internal indices: how well labels fit the rows.

`X` is anything that an estimator takes, and `labels` a vector, a file or a run folder. Rows labelled -1 or
missing are left out. `scale` is as for KMeans. With `gamma`, categories are measured as by KPrototypes.
"""

from dataclasses import replace
from typing import Any

from dclust.errors import InputError
from dclust.metrics.internal import MOST_EXACT_COLUMNS, Indices
from dclust.metrics.scoring import Scorer, open_labelled

_UNDEFINED = {
    "lerman": "all rows are equally far from their centre; use another index",
    "lerman_exact": (
        f"it needs at most {MOST_EXACT_COLUMNS:,} columns, all numeric and without gaps, a cluster of "
        "several rows, and distances that differ; use lerman"
    ),
    "calinski_harabasz": "the clusters have no scatter, or weigh no more than a row each; use another index",
    "davies_bouldin": "two clusters have the same centre; use another index",
    "explained_scatter": "all rows are equal; check the input",
}


def internal_indices(
    X: Any,
    labels: Any,
    *,
    sample_weight: Any = None,
    scale: str = "none",
    gamma: float | None = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> Indices:
    """All internal indices by name, in two passes; None for one that is undefined."""
    return _indices(X, labels, sample_weight, Scorer(scale, gamma, random_state, sample_size))


def lerman(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", gamma: float | None = None
) -> float:
    """The linear Lerman criterion; lower is better. Each differing category counts `gamma`, by default 1."""
    return _index("lerman", X, labels, sample_weight, Scorer(scale, gamma))


def lerman_exact(X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none") -> float:
    """The classical Lerman criterion over all pairs of rows, in linear time; lower is better."""
    return _index("lerman_exact", X, labels, sample_weight, Scorer(scale))


def calinski_harabasz(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", gamma: float | None = None
) -> float:
    """Scatter between clusters over scatter within them, each per degree of freedom; higher is better."""
    return _index("calinski_harabasz", X, labels, sample_weight, Scorer(scale, gamma))


def davies_bouldin(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", gamma: float | None = None
) -> float:
    """The mean of each cluster's worst ratio of radii to the distance between centres; lower is better."""
    return _index("davies_bouldin", X, labels, sample_weight, Scorer(scale, gamma))


def squared_silhouette(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", gamma: float | None = None
) -> float:
    """The mean silhouette width under squared distances, exact on all rows; higher is better."""
    return _index("squared_silhouette", X, labels, sample_weight, Scorer(scale, gamma))


def silhouette(
    X: Any,
    labels: Any,
    *,
    sample_weight: Any = None,
    scale: str = "none",
    gamma: float | None = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> float:
    """The usual mean silhouette width, on a sample stratified by cluster; higher is better.

    It is exact if there are at most `sample_size` rows. `internal_indices` gives its standard error too.
    """
    return _index("silhouette", X, labels, sample_weight, Scorer(scale, gamma, random_state, sample_size))


def explained_scatter(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", gamma: float | None = None
) -> float:
    """The share of the data's scatter that the centres account for, from 0 to 1."""
    return _index("explained_scatter", X, labels, sample_weight, Scorer(scale, gamma))


def _index(name: str, X: Any, labels: Any, sample_weight: Any, scorer: Scorer) -> float:
    value = _indices(X, labels, sample_weight, replace(scorer, wanted=[name]))[name]
    if value is None:
        raise InputError(
            f"{name} is undefined here: {_UNDEFINED.get(name, 'it overflows; rescale the columns')}"
        )
    return value


def _indices(X: Any, labels: Any, sample_weight: Any, scorer: Scorer) -> Indices:
    return scorer.score(*open_labelled(X, labels, sample_weight)).indices
