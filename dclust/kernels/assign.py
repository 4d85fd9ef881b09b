"""The nearest centre of each row: screened in float32, and settled in float64 where rounding could decide.

With u = 2^-24 and g = (columns + 16) u, a float32 squared distance T and the true one D obey

    |T - D| <= g (|x| + |c|)^2 <= 8 g (|x|^2 + reach) + 2 g D,

where x and c are measured from the screen's origin and `reach` covers the columns that the row lacks.

Each row keeps one bound, its gap: at least how much farther the second centre is than the first. A row whose
gap outlasts the centres' drift keeps its label without being read.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.distances import Targets, distance
from dclust.kernels.jit import Array, kernel, part
from dclust.kernels.screen import (
    BEST,
    GAP,
    HAS_GAPS,
    LABEL,
    NORM,
    NOTES,
    REACH,
    SECOND,
    SLICE,
    TILE,
    Screen,
    gather,
    score,
    select,
)
from dclust.kernels.simd import LANES, if_less, item, load, splat, sqrt, store

_UNDERFLOW = 2.0**-80  # more than all that float32 loses near zero
_SHRINK = 1 - 2.0**-21  # applied to a bound, it outweighs the rounding of a few float32 steps
_NO_VALUES = -1.0  # as a reach
_NO_DISTANCES = np.empty((0, 2))


class Moves(NamedTuple):
    rows: Array
    sources: Array  # their earlier labels


def assign(
    numbers: Array,
    codes: Array,
    targets: Targets,
    screen: Screen,
    labels: Array,
    gaps: Array,
    drift: Array,
    rezoom: float = 1.0,
    nearest_two: Array = _NO_DISTANCES,
) -> Moves:
    """Bring `labels` and `gaps` up to date, and return the rows that changed cluster.

    Gaps are in the zoomed units of the last screen, which `rezoom` turns into this one's. `drift[k]` is how
    much the gap of a row in cluster k may have closed since; the last entry is for label -1.
    `nearest_two`, if given, receives the two smallest distances of each row that is read.
    """
    moves = np.empty((2, len(labels)), np.int32)
    sizes = (min(numbers.shape[1], SLICE) * TILE, screen.norms.size * TILE, NOTES, screen.norms.size)
    space = np.zeros(sum(sizes) + 16, np.float32)
    # A vector that straddles two cache lines takes two loads.
    ends = (np.cumsum((0, *sizes)) + -space.ctypes.data % 64 // 4).tolist()
    tile, scores, notes, extra = (space[ends[i] : ends[i + 1]] for i in range(4))
    scratch = (tile, scores, notes, extra, np.zeros(TILE + 1, np.int64), np.zeros(TILE, np.int64))
    keep = np.float32(min(rezoom, 2.0**30) * _SHRINK)
    count = _assign(numbers, codes, targets, screen, labels, gaps, drift, keep, nearest_two, moves, scratch)
    return Moves(moves[0, :count], moves[1, :count])


@kernel
def _assign(
    numbers: Array,
    codes: Array,
    targets: Targets,
    screen: Screen,
    labels: Array,
    gaps: Array,
    drift: Array,
    keep: np.float32,
    nearest_two: Array,
    moves: Array,
    scratch: tuple[Array, ...],
) -> int:
    tile, scores, notes, extra, rows, starts = scratch
    width, count = numbers.shape[1], targets.numbers.shape[0]
    error = (width + codes.shape[1] + 16) * 2.0**-24
    moved = next_row = np.int64(0)
    while True:
        held, next_row = _collect(labels, gaps, drift, keep, next_row, rows)
        if held == 0:
            return int(moved)
        for t in range(TILE):
            starts[t] = rows[t] * width
            notes[NORM + t] = notes[HAS_GAPS + t] = notes[REACH + t] = 0
        for first in range(0, width or 1, SLICE):
            stop = first + SLICE if first + SLICE < width else width
            gather(numbers, starts, first, stop, screen, tile, notes)
            score(tile, first, stop, screen.minus_twice, screen.norms, scores)
        for t in range(held):
            if codes.shape[1] or notes[HAS_GAPS + t] != notes[HAS_GAPS + t]:
                notes[REACH + t] = _amend(numbers, codes, rows[t], targets.offsets, screen, extra, scores, t)
        select(scores, count, notes)
        _bound(notes, error)
        for t in range(held):
            row, label, gap = np.uint64(rows[t]), np.int64(notes[LABEL + t]), notes[GAP + t]
            if notes[REACH + t] == _NO_VALUES:
                label, gap = np.int64(-1), np.float32(np.inf)
            elif not gap > 0 or nearest_two.shape[0]:
                label, best, second = _settle(numbers, codes, rows[t], targets, scores, notes, t, error)
                exact_gap = (math.sqrt(second) * _SHRINK - math.sqrt(best)) * screen.zoom
                gap = np.float32(exact_gap if exact_gap < 2.0**90 else 2.0**90)
                if nearest_two.shape[0]:
                    nearest_two[row, 0], nearest_two[row, 1] = best, second
            gaps[row] = gap
            moves[0, np.uint64(moved)], moves[1, np.uint64(moved)] = row, labels[row]
            moved += label != labels[row]
            labels[row] = label


@part
def _collect(
    labels: Array, gaps: Array, drift: Array, keep: np.float32, row: np.int64, rows: Array
) -> tuple[int, np.int64]:
    """Close the gaps by the drift, until a tile is full of rows that have none left."""
    held = 0
    while row < labels.size and held < TILE:
        gap = item(gaps, row) * keep - drift[item(labels, row)]
        gaps[np.uint64(row)] = gap
        rows[np.uint64(held)] = row
        held += not gap > 0
        row += 1
    return held, row


@part
def _amend(
    numbers: Array,
    codes: Array,
    row: int,
    offsets: Array,
    screen: Screen,
    extra: Array,
    scores: Array,
    t: int,
) -> float:
    """Add a row's categories to its scores, and take out the columns that it lacks. Returns its reach."""
    squares, costs = screen.squares, screen.costs
    reach, present = 0.0, 0
    for k in range(extra.size):
        extra[k] = 0
    for j in range(numbers.shape[1]):
        if numbers[row, j] == numbers[row, j]:
            present += 1
            continue
        reach += screen.reach[j]
        for k in range(extra.size):
            extra[k] -= squares[j, k]
    for j in range(codes.shape[1]):
        if codes[row, j] >= 0:
            present += 1
            category = np.uint64(offsets[j] + codes[row, j])
            for k in range(extra.size):
                extra[k] += costs[category, k]
    for k in range(extra.size):
        scores[np.uint64(k * TILE + t)] += extra[k]
    return reach if present else _NO_VALUES


@part
def _bound(notes: Array, error: float) -> None:
    """Note each row's gap. It is positive only if no rounding could make another centre the nearest."""
    zero = splat(np.float32(0), LANES)
    for t in range(0, TILE, LANES):
        norm = load(notes, NORM + t, LANES)
        slack = (norm + load(notes, REACH + t, LANES)) * splat(np.float32(8 * error), LANES)
        slack = slack + splat(np.float32(_UNDERFLOW), LANES)
        at_most = (load(notes, BEST + t, LANES) + norm + slack) * splat(np.float32(1 + 3 * error), LANES)
        at_least = (load(notes, SECOND + t, LANES) + norm - slack) * splat(np.float32(1 - 3 * error), LANES)
        store(notes, GAP + t, sqrt(if_less(zero, at_least, at_least, zero)) - sqrt(at_most))


@part
def _settle(
    numbers: Array,
    codes: Array,
    row: int,
    targets: Targets,
    scores: Array,
    notes: Array,
    t: int,
    error: float,
) -> tuple[np.int64, float, float]:
    """The nearest centre and the two least distances, among the centres that the screen cannot rule out."""
    norm = np.float64(notes[NORM + t])
    slack = (norm + notes[REACH + t]) * 8 * error + _UNDERFLOW
    limit = (notes[SECOND + t] + norm + slack) * (1 + 6 * error) + slack - norm
    label, best, second = np.int64(0), np.inf, np.inf
    for k in range(targets.numbers.shape[0]):
        if not item(scores, k * TILE + t) > limit:
            new = distance(numbers, codes, row, targets, k)
            if new < best:
                label, best, second = np.int64(k), new, best
            elif new < second:
                second = new
    return label, best, second


@kernel
def measure_drift(before: Array, after: Array, factors: Array, zoom: float, drift: Array) -> None:
    """For each cluster, its centre's shift plus the largest shift of another, rounded up."""
    fastest, largest, next_largest = 0, 0.0, 0.0
    for k in range(after.shape[0]):
        total = 0.0
        for j in range(after.shape[1]):
            step = (after[k, j] - before[k, j]) * factors[j] * zoom
            total += step * step
        shift = math.sqrt(total) / _SHRINK + _UNDERFLOW
        drift[k] = shift
        if shift > largest:
            fastest, largest, next_largest = k, shift, largest
        elif shift > next_largest:
            next_largest = shift
    for k in range(after.shape[0]):
        drift[k] += next_largest if k == fastest else largest
    drift[after.shape[0]] = 0
