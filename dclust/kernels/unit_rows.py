"""Scaling rows to unit length, with the same bits on every CPU and from float32 as from float64."""

import math

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import item, lane, load, splat

_TOO_SMALL, _LIFT = 2.0**-800, 2.0**600  # squares of tiny values vanish, so such a row is lifted first


@inlined
def _squared_length(values: Array, start: int, width: int) -> float:
    whole = width & -8
    sums = splat(0.0, 8)
    for j in range(0, whole, 8):
        x = load(values, start + j, 8)
        sums = sums + x * x
    low = (lane(sums, 0) + lane(sums, 1)) + (lane(sums, 2) + lane(sums, 3))
    total: float = low + ((lane(sums, 4) + lane(sums, 5)) + (lane(sums, 6) + lane(sums, 7)))
    for j in range(whole, width):
        total += item(values, start + j) * item(values, start + j)
    return total


@kernel
def unit_rows(numeric: Array, out: Array) -> None:
    """Write each row at unit length to `out`. A missing value counts as 0, and a row of zeros becomes NaN."""
    count, width = numeric.shape
    for row in range(count):
        for j in range(width):
            x = np.float64(numeric[row, j])
            out[row, j] = x if x == x else 0.0
        total = _squared_length(out, row * width, width)
        if total < _TOO_SMALL:
            for j in range(width):
                out[row, j] *= _LIFT
            total = _squared_length(out, row * width, width)
        factor = 1 / math.sqrt(total)  # infinite for zeros, and 0 times that is NaN
        for j in range(width):
            out[row, j] *= factor
