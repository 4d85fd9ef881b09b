"""A leaf's principal direction, and the cuts across it."""

import math

import numpy as np

from dclust.engine.block import Array
from dclust.engine.randomness import uniform
from dclust.kernels.bisecting import add_scatter, add_scatter_times, add_to_bins, best_cut
from dclust.methods.divisive.planes import Plane
from dclust.methods.divisive.pool import Leaf, padded
from dclust.methods.divisive.ties import first_highest

WIDEST_MATRIX = 40  # columns, beyond which a few products with the scatter matrix cost less than making it
MOST_STEPS = 100
FINE = 1e-10
ROUGH = 1e-2
BINS, MOST_SORTED = 256, 1024


def principal_direction(leaf: Leaf, precision: float = FINE) -> Array:
    """The leading eigenvector of its scatter matrix, with the largest entry positive."""
    width = len(leaf.mean)
    if width > WIDEST_MATRIX:
        direction = _lanczos(leaf, precision)
    else:
        add_scatter(leaf.points, leaf.weights, scatter := np.zeros((width, width)))
        direction = np.linalg.eigh(scatter)[1][:, -1]
    return direction * math.copysign(1, direction[first_highest(np.abs(direction))])


def _lanczos(leaf: Leaf, precision: float) -> Array:
    """ARPACK would do this with BLAS, whose sums depend on its threads."""
    from scipy.linalg.lapack import dstev

    basis, vector = np.empty((MOST_STEPS, len(leaf.mean))), uniform(0, "direction", 0, len(leaf.mean)) - 0.5
    diagonal, lengths = np.empty(MOST_STEPS), np.empty(MOST_STEPS + 1)
    lengths[0] = length_of(vector)
    for count in range(1, MOST_STEPS + 1):
        basis[count - 1], vector = vector / lengths[count - 1], np.zeros(len(vector))
        add_scatter_times(leaf.points, leaf.weights, basis[count - 1], vector)
        vector /= leaf.scatter
        along = np.einsum("kj,j->k", basis[:count], vector)
        vector -= np.einsum("k,kj->j", along, basis[:count])
        diagonal[count - 1], lengths[count] = along[-1], length_of(vector)
        values, vectors, _ = dstev(diagonal[:count], lengths[1 : max(count, 2)])
        if lengths[count] * abs(vectors[-1, -1]) <= precision * values[-1]:
            break
    return np.asarray(np.einsum("k,kj->j", vectors[:, -1], basis[:count]))


def length_of(vector: Array) -> float:
    return math.sqrt(np.einsum("j,j->", vector, vector))


def by_sign(leaf: Leaf) -> Plane:
    """Boley's cut, through the mean."""
    return Plane(principal_direction(leaf), 0.0)


def by_projection(leaf: Leaf) -> Plane | None:
    """The cut that explains most of the scatter along the direction."""
    scores = leaf.scores(direction := principal_direction(leaf))
    return _best_plane(padded(scores[:, None]), leaf.weights, direction, scores)


def by_rq(leaf: Leaf) -> Plane | None:
    """The cut that explains most of the scatter in all columns."""
    direction = principal_direction(leaf)
    return _best_plane(leaf.points, leaf.weights, direction, leaf.scores(direction))


def roughly_by_rq(leaf: Leaf) -> Plane | None:
    """For a start. Many rows are not sorted but put in bins, which widen towards the tails."""
    scores = leaf.scores(direction := principal_direction(leaf, ROUGH))
    if leaf.n_copies <= MOST_SORTED:
        return _best_plane(leaf.points, leaf.weights, direction, scores)
    spread = math.sqrt(leaf.scatter / leaf.weight)
    bins = (scores / (np.abs(scores) + spread) * (BINS / 2) + BINS / 2).astype(np.int64)
    sums, masses = np.zeros((BINS + 1, len(direction))), np.zeros(BINS + 1)
    add_to_bins(leaf.points, leaf.weights, bins, sums, masses)
    means = sums[filled := masses > 0] / masses[filled, None]
    return _best_plane(means, masses[filled], direction, np.einsum("ij,j->i", means, direction))


def _best_plane(points: Array, weights: Array, direction: Array, scores: Array) -> Plane | None:
    gain, below, above = best_threshold(points, weights, scores)
    return Plane(direction, below / 2 + above / 2) if gain else None


def best_threshold(points: Array, weights: Array, scores: Array) -> tuple[float, float, float]:
    """The greatest Ward distance of a cut in the order of the scores, or 0; and the scores beside it."""
    order = np.argsort(scores)
    gain, at = best_cut(points, weights, scores, order, np.empty(len(order)), np.zeros(points.shape[1]))
    return gain, float(scores[order[at]]), float(scores[order[at + 1]])
