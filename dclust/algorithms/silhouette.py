"""The silhouettes and the Davies-Bouldin index measure how well clusters are separated."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.moments import PartitionMoments, Scatter, counted_labels
from dclust.data.centers import Centers
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_float, as_floats, exact_sum, exact_sums
from dclust.engine.reduction import Reduction
from dclust.engine.sampling import SampledRows, TopK, uniform
from dclust.kernels.cluster_moments import note_highest

# Indices that measure each row against the centers: the squared silhouette and Davies-Bouldin.


STRIP_VALUES = 2**19  # what is worked on at once stays in the cache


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


@dataclass(frozen=True)
class SquaredSilhouette(Reduction[int, float]):
    """The mean squared distance from x to the rows of cluster l is |x - g_l|^2 + W_l / n_l.

    That is a plain squared distance, given a phantom first column in which rows have 0 and centers have the
    root of W_l / n_l. So the kernel that assigns rows finds the nearest other cluster.
    """

    centers: Centers  # with the phantom column
    numbering: Array
    without_self: Array  # n_l / (n_l - 1)
    weight: float

    @classmethod
    def of(cls, partition: PartitionMoments, scaling: FeatureScaling) -> Self:
        scatter = Scatter(partition, scaling, modal=False)  # the mean mismatch follows from shares, not modes
        sizes = partition.clusters.sizes
        points = np.column_stack([np.sqrt(scatter.within / sizes), scatter.centers])
        centers = Centers(replace(scaling, factors=np.append(1.0, scaling.factors)), points)
        others = np.where(sizes > partition.unit, sizes - partition.unit, np.nan)
        return cls(centers, partition.numbering, sizes / others, partition.weight)

    def map(self, block: Block) -> int:
        labels, width = self.numbering[counted_labels(block)], block.numeric.shape[1] + 1
        step = max(STRIP_VALUES // width, 256)
        numbers, scores = np.zeros((min(step, len(block)), width), block.numeric.dtype), np.empty(len(block))
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            strip = numbers[: len(labels[rows])]
            strip[:, 1:] = block.numeric[rows]
            scores[rows] = self._widths(Block(0, frozen(strip), block.categorical[rows], labels=labels[rows]))
        return exact_sum(np.where(labels < 0, 0, scores * block.row_weights))

    def _widths(self, block: Block) -> Array:
        labels = block.own_labels
        nearest, best, second = self.centers.nearest_two(block).T
        own, strays = best.copy(), np.flatnonzero(nearest != labels)
        own[strays], second[strays] = self.centers.to_own(block.take(strays)), best[strays]
        return widths(own * self.without_self[labels], second)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial) / self.weight


@dataclass(frozen=True)
class Radii(Reduction[Array, Array]):
    """For each cluster, the sum of its rows' distances to its center; not squared."""

    centers: Centers
    numbering: Array

    def map(self, block: Block) -> Array:
        labels = self.numbering[counted_labels(block)]
        distances = np.sqrt(self.centers.to_own(block.labeled(labels)))
        return exact_sums(distances * block.row_weights, labels, len(self.centers))

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return as_floats(partial)


def davies_bouldin(scatter: Scatter, radius_sums: Array) -> float | None:
    """Undefined where two centers coincide."""
    radii, count = radius_sums / scatter.partition.clusters.sizes, len(radius_sums)
    centers = Centers(FeatureScaling(scatter.scaling.point_factors, np.empty(0), ()), scatter.centers)
    worst, step = np.empty(count), max(STRIP_VALUES // count, 1)
    for start in range(0, count, step):
        points = centers.points[start : start + step]
        apart = np.sqrt(centers.to_all(Block(0, points, frozen(np.empty((len(points), 0), np.int32)))))
        np.fill_diagonal(apart[:, start:], np.inf)
        if not apart.all():
            return None
        worst[start : start + step] = ((radii[start : start + step, None] + radii) / apart).max(axis=1)
    return float(worst.mean())


# The usual silhouette, on a sample stratified by cluster, and its standard error.


SAMPLE_ROWS = 2000
_MIN_ROWS = 250
_SAMPLE_WORK = 2**29  # in multiply-adds: wide data get a smaller sample
_STRATUM_ROWS = 8, 50


def sample_rows(n_columns: int) -> int:
    return min(max(math.isqrt(_SAMPLE_WORK // n_columns), _MIN_ROWS), SAMPLE_ROWS)


@dataclass(frozen=True)
class StratifiedSample(TopK[SampledRows]):
    """A priority sample of `count` rows, topped up so that no cluster has too few."""

    seed: int
    n_clusters: int
    least: float = 0  # a lower score gets in only as a top-up, which keeps a block's partial small

    def score(self, block: Block) -> Array:
        draws = uniform(self.seed, "silhouette", block.start, len(block))
        return np.asarray(block.row_weights / draws * (counted_labels(block) >= 0))

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> SampledRows:
        if len(scores) > self.count or self.least:
            labels = frozen(block.own_labels[positions], np.int32)
            highest = np.zeros((self.n_clusters, np.clip(self.count // self.n_clusters, *_STRATUM_ROWS)))
            note_highest(frozen(scores), labels, highest)
            bar = np.partition(scores, -self.count)[-self.count] if len(scores) > self.count else 0
            bars = np.minimum(highest[:, -1], max(bar, self.least))
            kept = np.flatnonzero(scores >= bars[labels])
            positions, numbers, scores = positions[kept], numbers[kept], scores[kept]
        order = np.lexsort((numbers, -scores))
        return SampledRows(block.take(positions[order]), numbers[order], scores[order])

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial

    def within(self, larger: SampledRows) -> SampledRows:
        """This sample, taken from a larger one of the same seed."""
        if len(larger.rows) <= self.count and not self.least:
            return larger
        return self.best(larger.block, np.arange(len(larger.rows)), larger.rows, larger.scores)


class SilhouetteEstimate(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Strata:
    """The sample in the order of its clusters."""

    scatter: Scatter
    block: Block
    rows: Array  # their global numbers
    priorities: Array
    starts: Array  # of each cluster, and the end
    weights: Array  # what each row stands for; a cluster's add up to its size

    @classmethod
    def of(cls, scatter: Scatter, sample: SampledRows) -> Self:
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

    def distances(self, rows: Block, cluster: int) -> Iterator[tuple[slice, Array]]:
        """From these rows to the cluster's, a strip at a time: its rows x these. Its gaps take its means."""
        scaling, fill = self.scatter.scaling, self.scatter.centers[cluster]
        first, stop = self.starts[cluster : cluster + 2].tolist()
        step = max(STRIP_VALUES // max(len(rows), len(fill)), 1)
        for start in range(first, stop, step):
            strip = slice(start, min(start + step, stop))
            yield (
                strip,
                np.sqrt(Centers(scaling, scaling.points(self.block.take(strip), fill)).to_all(rows).T),
            )

    def distance_sums(self, rows: Block) -> Iterator[Array]:
        """Yield the sums of weighted distances as clusters x rows, for one batch of clusters at a time."""
        n_clusters, step = len(self.starts) - 1, max(STRIP_VALUES // 8 // max(len(rows), 1), 1)
        for first in range(0, n_clusters, step):
            sums = np.zeros((min(step, n_clusters - first), len(rows)))
            for cluster, total in enumerate(sums, first):
                for strip, distances in self.distances(rows, cluster):
                    total += (distances * self.weights[strip, None]).sum(axis=0)
            yield sums


def estimate(scatter: Scatter, sample: SampledRows, size: int) -> SilhouetteEstimate:
    """Exact, with an error of 0, if the sample is all rows."""
    strata, partition = Strata.of(scatter, sample), scatter.partition
    labels, sizes = strata.block.own_labels, partition.clusters.sizes
    stratified = len(labels) <= 2 * size
    # With very many clusters, all sampled rows serve as neighbors, but only a plain sample is scored.
    bar = 0.0 if stratified else sample.scores[size]
    scored = np.flatnonzero(strata.priorities > bar)
    rows = strata.block.take(scored)
    shares = strata.weights[scored] if stratified else np.maximum(rows.row_weights, bar)
    shares = shares / shares.sum()

    own_sizes = sizes[rows.own_labels]
    others = own_sizes - strata.weights[scored] + (rows.row_weights - partition.unit)
    others = np.where(own_sizes > partition.unit, others, 0)
    means = MeanDistances.from_sums(strata.distance_sums(rows), rows.own_labels, sizes, others)
    scores = means.widths
    value = float((shares * scores).sum())
    if stratified and len(labels) == partition.rows.sum():
        return SilhouetteEstimate(value, 0.0)

    # The delta method: a row moves the estimate by its own width, and as a neighbor of others.
    effects = _effects_on_others(strata, rows, shares, means)
    if stratified:
        effects += shares * (
            scores - (np.bincount(labels, shares * scores) / np.bincount(labels, shares))[labels]
        )
    else:
        effects[scored] += shares * (scores - value)
    stands_for = np.maximum(strata.weights, bar)
    unseen = np.maximum(1 - strata.block.row_weights / stands_for, 0)
    return SilhouetteEstimate(value, math.sqrt((unseen * effects * effects).sum()))


def _effects_on_others(strata: Strata, rows: Block, shares: Array, means: MeanDistances) -> Array:
    own, other, neighbors = means
    larger = np.maximum(own, other)
    larger, own = np.where(larger > 0, larger, np.inf), np.nan_to_num(own)
    by_own, by_other = -shares * (other / larger) / larger, shares * (own / larger) / larger
    effects = np.zeros(len(strata.weights))
    for cluster, size in enumerate(strata.scatter.partition.clusters.sizes.tolist()):
        members = rows.own_labels == cluster
        if len(moved := np.flatnonzero(members | (neighbors == cluster))):
            slopes = np.where(members, by_own, by_other)[moved]
            for strip, distances in strata.distances(rows.take(moved), cluster):
                effects[strip] = (distances * slopes).sum(axis=1)
            stratum = slice(*strata.starts[cluster : cluster + 2])
            parts = strata.weights[stratum] / size
            effects[stratum] = parts * (effects[stratum] - (parts * effects[stratum]).sum())
    return effects
