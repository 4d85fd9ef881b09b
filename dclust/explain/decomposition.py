"""This module divides the scatter among clusters and features, and finds each cluster's exemplars.

It follows section 6.2 of B. Mirkin, "Clustering: A Data Recovery Approach" (2012). A feature is a numeric
column or the 0/1 dummy of a category, and features are in the order of a point's coordinates. `Decomposition`
needs only the clusters' moments, while `ExemplarSearch` takes a pass of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.moments import Groups, PartitionMoments, counted_labels
from dclust.data.scaling import FeatureScaling, by_tiles
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.explain.terms import FeatureNames
from dclust.kernels.representatives import ClusterGeometry, note_representatives

KINDS = ("typical", "pronounced")  # of exemplars: near the center, and far out in the center's direction
_SCARCE = 0.8  # a category that is scarce in a cluster says less about it than one that abounds by as much


def ratio(above: Array | float, below: Array | float) -> Array:
    """Divide, with NaN where the divisor is 0."""
    with np.errstate(over="ignore"):
        return np.asarray(above / np.where(np.asarray(below) != 0, below, np.nan))


@dataclass(frozen=True)
class Decomposition:
    """This is the decomposition of the scatter over clusters and features.

    Its matrices are clusters x features, with NaN where a cluster has no value.
    """

    partition: PartitionMoments
    scaling: FeatureScaling

    @cached_property
    def means(self) -> Array:
        """Return each cluster's means, in the input's units."""
        return self.partition.points(self.scaling)

    @cached_property
    def mean(self) -> Array:
        """Return the mean of each feature over all rows."""
        return np.asarray(self.partition.whole.points(self.scaling)[0])

    @cached_property
    def deviations(self) -> Array:
        """Return each cluster's standard deviations in the numeric columns."""
        return np.asarray(np.sqrt(ratio(self.partition.clusters.deviations, self.partition.clusters.present)))

    @cached_property
    def deviation(self) -> Array:
        """Return the standard deviation of each feature over all rows."""
        whole, fractions = self.partition.whole, self.mean[self.scaling.n_numeric :]
        return np.asarray(
            np.sqrt(np.append(ratio(whole.deviations, whole.present), fractions * (1 - fractions)))
        )

    @cached_property
    def present(self) -> Array:
        """Return the weight of the rows that have a value for each feature."""
        return np.asarray(self._present(self.partition.whole)[0])

    @cached_property
    def between(self) -> Array:
        """Return the scatter that each cluster explains in each feature, Mirkin's B_kv."""

        def of_clusters(batch: slice) -> Array:
            steps = np.nan_to_num((self.means[batch] - self.mean) * self.scaling.point_factors, copy=False)
            return np.asarray(self._present(self.partition.clusters.take(batch)) * steps * steps)

        return by_tiles(self.means.shape, of_clusters)

    @cached_property
    def totals(self) -> Array:
        """Return the scatter of each feature, Mirkin's T_v."""
        return np.asarray(self.present * np.nan_to_num(self.deviation * self.scaling.point_factors) ** 2)

    @cached_property
    def total(self) -> float:
        """Return the scatter of all features together."""
        return float(self.totals.sum())

    @cached_property
    def starts(self) -> Array:
        """Return the first feature of each column, followed by the number of features."""
        numeric = self.scaling.n_numeric
        return np.concatenate([np.arange(numeric), numeric + self.scaling.offsets, [len(self.mean)]])

    def features_of(self, column: int) -> slice:
        """Return a column's features, without the dummy that stands for unseen categories."""
        return slice(self.starts[column], self.starts[column + 1] - (column >= self.scaling.n_numeric))

    def in_order(self, columns: list[int]) -> Array:
        """Return the features of these columns, in the columns' order."""
        return np.concatenate([np.r_[self.features_of(column)] for column in columns])

    def name(self, column: int, feature: int, names: FeatureNames) -> str:
        """Return a feature's name, such as "age" or "plan = plus"."""
        if column < self.scaling.n_numeric:
            return names.columns[column]
        return f"{names.columns[column]} = {names.category(column, feature - self.starts[column])}"

    def named_features(self, names: FeatureNames) -> tuple[Array, list[str]]:
        """Return all features in the order of the input's columns, and their names."""
        features = self.in_order(names.in_input_order)
        columns = np.searchsorted(self.starts, features, side="right") - 1
        return features, [self.name(*both, names) for both in zip(columns, features, strict=True)]

    def by_column(self, values: Array) -> Array:
        """Add up the values of each column's features, along the last axis."""
        return np.asarray(np.add.reduceat(values, self.starts[:-1], axis=-1))

    def standard_scores(self, clusters: int | slice) -> Array:
        """Return how far the means lie from the grand mean, in standard deviations of all rows."""
        return ratio(self.means[clusters] - self.mean, self.deviation)

    def relative_differences(self, clusters: int | slice, low: Array) -> Array:
        """Return mean / grand mean - 1, which for a category is the Quetelet index.

        `low` holds the minimum of each numeric column. A column with negative values gives NaN.
        """
        suited = np.append(low >= 0, np.ones(len(self.mean) - len(low), bool))
        return ratio(self.means[clusters], np.where(suited, self.mean, 0)) - 1

    def relative_contributions(self, clusters: int | slice) -> Array:
        """Return the relative contribution index (RCI) of each feature.

        It is the feature's fraction of the cluster's contribution, divided by its fraction of the scatter,
        minus 1.
        """
        between = self.between[clusters]
        fractions = ratio(between, between.sum(axis=-1, keepdims=True))
        return ratio(fractions, ratio(self.totals, self.total)) - 1

    def of_split(self, first: list[int], second: list[int]) -> Array:
        """Return the scatter of each feature that is explained by parting two groups of clusters."""
        present, offsets = self._present(self.partition.clusters), np.nan_to_num(self.means - self.mean)
        a, b = (present[side].sum(axis=0) for side in (first, second))
        centers = [
            ratio((present * offsets)[side].sum(axis=0), size) for side, size in ((first, a), (second, b))
        ]
        step = (centers[0] - centers[1]) * self.scaling.point_factors
        return np.asarray(np.nan_to_num(ratio(a * b, a + b) * step * step))

    def leading(self, cluster: int, count: int, columns: list[int]) -> list[tuple[int, int]]:
        """Return up to `count` of the columns that set a cluster apart most, by falling RCI.

        Each comes with the one of its features that says most about the cluster.
        """
        strengths = np.nan_to_num(ratio(self.between[cluster], self.totals)).astype(np.float32)  # for ties
        scarce = self.means[cluster] < self.mean
        scarce[: self.scaling.n_numeric] = False
        salience = np.where(scarce, strengths * _SCARCE, strengths)
        features = self.starts[:-1].copy()
        for column in range(self.scaling.n_numeric, len(features)):
            features[column] += salience[self.starts[column] : self.starts[column + 1]].argmax()
        ranked = np.array(columns)[np.argsort(-strengths[features[columns]], kind="stable")[:count]]
        return [(column, int(features[column])) for column in ranked.tolist() if strengths[features[column]]]

    def _present(self, groups: Groups) -> Array:
        return np.hstack([groups.present, self.scaling.by_column(np.add, groups.categories)])


class Exemplars(NamedTuple):
    """These are the rows that stand for each cluster.

    Each array is clusters x kinds x ranks. Where a cluster has too few rows, the score is infinite.
    """

    scores: Array  # the squared distance to the center, or the negated inner product with it
    rows: Array
    numbers: Array  # the rows' values, with one more axis for the requested numeric columns
    codes: Array  # the same for the requested categorical columns

    def ranks(self, cluster: int, kind: int) -> range:
        """Return the ranks at which the cluster has an exemplar of this kind."""
        return range(np.count_nonzero(self.scores[cluster, kind] < np.inf))

    def values(self, at: tuple[int, int, int], columns: Array, names: FeatureNames) -> dict[int, Any]:
        """Return the values of one exemplar by column, with None for a missing value."""
        numbers = [None if np.isnan(value) else float(str(value)) for value in self.numbers[at]]
        categorical = zip(columns[len(numbers) :].tolist(), self.codes[at].tolist(), strict=True)
        values = [*numbers, *(names.category(column, code) for column, code in categorical)]
        return dict(zip(columns.tolist(), values, strict=True))


@dataclass(frozen=True)
class ExemplarSearch(Reduction[Exemplars, Exemplars]):
    """This reduction finds each cluster's exemplars.

    A missing value counts as its column's variance, so that no row looks typical for the values that it
    lacks.
    """

    bearings: ClusterGeometry
    numbering: Array  # each label's position among the requested clusters, or -1
    columns: Array  # the columns whose values are kept, in rising order
    count: int  # the number of exemplars of each kind for each cluster
    shows_unprepared: bool = False  # whether `columns` are those of the rows before their preparation

    @property
    def needs_unprepared(self) -> bool:
        return self.shows_unprepared

    @classmethod
    def of(
        cls,
        decomposition: Decomposition,
        clusters: Array,
        numbering: Array,
        columns: Array,
        count: int,
        points: Array | None = None,
    ) -> Self:
        """Build the search for `count` exemplars of each kind in each of the given clusters.

        Any `points` stand for those clusters in place of their means.
        """
        scaling, width = decomposition.scaling, decomposition.scaling.n_numeric
        mean = np.nan_to_num(decomposition.mean)

        def centers_of(batch: slice) -> Array:
            means = decomposition.means[clusters[batch]] if points is None else points[batch]
            return np.where(np.isnan(means), mean, means)

        def gains_of(batch: slice) -> Array:
            gains = (centers_of(batch) - mean)[:, width:] * scaling.share_weights
            return np.asarray(gains - scaling.by_column(np.add, gains * mean[width:]))

        shape = len(clusters), len(mean)
        centers = by_tiles(shape, lambda batch: centers_of(batch)[:, :width])
        bearings = (
            centers,
            (centers - mean[:width]) * scaling.factors,
            mean[:width],
            scaling.factors,
            decomposition.by_column(np.nan_to_num(decomposition.deviation * scaling.point_factors) ** 2),
            by_tiles(shape, lambda batch: scaling.costs(centers_of(batch))),
            by_tiles(shape, gains_of),
            frozen(scaling.offsets),
        )
        return cls(ClusterGeometry(*bearings), numbering, columns, count)

    def map(self, block: Block) -> Exemplars:
        shape = len(self.bearings.centers), 2, self.count
        scores, rows = np.full(shape, np.inf), np.zeros(shape, np.int64)
        labels, bearings = (
            frozen(self.numbering[counted_labels(block)]),
            ClusterGeometry(*map(frozen, self.bearings)),
        )
        lines = (part.reshape(-1, self.count) for part in (scores, rows))
        note_representatives(block.numeric, block.categorical, labels, bearings, *lines)
        shown = block.unprepared if self.shows_unprepared else block
        width = shown.numeric.shape[1]
        numbers = shown.numeric[rows[..., None], self.columns[self.columns < width]]
        codes = shown.categorical[rows[..., None], self.columns[self.columns >= width] - width]
        return Exemplars(scores, block.start + rows, numbers, codes)

    def combine(self, first: Exemplars, second: Exemplars) -> Exemplars:
        both = [np.concatenate(parts, axis=2) for parts in zip(first, second, strict=True)]
        best = np.lexsort((both[1], both[0]))[..., : self.count]
        clusters, kinds = np.arange(len(best))[:, None, None], np.arange(2)[:, None]
        return Exemplars(*(part[clusters, kinds, best] for part in both))

    def finish(self, partial: Exemplars) -> Exemplars:
        return partial
