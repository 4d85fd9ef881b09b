"""These criteria judge each number of clusters, by its error, by reference data or by resampling."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from dclust.algorithms.breathing import breathe, breathe_in, breathe_out, polished, splits
from dclust.algorithms.contingency import adjusted_rand, tabulate
from dclust.algorithms.sample import SampleSolution, SampleSolver
from dclust.algorithms.seeding import greedy_plus_plus
from dclust.data.centers import MetricContext
from dclust.data.synthetic import box_like, uniform_like
from dclust.engine.block import Array, Block
from dclust.engine.sampling import RNG, SampledRows, distinct

# The rules that need only the error at each K, and how every rule picks from its curve.


# A rule's value at each K where it is defined.
Curve = dict[int, float]

CHEAP = ("calinski_harabasz", "silhouette", "lerman", "hartigan", "jump")
COSTLY = ("gap", "average_distance", "stability")  # they fit every K many times
LOWER_IS_BETTER = ("lerman", "average_distance")
HARTIGAN_THRESHOLD = 10


def calinski_harabasz(errors: Curve, counts: Sequence[int], n_rows: float) -> Curve:
    return {
        k: _ratio((errors[1] - errors[k]) * (n_rows - k), errors[k] * (k - 1))
        for k in counts
        if 1 < k < n_rows
    }


def hartigan(errors: Curve, counts: Sequence[int], n_rows: float) -> Curve:
    return {
        k: _ratio((errors[k] - errors[k + 1]) * (n_rows - k - 1), errors[k + 1])
        for k in counts
        if {k, k + 1} <= errors.keys()
    }


def jump(errors: Curve, counts: Sequence[int], n_columns: int) -> Curve:
    """In units of the transformed error at the largest K, because the power overflows with many columns."""
    least = min((errors[k] for k in counts if errors[k]), default=1)

    def transformed(k: int) -> float:
        return 0 if k == 0 else min(least / errors[k], 1) ** (n_columns / 2) if errors[k] else math.inf

    return {k: transformed(k) - transformed(k - 1) for k in counts if k == 1 or errors.get(k - 1)}


def ranked(name: str, curve: Curve) -> list[int]:
    """The best K first; the smaller among equals."""
    sign = 1 if name in LOWER_IS_BETTER else -1
    return sorted(curve, key=lambda k: (sign * curve[k], k))


def hartigan_pick(curve: Curve) -> int | None:
    """The first K at which another cluster adds little. On many rows none does: then the sharpest fall."""
    small = (k for k, value in curve.items() if value <= HARTIGAN_THRESHOLD)
    return next(small, None) or next(iter(ranked("falls", falls(curve))), None)


def falls(gains: Curve) -> Curve:
    """For each K, what its last cluster gained against the next."""
    return {after: _ratio(gains[before], gains[after]) for before, after in pairwise(gains)}


def gap_pick(curve: Curve, deviations: Curve) -> int | None:
    """Tibshirani's rule: the first K that the next does not beat by more than its deviation."""
    settled = (k for k, after in pairwise(curve) if curve[k] >= curve[after] - deviations[after])
    return next(settled, max(curve, default=None))


def highest_after(curve: Curve) -> Curve:
    """Each value raised to the largest of those from it on, which evens out a lucky or unlucky fit."""
    return {start: max(value for k, value in curve.items() if k >= start) for start in curve}


def _ratio(above: float, below: float) -> float:
    return above / below if below > 0 else math.inf if above > 0 else 0


# Solutions for many K on one sample, each started from its neighbor's.


class Ladder:
    """Climbing past a K and coming down to it again is one deep breath, which all K share."""

    def __init__(self, solver: SampleSolver, draws: RNG) -> None:
        self.solver, self.draws = solver, draws
        self.solutions = {1: solver.assess(solver.context.grand_center[None])}
        self._refined = {1}

    @property
    def errors(self) -> dict[int, float]:
        return {count: solution.error for count, solution in sorted(self.solutions.items())}

    def climb(self, counts: Iterable[int]) -> None:
        """Solve these K too, up to the number of distinct rows."""
        most = len(self.solver.rows)
        new = sorted({min(count, most) for count in counts} - set(self.solutions))
        if not new:
            return
        solution = self.solutions[max(count for count in self.solutions if count < new[0])]
        for count in new:
            solution = self.solutions[count] = self._resized(solution, count)
        solution = self._resized(solution, min(new[-1] + 2 + new[-1] // 8, most))
        for count in reversed(new):
            self._offer(self._resized(solution, count))
            solution = self.solutions[count]

    def refine(self, count: int) -> bool:
        """Search harder at one K, and pass the gain on to its neighbors. False if that has been done."""
        if count in self._refined:
            return False
        self._refined.add(count)
        self._offer(breathe(self.solver, polished(self.solver, self.solutions[count]), self.draws))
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
        if solution.error < self.solutions[solution.n_clusters].error:
            self.solutions[solution.n_clusters] = solution

    def _resized(self, solution: SampleSolution, count: int) -> SampleSolution:
        while (now := solution.n_clusters) < count:
            new = splits(self.solver, solution, min(count - now, now), self.draws)
            solution = breathe_in(self.solver, solution, new)
        while (now := solution.n_clusters) > count:
            solution = breathe_out(self.solver, solution, min(now - count, now // 2))
        return solution


# Whether data have more structure than featureless rows.


CLOUDS = 3
# The data must beat the clouds' error by this share times the root of K, since their quick fits are a little
# worse the larger K is, and by so many of their deviations.
MIN_LEAD, DEVIATIONS = 0.01, 3


def has_structure(context: MetricContext, rows: Block, points: Array, draws: RNG) -> bool:
    """Whether these centers explain more than as many do of a cloud with the same principal variances.

    A uniform cloud is the hardest rival: any other single hump gains less from being cut up.
    """
    with SampleSolver(context, rows, len(points)) as solver:
        ours = _unexplained(solver, solver.solve(points))
    plain = replace(context, scaling=replace(context.scaling, factors=np.ones(context.scaling.n_numeric)))
    widths = np.sqrt(12 * _principal_variances(context, rows))
    theirs = []
    for _ in range(CLOUDS):
        cloud = uniform_like(context.profile, rows, 0, widths, lambda _: draws)
        with SampleSolver(plain, cloud, len(points)) as solver:
            ladder = Ladder(solver, draws)
            ladder.climb([len(points)])
            theirs.append(_unexplained(solver, solver.solve(ladder.solutions[max(ladder.solutions)].points)))
    margin = MIN_LEAD * math.sqrt(len(points)) * float(np.mean(theirs)) + DEVIATIONS * float(
        np.std(theirs, ddof=1)
    )
    return ours < float(np.mean(theirs)) - margin


def _unexplained(solver: SampleSolver, solution: SampleSolution) -> float:
    total = solver.assess(solver.context.grand_center[None]).error
    return solution.error / total if total else 1


def _principal_variances(context: MetricContext, rows: Block) -> Array:
    centered = np.nan_to_num((rows.numeric - context.profile.means) * context.scaling.factors)
    centered *= np.sqrt(rows.row_weights / rows.row_weights.sum())[:, None]
    variances = np.zeros(centered.shape[1])
    if centered.any():
        unit = 2.0 ** math.frexp(np.abs(centered).max())[1]
        small = centered / unit
        values = np.linalg.eigvalsh(small.T @ small if len(small) > len(variances) else small @ small.T)[::-1]
        # LAPACK's last bits differ between machines, and must not reach the result.
        fractions, exponents = np.frexp(np.where(values > 1e-9 * values[0], values, 0))
        variances[: len(values)] = np.ldexp(np.round(fractions * 256) / 256, exponents) * unit**2
    return variances


# The rules that fit every K many times: the gap, the average distance and stability.


GAP_REFERENCES = 10
SINGLE_STARTS = 20
SPLITS, STABILITY_REFERENCES, SPLITS_OF_A_REFERENCE = 10, 5, 3


def gap(context: MetricContext, rows: Block, counts: Sequence[int], draws: RNG) -> tuple[Curve, Curve]:
    """Tibshirani, Walther and Hastie's statistic, and its deviation."""
    ours = _solutions(context, rows, counts, draws)
    theirs = [
        _solutions(context, box_like(context.profile, rows, lambda _: draws), counts, draws)
        for _ in range(GAP_REFERENCES)
    ]
    curve, deviations = {}, {}
    for k in counts:
        if all(k in solutions and solutions[k].error for solutions in theirs) and k in ours:
            logs = [math.log(solutions[k].error) for solutions in theirs]
            curve[k] = float(np.mean(logs)) - math.log(ours[k].error) if ours[k].error else math.inf
            deviations[k] = float(np.std(logs)) * math.sqrt(1 + 1 / GAP_REFERENCES)
    return curve, deviations


def average_distance(context: MetricContext, rows: Block, counts: Sequence[int], draws: RNG) -> Curve:
    """Mirkin's: how much the results of single starts differ."""
    sample, curve = SampledRows(rows, np.arange(len(rows)), np.ones(len(rows))), {}
    with SampleSolver(context, distinct(rows), max(counts)) as solver:
        for k in (k for k in counts if 1 < k <= len(solver.rows)):
            starts = (greedy_plus_plus(context, sample, k, draws) for _ in range(SINGLE_STARTS))
            runs = [solver.solve(start).labels for start in starts]
            curve[k] = mean_mismatch(runs, solver.rows.weights)
    return curve


def mean_mismatch(runs: Sequence[Array], weights: Array) -> float:
    """Over all ordered pairs of runs: the share of ordered pairs of rows that just one of the two joins."""
    shares = weights / weights.sum()

    def joined(labels: Array) -> float:
        return float(np.square(np.bincount(labels, shares)).sum())

    pairs = (joined(a) + joined(b) - 2 * joined(a * (b.max() + 1) + b) for a, b in combinations(runs, 2))
    return round(2 * sum(pairs) / len(runs) ** 2, 12)  # so that equal runs tie at 0


def stability(context: MetricContext, rows: Block, counts: Sequence[int], draws: RNG) -> Curve:
    """Dudoit and Fridlyand's: how well one part's clusters predict another's, beyond uniform data."""
    counts = [k for k in counts if 1 < k <= len(rows) // 3]
    if not counts:
        return {}
    ours = _agreement(context, rows, counts, SPLITS, draws)
    theirs = [
        _agreement(
            context, box_like(context.profile, rows, lambda _: draws), counts, SPLITS_OF_A_REFERENCE, draws
        )
        for _ in range(STABILITY_REFERENCES)
    ]
    return dict(zip(counts, (ours - np.mean(theirs, axis=0)).tolist(), strict=True))


def _agreement(context: MetricContext, rows: Block, counts: Sequence[int], splits: int, draws: RNG) -> Array:
    scores = np.zeros((splits, len(counts)))
    for split in range(splits):
        test, training = (
            rows.take(part) for part in np.split(np.argsort(draws.uniform(len(rows))), [len(rows) // 3])
        )
        fits = [_solutions(context, part, counts, draws) for part in (test, training)]
        for position, k in enumerate(counts):
            if all(k in fit for fit in fits):
                labels = (context.centers(fit[k].points).labels(test) for fit in fits)
                scores[split, position] = adjusted_rand(tabulate(*labels))
    return np.asarray(np.median(scores, axis=0))


def _solutions(
    context: MetricContext, rows: Block, counts: Sequence[int], draws: RNG
) -> dict[int, SampleSolution]:
    with SampleSolver(context, distinct(rows), max(counts)) as solver:
        ladder = Ladder(solver, draws)
        ladder.climb(counts)
    return ladder.solutions
