"""An array becomes a Dataset here, whether it is in memory or in a file.

No rows are read: an array in a file becomes a `StoredArray`, and those of Dask and xarray stay lazy. The
files behind a lazy array are looked up, so that a change in them during a fit is noticed.
"""

import os
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset, Schema, positional_names
from dclust.data.options import Notify, ReadOptions, choose_array, no_such, warn
from dclust.data.views import Stacked, as_column, column_of, unpacked, with_missing
from dclust.engine.block import AnyArray, Array, BlockFormat, StoredArray, Table
from dclust.engine.grid import Box
from dclust.errors import InputError
from dclust.files.faults import Snapshot
from dclust.files.locations import Location
from dclust.io.formats.npy import open_npy, open_npz
from dclust.io.listing import is_named_as_table

MAX_COLUMNS = 100_000
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4")
_NPY_MARK, _HDF5_MARK = b"\x93NUMPY", b"\x89HDF"
_NETCDF3_MARKS = (b"CDF\1", b"CDF\2")


def is_instance(value: Any, module: str, name: str) -> bool:
    """Do as `isinstance`, without importing the module: if nobody has, the value cannot be of its class."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def holds_array(location: Location) -> bool:
    """Tell whether a location is an array file or a Zarr store, rather than a table."""
    if location.suffix in (".npy", ".npz", *_HDF5_SUFFIXES) or location.is_zarr():
        return True
    # A look at each of a remote table's many parts would be slow.
    is_table = location.is_url and is_named_as_table(location)
    return not is_table and location.head(8).startswith((_NPY_MARK, _HDF5_MARK, *_NETCDF3_MARKS))


def open_array(source: Any, options: ReadOptions, like: Schema | None = None) -> Dataset:
    """Open an array object of any library. With `like`, the columns are a fitted model's, in its order."""
    notices: list[str] = []
    array, place = array_of(source, options, notices.append)
    dataset = matrix_dataset(as_matrix(array, place), place, options, like)
    table = dataset.table
    if isinstance(array, XarrayRows) or is_instance(array, "dask.array", "Array"):
        table = replace(table, form=replace(table.form, snapshots=snapshots_behind(array)))
    return replace(dataset, table=table).with_notices(notices)


def open_array_files(files: list[Location], place: str, options: ReadOptions, like: Schema | None) -> Dataset:
    """Open array files of one width as a single dataset, each below the last."""
    notices: dict[str, str] = {}

    def opened(file: Location) -> StoredArray:
        def notify(notice: str) -> None:  # of many files that are alike, the first speaks for all
            notices.setdefault(notice.removeprefix(str(file)), notice)

        return open_array_file(file, options, notify)

    arrays = [as_matrix(opened(file), str(file)) for file in files]
    for file, array in zip(files, arrays, strict=True):
        if array.shape[1] != arrays[0].shape[1]:
            raise InputError(
                f"{file}: it has {array.shape[1]:,} columns, but {files[0]} has {arrays[0].shape[1]:,}; "
                "give arrays of one width"
            )
    shape = sum(array.shape[0] for array in arrays), arrays[0].shape[1]
    stacked = Stacked(tuple(arrays), shape, np.result_type(*{array.dtype for array in arrays}))
    dataset = matrix_dataset(stacked if len(arrays) > 1 else arrays[0], place, options, like)
    return dataset.with_notices(notices.values())


def open_array_file(location: Location, options: ReadOptions, notify: Notify = warn) -> StoredArray:
    """Open the array in a Zarr store, or in an .npz, .npy or HDF5 file."""
    name, default = options.array, options.hints.array
    if location.is_zarr():
        from dclust.io.formats.zarr import open_node, rows_of_node, values_of

        return values_of(
            rows_of_node(open_node(location), name, str(location), default, notify), notify, location
        )
    if location.suffix == ".npz":
        return open_npz(location, name, default, notify)
    if location.suffix == ".npy" or location.head(8).startswith(_NPY_MARK):
        return open_npy(location)
    from dclust.io.formats.hdf5 import open_hdf5

    return open_hdf5(location, name, default, notify)


def matrix_dataset(array: AnyArray, place: str, options: ReadOptions, like: Schema | None) -> Dataset:
    """Return the dataset of a two-dimensional array, with the columns that the options or a model pick."""
    if not array.shape[0]:
        raise InputError(f"{place}: there are no rows; check that this is the right array")
    array = with_na(array, options, place)
    names = positional_names(array.shape[1])
    if options.categorical:
        raise InputError(f"{place}: an array holds numbers only; --categorical is for tables")
    weights = None if options.weights is None else _position(options.weights, names, place)
    picked = _pick(names, options, weights, place) if like is None else _match(names, like, options, place)
    schema = like or Schema(tuple(names[at] for at in picked), named=False, source_width=len(names))
    form = BlockFormat(place, schema.numeric, None if picked == tuple(range(len(names))) else picked)
    return Dataset(Table(array, None, None if weights is None else column_of(array, weights), form), schema)


def array_of(source: Any, options: ReadOptions, notify: Notify) -> tuple[AnyArray, str]:
    """Return the array in an object of any library, and what messages call it."""
    if type(source) is np.ndarray:  # spares a small array the slow test for a StoredArray
        return source, "input"
    if is_instance(source, "zarr", "Array") or is_instance(source, "zarr", "Group"):
        from dclust.io.formats.zarr import rows_of_node, values_of

        return values_of(rows_of_node(source, options.array, "input", None, notify), notify), "input"
    if is_instance(source, "xarray", "Dataset"):
        variables = {str(name): variable for name, variable in source.data_vars.items()}
        shapes = {name: variable.shape for name, variable in variables.items()}
        source = variables[choose_array(shapes, options.array, "input", None, notify)]
    if is_instance(source, "xarray", "DataArray"):
        return rows_of_xarray(source), "input"
    if is_instance(source, "dask.array", "Array") or isinstance(source, StoredArray):
        return source, "input"
    if isinstance(source, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(source), np.nan, source.data), "input"
    if is_instance(source, "h5py", "Dataset"):
        return _rows_of_h5py(source, notify), "input"
    if hasattr(source, "toarray") and not isinstance(source, np.ndarray):
        raise InputError("input: dclust does not read this kind of sparse matrix; convert it to SciPy's")
    try:
        return np.asarray(source), "input"
    except ValueError as error:
        raise InputError("input: its rows differ in length; give rows x columns of numbers") from error


def with_na(array: AnyArray, options: ReadOptions, place: str) -> AnyArray:
    """Return the array with NaN in place of the numbers that the options call missing."""
    try:
        codes = tuple(float(text.replace(",", ".")) for text in options.na if text)
    except ValueError as error:
        raise InputError(f"{place}: an array holds numbers only; give --na a number") from error
    return with_missing(array, codes) if options.na else array


def as_matrix(array: AnyArray, place: str) -> AnyArray:
    """Check that an array holds real numbers in rows and columns. A vector becomes one column."""
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{place}: the array holds {array.dtype}, not real numbers; convert it, or use a table"
        )
    if len(array.shape) == 1:
        array = as_column(array)
    if len(array.shape) != 2:
        raise InputError(
            f"{place}: the array's shape is {array.shape}; reshape it to rows x columns, or name or number "
            "the dimensions of its features with --feature-dims (feature_dims in dclust.open)"
        )
    if np.isnan(array.shape[1]):
        array = array.copy().compute_chunk_sizes()
    if not 0 < array.shape[1] <= MAX_COLUMNS:
        raise InputError(f"{place}: the array has {array.shape[1]:,} columns; give 1 to {MAX_COLUMNS:,}")
    return array


def _position(name: str, names: tuple[str, ...], place: str) -> int:
    """Return the position of a column, which the user may name as x3 or just as 3."""
    full = name if name.startswith("x") else f"x{name}"
    if full not in names:
        raise no_such("column", name, list(names), place)
    return int(full[1:])


def _pick(names: tuple[str, ...], options: ReadOptions, weights: int | None, place: str) -> tuple[int, ...]:
    """Return the positions of the columns that the options leave in use."""
    wanted = range(len(names))
    kept = wanted if options.columns is None else {_position(name, names, place) for name in options.columns}
    dropped = {_position(name, names, place) for name in options.ignore} | {weights}
    picked = tuple(at for at in wanted if at in kept and at not in dropped)
    if not picked:
        raise InputError(f"{place}: no column is left to cluster; ignore fewer columns")
    return picked


def _match(names: tuple[str, ...], like: Schema, options: ReadOptions, place: str) -> tuple[int, ...]:
    """Return the positions of a fitted model's columns."""
    if like.categories:
        raise InputError(f"{place}: the model has categorical columns, which an array lacks; give a table")
    if not like.named and len(names) == like.source_width and not options.ignore and not options.columns:
        return like.positions(place)
    picked = _pick(names, options, None, place)
    if len(picked) != len(like.columns):
        raise InputError(
            f"{place}: it has {len(picked)} columns, but the model was fitted on {len(like.columns)}; "
            "give the same columns in the same order"
        )
    return picked


@dataclass(frozen=True)
class XarrayRows:
    """This reads a variable that xarray has opened from a file but not loaded. It pickles to the path."""

    variable: Any
    chunks: tuple[int, ...]

    @property
    def chunk_rows(self) -> int:
        return self.chunks[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.variable.dtype
        return dtype

    def read(self, start: int, stop: int) -> Array:
        return self.read_box((slice(start, stop),))

    def read_box(self, box: Box) -> Array:
        return np.asarray(self.variable[box].values)


def rows_of_xarray(array: Any) -> AnyArray:
    """Return the values of a DataArray without loading them."""
    variable = array.variable
    # xarray has no public way to ask whether values are loaded.
    if variable.chunks is not None or getattr(variable, "_in_memory", False) or not variable.ndim:
        return variable.data if hasattr(variable.data, "dask") else np.asarray(variable.data)
    chunks = map(variable.encoding.get("preferred_chunks", {}).get, variable.dims)
    return XarrayRows(variable, tuple(size if isinstance(size, int) else 1 for size in chunks))


@dataclass(frozen=True)
class _OpenHdf5Rows:
    """This reads an h5py dataset through the caller's own handle, which no other process can use."""

    dataset: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk_rows: int = 1

    def read(self, start: int, stop: int) -> Array:
        return np.asarray(self.dataset[start:stop])


def _rows_of_h5py(dataset: Any, notify: Notify) -> AnyArray:
    """Return an h5py dataset with its CF attributes applied. It is loaded only if no path leads to it."""
    from dclust.io.formats.hdf5 import open_hdf5

    file = dataset.file
    if dataset.name and file.driver in ("sec2", "stdio", "windows") and os.path.isfile(file.filename):
        file.flush()  # or closing the file later would look like a change
        return open_hdf5(Location.of(file.filename), dataset.name, None, notify)
    return load_h5py(dataset)


def load_h5py(dataset: Any) -> Array:
    """Read a whole h5py dataset into memory, with its CF attributes applied."""
    if not dataset.shape:
        return np.asarray(dataset)
    rows = _OpenHdf5Rows(dataset, dataset.shape, dataset.dtype)
    return unpacked(rows, dataset.attrs, "input").read(0, len(dataset))


def snapshots_behind(array: Any) -> tuple[Snapshot, ...]:
    """Record the Zarr arrays and local files that a Dask array or an xarray variable reads."""
    if isinstance(array, XarrayRows):
        readers = [array.variable._data]  # noqa: SLF001 (xarray's public `data` would load the values)
    else:
        # from_array, from_zarr and xarray all keep the array that they read in a layer of this name.
        layers = getattr(array.dask, "layers", {})
        readers = [
            own for name in layers if str(name).startswith("original-") for own in layers[name].values()
        ]
    snapshots = []
    for reader in map(_innermost, readers):
        if type(reader).__module__.startswith("zarr."):
            from dclust.io.formats.zarr import snapshot_of

            snapshots.append(snapshot_of(reader, "input"))
        elif path := _file_of(reader):
            snapshots.append(Location.of(path).snapshot())
    return tuple(filter(None, snapshots))


def _innermost(reader: Any) -> Any:
    """Unwrap the layers in which xarray indexes and decodes an array."""
    while type(reader).__module__.startswith(("xarray.", "dask.")):
        names = (name for name in ("array", "_array", "value") if hasattr(reader, name))
        if (name := next(names, None)) is None:
            break
        reader = getattr(reader, name)
    return reader


def _file_of(reader: Any) -> str | None:
    path = getattr(getattr(reader, "datastore", None), "_filename", None)
    return path if isinstance(path, str) and os.path.isfile(path) else None
