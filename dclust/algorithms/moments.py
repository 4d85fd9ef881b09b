"""Each cluster's exact moments, and the centers and scatter that follow from them.

`ClusterMoments` is the first pass of every internal index and of the cluster profiles. It needs no column
profile, because each block fits its own fixed-point format. `PartitionMoments` turns its exact sums into
means and deviations in the input's units, and `Scatter` measures these under a scaling.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.data.scaling import FeatureScaling, by_tiles
from dclust.engine.accumulators import Dyadic, FittedSums, FixedPoint, limb_bits
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.cluster_moments import add_values, add_weights, note_ranges

# Weights count as repeats of a row. Lighter than this on average, they can only be meant as fractions.
_MIN_MEAN_WEIGHT = 0.1
_BATCH_VALUES = 2**15  # sums that are held as Python integers at one time, since those take much memory


class Moments(NamedTuple):
    """The exact sums of w, w x and w x^2, with a row for each cluster, and the ranges of all rows."""

    rows: Array  # the number of rows that have a weight and a value
    weight_sums: FittedSums  # of all rows, of those that lack each numeric column, and of each category
    sums: FittedSums
    squares: FittedSums
    low: Array  # of each numeric column, over all rows
    high: Array
    heaviest: float


def counted_labels(block: Block) -> Array:
    """Return a block's labels, with -1 for the rows that have zero weight or no values."""
    labels = block.own_labels.astype(np.int32)
    labels[np.flatnonzero(block.weights == 0)] = -1
    if block.is_sparse:
        labels[~block.has_values()] = -1
        return frozen(labels)
    has_numbers = block.n_numeric > 0
    doubtful = np.flatnonzero(np.isnan(block.numeric[:, 0]) if has_numbers else block.categorical[:, 0] < 0)
    labels[doubtful[~block.take(doubtful).has_values()]] = -1
    return frozen(labels)


@dataclass(frozen=True)
class ClusterMoments(Reduction[Moments, Moments]):
    """A pass that computes each cluster's moments. The blocks must be labeled."""

    n_clusters: int
    category_counts: tuple[int, ...]

    def map(self, block: Block) -> Moments:
        labels, width = counted_labels(block), block.numeric.shape[1]
        rows = np.bincount(labels + 1, minlength=self.n_clusters + 1)[1:]
        if len(rows) > self.n_clusters:  # kernels check no index
            raise ValueError(f"there is a label {len(rows) - 1}, but only {self.n_clusters} clusters")
        low, high, least = (np.full(width, end, block.numeric.dtype) for end in (np.inf, -np.inf, np.inf))
        has_missing = note_ranges(block.numeric, low, high, least)
        bits = limb_bits(4 * len(block))  # a row adds up to four terms to a sum
        values = FixedPoint.fit(bits, np.maximum(high, -low), least, np.finfo(block.numeric.dtype).nmant + 1)
        formats, weights, heaviest = [values, values.times(values)], block.weights, 1.0
        if len(weights):
            heaviest, lightest = float(weights.max()), weights.min(initial=np.inf, where=weights > 0)
            weight_format = FixedPoint.fit(bits, np.array([heaviest]), np.array([lightest]))
            formats = [own.times(weight_format) for own in formats]
            weights = frozen(np.ldexp(weights, -weight_format.tops))
            limbs = self._sum_weights(block, labels, has_missing, weight_format.cut(weights))
            weight_sums = FittedSums.of(weight_format, limbs, len(block))
        else:
            counts = self._sum_weights(block, labels, has_missing, np.ones((1, len(block)), np.int64))
            zeros = np.zeros(counts.shape[2], np.int64)
            weight_sums = FittedSums(counts, bits, zeros, zeros, len(block))
        sums, squares = (own.zeros(self.n_clusters, width) for own in formats)
        scales, scratch = np.ldexp(1.0, -values.tops), np.empty((3, width))
        add_values(block.numeric, weights, labels, scales, values.step, sums, squares, scratch)
        return Moments(
            rows,
            weight_sums,
            FittedSums.of(formats[0], sums, len(block)),
            FittedSums.of(formats[1], squares, len(block)),
            low.astype(np.float64),
            high.astype(np.float64),
            heaviest,
        )

    def _sum_weights(self, block: Block, labels: Array, has_missing: bool, weight_limbs: Array) -> Array:
        """Add up weights, given as limbs x rows, and return the sums as clusters x limbs x slots."""
        missing = np.isnan(block.numeric if has_missing else block.numeric[:, :0])
        slots = np.cumsum([1 + block.numeric.shape[1], *(count + 1 for count in self.category_counts)])
        weight_sums = np.zeros((len(weight_limbs), self.n_clusters, slots[-1]), np.int64)
        for amounts, into in zip(weight_limbs, weight_sums, strict=True):
            add_weights(amounts, labels, missing, block.categorical, slots, into)
        return weight_sums.swapaxes(0, 1)

    def combine(self, first: Moments, second: Moments) -> Moments:
        return Moments(
            first.rows + second.rows,
            first.weight_sums + second.weight_sums,
            first.sums + second.sums,
            first.squares + second.squares,
            np.minimum(first.low, second.low),
            np.maximum(first.high, second.high),
            max(first.heaviest, second.heaviest),
        )

    def finish(self, partial: Moments) -> Moments:
        return partial


class Groups(NamedTuple):
    """The sizes, means and deviations of some sets of rows, in the input's units."""

    sizes: Array  # by weight
    means: Array  # groups x numeric columns; NaN where a group has no value
    present: Array  # the weight of their values
    deviations: Array  # their sums of squared deviations
    categories: Array  # groups x categories: the weight of each

    def take(self, groups: slice) -> "Groups":
        """Return a slice of the groups."""
        return Groups(*(part[groups] for part in self))

    def points(self, scaling: FeatureScaling) -> Array:
        """Return each group's mean as a point, with NaN where the group has no value."""
        present = scaling.by_column(np.add, self.categories)
        return np.hstack([self.means, self.categories / np.where(present > 0, present, np.nan)])

    def scatter(self, scaling: FeatureScaling, points: Array) -> Array:
        """Return each group's sum of squared distances to its point, whose numeric part must be its mean."""
        shares, others = points[:, scaling.n_numeric :], scaling.by_column(np.add, self.categories)
        mismatches = self.categories * (1 - shares) ** 2 + (others - self.categories) * shares**2
        numeric = self.deviations * scaling.factors * scaling.factors
        return np.asarray(numeric.sum(axis=1) + (mismatches * scaling.share_weights).sum(axis=1))


def cluster_groups(moments: Moments, clusters: Array) -> Groups:
    """Return the sizes, means and deviations of the given clusters."""
    parts, groups, done = (moments.weight_sums, moments.sums, moments.squares), None, 0
    for own in np.array_split(clusters, len(clusters) * len(moments.weight_sums.lows) // _BATCH_VALUES + 1):
        batch = _groups(*(part.rows(own) for part in parts))
        groups = groups or Groups(*(np.empty((len(clusters), *part.shape[1:])) for part in batch))
        for into, part in zip(groups, batch, strict=True):
            into[done : done + len(own)] = part
        done += len(own)
    assert groups is not None
    return groups


def _groups(weight_sums: Dyadic, sums: Dyadic, squares: Dyadic) -> Groups:
    """Round exact moments to floats. All subtraction is done before that, so no digits cancel."""
    width = len(sums.exponents)
    present = weight_sums.columns([0]) - weight_sums.columns(slice(1, 1 + width))
    return Groups(
        weight_sums.columns([0]).floats()[:, 0],
        np.where(present.integers == 0, np.nan, sums / present),
        present.floats(),
        np.maximum((squares * present - sums * sums) / present, 0),
        weight_sums.columns(slice(1 + width, None)).floats(),
    )


def numbering_of(rows: Array) -> Array:
    """Return the `numbering` of a partition whose labels have so many rows."""
    return np.append(np.where(rows > 0, np.cumsum(rows > 0) - 1, -1), -1).astype(np.int32)


@dataclass(frozen=True)
class PartitionMoments:
    """The statistics of the clusters that have rows, numbered consecutively, and of all rows."""

    clusters: Groups
    whole: Groups
    rows: Array  # of each cluster
    numbering: Array  # each label's number; the last entry is for -1
    reach: Array  # of each numeric column: no deviation from its mean, times the root of a weight, is larger
    has_missing: bool
    _points: list[Array] = field(default_factory=list, repr=False, compare=False)

    @classmethod
    def of(cls, moments: Moments) -> Self:
        """Summarize the moments, leaving out the clusters that have no rows."""
        filled = moments.rows > 0
        clusters = cluster_groups(moments, np.flatnonzero(filled))
        whole = _groups(moments.weight_sums.total(), moments.sums.total(), moments.squares.total())
        means = whole.means[0]
        farthest = np.fmax(moments.high - means, means - moments.low) * math.sqrt(moments.heaviest)
        reach = np.fmin(farthest, np.sqrt(whole.deviations[0]))
        has_missing = bool(moments.weight_sums.values[:, :, 1 : 1 + len(means)].any())
        return cls(clusters, whole, moments.rows[filled], numbering_of(moments.rows), reach, has_missing)

    def __len__(self) -> int:
        return len(self.rows)

    def points(self, scaling: FeatureScaling) -> Array:
        """Return the clusters' means, with NaN where one has no value. No scaling changes them."""
        if not self._points:  # with many categories they are large, so all callers get the same array
            shape = len(self), len(scaling.point_factors)
            self._points.append(
                frozen(by_tiles(shape, lambda tile: self.clusters.take(tile).points(scaling)))
            )
        return self._points[0]

    @property
    def weight(self) -> float:
        """The total weight of the rows."""
        return float(self.whole.sizes[0])

    @property
    def unit(self) -> float:
        """The weight that stands for one row in formulas that count rows."""
        mean = self.weight / int(self.rows.sum())
        return mean if mean < _MIN_MEAN_WEIGHT else 1.0


@dataclass(frozen=True)
class Scatter:
    """The decomposition of the data scatter by a partition, under a scaling."""

    partition: PartitionMoments
    scaling: FeatureScaling
    modal: bool  # whether a center holds the commonest categories, and not their shares

    @cached_property
    def grand_center(self) -> Array:
        """The center of all rows, as a point."""
        return self._allowed(np.nan_to_num(self.partition.whole.points(self.scaling))[0])

    @cached_property
    def centers(self) -> Array:
        """The clusters' centers. Where a cluster has no value, it takes that of the grand center."""
        points = self.partition.points(self.scaling)
        if not self.modal and not np.isnan(points).any():
            return points
        return by_tiles(points.shape, self._centers_of)

    @cached_property
    def within(self) -> Array:
        """Each cluster's sum of squared distances to its center."""
        clusters, width = self.partition.clusters, len(self.grand_center)
        return by_tiles(
            (len(self.partition), width),
            lambda tile: clusters.take(tile).scatter(self.scaling, self._centers_of(tile)),
        )

    @cached_property
    def total(self) -> float:
        """The sum of the squared distances from all rows to the grand center."""
        return float(self.partition.whole.scatter(self.scaling, self.grand_center[None])[0])

    @property
    def within_scatter(self) -> float:
        """The sum of the squared distances from all rows to their own centers."""
        return math.fsum(self.within.tolist())

    def explained(self) -> float | None:
        """Return the fraction of the total scatter that the partition explains, or None if that is 0."""
        return max(1 - self.within_scatter / self.total, 0.0) if self.total else None

    def calinski_harabasz(self) -> float | None:
        """Return the Calinski-Harabasz index, or None where it is not defined."""
        count, n, within = (
            len(self.partition),
            self.partition.weight / self.partition.unit,
            self.within_scatter,
        )
        if count < 2 or n <= count or not within:
            return None
        return max(self.total - within, 0.0) / within * (n - count) / (count - 1)

    def _centers_of(self, clusters: slice) -> Array:
        points = self.partition.points(self.scaling)[clusters]
        return self._allowed(np.where(np.isnan(points), self.grand_center, points))

    def _allowed(self, points: Array) -> Array:
        return self.scaling.modal(points) if self.modal else points
