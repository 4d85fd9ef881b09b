"""Squared residuals from planes, each a point and a normal. The order of additions is fixed."""

import numpy as np

from dclust.kernels.jit import Array, kernel
from dclust.kernels.simd import if_less, item, lane, load, splat, store

_HALF = 8
TILE = 2 * _HALF  # rows, which lie across the lanes


@kernel
def measure_residuals(
    numeric: Array, fill: Array, points: Array, normals: Array, tile: Array, labels: Array, squares: Array
) -> None:
    """Label each row with its nearest plane. `squares` is planes x padded rows, or empty.

    A missing value takes its column's value in `fill`. If that is NaN too, the row gets the label -1.
    """
    rows, width = numeric.shape
    for first in range(0, rows, TILE):
        held = TILE if first + TILE < rows else rows - first
        for t in range(held):
            for j in range(width):
                x = item(numeric, (first + t) * width + j)
                tile[j, t] = x if x == x else fill[j]
        best_a = best_b = splat(np.inf, _HALF)
        label_a = label_b = splat(-1.0, _HALF)
        for k in range(points.shape[0]):
            a = b = splat(0.0, _HALF)
            for j in range(width):
                point, normal = splat(points[k, j], _HALF), splat(normals[k, j], _HALF)
                a = a + (load(tile, j * TILE, _HALF) - point) * normal
                b = b + (load(tile, j * TILE + _HALF, _HALF) - point) * normal
            a, b, index = a * a, b * b, splat(np.float64(k), _HALF)
            label_a, best_a = if_less(a, best_a, index, label_a), if_less(a, best_a, a, best_a)
            label_b, best_b = if_less(b, best_b, index, label_b), if_less(b, best_b, b, best_b)
            if squares.size:
                store(squares, k * squares.shape[1] + first, a)
                store(squares, k * squares.shape[1] + first + _HALF, b)
        for t in range(held):
            labels[np.uint64(first + t)] = lane(label_a, t) if t < _HALF else lane(label_b, t - _HALF)
