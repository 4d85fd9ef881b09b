"""Sums over columns for every pair of a row and a target, from which any proximity measure is made.

Rows lie across the vector lanes and columns are added in order, so a pair has the same bits on every CPU and
in any company. A column that either of the two lacks adds nothing.
"""

from dclust.kernels.jit import Array, inlined, kernel

# With d the size of a difference times the column's factor, and w its weight, a column adds:
SQUARE = 0  # d^2
SIZE = 1  # d
LARGEST = 2  # nothing, but the largest d is kept
CAPPED = 3  # w min(d, 1)
PRODUCT = 4  # x y
USABLE = 5  # w, if x + y is at least the factor

_ROWS, _COLUMNS = 256, 16  # of a tile, which stays in the cache for all targets


@kernel
def add_terms(term: int, rows: Array, targets: Array, factors: Array, weights: Array, out: Array) -> None:
    """Fill `out`, targets x rows, with the sums of one kind of term. Both inputs come transposed."""
    width, count = rows.shape
    for first in range(0, count, _ROWS):
        size = min(_ROWS, count - first)
        for left in range(0, width, _COLUMNS):
            for target in range(targets.shape[1]):
                sums = out[target, first:]
                for i in range(size if left == 0 else 0):
                    sums[i] = 0.0
                for j in range(left, min(left + _COLUMNS, width)):
                    _add(term, rows[j, first:], targets[j, target], factors[j], weights[j], size, sums)


@inlined
def _add(term: int, x: Array, y: float, factor: float, weight: float, size: int, sums: Array) -> None:
    # Every comparison with NaN is false, which is what leaves missing values out.
    if term == SQUARE:
        for i in range(size):
            d = (x[i] - y) * factor
            sums[i] += d * d if d == d else 0.0
    elif term == SIZE:
        for i in range(size):
            d = abs(x[i] - y) * factor
            sums[i] += d if d > 0 else 0.0
    elif term == LARGEST:
        for i in range(size):
            d = abs(x[i] - y) * factor
            sums[i] = d if d > sums[i] else sums[i]
    elif term == CAPPED:
        for i in range(size):
            d = abs(x[i] - y) * factor
            d = d if d > 0 else 0.0
            sums[i] += weight * (d if d < 1 else 1.0)
    elif term == PRODUCT:
        for i in range(size):
            d = x[i] * y
            sums[i] += d if d == d else 0.0
    else:
        for i in range(size):
            sums[i] += weight if x[i] + y >= factor else 0.0
