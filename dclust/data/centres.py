"""Points to measure rows against, and the kernels' work on them."""

from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple
from weakref import ref

import numpy as np

from dclust.data.scaling import Space
from dclust.data.sparse_shares import LARGE, row_strips
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.assign import Moves, assign
from dclust.kernels.assign_direct import SparseCosts, assign_direct, by_column
from dclust.kernels.bounds import SHRINK, State, measure_drift
from dclust.kernels.distances import Targets, distances_to_all, distances_to_own
from dclust.kernels.frame import Frame, frame_of
from dclust.kernels.screen import Screen, screen_of
from dclust.kernels.wide_assign import (
    CentreBounds,
    assign_wide,
    centre_bound_bytes,
    is_wide,
    no_centre_bounds,
)
from dclust.kernels.wide_screen import WideScreen, wide_screen_of

_NO_DISTANCES = np.empty((0, 2))
PROBED_ROWS = 32  # of a block, to tell whether most of its values are missing
MAX_DIRECT_COLUMNS = 32  # beside many categories; with more, the screen is worth a full table of costs


class Bounds(NamedTuple):
    """Labels, and how safe each is. They name their centres, so they are valid however old they are."""

    centres: "Centres"
    labels: Array
    gaps: Array
    by_centre: CentreBounds | None = None

    @property
    def nbytes(self) -> int:
        return self.labels.nbytes + self.gaps.nbytes + (self.by_centre.nbytes if self.by_centre else 0)


class Drift(NamedTuple):
    shifts: Array  # of each centre
    closing: Array  # how much the gaps may have closed: for label -1, then for each cluster
    rezoom: float  # brings earlier bounds to these units


class Centres:
    """All distances are squared."""

    def __init__(self, space: Space, points: Array) -> None:
        self.space, self.points = space, frozen(points, np.float64)
        self._last_drift: tuple[ref[Centres], Drift] | None = None  # most blocks ask for the same
        self._costs: tuple[Targets, SparseCosts | None] | None = None
        self._lock = Lock()  # so that each thread does not work out the categories' costs for itself

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker prepares the kernels' forms itself: they depend on its CPU, and are larger.
        return Centres, (self.space, self.points)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def targets(self) -> Targets:
        targets, sparse = self._measure
        return targets if sparse is None else self.space.targets(self.points)

    @property
    def _measure(self) -> tuple[Targets, SparseCosts | None]:
        """The targets. With many categories, their costs come apart and in sparse form."""
        with self._lock:
            if self._costs is None:
                space = self.space
                sparse = space.sparse_costs(self.points) if space.n_numeric <= MAX_DIRECT_COLUMNS else None
                self._costs = (
                    (space.targets if sparse is None else space.numeric_targets)(self.points),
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
        return is_wide(len(self), self.space.n_numeric, len(self.space.category_counts))

    def labels(self, block: Block) -> Array:
        """The nearest centre, the first among equals; -1 for a row with no values."""
        return self.assign(block, None)[0].labels

    def no_bounds(self, block: Block, room: int = 0) -> Bounds:
        """To start from. Wide rows get a bound for each centre, if those fit the room and are the smaller."""
        size = centre_bound_bytes(len(self)) * len(block)
        is_worth = self.is_wide and size <= min(room, 4 * block.numbers.size)
        by_centre = no_centre_bounds(len(block), len(self)) if is_worth else None
        return Bounds(self, np.full(len(block), -1, np.int32), np.zeros(len(block), np.float32), by_centre)

    def assign(
        self, block: Block, earlier: Bounds | None, nearest_two: Array = _NO_DISTANCES
    ) -> tuple[Bounds, Moves]:
        """Earlier bounds, of as many centres, save work. Their arrays are reused.

        `nearest_two`, if given, receives each row's two least distances.
        """
        before, labels, gaps, by_centre = earlier or self.no_bounds(block)
        shifts, closing, rezoom = self.drift_since(before)
        keep = np.float32(0 if len(nearest_two) else min(rezoom, 2.0**30) * SHRINK)
        state = State(labels, gaps, np.empty((2, len(block) + 1), np.int32), nearest_two)
        (targets, sparse), moved, undone = self._measure, 0, len(block)
        rows = block.numbers, block.codes, targets, self.frame
        if sparse is not None or _is_mostly_missing(block):
            moved = assign_direct(*rows[:3], sparse, self._by_column, self.frame.zoom, state, closing, keep)
            undone, by_centre = 0, None
        elif self.is_wide:
            by_centre = by_centre and by_centre.aged(shifts, rezoom)
            moved, undone = assign_wide(*rows, self.wide_screen, state, by_centre, closing, keep)
            closing, keep = np.zeros_like(closing), np.float32(1)
        if undone:
            moved = assign(*rows, self.screen, state, moved, closing, keep)
        return Bounds(self, labels, gaps, by_centre), Moves(state.moves[0, :moved], state.moves[1, :moved])

    def drift_since(self, earlier: "Centres") -> Drift:
        if (last := self._last_drift) and last[0]() is earlier:
            return last[1]
        zoom = self.frame.zoom
        drift = Drift(np.zeros(len(self)), np.zeros(len(self) + 1, np.float32), zoom / earlier.frame.zoom)
        if earlier is not self:
            measure_drift(earlier.points, self.points, frozen(self.space.point_factors), zoom, *drift[:2])
            if self.space.category_counts:  # the costs of categories are differences, and lose digits near 0
                drift.closing[1:] += 2.0**-22 * zoom * np.sqrt(self.space.share_weights.sum())
        self._last_drift = ref(earlier), drift
        return drift

    def nearest_two(self, block: Block) -> Array:
        """For each row: its label, its distance, and its distance to the next centre."""
        out, distances = np.empty((3, len(block))), np.zeros((len(block), 2))
        out[0] = self.assign(block, None, distances)[0].labels
        out[1:] = distances.T
        return out.T

    def to_all(self, block: Block) -> Array:
        """Rows x centres."""
        out, (targets, sparse) = np.empty((len(self), len(block))), self._measure
        codes = block.codes if sparse is None else frozen(block.codes[:, :0])
        distances_to_all(block.numbers, codes, targets, out)
        for column in range(block.codes.shape[1] - codes.shape[1]):
            rows = np.flatnonzero(block.codes[:, column] >= 0)
            for strip in row_strips(len(rows), len(self)):
                own = rows[strip]
                out[:, own] += self._sparse_costs(
                    np.arange(len(self))[:, None], column, block.codes[own, column]
                )
        return out.T

    def to_own(self, block: Block) -> Array:
        """From each row of a labelled block to its centre."""
        out, labels, (targets, sparse) = (
            np.empty(len(block)),
            frozen(block.own_labels, np.int32),
            self._measure,
        )
        codes = block.codes if sparse is None else frozen(block.codes[:, :0])
        distances_to_own(block.numbers, codes, labels, targets, out)
        for column in range(block.codes.shape[1] - codes.shape[1]):
            rows = np.flatnonzero((labels >= 0) & (block.codes[:, column] >= 0))
            out[rows] += self._sparse_costs(labels[rows], column, block.codes[rows, column])
        return out

    def _sparse_costs(self, centres: Array, column: int, codes: Array) -> Array:
        """Return what these categories of a column cost at these centers, as the full table would."""
        sparse = self._measure[1]
        assert sparse is not None
        categories = sparse.offsets[column] + codes
        weights, shares = sparse.weights[categories], self.points[centres, self.space.n_numeric + categories]
        return np.asarray(sparse.totals[column, centres] - weights * shares**2 + weights * (1 - shares) ** 2)


def _is_mostly_missing(block: Block) -> bool:
    """Tell whether the block is assigned faster without a screen. The result is the same either way."""
    probed = block.numbers[:: len(block) // PROBED_ROWS + 1]
    return bool(2 * np.count_nonzero(np.isnan(probed)) > probed.size)
