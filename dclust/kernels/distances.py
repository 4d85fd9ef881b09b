"""Squared distances from rows to centers, computed from differences in float64.

These distances define every label and are the same on every CPU. The faster kernels in `assign` only rule out
centers that cannot be the nearest by them.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import convert, if_nan, item, lane, load, splat

_ROWS = 32  # so many rows are measured against a center while it is in the cache


class Targets(NamedTuple):
    """The centers that rows are measured against, in the form that the kernels take."""

    centers: Array  # centers x numeric columns
    factors: Array  # each column's difference is multiplied by its factor
    costs: Array  # categories x centers: what a row pays for holding that category
    offsets: Array  # where each categorical column's categories start in `costs`


@inlined
def distance(numeric: Array, codes: Array, row: int, targets: Targets, center: int) -> float:
    """Return the squared distance from a row to a center, over the values that the row has.

    Up to 128 columns, the terms are added in the same order as NumPy adds them.
    """
    centers, factors, costs, offsets = targets
    width = numeric.shape[1]
    whole = width & -8
    total = 0.0
    if whole:
        sums = zero = splat(0.0, 8)
        for j in range(0, whole, 8):
            x = convert(load(numeric, row * width + j, 8), np.float64)
            step = (x - load(centers, center * width + j, 8)) * load(factors, j, 8)
            sums = sums + if_nan(x, zero, step * step)
        low = (lane(sums, 0) + lane(sums, 1)) + (lane(sums, 2) + lane(sums, 3))
        total = low + ((lane(sums, 4) + lane(sums, 5)) + (lane(sums, 6) + lane(sums, 7)))
    for j in range(whole, width):
        step = (item(numeric, row * width + j) - item(centers, center * width + j)) * item(factors, j)
        total += 0.0 if step != step else step * step
    for j in range(codes.shape[1]):
        code = codes[row, j]
        if code >= 0:
            total += costs[offsets[j] + code, center]
    return total


@kernel
def distances_to_all(numeric: Array, codes: Array, targets: Targets, out: Array) -> None:
    """Fill `out`, which is centers x rows, with all squared distances."""
    n_rows = numeric.shape[0]
    for first in range(0, n_rows, _ROWS):
        for center in range(out.shape[0]):
            for row in range(first, first + _ROWS if first + _ROWS < n_rows else n_rows):
                out[center, row] = distance(numeric, codes, row, targets, center)


@kernel
def distances_to_own(numeric: Array, codes: Array, labels: Array, targets: Targets, out: Array) -> None:
    """Fill `out` with each row's squared distance to its own center, and 0 for label -1."""
    for row in range(numeric.shape[0]):
        out[row] = distance(numeric, codes, row, targets, labels[row]) if labels[row] >= 0 else 0.0


@kernel
def first_takers(numeric: Array, codes: Array, targets: Targets, takers: Array, to_origin: Array) -> None:
    """Find the anomalous pattern that takes each row, and the row's distance to the origin.

    The origin is the last center. A row goes to the first center that is nearer than the origin or at
    distance 0, and otherwise to the origin.
    """
    origin = targets.centers.shape[0] - 1
    for row in range(takers.size):
        to_origin[row], takers[row] = distance(numeric, codes, row, targets, origin), origin
        for pattern in range(origin):
            to_pattern = distance(numeric, codes, row, targets, pattern)
            if to_pattern < to_origin[row] or to_pattern == 0:
                takers[row] = pattern
                break
