"""A metric measures the distance between rows, which it takes as a float64 array of columns by rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.proximity import USABLE, add_terms

# What every measure is. It takes rows as values: columns x rows in float64, numbers and then codes.


STRIP_VALUES = 2**17  # of the rows or of their distances, whichever are more: both then stay in the cache


class MetricParams(NamedTuple):
    """What a measure may be made from. Columns are in the order of values."""

    metric: str
    names: tuple[str, ...]
    profile: Profile
    factors: Array  # of the scaling, for each numeric column
    sample: Block
    p: float
    weights: Array  # of each column
    asymmetric: Array  # whether each column's shared zeros say nothing


@dataclass(frozen=True)
class Metric(ABC):
    """Its fields are arrays, numbers or texts, and are all that is saved of it."""

    @classmethod
    @abstractmethod
    def of(cls, setting: MetricParams) -> Self: ...

    @abstractmethod
    def between(self, targets: Array, rows: Array) -> Array:
        """Targets x rows, from prepared values."""

    def prepared(self, values: Array) -> Array:
        """What is done once for a row, and not for each pair."""
        return values

    def measurable(self, block: Block) -> Array:
        return block.has_values()

    def comparable(self, targets: Array, rows: Array) -> Array:
        """The weight of the columns by which each pair is measured. It broadcasts to targets x rows."""
        return shared(targets, rows)

    def typical(self, sample: Block) -> Array:
        """For each column, what stands in a target's gap."""
        return middle(values_of(sample), sample.row_weights, sample.numeric.shape[1])

    def batches(
        self, targets: Array, block: Block, among: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """The distances of a block's rows, or of some of them, a few rows at a time."""
        step = max(STRIP_VALUES // max(targets.shape), 64)
        for start in range(0, len(block if among is None else among), step):
            rows = slice(start, start + step)
            values = values_of(block, rows if among is None else among[rows])
            yield rows, self.between(targets, self.prepared(values))

    def to_all(self, targets: Array, block: Block, among: Array | None = None) -> Array:
        out = np.empty((targets.shape[1], len(block if among is None else among)))
        for rows, distances in self.batches(targets, block, among):
            out[:, rows] = distances
        return out


def values_of(block: Block, rows: slice | Array = slice(None)) -> Array:
    numbers, codes = (
        (each[rows] if isinstance(rows, slice) else each.take(rows, axis=0)).T
        for each in (block.numeric, block.categorical)
    )
    values = np.empty((len(numbers) + len(codes), numbers.shape[1]))
    values[: len(numbers)], values[len(numbers) :] = numbers, np.where(codes < 0, np.nan, codes)
    return values


def middle(values: Array, weights: Array, n_numeric: int) -> Array:
    """Each number's lower median and each code's mode; 0 for a column with no values."""
    parts = np.array_split(values[:n_numeric], values.size // STRIP_VALUES + 1)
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
    """Targets x rows, of one of the terms in `kernels.proximity`. Factors and weights are 1 by default."""
    factors, weights = (np.ones(len(rows)) if each is None else each for each in (factors, weights))
    if not (len(targets),) == (len(rows),) == factors.shape == weights.shape:  # the kernel checks no index
        raise ValueError("a measure's columns are not those of its rows")
    out = np.empty((targets.shape[1], rows.shape[1]))
    rows, targets, factors, weights = (frozen(each, np.float64) for each in (rows, targets, factors, weights))
    add_terms(term, rows, targets, factors, weights, out)
    return out


def shared(targets: Array, rows: Array, weights: Array | None = None) -> Array:
    """The weight of the columns that both of a pair have. It broadcasts to targets x rows."""
    if not np.isnan(targets).any():
        targets = targets[:, :1]
    return summed(USABLE, targets, rows, np.full(len(rows), -np.inf), weights)


def ratio(above: Array, below: Array) -> Array:
    """In place. Where nothing can be compared, nothing differs."""
    above /= np.where(below > 0, below, np.inf)
    return above


# A dense matrix of dissimilarities as a measure, between rows that hold only an entity's number.


@dataclass(frozen=True)
class Precomputed(Metric):
    values: Array

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        raise TypeError("no features make a precomputed matrix")

    def between(self, targets: Array, rows: Array) -> Array:
        ours, theirs = targets[0].astype(np.intp), rows[0].astype(np.intp)
        if 4 * len(theirs) > len(self.values):  # whole rows are copied faster than cells are picked
            return np.asarray(self.values[ours].take(theirs, axis=1))
        return np.asarray(self.values[np.ix_(ours, theirs)])
