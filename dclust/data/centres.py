"""Points to measure rows against, and the kernels' work on them."""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import ref

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.assign import Moves, assign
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

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker prepares the kernels' forms itself: they depend on its CPU, and are larger.
        return Centres, (self.space, self.points)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def targets(self) -> Targets:
        return self.space.targets(self.points)

    @cached_property
    def frame(self) -> Frame:
        return frame_of(self.targets)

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
        rows, moved, undone = (block.numbers, block.codes, self.targets, self.frame), 0, len(block)
        if self.is_wide:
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
        out = np.empty((len(self), len(block)))
        distances_to_all(block.numbers, block.codes, self.targets, out)
        return out.T

    def to_own(self, block: Block) -> Array:
        """From each row of a labelled block to its centre."""
        out = np.empty(len(block))
        distances_to_own(block.numbers, block.codes, frozen(block.own_labels, np.int32), self.targets, out)
        return out
