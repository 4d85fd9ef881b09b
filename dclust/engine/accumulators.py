"""Sums that do not depend on the order of their terms, and so not on blocks, threads or workers.

Adding floats rounds, so the order matters. Adding integers does not. An `Accumulator` is a format that
holds sums of floats in an array of int64, and there are three:

- `FixedPoint` is for terms of a known range, and is the fastest. K-Means sums its clusters in it.
- `Superaccumulator` is exact for any terms, but takes 68 integers for each sum, so it is for few sums.
- `Binned` takes four integers for each sum of any terms. It drops what lies 64 bits below the largest.

Where speed matters, a kernel computes its terms and adds them to such an array in one loop, in place of
`add`. A finished exact sum is a Python integer in units of 2^-1074, the smallest float64: see `exact_sum`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.errors import InputError
from dclust.kernels import binned_sums, fixed_point, superaccumulator
from dclust.kernels.cross_products import LOW_BITS, PRODUCT_BITS

ONE = 2**-superaccumulator.LOWEST_EXPONENT  # the number 1 as an exact sum
_MAX_TERM = 1e297  # of a superaccumulator
_MAX_LIMB_BITS = 50  # kernels round a limb within the 52 bits of a float64's fraction
_MAX_SPAN = 1000  # bits: values are held in full unless they span more than 300 orders of magnitude
_BATCH_VALUES = 2**15


class Accumulator(ABC):
    """A format for an array of sums. It holds no sums itself: they are plain arrays of int64."""

    @abstractmethod
    def zeros(self, *shape: int) -> Array:
        """Return an array of empty sums. It has one more axis than `shape`, for the integers of a sum."""

    @abstractmethod
    def add(self, sums: Array, values: Array, groups: Array) -> None:
        """Add each value, in place, to the sum of its group in a vector of sums. Group -1 is left out."""

    def merge(self, first: Array, second: Array) -> Array:
        """Return the sums of the terms of both arrays, and change neither."""
        return np.asarray(first + second)

    @abstractmethod
    def to_float(self, sums: Array) -> Array:
        """Return the sums as float64, in the shape that `zeros` was given."""


@dataclass(frozen=True)
class FixedPoint(Accumulator):
    """Sums of terms below 2^top, each cut into integers of `bits` bits, which are called limbs.

    Limb i counts units of 2^(top - bits (i + 1)). Nothing is carried while terms are added: the spare bits
    of an int64 take the overflow. The limbs lie along the last axis but one, and the columns along the last.
    """

    bits: int
    tops: Array  # one exponent for each column, or one for all
    span: int  # how many bits below the top are kept, at least

    @classmethod
    def fit(cls, bits: int, largest: Array, least: Array, digits: int = 53) -> Self:
        """Return the format that holds exactly all floats of `digits` bits within these absolute values.

        `least` is the least absolute value above zero, and is infinite for a column that has none.
        """
        filled = least < np.inf
        tops = np.maximum(np.frexp(np.where(filled, largest, 1))[1], bits - _MAX_SPAN).astype(np.int64)
        return cls(bits, tops, int((tops - np.frexp(np.where(filled, least, 1))[1]).max(initial=0)) + digits)

    @classmethod
    def with_fraction(cls, bits: int, n_limbs: int, fraction_bits: int) -> Self:
        """Return the format whose last limb counts units of 2^-fraction_bits."""
        return cls(bits, np.array([bits * n_limbs - fraction_bits]), bits * n_limbs)

    def times(self, other: "FixedPoint") -> "FixedPoint":
        """Return the format that holds the products of this format's terms and another's."""
        return FixedPoint(self.bits, self.tops + other.tops, self.span + other.span)

    @cached_property
    def n_limbs(self) -> int:
        """The number of integers in each sum."""
        return math.ceil(min(max(self.span, 1), _MAX_SPAN) / self.bits)

    @cached_property
    def step(self) -> float:
        """The ratio of one limb's unit to that of the next."""
        return 2.0**self.bits

    @property
    def scales(self) -> Array:
        """The powers of two that bring each column's terms to the units of the first limb."""
        return np.asarray(np.ldexp(1.0, self.bits - self.tops))

    def zeros(self, *shape: int) -> Array:
        return np.zeros((*shape[:-1], self.n_limbs, shape[-1]), np.int64)

    def cut(self, fractions: Array) -> Array:
        """Cut terms that have been divided by 2^top into limbs, and return these as limbs x terms."""
        limbs = np.empty((self.n_limbs, len(fractions)), np.int64)
        for limb in limbs:
            fractions, limb[:] = np.modf(fractions * self.step)
        return limbs

    def add(self, sums: Array, values: Array, groups: Array) -> None:
        values, groups = values[groups >= 0], groups[groups >= 0]
        tops = np.broadcast_to(self.tops, sums.shape[-1])[groups]
        np.add.at(sums.T, groups, self.cut(np.ldexp(values, -tops)).T)

    def carried(self, sums: Array) -> Array:
        """Return the same sums with the overflow of each limb moved to the one above."""
        sums = sums.copy()
        for limb in range(sums.shape[-2] - 1, 0, -1):
            sums[..., limb - 1, :] += sums[..., limb, :] >> self.bits
            sums[..., limb, :] &= 2**self.bits - 1
        return sums

    def to_float(self, sums: Array) -> Array:
        return _join_floats(np.moveaxis(sums, -2, 0), self.bits, self.tops - self.bits)

    def divide(self, above: Array, below: Array) -> Array:
        """Divide matrices of sums, each in the units of its first limb. 0 / 0 is NaN.

        `below` has a column for each of `above`, or one for all. Neither is rounded to a float first, so the
        mean of equal values is that value.
        """
        out = np.empty((len(above), above.shape[2]))
        fixed_point.divide(frozen(above), frozen(below), self.step, out)
        return out


class Superaccumulator(Accumulator):
    """Exact sums in bins that span all of float64. The bins lie along the last axis but one, lowest first."""

    def zeros(self, *shape: int) -> Array:
        return np.zeros((*shape[:-1], superaccumulator.BINS, shape[-1]), np.int64)

    def add(self, sums: Array, values: Array, groups: Array) -> None:
        count = sums.shape[-1]
        shifted = (groups + 1).astype(np.min_scalar_type(count))  # NumPy sorts small integers in linear time
        ends = np.cumsum(np.bincount(shifted, minlength=count + 1))
        in_order = values[np.argsort(shifted, kind="stable")[ends[0] :]]
        self.add_runs(sums, in_order.astype(np.float64, copy=False), ends[1:] - ends[0])

    def add_runs(self, sums: Array, values: Array, ends: Array) -> None:
        """Do as `add` for values that are sorted by group. `ends` says where each group ends."""
        if values.size and not max(values.max(), -values.min()) < _MAX_TERM:
            raise InputError("input: its distances are too large for float64; rescale the columns")
        superaccumulator.add_by_group(values, ends, sums)

    def to_exact(self, sums: Array) -> Array:
        """Return the sums as an object array of Python integers, in which `ONE` stands for 1."""
        return _join_integers(sums[..., ::-1, :], superaccumulator.BIN_BITS)

    def to_float(self, sums: Array) -> Array:
        return as_floats(self.to_exact(sums))


class Binned(Accumulator):
    """Sums that keep the highest bin that any term reaches, and the next two. These lie on the last axis."""

    def zeros(self, *shape: int) -> Array:
        return np.zeros((*shape, binned_sums.FIELDS), np.int64)

    def add(self, sums: Array, values: Array, groups: Array) -> None:
        binned_sums.add_by_group(np.array(values, np.float64), frozen(groups, np.int64), sums)

    def merge(self, first: Array, second: Array) -> Array:
        sums = first.copy()
        binned_sums.merge(*(part.reshape(-1, binned_sums.FIELDS) for part in (sums, frozen(second))))
        return sums

    def to_float(self, sums: Array) -> Array:
        fields, bits = np.moveaxis(sums, -1, 0), binned_sums.BITS
        return _join_floats(fields[1:], bits, fields[0] * bits + binned_sums.LOWEST_EXPONENT)


SUPERACCUMULATOR, BINNED = Superaccumulator(), Binned()
CROSS_PRODUCTS = FixedPoint.with_fraction(LOW_BITS, 2, PRODUCT_BITS)  # what `add_cross_products` fills


def limb_bits(n_terms: int) -> int:
    """Return the width of a limb for which a sum of so many terms cannot overflow an int64."""
    return min(_MAX_LIMB_BITS, 62 - n_terms.bit_length())


def unit_scales(sizes: Array) -> Array:
    """Return powers of two that bring these sizes below 1. They are capped, so that squares stay finite."""
    return np.asarray(np.ldexp(1.0, -np.frexp(sizes)[1].clip(-500)))


def _join_floats(limbs: Array, bits: int, exponents: Array) -> Array:
    """Return the value of limbs that lie along the first axis, where the first counts 2^exponent."""
    total = limbs[-1].astype(np.float64)
    for limb in limbs[-2::-1]:
        total = limb + total / 2.0**bits
    return np.asarray(np.ldexp(total, exponents))


def _join_integers(sums: Array, bits: int) -> Array:
    """Return Python integers from limbs on the last axis but one, highest first, in units of the last."""
    last = sums.shape[-2] - 1
    used = np.flatnonzero(sums.any(axis=(*range(sums.ndim - 2), -1))).tolist() or [last]
    total = sums[..., used[0], :].astype(object)
    for earlier, limb in pairwise(used):
        total = (total << bits * (limb - earlier)) + sums[..., limb, :]
    return total << bits * (last - used[-1]) if used[-1] < last else total


# Exact sums as Python integers, which a reduction merges with a plain +.


def exact_sum(values: Array) -> int:
    """Return the exact sum of all the values, in which `ONE` stands for 1."""
    sums = SUPERACCUMULATOR.zeros(1)
    SUPERACCUMULATOR.add_runs(sums, np.array(values, np.float64).reshape(-1), np.array([values.size]))
    return int(SUPERACCUMULATOR.to_exact(sums)[0])


def exact_sums(values: Array, groups: Array, count: int) -> Array:
    """Return the exact sum of each group from 0 to count - 1. Values of group -1 are left out."""
    sums = SUPERACCUMULATOR.zeros(count)
    SUPERACCUMULATOR.add(sums, values, groups)
    return SUPERACCUMULATOR.to_exact(sums)


def as_float(total: int) -> float:
    """Return the float that is nearest to an exact sum."""
    return float(total / ONE)


def as_floats(totals: Array) -> Array:
    """Return the floats that are nearest to an array of exact sums."""
    return np.asarray(totals / ONE, np.float64)


# Fixed-point sums for a pass that knows no range beforehand, so that each block fits its own format.


@dataclass(frozen=True)
class Dyadic:
    """A matrix of exact numbers for arithmetic: Python integers, times a power of two for each column."""

    integers: Array
    exponents: Array

    def columns(self, which: Any) -> "Dyadic":
        """Return the columns that an index or a slice selects."""
        return Dyadic(self.integers[:, which], self.exponents[which])

    def __sub__(self, other: "Dyadic") -> "Dyadic":
        exponents = np.minimum(self.exponents, other.exponents)
        return Dyadic(self.in_units(exponents) - other.in_units(exponents), exponents)

    def __mul__(self, other: "Dyadic") -> "Dyadic":
        return Dyadic(self.integers * other.integers, self.exponents + other.exponents)

    def __truediv__(self, other: "Dyadic") -> Array:
        """Return correctly rounded floats, and 0 where the divisor is 0."""
        exponents = np.minimum(self.exponents, other.exponents)
        above, below = self.in_units(exponents), other.in_units(exponents)
        return np.where(below == 0, 0, above / np.where(below == 0, 1, below)).astype(np.float64)

    def floats(self) -> Array:
        """Return the nearest floats."""
        if not self.exponents.any():  # counts, which need no division
            return self.integers.astype(np.float64)
        return self / Dyadic(np.ones((1, 1), object), np.zeros(1, np.int64))

    def in_units(self, exponents: Array) -> Array:
        """Return the integers in units of 2^exponent, which must be no larger than their own."""
        shifts = self.exponents - exponents
        return self.integers << shifts.astype(object) if shifts.any() else self.integers


@dataclass(frozen=True)
class FittedSums:
    """A matrix of fixed-point sums that carries its format. Adding two gives a format that holds both."""

    values: Array  # rows x limbs x columns
    bits: int
    lows: Array  # the last limb of each column counts units of 2^low
    tops: Array  # no term of a column is larger than 2^top
    n_terms: int  # no sum has more

    @classmethod
    def of(cls, accumulator: FixedPoint, values: Array, n_terms: int) -> Self:
        """Wrap sums that are in the given format, without the last limbs if those are all zero."""
        used = max(np.flatnonzero(values.any(axis=(0, 2))).tolist(), default=0) + 1
        bits, tops = accumulator.bits, accumulator.tops + np.zeros(values.shape[2], np.int64)
        return cls(frozen(values[:, :used]), bits, tops - bits * used, tops, n_terms)

    def __add__(self, other: "FittedSums") -> "FittedSums":
        lows, tops = np.minimum(self.lows, other.lows), np.maximum(self.tops, other.tops)
        n_terms, (count, _, width) = self.n_terms + other.n_terms, self.values.shape
        with_sign = int((tops - lows).max(initial=0)) + n_terms.bit_length() + 1
        values = np.zeros((count, -(-with_sign // fixed_point.WIDE_BITS), width), np.int64)
        for part in (self, other):
            fixed_point.add_shifted(frozen(part.values), part.bits, part.lows - lows, values)
        return FittedSums(values, fixed_point.WIDE_BITS, lows, tops, n_terms)

    def rows(self, which: Any = slice(None)) -> Dyadic:
        """Return the exact values of the rows that an index or a slice selects."""
        return Dyadic(_join_integers(self.values[which], self.bits), self.lows)

    def total(self) -> Dyadic:
        """Return the exact sum of all rows, as a matrix of one row."""
        # Whole limbs could overflow, so their halves are added apart, a few rows at a time to save memory.
        high, low = np.zeros((2, 1, *self.values.shape[1:]), np.int64)
        for rows in np.array_split(self.values, min(self.values.size // _BATCH_VALUES, len(self.values)) + 1):
            high += (rows >> 32).sum(axis=0)
            low += (rows & 2**32 - 1).sum(axis=0)
        return Dyadic((_join_integers(high, self.bits) << 32) + _join_integers(low, self.bits), self.lows)
