"""Quick figures, from the sample, of how far each cluster can be trusted."""

from typing import Any

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.engine.block import Array
from dclust.engine.randomness import Draws
from dclust.metrics.contingency import best_overlaps, tabulate
from dclust.metrics.interpretation.survey import Survey
from dclust.metrics.sampled_silhouette import Strata

_BORDER = 1.1
_COPIES, _ITERATIONS, _SEED_ROWS = 8, 8, 3
_MOST_WORK = 2**28  # of one iteration, in multiply-adds
_SHARE_WORK = 512  # what a category's share costs there, for each cluster
_ROWS_PER_CLUSTER, _FEWEST_ROWS = 40, 4000
_REPRODUCED = 0.85


def firmness(survey: Survey, clusters: Array, seed: int) -> list[dict[str, Any]]:
    """A cluster's neighbour is most often the nearest other; a borderline row is about as near to another."""
    if len(survey.partition) < 2:
        return [dict.fromkeys(("neighbour", "borderline", "stability"))]
    strata, centres = survey.strata, Centres(survey.space, survey.scatter.centres)
    rows, stability = thinned(strata, clusters, _FEWEST_ROWS, _ROWS_PER_CLUSTER), _stability(strata, seed)
    found = []
    for cluster in clusters.tolist():
        own = rows[strata.block.own_labels[rows] == cluster]
        distances, weights = np.sqrt(centres.to_all(strata.block.take(own))), strata.weights[own]
        border = _BORDER * distances[:, cluster]
        distances[:, cluster] = np.inf
        found.append(
            {
                "neighbour": survey.labels[np.bincount(distances.argmin(axis=1), weights).argmax()],
                "borderline": np.average(distances.min(axis=1) <= border, weights=weights),
                "stability": stability[cluster],
            }
        )
    return found


def _stability(strata: Strata, seed: int) -> Array:
    """Each cluster's mean overlap with its best match when K-Means is run on random halves of the sample.

    A run starts from the means of a few rows of each cluster, so it misses none by bad luck. NaN if nearest
    centres do not reproduce the labels, as K-Means then says nothing about them, or if it is too much work.
    """
    space, count = strata.scatter.space, len(strata.scatter.partition)
    rows = thinned(strata, np.arange(count), max(_ROWS_PER_CLUSTER * count, _FEWEST_ROWS), _SEED_ROWS * 2)
    if count * (len(rows) * (space.n_columns + 8) + _SHARE_WORK * len(space.share_weights)) > _MOST_WORK:
        return np.full(count, np.nan)
    labels = strata.block.own_labels[rows]
    weights = strata.weights[rows]
    weights = weights * (strata.scatter.partition.clusters.sizes / np.bincount(labels, weights))[labels]
    block = strata.block.take(rows).weighted(weights)
    geometry = Geometry(space, Profiling(space.category_counts).map(block), modal=False)
    nearest = geometry.centres(strata.scatter.centres).labels(block)
    if np.average(nearest == labels, weights=weights) < _REPRODUCED:
        return np.full(count, np.nan)
    draws, overlaps = Draws(seed, "quick stability"), np.zeros(count)
    for _ in range(_COPIES):
        shuffled = np.lexsort((draws.uniform(len(rows)), labels))
        ranks = np.arange(len(rows)) - np.searchsorted(labels, labels)
        half = block.take(shuffled[ranks % 2 == 0])
        found = np.where(ranks[ranks % 2 == 0] < 2 * _SEED_ROWS, half.own_labels, -1)
        points = strata.scatter.centres
        for _ in range(_ITERATIONS):
            points = geometry.best_points(geometry.summing.of_labelled(half.labelled(found), count), points)
            before, found = found, geometry.centres(points).labels(half)
            if np.array_equal(before, found):
                break
        overlaps += best_overlaps(tabulate(labels, geometry.centres(points).labels(block)), count)
    return overlaps / _COPIES


def thinned(strata: Strata, clusters: Array, total: int, fewest: int) -> Array:
    """About `total` of the sample's rows, by the clusters' sizes, and some of each."""
    sizes, available = strata.scatter.partition.clusters.sizes[clusters], np.diff(strata.starts)[clusters]
    counts = np.minimum(np.maximum(np.ceil(sizes / sizes.sum() * total), fewest), available).astype(int)
    return np.concatenate(
        [first + np.arange(count) for first, count in zip(strata.starts[clusters], counts, strict=True)]
    )
