"""The nodes of a map, numbered row by row, and their neighbourhoods."""

import math
from typing import NamedTuple, Self

import numpy as np

from dclust.engine.block import Array

_NO_RADIUS = 0.01  # a Gaussian is then 0 in float64 at the next node


class Grid(NamedTuple):
    rows: int
    columns: int

    @classmethod
    def squarest(cls, count: int) -> Self:
        rows = max(size for size in range(1, math.isqrt(count) + 1) if count % size == 0)
        return cls(rows, count // rows)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def diameter(self) -> int:
        return self.rows + self.columns - 2

    @property
    def places(self) -> Array:
        """2 x nodes."""
        return np.indices(self).reshape(2, -1)

    def pulls(self, nodes: slice, radius: float, neighborhood: str) -> Array:
        """How much the rows of every node count for each of these, by the length of the path between them."""
        steps = np.abs(self.places[:, nodes, None] - self.places[:, None]).sum(axis=0)
        if neighborhood == "bubble" or radius < _NO_RADIUS:
            return np.asarray(steps <= radius, float)
        return np.asarray(np.exp(-((np.arange(self.diameter + 1) / radius) ** 2) / 2)[steps])
