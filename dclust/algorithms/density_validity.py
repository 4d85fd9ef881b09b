"""The density-based validity index, DBCV, judges clusters of any shape, and allows for noise.

It follows D. Moulavi, P. Jaskowiak, R. Campello, A. Zimek and J. Sander, "Density-Based Clustering
Validation", SIAM International Conference on Data Mining, 2014. A cluster's *sparseness* is the widest gap
within it, and its *separation* is the narrowest gap to another cluster. Its validity compares the two as a
silhouette width does. The index is the mean validity of all rows, in which noise counts as 0.

A few stray rows can set both gaps. So a run also has each cluster's *trimmed* validity, for which all
clusters lose their sparsest rows. That is no part of the paper's index.

`cluster_validities` is the formula, for points in memory. It needs all pairs of them, so `ValiditySample`
draws a sample on a pass over labeled blocks.

The rows that trimming removes are those whose tenth neighbor is over 2.5 times as far as that of their
cluster's median row.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.indices import Requests, run_requests
from dclust.algorithms.moments import ClusterMoments, PartitionMoments, Scatter
from dclust.algorithms.silhouette import Strata, StratifiedSample, widths
from dclust.algorithms.spaces import AnyMetric, Globe, Space
from dclust.algorithms.spanning_trees import prim
from dclust.data.centers import ClusterWeights
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array
from dclust.engine.per_row import Labeled, NoiseAsCluster
from dclust.engine.reduction import Plan

SAMPLE_ROWS, _MIN_ROWS = 4000, 250  # the largest and the smallest default size of the sample
_SAMPLE_WORK = 2**29  # the multiply-adds allowed for all pairs, so that wide data get a smaller sample
# Even the smallest cluster gets a few rows, so with very many clusters the pairs would take too long.
_ROWS_PER_CLUSTER, _MAX_WORK = 8, 2**35
# A point is a stray if its tenth neighbor is so many times as far as the median point's. To drop a fixed
# fraction instead would peel off a cluster's border, and so open a gap where there is none.
_NEIGHBOR, _STRAY = 10, 2.5
_BATCH_VALUES = 2**18
# All edges from a sparse point to denser neighbors have the same mutual reachability distance. This much of
# the denser end's core distance decides among them, so that sparse points tend to become leaves.
_TIE_BREAK = 2.0**-30

Distances = Callable[[Array, Array], Array]  # from each of some points to each of others


# The formula.


class Members(NamedTuple):
    """The distinct points of one cluster, with their weights and their core distances."""

    points: Array
    weights: Array
    cores: Array

    @classmethod
    def of(cls, points: Array, weights: Array, distances: Distances, n_columns: int) -> Self:
        """Merge equal points, and measure the density at each in `n_columns` dimensions."""
        points, copies = np.unique(points, axis=0, return_inverse=True)
        weights = np.bincount(copies.ravel(), weights)
        return cls(points, weights, _core_distances(points, weights, distances, n_columns))

    def trimmed(self, distances: Distances) -> "Members":
        """Return the cluster without its sparsest points.

        They are found by their distance to a further neighbor, since two strays side by side give each other
        a short core distance.
        """
        rank = min(_NEIGHBOR, len(self.points) - 1)
        batches = _batches(self.points, distances)
        radii = np.concatenate([np.partition(lengths, rank, axis=1)[:, rank] for _, lengths in batches])
        median = np.quantile(radii, 0.5, weights=self.weights, method="inverted_cdf")
        return Members(*(part[radii <= _STRAY * median] for part in self))


def cluster_validities(clusters: list[Members], distances: Distances) -> Array:
    """Return the validity of each of two or more clusters, from -1 to 1."""
    trees = [_tree_of(members, distances) for members in clusters]
    return widths(np.array([tree.sparseness for tree in trees]), _separations(trees, distances))


class _Tree(NamedTuple):
    """What the index needs of a cluster's minimum spanning tree. Its leaves are left out, as outliers."""

    points: Array  # the internal nodes
    cores: Array  # their core distances
    sparseness: float  # the longest edge between two of them


def _tree_of(members: Members, distances: Distances) -> _Tree:
    """Return one cluster's tree. One that is too small to have internal nodes or edges keeps them all."""
    points, cores = np.asfortranarray(members.points), members.cores  # the layout that the kernels take
    ends, lengths = _spanning_tree(points, cores, distances)
    is_internal = np.bincount(ends.ravel(), minlength=len(points)) > 1
    internal_lengths = lengths[is_internal[ends].all(axis=1)]
    kept = is_internal if is_internal.any() else slice(None)
    sparseness = (internal_lengths if len(internal_lengths) else lengths).max(initial=0)
    return _Tree(points[kept], cores[kept], float(sparseness))


def _batches(points: Array, distances: Distances) -> Iterator[tuple[int, Array]]:
    """Yield the distances from one batch of the points at a time to all, with the position of its first."""
    step = max(_BATCH_VALUES // len(points), 1)
    for start in range(0, len(points), step):
        lengths = distances(points[start : start + step], points)
        np.fill_diagonal(lengths[:, start:], 0)  # whatever a metric's rounding makes of them
        yield start, lengths


def _core_distances(points: Array, weights: Array, distances: Distances, n_columns: int) -> Array:
    """Return each point's all-points core distance: a mean distance to the others that favors near ones."""
    cores = np.zeros(len(points))
    for start, lengths in _batches(points, distances):
        has_others = np.flatnonzero(lengths.any(axis=1))
        lengths = lengths[has_others]
        others = np.where(lengths > 0, weights, 0)
        lengths[lengths == 0] = np.inf
        nearest = lengths.min(axis=1)  # as the unit, it keeps the powers from overflowing
        means = (others * (nearest[:, None] / lengths) ** n_columns).sum(axis=1) / others.sum(axis=1)
        cores[start + has_others] = nearest * means ** (-1 / n_columns)
    return cores


def _spanning_tree(points: Array, cores: Array, distances: Distances) -> tuple[Array, Array]:
    """Return the ends and the mutual reachability distance of each edge of the minimum spanning tree."""

    def edges_from(point: int) -> tuple[Array, Array]:
        [plain] = distances(points[point, None], points)
        reachability = np.maximum(np.maximum(plain, cores), cores[point])
        return reachability + _TIE_BREAK * np.minimum(cores, cores[point]), reachability

    parents, _, lengths = prim(len(points), edges_from)
    return np.column_stack([np.arange(len(points)), parents])[1:], lengths[1:]


def _separations(trees: list[_Tree], distances: Distances) -> Array:
    """Return each cluster's least mutual reachability distance to another, between their internal nodes."""
    points, cores = np.vstack([tree.points for tree in trees]), np.concatenate([tree.cores for tree in trees])
    starts = np.cumsum([0, *(len(tree.cores) for tree in trees)])
    least = np.full(len(points), np.inf)
    for first, stop in pairwise(starts[:-1].tolist()):  # each cluster against all later ones
        step = max(_BATCH_VALUES // (len(points) - stop), 1)
        for start in range(first, stop, step):
            own = slice(start, min(start + step, stop))
            reach = np.maximum(
                np.maximum(distances(points[own], points[stop:]), cores[stop:]), cores[own, None]
            )
            least[own] = np.minimum(least[own], reach.min(axis=1))
            least[stop:] = np.minimum(least[stop:], reach.min(axis=0))
    return np.asarray(np.minimum.reduceat(least, starts[:-1]))


# The index of a table, from a sample.


class Validity(NamedTuple):
    """The index of a partition, and the validity of the cluster of each label. None stands for undefined."""

    dbcv: float | None
    clusters: list[float | None]
    trimmed: list[float | None]

    @classmethod
    def undefined(cls, n_clusters: int) -> Self:
        return cls(None, [None] * n_clusters, [None] * n_clusters)


@dataclass(frozen=True)
class ValiditySample:
    """This class says what one pass must collect for the index, beside the moments, and computes it."""

    n_clusters: int
    point_width: int  # the number of numeric columns and categories
    seed: int
    sample_size: int | None = None

    @property
    def is_affordable(self) -> bool:
        """Whether the clusters are few enough for a sample that has some rows of each."""
        least = _ROWS_PER_CLUSTER * self.n_clusters
        return least <= _MIN_ROWS or least * least * (self.point_width + 8) <= _MAX_WORK

    def requests(self) -> Requests:
        """Return the reductions of the pass: the sample, and the weights of the clusters and the noise."""
        count = self.n_clusters
        weights = Labeled(NoiseAsCluster(count), ClusterWeights(count + 1))
        if count < 2 or not self.is_affordable:
            return {"weights with noise": weights}
        size = self.sample_size or min(
            max(math.isqrt(_SAMPLE_WORK // self.point_width), _MIN_ROWS), SAMPLE_ROWS
        )
        return {"weights with noise": weights, "density sample": StratifiedSample(size, self.seed, count)}

    def finish(
        self, partition: PartitionMoments, scaling: FeatureScaling, results: dict[str, Any], space: Space
    ) -> Validity:
        """Compute the index from the results of the pass. It is undefined for fewer than two clusters."""
        if len(partition) < 2 or "density sample" not in results:
            return Validity.undefined(self.n_clusters)
        strata = Strata.of(Scatter(partition, scaling, modal=False), results["density sample"])
        points, labels = space.coordinates(strata.block), strata.block.own_labels
        if not isinstance(space, AnyMetric):  # those metrics have their own rules for missing values
            points = _filled_with_means(points, labels)
        n_columns = 2 if isinstance(space, Globe) else scaling.n_columns
        clusters = [
            Members.of(points[first:stop], strata.weights[first:stop], space.between, n_columns)
            for first, stop in pairwise(strata.starts.tolist())
        ]
        sizes, positions = partition.clusters.sizes, partition.numbering[:-1].tolist()
        # A single row is no denser than noise.
        whole, trimmed = (
            np.where(sizes > partition.unit, cluster_validities(each, space.between), 0)
            for each in (clusters, [members.trimmed(space.between) for members in clusters])
        )
        index = math.fsum(whole * sizes) / math.fsum(results["weights with noise"])
        by_label = ([None if at < 0 else float(own[at]) for at in positions] for own in (whole, trimmed))
        return Validity(index, *by_label)


def _filled_with_means(points: Array, labels: Array) -> Array:
    """Return the points with their cluster's mean for each missing value, or else the mean of all."""
    points = points.astype(np.float64)
    for values in (points[:, column] for column in np.flatnonzero(np.isnan(points).any(axis=0))):
        is_missing = np.isnan(values)
        sums, counts = np.bincount(labels, np.nan_to_num(values)), np.bincount(labels, ~is_missing)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))
        values[is_missing] = means[labels[is_missing]]
    return points


def density_validity(scaling: FeatureScaling, n_clusters: int, seed: int, space: Space) -> Plan[Validity]:
    """Compute the index in one pass over labeled blocks, or in none if it is undefined."""
    sample = ValiditySample(n_clusters, len(scaling.point_factors), seed)
    if n_clusters < 2 or not sample.is_affordable:
        return Validity.undefined(n_clusters)
    moments = ClusterMoments(n_clusters, scaling.category_counts)
    results = yield from run_requests({"moments": moments} | sample.requests())
    return sample.finish(PartitionMoments.of(results["moments"]), scaling, results, space)
