"""Mirkin's AddRem finds one cluster at a time in a graph of similarities.

A cluster starts from a seed, and adds or removes the node that gains most until none gains. It is then either
taken out of the graph, or its intensity is subtracted from the similarities of its members, and the next
cluster is sought in the `Residual`. See Mirkin, "Clustering: A Data Recovery Approach", chapter 5.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dclust.algorithms.similarity import SimilarityGraph
from dclust.engine.block import Array, frozen
from dclust.kernels.similarities import EarlierClusters, GrowingCluster, add_and_remove, positive_residuals

ALL_SEEDS, ALL_SEEDS_IF_EXACT = 500, 2000  # in graphs of up to this size, every node is a seed
N_SEEDS = 100  # the number of seeds in a larger graph
N_START_GROUPS = 3  # the number of communities that are tried as starts beside them


class Starts(NamedTuple):
    """Sets of nodes that clusters grow from. Set i is `members[bounds[i] : bounds[i + 1]]`."""

    bounds: Array
    members: Array

    def chosen(self, starts: Array) -> "Starts":
        """Return the sets at these positions."""
        sets = [self.members[self.bounds[start] : self.bounds[start + 1]] for start in starts]
        return Starts(np.cumsum([0, *map(len, sets)]), np.concatenate(sets))


class Residual:
    """The shifted similarities less the subtracted clusters, among the nodes that are still free."""

    def __init__(self, graph: SimilarityGraph, every_seed: bool) -> None:
        self.graph, self.every_seed, self.free = graph, every_seed, np.ones(len(graph), bool)
        self.clusters: list[Array] = []
        self.intensities: list[float] = []
        self._cached_seed_scores: Array | None = None
        self._update()

    def subtract(self, members: Array, intensity: float) -> None:
        """Subtract a cluster's intensity from the similarities between its members."""
        self.clusters.append(members)
        self.intensities.append(intensity)
        self._update()

    def best_cluster(self, groups: Array | None = None) -> tuple[Array, float]:
        """Grow a cluster from each start, and return the members and the score of the best.

        `groups` is a partition of the nodes, whose best groups are used as starts beside the single seeds.
        """
        seeds = np.flatnonzero(self.free)
        if not self.every_seed:
            seeds = np.sort(seeds[np.argsort(-self._seed_scores()[seeds], kind="stable")[:N_SEEDS]])
        starts = Starts(np.arange(len(seeds) + 1), seeds)
        if groups is not None:
            bounds, members = self._best_of(groups)
            starts = Starts(np.append(starts.bounds, len(seeds) + bounds[1:]), np.append(seeds, members))
        max_moves = 4 * len(self.graph)  # a limit, since rounding could keep a node going in and out
        scores = self._grown(starts, max_moves)[0]
        best = np.flatnonzero(scores >= scores.max() - self.graph.tie)[:1]
        scores, inside = self._grown(starts.chosen(best), max_moves)
        return np.flatnonzero(inside), float(scores[0])

    def _best_of(self, groups: Array) -> Starts:
        """Return the few groups whose free nodes have the highest scores."""
        free = np.flatnonzero(self.free)
        sizes = np.bincount(groups[free])
        starts = Starts(
            np.append(0, sizes[sizes > 0].cumsum()), free[np.argsort(groups[free], kind="stable")]
        )
        return starts.chosen(np.argsort(-self._grown(starts, 0)[0], kind="stable")[:N_START_GROUPS])

    def _grown(self, starts: Starts, max_moves: int) -> tuple[Array, Array]:
        """Run AddRem from each start. Return all the scores, and which nodes are in the last cluster."""
        count, scores = len(self.graph), np.empty(len(starts.bounds) - 1)
        growth = GrowingCluster(
            np.zeros(count, bool), np.zeros(count), np.zeros(count, bool), np.empty(count, np.int32)
        )
        bounds, members = (frozen(each, np.int64) for each in starts)
        add_and_remove(self.graph.net, self._taken, self.free, bounds, members, max_moves, growth, scores)
        return scores, growth.inside

    def _seed_scores(self) -> Array:
        """Return the sum of each node's positive residuals, which says how good a seed it is."""
        if self._cached_seed_scores is None:
            self._cached_seed_scores = np.empty(len(self.graph))
            self._taken.overlaps[:] = 0
            positive_residuals(self.graph.net, self._taken, self._cached_seed_scores)
        return self._cached_seed_scores

    def _update(self) -> None:
        """Put the subtracted clusters into the form that the kernels take."""
        held = memberships(self.clusters, len(self.graph))
        rows = frozen(held.indptr, np.int64), frozen(held.indices, np.int32)
        self._taken = EarlierClusters(*rows, np.array(self.intensities, float), np.zeros(len(self.clusters)))
        self._cached_seed_scores = None


def memberships(clusters: list[Array], count: int) -> sparse.csr_array:
    """Return a sparse matrix of 0 and 1, nodes x clusters, given the members of each cluster."""
    members, bounds = np.concatenate([np.empty(0, np.int64), *clusters]), np.cumsum([0, *map(len, clusters)])
    return sparse.csc_array((np.ones(len(members)), members, bounds), (count, len(clusters))).tocsr()


def tries_every_seed(graph: SimilarityGraph, algorithm: str) -> bool:
    """Return whether the graph is small enough to grow a cluster from each of its nodes."""
    return len(graph) <= (ALL_SEEDS_IF_EXACT if algorithm == "exact" else ALL_SEEDS)
