"""The engine holds rows in two forms: a `Table` says where all of them are, and a `Block` has some in memory.

A table's arrays may be NumPy arrays, Dask arrays or a `StoredArray` in a file. A task fetches a range of
their rows and turns it into a block, following the table's `BlockFormat`. Reductions and kernels see only
blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dclust.engine.cache import BlockCache
from dclust.engine.deferred import DeferredValues
from dclust.engine.grid import Grid
from dclust.files.faults import Snapshot

Array = NDArray[Any]
# A NumPy array, a StoredArray or a Dask array. Naming the last would import dask.array, which is slow.
AnyArray = Any

# Up to this value, a weighted sum of squares over 10^5 columns and 10^10 rows still fits in float64.
LARGEST_VALUE = 1e130


def frozen(values: Array, dtype: DTypeLike | None = None) -> Array:
    """Return the values as a read-only, aligned array in C order, copying them only if that is needed.

    Every input of a kernel is frozen in this way, because numba compiles a kernel anew for each other layout.
    """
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
    """A block holds consecutive rows of a table in memory, in the one layout that kernels take."""

    start: int  # global number of the first row
    numeric: Array  # rows x numeric columns, float32 or float64; NaN is missing
    # The codes of categories, as rows x categorical columns in int32. -1 is missing, and a code equal to the
    # column's number of categories stands for one that the fit never saw.
    categorical: Array
    weights: Array = field(default_factory=lambda: NO_WEIGHTS)  # empty when every row counts once
    labels: Array | None = None  # the cluster of each row, for the reductions that describe clusters
    cache: BlockCache = field(default_factory=BlockCache)  # what reductions keep of it for later passes
    source: "Callable[[], Block] | None" = None  # if transforms made the block, it gives the rows before them

    def __len__(self) -> int:
        return len(self.values)

    @property
    def values(self) -> Array | DeferredValues:
        """The numeric values as the block holds them. Unlike `numeric`, this never widens deferred ones."""
        return self.numeric

    @property
    def nbytes(self) -> int:
        """The memory that the values, the codes and the weights take."""
        return self.values.nbytes + self.categorical.nbytes + self.weights.nbytes

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The numeric values, the category codes and the weights, in the order in which kernels take them."""
        return self.numeric, self.categorical, self.weights

    @property
    def row_weights(self) -> Array:
        """The weight of each row, which is 1 if the table has no weights."""
        return self.weights if len(self.weights) else np.ones(len(self))

    @property
    def own_labels(self) -> Array:
        """The labels, for a reduction that cannot do without them."""
        if self.labels is None:
            raise TypeError("this reduction needs labeled blocks")
        return self.labels

    @property
    def unprepared(self) -> "Block":
        """The same rows and labels before any transform, for a reduction that `needs_unprepared`."""
        return self if self.source is None else replace(self.source(), labels=self.labels, cache=self.cache)

    def labeled(self, labels: Array) -> Self:
        """Return the same rows with these labels."""
        return self._with(self.values, labels, self.cache, self.source)

    def with_cache(self, cache: BlockCache) -> Self:
        """Return the same rows with another cache."""
        return self._with(self.values, self.labels, cache, self.source)

    def compact(self) -> Self:
        """Return the same rows as the block cache keeps them: with no source, and with nothing widened."""
        values = self.values
        if isinstance(values, DeferredValues):
            values = DeferredValues(values.stored, values.as_directions)
        return self._with(values, self.labels, self.cache, None)

    def as_directions(self) -> "Block":
        """Return the same rows at unit length. They are computed only when they are used."""
        values = self.values
        is_halves = isinstance(values, DeferredValues) and not values.as_directions
        units: Any = DeferredValues(values.stored if is_halves else self.numeric, as_directions=True)  # type: ignore[union-attr]
        return DeferredBlock(
            self.start, units, self.categorical, self.weights, self.labels, self.cache, self.source
        )

    def _with(self, values: Any, labels: Array | None, cache: BlockCache, source: Any) -> Self:
        return type(self)(self.start, values, self.categorical, self.weights, labels, cache, source)

    def take(self, rows: Array | slice) -> "Block":
        """Return some of the rows, without the cache and the source, which belong to the whole block."""
        weights = frozen(self.weights[rows]) if len(self.weights) else NO_WEIGHTS
        labels = None if self.labels is None else self.labels[rows]
        return Block(self.start, frozen(self.values[rows]), frozen(self.categorical[rows]), weights, labels)

    def weighted(self, weights: Array) -> Self:
        """Return the same rows with these weights in place of their own."""
        return replace(self, weights=frozen(weights, np.float64))

    def has_values(self) -> Array:
        """Return, for each row, whether any of its values is present."""
        return np.asarray((self.categorical >= 0).any(axis=1) | ~np.isnan(self.numeric).all(axis=1))


class DeferredBlock(Block):
    """This block may be given `DeferredValues` as its numeric values. Reading `numeric` widens them all."""

    @property
    def values(self) -> Array | DeferredValues:
        values: Array | DeferredValues = self.__dict__["values"]
        return values

    @property
    def numeric(self) -> Array:
        return self.values.whole() if isinstance(self.values, DeferredValues) else self.values

    @numeric.setter
    def numeric(self, values: Array | DeferredValues) -> None:
        self.__dict__["values"] = values


def points_as_rows(points: Array) -> Block:
    """Return numeric points, such as centers, as a block of rows."""
    return Block(0, frozen(points), frozen(np.empty((len(points), 0), np.int32)))


def joined(first: Block, second: Block) -> Block:
    """Return one block with the rows of both. It has labels only if both have them."""
    weighted = len(first.weights) or len(second.weights)
    labeled = first.labels is not None and second.labels is not None
    return Block(
        first.start,
        frozen(np.concatenate([first.numeric, second.numeric])),
        frozen(np.concatenate([first.categorical, second.categorical])),
        frozen(np.concatenate([first.row_weights, second.row_weights])) if weighted else NO_WEIGHTS,
        np.concatenate([first.labels, second.labels]) if labeled else None,
    )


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

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to, but not including, `stop`."""


@dataclass(frozen=True)
class BlockFormat:
    """A form says how the raw rows of a table become a block, and what error messages call them.

    It is the small part of a table that is sent to every task. `tasks.form_block` applies it.
    """

    place: str = "input"  # what messages call the input, such as the name of its file
    names: tuple[str, ...] = ()  # of the numeric columns in use
    picked: tuple[int, ...] | None = None  # their positions in the array; None for all
    adapt: Callable[[Block], Block] | None = None  # a last step, for a model that reads columns its own way
    snapshots: tuple[Snapshot, ...] = ()  # of the stores behind a lazy array, which cannot keep them itself
    partitions: tuple[int, ...] | None = None  # of a Dask frame: the lengths that lazy results are cut into
    # If `adapt` applies transforms: the number of float64 columns that it makes, and how they are scaled.
    n_prepared: int | None = None
    scale_rules: tuple[Any, ...] = ()  # of `data.profile.ScaleRule`


@dataclass(frozen=True)
class Table:
    """A table is the input of the engine: up to three arrays with the same rows, wherever they are stored."""

    numeric: AnyArray  # rows x columns of any numeric dtype, possibly with no columns
    categorical: AnyArray | None = None  # rows x columns of integers
    weights: AnyArray | None = None  # one number a row
    form: BlockFormat = BlockFormat()
    grid: Grid | None = None  # if the rows are the cells of a labeled array

    @property
    def arrays(self) -> tuple[AnyArray, AnyArray | None, AnyArray | None]:
        """The numeric values, the category codes and the weights. The last two may be None."""
        return self.numeric, self.categorical, self.weights

    @property
    def n_rows(self) -> int:
        return int(self.numeric.shape[0])

    @property
    def n_numeric(self) -> int:
        """The number of numeric columns in use, which may be fewer than the array has."""
        return int(self.numeric.shape[1]) if self.form.picked is None else len(self.form.picked)

    @property
    def n_categorical(self) -> int:
        return 0 if self.categorical is None else int(self.categorical.shape[1])

    @property
    def row_bytes(self) -> int:
        """The number of bytes that one row takes in a block."""
        numbers = self.n_numeric * working_dtype(self.numeric.dtype).itemsize
        numbers = numbers if self.form.n_prepared is None else 8 * self.form.n_prepared
        return numbers + 4 * self.n_categorical + (0 if self.weights is None else 8)

    @property
    def cached_row_bytes(self) -> int:
        """The number of bytes that one row takes in the block cache, where float16 is not widened."""
        has_halves = self.numeric.dtype == np.float16 and self.form.adapt is None
        return self.row_bytes - 2 * self.n_numeric * has_halves

    @property
    def in_memory(self) -> bool:
        """Whether all of its arrays are NumPy arrays."""
        return all(array is None or isinstance(array, np.ndarray) for array in self.arrays)


def working_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that blocks hold such values in: float32 if that is exact, and float64 otherwise."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)
