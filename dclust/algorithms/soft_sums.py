"""One pass of a soft method finds each row's memberships, and the sums that they weigh."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.algorithms.alternating import Prototypes
from dclust.data.centers import MetricContext
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import InStrips, Partial, Plan, Reduction, Result, Unfinished, once
from dclust.kernels import floating
from dclust.kernels.soft_sums import (
    Products,
    Rows,
    add_by_column,
    add_by_pair,
    in_whole_vectors,
    room_by_column,
)
from dclust.kernels.vector_math import TILE

# Strips that are too short to be handed over one by one.


class InRunsOfStrips(InStrips[Partial, Result]):
    """The inner reduction gets all of a block's whole strips at once, and must keep them apart itself."""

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


# The one pass of a soft method's iteration: each row's shares in the clusters, and the sums that they weigh.
#
# Shares are real numbers with no known range, so their sums cannot be exact. Instead each strip of global
# rows is added in its own order, and the strips in no order.


STRIP_ROWS = 1024
MAX_STRIP_VALUES = 2**20
BATCH_VALUES = 2**17  # shares, or values of rows, that are held at once

# Shares in the kernels' layout, and each row's part of the objective; NaN for a row with no values.
Sharing = Callable[[Block], tuple[Array, Array]]


class SoftSums(NamedTuple):
    """A row for each cluster, of deviations from its old center."""

    objective: float
    masses: Array
    present: Array  # the mass behind each column's deviations
    deviations: Array
    products: Array  # of each column with itself, or with each
    categories: Array  # their masses


def soft_sums(
    context: MetricContext, points: Array, sharing: Sharing, precisions: Array | None = None
) -> Plan[SoftSums]:
    """With `precisions`, which fill the gaps, the products are those of every two columns."""
    scaling = context.scaling
    longest = MAX_STRIP_VALUES // max(len(points), scaling.n_numeric) // TILE * TILE
    length = min(max(longest, TILE), STRIP_ROWS)
    common = sharing, in_whole_vectors(points[:, : scaling.n_numeric]), scaling, length
    summing = _ByColumn(*common) if precisions is None else _ByPair(*common, precisions)
    return once(InRunsOfStrips(summing, length, context.profile.n_rows))


@dataclass(frozen=True)
class _Summing(Reduction[tuple[int, Array], SoftSums]):
    sharing: Sharing
    centers: Array
    scaling: FeatureScaling
    strip_rows: int

    def combine(self, first: tuple[int, Array], second: tuple[int, Array]) -> tuple[int, Array]:
        sums = first[1].copy()
        floating.merge(sums.reshape(-1, floating.FIELDS), frozen(second[1].reshape(-1, floating.FIELDS)))
        return first[0] + second[0], sums

    def _sum(self, block: Block, size: int, add: Callable[[Block, Array, Array], None]) -> tuple[int, Array]:
        sums, parts = np.zeros((len(self.centers), size, floating.FIELDS), np.int64), []
        for batch in batches(block, len(self.centers), self.strip_rows):
            shares, part = self.sharing(batch)
            add(batch, shares, sums)
            parts.append(part)
        return weighted_sum(block, np.concatenate(parts)), sums


@dataclass(frozen=True)
class _ByColumn(_Summing):
    def map(self, block: Block) -> tuple[int, Array]:
        centers, offsets = frozen(self.centers), frozen(self.scaling.offsets)
        n_categories = len(self.scaling.share_weights)
        room = room_by_column(centers, n_categories)

        def add(rows: Block, shares: Array, sums: Array) -> None:
            add_by_column(*rows.arrays, shares, centers, offsets, self.strip_rows, sums, *room)

        return self._sum(block, 3 * centers.shape[1] + 1 + n_categories, add)

    def finish(self, partial: tuple[int, Array]) -> SoftSums:
        padded, values = self.centers.shape[1], floating.values_of(partial[1])
        present, deviations, squares = (
            values[:, at * padded :][:, : self.scaling.n_numeric] for at in range(3)
        )
        masses, categories = values[:, 3 * padded], values[:, 3 * padded + 1 :]
        return SoftSums(as_float(partial[0]), masses, present, deviations, squares, categories)


@dataclass(frozen=True)
class _ByPair(_Summing):
    precisions: Array

    def map(self, block: Block) -> tuple[int, Array]:
        centers, precisions = frozen(self.centers), frozen(self.precisions)
        width, padded = self.scaling.n_numeric, centers.shape[1]
        room = Rows.of(self.strip_rows, padded), Products.of(width, padded)

        def add(rows: Block, shares: Array, sums: Array) -> None:
            add_by_pair(rows.numeric, rows.weights, shares, centers, precisions, sums, *room)

        return self._sum(block, padded + 1 + width * (width + 1) // 2, add)

    def finish(self, partial: tuple[int, Array]) -> SoftSums:
        (count, padded), width, values = (
            self.centers.shape,
            self.scaling.n_numeric,
            floating.values_of(partial[1]),
        )
        rows, columns = np.tril_indices(width)
        masses, products = values[:, padded], np.empty((count, width, width))
        products[:, rows, columns] = products[:, columns, rows] = values[:, padded + 1 :]
        return SoftSums(
            as_float(partial[0]), masses, masses[:, None], values[:, :width], products, values[:, :0]
        )


@dataclass(frozen=True)
class WholeShares:
    """The shares of a partition."""

    label: RowFunction
    count: int

    def __call__(self, block: Block) -> tuple[Array, Array]:
        labels = np.append(self.label(block), np.full(-len(block) % TILE, -1)).reshape(-1, 1, TILE)
        return (labels == np.arange(self.count)[:, None]).astype(np.float64), np.zeros(len(block))


def batches(block: Block, n_clusters: int, multiple: int = TILE) -> Iterator[Block]:
    """In float64, so that the kernels are compiled only once."""
    size = max(BATCH_VALUES // max(n_clusters, block.numeric.shape[1]) // multiple, 1) * multiple
    for first in range(0, len(block) or 1, size):
        rows = block.take(slice(first, first + size))
        yield replace(rows, start=block.start + first, numeric=frozen(rows.numeric, np.float64))


def by_batch(block: Block, n_clusters: int, function: RowFunction) -> Array:
    """So that memory does not grow with a block's rows times the clusters."""
    return np.concatenate([function(batch) for batch in batches(block, n_clusters)])


def as_rows(tiles: Array, n_rows: int) -> Array:
    """From the kernels' layout to rows x clusters."""
    return tiles.transpose(0, 2, 1).reshape(-1, tiles.shape[1])[:n_rows]


def weighted_sum(block: Block, values: Array) -> int:
    """Exact, and without the NaNs."""
    values = np.where(np.isnan(values), 0, values)
    return exact_sum(values * block.weights if len(block.weights) else values)


# Prototypes to which each row belongs in part.


@dataclass(frozen=True)
class SoftPrototypes(Prototypes):
    @abstractmethod
    def tiled_memberships(self, block: Block) -> Array:
        """In the kernels' layout."""

    def memberships(self, block: Block) -> Array:
        return by_batch(block, len(self), lambda rows: as_rows(self.tiled_memberships(rows), len(rows)))

    def confidence(self, block: Block) -> Array:
        """Each row's largest membership."""
        return by_batch(
            block, len(self), lambda rows: self.tiled_memberships(rows).max(axis=1).ravel()[: len(rows)]
        )
