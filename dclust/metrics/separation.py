"""Indices that measure each row against the centres: the squared silhouette and Davies-Bouldin."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dclust.data.centres import Centres
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_float, as_floats, exact_sum, exact_sums
from dclust.engine.reduction import Reduction
from dclust.metrics.moments import counted_labels
from dclust.metrics.scatter import Partition, Scatter

STRIP_VALUES = 2**19  # what is worked on at once stays in the cache


def widths(own: Array, other: Array) -> Array:
    """Silhouette widths, from mean distances. NaN as `own` marks a singleton."""
    larger = np.maximum(own, other)
    return np.asarray(np.divide(other - own, larger, out=np.zeros(len(own)), where=larger > 0))


@dataclass(frozen=True)
class SquaredSilhouette(Reduction[int, float]):
    """The mean squared distance from x to the rows of cluster l is |x - g_l|^2 + W_l / n_l.

    That is a plain squared distance, given a phantom first column in which rows have 0 and centres have the
    root of W_l / n_l. So the kernel that assigns rows finds the nearest other cluster.
    """

    centres: Centres  # with the phantom column
    numbering: Array
    without_self: Array  # n_l / (n_l - 1)
    weight: float

    @classmethod
    def of(cls, partition: Partition, space: Space) -> Self:
        scatter = Scatter(partition, space, modal=False)  # the mean mismatch follows from shares, not modes
        sizes = partition.clusters.sizes
        points = np.column_stack([np.sqrt(scatter.within / sizes), scatter.centres])
        centres = Centres(replace(space, factors=np.append(1.0, space.factors)), points)
        others = np.where(sizes > partition.unit, sizes - partition.unit, np.nan)
        return cls(centres, partition.numbering, sizes / others, partition.weight)

    def map(self, block: Block) -> int:
        labels, width = self.numbering[counted_labels(block)], block.numbers.shape[1] + 1
        step = max(STRIP_VALUES // width, 256)
        numbers, scores = np.zeros((min(step, len(block)), width), block.numbers.dtype), np.empty(len(block))
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            strip = numbers[: len(labels[rows])]
            strip[:, 1:] = block.numbers[rows]
            scores[rows] = self._widths(Block(0, frozen(strip), block.codes[rows], labels=labels[rows]))
        return exact_sum(np.where(labels < 0, 0, scores * block.row_weights))

    def _widths(self, block: Block) -> Array:
        labels = block.own_labels
        nearest, best, second = self.centres.nearest_two(block).T
        own, strays = best.copy(), np.flatnonzero(nearest != labels)
        own[strays], second[strays] = self.centres.to_own(block.take(strays)), best[strays]
        return widths(own * self.without_self[labels], second)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial) / self.weight


@dataclass(frozen=True)
class Radii(Reduction[Array, Array]):
    """For each cluster, the sum of its rows' distances to its centre; not squared."""

    centres: Centres
    numbering: Array

    def map(self, block: Block) -> Array:
        labels = self.numbering[counted_labels(block)]
        distances = np.sqrt(self.centres.to_own(block.labelled(labels)))
        return exact_sums(distances * block.row_weights, labels, len(self.centres))

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return as_floats(partial)


def davies_bouldin(scatter: Scatter, radius_sums: Array) -> float | None:
    """Undefined where two centres coincide."""
    radii, count = radius_sums / scatter.partition.clusters.sizes, len(radius_sums)
    centres = Centres(Space(scatter.space.point_factors, np.empty(0), ()), scatter.centres)
    worst, step = np.empty(count), max(STRIP_VALUES // count, 1)
    for start in range(0, count, step):
        points = centres.points[start : start + step]
        apart = np.sqrt(centres.to_all(Block(0, points, frozen(np.empty((len(points), 0), np.int32)))))
        np.fill_diagonal(apart[:, start:], np.inf)
        if not apart.all():
            return None
        worst[start : start + step] = ((radii[start : start + step, None] + radii) / apart).max(axis=1)
    return float(worst.mean())
