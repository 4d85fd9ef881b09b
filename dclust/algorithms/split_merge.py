"""Split and merge finds a good start for thousands of clusters in a few dozen assignments of a sample.

It grows the clusters in rounds, as Linde, Buzo and Gray (1980) do: each round takes a step of Lloyd's
iteration, and splits the clusters whose split saves most. Once there are K, each round also merges the pairs
of neighbors that cost least to merge, and splits as many others (Kaukoranta, Fränti and Nevalainen, 1998).
That gives every separated cluster a center of its own. No step is taken for one center at a time, and rows
are assigned through an `InvertedIndex` where that is faster.

It needs numeric columns, since a mean of categories is too large to hold for each half of each cluster.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dclust.algorithms.effort import Effort
from dclust.algorithms.inverted_index import InvertedIndex, index_for
from dclust.algorithms.outliers import MIN_GAIN
from dclust.algorithms.seeding import random_rows
from dclust.data.centers import Centers, MetricContext
from dclust.engine.block import Array, Block, frozen, points_as_rows
from dclust.engine.progress import current_progress
from dclust.engine.sampling import RNG, SampledRows, reweighted
from dclust.engine.threads import in_threads, row_ranges_for_threads
from dclust.kernels.two_means import WIDTH, Splits, split_clusters

FIRST_CLUSTERS, MIN_ROWS = 2, 2048  # of the first round
GROWTH = 0.6  # a round of growth splits this fraction of the clusters
GROWTH_ROWS = 32  # for each cluster, in a round of growth
MAX_ROUNDS = 24  # of split and merge
# A swap shows a cluster that lacked a center, and not mere chance, if its split saves so many times what its
# merge costs, and either this fraction of an average cluster's error or MIN_GAIN of the whole.
CLEAR_RATIO, CLEAR_FRACTION = 3, 0.3
MERGE_DISCOUNT = 0.65  # a merge costs less than Ward's formula says, since some rows go to third clusters


class Round(NamedTuple):
    """The outcome of a round of split and merge."""

    points: Array
    error: float  # before the swaps
    clear_gain: float  # what the swaps that gave a center to a missed cluster are expected to save


@dataclass(frozen=True)
class SplitAndMerge:
    """The search for centers on weighted rows in memory."""

    context: MetricContext
    effort: Effort
    fixed_error: float = 0  # the scatter within rows that stand for many

    def solve(self, sample: SampledRows, n_clusters: int, rng: RNG) -> Array:
        """Return good centers for the sample. They repeat only if it has too few distinct rows."""
        points = self._grown(sample, n_clusters, rng)
        current_progress().begin("Splitting and merging clusters of a sample", None)
        return self.improved(sample.block, points, self.effort.sample_rounds, MAX_ROUNDS)[0]

    def improved(self, rows: Block, points: Array, min_rounds: int, max_rounds: int) -> tuple[Array, float]:
        """Split and merge for some rounds, and go on for as long as that finds missed clusters.

        Return the centers, and the fraction of the error that centers for missed clusters have saved.
        """
        expected, saved = np.inf, 0.0
        for rounds in range(1, max_rounds + 1):
            points, error, clear_gain = self._round(rows, points)
            saved += clear_gain and clear_gain / (error + self.fixed_error)
            # Rows that an index has misplaced look like missed clusters, but a center for them saves nothing.
            if rounds >= min_rounds and not (clear_gain and error < expected):
                break
            expected = error - clear_gain / 2
        return points, saved

    def _grown(self, sample: SampledRows, n_clusters: int, rng: RNG) -> Array:
        """Grow the centers from two rows, on ever more of the sample."""
        size = MIN_ROWS
        points = random_rows(self.context, reweighted(sample, size), min(FIRST_CLUSTERS, n_clusters), rng)
        while len(points) < n_clusters:
            size = max(size, GROWTH_ROWS * len(points))
            clusters, _ = self._step(reweighted(sample, size).block, points)
            wanted = min(math.ceil(GROWTH * len(points)), n_clusters - len(points))
            chosen = np.argsort(-clusters.gains, kind="stable")[:wanted]
            chosen = chosen[clusters.gains[chosen] > 0]
            if not len(chosen) and size >= len(sample.rows):  # every row lies on a center
                return np.resize(clusters.points, (n_clusters, points.shape[1]))
            if 2 * len(chosen) < wanted:
                size *= 2
            clusters.points[chosen], second_halves = _halves(clusters, chosen)
            points = np.vstack([clusters.points, second_halves])
        return self.context.scaling.allowed(points)

    def _round(self, rows: Block, points: Array) -> Round:
        """Take a step of Lloyd's iteration, and then merge and split clusters wherever that gains."""
        clusters, others = self._step(rows, points, with_neighbors=len(points) > 1)
        error = float(clusters.errors.sum())
        if others is None:
            return Round(self.context.scaling.allowed(clusters.points), error, 0)
        costs = self._merge_costs(clusters, others)
        split, merged = _swaps(clusters.gains, MERGE_DISCOUNT * costs, others)
        gains, costs = clusters.gains[split], costs[merged]
        fraction = min(CLEAR_FRACTION / len(points), MIN_GAIN)
        is_clear = gains > np.maximum(CLEAR_RATIO * costs, fraction * (error + self.fixed_error))

        points, kept, weights = clusters.points, others[merged], clusters.weights
        both = weights[merged] + weights[kept]
        fractions = np.divide(weights[merged], both, out=np.zeros(len(both)), where=both > 0)
        halves = _halves(clusters, split)
        points[kept] += fractions[:, None] * (points[merged] - points[kept])
        points[split], points[merged] = halves
        return Round(self.context.scaling.allowed(points), error, float((gains - costs)[is_clear].sum()))

    def _step(self, rows: Block, points: Array, with_neighbors: bool = False) -> tuple[Splits, Array | None]:
        """Assign the rows, and return the clusters and, if wanted, the nearest other center of each."""
        centers = self.context.centers(self.context.scaling.allowed(points))
        index = index_for(self.context, centers, rows, self.effort.max_excess)
        search, work = index or centers, len(points) * rows.numeric.shape[1]
        ranges = row_ranges_for_threads(len(rows), work)
        labels = np.concatenate(in_threads(partial(_labels_in, search, rows), ranges))
        others = (
            _nearest_others(search, row_ranges_for_threads(len(points), work)) if with_neighbors else None
        )
        points = centers.points
        del centers, index, search  # what they have prepared is large
        return self._splits(rows, labels, points), others

    def _splits(self, rows: Block, labels: Array, points: Array) -> Splits:
        """Return each cluster's mean, and a split of its rows by 2-means."""
        n_clusters, width = points.shape
        zeros = np.zeros((4, n_clusters))
        found = Splits(points.copy(), zeros[0], zeros[1], np.zeros(points.shape), zeros[2], zeros[3])
        small_labels = labels.astype(np.min_scalar_type(n_clusters))  # NumPy sorts these in linear time
        order = np.argsort(small_labels, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(labels, minlength=n_clusters)))
        weights, factors = frozen(rows.row_weights), frozen(self.context.scaling.factors)

        def split(part: slice) -> None:
            own = starts[part.start : part.stop + 1]
            scratch = np.zeros((2 + np.diff(own).max(initial=0), width + -width % WIDTH))
            out = Splits(*(array[part] for array in found))
            split_clusters(rows.numeric, weights, order, own, factors, scratch[2:], scratch[:2], out)

        firsts = np.searchsorted(
            starts, [part.start for part in row_ranges_for_threads(len(rows), 64 * width)]
        )
        in_threads(split, [slice(*ends) for ends in pairwise([*firsts.tolist(), n_clusters])])
        return found

    def _merge_costs(self, clusters: Splits, others: Array) -> Array:
        """Return how much the error would rise if each cluster joined the other one, by Ward's formula."""
        rows = points_as_rows(clusters.points).labeled(others)
        distances = self.context.centers(rows.numeric).to_own(rows)
        own, both = clusters.weights, clusters.weights + clusters.weights[others]
        costs = distances * own * np.divide(both - own, both, out=np.zeros(len(own)), where=both > 0)
        return np.where(others < 0, np.inf, costs)


def _labels_in(search: Centers | InvertedIndex, rows: Block, part: slice) -> Array:
    return search.labels(rows.take(part))


def _nearest_others(search: Centers | InvertedIndex, ranges: list[slice]) -> Array:
    """Return the nearest other center of each center, or -1 where an index has found none."""
    if isinstance(search, InvertedIndex):
        return np.concatenate(in_threads(search.nearest_others, ranges)).clip(-1)
    two = np.vstack(
        in_threads(lambda part: search.nearest(points_as_rows(search.points[part]), 2).labels, ranges)
    )
    return np.where(two[:, 0] == np.arange(len(two)), two[:, 1], two[:, 0])


def _halves(clusters: Splits, chosen: Array) -> tuple[Array, Array]:
    """Return the means of the first and of the second halves of the chosen clusters."""
    first = clusters.first_weights[chosen]
    means, offsets = clusters.points[chosen], clusters.offsets[chosen]
    return means + offsets, means - offsets * (first / (clusters.weights[chosen] - first))[:, None]


def _swaps(gains: Array, costs: Array, others: Array) -> tuple[Array, Array]:
    """Pair the best splits with the cheapest merges while they gain, using no cluster twice.

    Return the clusters to split, and those to merge into their neighbors among `others`.
    """
    split: list[int] = []
    merged: list[int] = []
    used: set[int] = set()
    cheapest, neighbors = deque(np.argsort(costs, kind="stable").tolist()), others.tolist()

    def is_free(cluster: int) -> bool:
        return cluster not in used and neighbors[cluster] not in used

    for best in np.argsort(-gains, kind="stable").tolist():
        while cheapest and not is_free(cheapest[0]):
            cheapest.popleft()
        if not cheapest or not gains[best] > costs[cheapest[0]]:
            break
        for cluster in () if best in used else cheapest:
            if not gains[best] > costs[cluster]:
                break
            # A neighbor that is being split cannot move toward the cluster, which makes the merge dearer.
            is_dear = neighbors[cluster] == best and not gains[best] > CLEAR_RATIO * costs[cluster]
            if cluster != best and is_free(cluster) and not is_dear:
                used |= {best, cluster, neighbors[cluster]}
                split.append(best)
                merged.append(cluster)
                break
    return np.array(split, np.intp), np.array(merged, np.intp)
