"""Sparse rows may be given as objects: matrices of SciPy or pydata/sparse, Dask arrays or pandas frames."""

from typing import Any

import numpy as np
from scipy import sparse

from dclust.data.dataset import positional_names
from dclust.engine.arrays import offsets_of
from dclust.errors import InputError
from dclust.io.arrays import is_instance
from dclust.io.parsed import SPARSE_FRAME
from dclust.io.sparse.dataset import Features
from dclust.io.sparse.rows import check_entries, check_matrix, check_offsets, check_parts, damaged
from dclust.io.text import distinct_names


def as_csr(matrix: Any, place: str) -> Any:
    """Return a sparse matrix of any format as SciPy's CSR, which shares its arrays if it is that already.

    SciPy's conversions trust the indices, and would write outside their arrays. So those are checked first.
    """
    check_matrix(matrix.shape, matrix.dtype, place)
    if not sparse.issparse(matrix):
        _check_fill_value(matrix, place)
        entries = matrix.asformat("coo")
        check_entries(entries.coords[0], entries.coords[1], matrix.shape, place)
        return sparse.coo_array((entries.data, tuple(entries.coords)), matrix.shape).tocsr()
    if matrix.format in ("csr", "csc"):
        axis = ("csr", "csc").index(matrix.format)
        check_parts(matrix.indptr, matrix.indices, matrix.data, matrix.shape[axis], place)
        check_offsets(matrix.indptr, len(matrix.data), 0, ("row", "column")[axis], place)
    if matrix.format == "csc":
        rows = matrix.indices[: matrix.indptr[-1]]
        if len(rows) and not 0 <= rows.min() <= rows.max() < matrix.shape[0]:
            columns = np.searchsorted(matrix.indptr, np.arange(len(rows)), "right") - 1
            check_entries(rows, columns, matrix.shape, place)
    elif matrix.format == "coo":
        check_entries(matrix.row, matrix.col, matrix.shape, place)
    elif matrix.format == "bsr":
        try:
            (matrix := matrix.copy()).check_format(full_check=True)
        except ValueError as error:
            raise damaged(place, str(error)) from error
    return matrix.tocsr()


def _check_fill_value(matrix: Any, place: str) -> None:
    if (fill_value := getattr(matrix, "fill_value", 0)) != 0:
        raise InputError(
            f"{place}: the cells that its sparse array leaves out are {fill_value}, and must be 0; "
            "change its fill value, or make it dense"
        )


def rows_of_object(source: Any, place: str) -> Any:
    """Return a sparse matrix or a Dask array of them as the engine takes it."""
    if not is_instance(source, "dask.array", "Array"):
        return as_csr(source, place)
    if source.ndim == 2 and np.isnan(source.shape[1]):
        source = source.copy().compute_chunk_sizes()
    check_matrix(source.shape, source.dtype, place)
    _check_fill_value(source._meta, place)  # noqa: SLF001 (Dask has no public name for the type of chunks)
    return source


def frame_features(frame: Any) -> Features | None:
    """Return the rows of a pandas frame whose columns are all sparse.

    Return None if one has missing values or leaves out another value than 0, as only a table can hold that.
    """
    columns = [series.array for _, series in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    if any(kind.fill_value != 0 for kind in set(frame.dtypes)) or np.isnan(values).any():
        return None
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    indptr = offsets_of(np.array([len(column.sp_values) for column in columns]))
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    matrix = as_csr(sparse.csc_array((values, rows, indptr), frame.shape), "input")
    named = all(isinstance(label, str) for label in frame.columns)
    names = distinct_names(frame.columns) if named else positional_names(frame.shape[1])
    return Features(matrix, names, named, "input", SPARSE_FRAME)
