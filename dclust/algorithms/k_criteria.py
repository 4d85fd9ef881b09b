"""These criteria judge each candidate number of clusters, K. `k_sweep` applies them.

A criterion gives a `Curve` of values by K, from which a K is picked. The cheap ones need only the K-Means
error at each K, which `Ladder` finds for a whole range at once. The costly ones fit every K many times, on
reference data or on parts of the sample.

With W the error at K, n rows and M columns that vary, the criteria other than those of `dclust.metrics` pick
as follows.

- hartigan: the first K at which (W / W of K + 1 - 1)(n - K - 1) is at most 10. On many rows there is none,
  and it then takes the sharpest fall.
- jump: the largest rise in W^(-M/2).
- gap: the first K whose gap the next does not beat by its standard deviation. The gap is the mean log W of 10
  uniform references, minus log W.
- average_distance: the lowest mean mismatch between 20 single k-means++ starts.
- stability: the K at which two thirds of the rows best predict the clusters of the rest, after subtracting
  the same figure for uniform references.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise

import numpy as np

from dclust.algorithms.breathing import breathe, breathe_in, breathe_out, polished, splits
from dclust.algorithms.contingency import adjusted_rand, tabulate
from dclust.algorithms.sample import SampleSolution, SampleSolver
from dclust.algorithms.seeding import greedy_plus_plus
from dclust.data.centers import MetricContext
from dclust.data.synthetic import box_like
from dclust.engine.block import Array, Block
from dclust.engine.sampling import RNG, SampledRows, distinct

CHEAP = ("calinski_harabasz", "silhouette", "lerman", "hartigan", "jump")
COSTLY = ("gap", "average_distance", "stability")  # they fit every K many times
LOWER_IS_BETTER = ("lerman", "average_distance")
HARTIGAN_THRESHOLD = 10
CHANCE_GAINS = 1.4  # what needless clusters of sparse rows save may differ by this factor
MIN_LATER = 3  # an elbow is compared with at least this many further K
GAP_REFERENCES = 10  # uniform data sets with which the gap statistic compares the rows
SINGLE_STARTS = 20  # runs that the average distance compares at each K
# Stability splits the rows at random several times, and does the same with uniform reference data.
SPLITS, STABILITY_REFERENCES, SPLITS_OF_A_REFERENCE = 10, 5, 3


# A criterion's value at each K where it is defined.
Curve = dict[int, float]


def ranked(name: str, curve: Curve) -> list[int]:
    """Return the K of the criterion `name` from best to worst, the smaller first among equals."""
    sign = 1 if name in LOWER_IS_BETTER else -1
    return sorted(curve, key=lambda k: (sign * curve[k], k))


# Criteria that need only the error at each K.


def calinski_harabasz(errors: Curve, counts: Sequence[int], n_rows: float) -> Curve:
    """Return the ratio of the variance between clusters to that within them, at each K above 1."""
    return {
        k: _ratio((errors[1] - errors[k]) * (n_rows - k), errors[k] * (k - 1))
        for k in counts
        if 1 < k < n_rows
    }


def hartigan(errors: Curve, counts: Sequence[int], n_rows: float) -> Curve:
    """Return Hartigan's statistic at each K, which measures how much one more cluster lowers the error."""
    return {
        k: _ratio((errors[k] - errors[k + 1]) * (n_rows - k - 1), errors[k + 1])
        for k in counts
        if {k, k + 1} <= errors.keys()
    }


def hartigan_pick(curve: Curve) -> int | None:
    """Return the first K at which another cluster adds little.

    On many rows every cluster adds much. The K after which the gain falls most sharply is then returned.
    """
    small = (k for k, value in curve.items() if value <= HARTIGAN_THRESHOLD)
    return next(small, None) or next(iter(ranked("falls", gain_ratios(curve))), None)


def gain_ratios(gains: Curve) -> Curve:
    """Return, for each K, the gain from its last cluster divided by the gain from the next."""
    return {after: _ratio(gains[before], gains[after]) for before, after in pairwise(gains)}


def slopes(errors: Curve) -> Curve:
    """Return how steeply the error falls on the way to each K, with both on logarithmic scales.

    Cutting up anything smooth gives about the same slope at each K: 2 over the number of its dimensions.
    """
    return {
        k: math.log(errors[k - 1] / errors[k]) / math.log(k / (k - 1))
        for k in errors
        if errors[k] and errors.get(k - 1)
    }


def elbows(errors: Curve, is_sparse: bool = False) -> Curve:
    """Return, for each K, its slope divided by the steepest one from there to 2 K: about 1 if smooth.

    Among sparse rows every needless cluster saves about the same error by chance, so the slopes grow in
    proportion to K. The later slopes are then scaled back for that.
    """
    slope = slopes(errors)

    def comparable_slope(k: int, later: int) -> float:
        return slope[later] * (min(CHANCE_GAINS * k / later, 1) if is_sparse else 1)

    return {
        k: _ratio(
            slope[k], max(comparable_slope(k, later) for later in range(k + 1, 2 * k + 2) if later in slope)
        )
        for k in slope
        if all(k + step in slope for step in range(1, MIN_LATER + 1))
    }


def bends(errors: Curve) -> Curve:
    """Return the same ratio as `elbows`, but of slopes that span several K.

    That finds an elbow where clusters overlap, and the error bends only gradually.
    """

    def slope(low: int, high: int) -> float:
        return math.log(errors[low] / errors[high]) / math.log(high / low)

    spans = {k: (round(0.7 * k), k, round(1.4 * k), 2 * k) for k in errors if k > MIN_LATER + 1}
    return {
        k: _ratio(slope(*span[:2]), max(slope(*span[1:3]), slope(*span[2:])))
        for k, span in spans.items()
        if all(errors.get(each) for each in span)
    }


def jump(errors: Curve, counts: Sequence[int], n_columns: int) -> Curve:
    """Return the jump statistic at each K: the rise in the error raised to the power -n_columns / 2.

    It is in units of the transformed error at the largest K, because the power overflows with many columns.
    """
    least = min((errors[k] for k in counts if errors[k]), default=1)

    def transformed(k: int) -> float:
        return 0 if k == 0 else min(least / errors[k], 1) ** (n_columns / 2) if errors[k] else math.inf

    return {k: transformed(k) - transformed(k - 1) for k in counts if k == 1 or errors.get(k - 1)}


def _ratio(above: float, below: float) -> float:
    return above / below if below > 0 else math.inf if above > 0 else 0


# Whether clusters are round.


def crowding(context: MetricContext, rows: Block, points: Array) -> float:
    """Return how densely a cluster's rows lie at its borders, relative to its center, in the worst cluster.

    It is near 0 for round clusters that lie apart, and about 1 or more where borders cut through the rows.
    """
    centers = context.centers(points)
    distances = centers.to_all(rows)
    nearest, second = np.argsort(distances, axis=1, kind="stable")[:, :2].T
    scaled, each = points * context.scaling.point_factors, np.arange(len(rows))
    apart = np.array([np.square(scaled - point).sum(axis=1) for point in scaled])[nearest, second]
    # This is 0 on the border, and 1 level with the center.
    depths = (distances[each, second] - distances[each, nearest]) / apart.clip(np.finfo(float).tiny ** 0.5)
    at_border, at_center = (
        np.bincount(nearest, rows.weights * (np.abs(depths - at) < 0.25), len(points)) for at in (0, 1)
    )
    return float(max(map(_ratio, 2 * at_border, at_center)))


# Solving a range of K.


class Ladder:
    """K-Means solutions for many K on one sample, each started from that of a neighboring K.

    Centers are added up to and beyond the largest K, and dropped again on the way down. That is one deep
    breath of breathing K-Means, which all K share.
    """

    def __init__(self, solver: SampleSolver, rng: RNG) -> None:
        self.solver, self.rng = solver, rng
        self.solutions = {1: solver.assess(solver.context.grand_center[None])}
        self._refined = {1}

    @property
    def errors(self) -> dict[int, float]:
        """The error at each K solved so far, by rising K."""
        return {count: solution.error for count, solution in sorted(self.solutions.items())}

    def climb(self, counts: Iterable[int]) -> None:
        """Solve these K too, up to the number of distinct rows."""
        max_count = len(self.solver.rows)
        new = sorted({min(count, max_count) for count in counts} - set(self.solutions))
        if not new:
            return
        solution = self.solutions[max(count for count in self.solutions if count < new[0])]
        for count in new:
            solution = self.solutions[count] = self._resized(solution, count)
        solution = self._resized(solution, min(new[-1] + 2 + new[-1] // 8, max_count))
        for count in reversed(new):
            self._offer(self._resized(solution, count))
            solution = self.solutions[count]

    def refine(self, count: int) -> bool:
        """Search harder at one K, and pass the gain on to its neighbors. Return False if done before."""
        if count in self._refined:
            return False
        self._refined.add(count)
        self._offer(breathe(self.solver, polished(self.solver, self.solutions[count]), self.rng))
        for step in (-1, 1):
            near = count + step
            while near > 1 and near in self.solutions:
                earlier = self.solutions[near].error
                self._offer(polished(self.solver, self._resized(self.solutions[near - step], near)))
                if self.solutions[near].error > earlier * 0.99:
                    break
                near += step
        return True

    def _offer(self, solution: SampleSolution) -> None:
        """Keep a solution if it is the best so far for its K."""
        if solution.error < self.solutions[solution.n_clusters].error:
            self.solutions[solution.n_clusters] = solution

    def _resized(self, solution: SampleSolution, count: int) -> SampleSolution:
        """Add or drop centers until the solution has `count`."""
        while (now := solution.n_clusters) < count:
            new = splits(self.solver, solution, min(count - now, now), self.rng)
            solution = breathe_in(self.solver, solution, new)
        while (now := solution.n_clusters) > count:
            solution = breathe_out(self.solver, solution, min(now - count, now // 2))
        return solution


def solutions_of(
    context: MetricContext, rows: Block, counts: Sequence[int], rng: RNG
) -> dict[int, SampleSolution]:
    """Return a K-Means solution of these rows for each K."""
    with SampleSolver(context, distinct(rows), max(counts)) as solver:
        ladder = Ladder(solver, rng)
        ladder.climb(counts)
    return ladder.solutions


# Criteria that fit every K many times.


def gap(context: MetricContext, rows: Block, counts: Sequence[int], rng: RNG) -> tuple[Curve, Curve]:
    """Return the gap statistic of Tibshirani, Walther and Hastie at each K, and its standard deviation."""
    ours = solutions_of(context, rows, counts, rng)
    theirs = [
        solutions_of(context, box_like(context.profile, rows, lambda _: rng), counts, rng)
        for _ in range(GAP_REFERENCES)
    ]
    curve, deviations = {}, {}
    for k in counts:
        if all(k in solutions and solutions[k].error for solutions in theirs) and k in ours:
            logs = [math.log(solutions[k].error) for solutions in theirs]
            curve[k] = float(np.mean(logs)) - math.log(ours[k].error) if ours[k].error else math.inf
            deviations[k] = float(np.std(logs)) * math.sqrt(1 + 1 / GAP_REFERENCES)
    return curve, deviations


def gap_pick(curve: Curve, deviations: Curve) -> int | None:
    """Apply Tibshirani's rule: pick the first K that the next does not beat by more than its deviation."""
    settled = (k for k, after in pairwise(curve) if curve[k] >= curve[after] - deviations[after])
    return next(settled, max(curve, default=None))


def average_distance(context: MetricContext, rows: Block, counts: Sequence[int], rng: RNG) -> Curve:
    """Return Mirkin's average distance at each K: how much the partitions from single starts differ."""
    sample, curve = SampledRows(rows, np.arange(len(rows)), np.ones(len(rows))), {}
    with SampleSolver(context, distinct(rows), max(counts)) as solver:
        for k in (k for k in counts if 1 < k <= len(solver.rows)):
            starts = (greedy_plus_plus(context, sample, k, rng) for _ in range(SINGLE_STARTS))
            runs = [solver.solve(start).labels for start in starts]
            curve[k] = mean_mismatch(runs, solver.rows.weights)
    return curve


def mean_mismatch(runs: Sequence[Array], weights: Array) -> float:
    """Return the fraction of pairs of rows that one run puts together and another does not.

    It is averaged over all ordered pairs of runs, and pairs of rows are ordered too.
    """
    fractions = weights / weights.sum()

    def joined(labels: Array) -> float:
        return float(np.square(np.bincount(labels, fractions)).sum())

    pairs = (joined(a) + joined(b) - 2 * joined(a * (b.max() + 1) + b) for a, b in combinations(runs, 2))
    return round(2 * sum(pairs) / len(runs) ** 2, 12)  # so that equal runs tie at 0


def stability(context: MetricContext, rows: Block, counts: Sequence[int], rng: RNG) -> Curve:
    """Return Dudoit and Fridlyand's stability at each K.

    It says how well the clusters of one part of the rows predict those of another, beyond what uniform data
    achieve.
    """
    counts = [k for k in counts if 1 < k <= len(rows) // 3]
    if not counts:
        return {}
    ours = _agreement(context, rows, counts, SPLITS, rng)
    theirs = [
        _agreement(
            context, box_like(context.profile, rows, lambda _: rng), counts, SPLITS_OF_A_REFERENCE, rng
        )
        for _ in range(STABILITY_REFERENCES)
    ]
    return dict(zip(counts, (ours - np.mean(theirs, axis=0)).tolist(), strict=True))


def _agreement(context: MetricContext, rows: Block, counts: Sequence[int], splits: int, rng: RNG) -> Array:
    """Return, for each K, the median adjusted Rand index between a test part's own and predicted labels."""
    scores = np.zeros((splits, len(counts)))
    for split in range(splits):
        test, training = (
            rows.take(part) for part in np.split(np.argsort(rng.uniform(len(rows))), [len(rows) // 3])
        )
        fits = [solutions_of(context, part, counts, rng) for part in (test, training)]
        for position, k in enumerate(counts):
            if all(k in fit for fit in fits):
                labels = (context.centers(fit[k].points).labels(test) for fit in fits)
                scores[split, position] = adjusted_rand(tabulate(*labels))
    return np.asarray(np.median(scores, axis=0))
