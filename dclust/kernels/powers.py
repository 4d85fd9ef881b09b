"""Powers |y|^r of explicit vectors: accurate ones in float64, and quick, rough ones in float32."""

from typing import Any

import numpy as np
from llvmlite import ir

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import (
    LANES,
    Vector,
    absolute,
    call_llvm,
    if_less,
    load,
    multiply_add,
    operation,
    splat,
    store,
    type_suffix,
)
from dclust.kernels.vector_math import MIN_EXPONENT, TILE, exp, filled, log

WIDTH = TILE  # of the vectors that `power` takes
_MIN_NORMAL = 2.0**-1022
# With these, log2(1 + m) - m and 1 + m - 2^m are nearly multiples of m (1 - m).
_LOG_BULGE, _EXP_BULGE = 0.3466, 0.3398


@operation
def _floor(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, args: call_llvm(builder, f"llvm.floor.{type_suffix(x)}", list(args))


@operation
def _bits_as_number(_: Any, x: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.sitofp(builder.bitcast(args[0], ir.VectorType(ir.IntType(32), x.lanes)), args[0].type)

    return x(x), emit


@operation
def _number_as_bits(_: Any, x: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.bitcast(builder.fptosi(args[0], ir.VectorType(ir.IntType(32), x.lanes)), args[0].type)

    return x(x), emit


@part
def power(y: Vector, r: float) -> Vector:
    """Return |y|^r, with the same bits on every CPU. NaN and subnormal numbers give 0."""
    size, zero = absolute(y), filled(0.0)
    exponent = log(size) * filled(r)
    result = if_less(filled(MIN_EXPONENT), exponent, exp(exponent), zero)
    result = if_less(exponent, filled(-MIN_EXPONENT), result, filled(np.inf))
    return if_less(filled(_MIN_NORMAL), size, result, zero)


@inlined
def single(value: float) -> Vector:
    """Return a float32 vector that holds the value in each lane."""
    return splat(np.float32(value), LANES)


@inlined
def _bent(x: Vector, bulge: float) -> Vector:
    fraction = x - _floor(x)
    return multiply_add(multiply_add(fraction, single(-bulge), single(bulge)), fraction, x)


@inlined
def rough_power(y: Vector, r: float) -> Vector:
    """Estimate |y|^r from the fact that a float's bits are nearly its logarithm.

    The result is held between 2^-126 and 2^123, and NaN gives the lower limit.
    """
    size = if_less(single(0), absolute(y), absolute(y), single(0))
    logarithm = _bent(_bits_as_number(size) * single(2.0**-23), _LOG_BULGE)
    exponent = multiply_add(logarithm, single(r), single(127 * (1 - r)))
    exponent = if_less(single(1), exponent, exponent, single(1))
    exponent = if_less(exponent, single(250), exponent, single(250))
    return _number_as_bits(_bent(exponent, -_EXP_BULGE) * single(2.0**23))


def roughness(r: float) -> float:
    """Return the largest factor by which `rough_power` can be off."""
    return float(2.0 ** (0.008 * r + 0.006))


@kernel
def raise_to(values: Array, exponent: float) -> None:
    """Replace each value x by |x|^exponent, and NaN by 0. The size must be a multiple of WIDTH."""
    for i in range(0, values.size, WIDTH):
        store(values, i, power(load(values, i, WIDTH), exponent))
