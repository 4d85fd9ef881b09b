"""Squared distances in float64, by differences. They define every label, and are the same on every CPU."""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import convert, if_nan, item, lane, load, splat

_ROWS = 32  # that visit a center while it is in the cache


class Targets(NamedTuple):
    """What rows are measured against."""

    numbers: Array  # centers x numeric columns
    factors: Array  # each column's difference is multiplied by its factor
    costs: Array  # categories x centers: what a row pays for holding that category
    offsets: Array  # where each categorical column's categories start in `costs`


@inlined
def distance(numbers: Array, codes: Array, row: int, targets: Targets, center: int) -> float:
    """Over the values that the row has. The order of additions is NumPy's, up to 128 columns."""
    centers, factors, costs, offsets = targets
    width = numbers.shape[1]
    whole = width & -8
    total = 0.0
    if whole:
        sums = zero = splat(0.0, 8)
        for j in range(0, whole, 8):
            x = convert(load(numbers, row * width + j, 8), np.float64)
            step = (x - load(centers, center * width + j, 8)) * load(factors, j, 8)
            sums = sums + if_nan(x, zero, step * step)
        low = (lane(sums, 0) + lane(sums, 1)) + (lane(sums, 2) + lane(sums, 3))
        total = low + ((lane(sums, 4) + lane(sums, 5)) + (lane(sums, 6) + lane(sums, 7)))
    for j in range(whole, width):
        step = (item(numbers, row * width + j) - item(centers, center * width + j)) * item(factors, j)
        total += 0.0 if step != step else step * step
    for j in range(codes.shape[1]):
        code = codes[row, j]
        if code >= 0:
            total += costs[offsets[j] + code, center]
    return total


@kernel
def distances_to_all(numbers: Array, codes: Array, targets: Targets, out: Array) -> None:
    """`out` is centers x rows."""
    n_rows = numbers.shape[0]
    for first in range(0, n_rows, _ROWS):
        for center in range(out.shape[0]):
            for row in range(first, first + _ROWS if first + _ROWS < n_rows else n_rows):
                out[center, row] = distance(numbers, codes, row, targets, center)


@kernel
def distances_to_own(numbers: Array, codes: Array, labels: Array, targets: Targets, out: Array) -> None:
    for row in range(numbers.shape[0]):
        out[row] = distance(numbers, codes, row, targets, labels[row]) if labels[row] >= 0 else 0.0
