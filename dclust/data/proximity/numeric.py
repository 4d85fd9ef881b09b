"""Distances between rows of numbers."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from dclust.data.directions import directions
from dclust.data.proximity.measure import Measure, Setting, ratio, shared, summed, values_of
from dclust.engine.block import Array, Block
from dclust.errors import InputError
from dclust.kernels.powers import WIDTH
from dclust.kernels.proximity import LARGEST, PRODUCT, SIZE, SQUARE
from dclust.kernels.raising import raise_to

POWERS = {"euclidean": 2, "sqeuclidean": 2, "manhattan": 1, "chebyshev": math.inf}
MOST_WHITENED = 1000
DEPENDENT = 1e-10  # a column of which the others leave this share of the variance adds no direction


@dataclass(frozen=True)
class Minkowski(Measure):
    """With gaps, the sum over the columns that both rows have is scaled up to all columns."""

    factors: Array
    p: float
    squared: bool

    @classmethod
    def of(cls, setting: Setting) -> Self:
        p = float(POWERS.get(setting.metric, setting.p))
        return cls(setting.factors, p, squared=setting.metric == "sqeuclidean")

    def between(self, targets: Array, rows: Array) -> Array:
        if self.p not in (1, 2):
            largest = summed(LARGEST, targets, rows, self.factors)
            return largest if self.p == math.inf else largest * self._relative_to(largest, targets, rows)
        sums = _over_all_columns(
            summed(SIZE if self.p == 1 else SQUARE, targets, rows, self.factors), targets, rows
        )
        return sums if self.p == 1 or self.squared else np.sqrt(sums, out=sums)

    def _relative_to(self, largest: Array, targets: Array, rows: Array) -> Array:
        """Powers of the differences themselves would overflow."""
        sums, units = np.zeros(largest.shape), np.where(largest > 0, largest, 1)
        for ours, theirs, factor in zip(targets, rows, self.factors, strict=True):
            sums += _raised((ours[:, None] - theirs) * factor / units, self.p)
        return _raised(_over_all_columns(sums, targets, rows), 1 / self.p)


def _over_all_columns(sums: Array, targets: Array, rows: Array) -> Array:
    has_gaps = np.isnan(rows).any() or np.isnan(targets).any()
    return ratio(sums, shared(targets, rows) / len(rows)) if has_gaps else sums


def _raised(values: Array, power: float) -> Array:
    padded = np.append(values, np.ones(-values.size % WIDTH))
    raise_to(padded, float(power))
    return padded[: values.size].reshape(values.shape)


@dataclass(frozen=True)
class Cosine(Measure):
    """1 - cosine. A gap counts as 0, and a row of zeros has the cosine 0 with every row."""

    takes_scale: ClassVar[bool] = False

    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls()

    def prepared(self, values: Array) -> Array:
        return np.ascontiguousarray(directions(values.T).T)

    def measurable(self, block: Block) -> Array:
        return np.asarray((np.abs(block.numbers) > 0).any(axis=1))

    def typical(self, sample: Block) -> Array:
        return np.zeros(sample.numbers.shape[1])

    def comparable(self, targets: Array, rows: Array) -> Array:
        return np.ones((1, 1))

    def between(self, targets: Array, rows: Array) -> Array:
        distances = summed(SQUARE, targets, rows)  # unlike a product, exactly 0 for equal directions
        distances /= 2
        distances[np.isnan(targets[0])] = distances[:, np.isnan(rows[0])] = 1
        return distances


@dataclass(frozen=True)
class Mahalanobis(Measure):
    """Under the covariance of the sample, which divides by its weight. A gap stands at the mean."""

    means: Array
    whitening: Array  # columns x independent directions

    @classmethod
    def of(cls, setting: Setting) -> Self:
        means, weights = setting.profile.means, setting.sample.row_weights
        cls.check_width(len(means))
        deviations = np.sqrt(setting.profile.variances)
        factors = 1 / np.where(deviations > 0, deviations, np.inf)
        scores = (values_of(setting.sample).T - means) * factors * np.sqrt(weights / weights.sum())[:, None]
        return cls(means, factors[:, None] * _whitening(summed(PRODUCT, scores, scores)))

    @classmethod
    def of_covariance(cls, means: Array, covariance: Array) -> Self:
        deviations = np.sqrt(covariance.diagonal().clip(0))
        factors = 1 / np.where(deviations > 0, deviations, np.inf)
        return cls(means, factors[:, None] * _whitening(covariance * factors * factors[:, None]))

    @staticmethod
    def check_width(width: int) -> None:
        if width > MOST_WHITENED:
            raise InputError(
                f"metric is 'mahalanobis', which takes up to {MOST_WHITENED:,} columns, and there are "
                f"{width:,}; use fewer, or another metric"
            )

    def prepared(self, values: Array) -> Array:
        return summed(PRODUCT, self.whitening, values - self.means[:, None])

    def typical(self, sample: Block) -> Array:
        return self.means

    def between(self, targets: Array, rows: Array) -> Array:
        return np.asarray(np.sqrt(summed(SQUARE, targets, rows)))


@dataclass(frozen=True)
class InnerProduct(Measure):
    """Of centred rows: unlike the others, a similarity. A gap stands at the mean."""

    means: Array
    factors: Array

    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls(setting.profile.means, setting.factors)

    def prepared(self, values: Array) -> Array:
        return np.asarray(np.nan_to_num((values - self.means[:, None]) * self.factors[:, None]))

    def between(self, targets: Array, rows: Array) -> Array:
        return summed(PRODUCT, targets, rows)


def _whitening(correlations: Array) -> Array:
    """By elimination with pivots, because LAPACK's last bits differ between machines."""
    rest, basis, axes = correlations.copy(), np.eye(len(correlations)), []
    while (variance := rest.diagonal().max()) > DEPENDENT:
        pivot = rest.diagonal().argmax()
        axes.append(basis[pivot] / math.sqrt(variance))
        slopes = rest[pivot] / variance
        basis -= slopes[:, None] * basis[pivot]
        rest -= slopes[:, None] * rest[pivot]
    return np.column_stack(axes or [np.zeros(len(rest))])
