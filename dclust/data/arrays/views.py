"""Ranges and columns of arrays of any kind, without reading more than is asked for."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dclust.engine.block import Array
from dclust.engine.table import AnyArray, StoredArray, working_dtype


def slice_of(array: AnyArray, start: int, stop: int) -> Array:
    return array.read(start, stop) if isinstance(array, StoredArray) else np.asarray(array[start:stop])


def row_ranges(array: AnyArray, size: int) -> list[tuple[int, int]]:
    """Ranges of about `size` rows, or of whole chunks where those are larger: none is decoded twice."""
    if hasattr(array, "dask"):
        return [
            (start, stop) for start, stop in pairwise(accumulate(array.chunks[0], initial=0)) if stop > start
        ]
    chunk = getattr(array, "chunk_rows", 1)
    step = max(size // chunk, 1) * chunk
    return [(start, min(start + step, array.shape[0])) for start in range(0, array.shape[0], step)]


def column_of(array: AnyArray, position: int) -> AnyArray:
    return Columns(array, position) if isinstance(array, StoredArray) else array[:, position]


def as_column(vector: AnyArray) -> AnyArray:
    return Columns(vector, None) if isinstance(vector, StoredArray) else vector[:, None]


@dataclass(frozen=True)
class Columns:
    """One column of a stored matrix as a vector; or, with no position, a stored vector as a matrix."""

    array: StoredArray
    position: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.array.shape[0], 1) if self.position is None else self.array.shape[:1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return self.array.read(start, stop)[:, self.position]


@dataclass(frozen=True)
class NoColumns:
    """The numbers of a table that has only categories."""

    shape: tuple[int, ...]
    chunk_rows: int
    dtype: np.dtype[Any] = np.dtype(np.float64)  # noqa: RUF009 (immutable)

    def read(self, start: int, stop: int) -> Array:
        return np.empty((stop - start, 0))


@dataclass(frozen=True)
class Recoded:
    """Some columns of stored codes, each through a table of new codes."""

    array: StoredArray
    positions: tuple[int, ...]
    tables: tuple[Array, ...]  # the last entry of each is for -1
    dtype: np.dtype[Any] = np.dtype(np.int32)  # noqa: RUF009 (immutable)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[0], len(self.positions)

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return _recode(self.array.read(start, stop), self.positions, self.tables)


def recoded(codes: AnyArray, positions: tuple[int, ...], tables: tuple[Array, ...]) -> AnyArray:
    if isinstance(codes, StoredArray):
        return Recoded(codes, positions, tables)
    return _recode(np.asarray(codes), positions, tables)


def _recode(codes: Array, positions: tuple[int, ...], tables: tuple[Array, ...]) -> Array:
    return np.stack([table[codes[:, at]] for at, table in zip(positions, tables, strict=True)], axis=1)


@dataclass(frozen=True)
class Stacked:
    """Stored arrays of one width, each below the last."""

    arrays: tuple[StoredArray, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def chunk_rows(self) -> int:
        return max(array.chunk_rows for array in self.arrays)

    def read(self, start: int, stop: int) -> Array:
        rows, first = np.empty((stop - start, *self.shape[1:]), self.dtype), 0
        for array in self.arrays:
            low, high = max(start, first), min(stop, first + array.shape[0])
            if low < high:
                rows[low - start : high - start] = array.read(low - first, high - first)
            first += array.shape[0]
        return rows


@dataclass(frozen=True)
class WithGaps:
    """A stored array in which some numbers stand for a missing value."""

    array: StoredArray
    codes: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return working_dtype(self.array.dtype)

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return _blank(self.array.read(start, stop), self.codes)


def with_gaps(array: AnyArray, codes: tuple[float, ...]) -> AnyArray:
    if isinstance(array, StoredArray):
        return WithGaps(array, codes)
    if hasattr(array, "dask"):
        return array.map_blocks(_blank, codes, dtype=working_dtype(array.dtype))
    return _blank(array, codes)


def _blank(values: Array, codes: tuple[float, ...]) -> Array:
    values = values.astype(working_dtype(values.dtype))
    values[np.isin(values, np.array(codes, values.dtype))] = np.nan
    return values
