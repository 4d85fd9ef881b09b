"""A whole fit: starts, Lloyd's iteration on all rows, and the choice among restarts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array
from dclust.engine.per_row import Labelled
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, Together, together
from dclust.engine.sampling import Picked, distinct
from dclust.methods.kmeans.assignment import Nearest, new_slot
from dclust.methods.kmeans.breathing import breathe, polished
from dclust.methods.kmeans.errors import Inertia
from dclust.methods.kmeans.far_rows import Evidence
from dclust.methods.kmeans.lloyd import Run, Stop, lloyd
from dclust.methods.kmeans.sample import ROUGH, SampleSolver
from dclust.methods.kmeans.seeding import FEWEST_ROWS, SEEDINGS, greedy_plus_plus

STARTS = ("auto", *SEEDINGS)
SECOND_LOOKS = 2
# Among few rows there are many close local minima, so the search is repeated until it has covered so many.
FEW_ROWS, MOST_SEARCHES = 1024, 4
SHARING_VALUES = 2**21  # in the centres of restarts that share a pass


def restarts_at_once(centre_values: int) -> int:
    """Large models fill the memory, and take far longer than the read that they would share.

    The budget has no say in this, for a resumed run must ask for the same passes.
    """
    return max(SHARING_VALUES // centre_values, 1)


class Fit(NamedTuple):
    nearest: Nearest
    n_iter: int


@dataclass(frozen=True)
class Fitting:
    geometry: Geometry
    sample: Picked
    stop: Stop
    seed: int
    larger: Picked | None = None  # a sample to refine the solution on

    def best_of(self, restarts: int, n_clusters: int, init: str | Array) -> Plan[Fit]:
        """The restart of least inertia, the earliest among equals. They share their passes, in groups."""
        if restarts == 1:
            return (yield from self._fits([0], n_clusters, init))[0]
        size = restarts_at_once(n_clusters * len(self.geometry.space.point_factors))
        best, least = None, math.inf
        for first in range(0, restarts, size):
            fits = yield from self._fits(range(restarts)[first : first + size], n_clusters, init)
            totals = yield Together([Labelled(fit.nearest, Inertia(fit.nearest.centres)) for fit in fits])
            for fit, total in zip(fits, totals, strict=True):
                if best is None or total.inertia < least:
                    best, least = fit, total.inertia
        assert best is not None
        return best

    def _fits(self, restarts: Sequence[int], n_clusters: int, init: str | Array) -> Plan[list[Fit]]:
        slots = [new_slot() for _ in restarts]
        runs = yield from together(
            [self.run(n_clusters, init, restart, slot) for restart, slot in zip(restarts, slots, strict=True)]
        )
        return [
            Fit(Nearest(self.geometry.centres(run.points), slot), run.n_iter)
            for slot, run in zip(slots, runs, strict=True)
        ]

    def run(self, n_clusters: int, init: str | Array, restart: int, slot: str) -> Plan[Run]:
        if not isinstance(init, str):
            return lloyd(self.geometry, init, self.stop, slot)
        watcher().begin("Searching a sample", None)
        draws = Draws(self.seed, f"start {restart}")
        if init != "auto":
            return lloyd(
                self.geometry, SEEDINGS[init](self.geometry, self.sample, n_clusters, draws), self.stop, slot
            )
        points = self._refined(self.solve_sample(n_clusters, draws))
        if self.geometry.profile.n_counted <= min(len(self.sample.rows), FEWEST_ROWS):  # no row went unseen
            return lloyd(self.geometry, points, self.stop, slot)
        return self.from_sample_solution(points, Evidence(self.geometry, self.sample), draws, slot)

    def solve_sample(self, n_clusters: int, draws: Draws) -> Array:
        with SampleSolver(self.geometry, distinct(self.sample.block), n_clusters) as solver:
            solutions = []
            for _ in range(min(max(FEW_ROWS // len(solver.rows), 1), MOST_SEARCHES)):
                start = greedy_plus_plus(self.geometry, self.sample, n_clusters, draws)
                solutions.append(breathe(solver, polished(solver, solver.solve(start, ROUGH)), draws))
            best = min(solutions, key=lambda solution: solution.error)
            is_all = len(self.sample.rows) == self.geometry.profile.n_counted
            return (
                solver.solve(best.points, 0, best.error) if is_all else best
            ).points  # a fixed point is cheap

    def _refined(self, points: Array) -> Array:
        if self.larger is None:
            return points
        with SampleSolver(self.geometry, self.larger.block, len(points)) as solver:
            return solver.run(lloyd(solver.geometry, points, self.stop, new_slot())).points

    def from_sample_solution(
        self, points: Array, evidence: Evidence, draws: Draws, slot: str, sums: Sums | None = None
    ) -> Plan[Run]:
        """The first full pass also collects the far rows, in which a small cluster may hide.

        `sums` are those of that pass, if the caller has made it.
        """
        for _ in range(SECOND_LOOKS):
            sums = sums or (yield from evidence.collect(points, slot))
            if (better := evidence.better_points(points, sums, draws)) is None:
                break
            points, sums = better, None
        return (yield from lloyd(self.geometry, points, self.stop, slot, sums))
