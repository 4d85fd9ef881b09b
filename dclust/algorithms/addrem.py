"""Clusters are cut from a graph of similarities by its leading eigenvector, or grown by Mirkin's AddRem."""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from dclust.algorithms.partitions import by_first_row
from dclust.algorithms.similarity import SimilarityGraph, agglomerative, refined
from dclust.engine.block import Array, frozen
from dclust.engine.sampling import uniform
from dclust.kernels.similarities import Growth, Taken, add_and_remove, positive_residuals

# The divisive search: clusters are halved along a leading eigenvector.


LANCZOS_STEPS, RESTARTS = 48, 8
NEGLIGIBLE = 1e-9  # of an eigenvector's largest entry
CONVERGED = 1e-12  # a residual, as a part of the largest eigenvalue


class _Split(NamedTuple):
    loss: float  # in ties, and whole, so that equal losses are ordered by the next field
    first: int  # entity of the cluster
    members: Array
    leaving: Array


def divisive(graph: SimilarityGraph, n_clusters: int | None, start: Array | None = None) -> Array:
    """Make the best split while that gains, or until there are so many clusters."""
    labels = np.zeros(len(graph), np.int32) if start is None else start.copy()
    count, splits = int(labels.max()) + 1, list[_Split]()
    unexamined = [np.flatnonzero(labels == cluster) for cluster in range(count)]
    while n_clusters is None or count < n_clusters:
        for members in unexamined:
            if len(members) > 1:
                leaving, gain = _halved(graph.among(members))
                heapq.heappush(splits, _Split(-round(gain / (graph.tie or 1)), members[0], members, leaving))
        if not splits or (n_clusters is None and splits[0].loss >= -1):
            break
        _, _, members, leaving = heapq.heappop(splits)
        labels[members[leaving]], count = count, count + 1
        unexamined = [members[leaving], members[~leaving]]
    return by_first_row(labels)


def _halved(graph: SimilarityGraph) -> tuple[Array, float]:
    """One side and the gain. If the eigenvector does not divide them, the least attached entity leaves."""
    side = _leading_side(graph)
    if not graph.averaged:
        side = _flipped(graph, side)
    if side.all() or not side.any():
        attachments = _to_others(graph, np.ones(len(graph)))
        side = np.arange(len(graph)) == (attachments <= attachments.min() + graph.tie).argmax()
    labels = side.astype(np.int32)
    if graph.averaged:
        labels = refined(graph, labels, 2)
    return labels == 1, graph.worth(labels) - graph.worth(np.zeros_like(labels))


def _to_others(graph: SimilarityGraph, z: Array) -> Array:
    """B z, where B has no diagonal."""
    u = graph.masses
    return np.asarray(graph.times(z) - graph.loops * z - graph.shift * u * ((u * z).sum() - u * z))


def _leading_side(graph: SimilarityGraph) -> Array:
    """The eigenvector is that of the rows which the entities stand for. The semi-average centers them."""
    roots, within = np.sqrt(graph.sizes), graph.loops - graph.shift * graph.pairs()

    def centered(vector: Array) -> Array:
        return vector - roots * ((roots * vector).sum() / graph.sizes.sum()) if graph.averaged else vector

    def product(vector: Array) -> Array:
        z = centered(vector) / roots
        return centered((_to_others(graph, z) + within * z) / roots)

    vector = leading_eigenvector(product, len(graph))
    largest = vector[(np.abs(vector) >= np.abs(vector).max() * (1 - NEGLIGIBLE)).argmax()]
    return np.asarray(vector / largest > NEGLIGIBLE)


def _flipped(graph: SimilarityGraph, side: Array) -> Array:
    """Move the entity that gains most to the other side, while one gains."""
    z, u = np.where(side, 1.0, -1.0), graph.masses
    pulls = _to_others(graph, z)
    for _ in range(4 * len(graph)):  # rounding must not keep it going
        gains = -z * pulls
        if gains.max() <= graph.tie:
            break
        i = int((gains >= gains.max() - graph.tie).argmax())
        columns, values = graph.row(i)
        z[i], own = -z[i], pulls[i]
        pulls -= 2 * z[i] * graph.shift * u[i] * u
        pulls[columns] += 2 * z[i] * values
        pulls[i] = own
    return z > 0


def leading_eigenvector(product: Callable[[Array], Array], size: int) -> Array:
    """Of the highest eigenvalue, by Lanczos' method.

    Where that value is repeated, as in a symmetric graph, ARPACK may go on from a random vector. Here the
    result is always the part of one fixed start that lies in its space.
    """
    vector = uniform(0, "eigenvector", 0, size) - 0.5
    for _ in range(RESTARTS):
        basis, diagonal, beside = np.empty((min(LANCZOS_STEPS, size), size)), list[float](), list[float]()
        length = math.sqrt((vector * vector).sum())
        for step in range(len(basis)):
            basis[step] = vector / length
            vector, known = product(basis[step]), basis[: step + 1]
            diagonal.append((vector * basis[step]).sum())
            for _ in range(2):
                vector = vector - np.einsum("k,ki->i", np.einsum("ki,i->k", known, vector), known)
            scale, length = max(map(abs, diagonal + beside)), math.sqrt((vector * vector).sum())
            beside.append(length)
            if length <= CONVERGED * scale:
                break
        weights = eigh_tridiagonal(diagonal, beside[:-1], lapack_driver="stev")[1][:, -1]
        vector = np.einsum("k,ki->i", weights, known)
        if length * abs(weights[-1]) <= CONVERGED * scale:
            break
    return vector


# Mirkin's AddRem: one cluster grows and shrinks an entity at a time. Clusters are taken one by one.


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

    def __init__(self, graph: SimilarityGraph, every_seed: bool) -> None:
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


def tries_every_seed(graph: SimilarityGraph, algorithm: str) -> bool:
    return len(graph) <= (ALL_SEEDS_IF_EXACT if algorithm == "exact" else ALL_SEEDS)


def one_by_one(graph: SimilarityGraph, n_clusters: int | None, algorithm: str) -> Array:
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
