"""Greedy k-means++ in batches: for thousands of centres, one at a time would take most of a fit."""

import numpy as np

from dclust.engine.block import Array, Block
from dclust.engine.per_row import Gather
from dclust.engine.randomness import Draws
from dclust.engine.reduction import once
from dclust.methods.kmeans.sample import SampleSolver

GROWTH = 8  # a batch adds one centre for so many
TRIALS = 4  # candidates for each


def seeded(solver: SampleSolver, count: int, draws: Draws) -> Array:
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
    centres = solver.geometry.centres(solver.points_at(positions))

    def measure(block: Block) -> Array:
        labels = centres.labels(block)
        return np.stack([labels, centres.to_own(block.labelled(labels))], axis=1)

    labels, distances = solver.run(once(Gather(measure))).T
    return labels.astype(np.intp), distances * solver.rows.weights
