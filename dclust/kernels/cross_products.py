"""Sums of the products of every two columns, in the format `engine.accumulators.CROSS_PRODUCTS`.

The work grows with the square of the columns, so each product is rounded to a single integer, and only the
total of a strip of rows is cut into two limbs.
"""

import numpy as np

from dclust.kernels.jit import Array, kernel
from dclust.kernels.simd import bits_of, item

PRODUCT_BITS = 50
LOW_BITS = 32
STRIP = 256
_LIFT = 1.5 * 2.0 ** (52 - PRODUCT_BITS)  # adding it leaves a product as an integer in the low bits


@kernel
def add_cross_products(
    numeric: Array, roots: Array, center: Array, scales: Array, sums: Array, strip: Array
) -> None:
    """Add up the products of the values root * (x - center) * scale, which must lie between -1 and 1.

    `sums` is 2 limbs x the entries of the lower triangle, row by row. `strip` is scratch, columns x STRIP.
    """
    rows, width = numeric.shape
    for first in range(0, rows, STRIP):
        count = STRIP if first + STRIP < rows else rows - first
        for j in range(width):
            for i in range(count):
                value = (item(numeric, (first + i) * width + j) - center[j]) * item(roots, first + i)
                strip[j, i] = value * scales[j] if value == value else 0.0
        at = np.uint64(0)
        for j in range(width):
            for other in range(j + 1):
                total = -count * bits_of(_LIFT)
                for i in range(count):
                    total += bits_of(item(strip, j * STRIP + i) * item(strip, other * STRIP + i) + _LIFT)
                sums[0, at] += total >> LOW_BITS
                sums[1, at] += total & (2**LOW_BITS - 1)
                at += np.uint64(1)


@kernel
def lay_out(numeric: Array, rows: Array, fill: Array, values: Array, low: Array, high: Array) -> None:
    """Copy the given rows to `values` with missing values filled and a 1 appended, and update the ranges."""
    width = numeric.shape[1]
    for i in range(rows.size):
        start, row = item(rows, i) * width, values[i]
        for j in range(width):
            x = np.float64(item(numeric, start + j))
            row[j] = x if x == x else item(fill, j)
        row[width] = 1
        for j in range(width):
            low[j], high[j] = min(low[j], row[j]), max(high[j], row[j])
