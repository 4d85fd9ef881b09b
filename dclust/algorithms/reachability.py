"""Core distances and the minimum spanning tree of mutual reachability, on which density clustering rests.

A point's core distance is the radius around it that holds a given weight, its own included. The mutual
reachability distance of two points is the largest of their two core distances and their distance (Campello,
Moulavi and Sander). A `NeighborGraph` computes both from whatever knows the distances: a `KDTree`, `AllPairs`
for any metric or a dense matrix, or `ListedPairs` for a sparse one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dclust.algorithms.spanning_trees import prim
from dclust.data.neighbors import least_in_rows, without_selves
from dclust.engine.block import Array, frozen
from dclust.kernels.condensing import spread_labels

_PAIRS_AT_ONCE = 2**19


def enough(weight: float) -> float:
    """Return the least sum that counts as this weight, so that ten weights of 0.1 make a whole row."""
    return weight * (1 - 2.0**-40)


@dataclass(frozen=True)
class Edges:
    """The edges of a minimum spanning forest, shortest first."""

    first: Array
    second: Array
    lengths: Array
    cores: Array  # of each point, which is the length of the edges between its copies

    @classmethod
    def of(cls, first: Array, second: Array, lengths: Array, distances: Array, cores: Array) -> Self:
        """Sort edges. Of those that are equally long, the one whose ends are nearer comes first."""
        order = _by_length(lengths, distances)
        return cls(frozen(first[order], np.int64), frozen(second[order], np.int64), lengths[order], cores)

    def measured(self, increasing: Callable[[Array], Array]) -> Self:
        """Return the same edges with a function applied to all lengths."""
        return replace(self, lengths=increasing(self.lengths), cores=increasing(self.cores))

    def components(self) -> Array:
        """Return a number for each point that is the same for connected ones."""
        links = np.ones(len(self.first), bool), (self.first, self.second)
        graph = sparse.csr_array(links, (len(self.cores),) * 2)
        return np.asarray(csgraph.connected_components(graph, directed=False)[1])

    def connected(self) -> Self:
        """Return a tree in which edges of infinite length join the components of this forest."""
        if len(self.lengths) == len(self.cores) - 1:
            return self
        points = np.unique(self.components(), return_index=True)[1]
        first, second = np.append(self.first, points[:-1]), np.append(self.second, points[1:])
        lengths = np.append(self.lengths, np.full(len(points) - 1, np.inf))
        return replace(self, first=frozen(first), second=frozen(second), lengths=lengths)

    def spread(self, labels: Array) -> Array:
        """Return the labels with each -1 replaced by the cluster that the shortest edges connect it to."""
        labels = np.array(labels, np.int32)
        spread_labels(self.first, self.second, labels, np.arange(len(labels)))
        return labels


def _by_length(lengths: Array, distances: Array) -> Array:
    """Return the order by length, then by distance, then by position. It is faster than a stable sort."""
    order = np.argsort(lengths)
    is_repeat = lengths[order[1:]] == lengths[order[:-1]]
    tied = np.flatnonzero(np.append(is_repeat, False) | np.append(False, is_repeat))
    edges = order[tied]
    order[tied] = edges[np.lexsort((edges, distances[edges], lengths[edges]))]
    return order


class NeighborGraph(ABC):
    """Points whose distances to each other are known."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of points."""

    @abstractmethod
    def radii(self, weights: Array, needed: float, limit: float = math.inf) -> Array:
        """Return the radius around each point that holds this weight, or infinity if it exceeds the limit."""

    @abstractmethod
    def spanning_tree(self, cores: Array, alpha: float = 1.0, limit: float = math.inf) -> Edges:
        """Return the minimum spanning forest of the finite edges within the limit.

        Distances are divided by `alpha` before they are compared with the core distances.
        """


class NeighborSearch(NeighborGraph):
    """Points that other points can be measured against, too.

    Neighbors come as two arrays of queries x count, their numbers and their distances, with the nearest
    first. In a tie the lower number comes first. Where there are too few, -1 and infinity fill the arrays.
    """

    points: Array  # points x coordinates

    @abstractmethod
    def nearest(self, queries: Array, count: int = 1, limit: float = math.inf) -> tuple[Array, Array]:
        """Return each query's nearest points within the limit. Its missing values are left out."""

    @abstractmethod
    def nearest_to_own(self, count: int) -> tuple[Array, Array]:
        """Return the nearest points of each of the points themselves."""

    def neighbors(self, count: int) -> tuple[Array, Array]:
        """Return the nearest other points of each point."""
        return without_selves(*self.nearest_to_own(count + 1))


def within(limit: float, indices: Array, distances: Array) -> tuple[Array, Array]:
    """Return neighbors and their distances, with -1 and infinity for those beyond the limit."""
    is_near = distances <= limit
    return np.where(is_near, indices, -1), np.where(is_near, distances, np.inf)


@dataclass(frozen=True, eq=False)
class AllPairs(NeighborSearch):
    """Points under any metric, which are searched by measuring every pair."""

    points: Array
    to_all: Callable[[Array], Array]  # returns the distances from some queries to all points

    def __len__(self) -> int:
        return len(self.points)

    def _batches(self, queries: Array) -> Iterator[tuple[slice, Array]]:
        step = max(_PAIRS_AT_ONCE // len(self), 1)
        for first in range(0, len(queries), step):
            yield slice(first, first + step), self.to_all(queries[first : first + step])

    def nearest(self, queries: Array, count: int = 1, limit: float = math.inf) -> tuple[Array, Array]:
        indices, distances = np.full((len(queries), count), -1), np.full((len(queries), count), np.inf)
        for rows, lines in self._batches(queries):
            least = least_in_rows(lines, min(count, len(self)))
            indices[rows, : len(self)] = least
            distances[rows, : len(self)] = np.take_along_axis(lines, least, axis=1)
        return within(limit, indices, distances)

    def nearest_to_own(self, count: int) -> tuple[Array, Array]:
        return self.nearest(self.points, count)

    def radii(self, weights: Array, needed: float, limit: float = math.inf) -> Array:
        radii = np.full(len(self), np.inf)
        count = int(np.searchsorted(np.sort(weights).cumsum(), enough(needed))) + 1
        for rows, lines in self._batches(self.points) if count <= len(self) else ():
            least = least_in_rows(lines, count)
            last = np.count_nonzero(weights[least].cumsum(axis=1) < enough(needed), axis=1)
            each = np.arange(len(lines))
            radii[rows] = lines[each, least[each, last.clip(max=count - 1)]]
        return np.where(radii <= limit, radii, np.inf)

    def spanning_tree(self, cores: Array, alpha: float = 1.0, limit: float = math.inf) -> Edges:
        def edges_from(point: int) -> tuple[Array, Array]:
            [distances] = self.to_all(self.points[point : point + 1])
            return np.maximum(np.maximum(distances / alpha, cores), cores[point]), distances

        parents, lengths, distances = prim(len(self), edges_from)
        kept = np.flatnonzero(np.isfinite(lengths) & (lengths <= limit))
        return Edges.of(parents[kept], kept, lengths[kept], distances[kept], cores)


@dataclass(frozen=True, eq=False)
class ListedPairs(NeighborGraph):
    """Points of which only some pairs have an edge. Each pair is listed once, and joins two points."""

    n_points: int
    first: Array
    second: Array
    distances: Array

    def __len__(self) -> int:
        return self.n_points

    def radii(self, weights: Array, needed: float, limit: float = math.inf) -> Array:
        own = np.arange(len(self))
        points, others = np.r_[own, self.first, self.second], np.r_[own, self.second, self.first]
        distances = np.r_[np.zeros(len(self)), self.distances, self.distances]
        order = np.lexsort((distances, points))
        starts, radii = np.searchsorted(points[order], own), np.full(len(self), np.inf)
        sizes, totals, rank = np.bincount(points), np.zeros(len(self)), 0
        while len(own):  # the points whose nearest `rank` neighbors weigh too little
            pairs = order[starts[own] + rank]
            totals[own] += weights[others[pairs]]
            is_reached, rank = totals[own] >= enough(needed), rank + 1
            radii[own[is_reached]] = distances[pairs[is_reached]]
            own = own[~is_reached & (sizes[own] > rank)]
        return np.where(radii <= limit, radii, np.inf)

    def spanning_tree(self, cores: Array, alpha: float = 1.0, limit: float = math.inf) -> Edges:
        lengths = np.maximum(self.distances / alpha, np.maximum(cores[self.first], cores[self.second]))
        usable = np.flatnonzero(np.isfinite(lengths) & (lengths <= limit))
        order = usable[_by_length(lengths[usable], self.distances[usable])]
        # SciPy is given ranks, because it takes a length of 0 for no edge and breaks ties in its own way.
        ends = self.first[order].astype(np.int32), self.second[order].astype(np.int32)
        ranks = sparse.csr_array((np.arange(1.0, len(order) + 1), ends), (len(self),) * 2)
        kept = order[np.sort(csgraph.minimum_spanning_tree(ranks, overwrite=True).data).astype(np.int64) - 1]
        return Edges.of(self.first[kept], self.second[kept], lengths[kept], self.distances[kept], cores)
