"""A dense matrix of dissimilarities as a measure, between rows that hold only an entity's number."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dclust.data.proximity.measure import Measure, Setting
from dclust.engine.block import Array


@dataclass(frozen=True)
class Precomputed(Measure):
    values: Array

    @classmethod
    def of(cls, setting: Setting) -> Self:
        raise TypeError("no features make a precomputed matrix")

    def between(self, targets: Array, rows: Array) -> Array:
        ours, theirs = targets[0].astype(np.intp), rows[0].astype(np.intp)
        if 4 * len(theirs) > len(self.values):  # whole rows are copied faster than cells are picked
            return np.asarray(self.values[ours].take(theirs, axis=1))
        return np.asarray(self.values[np.ix_(ours, theirs)])
