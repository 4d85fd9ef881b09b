"""Dissimilarities between rows that may hold categories."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from dclust.data.proximity.binary import check_binary
from dclust.data.proximity.measure import Measure, Setting, ratio, shared, summed
from dclust.engine.block import Array
from dclust.kernels.proximity import CAPPED, USABLE


@dataclass(frozen=True)
class Gower(Measure):
    """The weighted mean, over the columns that both rows have, of difference / range or of a mismatch.

    Hamming's share of mismatches is the case in which any difference counts in full.
    """

    takes_categories: ClassVar[bool] = True

    names: tuple[str, ...]
    factors: Array
    weights: Array
    asymmetric: Array

    @classmethod
    def of(cls, setting: Setting) -> Self:
        factors = np.full(len(setting.names), np.inf)
        if setting.metric == "gower":
            low, high = setting.profile.low, setting.profile.high
            factors[: len(low)] = 1 / np.where(low < high, high - low, np.inf)
        return cls(setting.names, factors, setting.weights, setting.asymmetric)

    def prepared(self, values: Array) -> Array:
        check_binary(values, np.flatnonzero(self.asymmetric), self.names, "an asymmetric column")
        return values

    def comparable(self, targets: Array, rows: Array) -> Array:
        if self.asymmetric.any():
            return summed(USABLE, targets, rows, np.where(self.asymmetric, 1, -np.inf), self.weights)
        return shared(targets, rows, self.weights)

    def between(self, targets: Array, rows: Array) -> Array:
        differences = summed(CAPPED, targets, rows, self.factors, self.weights)
        return ratio(differences, self.comparable(targets, rows))
