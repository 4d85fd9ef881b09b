"""Explicit vectors for kernels. LLVM turns them into AVX-512, AVX2 or NEON, whichever the CPU has.

numba's auto-vectorizer cannot keep a tile of sums in registers; these can. Indices count elements from the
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
# The instruction that multiplies 16-bit integers and adds neighbors, at twice the rate of float32.
_PAIR_PRODUCTS = {16: ("+avx512bw", "avx512.pmaddw.d.512"), 8: ("+avx2", "avx2.pmadd.wd")}
HAS_PAIR_PRODUCTS = LANES in _PAIR_PRODUCTS and _PAIR_PRODUCTS[LANES][0] in _FEATURES

Vector = Any
_INDEX = ir.IntType(32)


class VectorType(types.Type):  # type: ignore[misc]
    """The numba type of a vector that holds `lanes` values of one dtype."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"{dtype}x{lanes}")


@register_model(VectorType)
class VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to store a `VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        )


def operation(typer: Callable[..., Any]) -> Any:
    """Make a numba intrinsic from a function that takes argument types and returns (signature, emit)."""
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


def call_llvm(builder: Any, name: str, values: list[Any]) -> Any:
    """Emit a call of an LLVM intrinsic whose arguments and result all have one type."""
    kind = values[0].type
    signature = ir.FunctionType(kind, [kind] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def type_suffix(kind: VectorType) -> str:
    """Return the suffix, such as v8f64, by which LLVM's intrinsics name a vector of floats."""
    return f"v{kind.lanes}f{kind.dtype.bitwidth}"


@operation
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Read `lanes` consecutive elements as a vector."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], lanes.literal_value), align=4)

    return VectorType(array.dtype, lanes.literal_value)(array, types.intp, lanes), emit


@operation
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to consecutive elements."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], vector.lanes), align=4)

    return types.void(array, types.intp, vector), emit


@operation
def add_to(_: Any, array: Any, index: Any, integers: Any) -> Any:
    """Add a vector of integers to consecutive elements."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], integers.lanes)
        builder.store(builder.add(builder.load(address, align=4), args[2]), address, align=4)

    return types.void(array, types.intp, integers), emit


@operation
def item(_: Any, array: Any, index: Any) -> Any:
    """Read one element, without numba's test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]]))

    return array.dtype(array, types.intp), emit


@operation
def look_up(_: Any, array: Any, indices: Any) -> Any:
    """Read array[indices] for a vector of integers."""
    result = VectorType(array.dtype, indices.lanes)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        vector = context.get_value_type(result)(ir.Undefined)
        for at in map(_INDEX, range(indices.lanes)):
            value = builder.load(builder.gep(data, [builder.extract_element(args[1], at)]))
            vector = builder.insert_element(vector, value, at)
        return vector

    return result(array, indices), emit


@operation
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Return a vector that holds the value in each of its lanes."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _spread(builder, args[0], lanes.literal_value)

    return VectorType(value, lanes.literal_value)(value, lanes), emit


@operation
def fill(_: Any, like: Any, value: Any) -> Any:
    """Return a vector of the same type as `like` that holds the value in each lane."""
    return like(like, like.dtype), lambda _, builder, __, args: _spread(builder, args[1], like.lanes)


@operation
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for an element's cache line. The index may lie anywhere."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, args[0], args[1], 1), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), emit


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        both = list(range(2 * pieces[0].type.count))
        pieces = [_shuffle(builder, a, b, both) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def _transposed(builder: Any, pieces: list[Any]) -> list[Any]:
    """Turn pieces of four values into four columns, by the cheap shuffles that stay within four lanes."""

    def mix(first: Any, second: Any, picks: tuple[int, ...]) -> Any:
        spread = [at + pick % 4 + pick // 4 * LANES for at in range(0, LANES, 4) for pick in picks]
        return _shuffle(builder, first, second, spread)

    a, b, c, d = (_joined(builder, pieces[i::4]) for i in range(4))
    halves = [(mix(a, b, picks), mix(c, d, picks)) for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mix(*half, picks) for half in halves for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]


@operation
def load_columns(_: Any, array: Any, starts: Any, first: Any, column: Any, count: Any) -> Any:
    """Read and transpose. Lane t of the i-th of `count` vectors is array[starts[first + t] + column + i]."""
    width = count.literal_value
    result = types.UniTuple(VectorType(array.dtype, LANES), width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        offsets = context.make_array(starts)(context, builder, args[1]).data
        pieces = []
        for lane in range(LANES):
            start = builder.load(builder.gep(offsets, [builder.add(args[2], args[2].type(lane))]))
            address = _address(context, builder, array, args[0], builder.add(start, args[3]), width)
            pieces.append(builder.load(address, align=4))
        rows = _joined(builder, pieces)
        picks = [list(range(i, width * LANES, width)) for i in range(width)]
        columns = (
            _transposed(builder, pieces) if width == 4 else [_shuffle(builder, rows, rows, p) for p in picks]
        )
        return context.make_tuple(builder, result, columns)

    return result(array, starts, types.intp, types.intp, count), emit


@operation
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one element of a vector."""
    return vector.dtype(vector, types.intp), lambda _, builder, __, args: builder.extract_element(*args)


@operation
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """Convert a vector of integers or floats to floats of the given type."""
    result = VectorType(dtype.instance_type, vector.lanes)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        resize = builder.fpext if result.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        change = builder.sitofp if isinstance(vector.dtype, types.Integer) else resize
        return change(args[0], context.get_value_type(result))

    return result(vector, dtype), emit


@operation
def as_integers(_: Any, x: Any) -> Any:
    """Return the bits of a vector of floats as integers."""
    result = VectorType(types.Integer.from_bitwidth(x.dtype.bitwidth), x.lanes)
    return result(x), lambda context, builder, _, args: builder.bitcast(
        args[0], context.get_value_type(result)
    )


@operation
def low_halves(_: Any, x: Any, y: Any) -> Any:
    """Pack the low 16 bits of x and of y into each 32-bit lane."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        low, shift = (_spread(builder, _INDEX(value), x.lanes) for value in (0xFFFF, 16))
        return builder.or_(builder.and_(args[0], low), builder.shl(args[1], shift))

    return x(x, y), emit


@operation
def pair_products(_: Any, x: Any, y: Any) -> Any:
    """Return, in each 32-bit lane, the product of the low halves plus that of the high halves.

    It may be used only if HAS_PAIR_PRODUCTS is true.
    """

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        halves = ir.VectorType(ir.IntType(16), 2 * LANES)
        signature = ir.FunctionType(args[0].type, [halves, halves])
        name = f"llvm.x86.{_PAIR_PRODUCTS[LANES][1]}"
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        return builder.call(function, [builder.bitcast(value, halves) for value in args])

    return x(x, y), emit


def _folded(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    while half := vector.type.count // 2:
        vector = join(*(_shuffle(builder, vector, vector, list(range(at, at + half))) for at in (0, half)))
    return builder.extract_element(vector, _INDEX(0))


@operation
def sum_of(_: Any, x: Any) -> Any:
    """Return the sum of a vector's lanes, added in the same order on every CPU."""
    add = "add" if isinstance(x.dtype, types.Integer) else "fadd"
    return x.dtype(x), lambda _, builder, __, args: _folded(builder, args[0], getattr(builder, add))


@operation
def least_of(_: Any, x: Any) -> Any:
    """Return the minimum of a vector's lanes."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return _folded(builder, args[0], lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))

    return x.dtype(x), emit


@operation
def unless_less(_: Any, x: Any, y: Any) -> Any:
    """Return an integer with a bit set for each lane in which x is not less than y, or either is NaN."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered(">=", *args), ir.IntType(x.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(x, y), emit


@operation
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit of an integer that is not zero."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


@operation
def count_bits(_: Any, bits: Any) -> Any:
    """Return the number of set bits in an integer."""
    return types.int64(types.int64), lambda _, builder, __, args: builder.ctpop(args[0])


@operation
def absolute(_: Any, x: Any) -> Any:
    """Return the absolute value of each lane."""
    return x(x), lambda _, builder, __, args: call_llvm(builder, f"llvm.fabs.{type_suffix(x)}", list(args))


@operation
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Return x y + z, fused where the CPU can. Its last bit may thus differ between CPUs."""
    return x(x, y, z), lambda _, builder, __, args: call_llvm(
        builder, f"llvm.fmuladd.{type_suffix(x)}", list(args)
    )


@operation
def sqrt(_: Any, x: Any) -> Any:
    """Return the square root of each lane."""
    return x(x), lambda _, builder, __, args: call_llvm(builder, f"llvm.sqrt.{type_suffix(x)}", list(args))


@operation
def if_less(_: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """Take each lane from `then` where x < y, and from `otherwise` elsewhere, as where either is NaN."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return then(x, y, then, otherwise), emit


@operation
def if_nan(_: Any, x: Any, then: Any, otherwise: Any) -> Any:
    """Take each lane from `then` where x is NaN, and from `otherwise` elsewhere."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_unordered("uno", args[0], args[0]), args[1], args[2])

    return then(x, then, otherwise), emit


@operation
def product_error(_: Any, x: Any, y: Any, product: Any) -> Any:
    """Return the exact rounding error of the float64 product of two scalars or vectors."""
    kind, suffix = (x, type_suffix(x)) if isinstance(x, VectorType) else (types.float64, "f64")

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return call_llvm(builder, f"llvm.fma.{suffix}", [args[0], args[1], builder.fneg(args[2])])

    return kind(kind, kind, kind), emit


@operation
def bits_of(_: Any, x: Any) -> Any:
    """Return the bits of a float64 as an int64."""
    return types.int64(types.float64), lambda _, builder, __, args: builder.bitcast(args[0], ir.IntType(64))


@operation
def from_bits(_: Any, x: Any) -> Any:
    """Return the float64 that has the bits of an int64."""
    return types.float64(types.int64), lambda _, builder, __, args: builder.bitcast(args[0], ir.DoubleType())


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    """Make an arithmetic operator work lane by lane on two vectors of one type."""

    def typer(_: Any) -> Any:
        return lambda x, y: x if isinstance(x, VectorType) and x == y else None

    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_integer = isinstance(signature.return_type.dtype, types.Integer)
        return getattr(builder, instruction if is_integer else f"f{instruction}")(*args)

    type_callable(symbol)(typer)
    lower_builtin(symbol, VectorType, VectorType)(emit)


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
