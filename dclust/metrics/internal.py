"""The internal indices say how well labels fit the rows. They take at most two passes in all."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms.contingency import Contingency, CrossTabulation
from dclust.algorithms.indices import MAX_EXACT_COLUMNS, IndexPasses, Indices, Requests, ask
from dclust.algorithms.moments import PartitionMoments, Scatter
from dclust.data.dataset import Dataset, Schema
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import SCALES, FeatureScaling, by_mismatch, standardized
from dclust.engine.executor import Executor
from dclust.engine.per_row import labeled
from dclust.engine.reduction import Plan, once, together
from dclust.engine.sources import with_known_lengths
from dclust.errors import InputError
from dclust.io.inputs import as_dataset
from dclust.io.labels.codes import Attached, Labels, labels_alone, with_labels
from dclust.io.labels.open import open_labels

# Scoring given labels: at most two passes in all, since the profile shares the first.


class Scores(NamedTuple):
    indices: Indices
    partition: PartitionMoments
    agreement: Contingency | None  # with the truth
    passes: int


@dataclass(frozen=True)
class Scorer:
    """With `gamma` the distance is that of k-prototypes, and otherwise that of K-Means."""

    scale: str = "none"
    gamma: float | None = None
    seed: int = 0
    sample_size: int | None = None
    wanted: Collection[str] | None = None

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise InputError(f"scale is {self.scale!r}; give one of {', '.join(SCALES)}")
        if self.gamma is not None and not (isinstance(self.gamma, Real) and 0 < self.gamma <= 1e100):
            raise InputError(f"gamma is {self.gamma!r}; give a positive number, up to 1e100")
        if not isinstance(self.seed, Integral):
            raise InputError(f"random_state is {self.seed!r}; give a whole number")
        if self.sample_size is not None and not (
            isinstance(self.sample_size, Integral) and self.sample_size > 1
        ):
            raise InputError(f"sample_size is {self.sample_size!r}; give a whole number of at least 2")

    def score(self, dataset: Dataset, labels: Labels, truth: Labels | None = None) -> Scores:
        table = with_labels(dataset.table, [labels, truth] if truth else [labels])
        _check_count(len(labels.classes), labels.place, "")
        plans: list[Plan[Any]] = [labeled(Attached(0), self._plan(dataset, labels))]
        if truth:
            plans.append(once(CrossTabulation(Attached(0), Attached(1))))
        with Executor(table, (len(labels.classes) + 16) * (len(dataset.columns) + 8)) as executor:
            (indices, partition), *agreement = executor.run(together(plans))
        return Scores(indices, partition, agreement[0] if truth else None, executor.passes)

    def _plan(self, dataset: Dataset, labels: Labels) -> Plan[tuple[Indices, PartitionMoments]]:
        counts, width = dataset.schema.category_counts, len(dataset.columns)
        passes = IndexPasses(
            len(labels.classes), counts, width, int(self.seed), self.wanted, self.sample_size
        )
        partition, scaling, answers = yield from self.first_pass(dataset.schema, passes.first())
        _check_count(len(partition), labels.place, " with values and weight")
        indices = yield from passes.conclude(Scatter(partition, scaling, self.gamma is not None), answers)
        return indices, partition

    def first_pass(
        self, schema: Schema, requests: Requests
    ) -> Plan[tuple[PartitionMoments, FeatureScaling, dict[str, Any]]]:
        """The requests hold the moments. The profile joins them if the scaling needs it."""
        needs_profile = schema.categories or self.scale != "none"
        answers = yield from ask(
            requests | ({"profile": Profiling(schema.category_counts)} if needs_profile else {})
        )
        plain = FeatureScaling(np.ones(len(schema.columns)), np.empty(0), ())
        return (
            PartitionMoments.of(answers["moments"]),
            self._space(answers["profile"]) if needs_profile else plain,
            answers,
        )

    def _space(self, profile: Profile) -> FeatureScaling:
        if self.gamma is None:
            return standardized(profile, self.scale)
        return by_mismatch(profile, self.scale, float(self.gamma))


def open_labeled(X: Any, labels: Any, sample_weight: Any) -> tuple[Dataset, Labels]:
    dataset = as_dataset(X, sample_weight, None)
    dataset = replace(dataset, table=with_known_lengths(dataset.table))
    return dataset, open_labels(labels, n_rows=dataset.n_rows)


def cross_tabulate(first: Labels, second: Labels) -> Contingency:
    with Executor(labels_alone([first, second]), single_pass=True) as executor:
        return executor.reduce(CrossTabulation(Attached(0), Attached(1)))


def _check_count(n_clusters: int, place: str, which: str) -> None:
    if n_clusters < 2:
        cause = f"all labeled rows{which} are in one cluster" if n_clusters else f"no row{which} has a label"
        raise InputError(f"{place}: {cause}; an index needs at least two clusters")


# The public internal indices: how well labels fit the rows.
#
# `X` is anything that an estimator takes, and `labels` a vector, a file or a run folder. Rows labeled -1 or
# missing are left out. `scale` is as for KMeans. With `gamma`, categories are measured as by KPrototypes.


_UNDEFINED = {
    "lerman": "all rows are equally far from their center; use another index",
    "lerman_exact": (
        f"it needs at most {MAX_EXACT_COLUMNS:,} columns, all numeric and without gaps, a cluster of "
        "several rows, and distances that differ; use lerman"
    ),
    "calinski_harabasz": "the clusters have no scatter, or weigh no more than a row each; use another index",
    "davies_bouldin": "two clusters have the same center; use another index",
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
    """The mean of each cluster's worst ratio of radii to the distance between centers; lower is better."""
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
    """The share of the data's scatter that the centers account for, from 0 to 1."""
    return _index("explained_scatter", X, labels, sample_weight, Scorer(scale, gamma))


def _index(name: str, X: Any, labels: Any, sample_weight: Any, scorer: Scorer) -> float:
    value = _indices(X, labels, sample_weight, replace(scorer, wanted=[name]))[name]
    if value is None:
        raise InputError(
            f"{name} is undefined here: {_UNDEFINED.get(name, 'it overflows; rescale the columns')}"
        )
    return value


def _indices(X: Any, labels: Any, sample_weight: Any, scorer: Scorer) -> Indices:
    return scorer.score(*open_labeled(X, labels, sample_weight)).indices
