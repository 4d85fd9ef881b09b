"""The smallest eigenpairs of a connected graph's normalised Laplacian.

Lanczos' method can miss the copies of a repeated eigenvalue, and crawls where the gaps are as small as they
are along a curve. So a large graph has a block of vectors iterated, under a filter that suits its spectrum.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from dclust.data.proximity.transforms import laplacian
from dclust.engine.blas import one_blas_thread
from dclust.engine.block import Array
from dclust.engine.randomness import Draws
from dclust.errors import DclustWarning
from dclust.methods.spectral.graph import Graph

MOST_DIRECT = 300  # nodes
SPARE_VECTORS = 10
MOST_ROUNDS, MOST_DEGREE = 100, 200
PRECISE, ROUGH = 1e-8, 1e-2  # residuals, over the largest eigenvalue in the block
NOISE = 1e-13  # a residual that rounding alone leaves
MOST_GAIN = 1e6  # of one vector on another in a round; more would drown the weaker
SMALL, SHIFT = 0.02, 1e-10
MOST_FACTORING = 2**34  # multiply-adds
TIED = 1e-11
FAINT = 1e-14  # of the largest degree


class Spectrum(NamedTuple):
    """By rising eigenvalue, without the 0 that every connected graph has."""

    values: Array
    coordinates: Array  # nodes x values: the eigenvectors, over the roots of the nodes' shares of all degrees


def spectrum_of(graph: Graph, n_precise: int, seed: int, n_rough: int = 0) -> Spectrum:
    """There are fewer if the graph has too few nodes. Rough ones cost far less where eigenvalues crowd."""
    if not (count := min(n_precise + n_rough, len(graph) - 1)):
        return Spectrum(np.empty(0), np.empty((len(graph), 0)))
    roots, width = np.sqrt(graph.degrees / graph.degrees.sum()), count + max(count // 2, SPARE_VECTORS)
    start = Draws(seed, "eigenvectors").uniform(len(graph) * width).reshape(len(graph), width) - 0.5
    matrix = laplacian(graph.links)
    with one_blas_thread():
        if len(graph) <= max(MOST_DIRECT, 5 * width):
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
    for _ in range(MOST_ROUNDS):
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
    degree = min(math.acosh(MOST_GAIN) / math.acosh(middle / radius + NOISE), MOST_DEGREE)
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
    if np.square(envelope, dtype=np.float64).sum() > MOST_FACTORING:
        return None
    factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda vectors: np.asarray(factors.solve(vectors))


def _settled(values: Array, vectors: Array, start: Array) -> Array:
    """The first vectors. For a repeated eigenvalue any basis would do: the start picks it, not rounding."""
    chosen = np.empty_like(start)
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(values) > TIED) + 1), len(values)]):
        if first < start.shape[1]:
            space = vectors[:, first:stop]
            chosen[:, first:stop] = space @ np.linalg.qr(space.T @ start[:, first:stop])[0]
    return np.asarray(chosen * np.sign(chosen[np.abs(chosen).argmax(axis=0), range(start.shape[1])]))


def _coordinates(graph: Graph, vectors: Array, roots: Array) -> Array:
    """A faint node's entries are rounding error. It takes the mean of its neighbours', as it nearly has."""
    is_faint = graph.degrees < FAINT * graph.degrees.max()
    coordinates: Array = vectors / np.where(is_faint, np.inf, roots)[:, None]
    faint = np.flatnonzero(is_faint)
    pull = graph.links[faint] @ ~is_faint
    coordinates[faint] = graph.links[faint] @ coordinates / np.where(pull > 0, pull, 1)[:, None]
    return coordinates
