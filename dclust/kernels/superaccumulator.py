"""Kernels for exact sums of any float64 values, the format of `engine.accumulators.Superaccumulator`.

A strip of values is cut, from the top, into layers of 50 bits. Each layer is summed in one integer and put
into bins of BIN_BITS bits that span all of float64: bin b counts units of 2^(BIN_BITS b + LOWEST_EXPONENT).
"""

import numpy as np

from dclust.kernels.jit import Array, as_index, inlined, kernel, part
from dclust.kernels.simd import (
    LANES,
    Vector,
    absolute,
    as_integers,
    bits_of,
    convert,
    fill,
    from_bits,
    if_less,
    if_nan,
    item,
    least_of,
    load,
    load_columns,
    product_error,
    splat,
    store,
    sum_of,
)

BINS, BIN_BITS, LOWEST_EXPONENT = 68, 32, -1074
STRIP = 256
_WIDE = 8  # lanes
_TOO_LARGE = 2043 << 52
_LOW = 2**BIN_BITS - 1

# Where each strip of values lies in the scratch array. The first four are columns. They are not plain
# integers, since numba would compile a function again for each constant that it is given.
_WEIGHTS, _ABSENT, _PRODUCTS, _ERRORS, _SQUARES, _SQUARE_ERRORS = (as_index(n * STRIP) for n in range(4, 10))
_SCRATCH = 10 * STRIP


@inlined
def _less(x: Vector, y: Vector) -> Vector:
    return if_less(x, y, x, y)


@inlined
def _larger(x: Vector, y: Vector) -> Vector:
    return if_less(y, x, x, y)


@inlined
def _largest_of(x: Vector) -> float:
    largest: float = -least_of(fill(x, 0) - x)
    return largest


@part
def _add(values: Array, start: int, stop: int, largest: float, bins: Array, column: int) -> None:
    """Add whole vectors of values, none larger than `largest`, to a column of bins. This overwrites them."""
    while 0 < bits_of(largest) < _TOO_LARGE:
        exponent = (bits_of(largest) >> 52) + 2
        # Adding this rounds a value to the layer, and leaves it as an integer in the low bits.
        lift, left = splat(from_bits(exponent << 52 | 1 << 51), _WIDE), splat(0.0, _WIDE)
        totals = as_integers(left)
        for i in range(start, stop, _WIDE):
            x = load(values, i, _WIDE)
            lifted = x + lift
            x = x - (lifted - lift)
            store(values, i, x)
            totals, left = totals + (as_integers(lifted) - as_integers(lift)), _larger(absolute(x), left)
        total, largest = sum_of(totals), _largest_of(left)
        at, shift = (exponent - 1) >> 5, (exponent - 1) & 31
        low, high = (total & _LOW) << shift, (total >> BIN_BITS) << shift
        bins[at, column] += low & _LOW
        bins[at + 1, column] += (low >> BIN_BITS) + (high & _LOW)
        bins[at + 2, column] += high >> BIN_BITS
        if exponent == 2:  # half of the last unit is still a float64, the smallest one
            for i in range(start, stop):
                bins[0, column] += (values[i] > 0) - (values[i] < 0)
            return


@part
def _multiply(strips: Array, x: int, y: int, count: int, products: int, errors: int) -> tuple[float, float]:
    """Store the products of two strips and their rounding errors, and return the largest size of each."""
    largest = largest_error = splat(0.0, _WIDE)
    for i in range(0, count, _WIDE):
        a, b = load(strips, x + i, _WIDE), load(strips, y + i, _WIDE)
        error = product_error(a, b, a * b)
        store(strips, products + i, a * b)
        store(strips, errors + i, error)
        largest, largest_error = _larger(absolute(a * b), largest), _larger(absolute(error), largest_error)
    return _largest_of(largest), _largest_of(largest_error)


@part
def _add_products(strips: Array, x: int, y: int, count: int, bins: Array, column: int) -> None:
    """Add the exact products of two strips to a column of bins."""
    largest, largest_error = _multiply(strips, x, y, count, _SQUARES, _SQUARE_ERRORS)
    _add(strips, _SQUARES, _SQUARES + count, largest, bins, column)
    _add(strips, _SQUARE_ERRORS, _SQUARE_ERRORS + count, largest_error, bins, column)


def add_moments(numeric: Array, weights: Array, bins: Array, ranges: Array, n_missing: Array) -> None:
    """Add up, for each column, the weights w of its missing values, w x, and w x^2, all exactly.

    `bins` is 3 x BINS x columns. `ranges` receives the minimum, the maximum and the least absolute value
    above zero, over the rows of positive weight. `n_missing` counts the missing values of all rows. One loop
    does all this, so that the profile reads each value once.
    """
    _add_moments(numeric, weights, bins, ranges, n_missing, np.empty(_SCRATCH), np.empty(STRIP, np.int64))


@kernel
def _add_moments(
    numeric: Array, weights: Array, bins: Array, ranges: Array, n_missing: Array, strips: Array, starts: Array
) -> None:
    rows, width = numeric.shape
    for first in range(0, rows, STRIP):
        count = STRIP if first + STRIP < rows else rows - first
        padded = (count + 15) & -16  # with the last row, at no weight
        for i in range(padded):
            starts[i] = (first + (i if i < count else count - 1)) * width
            strips[_WEIGHTS + i] = 0.0 if i >= count else item(weights, first + i) if weights.size else 1.0
        for j in range(width):
            x = _fetch(numeric, starts, padded, j, strips)
            last_is_missing = strips[x + count - 1] != strips[x + count - 1]
            largest, missing, heaviest_missing = _note_range(strips, x, padded, ranges, j)
            n_missing[j] += missing - (padded - count) * last_is_missing
            _add(strips, _ABSENT, _ABSENT + padded, heaviest_missing, bins[0], j)
            weighted = x
            if weights.size:
                weighted = _PRODUCTS
                largest, largest_error = _multiply(strips, _WEIGHTS, x, padded, _PRODUCTS, _ERRORS)
                _add_products(strips, _ERRORS, x, padded, bins[2], j)
                _add(strips, _ERRORS, _ERRORS + padded, largest_error, bins[1], j)
            _add_products(strips, weighted, x, padded, bins[2], j)
            _add(strips, weighted, weighted + padded, largest, bins[1], j)


@part
def _fetch(numeric: Array, starts: Array, count: int, column: int, strips: Array) -> int:
    """Copy a column into a strip, with the next three if there are so many, and return where it lies."""
    if column >= numeric.shape[1] & -4:
        for i in range(count):
            strips[i] = item(numeric, starts[i] + column)
        return 0
    if column & 3 == 0:
        for i in range(0, count, LANES):
            a, b, c, d = load_columns(numeric, starts, i, column, 4)
            store(strips, i, convert(a, np.float64))
            store(strips, i + STRIP, convert(b, np.float64))
            store(strips, i + 2 * STRIP, convert(c, np.float64))
            store(strips, i + 3 * STRIP, convert(d, np.float64))
    return (column & 3) * STRIP


@part
def _note_range(strips: Array, at: int, count: int, ranges: Array, column: int) -> tuple[float, int, float]:
    """Update a column's range, and replace its missing values by zeros, noting their weights.

    Returns the largest absolute value, the number of missing values, and the largest weight of one.
    """
    zero, far = splat(0.0, _WIDE), splat(np.inf, _WIDE)
    low, high, least, missing, heaviest = far, zero - far, far, zero, zero
    for i in range(0, count, _WIDE):
        x, weight = load(strips, at + i, _WIDE), load(strips, _WEIGHTS + i, _WIDE)
        absent = if_nan(x, weight, zero)
        store(strips, _ABSENT + i, absent)
        missing, heaviest = missing + if_nan(x, fill(x, 1), zero), _larger(absent, heaviest)
        x = if_less(zero, weight, x + zero, fill(x, np.nan))  # which loses every comparison
        low, high = _less(x, low), _larger(x, high)
        least = _less(if_less(zero, absolute(x), absolute(x), far), least)
        store(strips, at + i, if_nan(x, zero, x))
    lowest, highest = least_of(low), _largest_of(high) + 0.0
    ranges[0, column] = min(ranges[0, column], lowest)
    ranges[1, column] = max(ranges[1, column], highest)
    ranges[2, column] = min(ranges[2, column], least_of(least))
    return max(highest, -lowest), int(sum_of(missing)), _largest_of(heaviest)


def add_by_group(values: Array, ends: Array, bins: Array) -> None:
    """Add consecutive runs of values, which must lie below 2^1020, each to its own column of bins."""
    _add_runs(values, ends, bins, np.empty(STRIP))


@kernel
def _add_runs(values: Array, ends: Array, bins: Array, strip: Array) -> None:
    start = 0
    for group in range(ends.size):
        for first in range(start, ends[group], STRIP):
            count = min(STRIP, ends[group] - first)
            largest = splat(0.0, _WIDE)
            store(strip, (count - 1) & -_WIDE, largest)
            for i in range(count):
                strip[i] = item(values, first + i)
            for i in range(0, count, _WIDE):
                largest = _larger(absolute(load(strip, i, _WIDE)), largest)
            _add(strip, as_index(0), count, _largest_of(largest), bins, group)
        start = ends[group]
