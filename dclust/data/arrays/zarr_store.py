"""Zarr arrays, read a range of rows at a time."""

import os
import pickle
import posixpath
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from dclust.data.arrays.cf_conventions import helper_names, unpacked
from dclust.data.arrays.choosing import Notify, choose_array, warn
from dclust.data.arrays.chunk_files import ChunkFiles
from dclust.data.arrays.lost_chunks import check_chunks, is_by_dclust
from dclust.data.locations import Location, hide
from dclust.engine.block import Array
from dclust.engine.changes import Snapshot
from dclust.engine.retries import MAX_ATTEMPTS, UnreachableError, http_status, is_transient, retry
from dclust.engine.table import StoredArray
from dclust.errors import InputError


@dataclass(frozen=True)
class ZarrRows:
    array: zarr.Array[Any]  # pickles to its store's location and its metadata
    place: str
    lease: object = None  # keeps an entry of the cache from being evicted
    snapshot: Snapshot | None = None
    has_every_chunk: bool = False  # then an absent chunk was lost, and does not stand for the fill value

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
            array = _with_own_connections(self.array)
            rows = np.asarray(array[start:stop])
            if self.has_every_chunk:
                check_chunks(array, start, rows, self.place)
            return rows
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec and store has exceptions of its own
            is_remote = http_status(error) or is_transient(error)
            raise InputError(
                f"{self.place}: rows {start:,} to {stop - 1:,} cannot be read ({hide(error)}); "
                + ("check the server and the credentials" if is_remote else "check that the store is whole")
            ) from error


def _with_own_connections(array: zarr.Array[Any]) -> zarr.Array[Any]:
    """Reopen a remote store that was opened before a fork, as its connections are the parent's."""
    opened_by = getattr(getattr(array.store, "fs", None), "_pid", os.getpid())
    return array if opened_by == os.getpid() else pickle.loads(pickle.dumps(array))


def zarr_rows(array: zarr.Array[Any], place: str) -> ZarrRows:
    """Pin a local store to its absolute path: a worker's working folder may differ."""
    if type(array.store) is zarr.storage.LocalStore and not array.store.root.is_absolute():
        array = zarr.open_array(array.store.root.absolute(), path=array.path, mode="r")
    if (0 in array.chunks and 0 not in array.shape) or not isinstance(array.metadata.attributes, dict):
        raise InputError(f"{place}: its metadata are damaged; copy the store again")
    return ZarrRows(array, place, has_every_chunk=is_by_dclust(array))


def values_of(rows: ZarrRows, notify: Notify = warn, store: Location | None = None) -> StoredArray:
    """Return a user's array with its CF attributes applied, and a snapshot by which to notice a change."""
    array, attributes = rows.array, dict(rows.array.attrs)
    # In Zarr 2, xarray keeps _FillValue as the fill value. In other stores that is an ordinary number.
    fill_value = array.metadata.fill_value
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and fill_value is not None:
        if "_FillValue" not in attributes and array.dtype.kind in "iuf" and fill_value == 0:
            notify(f"{rows.place}: its fill value is 0, so zeros are read as missing values, as xarray does.")
        attributes.setdefault("_FillValue", fill_value)
    return unpacked(replace(rows, snapshot=snapshot_of(array, rows.place, store)), attributes, rows.place)


def snapshot_of(
    array: Any, place: str, store: Location | None = None, message: str | None = None
) -> Snapshot | None:
    """Record the files of an array. Returns None for a store that cannot be listed, or that is in memory."""
    own = array.store
    if store is None and isinstance(own, zarr.storage.LocalStore):
        store = Location.of(own.root)
    elif store is None and isinstance(own, zarr.storage.ZipStore):
        return replace(Location.of(own.path), given=place).snapshot(message)
    elif store is None and isinstance(own, zarr.storage.FsspecStore):
        system = getattr(own.fs, "sync_fs", own.fs)
        options = {key: value for key, value in system.storage_options.items() if key != "asynchronous"}
        # A file system that wraps another cannot be made again from a URL.
        if not options.keys() & {"fs", "fo", "target_protocol"}:
            store = Location.of(system.unstrip_protocol(own.path), options)
    if store is None or store.is_web:
        return None
    try:
        return replace(store / array.path if array.path else store, given=place).snapshot(message)
    except UnreachableError:  # one may be allowed to read a bucket and not to list it
        return None


def open_node(location: Location) -> zarr.Array[Any] | zarr.Group:
    try:
        return retry(
            lambda: zarr.open(location.url, mode="r", storage_options=location.storage_options or None),
            lambda error: MAX_ATTEMPTS if is_transient(error) else 1,
        )
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each store has exceptions of its own
        is_format = isinstance(error, FileNotFoundError | ValueError | KeyError | TypeError)
        if location.is_url and not is_format:
            raise location.failure(error) from error
        raise InputError(
            f"{location}: not a readable Zarr store ({location.hide(error)}); check the path"
        ) from error


def rows_of_node(
    node: zarr.Array[Any] | zarr.Group,
    name: str | None,
    place: str,
    usual: str | None = None,
    notify: Notify = warn,
) -> ZarrRows:
    if isinstance(node, zarr.Array):
        if name is not None:
            raise InputError(f"{place}: this is one array, not a group that holds {name!r}; drop --array")
        return zarr_rows(node, place)
    # Some stores cannot be listed, but a name can still be looked up in them.
    if name is not None and isinstance(named := node.get(name), zarr.Array):
        return zarr_rows(named, f"{place}/{name}")
    arrays = {path: item for path, item in node.members(max_depth=None) if isinstance(item, zarr.Array)}
    shapes = {path: array.shape for path, array in arrays.items()}
    name = choose_array(shapes, name, place, usual, notify, _coordinates(arrays))
    return zarr_rows(arrays[name], f"{place}/{name}")


def _coordinates(arrays: dict[str, Any]) -> set[str]:
    """Return the arrays that are named after their one dimension, or that another calls its coordinates."""
    found = set()
    for path, array in arrays.items():
        group, name = posixpath.split(path)
        dimensions = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        if dimensions in ([name], (name,)):
            found.add(path)
        found |= {posixpath.join(group, own) for own in helper_names(array.attrs)}
    return found
