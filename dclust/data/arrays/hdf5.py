"""Arrays in HDF5 files, read a range of rows at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from dclust.data.arrays.choosing import choose_array
from dclust.data.locations import Location
from dclust.engine.block import Array
from dclust.errors import InputError


@dataclass(frozen=True)
class Hdf5Rows:
    location: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk_rows: int

    def read(self, start: int, stop: int) -> Array:
        with _opened(self.location) as file:
            return np.asarray(file[self.name][start:stop])


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    try:
        with ExitStack() as stack:
            source = stack.enter_context(location.open()) if location.is_url else location.url
            yield stack.enter_context(h5py.File(source, "r"))
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{location}: not a whole HDF5 file ({location.hide(error)}); "
            "copy it again, to a place that all workers share"
        ) from error


def open_hdf5(location: Location, name: str | None, usual: str | None) -> Hdf5Rows:
    with _opened(location) as file:
        paths: list[str] = []
        file.visit(paths.append)
        if any("pandas_type" in file[path].attrs for path in paths) and name is None:
            raise InputError(f"{location}: pandas wrote it in a layout of its own; save the frame as Parquet")
        arrays = {
            path: file[path] for path in paths if isinstance(file[path], h5py.Dataset) and file[path].shape
        }
        shapes = {path: array.shape for path, array in arrays.items()}
        name = choose_array(shapes, name and name.strip("/"), str(location), usual)
        array = arrays[name]
        return Hdf5Rows(location, name, array.shape, array.dtype, array.chunks[0] if array.chunks else 1)
