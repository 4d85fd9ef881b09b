"""Sparse rows hold only their values that are not zero, so their memory and work follow those values.

A table's numeric array may be a SciPy CSR matrix, a Dask array of sparse chunks, or a stored array whose
reads are sparse. Whatever it yields becomes `SparseRows`, the one form that blocks hold and kernels take.
SciPy is imported only where it is needed, since a fit of dense rows must not wait for it.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dclust.engine.arrays import frozen, is_lazy, offsets_of, working_dtype
from dclust.errors import InputError
from dclust.kernels.sparse_rows import unit_values

Array = NDArray[Any]

MAX_SPARSE_COLUMNS = 2**24
MAX_DENSIFIED_COLUMNS = 4096  # wider sparse rows are not made dense for a method that takes only dense ones
# Rows are mostly zero if they have at least MIN_COLUMNS columns, of which at most one in COLUMNS_PER_VALUE
# holds a value. Short of that, the kernels for dense rows are the faster ones.
MIN_COLUMNS, COLUMNS_PER_VALUE = 256, 16
_MAX_REMEMBERED = 64
_measured: dict[str, float] = {}  # the values per row of Dask arrays, by their names


@dataclass(frozen=True, eq=False)
class RawRows:
    """The arrays of a CSR matrix as a source holds them, unchecked. `indptr` need not start at 0.

    `indices` and `data` hold the values of these rows alone.
    """

    indptr: Array
    indices: Array
    data: Array
    width: int

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    def nnz(self) -> int:
        """The number of stored values."""
        return len(self.data)

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    def place_of(self, position: int) -> tuple[int, int]:
        """Return the row and the column of the stored value at this position."""
        row = np.searchsorted(self.indptr, position + int(self.indptr[0]), side="right") - 1
        return int(row), int(self.indices[position])


@dataclass(frozen=True, eq=False)
class SparseRows(RawRows):
    """Rows in canonical CSR form: `indptr` is int64 and starts at 0, `indices` are int32 and rise within each
    row, and `data` is float32 or float64 with no zeros. All three are frozen.
    """

    are_directions: bool = False  # the rows have unit length, and an empty one has no values at all

    @classmethod
    def of(cls, matrix: Any, place: str = "input", start: int = 0) -> "SparseRows":
        """Check any sparse matrix, and return its rows without changing it. Repeated entries add up.

        The arrays are shared where they are canonical already. `start` is the first row's number in messages.
        """
        if isinstance(matrix, SparseRows):
            return matrix
        raw = (
            matrix
            if isinstance(matrix, RawRows)
            else raw_rows(_as_csr(matrix, place, start), 0, matrix.shape[0])
        )
        _check_structure(raw, place, start)
        indptr, indices, data = raw.indptr.astype(np.int64), frozen(raw.indices, np.int32), raw.data
        indptr -= indptr[0]
        if data.dtype == np.float16 or not data.dtype.isnative:  # SciPy takes neither
            data = data.astype(working_dtype(data.dtype))
        if not (_is_rising(indptr, indices) and data.all()):
            own = _as_scipy(indptr, indices.copy(), data.copy(), raw.width)
            own.sum_duplicates()
            own.eliminate_zeros()
            indptr, indices, data = own.indptr, own.indices, own.data
        with np.errstate(over="ignore"):  # a long double may overflow, and is then refused as infinite
            return cls.from_arrays(indptr, indices, data, raw.width)

    @classmethod
    def from_arrays(
        cls, indptr: Array, indices: Array, data: Array, width: int, are_directions: bool = False
    ) -> Self:
        """Wrap arrays that are known to be canonical, but for their types."""
        arrays = frozen(indptr, np.int64), frozen(indices, np.int32), frozen(data, working_dtype(data.dtype))
        return cls(*arrays, int(width), are_directions)

    @classmethod
    def from_dense(cls, values: Array, keep_missing: bool = True) -> Self:
        """Return the values of dense rows that are not zero. Only distances allow for a NaN among them."""
        count, width = values.shape
        positions = np.flatnonzero(values != 0 if keep_missing else (values > 0) | (values < 0))
        indptr = np.searchsorted(positions, np.arange(count + 1) * width)
        return cls.from_arrays(indptr, positions % width, values.take(positions), width)

    @classmethod
    def stacked(cls, parts: Sequence["SparseRows"]) -> Self:
        """Return the rows of all parts, one after another."""
        indptr = offsets_of(np.concatenate([part.counts for part in parts]))
        indices, data = (np.concatenate([part.arrays[at] for part in parts]) for at in (1, 2))
        return cls.from_arrays(indptr, indices, data, parts[0].width, parts[0].are_directions)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickled arrays may come back writable.
        self.__dict__.update(state, **{name: frozen(state[name]) for name in ("indptr", "indices", "data")})

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The three arrays, in the order in which kernels take them."""
        return self.indptr, self.indices, self.data

    @property
    def row_indices(self) -> Array:
        """The row of each stored value."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def counts(self) -> Array:
        """The number of values in each row."""
        return np.diff(self.indptr)

    def __getitem__(self, rows: Array | slice) -> Self:
        """Return some of the rows. Those of a slice share their values with these."""
        if isinstance(rows, slice) and rows.step in (None, 1):
            first, stop, _ = rows.indices(len(self))
            ends = self.indptr[first : max(stop, first) + 1]
            return self._holding(ends - ends[0], slice(ends[0], ends[-1]))
        starts = self.indptr[:-1][rows]
        counts = self.indptr[1:][rows] - starts
        indptr = offsets_of(counts)
        return self._holding(indptr, np.repeat(starts - indptr[:-1], counts) + np.arange(indptr[-1]))

    def _holding(self, indptr: Array, positions: Array | slice) -> Self:
        indices, data = frozen(self.indices[positions]), frozen(self.data[positions])
        return replace(self, indptr=frozen(indptr, np.int64), indices=indices, data=data)

    def columns(self, positions: Sequence[int] | Array) -> "SparseRows":
        """Return the columns at these distinct positions, in their order."""
        positions = np.asarray(positions, np.intp)
        picked = self.renumbered(column_numbers(positions, self.width), len(positions))
        if (np.diff(positions) > 0).all():
            return picked
        in_order = SparseRows.of(RawRows(*picked.arrays, picked.width))
        return replace(in_order, are_directions=self.are_directions)

    def renumbered(self, numbers: Array, width: int) -> Self:
        """Give each column a new number, or drop it if that is -1. The numbers must keep their order."""
        indptr, indices, data = self.indptr, numbers.take(self.indices), self.data
        if indices.min(initial=0) < 0:
            kept = np.flatnonzero(indices >= 0)
            indptr, indices, data = np.searchsorted(kept, indptr), indices[kept], data[kept]
        return self.from_arrays(indptr, indices, data, width, self.are_directions)

    def as_directions(self) -> Self:
        """Return the rows at unit length in float64, with the very bits that dense rows get."""
        units = np.empty(self.nnz)
        unit_values(*self.arrays, self.width, np.empty(8), units)
        if units.all():
            return replace(self, data=frozen(units), are_directions=True)
        kept = np.flatnonzero(units)  # a value far below the row's largest has vanished
        indptr = np.searchsorted(kept, self.indptr)
        return self.from_arrays(indptr, self.indices[kept], units[kept], self.width, are_directions=True)

    def has_values(self) -> Array:
        """Tell which rows have values. A row of zeros has, unless it stands for a direction."""
        counts = self.counts
        present = counts > 0 if self.are_directions else np.ones(len(self), bool)
        if len(full := np.flatnonzero(counts == self.width)):  # dense rows may have brought NaN along
            present[full] = ~np.isnan(self[full].data.reshape(len(full), -1)).all(axis=1)
        return present

    def dense(self) -> Array:
        """Return the rows as a dense array, however large that is."""
        values = np.zeros(self.shape, self.dtype)
        row_starts = np.repeat(np.arange(len(self)) * self.width, self.counts)
        values.reshape(-1)[row_starts + self.indices] = self.data
        if self.are_directions:
            values[self.counts == 0] = np.nan
        return values

    def to_scipy(self) -> Any:
        """Return the rows as a SciPy `csr_array`, which shares their read-only values."""
        return _as_scipy(*self.arrays, self.width)


def column_numbers(positions: Array, width: int) -> Array:
    """Return, for each of `width` columns, its place among these positions, or -1."""
    numbers = np.full(width, -1, np.int32)
    numbers[positions] = np.arange(len(positions))
    return numbers


def _as_scipy(indptr: Array, indices: Array, data: Array, width: int) -> Any:
    from scipy.sparse import csr_array

    # SciPy gives both index arrays the wider of their types.
    indptr = indptr.astype(np.int32) if len(data) < 2**31 else indptr.copy()
    return csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))


def _as_csr(matrix: Any, place: str, start: int) -> Any:
    """Convert a chunk of any sparse format. SciPy trusts the row indices, so they are checked first."""
    if not hasattr(matrix, "tocsr"):  # as some formats of the package sparse
        matrix = matrix.asformat("coo")
    rows = getattr(matrix, {"csc": "indices", "coo": "row"}.get(matrix.format, ""), np.empty(0))
    for row in rows[(rows < 0) | (rows >= matrix.shape[0])][:1]:
        raise InputError(
            f"{place}: the chunk from row {start} (counting from 0): the row index {row} is out of range for "
            f"{matrix.shape[0]:,} rows; correct the index, or the shape of the matrix"
        )
    return matrix.tocsr()


def raw_rows(matrix: Any, start: int, stop: int) -> RawRows:
    """Return a range of the rows of a CSR matrix in memory, with no copy and no check."""
    if isinstance(matrix, SparseRows):
        return matrix[start:stop]
    indptr = matrix.indptr[start : stop + 1]
    own = slice(int(indptr[0]), int(indptr[-1]))
    return RawRows(indptr, matrix.indices[own], matrix.data[own], matrix.shape[1])


def _check_structure(raw: RawRows, place: str, start: int) -> None:
    """Refuse rows whose arrays would lead a kernel outside its own."""
    if raw.width > MAX_SPARSE_COLUMNS:
        raise InputError(
            f"{place}: it has {raw.width:,} columns, and the limit for sparse rows is "
            f"{MAX_SPARSE_COLUMNS:,}; drop the columns that no row uses, or hash them into fewer"
        )
    if raw.dtype.kind not in "biuf":
        raise InputError(f"{place}: it holds {raw.dtype}, not real numbers; convert it")
    ends = raw.indptr.astype(np.int64) - int(raw.indptr[0])
    n_values = min(len(raw.indices), len(raw.data))
    is_wrong = (ends[1:] < ends[:-1]) | (ends[1:] > n_values)
    if is_wrong.any() or ends[-1] != max(len(raw.indices), len(raw.data)):
        row = start + (int(is_wrong.argmax()) if is_wrong.any() else len(raw) - 1)
        raise InputError(
            f"{place}: row {row} (counting from 0): the sparse matrix is damaged, as its indptr does not "
            "match its values; make it again"
        )
    if raw.nnz and (raw.indices.min() < 0 or raw.indices.max() >= raw.width):
        row, column = raw.place_of(int(((raw.indices < 0) | (raw.indices >= raw.width)).argmax()))
        raise InputError(
            f"{place}: row {start + row} (counting from 0): the column index {column} is out of range for "
            f"{raw.width:,} columns; correct the index, or the shape of the matrix"
        )


def _is_rising(indptr: Array, indices: Array) -> bool:
    """Tell whether the indices rise within each row."""
    rises = np.ones(len(indices) + 1, bool)
    np.greater(indices[1:], indices[:-1], out=rises[1:-1])
    rises[indptr] = True
    return bool(rises.all())


def is_sparse_matrix(values: Any) -> bool:
    """Tell whether these are sparse rows in memory: dclust's own, SciPy's, or those of the package sparse."""
    if isinstance(values, RawRows):
        return True
    scipy_sparse, pydata_sparse = sys.modules.get("scipy.sparse"), sys.modules.get("sparse")
    if scipy_sparse is not None and scipy_sparse.issparse(values):
        return True
    return isinstance(values, getattr(pydata_sparse, "SparseArray", ()))


def as_sparse(values: Any) -> SparseRows:
    """Return rows in memory, of any form, as sparse rows. A NaN in dense rows stays a stored value."""
    return SparseRows.of(values) if is_sparse_matrix(values) else SparseRows.from_dense(values[:])


def is_sparse(array: Any) -> bool:
    """Tell whether a table's array yields sparse rows, wherever it is."""
    if is_lazy(array):
        return is_sparse_matrix(getattr(array, "_meta", None))
    return is_sparse_matrix(array) or hasattr(array, "values_per_row")


def values_per_row(array: Any) -> float:
    """Return about how many values a row of a sparse array holds. This only sizes the blocks."""
    if is_sparse_matrix(array):
        return float(array.nnz / max(array.shape[0], 1))
    if not is_lazy(array):
        return float(array.values_per_row)
    if (known := _measured.get(array.name)) is None:
        if len(_measured) >= _MAX_REMEMBERED:
            _measured.clear()
        known = _measured[array.name] = _values_at_the_ends(array)
    return known


def _values_at_the_ends(array: Any) -> float:
    """Compute the first and the last rows of chunks of a Dask array, and return the fuller one's mean."""
    from dask.base import compute

    chunks = array.to_delayed()
    ends = [[(chunk.nnz, chunk.shape[0]) for chunk in chunks[at]] for at in {0, len(chunks) - 1}]
    return max(sum(nnz / max(count, 1) for nnz, count in end) for end in compute(*ends))


def is_mostly_zero(n_values: float, width: int) -> bool:
    """Tell whether rows with so many values that are not zero, on average, are best measured as sparse."""
    return width >= MIN_COLUMNS and n_values * COLUMNS_PER_VALUE <= width


def refuse_densifying(width: int, place: str = "input") -> None:
    """Raise an InputError if sparse rows are too wide to be made dense."""
    if width > MAX_DENSIFIED_COLUMNS:
        raise InputError(
            f"{place}: this needs dense rows, and sparse rows of {width:,} columns are too wide to be made "
            f"dense (the limit is {MAX_DENSIFIED_COLUMNS:,}); reduce them with pca, as in "
            'prepare="pca:100", or use kmeans'
        )
