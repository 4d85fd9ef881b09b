"""Scaling is a property of the distance, so no scaled copy of the data is ever made."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.assign_direct import SparseCosts
from dclust.kernels.distances import Targets
from dclust.kernels.unit_rows import unit_rows

# Arrays with a value for each cluster and category. With many categories they are large, and mostly zero.


LARGE = 2**18  # values: a smaller array stays in the cache, and is not worth any care
STRIP_VALUES = 2**16
MAX_DENSITY = 0.125


@dataclass(frozen=True)
class Packed:
    """The entries of an array that are not zero."""

    shape: tuple[int, ...]
    positions: Array  # in the flattened array
    values: Array

    @classmethod
    def of(cls, array: Array) -> Self | None:
        """Pack an array of 8-byte values, or return None if it is too small or too full to gain from it."""
        if array.size < LARGE:
            return None
        is_set = array.view(np.int64) != 0  # by the bits, so that -0.0 is kept
        if np.count_nonzero(is_set) > MAX_DENSITY * array.size:
            return None
        positions = np.flatnonzero(is_set)
        return cls(array.shape, positions, array.flat[positions])

    def unpacked(self) -> Array:
        array = np.zeros(self.shape, self.values.dtype)
        array.reshape(-1)[self.positions] = self.values
        return array


def by_tiles(shape: tuple[int, ...], calculate: Callable[[slice], Array]) -> Array:
    """Join the rows that `calculate` gives for each strip of an array of this shape."""
    count, width = shape
    strips = list(row_tiles(count, width))
    if len(strips) <= 1:
        return calculate(slice(None))
    first = calculate(strips[0])
    joined = np.empty((count, *first.shape[1:]), first.dtype)
    joined[strips[0]] = first
    for strip in strips[1:]:
        joined[strip] = calculate(strip)
    return joined


def row_tiles(count: int, width: int) -> Iterator[slice]:
    """Cut so many rows into strips, so that the temporary arrays of a calculation stay small."""
    step = max(STRIP_VALUES // width if count * width >= LARGE else count, 1)
    return (slice(first, first + step) for first in range(0, count, step))


# Standardization as a property of the distance: no scaled copy of the data is ever made.
#
# A point has the numeric columns in the input's units, then a share for each category. Each categorical
# column has one more share than categories, which stands for those unseen at the fit. The squared distance is
# the sum of weight x difference^2 over the columns that a row has: that of Mirkin's standardized dummies.


SCALES = ("none", "zscore", "range")
FEW_COLUMNS = 32  # for which a loop over the columns is faster than work on all shares at once
_LARGEST_FACTOR = 1e150
_NO_COSTS = frozen(np.empty((0, 0)))


@dataclass(frozen=True)
class FeatureScaling:
    factors: Array  # a numeric column's differences are multiplied by this
    share_weights: Array  # a share's squared differences are multiplied by this
    category_counts: tuple[int, ...]

    @property
    def n_numeric(self) -> int:
        return len(self.factors)

    @property
    def n_columns(self) -> int:
        return self.n_numeric + len(self.category_counts)

    @cached_property
    def offsets(self) -> Array:
        """Where each categorical column starts among the shares."""
        return np.cumsum([0, *(count + 1 for count in self.category_counts)], dtype=np.int64)[:-1]

    @cached_property
    def point_factors(self) -> Array:
        return np.concatenate([self.factors, np.sqrt(self.share_weights)])

    @cached_property
    def share_columns(self) -> list[slice]:
        """Where each categorical column lies in a point."""
        starts = (self.offsets + self.n_numeric).tolist()
        return [
            slice(start, start + count + 1) for start, count in zip(starts, self.category_counts, strict=True)
        ]

    def points(self, block: Block, fill: Array) -> Array:
        """Rows as points. What a row lacks is taken from the point `fill`."""
        points = np.tile(fill, (len(block), 1))
        np.copyto(points[:, : self.n_numeric], block.numeric, where=~np.isnan(block.numeric))
        for codes, columns in zip(block.categorical.T, self.share_columns, strict=True):
            rows = np.flatnonzero(codes >= 0)
            points[rows, columns] = 0
            points[rows, columns.start + codes[rows]] = 1
        return points

    def by_column(self, combine: np.ufunc, values: Array) -> Array:
        """For each share (the last axis), the combination of all the shares of its column."""
        if not self.category_counts:
            return values
        combined = combine.reduceat(values, self.offsets, axis=-1)
        return np.asarray(combined.take(self._column_of_share, axis=-1))

    @cached_property
    def _column_of_share(self) -> Array:
        return np.repeat(np.arange(len(self.category_counts)), np.array(self.category_counts, np.int64) + 1)

    def allowed(self, points: Array) -> Array:
        """The nearest points that may be centers."""
        return points

    def modal(self, points: Array) -> Array:
        """With all of each column's share given to its commonest category, the first among equals."""
        if points.size < LARGE or points.ndim != 2:
            return self._modal(points)
        modal = np.zeros(points.shape)
        modal[:, : self.n_numeric] = points[:, : self.n_numeric]
        for strip in row_tiles(*points.shape):
            clusters = np.arange(len(points))[strip]
            if len(self.category_counts) > FEW_COLUMNS:
                modal[strip] = self._modal(points[strip])
                continue
            for columns in self.share_columns:
                modal[clusters, columns.start + points[strip, columns].argmax(axis=1)] = 1
        return modal

    def _modal(self, points: Array) -> Array:
        shares, positions = points[..., self.n_numeric :], np.arange(len(self.share_weights))
        commonest = np.where(shares == self.by_column(np.maximum, shares), positions, len(positions))
        chosen = positions == self.by_column(np.minimum, commonest)
        return np.concatenate([points[..., : self.n_numeric], chosen], axis=-1)

    @cached_property
    def _for_kernels(self) -> tuple[Array, Array]:
        return frozen(self.factors), frozen(self.offsets)

    def targets(self, points: Array) -> Targets:
        targets = self.numeric_targets(points)
        if not self.category_counts:
            return targets
        costs = np.empty((len(self.share_weights), len(points)))
        for strip in row_tiles(*points.shape):
            costs[:, strip] = self.costs(points[strip]).T
        return targets._replace(costs=frozen(costs))

    def costs(self, points: Array) -> Array:
        """Return, as points x categories, what a row pays for holding each category."""
        shares = points[:, self.n_numeric :]
        if_absent = self.share_weights * shares**2
        return np.asarray(
            self.by_column(np.add, if_absent) - if_absent + self.share_weights * (1 - shares) ** 2
        )

    def sparse_costs(self, points: Array) -> SparseCosts | None:
        """Return the same costs, to the bit, in little room; or None if the centers have most categories."""
        weights, shares = self.share_weights, points[:, self.n_numeric :]
        if (packed := Packed.of(shares)) is None:
            return None
        totals = np.empty((len(self.category_counts), len(points)))
        for strip in row_tiles(*shares.shape):
            totals[:, strip] = np.add.reduceat(weights * shares[strip] ** 2, self.offsets, axis=1).T
        centers, categories = np.divmod(packed.positions, len(weights))
        others = totals[self._column_of_share[categories], centers] - weights[categories] * packed.values**2
        costs = others + weights[categories] * (1 - packed.values) ** 2
        order = np.argsort(categories, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(categories, minlength=len(weights))))
        return SparseCosts(totals, weights.copy(), self.offsets.copy(), starts, centers[order], costs[order])

    def numeric_targets(self, points: Array) -> Targets:
        """Return the targets without the categories' costs."""
        return Targets(
            frozen(points[:, : self.n_numeric]), self._for_kernels[0], _NO_COSTS, self._for_kernels[1]
        )

    def mean_variance(self, profile: Profile) -> float:
        """Of a column, after scaling."""
        shares = np.concatenate([np.empty(0), *profile.shares])
        numeric = (np.sqrt(profile.variances) * self.factors) ** 2
        return float(numeric.sum() + (self.share_weights * shares * (1 - shares)).sum()) / self.n_columns


@dataclass(frozen=True)
class ScaledAs(Profile):
    """The profile of some rows, which are to be scaled as all are."""

    whole: Profile

    @classmethod
    def of(cls, part: Profile, whole: Profile) -> Self:
        return cls(**{field.name: getattr(part, field.name) for field in fields(Profile)}, whole=whole)


def _scaling(profile: Profile) -> Profile:
    return profile.whole if isinstance(profile, ScaledAs) else profile


def grand_mean(profile: Profile) -> Array:
    return np.concatenate([profile.means, *profile.shares])


def numeric_factors(profile: Profile, scale: str) -> Array:
    """A constant column is left alone."""
    if scale == "none":
        return np.ones(len(profile.low))
    profile = _scaling(profile)
    ranges = np.where(profile.low < profile.high, profile.high - profile.low, 1)
    spreads = np.sqrt(profile.variances) if scale == "zscore" else ranges
    return np.asarray(1 / np.maximum(np.where(spreads > 0, spreads, ranges), 1 / _LARGEST_FACTOR))


def standardized(profile: Profile, scale: str) -> FeatureScaling:
    """Mirkin's dummies: scaled like numbers, then divided by the root of the number of categories."""
    weights = [_dummy_weights(shares, scale) for shares in _scaling(profile).shares]
    counts = tuple(len(shares) - 1 for shares in profile.shares)
    return FeatureScaling(numeric_factors(profile, scale), np.concatenate([np.empty(0), *weights]), counts)


def _dummy_weights(shares: Array, scale: str) -> Array:
    seen = shares > 0
    count = int(seen.sum()) or 1
    if scale == "none":
        return np.where(seen, 0.5 if count == 2 else 1.0, 0)  # two categories are one 0/1 column
    variances = shares * (1 - shares) if scale == "zscore" else np.ones(len(shares))
    return np.where(seen, 1 / np.where(variances > 1 / _LARGEST_FACTOR, variances, 1) / count, 0)


def by_mismatch(profile: Profile, scale: str, gamma: float) -> FeatureScaling:
    """Where points have one category in each column, each column that differs costs gamma."""
    counts = tuple(len(shares) - 1 for shares in profile.shares)
    return FeatureScaling(
        numeric_factors(profile, scale), np.full(sum(counts) + len(counts), gamma / 2), counts
    )


# Rows and centers as directions from the origin.


def directions(rows: Array) -> Array:
    """Of unit length, in float64. A gap counts as 0, and a row of zeros becomes a row of gaps."""
    out = np.empty(rows.shape)
    unit_rows(frozen(rows), out)
    return out


@dataclass(frozen=True)
class UnitSphere(FeatureScaling):
    """Its centers have unit length. For rows that have too, its squared distance is 1 - cosine."""

    @classmethod
    def of(cls, width: int) -> "UnitSphere":
        return cls(np.full(width, math.sqrt(0.5)), np.empty(0), ())

    def allowed(self, points: Array) -> Array:
        units = directions(points.reshape(-1, self.n_numeric))
        # Where rows cancel out, every direction is as good.
        units[np.isnan(units[:, 0])] = np.eye(1, self.n_numeric)
        return units.reshape(points.shape)
