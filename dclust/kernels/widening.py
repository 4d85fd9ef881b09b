"""Widening rows for the other kernels: from float16 to float32, and to unit length in float64.

Both give the same bits on every CPU, and from any type that holds the same values. numba has no float16, so
such values come as their bits, in uint16. A kernel that is given `rows` converts those, and fills `out`
with them.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import (
    LANES,
    Vector,
    VectorType,
    convert,
    fill,
    if_nan,
    item,
    lane,
    load,
    operation,
    prefetch,
    splat,
    store,
)

_TOO_SMALL, _LIFT = 2.0**-800, 2.0**600  # squares of tiny values vanish, so such a row is lifted first
_AHEAD = 4  # rows that are on their way from memory


@operation
def as_floats(_: Any, x: Any) -> Any:
    """Return a vector of floats as it is, and one of the bits of float16 as float32.

    This takes the bits apart, because LLVM's own conversion needs a library on CPUs that lack it.
    """
    if x.dtype != types.uint16:
        return x(x), lambda _, __, ___, args: args[0]

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        integers, floats = ir.VectorType(ir.IntType(32), x.lanes), ir.VectorType(ir.FloatType(), x.lanes)

        def each(value: float) -> Any:
            return (integers if isinstance(value, int) else floats)([value] * x.lanes)

        bits = builder.zext(args[0], integers)
        size, sign = builder.and_(bits, each(0x7FFF)), builder.shl(builder.lshr(bits, each(15)), each(31))
        is_finite = builder.icmp_signed("<", size, each(0x7C00))
        exponent_shift = builder.select(is_finite, each(112 << 23), each(224 << 23))
        normal = builder.add(builder.shl(size, each(13)), exponent_shift)
        subnormal = builder.bitcast(builder.fmul(builder.sitofp(size, floats), each(2.0**-24)), integers)
        wide = builder.select(builder.icmp_signed("<", size, each(0x400)), subnormal, normal)
        return builder.bitcast(builder.or_(wide, sign), floats)

    return VectorType(types.float32, x.lanes)(x), emit


@inlined
def _start_of(values: Array, rows: Array, i: int) -> int:
    return int(item(rows, min(i, rows.size - 1)) * values.shape[1])


@kernel
def single_rows(halves: Array, rows: Array, out: Array) -> None:
    """Convert rows of float16 to float32."""
    width = halves.shape[1]
    for i in range(rows.size):
        start, ahead, at = _start_of(halves, rows, i), _start_of(halves, rows, i + _AHEAD), i * width
        for j in range(0, width - LANES + 1, LANES):
            prefetch(halves, ahead + j)
            store(out, at + j, as_floats(load(halves, start + j, LANES)))
        for j in range(width & -LANES, width - 3, 4):
            store(out, at + j, as_floats(load(halves, start + j, 4)))
        for j in range(width & -4, width):
            store(out, at + j, as_floats(load(halves, start + j, 1)))


@kernel
def has_infinite_half(halves: Array) -> bool:
    """Return whether any float16 in a flat array is infinite."""
    found = False
    for i in range(halves.size):
        found |= np.uint16(halves[i] & 0x7FFF) == np.uint16(0x7C00)
    return found


@inlined
def _filled(stored: Vector) -> Vector:
    x = convert(as_floats(stored), np.float64)
    return if_nan(x, fill(x, 0), x)


@inlined
def _total_of(sums: Vector) -> float:
    low = (lane(sums, 0) + lane(sums, 1)) + (lane(sums, 2) + lane(sums, 3))
    total: float = low + ((lane(sums, 4) + lane(sums, 5)) + (lane(sums, 6) + lane(sums, 7)))
    return total


@kernel
def unit_factors(values: Array, out: Array) -> None:
    """Find what `unit_rows` multiplies each row by; or NaN if it lacks a value, or is zero or tiny."""
    width = values.shape[1]
    for row in range(out.size):
        sums = splat(0.0, 8)
        for j in range(0, width - 7, 8):
            prefetch(values, row * width + j + 512)
            x = convert(as_floats(load(values, row * width + j, 8)), np.float64)
            sums = sums + x * x
        total = _total_of(sums)
        for j in range(width & -8, width):
            one = convert(as_floats(load(values, row * width + j, 1)), np.float64)
            total += lane(one * one, 0)
        out[row] = 1 / math.sqrt(total) if total >= _TOO_SMALL else np.nan


@inlined
def _copy_row(values: Array, start: int, ahead: int, out: Array, at: int) -> float:
    """Copy a row to float64, with zeros for missing values, and return its squared length."""
    width = values.shape[1]
    sums = splat(0.0, 8)
    for j in range(0, width - 7, 8):
        prefetch(values, ahead + j)
        x = _filled(load(values, start + j, 8))
        store(out, at + j, x)
        sums = sums + x * x
    total = _total_of(sums)
    for j in range(width & -8, width):
        one = _filled(load(values, start + j, 1))
        store(out, at + j, one)
        total += lane(one * one, 0)
    return total


@inlined
def _multiply_row(out: Array, at: int, factor: float) -> None:
    width = out.shape[1]
    for j in range(0, width - 7, 8):
        store(out, at + j, load(out, at + j, 8) * splat(factor, 8))
    for j in range(width & -8, width):
        store(out, at + j, load(out, at + j, 1) * splat(factor, 1))


@kernel
def unit_rows(values: Array, rows: Array, out: Array) -> None:
    """Bring rows to unit length. A missing value counts as 0, and a row of zeros becomes NaN."""
    width, factor = values.shape[1], 1.0
    for i in range(rows.size):
        at = i * width
        total = _copy_row(values, _start_of(values, rows, i), _start_of(values, rows, i + _AHEAD), out, at)
        if total < _TOO_SMALL:
            _multiply_row(out, at, _LIFT)
            total = _copy_row(out, at, at, out, at)
        if i:  # a row is scaled one turn late, so that nothing waits for the root
            _multiply_row(out, (i - 1) * width, factor)
        factor = 1 / math.sqrt(total)  # infinite for zeros, and 0 times that is NaN
    if rows.size:
        _multiply_row(out, (rows.size - 1) * width, factor)
