"""The engine holds rows in two forms: a `Table` says where all of them are, and a `Block` has some in memory.

A table's arrays may be NumPy arrays, Dask arrays or a `StoredArray` in a file, and its numeric values may be
sparse. A task fetches a range of their rows and turns it into a block, following the table's `BlockFormat`.
Reductions and kernels see only blocks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dclust.engine.arrays import frozen as frozen
from dclust.engine.arrays import working_dtype as working_dtype
from dclust.engine.cache import BlockCache
from dclust.engine.deferred import DeferredValues
from dclust.engine.grid import Grid
from dclust.engine.sparse import (
    SparseRows,
    is_mostly_zero,
    is_sparse,
    is_sparse_matrix,
    refuse_densifying,
    values_per_row,
)
from dclust.files.faults import Snapshot

Array = NDArray[Any]
# A NumPy array, a CSR matrix, a StoredArray or a Dask array. Naming them would import slow libraries.
AnyArray = Any
Values = Array | DeferredValues | SparseRows  # the forms in which a block holds its numeric values

# Up to this value, a weighted sum of squares over 10^5 columns and 10^10 rows still fits in float64.
LARGEST_VALUE = 1e130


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

    @staticmethod
    def of(start: int, values: Values, *others: Any) -> "Block":
        """Return a block of values in any form. The other arguments are those of the class."""
        held: Any = values
        return (Block if isinstance(values, np.ndarray) else DeferredBlock)(start, held, *others)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def values(self) -> Values:
        """The numeric values as the block holds them. Unlike `numeric`, this neither widens nor densifies."""
        return self.numeric

    @property
    def is_sparse(self) -> bool:
        """Whether its `values` are `SparseRows`."""
        return isinstance(self.values, SparseRows)

    @property
    def n_numeric(self) -> int:
        """The number of numeric columns."""
        return int(self.values.shape[1])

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
        return self if self.source is None else self.source().labeled(self.labels).with_cache(self.cache)

    def labeled(self, labels: Array | None) -> "Block":
        """Return the same rows with these labels."""
        return self._with(self.values, labels, self.cache, self.source)

    def with_cache(self, cache: BlockCache) -> "Block":
        """Return the same rows with another cache."""
        return self._with(self.values, self.labels, cache, self.source)

    def with_values(self, values: Values) -> "Block":
        """Return the block with these numeric values in place of its own."""
        return self._with(values, self.labels, self.cache, self.source)

    def with_source(self, source: "Callable[[], Block] | None") -> "Block":
        """Return the same rows, with a function that gives them as they were before any transform."""
        return self._with(self.values, self.labels, self.cache, source)

    def starting_at(self, start: int) -> "Block":
        """Return the same rows, of which the first has this number in the table."""
        return Block.of(
            start, self.values, self.categorical, self.weights, self.labels, self.cache, self.source
        )

    def densified(self) -> "Block":
        """Return the same rows with dense values, however wide they are."""
        return self.with_values(frozen(self.values.dense())) if isinstance(self.values, SparseRows) else self

    def compact(self) -> "Block":
        """Return the same rows as the block cache keeps them: with no source, and with nothing widened."""
        values = self.values
        if isinstance(values, DeferredValues):
            values = DeferredValues(values.stored, values.as_directions)
        return self._with(values, self.labels, self.cache, None)

    def as_directions(self) -> "Block":
        """Return the same rows at unit length. Dense ones are computed only when they are used."""
        values = self.values
        if isinstance(values, SparseRows):
            return self.with_values(values.as_directions())
        stored = (
            values.stored if isinstance(values, DeferredValues) and not values.as_directions else self.numeric
        )
        return self.with_values(DeferredValues(stored, as_directions=True))

    def _with(self, values: Values, labels: Array | None, cache: BlockCache, source: Any) -> "Block":
        return Block.of(self.start, values, self.categorical, self.weights, labels, cache, source)

    def take(self, rows: Array | slice) -> "Block":
        """Return some of the rows, without the cache and the source, which belong to the whole block."""
        weights = frozen(self.weights[rows]) if len(self.weights) else NO_WEIGHTS
        labels = None if self.labels is None else self.labels[rows]
        values = self.values[rows]
        values = values if isinstance(values, SparseRows) else frozen(values)
        return Block.of(self.start, values, frozen(self.categorical[rows]), weights, labels)

    def weighted(self, weights: Array) -> "Block":
        """Return the same rows with these weights in place of their own."""
        own = frozen(weights, np.float64)
        return Block.of(self.start, self.values, self.categorical, own, self.labels, self.cache, self.source)

    def has_values(self) -> Array:
        """Return, for each row, whether any of its values is present."""
        if isinstance(self.values, SparseRows):
            return self.values.has_values()
        return np.asarray((self.categorical >= 0).any(axis=1) | ~np.isnan(self.numeric).all(axis=1))


class DeferredBlock(Block):
    """This block holds deferred or sparse values. Reading `numeric` makes a plain array of them all."""

    @property
    def values(self) -> Values:
        values: Values = self.__dict__["values"]
        return values

    @property
    def numeric(self) -> Array:
        values = self.values
        if not isinstance(values, SparseRows):
            return values.whole() if isinstance(values, DeferredValues) else values
        if "dense" not in self.__dict__:
            refuse_densifying(values.width)
            self.__dict__["dense"] = frozen(values.dense())
        dense: Array = self.__dict__["dense"]
        return dense

    @numeric.setter
    def numeric(self, values: Values) -> None:
        self.__dict__["values"] = values

    def __repr__(self) -> str:
        return f"<Block of {len(self):,} rows from row {self.start:,}>"


def points_as_rows(points: Array) -> Block:
    """Return numeric points, such as centers, as a block of rows."""
    return Block(0, frozen(points), frozen(np.empty((len(points), 0), np.int32)))


def joined(*blocks: Block) -> Block:
    """Return one block with the rows of all. It is sparse, or has labels, only if all of them are or have."""
    sparse = [block.values for block in blocks if isinstance(block.values, SparseRows)]
    labels = [block.labels for block in blocks if block.labels is not None]
    is_weighted = any(len(block.weights) for block in blocks)
    return Block.of(
        blocks[0].start,
        SparseRows.stacked(sparse)
        if len(sparse) == len(blocks)
        else frozen(np.concatenate([block.numeric for block in blocks])),
        frozen(np.concatenate([block.categorical for block in blocks])),
        frozen(np.concatenate([block.row_weights for block in blocks])) if is_weighted else NO_WEIGHTS,
        np.concatenate(labels) if len(labels) == len(blocks) else None,
    )


@runtime_checkable
class StoredArray(Protocol):
    """An array in storage. It pickles to a location, never to its rows, and any worker can read it.

    One that has the property `values_per_row` is sparse, and its reads give a SciPy matrix or `RawRows`.
    """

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
    names: Sequence[str] = ()  # of the numeric columns in use
    picked: tuple[int, ...] | None = None  # their positions in the array; None for all
    adapt: Callable[[Block], Block] | None = None  # a last step, for a model that reads columns its own way
    snapshots: tuple[Snapshot, ...] = ()  # of the stores behind a lazy array, which cannot keep them itself
    partitions: tuple[int, ...] | None = None  # of a Dask frame: the lengths that lazy results are cut into
    # If `adapt` applies transforms: the number of float64 columns that it makes, and how they are scaled.
    n_prepared: int | None = None
    scale_rules: tuple[Any, ...] = ()  # of `data.profile.ScaleRule`
    prepared_values: float | None = None  # if the prepared rows are sparse, about how many values each holds
    densifies: bool = False  # whether sparse rows are made dense, after `adapt`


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
    def is_sparse(self) -> bool:
        """Whether its blocks hold sparse values."""
        form = self.form
        is_read_so = is_sparse(self.numeric) if form.n_prepared is None else form.prepared_values is not None
        return is_read_so and not form.densifies

    @property
    def values_per_row(self) -> float | None:
        """About how many values a row of a block holds if the blocks are sparse, and otherwise None."""
        if not self.is_sparse:
            return None
        return values_per_row(self.numeric) if self.form.n_prepared is None else self.form.prepared_values

    @property
    def row_bytes(self) -> int:
        """The number of bytes that one row takes in a block. Sparse rows with few zeros may be made dense."""
        width = self.n_numeric if self.form.n_prepared is None else self.form.n_prepared
        n_values = self.values_per_row
        if n_values is not None and is_mostly_zero(n_values, width):
            return self.cached_row_bytes
        return width * self._value_bytes + self._other_bytes

    @property
    def cached_row_bytes(self) -> int:
        """The number of bytes that one row takes in the block cache, where nothing is widened."""
        if (n_values := self.values_per_row) is not None:
            return sparse_row_bytes(n_values, self._value_bytes) + self._other_bytes
        has_halves = self.numeric.dtype == np.float16 and self.form.adapt is None
        return self.row_bytes - 2 * self.n_numeric * (has_halves and not is_sparse(self.numeric))

    @property
    def _value_bytes(self) -> int:
        return working_dtype(self.numeric.dtype).itemsize if self.form.n_prepared is None else 8

    @property
    def _other_bytes(self) -> int:
        return 4 * self.n_categorical + (0 if self.weights is None else 8)

    @property
    def in_memory(self) -> bool:
        """Whether all of its arrays are NumPy arrays or sparse matrices."""
        return all(array is None or is_in_memory(array) for array in self.arrays)


def is_in_memory(array: AnyArray) -> bool:
    """Tell whether one of a table's arrays is a NumPy array or a sparse matrix."""
    return isinstance(array, np.ndarray) or is_sparse_matrix(array)


def sparse_row_bytes(n_values: float, value_bytes: int) -> int:
    """Return the size of a sparse row: each value with its index, and the row's place among them."""
    return math.ceil(n_values * (value_bytes + 4)) + 8


def densified(table: Table) -> Table:
    """Return the table with its sparse rows made dense as each block is formed. They must be narrow."""
    if not table.is_sparse:
        return table
    refuse_densifying(table.form.n_prepared or table.n_numeric, table.form.place)
    return replace(table, form=replace(table.form, densifies=True))
