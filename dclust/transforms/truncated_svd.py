"""Centering would fill in every zero of sparse rows, so their components are those of a truncated SVD.

The right singular vectors of the rows X are the eigenvectors of X'X. Each pass multiplies a block of vectors
by that matrix, and the vectors so far span the space in which the components are sought. That is the block
Krylov method of Musco and Musco (2015). When the space has grown too large, it is restarted from its best
vectors (Wu and Simon, 2000). Only the columns that hold a value take part.

The sums of a pass are whole numbers, so they are the same for any blocks, threads and workers.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import ArraySum, Plan
from dclust.engine.sampling import uniform
from dclust.engine.settings import one_blas_thread
from dclust.engine.sparse import as_sparse, column_numbers
from dclust.kernels.sparse_products import add_gram_products
from dclust.transforms.components import MAX_ITERATIONS, TOLERANCE, leading, power_of_two_above, with_signs

EXTRA_VECTORS = 16  # beyond the components that are wanted; they speed up the convergence
MAX_WHOLE_COLUMNS = 256  # up to so many, one pass adds up all of X'X
MIN_BASIS_BLOCKS, MAX_BASIS_VALUES = 3, 2**23  # the space holds so many blocks, or more if they are small
_BITS = 52  # of the whole number that stands for the largest sum that is possible


class SingularVectors(NamedTuple):
    """The leading right singular vectors of sparse rows."""

    positions: Array  # of the columns in which they are not all zero
    vectors: Array  # components x those columns
    mean_squares: Array  # of the rows along each
    has_converged: bool


def truncated_svd(profile: Profile, factors: Array, count: int) -> Plan[SingularVectors]:
    """Return the first `count` right singular vectors of the rows, after multiplying them by `factors`."""
    sizes = np.hypot(np.sqrt(profile.variances), profile.means) * factors  # the root mean squares
    is_used = sizes > 0
    is_used[np.flatnonzero(~is_used)[: max(count - np.count_nonzero(is_used), 0)]] = True
    positions = np.flatnonzero(is_used)
    gram = _Gram.of(positions, factors, sizes[positions], profile.weight)
    if len(positions) <= max(MAX_WHOLE_COLUMNS, MAX_ITERATIONS // 2 * (count + EXTRA_VECTORS)):
        whole = yield gram.times(np.eye(len(positions)))
        (values, vectors), has_converged = leading((whole + whole.T) / 2, count), True
    else:
        values, vectors, has_converged = yield from _block_krylov(gram, count)
    return SingularVectors(positions, with_signs(vectors), np.maximum(values, 0), has_converged)


def basis_bytes(n_columns: int, count: int) -> int:
    """Return about the most memory that finding `count` components of so many used columns takes."""
    block = n_columns * (count + EXTRA_VECTORS)
    return 8 * (2 * max(MIN_BASIS_BLOCKS * block, min(MAX_BASIS_VALUES, MAX_ITERATIONS * block)) + 8 * block)


def _block_krylov(gram: "_Gram", count: int) -> Plan[tuple[Array, Array, bool]]:
    """Return the leading eigenvalues and eigenvectors of X'X, and whether they have converged."""
    width, size = len(gram.positions), count + EXTRA_VECTORS
    capacity = max(MIN_BASIS_BLOCKS, min(MAX_BASIS_VALUES // width, width // 2) // size) * size
    # Rows of an orthonormal basis, X'X times them, and the product of the two.
    basis, images, projected = np.empty((capacity, width)), np.empty((capacity, width)), np.empty((0, 0))
    residuals = uniform(0, "components", 0, width * size).reshape(size, width) - 0.5
    for _ in range(MAX_ITERATIONS):
        start, stop = len(projected), len(projected) + size
        basis[start:stop] = _orthonormal(residuals, basis[:start])
        images[start:stop] = (yield gram.times(basis[start:stop].T)).T
        with one_blas_thread():
            projected = np.pad(projected, (0, size))
            projected[start:] = images[start:stop] @ basis[:stop].T  # `leading` reads the lower triangle
            values, mixes = leading(projected, size if stop < capacity else capacity - size)
            vectors, products = mixes.T @ basis[:stop], mixes.T @ images[:stop]
        residuals = products[:size] - values[:size, None] * vectors[:size]
        # The floor is for components past the rank of the rows, which are zero.
        bounds = TOLERANCE * np.maximum(values[:count], TOLERANCE * values[0])
        if has_converged := bool((np.linalg.norm(residuals[:count], axis=1) <= bounds).all()):
            break
        if stop == capacity:
            basis[: len(values)], images[: len(values)], projected = vectors, products, np.diag(values)
    return values[:count], vectors[:count].T, has_converged


def _orthonormal(rows: Array, basis: Array) -> Array:
    """Return orthonormal rows that are orthogonal to a basis, and with it span what the given rows do."""
    with one_blas_thread():
        # Cholesky's way is far quicker than a QR. Its first round may lose digits, which the second mends.
        for least in (1e-10, 1e-2):
            rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
            rows -= rows @ basis.T @ basis
            if np.linalg.eigvalsh(overlaps := rows @ rows.T)[0] < least:
                # The rows have a lower rank, and a QR finds new directions to fill it up.
                return np.asarray(np.linalg.qr(np.vstack([basis, rows]).T)[0][:, len(basis) :].T)
            rows = np.linalg.inv(np.linalg.cholesky(overlaps)) @ rows
    return rows


@dataclass(frozen=True)
class _Gram:
    """X'X over the total weight, for the used columns of the scaled rows X."""

    positions: Array
    width: int
    factors: Array
    # By Cauchy and Schwarz, the mean of a column times a row's score is at most the product of their units.
    units: Array
    score_unit: float
    total_weight: float

    @classmethod
    def of(cls, positions: Array, factors: Array, sizes: Array, total_weight: float) -> "_Gram":
        score_unit = float(power_of_two_above(np.array([math.hypot(*sizes)]))[0])
        return cls(
            positions, len(factors), factors[positions], power_of_two_above(sizes), score_unit, total_weight
        )

    def times(self, vectors: Array) -> "_Products":
        """Return the reduction that multiplies it by these unit vectors, which are columns."""
        return _Products(self, frozen(vectors * (self.units / self.score_unit)[:, None]))


@dataclass(frozen=True)
class _Products(ArraySum[Array]):
    """Adds up X'X times some vectors, in units that keep each sum within 1."""

    gram: _Gram
    vectors: Array

    def map(self, block: Block) -> Array:
        gram = self.gram
        rows = as_sparse(block.values).renumbered(column_numbers(gram.positions, gram.width), len(gram.units))
        values = frozen(rows.data * (gram.factors / gram.units)[rows.indices])
        weights = frozen(block.row_weights / gram.total_weight * 2.0**_BITS)
        totals, spare = np.zeros(self.vectors.shape), np.empty(self.vectors.shape[1])
        add_gram_products(rows.indptr, rows.indices, values, weights, self.vectors, spare, totals)
        return totals

    def finish(self, partial: Array) -> Array:
        return np.asarray(partial * (self.gram.units * (self.gram.score_unit / 2.0**_BITS))[:, None])
