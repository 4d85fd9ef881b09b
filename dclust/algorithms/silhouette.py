"""The silhouette and the Davies-Bouldin index say how well clusters are separated.

A row's silhouette width (Rousseeuw) compares its mean distance to its own cluster with that to the nearest
other. `MeanDistances` and `widths` hold that formula for every silhouette in dclust. Under squared distances
the means follow from the centers, so `SquaredSilhouette` is exact on all rows. The usual silhouette needs
pairs of rows, so `estimate` computes it on a sample stratified by cluster, with its standard error.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.moments import PartitionMoments, Scatter, counted_labels
from dclust.data.centers import Centers
from dclust.data.scaling import FeatureScaling
from dclust.engine.accumulators import as_float, as_floats, exact_sum, exact_sums
from dclust.engine.block import Array, Block, frozen, points_as_rows
from dclust.engine.reduction import ArraySum, Reduction
from dclust.engine.sampling import SampledRows, TopK, uniform
from dclust.engine.sparse import SparseRows
from dclust.kernels.cluster_moments import note_highest

_BATCH_VALUES = 2**19  # this many values stay in the CPU's cache while they are worked on
SAMPLE_ROWS, _MIN_ROWS = 2000, 250  # the largest and the smallest default size of the sample
_SAMPLE_WORK = 2**29  # the multiply-adds allowed for all pairs, so that wide data get a smaller sample
_STRATUM_ROWS = 8, 50  # each cluster is topped up to a number of rows in this range


# The formula.


def widths(own: Array, nearest: Array) -> Array:
    """Return the silhouette widths, from each row's distances to its own and to the nearest other cluster.

    The width is 0 where both distances are 0, and where either is NaN because there is nothing to compare.
    """
    larger = np.maximum(own, nearest)
    return np.asarray(np.divide(nearest - own, larger, out=np.zeros(len(own)), where=larger > 0))


class MeanDistances(NamedTuple):
    """The two mean distances of each row from which its silhouette width follows."""

    own: Array  # to the other rows of its cluster; NaN if there are none
    nearest: Array  # to the rows of the nearest other cluster; NaN if there is no other cluster
    neighbors: Array  # the label of that cluster

    @classmethod
    def from_sums(cls, batches: Iterable[Array], labels: Array, sizes: Array, others: Array) -> Self:
        """Find the mean distances from each row's sum of weighted distances to each cluster.

        The sums come as arrays of clusters x rows, for consecutive batches of clusters, so that they need
        not all be held at once. `sizes` holds the weight of each cluster, which may be 0, and `others` the
        weight of the rest of each row's own cluster.
        """
        rows, first = np.arange(len(labels)), 0
        own, nearest = np.full(len(rows), np.nan), np.full(len(rows), np.inf)
        neighbors = np.zeros(len(rows), np.int32)
        for sums in batches:
            weights = sizes[first : first + len(sums), None]
            means = np.divide(sums, weights, out=np.full_like(sums, np.inf), where=weights > 0)
            members = np.flatnonzero((labels >= first) & (labels < first + len(sums)))
            own_cells = labels[members] - first, members
            own[members], means[own_cells] = sums[own_cells], np.inf
            best = means.argmin(axis=0)
            nearer = means[best, rows] < nearest
            nearest[nearer], neighbors[nearer] = means[best, rows][nearer], first + best[nearer]
            first += len(sums)
        if np.count_nonzero(sizes) < 2:
            nearest[:] = np.nan
        return cls(own / np.where(others > 0, others, np.nan), nearest, neighbors)

    @property
    def widths(self) -> Array:
        """Return each row's silhouette width."""
        return widths(self.own, self.nearest)


# The indices that measure every row against the centers.


@dataclass(frozen=True)
class SquaredSilhouette(Reduction[int, float]):
    """This reduction finds the mean silhouette width of all rows under squared distances.

    The mean squared distance from x to the rows of cluster l, which has the center g_l, the scatter W_l and
    the size n_l, is |x - g_l|^2 + W_l / n_l. That is a plain squared distance, given an extra first column in
    which rows have 0 and centers have the root of W_l / n_l. So the kernel that assigns rows also finds the
    nearest other cluster.
    """

    centers: Centers  # with the extra first column
    numbering: Array
    without_self: Array  # n_l / (n_l - 1), which leaves a row out of its own cluster's mean
    weight: float

    @classmethod
    def of(cls, partition: PartitionMoments, scaling: FeatureScaling) -> Self:
        """Build the reduction from the moments that a first pass found."""
        # The mean mismatch with a cluster's rows follows from its categories' fractions, not from its modes.
        scatter = Scatter(partition, scaling, modal=False)
        sizes = partition.clusters.sizes
        points = np.column_stack([np.sqrt(scatter.within / sizes), scatter.centers])
        centers = Centers(replace(scaling, factors=np.append(1.0, scaling.factors)), points)
        others = np.where(sizes > partition.unit, sizes - partition.unit, np.nan)
        return cls(centers, partition.numbering, sizes / others, partition.weight)

    def map(self, block: Block) -> int:
        labels = self.numbering[counted_labels(block)]
        if isinstance(rows := block.values, SparseRows):
            shifted = SparseRows.from_arrays(rows.indptr, rows.indices + 1, rows.data, rows.width + 1)
            scores = self._widths(block.with_values(shifted).labeled(labels))
        else:
            scores = self._dense_widths(block, labels)
        return exact_sum(np.where(labels < 0, 0, scores * block.row_weights))

    def _dense_widths(self, block: Block, labels: Array) -> Array:
        width = block.n_numeric + 1
        step = max(_BATCH_VALUES // width, 256)
        numbers, scores = np.zeros((min(step, len(block)), width), block.numeric.dtype), np.empty(len(block))
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            batch = numbers[: len(labels[rows])]
            batch[:, 1:] = block.numeric[rows]
            scores[rows] = self._widths(Block(0, frozen(batch), block.categorical[rows], labels=labels[rows]))
        return scores

    def _widths(self, block: Block) -> Array:
        labels = block.own_labels
        nearest, best, second = self.centers.nearest_two(block).T
        own, misplaced = best.copy(), np.flatnonzero(nearest != labels)
        own[misplaced], second[misplaced] = self.centers.to_own(block.take(misplaced)), best[misplaced]
        return widths(own * self.without_self[labels], second)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial) / self.weight


@dataclass(frozen=True)
class Radii(ArraySum[Array]):
    """This reduction sums, for each cluster, the distances (not squared) from its rows to its center."""

    centers: Centers
    numbering: Array

    def map(self, block: Block) -> Array:
        labels = self.numbering[counted_labels(block)]
        distances = np.sqrt(self.centers.to_own(block.labeled(labels)))
        return exact_sums(distances * block.row_weights, labels, len(self.centers))

    def finish(self, partial: Array) -> Array:
        return as_floats(partial)


def davies_bouldin(scatter: Scatter, radius_sums: Array, clusters: Array | None = None) -> float | None:
    """Return the Davies-Bouldin index from the result of `Radii`, or None if two centers coincide.

    It is a mean over all clusters, or over the given ones.
    """
    radii, count = radius_sums / scatter.partition.clusters.sizes, len(radius_sums)
    centers = Centers(FeatureScaling.of_numbers(scatter.scaling.point_factors), scatter.centers)
    clusters, step = np.arange(count) if clusters is None else clusters, max(_BATCH_VALUES // count, 32)
    worst = []
    for own in np.split(clusters, range(step, len(clusters), step)):
        separations = np.sqrt(centers.to_all(points_as_rows(centers.points[own])))
        separations[np.arange(len(own)), own] = np.inf
        if not separations.all():
            return None
        worst.append(((radii[own, None] + radii) / separations).max(axis=1))
    return float(np.concatenate(worst).mean())


# The usual silhouette, on a sample.


def sample_rows(n_columns: int) -> int:
    """Return the default size of the silhouette's sample for rows of this width."""
    return min(max(math.isqrt(_SAMPLE_WORK // n_columns), _MIN_ROWS), SAMPLE_ROWS)


@dataclass(frozen=True)
class StratifiedSample(TopK[SampledRows]):
    """This reduction draws `count` rows by weight, and tops them up so that no cluster has too few.

    It is a priority sample: a row's score is its weight divided by a uniform draw, and the highest are kept.
    """

    seed: int
    n_clusters: int
    min_score: float = 0  # lower scores get in only as top-ups, which keeps each block's result small

    def score(self, block: Block) -> Array:
        draws = uniform(self.seed, "silhouette", block.start, len(block))
        return np.asarray(block.row_weights / draws * (counted_labels(block) >= 0))

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> SampledRows:
        if len(scores) > self.count or self.min_score:
            labels = frozen(block.own_labels[positions], np.int32)
            highest = np.zeros((self.n_clusters, np.clip(self.count // self.n_clusters, *_STRATUM_ROWS)))
            note_highest(frozen(scores), labels, highest)
            bar = np.partition(scores, -self.count)[-self.count] if len(scores) > self.count else 0
            bars = np.minimum(highest[:, -1], max(bar, self.min_score))
            kept = np.flatnonzero(scores >= bars[labels])
            positions, numbers, scores = positions[kept], numbers[kept], scores[kept]
        order = np.lexsort((numbers, -scores))
        return SampledRows(block.take(positions[order]), numbers[order], scores[order])

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial

    def within(self, larger: SampledRows) -> SampledRows:
        """Return this sample as a part of a larger one that has the same seed, without a pass."""
        if len(larger.rows) <= self.count and not self.min_score:
            return larger
        return self.best(larger.block, np.arange(len(larger.rows)), larger.rows, larger.scores)


class SilhouetteEstimate(NamedTuple):
    """This is the mean silhouette width as estimated from a sample."""

    value: float
    error: float  # the standard error, which is 0 if all rows were scored


@dataclass(frozen=True)
class Strata:
    """This is a stratified sample, sorted by cluster, with the weight that each of its rows stands for."""

    scatter: Scatter
    block: Block
    rows: Array  # each row's number in the input
    priorities: Array
    starts: Array  # where each cluster's rows start, and where the last one's end
    weights: Array  # the weight that each row stands for; within a cluster these add up to its size

    @classmethod
    def of(cls, scatter: Scatter, sample: SampledRows) -> Self:
        """Sort and weigh the result of `StratifiedSample`."""
        partition = scatter.partition
        labels = partition.numbering[sample.block.own_labels]
        order = np.argsort(labels, kind="stable")
        block, priorities, labels = (
            sample.block.labeled(labels).take(order),
            sample.scores[order],
            labels[order],
        )
        starts = np.searchsorted(labels, np.arange(len(partition) + 1))
        whole = (np.diff(starts) == partition.rows)[labels]
        weights = np.maximum(block.row_weights, priorities[starts[1:] - 1][labels])
        weights *= (partition.clusters.sizes / np.bincount(labels, weights))[labels]
        weights = np.where(whole, block.row_weights, weights)
        return cls(scatter, block, sample.rows[order], priorities, starts, weights)

    def points(self, cluster: int, max_rows: int) -> Array:
        """Return a cluster's first sampled rows as points, with its mean for any missing value."""
        rows = np.arange(*self.starts[cluster : cluster + 2])[:max_rows]
        return self.scatter.scaling.points(self.block.take(rows), self.scatter.centers[cluster])

    def distances(self, rows: Block, cluster: int) -> Iterator[tuple[slice, Array]]:
        """Yield the distances from `rows` to one batch of the cluster's sampled rows at a time.

        Each array is batch x rows, and comes with the batch's slice of the sample. Where one of the cluster's
        rows lacks a value, the cluster's mean is used.
        """
        scaling, fill = self.scatter.scaling, self.scatter.centers[cluster]
        first, stop = self.starts[cluster : cluster + 2].tolist()
        step = max(_BATCH_VALUES // max(len(rows), len(fill)), 1)
        for start in range(first, stop, step):
            batch = slice(start, min(start + step, stop))
            yield (
                batch,
                np.sqrt(Centers(scaling, scaling.points(self.block.take(batch), fill)).to_all(rows).T),
            )

    def distance_sums(self, rows: Block) -> Iterator[Array]:
        """Yield the sums of weighted distances as clusters x rows, for one batch of clusters at a time."""
        n_clusters, step = len(self.starts) - 1, max(_BATCH_VALUES // 8 // max(len(rows), 1), 1)
        for first in range(0, n_clusters, step):
            sums = np.zeros((min(step, n_clusters - first), len(rows)))
            for cluster, total in enumerate(sums, first):
                for batch, distances in self.distances(rows, cluster):
                    total += (distances * self.weights[batch, None]).sum(axis=0)
            yield sums


def estimate(scatter: Scatter, sample: SampledRows, size: int) -> SilhouetteEstimate:
    """Estimate the mean silhouette width from a sample that was drawn with `size` as its count.

    The result is exact, with an error of 0, if the sample holds all rows.
    """
    strata, partition = Strata.of(scatter, sample), scatter.partition
    labels, sizes = strata.block.own_labels, partition.clusters.sizes
    stratified = len(labels) <= 2 * size
    # With very many clusters, all sampled rows serve as neighbors, but only a plain sample is scored.
    bar = 0.0 if stratified else sample.scores[size]
    scored = np.flatnonzero(strata.priorities > bar)
    rows = strata.block.take(scored)
    fractions = strata.weights[scored] if stratified else np.maximum(rows.row_weights, bar)
    fractions = fractions / fractions.sum()

    own_sizes = sizes[rows.own_labels]
    others = own_sizes - strata.weights[scored] + (rows.row_weights - partition.unit)
    others = np.where(own_sizes > partition.unit, others, 0)
    means = MeanDistances.from_sums(strata.distance_sums(rows), rows.own_labels, sizes, others)
    scores = means.widths
    value = float((fractions * scores).sum())
    if stratified and len(labels) == partition.rows.sum():
        return SilhouetteEstimate(value, 0.0)

    # The delta method: a row moves the estimate by its own width, and as a neighbor of others.
    effects = _effects_on_others(strata, rows, fractions, means)
    if stratified:
        effects += fractions * (
            scores - (np.bincount(labels, fractions * scores) / np.bincount(labels, fractions))[labels]
        )
    else:
        effects[scored] += fractions * (scores - value)
    stands_for = np.maximum(strata.weights, bar)
    unseen = np.maximum(1 - strata.block.row_weights / stands_for, 0)
    return SilhouetteEstimate(value, math.sqrt((unseen * effects * effects).sum()))


def _effects_on_others(strata: Strata, rows: Block, fractions: Array, means: MeanDistances) -> Array:
    """Return how far each sampled row moves the estimate through other rows' mean distances."""
    own, nearest, neighbors = means
    larger = np.maximum(own, nearest)
    larger, own = np.where(larger > 0, larger, np.inf), np.nan_to_num(own)
    by_own, by_other = -fractions * (nearest / larger) / larger, fractions * (own / larger) / larger
    effects = np.zeros(len(strata.weights))
    for cluster, size in enumerate(strata.scatter.partition.clusters.sizes.tolist()):
        members = rows.own_labels == cluster
        if len(moved := np.flatnonzero(members | (neighbors == cluster))):
            slopes = np.where(members, by_own, by_other)[moved]
            for batch, distances in strata.distances(rows.take(moved), cluster):
                effects[batch] = (distances * slopes).sum(axis=1)
            stratum = slice(*strata.starts[cluster : cluster + 2])
            parts = strata.weights[stratum] / size
            effects[stratum] = parts * (effects[stratum] - (parts * effects[stratum]).sum())
    return effects
