"""Float32 scores of a tile of rows against all centres: |c|^2 - 2<x,c>, on centred values.

Rows lie across the lanes, so that the arg-min needs no horizontal step.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.distances import Targets
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import (
    LANES,
    Vector,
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

TILE = 3 * LANES  # rows scored together; with GROUP centres that fills 12 registers with sums
GROUP = 4
SLICE = 128  # columns scored together, so that a tile stays in the first-level cache

# Where each row's figures lie in the tile's notes.
NORM, HAS_GAPS, REACH, BEST, SECOND, LABEL, GAP = range(0, 7 * TILE, TILE)
NOTES = 7 * TILE

_LARGEST_EXPONENT = 40  # of a zoomed centre: far from both overflow and underflow when squared
_ORIGIN_VOTERS = 15


class Screen(NamedTuple):
    """Centres in float32. A value x stands there as (x - origin) * factor."""

    origin: Array
    factors: Array
    zoom: float  # the power of two by which these distances exceed the true ones
    minus_twice: Array  # -2c, by slice, group, column and centre
    norms: Array  # |c|^2, infinite for the centres that pad the last group
    squares: Array  # columns x centres: the part of the norm that a row with a gap gives back
    reach: Array  # each column's largest square
    costs: Array  # categories x centres


def screen_of(targets: Targets) -> Screen:
    centres, factors, costs, _ = targets
    count, width = centres.shape
    # A median, because rounding error grows with the distance from the origin, and one centre may be far off.
    voters = np.sort(centres[:: -(-count // _ORIGIN_VOTERS)], axis=0)
    origin = voters[len(voters) // 2].copy()
    spread = np.maximum(centres.max(axis=0) - origin, origin - centres.min(axis=0)) * factors
    largest = max(spread.max(initial=0), math.sqrt(costs.max(initial=0)))
    zoom = 2.0 ** min(_LARGEST_EXPONENT - math.frexp(largest)[1], 400) if largest else 1.0
    padded = -(-count // GROUP) * GROUP
    zoomed_costs = np.zeros((len(costs), padded), np.float32)
    zoomed_costs[:, :count] = costs * zoom * zoom
    screen = Screen(
        origin,
        factors * zoom,
        zoom,
        np.zeros(padded * width, np.float32),
        np.full(padded, np.inf, np.float32),
        np.zeros((width, padded), np.float32),
        (spread * zoom) ** 2,
        zoomed_costs,
    )
    _pack(centres, screen)
    return screen


@kernel
def _pack(centres: Array, screen: Screen) -> None:
    origin, factors, _, minus_twice, norms, squares, _, _ = screen
    width = centres.shape[1]
    for k in range(centres.shape[0]):
        norm = 0.0
        for j in range(width):
            value = np.float64(np.float32((centres[k, j] - origin[j]) * factors[j]))
            first = j - j % SLICE
            group = first * norms.size + (k - k % GROUP) * (SLICE if first + SLICE < width else width - first)
            minus_twice[group + (j - first) * GROUP + k % GROUP] = -2 * value
            squares[j, k] = value * value
            norm += value * value
        norms[k] = norm


@inlined
def _place(x: Vector, origin: float, factor: float, tile: Array, at: int) -> Vector:
    """Centre one column of LANES rows in float64, and keep it in float32. A gap counts as zero."""
    x = convert((convert(x, np.float64) - splat(origin, LANES)) * splat(factor, LANES), np.float32)
    store(tile, at, if_nan(x, splat(np.float32(0), LANES), x))
    return x


@part
def gather(
    numbers: Array, starts: Array, first: int, stop: int, screen: Screen, tile: Array, notes: Array
) -> None:
    """Transpose a slice of the columns into the tile, and add to the rows' norms."""
    origin, factors = screen.origin, screen.factors
    whole = first + ((stop - first) & -4)
    for t in range(0, TILE, LANES):
        gaps, norm = load(notes, HAS_GAPS + t, LANES), load(notes, NORM + t, LANES)
        for j in range(first, whole, 4):
            a, b, c, d = load_columns(numbers, starts, t, j, 4)
            at = (j - first) * TILE + t
            a = _place(a, item(origin, j), item(factors, j), tile, at)
            b = _place(b, item(origin, j + 1), item(factors, j + 1), tile, at + TILE)
            c = _place(c, item(origin, j + 2), item(factors, j + 2), tile, at + 2 * TILE)
            d = _place(d, item(origin, j + 3), item(factors, j + 3), tile, at + 3 * TILE)
            gaps = gaps + ((a + b) + (c + d))  # NaN spreads
        for j in range(whole, stop):
            (a,) = load_columns(numbers, starts, t, j, 1)
            gaps = gaps + _place(a, item(origin, j), item(factors, j), tile, (j - first) * TILE + t)
        for j in range(stop - first):
            x = load(tile, j * TILE + t, LANES)
            norm = multiply_add(x, x, norm)
        store(notes, HAS_GAPS + t, gaps)
        store(notes, NORM + t, norm)


@inlined
def _load_tile(array: Array, at: int) -> tuple[Vector, Vector, Vector]:
    return load(array, at, LANES), load(array, at + LANES, LANES), load(array, at + 2 * LANES, LANES)


@inlined
def _store_tile(array: Array, at: int, values: tuple[Vector, Vector, Vector]) -> None:
    store(array, at, values[0])
    store(array, at + LANES, values[1])
    store(array, at + 2 * LANES, values[2])


@inlined
def _filled(value: float) -> tuple[Vector, Vector, Vector]:
    vector = splat(value, LANES)
    return vector, vector, vector


@inlined
def _add_times(
    sums: tuple[Vector, Vector, Vector], x: tuple[Vector, Vector, Vector], factor: float
) -> tuple[Vector, Vector, Vector]:
    c = splat(factor, LANES)
    return multiply_add(x[0], c, sums[0]), multiply_add(x[1], c, sums[1]), multiply_add(x[2], c, sums[2])


@part
def score(tile: Array, first: int, stop: int, minus_twice: Array, norms: Array, scores: Array) -> None:
    """Add a slice's share to `scores`, which is centres x TILE."""
    at = first * norms.size
    for k in range(0, norms.size, GROUP):
        if first == 0:
            a, b = _filled(item(norms, k)), _filled(item(norms, k + 1))
            c, d = _filled(item(norms, k + 2)), _filled(item(norms, k + 3))
        else:
            a, b = _load_tile(scores, k * TILE), _load_tile(scores, (k + 1) * TILE)
            c, d = _load_tile(scores, (k + 2) * TILE), _load_tile(scores, (k + 3) * TILE)
        for j in range(stop - first):
            x = _load_tile(tile, j * TILE)
            a, b = _add_times(a, x, item(minus_twice, at)), _add_times(b, x, item(minus_twice, at + 1))
            c, d = _add_times(c, x, item(minus_twice, at + 2)), _add_times(d, x, item(minus_twice, at + 3))
            at += GROUP
        _store_tile(scores, k * TILE, a)
        _store_tile(scores, (k + 1) * TILE, b)
        _store_tile(scores, (k + 2) * TILE, c)
        _store_tile(scores, (k + 3) * TILE, d)


@inlined
def _keep_two(
    leaders: tuple[Vector, Vector, Vector], new: Vector, index: Vector
) -> tuple[Vector, Vector, Vector]:
    best, second, label = leaders
    loser = if_less(best, new, new, best)
    return (
        if_less(new, best, new, best),
        if_less(loser, second, loser, second),
        if_less(new, best, index, label),
    )


@part
def select(scores: Array, count: int, notes: Array) -> None:
    """Note each row's two smallest scores, and the centre of the smallest."""
    index, far = splat(np.float32(0), LANES), splat(np.float32(np.inf), LANES)
    p = q = r = (far, far, index)
    for k in range(count):
        x, y, z = _load_tile(scores, k * TILE)
        p, q, r = _keep_two(p, x, index), _keep_two(q, y, index), _keep_two(r, z, index)
        index = index + splat(np.float32(1), LANES)
    _store_tile(notes, BEST, (p[0], q[0], r[0]))
    _store_tile(notes, SECOND, (p[1], q[1], r[1]))
    _store_tile(notes, LABEL, (p[2], q[2], r[2]))
