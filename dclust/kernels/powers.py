"""|y|^r of explicit vectors: in full for float64, and roughly for float32."""

from typing import Any

import numpy as np
from llvmlite import ir

from dclust.kernels.jit import inlined, part
from dclust.kernels.simd import LANES, Vector, _call, _operation, _suffix, if_less, multiply_add, splat
from dclust.kernels.vector_math import MIN_EXPONENT, TILE, exp, filled, log

WIDTH = TILE  # of the vectors that `power` takes
_MIN_NORMAL = 2.0**-1022
# With these, log2(1 + m) - m and 1 + m - 2^m are nearly multiples of m (1 - m).
_LOG_BULGE, _EXP_BULGE = 0.3466, 0.3398


@_operation
def magnitude(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, args: _call(builder, f"llvm.fabs.{_suffix(x)}", list(args))


@_operation
def _floor(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, args: _call(builder, f"llvm.floor.{_suffix(x)}", list(args))


@_operation
def _bits_as_number(_: Any, x: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.sitofp(builder.bitcast(args[0], ir.VectorType(ir.IntType(32), x.lanes)), args[0].type)

    return x(x), emit


@_operation
def _number_as_bits(_: Any, x: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.bitcast(builder.fptosi(args[0], ir.VectorType(ir.IntType(32), x.lanes)), args[0].type)

    return x(x), emit


@part
def power(y: Vector, r: float) -> Vector:
    """0 for a NaN, and for what is next to 0."""
    size, zero = magnitude(y), filled(0.0)
    exponent = log(size) * filled(r)
    result = if_less(filled(MIN_EXPONENT), exponent, exp(exponent), zero)
    result = if_less(exponent, filled(-MIN_EXPONENT), result, filled(np.inf))
    return if_less(filled(_MIN_NORMAL), size, result, zero)


@inlined
def single(value: float) -> Vector:
    return splat(np.float32(value), LANES)


@inlined
def _bent(x: Vector, bulge: float) -> Vector:
    fraction = x - _floor(x)
    return multiply_add(multiply_add(fraction, single(-bulge), single(bulge)), fraction, x)


@inlined
def rough_power(y: Vector, r: float) -> Vector:
    """Held between 2^-126 and 2^123; a NaN gives the least. A float's bits are nearly its logarithm."""
    size = if_less(single(0), magnitude(y), magnitude(y), single(0))
    logarithm = _bent(_bits_as_number(size) * single(2.0**-23), _LOG_BULGE)
    exponent = multiply_add(logarithm, single(r), single(127 * (1 - r)))
    exponent = if_less(single(1), exponent, exponent, single(1))
    exponent = if_less(exponent, single(250), exponent, single(250))
    return _number_as_bits(_bent(exponent, -_EXP_BULGE) * single(2.0**23))


def roughness(r: float) -> float:
    """The most by which `rough_power` is off, as a factor."""
    return float(2.0 ** (0.008 * r + 0.006))
