"""These functions turn distances into affinities, and transform dense or sparse matrices of them."""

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

MAX_LAPIN = 5_000
_QUICK = 500  # entities, up to which all eigenvectors are found faster than a few
_NOISE = 1e-10


def gaussian(squared_distances: Array, gamma: float) -> Array:
    affinities = squared_distances * -gamma
    return np.asarray(np.exp(affinities, out=affinities))


def without_diagonal(matrix: Values) -> Values:
    """The matrix itself if its diagonal is 0."""
    if not (diagonal := matrix.diagonal()).any():
        return matrix
    if sparse.issparse(matrix):
        return (matrix - sparse.diags_array(diagonal)).tocsr()
    np.fill_diagonal(matrix := matrix.copy(), 0)
    return matrix


def thresholded(matrix: Values, level: float, binary: bool = False) -> Values:
    """Of a sparse matrix, only the stored values are looked at."""
    if not sparse.issparse(matrix):
        return np.where(matrix >= level, 1.0 if binary else matrix, 0.0)
    kept = matrix.copy()
    kept.data = thresholded(kept.data, level, binary)
    kept.eliminate_zeros()
    return kept


def degrees(matrix: Values) -> Array:
    return np.asarray(matrix.sum(axis=1)).ravel()


class Shift(NamedTuple):
    """What chance would give a pair: the factor times the masses of the two."""

    factor: float
    masses: Array


def uniform_shift(matrix: Values, level: float | None = None) -> Shift:
    """By default, the mean of a matrix whose diagonal is 0."""
    count = matrix.shape[0]
    mean = degrees(matrix).sum() / max(count * (count - 1), 1)
    return Shift(float(mean if level is None else level), np.ones(count))


def modularity_shift(matrix: Values, resolution: float = 1.0) -> Shift:
    masses = degrees(matrix)
    return Shift(float(resolution / masses.sum()) if masses.any() else 0.0, masses)


def shifted(matrix: Values, shift: Shift) -> Array:
    """Dense, with a diagonal of 0."""
    values: Array = matrix.toarray() if sparse.issparse(matrix) else matrix.copy()
    for rows in matrix_tiles(len(values)):
        values[rows] -= shift.factor * (shift.masses[rows, None] * shift.masses)
    np.fill_diagonal(values, 0)
    return values


def shifted_operator(matrix: Values, shift: Shift) -> LinearOperator:
    """The same, for products only: of a sparse matrix it takes no more room. The diagonal must be 0."""
    masses = shift.masses[:, None]

    def times(given: Array) -> Array:
        vectors = given.reshape(len(masses), -1)
        others = (masses * vectors).sum(axis=0) - masses * vectors
        return np.asarray(matrix @ vectors - shift.factor * masses * others)

    return LinearOperator(matrix.shape, times, times, times, np.float64, times)


def normalized(matrix: Values) -> Values:
    """D^-1/2 A D^-1/2, exactly symmetric. An entity of degree 0 keeps its zeros."""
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
    """The two factors of tiny degrees would overflow if they were multiplied first."""
    return np.asarray(values * np.minimum(ours, theirs) * np.maximum(ours, theirs))


def laplacian(matrix: Values) -> Values:
    """An entity of degree 0 is a component of its own, and has 0 on the diagonal."""
    values, ones = normalized(matrix), (degrees(matrix) > 0).astype(np.float64)
    if sparse.issparse(matrix):
        return (sparse.diags_array(ones) - values).tocsr()
    np.subtract(0, values, out=values)
    values[np.diag_indices(len(ones))] += ones
    return values


def lapin(matrix: Values) -> Array:
    """The Laplacian's pseudo-inverse."""
    factor = lapin_factor(matrix, matrix.shape[0])
    with one_blas_thread():
        return np.asarray(factor @ factor.T)


def lapin_factor(matrix: Values, rank: int) -> Array:
    """F, such that F F' holds the largest terms of the pseudo-inverse.

    One eigenvalue is dropped for each component of the graph, and none for being small.
    """
    count, (n_components, component) = matrix.shape[0], connected_components(matrix > 0, directed=False)
    rank = min(rank, count - n_components)
    with one_blas_thread():
        if count <= max(_QUICK, 4 * rank):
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
    """As the largest of 3 - L, from which each component's known vector is projected out."""
    values, masses = normalized(matrix), degrees(matrix)
    masses = np.where(masses > 0, masses, 1)
    known = np.sqrt(masses / np.bincount(component, masses)[component])

    def times(vector: Array) -> Array:
        product = 2 * vector.ravel() + values @ vector.ravel()
        return np.asarray(product - known * np.bincount(component, known * product)[component])

    operator, start = (
        LinearOperator(matrix.shape, times, dtype=np.float64),
        uniform(0, "lapin", 0, len(masses)),
    )
    sizes, vectors = eigsh(operator, rank, which="LA", v0=start - 0.5, ncv=max(2 * rank + 1, 40))
    return 3 - sizes[::-1], vectors[:, ::-1]


def submatrix(values: Values, entities: Array) -> Values:
    return values[entities][:, entities] if sparse.issparse(values) else values[np.ix_(entities, entities)]
