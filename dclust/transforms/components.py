"""Principal components are found from sums over the rows, so the rows need not fit in memory.

For up to MAX_EXACT_COLUMNS columns, one pass adds up the whole covariance matrix. For more, that matrix would
be too large to hold for every block, and each pass multiplies a few vectors by it instead. That is the block
Krylov method of Musco and Musco (2015), which stops when the components have converged.

The products are made by BLAS, on one thread and on strips of rows that no chunking changes, and are added up
as integers. So the components are the same for any blocks, threads and workers, as long as those have one
kind of CPU and one build of BLAS.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import ArraySum, InStrips, Plan, strip_rows
from dclust.engine.sampling import uniform
from dclust.engine.settings import one_blas_thread
from dclust.kernels.transforms import center

MAX_EXACT_COLUMNS = 1024
EXTRA_VECTORS = 32  # beyond the components that are wanted; they speed up the convergence
MAX_ITERATIONS = 12
TOLERANCE = 1e-7  # of a component's residual, relative to its variance
_BITS = 61  # of the integer that stands for the largest sum that is possible


class Components(NamedTuple):
    """Principal components in order of falling variance."""

    vectors: Array  # components x columns
    variances: Array
    total_variance: float
    has_converged: bool


def is_exact(n_columns: int, count: int) -> bool:
    """Tell whether the whole covariance matrix is used, because it is small or most of it is wanted."""
    return n_columns <= max(MAX_EXACT_COLUMNS, 4 * (count + EXTRA_VECTORS))


def principal_components(profile: Profile, factors: Array, count: int) -> Plan[Components]:
    """Return the first `count` components of the rows, after centering them and multiplying by `factors`."""
    width = len(factors)
    # A missing value counts as the mean, so it adds nothing to a column's variance.
    deviations = np.sqrt(profile.variances * (profile.present_weights / profile.weight)) * factors
    if is_exact(width, count):
        covariance = yield _products(profile, factors, deviations, None)
        (variances, vectors), has_converged = leading(covariance, count), True
    else:
        variances, vectors, has_converged = yield from _block_krylov(profile, factors, deviations, count)
    return Components(with_signs(vectors), np.maximum(variances, 0), math.fsum(deviations**2), has_converged)


def with_signs(vectors: Array) -> Array:
    """Turn columns into components, whose largest entry is made positive, as in scikit-learn."""
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
    return np.ascontiguousarray((vectors * signs).T)


def _block_krylov(
    profile: Profile, factors: Array, deviations: Array, count: int
) -> Plan[tuple[Array, Array, bool]]:
    """Return the leading eigenvalues and eigenvectors of the covariance, and whether they have converged."""
    width, n_vectors = len(factors), count + EXTRA_VECTORS
    basis = images = np.empty((width, 0))  # an orthonormal basis, and the covariance times it
    latest = uniform(0, "components", 0, width * n_vectors).reshape(width, n_vectors) - 0.5
    for _ in range(MAX_ITERATIONS):
        with one_blas_thread():
            # Unlike a projection, this gives vectors orthogonal to the basis even if `latest` lies within it.
            added = np.linalg.qr(np.hstack([basis, latest]))[0][:, basis.shape[1] :]
        latest = yield _products(profile, factors, deviations, frozen(added))
        basis, images = np.hstack([basis, added]), np.hstack([images, latest])
        with one_blas_thread():
            variances, mixes = leading(basis.T @ images, count)
            vectors = basis @ mixes
            residuals = np.linalg.norm(images @ mixes - vectors * variances, axis=0)
        # The floor is for components past the rank of the data, which have no variance.
        is_small = residuals <= TOLERANCE * np.maximum(variances, TOLERANCE * variances[0])
        if is_small.all() or basis.shape[1] == width:
            return variances, vectors, True
    return variances, vectors, False


def leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues of a symmetric matrix, and their eigenvectors as columns."""
    with one_blas_thread():
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def _products(
    profile: Profile, factors: Array, deviations: Array, vectors: Array | None
) -> InStrips[Array, Array]:
    """Return the reduction that computes the covariance matrix, or its product with unit vectors."""
    # By Cauchy and Schwarz, a covariance and its partial sums are at most the product of two deviations.
    left = power_of_two_above(deviations)
    right = left if vectors is None else power_of_two_above(np.array([math.hypot(*deviations)]))
    # A constant column is left out, since the rounding of its mean could exceed any bound.
    multipliers = np.where(deviations > 0, factors, 0) / left
    sums = _Products(
        frozen(profile.means),
        frozen(multipliers),
        profile.weight,
        None if vectors is None else frozen(vectors * (left / right)[:, None]),
        left,
        right,
    )
    return InStrips(sums, strip_rows(len(factors)), profile.n_rows)


def power_of_two_above(values: Array) -> Array:
    """Return the least power of two above each value, and 1 for zero."""
    return np.asarray(np.ldexp(1.0, np.frexp(values)[1]))


@dataclass(frozen=True)
class _Products(ArraySum[Array]):
    """Adds up Z'Z, or Z'Z times `vectors`, where Z is the centered rows in units that keep it within 1."""

    means: Array
    multipliers: Array
    total_weight: float
    vectors: Array | None
    row_units: Array  # of the result
    column_units: Array

    def map(self, block: Block) -> Array:
        rows = block.numeric.astype(np.float64)
        center(rows, self.means, self.multipliers, np.empty(len(rows), bool))
        if len(block.weights):
            rows *= np.sqrt(block.weights)[:, None]
        with one_blas_thread():
            products = rows.T @ (rows if self.vectors is None else rows @ self.vectors)
        products /= self.total_weight
        products *= 2.0**_BITS
        return np.asarray(np.rint(products, out=products).astype(np.int64))

    def finish(self, partial: Array) -> Array:
        return np.asarray(partial / 2.0**_BITS * self.row_units[:, None] * self.column_units)
