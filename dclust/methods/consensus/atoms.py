"""Atoms: the distinct rows of labels, with their weights. Some best consensus keeps each of them whole."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.data.profile import weights_by_group
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.label_rows import add_to_tally, group_equal_rows
from dclust.methods.consensus.classes import Classes


def grouped(rows: Array, most: int) -> tuple[Array, Array] | None:
    """The first row of each group of equal rows, and each row's group. None if there are over `most`."""
    firsts, groups = np.empty(min(most, len(rows)), np.int64), np.empty(len(rows), np.int32)
    slots = np.full(2 << len(firsts).bit_length(), -1, np.int32)
    count = group_equal_rows(frozen(rows, np.int32), slots, firsts, groups)
    return None if count < 0 else (firsts[:count], groups)


class Distinct(NamedTuple):
    """In the order of their first rows."""

    codes: Array
    weight_sums: Array  # as `engine.exact` has them
    first_rows: Array


@dataclass(frozen=True)
class DistinctRows(Reduction[Distinct | None, Distinct | None]):
    """Of the rows with a weight and a label. None if there are too many."""

    most: int

    def map(self, block: Block) -> Distinct | None:
        rows = np.flatnonzero(block.has_values() & (block.row_weights > 0))
        counted = block if len(rows) == len(block) else block.take(rows)
        if (found := grouped(counted.codes, self.most)) is None:
            return None
        firsts, groups = found
        sums = weights_by_group(counted, groups, len(firsts))
        return Distinct(counted.codes[firsts], sums, block.start + rows[firsts])

    def combine(self, first: Distinct | None, second: Distinct | None) -> Distinct | None:
        if first is None or second is None:
            return None
        order = np.argsort(np.concatenate([first.first_rows, second.first_rows]))
        both = Distinct(*(np.concatenate(parts)[order] for parts in zip(first, second, strict=True)))
        if (found := grouped(both.codes, self.most)) is None:
            return None
        firsts, groups = found
        sums = np.zeros(len(firsts), object)
        np.add.at(sums, groups, both.weight_sums)
        return Distinct(both.codes[firsts], sums, both.first_rows[firsts])

    def finish(self, partial: Distinct | None) -> Distinct | None:
        return partial


@dataclass(frozen=True)
class Atoms:
    classes: Classes
    columns: Array
    weights: Array

    @classmethod
    def of(cls, classes: Classes, codes: Array, weights: Array) -> Self:
        return cls(classes, classes.columns(codes), frozen(weights, np.float64))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def class_weights(self) -> Array:
        return self.tally(np.zeros(len(self), np.int32))[:, 0]

    def tally(self, labels: Array, count: int | None = None) -> Array:
        """Classes x clusters: the weight that each class has in each cluster."""
        tally = np.zeros((len(self.classes), count or int(labels.max()) + 1))
        add_to_tally(self.columns, self.weights, frozen(labels, np.int32), tally)
        return tally
