"""A graph of affinities links weighted points, and its normalized Laplacian gives the spectrum."""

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

from dclust.algorithms.micro_clusters import MicroClusters
from dclust.algorithms.partitions import heaviest_first
from dclust.data.centers import Centers
from dclust.data.scaling import FeatureScaling
from dclust.distance.affinities import degrees, gaussian, laplacian, submatrix
from dclust.engine.block import Array, Block, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.sampling import RNG, distinct
from dclust.engine.settings import one_blas_thread
from dclust.errors import DclustWarning
from dclust.kernels.neighbors import nearest_few

# A graph whose nodes stand for one row or many.


@dataclass(frozen=True)
class AffinityGraph:
    """A link is the total affinity between the rows of two nodes, so cuts are those of the rows."""

    links: Any  # symmetric, dense or CSR, with no stored zeros
    weights: Array

    @classmethod
    def of_copies(cls, affinities: Any, weights: Array, own: Array | float = 1) -> Self:
        """A node is so many copies, with the affinity `own` to each other. A dense array is used up."""
        shares = weights / weights.max()
        loops = own * shares * (np.maximum(weights - 1, 0) / weights.max())
        if sparse.issparse(affinities):
            pairs = affinities.tocoo()
            pairs.data = pairs.data * (pairs.row != pairs.col) * (shares[pairs.row] * shares[pairs.col])
            affinities = (pairs + sparse.diags_array(loops)).tocsr()
            affinities.eliminate_zeros()
        else:
            for share, row in zip(shares, affinities, strict=True):
                row *= share * shares
            np.fill_diagonal(affinities, loops)
        return cls(affinities, weights)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.links))

    @cached_property
    def degrees(self) -> Array:
        return degrees(self.links)

    def part(self, nodes: Array) -> Self:
        """`nodes` must rise."""
        if len(nodes) == len(self):
            return self
        return type(self)(submatrix(self.links, nodes), self.weights[nodes])

    @cached_property
    def pieces(self) -> Array:
        """Each node's connected component, 0 for the heaviest. A node with no link is one."""
        if self.is_sparse:
            return heaviest_first(connected_components(self.links, directed=False)[1], self.weights)
        # scipy would copy a dense matrix, and take its small values for zeros.
        pieces = np.full(len(self), -1)
        while (unseen := np.flatnonzero(pieces < 0)).size:
            waiting = [unseen[0]]
            pieces[unseen[0]] = unseen[0]
            while waiting:
                reached = np.flatnonzero((self.links[waiting.pop()] > 0) & (pieces < 0))
                pieces[reached] = unseen[0]
                waiting.extend(reached)
        return heaviest_first(pieces, self.weights)

    @property
    def n_pieces(self) -> int:
        return int(self.pieces.max()) + 1

    def links_to_lower(self, ranks: Array) -> Array:
        """For each node, the sum of its links to nodes of lower rank."""
        if not self.is_sparse:
            return np.asarray(self.links.sum(axis=1, where=ranks[:, None] > ranks))
        rows = np.repeat(np.arange(len(self)), np.diff(self.links.indptr))
        return np.bincount(rows, self.links.data * (ranks[rows] > ranks[self.links.indices]), len(self))

    def between(self, labels: Array, count: int) -> Array:
        """Clusters x clusters: the sums of their links."""
        members = sparse.csr_array((np.ones(len(self)), (labels, np.arange(len(self)))), (count, len(self)))
        sums = members @ (members @ self.links).T
        return np.asarray(sums.toarray() if self.is_sparse else sums)

    def normalized_cut(self, labels: Array, outward: Array | float = 0) -> float:
        """The sum over clusters of the share of their links that leave them, or that leave the graph."""
        cuts = np.bincount(labels, self.links_to_lower(labels) + self.links_to_lower(-labels) + outward)
        volumes = np.bincount(labels, self.degrees + outward)
        return float((cuts[volumes > 0] / volumes[volumes > 0]).sum())


def members_of(labels: Array) -> list[Array]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


# Nearest neighbors, by exact distances.


class Neighbors(NamedTuple):
    """Rows x neighbors, the nearest first."""

    positions: Array
    distances: Array  # squared


def neighbors_of(rows: Block, centers: Centers, count: int) -> Neighbors:
    count = min(count, len(centers))
    with Executor.on_sample(rows, len(centers) * (8 * centers.scaling.n_columns + 64)) as executor:
        both = executor.reduce(Gather(partial(_side_by_side, centers, count)))
    return Neighbors(both[:, :count].astype(np.intp), both[:, count:])


def _side_by_side(centers: Centers, count: int, block: Block) -> Array:
    positions, distances = np.empty((len(block), count), np.int32), np.empty((len(block), count))
    nearest_few(frozen(block.numeric, np.float64), block.categorical, centers.targets, positions, distances)
    return np.hstack([positions, distances])


def others_near(points: Array, count: int) -> Neighbors:
    """Of each point, among the others."""
    positions, distances = neighbors_of(as_rows(points), as_centers(points), count + 1)
    is_other = positions != np.arange(len(points))[:, None]
    is_other[is_other.all(axis=1), -1] = False  # its copies came before it
    return Neighbors(*(each[is_other].reshape(len(points), -1) for each in (positions, distances)))


def as_rows(points: Array) -> Block:
    return Block(0, frozen(points), frozen(np.empty((len(points), 0), np.int32)))


def as_centers(points: Array) -> Centers:
    return Centers(FeatureScaling(np.ones(points.shape[1]), np.empty(0), ()), points)


# Graphs of weighted points: of nearest neighbors, Gaussian, and through landmarks.


FAINTEST = 1e-100
_TINY = np.finfo(np.float64).tiny


def neighbor_graph(points: Array, weights: Array, n_neighbors: int) -> AffinityGraph:
    """Each point links to its nearest, less strongly to the farther; a pair has the mean of its two links."""
    positions, distances = others_near(points, n_neighbors)
    reach = distances.sum(axis=1, keepdims=True) / max(distances.shape[1], 1)
    links = _by_row(positions, np.exp(-distances / np.maximum(reach, _TINY)), len(points))
    return AffinityGraph.of_copies((links + links.T) / 2, weights)


def gaussian_graph(
    points: Array, weights: Array, n_neighbors: int, gamma: float | None
) -> tuple[AffinityGraph, float]:
    """And its gamma: by default, one over the median squared distance to the last of the neighbors."""
    positions, distances = others_near(points, n_neighbors if gamma is None else 1)
    if gamma is None:
        gamma = 1 / max(float(np.median(distances[:, -1])), _TINY) if distances.size else 1.0
    with np.errstate(over="ignore"):
        affinities = gaussian(cdist(points, points, "sqeuclidean"), gamma)
    # Underflow must not cut a far row off, for it would then take a cluster.
    pairs = np.arange(len(points))[:, None], positions[:, :1]
    affinities[pairs] = affinities[pairs[::-1]] = np.maximum(affinities[pairs], FAINTEST)
    return AffinityGraph.of_copies(affinities, weights), gamma


def landmark_graph(entities: MicroClusters, sample: Block, n_neighbors: int) -> AffinityGraph:
    """Chen and Cai's Z'Z, where Z shares each row among its nearest landmarks: it has the rows' spectrum."""
    (positions, distances), weights = _rows_near_landmarks(entities, sample, max(n_neighbors // 2, 2))
    own, spreads = positions[:, 0], distances.mean(axis=1)
    usual = np.average(spreads, weights=weights)
    # At the usual width, a thin tail or a stray row would be cut off and take a cluster. So a loose
    # micro-cluster has a kernel wider in proportion, and a row that is nearly alone reaches its landmarks.
    radii = entities.scatter / entities.weights
    looseness = radii / max(np.average(radii, weights=entities.weights), _TINY)
    widths = np.where(entities.weights[own] > n_neighbors, usual * looseness[own], spreads)
    shares = np.exp((distances[:, :1] - distances) / np.maximum(widths, max(usual, _TINY))[:, None])
    shares *= (np.sqrt(weights) / shares.sum(axis=1))[:, None]
    z = _by_row(positions, shares, len(entities))
    links = (z.T @ z).tocsr()
    links.eliminate_zeros()
    return AffinityGraph(links, entities.weights)


def _rows_near_landmarks(entities: MicroClusters, sample: Block, count: int) -> tuple[Neighbors, Array]:
    """A micro-cluster's sampled rows share its true weight. If it has none, its centroid stands in."""
    rows, points = distinct(sample), entities.nearest.points * entities.context.scaling.point_factors
    near, true_weights = (
        neighbors_of(rows, entities.nearest, count),
        entities.weights / entities.weights.max(),
    )
    own = near.positions[:, 0]
    sampled = np.bincount(own, rows.weights, len(entities))
    weights = rows.weights / sampled[own] * true_weights[own]
    if sampled.all():
        return near, weights
    stand_ins = neighbors_of(as_rows(entities.points[sampled == 0]), as_centers(points), count)
    return Neighbors(*map(np.vstack, zip(near, stand_ins, strict=True))), np.append(
        weights, true_weights[sampled == 0]
    )


def _by_row(positions: Array, values: Array, width: int) -> sparse.csr_array:
    starts = np.arange(len(positions) + 1) * positions.shape[1]
    return sparse.csr_array((values.ravel(), positions.ravel(), starts), shape=(len(positions), width))


# The smallest eigenpairs of a connected graph's normalized Laplacian.
#
# Lanczos' method can miss the copies of a repeated eigenvalue, and crawls where the gaps are as small as they
# are along a curve. So a large graph has a block of vectors iterated, under a filter that suits its spectrum.


MAX_DIRECT = 300  # nodes
SPARE_VECTORS = 10
MAX_ROUNDS, MAX_DEGREE = 100, 200
PRECISE, ROUGH = 1e-8, 1e-2  # residuals, over the largest eigenvalue in the block
NOISE = 1e-13  # a residual that rounding alone leaves
MAX_GAIN = 1e6  # of one vector on another in a round; more would drown the weaker
SMALL, SHIFT = 0.02, 1e-10
MAX_FACTORING = 2**34  # multiply-adds
TIED = 1e-11
FAINT = 1e-14  # of the largest degree


class Spectrum(NamedTuple):
    """By rising eigenvalue, without the 0 that every connected graph has."""

    values: Array
    coordinates: Array  # nodes x values: the eigenvectors, over the roots of the nodes' shares of all degrees


def spectrum_of(graph: AffinityGraph, n_precise: int, seed: int, n_rough: int = 0) -> Spectrum:
    """There are fewer if the graph has too few nodes. Rough ones cost far less where eigenvalues crowd."""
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
    """The known eigenvector is lifted above all others, which rounding might mix it with."""
    values, vectors = np.linalg.eigh(matrix + 3 * np.outer(roots, roots))
    return values[:-1], vectors[:, :-1]


def _iteratively(matrix: Any, roots: Array, block: Array, count: int, n_precise: int) -> tuple[Array, Array]:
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
    """Times the polynomial that stays within 1 from the cutoff to 2, and grows fastest below."""
    middle, radius = (2 + cutoff) / 2, (2 - cutoff) / 2
    degree = min(math.acosh(MAX_GAIN) / math.acosh(middle / radius + NOISE), MAX_DEGREE)
    before, now = vectors, (matrix @ vectors - middle * vectors) / radius
    for _ in range(int(degree) - 1):
        before, now = now, (matrix @ now - middle * now) * (2 / radius) - before
    return np.asarray(now)


def _inverse(matrix: Any) -> Callable[[Array], Array] | None:
    """None if the factors might fill a sparse matrix in."""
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
    """The first vectors. For a repeated eigenvalue any basis would do: the start picks it, not rounding."""
    chosen = np.empty_like(start)
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(values) > TIED) + 1), len(values)]):
        if first < start.shape[1]:
            scaling = vectors[:, first:stop]
            chosen[:, first:stop] = scaling @ np.linalg.qr(scaling.T @ start[:, first:stop])[0]
    return np.asarray(chosen * np.sign(chosen[np.abs(chosen).argmax(axis=0), range(start.shape[1])]))


def _coordinates(graph: AffinityGraph, vectors: Array, roots: Array) -> Array:
    """A faint node's entries are rounding error. It takes the mean of its neighbors', as it nearly has."""
    is_faint = graph.degrees < FAINT * graph.degrees.max()
    coordinates: Array = vectors / np.where(is_faint, np.inf, roots)[:, None]
    faint = np.flatnonzero(is_faint)
    pull = graph.links[faint] @ ~is_faint
    coordinates[faint] = graph.links[faint] @ coordinates / np.where(pull > 0, pull, 1)[:, None]
    return coordinates
