"""Tables and blocks are the two forms in which the engine holds rows: where they are stored, and in
memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dclust.engine.cache import BlockCache
from dclust.engine.faults import Snapshot

# Consecutive rows in memory, in the one form that kernels take.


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
    numeric: Array  # rows x numeric columns, float32 or float64; NaN is missing
    categorical: Array  # rows x categorical columns, int32; -1 is missing, the number of categories is unseen
    weights: Array = field(default_factory=lambda: NO_WEIGHTS)  # empty when every row counts once
    labels: Array | None = None
    cache: BlockCache = field(default_factory=BlockCache)

    def __len__(self) -> int:
        return len(self.numeric)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.numeric, self.categorical, self.weights

    @property
    def row_weights(self) -> Array:
        return self.weights if len(self.weights) else np.ones(len(self))

    @property
    def own_labels(self) -> Array:
        if self.labels is None:
            raise TypeError("this reduction needs labeled blocks")
        return self.labels

    def labeled(self, labels: Array) -> Self:
        return type(self)(self.start, *self.arrays, labels, self.cache)

    def with_cache(self, cache: BlockCache) -> Self:
        return type(self)(self.start, *self.arrays, self.labels, cache)

    def take(self, rows: Array | slice) -> Self:
        """Some of the rows, which are then no longer those that the shelf speaks of."""
        return replace(
            self,
            numeric=frozen(self.numeric[rows]),
            categorical=frozen(self.categorical[rows]),
            weights=frozen(self.weights[rows]) if len(self.weights) else NO_WEIGHTS,
            labels=None if self.labels is None else self.labels[rows],
            cache=BlockCache(),
        )

    def weighted(self, weights: Array) -> Self:
        return replace(self, weights=frozen(weights, np.float64))

    def has_values(self) -> Array:
        """For each row, whether anything in it is present."""
        return np.asarray((self.categorical >= 0).any(axis=1) | ~np.isnan(self.numeric).all(axis=1))


def joined(first: Block, second: Block) -> Block:
    weighted = len(first.weights) or len(second.weights)
    labeled = first.labels is not None and second.labels is not None
    return Block(
        first.start,
        frozen(np.concatenate([first.numeric, second.numeric])),
        frozen(np.concatenate([first.categorical, second.categorical])),
        frozen(np.concatenate([first.row_weights, second.row_weights])) if weighted else NO_WEIGHTS,
        np.concatenate([first.labels, second.labels]) if labeled else None,
    )


# What the engine reads: row-aligned arrays, wherever they are.


@runtime_checkable
class StoredArray(Protocol):
    """An array in storage. It pickles to a location, never to its rows, and any worker can read it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def chunk_rows(self) -> int:
        """How many rows are decoded together: reads are cheapest at multiples of it."""

    def read(self, start: int, stop: int) -> Array: ...


# A NumPy array, a StoredArray or a Dask array. Naming the last would import dask.array, which is slow.
AnyArray = Any


@dataclass(frozen=True)
class Form:
    """How raw rows become a block, and the words for a fault in them."""

    place: str = "input"
    names: tuple[str, ...] = ()  # of the numeric columns in use
    picked: tuple[int, ...] | None = None  # their positions in the array; None for all
    adapt: Callable[[Block], Block] | None = None  # a last step, for a method that reads columns its own way
    snapshots: tuple[Snapshot, ...] = ()  # of the stores behind a lazy array, which cannot keep them itself
    partitions: tuple[int, ...] | None = None  # of a Dask frame: the lengths that lazy results are cut into


@dataclass(frozen=True)
class Table:
    numeric: AnyArray  # rows x columns of any numeric dtype, possibly with no columns
    categorical: AnyArray | None = None  # rows x columns of integers
    weights: AnyArray | None = None  # one number a row
    form: Form = Form()

    @property
    def arrays(self) -> tuple[AnyArray, AnyArray | None, AnyArray | None]:
        return self.numeric, self.categorical, self.weights

    @property
    def n_rows(self) -> int:
        return int(self.numeric.shape[0])

    @property
    def n_numeric(self) -> int:
        return int(self.numeric.shape[1]) if self.form.picked is None else len(self.form.picked)

    @property
    def n_categorical(self) -> int:
        return 0 if self.categorical is None else int(self.categorical.shape[1])

    @property
    def row_bytes(self) -> int:
        """Of a row in a block."""
        numbers = self.n_numeric * working_dtype(self.numeric.dtype).itemsize
        return numbers + 4 * self.n_categorical + (0 if self.weights is None else 8)

    @property
    def in_memory(self) -> bool:
        return all(array is None or isinstance(array, np.ndarray) for array in self.arrays)


def working_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where that holds every value exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


# With these, a weighted sum of squares over 10^5 columns and 10^10 rows still fits in float64.
LARGEST_VALUE = 1e130
