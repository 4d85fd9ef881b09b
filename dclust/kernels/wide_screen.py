"""Scores of wide rows, |c|^2 - 2<x,c>, from 16-bit integers, which x86 multiplies twice as fast as float32.

Each slice of a row or center is scaled to the length LENGTH and rounded, so its integer products are exact.
Centers lie across the lanes, and rows are never transposed.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.bounds import float32_error
from dclust.kernels.frame import Frame, placed
from dclust.kernels.jit import Array, aligned, inlined, kernel, part
from dclust.kernels.scaled_rows import Scales, scaled
from dclust.kernels.simd import (
    LANES,
    Vector,
    as_integers,
    convert,
    item,
    load,
    low_halves,
    multiply_add,
    pair_products,
    prefetch,
    splat,
    store,
    sum_of,
)

SLICE = 128  # columns that share a scale
PAIRS = SLICE // 2  # integers of 32 bits that hold them
PANEL = 2 * LANES  # centers scored together; with GROUP rows that fills 12 registers with sums
GROUP = 6
BATCH = 8 * GROUP  # rows that visit a panel while it is in the first-level cache
LENGTH = 32000
_LIFT = np.float32(1.5 * 2**23)  # adding it rounds to an integer, which is then in the low bits
_TINY = np.float32(2.0**-100)  # keeps the scale of a slice of zeros finite

Sums = tuple[Vector, Vector]


class WideScreen(NamedTuple):
    """The centers, rounded to 16-bit integers and laid out for scoring."""

    rounded: Array  # slices x centers x PAIRS
    panels: Array  # the same, by slice, panel, pair and center
    units: Array  # slices x centers: -2 times what the integer 1 stands for
    norms: Array  # |c|^2, infinite for the centers that pad the last panel


class Rounded(NamedTuple):
    """A batch of rows, rounded to 16-bit integers."""

    values: Array  # slices x BATCH x PAIRS
    units: Array  # slices x BATCH
    placed: Array  # scratch for one row, padded with zeros


def wide_error(width: int) -> float:
    """Return the relative error of this screen, in which rounding moves each value by half a unit at most."""
    return float32_error(width) + 0.505 * math.sqrt(min(width, SLICE)) / LENGTH


def rounded_rows(width: int, count: int = BATCH) -> Rounded:
    """Allocate room for `count` rounded rows."""
    slices = -(-width // SLICE)
    values = aligned(slices, count, PAIRS, dtype=np.int32, zeros=True)
    return Rounded(
        values, np.zeros((slices, count), np.float32), aligned(slices * SLICE, dtype=np.float32, zeros=True)
    )


def wide_screen_of(frame: Frame) -> WideScreen:
    """Round the centers of a frame, and lay them out for scoring."""
    count, width = frame.centers.shape
    rounded = rounded_rows(width, -(-count // PANEL) * PANEL)
    panels = aligned(rounded.values.size, dtype=np.int32, zeros=True)
    norms = np.full(rounded.units.shape[1], np.inf, np.float32)
    unmoved = np.repeat(np.array([[0], [0], [1]], np.float32), width, axis=1)
    centers = frame.centers.view()
    centers.setflags(write=False)  # as rows are, so that both share their compiled code
    _pack(centers, unmoved, rounded, panels, norms)
    return WideScreen(rounded.values, panels, -2 * rounded.units, norms)


@kernel
def _pack(centers: Array, placing: Array, rounded: Rounded, panels: Array, norms: Array) -> None:
    for k in range(centers.shape[0]):
        norms[k] = round_row(centers, None, k, k, placing, rounded, k)
        for s in range(rounded.values.shape[0]):
            at = (s * norms.size + k - k % PANEL) * PAIRS + k % PANEL
            for pair in range(PAIRS):
                panels[at + pair * PANEL] = rounded.values[s, k, pair]


@inlined
def _place(numeric: Array, scales: Scales | None, row: int, j: int, placing: Array, out: Array) -> Vector:
    width = numeric.shape[1]
    frame = load(placing, j, LANES), load(placing, width + j, LANES), load(placing, 2 * width + j, LANES)
    x = placed(scaled(load(numeric, row * width + j, LANES), scales, row), frame[0], frame[1], frame[2])
    store(out, j, x)
    return x


@part
def round_row(
    numeric: Array, scales: Scales | None, row: int, next_row: int, placing: Array, into: Rounded, t: int
) -> np.float32:
    """Round a row into place t and prefetch the next. Return |x|^2, which is NaN if a value is missing."""
    values, units, out = into
    width, (slices, places) = numeric.shape[1], units.shape
    ahead, whole = next_row * width, width & -PANEL
    if whole < width:  # the last vectors overlap
        _place(numeric, scales, row, width - PANEL, placing, out)
        _place(numeric, scales, row, width - LANES, placing, out)
    norm = np.float32(0)
    for s in range(slices):
        first = second = splat(np.float32(0), LANES)
        for j in range(s * SLICE, min((s + 1) * SLICE, width), PANEL):
            prefetch(numeric, ahead + j)
            prefetch(numeric, ahead + j + LANES)
            if j < whole:
                x, y = (
                    _place(numeric, scales, row, j, placing, out),
                    _place(numeric, scales, row, j + LANES, placing, out),
                )
            else:
                x, y = load(out, j, LANES), load(out, j + LANES, LANES)
            first, second = multiply_add(x, x, first), multiply_add(y, y, second)
        square = sum_of(first + second)
        norm += square
        units[np.uint64(s), np.uint64(t)] = np.sqrt(square + _TINY) * np.float32(1 / LENGTH)
    lift = splat(_LIFT, LANES)
    for s in range(slices):
        scale = splat(np.float32(1) / item(units, s * places + t), LANES)
        for pair in range(0, PAIRS, LANES):
            x = multiply_add(load(out, s * SLICE + 2 * pair, LANES), scale, lift)
            y = multiply_add(load(out, s * SLICE + 2 * pair + LANES, LANES), scale, lift)
            store(values, (s * places + t) * PAIRS + pair, low_halves(as_integers(x), as_integers(y)))
    return norm


@part
def score_one(rows: Rounded, t: int, screen: WideScreen, k: int) -> np.float32:
    """Return the score of the batch's row t at center k."""
    total, padded = splat(np.float32(0), LANES), screen.norms.size
    for s in range(rows.values.shape[0]):
        x, c = (s * BATCH + t) * PAIRS, (s * padded + k) * PAIRS
        sums = splat(np.int32(0), LANES)
        for pair in range(0, PAIRS, LANES):
            sums = sums + pair_products(
                load(rows.values, x + pair, LANES), load(screen.rounded, c + pair, LANES)
            )
        part = convert(sums, np.float32) * splat(item(rows.units, s * BATCH + t), LANES)
        total = multiply_add(part, splat(item(screen.units, s * padded + k), LANES), total)
    return np.float32(sum_of(total) + item(screen.norms, k))


@inlined
def _add_times(sums: Sums, centers: Sums, values: Array, at: int) -> Sums:
    x = splat(item(values, at), LANES)
    return sums[0] + pair_products(centers[0], x), sums[1] + pair_products(centers[1], x)


@inlined
def _add_scores(
    sums: Sums, unit: float, units: Sums, earlier: Array, start: int, scores: Array, at: int
) -> None:
    for half in (0, 1):
        part = convert(sums[half], np.float32) * splat(unit, LANES)
        store(
            scores,
            at + half * LANES,
            multiply_add(part, units[half], load(earlier, start + half * LANES, LANES)),
        )


@part
def score_all(rows: Rounded, count: int, width: int, screen: WideScreen, scores: Array) -> None:
    """Score the batch's first `count` rows at every center. `scores` is BATCH x centers."""
    values, panels, padded = rows.values, screen.panels, screen.norms.size
    zero = splat(np.int32(0), LANES)
    for s in range(values.shape[0]):
        pairs = min(PAIRS, ((width - s * SLICE + PANEL - 1) & -PANEL) >> 1)
        earlier, stride = (scores, padded) if s else (screen.norms, 0)
        for k in range(0, padded, PANEL):
            panel = (s * padded + k) * PAIRS
            for t in range(0, count, GROUP):
                row = (s * BATCH + t) * PAIRS
                a = b = c = d = e = f = (zero, zero)
                for pair in range(pairs):
                    at = panel + pair * PANEL
                    centers, at = (load(panels, at, LANES), load(panels, at + LANES, LANES)), row + pair
                    a, b = _add_times(a, centers, values, at), _add_times(b, centers, values, at + PAIRS)
                    c = _add_times(c, centers, values, at + 2 * PAIRS)
                    d = _add_times(d, centers, values, at + 3 * PAIRS)
                    e = _add_times(e, centers, values, at + 4 * PAIRS)
                    f = _add_times(f, centers, values, at + 5 * PAIRS)
                units = (
                    load(screen.units, s * padded + k, LANES),
                    load(screen.units, s * padded + k + LANES, LANES),
                )
                group = (a, b, c, d, e, f)
                for i in range(GROUP):
                    unit = item(rows.units, s * BATCH + t + i)
                    _add_scores(
                        group[i], unit, units, earlier, (t + i) * stride + k, scores, (t + i) * padded + k
                    )
