"""A move that Lloyd's iteration cannot make: give a centre another category, and let rows follow it.

A mode holds on to the rows that share it, so the commonest category of a cluster need not be its best.
"""

import numpy as np

from dclust.engine.block import Array
from dclust.methods.kmeans.sample import FINE, SampleSolver, Solution

MOST_WORK = 2**24  # rows x centres x categorical columns, of one look at all swaps
LEAST_GAIN = 1e-9


def swap_modes(solver: SampleSolver, solution: Solution) -> Solution:
    while 0 < solver.rows.codes.size * solution.n_clusters <= MOST_WORK and solution.n_clusters > 1:
        if (swapped := _best_swap(solver, solution)) is None:
            break
        tried = solver.solve(swapped, FINE, solution.error)
        if not tried.error < solution.error:
            break
        solution = tried
    return solution


def _best_swap(solver: SampleSolver, solution: Solution) -> Array | None:
    """The points after the one swap that saves most, if any does."""
    space, rows = solver.geometry.space, solver.rows
    count, n_shares = solution.n_clusters, len(space.share_weights)
    costs = solver.distances(solution.points)
    own = solution.labels == np.arange(count)[:, None]
    second = np.where(own, np.inf, costs).min(axis=0)
    lead = np.where(own, second, solution.errors) - costs  # of each centre over the best of the others
    mismatch = 2 * space.share_weights[0] * rows.weights
    centre, row = np.nonzero(lead > -mismatch)
    lead, mismatch = lead[centre, row], mismatch[row]
    # A gap counts in the slot past the last share, which is then cut off.
    slots = (
        np.where(rows.codes >= 0, rows.codes + space.offsets, n_shares)[row]
        + (centre * (n_shares + 1))[:, None]
    )

    def by_category(values: Array) -> Array:
        totals = np.bincount(slots.ravel(), np.repeat(values, slots.shape[1]), count * (n_shares + 1))
        return totals.reshape(count, -1)[:, :-1]

    if_matched, if_unmatched = (
        by_category(mismatch + np.minimum(lead, 0)),
        by_category(lead.clip(0, mismatch)),
    )
    modes = solution.points[:, space.n_numeric :]
    gains = (if_matched - space.by_column(np.add, if_unmatched * modes)) * (1 - modes)
    best_centre, share = divmod(int(gains.argmax()), n_shares)
    if not gains[best_centre, share] > LEAST_GAIN * solution.error:
        return None
    points = solution.points.copy()
    points[best_centre, space.n_numeric + share] = 2
    return space.modal(points)
