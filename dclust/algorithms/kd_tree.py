"""Exact searches among points in memory, under the Euclidean distance, on the threads of this process."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dclust.algorithms.reachability import Edges, NeighborSearch, enough, within
from dclust.data.centers import Centers, euclidean_centers
from dclust.engine.block import NO_WEIGHTS, Array, frozen, points_as_rows
from dclust.engine.threads import in_threads, row_ranges_for_threads
from dclust.kernels import kd_tree
from dclust.kernels.jit import aligned
from dclust.kernels.kd_tree import LEAF, MAX_DEPTH, Forest, Heaps, Packet, Tree

_LARGEST = float(np.finfo(np.float64).max)
_VISITED = 1000  # roughly the points that a query is measured against, to decide whether threads pay


@dataclass(frozen=True, eq=False)
class KDTree(NeighborSearch):
    """A k-d tree. It is built on first use, so that only the points travel to a worker."""

    points: Array  # points x columns, all finite

    @classmethod
    def of(cls, points: Array) -> Self:
        """Return the tree of at least one point."""
        return cls(frozen(points, np.float64))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self).of, (self.points,)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def _tree(self) -> Tree:
        (count, width), n_leaves = self.points.shape, math.ceil(len(self) / LEAF)
        n_nodes, order, tiles = 2 * n_leaves - 1, np.arange(n_leaves * LEAF), aligned(n_leaves, width, LEAF)
        order[count:], tiles[-1] = 0, np.inf
        splits = np.empty(n_leaves - 1, np.int64), np.empty(n_leaves - 1)
        tree = Tree(order, np.empty(n_nodes, np.int64), *splits, tiles, np.empty((n_nodes, width, 2)))
        kd_tree.build(self.points, tree, np.empty(n_nodes, np.int64), np.empty(count))
        return tree

    def nearest(self, queries: Array, count: int = 1, limit: float = math.inf) -> tuple[Array, Array]:
        if queries.shape[1:] != self.points.shape[1:]:  # the kernels check no index
            raise ValueError("its points do not have the columns of the rows")
        queries, (leaves, rows, homes) = frozen(queries, np.float64), np.empty((3, len(queries)), np.int64)
        kd_tree.locate(
            self._tree, queries, leaves, np.zeros(len(self._tree.tiles) + 1, np.int64), rows, homes
        )
        return self._search(queries, rows, homes, NO_WEIGHTS, count, limit, [slice(None)])[1:]

    def nearest_to_own(self, count: int) -> tuple[Array, Array]:
        return self._search_own(NO_WEIGHTS, count, math.inf)[1:]

    def radii(self, weights: Array, needed: float, limit: float = math.inf) -> Array:
        if weights.sum() < enough(needed):
            return np.full(len(self), np.inf)
        return self._search_own(frozen(weights, np.float64), enough(needed), limit)[0]

    def _search_own(self, weights: Array, needed: float, limit: float) -> tuple[Array, Array, Array]:
        ranges = [slice(own.start * LEAF, own.stop * LEAF) for own in self._leaves_for_threads()]
        rows, homes = self._tree.order[: len(self)], np.arange(len(self)) // LEAF
        return self._search(self.points, rows, homes, weights, needed, limit, ranges)

    def _search(
        self,
        queries: Array,
        rows: Array,
        homes: Array,
        weights: Array,
        needed: float,
        limit: float,
        ranges: list[slice],
    ) -> tuple[Array, Array, Array]:
        """Return each query's radius and, if there are no weights, its neighbors and their distances."""
        count = 0 if len(weights) else int(needed)
        # A heap holds at most the lightest points that weigh enough, and for a moment one more.
        capacity = 2 + (count or int(np.searchsorted(np.sort(weights).cumsum(), needed)) + 1)
        radii, shape = np.full(len(queries), np.inf), (len(queries), count)
        found = radii, np.full(shape, -1), np.full(shape, np.inf)
        tree, wanted = self._tree, (weights, float(needed), min(limit * limit, _LARGEST))

        def search(own: slice) -> None:
            entries = np.empty((LEAF, capacity)), np.empty((LEAF, capacity), np.int64)
            heaps = Heaps(*entries, np.empty(LEAF, np.int64), np.empty(LEAF))
            kd_tree.find_neighbors(
                tree, queries, rows[own], homes[own], *wanted, self._packet(), heaps, *found
            )

        in_threads(search, ranges)
        return np.sqrt(radii, out=radii), found[1], np.sqrt(found[2], out=found[2])

    def spanning_tree(self, cores: Array, alpha: float = 1.0, limit: float = math.inf) -> Edges:
        """Run Boruvka's algorithm: in each round, every component takes its shortest edge to another."""
        tree, size, n_nodes = self._tree, len(self._tree.order), len(self._tree.starts)
        squares = np.square(cores[tree.order], dtype=np.float64)
        squares[len(self) :] = np.inf
        forest = Forest(
            cores=squares,
            parents=np.arange(size),
            components=np.empty(size),
            partners=np.full(size, -1),
            lengths=squares.copy(),
            distances=np.empty(size),
            bounds=np.empty(size),
            node_cores=np.empty(n_nodes),
            node_components=np.empty(n_nodes),
        )
        ends, measures, best = np.empty((size, 2), np.int64), np.empty((size, 2)), np.empty(size, np.int64)

        def search(leaves: slice) -> None:
            stop = min(leaves.stop, len(tree.tiles))
            kd_tree.find_edges(tree, forest, 1 / (alpha * alpha), leaves.start, stop, self._packet())

        n_edges, n_before = 0, -1
        while n_before < n_edges < len(self) - 1:
            kd_tree.begin_round(tree, forest, min(limit * limit, _LARGEST))
            in_threads(search, self._leaves_for_threads())
            n_before, n_edges = n_edges, kd_tree.join_components(forest, best, ends, measures, n_edges)
        (first, second), (lengths, distances) = tree.order[ends[:n_edges].T], np.sqrt(measures[:n_edges].T)
        return Edges.of(first, second, lengths, distances, cores)

    def _leaves_for_threads(self) -> list[slice]:
        work = LEAF * min(len(self), _VISITED) * (self.points.shape[1] + 8)
        return row_ranges_for_threads(len(self._tree.tiles), work)

    def _packet(self) -> Packet:
        values, stack = aligned(self.points.shape[1], LEAF), np.empty(MAX_DEPTH, np.int64)
        return Packet(values, aligned(LEAF), stack, aligned(MAX_DEPTH, LEAF))


class ScreenedSearch(KDTree):
    """A tree that finds a query's one nearest point as K-Means does, which is faster in many columns."""

    @cached_property
    def _centers(self) -> Centers:
        return euclidean_centers(self.points)

    def nearest(self, queries: Array, count: int = 1, limit: float = math.inf) -> tuple[Array, Array]:
        if count > 1 or not len(queries) or queries.shape[1:] != self.points.shape[1:]:
            return super().nearest(queries, count, limit)
        rows = points_as_rows(queries)
        labels = self._centers.labels(rows)
        distances = np.sqrt(self._centers.to_own(rows.labeled(labels)))[:, None]
        return within(limit, labels[:, None], distances)
