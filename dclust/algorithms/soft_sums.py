"""The pass of a soft method, such as fuzzy c-means or EM, in which each row belongs in part to each cluster.

It finds each row's memberships, and the sums that they weigh. Memberships are real numbers of no known range,
so their sums cannot be exact. Instead each strip of consecutive rows of the table is added in its own order,
and the strips' totals go to a `Binned` accumulator, for which order does not matter.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.algorithms.alternating import Prototypes
from dclust.data.centers import MetricContext
from dclust.data.scaling import FeatureScaling
from dclust.engine.accumulators import BINNED, as_float, exact_sum
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import InStrips, Partial, Plan, Reduction, Result, Unfinished, once
from dclust.kernels.soft_sums import (
    ProductBuffer,
    RowBuffer,
    add_by_column,
    add_by_pair,
    column_buffers,
    in_whole_vectors,
)
from dclust.kernels.vector_math import TILE

STRIP_ROWS = 1024
MAX_STRIP_VALUES = 2**20
BATCH_VALUES = 2**17  # memberships, or values of rows, that are held at once

# Returns a block's memberships as tiles x clusters x TILE, and each row's term of the objective, which is NaN
# for a row with no values.
MembershipFunction = Callable[[Block], tuple[Array, Array]]


class SoftSums(NamedTuple):
    """Sums of the rows' deviations from each cluster's old center, weighted by their memberships."""

    objective: float
    weight_sums: Array
    present: Array  # the weight of the rows that have a value in each column
    deviations: Array
    products: Array  # of each column with itself, or with each
    categories: Array  # the weight of each


def soft_sums(
    context: MetricContext, points: Array, memberships_of: MembershipFunction, precisions: Array | None = None
) -> Plan[SoftSums]:
    """Add up the rows' deviations from the points, and the squares of these, in one pass.

    With `precisions`, the products of every two columns are summed, and missing values are replaced by their
    expectations.
    """
    scaling = context.scaling
    longest = MAX_STRIP_VALUES // max(len(points), scaling.n_numeric) // TILE * TILE
    length = min(max(longest, TILE), STRIP_ROWS)
    common = memberships_of, in_whole_vectors(points[:, : scaling.n_numeric]), scaling, length
    summing = _ByColumn(*common) if precisions is None else _ByPair(*common, precisions)
    return once(InRunsOfStrips(summing, length, context.profile.n_rows))


class InRunsOfStrips(InStrips[Partial, Result]):
    """Does as `InStrips` for strips that are too short to be handed over one by one.

    The inner reduction gets all of a block's whole strips at once, and must keep them apart itself.
    """

    def map(self, block: Block) -> Unfinished[Partial]:
        end = block.start + len(block)
        first = min(-block.start % self.length, len(block))
        stop = max(len(block) - (end % self.length if end < self.n_rows else 0), first)
        whole = replace(block.take(slice(first, stop)), start=block.start + first)
        loose_ends = [  # copies, since a view would keep the whole block in memory
            replace(block.take(np.arange(low, high)), start=block.start + low)
            for low, high in ((0, first), (stop, len(block)))
            if low < high
        ]
        return Unfinished([self.inner.map(whole)] if len(whole) else [], loose_ends)


@dataclass(frozen=True)
class _SoftSumming(Reduction[tuple[int, Array], SoftSums]):
    """What both passes have in common. A partial result is the exact objective and the binned sums."""

    memberships_of: MembershipFunction
    centers: Array
    scaling: FeatureScaling
    strip_rows: int

    def combine(self, first: tuple[int, Array], second: tuple[int, Array]) -> tuple[int, Array]:
        return first[0] + second[0], BINNED.merge(first[1], second[1])

    def _sum(self, block: Block, size: int, add: Callable[[Block, Array, Array], None]) -> tuple[int, Array]:
        sums, parts = BINNED.zeros(len(self.centers), size), []
        for batch in batches(block, len(self.centers), self.strip_rows):
            memberships, part = self.memberships_of(batch)
            add(batch, memberships, sums)
            parts.append(part)
        return weighted_sum(block, np.concatenate(parts)), sums


@dataclass(frozen=True)
class _ByColumn(_SoftSumming):
    """The pass that sums each column's squared deviations."""

    def map(self, block: Block) -> tuple[int, Array]:
        centers, offsets = frozen(self.centers), frozen(self.scaling.offsets)
        n_categories = len(self.scaling.share_weights)
        buffers = column_buffers(centers, n_categories)

        def add(rows: Block, memberships: Array, sums: Array) -> None:
            add_by_column(*rows.arrays, memberships, centers, offsets, self.strip_rows, sums, *buffers)

        return self._sum(block, 3 * centers.shape[1] + 1 + n_categories, add)

    def finish(self, partial: tuple[int, Array]) -> SoftSums:
        padded, values = self.centers.shape[1], BINNED.to_float(partial[1])
        present, deviations, squares = (
            values[:, at * padded :][:, : self.scaling.n_numeric] for at in range(3)
        )
        weight_sums, categories = values[:, 3 * padded], values[:, 3 * padded + 1 :]
        return SoftSums(as_float(partial[0]), weight_sums, present, deviations, squares, categories)


@dataclass(frozen=True)
class _ByPair(_SoftSumming):
    """The pass that sums the products of every two columns' deviations."""

    precisions: Array

    def map(self, block: Block) -> tuple[int, Array]:
        centers, precisions = frozen(self.centers), frozen(self.precisions)
        width, padded = self.scaling.n_numeric, centers.shape[1]
        buffers = RowBuffer.of(self.strip_rows, padded), ProductBuffer.of(width, padded)

        def add(rows: Block, memberships: Array, sums: Array) -> None:
            add_by_pair(rows.numeric, rows.weights, memberships, centers, precisions, sums, *buffers)

        return self._sum(block, padded + 1 + width * (width + 1) // 2, add)

    def finish(self, partial: tuple[int, Array]) -> SoftSums:
        (count, padded), width = self.centers.shape, self.scaling.n_numeric
        values = BINNED.to_float(partial[1])
        rows, columns = np.tril_indices(width)
        weight_sums, products = values[:, padded], np.empty((count, width, width))
        products[:, rows, columns] = products[:, columns, rows] = values[:, padded + 1 :]
        return SoftSums(
            as_float(partial[0]),
            weight_sums,
            weight_sums[:, None],
            values[:, :width],
            products,
            values[:, :0],
        )


@dataclass(frozen=True)
class HardMemberships:
    """The memberships of a partition: 1 in the row's own cluster, and 0 in the others."""

    label: RowFunction
    count: int

    def __call__(self, block: Block) -> tuple[Array, Array]:
        labels = np.append(self.label(block), np.full(-len(block) % TILE, -1)).reshape(-1, 1, TILE)
        return (labels == np.arange(self.count)[:, None]).astype(np.float64), np.zeros(len(block))


def batches(block: Block, n_clusters: int, multiple: int = TILE) -> Iterator[Block]:
    """Yield a block in small batches, in float64 so that the kernels are compiled only once."""
    size = max(BATCH_VALUES // max(n_clusters, block.numeric.shape[1]) // multiple, 1) * multiple
    for first in range(0, len(block) or 1, size):
        rows = block.take(slice(first, first + size))
        yield replace(rows, start=block.start + first, numeric=frozen(rows.numeric, np.float64))


def by_batch(block: Block, n_clusters: int, function: RowFunction) -> Array:
    """Apply a function batch by batch, so that memory does not grow with the rows times the clusters."""
    return np.concatenate([function(batch) for batch in batches(block, n_clusters)])


def as_rows(tiles: Array, n_rows: int) -> Array:
    """Rearrange tiles x clusters x TILE, the kernels' layout, as rows x clusters."""
    return tiles.transpose(0, 2, 1).reshape(-1, tiles.shape[1])[:n_rows]


def weighted_sum(block: Block, values: Array) -> int:
    """Return the exact sum of a value for each row times the row's weight, leaving out NaN."""
    values = np.where(np.isnan(values), 0, values)
    return exact_sum(values * block.weights if len(block.weights) else values)


@dataclass(frozen=True)
class SoftPrototypes(Prototypes):
    """Clusters to which each row belongs in part."""

    @abstractmethod
    def tiled_memberships(self, block: Block) -> Array:
        """Return the rows' memberships as tiles x clusters x TILE."""

    def memberships(self, block: Block) -> Array:
        """Return the rows' memberships as rows x clusters."""
        return by_batch(block, len(self), lambda rows: as_rows(self.tiled_memberships(rows), len(rows)))

    def confidence(self, block: Block) -> Array:
        """Return each row's largest membership."""
        return by_batch(
            block, len(self), lambda rows: self.tiled_memberships(rows).max(axis=1).ravel()[: len(rows)]
        )
