"""Rows are measured against medoids under any metric."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.alternating import Prototypes
from dclust.distance.metric import Metric
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.medoids import two_nearest


class NearestMedoids(NamedTuple):
    """Of each row: its medoid, the distance to it, and the distance to the next."""

    labels: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, distances: Array) -> Self:
        count = distances.shape[1]
        nearest = cls(np.empty(count, np.int32), np.empty(count), np.empty(count))
        two_nearest(frozen(distances), *nearest)
        return nearest


@dataclass(frozen=True)
class Medoids(Prototypes):
    """Its points are prepared values, with no gaps."""

    measure: Metric

    def labels(self, block: Block) -> Array:
        labels = np.empty(len(block), np.int32)
        for rows, distances in self.measure.batches(frozen(self.points.T), block):
            labels[rows] = NearestMedoids.of(distances).labels
        labels[~self.measure.measurable(block)] = -1
        return labels

    def to_all(self, block: Block) -> Array:
        return self.measure.to_all(frozen(self.points.T), block).T

    def to_own(self, block: Block) -> Array:
        out = np.zeros(len(block))
        for cluster, rows in by_cluster(block.own_labels):
            out[rows] = self.measure.to_all(self.points[cluster, :, None], block, rows)[0]
        return out


def by_cluster(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each cluster that has rows, and their positions in order."""
    sizes = np.bincount(labels + 1)
    order = np.argsort((labels + 1).astype(np.min_scalar_type(len(sizes))), kind="stable")
    for label, rows in enumerate(np.split(order, sizes.cumsum()[:-1]), -1):
        if label >= 0 and len(rows):
            yield label, rows
