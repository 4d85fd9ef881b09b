"""One pass finds each cluster's exact moments, from which its center and its scatter follow."""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.data.scaling import FeatureScaling, by_tiles, row_tiles
from dclust.engine.block import NO_WEIGHTS, Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.cluster_moments import add_masses, add_numbers, note_ranges
from dclust.kernels.limbs import BITS, add_shifted

# Matrices of exact numbers: integers, times a power of two for each column.


@dataclass(frozen=True)
class Dyadic:
    integers: Array  # Python's
    exponents: Array

    def columns(self, which: Any) -> "Dyadic":
        return Dyadic(self.integers[:, which], self.exponents[which])

    def total(self) -> "Dyadic":
        return Dyadic(self.integers.sum(axis=0, keepdims=True), self.exponents)

    def __add__(self, other: "Dyadic") -> "Dyadic":
        exponents = np.minimum(self.exponents, other.exponents)
        return Dyadic(self._in_units(exponents) + other._in_units(exponents), exponents)

    def __sub__(self, other: "Dyadic") -> "Dyadic":
        return self + Dyadic(-other.integers, other.exponents)

    def __mul__(self, other: "Dyadic") -> "Dyadic":
        return Dyadic(self.integers * other.integers, self.exponents + other.exponents)

    def __truediv__(self, other: "Dyadic") -> Array:
        """Correctly rounded floats; 0 where the divisor is."""
        exponents = np.minimum(self.exponents, other.exponents)
        above, below = self._in_units(exponents), other._in_units(exponents)
        return np.where(below == 0, 0, above / np.where(below == 0, 1, below)).astype(np.float64)

    def floats(self) -> Array:
        if not self.exponents.any():  # counts, which need no division
            return self.integers.astype(np.float64)
        return self / Dyadic(np.ones((1, 1), object), np.zeros(1, np.int64))

    def _in_units(self, exponents: Array) -> Array:
        shifts = self.exponents - exponents
        return self.integers << shifts.astype(object) if shifts.any() else self.integers


# Matrices of exact sums in int64. Unlike Python's integers, they are small and merge in a kernel.


@dataclass(frozen=True)
class Limbs:
    values: Array  # rows x limbs x columns, the highest limb first
    bits: int  # from one limb to the next
    lows: Array  # of each column: its last limb counts units of 2^low
    tops: Array  # of each column: no term is larger than 2^top
    n_terms: int  # the most in any sum

    @classmethod
    def below(cls, tops: Array, values: Array, bits: int, n_terms: int) -> Self:
        """Where limb i counts units of 2^(top - bits (i + 1))."""
        used = max(np.flatnonzero(values.any(axis=(0, 2))).tolist(), default=0) + 1
        return cls(frozen(values[:, :used]), bits, tops - bits * used, tops, n_terms)

    def __add__(self, other: "Limbs") -> "Limbs":
        lows, tops = np.minimum(self.lows, other.lows), np.maximum(self.tops, other.tops)
        n_terms, (count, _, width) = self.n_terms + other.n_terms, self.values.shape
        with_sign = int((tops - lows).max(initial=0)) + n_terms.bit_length() + 1
        values = np.zeros((count, -(-with_sign // BITS), width), np.int64)
        for part in (self, other):
            add_shifted(frozen(part.values), part.bits, part.lows - lows, values)
        return Limbs(values, BITS, lows, tops, n_terms)

    def total(self) -> Dyadic:
        """Add all rows, a few at a time, since Python's integers take much room."""
        count, _, width = self.values.shape
        return reduce(add, (self.rows(strip).total() for strip in row_tiles(count, width)))

    def rows(self, which: Any = slice(None)) -> Dyadic:
        first, *later = self.values[which].swapaxes(0, 1)
        integers = first.astype(object)
        for limb in later:
            integers = (integers << self.bits) + limb
        return Dyadic(integers, self.lows)


# The first pass of every internal index: each cluster's exact moments. It needs no profile.


_WIDEST_LIMB = 50
_MAX_BITS = 1000


class Moments(NamedTuple):
    """Each matrix has a row for each cluster."""

    rows: Array  # how many count
    masses: Limbs  # the weight of all rows, of the gaps in each numeric column, and of each category
    sums: Limbs
    squares: Limbs
    low: Array  # of each numeric column, over all rows
    high: Array
    heaviest: float


def counted_labels(block: Block) -> Array:
    """The labels, with -1 for rows of no weight or no values."""
    labels = block.own_labels.astype(np.int32)
    labels[np.flatnonzero(block.weights == 0)] = -1
    has_numbers = block.numeric.shape[1] > 0
    doubtful = np.flatnonzero(np.isnan(block.numeric[:, 0]) if has_numbers else block.categorical[:, 0] < 0)
    labels[doubtful[~block.take(doubtful).has_values()]] = -1
    return frozen(labels)


@dataclass(frozen=True)
class ClusterMoments(Reduction[Moments, Moments]):
    n_clusters: int
    category_counts: tuple[int, ...]

    def map(self, block: Block) -> Moments:
        labels, width = counted_labels(block), block.numeric.shape[1]
        rows = np.bincount(labels + 1, minlength=self.n_clusters + 1)[1:]
        if len(rows) > self.n_clusters:  # kernels check no index
            raise ValueError(f"there is a label {len(rows) - 1}, but only {self.n_clusters} clusters")
        low, high, least = (np.full(width, end, block.numeric.dtype) for end in (np.inf, -np.inf, np.inf))
        has_gaps = note_ranges(block.numeric, low, high, least)
        bits = min(_WIDEST_LIMB, 60 - len(block).bit_length())  # a row adds up to four terms
        tops, span = _fit(np.maximum(high, -low), least, np.finfo(block.numeric.dtype).nmant + 1)
        heaviest = float(block.weights.max()) if len(block.weights) else 1.0
        weights, weight_top, weight_span = NO_WEIGHTS, np.zeros(1, np.int64), 0
        if len(block.weights):
            lightest = block.weights.min(initial=np.inf, where=block.weights > 0)
            weight_top, weight_span = _fit(np.array([heaviest]), np.array([lightest]), 53)
            weights = frozen(np.ldexp(block.weights, -weight_top))
        sums, squares = (
            np.zeros((self.n_clusters, _limbs(power * span + weight_span, bits), width), np.int64)
            for power in (1, 2)
        )
        scales, scratch = np.ldexp(1.0, -tops), np.empty((3, width))
        add_numbers(block.numeric, weights, labels, scales, 2.0**bits, sums, squares, scratch)
        limbs = self._masses(block, labels, has_gaps, _cut(weights, _limbs(weight_span, bits), bits))
        zeros = np.zeros(limbs.shape[2], np.int64)
        counts = Limbs(limbs, bits, zeros, zeros, len(block))
        return Moments(
            rows,
            Limbs.below(zeros + weight_top, limbs, bits, len(block)) if len(weights) else counts,
            Limbs.below(tops + weight_top, sums, bits, len(block)),
            Limbs.below(2 * tops + weight_top, squares, bits, len(block)),
            low.astype(np.float64),
            high.astype(np.float64),
            heaviest,
        )

    def _masses(self, block: Block, labels: Array, has_gaps: bool, weight_limbs: Array) -> Array:
        gaps = np.isnan(block.numeric if has_gaps else block.numeric[:, :0])
        slots = np.cumsum([1 + block.numeric.shape[1], *(count + 1 for count in self.category_counts)])
        masses = np.zeros((len(weight_limbs), self.n_clusters, slots[-1]), np.int64)
        for amounts, into in zip(weight_limbs, masses, strict=True):
            amounts = amounts if len(amounts) else np.ones(len(block), np.int64)
            add_masses(amounts, labels, gaps, block.categorical, slots, into)
        return masses.swapaxes(0, 1)

    def combine(self, first: Moments, second: Moments) -> Moments:
        return Moments(
            first.rows + second.rows,
            first.masses + second.masses,
            first.sums + second.sums,
            first.squares + second.squares,
            np.minimum(first.low, second.low),
            np.maximum(first.high, second.high),
            max(first.heaviest, second.heaviest),
        )

    def finish(self, partial: Moments) -> Moments:
        return partial


def _fit(largest: Array, least: Array, digits: int) -> tuple[Array, int]:
    """Powers of two above the largest sizes, and the bits below them that hold the least in full."""
    filled = least < np.inf
    tops = np.maximum(np.frexp(np.where(filled, largest, 1))[1], -_MAX_BITS).astype(np.int64)
    return tops, int((tops - np.frexp(np.where(filled, least, 1))[1]).max(initial=0)) + digits


def _limbs(span: int, bits: int) -> int:
    return math.ceil(min(max(span, 1), _MAX_BITS) / bits)


def _cut(values: Array, count: int, bits: int) -> Array:
    """Limbs x values."""
    limbs = np.empty((count, len(values)), np.int64)
    for limb in limbs:
        values, limb[:] = np.modf(values * 2.0**bits)
    return limbs


# What follows from the moments: the center and the scatter of each cluster, and of all rows.


# Weights count as repeats of a row. Lighter than this on average, they can only be meant as shares.
_MIN_MEAN_WEIGHT = 0.1
_STRIP_VALUES = 2**15  # that are Python's integers at one time


class Groups(NamedTuple):
    """Sets of rows, in the input's units."""

    sizes: Array  # by weight
    means: Array  # groups x numeric columns; NaN where a group has no value
    present: Array  # the weight of their values
    deviations: Array  # their sums of squared deviations
    categories: Array  # groups x categories: the weight of each

    def take(self, groups: slice) -> "Groups":
        return Groups(*(part[groups] for part in self))

    def points(self, scaling: FeatureScaling) -> Array:
        present = scaling.by_column(np.add, self.categories)
        return np.hstack([self.means, self.categories / np.where(present > 0, present, np.nan)])

    def scatter(self, scaling: FeatureScaling, points: Array) -> Array:
        """About points that have the groups' means."""
        shares, others = points[:, scaling.n_numeric :], scaling.by_column(np.add, self.categories)
        mismatches = self.categories * (1 - shares) ** 2 + (others - self.categories) * shares**2
        numeric = self.deviations * scaling.factors * scaling.factors
        return np.asarray(numeric.sum(axis=1) + (mismatches * scaling.share_weights).sum(axis=1))


def cluster_groups(moments: Moments, clusters: Array) -> tuple[Groups, Groups]:
    """Each of these clusters, and all of them as one."""
    parts, groups, totals, done = (moments.masses, moments.sums, moments.squares), None, None, 0
    for own in np.array_split(clusters, len(clusters) * len(moments.masses.lows) // _STRIP_VALUES + 1):
        exact = [part.rows(own) for part in parts]
        strip = _groups(*exact)
        groups = groups or Groups(*(np.empty((len(clusters), *part.shape[1:])) for part in strip))
        for into, part in zip(groups, strip, strict=True):
            into[done : done + len(own)] = part
        own_totals = [part.total() for part in exact]
        totals, done = list(map(add, totals, own_totals)) if totals else own_totals, done + len(own)
    assert groups is not None
    assert totals is not None
    return groups, _groups(*totals)


def _groups(masses: Dyadic, sums: Dyadic, squares: Dyadic) -> Groups:
    width = len(sums.exponents)
    present = masses.columns([0]) - masses.columns(slice(1, 1 + width))
    return Groups(
        masses.columns([0]).floats()[:, 0],
        np.where(present.integers == 0, np.nan, sums / present),
        present.floats(),
        np.maximum((squares * present - sums * sums) / present, 0),
        masses.columns(slice(1 + width, None)).floats(),
    )


@dataclass(frozen=True)
class PartitionMoments:
    """The clusters that have rows, numbered without gaps."""

    clusters: Groups
    whole: Groups
    rows: Array  # of each cluster
    numbering: Array  # each label's number; the last entry is for -1
    reach: Array  # of each numeric column: no deviation from its mean, times the root of a weight, is larger
    has_gaps: bool
    _points: list[Array] = field(default_factory=list, repr=False, compare=False)

    @classmethod
    def of(cls, moments: Moments) -> Self:
        filled = moments.rows > 0
        clusters, whole = cluster_groups(moments, np.flatnonzero(filled))
        means = whole.means[0]
        farthest = np.fmax(moments.high - means, means - moments.low) * math.sqrt(moments.heaviest)
        reach = np.fmin(farthest, np.sqrt(whole.deviations[0]))
        numbering = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1).astype(np.int32)
        has_gaps = bool(moments.masses.values[:, :, 1 : 1 + len(means)].any())
        return cls(clusters, whole, moments.rows[filled], numbering, reach, has_gaps)

    def __len__(self) -> int:
        return len(self.rows)

    def points(self, scaling: FeatureScaling) -> Array:
        """Return the clusters' means, with NaN where one has no value. No scaling changes them."""
        if not self._points:  # with many categories they are large, so all who ask share them
            shape = len(self), len(scaling.point_factors)
            self._points.append(
                frozen(by_tiles(shape, lambda strip: self.clusters.take(strip).points(scaling)))
            )
        return self._points[0]

    @property
    def weight(self) -> float:
        return float(self.whole.sizes[0])

    @property
    def unit(self) -> float:
        """The weight of one row."""
        mean = self.weight / int(self.rows.sum())
        return mean if mean < _MIN_MEAN_WEIGHT else 1.0


@dataclass(frozen=True)
class Scatter:
    """A partition under a distance."""

    partition: PartitionMoments
    scaling: FeatureScaling
    modal: bool

    @cached_property
    def grand_center(self) -> Array:
        return self._allowed(np.nan_to_num(self.partition.whole.points(self.scaling))[0])

    @cached_property
    def centers(self) -> Array:
        """Where a cluster's rows say nothing, it has the values of the grand center."""
        points = self.partition.points(self.scaling)
        if not self.modal and not np.isnan(points).any():
            return points
        return by_tiles(points.shape, self._centers_of)

    @cached_property
    def within(self) -> Array:
        """W_l"""
        clusters, width = self.partition.clusters, len(self.grand_center)
        return by_tiles(
            (len(self.partition), width),
            lambda strip: clusters.take(strip).scatter(self.scaling, self._centers_of(strip)),
        )

    @cached_property
    def total(self) -> float:
        """T"""
        return float(self.partition.whole.scatter(self.scaling, self.grand_center[None])[0])

    @property
    def within_scatter(self) -> float:
        return math.fsum(self.within.tolist())

    def explained(self) -> float | None:
        return max(1 - self.within_scatter / self.total, 0.0) if self.total else None

    def calinski_harabasz(self) -> float | None:
        count, n, within = (
            len(self.partition),
            self.partition.weight / self.partition.unit,
            self.within_scatter,
        )
        if count < 2 or n <= count or not within:
            return None
        return max(self.total - within, 0.0) / within * (n - count) / (count - 1)

    def _centers_of(self, clusters: slice) -> Array:
        points = self.partition.points(self.scaling)[clusters]
        return self._allowed(np.where(np.isnan(points), self.grand_center, points))

    def _allowed(self, points: Array) -> Array:
        return self.scaling.modal(points) if self.modal else points
