"""A seeding picks the first centers, or seeds, from a sample. `SEEDINGS` holds those that `init` can name.

- "random" and "k-means++" draw rows. The second is Arthur and Vassilvitskii's, in its greedy form.
- "maxmin" and "anomalous" are from Mirkin's *Clustering: A Data Recovery Approach*.
- "build" is the start of Kaufman and Rousseeuw's PAM.

Each takes the context, the sample, the number of clusters and a random stream, and returns the points. Each
bounds its own work, so that it stays a small part of a fit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dclust.algorithms.sample import (
    MIN_ROWS_PER_CLUSTER,
    SampleSolver,
    from_point,
    from_rows,
    in_row_order,
    row_work,
    step_work,
)
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Gather
from dclust.engine.reduction import once
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted

MAX_PAIR_WORK = 2**29  # multiply-adds in MaxMin's search for the farthest pair
BUILD_ROWS = 2000  # Build uses this many rows, unless the clusters need more
MAX_BUILD_WORK = 2**33  # multiply-adds
TIE = 1e-12  # savings this close are equal: the two rows of a pair differ only by rounding
FIRST_TRIALS = 16  # a step of Build tries this many rows first, and then twice as many each time
MAX_ITERATIONS = 100  # in the growth of one anomalous pattern
MAX_PATTERNS = 4096
MAX_PATTERN_WORK = 2**34  # multiply-adds; this takes some seconds
MIN_ROWS = 4096  # k-means++ uses at least this many rows of the sample
DEFAULT_WORK = 2**27  # multiply-adds of k-means++, for each candidate that its steps try
MAX_SEEDING_WORK = 2**33  # multiply-adds of k-means++ in all
MAX_SERIAL_SEEDS = 4096  # k-means++ adds more centers than this in batches
BATCH_RATIO = 8  # a batch of k-means++ adds one center for this many that it already has
BATCH_TRIALS = 4  # candidates for each center that a batch adds


# Random rows and k-means++.


# A function that merges equal rows. It also sets the order in which random numbers fall on them.
Unique = Callable[[Block], Block]


def random_rows(
    context: MetricContext, sample: SampledRows, n_clusters: int, rng: RNG, unique: Unique = distinct
) -> Array:
    """Draw distinct rows by weight. They repeat only if the sample has too few."""
    rows = unique(sample.block)
    order = np.argsort(rng.uniform(len(rows)) / rows.weights, kind="stable")
    return context.points_at(rows.take(np.resize(order, n_clusters)))


def greedy_plus_plus(
    context: MetricContext, sample: SampledRows, n_clusters: int, rng: RNG, unique: Unique = distinct
) -> Array:
    """Draw a few rows by their error at each step, and keep the one that lowers the total most."""
    work_per_row = n_clusters * row_work(context)
    size = max(DEFAULT_WORK // work_per_row, MIN_ROWS_PER_CLUSTER * n_clusters, MIN_ROWS)
    rows = unique(reweighted(sample, size).block)
    trials = max(min(2 + int(math.log(n_clusters)), MAX_SEEDING_WORK // (work_per_row * len(rows))), 1)
    if n_clusters > MAX_SERIAL_SEEDS:
        with SampleSolver(context, rows, n_clusters) as solver:
            points = batched_plus_plus(solver, n_clusters, rng, taper=True)
        return np.resize(points, (n_clusters, points.shape[1]))
    with SampleSolver(context, rows, trials) as solver:
        chosen = list(rng.by_weight(rows.weights, 1))
        errors = solver.distances(solver.points_at(np.array(chosen)))[0]
        while len(chosen) < n_clusters:
            candidates = rng.by_weight(errors, trials)
            outcomes = np.minimum(solver.distances(solver.points_at(candidates)), errors)
            best = outcomes.sum(axis=1).argmin()
            chosen.append(candidates[best])
            errors = outcomes[best]
        return solver.points_at(np.array(chosen))


def batched_plus_plus(solver: SampleSolver, count: int, rng: RNG, taper: bool = False) -> Array:
    """Run greedy k-means++ in batches, since one at a time thousands of centers would take most of a fit.

    Fewer than `count` centers are returned only if every row lies on one. With `taper` the batches shrink
    again toward the end, where two centers of a batch would often fall in the same cluster.
    """
    chosen = rng.by_weight(solver.rows.weights, 1)
    errors = _nearest(solver, chosen)[1]
    while len(chosen) < count and errors.any():
        left = count - len(chosen)
        size = max(min(len(chosen) // BATCH_RATIO, left // BATCH_RATIO if taper else left), 1)
        candidates = np.unique(rng.by_weight(errors, BATCH_TRIALS * size))
        labels, own_errors = _nearest(solver, candidates)
        gains = np.bincount(labels, np.maximum(errors - own_errors, 0), len(candidates))
        best = candidates[np.argsort(-gains, kind="stable")[:size]]
        chosen, errors = np.append(chosen, best), np.minimum(errors, _nearest(solver, best)[1])
    return solver.points_at(chosen)


def _nearest(solver: SampleSolver, positions: Array) -> tuple[Array, Array]:
    """Return, for each row, the nearest of the rows at `positions` and the weighted error to it."""
    centers = solver.context.centers(solver.points_at(positions))

    def measure(block: Block) -> Array:
        labels = centers.labels(block)
        return np.stack([labels, centers.to_own(block.labeled(labels))], axis=1)

    labels, distances = solver.run(once(Gather(measure))).T
    return labels.astype(np.intp), distances * solver.rows.weights


# MaxMin.


def maxmin(context: MetricContext, sample: SampledRows, n_clusters: int, _: RNG) -> Array:
    """Pick the two rows farthest apart, and then always the row farthest from the seeds so far."""
    rows = in_row_order(sample)
    pair = context.points_at(rows.take(_farthest_pair(context, rows)))
    return completed(context, rows, pair[:n_clusters], n_clusters)


def completed(context: MetricContext, rows: Block, points: Array, n_clusters: int) -> Array:
    """Add the row farthest from the seeds until there are `n_clusters`. Seeds repeat only if rows run out."""
    seeds = list(points)
    distances = context.centers(points).nearest_two(rows)[:, 1]
    while len(seeds) < n_clusters:
        seeds.append(context.points_at(rows.take(distances.argmax(0, keepdims=True)))[0])
        distances = np.minimum(distances, from_point(context, seeds[-1], rows))
    return np.array(seeds)


def _farthest_pair(context: MetricContext, rows: Block) -> Array:
    """Find the two rows farthest apart. Among many rows, one end is sought only far from the mean."""
    count = max(MAX_PAIR_WORK // (len(rows) * row_work(context)), 1)
    outermost = np.argsort(-from_point(context, context.grand_center, rows), kind="stable")
    ends = np.sort(outermost[:count])
    reach = np.concatenate([distances.max(axis=1) for distances in from_rows(context, ends, rows)])
    end = ends[reach.argmax(0, keepdims=True)]
    return np.sort([end[0], next(from_rows(context, end, rows)).argmax()])


# Build.


def build(context: MetricContext, sample: SampledRows, n_clusters: int, rng: RNG) -> Array:
    """Pick the most central row, and then always the row that saves the most error.

    Where trying every row at every step is too much work, a step tries some rows, drawn by their error.
    """
    rows = in_row_order(reweighted(sample, max(BUILD_ROWS, MIN_ROWS_PER_CLUSTER * n_clusters)))
    trials = max(MAX_BUILD_WORK // (n_clusters * len(rows) * row_work(context)), 1)
    chosen = [_most_central(context, rows, trials)]
    nearest, savings = np.full(len(rows), np.inf), np.full(len(rows), np.inf)
    while len(chosen) < n_clusters:
        nearest = np.minimum(nearest, next(from_rows(context, np.array(chosen[-1:]), rows))[0])
        if trials >= len(rows):
            candidates = np.arange(len(rows))
        else:
            candidates = np.unique(rng.by_weight(nearest * rows.row_weights, trials))
        chosen.append(_most_saving(context, rows, candidates, nearest, savings))
    return context.points_at(rows.take(np.array(chosen)))


def _most_central(context: MetricContext, rows: Block, trials: int) -> int:
    """Return the row of the least total error, among the `trials` rows nearest to the grand mean."""
    innermost = np.argsort(from_point(context, context.grand_center, rows), kind="stable")
    candidates = np.sort(innermost[:trials])
    totals = np.concatenate(
        [(distances * rows.row_weights).sum(axis=1) for distances in from_rows(context, candidates, rows)]
    )
    return int(candidates[totals <= totals.min() * (1 + TIE)][0])


def _most_saving(
    context: MetricContext, rows: Block, candidates: Array, nearest: Array, savings: Array
) -> int:
    """Return the candidate that saves the most error, and update `savings` for those that were tried.

    A row's saving only falls as seeds are added, so its old saving rules it out in most steps. This is
    Minoux's lazy greedy rule.
    """
    waiting = candidates[np.argsort(-savings[candidates], kind="stable")]
    best, count = 0.0, FIRST_TRIALS
    while len(waiting) and savings[waiting[0]] >= best * (1 - TIE) and savings[waiting[0]] > 0:
        tried, waiting, count = waiting[:count], waiting[count:], 2 * count
        savings[tried] = np.concatenate(
            [
                (np.maximum(nearest - distances, 0) * rows.row_weights).sum(axis=1)
                for distances in from_rows(context, tried, rows)
            ]
        )
        best = max(best, savings[tried].max())
    return int(candidates[savings[candidates] >= best * (1 - TIE)][0])


# Anomalous patterns.


class Patterns(NamedTuple):
    """Anomalous patterns, in the order in which they were found."""

    points: Array
    weights: Array
    contributions: Array  # the fraction of the scatter about the grand mean that each explains
    labels: Array  # each row's pattern; -1 if the search ended before it had one

    def heaviest(self, count: int) -> Array:
        """Return the positions of the `count` heaviest patterns, in order. A tie goes to the earlier."""
        return np.sort(np.argsort(-self.weights, kind="stable")[:count])


def anomalous(context: MetricContext, sample: SampledRows, n_clusters: int, _: RNG) -> Array:
    """Pick the centers of the heaviest anomalous patterns. If there are too few, MaxMin adds the rest."""
    rows = in_row_order(sample)
    patterns = anomalous_patterns(context, rows)
    return completed(context, rows, patterns.points[patterns.heaviest(n_clusters)], n_clusters)


def anomalous_patterns(context: MetricContext, rows: Block) -> Patterns:
    """Peel clusters off the rows one by one, from the outside in.

    A pattern starts at the remaining row farthest from the grand mean. It takes the rows that are nearer to
    its center than to the grand mean, and its center moves to their mean, until they no longer change.
    """
    search = _PatternSearch(context, rows)
    labels = np.full(len(rows), -1)
    points: list[Array] = []
    savings = []
    while search.remaining.any() and len(points) < MAX_PATTERNS and search.work < MAX_PATTERN_WORK:
        point, members, saving = search.extract()
        labels[members] = len(points)
        points.append(point)
        savings.append(saving)
    weights = np.bincount(labels + 1, rows.row_weights)[1:]
    return Patterns(np.array(points), weights, np.array(savings) / (search.scatter or 1), labels)


class _PatternSearch:
    """The rows that no pattern has taken yet, with their distances to the grand mean."""

    def __init__(self, context: MetricContext, rows: Block) -> None:
        self.origin = context.grand_center
        # Exact sums need the range of these rows' weights.
        self.context = replace(context, profile=Profiling(context.scaling.category_counts).of(rows))
        self.rows, self.positions = rows, np.arange(len(rows))
        self.remaining = np.ones(len(rows), bool)
        self.to_origin = from_point(context, self.origin, rows)
        self.scatter = float((self.to_origin * rows.row_weights).sum())
        self.work = 0

    def extract(self) -> tuple[Array, Array, float]:
        """Remove the next pattern. Return its center, its rows' positions and the scatter it explains."""
        self._forget_taken_rows()
        farthest = np.where(self.remaining, self.to_origin, -1).argmax(0, keepdims=True)
        if self.to_origin[farthest[0]] == 0:
            point, members = self.origin, np.flatnonzero(self.remaining)
        else:
            point, members = self._grow(farthest)
        self.remaining[members] = False
        rows = self.rows.take(members)
        savings = (self.to_origin[members] - from_point(self.context, point, rows)) * rows.row_weights
        return point, self.positions[members], float(savings.sum())

    def _grow(self, members: Array) -> tuple[Array, Array]:
        """Grow a pattern from its first row, and return its center and its members."""
        point = self.context.scaling.points(self.rows.take(members), self.origin)[0]
        for _ in range(MAX_ITERATIONS):
            self.work += step_work(self.context, len(self.rows), 1)
            is_nearer = from_point(self.context, point, self.rows) < self.to_origin
            nearer = np.flatnonzero(is_nearer & self.remaining)
            if not len(nearer) or np.array_equal(nearer, members):
                break
            members, point = nearer, self._center_of(nearer)
        return point, members

    def _center_of(self, members: Array) -> Array:
        rows = self.rows.take(members).labeled(np.zeros(len(members), np.int32))
        sums = self.context.summing.of_labeled(rows, 1)
        return np.asarray(self.context.best_points(sums, self.origin)[0])

    def _forget_taken_rows(self) -> None:
        """Drop the taken rows once they are many. Until then, copying costs more than measuring them."""
        if 4 * np.count_nonzero(self.remaining) < 3 * len(self.rows):
            rest = np.flatnonzero(self.remaining)
            self.rows, self.positions = self.rows.take(rest), self.positions[rest]
            self.to_origin, self.remaining = self.to_origin[rest], self.remaining[rest]


SEEDINGS: dict[str, Callable[[MetricContext, SampledRows, int, RNG], Array]] = {
    "k-means++": greedy_plus_plus,
    "random": random_rows,
    "maxmin": maxmin,
    "anomalous": anomalous,
    "build": build,
}
