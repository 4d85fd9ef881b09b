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
