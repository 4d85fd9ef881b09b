"""This module assigns a block of `DeferredValues` to centers, and widens as few of its rows as it can.

`by_pieces` widens only the rows that may have moved, and `with_factors` lets the screens read the rows as
they are stored. Both give the labels of the widened rows, and leave margins and bounds that hold for those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.engine.deferred import DeferredValues
from dclust.kernels.assign import Moves, unsure_rows
from dclust.kernels.bounds import State
from dclust.kernels.scaled_rows import Scales
from dclust.kernels.wide_assign import CenterBounds

MAX_IRREGULAR = 0.05  # the fraction of rows with no unit factor, past which the screens scale no row

# It takes numeric values, their scales, codes, the state, the bounds for each center, and the drift and the
# factor of the margins. It updates the state and the bounds, and returns the number of moves.
Labeler = Callable[[Array, Scales | None, Array, State, CenterBounds | None, Array, np.float32], int]


@dataclass(frozen=True)
class DeferredAssignment:
    """One assignment of deferred rows, which updates `state` and `by_center` in place."""

    label: Labeler
    values: DeferredValues
    codes: Array
    state: State
    by_center: CenterBounds | None
    drift: Array
    keep: np.float32

    def by_pieces(self) -> Moves:
        """Widen the rows that have no margin left, a few at a time, and label them."""
        before, unsure = self.state.labels.copy(), unsure_rows(self.state, self.drift, self.keep)
        if self.by_center:
            unsure = self.by_center.still_unsure(unsure, self.state)
        self._label_widened(unsure, self.by_center)
        return self._moves_since(before)

    def with_factors(self, factors: Array) -> Moves:
        """Have the screens bring the rows to unit length. The few whose factor is NaN are widened instead."""
        state, irregular = self.state, np.flatnonzero(np.isnan(factors))
        if len(irregular) > MAX_IRREGULAR * len(factors):
            return self.by_pieces()
        before = state.labels.copy() if len(irregular) else None
        state.margins[irregular] = np.inf  # so that the screens pass them by
        scales = Scales(factors, np.empty((1, self.values.shape[1])))
        moved = self.label(
            self.values.for_kernels, scales, self.codes, state, self.by_center, self.drift, self.keep
        )
        if before is None:
            return Moves(state.moves[0, :moved], state.moves[1, :moved])
        self._label_widened(irregular, None)
        return self._moves_since(before)

    def _label_widened(self, listed: Array, by_center: CenterBounds | None) -> None:
        state, no_drift = self.state, np.zeros_like(self.drift)
        for span, numeric in self.values.pieces(listed):
            rows = listed[span]
            margins, moves = np.zeros(len(rows), np.float32), np.empty((2, len(rows) + 1), np.int32)
            own, bounds = (
                State(state.labels[rows], margins, moves, state.nearest_two),
                by_center and by_center.take(rows),
            )
            self.label(numeric, None, frozen(self.codes[rows]), own, bounds, no_drift, np.float32(1))
            state.labels[rows], state.margins[rows] = own.labels, own.margins
            if by_center and bounds:
                by_center.put(rows, bounds)

    def _moves_since(self, before: Array) -> Moves:
        moved = np.flatnonzero(self.state.labels != before)
        return Moves(moved, before[moved])
