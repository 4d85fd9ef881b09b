"""A graph of similarities is partitioned by merging clusters and transferring nodes, level by level if
it is large.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from dclust.algorithms.micro_clusters import DEFAULT_COUNT
from dclust.algorithms.partitions import best_pairs, by_first_row
from dclust.algorithms.silhouette import MeanDistances
from dclust.data.matrix import matrix_tiles
from dclust.distance.affinities import gaussian, submatrix
from dclust.engine.block import Array, frozen
from dclust.kernels.similarities import Clusters, Leeway, Net, transfer_sweep

# Weighted entities, the similarities between them, and what a cluster of them is worth.


TIE = 1e-12  # of the largest similarity: gains that differ by less are equal


@dataclass(frozen=True)
class SimilarityGraph:
    """An entity stands for some rows, and b(S, R) = a(S, R) - shift u(S) u(R) over their ordered pairs."""

    links: Any  # a between entities, dense or CSR. The diagonal has the pairs within each
    sizes: Array  # in rows
    masses: Array  # u: the sizes, or for modularity the degrees
    selves: Array  # the part of u^2 that is left out, since it pairs a row with itself
    shift: float = 0.0
    averaged: bool = False  # a cluster is worth its size times its mean b, and not the sum b(S, S)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def loops(self) -> Array:
        return frozen(self.links.diagonal())

    @cached_property
    def tie(self) -> float:
        largest = max(self.links.max(), -self.links.min(), abs(self.shift) * self.masses.max() ** 2)
        return float(TIE * largest / (self.sizes.max() if self.averaged else 1))

    @cached_property
    def net(self) -> Net:
        count, is_dense = len(self), not sparse.issparse(self.links)
        if is_dense:
            starts, columns, values = np.arange(count + 1) * count, np.arange(count), self.links.ravel()
        else:
            starts, columns, values = self.links.indptr, self.links.indices, self.links.data
        rows = frozen(starts, np.int64), frozen(columns, np.int32), frozen(values)
        entities = self.loops, frozen(self.masses), frozen(self.selves)
        return Net(*rows, is_dense, *entities, float(self.shift), self.averaged, self.tie)

    def row(self, entity: int) -> tuple[Array, Array]:
        """Its columns and values."""
        starts, columns, values, is_dense, *_ = self.net
        span = slice(starts[entity], starts[entity + 1])
        return columns if is_dense else columns[span], values[span]

    def times(self, vector: Array) -> Array:
        """Without BLAS, whose sums depend on its threads."""
        is_sparse = sparse.issparse(self.links)
        return np.asarray(self.links @ vector if is_sparse else np.einsum("ij,j->i", self.links, vector))

    def among(self, entities: Array) -> Self:
        """The entities are in rising order. The shift stays that of the whole."""
        if len(entities) == len(self):
            return self
        sizes, masses, selves = (each[entities] for each in (self.sizes, self.masses, self.selves))
        return replace(self, links=submatrix(self.links, entities), sizes=sizes, masses=masses, selves=selves)

    def contracted(self, labels: Array) -> Self:
        """With an entity for each cluster. No partition of those changes its worth."""
        count = int(labels.max()) + 1
        if count == len(self) and (labels == np.arange(count)).all():
            return self
        members = sparse.csr_array((np.ones(len(self)), (labels, np.arange(len(self)))), (count, len(self)))
        links = members @ (members @ self.links).T
        if sparse.issparse(links):
            links = sparse.csr_array(links)
            links.sort_indices()
        sizes, masses, selves = (members @ each for each in (self.sizes, self.masses, self.selves))
        return replace(self, links=links, sizes=sizes, masses=masses, selves=selves)

    def within(self, labels: Array) -> Array:
        """a(S, S) of each cluster."""
        if sparse.issparse(self.links):
            owners = labels.repeat(np.diff(self.links.indptr))
            inside = self.links.data * (owners == labels[self.links.indices])
            return np.bincount(owners, inside, labels.max() + 1).astype(np.float64)
        sums = [
            (self.links[rows] * (labels[rows, None] == labels)).sum(axis=1)
            for rows in matrix_tiles(len(self))
        ]
        return np.bincount(labels, np.concatenate(sums))

    def pairs(self) -> Array:
        """Within each entity, weighted by u."""
        return np.asarray(self.masses**2 - self.selves)

    def worth(self, labels: Array) -> float:
        """The criterion. The semi-average is of a itself: a shift takes the same from every partition."""
        within, masses = self.within(labels), np.bincount(labels, self.masses)
        if self.averaged:
            return math.fsum(within / masses)
        return math.fsum(within - self.shift * (masses**2 - np.bincount(labels, self.selves)))


# The criteria, as graphs. A weight is so many copies of an entity, as similar as the diagonal says.


CRITERIA = ("modularity", "uniform", "semi-average")


def uniform(
    values: Any, weights: Array, threshold: float | None = None, overwrite: bool = False
) -> SimilarityGraph:
    """The threshold is by default the mean similarity of two rows."""
    graph = _weighted(values, weights, np.minimum(weights, 1), overwrite)
    return replace(graph, shift=mean_of(graph) if threshold is None else threshold)


def modularity(graph: SimilarityGraph, resolution: float = 1) -> SimilarityGraph:
    """From a graph of the uniform criterion."""
    degrees = graph.times(np.ones(len(graph)))
    total = math.fsum(degrees)
    shares = degrees / (total or 1)
    selves = shares**2 / np.maximum(graph.sizes, 1)
    return replace(graph, masses=shares, selves=selves, shift=resolution * total)


def semi_average(values: Any, weights: Array, overwrite: bool = False) -> SimilarityGraph:
    """A row is paired with itself too. The shift ranks no partition, but guides the searches for one."""
    graph = _weighted(values, weights, np.zeros(len(weights)), overwrite)
    return replace(graph, shift=mean_of(graph), averaged=True)


def mean_of(graph: SimilarityGraph) -> float:
    pairs = graph.sizes.sum() ** 2 - graph.selves.sum()
    return math.fsum(graph.times(np.ones(len(graph)))) / float(pairs) if pairs > 0 else 0.0


def newman(graph: SimilarityGraph, labels: Array) -> float:
    """His Q, of a graph of the modularity criterion, with its resolution."""
    excess = graph.within(labels) - graph.shift * np.bincount(labels, graph.masses) ** 2
    return math.fsum(excess) / math.fsum(graph.times(np.ones(len(graph))))


def _weighted(values: Any, weights: Array, unpaired: Array, overwrite: bool) -> SimilarityGraph:
    """Each of an entity's rows is not paired with so much of it. Dense values may be overwritten."""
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


# Refinement: entities move one at a time, while that gains.


MAX_SWEEPS = 200
MAX_TRIALS = 2**25  # of an entity in a cluster, in a sweep that also tries those it has no link to
NO_PARTS = np.empty(0, np.int32)


def refined(graph: SimilarityGraph, labels: Array, n_clusters: int | None) -> Array:
    """Until no move gains. A given number of clusters is kept."""
    count = int(labels.max()) + 1
    # Else a cluster of its own is no worse than one that an entity has no link to.
    needs_all = n_clusters is not None or graph.shift < 0
    unlinked = needs_all and (graph.averaged or count * len(graph) <= MAX_TRIALS)
    fewest, most = (1, len(graph)) if n_clusters is None else (count, count)
    return _transferred(graph, labels, Leeway(fewest, most, bool(unlinked), np.inf, NO_PARTS), thorough=True)


def gathered(graph: SimilarityGraph, fewest: int, heaviest: float, parts: Array) -> Array:
    """From singletons, as in one level of the Louvain method. No group spans two parts."""
    leeway = Leeway(fewest, len(graph), False, float(heaviest), parts.astype(np.int32))
    return _transferred(graph, np.arange(len(graph)), leeway, thorough=False)


def _transferred(graph: SimilarityGraph, labels: Array, leeway: Leeway, thorough: bool) -> Array:
    """Most sweeps visit only the neighbors of those that moved. A thorough search ends with one over all."""
    labels, restless = by_first_row(labels), np.ones(len(graph), bool)
    room = int(labels.max()) + 1 if leeway.fewest == leeway.most else 2 * len(graph)  # a move may open one
    within = graph.within(labels) if graph.averaged else np.zeros(room)
    links, marks = np.zeros(room), np.empty((2, room), np.int32)
    for _ in range(MAX_SWEEPS):
        is_used = np.bincount(labels) > 0
        labels, count = (is_used.cumsum(dtype=np.int32) - 1)[labels], int(is_used.sum())
        clusters = Clusters(np.bincount(labels, graph.masses, room), within, np.bincount(labels, None, room))
        marks[0], visits_all = -1, restless.all()
        if not transfer_sweep(graph.net, leeway, labels, clusters, count, restless, links, marks):
            if visits_all or not thorough:
                break
            restless[:] = True
    return by_first_row(labels)


# The agglomerative search. Under the semi-average it is Ward's.


def agglomerative(graph: SimilarityGraph, n_clusters: int | None) -> Array:
    """Merge the best pair while that gains, or until so many clusters are left."""
    clusters = _Merging(graph)
    for done, (a, b, gain) in enumerate(best_pairs(len(graph), clusters.gains_of, graph.tie)):
        if gain <= graph.tie if n_clusters is None else len(graph) - done <= n_clusters:
            break
        clusters.join(a, b)
    return by_first_row(clusters.owners)


class _Merging:
    """A cluster has the number of its first entity. Only merged ones have rows of their own."""

    def __init__(self, graph: SimilarityGraph) -> None:
        self.graph, self.owners = graph, np.arange(len(graph))
        self.masses, self.within = graph.masses.copy(), graph.loops.copy()
        self.rows: dict[int, tuple[Array, Array]] = {}

    def gains_of(self, cluster: int) -> Array:
        links, u, s = self._links(cluster), self.masses, self.within
        if self.graph.averaged:
            return np.asarray(
                (s[cluster] + s + 2 * links) / (u[cluster] + u) - s[cluster] / u[cluster] - s / u
            )
        return np.asarray(2 * (links - self.graph.shift * u[cluster] * u))

    def join(self, a: int, b: int) -> None:
        links = self._links(a) + self._links(b)
        self.within[a], links[a], links[b] = links[a] + links[b], links[a] + links[b], 0
        self.masses[a] += self.masses[b]
        self.owners[self.owners == b] = a
        linked = np.flatnonzero(links)
        self.rows[a] = linked.astype(np.int32), links[linked]
        self.rows.pop(b, None)

    def _links(self, cluster: int) -> Array:
        columns, values = self.rows.get(cluster) or self.graph.row(cluster)
        return np.bincount(self.owners[columns], values, len(self.owners))


# Large graphs: transfers gather the entities into groups, level by level, as in the Louvain method.


GraphSearch = Callable[[SimilarityGraph, int | None], Array]
GROWTH = 2
MAX_CYCLES = 5
MIN_GAIN = 1e-3  # of the criterion, for another cycle to follow
RELAXATIONS = (1 / 2, 1 / 4, 1 / 16, 1 / 256, 0)  # of the shift


class Level(NamedTuple):
    graph: SimilarityGraph
    groups: Array  # of its entities: those of the next level


class Coarsened(NamedTuple):
    levels: list[Level]
    top: SimilarityGraph


def coarsened(
    graph: SimilarityGraph, most: int, fewest: int | None = None, parts: Array = NO_PARTS
) -> Coarsened:
    """Until there are at most so many groups, or no two gain by merging.

    With `fewest` the search must end at a given count, so it goes on at a loss: under lower shifts, and then
    by bundling groups that have no link.
    """
    # Unchecked, a group can flood several clusters in one level. The search is to make the last merges.
    levels, total = [], graph.masses.sum()
    heaviest = GROWTH * total / most
    for factor in (1, *RELAXATIONS) if fewest else (1,):
        while len(graph) > most:
            relaxed = replace(graph, shift=graph.shift * factor, averaged=False)
            groups = gathered(relaxed, fewest or 1, heaviest, parts)
            if groups.max() + 1 < len(graph):
                levels.append(Level(graph, groups))
                graph, parts = graph.contracted(groups), _of_groups(parts, groups)
            elif heaviest > total:
                break
            else:
                heaviest *= GROWTH
    if fewest and len(graph) > most:
        levels.append(Level(graph, _bundles(graph, most)))
        graph = graph.contracted(levels[-1].groups)
    return Coarsened(levels, graph)


def _of_groups(parts: Array, groups: Array) -> Array:
    if not len(parts):
        return parts
    result = np.empty(groups.max() + 1, np.int32)
    result[groups] = parts
    return result


def _bundles(graph: SimilarityGraph, count: int) -> Array:
    """Dealt out in turn from the heaviest, so that their masses are alike."""
    return np.asarray(np.argsort(np.argsort(-graph.masses, kind="stable")) % count)


def communities(graph: SimilarityGraph, cycles: int = MAX_CYCLES) -> Array:
    """A quick partition by the sum of b. Of few entities, transfers alone make it."""
    most = DEFAULT_COUNT if len(graph) > 2 * DEFAULT_COUNT else 1
    return searched(replace(graph, averaged=False), agglomerative, None, most, True, cycles)[0]


def searched(
    graph: SimilarityGraph,
    search: GraphSearch,
    n_clusters: int | None,
    most: int,
    refine: bool,
    cycles: int = MAX_CYCLES,
) -> tuple[Array, int]:
    """The labels from a search among at most so many groups, refined at each level; and the groups' count.

    The first groups are made blindly, and can tie clusters together. So the next cycle makes them anew,
    inside the clusters of the last.
    """
    labels, count = _cycle(graph, search, n_clusters, most, refine, NO_PARTS)
    if count == len(graph) or not refine or cycles == 1:
        return labels, count
    worth = graph.worth(labels)
    for _ in range(cycles - 1):
        again = _cycle(graph, search, n_clusters, most, refine, labels)
        if (gain := graph.worth(again[0]) - worth) > graph.tie:
            (labels, count), worth = again, worth + gain
        if gain <= MIN_GAIN * abs(worth):
            break
    return labels, count


def _cycle(
    graph: SimilarityGraph, search: GraphSearch, n_clusters: int | None, most: int, refine: bool, parts: Array
) -> tuple[Array, int]:
    levels, top = coarsened(graph, max(most, n_clusters or 1), n_clusters, parts)
    if len(parts) and n_clusters is None:  # groups of different parts may still gain by merging
        higher, top = coarsened(top, most)
        levels += higher
    labels = np.arange(len(top)) if n_clusters is None and len(top) > most else search(top, n_clusters)
    for level in [Level(top, np.arange(len(top))), *reversed(levels)]:
        labels = labels[level.groups]
        labels = refined(level.graph, labels, n_clusters) if refine else labels
    return labels, len(top)


# The width of the Gaussian affinity, if none is given.
#
# No one rule suits both two clusters and twenty, so a pilot tries a ladder of widths on a few items.


PILOT_ITEMS = 600
LADDER = 2.0 ** np.arange(10)  # gamma, times the median squared distance
# The silhouette alone is often highest for two coarse clusters, or for every small cell of a table with
# categories. So it is tilted towards a handy number of them, and one that holds over several widths.
TILT, HANDY = 0.1, 12


class _Rung(NamedTuple):
    gamma: float
    n_clusters: int
    silhouette: float


class Pilot(NamedTuple):
    gamma: float
    n_clusters: int  # that the modularity finds with it
    broad_gamma: float  # 1 over the median squared distance


def pilot(squared_distances: Array, weights: Array, n_clusters: int | None) -> Pilot:
    """The width whose communities have the best silhouette, of those nearest in number to a wanted one."""
    step = -(-len(weights) // PILOT_ITEMS)
    squares, weights = squared_distances[::step, ::step].copy(), weights[::step]
    if not squares.any():
        return Pilot(1.0, 1, 1.0)
    distances, shares, median, rungs = (
        np.sqrt(squares),
        weights / weights.sum(),
        _median(squares, weights),
        [],
    )
    mean = (squares * shares * shares[:, None]).sum()  # far above the median if one cluster has most rows
    for gamma in np.append([1 / mean] if mean > median else [], LADDER / median):
        labels = communities(modularity(uniform(gaussian(squares, gamma), weights, overwrite=True)), cycles=1)
        rungs.append(_Rung(gamma, int(labels.max()) + 1, _silhouette(distances, weights, labels)))
    plateaus = [list(same) for _, same in groupby(rungs, lambda rung: rung.n_clusters)]

    def merit(plateau: list[_Rung]) -> tuple[int, int, float]:
        count = plateau[0].n_clusters
        excess = count - n_clusters if n_clusters else 0
        favor = (min(count / HANDY, HANDY / count) * len(plateau)) ** TILT
        return min(excess, 0), -excess, max(rung.silhouette for rung in plateau) * favor

    best = max(plateaus, key=merit)
    return Pilot(float(best[len(best) // 2].gamma), best[0].n_clusters, 1 / median)


def _median(squares: Array, weights: Array) -> float:
    """Of the pairs that differ. One far row would decide a mean."""
    rows, columns = np.nonzero(np.triu(squares))
    values, shares = squares[rows, columns], weights / weights.max()
    order = np.argsort(values, kind="stable")
    totals = (shares[rows] * shares[columns])[order].cumsum()
    return max(float(values[order[np.searchsorted(totals, totals[-1] / 2)]]), 1e-290)


def _silhouette(distances: Array, weights: Array, labels: Array) -> float:
    """Rousseeuw's, by weight. An item that is alone has 0."""
    sizes = np.bincount(labels, weights)
    sums = sparse.csr_array((weights, (labels, np.arange(len(labels))))) @ distances
    means = MeanDistances.from_sums([sums], labels, sizes, sizes[labels] - weights)
    widths = np.where(means.nearest > 0, means.widths, 0)  # a row that coincides with a cluster says nothing
    return float((widths * weights).sum() / weights.sum())
