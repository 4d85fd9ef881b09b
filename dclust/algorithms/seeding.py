"""Starting centers are drawn from a sample by k-means++, MaxMin, Build or anomalous patterns."""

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
    pair_work,
)
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Gather
from dclust.engine.reduction import once
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted

# Mirkin's MaxMin start: the two rows farthest apart, then always the row farthest from the seeds so far.


MAX_PAIR_WORK = 2**29


def maxmin(context: MetricContext, sample: SampledRows, n_clusters: int, _: RNG) -> Array:
    rows = in_row_order(sample)
    pair = context.points_at(rows.take(_farthest_pair(context, rows)))
    return completed(context, rows, pair[:n_clusters], n_clusters)


def completed(context: MetricContext, rows: Block, points: Array, n_clusters: int) -> Array:
    """Seeds repeat only if there are too few distinct rows."""
    seeds = list(points)
    distances = context.centers(points).nearest_two(rows)[:, 1]
    while len(seeds) < n_clusters:
        seeds.append(context.points_at(rows.take(distances.argmax(0, keepdims=True)))[0])
        distances = np.minimum(distances, from_point(context, seeds[-1], rows))
    return np.array(seeds)


def _farthest_pair(context: MetricContext, rows: Block) -> Array:
    """Among many rows, one end is sought only in those farthest from the mean."""
    count = max(MAX_PAIR_WORK // (len(rows) * pair_work(context.scaling.n_columns)), 1)
    outermost = np.argsort(-from_point(context, context.grand_center, rows), kind="stable")
    ends = np.sort(outermost[:count])
    reach = np.concatenate([distances.max(axis=1) for distances in from_rows(context, ends, rows)])
    end = ends[reach.argmax(0, keepdims=True)]
    return np.sort([end[0], next(from_rows(context, end, rows)).argmax()])


# Kaufman and Rousseeuw's Build start: the most central row, then always the row that saves most error.


DEFAULT_ROWS = 2000
MAX_BUILD_WORK = 2**33
TIE = 1e-12  # the two rows of a pair save exactly as much, but for rounding
FIRST_LOOK = 16


def build(context: MetricContext, sample: SampledRows, n_clusters: int, draws: RNG) -> Array:
    """Where trying every row at every step is too much work, a step tries some, drawn by their error."""
    rows = in_row_order(reweighted(sample, max(DEFAULT_ROWS, MIN_ROWS_PER_CLUSTER * n_clusters)))
    trials = max(MAX_BUILD_WORK // (n_clusters * len(rows) * pair_work(context.scaling.n_columns)), 1)
    chosen = [_most_central(context, rows, trials)]
    nearest, savings = np.full(len(rows), np.inf), np.full(len(rows), np.inf)
    while len(chosen) < n_clusters:
        nearest = np.minimum(nearest, next(from_rows(context, np.array(chosen[-1:]), rows))[0])
        if trials >= len(rows):
            candidates = np.arange(len(rows))
        else:
            candidates = np.unique(draws.by_weight(nearest * rows.row_weights, trials))
        chosen.append(_most_saving(context, rows, candidates, nearest, savings))
    return context.points_at(rows.take(np.array(chosen)))


def _most_central(context: MetricContext, rows: Block, trials: int) -> int:
    innermost = np.argsort(from_point(context, context.grand_center, rows), kind="stable")
    candidates = np.sort(innermost[:trials])
    totals = np.concatenate(
        [(distances * rows.row_weights).sum(axis=1) for distances in from_rows(context, candidates, rows)]
    )
    return int(candidates[totals <= totals.min() * (1 + TIE)][0])


def _most_saving(
    context: MetricContext, rows: Block, candidates: Array, nearest: Array, savings: Array
) -> int:
    """A row's saving only falls as seeds are added, so the old `savings` rule most rows out (Minoux)."""
    waiting = candidates[np.argsort(-savings[candidates], kind="stable")]
    best, count = 0.0, FIRST_LOOK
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


# Mirkin's anomalous patterns: clusters peeled off one by one, from the outside in, around the grand mean.


MAX_ITERATIONS = 100
MAX_PATTERNS = 4096
MAX_PATTERN_WORK = 2**34  # multiply-adds: some seconds


class Patterns(NamedTuple):
    """In the order in which they were found."""

    points: Array
    weights: Array
    contributions: Array  # the share of the scatter about the grand mean that each explains
    labels: Array  # each row's pattern; -1 if the search ended before it had one

    def heaviest(self, count: int) -> Array:
        """The earlier among equals."""
        return np.sort(np.argsort(-self.weights, kind="stable")[:count])


def anomalous(context: MetricContext, sample: SampledRows, n_clusters: int, _: RNG) -> Array:
    rows = in_row_order(sample)
    patterns = anomalous_patterns(context, rows)
    return completed(context, rows, patterns.points[patterns.heaviest(n_clusters)], n_clusters)


def anomalous_patterns(context: MetricContext, rows: Block) -> Patterns:
    search = _Search(context, rows)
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


class _Search:
    def __init__(self, context: MetricContext, rows: Block) -> None:
        self.origin = context.grand_center
        # Exact sums need the range of these rows' weights.
        self.context = replace(context, profile=Profiling(context.scaling.category_counts).map(rows))
        self.rows, self.positions = rows, np.arange(len(rows))
        self.remaining = np.ones(len(rows), bool)
        self.to_origin = from_point(context, self.origin, rows)
        self.scatter = float((self.to_origin * rows.row_weights).sum())
        self.work = 0

    def extract(self) -> tuple[Array, Array, float]:
        """The next pattern's center, the positions of its rows, and the scatter that it explains."""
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
        point = self.context.scaling.points(self.rows.take(members), self.origin)[0]
        for _ in range(MAX_ITERATIONS):
            self.work += len(self.rows) * pair_work(self.context.scaling.n_columns)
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
        """Copying the rest costs more than measuring a few rows in vain."""
        if 4 * np.count_nonzero(self.remaining) < 3 * len(self.rows):
            rest = np.flatnonzero(self.remaining)
            self.rows, self.positions = self.rows.take(rest), self.positions[rest]
            self.to_origin, self.remaining = self.to_origin[rest], self.remaining[rest]


# Starting centers, drawn from a sample.


MIN_ROWS = 4096
DEFAULT_WORK = 2**27  # for each candidate that a step tries
MAX_SEEDING_WORK = 2**33


# Merges equal rows, and sets the order in which random numbers fall on them.
Unique = Callable[[Block], Block]


def random_rows(
    context: MetricContext, sample: SampledRows, n_clusters: int, draws: RNG, unique: Unique = distinct
) -> Array:
    """Distinct rows, by weight. They repeat only if the sample has too few."""
    rows = unique(sample.block)
    order = np.argsort(draws.uniform(len(rows)) / rows.weights, kind="stable")
    return context.points_at(rows.take(np.resize(order, n_clusters)))


def greedy_plus_plus(
    context: MetricContext, sample: SampledRows, n_clusters: int, draws: RNG, unique: Unique = distinct
) -> Array:
    """Arthur and Vassilvitskii's k-means++, keeping at each step the best of a few candidates."""
    work_per_row = n_clusters * pair_work(context.scaling.n_columns)
    size = max(DEFAULT_WORK // work_per_row, MIN_ROWS_PER_CLUSTER * n_clusters, MIN_ROWS)
    rows = unique(reweighted(sample, size).block)
    trials = max(min(2 + int(math.log(n_clusters)), MAX_SEEDING_WORK // (work_per_row * len(rows))), 1)
    with SampleSolver(context, rows, trials) as solver:
        chosen = list(draws.by_weight(rows.weights, 1))
        errors = solver.distances(solver.points_at(np.array(chosen)))[0]
        while len(chosen) < n_clusters:
            candidates = draws.by_weight(errors, trials)
            outcomes = np.minimum(solver.distances(solver.points_at(candidates)), errors)
            best = outcomes.sum(axis=1).argmin()
            chosen.append(candidates[best])
            errors = outcomes[best]
        return solver.points_at(np.array(chosen))


SEEDINGS: dict[str, Callable[[MetricContext, SampledRows, int, RNG], Array]] = {
    "k-means++": greedy_plus_plus,
    "random": random_rows,
    "maxmin": maxmin,
    "anomalous": anomalous,
    "build": build,
}


# Greedy k-means++ in batches: for thousands of centers, one at a time would take most of a fit.


GROWTH = 8  # a batch adds one center for so many
TRIALS = 4  # candidates for each


def seeded(solver: SampleSolver, count: int, draws: RNG) -> Array:
    """There are fewer than `count` only if every row lies on one."""
    chosen = draws.by_weight(solver.rows.weights, 1)
    errors = _nearest(solver, chosen)[1]
    while len(chosen) < count and errors.any():
        size = min(max(len(chosen) // GROWTH, 1), count - len(chosen))
        candidates = np.unique(draws.by_weight(errors, TRIALS * size))
        labels, own_errors = _nearest(solver, candidates)
        gains = np.bincount(labels, np.maximum(errors - own_errors, 0), len(candidates))
        best = candidates[np.argsort(-gains, kind="stable")[:size]]
        chosen, errors = np.append(chosen, best), np.minimum(errors, _nearest(solver, best)[1])
    return solver.points_at(chosen)


def _nearest(solver: SampleSolver, positions: Array) -> tuple[Array, Array]:
    """Each row's nearest among some rows, and its weighted error."""
    centers = solver.context.centers(solver.points_at(positions))

    def measure(block: Block) -> Array:
        labels = centers.labels(block)
        return np.stack([labels, centers.to_own(block.labeled(labels))], axis=1)

    labels, distances = solver.run(once(Gather(measure))).T
    return labels.astype(np.intp), distances * solver.rows.weights
