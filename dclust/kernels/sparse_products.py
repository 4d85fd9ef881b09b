"""Products of sparse rows with a dense matrix. A row gets the same bits wherever it lies in a block."""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel


@inlined
def _multiply_row(first: int, stop: int, indices: Array, data: Array, matrix: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = 0.0
    for at in range(first, stop):
        value, entries = data[at], matrix[indices[at]]
        for k in range(out.size):
            out[k] += value * entries[k]


@kernel
def multiply(indptr: Array, indices: Array, data: Array, matrix: Array, out: Array) -> None:
    """Set `out` to the rows times a matrix, adding the products of each row in the order of its columns."""
    for row in range(indptr.size - 1):
        _multiply_row(indptr[row], indptr[row + 1], indices, data, matrix, out[row])


@kernel
def add_gram_products(
    indptr: Array, indices: Array, data: Array, weights: Array, matrix: Array, spare: Array, totals: Array
) -> None:
    """Add X'WX times a matrix to `totals`, where X is the rows and W their weights.

    Each term is rounded to a whole number, so sums below 2^53 are exact in any order. `spare` is scratch for
    one row of the matrix.
    """
    for row in range(indptr.size - 1):
        _multiply_row(indptr[row], indptr[row + 1], indices, data, matrix, spare)
        for at in range(indptr[row], indptr[row + 1]):
            value, own = weights[row] * data[at], totals[indices[at]]
            for k in range(spare.size):
                own[k] += np.rint(value * spare[k])
