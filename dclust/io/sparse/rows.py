"""These stored arrays give any worker a range of sparse rows, and read nothing else."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from dclust.engine.arrays import offsets_of
from dclust.engine.block import AnyArray, Array, StoredArray
from dclust.engine.ranges import read_rows
from dclust.engine.sparse import MAX_SPARSE_COLUMNS, RawRows, SparseRows
from dclust.errors import InputError

_STRETCHES, _MIN_STRETCH_ROWS = 16, 4096  # of which the one with the most values sizes the blocks
_MAX_WIDENED_CHUNK = 2**20  # in values


class StoredRows(Protocol):
    """A stored array of sparse rows."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def values_per_row(self) -> float:
        """The mean number of stored values in a row, where the rows have the most."""

    def read(self, start: int, stop: int) -> RawRows:
        """Return the rows from `start` up to `stop`, with an `indptr` that starts at 0."""


def check_matrix(shape: tuple[int, ...], dtype: np.dtype[Any], place: str) -> None:
    """Raise InputError unless a sparse matrix has rows and columns of real numbers, within the limit."""
    if len(shape) != 2:
        raise InputError(f"{place}: the sparse array's shape is {shape}; reshape it to rows x columns")
    if dtype.kind not in "biuf":
        complex_words = " (Complex data not supported)" * (dtype.kind == "c")
        raise InputError(f"{place}: the matrix holds {dtype}, not real numbers{complex_words}; convert it")
    if shape[0] < 1:
        raise InputError(f"{place}: there are no rows; check that this is the right matrix")
    if not 0 < shape[1] <= MAX_SPARSE_COLUMNS:
        raise InputError(
            f"{place}: the sparse matrix has {shape[1]:,} columns; give 1 to {MAX_SPARSE_COLUMNS:,}"
            + ", for example by hashing the features into fewer" * (shape[1] > 0)
        )


def damaged(place: str, cause: str) -> InputError:
    """Return the error for a sparse matrix whose parts do not fit together."""
    return InputError(f"{place}: the sparse matrix is damaged ({cause}); make it again")


def check_parts(indptr: AnyArray, indices: AnyArray, data: AnyArray, n_lines: int, place: str) -> None:
    """Raise InputError unless these can be the arrays of a matrix with so many compressed rows or columns."""
    if indptr.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        raise damaged(place, "its indices are not whole numbers")
    if indptr.shape != (n_lines + 1,):
        raise damaged(place, f"indptr has the shape {indptr.shape}, not ({n_lines + 1},)")
    if len(data.shape) != 1 or indices.shape != data.shape:
        raise damaged(place, f"indices has the shape {indices.shape}, but data has {data.shape}")


def check_offsets(indptr: Array, n_values: int, first: int, line: str, place: str) -> None:
    """Raise InputError unless these offsets rise within the values. `line` is "row" or "column"."""
    is_wrong = (indptr[:-1] < 0) | (indptr[1:] < indptr[:-1]) | (indptr[1:] > n_values)
    for at in np.flatnonzero(is_wrong)[:1]:
        raise damaged(
            place,
            f"{line} {first + at}, counting from 0, is said to have the values from {indptr[at]:,} to "
            f"{indptr[at + 1]:,} of {n_values:,}",
        )


def check_entries(rows: Array, columns: Array, shape: tuple[int, ...], place: str) -> None:
    """Raise an InputError for the first of these positions that lies outside the matrix."""
    for at in np.flatnonzero((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1]))[:1]:
        raise InputError(
            f"{place}: row {rows[at]}, column {columns[at]} (counting from 0): the index is out of range, as "
            f"the matrix is {shape[0]:,} x {shape[1]:,}; correct the index or the shape"
        )


@dataclass(frozen=True)
class CompressedRows:
    """A CSR matrix whose three arrays are stored each by itself."""

    arrays: tuple[StoredArray, StoredArray, StoredArray]  # indptr, indices and data
    shape: tuple[int, ...]
    place: str
    values_per_row: float
    chunk_rows: int = 1

    @classmethod
    def of(cls, arrays: tuple[Any, Any, Any], shape: tuple[int, ...], place: str) -> Self:
        """Check the arrays' shapes, and look at a few offsets to learn how long the rows are."""
        check_matrix(shape, arrays[2].dtype, place)
        check_parts(*arrays, shape[0], place)
        cuts = np.linspace(0, shape[0], np.clip(shape[0] // _MIN_STRETCH_ROWS, 1, _STRETCHES) + 1, dtype=int)
        offsets = np.array([arrays[0].read(cut, cut + 1)[0] for cut in cuts.tolist()], np.float64)
        counts = np.diff(offsets).clip(0, arrays[2].shape[0])
        return cls(arrays, shape, place, float((counts / np.diff(cuts)).max()))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.arrays[2].dtype

    def read(self, start: int, stop: int) -> RawRows:
        indptr, indices, data = self.arrays
        offsets = _values(indptr, start, stop + 1).astype(np.int64)
        check_offsets(offsets, data.shape[0], start, "row", self.place)
        first, end = int(offsets[0]), int(offsets[-1])
        return RawRows(
            offsets - first, _values(indices, first, end), _values(data, first, end), self.shape[1]
        )


def _values(vector: StoredArray, start: int, stop: int) -> Array:
    """Read a range of a vector. Small chunks are read whole, for which Zarr's reader has a quicker way."""
    if start == stop:
        return np.empty(0, vector.dtype.newbyteorder("="))
    size = vector.chunk_rows if vector.chunk_rows <= _MAX_WIDENED_CHUNK else 1
    first, end = start - start % size, min(stop + -stop % size, vector.shape[0])
    values = vector.read(first, end)[start - first : stop - first]
    return values.astype(values.dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True)
class StackedRows:
    """This shows stored sparse rows of one width as one array, each part below the last."""

    arrays: tuple[StoredRows, ...]
    chunk_rows: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(array.shape[0] for array in self.arrays), self.arrays[0].shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{array.dtype for array in self.arrays})

    @property
    def values_per_row(self) -> float:
        return max(array.values_per_row for array in self.arrays)

    def read(self, start: int, stop: int) -> RawRows:
        pieces, first = [], 0
        for array in self.arrays:
            low, high = max(start, first), min(stop, first + array.shape[0])
            if low < high:
                pieces.append(array.read(low - first, high - first))
            first += array.shape[0]
        return RawRows(
            offsets_of(np.concatenate([np.diff(piece.indptr) for piece in pieces])),
            np.concatenate([piece.indices for piece in pieces], dtype=np.int64, casting="unsafe"),
            np.concatenate([piece.data for piece in pieces], dtype=self.dtype),
            self.shape[1],
        )


@dataclass(frozen=True)
class ColumnRange:
    """This shows `width` columns of stored sparse rows, from `first` on. Those that the rows lack are 0."""

    array: StoredRows
    first: int
    width: int
    chunk_rows: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[0], self.width

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def values_per_row(self) -> float:
        return self.array.values_per_row

    def read(self, start: int, stop: int) -> RawRows:
        rows = self.array.read(start, stop)
        indptr, indices, data = rows.indptr, rows.indices - self.first, rows.data
        if not (is_kept := (indices >= 0) & (indices < self.width)).all():
            indptr, indices, data = offsets_of(is_kept)[indptr], indices[is_kept], data[is_kept]
        return RawRows(indptr, indices, data, self.width)


@dataclass(frozen=True)
class DenseColumn:
    """This shows one column of sparse rows as a vector, for a column of weights."""

    array: AnyArray
    position: int
    place: str
    chunk_rows: int = 1
    dtype: np.dtype[Any] = np.dtype(np.float64)  # noqa: RUF009 (immutable)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[:1])

    def read(self, start: int, stop: int) -> Array:
        rows = SparseRows.of(read_rows(self.array, start, stop), self.place, start)
        return rows.columns((self.position,)).dense()[:, 0].astype(np.float64)
