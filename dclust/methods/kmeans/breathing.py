"""Fritzke's breathing K-Means: add centres where the error is highest, then drop the least missed."""

import numpy as np

from dclust.data.sparse_shares import by_strips
from dclust.engine.block import Array
from dclust.engine.randomness import Draws
from dclust.methods.kmeans.mode_swaps import swap_modes
from dclust.methods.kmeans.sample import FINE, ROUGH, SampleSolver, Solution

DEPTH = 5  # centres added in a breath, or one in twenty if that is more
LEAST_GAIN = 1e-4
CLOSE = 0.003
NUDGE = 0.01
MOST_WORK = 2**39  # multiply-adds, had no row been skipped: some seconds


def breathe(solver: SampleSolver, best: Solution, draws: Draws) -> Solution:
    count = best.n_clusters
    depth = min(max(DEPTH, count // 20), count, len(solver.rows) - count) if count > 1 else 0
    current, enough_work = best, solver.work + MOST_WORK
    while depth > 0 and best.error > 0 and solver.work < enough_work:
        current = breath(solver, current, splits(solver, current, depth, draws), rival=best)
        if current.error >= best.error * (1 - LEAST_GAIN):
            depth = depth // 2 if depth > 2 * DEPTH else depth - 1
        if current.error < best.error:
            best = current
    return best


def breath(solver: SampleSolver, solution: Solution, new: Array, rival: Solution) -> Solution:
    """The result is worked out finely only if it may beat the rival."""
    result = breathe_out(solver, breathe_in(solver, solution, new), len(new))
    return polished(solver, result) if result.error < rival.error * (1 + CLOSE) else result


def breathe_in(solver: SampleSolver, solution: Solution, new: Array) -> Solution:
    return solver.solve(np.vstack([solution.points, new]), ROUGH, solution.error)


def breathe_out(solver: SampleSolver, solution: Solution, count: int) -> Solution:
    kept = np.delete(solution.points, _least_missed(solver, solution, count), axis=0)
    return solver.solve(kept, ROUGH, solution.error)


def polished(solver: SampleSolver, solution: Solution) -> Solution:
    solution = solver.solve(solution.points, FINE, solution.error)
    return swap_modes(solver, solution) if solver.geometry.modal else solution


def splits(solver: SampleSolver, solution: Solution, count: int, draws: Draws) -> Array:
    """New centres for the clusters of the highest error: beside the old one, toward one of its far rows."""
    errors = np.bincount(solution.labels, solution.errors, solution.n_clusters)
    clusters = np.argsort(-errors, kind="stable")[:count]
    rows = [draws.by_weight(solution.errors * (solution.labels == cluster), 1) for cluster in clusters]
    far, near = solver.points_at(np.concatenate(rows)), solution.points[clusters]
    return far if solver.geometry.modal else near + NUDGE * (far - near)


def _squared_distances(points: Array, point: Array) -> Array:
    return by_strips(points.shape, lambda strip: np.square(points[strip] - point).sum(axis=1))


def _least_missed(solver: SampleSolver, solution: Solution, count: int) -> list[int]:
    """Two close centres each look useless, so the neighbour of one that goes is spared."""
    points = solution.points * solver.geometry.space.point_factors
    dropped: list[int] = []
    spared: set[int] = set()
    for centre in np.argsort(solution.utilities, kind="stable").tolist():
        if centre in spared:
            continue
        dropped.append(centre)
        if len(dropped) == count:
            break
        distances = _squared_distances(points, points[centre])
        distances[dropped] = np.inf
        if len(spared) + count < len(points):
            spared.add(int(distances.argmin()))
    return dropped
