"""Cluster centers: how rows are measured against them, and how they follow from the rows.

These are the two halves of Lloyd's iteration. `Centers` labels rows and measures distances, by the kernel
that suits the data. `Summing` adds up each cluster's rows exactly, and turns the sums into means.
`MetricContext` holds what both need to know of one table. A center is a point: its numeric values, then the
share of each category, as `FeatureScaling` lays them out.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from threading import Lock
from typing import Any, NamedTuple, Self
from weakref import ref

import numpy as np

from dclust.data.deferred_labels import DeferredAssignment, Labeler
from dclust.data.neighbors import Neighbors, nearest_by_tiles
from dclust.data.profile import Profile, weights_by_group
from dclust.data.scaling import LARGE, FeatureScaling, Packed, grand_mean, row_tiles
from dclust.data.screening import MIN_CENTERS, ByteScreens, plain_cost
from dclust.data.sparse_centers import SparseCenters, by_label, sparse_values
from dclust.engine.accumulators import FixedPoint, as_floats, limb_bits
from dclust.engine.block import Array, Block, frozen
from dclust.engine.deferred import DeferredValues
from dclust.engine.reduction import ArraySum, Reduction
from dclust.engine.sparse import MIN_COLUMNS, SparseRows
from dclust.kernels.assign import Moves, assign, find_nearest
from dclust.kernels.assign_direct import SparseCosts, assign_direct, by_column
from dclust.kernels.bounds import SHRINK, State, measure_drift
from dclust.kernels.byte_screen import ByteScreen
from dclust.kernels.byte_search import assign_by_search, distances_to_listed, search
from dclust.kernels.distances import Targets, distances_to_all, distances_to_own
from dclust.kernels.fixed_point import move_rows
from dclust.kernels.frame import Frame, frame_of
from dclust.kernels.scaled_rows import Scales
from dclust.kernels.screen import Screen, screen_of
from dclust.kernels.sparse_sums import add_sparse_rows, wide_means
from dclust.kernels.wide_assign import (
    CenterBounds,
    assign_wide,
    center_bound_bytes,
    is_wide,
    no_center_bounds,
)
from dclust.kernels.wide_screen import WideScreen, wide_screen_of

_NO_DISTANCES = np.empty((0, 2))
MAX_SCREENED_NEIGHBORS = 512  # more are found faster by sorting than by inserting them one by one
# While centers move far, bounds for each center save less than the byte screen does.
EARLY_ASSIGNMENTS = 10
PROBED_ROWS = 32  # of a block, to find out whether most of its values are missing
MAX_DIRECT_COLUMNS = 32  # beside many categories; with more, the screen is worth a full table of costs


class Bounds(NamedTuple):
    """A block's labels, and the bounds that show which of them still hold after the centers have moved.

    They keep the centers that they were found for, so they are valid however old they are.
    """

    centers: "Centers"
    labels: Array
    margins: Array  # how much farther the second center is than the first, at least
    by_center: CenterBounds | None = None
    unit_factors: Array | None = None  # of rows that are read at unit length

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take in the block cache."""
        return sum(part.nbytes for part in self[1:] if part is not None)


class Drift(NamedTuple):
    """How far the centers have moved from some earlier ones, in the units of `Centers.zoom`."""

    shifts: Array  # of each center
    margin_loss: Array  # how much the margins may have shrunk: for label -1, then for each cluster
    unit_ratio: float  # brings earlier bounds to these units


class Centers:
    """Points that rows are measured against, under one scaling. All distances are squared."""

    def __init__(self, scaling: FeatureScaling, points: Array) -> None:
        self.scaling, self.points = scaling, frozen(points, np.float64)
        self._last_drift: tuple[ref[Centers], Drift] | None = None  # most blocks need the same one
        self._costs: tuple[Targets, SparseCosts | None] | None = None
        self._lock = Lock()  # so that each thread does not work out the categories' costs for itself
        self._byte_screens = ByteScreens()
        self._sparse: SparseCenters | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker prepares the kernels' forms itself: they depend on its CPU, and are larger.
        return Centers, (self.scaling, self.points)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def targets(self) -> Targets:
        """The centers as the kernels take them, with a full table of the categories' costs."""
        targets, sparse = self._prepared
        return targets if sparse is None else self.scaling.targets(self.points)

    @property
    def _prepared(self) -> tuple[Targets, SparseCosts | None]:
        """The targets, and the categories' costs apart in sparse form if there are many categories."""
        if self._costs is not None:  # small fits ask very often, so spare them the lock
            return self._costs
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
        return by_column(self._prepared[0])

    @cached_property
    def frame(self) -> Frame:
        """The coordinates in which the float32 screens work."""
        targets, sparse = self._prepared
        if sparse is not None:
            targets = self._with_cost(targets, sparse.totals.max() + sparse.weights.max())
        elif targets.costs.size >= LARGE:
            targets = self._with_cost(targets, targets.costs.max())
        return frame_of(targets)

    def _with_cost(self, targets: Targets, largest: float) -> Targets:
        """Return targets that hold only the largest of the categories' costs, which is all a frame needs."""
        return targets._replace(costs=frozen(np.full((1, len(self)), largest)))

    @property
    def sparse(self) -> SparseCenters:
        """The centers as sparse rows are measured against them."""
        with self._lock:
            self._sparse = self._sparse or SparseCenters(self.points, self.scaling.factors)
            return self._sparse

    def _measures_as_sparse(self, block: Block) -> bool:
        return self.scaling.is_sparse or (block.is_sparse and block.n_numeric >= MIN_COLUMNS)

    @property
    def zoom(self) -> float:
        """The power of two by which margins and drifts exceed the true distances."""
        return self.sparse.zoom if self.scaling.is_sparse else self.frame.zoom

    @cached_property
    def screen(self) -> Screen:
        """The centers as the float32 screen takes them."""
        return screen_of(self.targets, self.frame)

    @cached_property
    def wide_screen(self) -> WideScreen:
        """The centers as the 16-bit screen for many columns takes them."""
        return wide_screen_of(self.frame)

    @property
    def is_wide(self) -> bool:
        """Whether there are enough columns and centers for the 16-bit screen."""
        return is_wide(len(self), self.scaling.n_numeric, len(self.scaling.category_counts))

    def labels(self, block: Block) -> Array:
        """Return each row's nearest center, the first in a tie, and -1 for a row with no values."""
        return self.assign(block, None)[0].labels

    def no_bounds(self, block: Block, budget: int = 0) -> Bounds:
        """Return bounds that say nothing yet, for a first assignment.

        Wide rows get a bound for each center, if these fit the budget of bytes and are smaller than the rows.
        """
        size = center_bound_bytes(len(self)) * len(block)
        is_wide = self.is_wide and not self._measures_as_sparse(block)
        is_worthwhile = is_wide and size <= min(budget, 4 * len(block) * block.n_numeric)
        by_center = no_center_bounds(len(block), len(self)) if is_worthwhile else None
        return Bounds(self, np.full(len(block), -1, np.int32), np.zeros(len(block), np.float32), by_center)

    def assign(
        self, block: Block, earlier: Bounds | None, nearest_two: Array = _NO_DISTANCES
    ) -> tuple[Bounds, Moves]:
        """Label the rows, and return their bounds and the rows that have changed their cluster.

        Earlier bounds, for as many centers, save work, and their arrays are reused.
        `nearest_two`, if given, receives each row's two least distances.
        """
        before, labels, margins, by_center, factors = earlier or self.no_bounds(block)
        shifts, margin_loss, unit_ratio = self.drift_since(before)
        margin_factor = np.float32(0 if len(nearest_two) else min(unit_ratio, 2.0**30) * SHRINK)
        state = State(labels, margins, np.empty((2, len(block) + 1), np.int32), nearest_two)
        if self._measures_as_sparse(block):
            moves = self.sparse.assign(sparse_values(block), state, margin_loss, margin_factor, self.zoom)
            return Bounds(self, labels, margins), moves
        block = block.densified()
        values, screen = block.values, None
        if is_direct := self._prepared[1] is not None or _is_mostly_missing(block):
            by_center = None
        elif len(self) >= MIN_CENTERS and not len(nearest_two) and _is_early(by_center):
            screen = self._byte_screen(
                block, _count_unsure(state, margin_loss, margin_factor), 1, self.is_wide
            )
        if by_center:
            n_idle = by_center.n_idle + 1 if screen else EARLY_ASSIGNMENTS
            by_center = by_center.aged(shifts, unit_ratio)._replace(n_idle=n_idle)
        label: Labeler = self._assign_directly if is_direct else partial(self._assign_screened, screen)
        work = block.categorical, state, by_center, margin_loss, margin_factor
        if not isinstance(values, DeferredValues) or len(nearest_two):
            moved = label(block.numeric, None, *work)
            moves = Moves(state.moves[0, :moved], state.moves[1, :moved])
        elif values.as_directions and not is_direct:
            factors = values.unit_factors() if factors is None else factors
            moves = DeferredAssignment(label, values, *work).with_factors(factors)
        else:
            moves = DeferredAssignment(label, values, *work).by_pieces()
        return Bounds(self, labels, margins, by_center, factors), moves

    def _assign_directly(
        self,
        numeric: Array,
        _scales: Scales | None,
        codes: Array,
        state: State,
        _by_center: CenterBounds | None,
        loss: Array,
        keep: np.float32,
    ) -> int:
        """Label rows with no screen. They are never scaled, and have no bounds for each center."""
        zoom = self.frame.zoom
        return assign_direct(numeric, codes, *self._prepared, self._by_column, zoom, state, loss, keep)

    def _assign_screened(
        self,
        screen: ByteScreen | None,
        numeric: Array,
        scales: Scales | None,
        codes: Array,
        state: State,
        by_center: CenterBounds | None,
        loss: Array,
        keep: np.float32,
    ) -> int:
        """Label rows by the fastest screen, and by the float32 screen those that it cannot take."""
        rows, moved = (numeric, scales, codes, self.targets, self.frame), 0
        if screen or self.is_wide:
            if screen:
                moved, n_left = assign_by_search(*rows, screen, state, loss, keep)
            else:
                moved, n_left = assign_wide(*rows, self.wide_screen, state, by_center, loss, keep)
            if not n_left:
                return moved
            loss, keep = np.zeros_like(loss), np.float32(1)
        return assign(*rows, self.screen, state, moved, loss, keep)

    def _byte_screen(
        self, block: Block, n_rows: int, n_neighbors: int, against_wide: bool
    ) -> ByteScreen | None:
        """Return the byte screen for `n_rows` of the block, if it beats the 16-bit or the float32 one."""
        cost = plain_cost(len(self), self.scaling.n_numeric, against_wide, n_neighbors)
        return self._byte_screens.best(block, n_rows, self.targets, self.frame, n_neighbors, cost)

    def drift_since(self, earlier: "Centers") -> Drift:
        """Return how far each center is from the earlier one of the same number."""
        if (last := self._last_drift) and last[0]() is earlier:
            return last[1]
        zoom = self.zoom
        drift = Drift(np.zeros(len(self)), np.zeros(len(self) + 1, np.float32), zoom / earlier.zoom)
        if earlier is not self:
            measure_drift(earlier.points, self.points, frozen(self.scaling.point_factors), zoom, *drift[:2])
            # The costs of categories are differences, and lose digits near 0.
            if self.scaling.category_counts:
                drift.margin_loss[1:] += 2.0**-22 * zoom * np.sqrt(self.scaling.share_weights.sum())
        self._last_drift = ref(earlier), drift
        return drift

    def nearest_two(self, block: Block) -> Array:
        """Return three columns: each row's label, its distance, and its distance to the second center."""
        out, distances = np.empty((3, len(block))), np.zeros((len(block), 2))
        out[0] = self.assign(block, None, distances)[0].labels
        out[1:] = distances.T
        return out.T

    def nearest(self, block: Block, count: int) -> Neighbors:
        """Return the `count` nearest centers of each row, and its distances to them."""
        if self._measures_as_sparse(block) or self._prepared[1] is not None or count > MAX_SCREENED_NEIGHBORS:
            return nearest_by_tiles(self.to_all, len(self), block, count)
        block = block.densified()
        found, rows = Neighbors.none(len(block), count), np.arange(len(block))
        values, centers = (block.numeric, block.categorical), (self.targets, self.frame)
        if screen := self._byte_screen(block, len(block), count, against_wide=False):
            found.labels[:] = search(
                block.numeric, None, block.categorical, rows, *centers, screen, count
            ).labels
            distances_to_listed(*values, found.labels, self.targets, found.distances)
            rows = rows[found.labels[:, 0] < 0]
        if len(rows):
            find_nearest(*values, rows, *centers, self.screen, *found)
        return found

    def to_all(self, block: Block) -> Array:
        """Return the distance from each row to each center, as rows x centers."""
        if self._measures_as_sparse(block):
            return self.sparse.to_all(sparse_values(block))
        out, (targets, sparse) = np.empty((len(self), len(block))), self._prepared
        codes = block.categorical if sparse is None else frozen(block.categorical[:, :0])
        distances_to_all(block.numeric, codes, targets, out)
        for column in range(block.categorical.shape[1] - codes.shape[1]):
            rows = np.flatnonzero(block.categorical[:, column] >= 0)
            for tile in row_tiles(len(rows), len(self)):
                own = rows[tile]
                out[:, own] += self._sparse_costs(
                    np.arange(len(self))[:, None], column, block.categorical[own, column]
                )
        return out.T

    def to_own(self, block: Block) -> Array:
        """Return the distance from each row of a labeled block to its own center."""
        if self._measures_as_sparse(block):
            return self.sparse.to_own(sparse_values(block), block.own_labels)
        out = np.empty(len(block))
        labels = frozen(block.own_labels, np.int32)
        (targets, sparse) = self._prepared
        codes = block.categorical if sparse is None else frozen(block.categorical[:, :0])
        distances_to_own(block.numeric, codes, labels, targets, out)
        for column in range(block.categorical.shape[1] - codes.shape[1]):
            rows = np.flatnonzero((labels >= 0) & (block.categorical[:, column] >= 0))
            out[rows] += self._sparse_costs(labels[rows], column, block.categorical[rows, column])
        return out

    def _sparse_costs(self, centers: Array, column: int, codes: Array) -> Array:
        """Return what these categories of a column cost at these centers, as the full table would."""
        sparse = self._prepared[1]
        assert sparse is not None
        categories = sparse.offsets[column] + codes
        weights = sparse.weights[categories]
        shares = self.points[centers, self.scaling.n_numeric + categories]
        return np.asarray(sparse.totals[column, centers] - weights * shares**2 + weights * (1 - shares) ** 2)


def _is_early(by_center: CenterBounds | None) -> bool:
    """Tell whether no bounds for each center are in use yet, nor due."""
    return by_center is None or by_center.n_idle < EARLY_ASSIGNMENTS


def euclidean_centers(points: Array) -> Centers:
    """Return points as centers under the plain Euclidean distance."""
    return Centers(FeatureScaling.of_numbers(np.ones(points.shape[1])), points)


def _count_unsure(state: State, loss: Array, keep: np.float32) -> int:
    """Estimate how many rows will have no margin left."""
    step = len(state.labels) // 1024 + 1
    margins, losses = state.margins[::step].astype(np.float64), loss[state.labels[::step] + 1]
    return step * int(np.count_nonzero(np.minimum(margins, 2.0**100) * keep <= losses))


def _is_mostly_missing(block: Block) -> bool:
    """Return whether the block is assigned faster without a screen. The result is the same."""
    probed: Any = block.values[:: len(block) // PROBED_ROWS + 1]
    return bool(2 * np.count_nonzero(np.isnan(probed)) > probed.size)


class Sums(NamedTuple):
    """The exact sums of each cluster's values and weights, in the formats of a `Summing`."""

    values: Array  # clusters x limbs x numeric columns
    weight_sums: Array  # clusters x limbs x slots: all rows, those that lack each column, each category

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums of the rows of both, which must have the same formats."""
        return Sums(self.values + other.values, self.weight_sums + other.weight_sums)

    def __reduce__(self) -> tuple[Any, ...]:
        # Checkpoints and messages between workers need not hold the zeros of many categories.
        packed = Packed.of(self.weight_sums)
        return (Sums, tuple(self)) if packed is None else (unpacked_sums, (self.values, packed))

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return self.values.nbytes + self.weight_sums.nbytes

    @property
    def empty(self) -> Array:
        """Whether each cluster has no weight."""
        return np.asarray(~self.weight_sums[:, :, 0].any(axis=1))


def unpacked_sums(values: Array, weight_sums: Packed) -> Sums:
    """Rebuild pickled sums whose weights were stored without their zeros."""
    return Sums(values, weight_sums.unpacked())


@dataclass(frozen=True)
class Summing:
    """Adds up the rows of one table by cluster, in fixed-point formats that make any such sum exact."""

    scaling: FeatureScaling
    value_format: FixedPoint  # of the values times their weights
    weight_format: FixedPoint
    scales: Array  # bring each numeric column to the first limb, before the weights are applied
    weight_scale: float
    missing_slots: int  # as many as there are numeric columns, or 0 if no value is missing

    @classmethod
    def of(cls, profile: Profile, scaling: FeatureScaling) -> Self:
        """Fit the formats to the number of rows and to the ranges of their values and weights."""
        bits = limb_bits(profile.n_rows)
        values = FixedPoint.fit(bits, np.maximum(profile.high, -profile.low), profile.least, profile.digits)
        products, weights = values, FixedPoint.with_fraction(bits, 1, 0)
        if profile.weight_range is not None:
            lightest, heaviest = profile.weight_range
            weights = FixedPoint.fit(bits, np.array([heaviest]), np.array([lightest]))
            products = values.times(weights)
        # A sparse row lacks values only if it has none at all, and is then in no cluster.
        lacks_values = profile.n_missing[: scaling.n_numeric].any() and not scaling.is_sparse
        missing_slots = scaling.n_numeric if lacks_values else 0
        return cls(scaling, products, weights, frozen(values.scales), float(weights.scales[0]), missing_slots)

    def nbytes(self, count: int) -> int:
        """Return the size of the sums of so many clusters."""
        slots = 1 + self.missing_slots + len(self.scaling.share_weights)
        return (
            8
            * count
            * (self.value_format.n_limbs * self.scaling.n_numeric + self.weight_format.n_limbs * slots)
        )

    def zeros(self, count: int) -> Sums:
        """Return the sums of so many empty clusters."""
        slots = 1 + self.missing_slots + len(self.scaling.share_weights)
        return Sums(
            self.value_format.zeros(count, self.scaling.n_numeric), self.weight_format.zeros(count, slots)
        )

    def move(self, sums: Sums, block: Block, moves: Moves, labels: Array) -> None:
        """Move rows, in place, from the sums of their earlier clusters to those of their labels."""
        if isinstance(block.values, SparseRows):
            self._add_sparse(sums, block.values, block.weights, moves.rows, moves.sources, -1)
            self._add_sparse(sums, block.values, block.weights, moves.rows, labels[moves.rows], 1)
            return
        if isinstance(block.values, DeferredValues):  # only the rows that move are widened
            for span, numeric in block.values.pieces(moves.rows):
                rows = moves.rows[span]
                weights = frozen(block.weights[rows]) if len(block.weights) else block.weights
                piece = Block(0, numeric, frozen(block.categorical[rows]), weights)
                self.move(sums, piece, Moves(np.arange(len(rows)), moves.sources[span]), labels[rows])
            return
        changes = frozen(moves.rows, np.int32), frozen(moves.sources, np.int32), frozen(labels, np.int32)
        units = frozen(self.scales), self.weight_scale, self.value_format.step
        move_rows(*block.arrays, *changes, *units, self.missing_slots, frozen(self.scaling.offsets), *sums)

    def _add_sparse(
        self, sums: Sums, values: SparseRows, weights: Array, rows: Array, clusters: Array, sign: int
    ) -> None:
        """Add some sparse rows to the sums of these clusters, or with the sign -1 take them out."""
        clusters = np.where(values.has_values()[rows], clusters, -1)
        order = by_label(clusters, len(sums.values))[np.count_nonzero(clusters < 0) :]
        changes = frozen(rows[order], np.int64), frozen(clusters[order], np.int64), sign
        units = frozen(self.scales), self.weight_scale, self.value_format.step
        add_sparse_rows(*values.arrays, weights, *changes, *units, *sums)

    def of_labeled(self, block: Block, count: int) -> Sums:
        """Return the sums of a labeled block's rows, for `count` clusters."""
        sums = self.zeros(count)
        self.add(sums, block)
        return sums

    def add(self, sums: Sums, block: Block) -> None:
        """Add a labeled block's rows to the sums, in place."""
        self.move(sums, block, Moves(np.arange(len(block)), np.full(len(block), -1)), block.own_labels)

    def remove(self, sums: Sums, block: Block) -> None:
        """Take a labeled block's rows out of the sums, in place."""
        self.move(sums, block, Moves(np.arange(len(block)), block.own_labels), np.full(len(block), -1))

    def weights(self, sums: Sums) -> Array:
        """Return the weight of each cluster."""
        return self.as_weights(sums.weight_sums[:, :, :1])[:, 0]

    def present_weights(self, sums: Sums) -> Array:
        """Return, for each cluster and column of a point, the weight of the rows that have a value there."""
        present, categories = self._split(sums)
        numeric = np.broadcast_to(present, (*present.shape[:2], self.scaling.n_numeric))
        return self.as_weights(np.concatenate([numeric, self.scaling.by_column(np.add, categories)], axis=2))

    def as_weights(self, limbs: Array) -> Array:
        """Turn sums of weights, clusters x limbs x slots, into floats."""
        return self.weight_format.divide(limbs, np.ones((len(limbs), 1, 1), np.int64)) / self.weight_scale

    @cached_property
    def _mean_units(self) -> Array:
        """What the ratio of a column's sum to a sum of weights is multiplied by to give their mean."""
        return np.asarray(np.ldexp(1.0, self.value_format.tops - self.weight_format.tops))

    def means(self, sums: Sums) -> Array:
        """Return each cluster's mean as a point, with NaN where none of its rows has a value."""
        (present, categories), divide = self._split(sums), self.weight_format.divide
        if self.scaling.is_sparse:
            return wide_means(frozen(sums.values), frozen(present), self.weight_format.step, self._mean_units)
        numeric_means = divide(sums.values, present)
        numeric_means *= self._mean_units
        if not self.scaling.category_counts:
            return numeric_means
        if (packed := Packed.of(categories)) is None:
            return np.hstack([numeric_means, divide(categories, self.scaling.by_column(np.add, categories))])
        # Only the categories that a cluster has need a division.
        totals = np.add.reduceat(categories, self.scaling.offsets, axis=2)
        means = np.zeros((len(numeric_means), len(self.scaling.point_factors)))
        means[:, : self.scaling.n_numeric] = numeric_means
        for cluster, column in zip(*np.nonzero(~totals.any(axis=1)), strict=True):
            means[cluster, self.scaling.share_columns[column]] = np.nan
        clusters, _, shares = np.unravel_index(packed.positions, packed.shape)
        columns = np.searchsorted(self.scaling.offsets, shares, side="right") - 1
        above, below = categories[clusters, :, shares], totals[clusters, :, columns]
        means[clusters, self.scaling.n_numeric + shares] = divide(above.T[None], below.T[None])[0]
        return means

    def _split(self, sums: Sums) -> tuple[Array, Array]:
        """Return the weights of the numeric values (one column if none is missing) and of categories."""
        first_category = 1 + self.missing_slots
        total, absent = sums.weight_sums[:, :, :1], sums.weight_sums[:, :, 1:first_category]
        return total - absent if self.missing_slots else total, sums.weight_sums[:, :, first_category:]


class LabeledRows(NamedTuple):
    """Labeled rows that stand in for their sums, which are larger because they are of every cluster."""

    blocks: tuple[Block, ...]

    @property
    def nbytes(self) -> int:
        return sum(block.nbytes + block.own_labels.nbytes for block in self.blocks)


@dataclass(frozen=True)
class ClusterSums(Reduction[Sums | LabeledRows, Sums]):
    """A pass that adds up each cluster's rows. The blocks must be labeled.

    A partial result costs no more than the rows that it covers, however many clusters there are.
    """

    summing: Summing
    count: int

    @property
    def partial_bytes(self) -> int:
        return self.summing.nbytes(self.count)

    def keeps_rows(self, nbytes: int) -> bool:
        """Tell whether rows of this size stand in for their sums."""
        return self.partial_bytes > max(nbytes, 8 * LARGE)

    def map(self, block: Block) -> Sums | LabeledRows:
        values = block.values if block.is_sparse else block.numeric
        bare = Block.of(block.start, values, block.categorical, block.weights, block.own_labels)
        return self._smaller(LabeledRows((bare,)))

    def combine(self, first: Sums | LabeledRows, second: Sums | LabeledRows) -> Sums | LabeledRows:
        if isinstance(first, LabeledRows) and isinstance(second, LabeledRows):
            return self._smaller(LabeledRows(first.blocks + second.blocks))
        return self.finish(first).plus(self.finish(second))

    def add(self, total: Sums | LabeledRows | None, partial: Sums | LabeledRows) -> Sums:
        total = total if isinstance(total, Sums) else self.summing.zeros(self.count)
        if isinstance(partial, Sums):
            for own, more in zip(total, partial, strict=True):
                own += more
        else:
            for block in partial.blocks:
                self.summing.add(total, block)
        return total

    def finish(self, partial: Sums | LabeledRows) -> Sums:
        return partial if isinstance(partial, Sums) else self.add(None, partial)

    def _smaller(self, rows: LabeledRows) -> Sums | LabeledRows:
        return rows if self.keeps_rows(rows.nbytes) else self.finish(rows)


@dataclass(frozen=True)
class ClusterWeights(ArraySum[Array]):
    """A pass that finds each cluster's weight. The blocks must be labeled."""

    count: int

    def map(self, block: Block) -> Array:
        return weights_by_group(block, block.own_labels, self.count)

    def finish(self, partial: Array) -> Array:
        return as_floats(partial)


@dataclass(frozen=True)
class MetricContext:
    """Says how one table's rows are measured, and what the center of a set of them is."""

    scaling: FeatureScaling
    profile: Profile
    modal: bool  # a center holds the commonest categories, not their shares

    @cached_property
    def summing(self) -> Summing:
        """The formats in which this table's rows are added up."""
        return Summing.of(self.profile, self.scaling)

    @cached_property
    def mean_variance(self) -> float:
        """The mean variance of the scaled columns, to which tolerances are relative."""
        return self.scaling.mean_variance(self.profile)

    @property
    def values_per_row(self) -> int:
        """How many values a row holds as it is measured. Sizes and limits of work follow this."""
        if not self.scaling.is_sparse:
            return self.scaling.n_columns
        return max(math.ceil(self.profile.n_nonzero / self.profile.n_rows), 1)

    @cached_property
    def grand_center(self) -> Array:
        """The center of all rows, as a point."""
        return self._allowed(grand_mean(self.profile))

    def centers(self, points: Array) -> Centers:
        """Return these points as centers that rows can be measured against."""
        return Centers(self.scaling, points)

    def points_at(self, rows: Block) -> Array:
        """Return rows as points. A missing value takes that of the grand center."""
        return self.scaling.points(rows, self.grand_center)

    def best_points(self, sums: Sums, earlier: Array) -> Array:
        """Return the center of each cluster. Where its rows have no value, it keeps the earlier one."""
        means = self.summing.means(sums)
        np.copyto(means, earlier, where=np.isnan(means))
        return self._allowed(means)

    def shift(self, before: Array, after: Array, weights: Array | None = None) -> float:
        """Return the sum of the squared distances by which the points have moved, each times any weight."""
        total = 0.0
        for tile in row_tiles(*after.shape):
            steps = (after[tile] - before[tile]) * self.scaling.point_factors
            squares = np.square(steps, out=steps)
            total += float(squares.sum() if weights is None else (squares.sum(axis=1) * weights[tile]).sum())
        return total

    def _allowed(self, points: Array) -> Array:
        return self.scaling.modal(points) if self.modal else self.scaling.allowed(points)
