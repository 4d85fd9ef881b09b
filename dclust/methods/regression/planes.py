"""A regression plane for each cluster."""

from dataclasses import dataclass

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.kernels.residuals import TILE, measure_residuals
from dclust.methods.alternating.method import Prototypes

COSTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Planes(Prototypes):
    """A row's residual, in the scaled target, is its deviation from a point times that plane's normal."""

    normals: Array  # clusters x columns
    fill: Array  # what stands for a gap in each column; NaN for the target

    def labels(self, block: Block) -> Array:
        return self._measure(block, np.empty((0, 0)))

    def to_all(self, block: Block) -> Array:
        squares = np.empty((len(self), len(block) + -len(block) % TILE))
        self._measure(block, squares)
        return squares[:, : len(block)].T

    def to_own(self, block: Block) -> Array:
        costs, step = np.empty(len(block)), max(COSTS_AT_ONCE // len(self), TILE)
        for first in range(0, len(block), step):
            rows = block.take(slice(first, first + step))
            costs[first : first + step] = self.to_all(rows)[np.arange(len(rows)), rows.own_labels]
        return np.where(block.own_labels >= 0, costs, 0)

    def arrays(self) -> dict[str, Array]:
        return {"normals": self.normals, "fill": self.fill}

    def _measure(self, block: Block, squares: Array) -> Array:
        labels, tile = np.empty(len(block), np.int32), np.zeros((len(self.fill), TILE))
        fill, points, normals = (frozen(own, np.float64) for own in (self.fill, self.points, self.normals))
        measure_residuals(block.numbers, fill, points, normals, tile, labels, squares)
        return labels
