"""The products of every two columns, summed in fixed point so that the order of the rows cannot matter."""

import numpy as np

from dclust.kernels.jit import Array, kernel
from dclust.kernels.simd import bits_of, item

PRODUCT_BITS = 50
LOW_BITS = 32
STRIP = 256
_LIFT = 1.5 * 2.0 ** (52 - PRODUCT_BITS)  # adding it leaves a product as an integer in the low bits


@kernel
def add_cross_products(
    numbers: Array, roots: Array, center: Array, scales: Array, sums: Array, strip: Array
) -> None:
    """Of the values root (x - center) scale, which must lie within 1.

    `sums` holds the high and the low bits of the lower triangle, row by row. `strip` is columns x STRIP.
    """
    rows, width = numbers.shape
    for first in range(0, rows, STRIP):
        count = STRIP if first + STRIP < rows else rows - first
        for j in range(width):
            for i in range(count):
                value = (item(numbers, (first + i) * width + j) - center[j]) * item(roots, first + i)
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
