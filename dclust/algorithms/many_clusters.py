"""This module finds the internal indices of thousands of clusters, at a small part of the cost of the fit.

`indices.py` holds exact moments for every cluster and column, and measures every row against all centers once
more. Here the first pass finds only each cluster's mean and scatter, from which most indices follow as they
do there. Both silhouettes are estimated from a sample of rows, and beyond a limit the Davies-Bouldin index
from a sample of clusters.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dclust.algorithms.indices import INDICES, IndexPasses, Indices, finite
from dclust.algorithms.mean_scatter import DistanceSums, groups_about
from dclust.algorithms.moments import (
    ClusterMoments,
    PartitionMoments,
    Scatter,
    counted_labels,
    numbering_of,
)
from dclust.algorithms.silhouette import davies_bouldin, widths
from dclust.data.centers import Centers, ClusterSums, MetricContext
from dclust.engine.accumulators import BINNED
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labeled
from dclust.engine.reduction import Fused, Plan, Reduction, once, together
from dclust.engine.sampling import RNG, Sample, SampledRows, reweighted, uniform
from dclust.engine.threads import in_threads

MANY_CLUSTERS = 1024  # more than this many are scored here
SCORED_ROWS = 512  # for the silhouettes
RIVALS = 3  # a row's neighbor is sought among so many other clusters, the nearest by mean squared distance
MEMBERS = 256  # a mean distance to a cluster is taken over about this many of its rows at most
MIN_COMPARED, COMPARING_WORK = 256, 2**31  # the clusters and multiply-adds for the Davies-Bouldin index
MAX_CLASSICAL_COLUMNS = 64  # Lerman's classical criterion multiplies every two columns
_ROWS_AT_ONCE, _VALUES_AT_ONCE = 32, 2**20


def has_many_clusters(centers: Centers) -> bool:
    """Tell whether the clusters of these centers are to be scored by `indices_of_many`."""
    return len(centers) > MANY_CLUSTERS and not (centers.scaling.category_counts or centers.scaling.is_sparse)


def indices_of_many(context: MetricContext, centers: Centers, seed: int) -> Plan[Indices]:
    """Compute all internal indices of clusters that lie about these centers. It needs labeled blocks."""
    profile, scaling = context.profile, context.scaling
    first: list[Reduction[Any, Any]] = [
        ClusterSums(context.summing, len(centers)),
        DistanceSums(Centers(scaling, centers.points), np.arange(len(centers)), squared=True),
        Labeled(_all_in_one, ClusterMoments(1, ())),
        Sample(SCORED_ROWS + 1, seed, profile.n_counted, "silhouette"),
    ]
    sums, errors, moments, sample = yield Fused(first)
    if np.count_nonzero(errors.rows) < 2:
        return dict.fromkeys(INDICES)
    clusters, rows = groups_about(context, centers.points, sums, errors), errors.rows[errors.rows > 0]
    del sums
    whole, numbering = PartitionMoments.of(moments), numbering_of(errors.rows)
    scatter = Scatter(
        replace(whole, clusters=clusters, rows=rows, numbering=numbering, _points=[]), scaling, False
    )

    means = Centers(scaling, scatter.centers)
    scored = _ScoredRows.of(scatter, means, reweighted(sample, SCORED_ROWS), seed)
    wanted = {"lerman", "calinski_harabasz", "explained_scatter", "within_scatter"}
    wanted |= {"lerman_exact"} if scaling.n_columns <= MAX_CLASSICAL_COLUMNS else set()
    second: list[Plan[Any]] = [
        IndexPasses(len(centers), (), scaling.n_columns, seed, wanted).finish(scatter, {}),
        once(DistanceSums(means, scatter.partition.numbering, squared=False)),
        once(scored),
    ]
    found, radii, mean_distances = yield from together(second)

    count = max(COMPARING_WORK // means.points.size, MIN_COMPARED)
    compared = np.sort(np.argsort(RNG(seed, "davies-bouldin").uniform(len(means)))[:count])
    found["davies_bouldin"] = davies_bouldin(scatter, radii.sums, compared)
    scores = widths(mean_distances[:, 0], np.fmin.reduce(mean_distances[:, 1:], axis=1))
    found["silhouette"] = value = float((scored.fractions * scores).sum())
    found["silhouette_error"] = math.sqrt(np.square(scored.fractions * (scores - value)).sum())
    found["squared_silhouette"] = float((scored.fractions * scored.squared_widths).sum())
    return {name: finite(found.get(name)) for name in INDICES}


def _all_in_one(block: Block) -> Array:
    return np.minimum(block.own_labels, 0)


@dataclass(frozen=True)
class _ScoredRows(Reduction[Array, Array]):
    """Finds the mean distances from sampled rows to the rows of their own and their rivals' clusters."""

    points: Centers  # the sampled rows
    numbers: Array  # their numbers in the table
    fractions: Array  # of the total weight, that each stands for
    squared_widths: Array  # their silhouette widths under squared distances, which need no pass
    clusters: Array  # sampled rows x clusters: the row's own, then its rivals
    numbering: Array
    chances: Array  # for each cluster, that one of its rows is measured
    seed: int

    @classmethod
    def of(cls, scatter: Scatter, means: Centers, sample: SampledRows, seed: int) -> Self:
        """Find each sampled row's rivals, by the formula of `SquaredSilhouette`."""
        partition, rows = scatter.partition, sample.block
        sizes, labels = partition.clusters.sizes, partition.numbering[rows.own_labels]
        spreads, n_rivals = scatter.within / sizes, min(RIVALS, len(means) - 1)

        def compare(part: slice) -> tuple[Array, Array, Array]:
            squares = means.to_all(rows.take(part)) + spreads
            own_cells = np.arange(len(squares)), labels[part]
            own, squares[own_cells] = squares[own_cells], np.inf
            limits = np.partition(squares, n_rivals - 1)[:, n_rivals - 1]
            rivals = [
                np.flatnonzero(row <= limit)[:n_rivals] for row, limit in zip(squares, limits, strict=True)
            ]
            return own, squares.min(axis=1), np.array(rivals)

        parts = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(rows), _ROWS_AT_ONCE)]
        own, nearest, rivals = map(np.concatenate, zip(*in_threads(compare, parts), strict=True))
        others = np.where(sizes > partition.unit, sizes - partition.unit, np.nan)
        points = np.where(np.isnan(rows.numeric), means.points[labels], rows.numeric)
        return cls(
            Centers(means.scaling, points),
            sample.rows,
            rows.row_weights / rows.row_weights.sum(),
            widths(own * (sizes / others)[labels], nearest),
            np.column_stack([labels, rivals]),
            partition.numbering,
            MEMBERS / partition.rows,
            seed,
        )

    def map(self, block: Block) -> Array:
        labels, cells = self.numbering[counted_labels(block)], np.argsort(self.clusters, axis=None)
        is_drawn = uniform(self.seed, "members", block.start, len(block)) < self.chances[labels]
        members = np.flatnonzero(is_drawn & (labels >= 0))
        # Each member is paired with every cell of `clusters` that names its cluster.
        first, stop = (
            np.searchsorted(self.clusters.flat[cells], labels[members], side) for side in ("left", "right")
        )
        counts = stop - first
        members = members.repeat(counts)
        cells = cells[np.arange(len(members)) + (first - np.cumsum(counts) + counts).repeat(counts)]
        sampled = cells // self.clusters.shape[1]
        weights = block.row_weights[members] * (block.start + members != self.numbers[sampled])

        sums, step = BINNED.zeros(2, self.clusters.size), max(_VALUES_AT_ONCE // block.numeric.shape[1], 1)
        for part in (slice(at, at + step) for at in range(0, len(members), step)):
            distances = np.sqrt(self.points.to_own(block.take(members[part]).labeled(sampled[part])))
            BINNED.add(sums[0], distances * weights[part], cells[part])
            BINNED.add(sums[1], weights[part], cells[part])
        return sums

    def combine(self, first: Array, second: Array) -> Array:
        return BINNED.merge(first, second)

    def finish(self, partial: Array) -> Array:
        distances, weights = BINNED.to_float(partial).reshape(2, *self.clusters.shape)
        return np.asarray(distances / np.where(weights > 0, weights, np.nan))
