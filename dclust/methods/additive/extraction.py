"""The additive model by least squares: a cluster at a time, and then all intensities at once."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear

from dclust.engine.blas import one_blas_thread
from dclust.engine.block import Array
from dclust.methods.similarity.addrem import Residual, memberships
from dclust.methods.similarity.graph import Graph
from dclust.methods.similarity.levels import communities

DEPENDENT = 1e-12  # of the largest eigenvalue of the normal equations


class Model(NamedTuple):
    """a_ij = background + the intensities of the clusters that hold both i and j + e_ij."""

    background: float
    clusters: list[Array]  # the members of each
    intensities: Array
    contributions: Array  # as parts of the scatter, when each was extracted
    explained: float  # the part of the scatter that is not in e


def extracted(
    graph: Graph, counts: range, least_contribution: float, disjoint: bool, every_seed: bool
) -> Model:
    """From a graph of the uniform criterion, whose shift is the background. `counts` bounds the clusters."""
    residual, scatter = Residual(replace(graph, averaged=True), every_seed), scatter_of(graph)
    # In a large sparse graph few neighbours share another, and a cluster that grows from one seed stalls.
    groups = None if every_seed else communities(graph)
    clusters, intensities, contributions = list[Array](), list[float](), list[float]()
    while len(clusters) < counts[-1] and residual.free.any():
        members, worth = residual.best_cluster(groups)
        size = graph.sizes[members].sum()
        contribution = (worth / size) ** 2 * (size**2 - graph.selves[members].sum()) / scatter
        if worth <= residual.graph.tie or (len(clusters) in counts and contribution < least_contribution):
            break
        clusters.append(members)
        intensities.append(worth / size)
        contributions.append(contribution)
        if disjoint:
            residual.free[members] = False
        else:
            residual.subtract(members, worth / size)
    if not clusters:  # no two are more alike than the background says
        clusters, intensities, contributions = [np.arange(len(graph))], [0.0], [0.0]
    equations = _Equations.of(graph, clusters)
    explained = 1 - equations.unexplained(np.array([graph.shift, *intensities]))
    return Model(graph.shift, clusters, np.array(intensities), np.array(contributions), explained)


def refitted(graph: Graph, model: Model) -> Model:
    """With the best background and non-negative intensities for the same clusters."""
    equations = _Equations.of(graph, model.clusters)
    best = equations.solution()
    return model._replace(background=best[0], intensities=best[1:], explained=1 - equations.unexplained(best))


def scatter_of(graph: Graph) -> float:
    """The sum of a^2 over the pairs of rows; 1 if that is 0."""
    w, links, pairs = graph.sizes, graph.links, graph.pairs()
    within = math.fsum((graph.loops[pairs > 0] / pairs[pairs > 0]) * graph.loops[pairs > 0])
    if sparse.issparse(links):
        cells = links.tocoo()
        squares = (cells.data / w[cells.row]) * (cells.data / w[cells.col])
        return within + float(squares[cells.row != cells.col].sum()) or 1.0
    rows = (np.delete((row / w[i]) * (row / w), i).sum() for i, row in enumerate(links))
    return within + math.fsum(rows) or 1.0


class _Equations(NamedTuple):
    """The normal equations, for the universal cluster and then the others."""

    shared_pairs: Array
    sums: Array  # a(S, S)
    scatter: float

    @classmethod
    def of(cls, graph: Graph, clusters: list[Array]) -> "_Equations":
        z = memberships([np.arange(len(graph)), *clusters], len(graph))
        sizes, selves = ((z.T @ z.multiply(each[:, None])).toarray() for each in (graph.sizes, graph.selves))
        sums = np.asarray(z.T.multiply(z.T @ graph.links).sum(axis=1)).ravel()
        return cls(sizes**2 - selves, sums, scatter_of(graph))

    def unexplained(self, intensities: Array) -> float:
        fitted = (self.shared_pairs * intensities).sum(axis=1)
        return max(1 + math.fsum(intensities * (fitted - 2 * self.sums)) / self.scatter, 0)

    def solution(self) -> Array:
        if not self.sums.any():
            return np.zeros(len(self.sums))
        units = np.sqrt(self.shared_pairs.diagonal())
        sums, lowest = self.sums / units, np.append(-np.inf, np.zeros(len(units) - 1))
        scale = np.abs(sums).max()
        with one_blas_thread():
            values, vectors = np.linalg.eigh(self.shared_pairs / np.outer(units, units))
            kept = values > DEPENDENT * values[-1]
            roots, axes = np.sqrt(values[kept]), vectors[:, kept].T
            best = lsq_linear(axes * roots[:, None], axes @ sums / roots / scale, (lowest, np.inf), "bvls").x
        return np.asarray(np.maximum(best, lowest) * scale / units)
