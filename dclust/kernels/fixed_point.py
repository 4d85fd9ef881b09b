"""Kernels for sums in fixed point, the format of `engine.accumulators.FixedPoint`.

A scaled value is cut into limbs, which are integers: the first is its integer part, and each next one counts
units that are `step` times smaller. Integers can be added in any order, and a row can be taken out of a sum
without a trace.
"""

import numpy as np

from dclust.kernels.jit import Array, as_index, inlined, kernel
from dclust.kernels.simd import (
    Vector,
    absolute,
    add_to,
    as_integers,
    convert,
    fill,
    if_nan,
    item,
    load,
    prefetch,
    product_error,
    unless_less,
)

LIFT = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the low bits
WIDE_BITS = 61  # in a limb of `add_shifted`: the sum of two such limbs still fits an int64
_LOW = 2**WIDE_BITS - 1
_SIGN = 2 ** (WIDE_BITS - 1)
_SMALLEST = 2.0**-1074
_AHEAD = 8  # rows that are on their way from memory
_Move = tuple[np.int64, np.int64, float, float]  # source, target, scaled weight (negative for none), step


@kernel
def move_rows(
    numeric: Array,
    codes: Array,
    weights: Array,
    rows: Array,
    sources: Array,
    labels: Array,
    scales: Array,
    weight_scale: float,
    step: float,
    missing_slots: int,
    offsets: Array,
    sums: Array,
    weight_sums: Array,
) -> None:
    """Subtract rows from the sums of their source clusters, and add them to those of their labels.

    This runs in every iteration of K-Means, so it reads, weighs, cuts and adds a row in one step. `sums` is
    clusters x limbs x columns. `weight_sums` is clusters x limbs x slots, with one slot for all rows,
    `missing_slots` for the rows that lack each numeric column, and one for each category.
    """
    width = numeric.shape[1]
    for i in range(rows.size):
        if i + _AHEAD < rows.size:
            ahead = item(rows, i + _AHEAD)
            for j in range(0, min(width + 15, 128), 16):
                prefetch(numeric, ahead * width + min(j, width - 1))
            prefetch(labels, ahead)
        row = np.int64(item(rows, i))
        weight = item(weights, row) if weights.size else 1.0
        if weight == 0:
            continue
        source, target = np.int64(item(sources, i)), np.int64(item(labels, row))
        rest = weight * weight_scale
        move = (source, target, rest / step if weights.size else -1.0, step)
        for j in range(0, width - 15, 16):
            _move_columns(load(numeric, row * width + j, 16), load(scales, j, 16), move, sums, j)
        for j in range(width & -16, width - 3, 4):
            _move_columns(load(numeric, row * width + j, 4), load(scales, j, 4), move, sums, j)
        for j in range(width & -4, width):
            _move_columns(load(numeric, row * width + j, 1), load(scales, j, 1), move, sums, j)
        for limb in range(weight_sums.shape[1]):
            whole = np.rint(rest)
            rest = (rest - whole) * step
            _move_weight(weight_sums, source, target, limb, as_index(0), whole)
            for j in range(missing_slots):
                if numeric[row, j] != numeric[row, j]:
                    _move_weight(weight_sums, source, target, limb, 1 + j, whole)
            for j in range(codes.shape[1]):
                if codes[row, j] >= 0:
                    _move_weight(
                        weight_sums,
                        source,
                        target,
                        limb,
                        1 + missing_slots + offsets[j] + codes[row, j],
                        whole,
                    )


@inlined
def _move_columns(x: Vector, scales: Vector, move: _Move, sums: Array, column: int) -> None:
    x = convert(x, np.float64)
    x = if_nan(x, fill(x, 0), x * scales)
    if move[2] >= 0:
        factor = fill(x, move[2])
        _move_limbs(product_error(x, factor, x * factor), move, sums, column)
        x = x * factor
    _move_limbs(x, move, sums, column)


@inlined
def _move_limbs(x: Vector, move: _Move, sums: Array, column: int) -> None:
    source, target, _, step = move
    _, limbs, width = sums.shape
    lift = fill(x, LIFT)
    for limb in range(limbs):
        lifted = x + lift
        whole = as_integers(lifted) - as_integers(lift)
        if source >= 0:
            add_to(sums, (source * limbs + limb) * width + column, fill(whole, 0) - whole)
        if target >= 0:
            add_to(sums, (target * limbs + limb) * width + column, whole)
        x = (x - (lifted - lift)) * fill(x, step)
        if not unless_less(absolute(x), fill(x, _SMALLEST)):
            return


@inlined
def _move_weight(
    weight_sums: Array, source: np.int64, target: np.int64, limb: int, slot: int, amount: float
) -> None:
    if source >= 0:
        weight_sums[np.uint64(source), limb, slot] -= np.int64(amount)
    if target >= 0:
        weight_sums[np.uint64(target), limb, slot] += np.int64(amount)


@kernel
def divide(above: Array, below: Array, step: float, out: Array) -> None:
    """Divide sums by sums, working to 100 bits so that the mean of equal values is that value.

    `below` has a column for each of `above`, or one for all. 0 / 0 is NaN.
    """
    for k in range(out.shape[0]):
        divisor = divisor_rest = 0.0
        for j in range(out.shape[1]):
            if j < below.shape[2]:
                divisor, divisor_rest = _join(below, k, j, step)
            value, rest = _join(above, k, j, step)
            quotient = value / divisor
            back = quotient * divisor
            left = (value - back) - product_error(quotient, divisor, back) + rest - quotient * divisor_rest
            out[k, j] = quotient + left / divisor


@inlined
def _join(limbs: Array, k: int, j: int, step: float) -> tuple[float, float]:
    """Return the value of a sum's limbs as a float and a small remainder."""
    total, rest, unit = 0.0, 0.0, 1.0
    for limb in range(limbs.shape[1]):
        whole = limbs[k, limb, j]
        head = np.float64(whole)
        total, lost = _two_sum(total, head * unit)
        rest += lost + np.float64(whole - np.int64(head)) * unit
        unit *= 1 / step
    return _two_sum(total, rest)


@inlined
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum of two floats, and its exact rounding error."""
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)


@kernel
def add_shifted(source: Array, source_bits: int, shifts: Array, sums: Array) -> None:
    """Add `source` times 2^shift to `sums`, with a shift for each column.

    Both are rows x limbs x columns, with the highest limb first. The arithmetic wraps around, so the results
    and their signs must fit the limbs of `sums`, which have WIDE_BITS bits.
    """
    last = sums.shape[1] - 1
    for row in range(sums.shape[0]):
        for j in range(sums.shape[2]):
            for limb in range(source.shape[1]):
                place = shifts[j] + (source.shape[1] - 1 - limb) * source_bits
                at, within, value = last - place // WIDE_BITS, place % WIDE_BITS, source[row, limb, j]
                part, rest = (value << within) & _LOW, value >> (WIDE_BITS - within)
                while at >= 0 and (part or rest):
                    total = sums[row, at, j] + part
                    sums[row, at, j] = total & _LOW
                    rest += total >> WIDE_BITS
                    at, part, rest = at - 1, rest & _LOW, rest >> WIDE_BITS
            sums[row, 0, j] = ((sums[row, 0, j] & _LOW) ^ _SIGN) - _SIGN
