"""Float64 functions of explicit vectors. Unlike a library's, they give the same bits on every CPU."""

import math
from typing import Any

from llvmlite import ir
from numba import types

from dclust.kernels.jit import inlined
from dclust.kernels.simd import Vector, call_llvm, operation, splat, type_suffix

TILE = 32  # values in a vector. It takes several registers, whose work overlaps
MIN_EXPONENT = -700.0  # for `exp`

_LIFT = 1.5 * 2.0**52 + 1023  # adding it leaves an integer in the low bits, with the bias of an exponent
_LOG2_E = 1.4426950408889634
_LN2, _LN2_REST = 0.6931471805599453, 2.3190468138462996e-17
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 0, -2))


@operation
def fused(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Return x y + z, rounded once. A CPU without the instruction does this slowly."""
    return x(x, y, z), lambda _, builder, __, args: call_llvm(
        builder, f"llvm.fma.{type_suffix(x)}", list(args)
    )


@operation
def quotient(_: Any, x: Any, y: Any) -> Any:
    """Return x / y for each lane."""
    return x(x, y), lambda _, builder, __, args: builder.fdiv(*args)


def _integers(value: int, bits: int = 64) -> Any:
    return ir.VectorType(ir.IntType(bits), TILE)([value] * TILE)


@operation
def _power_of_two(_: Any, lifted: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        shift = _integers(52)
        return builder.bitcast(builder.shl(builder.bitcast(args[0], shift.type), shift), args[0].type)

    return lifted(lifted), emit


@operation
def _split(_: Any, x: Any) -> Any:
    """Split x into a factor between 1 / sqrt(2) and sqrt(2), and an exponent of two."""
    result = types.UniTuple(x, 2)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        shift, kind = _integers(52), args[0].type
        bits = builder.bitcast(args[0], shift.type)
        power = builder.ashr(builder.sub(bits, _integers(_ROOT_HALF_BITS)), shift)
        fraction = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), kind)
        as_float = builder.sitofp(builder.trunc(power, _integers(0, 32).type), kind)
        return context.make_tuple(builder, result, [fraction, as_float])

    return result(x), emit


@inlined
def filled(value: float) -> Vector:
    """Return a vector of TILE lanes that all hold the value."""
    return splat(value, TILE)


@inlined
def exp(x: Vector) -> Vector:
    """Return e^x for x between MIN_EXPONENT and its negative. Beyond them the result means nothing."""
    lifted = fused(x, filled(_LOG2_E), filled(_LIFT))
    minus_power = filled(_LIFT) - lifted
    rest = fused(minus_power, filled(_LN2_REST), fused(minus_power, filled(_LN2), x))
    total = filled(0.0)
    for coefficient in _EXP_SERIES:
        total = fused(total, rest, filled(coefficient))
    return total * _power_of_two(lifted)


@inlined
def log(x: Vector) -> Vector:
    """Return the natural logarithm of numbers that are positive and not subnormal."""
    fraction, power = _split(x)
    ratio = quotient(fraction - filled(1.0), fraction + filled(1.0))
    total = filled(0.0)
    for coefficient in _ATANH_SERIES:
        total = fused(total, ratio * ratio, filled(coefficient))
    return fused(power, filled(_LN2), total * ratio)
