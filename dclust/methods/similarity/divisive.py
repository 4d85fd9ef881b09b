"""The divisive search: clusters are halved along a leading eigenvector."""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dclust.engine.block import Array
from dclust.engine.randomness import uniform
from dclust.methods.numbering import by_first_row
from dclust.methods.similarity.graph import Graph
from dclust.methods.similarity.transfers import refined

LANCZOS_STEPS, RESTARTS = 48, 8
NEGLIGIBLE = 1e-9  # of an eigenvector's largest entry
CONVERGED = 1e-12  # a residual, as a part of the largest eigenvalue


class _Split(NamedTuple):
    loss: float  # in ties, and whole, so that equal losses are ordered by the next field
    first: int  # entity of the cluster
    members: Array
    leaving: Array


def divisive(graph: Graph, n_clusters: int | None, start: Array | None = None) -> Array:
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


def _halved(graph: Graph) -> tuple[Array, float]:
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


def _to_others(graph: Graph, z: Array) -> Array:
    """B z, where B has no diagonal."""
    u = graph.masses
    return np.asarray(graph.times(z) - graph.loops * z - graph.shift * u * ((u * z).sum() - u * z))


def _leading_side(graph: Graph) -> Array:
    """The eigenvector is that of the rows which the entities stand for. The semi-average centres them."""
    roots, within = np.sqrt(graph.sizes), graph.loops - graph.shift * graph.pairs()

    def centred(vector: Array) -> Array:
        return vector - roots * ((roots * vector).sum() / graph.sizes.sum()) if graph.averaged else vector

    def product(vector: Array) -> Array:
        z = centred(vector) / roots
        return centred((_to_others(graph, z) + within * z) / roots)

    vector = leading_eigenvector(product, len(graph))
    largest = vector[(np.abs(vector) >= np.abs(vector).max() * (1 - NEGLIGIBLE)).argmax()]
    return np.asarray(vector / largest > NEGLIGIBLE)


def _flipped(graph: Graph, side: Array) -> Array:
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
