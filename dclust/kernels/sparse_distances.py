"""Squared distances from sparse rows to dense centers, in a time that follows the rows' stored values.

A distance has two parts. Where the row has values, it is the sum of the squared differences, as for a dense
row. Elsewhere it is the sum of the center's squares: its squared length, less its squares in the row's
columns. That subtraction could cancel, so both sums are kept to about 100 bits. Every step is plain float64
arithmetic in a fixed order, so the result is the same on every CPU.
"""

from typing import Any, NamedTuple

import numpy as np

from dclust.kernels.jit import Array, as_index, inlined, kernel
from dclust.kernels.simd import (
    Vector,
    absolute,
    fill,
    if_less,
    if_nan,
    item,
    lane,
    load,
    splat,
    store,
    sum_of,
)

HIGH, LOW, COUNT = range(3)  # the rows of `SparseTargets.lengths`
_ROWS = 4096  # so many rows are measured against a center while it is in the cache


class SparseTargets(NamedTuple):
    """The centers that sparse rows are measured against."""

    centers: Array  # centers x columns
    factors: Array  # each column's difference is multiplied by its factor
    mask: int  # a column's factor is at `column & mask`; 0 if all are equal, which saves reading them
    lengths: Array  # 3 x centers: the squared length in two parts, and the number of squares that are not 0


def sparse_targets(centers: Array, factors: Array) -> SparseTargets:
    """Measure the lengths of frozen centers, under frozen factors."""
    lengths = np.empty((3, len(centers)))
    _measure_lengths(centers, factors, lengths)
    return SparseTargets(centers, factors, -int(factors.min() < factors.max()), lengths)


@inlined
def compensated(high: Any, low: Any, term: Any) -> tuple[Any, Any]:
    """Add a term to a sum that is held as a rounded part and its rounding errors, by Knuth's two-sum."""
    total = high + term
    part = total - high
    return total, low + ((high - (total - part)) + (term - part))


@inlined
def add_square(scaled: Vector, length: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
    """Add the square of a center's scaled coordinate to a length, which has the three parts of `lengths`."""
    square, zero = scaled * scaled, fill(scaled, 0)
    high, low = compensated(length[HIGH], length[LOW], square)
    return high, low, length[COUNT] + if_less(zero, square, fill(zero, 1), zero)


@inlined
def remainder(whole: tuple[Vector, Vector, Vector], part: tuple[Vector, Vector, Vector]) -> Vector:
    """Return a squared length less a part of it. That is exactly 0 if the part has all of its squares."""
    rest, zero = (whole[HIGH] - part[HIGH]) + (whole[LOW] - part[LOW]), fill(part[HIGH], 0)
    return if_less(part[COUNT], whole[COUNT], absolute(rest), zero)


@kernel
def _measure_lengths(centers: Array, factors: Array, lengths: Array) -> None:
    count, width = centers.shape
    for k in range(count):
        lanes = splat(0.0, 8), splat(0.0, 8), splat(0.0, 8)
        for j in range(0, width - 7, 8):
            lanes = add_square(load(centers, k * width + j, 8) * load(factors, j, 8), lanes)
        high, low = 0.0, sum_of(lanes[LOW])
        for at in range(8):
            high, low = compensated(high, low, lane(lanes[HIGH], at))
        length = splat(high, 1), splat(low, 1), splat(sum_of(lanes[COUNT]), 1)
        for j in range(width & -8, width):
            length = add_square(load(centers, k * width + j, 1) * load(factors, j, 1), length)
        for field in range(3):
            store(lengths, field * count + k, length[field])


@inlined
def distance(indices: Array, data: Array, first: int, stop: int, targets: SparseTargets, k: int) -> float:
    """Return the squared distance to center k from the row of these stored values. NaN is a missing one."""
    centers, factors, mask, lengths = targets
    count, width = centers.shape
    near = zero = splat(0.0, 1)
    covered = zero, zero, zero
    for at in range(first, stop):
        j, x = item(indices, at), splat(np.float64(item(data, at)), 1)
        center, factor = load(centers, k * width + j, 1), load(factors, j & mask, 1)
        step = (x - center) * factor
        near, covered = near + if_nan(x, zero, step * step), add_square(center * factor, covered)
    whole = load(lengths, k, 1), load(lengths, count + k, 1), load(lengths, 2 * count + k, 1)
    return float(lane(near + remainder(whole, covered), 0))


@kernel
def sparse_distances_to_all(
    indptr: Array, indices: Array, data: Array, targets: SparseTargets, out: Array
) -> None:
    """Fill `out`, which is centers x rows, with all squared distances."""
    count, n_rows = out.shape
    for first in range(0, n_rows, _ROWS):
        for k in range(count):
            for row in range(first, min(first + _ROWS, n_rows)):
                out[k, row] = distance(indices, data, indptr[row], indptr[row + 1], targets, k)


@kernel
def sparse_distances_to_own(
    indptr: Array,
    indices: Array,
    data: Array,
    labels: Array,
    order: Array,
    targets: SparseTargets,
    out: Array,
) -> None:
    """Fill `out` with each row's squared distance to its own center, and 0 for label -1.

    The rows are taken in `order`. If that is by label, each center stays in the cache for all of its rows.
    """
    for row in order:
        k = as_index(labels[row])
        out[row] = distance(indices, data, indptr[row], indptr[row + 1], targets, k) if k >= 0 else 0.0
