"""Fritzke's breathing K-Means adds centers where the error is highest, and then drops those that are
missed least.
"""

import numpy as np

from dclust.algorithms.sample import FINE, ROUGH, SampleSolution, SampleSolver
from dclust.data.scaling import by_tiles
from dclust.engine.block import Array
from dclust.engine.sampling import RNG

# A move that Lloyd's iteration cannot make: give a center another category, and let rows follow it.
#
# A mode holds on to the rows that share it, so the commonest category of a cluster need not be its best.


MAX_SWAP_WORK = 2**24  # rows x centers x categorical columns, of one look at all swaps
MIN_SWAP_GAIN = 1e-9


def swap_modes(solver: SampleSolver, solution: SampleSolution) -> SampleSolution:
    while 0 < solver.rows.categorical.size * solution.n_clusters <= MAX_SWAP_WORK and solution.n_clusters > 1:
        if (swapped := _best_swap(solver, solution)) is None:
            break
        tried = solver.solve(swapped, FINE, solution.error)
        if not tried.error < solution.error:
            break
        solution = tried
    return solution


def _best_swap(solver: SampleSolver, solution: SampleSolution) -> Array | None:
    """The points after the one swap that saves most, if any does."""
    scaling, rows = solver.context.scaling, solver.rows
    count, n_shares = solution.n_clusters, len(scaling.share_weights)
    costs = solver.distances(solution.points)
    own = solution.labels == np.arange(count)[:, None]
    second = np.where(own, np.inf, costs).min(axis=0)
    lead = np.where(own, second, solution.errors) - costs  # of each center over the best of the others
    mismatch = 2 * scaling.share_weights[0] * rows.weights
    center, row = np.nonzero(lead > -mismatch)
    lead, mismatch = lead[center, row], mismatch[row]
    # A gap counts in the slot past the last share, which is then cut off.
    slots = (
        np.where(rows.categorical >= 0, rows.categorical + scaling.offsets, n_shares)[row]
        + (center * (n_shares + 1))[:, None]
    )

    def by_category(values: Array) -> Array:
        totals = np.bincount(slots.ravel(), np.repeat(values, slots.shape[1]), count * (n_shares + 1))
        return totals.reshape(count, -1)[:, :-1]

    if_matched, if_unmatched = (
        by_category(mismatch + np.minimum(lead, 0)),
        by_category(lead.clip(0, mismatch)),
    )
    modes = solution.points[:, scaling.n_numeric :]
    gains = (if_matched - scaling.by_column(np.add, if_unmatched * modes)) * (1 - modes)
    best_center, share = divmod(int(gains.argmax()), n_shares)
    if not gains[best_center, share] > MIN_SWAP_GAIN * solution.error:
        return None
    points = solution.points.copy()
    points[best_center, scaling.n_numeric + share] = 2
    return scaling.modal(points)


# Fritzke's breathing K-Means: add centers where the error is highest, then drop the least missed.


DEPTH = 5  # centers added in a breath, or one in twenty if that is more
MIN_GAIN = 1e-4
CLOSE = 0.003
NUDGE = 0.01
MAX_WORK = 2**39  # multiply-adds, had no row been skipped: some seconds


def breathe(solver: SampleSolver, best: SampleSolution, draws: RNG) -> SampleSolution:
    count = best.n_clusters
    depth = min(max(DEPTH, count // 20), count, len(solver.rows) - count) if count > 1 else 0
    current, enough_work = best, solver.work + MAX_WORK
    while depth > 0 and best.error > 0 and solver.work < enough_work:
        current = breath(solver, current, splits(solver, current, depth, draws), rival=best)
        if current.error >= best.error * (1 - MIN_GAIN):
            depth = depth // 2 if depth > 2 * DEPTH else depth - 1
        if current.error < best.error:
            best = current
    return best


def breath(
    solver: SampleSolver, solution: SampleSolution, new: Array, rival: SampleSolution
) -> SampleSolution:
    """The result is worked out finely only if it may beat the rival."""
    result = breathe_out(solver, breathe_in(solver, solution, new), len(new))
    return polished(solver, result) if result.error < rival.error * (1 + CLOSE) else result


def breathe_in(solver: SampleSolver, solution: SampleSolution, new: Array) -> SampleSolution:
    return solver.solve(np.vstack([solution.points, new]), ROUGH, solution.error)


def breathe_out(solver: SampleSolver, solution: SampleSolution, count: int) -> SampleSolution:
    kept = np.delete(solution.points, _least_missed(solver, solution, count), axis=0)
    return solver.solve(kept, ROUGH, solution.error)


def polished(solver: SampleSolver, solution: SampleSolution) -> SampleSolution:
    solution = solver.solve(solution.points, FINE, solution.error)
    return swap_modes(solver, solution) if solver.context.modal else solution


def splits(solver: SampleSolver, solution: SampleSolution, count: int, draws: RNG) -> Array:
    """New centers for the clusters of the highest error: beside the old one, toward one of its far rows."""
    errors = np.bincount(solution.labels, solution.errors, solution.n_clusters)
    clusters = np.argsort(-errors, kind="stable")[:count]
    rows = [draws.by_weight(solution.errors * (solution.labels == cluster), 1) for cluster in clusters]
    far, near = solver.points_at(np.concatenate(rows)), solution.points[clusters]
    return far if solver.context.modal else near + NUDGE * (far - near)


def _squared_distances(points: Array, point: Array) -> Array:
    return by_tiles(points.shape, lambda strip: np.square(points[strip] - point).sum(axis=1))


def _least_missed(solver: SampleSolver, solution: SampleSolution, count: int) -> list[int]:
    """Two close centers each look useless, so the neighbor of one that goes is spared."""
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
