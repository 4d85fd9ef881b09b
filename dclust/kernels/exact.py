"""Sums without rounding, so that their order cannot matter. They need no knowledge of the values' range.

A strip of values is cut, from the top, into layers of 50 bits. Each layer is summed in one integer and put
into bins of BIN_BITS bits that span all of float64: bin b counts units of 2^(BIN_BITS b + LOWEST_EXPONENT).
"""

import numpy as np

from dclust.kernels.jit import Array, kernel, part
from dclust.kernels.simd import bits_of, from_bits, item, product_error

BINS, BIN_BITS, LOWEST_EXPONENT = 68, 32, -1074
STRIP = 256
_MAGNITUDE = 2**63 - 1
_TOO_LARGE = 2043 << 52
_LOW = 2**BIN_BITS - 1


@part
def _add(values: Array, count: int, bins: Array, column: int) -> None:
    """Add the first values, which must lie below 2^1020, to a column of bins. The values are used up."""
    largest = 0
    for i in range(count):
        size = bits_of(values[i]) & _MAGNITUDE
        largest = size if size > largest else largest
    while 0 < largest < _TOO_LARGE:
        exponent = (largest >> 52) + 2
        # Adding this rounds a value to the layer, and leaves it as an integer in the low bits.
        lift = from_bits(exponent << 52 | 1 << 51)
        total = largest = 0
        for i in range(count):
            lifted = values[i] + lift
            values[i] -= lifted - lift
            total += bits_of(lifted) - bits_of(lift)
            size = bits_of(values[i]) & _MAGNITUDE
            largest = size if size > largest else largest
        at, shift = (exponent - 1) >> 5, (exponent - 1) & 31
        low, high = (total & _LOW) << shift, (total >> BIN_BITS) << shift
        bins[at, column] += low & _LOW
        bins[at + 1, column] += (low >> BIN_BITS) + (high & _LOW)
        bins[at + 2, column] += high >> BIN_BITS
        if exponent == 2:  # half of the last unit is still a float64, the smallest one
            for i in range(count):
                bins[0, column] += (values[i] > 0) - (values[i] < 0)
            return


@part
def _multiply(x: Array, y: Array, count: int, products: Array, errors: Array) -> None:
    for i in range(count):
        products[i] = x[i] * y[i]
        errors[i] = product_error(x[i], y[i], products[i])


@kernel
def add_moments(
    numbers: Array, weights: Array, bins: Array, ranges: Array, gaps: Array, scratch: Array
) -> None:
    """Of each column, over the rows with a weight: exact sums of w for gaps, and of w x and w x^2.

    `bins` is 3 x BINS x columns. `ranges` receives the least and largest value and the least size but zero.
    `gaps` counts missing values in all rows.
    """
    x, w, absent, wx, wx_error, square, square_error = (
        scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6],
    )  # fmt: skip
    rows, width = numbers.shape
    for first in range(0, rows, STRIP):
        count = STRIP if first + STRIP < rows else rows - first
        for i in range(count):
            w[i] = item(weights, first + i) if weights.size else 1.0
        for j in range(width):
            for i in range(count):
                x[i] = item(numbers, (first + i) * width + j)
            missing = _note_range(x, w, count, absent, ranges, j)
            if missing:
                gaps[j] += missing
                _add(absent, count, bins[0], j)
            if weights.size:
                _multiply(w, x, count, wx, wx_error)
                _multiply(wx_error, x, count, square, square_error)
                _add(square, count, bins[2], j)
                _add(square_error, count, bins[2], j)
                _add(wx_error, count, bins[1], j)
            weighted = wx if weights.size else x
            _multiply(weighted, x, count, square, square_error)
            _add(square, count, bins[2], j)
            _add(square_error, count, bins[2], j)
            _add(weighted, count, bins[1], j)


@part
def _note_range(x: Array, w: Array, count: int, absent: Array, ranges: Array, column: int) -> int:
    """Also turn gaps into zeros, noting their weights. It compares integers, which can be vectorised."""
    low, high, least, missing = _MAGNITUDE, -_MAGNITUDE, _MAGNITUDE, 0
    for i in range(count):
        gap = x[i] != x[i]
        counts = (w[i] > 0) & (not gap)
        missing += gap
        absent[i] = w[i] if gap else 0.0
        x[i] = x[i] if counts else 0.0
        size = bits_of(x[i]) & _MAGNITUDE
        rank = -size if x[i] < 0 else size
        for_low, for_high = (rank, rank) if counts else (_MAGNITUDE, -_MAGNITUDE)
        for_least = size if size else _MAGNITUDE
        low = for_low if for_low < low else low
        high = for_high if for_high > high else high
        least = for_least if for_least < least else least
    if low <= high:
        ranges[0, column] = np.minimum(ranges[0, column], from_bits(low) if low >= 0 else -from_bits(-low))
        ranges[1, column] = np.maximum(ranges[1, column], from_bits(high) if high >= 0 else -from_bits(-high))
    if least < _MAGNITUDE:
        ranges[2, column] = np.minimum(ranges[2, column], from_bits(least))
    return missing


@kernel
def add_by_group(values: Array, ends: Array, bins: Array) -> None:
    """Sum consecutive runs of values, each into its column of bins. The values are used up."""
    start = 0
    for group in range(ends.size):
        for first in range(start, ends[group], STRIP):
            _add(values[first:], STRIP if first + STRIP < ends[group] else ends[group] - first, bins, group)
        start = ends[group]
