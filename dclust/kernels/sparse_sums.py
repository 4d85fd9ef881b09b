"""Exact sums of sparse rows: by cluster in fixed point, and by column in the bins of a superaccumulator.

They are the very sums that `fixed_point` and `superaccumulator` find for the same rows stored densely.
"""

import numpy as np

from dclust.kernels.fixed_point import LIFT
from dclust.kernels.jit import Array, as_index, inlined, kernel
from dclust.kernels.simd import bits_of, item, prefetch, product_error
from dclust.kernels.sparse_distances import compensated
from dclust.kernels.superaccumulator import BIN_BITS

SPARE_BINS = 2  # a term is written to the bin of its last bit, and to so many above
_AHEAD = 12  # values whose sums are on their way from memory
_COLUMNS = 512  # whose means are found at a time
_FRACTION_BITS = 52
_LOW = 2**BIN_BITS - 1


@kernel
def add_sparse_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    rows: Array,
    clusters: Array,
    sign: int,
    scales: Array,
    weight_scale: float,
    step: float,
    sums: Array,
    weight_sums: Array,
) -> None:
    """Add the listed rows to the sums of these clusters, or with the sign -1 take them out.

    The formats are those of `fixed_point.move_rows`.
    """
    _, n_limbs, width = sums.shape
    for i in range(rows.size):
        row, k = rows[i], np.uint64(clusters[i])
        weight = item(weights, row) if weights.size else 1.0
        if weight == 0:
            continue
        rest = weight * weight_scale
        factor, stop = rest / step if weights.size else 1.0, indptr[row + 1]
        for at in range(indptr[row], stop):
            ahead = item(indices, min(at + _AHEAD, stop - 1))
            prefetch(sums, clusters[i] * n_limbs * width + ahead)
            prefetch(sums, ((clusters[i] + 1) * n_limbs - 1) * width + ahead)
            j = np.uint64(item(indices, at))
            x = item(data, at) * scales[j]
            _add_limbs(x * factor, sign, step, sums, k, j)
            if weights.size:
                _add_limbs(product_error(x, factor, x * factor), sign, step, sums, k, j)
        for limb in range(weight_sums.shape[1]):
            whole = np.rint(rest)
            rest = (rest - whole) * step
            weight_sums[k, limb, 0] += sign * np.int64(whole)


@inlined
def _add_limbs(x: float, sign: int, step: float, sums: Array, k: np.uint64, j: np.uint64) -> None:
    for limb in range(sums.shape[1]):
        lifted = x + LIFT
        sums[k, np.uint64(limb), j] += sign * (bits_of(lifted) - bits_of(LIFT))
        x = (x - (lifted - LIFT)) * step
        if x == 0:
            return


def wide_means(sums: Array, weight_sums: Array, step: float, units: Array) -> Array:
    """Divide each cluster's sums by its weight as `fixed_point.divide` does, and multiply them by `units`.

    This takes many columns at once, since there may be far more of them than there are stored values.
    """
    out = np.empty((len(sums), sums.shape[2]))
    _divide(sums, weight_sums, step, units, np.empty(_COLUMNS), np.empty(_COLUMNS), out)
    return out


@kernel
def _divide(
    sums: Array, weight_sums: Array, step: float, units: Array, high: Array, low: Array, out: Array
) -> None:
    count, width = out.shape
    for k in range(count):
        _join(weight_sums, k, as_index(0), as_index(1), step, high, low)
        divisor, divisor_rest = compensated(high[0], 0.0, low[0])
        for first in range(0, width, _COLUMNS):
            size = min(_COLUMNS, width - first)
            _join(sums, k, first, size, step, high, low)
            means = out[k, first : first + size]
            for j in range(size):
                value, rest = compensated(high[j], 0.0, low[j])
                quotient = value / divisor
                back = quotient * divisor
                left = (
                    (value - back) - product_error(quotient, divisor, back) + rest - quotient * divisor_rest
                )
                means[j] = (quotient + left / divisor) * item(units, first + j)


@inlined
def _join(limbs: Array, k: int, first: int, size: int, step: float, high: Array, low: Array) -> None:
    """Find the values of some consecutive sums of a cluster, each as a float and a small remainder."""
    for j in range(size):
        high[j] = low[j] = 0
    unit = 1.0
    for limb in range(limbs.shape[1]):
        start = (k * limbs.shape[1] + limb) * limbs.shape[2] + first
        for j in range(size):
            whole = item(limbs, start + j)
            head = np.float64(whole)
            high[j], lost = compensated(high[j], 0.0, head * unit)
            low[j] += lost + np.float64(whole - np.int64(head)) * unit
        unit *= 1 / step


@kernel
def mark_columns(indices: Array, marks: Array) -> None:
    """Set the mark of each column in which a value is stored."""
    for j in indices:
        marks[np.uint64(j)] = 1


@kernel
def add_sparse_moments(
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    slots: Array,
    sums: Array,
    first_sum_bin: int,
    squares: Array,
    first_square_bin: int,
    ranges: Array,
) -> None:
    """Add up w x and w x^2 exactly for each column, over the rows of positive weight.

    The results have a row for each column's slot. `sums` and `squares` hold a window of consecutive bins,
    which must cover all terms. `ranges` receives the minimum, the maximum and the least absolute value of the
    stored values, and their number.
    """
    for row in range(indptr.size - 1):
        weight = item(weights, row) if weights.size else 1.0
        if weight == 0:
            continue
        for at in range(indptr[row], indptr[row + 1]):
            ahead = item(slots, item(indices, min(at + _AHEAD, indices.size - 1)))
            prefetch(sums, ahead * sums.shape[1] + 1)
            prefetch(squares, ahead * squares.shape[1] + 3)
            prefetch(ranges, ahead * 4)
            slot, x = np.uint64(item(slots, item(indices, at))), np.float64(item(data, at))
            ranges[slot, 0], ranges[slot, 1] = min(ranges[slot, 0], x), max(ranges[slot, 1], x)
            ranges[slot, 2], ranges[slot, 3] = min(ranges[slot, 2], abs(x)), ranges[slot, 3] + 1
            product = weight * x
            for term in (product, product_error(weight, x, product)):
                if term != 0:
                    _add_to_bins(term, sums, slot, first_sum_bin)
                    _add_to_bins(term * x, squares, slot, first_square_bin)
                    _add_to_bins(product_error(term, x, term * x), squares, slot, first_square_bin)


@inlined
def _add_to_bins(term: float, bins: Array, slot: np.uint64, first_bin: int) -> None:
    bits = bits_of(term)
    exponent = bits >> _FRACTION_BITS & 0x7FF
    whole = bits & 2**_FRACTION_BITS - 1 | (exponent > 0) << _FRACTION_BITS
    # A term that starts below the window, such as a rounding error, has only zeros there.
    place = max(exponent - 1, 0) - first_bin * BIN_BITS
    whole, place = whole >> min(max(-place, 0), 63), max(place, 0)
    whole = -whole if bits < 0 else whole
    at, shift = np.uint64(place // BIN_BITS), place % BIN_BITS
    low, high = (whole & _LOW) << shift, (whole >> BIN_BITS) << shift
    bins[slot, at] += low & _LOW
    bins[slot, at + np.uint64(1)] += (low >> BIN_BITS) + (high & _LOW)
    bins[slot, at + np.uint64(2)] += high >> BIN_BITS
