"""Mirkin's AddRem: one cluster grows and shrinks an entity at a time. Clusters are taken one by one."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dclust.engine.block import Array, frozen
from dclust.kernels.similarities import Growth, Taken, add_and_remove, positive_residuals
from dclust.methods.numbering import by_first_row
from dclust.methods.similarity.agglomerative import agglomerative
from dclust.methods.similarity.divisive import divisive
from dclust.methods.similarity.graph import Graph

ALL_SEEDS, ALL_SEEDS_IF_EXACT = 500, 2000  # up to so many entities, each is a seed
SOME_SEEDS = 100
SOME_GROUPS = 3


class Starts(NamedTuple):
    """Sets of entities, in compressed rows."""

    bounds: Array
    members: Array

    def chosen(self, starts: Array) -> "Starts":
        sets = [self.members[self.bounds[start] : self.bounds[start + 1]] for start in starts]
        return Starts(np.cumsum([0, *map(len, sets)]), np.concatenate(sets))


class Residual:
    """The shifted similarities, less the clusters that were subtracted, among the entities still free."""

    def __init__(self, graph: Graph, every_seed: bool) -> None:
        self.graph, self.every_seed, self.free = graph, every_seed, np.ones(len(graph), bool)
        self.clusters: list[Array] = []
        self.intensities: list[float] = []
        self._promises: Array | None = None
        self._update()

    def subtract(self, members: Array, intensity: float) -> None:
        self.clusters.append(members)
        self.intensities.append(intensity)
        self._update()

    def best_cluster(self, groups: Array | None = None) -> tuple[Array, float]:
        """Its members and its worth. `groups` labels the entities: the best of those are further starts."""
        seeds = np.flatnonzero(self.free)
        if not self.every_seed:
            seeds = np.sort(seeds[np.argsort(-self._promise()[seeds], kind="stable")[:SOME_SEEDS]])
        starts = Starts(np.arange(len(seeds) + 1), seeds)
        if groups is not None:
            bounds, members = self._best_of(groups)
            starts = Starts(np.append(starts.bounds, len(seeds) + bounds[1:]), np.append(seeds, members))
        flips = 4 * len(self.graph)  # rounding must not keep it going
        worths = self._grown(starts, flips)[0]
        best = np.flatnonzero(worths >= worths.max() - self.graph.tie)[:1]
        worths, inside = self._grown(starts.chosen(best), flips)
        return np.flatnonzero(inside), float(worths[0])

    def _best_of(self, groups: Array) -> Starts:
        free = np.flatnonzero(self.free)
        sizes = np.bincount(groups[free])
        starts = Starts(
            np.append(0, sizes[sizes > 0].cumsum()), free[np.argsort(groups[free], kind="stable")]
        )
        return starts.chosen(np.argsort(-self._grown(starts, 0)[0], kind="stable")[:SOME_GROUPS])

    def _grown(self, starts: Starts, flips: int) -> tuple[Array, Array]:
        count, worths = len(self.graph), np.empty(len(starts.bounds) - 1)
        growth = Growth(
            np.zeros(count, bool), np.zeros(count), np.zeros(count, bool), np.empty(count, np.int32)
        )
        bounds, members = (frozen(each, np.int64) for each in starts)
        add_and_remove(self.graph.net, self._taken, self.free, bounds, members, flips, growth, worths)
        return worths, growth.inside

    def _promise(self) -> Array:
        if self._promises is None:
            self._promises = np.empty(len(self.graph))
            self._taken.overlaps[:] = 0
            positive_residuals(self.graph.net, self._taken, self._promises)
        return self._promises

    def _update(self) -> None:
        held = memberships(self.clusters, len(self.graph))
        rows = frozen(held.indptr, np.int64), frozen(held.indices, np.int32)
        self._taken = Taken(*rows, np.array(self.intensities, float), np.zeros(len(self.clusters)))
        self._promises = None


def memberships(clusters: list[Array], count: int) -> sparse.csr_array:
    """Entities x clusters, of 0 and 1."""
    members, bounds = np.concatenate([np.empty(0, np.int64), *clusters]), np.cumsum([0, *map(len, clusters)])
    return sparse.csc_array((np.ones(len(members)), members, bounds), (count, len(clusters))).tocsr()


def tries_every_seed(graph: Graph, algorithm: str) -> bool:
    return len(graph) <= (ALL_SEEDS_IF_EXACT if algorithm == "exact" else ALL_SEEDS)


def one_by_one(graph: Graph, n_clusters: int | None, algorithm: str) -> Array:
    """Take out the best cluster of the entities that are left. Merges or splits then give a wanted count."""
    residual, labels = Residual(graph, tries_every_seed(graph, algorithm)), np.arange(len(graph))
    while residual.free.any():
        members, worth = residual.best_cluster()
        if worth <= graph.tie:
            break
        labels[members], residual.free[members] = members[0], False
    labels = by_first_row(labels)
    if n_clusters is None:
        return labels
    if labels.max() < n_clusters:
        return divisive(graph, n_clusters, labels)
    return np.asarray(agglomerative(graph.contracted(labels), n_clusters)[labels])
