"""A second look at a solution, with what a full pass knows and a uniform sample misses."""

from typing import cast

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array, Block, joined
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked, distinct
from dclust.methods.kmeans.assignment import Assignment
from dclust.methods.kmeans.breathing import breath, breathe
from dclust.methods.kmeans.errors import Costliest
from dclust.methods.kmeans.sample import SampleSolver, Solution

FAR_SHARE = 16  # a pass collects one far row for so many rows of the sample
FEWEST_FAR_ROWS = 256
CANDIDATES = 16
LEAST_GAIN = 5e-4  # for which another pass is worth while
# A centre's utility overstates its loss, because its neighbours would move in.
WORTH_TRYING = 0.25
HEAVY_TAIL = 0.2  # the share of the error that, if the far rows hold it, shows that the sample misled


class Evidence:
    """A sample, and the costliest rows of all passes so far, which stand only for themselves."""

    def __init__(self, geometry: Geometry, sample: Picked) -> None:
        self.geometry, self.sample = geometry, sample
        self.far_count = max(len(sample.rows) // FAR_SHARE, FEWEST_FAR_ROWS)
        self.far, self.far_numbers = sample.block.take(slice(0)), sample.rows[:0]

    def collect(self, points: Array, slot: str) -> Plan[Sums]:
        """An assignment of all rows, which also brings in the costliest."""
        centres = self.geometry.centres(points)
        sums, costliest = yield Assignment(
            centres, self.geometry.summing, slot, Costliest(self.far_count, centres)
        )
        self.add(costliest)
        return cast(Sums, sums)

    def add(self, costliest: Picked) -> None:
        self.far_numbers, first = np.unique(
            np.concatenate([self.far_numbers, costliest.rows]), return_index=True
        )
        self.far = joined(self.far, costliest.block).take(first)

    def better_points(self, points: Array, sums: Sums, draws: Draws) -> Array | None:
        rows, misled = self.rows(points, sums)
        with SampleSolver(self.geometry, rows, len(points)) as solver:
            best = known = solver.solve(points)
            while (new := _promising_row(solver, best, draws)) is not None:
                tried = breath(solver, best, new, rival=best)
                if tried.error >= best.error * (1 - LEAST_GAIN):
                    break
                best = tried
            if misled or best is not known:
                best = breathe(solver, best, draws)
        return best.points if best.error < known.error * (1 - LEAST_GAIN) else None

    def rows(self, points: Array, sums: Sums) -> tuple[Block, bool]:
        """Weighted so that each cluster has its true weight; and whether the sample alone was far off."""
        centres, cluster_weights = self.geometry.centres(points), self.geometry.summing.weights(sums)
        usual = self.sample.block.take(~np.isin(self.sample.rows, self.far_numbers))
        usual, far = (rows.labelled(centres.labels(rows)) for rows in (usual, self.far))
        in_usual, in_far = (
            np.bincount(rows.own_labels, rows.row_weights, len(points)) for rows in (usual, far)
        )
        corrections = ((cluster_weights - in_far)[usual.own_labels] / in_usual[usual.own_labels]).clip(2**-40)
        usual = usual.weighted(usual.row_weights * corrections)
        usual_error, far_error = ((centres.to_own(rows) * rows.row_weights).sum() for rows in (usual, far))
        is_part = len(self.sample.rows) < self.geometry.profile.n_counted
        misled = is_part and (
            corrections.min(initial=1) < 0.5 or far_error * (1 - HEAVY_TAIL) > usual_error * HEAVY_TAIL
        )
        return distinct(joined(usual, far)), bool(misled)


def _promising_row(solver: SampleSolver, solution: Solution, draws: Draws) -> Array | None:
    """A far row that, as a centre, may save more than the least useful centre does."""
    distances = solution.errors / solver.rows.weights
    if solution.n_clusters == 1 or not distances.any():
        return None
    farthest = np.argsort(-distances, kind="stable")[: CANDIDATES**2]
    drawn = draws.by_weight(solution.errors * (distances / distances.max()), CANDIDATES)
    candidates = solver.points_at(np.unique(np.concatenate([farthest[::CANDIDATES], drawn])))
    gains = np.maximum(solution.errors - solver.distances(candidates), 0).sum(axis=1)
    return candidates[[gains.argmax()]] if gains.max() > WORTH_TRYING * solution.utilities.min() else None
