"""The nearest center under the weighted Minkowski cost sum_j |a_kj (x_j - c_kj)|^r.

Costs in float64 define every label. As in `assign`, float32 rules centers out first. It forms y = a x + b on
centered values, which is off by at most e = 4u |b| beside its relative error. For any d > 0,

    (|y| + e)^r <= (1 + d)^r |y|^r + d ((1 + 1/d) e)^r,

so the two costs differ by at most a factor, and a slack that depends on the center alone.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.powers import WIDTH, power, rough_power, roughness, single
from dclust.kernels.simd import (
    LANES,
    Vector,
    absolute,
    convert,
    if_less,
    if_nan,
    item,
    load,
    load_columns,
    multiply_add,
    splat,
    store,
)

TILE = 4 * LANES  # rows, which lie across the lanes
_SIZE, _BEST, _SECOND, _LABEL = range(0, 4 * TILE, TILE)  # where a row's figures lie in the tile's notes
_UNIT, _FRACTION = 2.0**-24, 2.0**-15  # u and d
_HUGE = 2.0**100  # beyond this, float32 rules nothing out

Four = tuple[Vector, Vector, Vector, Vector]


class MinkowskiTargets(NamedTuple):
    """The centers c, the factors a by which each cluster stretches the columns, and the exponent."""

    centers: Array
    stretches: Array
    r: float


class MinkowskiScreen(NamedTuple):
    """The centers in float32, in coordinates where a value x becomes (x - origin) * factor."""

    origin: Array
    factors: Array
    lines: Array  # centers x columns x (a, b)
    slacks: Array
    doubt: float  # the factor, for both of the two costs that are compared


def screen_of(targets: MinkowskiTargets) -> MinkowskiScreen:
    """Prepare the float32 form of the targets, with the bounds on its error."""
    centers, stretches, r = targets
    origin, widest = np.sort(centers, axis=0)[len(centers) // 2], stretches.max(axis=0)
    shifts = (origin - centers) * stretches
    zoom = 2.0 ** -max(math.frexp(np.abs(shifts).max())[1], -300)
    lines = np.empty((*centers.shape, 2), np.float32)
    lines[..., 0], lines[..., 1] = stretches / np.where(widest > 0, widest, 1), shifts * zoom
    factor = (
        (1 + 2 * _FRACTION) ** r * (1 + (len(origin) + 16) * _UNIT) * (1 if r in (1, 2) else roughness(r))
    )
    errors = (4 * _UNIT * zoom * np.abs(shifts) + 2.0**-60) * (1 + 1 / _FRACTION)
    slacks = 2 * factor * (_FRACTION * errors**r + 2.0**-120).sum(axis=1)
    return MinkowskiScreen(origin, widest * zoom, lines, slacks.astype(np.float32), factor**2)


def labels_of(numeric: Array, targets: MinkowskiTargets, screen: MinkowskiScreen) -> Array:
    """Return each row's cluster of least cost, the first in a tie, and -1 for a row with no values."""
    count, width = targets.centers.shape
    space = np.zeros((width + count + 4) * TILE + 16, np.float32)
    space = space[-space.ctypes.data % 64 // 4 :]  # a vector that straddles two cache lines takes two loads
    notes, scores, tile = space[: 4 * TILE], space[4 * TILE :], space[(4 + count) * TILE :]
    labels = np.empty(len(numeric), np.int32)
    _label(numeric, targets, screen, labels, tile, scores, notes, np.empty(TILE, np.int64), _spare(width))
    return labels


def costs_of(numeric: Array, labels: Array, targets: MinkowskiTargets) -> Array:
    """Return each row's cost in its own cluster, and 0 for label -1."""
    costs = np.empty(len(numeric))
    _measure(numeric, labels, targets, _spare(numeric.shape[1]), costs)
    return costs


def _spare(width: int) -> Array:
    return np.ones(width + WIDTH)  # every power of the padding is the padding


@part
def _cost(numeric: Array, row: int, targets: MinkowskiTargets, k: int | np.int64, spare: Array) -> float:
    """Return a row's cost in cluster k, over the values that the row has."""
    centers, stretches, r = targets
    width, total = numeric.shape[1], 0.0
    for j in range(width):
        y = (item(numeric, row * width + j) - item(centers, k * width + j)) * item(stretches, k * width + j)
        spare[j] = abs(y) if y == y else 0.0
    if r != 1 and r != 2:
        for j in range(0, width, WIDTH):
            store(spare, j, power(load(spare, j, WIDTH), r))
    for j in range(width):
        total += spare[j] * spare[j] if r == 2 else spare[j]
    return total


@kernel
def _measure(numeric: Array, labels: Array, targets: MinkowskiTargets, spare: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] = _cost(numeric, row, targets, np.int64(labels[row]), spare) if labels[row] >= 0 else 0.0


@kernel
def _label(
    numeric: Array,
    targets: MinkowskiTargets,
    screen: MinkowskiScreen,
    labels: Array,
    tile: Array,
    scores: Array,
    notes: Array,
    starts: Array,
    spare: Array,
) -> None:
    (count, width), slacks = targets.centers.shape, screen.slacks
    for first in range(0, labels.size, TILE):
        held = TILE if first + TILE < labels.size else labels.size - first
        for t in range(TILE):
            starts[t] = (first + t if t < held else first) * width
        _transpose(numeric, starts, screen, tile, notes)
        if targets.r == 2:
            _score_squares(tile, screen, scores)
        else:
            _score(tile, screen, targets.r, scores)
        _select(scores, count, notes)
        for t in range(held):
            label, size = np.int64(item(notes, _LABEL + t)), item(notes, _SIZE + t)
            limit = (item(notes, _BEST + t) + 2.0 * item(slacks, label)) * screen.doubt
            if not (limit < _HUGE and 0 < size < _HUGE):
                limit = np.inf
            if not item(notes, _SECOND + t) > limit:
                label = _settle(numeric, first + t, targets, scores, t, limit, spare)
            labels[np.uint64(first + t)] = label


@inlined
def _place(x: Vector, screen: MinkowskiScreen, j: int, t: int, tile: Array, size: Vector) -> Vector:
    x = convert(x, np.float64) - splat(item(screen.origin, j), LANES)
    x = convert(x * splat(item(screen.factors, j), LANES), np.float32)
    store(tile, j * TILE + t, x)
    return size + if_nan(x, single(0), x * x)


@part
def _transpose(numeric: Array, starts: Array, screen: MinkowskiScreen, tile: Array, notes: Array) -> None:
    """Transpose rows into the tile, and note each row's squared length, which is 0 if it has no values."""
    width = numeric.shape[1]
    for t in range(0, TILE, LANES):
        size = single(0)
        for j in range(0, width & -4, 4):
            a, b, c, d = load_columns(numeric, starts, t, j, 4)
            size = _place(b, screen, j + 1, t, tile, _place(a, screen, j, t, tile, size))
            size = _place(d, screen, j + 3, t, tile, _place(c, screen, j + 2, t, tile, size))
        for j in range(width & -4, width):
            size = _place(load_columns(numeric, starts, t, j, 1)[0], screen, j, t, tile, size)
        store(notes, _SIZE + t, size)


@inlined
def _stretch(tile: Array, j: int, lines: Array, at: int) -> Four:
    a, b = splat(item(lines, at + 2 * j), LANES), splat(item(lines, at + 2 * j + 1), LANES)
    return (
        multiply_add(load(tile, j * TILE, LANES), a, b),
        multiply_add(load(tile, j * TILE + LANES, LANES), a, b),
        multiply_add(load(tile, j * TILE + 2 * LANES, LANES), a, b),
        multiply_add(load(tile, j * TILE + 3 * LANES, LANES), a, b),
    )


@inlined
def _add_squares(sums: Four, values: Four) -> Four:
    (p, q, s, t), (a, b, c, d) = sums, values
    return multiply_add(a, a, p), multiply_add(b, b, q), multiply_add(c, c, s), multiply_add(d, d, t)


@inlined
def _keep(scores: Array, k: int, sums: Four, slacks: Array) -> None:
    slack = splat(item(slacks, k), LANES)
    store(scores, k * TILE, sums[0] - slack)
    store(scores, k * TILE + LANES, sums[1] - slack)
    store(scores, k * TILE + 2 * LANES, sums[2] - slack)
    store(scores, k * TILE + 3 * LANES, sums[3] - slack)


@part
def _score_squares(tile: Array, screen: MinkowskiScreen, scores: Array) -> None:
    """Do the work of `_score` for r = 2.

    Even and odd columns have their own sums, or each addition would wait for the last.
    """
    lines, width, zero = screen.lines, screen.origin.size, single(0)
    for k in range(screen.slacks.size):
        at = 2 * k * width
        even = odd = (zero, zero, zero, zero)
        for pair in range(width >> 1):
            even = _add_squares(even, _stretch(tile, 2 * pair, lines, at))
            odd = _add_squares(odd, _stretch(tile, 2 * pair + 1, lines, at))
        if width & 1:
            even = _add_squares(even, _stretch(tile, width - 1, lines, at))
        sums = even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3]
        _keep(scores, k, sums, screen.slacks)


@part
def _score(tile: Array, screen: MinkowskiScreen, r: float, scores: Array) -> None:
    """Store each center's costs less its slack. For r = 1, those of a row with a missing value are NaN."""
    lines, width = screen.lines, screen.origin.size
    for k in range(screen.slacks.size):
        at = 2 * k * width
        p = q = s = t = single(0)
        if r == 1:
            for j in range(width):
                a, b, c, d = _stretch(tile, j, lines, at)
                p, q, s, t = p + absolute(a), q + absolute(b), s + absolute(c), t + absolute(d)
        else:
            for j in range(width):
                a, b, c, d = _stretch(tile, j, lines, at)
                p, q = p + rough_power(a, r), q + rough_power(b, r)
                s, t = s + rough_power(c, r), t + rough_power(d, r)
        _keep(scores, k, (p, q, s, t), screen.slacks)


@part
def _select(scores: Array, count: int, notes: Array) -> None:
    """Note each row's two least scores, and the center of the least."""
    for t in range(0, TILE, LANES):
        best = second = single(np.inf)
        label = index = single(0)
        for k in range(count):
            new = load(scores, k * TILE + t, LANES)
            loser = if_less(best, new, new, best)
            label, best = if_less(new, best, index, label), if_less(new, best, new, best)
            second, index = if_less(loser, second, loser, second), index + single(1)
        store(notes, _BEST + t, best)
        store(notes, _SECOND + t, second)
        store(notes, _LABEL + t, label)


@part
def _settle(
    numeric: Array, row: int, targets: MinkowskiTargets, scores: Array, t: int, limit: float, spare: Array
) -> np.int64:
    """Return a row's label from its float64 costs at the centers whose scores are within the limit."""
    label, best = np.int64(-1), np.inf
    for j in range(numeric.shape[1]):
        if numeric[row, j] == numeric[row, j]:
            label = np.int64(0)
    for k in range(targets.centers.shape[0] if label == 0 else 0):
        if not item(scores, k * TILE + t) > limit:
            new = _cost(numeric, row, targets, k, spare)
            if new < best:
                label, best = np.int64(k), new
    return label
