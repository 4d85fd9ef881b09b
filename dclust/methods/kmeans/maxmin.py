"""Mirkin's MaxMin start: the two rows farthest apart, then always the row farthest from the seeds so far."""

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked
from dclust.methods.kmeans.pairs import from_point, from_rows, in_row_order
from dclust.methods.kmeans.sample import pair_work

MOST_PAIR_WORK = 2**29


def maxmin(geometry: Geometry, sample: Picked, n_clusters: int, _: Draws) -> Array:
    rows = in_row_order(sample)
    pair = geometry.points_at(rows.take(_farthest_pair(geometry, rows)))
    return completed(geometry, rows, pair[:n_clusters], n_clusters)


def completed(geometry: Geometry, rows: Block, points: Array, n_clusters: int) -> Array:
    """Seeds repeat only if there are too few distinct rows."""
    seeds = list(points)
    distances = geometry.centres(points).nearest_two(rows)[:, 1]
    while len(seeds) < n_clusters:
        seeds.append(geometry.points_at(rows.take(distances.argmax(0, keepdims=True)))[0])
        distances = np.minimum(distances, from_point(geometry, seeds[-1], rows))
    return np.array(seeds)


def _farthest_pair(geometry: Geometry, rows: Block) -> Array:
    """Among many rows, one end is sought only in those farthest from the mean."""
    count = max(MOST_PAIR_WORK // (len(rows) * pair_work(geometry.space.n_columns)), 1)
    outermost = np.argsort(-from_point(geometry, geometry.grand_centre, rows), kind="stable")
    ends = np.sort(outermost[:count])
    reach = np.concatenate([distances.max(axis=1) for distances in from_rows(geometry, ends, rows)])
    end = ends[reach.argmax(0, keepdims=True)]
    return np.sort([end[0], next(from_rows(geometry, end, rows)).argmax()])
