"""Each cluster's mean and scatter matrix, from products that are summed in fixed point.

The products are rounded relative to bounds on the values, which `scatter` first takes from the profile. A
cluster that is tiny within those bounds would lose digits, so a second pass then uses its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.algorithms.alternating import in_clusters
from dclust.data.profile import Profile
from dclust.engine.accumulators import CROSS_PRODUCTS, unit_scales
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import Plan, Reduction
from dclust.kernels.cross_products import STRIP, add_cross_products, lay_out

VALUES_AT_ONCE = 2**15
MIN_FILLED = 2.0**-8  # the fraction of its bounds that a cluster must span, or its products lose digits


class ValueBounds(NamedTuple):
    """Bounds on each cluster's values, as clusters x columns, and on its weights."""

    low: Array
    high: Array
    heaviest: Array

    @property
    def middle(self) -> Array:
        """The midpoints of the ranges."""
        return np.asarray(self.low + (self.high - self.low) / 2)

    @property
    def scales(self) -> Array:
        """Powers of two that bring deviations from the middle within 1."""
        return unit_scales(self.high - self.low)


class ScatterMatrix(NamedTuple):
    """Each cluster's scatter matrix and mean.

    The matrices and weight sums are in the units of `frame`: values are multiplied by its scales, and weights
    are divided by its heaviest.
    """

    frame: ValueBounds
    counts: Array
    weight_sums: Array
    means: Array  # in the input's units
    matrices: Array  # exactly zero for a column that is constant in the cluster
    tightest: ValueBounds  # the bounds that the clusters turned out to have


def scatter(profile: Profile, label: RowFunction, count: int, fill: Array) -> Plan[ScatterMatrix]:
    """Compute the scatter matrices of the `count` clusters that `label` gives, in one or two passes.

    `fill` holds the value that stands in for a missing one in each column.
    """
    filling = np.where(np.isnan(fill), profile.means, fill)
    low, high = np.minimum(profile.low, filling), np.maximum(profile.high, filling)
    heaviest = profile.weight_range[1] if profile.weight_range else 1.0
    frame = ValueBounds(np.tile(low, (count, 1)), np.tile(high, (count, 1)), np.full(count, heaviest))
    result: ScatterMatrix = yield Labeled(label, Scattering(frame, fill))
    own = result.tightest
    filled = (own.high - own.low) * frame.scales * np.sqrt(own.heaviest / frame.heaviest)[:, None]
    if ((own.low < own.high) & (filled < MIN_FILLED)).any():
        result = yield Labeled(label, Scattering(own, fill))
    return result


class ProductTotals(NamedTuple):
    """The partial result of `Scattering`."""

    counts: Array
    products: Array  # clusters x limbs x pairs, of the rows with a 1 appended, which gives the means too
    tightest: ValueBounds


@dataclass(frozen=True)
class Scattering(Reduction[ProductTotals, ScatterMatrix]):
    """A pass that computes the scatter matrices within given bounds. The blocks must be labeled."""

    frame: ValueBounds
    fill: Array

    def map(self, block: Block) -> ProductTotals:
        count, width = self.frame.low.shape
        counts, heaviest = np.zeros(count, np.int64), np.zeros(count)
        products = CROSS_PRODUCTS.zeros(count, (width + 1) * (width + 2) // 2)
        low, high = np.full((count, width), np.inf), np.full((count, width), -np.inf)
        middles = np.hstack([self.frame.middle, np.zeros((count, 1))])
        scales = np.hstack([self.frame.scales, np.ones((count, 1))])
        strip = np.empty((width + 1, STRIP))
        for k, rows in in_clusters(block, count, max(VALUES_AT_ONCE // width, STRIP)):
            values = np.empty((len(rows), width + 1))
            lay_out(block.numeric, rows, frozen(self.fill), values, low[k], high[k])
            weights = block.weights[rows] if len(block.weights) else np.ones(len(rows))
            roots = np.sqrt(weights / self.frame.heaviest[k])
            add_cross_products(frozen(values), roots, middles[k], scales[k], products[k], strip)
            counts[k], heaviest[k] = counts[k] + len(rows), max(heaviest[k], weights.max())
        return ProductTotals(counts, products, ValueBounds(low, high, heaviest))

    def combine(self, first: ProductTotals, second: ProductTotals) -> ProductTotals:
        a, b = first.tightest, second.tightest
        found = ValueBounds(
            np.minimum(a.low, b.low), np.maximum(a.high, b.high), np.maximum(a.heaviest, b.heaviest)
        )
        products = CROSS_PRODUCTS.merge(first.products, second.products)
        return ProductTotals(first.counts + second.counts, products, found)

    def finish(self, partial: ProductTotals) -> ScatterMatrix:
        count, width = self.frame.low.shape
        totals = CROSS_PRODUCTS.to_float(CROSS_PRODUCTS.carried(partial.products))
        gram, (row, column) = np.empty((count, width + 1, width + 1)), np.tril_indices(width + 1)
        gram[:, row, column] = gram[:, column, row] = totals
        weight_sums, has_rows = gram[:, -1, -1], partial.counts[:, None] > 0
        least, largest = (np.where(has_rows, end + 0.0, 0) for end in partial.tightest[:2])
        found = ValueBounds(least, largest, partial.tightest.heaviest)
        shifts = gram[:, -1, :-1] / np.where(weight_sums > 0, weight_sums, 1)[:, None]
        varies = found.low < found.high
        matrices = gram[:, :-1, :-1] - shifts[:, :, None] * gram[:, -1:, :-1]
        matrices *= varies[:, :, None] & varies[:, None, :]
        means = (self.frame.middle + shifts / self.frame.scales).clip(found.low, found.high)
        return ScatterMatrix(self.frame, partial.counts, weight_sums, means, matrices, found)
