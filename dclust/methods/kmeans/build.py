"""Kaufman and Rousseeuw's Build start: the most central row, then always the row that saves most error."""

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked, reweighted
from dclust.methods.kmeans.pairs import from_point, from_rows, in_row_order
from dclust.methods.kmeans.sample import FEWEST_ROWS_PER_CLUSTER, pair_work

USUAL_ROWS = 2000
MOST_WORK = 2**33
TIE = 1e-12  # the two rows of a pair save exactly as much, but for rounding
FIRST_LOOK = 16


def build(geometry: Geometry, sample: Picked, n_clusters: int, draws: Draws) -> Array:
    """Where trying every row at every step is too much work, a step tries some, drawn by their error."""
    rows = in_row_order(reweighted(sample, max(USUAL_ROWS, FEWEST_ROWS_PER_CLUSTER * n_clusters)))
    trials = max(MOST_WORK // (n_clusters * len(rows) * pair_work(geometry.space.n_columns)), 1)
    chosen = [_most_central(geometry, rows, trials)]
    nearest, savings = np.full(len(rows), np.inf), np.full(len(rows), np.inf)
    while len(chosen) < n_clusters:
        nearest = np.minimum(nearest, next(from_rows(geometry, np.array(chosen[-1:]), rows))[0])
        if trials >= len(rows):
            candidates = np.arange(len(rows))
        else:
            candidates = np.unique(draws.by_weight(nearest * rows.row_weights, trials))
        chosen.append(_most_saving(geometry, rows, candidates, nearest, savings))
    return geometry.points_at(rows.take(np.array(chosen)))


def _most_central(geometry: Geometry, rows: Block, trials: int) -> int:
    innermost = np.argsort(from_point(geometry, geometry.grand_centre, rows), kind="stable")
    candidates = np.sort(innermost[:trials])
    totals = np.concatenate(
        [(distances * rows.row_weights).sum(axis=1) for distances in from_rows(geometry, candidates, rows)]
    )
    return int(candidates[totals <= totals.min() * (1 + TIE)][0])


def _most_saving(geometry: Geometry, rows: Block, candidates: Array, nearest: Array, savings: Array) -> int:
    """A row's saving only falls as seeds are added, so the old `savings` rule most rows out (Minoux)."""
    waiting = candidates[np.argsort(-savings[candidates], kind="stable")]
    best, count = 0.0, FIRST_LOOK
    while len(waiting) and savings[waiting[0]] >= best * (1 - TIE) and savings[waiting[0]] > 0:
        tried, waiting, count = waiting[:count], waiting[count:], 2 * count
        savings[tried] = np.concatenate(
            [
                (np.maximum(nearest - distances, 0) * rows.row_weights).sum(axis=1)
                for distances in from_rows(geometry, tried, rows)
            ]
        )
        best = max(best, savings[tried].max())
    return int(candidates[savings[candidates] >= best * (1 - TIE)][0])
