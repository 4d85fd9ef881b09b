"""Rows without natural clusters can still be cut into useful segments: a few, stable, and none of them tiny.

The segments are K-Means clusters, in the number at which fits on halves of the rows agree best.
Where a heavy tail would take a center for a few rows, the farthest rows are left out while the centers are
placed, as in trimmed K-Means (Cuesta-Albertos, Gordaliza and Matrán, 1997).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dclust.algorithms.breathing import polished
from dclust.algorithms.contingency import adjusted_rand, tabulate
from dclust.algorithms.k_criteria import Curve, Ladder, solutions_of
from dclust.algorithms.sample import SampleSolver, from_point
from dclust.data.centers import MetricContext
from dclust.engine.block import Array, Block
from dclust.engine.sampling import RNG

MIN_SEGMENTS, MAX_SEGMENTS = 3, 8
MIN_SHARE = 0.05  # of the rows, in each segment
MIN_ROWS = 5  # in an average segment, unless there would be too few segments
TRIMMED_FRACTIONS = (0.01, 0.03, 0.1, 0.25)  # the fractions of the rows that are left out, in turn
HALVES, HALF_ROWS = 6, 1024  # the number of fits on random halves, and the most rows in each
AS_STABLE = 0.95  # more segments are preferred if their adjusted Rand index is this fraction of the best


def segmentation(context: MetricContext, rows: Block) -> Array:
    """Return the centers of three to eight segments of distinct weighted rows, or fewer for fewer rows."""
    most = min(max(min(MAX_SEGMENTS, len(rows) // MIN_ROWS), MIN_SEGMENTS), len(rows))
    counts, rng = range(min(MIN_SEGMENTS, most), most + 1), RNG(0, "segments")
    attempts: list[Array] = []
    for kept in _trimmed_in_turn(context, rows):
        with SampleSolver(context, kept, most) as solver:
            ladder = Ladder(solver, rng)
            ladder.climb(counts)
            found = {k: polished(solver, ladder.solutions[k]).points for k in counts if k in ladder.solutions}
            if fair := {k: own for k, own in found.items() if least_share(context, rows, own) >= MIN_SHARE}:
                stability = _stability(context, kept, fair, rng)
                return fair[max(k for k in fair if stability[k] >= AS_STABLE * max(stability.values()))]
            attempts += found.values()
    return max(attempts, key=lambda points: least_share(context, rows, points))


def least_share(context: MetricContext, rows: Block, points: Array) -> float:
    """Return the fraction of the rows' weight that the smallest cluster of these centers has."""
    sizes = np.bincount(context.centers(points).labels(rows), rows.weights, len(points))
    return float(sizes.min() / sizes.sum())


def _trimmed_in_turn(context: MetricContext, rows: Block) -> Iterator[Block]:
    """Yield all rows, and then the rows without more and more of those farthest from the mean of the rest."""
    yield (kept := rows)
    for fraction in TRIMMED_FRACTIONS:
        with SampleSolver(context, kept, 1) as solver:
            distances = from_point(context, solver.context.grand_center, rows)
        order = np.argsort(-distances, kind="stable")
        n_left_out = np.searchsorted(np.cumsum(rows.weights[order]), fraction * rows.weights.sum()) + 1
        if n_left_out < len(rows):
            yield (kept := rows.take(np.sort(order[n_left_out:])))


def _stability(context: MetricContext, rows: Block, found: dict[int, Array], rng: RNG) -> Curve:
    """Return, for each K, the mean adjusted Rand index between its clusters and those of random halves."""
    counts: Sequence[int] = list(found)
    stability = dict.fromkeys(counts, 0.0)
    if len(counts) == 1:
        return stability
    judged = rows.take(rng.by_weight(rows.weights, 2 * HALF_ROWS))
    labels = {k: context.centers(points).labels(judged) for k, points in found.items()}
    for _ in range(HALVES):
        half = rows.take(np.argsort(rng.uniform(len(rows)))[: min(len(rows) // 2, HALF_ROWS)])
        again = solutions_of(context, half, counts, rng)
        for k in (k for k in counts if k in again):
            table = tabulate(labels[k], context.centers(again[k].points).labels(judged))
            stability[k] += max(adjusted_rand(table), 0) / HALVES
    return stability
