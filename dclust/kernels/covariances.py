"""Linear algebra on covariances, in a fixed order: LAPACK's last bits depend on the CPU and its threads."""

import math

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import item, lane
from dclust.kernels.vector_math import filled, log

_MIN_PIVOT = 2.0**-52  # of its diagonal entry


@inlined
def _add_times(target: Array, source: Array, factor: float, first: int | np.int64, stop: int) -> None:
    for j in range(stop - first):
        target[np.uint64(first + j)] += factor * item(source, first + j)


@kernel
def invert(matrix: Array, whitening: Array, inverse: Array) -> bool:
    """Invert a matrix by Cholesky's method, and return whether it is positive definite.

    Only the upper triangle is read, and it is overwritten. `whitening` and `inverse` must start as zeros.
    `whitening` becomes the inverse of the lower Cholesky factor.
    """
    width = matrix.shape[0]
    for p in range(width):
        pivot = matrix[p, p]
        if not 2.0**-1000 < pivot < np.inf:
            return False
        whitening[p, p] = 1
        for i in range(p + 1, width):
            factor = -matrix[p, i] / pivot
            _add_times(matrix[i], matrix[p], factor, i, width)
            _add_times(whitening[i], whitening[p], factor, np.int64(0), p + 1)
        root = math.sqrt(pivot)
        for j in range(p + 1):
            whitening[p, j] /= root
        for i in range(p + 1):
            _add_times(inverse[i], whitening[p], whitening[p, i], np.int64(0), p + 1)
    return True


@part
def complete(deviation: Array, precision: Array, missing: Array, spread: Array) -> tuple[int, float]:
    """Replace each NaN in a row's deviation from a mean by its expectation, given the other values.

    `missing` receives their columns, and `spread` their conditional covariance. Returns their number, and the
    log of the determinant of that covariance.
    """
    width, count = precision.shape[0], 0
    for j in range(width):
        if deviation[j] != deviation[j]:
            missing[count], deviation[j] = j, 0.0
            count += 1
    for a in range(count):  # the last column is the right-hand side
        pull = 0.0
        for j in range(width):
            pull -= item(precision, missing[a] * width + j) * deviation[j]
        spread[a, count] = pull
        for b in range(count):
            spread[a, b] = item(precision, missing[a] * width + missing[b])
    log_determinant = 0.0
    for p in range(count):  # Gauss-Jordan elimination, in place
        least = _MIN_PIVOT * item(precision, missing[p] * (width + 1))
        pivot = spread[p, p] if spread[p, p] > least else least
        log_determinant -= lane(log(filled(pivot)), 0)
        spread[p, p] = 1
        for b in range(count + 1):
            spread[p, b] /= pivot
        for a in range(count):
            if a != p:
                factor, spread[a, p] = spread[a, p], 0.0
                for b in range(count + 1):
                    spread[a, b] -= factor * spread[p, b]
    for a in range(count):
        deviation[missing[a]] = spread[a, count]
    return count, log_determinant
