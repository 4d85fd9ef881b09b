"""From an array, wherever it is, to a Dataset."""

import os
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.data.arrays.numpy_files import open_npy, open_npz
from dclust.data.dataset import Dataset
from dclust.data.locations import Location
from dclust.data.options import ReadOptions, no_such
from dclust.data.schema import Schema, positional_names
from dclust.engine.block import Array
from dclust.engine.table import AnyArray, Form, StoredArray, Table
from dclust.errors import InputError

MAX_COLUMNS = 100_000
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance without importing the module: if nobody has, the value cannot be of its class."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def holds_array(location: Location) -> bool:
    if location.suffix in (".npy", ".npz", ".zarr"):
        return True
    return any((location / mark).exists() for mark in _ZARR_MARKS)


def open_array(source: Any, options: ReadOptions, like: Schema | None = None) -> Dataset:
    """With `like`, the columns are those of a fitted model, in its order."""
    array, place = _find(source, options)
    array = _as_matrix(array, place)
    names = positional_names(array.shape[1])
    if options.categorical:
        raise InputError(f"{place}: an array holds numbers only; --categorical is for tables")
    weights = None if options.weights is None else _position(options.weights, names, place)
    picked = _pick(names, options, weights, place) if like is None else _match(names, like, options, place)
    schema = like or Schema(tuple(names[at] for at in picked), named=False, source_width=len(names))
    form = Form(place, schema.numeric, None if picked == tuple(range(len(names))) else picked)
    return Dataset(Table(array, None, None if weights is None else _column(array, weights), form), schema)


def _find(source: Any, options: ReadOptions) -> tuple[AnyArray, str]:
    if isinstance(source, str | os.PathLike):
        location = Location.of(source, options.storage_options)
        if not location.is_url and not location.exists():
            raise InputError(f"{location}: no such file or folder; check the path")
        if location.suffix == ".npy":
            return open_npy(location), str(location)
        if location.suffix == ".npz":
            return open_npz(location, options.array), str(location)
        from dclust.data.arrays.zarr_store import open_zarr

        return open_zarr(location, options.array), str(location)
    if is_instance(source, "zarr", "Array") or is_instance(source, "zarr", "Group"):
        from dclust.data.arrays.zarr_store import rows_of_node

        return rows_of_node(source, options.array, "input"), "input"
    if is_instance(source, "dask.array", "Array") or isinstance(source, StoredArray):
        return source, "input"
    if isinstance(source, np.ma.MaskedArray):
        return source.astype(np.float64).filled(np.nan), "input"
    return np.asarray(source), "input"


def _as_matrix(array: AnyArray, place: str) -> AnyArray:
    if array.dtype.kind not in "biuf":
        raise InputError(f"{place}: the array holds {array.dtype}, not real numbers; convert it, or use a table")
    if len(array.shape) == 1:
        array = _Reshaped(array, (array.shape[0], 1)) if isinstance(array, StoredArray) else array[:, None]
    if len(array.shape) != 2:
        raise InputError(f"{place}: the array's shape is {array.shape}; reshape it to rows x columns")
    if np.isnan(array.shape[1]):
        array = array[:].compute_chunk_sizes()
    if not 0 < array.shape[1] <= MAX_COLUMNS:
        raise InputError(f"{place}: the array has {array.shape[1]:,} columns; give 1 to {MAX_COLUMNS:,}")
    return array


def _position(name: str, names: tuple[str, ...], place: str) -> int:
    """A column is x3, or just 3."""
    full = name if name.startswith("x") else f"x{name}"
    if full not in names:
        raise no_such("column", name, list(names), place)
    return int(full[1:])


def _pick(names: tuple[str, ...], options: ReadOptions, weights: int | None, place: str) -> tuple[int, ...]:
    wanted = range(len(names))
    kept = wanted if options.columns is None else {_position(name, names, place) for name in options.columns}
    dropped = {_position(name, names, place) for name in options.ignore} | {weights}
    picked = tuple(at for at in wanted if at in kept and at not in dropped)
    if not picked:
        raise InputError(f"{place}: no column is left to cluster; ignore fewer")
    return picked


def _match(names: tuple[str, ...], like: Schema, options: ReadOptions, place: str) -> tuple[int, ...]:
    if like.categories:
        raise InputError(f"{place}: the model has categorical columns, which an array lacks; give a table")
    if not like.named and len(names) == like.source_width and not options.ignore and not options.columns:
        return tuple(int(name[1:]) for name in like.columns)
    picked = _pick(names, options, None, place)
    if len(picked) != len(like.columns):
        raise InputError(
            f"{place}: it has {len(picked)} columns, but the model was fitted on {len(like.columns)}; "
            "give the same columns in the same order"
        )
    return picked


def _column(array: AnyArray, position: int) -> AnyArray:
    return _Reshaped(array, array.shape[:1], position) if isinstance(array, StoredArray) else array[:, position]


@dataclass(frozen=True)
class _Reshaped:
    """A stored vector as a matrix, or one column of a stored matrix as a vector."""

    array: StoredArray
    shape: tuple[int, ...]
    column: int | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def chunk_rows(self) -> int:
        return self.array.chunk_rows

    def read(self, start: int, stop: int) -> Array:
        return self.array.read(start, stop)[:, self.column]
