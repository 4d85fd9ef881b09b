"""The arithmetic of the transforms. A row gets the same bits wherever it lies in a block, on every CPU."""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import Vector, absolute, if_less, if_nan, item, load, splat, store
from dclust.kernels.vector_math import TILE, filled, fused, log, quotient

PANEL = 16  # the components that `project` computes at once


@inlined
def _signed_log(x: Vector) -> Vector:
    zero, one, size = filled(0.0), filled(1.0), absolute(x)
    rounded = one + size
    # The second term restores what the addition lost of a small value.
    result = log(rounded) + quotient(size - (rounded - one), rounded)
    return if_nan(x, x, if_less(x, zero, zero - result, result))


@kernel
def signed_log(values: Array, spare: Array) -> None:
    """Replace each x of a vector by sign(x) log(1 + |x|). `spare` is scratch for TILE values."""
    whole = values.size - values.size % TILE
    for at in range(0, whole, TILE):
        store(values, at, _signed_log(load(values, at, TILE)))
    for at in range(TILE):
        spare[at] = values[whole + at] if whole + at < values.size else 0.0
    store(spare, 0, _signed_log(load(spare, 0, TILE)))
    for at in range(whole, values.size):
        values[at] = spare[at - whole]


@kernel
def interpolate(values: Array, knots: Array, starts: Array) -> None:
    """Replace each value by a piecewise linear function of it, which is 0 before its knots and 1 after them.

    `knots` has a row for each knot: its position, and the function just below, at and just above it. Those of
    column j are the rows from starts[j] up to starts[j + 1].
    """
    for j in range(values.shape[1]):
        first, last = starts[j], starts[j + 1] - 1
        for row in range(values.shape[0]):
            x = values[row, j]
            if x < knots[first, 0] or x > knots[last, 0]:
                values[row, j] = 0.0 if x < knots[first, 0] else 1.0
            elif x == x:
                at, span = first, last - first + 1
                while span > 1:  # a search for the last knot that is not above x
                    half = span >> 1
                    at += half if item(knots, 4 * (at + half)) <= x else 0
                    span -= half
                if x == knots[at, 0]:
                    values[row, j] = knots[at, 2]
                else:
                    fraction = (x - knots[at, 0]) / (knots[at + 1, 0] - knots[at, 0])
                    values[row, j] = knots[at, 3] + fraction * (knots[at + 1, 1] - knots[at, 3])


@kernel
def center(values: Array, means: Array, factors: Array, is_empty: Array) -> None:
    """Replace each x by (x - mean) * factor, or by 0 if it is missing, and mark the rows without a value."""
    count, width = values.shape
    for row in range(count):
        own, n_present = values[row], 0
        for j in range(width):
            x = item(own, j)
            n_present += x == x
            own[np.uint64(j)] = (x - item(means, j)) * item(factors, j) if x == x else 0.0
        is_empty[row] = n_present == 0


@kernel
def project(values: Array, panels: Array, out: Array) -> None:
    """Multiply rows by a matrix, adding the products of each row in the order of its columns.

    `panels` is the matrix, cut into panels x columns x PANEL. `out` is rows x (panels * PANEL).
    """
    count, width = values.shape
    for panel in range(panels.shape[0]):
        for a in range(0, count, 3):  # three rows share each load, and the last row may be done again
            b, c = min(a + 1, count - 1), min(a + 2, count - 1)
            first = second = third = splat(0.0, PANEL)
            for j in range(width):
                entries = load(panels, (panel * width + j) * PANEL, PANEL)
                first = fused(splat(item(values, a * width + j), PANEL), entries, first)
                second = fused(splat(item(values, b * width + j), PANEL), entries, second)
                third = fused(splat(item(values, c * width + j), PANEL), entries, third)
            store(out, a * out.shape[1] + panel * PANEL, first)
            store(out, b * out.shape[1] + panel * PANEL, second)
            store(out, c * out.shape[1] + panel * PANEL, third)
