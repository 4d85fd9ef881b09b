"""Cluster sums in fixed point: integers add in any order, and a row can leave a sum without a trace.

A value times its column's scale is cut into limbs of `bits` bits, the first being the integer part.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import bits_of, item, product_error

_LIFT = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the low bits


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
    grid: Grid,
    sums: Array,
    masses: Array,
    scratch: Array,
) -> None:
    """Take rows from their source clusters and add them to their labels'. -1 is no cluster.

    `sums` is clusters x limbs x columns. `masses` is clusters x limbs x slots, and holds weight: of all rows,
    of the gaps in each numeric column, and of each category.
    """
    scales, weight_scale, step, gap_slots, offsets = grid
    values, errors = scratch[0], scratch[1]
    width = numbers.shape[1]
    for i in range(rows.size):
        row = np.int64(rows[i])
        weight = item(weights, row) if weights.size else 1.0
        if weight == 0:
            continue
        source, target = np.int64(sources[i]), np.int64(item(labels, row))
        for j in range(width):
            x = np.float64(item(numbers, row * width + j))
            values[j] = x * scales[j] if x == x else 0.0
        rest = weight * weight_scale
        if weights.size:
            share = rest / step
            for j in range(width):
                product = values[j] * share
                errors[j] = product_error(values[j], share, product)
                values[j] = product
            _move_values(errors, step, sums, source, target)
        _move_values(values, step, sums, source, target)
        for limb in range(masses.shape[1]):
            whole = np.rint(rest)
            rest = (rest - whole) * step
            _move_mass(masses, source, target, limb, 0, whole)
            for j in range(gap_slots):
                if numbers[row, j] != numbers[row, j]:
                    _move_mass(masses, source, target, limb, 1 + j, whole)
            for j in range(codes.shape[1]):
                if codes[row, j] >= 0:
                    _move_mass(
                        masses, source, target, limb, 1 + gap_slots + offsets[j] + codes[row, j], whole
                    )


@inlined
def _move_values(values: Array, step: float, sums: Array, source: np.int64, target: np.int64) -> None:
    for limb in range(sums.shape[1]):
        if source >= 0:
            for j in range(values.size):
                sums[np.uint64(source), limb, j] -= bits_of(values[j] + _LIFT) - bits_of(_LIFT)
        into, sign = (np.uint64(target), 1) if target >= 0 else (np.uint64(0), 0)
        left = 0
        for j in range(values.size):
            lifted = values[j] + _LIFT
            sums[into, limb, j] += (bits_of(lifted) - bits_of(_LIFT)) & -sign
            values[j] = (values[j] - (lifted - _LIFT)) * step
            left |= bits_of(values[j]) << 1
        if not left:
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
