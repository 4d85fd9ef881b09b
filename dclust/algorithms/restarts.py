"""A K-Means fit tries several starts, checks them against the outliers that the sample missed, and
keeps the best.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from dclust.algorithms.breathing import breath, breathe, polished
from dclust.algorithms.lloyd import (
    Assignment,
    Costliest,
    Inertia,
    LloydResult,
    NearestCenter,
    StoppingRule,
    lloyd,
    new_cache_key,
)
from dclust.algorithms.sample import ROUGH, SampleSolution, SampleSolver
from dclust.algorithms.seeding import MIN_ROWS, SEEDINGS, greedy_plus_plus
from dclust.data.centers import MetricContext, Sums
from dclust.engine.block import Array, Block, joined
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, Plan, together
from dclust.engine.sampling import RNG, SampledRows, distinct

# A second look at a solution, with what a full pass knows and a uniform sample misses.


FAR_SHARE = 16  # a pass collects one far row for so many rows of the sample
MIN_FAR_ROWS = 256
CANDIDATES = 16
MIN_GAIN = 5e-4  # for which another pass is worth while
# A center's utility overstates its loss, because its neighbors would move in.
WORTH_TRYING = 0.25
HEAVY_TAIL = 0.2  # the share of the error that, if the far rows hold it, shows that the sample misled


class OutlierSample:
    """A sample, and the costliest rows of all passes so far, which stand only for themselves."""

    def __init__(self, context: MetricContext, sample: SampledRows) -> None:
        self.context, self.sample = context, sample
        self.far_count = max(len(sample.rows) // FAR_SHARE, MIN_FAR_ROWS)
        self.far, self.far_numbers = sample.block.take(slice(0)), sample.rows[:0]

    def collect(self, points: Array, slot: str) -> Plan[Sums]:
        """An assignment of all rows, which also brings in the costliest."""
        centers = self.context.centers(points)
        sums, costliest = yield Assignment(
            centers, self.context.summing, slot, Costliest(self.far_count, centers)
        )
        self.add(costliest)
        return cast(Sums, sums)

    def add(self, costliest: SampledRows) -> None:
        self.far_numbers, first = np.unique(
            np.concatenate([self.far_numbers, costliest.rows]), return_index=True
        )
        self.far = joined(self.far, costliest.block).take(first)

    def better_points(self, points: Array, sums: Sums, draws: RNG) -> Array | None:
        rows, misled = self.rows(points, sums)
        with SampleSolver(self.context, rows, len(points)) as solver:
            best = known = solver.solve(points)
            while (new := _promising_row(solver, best, draws)) is not None:
                tried = breath(solver, best, new, rival=best)
                if tried.error >= best.error * (1 - MIN_GAIN):
                    break
                best = tried
            if misled or best is not known:
                best = breathe(solver, best, draws)
        return best.points if best.error < known.error * (1 - MIN_GAIN) else None

    def rows(self, points: Array, sums: Sums) -> tuple[Block, bool]:
        """Weighted so that each cluster has its true weight; and whether the sample alone was far off."""
        centers, cluster_weights = self.context.centers(points), self.context.summing.weights(sums)
        usual = self.sample.block.take(~np.isin(self.sample.rows, self.far_numbers))
        usual, far = (rows.labeled(centers.labels(rows)) for rows in (usual, self.far))
        in_usual, in_far = (
            np.bincount(rows.own_labels, rows.row_weights, len(points)) for rows in (usual, far)
        )
        corrections = ((cluster_weights - in_far)[usual.own_labels] / in_usual[usual.own_labels]).clip(2**-40)
        usual = usual.weighted(usual.row_weights * corrections)
        usual_error, far_error = ((centers.to_own(rows) * rows.row_weights).sum() for rows in (usual, far))
        is_part = len(self.sample.rows) < self.context.profile.n_counted
        misled = is_part and (
            corrections.min(initial=1) < 0.5 or far_error * (1 - HEAVY_TAIL) > usual_error * HEAVY_TAIL
        )
        return distinct(joined(usual, far)), bool(misled)


def _promising_row(solver: SampleSolver, solution: SampleSolution, draws: RNG) -> Array | None:
    """A far row that, as a center, may save more than the least useful center does."""
    distances = solution.errors / solver.rows.weights
    if solution.n_clusters == 1 or not distances.any():
        return None
    farthest = np.argsort(-distances, kind="stable")[: CANDIDATES**2]
    drawn = draws.by_weight(solution.errors * (distances / distances.max()), CANDIDATES)
    candidates = solver.points_at(np.unique(np.concatenate([farthest[::CANDIDATES], drawn])))
    gains = np.maximum(solution.errors - solver.distances(candidates), 0).sum(axis=1)
    return candidates[[gains.argmax()]] if gains.max() > WORTH_TRYING * solution.utilities.min() else None


# A whole fit: starts, Lloyd's iteration on all rows, and the choice among restarts.


STARTS = ("auto", *SEEDINGS)
SECOND_LOOKS = 2
# Among few rows there are many close local minima, so the search is repeated until it has covered so many.
FEW_ROWS, MAX_SEARCHES = 1024, 4
SHARING_VALUES = 2**21  # in the centers of restarts that share a pass


def restarts_at_once(center_values: int) -> int:
    """Large models fill the memory, and take far longer than the read that they would share.

    The budget has no say in this, for a resumed run must ask for the same passes.
    """
    return max(SHARING_VALUES // center_values, 1)


class KMeansResult(NamedTuple):
    nearest: NearestCenter
    n_iter: int


@dataclass(frozen=True)
class KMeansSearch:
    context: MetricContext
    sample: SampledRows
    stop: StoppingRule
    seed: int
    larger: SampledRows | None = None  # a sample to refine the solution on

    def best_of(self, restarts: int, n_clusters: int, init: str | Array) -> Plan[KMeansResult]:
        """The restart of least inertia, the earliest among equals. They share their passes, in groups."""
        if restarts == 1:
            return (yield from self._fits([0], n_clusters, init))[0]
        size = restarts_at_once(n_clusters * len(self.context.scaling.point_factors))
        best, least = None, math.inf
        for first in range(0, restarts, size):
            fits = yield from self._fits(range(restarts)[first : first + size], n_clusters, init)
            totals = yield Fused([Labeled(fit.nearest, Inertia(fit.nearest.centers)) for fit in fits])
            for fit, total in zip(fits, totals, strict=True):
                if best is None or total.inertia < least:
                    best, least = fit, total.inertia
        assert best is not None
        return best

    def _fits(self, restarts: Sequence[int], n_clusters: int, init: str | Array) -> Plan[list[KMeansResult]]:
        slots = [new_cache_key() for _ in restarts]
        runs = yield from together(
            [self.run(n_clusters, init, restart, slot) for restart, slot in zip(restarts, slots, strict=True)]
        )
        return [
            KMeansResult(NearestCenter(self.context.centers(run.points), slot), run.n_iter)
            for slot, run in zip(slots, runs, strict=True)
        ]

    def run(self, n_clusters: int, init: str | Array, restart: int, slot: str) -> Plan[LloydResult]:
        if not isinstance(init, str):
            return lloyd(self.context, init, self.stop, slot)
        current_progress().begin("Searching a sample", None)
        draws = RNG(self.seed, f"start {restart}")
        if init != "auto":
            return lloyd(
                self.context, SEEDINGS[init](self.context, self.sample, n_clusters, draws), self.stop, slot
            )
        points = self._refined(self.solve_sample(n_clusters, draws))
        if self.context.profile.n_counted <= min(len(self.sample.rows), MIN_ROWS):  # no row went unseen
            return lloyd(self.context, points, self.stop, slot)
        return self.from_sample_solution(points, OutlierSample(self.context, self.sample), draws, slot)

    def solve_sample(self, n_clusters: int, draws: RNG) -> Array:
        with SampleSolver(self.context, distinct(self.sample.block), n_clusters) as solver:
            solutions = []
            for _ in range(min(max(FEW_ROWS // len(solver.rows), 1), MAX_SEARCHES)):
                start = greedy_plus_plus(self.context, self.sample, n_clusters, draws)
                solutions.append(breathe(solver, polished(solver, solver.solve(start, ROUGH)), draws))
            best = min(solutions, key=lambda solution: solution.error)
            is_all = len(self.sample.rows) == self.context.profile.n_counted
            return (
                solver.solve(best.points, 0, best.error) if is_all else best
            ).points  # a fixed point is cheap

    def _refined(self, points: Array) -> Array:
        if self.larger is None:
            return points
        with SampleSolver(self.context, self.larger.block, len(points)) as solver:
            return solver.run(lloyd(solver.context, points, self.stop, new_cache_key())).points

    def from_sample_solution(
        self, points: Array, evidence: OutlierSample, draws: RNG, slot: str, sums: Sums | None = None
    ) -> Plan[LloydResult]:
        """The first full pass also collects the far rows, in which a small cluster may hide.

        `sums` are those of that pass, if the caller has made it.
        """
        for _ in range(SECOND_LOOKS):
            sums = sums or (yield from evidence.collect(points, slot))
            if (better := evidence.better_points(points, sums, draws)) is None:
                break
            points, sums = better, None
        return (yield from lloyd(self.context, points, self.stop, slot, sums))
