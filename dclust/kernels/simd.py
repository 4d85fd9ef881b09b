"""Explicit vectors for kernels. LLVM turns them into AVX-512, AVX2 or NEON, whichever the CPU has.

numba's auto-vectoriser cannot keep a tile of sums in registers; these can. Indices count elements from the
start of a C-ordered array of any shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx" in _FEATURES else 4  # float32 values in a register

Vector = Any
_INDEX = ir.IntType(32)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"{dtype}x{lanes}")


@register_model(VectorType)
class VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        )


def _operation(typer: Callable[..., Any]) -> Any:
    """An intrinsic from a function of argument types that returns (signature, emit)."""
    return intrinsic(prefer_literal=True)(typer)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(picks))(picks))


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, one, one, [0] * lanes)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _call(builder: Any, name: str, values: list[Any]) -> Any:
    kind = values[0].type
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _suffix(kind: VectorType) -> str:
    return f"v{kind.lanes}f{kind.dtype.bitwidth}"


@_operation
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], lanes.literal_value), align=4)

    return VectorType(array.dtype, lanes.literal_value)(array, types.intp, lanes), emit


@_operation
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], vector.lanes), align=4)

    return types.void(array, types.intp, vector), emit


@_operation
def item(_: Any, array: Any, index: Any) -> Any:
    """One element, without the test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]]))

    return array.dtype(array, types.intp), emit


@_operation
def splat(_: Any, value: Any, lanes: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _spread(builder, args[0], lanes.literal_value)

    return VectorType(value, lanes.literal_value)(value, lanes), emit


@_operation
def load_columns(_: Any, array: Any, starts: Any, first: Any, column: Any, count: Any) -> Any:
    """A transposing load: `count` vectors, whose lane t holds array[starts[first + t] + column + i]."""
    width = count.literal_value
    result = types.UniTuple(VectorType(array.dtype, LANES), width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        offsets = context.make_array(starts)(context, builder, args[1]).data
        pieces = []
        for lane in range(LANES):
            start = builder.load(builder.gep(offsets, [builder.add(args[2], args[2].type(lane))]))
            address = _address(context, builder, array, args[0], builder.add(start, args[3]), width)
            pieces.append(builder.load(address, align=4))
        while len(pieces) > 1:
            both = list(range(2 * pieces[0].type.count))
            pieces = [_shuffle(builder, a, b, both) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
        (rows,) = pieces
        columns = [_shuffle(builder, rows, rows, list(range(i, width * LANES, width))) for i in range(width)]
        return context.make_tuple(builder, result, columns)

    return result(array, starts, types.intp, types.intp, count), emit


@_operation
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.dtype(vector, types.intp), lambda _, builder, __, args: builder.extract_element(*args)


@_operation
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    result = VectorType(dtype.instance_type, vector.lanes)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        resize = builder.fpext if result.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        return resize(args[0], context.get_value_type(result))

    return result(vector, dtype), emit


@_operation
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x y + z, fused where the CPU can. Its last bit may thus differ between CPUs."""
    return x(x, y, z), lambda _, builder, __, args: _call(builder, f"llvm.fmuladd.{_suffix(x)}", list(args))


@_operation
def sqrt(_: Any, x: Any) -> Any:
    return x(x), lambda _, builder, __, args: _call(builder, f"llvm.sqrt.{_suffix(x)}", list(args))


@_operation
def if_less(_: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return then(x, y, then, otherwise), emit


@_operation
def if_nan(_: Any, x: Any, then: Any, otherwise: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_unordered("uno", args[0], args[0]), args[1], args[2])

    return then(x, then, otherwise), emit


@_operation
def product_error(_: Any, x: Any, y: Any, product: Any) -> Any:
    """What rounding took from the float64 product of two scalars, exactly."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _call(builder, "llvm.fma.f64", [args[0], args[1], builder.fneg(args[2])])

    return types.float64(types.float64, types.float64, types.float64), emit


@_operation
def bits_of(_: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], ir.IntType(64))


@_operation
def from_bits(_: Any, x: Any) -> Any:
    return types.float64(types.int64), lambda _, builder, __, args: builder.bitcast(args[0], ir.DoubleType())


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    def typer(_: Any) -> Any:
        return lambda x, y: x if isinstance(x, VectorType) and x == y else None

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    type_callable(symbol)(typer)
    lower_builtin(symbol, VectorType, VectorType)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
