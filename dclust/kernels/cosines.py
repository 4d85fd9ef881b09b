"""Rows as directions, and the mean of each one's non-negative cosines with a set of others.

A direction is one row of an array: a dense part with a sign for each entry, then a height for each
categorical column, then the slot of each one's category. The cosine of two is the sum of sign x value x value
over the dense part, plus height x height wherever their slots agree.

No product is fused with a sum, and vectors have PANEL lanes on any CPU, so the bits are the same everywhere.
"""

import math

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import Vector, if_less, item, load, splat, store

PANEL = 16  # rows are measured against so many others at once, which lie across the lanes
BATCH = 64  # rows that visit a panel while it is in the cache; a multiple of 4
CATEGORY_SIGNS = (1.0, 1.0, -1.0)  # of a categorical column's dense entries
_PER_COLUMN = len(CATEGORY_SIGNS)
_AT_THE_CENTER = 1e-12  # a row that is nearer owes its direction to rounding
_FARTHEST = 1e150


@kernel
def embed(
    numeric: Array, codes: Array, means: Array, factors: Array, first_slots: Array, entries: Array, out: Array
) -> None:
    """Turn rows into directions of unit length, as seen from the means.

    `entries` has a row for each slot: the dense entries, the height, and the squared length of all these.
    """
    n_numeric, n_categorical = numeric.shape[1], codes.shape[1]
    dense = n_numeric + _PER_COLUMN * n_categorical
    for row in range(out.shape[0]):
        for j in range(n_numeric):
            z = (numeric[row, j] - means[j]) * factors[j]
            out[row, j] = min(max(z, -_FARTHEST), _FARTHEST) if z == z else 0.0
        square = 0.0
        for j in range(n_numeric):
            square += out[row, j] * out[row, j]
        for j in range(n_categorical):
            slot = first_slots[j] + codes[row, j] + 1
            for i in range(_PER_COLUMN):
                out[row, n_numeric + _PER_COLUMN * j + i] = entries[slot, i]
            out[row, dense + j], out[row, dense + n_categorical + j] = entries[slot, _PER_COLUMN], slot
            square += entries[slot, _PER_COLUMN + 1]
        length = math.sqrt(square) if square > _AT_THE_CENTER**2 else np.inf
        for j in range(dense + n_categorical):
            out[row, j] /= length


@kernel
def sum_non_negative(rows: Array, dense: int, panels: Array, floor: float, lanes: Array, out: Array) -> None:
    """Sum, for each row, the weights and the weighted cosines of the others whose cosine reaches `floor`.

    `panels` is panels x entries x PANEL: directions with the signs applied, and last their weights.
    `lanes` is scratch, BATCH x 2 x PANEL.
    """
    for first in range(0, rows.shape[0], BATCH):
        count = min(BATCH, rows.shape[0] - first)
        for at in range(0, lanes.size, PANEL):
            store(lanes, at, splat(lanes.dtype.type(0), PANEL))
        for panel in range(panels.shape[0]):
            at = panel * panels.shape[1] * PANEL
            weights = load(panels, at + rows.shape[1] * PANEL, PANEL)
            for t in range(0, count, 4):
                a, b, c, d = _four_cosines(rows, first + t, dense, panels, at)
                _tally(a, weights, floor, lanes, t)
                _tally(b, weights, floor, lanes, t + 1)
                _tally(c, weights, floor, lanes, t + 2)
                _tally(d, weights, floor, lanes, t + 3)
        for t in range(count):
            weight = total = 0.0
            for i in range(PANEL):
                weight += lanes[t, 0, i]
                total += lanes[t, 1, i]
            out[first + t, 0], out[first + t, 1] = weight, total


@inlined
def _four_cosines(rows: Array, row: int, dense: int, panels: Array, at: int) -> tuple[Vector, ...]:
    """Return the cosines of four rows with a panel. Past the end, the last row is repeated."""
    width, last = rows.shape[1], rows.shape[0] - 1
    p, q = row * width, min(row + 1, last) * width
    r, s = min(row + 2, last) * width, min(row + 3, last) * width
    a = b = c = d = zero = splat(rows.dtype.type(0), PANEL)
    for j in range(dense):
        others = load(panels, at + j * PANEL, PANEL)
        a, b = a + _spread(rows, p + j) * others, b + _spread(rows, q + j) * others
        c, d = c + _spread(rows, r + j) * others, d + _spread(rows, s + j) * others
    columns = (width - dense) // 2
    for j in range(dense, dense + columns):
        column = load(panels, at + j * PANEL, PANEL), load(panels, at + (j + columns) * PANEL, PANEL)
        a, b = (
            a + _matches(rows, p + j, columns, column, zero),
            b + _matches(rows, q + j, columns, column, zero),
        )
        c, d = (
            c + _matches(rows, r + j, columns, column, zero),
            d + _matches(rows, s + j, columns, column, zero),
        )
    return a, b, c, d


@inlined
def _spread(rows: Array, at: int) -> Vector:
    return splat(item(rows, at), PANEL)


@inlined
def _matches(rows: Array, at: int, columns: int, column: tuple[Vector, Vector], zero: Vector) -> Vector:
    heights, slots = column
    apart = _spread(rows, at + columns) - slots
    return if_less(zero, apart * apart, zero, _spread(rows, at) * heights)


@inlined
def _tally(cosines: Vector, weights: Vector, floor: float, lanes: Array, t: int) -> None:
    counted = if_less(cosines, splat(floor, PANEL), splat(lanes.dtype.type(0), PANEL), weights)
    at = 2 * t * PANEL
    store(lanes, at, load(lanes, at, PANEL) + counted)
    store(lanes, at + PANEL, load(lanes, at + PANEL, PANEL) + counted * cosines)
