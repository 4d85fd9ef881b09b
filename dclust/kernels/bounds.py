"""What a screen's scores prove about true distances, and the float64 check where they prove too little.

A screen states an error g. Its squared distance T, a score plus |x|^2, and the true one D then obey

    |T - D| <= g (|x| + |c|)^2 <= 8 g (|x|^2 + reach) + 2 g D,

where x and c are measured from the frame's origin and `reach` covers the columns that the row lacks.

Each row keeps its gap: at least how much farther the second center is than the first. A row whose gap
outlasts the centers' drift keeps its label without being read.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.distances import Targets, distance
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import (
    Vector,
    count_bits,
    fill,
    if_less,
    item,
    load,
    look_up,
    splat,
    sqrt,
    store,
    sum_of,
    unless_less,
)

SHRINK = 1 - 2.0**-21  # applied to a bound, it outweighs the rounding of a few float32 steps
_UNDERFLOW = 2.0**-50  # more than all that float32 loses near zero
_SET_BITS = np.array([sorted(range(8), key=lambda at: not byte >> at & 1) for byte in range(256)], np.int32)


class State(NamedTuple):
    """What an assignment reads and writes, for each row."""

    labels: Array
    gaps: Array
    moves: Array  # 2 x (rows + 1): those that changed cluster, and their earlier labels
    nearest_two: Array  # rows x 2, for the two least distances; or empty


def float32_error(n_columns: int) -> float:
    return (n_columns + 32) * 2.0**-24


@inlined
def _slack(size: Vector, error: float) -> Vector:
    return size * fill(size, np.float32(8 * error)) + fill(size, np.float32(_UNDERFLOW))


@inlined
def at_most(score: Vector, norm: Vector, reach: Vector, error: float) -> Vector:
    """Of the true distance, not squared."""
    return sqrt((score + norm + _slack(norm + reach, error)) * fill(norm, np.float32(1 + 3 * error)))


@inlined
def at_least(score: Vector, norm: Vector, reach: Vector, error: float) -> Vector:
    zero = fill(norm, np.float32(0))
    square = (score + norm - _slack(norm + reach, error)) * fill(norm, np.float32(1 - 3 * error))
    return sqrt(if_less(zero, square, square, zero))


@inlined
def doubt_limit(second: np.float32, norm: np.float32, reach: np.float32, error: float) -> float:
    """The score above which a center is not among the nearest two. `second` is the second least score."""
    slack = (np.float64(norm) + reach) * 8 * error + _UNDERFLOW
    return float((second + np.float64(norm) + slack) * (1 + 6 * error) + slack - norm)


@part
def settle(
    numbers: Array,
    codes: Array,
    row: int,
    targets: Targets,
    doubtful: Array,
    count: int,
    zoom: float,
    nearest_two: Array,
) -> tuple[np.int32, np.float32]:
    """A row's label and gap, from its true distances to the first centers in `doubtful`, which ascend."""
    label, best, second = np.int32(0), np.inf, np.inf
    for i in range(count):
        new = distance(numbers, codes, row, targets, doubtful[i])
        if new < best:
            label, best, second = doubtful[i], new, best
        elif new < second:
            second = new
    if nearest_two.shape[0]:
        nearest_two[row, 0], nearest_two[row, 1] = best, second
    gap = (math.sqrt(second) * SHRINK - math.sqrt(best)) * zoom
    return label, np.float32(gap if gap < 2.0**90 else 2.0**90)


@inlined
def record(state: State, moved: int, row: int, label: np.int32, gap: np.float32) -> int:
    """Returns the new number of moves."""
    at, earlier = np.uint64(row), item(state.labels, row)
    state.moves[0, np.uint64(moved)], state.moves[1, np.uint64(moved)] = row, earlier
    state.labels[at], state.gaps[at] = label, gap
    return moved + int(label != earlier)


@part
def collect(
    state: State, drift: Array, keep: np.float32, row: int, rows: Array, held: int, wanted: int
) -> tuple[int, int]:
    """Close the gaps by the drift, and list rows that have none left. Returns their count and the next row.

    The list goes on from `held`, to at most `wanted` rows. The first entry of `drift` is for label -1.
    """
    labels, gaps, by_label = state.labels, state.gaps, drift[1:]
    while row + 8 <= labels.size and held + 8 <= wanted:
        left = load(gaps, row, 8) * splat(keep, 8) - look_up(by_label, load(labels, row, 8))
        store(gaps, row, left)
        spent = unless_less(splat(np.float32(0), 8), left)
        store(rows, held, load(_SET_BITS, 8 * spent, 8) + splat(np.int32(row), 8))
        row, held = row + 8, held + count_bits(spent)
    while row < labels.size < row + 8 and held < wanted:
        gaps[row] = gaps[row] * keep - item(by_label, labels[row])
        rows[held] = row
        row, held = row + 1, held + (not gaps[row] > 0)
    return held, row


@kernel
def measure_drift(
    before: Array, after: Array, factors: Array, zoom: float, shifts: Array, drift: Array
) -> None:
    """Each center's shift; and for label -1, then each cluster, its shift plus the largest of another.

    All are rounded up.
    """
    count, width = after.shape
    fastest, largest, next_largest = 0, 0.0, 0.0
    for k in range(count):
        totals = splat(0.0, 8)
        for j in range(0, width - 7, 8):
            steps = (load(after, k * width + j, 8) - load(before, k * width + j, 8)) * load(factors, j, 8)
            steps = steps * splat(zoom, 8)
            totals = totals + steps * steps
        total = sum_of(totals)
        for j in range(width & -8, width):
            total += ((after[k, j] - before[k, j]) * factors[j] * zoom) ** 2
        shift = shifts[k] = math.sqrt(total) / SHRINK + _UNDERFLOW
        if shift > largest:
            fastest, largest, next_largest = k, shift, largest
        elif shift > next_largest:
            next_largest = shift
    drift[0] = 0
    for k in range(count):
        drift[k + 1] = shifts[k] + (next_largest if k == fastest else largest)
