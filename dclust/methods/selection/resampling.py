"""The rules that fit every K many times: the gap, the average distance and stability."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dclust.data.featureless import box_like
from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked, distinct
from dclust.methods.kmeans.sample import SampleSolver, Solution
from dclust.methods.kmeans.seeding import greedy_plus_plus
from dclust.methods.selection.ladder import Ladder
from dclust.methods.selection.rules import Curve
from dclust.metrics.contingency import adjusted_rand, tabulate

GAP_REFERENCES = 10
SINGLE_STARTS = 20
SPLITS, STABILITY_REFERENCES, SPLITS_OF_A_REFERENCE = 10, 5, 3


def gap(geometry: Geometry, rows: Block, counts: Sequence[int], draws: Draws) -> tuple[Curve, Curve]:
    """Tibshirani, Walther and Hastie's statistic, and its deviation."""
    ours = _solutions(geometry, rows, counts, draws)
    theirs = [
        _solutions(geometry, box_like(geometry.profile, rows, lambda _: draws), counts, draws)
        for _ in range(GAP_REFERENCES)
    ]
    curve, deviations = {}, {}
    for k in counts:
        if all(k in solutions and solutions[k].error for solutions in theirs) and k in ours:
            logs = [math.log(solutions[k].error) for solutions in theirs]
            curve[k] = float(np.mean(logs)) - math.log(ours[k].error) if ours[k].error else math.inf
            deviations[k] = float(np.std(logs)) * math.sqrt(1 + 1 / GAP_REFERENCES)
    return curve, deviations


def average_distance(geometry: Geometry, rows: Block, counts: Sequence[int], draws: Draws) -> Curve:
    """Mirkin's: how much the results of single starts differ."""
    sample, curve = Picked(rows, np.arange(len(rows)), np.ones(len(rows))), {}
    with SampleSolver(geometry, distinct(rows), max(counts)) as solver:
        for k in (k for k in counts if 1 < k <= len(solver.rows)):
            starts = (greedy_plus_plus(geometry, sample, k, draws) for _ in range(SINGLE_STARTS))
            runs = [solver.solve(start).labels for start in starts]
            curve[k] = mean_mismatch(runs, solver.rows.weights)
    return curve


def mean_mismatch(runs: Sequence[Array], weights: Array) -> float:
    """Over all ordered pairs of runs: the share of ordered pairs of rows that just one of the two joins."""
    shares = weights / weights.sum()

    def joined(labels: Array) -> float:
        return float(np.square(np.bincount(labels, shares)).sum())

    pairs = (joined(a) + joined(b) - 2 * joined(a * (b.max() + 1) + b) for a, b in combinations(runs, 2))
    return round(2 * sum(pairs) / len(runs) ** 2, 12)  # so that equal runs tie at 0


def stability(geometry: Geometry, rows: Block, counts: Sequence[int], draws: Draws) -> Curve:
    """Dudoit and Fridlyand's: how well one part's clusters predict another's, beyond uniform data."""
    counts = [k for k in counts if 1 < k <= len(rows) // 3]
    if not counts:
        return {}
    ours = _agreement(geometry, rows, counts, SPLITS, draws)
    theirs = [
        _agreement(
            geometry, box_like(geometry.profile, rows, lambda _: draws), counts, SPLITS_OF_A_REFERENCE, draws
        )
        for _ in range(STABILITY_REFERENCES)
    ]
    return dict(zip(counts, (ours - np.mean(theirs, axis=0)).tolist(), strict=True))


def _agreement(geometry: Geometry, rows: Block, counts: Sequence[int], splits: int, draws: Draws) -> Array:
    scores = np.zeros((splits, len(counts)))
    for split in range(splits):
        test, training = (
            rows.take(part) for part in np.split(np.argsort(draws.uniform(len(rows))), [len(rows) // 3])
        )
        fits = [_solutions(geometry, part, counts, draws) for part in (test, training)]
        for position, k in enumerate(counts):
            if all(k in fit for fit in fits):
                labels = (geometry.centres(fit[k].points).labels(test) for fit in fits)
                scores[split, position] = adjusted_rand(tabulate(*labels))
    return np.asarray(np.median(scores, axis=0))


def _solutions(geometry: Geometry, rows: Block, counts: Sequence[int], draws: Draws) -> dict[int, Solution]:
    with SampleSolver(geometry, distinct(rows), max(counts)) as solver:
        ladder = Ladder(solver, draws)
        ladder.climb(counts)
    return ladder.solutions
