"""These functions turn distances into affinities, and transform dense or sparse matrices of affinities.

The transforms are those of section 2.5 of B. Mirkin, "Clustering: A Data Recovery Approach" (2012): a
threshold, the uniform and modularity shifts, the normalized Laplacian, and its pseudo-inverse, which is
called the Lapin transform. None of them changes the matrix that it is given.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from dclust.data.matrix import Values, matrix_tiles
from dclust.engine.block import Array
from dclust.engine.sampling import uniform
from dclust.engine.settings import one_blas_thread
from dclust.errors import DclustWarning

MAX_LAPIN = 5_000  # the most entities for which the whole Lapin transform is computed
_MAX_FULL_EIGH = 500  # up to this many entities, all eigenvectors are found faster than a few
_NOISE = 1e-10  # an eigenvalue of the Laplacian below this is mostly rounding error


def gaussian(squared_distances: Array, gamma: float) -> Array:
    """Return the Gaussian affinities exp(-gamma x squared distance)."""
    affinities = squared_distances * -gamma
    return np.asarray(np.exp(affinities, out=affinities))


def submatrix(values: Values, entities: Array) -> Values:
    """Return the rows and columns of the given entities."""
    return values[entities][:, entities] if sparse.issparse(values) else values[np.ix_(entities, entities)]


def without_diagonal(matrix: Values) -> Values:
    """Return the matrix with 0 on its diagonal. It is copied only if that changes it."""
    if not (diagonal := matrix.diagonal()).any():
        return matrix
    if sparse.issparse(matrix):
        return (matrix - sparse.diags_array(diagonal)).tocsr()
    np.fill_diagonal(matrix := matrix.copy(), 0)
    return matrix


def thresholded(matrix: Values, level: float, binary: bool = False) -> Values:
    """Return the matrix with 0 for each value below the level, and if `binary` with 1 for the others.

    In a sparse matrix only the stored values are compared with the level.
    """
    if not sparse.issparse(matrix):
        return np.where(matrix >= level, 1.0 if binary else matrix, 0.0)
    kept = matrix.copy()
    kept.data = thresholded(kept.data, level, binary)
    kept.eliminate_zeros()
    return kept


def degrees(matrix: Values) -> Array:
    """Return the sum of each row."""
    return np.asarray(matrix.sum(axis=1)).ravel()


class Shift(NamedTuple):
    """A shift is the affinity that chance would give a pair: the factor times the two entities' weights."""

    factor: float
    weights: Array


def uniform_shift(matrix: Values, level: float | None = None) -> Shift:
    """Return the same shift for every pair: `level`, or else the mean affinity.

    The matrix must have 0 on its diagonal, which the mean leaves out.
    """
    count = matrix.shape[0]
    mean = degrees(matrix).sum() / max(count * (count - 1), 1)
    return Shift(float(mean if level is None else level), np.ones(count))


def modularity_shift(matrix: Values, resolution: float = 1.0) -> Shift:
    """Return the shift that is proportional to the product of the two entities' degrees."""
    weights = degrees(matrix)
    return Shift(float(resolution / weights.sum()) if weights.any() else 0.0, weights)


def shifted(matrix: Values, shift: Shift) -> Array:
    """Return the matrix minus the shift, as a dense array with 0 on its diagonal."""
    values: Array = matrix.toarray() if sparse.issparse(matrix) else matrix.copy()
    for rows in matrix_tiles(len(values)):
        values[rows] -= shift.factor * (shift.weights[rows, None] * shift.weights)
    np.fill_diagonal(values, 0)
    return values


def shifted_operator(matrix: Values, shift: Shift) -> LinearOperator:
    """Return the matrix minus the shift as an operator, which needs no more memory than the matrix.

    The matrix must have 0 on its diagonal.
    """
    weights = shift.weights[:, None]

    def times(given: Array) -> Array:
        vectors = given.reshape(len(weights), -1)
        others = (weights * vectors).sum(axis=0) - weights * vectors
        return np.asarray(matrix @ vectors - shift.factor * weights * others)

    return LinearOperator(matrix.shape, times, times, times, np.float64, times)


def normalized(matrix: Values) -> Values:
    """Return D^-1/2 A D^-1/2, which is exactly symmetric. An entity of degree 0 keeps its zeros."""
    sums = degrees(matrix)
    factors = 1 / np.sqrt(np.where(sums > 0, sums, np.inf))
    values = matrix.copy()
    if sparse.issparse(matrix):
        ours, theirs = np.repeat(factors, np.diff(matrix.indptr)), factors[matrix.indices]
        values.data = _scaled(values.data, ours, theirs)
    else:
        for rows in matrix_tiles(len(values)):
            values[rows] = _scaled(values[rows], factors[rows, None], factors)
    return values


def _scaled(values: Array, ours: Array, theirs: Array) -> Array:
    """Multiply by one factor after the other, since the factors of tiny degrees overflow as a product.

    The smaller comes first, so that both cells of a pair are rounded alike.
    """
    return np.asarray(values * np.minimum(ours, theirs) * np.maximum(ours, theirs))


def laplacian(matrix: Values) -> Values:
    """Return the normalized Laplacian, I - D^-1/2 A D^-1/2.

    An entity of degree 0 is a component of its own, and has 0 on the diagonal.
    """
    values, ones = normalized(matrix), (degrees(matrix) > 0).astype(np.float64)
    if sparse.issparse(matrix):
        return (sparse.diags_array(ones) - values).tocsr()
    np.subtract(0, values, out=values)
    values[np.diag_indices(len(ones))] += ones
    return values


def lapin(matrix: Values) -> Array:
    """Return the pseudo-inverse of the normalized Laplacian."""
    factor = lapin_factor(matrix, matrix.shape[0])
    with one_blas_thread():
        return np.asarray(factor @ factor.T)


def lapin_factor(matrix: Values, rank: int) -> Array:
    """Return F, of entities x rank, such that F F' holds the largest terms of the Lapin transform.

    One eigenvalue is dropped for each component of the graph, and none for being small.
    """
    count, (n_components, component) = matrix.shape[0], connected_components(matrix > 0, directed=False)
    rank = min(rank, count - n_components)
    with one_blas_thread():
        if count <= max(_MAX_FULL_EIGH, 4 * rank):
            values = laplacian(matrix)
            sizes, vectors = np.linalg.eigh(values.toarray() if sparse.issparse(values) else values)
            sizes, vectors = sizes[n_components:][:rank], vectors[:, n_components:][:, :rank]
        elif rank:
            sizes, vectors = _smallest_pairs(matrix, component, rank)
        else:
            return np.empty((count, 0))
    if rank and sizes[0] < _NOISE:
        warnings.warn(
            "the graph is all but disconnected, so its Lapin transform is mostly rounding error; lower "
            "gamma, or set the weakest affinities to 0",
            DclustWarning,
            stacklevel=3,
        )
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)])
    return np.asarray(vectors * (signs / np.sqrt(sizes.clip(np.finfo(np.float64).eps))))


def _smallest_pairs(matrix: Values, component: Array, rank: int) -> tuple[Array, Array]:
    """Return the smallest eigenvalues of the Laplacian L that are not 0, and their eigenvectors.

    They are found as the largest of 3 I - L, from which each component's known eigenvector is projected out.
    """
    values, weights = normalized(matrix), degrees(matrix)
    weights = np.where(weights > 0, weights, 1)
    known = np.sqrt(weights / np.bincount(component, weights)[component])

    def times(vector: Array) -> Array:
        product = 2 * vector.ravel() + values @ vector.ravel()
        return np.asarray(product - known * np.bincount(component, known * product)[component])

    operator, start = (
        LinearOperator(matrix.shape, times, dtype=np.float64),
        uniform(0, "lapin", 0, len(weights)),
    )
    sizes, vectors = eigsh(operator, rank, which="LA", v0=start - 0.5, ncv=max(2 * rank + 1, 40))
    return 3 - sizes[::-1], vectors[:, ::-1]
