"""Consecutive rows in memory, in the one form that kernels take."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dclust.engine.shelf import Shelf

Array = NDArray[Any]


def frozen(values: Array, dtype: DTypeLike | None = None) -> Array:
    """A read-only, C-ordered view or copy: numba compiles anew for every other form."""
    values = np.ascontiguousarray(values, dtype)
    flags = values.flags
    if flags.aligned and not flags.writeable:
        return values
    view = values.view() if flags.aligned else values.copy()
    view.setflags(write=False)
    return view


NO_WEIGHTS = frozen(np.empty(0))


@dataclass(frozen=True)
class Block:
    start: int  # global number of the first row
    numbers: Array  # rows x numeric columns, float32 or float64; NaN is missing
    codes: Array  # rows x categorical columns, int32; -1 is missing, the number of categories is unseen
    weights: Array = field(default_factory=lambda: NO_WEIGHTS)  # empty when every row counts once
    labels: Array | None = None
    shelf: Shelf = field(default_factory=Shelf)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.numbers, self.codes, self.weights

    @property
    def row_weights(self) -> Array:
        return self.weights if len(self.weights) else np.ones(len(self))

    @property
    def own_labels(self) -> Array:
        if self.labels is None:
            raise TypeError("this reduction needs labelled blocks")
        return self.labels

    def labelled(self, labels: Array) -> Self:
        return type(self)(self.start, *self.arrays, labels, self.shelf)

    def shelved(self, shelf: Shelf) -> Self:
        return type(self)(self.start, *self.arrays, self.labels, shelf)

    def take(self, rows: Array | slice) -> Self:
        """Some of the rows, which are then no longer those that the shelf speaks of."""
        return replace(
            self,
            numbers=frozen(self.numbers[rows]),
            codes=frozen(self.codes[rows]),
            weights=frozen(self.weights[rows]) if len(self.weights) else NO_WEIGHTS,
            labels=None if self.labels is None else self.labels[rows],
            shelf=Shelf(),
        )

    def weighted(self, weights: Array) -> Self:
        return replace(self, weights=frozen(weights, np.float64))

    def has_values(self) -> Array:
        """For each row, whether anything in it is present."""
        return np.asarray((self.codes >= 0).any(axis=1) | ~np.isnan(self.numbers).all(axis=1))


def joined(first: Block, second: Block) -> Block:
    weighted = len(first.weights) or len(second.weights)
    labelled = first.labels is not None and second.labels is not None
    return Block(
        first.start,
        frozen(np.concatenate([first.numbers, second.numbers])),
        frozen(np.concatenate([first.codes, second.codes])),
        frozen(np.concatenate([first.row_weights, second.row_weights])) if weighted else NO_WEIGHTS,
        np.concatenate([first.labels, second.labels]) if labelled else None,
    )
