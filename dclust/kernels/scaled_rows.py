"""Rows that the screens bring to unit length as they read them, so that the cosine needs no copy.

A kernel's `scales` are None for rows that are taken as they are, and numba then compiles none of this.
Otherwise each value is widened to float64 and multiplied by its row's factor, which gives the very bits that
`widening.unit_rows` does. Such rows have no categories.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from dclust.kernels.frame import Frame
from dclust.kernels.jit import Array, Function, as_index
from dclust.kernels.simd import LANES, Vector, convert, fill, item, load, look_up, store
from dclust.kernels.widening import as_floats


class Scales(NamedTuple):
    """The factors that bring a block's rows to unit length."""

    factors: Array
    row: Array  # 1 x columns: scratch for one row at unit length


def placing_of(frame: Frame, numeric: Array, scales: Scales | None) -> tuple[Array, Array]:
    """Return the rows as the kernels take them, and the frame in the type that they have after scaling."""
    return frame.placing(numeric) if scales is None else (numeric, frame.double)


def _if_plain(plain: Callable[..., Any]) -> Callable[[Function], Function]:
    """Compile a function into the kernels that call it, or `plain` where its second argument is None."""

    def choose(function: Function) -> Function:
        options = {"_nrt": False, "error_model": "numpy", "forceinline": True}
        register = overload(function, jit_options=options, strict=False)
        register(lambda *kinds: plain if kinds[1] == types.none else function)
        return function

    return choose


@_if_plain(lambda x, _scales, _row: x)
def scaled(x: Vector, scales: Any, row: int) -> Vector:
    """Return some values of one row at its unit length."""
    wide = convert(as_floats(x), np.float64)
    return wide * fill(wide, item(scales.factors, row))


@_if_plain(lambda _rows, _scales, _first: None)
def lane_factors(rows: Array, scales: Any, first: int) -> Any:
    """Return the factors of LANES of the listed rows, for `scaled_lanes`."""
    return look_up(scales.factors, load(rows, first, LANES))


@_if_plain(lambda x, _factors: x)
def scaled_lanes(x: Vector, factors: Any) -> Vector:
    """Return one value of each of several rows, at their unit length."""
    return convert(as_floats(x), np.float64) * factors


@_if_plain(lambda numeric, _scales, row: (numeric, as_index(row)))
def exact_row(numeric: Array, scales: Any, row: int) -> tuple[Array, int]:
    """Return an array that holds the row as exact distances take it, and the row's place there."""
    width = numeric.shape[1]
    for j in range(0, width - 7, 8):
        store(scales.row, j, scaled(load(numeric, row * width + j, 8), scales, row))
    for j in range(width & -8, width):
        store(scales.row, j, scaled(load(numeric, row * width + j, 1), scales, row))
    return scales.row, as_index(0)
