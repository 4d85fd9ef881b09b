"""Affinities, and what is made of a matrix of them. It is dense or CSR, in float64, and is never written to."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits

from dclust.data.matrices.matrix import Values, strips
from dclust.engine.block import Array
from dclust.errors import DclustWarning

MOST_LAPIN = 5_000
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
    for rows in strips(len(values)):
        values[rows] -= shift.factor * (shift.masses[rows, None] * shift.masses)
    np.fill_diagonal(values, 0)
    return values


def normalised(matrix: Values) -> Values:
    """D^-1/2 A D^-1/2, exactly symmetric. An entity of degree 0 keeps its zeros."""
    sums = degrees(matrix)
    factors = 1 / np.sqrt(np.where(sums > 0, sums, np.inf))
    values = matrix.copy()
    if sparse.issparse(matrix):
        ours, theirs = np.repeat(factors, np.diff(matrix.indptr)), factors[matrix.indices]
        values.data = _scaled(values.data, ours, theirs)
    else:
        for rows in strips(len(values)):
            values[rows] = _scaled(values[rows], factors[rows, None], factors)
    return values


def _scaled(values: Array, ours: Array, theirs: Array) -> Array:
    """The two factors of tiny degrees would overflow if they were multiplied first."""
    return np.asarray(values * np.minimum(ours, theirs) * np.maximum(ours, theirs))


def laplacian(matrix: Values) -> Values:
    """An entity of degree 0 is a component of its own, and has 0 on the diagonal."""
    values, ones = normalised(matrix), (degrees(matrix) > 0).astype(np.float64)
    if sparse.issparse(matrix):
        return (sparse.diags_array(ones) - values).tocsr()
    np.subtract(0, values, out=values)
    values[np.diag_indices(len(ones))] += ones
    return values


def lapin(matrix: Values) -> Array:
    """The Laplacian's pseudo-inverse. It drops one eigenvalue for each component, not those that are small."""
    n_components, _ = connected_components(sparse.csr_array(matrix > 0), directed=False)
    values = laplacian(matrix)
    with threadpool_limits(1):  # the last bits depend on the number of threads
        sizes, vectors = np.linalg.eigh(values.toarray() if sparse.issparse(values) else values)
        sizes, vectors = sizes[n_components:], vectors[:, n_components:]
        if len(sizes) and sizes[0] < _NOISE:
            warnings.warn(
                "the graph is all but disconnected, so its Lapin transform is mostly rounding error; lower "
                "gamma, or set the weakest affinities to 0",
                DclustWarning,
                stacklevel=3,
            )
        vectors = vectors / np.sqrt(sizes.clip(np.finfo(np.float64).eps))
        return np.asarray(vectors @ vectors.T)
