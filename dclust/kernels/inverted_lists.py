"""An approximate search for the nearest center, in which a row meets only the lists of centers near it.

Rows and centers are rounded to 16-bit integers, whose products are exact. The few steps in floating point are
taken in a fixed order and never fused, so every CPU gives a row the same label, in any block.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from dclust.kernels.jit import Array, aligned, as_index, inlined, kernel, part
from dclust.kernels.simd import (
    HAS_PAIR_PRODUCTS,
    LANES,
    Vector,
    absolute,
    convert,
    if_less,
    item,
    least_of,
    load,
    lowest_bit,
    operation,
    pair_products,
    prefetch,
    splat,
    store,
    sum_of,
    unless_less,
)

PANEL = 32  # centers that are scored together. A list is a whole number of panels
UNDONE = -2  # the label of a row that lacks a value, or is too far off to be rounded
_TILE = 6  # rows that are scored together
_STEP = 8 * _TILE  # rows that visit a panel while it is in the first-level cache
_BATCH = 42 * _STEP  # rows that are sorted together by the lists that they visit
_VISITS_PER_ROW = 32  # a batch ends early if its rows visit more lists than this on average
_FAR, _LARGEST = np.float32(np.inf), np.float32(2.0**50)

_Sums = tuple[Vector, Vector]


class Placing(NamedTuple):
    """A change of coordinates that turns a value x into (x - origin) * factor, near 1 for most rows."""

    origins: Array
    factors: Array


class Panels(NamedTuple):
    """Rounded points, laid out for scoring."""

    values: Array  # panels x pairs of columns x PANEL; each 32-bit integer holds two columns
    units: Array  # -2 times what the integer 1 stands for
    norms: Array  # |c|^2, infinite for a place that only pads its panel


class Lists(NamedTuple):
    """Centers in lists, and the mean of each list."""

    means: Panels
    centers: Panels
    starts: Array  # the first panel of each list, and the end of the last
    labels: Array  # the cluster at each place of the centers' panels, as float32


class _Rounded(NamedTuple):
    """Rounded rows."""

    halves: Array  # rows x columns, in 16 bits
    values: Array  # the same memory, as rows x pairs of columns
    units: Array  # what the integer 1 stands for
    norms: Array  # |x|^2, or NaN for a row that could not be rounded
    placed: Array  # scratch for one row, padded with zeros
    limit: np.float32  # the largest integer, at which the sums of products still fit in 32 bits


class _Scratch(NamedTuple):
    """The working arrays of a search."""

    scores: Array  # _STEP rows x the places of the means' panels
    best: Array  # each row's least score so far
    visits: Array  # pairs of a row and a list that it visits
    visitors: Array  # the same rows, sorted by list
    ends: Array  # of each list's visitors


def _rounded(count: int, width: int) -> _Rounded:
    halves = np.zeros((count, width + width % 2), np.int16)
    placed = aligned(width + -width % 16, dtype=np.float32, zeros=True)
    limit = np.float32(min(math.isqrt((2**31 - 1) // width), 2**15 - 1))
    units, norms = np.zeros((2, count), np.float32)
    return _Rounded(halves, halves.view(np.int32), units, norms, placed, limit)


def panels_of(points: Array, placing: Placing, places: Array, n_panels: int) -> Panels:
    """Round the points, and put each at its place among so many panels."""
    rounded = _rounded(len(points), points.shape[1])
    _round_rows(points, 0, len(points), placing, rounded, 0)
    values = aligned(n_panels, rounded.values.shape[1], PANEL, dtype=np.int32, zeros=True)
    values[places // PANEL, :, places % PANEL] = rounded.values
    units, norms = np.zeros(n_panels * PANEL, np.float32), np.full(n_panels * PANEL, _FAR)
    units[places], norms[places] = -2 * rounded.units, np.where(np.isnan(rounded.norms), _FAR, rounded.norms)
    return Panels(values, units, norms)


def search(numeric: Array, placing: Placing, lists: Lists, reach: float, own: int = -1) -> tuple[Array, int]:
    """Return each row's nearest center in the lists that it visits, and how many centers were scored in all.

    A row visits the lists whose means are at most 1 + `reach` times as far, in squared distance, as the
    nearest. If the rows are the centers themselves from number `own` on, each one passes over itself.
    """
    n_lists, count = len(lists.starts) - 1, min(len(numeric), _BATCH)
    n_visits = count * min(_VISITS_PER_ROW, n_lists) + _STEP * n_lists
    scratch = _Scratch(
        aligned(_STEP * lists.means.norms.size, dtype=np.float32),
        np.empty(count, np.float32),
        np.empty((n_visits, 2), np.int32),
        np.zeros(n_visits + _STEP, np.int32),
        np.empty(n_lists + 1, np.int64),
    )
    labels, rounded = np.full(len(numeric), UNDONE, np.int32), _rounded(count, numeric.shape[1])
    return labels, _search(numeric, placing, lists, np.float32(reach), own, rounded, scratch, labels)


@kernel
def _search(
    numeric: Array,
    placing: Placing,
    lists: Lists,
    reach: np.float32,
    own: int,
    rounded: _Rounded,
    scratch: _Scratch,
    labels: Array,
) -> int:
    first, scored, room = as_index(0), as_index(0), len(scratch.visits) - _STEP * (lists.starts.size - 1)
    while first < len(labels):
        held = n_visits = as_index(0)
        while held < min(_BATCH, len(labels) - first) and n_visits <= room:
            count = min(_STEP, len(labels) - first - held)
            _round_rows(numeric, first + held, count, placing, rounded, held)
            n_visits = _choose_lists(rounded, held, count, lists, reach, scratch, n_visits)
            held += count
        _sort_visits(scratch, n_visits)
        scratch.best[:] = _FAR
        scored += _visit_lists(rounded, lists, own + first if own >= 0 else -_BATCH, scratch, labels[first:])
        scored += held * lists.means.norms.size
        first += held
    return scored


@kernel
def _round_rows(numeric: Array, first: int, count: int, placing: Placing, into: _Rounded, at: int) -> None:
    """Round each row so that its largest value becomes the limit."""
    (origins, factors), placed, width = placing, into.placed, numeric.shape[1]
    for i in range(count):
        row, out = numeric[first + i], into.halves[at + i]
        for j in range(width):
            placed[j] = (row[j] - origins[j]) * factors[j]
        lowest = total = zero = splat(np.float32(0), 16)
        for j in range(0, placed.size, 16):
            prefetch(numeric, (first + i + 2) * width + j)
            negative = zero - absolute(load(placed, j, 16))
            lowest, total = if_less(negative, lowest, negative, lowest), total + negative
        if not -sum_of(total) < _LARGEST:
            into.norms[at + i] = np.nan
            continue
        unit = max(-least_of(lowest), np.float32(1) / _LARGEST) / into.limit
        scale, square = np.float32(1) / unit, np.int32(0)
        for j in range(width):
            value = np.int32(np.rint(placed[j] * scale))
            out[j], square = value, np.int32(square + value * value)
        into.units[at + i], into.norms[at + i] = unit, np.float32(square) * unit * unit


@operation
def _portable_pair_products(_: Any, x: Any, y: Any) -> Any:
    """Return what `pair_products` does, on a CPU that has no instruction for it."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        shift = args[0].type([ir.IntType(32)(16)] * x.lanes)
        lows = (builder.ashr(builder.shl(value, shift), shift) for value in args)
        highs = (builder.ashr(value, shift) for value in args)
        return builder.add(builder.mul(*lows), builder.mul(*highs))

    return x(x, y), emit


_products = pair_products if HAS_PAIR_PRODUCTS else _portable_pair_products


@inlined
def _add_products(sums: _Sums, centers: _Sums, values: Array, at: int) -> _Sums:
    x = splat(item(values, at), LANES)
    return sums[0] + _products(centers[0], x), sums[1] + _products(centers[1], x)


@part
def _score(
    rounded: _Rounded, rows: Array, count: int, panels: Panels, panel: int, scores: Array, stride: int
) -> None:
    """Write |c|^2 - 2<x,c> for the first `count` listed rows at one panel, `stride` apart for each row."""
    values, pairs, zero = rounded.values, rounded.values.shape[1], splat(np.int32(0), LANES)
    for t in range(0, count, _TILE):
        r0, r1, r2 = item(rows, t) * pairs, item(rows, t + 1) * pairs, item(rows, t + 2) * pairs
        r3, r4, r5 = item(rows, t + 3) * pairs, item(rows, t + 4) * pairs, item(rows, t + 5) * pairs
        for k in range(0, PANEL, 2 * LANES):
            a = b = c = d = e = f = (zero, zero)
            for j in range(pairs):
                at = (panel * pairs + j) * PANEL + k
                centers = load(panels.values, at, LANES), load(panels.values, at + LANES, LANES)
                a, b = _add_products(a, centers, values, r0 + j), _add_products(b, centers, values, r1 + j)
                c, d = _add_products(c, centers, values, r2 + j), _add_products(d, centers, values, r3 + j)
                e, f = _add_products(e, centers, values, r4 + j), _add_products(f, centers, values, r5 + j)
            tile = (a, b, c, d, e, f)
            for i in range(_TILE):
                unit = splat(item(rounded.units, item(rows, t + i)), LANES)
                for half in (0, 1):
                    at = k + half * LANES
                    units = load(panels.units, panel * PANEL + at, LANES)
                    norms = load(panels.norms, panel * PANEL + at, LANES)
                    store(
                        scores,
                        (t + i) * stride + at,
                        convert(tile[i][half], np.float32) * unit * units + norms,
                    )


@part
def _choose_lists(
    rounded: _Rounded, first: int, count: int, lists: Lists, reach: np.float32, scratch: _Scratch, held: int
) -> int:
    """Append to the visits those of some rounded rows, and return the new number of visits."""
    scores, rows, places = scratch.scores, scratch.visitors, lists.means.norms.size
    for t in range(_STEP):
        rows[t] = first + min(t, count - 1)
    for panel in range(places // PANEL):
        _score(rounded, rows, count, lists.means, panel, scores[panel * PANEL :], places)
    for t in range(count):
        least, norm = splat(_FAR, PANEL), rounded.norms[first + t]
        for k in range(0, places, PANEL):
            new = load(scores, t * places + k, PANEL)
            least = if_less(new, least, new, least)
        limit = least_of(least) + reach * max(least_of(least) + norm, np.float32(0))
        for k in range(0, places if limit < _FAR and norm == norm else 0, PANEL):
            bits = unless_less(splat(limit, PANEL), load(scores, t * places + k, PANEL))
            while bits:
                scratch.visits[held, 0], scratch.visits[held, 1] = first + t, k + lowest_bit(bits)
                bits, held = bits & (bits - 1), held + 1
    return held


@part
def _sort_visits(scratch: _Scratch, count: int) -> None:
    visits, ends = scratch.visits, scratch.ends
    ends[:] = 0
    for i in range(count):
        ends[visits[i, 1] + 1] += 1
    for k in range(1, ends.size):
        ends[k] += ends[k - 1]
    for i in range(count):
        scratch.visitors[ends[visits[i, 1]]] = visits[i, 0]
        ends[visits[i, 1]] += 1


@part
def _visit_lists(rounded: _Rounded, lists: Lists, own: int, scratch: _Scratch, labels: Array) -> int:
    """Score each list for its visitors, label them, and return the number of scores.

    Row r of the batch passes over center `own` + r.
    """
    scores, best, scored, start = scratch.scores, scratch.best, as_index(0), as_index(0)
    for k in range(lists.starts.size - 1):
        for first in range(start, scratch.ends[k], _STEP):
            rows, count = scratch.visitors[first:], min(_STEP, scratch.ends[k] - first)
            for panel in range(lists.starts[k], lists.starts[k + 1]):
                _score(rounded, rows, count, lists.centers, panel, scores, as_index(PANEL))
                clusters = load(lists.labels, panel * PANEL, PANEL)
                for t in range(count):
                    row = as_index(item(rows, t))
                    apart = absolute(clusters - splat(np.float32(own + row), PANEL))
                    new = if_less(
                        apart, splat(np.float32(1), PANEL), splat(_FAR, PANEL), load(scores, t * PANEL, PANEL)
                    )
                    if unless_less(splat(item(best, row), PANEL), new) and least_of(new) < item(best, row):
                        best[row] = least_of(new)
                        place = panel * PANEL + lowest_bit(unless_less(splat(best[row], PANEL), new))
                        labels[row] = item(lists.labels, place)
                scored += count * PANEL
        start = scratch.ends[k]
    return scored
