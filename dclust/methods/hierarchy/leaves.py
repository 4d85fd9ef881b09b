"""The rows in a tree's leaves: which they are, and the summary from which any cut's centres follow."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.sums import ClusterSums, Sums
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.reduction import Plan, Reduction, Together
from dclust.methods.micro.summaries import NO_ROW


class Leaves(NamedTuple):
    first_rows: Array  # of those with a weight; else NO_ROW
    weights: Array
    masses: Array  # the weight behind each of the means; one column for all, if no value is missing
    means: Array  # as points; that of all rows where a leaf has no value

    @classmethod
    def of(cls, geometry: Geometry, sums: Sums, first_rows: Array) -> Self:
        weights = geometry.summing.weights(sums)
        masses = geometry.summing.present_weights(sums) if geometry.profile.gaps.any() else weights[:, None]
        return cls(first_rows, weights, masses, geometry.best_points(sums, geometry.grand_centre))

    def pooled(self, clusters: Array, count: int, if_empty: Array) -> Array:
        """The mean of each cluster of leaves."""
        origins = np.tile(if_empty, (count, 1))
        filled = np.flatnonzero(self.weights > 0)
        present, first = np.unique(clusters[filled], return_index=True)
        origins[present] = self.means[filled[first]]  # so that the mean of equal values is that value
        sums, masses = np.zeros(origins.shape), np.zeros((count, self.masses.shape[1]))
        np.add.at(masses, clusters, self.masses)
        shares = self.masses / np.where(masses > 0, masses, 1)[clusters]
        np.add.at(sums, clusters, shares * (self.means - origins[clusters]))
        return np.asarray(origins + sums)

    def scatter_about(self, points: Array, factors: Array) -> float:
        """What the inertia gains if each leaf's rows are measured from its point, and not from its mean."""
        return float((self.masses * np.square((self.means - points) * factors)).sum())


def summarise(geometry: Geometry, leaf_of: RowFunction, count: int) -> Plan[Leaves]:
    """One pass."""
    parts = Together([ClusterSums(geometry.summing, count), _FirstRows(count)])
    return Leaves.of(geometry, *(yield Labelled(leaf_of, parts)))


@dataclass(frozen=True)
class _FirstRows(Reduction[Array, Array]):
    count: int

    def map(self, block: Block) -> Array:
        rows, first_rows = np.flatnonzero(block.row_weights), np.full(self.count + 1, NO_ROW)
        np.minimum.at(first_rows, block.own_labels[rows], block.start + rows)
        return first_rows[:-1]

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(np.minimum(first, second))

    def finish(self, partial: Array) -> Array:
        return partial
