"""Rows and centres as directions from the origin."""

import math
from dataclasses import dataclass

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, frozen
from dclust.kernels.unit_rows import unit_rows


def directions(rows: Array) -> Array:
    """Of unit length, in float64. A gap counts as 0, and a row of zeros becomes a row of gaps."""
    out = np.empty(rows.shape)
    unit_rows(frozen(rows), out)
    return out


@dataclass(frozen=True)
class UnitSphere(Space):
    """Its centres have unit length. For rows that have too, its squared distance is 1 - cosine."""

    @classmethod
    def of(cls, width: int) -> "UnitSphere":
        return cls(np.full(width, math.sqrt(0.5)), np.empty(0), ())

    def allowed(self, points: Array) -> Array:
        units = directions(points.reshape(-1, self.n_numeric))
        # Where rows cancel out, every direction is as good.
        units[np.isnan(units[:, 0])] = np.eye(1, self.n_numeric)
        return units.reshape(points.shape)
