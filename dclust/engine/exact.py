"""Exact sums are Python integers in units of the smallest float64, so they add in any order."""

import numpy as np

from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.kernels.exact import BIN_BITS, BINS, LOWEST_EXPONENT, add_by_group

ONE = 2**-LOWEST_EXPONENT
_LARGEST = 1e297


def integers_of(bins: Array) -> Array:
    """An object array of one integer for each column of a kernel's bins."""
    totals = np.zeros(bins.shape[1], object)
    for index in np.flatnonzero(bins.any(axis=1)).tolist():
        totals += bins[index].astype(object) << BIN_BITS * index
    return totals


def exact_sum(values: Array) -> int:
    return int(_sums_of_runs(np.array(values, np.float64).reshape(-1), np.array([values.size]))[0])


def exact_sums(values: Array, groups: Array, count: int) -> Array:
    """The sum of each group from 0 to count - 1. Values of group -1 are left out."""
    shifted = (groups + 1).astype(np.min_scalar_type(count))  # NumPy sorts small integers in linear time
    ends = np.cumsum(np.bincount(shifted, minlength=count + 1))
    return _sums_of_runs(values[np.argsort(shifted, kind="stable")].astype(np.float64, copy=False), ends)[1:]


def _sums_of_runs(values: Array, ends: Array) -> Array:
    if values.size and not max(values.max(), -values.min()) < _LARGEST:
        raise InputError("input: its distances are too large for float64; rescale the columns")
    bins = np.zeros((BINS, len(ends)), np.int64)
    add_by_group(values, ends, bins)
    return integers_of(bins)


def as_float(total: int) -> float:
    """Correctly rounded."""
    return float(total / ONE)


def as_floats(totals: Array) -> Array:
    return np.asarray(totals / ONE, np.float64)
