"""Each cluster's mean and scatter matrix follow from products that are summed in fixed point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.algorithms.alternating import in_clusters
from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import Plan, Reduction
from dclust.kernels.cross_products import LOW_BITS, PRODUCT_BITS, STRIP, add_cross_products
from dclust.kernels.residuals import lay_out

VALUES_AT_ONCE = 2**15
MIN_FILLED = 2.0**-8  # of the frame by a cluster, or the products lose too many digits


class ValueBounds(NamedTuple):
    """Bounds of each cluster's values and weights."""

    low: Array
    high: Array
    heaviest: Array

    @property
    def middle(self) -> Array:
        return np.asarray(self.low + (self.high - self.low) / 2)

    @property
    def scales(self) -> Array:
        """Powers of two that bring deviations from the middle within 1."""
        return np.asarray(np.ldexp(1.0, -np.frexp(self.high - self.low)[1].clip(-500)))


class ScatterMatrix(NamedTuple):
    """In the units of its frame: values times the scales, and weights over the heaviest."""

    frame: ValueBounds
    counts: Array
    masses: Array
    means: Array  # in the input's units
    matrices: Array  # exactly zero for a column that is constant in the cluster
    tightest: ValueBounds


def scatter(profile: Profile, label: RowFunction, count: int, fill: Array) -> Plan[ScatterMatrix]:
    """In the frame of all rows; then again in their own, if some cluster is too small for that one."""
    gap = np.where(np.isnan(fill), profile.means, fill)
    low, high = np.minimum(profile.low, gap), np.maximum(profile.high, gap)
    heaviest = profile.weight_range[1] if profile.weight_range else 1.0
    frame = ValueBounds(np.tile(low, (count, 1)), np.tile(high, (count, 1)), np.full(count, heaviest))
    result: ScatterMatrix = yield Labeled(label, Scattering(frame, fill))
    own = result.tightest
    filled = (own.high - own.low) * frame.scales * np.sqrt(own.heaviest / frame.heaviest)[:, None]
    if ((own.low < own.high) & (filled < MIN_FILLED)).any():
        result = yield Labeled(label, Scattering(own, fill))
    return result


class ProductTotals(NamedTuple):
    counts: Array
    products: Array  # for each cluster, as `add_cross_products` has them, of a row with a 1 after it
    tightest: ValueBounds


@dataclass(frozen=True)
class Scattering(Reduction[ProductTotals, ScatterMatrix]):
    """Of labeled blocks."""

    frame: ValueBounds
    fill: Array

    def map(self, block: Block) -> ProductTotals:
        count, width = self.frame.low.shape
        counts, heaviest = np.zeros(count, np.int64), np.zeros(count)
        products = np.zeros((count, 2, (width + 1) * (width + 2) // 2), np.int64)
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
        return ProductTotals(first.counts + second.counts, first.products + second.products, found)

    def finish(self, partial: ProductTotals) -> ScatterMatrix:
        (count, width), (high, low) = self.frame.low.shape, partial.products.swapaxes(0, 1)
        totals = np.ldexp(high + (low >> LOW_BITS), LOW_BITS) + (low & (2**LOW_BITS - 1))
        gram, (row, column) = np.empty((count, width + 1, width + 1)), np.tril_indices(width + 1)
        gram[:, row, column] = gram[:, column, row] = np.ldexp(totals, -PRODUCT_BITS)
        masses, has_rows = gram[:, -1, -1], partial.counts[:, None] > 0
        least, largest = (np.where(has_rows, end + 0.0, 0) for end in partial.tightest[:2])
        found = ValueBounds(least, largest, partial.tightest.heaviest)
        shifts = gram[:, -1, :-1] / np.where(masses > 0, masses, 1)[:, None]
        varies = found.low < found.high
        matrices = gram[:, :-1, :-1] - shifts[:, :, None] * gram[:, -1:, :-1]
        matrices *= varies[:, :, None] & varies[:, None, :]
        means = (self.frame.middle + shifts / self.frame.scales).clip(found.low, found.high)
        return ScatterMatrix(self.frame, partial.counts, masses, means, matrices, found)
