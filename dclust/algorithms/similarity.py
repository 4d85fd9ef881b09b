"""A graph of similarities is partitioned so that the similarity within its clusters is greatest.

The criteria are those of Mirkin, "Clustering: A Data Recovery Approach", chapter 5. There a(S, R) is the sum
of the similarities over all ordered pairs of a row of S and a row of R. Each criterion subtracts what chance
would give, which leaves b(S, R) = a(S, R) - shift u(S) u(R), where u is a set's volume.

`SimilarityGraph` holds the similarities and the criterion. `multilevel_search` coarsens a large graph, as the
Louvain method does, runs a search such as `merge_search` on the coarsest level, and refines the result by
moving single nodes. `run_pilot` uses that search to choose the width of a Gaussian kernel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from dclust.algorithms.graphs import Graph
from dclust.algorithms.micro_clusters import DEFAULT_COUNT
from dclust.algorithms.partitions import best_pairs, by_first_row
from dclust.algorithms.silhouette import MeanDistances
from dclust.data.matrix import matrix_tiles
from dclust.distance.affinities import gaussian
from dclust.engine.block import Array, frozen
from dclust.kernels.similarities import CompressedGraph, GraphClusters, MoveLimits, transfer_sweep

TIE = 1e-12  # gains that differ by less than this fraction of the largest link are equal

MAX_SWEEPS = 200
MAX_TRIALS = 2**25  # nodes x clusters, beyond which a node tries only the clusters that it is linked to
NO_PARTS = np.empty(0, np.int32)  # in place of a partition that groups must not cross

GROWTH = 2  # the limit on a group's volume starts at this multiple of the mean, and rises by this factor
MAX_CYCLES = 5
MIN_GAIN = 1e-3  # the fraction of the criterion that a cycle must gain for another to follow
# The factors that lower the shift, when no group gains by merging.
RELAXATIONS = (1 / 2, 1 / 4, 1 / 16, 1 / 256, 0)

PILOT_SIZE = 600  # the most representatives that the pilot clusters
PILOT_GAMMAS = 2.0 ** np.arange(10)  # the gammas to try, times the median squared distance
# The silhouette alone is often highest for two coarse clusters, or for every small cell of a table with
# categories. So the pilot slightly favors a handy number of clusters, and one that holds over several widths.
FAVOR_EXPONENT, HANDY_CLUSTERS = 0.1, 12


@dataclass(frozen=True)
class SimilarityGraph(Graph):
    """A graph whose links are a(S, R) between nodes, with the terms of the criterion to maximize."""

    volumes: Array  # u: the nodes' weights, or for the modularity their fractions of all degrees
    self_pairs: Array  # the part of u^2 that is left out, since it pairs a row with itself
    shift: float = 0.0
    averaged: bool = False  # a cluster scores its weight times its mean b, and not the sum b(S, S)

    @cached_property
    def loops(self) -> Array:
        """The sum of the similarities within each node."""
        return frozen(self.links.diagonal())

    @cached_property
    def tie(self) -> float:
        """The difference below which two gains count as equal."""
        largest = max(self.links.max(), -self.links.min(), abs(self.shift) * self.volumes.max() ** 2)
        return float(TIE * largest / (self.weights.max() if self.averaged else 1))

    @cached_property
    def net(self) -> CompressedGraph:
        """The graph in the form that the kernels take."""
        count, is_dense = len(self), not self.is_sparse
        if is_dense:
            starts, columns, values = np.arange(count + 1) * count, np.arange(count), self.links.ravel()
        else:
            starts, columns, values = self.links.indptr, self.links.indices, self.links.data
        rows = frozen(starts, np.int64), frozen(columns, np.int32), frozen(values)
        nodes = self.loops, frozen(self.volumes), frozen(self.self_pairs)
        return CompressedGraph(*rows, is_dense, *nodes, float(self.shift), self.averaged, self.tie)

    def row(self, node: int) -> tuple[Array, Array]:
        """Return the nodes that a node is linked to, and those links."""
        starts, columns, values, is_dense, *_ = self.net
        span = slice(starts[node], starts[node + 1])
        return columns if is_dense else columns[span], values[span]

    def times(self, vector: Array) -> Array:
        """Return the links times a vector. BLAS is avoided, because its sums depend on its threads."""
        return np.asarray(self.links @ vector if self.is_sparse else np.einsum("ij,j->i", self.links, vector))

    def subgraph(self, nodes: Array) -> Self:
        """Return the graph among these nodes, in rising order. It keeps the shift of the whole graph."""
        if len(nodes) == len(self):
            return self
        return replace(
            super().subgraph(nodes), volumes=self.volumes[nodes], self_pairs=self.self_pairs[nodes]
        )

    def contracted(self, labels: Array) -> Self:
        """Return the graph with one node for each cluster. A partition of those nodes keeps its score."""
        count = int(labels.max()) + 1
        if count == len(self) and (labels == np.arange(count)).all():
            return self
        links = self.links_between(labels, count)
        if self.is_sparse:
            links = sparse.csr_array(links)
            links.sort_indices()
        weights, volumes, self_pairs = (
            np.bincount(labels, each) for each in (self.weights, self.volumes, self.self_pairs)
        )
        return replace(self, links=links, weights=weights, volumes=volumes, self_pairs=self_pairs)

    def within(self, labels: Array) -> Array:
        """Return a(S, S), the sum of the similarities within each cluster."""
        if self.is_sparse:
            owners = labels.repeat(np.diff(self.links.indptr))
            inside = self.links.data * (owners == labels[self.links.indices])
            return np.bincount(owners, inside, labels.max() + 1).astype(np.float64)
        sums = [
            (self.links[rows] * (labels[rows, None] == labels)).sum(axis=1)
            for rows in matrix_tiles(len(self))
        ]
        return np.bincount(labels, np.concatenate(sums))

    def pairs(self) -> Array:
        """Return the number of ordered pairs of rows within each node, weighted by their volumes."""
        return np.asarray(self.volumes**2 - self.self_pairs)

    def score(self, labels: Array) -> float:
        """Return the criterion's value for a partition.

        The semi-average is given without the shift, which would take the same amount from every partition.
        """
        within, volumes = self.within(labels), np.bincount(labels, self.volumes)
        if self.averaged:
            return math.fsum(within / volumes)
        return math.fsum(within - self.shift * (volumes**2 - np.bincount(labels, self.self_pairs)))


# The criteria, as graphs. A node's weight is its number of rows, which are as similar as the diagonal says.


def uniform_graph(
    values: Any, weights: Array, threshold: float | None = None, overwrite: bool = False
) -> SimilarityGraph:
    """Return the graph of the uniform criterion, which subtracts a threshold from every similarity.

    By default the threshold is the mean similarity of two different rows.
    """
    graph = weighted_graph(values, weights, np.minimum(weights, 1), overwrite)
    return replace(graph, shift=mean_similarity(graph) if threshold is None else threshold)


def modularity_graph(graph: SimilarityGraph, resolution: float = 1) -> SimilarityGraph:
    """Return the graph of the modularity criterion, given that of the uniform criterion."""
    degrees = graph.times(np.ones(len(graph)))
    total = math.fsum(degrees)
    fractions = degrees / (total or 1)
    self_pairs = fractions**2 / np.maximum(graph.weights, 1)
    return replace(graph, volumes=fractions, self_pairs=self_pairs, shift=resolution * total)


def mean_similarity(graph: SimilarityGraph) -> float:
    """Return the mean similarity over the pairs of rows that the graph counts."""
    pairs = graph.weights.sum() ** 2 - graph.self_pairs.sum()
    return math.fsum(graph.times(np.ones(len(graph)))) / float(pairs) if pairs > 0 else 0.0


def weighted_graph(values: Any, weights: Array, unpaired: Array, overwrite: bool) -> SimilarityGraph:
    """Return the graph, with no shift, whose links are the similarities times the weights of both ends.

    `unpaired` is the part of each node's weight that a row of it is not paired with: 1 leaves out the pair of
    a row with itself. With `overwrite`, a dense matrix of values is used for the links.
    """
    loops = values.diagonal() * weights * (weights - unpaired)
    if (weights == 1).all() and (loops == values.diagonal()).all():
        links = values
    elif sparse.issparse(values):
        scaling = sparse.diags_array(weights)
        others = scaling @ (values - sparse.diags_array(values.diagonal())) @ scaling
        links = sparse.csr_array(others + sparse.diags_array(loops))
        links.sort_indices()
    else:
        links = values if overwrite else np.empty(values.shape)
        for row, weight in enumerate(weights):
            np.multiply(values[row], weight * weights, out=links[row])
        np.fill_diagonal(links, loops)
    return SimilarityGraph(links, weights, weights, weights * unpaired)


# Refinement: nodes move one at a time, while that raises the criterion.


def refined(graph: SimilarityGraph, labels: Array, n_clusters: int | None) -> Array:
    """Move single nodes between clusters until no move gains. If `n_clusters` is given, it is kept."""
    count = int(labels.max()) + 1
    # Otherwise a node does as well alone as in a cluster that it has no link to.
    needs_all = n_clusters is not None or graph.shift < 0
    unlinked = needs_all and (graph.averaged or count * len(graph) <= MAX_TRIALS)
    min_clusters, max_clusters = (1, len(graph)) if n_clusters is None else (count, count)
    return _transferred(
        graph, labels, MoveLimits(min_clusters, max_clusters, bool(unlinked), np.inf, NO_PARTS), thorough=True
    )


def gathered(graph: SimilarityGraph, min_clusters: int, max_volume: float, parts: Array) -> Array:
    """Gather single nodes into groups, as in one level of the Louvain method, and return their labels.

    At least `min_clusters` groups remain. No move takes one beyond `max_volume`, and none spans two `parts`.
    """
    leeway = MoveLimits(min_clusters, len(graph), False, float(max_volume), parts.astype(np.int32))
    return _transferred(graph, np.arange(len(graph)), leeway, thorough=False)


def _transferred(graph: SimilarityGraph, labels: Array, leeway: MoveLimits, thorough: bool) -> Array:
    """Sweep over the nodes, moving each to its best cluster, and return the labels.

    Most sweeps visit only the neighbors of nodes that moved. A thorough search ends with a sweep over all.
    """
    labels, to_visit = by_first_row(labels), np.ones(len(graph), bool)
    # A move may open a cluster.
    capacity = int(labels.max()) + 1 if leeway.min_clusters == leeway.max_clusters else 2 * len(graph)
    within = graph.within(labels) if graph.averaged else np.zeros(capacity)
    links, marks = np.zeros(capacity), np.empty((2, capacity), np.int32)
    for _ in range(MAX_SWEEPS):
        is_used = np.bincount(labels) > 0
        labels, count = (is_used.cumsum(dtype=np.int32) - 1)[labels], int(is_used.sum())
        clusters = GraphClusters(
            np.bincount(labels, graph.volumes, capacity), within, np.bincount(labels, None, capacity)
        )
        marks[0], visits_all = -1, to_visit.all()
        if not transfer_sweep(graph.net, leeway, labels, clusters, count, to_visit, links, marks):
            if visits_all or not thorough:
                break
            to_visit[:] = True
    return by_first_row(labels)


# The agglomerative search. Under the semi-average it is Ward's.


def merge_search(graph: SimilarityGraph, n_clusters: int | None) -> Array:
    """Merge the best pair of clusters while that gains, or until `n_clusters` are left."""
    clusters = _Merging(graph)
    for done, (a, b, gain) in enumerate(best_pairs(len(graph), clusters.gains_of, graph.tie)):
        if gain <= graph.tie if n_clusters is None else len(graph) - done <= n_clusters:
            break
        clusters.join(a, b)
    return by_first_row(clusters.owners)


class _Merging:
    """The clusters of the agglomerative search. Each has the number of its first node.

    Only merged clusters store their links. The others read them from the graph.
    """

    def __init__(self, graph: SimilarityGraph) -> None:
        self.graph, self.owners = graph, np.arange(len(graph))
        self.volumes, self.within = graph.volumes.copy(), graph.loops.copy()
        self.rows: dict[int, tuple[Array, Array]] = {}

    def gains_of(self, cluster: int) -> Array:
        """Return the gain of merging this cluster with each other one."""
        links, u, s = self._links(cluster), self.volumes, self.within
        if self.graph.averaged:
            return np.asarray(
                (s[cluster] + s + 2 * links) / (u[cluster] + u) - s[cluster] / u[cluster] - s / u
            )
        return np.asarray(2 * (links - self.graph.shift * u[cluster] * u))

    def join(self, a: int, b: int) -> None:
        """Merge the cluster b into the cluster a."""
        links = self._links(a) + self._links(b)
        self.within[a], links[a], links[b] = links[a] + links[b], links[a] + links[b], 0
        self.volumes[a] += self.volumes[b]
        self.owners[self.owners == b] = a
        linked = np.flatnonzero(links)
        self.rows[a] = linked.astype(np.int32), links[linked]
        self.rows.pop(b, None)

    def _links(self, cluster: int) -> Array:
        columns, values = self.rows.get(cluster) or self.graph.row(cluster)
        return np.bincount(self.owners[columns], values, len(self.owners))


# The multilevel search: moves gather the nodes into groups, level by level, as in the Louvain method.


GraphSearch = Callable[[SimilarityGraph, int | None], Array]


class Level(NamedTuple):
    """One level of a coarsening: its graph, and how its nodes are grouped."""

    graph: SimilarityGraph
    groups: Array  # for each node, its node on the next level


class Coarsened(NamedTuple):
    """The levels of a coarsening, from the finest, and the coarsest graph."""

    levels: list[Level]
    top: SimilarityGraph


def coarsened(
    graph: SimilarityGraph, max_groups: int, min_clusters: int | None = None, parts: Array = NO_PARTS
) -> Coarsened:
    """Group the nodes, level by level, until at most `max_groups` are left or no two gain by merging.

    With `min_clusters` the search must end at a given number of clusters, so grouping goes on at a loss:
    first under lower shifts, and then by bundling groups that have no link.
    """
    # Without a limit on its volume, a group could swallow several clusters in one level. The last merges are
    # left to the search.
    levels, total = [], graph.volumes.sum()
    max_volume = GROWTH * total / max_groups
    for factor in (1, *RELAXATIONS) if min_clusters else (1,):
        while len(graph) > max_groups:
            relaxed = replace(graph, shift=graph.shift * factor, averaged=False)
            groups = gathered(relaxed, min_clusters or 1, max_volume, parts)
            if groups.max() + 1 < len(graph):
                levels.append(Level(graph, groups))
                graph, parts = graph.contracted(groups), _parts_of_groups(parts, groups)
            elif max_volume > total:
                break
            else:
                max_volume *= GROWTH
    if min_clusters and len(graph) > max_groups:
        levels.append(Level(graph, _bundles(graph, max_groups)))
        graph = graph.contracted(levels[-1].groups)
    return Coarsened(levels, graph)


def _parts_of_groups(parts: Array, groups: Array) -> Array:
    """Return the part that each group lies in, given the part of each node."""
    if not len(parts):
        return parts
    result = np.empty(groups.max() + 1, np.int32)
    result[groups] = parts
    return result


def _bundles(graph: SimilarityGraph, count: int) -> Array:
    """Deal the nodes into `count` bundles in turn, from the largest, so that their volumes are alike."""
    return np.asarray(np.argsort(np.argsort(-graph.volumes, kind="stable")) % count)


def communities(graph: SimilarityGraph, cycles: int = MAX_CYCLES) -> Array:
    """Return a quick partition by the sum of b. A small graph is partitioned by moves of nodes alone."""
    max_groups = DEFAULT_COUNT if len(graph) > 2 * DEFAULT_COUNT else 1
    return multilevel_search(replace(graph, averaged=False), merge_search, None, max_groups, True, cycles)[0]


def multilevel_search(
    graph: SimilarityGraph,
    search: GraphSearch,
    n_clusters: int | None,
    max_groups: int,
    refine: bool,
    cycles: int = MAX_CYCLES,
) -> tuple[Array, int]:
    """Run a search on at most `max_groups` groups of nodes, and return the labels and the number of groups.

    With `refine`, nodes move at each level on the way back. The first groups are made blindly and can tie
    clusters together, so each further cycle makes them anew, inside the clusters of the one before.
    """
    labels, count = _cycle(graph, search, n_clusters, max_groups, refine, NO_PARTS)
    if count == len(graph) or not refine or cycles == 1:
        return labels, count
    score = graph.score(labels)
    for _ in range(cycles - 1):
        again = _cycle(graph, search, n_clusters, max_groups, refine, labels)
        if (gain := graph.score(again[0]) - score) > graph.tie:
            (labels, count), score = again, score + gain
        if gain <= MIN_GAIN * abs(score):
            break
    return labels, count


def _cycle(
    graph: SimilarityGraph,
    search: GraphSearch,
    n_clusters: int | None,
    max_groups: int,
    refine: bool,
    parts: Array,
) -> tuple[Array, int]:
    """Coarsen within `parts`, search the coarsest graph, and carry its labels back to the finest."""
    levels, top = coarsened(graph, max(max_groups, n_clusters or 1), n_clusters, parts)
    if len(parts) and n_clusters is None:  # groups of different parts may still gain by merging
        higher, top = coarsened(top, max_groups)
        levels += higher
    labels = np.arange(len(top)) if n_clusters is None and len(top) > max_groups else search(top, n_clusters)
    for level in [Level(top, np.arange(len(top))), *reversed(levels)]:
        labels = labels[level.groups]
        labels = refined(level.graph, labels, n_clusters) if refine else labels
    return labels, len(top)


# The pilot, which chooses the width of the Gaussian kernel if none is given.


class _Trial(NamedTuple):
    """One gamma that the pilot tried, and the clustering that it gave."""

    gamma: float
    n_clusters: int
    silhouette: float


class PilotResult(NamedTuple):
    """The gamma that the pilot chose, and what it found on the way."""

    gamma: float
    n_clusters: int  # the number that the modularity finds with this gamma
    broad_gamma: float  # 1 over the median squared distance


def run_pilot(squared_distances: Array, weights: Array, n_clusters: int | None) -> PilotResult:
    """Choose gamma by clustering a few representatives under each of a series of widths.

    No one rule suits both two clusters and twenty. The width with the best silhouette wins, among those whose
    number of clusters is nearest to `n_clusters` if that is given.
    """
    step = -(-len(weights) // PILOT_SIZE)
    squares, weights = squared_distances[::step, ::step].copy(), weights[::step]
    if not squares.any():
        return PilotResult(1.0, 1, 1.0)
    distances, fractions, median = np.sqrt(squares), weights / weights.sum(), _median(squares, weights)
    trials = []
    mean = (
        squares * fractions * fractions[:, None]
    ).sum()  # far above the median if one cluster has most rows
    for gamma in np.append([1 / mean] if mean > median else [], PILOT_GAMMAS / median):
        labels = communities(
            modularity_graph(uniform_graph(gaussian(squares, gamma), weights, overwrite=True)), cycles=1
        )
        trials.append(_Trial(gamma, int(labels.max()) + 1, _silhouette(distances, weights, labels)))
    plateaus = [list(same) for _, same in groupby(trials, lambda trial: trial.n_clusters)]

    def merit(plateau: list[_Trial]) -> tuple[int, int, float]:
        count = plateau[0].n_clusters
        excess = count - n_clusters if n_clusters else 0
        favor = (min(count / HANDY_CLUSTERS, HANDY_CLUSTERS / count) * len(plateau)) ** FAVOR_EXPONENT
        return min(excess, 0), -excess, max(trial.silhouette for trial in plateau) * favor

    best = max(plateaus, key=merit)
    return PilotResult(float(best[len(best) // 2].gamma), best[0].n_clusters, 1 / median)


def _median(squares: Array, weights: Array) -> float:
    """Return the weighted median of the squared distances above 0. One outlier would decide a mean."""
    rows, columns = np.nonzero(np.triu(squares))
    values, fractions = squares[rows, columns], weights / weights.max()
    order = np.argsort(values, kind="stable")
    totals = (fractions[rows] * fractions[columns])[order].cumsum()
    return max(float(values[order[np.searchsorted(totals, totals[-1] / 2)]]), 1e-290)


def _silhouette(distances: Array, weights: Array, labels: Array) -> float:
    """Return the weighted mean silhouette of a small matrix. A point that is alone in its cluster has 0."""
    sizes = np.bincount(labels, weights)
    sums = sparse.csr_array((weights, (labels, np.arange(len(labels))))) @ distances
    means = MeanDistances.from_sums([sums], labels, sizes, sizes[labels] - weights)
    widths = np.where(means.nearest > 0, means.widths, 0)  # a row that coincides with a cluster says nothing
    return float((widths * weights).sum() / weights.sum())
