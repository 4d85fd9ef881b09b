"""The arrays of xarray and Dask, which stay lazy, and the stores behind them."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.data.locations import Location
from dclust.engine.block import Array
from dclust.engine.changes import Snapshot
from dclust.engine.table import AnyArray


@dataclass(frozen=True)
class XarrayRows:
    """A variable that xarray has opened from a file, but not loaded. It pickles to the file's name."""

    variable: Any
    chunk_rows: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.variable.dtype
        return dtype

    def read(self, start: int, stop: int) -> Array:
        return np.asarray(self.variable[start:stop].values)


def rows_of_xarray(array: Any) -> AnyArray:
    """Return the values of a DataArray without loading them."""
    variable = array.variable
    # xarray has no public way to ask whether values are loaded.
    if variable.chunks is not None or getattr(variable, "_in_memory", False) or not variable.ndim:
        return variable.data if hasattr(variable.data, "dask") else np.asarray(variable.data)
    chunks = variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
    return XarrayRows(variable, chunks if isinstance(chunks, int) else 1)


def snapshots_behind(array: Any) -> tuple[Snapshot, ...]:
    """Record the Zarr arrays and local files that a Dask array or an xarray variable reads."""
    if isinstance(array, XarrayRows):
        readers = [array.variable._data]
    else:
        # from_array, from_zarr and xarray all keep the array that they read in a layer of this name.
        layers = getattr(array.dask, "layers", {})
        readers = [
            own for name in layers if str(name).startswith("original-") for own in layers[name].values()
        ]
    snapshots = []
    for reader in map(_innermost, readers):
        if type(reader).__module__.startswith("zarr."):
            from dclust.data.arrays.zarr_store import snapshot_of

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
