"""Spectral clustering links weighted points in a graph, and finds the spectrum of its Laplacian.

`AffinityGraph` is the graph. It is built from nearest neighbors, from a Gaussian kernel, or through landmarks
(Chen and Cai), which here are micro-clusters. `spectrum_of` returns the smallest eigenpairs of its normalized
Laplacian, from which `dclust.methods.spectral.cuts` makes clusters.

Through landmarks, each sampled row is shared among its nearest few, and two landmarks are linked by the rows
that they share. The sample is reweighted to the micro-clusters' true weights. The kernel is wider for a loose
micro-cluster, so that a thin tail takes no cluster. With a Gaussian kernel, the micro-clusters' centers are
linked directly.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from dclust.algorithms.graphs import Graph
from dclust.algorithms.micro_clusters import MicroClusters
from dclust.algorithms.partitions import heaviest_first
from dclust.data.centers import Centers, euclidean_centers
from dclust.data.neighbors import Neighbors, without_selves
from dclust.distance.affinities import degrees, gaussian, laplacian
from dclust.engine.block import Array, Block, points_as_rows
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.sampling import RNG, distinct
from dclust.engine.settings import one_blas_thread
from dclust.errors import DclustWarning

FAINTEST = 1e-100  # the least Gaussian affinity between a point and its nearest neighbor
_TINY = np.finfo(np.float64).tiny

MAX_DIRECT = 300  # the most nodes for which all eigenpairs are computed directly
SPARE_VECTORS = 10  # the least number of vectors that are iterated beyond those that are needed
MAX_ROUNDS, MAX_DEGREE = 100, 200  # the most rounds of subspace iteration, and its polynomial's top degree
PRECISE, ROUGH = 1e-8, 1e-2  # the residuals to reach, as fractions of the largest eigenvalue in the block
NOISE = 1e-13  # a residual that rounding alone leaves
MAX_GAIN = 1e6  # how far a round may amplify one vector over another; more would drown the weaker
# Eigenvalues below SMALL are found with the inverse of the Laplacian, which SHIFT makes regular.
SMALL, SHIFT = 0.02, 1e-10
MAX_FACTORING = 2**34  # the most multiply-adds that factoring a sparse Laplacian may take
TIED = 1e-11  # eigenvalues that differ by less are equal
FAINT = 1e-14  # a node is faint if its degree is below this fraction of the largest


@dataclass(frozen=True)
class AffinityGraph(Graph):
    """A graph with no negative link and no stored zero. Its cuts are those of the rows it stands for."""

    @classmethod
    def of_copies(cls, affinities: Any, weights: Array, own: Array | float = 1) -> Self:
        """Build the graph in which a node's weight is its number of copies. A dense matrix is overwritten.

        `own` is the affinity between two copies of the same node.
        """
        relative_weights = weights / weights.max()
        loops = own * relative_weights * (np.maximum(weights - 1, 0) / weights.max())
        if sparse.issparse(affinities):
            pairs = affinities.tocoo()
            pairs.data = (
                pairs.data
                * (pairs.row != pairs.col)
                * (relative_weights[pairs.row] * relative_weights[pairs.col])
            )
            affinities = (pairs + sparse.diags_array(loops)).tocsr()
            affinities.eliminate_zeros()
        else:
            for weight, row in zip(relative_weights, affinities, strict=True):
                row *= weight * relative_weights
            np.fill_diagonal(affinities, loops)
        return cls(affinities, weights)

    @cached_property
    def degrees(self) -> Array:
        """The sum of each node's links."""
        return degrees(self.links)

    @cached_property
    def components(self) -> Array:
        """The connected component of each node, numbered from the heaviest. A node with no link is one."""
        if self.is_sparse:
            return heaviest_first(connected_components(self.links, directed=False)[1], self.weights)
        # scipy would copy a dense matrix, and take its small values for zeros.
        components = np.full(len(self), -1)
        while (unseen := np.flatnonzero(components < 0)).size:
            waiting = [unseen[0]]
            components[unseen[0]] = unseen[0]
            while waiting:
                reached = np.flatnonzero((self.links[waiting.pop()] > 0) & (components < 0))
                components[reached] = unseen[0]
                waiting.extend(reached)
        return heaviest_first(components, self.weights)

    @property
    def n_components(self) -> int:
        """The number of connected components."""
        return int(self.components.max()) + 1

    def links_to_lower(self, ranks: Array) -> Array:
        """Return the sum of each node's links to the nodes of lower rank."""
        if not self.is_sparse:
            return np.asarray(self.links.sum(axis=1, where=ranks[:, None] > ranks))
        rows = np.repeat(np.arange(len(self)), np.diff(self.links.indptr))
        return np.bincount(rows, self.links.data * (ranks[rows] > ranks[self.links.indices]), len(self))

    def between(self, labels: Array, count: int) -> Array:
        """Return the sum of the links between each two clusters, as a dense array."""
        sums = self.links_between(labels, count)
        return np.asarray(sums.toarray() if self.is_sparse else sums)

    def normalized_cut(self, labels: Array, outward: Array | float = 0) -> float:
        """Return the sum, over the clusters, of the fraction of their links that leave them.

        If this is a subgraph, `outward` is the sum of each node's links to the rest of the graph.
        """
        cuts = np.bincount(labels, self.links_to_lower(labels) + self.links_to_lower(-labels) + outward)
        volumes = np.bincount(labels, self.degrees + outward)
        return float((cuts[volumes > 0] / volumes[volumes > 0]).sum())


# Nearest neighbors, by exact distances.


def neighbors_of(rows: Block, centers: Centers, count: int) -> Neighbors:
    """Return the `count` nearest centers of each row."""
    count = min(count, len(centers))
    with Executor.on_sample(rows, len(centers) * (8 * centers.scaling.n_columns + 64)) as executor:
        both = executor.reduce(Gather(partial(_side_by_side, centers, count)))
    return Neighbors(both[:, :count].astype(np.intp), both[:, count:])


def _side_by_side(centers: Centers, count: int, block: Block) -> Array:
    """Return the labels and the distances of a block's neighbors in one array, for one pass to gather."""
    return np.hstack(centers.nearest(block, count))


def others_near(points: Array, count: int) -> Neighbors:
    """Return the `count` nearest neighbors of each point among the other points."""
    return without_selves(*neighbors_of(points_as_rows(points), euclidean_centers(points), count + 1))


# Graphs of weighted points: of nearest neighbors, Gaussian, and through landmarks.


def neighbor_graph(points: Array, weights: Array, n_neighbors: int) -> AffinityGraph:
    """Link each point to its nearest neighbors, and more weakly to the farther of them.

    A pair gets the mean of its links in the two directions.
    """
    positions, distances = others_near(points, n_neighbors)
    reach = distances.sum(axis=1, keepdims=True) / max(distances.shape[1], 1)
    links = _by_row(positions, np.exp(-distances / np.maximum(reach, _TINY)), len(points))
    return AffinityGraph.of_copies((links + links.T) / 2, weights)


def gaussian_graph(
    points: Array, weights: Array, n_neighbors: int, gamma: float | None
) -> tuple[AffinityGraph, float]:
    """Link all pairs by exp(-gamma x squared distance), and return the graph and gamma.

    By default gamma is one over the median squared distance from a point to the last of its neighbors.
    """
    positions, distances = others_near(points, n_neighbors if gamma is None else 1)
    if gamma is None:
        gamma = 1 / max(float(np.median(distances[:, -1])), _TINY) if distances.size else 1.0
    with np.errstate(over="ignore"):
        affinities = gaussian(cdist(points, points, "sqeuclidean"), gamma)
    # Underflow must not cut an outlier off, since it would then take a cluster for itself.
    pairs = np.arange(len(points))[:, None], positions[:, :1]
    affinities[pairs] = affinities[pairs[::-1]] = np.maximum(affinities[pairs], FAINTEST)
    return AffinityGraph.of_copies(affinities, weights), gamma


def landmark_graph(micro_clusters: MicroClusters, sample: Block, n_neighbors: int) -> AffinityGraph:
    """Link micro-clusters by Chen and Cai's Z'Z, where Z spreads each row over its nearest landmarks.

    This small graph has the same spectrum as ZZ', the graph of the rows.
    """
    (positions, distances), weights = _rows_near_landmarks(micro_clusters, sample, max(n_neighbors // 2, 2))
    own, spreads = positions[:, 0], distances.mean(axis=1)
    mean_width = np.average(spreads, weights=weights)
    # At the mean width, a thin tail or a stray row would be cut off and take a cluster. So a loose
    # micro-cluster has a kernel that is wider in proportion, and a row that is nearly alone has one that
    # reaches its landmarks.
    radii = micro_clusters.scatter / micro_clusters.weights
    looseness = radii / max(np.average(radii, weights=micro_clusters.weights), _TINY)
    widths = np.where(micro_clusters.weights[own] > n_neighbors, mean_width * looseness[own], spreads)
    fractions = np.exp((distances[:, :1] - distances) / np.maximum(widths, max(mean_width, _TINY))[:, None])
    fractions *= (np.sqrt(weights) / fractions.sum(axis=1))[:, None]
    z = _by_row(positions, fractions, len(micro_clusters))
    links = (z.T @ z).tocsr()
    links.eliminate_zeros()
    return AffinityGraph(links, micro_clusters.weights)


def _rows_near_landmarks(micro_clusters: MicroClusters, sample: Block, count: int) -> tuple[Neighbors, Array]:
    """Return the nearest landmarks of the sampled rows, and the weights of those rows.

    The sampled rows of a micro-cluster divide its true weight. If it has none, its centroid stands in.
    """
    rows = distinct(sample)
    points = micro_clusters.nearest.points * micro_clusters.context.scaling.point_factors
    near = neighbors_of(rows, micro_clusters.nearest, count)
    true_weights = micro_clusters.weights / micro_clusters.weights.max()
    own = near.labels[:, 0]
    sampled = np.bincount(own, rows.weights, len(micro_clusters))
    weights = rows.weights / sampled[own] * true_weights[own]
    if sampled.all():
        return near, weights
    stand_ins = neighbors_of(
        points_as_rows(micro_clusters.points[sampled == 0]), euclidean_centers(points), count
    )
    both = Neighbors(*map(np.vstack, zip(near, stand_ins, strict=True)))
    return both, np.append(weights, true_weights[sampled == 0])


def _by_row(positions: Array, values: Array, width: int) -> sparse.csr_array:
    """Return the sparse matrix in which each row has these values at these positions."""
    starts = np.arange(len(positions) + 1) * positions.shape[1]
    return sparse.csr_array((values.ravel(), positions.ravel(), starts), shape=(len(positions), width))


# The smallest eigenpairs of a connected graph's normalized Laplacian.


class Spectrum(NamedTuple):
    """The smallest eigenpairs in rising order, without the eigenvalue 0 that every connected graph has."""

    values: Array
    # Nodes x values: the eigenvectors, divided by the root of each node's fraction of all degrees.
    coordinates: Array


def spectrum_of(graph: AffinityGraph, n_precise: int, seed: int, n_rough: int = 0) -> Spectrum:
    """Return the `n_precise` smallest eigenpairs of a connected graph, and then `n_rough` rough ones.

    There are fewer if the graph has too few nodes. Rough ones cost far less where eigenvalues are close.
    """
    if not (count := min(n_precise + n_rough, len(graph) - 1)):
        return Spectrum(np.empty(0), np.empty((len(graph), 0)))
    roots, width = np.sqrt(graph.degrees / graph.degrees.sum()), count + max(count // 2, SPARE_VECTORS)
    start = RNG(seed, "eigenvectors").uniform(len(graph) * width).reshape(len(graph), width) - 0.5
    matrix = laplacian(graph.links)
    with one_blas_thread():
        if len(graph) <= max(MAX_DIRECT, 5 * width):
            values, vectors = _directly(matrix, roots)
        else:
            values, vectors = _iteratively(matrix, roots, start, count, n_precise)
        vectors = _settled(values, vectors, start[:, :count])
        return Spectrum(np.maximum(values[:count], 0), _coordinates(graph, vectors, roots))


def _directly(matrix: Any, roots: Array) -> tuple[Array, Array]:
    """Return all eigenpairs but the known one, which is lifted so that rounding cannot mix it with others."""
    values, vectors = np.linalg.eigh(matrix + 3 * np.outer(roots, roots))
    return values[:-1], vectors[:, :-1]


def _iteratively(matrix: Any, roots: Array, block: Array, count: int, n_precise: int) -> tuple[Array, Array]:
    """Return the smallest eigenpairs by subspace iteration, under a filter that suits the spectrum.

    Lanczos' method would not do. It can miss the copies of a repeated eigenvalue, and is slow where
    eigenvalues lie as close together as they do for points along a curve.
    """
    inverse = cache(partial(_inverse, matrix))
    for _ in range(MAX_ROUNDS):
        basis = linalg.qr(np.column_stack([roots, block]), mode="economic", check_finite=False)[0][:, 1:]
        images = matrix @ basis
        values, rotation = np.linalg.eigh(basis.T @ images)
        vectors = basis @ rotation
        residuals = images @ rotation[:, :count] - vectors[:, :count] * values[:count]
        errors = (np.linalg.norm(residuals, axis=0) - NOISE) / max(values[-1], NOISE)
        if errors[:n_precise].max() <= PRECISE and errors.max() <= ROUGH:
            break
        if values[-1] < SMALL and (solve := inverse()):
            block = solve(vectors)
        else:
            block = _chebyshev(matrix, vectors, min(max(values[-1], 1.01 * values[count - 1]), 1.9))
    if errors[:n_precise].max() > ROUGH:
        warnings.warn(
            "the graph's smallest eigenvalues lie so close together that their vectors did not settle, so "
            "the cut may be poor; try another number of clusters, or a graph with more links",
            DclustWarning,
            stacklevel=2,
        )
    return values, vectors


def _chebyshev(matrix: Any, vectors: Array, cutoff: float) -> Array:
    """Apply the matrix's polynomial that stays within 1 from the cutoff to 2, and grows fastest below."""
    middle, radius = (2 + cutoff) / 2, (2 - cutoff) / 2
    degree = min(math.acosh(MAX_GAIN) / math.acosh(middle / radius + NOISE), MAX_DEGREE)
    before, now = vectors, (matrix @ vectors - middle * vectors) / radius
    for _ in range(int(degree) - 1):
        before, now = now, (matrix @ now - middle * now) * (2 / radius) - before
    return np.asarray(now)


def _inverse(matrix: Any) -> Callable[[Array], Array] | None:
    """Return a function that applies the shifted matrix's inverse, or None if its factors might fill in."""
    if not sparse.issparse(matrix):
        shifted = matrix.copy()
        shifted[np.diag_indices(len(matrix))] += SHIFT
        factor = linalg.cho_factor(shifted.T, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)
    shifted = (matrix + SHIFT * sparse.eye_array(matrix.shape[0])).tocsr()
    ranks = np.argsort(reverse_cuthill_mckee(shifted, symmetric_mode=True))
    envelope = ranks - np.minimum.reduceat(ranks[shifted.indices], shifted.indptr[:-1])
    if np.square(envelope, dtype=np.float64).sum() > MAX_FACTORING:
        return None
    factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda vectors: np.asarray(factors.solve(vectors))


def _settled(values: Array, vectors: Array, start: Array) -> Array:
    """Return the first eigenvectors in a form that rounding does not change.

    Any basis would do for a repeated eigenvalue, so the start picks one. Each largest entry is made positive.
    """
    chosen = np.empty_like(start)
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(values) > TIED) + 1), len(values)]):
        if first < start.shape[1]:
            eigenspace = vectors[:, first:stop]
            chosen[:, first:stop] = eigenspace @ np.linalg.qr(eigenspace.T @ start[:, first:stop])[0]
    return np.asarray(chosen * np.sign(chosen[np.abs(chosen).argmax(axis=0), range(start.shape[1])]))


def _coordinates(graph: AffinityGraph, vectors: Array, roots: Array) -> Array:
    """Turn eigenvectors into the nodes' coordinates.

    A faint node's entries are only rounding error, so it takes the weighted mean of its neighbors'
    coordinates, which is close to the true value.
    """
    is_faint = graph.degrees < FAINT * graph.degrees.max()
    coordinates: Array = vectors / np.where(is_faint, np.inf, roots)[:, None]
    faint = np.flatnonzero(is_faint)
    pull = graph.links[faint] @ ~is_faint
    coordinates[faint] = graph.links[faint] @ coordinates / np.where(pull > 0, pull, 1)[:, None]
    return coordinates
