"""Rows are measured against cluster centers, and centers follow from exact sums of rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple, Self
from weakref import ref

import numpy as np

from dclust.data.profile import Profile, weights_by_group
from dclust.data.scaling import LARGE, FeatureScaling, Packed, grand_mean, row_tiles
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_floats
from dclust.engine.reduction import Reduction
from dclust.kernels.assign import Moves, assign
from dclust.kernels.assign_direct import SparseCosts, assign_direct, by_column
from dclust.kernels.bounds import SHRINK, State, measure_drift
from dclust.kernels.distances import Targets, distances_to_all, distances_to_own
from dclust.kernels.fixed_point import Grid, divide, move_rows
from dclust.kernels.frame import Frame, frame_of
from dclust.kernels.screen import Screen, screen_of
from dclust.kernels.wide_assign import (
    CenterBounds,
    assign_wide,
    center_bound_bytes,
    is_wide,
    no_center_bounds,
)
from dclust.kernels.wide_screen import WideScreen, wide_screen_of

# Points to measure rows against, and the kernels' work on them.


_NO_DISTANCES = np.empty((0, 2))
PROBED_ROWS = 32  # of a block, to tell whether most of its values are missing
MAX_DIRECT_COLUMNS = 32  # beside many categories; with more, the screen is worth a full table of costs


class Bounds(NamedTuple):
    """Labels, and how safe each is. They name their centers, so they are valid however old they are."""

    centers: "Centers"
    labels: Array
    gaps: Array
    by_center: CenterBounds | None = None

    @property
    def nbytes(self) -> int:
        return self.labels.nbytes + self.gaps.nbytes + (self.by_center.nbytes if self.by_center else 0)


class Drift(NamedTuple):
    shifts: Array  # of each center
    closing: Array  # how much the gaps may have closed: for label -1, then for each cluster
    rezoom: float  # brings earlier bounds to these units


class Centers:
    """All distances are squared."""

    def __init__(self, scaling: FeatureScaling, points: Array) -> None:
        self.scaling, self.points = scaling, frozen(points, np.float64)
        self._last_drift: tuple[ref[Centers], Drift] | None = None  # most blocks ask for the same
        self._costs: tuple[Targets, SparseCosts | None] | None = None
        self._lock = Lock()  # so that each thread does not work out the categories' costs for itself

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker prepares the kernels' forms itself: they depend on its CPU, and are larger.
        return Centers, (self.scaling, self.points)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def targets(self) -> Targets:
        targets, sparse = self._measure
        return targets if sparse is None else self.scaling.targets(self.points)

    @property
    def _measure(self) -> tuple[Targets, SparseCosts | None]:
        """The targets. With many categories, their costs come apart and in sparse form."""
        with self._lock:
            if self._costs is None:
                scaling = self.scaling
                sparse = (
                    scaling.sparse_costs(self.points) if scaling.n_numeric <= MAX_DIRECT_COLUMNS else None
                )
                self._costs = (
                    (scaling.targets if sparse is None else scaling.numeric_targets)(self.points),
                    sparse,
                )
            return self._costs

    @cached_property
    def _by_column(self) -> Array:
        return by_column(self._measure[0])

    @cached_property
    def frame(self) -> Frame:
        targets, sparse = self._measure
        if sparse is not None:
            targets = self._with_cost(targets, sparse.totals.max() + sparse.weights.max())
        elif targets.costs.size >= LARGE:
            targets = self._with_cost(targets, targets.costs.max())
        return frame_of(targets)

    def _with_cost(self, targets: Targets, largest: float) -> Targets:
        """A frame needs only the largest of the categories' costs."""
        return targets._replace(costs=frozen(np.full((1, len(self)), largest)))

    @cached_property
    def screen(self) -> Screen:
        return screen_of(self.targets, self.frame)

    @cached_property
    def wide_screen(self) -> WideScreen:
        return wide_screen_of(self.frame)

    @property
    def is_wide(self) -> bool:
        return is_wide(len(self), self.scaling.n_numeric, len(self.scaling.category_counts))

    def labels(self, block: Block) -> Array:
        """The nearest center, the first among equals; -1 for a row with no values."""
        return self.assign(block, None)[0].labels

    def no_bounds(self, block: Block, room: int = 0) -> Bounds:
        """To start from. Wide rows get a bound for each center, if those fit the room and are the smaller."""
        size = center_bound_bytes(len(self)) * len(block)
        is_worth = self.is_wide and size <= min(room, 4 * block.numeric.size)
        by_center = no_center_bounds(len(block), len(self)) if is_worth else None
        return Bounds(self, np.full(len(block), -1, np.int32), np.zeros(len(block), np.float32), by_center)

    def assign(
        self, block: Block, earlier: Bounds | None, nearest_two: Array = _NO_DISTANCES
    ) -> tuple[Bounds, Moves]:
        """Earlier bounds, of as many centers, save work. Their arrays are reused.

        `nearest_two`, if given, receives each row's two least distances.
        """
        before, labels, gaps, by_center = earlier or self.no_bounds(block)
        shifts, closing, rezoom = self.drift_since(before)
        keep = np.float32(0 if len(nearest_two) else min(rezoom, 2.0**30) * SHRINK)
        state = State(labels, gaps, np.empty((2, len(block) + 1), np.int32), nearest_two)
        (targets, sparse), moved, undone = self._measure, 0, len(block)
        rows = block.numeric, block.categorical, targets, self.frame
        if sparse is not None or _is_mostly_missing(block):
            moved = assign_direct(*rows[:3], sparse, self._by_column, self.frame.zoom, state, closing, keep)
            undone, by_center = 0, None
        elif self.is_wide:
            by_center = by_center and by_center.aged(shifts, rezoom)
            moved, undone = assign_wide(*rows, self.wide_screen, state, by_center, closing, keep)
            closing, keep = np.zeros_like(closing), np.float32(1)
        if undone:
            moved = assign(*rows, self.screen, state, moved, closing, keep)
        return Bounds(self, labels, gaps, by_center), Moves(state.moves[0, :moved], state.moves[1, :moved])

    def drift_since(self, earlier: "Centers") -> Drift:
        if (last := self._last_drift) and last[0]() is earlier:
            return last[1]
        zoom = self.frame.zoom
        drift = Drift(np.zeros(len(self)), np.zeros(len(self) + 1, np.float32), zoom / earlier.frame.zoom)
        if earlier is not self:
            measure_drift(earlier.points, self.points, frozen(self.scaling.point_factors), zoom, *drift[:2])
            if (
                self.scaling.category_counts
            ):  # the costs of categories are differences, and lose digits near 0
                drift.closing[1:] += 2.0**-22 * zoom * np.sqrt(self.scaling.share_weights.sum())
        self._last_drift = ref(earlier), drift
        return drift

    def nearest_two(self, block: Block) -> Array:
        """For each row: its label, its distance, and its distance to the next center."""
        out, distances = np.empty((3, len(block))), np.zeros((len(block), 2))
        out[0] = self.assign(block, None, distances)[0].labels
        out[1:] = distances.T
        return out.T

    def to_all(self, block: Block) -> Array:
        """Rows x centers."""
        out, (targets, sparse) = np.empty((len(self), len(block))), self._measure
        codes = block.categorical if sparse is None else frozen(block.categorical[:, :0])
        distances_to_all(block.numeric, codes, targets, out)
        for column in range(block.categorical.shape[1] - codes.shape[1]):
            rows = np.flatnonzero(block.categorical[:, column] >= 0)
            for strip in row_tiles(len(rows), len(self)):
                own = rows[strip]
                out[:, own] += self._sparse_costs(
                    np.arange(len(self))[:, None], column, block.categorical[own, column]
                )
        return out.T

    def to_own(self, block: Block) -> Array:
        """From each row of a labeled block to its center."""
        out, labels, (targets, sparse) = (
            np.empty(len(block)),
            frozen(block.own_labels, np.int32),
            self._measure,
        )
        codes = block.categorical if sparse is None else frozen(block.categorical[:, :0])
        distances_to_own(block.numeric, codes, labels, targets, out)
        for column in range(block.categorical.shape[1] - codes.shape[1]):
            rows = np.flatnonzero((labels >= 0) & (block.categorical[:, column] >= 0))
            out[rows] += self._sparse_costs(labels[rows], column, block.categorical[rows, column])
        return out

    def _sparse_costs(self, centers: Array, column: int, codes: Array) -> Array:
        """Return what these categories of a column cost at these centers, as the full table would."""
        sparse = self._measure[1]
        assert sparse is not None
        categories = sparse.offsets[column] + codes
        weights, shares = (
            sparse.weights[categories],
            self.points[centers, self.scaling.n_numeric + categories],
        )
        return np.asarray(sparse.totals[column, centers] - weights * shares**2 + weights * (1 - shares) ** 2)


def _is_mostly_missing(block: Block) -> bool:
    """Tell whether the block is assigned faster without a screen. The result is the same either way."""
    probed = block.numeric[:: len(block) // PROBED_ROWS + 1]
    return bool(2 * np.count_nonzero(np.isnan(probed)) > probed.size)


# Exact sums of each cluster's rows, and the means that follow from them.


_WIDEST_LIMB = 50
_MAX_BITS = 1000  # a column's values are held in full unless they span more than 300 orders of magnitude


class Sums(NamedTuple):
    """Integers, in the layout of `kernels.fixed_point`."""

    values: Array
    masses: Array

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.values + other.values, self.masses + other.masses)

    def __reduce__(self) -> tuple[Any, ...]:
        # Checkpoints and messages between workers need not hold the zeros of many categories.
        packed = Packed.of(self.masses)
        return (Sums, tuple(self)) if packed is None else (unpacked_sums, (self.values, packed))

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.masses.nbytes

    @property
    def empty(self) -> Array:
        """Whether each cluster has no weight."""
        return np.asarray(~self.masses[:, :, 0].any(axis=1))


def unpacked_sums(values: Array, masses: Packed) -> Sums:
    return Sums(values, masses.unpacked())


@dataclass(frozen=True)
class Summing:
    """A fixed-point format in which the sum of any of a table's rows is exact."""

    scaling: FeatureScaling
    grid: Grid
    value_limbs: int
    mass_limbs: int
    weighted: bool

    @classmethod
    def of(cls, profile: Profile, scaling: FeatureScaling) -> Self:
        bits = min(_WIDEST_LIMB, 62 - profile.n_rows.bit_length())
        largest = np.where(profile.least < np.inf, np.maximum(profile.high, -profile.low), 1)
        scales, span = _fit(largest, np.minimum(profile.least, largest), profile.digits, bits)
        weight_scale, weight_span = 1.0, 0
        if profile.weight_range is not None:
            lightest, heaviest = profile.weight_range
            (weight_scale,), weight_span = _fit(np.array([heaviest]), np.array([lightest]), 53, bits)
        gap_slots = scaling.n_numeric if profile.gaps[: scaling.n_numeric].any() else 0
        grid = Grid(scales, float(weight_scale), 2.0**bits, gap_slots, scaling.offsets)
        limbs = (math.ceil(min(max(size, 1), _MAX_BITS) / bits) for size in (span + weight_span, weight_span))
        return cls(scaling, grid, next(limbs), next(limbs), profile.weight_range is not None)

    def category_bytes(self, count: int) -> int:
        """Return the size of the categories' part in the sums of so many clusters."""
        return 8 * count * self.mass_limbs * len(self.scaling.share_weights)

    def zeros(self, count: int) -> Sums:
        slots = 1 + self.grid.gap_slots + len(self.scaling.share_weights)
        return Sums(
            np.zeros((count, self.value_limbs, self.scaling.n_numeric), np.int64),
            np.zeros((count, self.mass_limbs, slots), np.int64),
        )

    def move(self, sums: Sums, block: Block, moves: Moves, labels: Array) -> None:
        """Change the sums, in place, for rows that have come to their labels."""
        scales, weight_scale, step, gap_slots, offsets = self.grid
        changes = frozen(moves.rows, np.int32), frozen(moves.sources, np.int32), frozen(labels, np.int32)
        move_rows(
            *block.arrays, *changes, frozen(scales), weight_scale, step, gap_slots, frozen(offsets), *sums
        )

    def of_labeled(self, block: Block, count: int) -> Sums:
        sums = self.zeros(count)
        self.add(sums, block)
        return sums

    def add(self, sums: Sums, block: Block) -> None:
        """Add a labeled block's rows to the sums, in place."""
        self.move(sums, block, Moves(np.arange(len(block)), np.full(len(block), -1)), block.own_labels)

    def weights(self, sums: Sums) -> Array:
        unit = np.ones((len(sums.masses), 1, 1), np.int64)
        return self._divide(sums.masses[:, :, :1], unit)[:, 0] / self.grid.weight_scale

    def present_weights(self, sums: Sums) -> Array:
        """For each cluster and each column of a point, the weight of the rows that have a value there."""
        first_category = 1 + self.grid.gap_slots
        total, absent = sums.masses[:, :, :1], sums.masses[:, :, 1:first_category]
        numeric = total - absent if self.grid.gap_slots else total.repeat(self.scaling.n_numeric, axis=2)
        categorical = self.scaling.by_column(np.add, sums.masses[:, :, first_category:])
        present = np.concatenate([numeric, categorical], axis=2)
        return self._divide(present, np.ones((len(present), 1, 1), np.int64)) / self.grid.weight_scale

    def means(self, sums: Sums) -> Array:
        """Each cluster's mean point. NaN where none of its rows has a value."""
        first_category = 1 + self.grid.gap_slots
        total, absent = sums.masses[:, :, :1], sums.masses[:, :, 1:first_category]
        categories = sums.masses[:, :, first_category:]
        numbers = self._divide(sums.values, total - absent if self.grid.gap_slots else total)
        numbers *= (self.grid.step if self.weighted else 1) / self.grid.scales
        if not self.scaling.category_counts:
            return numbers
        if (packed := Packed.of(categories)) is None:
            return np.hstack([numbers, self._divide(categories, self.scaling.by_column(np.add, categories))])
        # Only the categories that a cluster has need a division.
        totals = np.add.reduceat(categories, self.scaling.offsets, axis=2)
        means = np.zeros((len(numbers), len(self.scaling.point_factors)))
        means[:, : self.scaling.n_numeric] = numbers
        for cluster, column in zip(*np.nonzero(~totals.any(axis=1)), strict=True):
            means[cluster, self.scaling.share_columns[column]] = np.nan
        clusters, _, shares = np.unravel_index(packed.positions, packed.shape)
        columns = np.searchsorted(self.scaling.offsets, shares, side="right") - 1
        above, below = categories[clusters, :, shares], totals[clusters, :, columns]
        means[clusters, self.scaling.n_numeric + shares] = self._divide(above.T[None], below.T[None])[0]
        return means

    def _divide(self, above: Array, below: Array) -> Array:
        out = np.empty((len(above), above.shape[2]))
        divide(frozen(above), frozen(below), self.grid.step, out)
        return out


@dataclass(frozen=True)
class ClusterSums(Reduction[Sums, Sums]):
    """Of labeled blocks."""

    summing: Summing
    count: int

    def map(self, block: Block) -> Sums:
        return self.summing.of_labeled(block, self.count)

    def combine(self, first: Sums, second: Sums) -> Sums:
        return first.plus(second)

    def finish(self, partial: Sums) -> Sums:
        return partial


@dataclass(frozen=True)
class ClusterWeights(Reduction[Array, Array]):
    """Of labeled blocks."""

    count: int

    def map(self, block: Block) -> Array:
        return weights_by_group(block, block.own_labels, self.count)

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return as_floats(partial)


def _fit(largest: Array, least: Array, digits: int, bits: int) -> tuple[Array, int]:
    """Powers of two that bring the largest values below 2^bits, and the bits that then hold the least."""
    top = np.maximum(np.frexp(largest)[1], bits - _MAX_BITS)
    return np.ldexp(1.0, bits - top), int((top - np.frexp(least)[1] + digits).max(initial=0))


# How one table's rows are measured, and what the center of a set of them is.


@dataclass(frozen=True)
class MetricContext:
    scaling: FeatureScaling
    profile: Profile
    modal: bool  # a center holds the commonest categories, not their shares

    @cached_property
    def summing(self) -> Summing:
        return Summing.of(self.profile, self.scaling)

    @cached_property
    def mean_variance(self) -> float:
        return self.scaling.mean_variance(self.profile)

    @cached_property
    def grand_center(self) -> Array:
        return self._allowed(grand_mean(self.profile))

    def centers(self, points: Array) -> Centers:
        return Centers(self.scaling, points)

    def points_at(self, rows: Block) -> Array:
        return self.scaling.points(rows, self.grand_center)

    def best_points(self, sums: Sums, earlier: Array) -> Array:
        """The center of each cluster. Where its rows say nothing, it stays as it was."""
        means = self.summing.means(sums)
        np.copyto(means, earlier, where=np.isnan(means))
        return self._allowed(means)

    def shift(self, before: Array, after: Array) -> float:
        total = 0.0
        for strip in row_tiles(*after.shape) if self.scaling.category_counts else [slice(None)]:
            steps = (after[strip] - before[strip]) * self.scaling.point_factors
            total += float(np.square(steps, out=steps).sum())
        return total

    def _allowed(self, points: Array) -> Array:
        return self.scaling.modal(points) if self.modal else self.scaling.allowed(points)
