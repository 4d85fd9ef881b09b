"""Breathing K-Means (Fritzke, 2020) escapes the local minima of Lloyd's iteration by moving whole centers.

A breath adds centers where the error is highest, and then drops as many of those that are missed least.
Breaths get shallower whenever one brings no gain. Where centers hold modes, `swap_modes` makes a second kind
of move. All of it runs on a sample in memory.
"""

import numpy as np

from dclust.algorithms.sample import FINE, ROUGH, SampleSolution, SampleSolver
from dclust.data.scaling import by_tiles
from dclust.engine.block import Array
from dclust.engine.sampling import RNG

MAX_SWAP_WORK = 2**24  # rows x centers x categorical columns, above which modes are not swapped
MIN_SWAP_GAIN = 1e-9  # the fraction of the error that a swap must save
DEPTH = 5  # the first breath adds this many centers, or one in twenty if that is more
MIN_GAIN = 1e-4  # a breath that saves less than this fraction of the error is followed by a shallower one
CLOSE = 0.003  # a rough result within this fraction of the best error may still beat it
NUDGE = 0.01  # a new center starts this fraction of the way from an old one to a row
MAX_WORK = 2**39  # multiply-adds of one search, had no row been skipped; this takes some seconds


def breathe(solver: SampleSolver, best: SampleSolution, rng: RNG) -> SampleSolution:
    """Improve a solution by ever shallower breaths, and return the best one seen."""
    count = best.n_clusters
    depth = min(max(DEPTH, count // 20), count, len(solver.rows) - count) if count > 1 else 0
    current, enough_work = best, solver.work + MAX_WORK
    while depth > 0 and best.error > 0 and solver.work < enough_work:
        current = breath(solver, current, splits(solver, current, depth, rng), rival=best)
        if current.error >= best.error * (1 - MIN_GAIN):
            depth = depth // 2 if depth > 2 * DEPTH else depth - 1
        if current.error < best.error:
            best = current
    return best


def breath(
    solver: SampleSolver, solution: SampleSolution, new: Array, rival: SampleSolution
) -> SampleSolution:
    """Add the `new` centers and drop as many. The result is polished only if it may beat the rival."""
    result = breathe_out(solver, breathe_in(solver, solution, new), len(new))
    return polished(solver, result) if result.error < rival.error * (1 + CLOSE) else result


def breathe_in(solver: SampleSolver, solution: SampleSolution, new: Array) -> SampleSolution:
    """Add the `new` centers, and let all centers settle roughly."""
    return solver.solve(np.vstack([solution.points, new]), ROUGH, solution.error)


def breathe_out(solver: SampleSolver, solution: SampleSolution, count: int) -> SampleSolution:
    """Drop the `count` centers that are missed least, and let the others settle roughly."""
    kept = np.delete(solution.points, _least_missed(solver, solution, count), axis=0)
    return solver.solve(kept, ROUGH, solution.error)


def splits(solver: SampleSolver, solution: SampleSolution, count: int, rng: RNG) -> Array:
    """Return a new center for each of the `count` clusters of the highest error.

    It lies beside the old center, toward a row that is drawn by its error. A mode cannot move so little, so
    there it is the row itself.
    """
    errors = np.bincount(solution.labels, solution.errors, solution.n_clusters)
    clusters = np.argsort(-errors, kind="stable")[:count]
    rows = [rng.by_weight(solution.errors * (solution.labels == cluster), 1) for cluster in clusters]
    far, near = solver.points_at(np.concatenate(rows)), solution.points[clusters]
    return far if solver.context.modal else near + NUDGE * (far - near)


def _least_missed(solver: SampleSolver, solution: SampleSolution, count: int) -> list[int]:
    """Choose centers to drop. Two close ones each look useless, so a dropped one's neighbor is spared."""
    points = solution.points * solver.context.scaling.point_factors
    dropped: list[int] = []
    spared: set[int] = set()
    for center in np.argsort(solution.utilities, kind="stable").tolist():
        if center in spared:
            continue
        dropped.append(center)
        if len(dropped) == count:
            break
        distances = _squared_distances(points, points[center])
        distances[dropped] = np.inf
        if len(spared) + count < len(points):
            spared.add(int(distances.argmin()))
    return dropped


def _squared_distances(points: Array, point: Array) -> Array:
    return by_tiles(points.shape, lambda tile: np.square(points[tile] - point).sum(axis=1))


def polished(solver: SampleSolver, solution: SampleSolution) -> SampleSolution:
    """Run a solution to the fine tolerance, and swap its modes if it has any."""
    solution = solver.solve(solution.points, FINE, solution.error)
    return swap_modes(solver, solution) if solver.context.modal else solution


def swap_modes(solver: SampleSolver, solution: SampleSolution) -> SampleSolution:
    """Give a center another category and let the rows follow it, for as long as that lowers the error.

    Lloyd's iteration cannot make this move. A mode holds on to the rows that share it, so the commonest
    category of a cluster need not be its best.
    """
    while 0 < solver.rows.categorical.size * solution.n_clusters <= MAX_SWAP_WORK and solution.n_clusters > 1:
        if (swapped := _best_swap(solver, solution)) is None:
            break
        tried = solver.solve(swapped, FINE, solution.error)
        if not tried.error < solution.error:
            break
        solution = tried
    return solution


def _best_swap(solver: SampleSolver, solution: SampleSolution) -> Array | None:
    """Return the centers after the one swap that saves most, or None if none saves anything."""
    scaling, rows = solver.context.scaling, solver.rows
    count, n_shares = solution.n_clusters, len(scaling.share_weights)
    costs = solver.distances(solution.points)
    own = solution.labels == np.arange(count)[:, None]
    second = np.where(own, np.inf, costs).min(axis=0)
    lead = np.where(own, second, solution.errors) - costs  # of each center over the best of the others
    mismatch = 2 * scaling.share_weights[0] * rows.weights
    center, row = np.nonzero(lead > -mismatch)
    lead, mismatch = lead[center, row], mismatch[row]
    # A missing value is counted in an extra bin after the last category, which is then cut off.
    bins = (
        np.where(rows.categorical >= 0, rows.categorical + scaling.offsets, n_shares)[row]
        + (center * (n_shares + 1))[:, None]
    )

    def by_category(values: Array) -> Array:
        totals = np.bincount(bins.ravel(), np.repeat(values, bins.shape[1]), count * (n_shares + 1))
        return totals.reshape(count, -1)[:, :-1]

    if_matched, if_unmatched = (
        by_category(mismatch + np.minimum(lead, 0)),
        by_category(lead.clip(0, mismatch)),
    )
    modes = solution.points[:, scaling.n_numeric :]
    gains = (if_matched - scaling.by_column(np.add, if_unmatched * modes)) * (1 - modes)
    best_center, category = divmod(int(gains.argmax()), n_shares)
    if not gains[best_center, category] > MIN_SWAP_GAIN * solution.error:
        return None
    points = solution.points.copy()
    points[best_center, scaling.n_numeric + category] = 2
    return scaling.modal(points)
