"""Medoids are rows that stand for clusters, under any metric.

K-Medoids uses them as its prototypes, and a summary uses them to find each row's nearest representative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.alternating import Prototypes
from dclust.distance.metric import Metric
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.medoids import two_nearest


class NearestMedoids(NamedTuple):
    """For each row: its nearest medoid, the distance to it, and the distance to the second nearest."""

    labels: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, distances: Array) -> Self:
        """Find the two nearest medoids in a matrix of distances, medoids x rows."""
        count = distances.shape[1]
        nearest = cls(np.empty(count, np.int32), np.empty(count), np.empty(count))
        two_nearest(frozen(distances), *nearest)
        return nearest


@dataclass(frozen=True)
class Medoids(Prototypes):
    """Prototypes whose points were prepared by the metric, and have no missing values."""

    metric: Metric

    def labels(self, block: Block) -> Array:
        """Return each row's nearest medoid, or -1 if the metric cannot measure the row."""
        labels = np.empty(len(block), np.int32)
        for rows, distances in self.metric.batches(frozen(self.points.T), block):
            labels[rows] = NearestMedoids.of(distances).labels
        labels[~self.metric.measurable(block)] = -1
        return labels

    def to_all(self, block: Block) -> Array:
        """Return the distance from each row to each medoid, rows x medoids."""
        return self.metric.to_all(frozen(self.points.T), block).T

    def to_own(self, block: Block) -> Array:
        """Return the distance from each row of a labeled block to the medoid of its cluster."""
        out = np.zeros(len(block))
        for cluster, rows in by_cluster(block.own_labels):
            out[rows] = self.metric.to_all(self.points[cluster, :, None], block, rows)[0]
        return out


def fill_missing(values: Array, typical: Array) -> Array:
    """Return values, columns x rows, with each missing one replaced by its column's typical value.

    A medoid with missing values would be near to every row that agrees with it in the few columns it has.
    """
    return np.where(np.isnan(values), typical[:, None], values)


def by_cluster(labels: Array) -> Iterator[tuple[int, Array]]:
    """Yield each cluster that has rows, with the positions of those rows in rising order."""
    sizes = np.bincount(labels + 1)
    order = np.argsort((labels + 1).astype(np.min_scalar_type(len(sizes))), kind="stable")
    for label, rows in enumerate(np.split(order, sizes.cumsum()[:-1]), -1):
        if label >= 0 and len(rows):
            yield label, rows
