"""Zarr arrays, read a range of rows at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from dclust.data.arrays.choosing import choose_array
from dclust.data.arrays.chunk_files import ChunkFiles
from dclust.data.locations import Location
from dclust.engine.block import Array
from dclust.errors import InputError


@dataclass(frozen=True)
class ZarrRows:
    array: zarr.Array[Any]  # pickles to its store's location and its metadata
    place: str
    lease: object = None  # keeps an entry of the cache from being evicted

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def chunk_rows(self) -> int:
        return self.array.chunks[0]

    def read(self, start: int, stop: int) -> Array:
        # A missing chunk reads as the fill value, so a worker that cannot see the store would read only that.
        root = getattr(self.array.store, "root", None)
        if root is not None and not root.exists():
            raise InputError(
                f"{self.place}: a worker cannot reach {root}; use a place that all workers share"
            )
        files = ChunkFiles.of(self.array)
        if files and (rows := files.read(start, stop)) is not None:
            return rows
        try:
            return np.asarray(self.array[start:stop])
        except MemoryError:
            raise
        except Exception as error:  # each codec and store has exceptions of its own
            raise InputError(
                f"{self.place}: rows {start:,} to {stop - 1:,} cannot be read ({error}); "
                "check that the store is whole"
            ) from error


def zarr_rows(array: zarr.Array[Any], place: str) -> ZarrRows:
    """Pin a local store to its absolute path: a worker's working folder may differ."""
    if type(array.store) is zarr.storage.LocalStore and not array.store.root.is_absolute():
        array = zarr.open_array(array.store.root.absolute(), path=array.path, mode="r")
    return ZarrRows(array, place)


def open_node(location: Location) -> zarr.Array[Any] | zarr.Group:
    try:
        return zarr.open(location.url, mode="r", storage_options=location.storage_options or None)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{location}: not a readable Zarr store ({location.hide(error)}); check the path"
        ) from error


def rows_of_node(
    node: zarr.Array[Any] | zarr.Group, name: str | None, place: str, usual: str | None = None
) -> ZarrRows:
    if isinstance(node, zarr.Array):
        if name is not None:
            raise InputError(f"{place}: this is one array, not a group that holds {name!r}; drop --array")
        return zarr_rows(node, place)
    # Some stores cannot be listed, but a name can still be looked up in them.
    if name is not None and isinstance(named := node.get(name), zarr.Array):
        return zarr_rows(named, f"{place}/{name}")
    arrays = {path: item for path, item in node.members(max_depth=None) if isinstance(item, zarr.Array)}
    name = choose_array({path: array.shape for path, array in arrays.items()}, name, place, usual)
    return zarr_rows(arrays[name], f"{place}/{name}")
