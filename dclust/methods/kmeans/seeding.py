"""Starting centres, drawn from a sample."""

import math
from collections.abc import Callable

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked, distinct, reweighted
from dclust.methods.kmeans.anomalous import anomalous
from dclust.methods.kmeans.build import build
from dclust.methods.kmeans.maxmin import maxmin
from dclust.methods.kmeans.sample import FEWEST_ROWS_PER_CLUSTER, SampleSolver, pair_work

FEWEST_ROWS = 4096
USUAL_WORK = 2**27  # for each candidate that a step tries
MOST_WORK = 2**33


# Merges equal rows, and sets the order in which random numbers fall on them.
Unique = Callable[[Block], Block]


def random_rows(
    geometry: Geometry, sample: Picked, n_clusters: int, draws: Draws, unique: Unique = distinct
) -> Array:
    """Distinct rows, by weight. They repeat only if the sample has too few."""
    rows = unique(sample.block)
    order = np.argsort(draws.uniform(len(rows)) / rows.weights, kind="stable")
    return geometry.points_at(rows.take(np.resize(order, n_clusters)))


def greedy_plus_plus(
    geometry: Geometry, sample: Picked, n_clusters: int, draws: Draws, unique: Unique = distinct
) -> Array:
    """Arthur and Vassilvitskii's k-means++, keeping at each step the best of a few candidates."""
    work_per_row = n_clusters * pair_work(geometry.space.n_columns)
    size = max(USUAL_WORK // work_per_row, FEWEST_ROWS_PER_CLUSTER * n_clusters, FEWEST_ROWS)
    rows = unique(reweighted(sample, size).block)
    trials = max(min(2 + int(math.log(n_clusters)), MOST_WORK // (work_per_row * len(rows))), 1)
    with SampleSolver(geometry, rows, trials) as solver:
        chosen = list(draws.by_weight(rows.weights, 1))
        errors = solver.distances(solver.points_at(np.array(chosen)))[0]
        while len(chosen) < n_clusters:
            candidates = draws.by_weight(errors, trials)
            outcomes = np.minimum(solver.distances(solver.points_at(candidates)), errors)
            best = outcomes.sum(axis=1).argmin()
            chosen.append(candidates[best])
            errors = outcomes[best]
        return solver.points_at(np.array(chosen))


SEEDINGS: dict[str, Callable[[Geometry, Picked, int, Draws], Array]] = {
    "k-means++": greedy_plus_plus,
    "random": random_rows,
    "maxmin": maxmin,
    "anomalous": anomalous,
    "build": build,
}
