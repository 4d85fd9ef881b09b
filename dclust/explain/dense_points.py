"""The mean of a ring or an arc lies outside it, so such a cluster is better represented by its densest point.

A point is the denser, the nearer its neighbors in the cluster are. All of this is found on a sample.
"""

from typing import NamedTuple

import numpy as np

from dclust.algorithms.silhouette import Strata
from dclust.engine.block import Array

_MAX_ROWS, _MIN_ROWS = 400, 20  # of one cluster; fewer than the second cannot show that it is hollow
_PAIR_WORK = 2**27  # the multiply-adds allowed for all clusters together
_NEIGHBORS = 0.05  # the density is measured at this fraction of the cluster's rows
_USUAL = 0.9  # a mean is outside its cluster if it is less dense than this fraction of the rows


class DensePoints(NamedTuple):
    """The densest point of each of some clusters, and whether its mean lies outside it."""

    points: Array
    is_hollow: Array


def dense_points(strata: Strata, clusters: Array) -> DensePoints:
    """Find the densest sampled row of each of these clusters."""
    from scipy.spatial.distance import cdist

    factors, found = strata.scatter.scaling.point_factors, []
    count = int(np.clip(np.sqrt(_PAIR_WORK / len(clusters) / len(factors)), _MIN_ROWS, _MAX_ROWS))
    for cluster in clusters.tolist():
        points = strata.points(cluster, count)
        with_mean = np.vstack([points, strata.scatter.centers[cluster]]) * factors
        rank = min(max(round(_NEIGHBORS * len(points)), 3), len(points) - 1)
        reach = np.partition(cdist(with_mean, with_mean[:-1]), rank, axis=1)[:, rank]
        is_hollow = len(points) >= _MIN_ROWS and reach[-1] > np.quantile(reach[:-1], _USUAL)
        found.append((points[reach[:-1].argmin()], is_hollow))
    return DensePoints(*map(np.array, zip(*found, strict=True)))
