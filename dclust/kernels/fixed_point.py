"""Cluster sums in fixed point: integers add in any order, and a row can leave a sum without a trace.

A value times its column's scale is cut into limbs of `bits` bits, the first being the integer part.
"""

from typing import NamedTuple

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

_LIFT = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the low bits
_SMALLEST = 2.0**-1074
_AHEAD = 8  # rows that are on their way from memory
_Move = tuple[np.int64, np.int64, float, float]  # source, target, scaled weight (negative for none), step


class Grid(NamedTuple):
    scales: Array  # a power of two for each numeric column
    weight_scale: float
    step: float  # 2^bits
    gap_slots: int  # as many as there are numeric columns, or 0 when no value is missing
    offsets: Array  # where each categorical column's categories start among the categories


@kernel
def move_rows(
    numbers: Array,
    codes: Array,
    weights: Array,
    rows: Array,
    sources: Array,
    labels: Array,
    scales: Array,
    weight_scale: float,
    step: float,
    gap_slots: int,
    offsets: Array,
    sums: Array,
    masses: Array,
) -> None:
    """Take rows from their source clusters and add them to their labels'. -1 is no cluster.

    A Grid comes taken apart. `sums` is clusters x limbs x columns. `masses` is clusters x limbs x slots,
    and holds weight: of all rows, of the gaps in each numeric column, and of each category.
    """
    width = numbers.shape[1]
    for i in range(rows.size):
        if i + _AHEAD < rows.size:
            ahead = item(rows, i + _AHEAD)
            for j in range(0, min(width + 15, 128), 16):
                prefetch(numbers, ahead * width + min(j, width - 1))
            prefetch(labels, ahead)
        row = np.int64(item(rows, i))
        weight = item(weights, row) if weights.size else 1.0
        if weight == 0:
            continue
        source, target = np.int64(item(sources, i)), np.int64(item(labels, row))
        rest = weight * weight_scale
        move = (source, target, rest / step if weights.size else -1.0, step)
        for j in range(0, width - 15, 16):
            _move_columns(load(numbers, row * width + j, 16), load(scales, j, 16), move, sums, j)
        for j in range(width & -16, width - 3, 4):
            _move_columns(load(numbers, row * width + j, 4), load(scales, j, 4), move, sums, j)
        for j in range(width & -4, width):
            _move_columns(load(numbers, row * width + j, 1), load(scales, j, 1), move, sums, j)
        for limb in range(masses.shape[1]):
            whole = np.rint(rest)
            rest = (rest - whole) * step
            _move_mass(masses, source, target, limb, as_index(0), whole)
            for j in range(gap_slots):
                if numbers[row, j] != numbers[row, j]:
                    _move_mass(masses, source, target, limb, 1 + j, whole)
            for j in range(codes.shape[1]):
                if codes[row, j] >= 0:
                    _move_mass(
                        masses, source, target, limb, 1 + gap_slots + offsets[j] + codes[row, j], whole
                    )


@inlined
def _move_columns(x: Vector, scales: Vector, move: _Move, sums: Array, column: int) -> None:
    x = convert(x, np.float64)
    x = if_nan(x, fill(x, 0), x * scales)
    if move[2] >= 0:
        share = fill(x, move[2])
        _move_limbs(product_error(x, share, x * share), move, sums, column)
        x = x * share
    _move_limbs(x, move, sums, column)


@inlined
def _move_limbs(x: Vector, move: _Move, sums: Array, column: int) -> None:
    source, target, _, step = move
    _, limbs, width = sums.shape
    lift = fill(x, _LIFT)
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
def _move_mass(
    masses: Array, source: np.int64, target: np.int64, limb: int, slot: int, amount: float
) -> None:
    if source >= 0:
        masses[np.uint64(source), limb, slot] -= np.int64(amount)
    if target >= 0:
        masses[np.uint64(target), limb, slot] += np.int64(amount)


@kernel
def divide(above: Array, below: Array, step: float, out: Array) -> None:
    """Quotients of limbs, worked to 100 bits so that the mean of equal values is that value. 0/0 is NaN.

    `below` has a column for each of `above`, or one for all.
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
    """The limbs' value as a float and a small remainder."""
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
    total = a + b
    b_part = total - a
    return total, (a - (total - b_part)) + (b - b_part)
