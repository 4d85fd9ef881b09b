"""Scaling is a property of the distance, so no scaled copy of the data is ever made.

A `FeatureScaling` measures the distance between rows and points. A point, such as a center, has the numeric
columns in the input's units, and then a share for each category: the fraction of the point's rows that hold
it. Each categorical column has one more share than categories, which stands for those unseen at the fit. The
squared distance is the sum of weight x difference^2 over the columns that a row has, which is that of
Mirkin's standardized dummy variables.

With many categories, an array of points is large and mostly zero. `Packed` stores such an array, and
`by_tiles` computes with it a few rows at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np

from dclust.data.profile import Profile, ScaleRule
from dclust.engine.block import Array, Block, frozen
from dclust.engine.deferred import DeferredValues
from dclust.engine.sparse import SparseRows
from dclust.kernels.assign_direct import SparseCosts
from dclust.kernels.distances import Targets

SCALES = ("none", "zscore", "range")
LARGE = 2**18  # values; a smaller array fits in the CPU's cache, and is not worth packing or tiling
TILE_VALUES = 2**16
MAX_DENSITY = 0.125  # the largest fraction of nonzero entries at which an array is packed
FEW_COLUMNS = 32  # for which a loop over the columns is faster than work on all shares at once
_LARGEST_FACTOR = 1e150
_NO_COSTS = frozen(np.empty((0, 0)))


@dataclass(frozen=True)
class FeatureScaling:
    """A feature scaling gives each coordinate of a point its weight in the squared distance."""

    factors: Array  # a numeric column's differences are multiplied by this
    share_weights: Array  # a share's squared differences are multiplied by this
    category_counts: tuple[int, ...]
    # Whether all rows are measured as sparse ones, even if they are stored densely. See `row_form`.
    is_sparse: bool = field(default=False, kw_only=True)

    @classmethod
    def of_numbers(cls, factors: Array) -> Self:
        """Return the scaling of columns that are all numeric, and are multiplied by these factors."""
        return cls(factors, np.empty(0), ())

    @property
    def n_numeric(self) -> int:
        return len(self.factors)

    @property
    def n_columns(self) -> int:
        return self.n_numeric + len(self.category_counts)

    @cached_property
    def offsets(self) -> Array:
        """The position of each categorical column's first share, among all shares."""
        return frozen(np.cumsum([0, *(count + 1 for count in self.category_counts)], dtype=np.int64)[:-1])

    @cached_property
    def point_factors(self) -> Array:
        """The factors that turn points into vectors whose Euclidean distance is the scaled one."""
        return np.concatenate([self.factors, np.sqrt(self.share_weights)])

    @cached_property
    def share_columns(self) -> list[slice]:
        """The range of a point's coordinates that each categorical column takes."""
        starts = (self.offsets + self.n_numeric).tolist()
        return [
            slice(start, start + count + 1) for start, count in zip(starts, self.category_counts, strict=True)
        ]

    def points(self, block: Block, fill: Array) -> Array:
        """Return the rows of a block as points. Missing values are taken from the point `fill`."""
        if isinstance(block.values, SparseRows):
            points = block.values.dense().astype(np.float64, copy=False)
            points[~block.has_values()] = fill
            return points
        points = np.tile(fill, (len(block), 1))
        np.copyto(points[:, : self.n_numeric], block.numeric, where=~np.isnan(block.numeric))
        for codes, columns in zip(block.categorical.T, self.share_columns, strict=True):
            rows = np.flatnonzero(codes >= 0)
            points[rows, columns] = 0
            points[rows, columns.start + codes[rows]] = 1
        return points

    def by_column(self, combine: np.ufunc, values: Array) -> Array:
        """Replace each share (the last axis) by the combination, such as the sum, of those of its column."""
        if not self.category_counts:
            return values
        combined = combine.reduceat(values, self.offsets, axis=-1)
        return np.asarray(combined.take(self._column_of_share, axis=-1))

    @cached_property
    def _column_of_share(self) -> Array:
        return np.repeat(np.arange(len(self.category_counts)), np.array(self.category_counts, np.int64) + 1)

    def allowed(self, points: Array) -> Array:
        """Return the nearest points that may be centers. Here any point may; a subclass restricts them."""
        return points

    def modal(self, points: Array) -> Array:
        """Return the points with each column's whole share given to its commonest category.

        Among equally common categories, the first is taken.
        """
        if points.size < LARGE or points.ndim != 2:
            return self._modal(points)
        modal = np.zeros(points.shape)
        modal[:, : self.n_numeric] = points[:, : self.n_numeric]
        for tile in row_tiles(*points.shape):
            clusters = np.arange(len(points))[tile]
            if len(self.category_counts) > FEW_COLUMNS:
                modal[tile] = self._modal(points[tile])
                continue
            for columns in self.share_columns:
                modal[clusters, columns.start + points[tile, columns].argmax(axis=1)] = 1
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
        """Return points in the layout in which the distance kernels measure rows against them."""
        targets = self.numeric_targets(points)
        if not self.category_counts:
            return targets
        costs = np.empty((len(self.share_weights), len(points)))
        for tile in row_tiles(*points.shape):
            costs[:, tile] = self.costs(points[tile]).T
        return targets._replace(costs=frozen(costs))

    def costs(self, points: Array) -> Array:
        """Return, as points x categories, what holding each category adds to a row's squared distance."""
        shares = points[:, self.n_numeric :]
        if_absent = self.share_weights * shares**2
        return np.asarray(
            self.by_column(np.add, if_absent) - if_absent + self.share_weights * (1 - shares) ** 2
        )

    def sparse_costs(self, points: Array) -> SparseCosts | None:
        """Return the same costs, to the bit, in little memory; or None if the points have most categories."""
        weights, shares = self.share_weights, points[:, self.n_numeric :]
        if (packed := Packed.of(shares)) is None:
            return None
        totals = np.empty((len(self.category_counts), len(points)))
        for tile in row_tiles(*shares.shape):
            totals[:, tile] = np.add.reduceat(weights * shares[tile] ** 2, self.offsets, axis=1).T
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
        """Return the variance of a scaled column, averaged over the columns."""
        shares = np.concatenate([np.empty(0), *profile.shares])
        numeric = (np.sqrt(profile.variances) * self.factors) ** 2
        return float(numeric.sum() + (self.share_weights * shares * (1 - shares)).sum()) / self.n_columns


@dataclass(frozen=True)
class ScaledAs(Profile):
    """This is the profile of a subset of the rows, which is to be scaled by the profile of all rows."""

    whole: Profile

    @classmethod
    def of(cls, part: Profile, whole: Profile) -> Self:
        """Return the profile `part`, to be scaled as `whole` is."""
        return cls(**{own.name: getattr(part, own.name) for own in fields(Profile)}, whole=whole)


def _scaling(profile: Profile) -> Profile:
    return profile.whole if isinstance(profile, ScaledAs) else profile


def grand_mean(profile: Profile) -> Array:
    """Return the mean of all rows, as a point."""
    return np.concatenate([profile.means, *profile.shares])


def numeric_factors(profile: Profile, scale: str) -> Array:
    """Return the factor of each numeric column for one of the `SCALES`. A constant column gets 1."""
    if rules := profile.scale_rules[: len(profile.low)]:
        return _factors_by_rules(_scaling(profile), scale, rules)
    return _factors(_scaling(profile), scale)


def _factors_by_rules(profile: Profile, scale: str, rules: tuple[ScaleRule, ...]) -> Array:
    """Return the factors of prepared columns. Their values are already multiplied by their weights."""
    scales = np.array([rule.scale or scale for rule in rules])
    weights, shares = np.array([(rule.weight, rule.share) for rule in rules]).T
    factors = np.ones(len(rules))
    for own in set(scales.tolist()) - {"none"}:
        plain = 2 * _factors(profile, "range") if own == "balanced" else _factors(profile, own)
        factors = np.where(scales == own, plain * weights, factors)
    groups = np.array([rule.group for rule in rules])
    for group in set(groups.tolist()) - {""}:
        members = (groups == group) & (scales != "none")
        if spread := math.hypot(*(1 / factors[members & (profile.low < profile.high)])):
            factors[members] = math.sqrt(shares[members].sum()) / spread
    return factors


def _factors(profile: Profile, scale: str) -> Array:
    if scale == "none":
        return np.ones(len(profile.low))
    ranges = np.where(profile.low < profile.high, profile.high - profile.low, 1)
    spreads = np.sqrt(profile.variances) if scale == "zscore" else ranges
    return np.asarray(1 / np.maximum(np.where(spreads > 0, spreads, ranges), 1 / _LARGEST_FACTOR))


def standardized(profile: Profile, scale: str) -> FeatureScaling:
    """Return the scaling that treats each category as a 0/1 column, as Mirkin does.

    Such a column is scaled like a numeric one, and then divided by the root of the number of categories.
    """
    pairs = zip(_scaling(profile).shares, _category_rules(profile), strict=True)
    weights = [_dummy_weights(shares, rule.scale or scale) * rule.weight**2 for shares, rule in pairs]
    counts = tuple(len(shares) - 1 for shares in profile.shares)
    return FeatureScaling(numeric_factors(profile, scale), np.concatenate([np.empty(0), *weights]), counts)


def _category_rules(profile: Profile) -> tuple[ScaleRule, ...]:
    return profile.scale_rules[len(profile.low) :] or (ScaleRule(),) * len(profile.shares)


def _dummy_weights(shares: Array, scale: str) -> Array:
    seen = shares > 0
    count = int(seen.sum()) or 1
    if scale == "none":
        return np.where(seen, 0.5 if count == 2 else 1.0, 0)  # two categories are one 0/1 column
    shares = seen / count if scale == "balanced" else shares
    variances = np.ones(len(shares)) if scale == "range" else shares * (1 - shares)
    return np.where(seen, 1 / np.where(variances > 1 / _LARGEST_FACTOR, variances, 1) / count, 0)


def by_mismatch(profile: Profile, scale: str, gamma: float) -> FeatureScaling:
    """Return the scaling in which each categorical column that differs adds `gamma` to the distance.

    This holds for points that have a single category in each column.
    """
    counts = tuple(len(shares) - 1 for shares in profile.shares)
    costs = np.array([gamma / 2 * rule.weight**2 for rule in _category_rules(profile)])
    return FeatureScaling(numeric_factors(profile, scale), costs.repeat(np.array(counts, int) + 1), counts)


def directions(rows: Array) -> Array:
    """Return the rows at unit length, in float64.

    A missing value counts as 0, and a row of zeros becomes a row of missing values.
    """
    return DeferredValues(frozen(rows), as_directions=True)[:]


@dataclass(frozen=True)
class UnitSphere(FeatureScaling):
    """This scaling keeps centers at unit length. For unit rows, its squared distance is 1 - cosine."""

    @classmethod
    def of(cls, width: int) -> "UnitSphere":
        """Return the unit sphere for rows of `width` numeric columns."""
        return cls.of_numbers(np.full(width, math.sqrt(0.5)))

    def allowed(self, points: Array) -> Array:
        units = directions(points.reshape(-1, self.n_numeric))
        # Where rows cancel out, every direction is as good.
        units[np.isnan(units[:, 0])] = np.eye(1, self.n_numeric)
        return units.reshape(points.shape)


@dataclass(frozen=True)
class Packed:
    """This holds only the entries of an array that are not zero."""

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
        """Return the whole array."""
        array = np.zeros(self.shape, self.values.dtype)
        array.reshape(-1)[self.positions] = self.values
        return array


def by_tiles(shape: tuple[int, ...], calculate: Callable[[slice], Array]) -> Array:
    """Call `calculate` for each tile of rows of an array of this shape, and join the results."""
    count, width = shape
    tiles = list(row_tiles(count, width))
    if len(tiles) <= 1:
        return calculate(slice(None))
    first = calculate(tiles[0])
    joined = np.empty((count, *first.shape[1:]), first.dtype)
    joined[tiles[0]] = first
    for tile in tiles[1:]:
        joined[tile] = calculate(tile)
    return joined


def row_tiles(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows into tiles: ranges for which the temporary arrays of a calculation stay small."""
    step = max(TILE_VALUES // width if count * width >= LARGE else count, 1)
    return (slice(first, first + step) for first in range(0, count, step))
