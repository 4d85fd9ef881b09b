"""The search for each sparse row's nearest center.

The screen holds the centers at unit length in float32, column by column, so each stored value of a row takes
one multiply-add for sixteen centers. That gives the row's cosine with each center, and from it bounds on
their distance. Only where those leave the label in doubt is the row measured exactly (`sparse_distances`).
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.bounds import SHRINK, State, record
from dclust.kernels.jit import Array, aligned, as_index, inlined, kernel, part
from dclust.kernels.simd import Vector, convert, item, load, multiply_add, prefetch, splat, store
from dclust.kernels.sparse_distances import HIGH, SparseTargets, distance

_GROUP = 16  # centers in one vector
_COLUMNS = 64  # of the centers are transposed at a time
_TINY = 2.0**-900  # a squared length below this may have lost digits, and then proves nothing
_LARGEST_MARGIN = 2.0**90


class SparseScreen(NamedTuple):
    """The centers as the screen takes them. Their number is padded to a multiple of 16."""

    slots: Array  # each column's row in `units`; 0, which holds zeros, if no center has a value there
    units: Array  # slots x centers, in float32
    norms: Array  # each center's length


def sparse_screen_of(targets: SparseTargets) -> SparseScreen:
    """Lay the centers out for the screen, whose size follows the columns in which they have values."""
    count, width = targets.centers.shape
    slots, norms = np.zeros(width, np.int32), np.zeros(count + -count % _GROUP)
    n_slots = _number_columns(targets.centers, slots)
    norms[:count] = np.sqrt(targets.lengths[HIGH])
    units = aligned(n_slots, len(norms), dtype=np.float32, zeros=True)
    _fill_units(targets, norms, slots, units)
    return SparseScreen(slots, units, norms)


@kernel
def _number_columns(centers: Array, slots: Array) -> int:
    count, width = centers.shape
    for k in range(count):
        for j in range(width):
            slots[j] |= item(centers, k * width + j) != 0
    n_slots = 1
    for j in range(width):
        slots[j], n_slots = slots[j] * n_slots, n_slots + slots[j]
    return n_slots


@kernel
def _fill_units(targets: SparseTargets, norms: Array, slots: Array, units: Array) -> None:
    count, width = targets.centers.shape
    for first in range(0, width, _COLUMNS):
        for k in range(count):
            shrink = 1 / norms[k] if norms[k] ** 2 > _TINY else 0.0
            for j in range(first, min(first + _COLUMNS, width)):
                unit = item(targets.centers, k * width + j) * item(targets.factors, j) * shrink
                units[np.uint64(item(slots, j)), np.uint64(k)] = unit


def assign_sparse(
    arrays: tuple[Array, Array, Array],
    listed: Array,
    targets: SparseTargets,
    screen: SparseScreen,
    zoom: float,
    state: State,
) -> int:
    """Update the labels and margins of the listed rows in `state`, and return the number of moves."""
    longest, padded = int(np.diff(arrays[0]).max(initial=0)), len(screen.norms)
    scratch = np.empty(longest), np.empty(longest, np.int64), aligned(2, padded)
    return _assign(*arrays, listed, targets, screen, zoom, state, *scratch)


@kernel
def _assign(
    indptr: Array,
    indices: Array,
    data: Array,
    listed: Array,
    targets: SparseTargets,
    screen: SparseScreen,
    zoom: float,
    state: State,
    scaled: Array,
    starts: Array,
    bounds: Array,
) -> int:
    count, moved, is_exact = targets.centers.shape[0], as_index(0), state.nearest_two.shape[0] > 0
    for row in listed:
        first, stop = indptr[row], indptr[row + 1]
        square = _fetch(indices, data, first, stop, targets, screen, scaled, starts)
        _bound(scaled, starts, stop - first, square, screen, bounds)
        lower, upper = bounds[0], bounds[1]

        label, best, second = as_index(0), np.inf, np.inf
        for k in range(count):
            label, best, second = _least_two(label, best, second, k, item(upper, k))
        limit, least_other, n_doubts = second if is_exact else best, np.inf, 0
        for k in range(count):
            if item(lower, k) > limit:
                least_other = min(least_other, item(lower, k))
            else:
                n_doubts += 1

        second = np.inf
        if n_doubts > 1 or is_exact or best == np.inf:
            label, best = as_index(0), np.inf
            for k in range(count):
                if not item(lower, k) > limit:
                    exact = distance(indices, data, first, stop, targets, k)
                    label, best, second = _least_two(label, best, second, k, exact)
        if is_exact:
            state.nearest_two[row, 0], state.nearest_two[row, 1] = best, second
        margin = (math.sqrt(min(second, least_other)) * SHRINK - math.sqrt(best)) * zoom
        margin = _LARGEST_MARGIN if margin > _LARGEST_MARGIN else margin
        moved = record(state, moved, row, np.int32(label), np.float32(margin))
    return moved


@inlined
def _least_two(label: int, best: float, second: float, k: int, new: float) -> tuple[int, float, float]:
    """Bring the nearest center and the two least distances up to date. The earlier center wins a tie."""
    if new < best:
        return k, new, best
    return label, best, new if new < second else second


@inlined
def _fetch(
    indices: Array,
    data: Array,
    first: int,
    stop: int,
    targets: SparseTargets,
    screen: SparseScreen,
    scaled: Array,
    starts: Array,
) -> float:
    """Note a row's scaled values and where their columns lie in the screen. Return its squared length."""
    square, padded = 0.0, screen.norms.size
    for at in range(first, stop):
        j, place = item(indices, at), np.uint64(at - first)
        scaled[place] = x = item(data, at) * item(targets.factors, j & targets.mask)
        starts[place] = start = item(screen.slots, j) * padded
        prefetch(screen.units, start)
        prefetch(screen.units, start + padded - _GROUP)
        square += x * x
    return square


@part
def _bound(
    scaled: Array, starts: Array, n_values: int, square: float, screen: SparseScreen, bounds: Array
) -> None:
    """Fill `bounds` with a lower and an upper bound on a row's squared distance to each center.

    They are NaN for a row that lacks a value.
    """
    units, padded, norm = screen.units, screen.norms.size, math.sqrt(square)
    shrink, zero, k = 1 / norm if square > _TINY else 0.0, splat(np.float32(0), _GROUP), 0
    while k + 4 * _GROUP <= padded:
        a = b = c = d = zero
        for at in range(n_values):
            x, start = splat(np.float32(item(scaled, at) * shrink), _GROUP), item(starts, at) + k
            a = multiply_add(x, load(units, start, _GROUP), a)
            b = multiply_add(x, load(units, start + _GROUP, _GROUP), b)
            c = multiply_add(x, load(units, start + 2 * _GROUP, _GROUP), c)
            d = multiply_add(x, load(units, start + 3 * _GROUP, _GROUP), d)
        for cosines in (a, b, c, d):
            k = _store_bounds(cosines, n_values, norm, screen.norms, k, bounds)
    while k + 2 * _GROUP <= padded:
        a = b = zero
        for at in range(n_values):
            x, start = splat(np.float32(item(scaled, at) * shrink), _GROUP), item(starts, at) + k
            a = multiply_add(x, load(units, start, _GROUP), a)
            b = multiply_add(x, load(units, start + _GROUP, _GROUP), b)
        for cosines in (a, b):
            k = _store_bounds(cosines, n_values, norm, screen.norms, k, bounds)
    if k < padded:
        a = zero
        for at in range(n_values):
            x = splat(np.float32(item(scaled, at) * shrink), _GROUP)
            a = multiply_add(x, load(units, item(starts, at) + k, _GROUP), a)
        _store_bounds(a, n_values, norm, screen.norms, k, bounds)


@inlined
def _store_bounds(cosines: Vector, n_values: int, norm: float, norms: Array, k: int, bounds: Array) -> int:
    """Store the bounds for the 16 centers from k on, by the law of cosines, and return the next k.

    A cosine is off by one rounding for each value, and a few more. A row or center that is too tiny to be
    brought to unit length has the cosine 0, which is off by 1.
    """
    own, theirs = splat(norm, _GROUP), load(norms, k, _GROUP)
    squares, twice = own * own + theirs * theirs, (own + own) * theirs
    estimate = squares - twice * convert(cosines, np.float64)
    error = (n_values + 8) * 2.0**-23
    tiny = splat(4 * math.sqrt(_TINY), _GROUP)
    slack = twice * splat(error, _GROUP) + squares * splat(2.0**-28, _GROUP) + (own + theirs + tiny) * tiny
    store(bounds, k, estimate - slack)
    store(bounds, norms.size + k, estimate + slack)
    return k + _GROUP
