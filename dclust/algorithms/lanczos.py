"""Lanczos' method finds the leading eigenvector of a symmetric matrix from its products with vectors.

ARPACK is not used, for two reasons. It calls BLAS, whose sums depend on the number of threads. And where
the highest eigenvalue is repeated, as in a symmetric graph, it may go on from a random vector. Here the
result is always the part of one fixed start that lies in that eigenvalue's space.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dstev

from dclust.engine.block import Array


class KrylovSpace(NamedTuple):
    """The orthonormal vectors found so far, and the tridiagonal form that the matrix has in their basis."""

    basis: Array  # steps x dimensions
    diagonal: Array
    off_diagonal: Array  # its last entry is the length of the last product's part outside the space

    def leading_pair(self) -> tuple[float, Array, float]:
        """Return the highest eigenvalue in the space, its eigenvector's coordinates, and its residual."""
        values, vectors, _ = dstev(self.diagonal, self.off_diagonal[: max(len(self.diagonal) - 1, 1)])
        return values[-1], vectors[:, -1], self.off_diagonal[-1] * abs(vectors[-1, -1])

    def vector_at(self, coordinates: Array) -> Array:
        """Return the vector that has these coordinates in the basis."""
        return np.asarray(np.einsum("k,kj->j", coordinates, self.basis))


def lanczos(
    product: Callable[[Array], Array], start: Array, max_steps: int, n_orthogonalizations: int = 1
) -> Iterator[KrylovSpace]:
    """Yield the Krylov space after each product, until the caller stops or `max_steps` are made.

    `product` returns the matrix times a vector, as a new array. The caller must stop once the residual
    vanishes. A second orthogonalization keeps the basis accurate when the residual nears rounding error.
    """
    basis, diagonal, off_diagonal = np.empty((max_steps, len(start))), *np.zeros((2, max_steps))
    vector, length = start, length_of(start)
    for step in range(max_steps):
        basis[step] = vector / length
        vector, known = product(basis[step]), basis[: step + 1]
        for _ in range(n_orthogonalizations):
            along = np.einsum("kj,j->k", known, vector)
            vector -= np.einsum("k,kj->j", along, known)
            diagonal[step] += along[-1]
        off_diagonal[step] = length = length_of(vector)
        yield KrylovSpace(known, diagonal[: step + 1], off_diagonal[: step + 1])


def length_of(vector: Array) -> float:
    """Return the Euclidean length of a vector, without calling BLAS."""
    return math.sqrt(np.einsum("j,j->", vector, vector))
