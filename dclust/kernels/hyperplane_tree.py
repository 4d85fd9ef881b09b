"""Labeling rows by a binary tree of hyperplanes, in float64 and with the same bits on every CPU."""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import Vector, convert, fill, if_nan, item, load, splat, sum_of

STRIP = 64


@inlined
def _term(x: Vector, origin: Vector, normal: Vector) -> Vector:
    x = convert(x, np.float64)
    return if_nan(x, fill(x, 0), (x - origin) * normal)


@inlined
def _score(numeric: Array, row: int, planes: Array, origin: int) -> float:
    width = numeric.shape[1]
    at, normal, sums = row * width, origin + width, splat(0.0, 8)
    for j in range(0, width & -8, 8):
        sums = sums + _term(
            load(numeric, at + j, 8), load(planes, origin + j, 8), load(planes, normal + j, 8)
        )
    score: float = sum_of(sums)
    if width & 4:
        j = width & -8
        score += sum_of(
            _term(load(numeric, at + j, 4), load(planes, origin + j, 4), load(planes, normal + j, 4))
        )
    for j in range(width & -4, width):
        score += sum_of(
            _term(load(numeric, at + j, 1), load(planes, origin + j, 1), load(planes, normal + j, 1))
        )
    return score


@part
def _is_empty(numeric: Array, codes: Array, row: int) -> bool:
    for j in range(numeric.shape[1]):
        if numeric[row, j] == numeric[row, j]:
            return False
    for j in range(codes.shape[1]):  # noqa: SIM110 - numba has no generators
        if codes[row, j] >= 0:
            return False
    return True


@kernel
def descend(
    numeric: Array,
    codes: Array,
    rows: Array,
    offsets: Array,
    planes: Array,
    children: Array,
    waiting: Array,
    leaves: Array,
) -> None:
    """Find the leaf of each of `rows`, or of all rows if it is empty. A row with no values gets -1.

    A plane is its origin and its normal in the numeric columns, a term for each category, and a threshold.
    A row whose terms add to more goes to the second child. A child is a later plane, or ~leaf.
    A strip descends one level at a time, so that no step waits for the one before. `waiting` holds STRIP.
    """
    width, size = numeric.shape[1], planes.shape[1]
    for first in range(0, leaves.size, STRIP):
        count = 0
        for i in range(first, min(first + STRIP, leaves.size)):
            row = item(rows, i) if rows.size else i
            x = item(numeric, row * width) if width else np.nan
            if x != x and _is_empty(numeric, codes, row):
                leaves[i] = -1
            else:
                leaves[np.uint64(i)], waiting[np.uint64(count)], count = 0, i, count + 1
        while count and planes.shape[0]:
            for place in range(count):
                i = item(waiting, place)
                row, node = item(rows, i) if rows.size else i, np.int64(item(leaves, i))
                score, terms = _score(numeric, row, planes, node * size), node * size + 2 * width
                for j in range(codes.shape[1]):
                    code = item(codes, row * codes.shape[1] + j)
                    score += item(planes, terms + item(offsets, j) + code) if code >= 0 else 0.0
                is_second = score > item(planes, (node + 1) * size - 1)
                leaves[np.uint64(i)] = item(children, 2 * node + is_second)
            left = 0
            for place in range(count):  # apart, since loads may wait for the address of an earlier store
                i = item(waiting, place)
                child = item(leaves, i)
                leaves[np.uint64(i)], waiting[np.uint64(left)] = child ^ (child >> 31), i
                left += child >= 0
            count = left
