"""Each cluster's mean and scatter, where exact moments for every cluster and column would be too many.

That is so for thousands of clusters, and for sparse rows. The means come from the clusters' sums, and the
scatter from the rows' squared distances to a point that is known beforehand.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.algorithms.moments import Groups, PartitionMoments, Scatter, counted_labels, numbering_of
from dclust.data.centers import Centers, ClusterSums, MetricContext, Sums
from dclust.data.scaling import row_tiles
from dclust.engine.accumulators import BINNED
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Fused, Plan, Reduction

MIN_SCATTER = 1e-6  # of a cluster's error about the grand mean; less has lost digits, and is measured again


class ByCluster(NamedTuple):
    """A sum for each cluster, and the number of rows in it."""

    sums: Array
    rows: Array


@dataclass(frozen=True)
class DistanceSums(Reduction[ByCluster, ByCluster]):
    """Sums, for each cluster, the weighted distances from its rows to its center, or to a single one."""

    centers: Centers
    numbering: Array  # the cluster of each label
    squared: bool

    def map(self, block: Block) -> ByCluster:
        labels = counted_labels(block)
        labels = np.where(labels < 0, -1, self.numbering[labels])
        distances = self.centers.to_own(block.labeled(np.minimum(labels, len(self.centers) - 1)))
        sums = BINNED.zeros(int(self.numbering.max()) + 1)
        BINNED.add(sums, (distances if self.squared else np.sqrt(distances)) * block.row_weights, labels)
        return ByCluster(sums, np.bincount(labels + 1, minlength=len(sums) + 1)[1:])

    def combine(self, first: ByCluster, second: ByCluster) -> ByCluster:
        return ByCluster(BINNED.merge(first.sums, second.sums), first.rows + second.rows)

    def finish(self, partial: ByCluster) -> ByCluster:
        return partial._replace(sums=BINNED.to_float(partial.sums))


def groups_about(context: MetricContext, points: Array, sums: Sums, errors: ByCluster) -> Groups:
    """Return the clusters that have rows, from their sums and their errors about these points."""
    summing, factors, filled = context.summing, context.scaling.factors, np.flatnonzero(errors.rows)
    means, within = np.empty((len(filled), len(factors))), errors.sums[filled]
    for tile in row_tiles(*means.shape):
        own = Sums(*(part[filled[tile]] for part in sums))
        means[tile] = summing.means(own)
        # The error about a point exceeds the scatter by the weighted squared distance to the mean.
        shifts = np.nan_to_num(means[tile] - points[filled[tile]]) * factors
        present = summing.present_weights(own) if summing.missing_slots else summing.weights(own)[:, None]
        within[tile] -= (shifts * shifts * present).sum(axis=1)
    return _groups(summing.weights(sums)[filled], means, within, factors)


def _groups(sizes: Array, means: Array, within: Array, factors: Array) -> Groups:
    # The indices need only each cluster's whole scatter, so it is all put down to one column.
    deviations, column = np.zeros(means.shape), int(factors.argmax())
    deviations[:, column] = within.clip(0) / factors[column] ** 2
    return Groups(sizes, means, np.broadcast_to(sizes[:, None], means.shape), deviations, means[:, :0])


def sparse_scatter(context: MetricContext, n_clusters: int) -> Plan[Scatter]:
    """Return the scatter of labeled sparse rows. It takes one pass, or two if a cluster is very tight."""
    scaling, profile, origin = context.scaling, context.profile, context.grand_center[None]
    about_origin = DistanceSums(Centers(scaling, origin), np.arange(n_clusters), squared=True)
    sums, errors = yield Fused([ClusterSums(context.summing, n_clusters), about_origin])
    clusters = groups_about(context, np.broadcast_to(origin, (n_clusters, origin.size)), sums, errors)
    all_rows = ByCluster(np.array([math.fsum(errors.sums)]), errors.rows.sum(keepdims=True))
    whole = groups_about(context, origin, Sums(*(part.sum(axis=0, keepdims=True) for part in sums)), all_rows)
    del sums

    numbering, rows = numbering_of(errors.rows), errors.rows[errors.rows > 0]
    within = clusters.deviations[:, scaling.factors.argmax()] * scaling.factors.max() ** 2
    is_doubtful = (within < MIN_SCATTER * errors.sums[errors.rows > 0]) & (rows > 1)
    if is_doubtful.any():
        within = (yield DistanceSums(Centers(scaling, clusters.means), numbering, squared=True)).sums
    clusters = _groups(clusters.sizes, clusters.means, within * (rows > 1), scaling.factors)
    heaviest = profile.weight_range[1] if profile.weight_range else 1
    reach = np.maximum(profile.high - profile.low, 0) * math.sqrt(heaviest)
    partition = PartitionMoments(clusters, whole, rows, numbering, reach, has_missing=False)
    return Scatter(partition, scaling, modal=False)
