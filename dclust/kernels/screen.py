"""The screen: quick float32 scores that rule out most centers before any exact distance is computed.

The score of a row x at a center c is |c|^2 - 2<x,c> in a `Frame`, which is the squared distance less |x|^2.
Rows are scored a tile at a time and lie across the vector lanes, so that finding the least score needs no
step between lanes.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.distances import Targets
from dclust.kernels.frame import Frame, placed
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.scaled_rows import Scales, lane_factors, scaled_lanes
from dclust.kernels.simd import (
    LANES,
    Vector,
    if_less,
    if_nan,
    item,
    load,
    load_columns,
    multiply_add,
    splat,
    store,
)

TILE = 3 * LANES  # rows scored together; with GROUP centers that fills 12 registers with sums
GROUP = 4
SLICE = 128  # columns scored together, so that a tile stays in the first-level cache

# The notes are a scratch array with these seven figures for each row of a tile, at these offsets.
NORM, HAS_MISSING, REACH, BEST, SECOND, LABEL, MARGIN = range(0, 7 * TILE, TILE)
NOTES = 7 * TILE


class Screen(NamedTuple):
    """The centers in a frame, laid out for `score`."""

    minus_twice: Array  # -2c, by slice, group, column and center
    norms: Array  # |c|^2, infinite for the centers that pad the last group
    squares: Array  # columns x centers: the part of the norm that is taken off where a value is missing
    reach: Array  # each column's largest square
    costs: Array  # categories x centers


def screen_of(targets: Targets, frame: Frame) -> Screen:
    """Lay out the centers of a frame, and the costs of their categories, for scoring."""
    count, width = frame.centers.shape
    padded = count + -count % GROUP
    screen = Screen(
        np.zeros(padded * width, np.float32),
        np.empty(padded, np.float32),
        np.zeros((width, padded), np.float32),
        np.zeros(width),
        np.zeros((len(targets.costs), padded), np.float32),
    )
    _pack(frame.centers, targets.costs, frame.zoom, *screen)
    return screen


@kernel
def _pack(
    centers: Array,
    costs: Array,
    zoom: float,
    minus_twice: Array,
    norms: Array,
    squares: Array,
    reach: Array,
    zoomed_costs: Array,
) -> None:
    count, width = centers.shape
    for k in range(count):
        norm = 0.0
        for j in range(width):
            value = np.float64(centers[k, j])
            first = j - j % SLICE
            group = first * norms.size + (k - k % GROUP) * (SLICE if first + SLICE < width else width - first)
            minus_twice[group + (j - first) * GROUP + k % GROUP] = -2 * value
            squares[j, k], reach[j] = value * value, max(value * value, reach[j])
            norm += value * value
        norms[k] = norm
        for category in range(costs.shape[0]):
            zoomed_costs[category, k] = costs[category, k] * zoom * zoom
    for k in range(count, norms.size):
        norms[k] = np.inf


@inlined
def _place(
    x: Vector, factors: Vector | None, placing: Array, column: int, tile: Array, at: int
) -> tuple[Vector, Vector]:
    """Put one column of LANES rows in the tile. Return it with its NaNs, and with zeros in their place."""
    width = placing.shape[1]
    origin, rest = splat(item(placing, column), LANES), splat(item(placing, width + column), LANES)
    x = placed(scaled_lanes(x, factors), origin, rest, splat(item(placing, 2 * width + column), LANES))
    filled = if_nan(x, splat(np.float32(0), LANES), x)
    store(tile, at, filled)
    return x, filled


@part
def gather(
    numeric: Array,
    scales: Scales | None,
    rows: Array,
    starts: Array,
    first: int,
    stop: int,
    placing: Array,
    tile: Array,
    notes: Array,
) -> None:
    """Transpose a slice of the columns into the tile, and add to the rows' norms."""
    whole = first + ((stop - first) & -4)
    for t in range(0, TILE, LANES):
        factors = lane_factors(rows, scales, t)
        nan_sum, norm = load(notes, HAS_MISSING + t, LANES), load(notes, NORM + t, LANES)
        for j in range(first, whole, 4):
            a, b, c, d = load_columns(numeric, starts, t, j, 4)
            at = (j - first) * TILE + t
            (a, p), (b, q) = (
                _place(a, factors, placing, j, tile, at),
                _place(b, factors, placing, j + 1, tile, at + TILE),
            )
            c, r = _place(c, factors, placing, j + 2, tile, at + 2 * TILE)
            d, s = _place(d, factors, placing, j + 3, tile, at + 3 * TILE)
            nan_sum = nan_sum + ((a + b) + (c + d))  # NaN spreads
            norm = norm + multiply_add(p, p, multiply_add(q, q, multiply_add(r, r, s * s)))
        for j in range(whole, stop):
            (a,) = load_columns(numeric, starts, t, j, 1)
            a, p = _place(a, factors, placing, j, tile, (j - first) * TILE + t)
            nan_sum, norm = nan_sum + a, multiply_add(p, p, norm)
        store(notes, HAS_MISSING + t, nan_sum)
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
    """Add the terms of a slice of the columns to `scores`, which is centers x TILE."""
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
    """Note each row's two smallest scores, and the center of the smallest."""
    index, far = splat(np.float32(0), LANES), splat(np.float32(np.inf), LANES)
    p = q = r = (far, far, index)
    for k in range(count):
        x, y, z = _load_tile(scores, k * TILE)
        p, q, r = _keep_two(p, x, index), _keep_two(q, y, index), _keep_two(r, z, index)
        index = index + splat(np.float32(1), LANES)
    _store_tile(notes, BEST, (p[0], q[0], r[0]))
    _store_tile(notes, SECOND, (p[1], q[1], r[1]))
    _store_tile(notes, LABEL, (p[2], q[2], r[2]))
