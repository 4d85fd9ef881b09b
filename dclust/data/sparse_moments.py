"""The exact moments and the ranges of sparse rows, held only for the columns in which they have values.

They are what a pass collects for the profile. A superaccumulator for each of millions of columns would not
fit in memory, so each sum holds only the few bins that the rows' values can reach.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dclust.engine.accumulators import SUPERACCUMULATOR
from dclust.engine.block import Array
from dclust.engine.sparse import SparseRows
from dclust.kernels.sparse_sums import SPARE_BINS, add_sparse_moments, mark_columns
from dclust.kernels.superaccumulator import BIN_BITS, LOWEST_EXPONENT

_NO_RANGE = np.inf, -np.inf, np.inf, 0
_DIGITS = 53
_MAX_UNCARRIED_ROWS = 2**26  # the terms of more rows could overflow a bin


@dataclass(frozen=True)
class Window:
    """Some consecutive bins of a superaccumulator, for each of several sums."""

    bins: Array  # sums x bins, lowest first
    first_bin: int

    @classmethod
    def for_products(cls, count: int, *ranges: tuple[float, float]) -> Self:
        """Return `count` empty sums that hold any product of one float from each range of absolute values."""
        lowest = sum(math.frexp(least)[1] - _DIGITS for least, _ in ranges)
        highest = sum(math.frexp(largest)[1] for _, largest in ranges) + 1 - _DIGITS
        first, last = (max(end - LOWEST_EXPONENT, 0) // BIN_BITS for end in (lowest, highest))
        return cls(np.zeros((count, last - first + 1 + SPARE_BINS), np.int64), first)

    def plus(self, own: Array | slice, other: "Window", theirs: Array | slice, count: int) -> "Window":
        """Return `count` sums, with these added at the positions `own`, and the others at `theirs`."""
        first = min(self.first_bin, other.first_bin)
        stop = max(each.first_bin + each.bins.shape[1] for each in (self, other))
        bins = np.zeros((count, stop - first), np.int64)
        for part, positions in (self, own), (other, theirs):
            bins[positions, part.first_bin - first : part.first_bin - first + part.bins.shape[1]] += part.bins
        return Window(bins, first)

    def carried(self) -> "Window":
        """Return the same sums with the overflow of each bin moved to the one above."""
        bins, carries = np.pad(self.bins & 2**BIN_BITS - 1, ((0, 0), (0, 1))), self.bins >> BIN_BITS
        if (np.abs(carries[:, -1]) <= 1).all():  # the highest bin has room, and keeps the sign
            bins, carries = np.column_stack([bins[:, :-2], self.bins[:, -1]]), carries[:, :-1]
        bins[:, 1:] += carries
        return Window(bins, self.first_bin)

    def to_exact(self) -> Array:
        """Return the sums as Python integers, in which `accumulators.ONE` stands for 1."""
        return np.asarray(SUPERACCUMULATOR.to_exact(self.bins.T) << self.first_bin * BIN_BITS)


@dataclass(frozen=True)
class SparseMoments:
    """The sums of w x and w x^2 and the ranges of some columns, over the rows of positive weight."""

    width: int
    n_rows: int  # that have a weight and values
    columns: Array  # in order; all others hold only zeros
    sums: Window
    squares: Window
    ranges: Array  # columns x 4: the minimum, maximum and least size of the stored values, and their number

    @classmethod
    def of(cls, rows: SparseRows, weights: Array, n_rows: int) -> Self:
        """Measure these rows, of which `n_rows` have a weight and values."""
        slots = np.zeros(rows.width, np.int32)
        if rows.nnz > 4 * rows.width:  # then finding the empty columns costs more than holding them
            slots[:] = 1
        else:
            mark_columns(rows.indices, slots)
        columns = np.flatnonzero(slots)
        slots[columns] = np.arange(len(columns))
        values, weighing = _sizes(rows.data), [_sizes(weights[weights > 0])] if len(weights) else []
        sums, squares = (Window.for_products(len(columns), *[values] * power, *weighing) for power in (1, 2))
        ranges = np.tile(_NO_RANGE, (len(columns), 1))
        add_sparse_moments(
            *rows.arrays, weights, slots, sums.bins, sums.first_bin, squares.bins, squares.first_bin, ranges
        )
        return cls(rows.width, n_rows, columns, sums, squares, ranges)

    def plus(self, other: "SparseMoments") -> "SparseMoments":
        """Return the moments of the rows of both."""
        is_held = np.zeros(self.width, bool)
        is_held[self.columns] = is_held[other.columns] = True
        columns, n_rows = np.flatnonzero(is_held), self.n_rows + other.n_rows
        own, theirs = (
            slice(None) if len(each.columns) == len(columns) else np.searchsorted(columns, each.columns)
            for each in (self, other)
        )
        one, two = np.tile(_NO_RANGE, (2, len(columns), 1))
        one[own], two[theirs] = self.ranges, other.ranges
        for at, merge in enumerate((np.minimum, np.maximum, np.minimum, np.add)):
            merge(one[:, at], two[:, at], out=one[:, at])
        sums = self.sums.plus(own, other.sums, theirs, len(columns))
        squares = self.squares.plus(own, other.squares, theirs, len(columns))
        if n_rows > _MAX_UNCARRIED_ROWS:
            sums, squares = sums.carried(), squares.carried()
        return SparseMoments(self.width, n_rows, columns, sums, squares, one.copy())

    def of_all_columns(self) -> tuple[Array, Array, Array, Array]:
        """Return the profile's `moments`, with no missing weight, and its `low`, `high` and `least`."""
        moments, least = np.zeros((3, self.width), object), np.full(self.width, np.inf)
        moments[1, self.columns], moments[2, self.columns] = self.sums.to_exact(), self.squares.to_exact()
        if not self.n_rows:
            return moments, least.copy(), -least, least
        lowest, highest, least[self.columns], counts = self.ranges.T
        low, high, has_zeros = np.zeros(self.width), np.zeros(self.width), counts < self.n_rows
        low[self.columns] = np.where(has_zeros, np.minimum(lowest, 0), lowest)
        high[self.columns] = np.where(has_zeros, np.maximum(highest, 0), highest)
        return moments, low, high, least


def _sizes(values: Array) -> tuple[float, float]:
    """Return the least and the largest absolute value, or 1 for both if there are no values."""
    if not len(values):
        return 1, 1
    sizes = values if values.min() > 0 else np.abs(values)
    return float(sizes.min()), float(sizes.max())
