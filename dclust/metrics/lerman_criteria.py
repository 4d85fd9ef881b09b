"""Lerman's criterion: its linear form (equation 29 of the paper), and the classical one (equation 10)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dclust.data.centres import Centres
from dclust.data.profile import Profile
from dclust.data.scaling import Space, grand_mean
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.reduction import Reduction
from dclust.kernels.cross_products import LOW_BITS, PRODUCT_BITS, STRIP, add_cross_products
from dclust.metrics.moments import counted_labels
from dclust.metrics.scatter import Scatter

_NOISE = 1e-12  # a relative deviation below this is rounding
_YARDSTICK_BITS = 20


def mismatch_space(space: Space, modal: bool) -> Space:
    """The criterion counts differing categories: one each, unless the method has its own gamma."""
    return (
        space
        if modal
        else Space(space.factors, np.full_like(space.share_weights, 0.5), space.category_counts)
    )


@dataclass(frozen=True)
class Dispersion(Reduction[int, float]):
    """The sum of w (q / yardstick - 1)^2, where q is a row's squared distance to the grand centre."""

    centre: Centres
    yardstick: float  # near the mean of q, so that nothing overflows or cancels

    @classmethod
    def about(cls, space: Space, centre: Array, mean: float) -> Self:
        fraction, exponent = math.frexp(mean or 1.0)
        rounded = math.ldexp(round(fraction * 2**_YARDSTICK_BITS), exponent - _YARDSTICK_BITS)
        return cls(Centres(space, centre[None]), rounded)

    @classmethod
    def of(cls, scatter: Scatter) -> Self:
        return cls.about(scatter.space, scatter.grand_centre, scatter.total / scatter.partition.weight)

    @classmethod
    def foreseen(cls, space: Space, profile: Profile) -> Self:
        """What `of` will give if the labelled rows turn out to be those of the profile."""
        numeric = (np.sqrt(profile.variances) * space.factors) ** 2 * profile.present_weights
        mismatches = [as_float(sums.sum() - sums.max()) for sums in profile.category_sums]
        total = numeric.sum() + (2 * space.share_weights[space.offsets] * mismatches).sum()
        return cls.about(space, space.modal(grand_mean(profile)), float(total) / profile.weight)

    def matches(self, other: "Dispersion") -> bool:
        return self.yardstick == other.yardstick and np.array_equal(self.centre.points, other.centre.points)

    def map(self, block: Block) -> int:
        labels = np.minimum(counted_labels(block), 0)
        excess = np.where(labels < 0, 0, self.centre.to_own(block.labelled(labels)) / self.yardstick - 1)
        return exact_sum(block.row_weights * excess * excess)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial)


def relative_variance(scatter: Scatter, dispersion: float) -> float:
    """(lambda / mu)^2"""
    n = scatter.partition.weight
    ratio = scatter.total / n / Dispersion.of(scatter).yardstick
    return max(dispersion / n - (ratio - 1) ** 2, 0.0) / ratio**2


def linear(scatter: Scatter, dispersion: float) -> float | None:
    """With counts as shares of n, and scatters as shares of T."""
    deviation = math.sqrt(relative_variance(scatter, dispersion))
    shares = scatter.partition.clusters.sizes / scatter.partition.weight
    r, s = _sum(shares * shares), _apart(shares)
    if deviation < _NOISE or not s:
        return None
    return _sum(shares * (scatter.within / scatter.total - shares)) / (math.sqrt(r * s) * deviation)


@dataclass(frozen=True)
class CrossProducts(Reduction[Array, float]):
    """|Y'Y|^2 / T^2, for the centred and scaled data Y."""

    centre: Array
    reach: Array
    shares: Array  # each column's reach, scaled, over the root of T

    @classmethod
    def of(cls, scatter: Scatter) -> Self:
        reach = scatter.partition.reach
        return cls(scatter.grand_centre, reach, reach * scatter.space.factors / math.sqrt(scatter.total))

    def map(self, block: Block) -> Array:
        width = len(self.centre)
        roots = np.sqrt(block.row_weights) * (counted_labels(block) >= 0)
        scales = np.divide(1, self.reach, out=np.zeros(width), where=self.reach > 0)
        sums = np.zeros((2, width * (width + 1) // 2), np.int64)
        add_cross_products(block.numbers, roots, frozen(self.centre), scales, sums, np.empty((width, STRIP)))
        return _carried(sums)

    def combine(self, first: Array, second: Array) -> Array:
        return _carried(first + second)

    def finish(self, partial: Array) -> float:
        rows, columns = np.tril_indices(len(self.centre))
        products = (partial[0] * 2.0**LOW_BITS + partial[1]) / 2.0**PRODUCT_BITS
        products *= self.shares[rows] * self.shares[columns]
        return float((products * products * np.where(rows == columns, 1, 2)).sum())


def classical(scatter: Scatter, dispersion: float, cross_products: float) -> float | None:
    """With squared distances in units of mu, so that T = n."""
    sizes = scatter.partition.clusters.sizes / scatter.partition.unit
    n = _sum(sizes)
    f, r, s = n * (n - 1) / 2, _sum(sizes * (sizes - 1)) / 2, _apart(sizes) / 2
    if min(f, r, s) <= 0:
        return None
    m = n * n / f
    v = m * (2 + relative_variance(scatter, dispersion) + 2 * cross_products - m)
    if v < _NOISE:
        return None
    return (n * _sum(sizes * (scatter.within / scatter.total)) - r * m) / math.sqrt(v * r * (s / f))


def _apart(sizes: Array) -> float:
    """n^2 minus the sum of the squares, without the subtraction."""
    return 2 * _sum(sizes[1:] * np.cumsum(sizes)[:-1])


def _sum(values: Array) -> float:
    return math.fsum(values.tolist())


def _carried(sums: Array) -> Array:
    carries, low = np.divmod(sums[1], 2**LOW_BITS)
    return np.stack([sums[0] + carries, low])
