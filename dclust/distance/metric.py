"""This module defines what a metric is, and holds the arithmetic that all metrics share.

A metric takes rows as "values": a float64 array of columns x rows, with the numeric columns first, then the
codes of the categorical ones, and NaN for a missing value. `values_of` makes them from a block. The metrics
themselves are in `dclust.distance.catalog`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.proximity import USABLE, add_terms

# The most values in a batch of rows, or in its distances. Both then stay in the CPU's cache.
BATCH_VALUES = 2**17


class MetricParams(NamedTuple):
    """These are the facts from which a metric may be built. Columns are in the order of `values_of`."""

    metric: str
    names: tuple[str, ...]
    profile: Profile
    factors: Array  # what the scaling multiplies each numeric column by
    sample: Block
    p: float
    weights: Array  # the weight of each column
    asymmetric: Array  # for each column, whether it is left out of a pair of rows that both have 0


@dataclass(frozen=True)
class Metric(ABC):
    """A metric measures the distances from a few rows, the targets, to any number of other rows.

    Its fields must be arrays, numbers or strings, since they are all that is saved of it.
    """

    @classmethod
    @abstractmethod
    def of(cls, params: MetricParams) -> Self:
        """Build the metric for a dataset."""

    @abstractmethod
    def between(self, targets: Array, rows: Array) -> Array:
        """Return the distances as an array of targets x rows. Both arguments are prepared values."""

    def prepared(self, values: Array) -> Array:
        """Return the values after the work that is needed once for each row, and not for each pair."""
        return values

    def measurable(self, block: Block) -> Array:
        """Return whether each row of the block has anything by which it can be measured."""
        return block.has_values()

    def comparable(self, targets: Array, rows: Array) -> Array:
        """Return the weight of the columns on which each pair is compared.

        The result broadcasts to targets x rows.
        """
        return shared_weight(targets, rows)

    def typical(self, sample: Block) -> Array:
        """Return, for each column, the value that replaces a missing one in a target."""
        return middle(values_of(sample), sample.row_weights, sample.numeric.shape[1])

    def batches(
        self, targets: Array, block: Block, among: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the distances from the targets to one batch of the block's rows at a time.

        `among` selects some of the rows. Each batch comes with its slice of the selected rows.
        """
        step = max(BATCH_VALUES // max(targets.shape), 64)
        for start in range(0, len(block if among is None else among), step):
            rows = slice(start, start + step)
            values = values_of(block, rows if among is None else among[rows])
            yield rows, self.between(targets, self.prepared(values))

    def to_all(self, targets: Array, block: Block, among: Array | None = None) -> Array:
        """Return the distances, as targets x rows, to all rows of the block or to those in `among`."""
        out = np.empty((targets.shape[1], len(block if among is None else among)))
        for rows, distances in self.batches(targets, block, among):
            out[:, rows] = distances
        return out


def values_of(block: Block, rows: slice | Array = slice(None)) -> Array:
    """Return rows of a block in the form that metrics take: columns x rows, with NaN where missing."""
    numbers, codes = (
        (each[rows] if isinstance(rows, slice) else each.take(rows, axis=0)).T
        for each in (block.numeric, block.categorical)
    )
    values = np.empty((len(numbers) + len(codes), numbers.shape[1]))
    values[: len(numbers)], values[len(numbers) :] = numbers, np.where(codes < 0, np.nan, codes)
    return values


def middle(values: Array, weights: Array, n_numeric: int) -> Array:
    """Return the lower median of each numeric column and the mode of each categorical one.

    Both are weighted. A column with no values gets 0.
    """
    parts = np.array_split(values[:n_numeric], values.size // BATCH_VALUES + 1)
    modes = [
        np.bincount(codes[codes >= 0].astype(int), weights[codes >= 0], 1).argmax()
        for codes in values[n_numeric:]
    ]
    return np.concatenate([*(_medians(part, weights) for part in parts), modes])


def _medians(values: Array, weights: Array) -> Array:
    order = np.argsort(values, axis=1, kind="stable")
    ordered = np.take_along_axis(values, order, axis=1)
    totals = (weights[order] * ~np.isnan(ordered)).cumsum(axis=1)
    return np.asarray(
        np.nan_to_num(ordered[np.arange(len(values)), (2 * totals >= totals[:, -1:]).argmax(axis=1)])
    )


def summed(
    term: int, targets: Array, rows: Array, factors: Array | None = None, weights: Array | None = None
) -> Array:
    """Sum one of the terms of `kernels.proximity` over the columns, for each target and each row.

    The result is targets x rows. Factors and weights are 1 by default.
    """
    factors, weights = (np.ones(len(rows)) if each is None else each for each in (factors, weights))
    if not (len(targets),) == (len(rows),) == factors.shape == weights.shape:  # the kernel checks no index
        raise ValueError("a metric's columns are not those of its rows")
    out = np.empty((targets.shape[1], rows.shape[1]))
    rows, targets, factors, weights = (frozen(each, np.float64) for each in (rows, targets, factors, weights))
    add_terms(term, rows, targets, factors, weights, out)
    return out


def shared_weight(targets: Array, rows: Array, weights: Array | None = None) -> Array:
    """Return the weight of the columns that both rows of a pair have.

    The result broadcasts to targets x rows.
    """
    if not np.isnan(targets).any():
        targets = targets[:, :1]
    return summed(USABLE, targets, rows, np.full(len(rows), -np.inf), weights)


def ratio(above: Array, below: Array) -> Array:
    """Divide `above` in place. Where `below` is 0 nothing was compared, so nothing differs: that gives 0."""
    above /= np.where(below > 0, below, np.inf)
    return above


@dataclass(frozen=True)
class Precomputed(Metric):
    """This metric looks distances up in a dense matrix. Each row holds only an entity's number."""

    values: Array

    @classmethod
    def of(cls, params: MetricParams) -> Self:
        raise TypeError("no features make a precomputed matrix")

    def between(self, targets: Array, rows: Array) -> Array:
        ours, theirs = targets[0].astype(np.intp), rows[0].astype(np.intp)
        if 4 * len(theirs) > len(self.values):  # whole rows are copied faster than cells are picked
            return np.asarray(self.values[ours].take(theirs, axis=1))
        return np.asarray(self.values[np.ix_(ours, theirs)])
