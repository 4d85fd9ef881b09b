"""Graphs of weighted points: of nearest neighbours, Gaussian, and through landmarks."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from dclust.data.proximity.transforms import gaussian
from dclust.engine.block import Array, Block
from dclust.engine.sampling import distinct
from dclust.methods.micro.entities import Entities
from dclust.methods.spectral.graph import Graph
from dclust.methods.spectral.neighbours import Neighbours, as_centres, as_rows, neighbours_of, others_near

FAINTEST = 1e-100
_TINY = np.finfo(np.float64).tiny


def neighbour_graph(points: Array, weights: Array, n_neighbors: int) -> Graph:
    """Each point links to its nearest, less strongly to the farther; a pair has the mean of its two links."""
    positions, distances = others_near(points, n_neighbors)
    reach = distances.sum(axis=1, keepdims=True) / max(distances.shape[1], 1)
    links = _by_row(positions, np.exp(-distances / np.maximum(reach, _TINY)), len(points))
    return Graph.of_copies((links + links.T) / 2, weights)


def gaussian_graph(
    points: Array, weights: Array, n_neighbors: int, gamma: float | None
) -> tuple[Graph, float]:
    """And its gamma: by default, one over the median squared distance to the last of the neighbours."""
    positions, distances = others_near(points, n_neighbors if gamma is None else 1)
    if gamma is None:
        gamma = 1 / max(float(np.median(distances[:, -1])), _TINY) if distances.size else 1.0
    with np.errstate(over="ignore"):
        affinities = gaussian(cdist(points, points, "sqeuclidean"), gamma)
    # Underflow must not cut a far row off, for it would then take a cluster.
    pairs = np.arange(len(points))[:, None], positions[:, :1]
    affinities[pairs] = affinities[pairs[::-1]] = np.maximum(affinities[pairs], FAINTEST)
    return Graph.of_copies(affinities, weights), gamma


def landmark_graph(entities: Entities, sample: Block, n_neighbors: int) -> Graph:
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
    return Graph(links, entities.weights)


def _rows_near_landmarks(entities: Entities, sample: Block, count: int) -> tuple[Neighbours, Array]:
    """A micro-cluster's sampled rows share its true weight. If it has none, its centroid stands in."""
    rows, points = distinct(sample), entities.nearest.points * entities.geometry.space.point_factors
    near, true_weights = (
        neighbours_of(rows, entities.nearest, count),
        entities.weights / entities.weights.max(),
    )
    own = near.positions[:, 0]
    sampled = np.bincount(own, rows.weights, len(entities))
    weights = rows.weights / sampled[own] * true_weights[own]
    if sampled.all():
        return near, weights
    stand_ins = neighbours_of(as_rows(entities.points[sampled == 0]), as_centres(points), count)
    return Neighbours(*map(np.vstack, zip(near, stand_ins, strict=True))), np.append(
        weights, true_weights[sampled == 0]
    )


def _by_row(positions: Array, values: Array, width: int) -> sparse.csr_array:
    starts = np.arange(len(positions) + 1) * positions.shape[1]
    return sparse.csr_array((values.ravel(), positions.ravel(), starts), shape=(len(positions), width))
