"""Bounds on distances, which let most rows skip the search for their nearest center.

As in Hamerly's algorithm for K-Means, a row has an upper bound on the distance to its own center and a lower
bound on that to all others. Only their difference is kept, and is called the row's margin. When centers move,
their drift is taken off the margin, and a row with some margin left keeps its label without being read.

The bounds come from the scores of a screen, which states its relative error g. Its squared distance T, a
score plus |x|^2, and the true one D obey

    |T - D| <= g (|x| + |c|)^2 <= 8 g (|x|^2 + reach) + 2 g D,

where x and c are measured from the frame's origin and `reach` covers the columns that the row lacks. Where
this proves too little, `settle` decides in float64.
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
    """The arrays that an assignment reads and updates, with an entry for each row."""

    labels: Array
    margins: Array
    moves: Array  # 2 x (rows + 1): those that changed cluster, and their earlier labels
    nearest_two: Array  # rows x 2, for the two least distances; or empty


def float32_error(n_columns: int) -> float:
    """Return the relative error g of a float32 screen over so many columns."""
    return (n_columns + 32) * 2.0**-24


@inlined
def _slack(size: Vector, error: float) -> Vector:
    return size * fill(size, np.float32(8 * error)) + fill(size, np.float32(_UNDERFLOW))


@inlined
def at_most(score: Vector, norm: Vector, reach: Vector, error: float) -> Vector:
    """Return an upper bound on the true distance, not squared, that a score stands for."""
    return sqrt((score + norm + _slack(norm + reach, error)) * fill(norm, np.float32(1 + 3 * error)))


@inlined
def at_least(score: Vector, norm: Vector, reach: Vector, error: float) -> Vector:
    """Return a lower bound on the true distance, not squared, that a score stands for."""
    zero = fill(norm, np.float32(0))
    square = (score + norm - _slack(norm + reach, error)) * fill(norm, np.float32(1 - 3 * error))
    return sqrt(if_less(zero, square, square, zero))


@inlined
def doubt_limit(second: np.float32, norm: np.float32, reach: np.float32, error: float) -> float:
    """Return the score above which a center cannot be among the nearest two, given the second least."""
    slack = (np.float64(norm) + reach) * 8 * error + _UNDERFLOW
    return float((second + np.float64(norm) + slack) * (1 + 6 * error) + slack - norm)


@part
def settle(
    numeric: Array,
    codes: Array,
    row: int,
    targets: Targets,
    doubtful: Array,
    count: int,
    zoom: float,
    nearest_two: Array,
) -> tuple[np.int32, np.float32]:
    """Return a row's label and margin, from its exact distances to the first `count` centers in `doubtful`.

    These must be in ascending order, so that the earliest center wins a tie.
    """
    label, best, second = np.int32(0), np.inf, np.inf
    for i in range(count):
        new = distance(numeric, codes, row, targets, doubtful[i])
        if new < best:
            label, best, second = doubtful[i], new, best
        elif new < second:
            second = new
    if nearest_two.shape[0]:
        nearest_two[row, 0], nearest_two[row, 1] = best, second
    margin = (math.sqrt(second) * SHRINK - math.sqrt(best)) * zoom
    return label, np.float32(margin if margin < 2.0**90 else 2.0**90)


@inlined
def record(state: State, moved: int, row: int, label: np.int32, margin: np.float32) -> int:
    """Store a row's label and margin, list the row if it has moved, and return the new number of moves."""
    at, earlier = np.uint64(row), item(state.labels, row)
    state.moves[0, np.uint64(moved)], state.moves[1, np.uint64(moved)] = row, earlier
    state.labels[at], state.margins[at] = label, margin
    return moved + int(label != earlier)


@part
def collect(
    state: State, drift: Array, keep: np.float32, row: int, rows: Array, held: int, wanted: int
) -> tuple[int, int]:
    """Take the drift off the margins from `row` on, and list the rows that have no margin left.

    The list `rows` goes on from `held` to at most `wanted` entries. The first entry of `drift` is for label
    -1. Returns the length of the list, and the next row to look at.
    """
    labels, margins, by_label = state.labels, state.margins, drift[1:]
    while row + 8 <= labels.size and held + 8 <= wanted:
        left = load(margins, row, 8) * splat(keep, 8) - look_up(by_label, load(labels, row, 8))
        store(margins, row, left)
        spent = unless_less(splat(np.float32(0), 8), left)
        store(rows, held, load(_SET_BITS, 8 * spent, 8) + splat(np.int32(row), 8))
        row, held = row + 8, held + count_bits(spent)
    while row < labels.size < row + 8 and held < wanted:
        margins[row] = margins[row] * keep - item(by_label, labels[row])
        rows[held] = row
        row, held = row + 1, held + (not margins[row] > 0)
    return held, row


@kernel
def measure_drift(
    before: Array, after: Array, factors: Array, zoom: float, shifts: Array, drift: Array
) -> None:
    """Compute how far each center has moved, and how much the margins of its rows may have shrunk.

    `drift` receives 0 for label -1, and then each center's shift plus the largest shift of another. All are
    rounded up.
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
