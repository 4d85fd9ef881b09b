"""This module measures sparse rows against centers. `Centers` hands its work over to it for such rows."""

import math
from threading import Lock

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.deferred import DeferredValues
from dclust.engine.sparse import SparseRows
from dclust.kernels.assign import Moves, unsure_rows
from dclust.kernels.bounds import State
from dclust.kernels.sparse_assign import SparseScreen, assign_sparse, sparse_screen_of
from dclust.kernels.sparse_distances import (
    HIGH,
    sparse_distances_to_all,
    sparse_distances_to_own,
    sparse_targets,
)

_ZOOMED_EXPONENT = 40  # of the longest center, as in `kernels.frame`


def sparse_values(block: Block) -> SparseRows:
    """Return a block's numeric values as sparse rows. Those of a dense block keep any NaN as a value."""
    values = block.values
    if isinstance(values, SparseRows):
        return values
    if not isinstance(values, DeferredValues):
        return SparseRows.from_dense(values)
    rows = SparseRows.from_dense(values.stored, keep_missing=not values.as_directions)
    return rows.as_directions() if values.as_directions else rows


def by_label(labels: Array, count: int) -> Array:
    """Return the order of rows by their labels, which keeps each cluster's numbers in the cache."""
    small = (labels + 1).astype(np.min_scalar_type(count))  # NumPy sorts small integers in linear time
    return np.argsort(small, kind="stable")


class SparseCenters:
    """Centers in the forms that the kernels for sparse rows take. All distances are squared."""

    def __init__(self, points: Array, factors: Array) -> None:
        self.targets = sparse_targets(frozen(points), frozen(factors))
        self._screen: SparseScreen | None = None
        self._lock = Lock()  # so that the threads share one screen

    @property
    def screen(self) -> SparseScreen:
        with self._lock:
            self._screen = self._screen or sparse_screen_of(self.targets)
            return self._screen

    @property
    def zoom(self) -> float:
        """A power of two that brings distances to the middle of the range of the margins' float32."""
        longest = math.sqrt(self.targets.lengths[HIGH].max())
        return math.ldexp(1.0, min(_ZOOMED_EXPONENT - math.frexp(longest)[1], 400)) if longest else 1.0

    def assign(self, rows: SparseRows, state: State, loss: Array, keep: np.float32, zoom: float) -> Moves:
        """Label the rows whose margin is spent, once it is multiplied by `keep` and reduced by its loss."""
        unsure, has_values = unsure_rows(state, loss, keep), rows.has_values()
        state.margins[~has_values] = np.inf
        moved = assign_sparse(rows.arrays, unsure[has_values[unsure]], self.targets, self.screen, zoom, state)
        return Moves(state.moves[0, :moved], state.moves[1, :moved])

    def to_all(self, rows: SparseRows) -> Array:
        """Return the distance from each row to each center, as rows x centers."""
        out = np.empty((len(self.targets.centers), len(rows)))
        sparse_distances_to_all(*rows.arrays, self.targets, out)
        out[:, ~rows.has_values()] = 0
        return out.T

    def to_own(self, rows: SparseRows, labels: Array) -> Array:
        """Return the distance from each row to the center of its label, and 0 for the label -1."""
        out, labels = np.empty(len(rows)), frozen(np.where(rows.has_values(), labels, -1), np.int32)
        order = by_label(labels, len(self.targets.centers))
        sparse_distances_to_own(*rows.arrays, labels, order, self.targets, out)
        return out
