"""Lower bounds on the distances from rows to very many centers, from a few coordinates of one byte each.

Rows and centers are mapped alike, in a way that lengthens no distance: to their coordinates along a few
orthonormal axes, with the length of what those leave out as a last coordinate. Without axes, the columns
themselves are the coordinates. These are rounded to bytes, and the length of the rounding error is noted. If
the rounded row and center are at the squared distance D, and their errors are e and f, then the true distance
is at least

    sqrt(D) - f - e  >=  sqrt((1 - a) (D - f^2 / a)) - e    for any a between 0 and 1.

With one `a` for all centers, f^2 / a goes into the center's norm, and a score is as cheap as in any screen.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from dclust.kernels.bounds import float32_error
from dclust.kernels.frame import placed
from dclust.kernels.jit import Array, aligned, inlined, kernel, part
from dclust.kernels.scaled_rows import Scales, scaled
from dclust.kernels.simd import (
    _FEATURES,
    HAS_PAIR_PRODUCTS,
    LANES,
    Vector,
    VectorType,
    absolute,
    as_integers,
    convert,
    if_less,
    item,
    least_of,
    load,
    multiply_add,
    operation,
    pair_products,
    prefetch,
    splat,
    store,
    sum_of,
)

PANEL = 2 * LANES  # centers scored together; with GROUP rows that fills 12 registers with sums
GROUP = 6
MAX_COLUMNS = 2**14  # up to which the sums of products fit 32 bits, and the errors are small
NEGLIGIBLE = 2.0**-25  # a distance that is more than all that float32 loses near zero
# The notes on a rounded row: what the integer 1 stands for, a lower bound on the squared length of the
# rounded coordinates, an upper bound on their error, and the row's own length.
UNIT, NORM, ERROR, LENGTH = range(4)
_LIFT = np.float32(1.5 * 2**23)  # adding it rounds to an integer, which is then in the low bits
_LEAST_UNIT = np.float32(2.0**-60)

_HAS_VNNI = {16: "+avx512vnni", 8: "+avxvnni"}.get(LANES) in _FEATURES
# How many products of bytes the CPU adds up in the time of one in float32.
PRODUCT_RATE = 4 if _HAS_VNNI else 1.5 if HAS_PAIR_PRODUCTS else 0.5

Sums = tuple[Vector, Vector]


# Four bytes in each lane of 32 bits.


@operation
def _low_bytes(_: Any, x: Any) -> Any:
    """Pack the low bytes of 32-bit lanes, four to a lane."""
    result = VectorType(x.dtype, x.lanes // 4)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        narrow = builder.trunc(args[0], ir.VectorType(ir.IntType(8), x.lanes))
        return builder.bitcast(narrow, context.get_value_type(result))

    return result(x), emit


@operation
def _bytes_at(_: Any, x: Any, place: Any, bits: Any, is_signed: Any) -> Any:
    """Cut the lanes into pieces of so many bits, and widen one byte of each piece to fill it."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        size = bits.literal_value
        pieces = ir.VectorType(ir.IntType(size), x.lanes * 32 // size)
        up, down = (
            pieces([shift] * pieces.count) for shift in (size - 8 - 8 * place.literal_value, size - 8)
        )
        at_top = builder.shl(builder.bitcast(args[0], pieces), up)
        widened = builder.ashr(at_top, down) if is_signed.literal_value else builder.lshr(at_top, down)
        return builder.bitcast(widened, args[0].type)

    return x(x, place, bits, is_signed), emit


@operation
def _by_vnni(_: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add the four products of each lane's bytes to its sum, in one instruction."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        signature = ir.FunctionType(args[0].type, [args[0].type] * 3)
        name = f"llvm.x86.avx512.vpdpbusd.{32 * LANES}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)

    return sums(sums, unsigned, signed), emit


@inlined
def _by_pairs(sums: Vector, unsigned: Vector, signed: Vector) -> Vector:
    even = pair_products(_bytes_at(unsigned, 0, 16, 0), _bytes_at(signed, 0, 16, 1))
    return sums + even + pair_products(_bytes_at(unsigned, 1, 16, 0), _bytes_at(signed, 1, 16, 1))


@inlined
def _one_by_one(sums: Vector, unsigned: Vector, signed: Vector) -> Vector:
    sums = sums + _bytes_at(unsigned, 0, 32, 0) * _bytes_at(signed, 0, 32, 1)
    sums = sums + _bytes_at(unsigned, 1, 32, 0) * _bytes_at(signed, 1, 32, 1)
    sums = sums + _bytes_at(unsigned, 2, 32, 0) * _bytes_at(signed, 2, 32, 1)
    return sums + _bytes_at(unsigned, 3, 32, 0) * _bytes_at(signed, 3, 32, 1)


_add_products = _by_vnni if _HAS_VNNI else _by_pairs if HAS_PAIR_PRODUCTS else _one_by_one


# Rounding rows and centers.


class ByteRows(NamedTuple):
    """A batch of rows. The first three arrays have a row for each, padded with zeros to whole panels."""

    placed: Array  # in the frame
    coordinates: Array  # the same array, if there are no axes
    values: Array  # the coordinates as signed bytes, four in each int32
    offsets: Array  # -128 times their sum, which makes up for the centers' bytes being unsigned
    notes: Array


class ByteScreen(NamedTuple):
    """The centers as bytes, laid out for scoring."""

    axes: Array  # columns x axes, padded with zeros to whole panels
    n_axes: int
    panels: Array  # the bytes plus 128, by panel, four coordinates and center
    units: Array  # -2 times what the integer 1 stands for
    norms: Array  # |c|^2 - f^2 / a; infinite for the centers that pad the last panel
    shrink: float  # 1 - a


def _whole_panels(count: int) -> int:
    return count + -count % PANEL


def byte_rows(count: int, axes: Array) -> ByteRows:
    """Allocate room for at least `count` rows that are to be mapped to these axes."""
    count, (width, n_coordinates) = count + -count % GROUP, axes.shape
    rows = aligned(count, _whole_panels(width), dtype=np.float32, zeros=True)
    coordinates = aligned(count, n_coordinates, dtype=np.float32, zeros=True) if n_coordinates else rows
    values = aligned(count, coordinates.shape[1] // 4, dtype=np.int32, zeros=True)
    return ByteRows(rows, coordinates, values, np.zeros(count, np.int32), np.zeros((count, 4), np.float32))


def byte_screen_of(centers: Array, basis: Array | None, spacing: float) -> ByteScreen:
    """Round the centers of a frame, and lay them out for scoring.

    The columns of `basis` are the axes, which must be orthonormal in float64. `spacing` is the
    usual distance from a row to its nearest center, at which the bounds are made tightest.
    """
    (count, width), step = centers.shape, 40 * GROUP
    n_axes = 0 if basis is None else basis.shape[1]
    axes = aligned(width, _whole_panels(n_axes + 1) if n_axes else 0, dtype=np.float32, zeros=True)
    if basis is not None:
        axes[:, :n_axes] = basis
    batch, quads = byte_rows(min(count, step), axes), -(-(n_axes + 1 if n_axes else width) // 4)
    values, notes = np.zeros((_whole_panels(count), quads), np.int32), np.empty((count, 4))
    unmoved = np.repeat(np.array([[0], [0], [1]], np.float32), width, axis=1)
    centers = centers.view()
    centers.setflags(write=False)  # as rows are, so that both share their compiled code
    for first in range(0, count, step):
        rows = np.arange(first, min(first + step, count))
        round_rows(centers, None, rows, unmoved, axes, n_axes, batch)
        values[rows], notes[rows] = batch.values[: len(rows), :quads], batch.notes[: len(rows)]
    panels = aligned(len(values) // PANEL, quads, PANEL, dtype=np.int32)
    panels[:] = values.reshape(-1, PANEL, quads).transpose(0, 2, 1)
    panels.view(np.uint8)[:] ^= 128
    share = min(max(float(np.median(notes[:, ERROR])) / (spacing + NEGLIGIBLE), 2.0**-10), 0.5)
    units, norms = (aligned(len(values), dtype=np.float32, zeros=True) for _ in range(2))
    units[:count], norms[count:] = -2 * notes[:, UNIT], np.inf
    norms[:count] = notes[:, NORM] - notes[:, ERROR] ** 2 * (1.001 / share)
    return ByteScreen(axes, n_axes, panels, units, norms, 1 - share)


_float32_error = inlined(float32_error)


@kernel
def round_rows(
    numeric: Array,
    scales: Scales | None,
    rows: Array,
    placing: Array,
    axes: Array,
    n_axes: int,
    batch: ByteRows,
) -> None:
    """Map these rows to their coordinates, and round them. A row that lacks a value gets the length NaN."""
    error = _float32_error(numeric.shape[1])
    for first in range(0, rows.size, GROUP):
        stop = min(first + GROUP, rows.size)
        for t in range(first, stop):
            ahead = rows[min(t + 2, rows.size - 1)]
            batch.notes[t, LENGTH] = math.sqrt(
                _place(numeric, scales, rows[t], ahead, placing, batch.placed[t])
            )
        if n_axes:
            _project(batch.placed, first, axes, batch.coordinates)
        for t in range(first, stop):
            length = np.float64(batch.notes[t, LENGTH])
            lost = float(error * length)
            if n_axes:
                lost = _add_remainder(batch.coordinates[t], n_axes, length, error)
            _round(batch, t, lost + NEGLIGIBLE, error)


@inlined
def _place(
    numeric: Array, scales: Scales | None, row: int, next_row: int, placing: Array, out: Array
) -> np.float32:
    """Put a row in the frame's coordinates, prefetch another, and return the squared length."""
    width = numeric.shape[1]
    squares, whole = splat(np.float32(0), LANES), width & -LANES
    for j in range(0, whole, LANES):
        prefetch(numeric, next_row * width + j)
        origin, rest = load(placing, j, LANES), load(placing, width + j, LANES)
        x = placed(
            scaled(load(numeric, row * width + j, LANES), scales, row),
            origin,
            rest,
            load(placing, 2 * width + j, LANES),
        )
        store(out, j, x)
        squares = multiply_add(x, x, squares)
    total = sum_of(squares)
    for j in range(whole, width):
        one_origin, one_rest = load(placing, j, 1), load(placing, width + j, 1)
        one = placed(
            scaled(load(numeric, row * width + j, 1), scales, row),
            one_origin,
            one_rest,
            load(placing, 2 * width + j, 1),
        )
        store(out, j, one)
        total += sum_of(one * one)
    return np.float32(total)


@inlined
def _load_panel(array: Array, at: int) -> Sums:
    return load(array, at, LANES), load(array, at + LANES, LANES)


@inlined
def _add_times(sums: Sums, axes: Sums, rows: Array, at: int) -> Sums:
    x = splat(item(rows, at), LANES)
    return multiply_add(axes[0], x, sums[0]), multiply_add(axes[1], x, sums[1])


@part
def _project(rows: Array, first: int, axes: Array, out: Array) -> None:
    """Multiply a group of rows by the axes."""
    (width, count), stride = axes.shape, rows.shape[1]
    zero = splat(np.float32(0), LANES)
    for axis in range(0, count, PANEL):
        a = b = c = d = e = f = (zero, zero)
        for j in range(width):
            panel, at = _load_panel(axes, j * count + axis), first * stride + j
            a, b = _add_times(a, panel, rows, at), _add_times(b, panel, rows, at + stride)
            c, d = _add_times(c, panel, rows, at + 2 * stride), _add_times(d, panel, rows, at + 3 * stride)
            e, f = _add_times(e, panel, rows, at + 4 * stride), _add_times(f, panel, rows, at + 5 * stride)
        group = (a, b, c, d, e, f)
        for i in range(GROUP):
            store(out, (first + i) * count + axis, group[i][0])
            store(out, (first + i) * count + axis + LANES, group[i][1])


@inlined
def _add_remainder(coordinates: Array, n_axes: int, length: float, error: float) -> float:
    """Set the last coordinate to the length that the axes leave out. Return a bound on the error of all."""
    squares = splat(np.float32(0), LANES)
    for j in range(0, coordinates.size, LANES):
        x = load(coordinates, j, LANES)
        squares = multiply_add(x, x, squares)
    remainder = math.sqrt(max(length * length - sum_of(squares), 0.0))
    coordinates[n_axes] = remainder
    along_axes = math.sqrt(coordinates.size) * error * length
    in_square = 4 * along_axes * length  # the error of the remainder's square
    return along_axes + in_square / max(remainder, math.sqrt(in_square), NEGLIGIBLE)


@inlined
def _round(batch: ByteRows, t: int, earlier_error: float, error: float) -> None:
    """Round the coordinates of the batch's row t, and fill in its notes."""
    coordinates, size = batch.coordinates, batch.coordinates.shape[1]
    largest = total = squares = losses = zero = splat(np.float32(0), LANES)
    for j in range(0, size, LANES):
        x = absolute(load(coordinates, t * size + j, LANES))
        largest = if_less(largest, x, x, largest)
    unit = _LEAST_UNIT - least_of(zero - largest) * np.float32(1 / 127)
    scale, lift = splat(np.float32(1) / unit, LANES), splat(_LIFT, LANES)
    for j in range(0, size, LANES):
        x = load(coordinates, t * size + j, LANES)
        lifted = multiply_add(x, scale, lift)
        store(batch.values, (t * size + j) >> 2, _low_bytes(as_integers(lifted)))
        rounded = (lifted - lift) * splat(unit, LANES)
        total, squares = total + (lifted - lift), multiply_add(rounded, rounded, squares)
        losses = multiply_add(x - rounded, x - rounded, losses)
    batch.offsets[t] = -128 * np.int32(sum_of(total))
    batch.notes[t, UNIT], batch.notes[t, NORM] = unit, sum_of(squares) * (1 - 2 * error)
    batch.notes[t, ERROR] = (math.sqrt(sum_of(losses)) + earlier_error) * (1 + 2 * error)


# Scoring.


@inlined
def _add_quads(sums: Sums, centers: Sums, values: Array, at: int) -> Sums:
    x = splat(item(values, at), LANES)
    return _add_products(sums[0], centers[0], x), _add_products(sums[1], centers[1], x)


@inlined
def _started(offsets: Array, t: int) -> Sums:
    offset = splat(item(offsets, t), LANES)
    return offset, offset


@inlined
def _store_scores(sums: Sums, unit: float, units: Sums, norms: Sums, scores: Array, at: int) -> Sums:
    first = multiply_add(convert(sums[0], np.float32) * splat(unit, LANES), units[0], norms[0])
    second = multiply_add(convert(sums[1], np.float32) * splat(unit, LANES), units[1], norms[1])
    store(scores, at, first)
    store(scores, at + LANES, second)
    return first, second


@part
def score_group(
    batch: ByteRows, t: int, screen: ByteScreen, first: int, stop: int, scores: Array, minima: Array
) -> None:
    """Score the batch's GROUP rows from t on at a range of centers.

    `scores` has a row for each of them. So has `minima`, which receives the least score in each lane.
    """
    values, offsets, panels = batch.values, batch.offsets, screen.panels
    quads, stride, length = panels.shape[1], values.shape[1], scores.shape[1]
    for i in range(GROUP):
        store(minima, i * LANES, splat(np.float32(np.inf), LANES))
    for k in range(first, stop, PANEL):
        a, b, c = _started(offsets, t), _started(offsets, t + 1), _started(offsets, t + 2)
        d, e, f = _started(offsets, t + 3), _started(offsets, t + 4), _started(offsets, t + 5)
        for quad in range(quads):
            centers, at = _load_panel(panels, k * quads + quad * PANEL), t * stride + quad
            a, b = _add_quads(a, centers, values, at), _add_quads(b, centers, values, at + stride)
            c = _add_quads(c, centers, values, at + 2 * stride)
            d = _add_quads(d, centers, values, at + 3 * stride)
            e = _add_quads(e, centers, values, at + 4 * stride)
            f = _add_quads(f, centers, values, at + 5 * stride)
        units, norms, group = _load_panel(screen.units, k), _load_panel(screen.norms, k), (a, b, c, d, e, f)
        for i in range(GROUP):
            unit = item(batch.notes, 4 * (t + i) + UNIT)
            x, y = _store_scores(group[i], unit, units, norms, scores, i * length + k - first)
            x, least = if_less(x, y, x, y), load(minima, i * LANES, LANES)
            store(minima, i * LANES, if_less(x, least, x, least))
