"""Histograms from which a column's Minkowski center follows, and which can be merged in any order.

Bins widen in proportion to their distance from an origin, the last estimate of the center, so the summary is
finest where it matters. A bin holds its weight as an integer, its least value, and minus its largest.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, kernel, part
from dclust.kernels.powers import WIDTH, power
from dclust.kernels.simd import absolute, bits_of, if_less, item, lane, load, splat, store
from dclust.kernels.vector_math import filled

_ONE = 1023 << 52  # the bits of 1.0
_SIGNS = np.array([1.0, -1.0])
_GAUSS = 0.5 / 3**0.5  # two points so far from a bin's middle stand for values spread evenly over it
_PRECISION = 2.0**-46  # of a root, as a fraction of the extent


class Binning(NamedTuple):
    """The exponent of the distance, the fineness of the bins, and the factor that makes weights integers."""

    r: float
    digits: int  # an octave has 2^digits bins
    weight_scale: float


@kernel
def summarize(
    numeric: Array,
    weights: Array,
    rows: Array,
    frame: Array,
    binning: Binning,
    bin_weights: Array,
    ends: Array,
    terms: Array,
    spare: Array,
) -> None:
    """Add one cluster's rows to `bin_weights`, by column and bin, and to `ends`, which has a pair for each.

    `frame` holds each column's origin, its factor, and the inverse of the distance at which bins end. For
    the scaled deviations e, `terms` receives w sign(e) |e|^(r-1), then w |e|^r, as columns x padded rows.
    """
    r, digits, weight_scale = binning
    width, half, length = numeric.shape[1], bin_weights.size // numeric.shape[1] // 2, terms.shape[1]
    own, values, zero = terms[2 * width], terms[2 * width + 1], filled(0.0)
    amounts, places = spare[0], spare[1]
    for i in range(length):
        own[i] = 0.0 if i >= rows.size else item(weights, rows[i]) if weights.size else 1.0
        amounts[i], values[i] = np.ceil(own[i] * weight_scale), np.nan
    for j in range(width):
        origin, factor, zoom, steps = frame[0, j], frame[1, j], frame[2, j], terms[j]
        for i in range(rows.size):
            values[i] = np.float64(item(numeric, item(rows, i) * width + j)) + 0.0
        for i in range(length):
            deviation = values[i] - origin
            steps[i] = deviation * factor if deviation == deviation else 0.0
            rank = ((bits_of(abs(deviation) * zoom) - _ONE) >> (52 - digits)) + half
            places[i] = (2 * j + 1) * half + (min(max(rank, 0), half - 1) ^ (bits_of(deviation) >> 63))
        for i in range(rows.size):
            x, at = values[i], places[i]
            if x == x:
                bin_weights[np.uint64(at)] += amounts[i]
                new, old = splat(x, 2) * load(_SIGNS, 0, 2), load(ends, 2 * at, 2)
                store(ends, 2 * at, if_less(new, old, new, old))
        for i in range(0, length, WIDTH):
            step, pull = load(steps, i, WIDTH), load(own, i, WIDTH)
            if r != 1:
                pull = pull * power(step, r - 1)
            store(steps, i, if_less(step, zero, zero - pull, pull))
            store(terms, (width + j) * length + i, pull * absolute(step))


@part
def _total(places: Array, amounts: Array, count: np.int64, center: float, r: float, sign: float) -> float:
    """Return the sum of w |e|^r around a center, with the terms of negative e multiplied by `sign`."""
    sums = zero = filled(0.0)
    for i in range(0, count, WIDTH):
        step = load(places, i, WIDTH) - filled(center)
        term = load(amounts, i, WIDTH) * power(step, r)
        sums = sums + if_less(step, zero, term * filled(sign), term)
    total = 0.0
    for i in range(WIDTH):
        total += lane(sums, i)
    return total


@kernel
def solve(
    bin_weights: Array,
    ends: Array,
    frame: Array,
    binning: Binning,
    pulls: Array,
    found: Array,
    scratch: Array,
) -> None:
    """Estimate the Minkowski center of each histogram, which is a row of `bin_weights`.

    A column of `found` receives the center, how far it may be off, its distance to the farthest value, and
    the sums of w |e|^r that the bins give around it and around the origin. `pulls` are the exact sums of w
    sign(e) |e|^(r-1), by which the bins' own error is taken out.
    """
    r, _, weight_scale = binning
    places, amounts, pairs, halves = scratch[0], scratch[1], scratch[2], scratch[3]
    for cell in range(bin_weights.shape[0]):
        origin, factor = frame[0, cell], frame[1, cell]
        count, low, high = np.int64(0), origin, origin
        for at in range(bin_weights.shape[1]):
            if bin_weights[cell, at]:
                least, high = ends[cell, at, 0], 0.0 - ends[cell, at, 1]
                low = low if count else least
                place = (least + (high - least) / 2 - origin) * factor
                reach = (high - least) * factor * _GAUSS
                places[count], amounts[count] = place, bin_weights[cell, at] / weight_scale
                pairs[2 * count], pairs[2 * count + 1] = place - reach, place + reach
                halves[2 * count] = halves[2 * count + 1] = amounts[count] / 2
                count += 1
        for i in range(WIDTH):
            places[count + i] = amounts[count + i] = pairs[2 * count + i] = halves[2 * count + i] = 0
        center, doubt = low, 0.0
        if low < high and r == 1:
            center, doubt = _median(bin_weights[cell], ends[cell])
        elif low < high:
            bounds = (low - origin) * factor, (high - origin) * factor
            center = origin + _root(places, amounts, count, r, pulls[cell], *bounds) / factor
            center = low if center < low else high if center > high else center
            doubt = abs(center - origin)
        found[0, cell], found[1, cell] = center, doubt
        found[2, cell] = high - center if high - center > center - low else center - low
        found[3, cell] = _total(pairs, halves, 2 * count, (center - origin) * factor, r, 1.0)
        found[4, cell] = _total(pairs, halves, 2 * count, 0.0, r, 1.0)


@part
def _median(bin_weights: Array, ends: Array) -> tuple[float, float]:
    """Return the weighted median and how far it may be off.

    It is the midpoint of the middle pair, and is certain if it falls between bins or in a bin of one value.
    """
    total = below = 0
    for at in range(bin_weights.size):
        total += bin_weights[at]
    at = 0
    while 2 * (below + bin_weights[at]) < total:
        below += bin_weights[at]
        at += 1
    low, high = ends[at, 0], 0.0 - ends[at, 1]
    if 2 * (below + bin_weights[at]) > total:
        return low + (high - low) * ((total - 2 * below) / (2 * bin_weights[at])), high - low
    at += 1
    while not bin_weights[at]:
        at += 1
    return (high + ends[at, 0]) / 2, 0.0


@part
def _root(
    places: Array, amounts: Array, count: np.int64, r: float, pull: float, low: float, high: float
) -> float:
    """Find where the derivative of the cost is zero, by false position with the Illinois rule.

    Every third step bisects, since the slope may be infinite.
    """
    enough = (high - low) * _PRECISION
    error = pull - _total(places, amounts, count, 0.0, r - 1, -1.0) if low < 0 < high else 0.0
    at_low = _total(places, amounts, count, low, r - 1, -1.0) + error
    at_high = _total(places, amounts, count, high, r - 1, -1.0) + error
    side = 0
    for step in range(150):
        middle = low + (high - low) * (at_low / (at_low - at_high))
        if step % 3 == 2 or not low < middle < high:
            middle = low + (high - low) / 2
        value = _total(places, amounts, count, middle, r - 1, -1.0) + error
        if value == 0 or high - low <= enough:
            break
        if value > 0:
            low, at_low, at_high, side = middle, value, at_high / 2 if side > 0 else at_high, 1
        else:
            high, at_high, at_low, side = middle, value, at_low / 2 if side < 0 else at_low, -1
    return middle
