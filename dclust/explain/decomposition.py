"""Mirkin's decomposition divides the scatter among clusters and features, and picks each cluster's
exemplars.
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
from dclust.kernels.representatives import Bearings, note_representatives

# Mirkin's decomposition of the scatter over clusters and features.
#
# A feature is a numeric column or the 0/1 dummy of a category, in the order of a point's coordinates.


# A category that abounds says more about a cluster than one that is scarce by as much.
_SCARCE = 0.8


def ratio(above: Array | float, below: Array | float) -> Array:
    """NaN where the divisor is 0."""
    with np.errstate(over="ignore"):
        return np.asarray(above / np.where(np.asarray(below) != 0, below, np.nan))


@dataclass(frozen=True)
class Decomposition:
    """Matrices are clusters x features, and NaN where a cluster has no value."""

    partition: PartitionMoments
    scaling: FeatureScaling

    @cached_property
    def means(self) -> Array:
        return self.partition.points(self.scaling)

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.partition.whole.points(self.scaling)[0])

    @cached_property
    def deviations(self) -> Array:
        """Standard deviations of the numeric columns."""
        return np.asarray(np.sqrt(ratio(self.partition.clusters.deviations, self.partition.clusters.present)))

    @cached_property
    def deviation(self) -> Array:
        whole, shares = self.partition.whole, self.mean[self.scaling.n_numeric :]
        return np.asarray(np.sqrt(np.append(ratio(whole.deviations, whole.present), shares * (1 - shares))))

    @cached_property
    def present(self) -> Array:
        """The weight of the rows that have each feature."""
        return np.asarray(self._present(self.partition.whole)[0])

    @cached_property
    def between(self) -> Array:
        """B_kv"""

        def of_clusters(strip: slice) -> Array:
            steps = np.nan_to_num((self.means[strip] - self.mean) * self.scaling.point_factors, copy=False)
            return np.asarray(self._present(self.partition.clusters.take(strip)) * steps * steps)

        return by_tiles(self.means.shape, of_clusters)

    @cached_property
    def totals(self) -> Array:
        """T_v"""
        return np.asarray(self.present * np.nan_to_num(self.deviation * self.scaling.point_factors) ** 2)

    @cached_property
    def total(self) -> float:
        return float(self.totals.sum())

    @cached_property
    def starts(self) -> Array:
        """Each column's first feature, and the end."""
        numeric = self.scaling.n_numeric
        return np.concatenate([np.arange(numeric), numeric + self.scaling.offsets, [len(self.mean)]])

    def features_of(self, column: int) -> slice:
        """Without the dummy that stands for unseen categories."""
        return slice(self.starts[column], self.starts[column + 1] - (column >= self.scaling.n_numeric))

    def in_order(self, columns: list[int]) -> Array:
        """Their features."""
        return np.concatenate([np.r_[self.features_of(column)] for column in columns])

    def name(self, column: int, feature: int, names: FeatureNames) -> str:
        if column < self.scaling.n_numeric:
            return names.columns[column]
        return f"{names.columns[column]} = {names.category(column, feature - self.starts[column])}"

    def named_features(self, names: FeatureNames) -> tuple[Array, list[str]]:
        """In the input's order."""
        features = self.in_order(names.in_input_order)
        columns = np.searchsorted(self.starts, features, side="right") - 1
        return features, [self.name(*both, names) for both in zip(columns, features, strict=True)]

    def by_column(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self.starts[:-1], axis=-1))

    def standard_scores(self, clusters: int | slice) -> Array:
        """How far the means lie from the grand mean, in standard deviations of all rows."""
        return ratio(self.means[clusters] - self.mean, self.deviation)

    def relative_differences(self, clusters: int | slice, low: Array) -> Array:
        """Mean / grand mean - 1, which for a dummy is the Quetelet index. NaN with negative values."""
        suited = np.append(low >= 0, np.ones(len(self.mean) - len(low), bool))
        return ratio(self.means[clusters], np.where(suited, self.mean, 0)) - 1

    def relative_contributions(self, clusters: int | slice) -> Array:
        """RCI: a feature's share of the cluster's contribution, over its share of the scatter, less 1."""
        between = self.between[clusters]
        shares = ratio(between, between.sum(axis=-1, keepdims=True))
        return ratio(shares, ratio(self.totals, self.total)) - 1

    def of_split(self, first: list[int], second: list[int]) -> Array:
        """What parting the union of some clusters from that of others explains, in each feature."""
        present, offsets = self._present(self.partition.clusters), np.nan_to_num(self.means - self.mean)
        a, b = (present[side].sum(axis=0) for side in (first, second))
        centers = [
            ratio((present * offsets)[side].sum(axis=0), size) for side, size in ((first, a), (second, b))
        ]
        step = (centers[0] - centers[1]) * self.scaling.point_factors
        return np.asarray(np.nan_to_num(ratio(a * b, a + b) * step * step))

    def leading(self, cluster: int, count: int, columns: list[int]) -> list[tuple[int, int]]:
        """The columns that set a cluster apart, by falling RCI, each with its most telling feature."""
        strengths = np.nan_to_num(ratio(self.between[cluster], self.totals)).astype(np.float32)  # for ties
        scarce = self.means[cluster] < self.mean
        scarce[: self.scaling.n_numeric] = False
        telling = np.where(scarce, strengths * _SCARCE, strengths)
        features = self.starts[:-1].copy()
        for column in range(self.scaling.n_numeric, len(features)):
            features[column] += telling[self.starts[column] : self.starts[column + 1]].argmax()
        ranked = np.array(columns)[np.argsort(-strengths[features[columns]], kind="stable")[:count]]
        return [(column, int(features[column])) for column in ranked.tolist() if strengths[features[column]]]

    def _present(self, groups: Groups) -> Array:
        return np.hstack([groups.present, self.scaling.by_column(np.add, groups.categories)])


# The rows that stand for each cluster: the typical ones near its center, and the pronounced ones beyond.


KINDS = ("typical", "pronounced")


class Exemplars(NamedTuple):
    """Each array is clusters x kinds x ranks. Where a cluster has too few rows, the score is infinite."""

    scores: Array  # the squared distance to the center, or the negated inner product with it
    rows: Array
    numbers: Array  # with one more axis, for the columns that were asked for
    codes: Array

    def ranks(self, cluster: int, kind: int) -> range:
        return range(np.count_nonzero(self.scores[cluster, kind] < np.inf))

    def values(self, at: tuple[int, int, int], columns: Array, names: FeatureNames) -> dict[int, Any]:
        """By column; None for a gap."""
        numbers = [None if np.isnan(value) else float(str(value)) for value in self.numbers[at]]
        categorical = zip(columns[len(numbers) :].tolist(), self.codes[at].tolist(), strict=True)
        values = [*numbers, *(names.category(column, code) for column, code in categorical)]
        return dict(zip(columns.tolist(), values, strict=True))


@dataclass(frozen=True)
class ExemplarSearch(Reduction[Exemplars, Exemplars]):
    """A gap counts as its column's variance, so that no row looks typical for the values that it lacks."""

    bearings: Bearings
    numbering: Array  # each label's place among the clusters that are asked for, or -1
    columns: Array  # whose values are kept, rising
    count: int

    @classmethod
    def of(cls, parts: Decomposition, clusters: Array, numbering: Array, columns: Array, count: int) -> Self:
        scaling, width = parts.scaling, parts.scaling.n_numeric
        mean = np.nan_to_num(parts.mean)

        def centers_of(strip: slice) -> Array:
            means = parts.means[clusters[strip]]
            return np.where(np.isnan(means), mean, means)

        def leanings_of(strip: slice) -> Array:
            leanings = (centers_of(strip) - mean)[:, width:] * scaling.share_weights
            return np.asarray(leanings - scaling.by_column(np.add, leanings * mean[width:]))

        shape = len(clusters), len(mean)
        centers = by_tiles(shape, lambda strip: centers_of(strip)[:, :width])
        bearings = (
            centers,
            (centers - mean[:width]) * scaling.factors,
            mean[:width],
            scaling.factors,
            parts.by_column(np.nan_to_num(parts.deviation * scaling.point_factors) ** 2),
            by_tiles(shape, lambda strip: scaling.costs(centers_of(strip))),
            by_tiles(shape, leanings_of),
            scaling.offsets,
        )
        return cls(Bearings(*bearings), numbering, columns, count)

    def map(self, block: Block) -> Exemplars:
        shape = len(self.bearings.centers), 2, self.count
        scores, rows = np.full(shape, np.inf), np.zeros(shape, np.int64)
        labels, bearings = (
            frozen(self.numbering[counted_labels(block)]),
            Bearings(*map(frozen, self.bearings)),
        )
        lines = (part.reshape(-1, self.count) for part in (scores, rows))
        note_representatives(block.numeric, block.categorical, labels, bearings, *lines)
        width = block.numeric.shape[1]
        numbers = block.numeric[rows[..., None], self.columns[self.columns < width]]
        codes = block.categorical[rows[..., None], self.columns[self.columns >= width] - width]
        return Exemplars(scores, block.start + rows, numbers, codes)

    def combine(self, first: Exemplars, second: Exemplars) -> Exemplars:
        both = [np.concatenate(parts, axis=2) for parts in zip(first, second, strict=True)]
        best = np.lexsort((both[1], both[0]))[..., : self.count]
        clusters, kinds = np.arange(len(best))[:, None, None], np.arange(2)[:, None]
        return Exemplars(*(part[clusters, kinds, best] for part in both))

    def finish(self, partial: Exemplars) -> Exemplars:
        return partial
