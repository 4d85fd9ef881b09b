"""This reader takes a range of rows from a Zarr array, and notices when a chunk has been lost.

`ZarrRows` serves users' arrays, the parse cache and the labels of a run alike.

Where it can, `ChunkFiles` decodes local chunks straight into a block. Zarr itself does that on one event loop
and with two more copies, which takes twice as long.

Zarr reads an absent chunk as the fill value, and other writers rely on that. dclust writes every chunk, so in
its arrays an absent one was lost, and would pass for rows without a label or without values. `check_chunks`
turns that into an error.
"""

import os
import pickle
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numcodecs import Zstd
from zarr.core.sync import sync

from dclust.data.options import Notify, choose_array, warn
from dclust.data.views import helper_names, unpacked
from dclust.engine.block import Array, StoredArray
from dclust.engine.grid import Box
from dclust.errors import InputError
from dclust.files.credentials import hide
from dclust.files.faults import (
    MAX_ATTEMPTS,
    Snapshot,
    UnreachableError,
    has_expired,
    http_status,
    is_transient,
    retry,
)
from dclust.files.layout import ROW_ARRAYS, STEP, SUMMARY, begins_as
from dclust.files.locations import AnyPath, Location

_MAX_AHEAD = 64  # at most this many chunk files are prefetched


@dataclass(frozen=True)
class ZarrRows:
    """A Zarr array that is read a range of rows at a time."""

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

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.array.chunks

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions, or () unless all have one."""
        names = _dimension_names(self.array)
        return tuple(names) if isinstance(names, list | tuple) and all(names) else ()

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to `stop`."""
        self._check_reach()
        files = ChunkFiles.of(self.array)
        if files and (rows := files.read(start, stop)) is not None:
            return rows
        with self._reading(f"rows {start:,} to {stop - 1:,}") as array:
            rows = np.asarray(array[start:stop])
            if self.has_every_chunk:
                check_chunks(array, start, rows, self.place)
            return rows

    def read_box(self, box: Box) -> Array:
        """Return the values in a range along each axis."""
        self._check_reach()
        with self._reading(f"the values from {tuple(side.start for side in box)} on") as array:
            return np.asarray(array[box])

    def _check_reach(self) -> None:
        # A missing chunk reads as the fill value, so a worker that cannot see the store would read only that.
        root = getattr(self.array.store, "root", None)
        if root is not None and not root.exists():
            raise InputError(
                f"{self.place}: a worker cannot reach {root}; use a place that all workers share"
            )

    @contextmanager
    def _reading(self, what: str) -> Iterator[zarr.Array[Any]]:
        try:
            yield _with_own_connections(self.array)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec and store has exceptions of its own
            if has_expired(error) or (http_status(error) == 400 and isinstance(error, OSError)):
                raise Location.of(self.place).failure(error) from error
            is_remote = http_status(error) or is_transient(error)
            raise InputError(
                f"{self.place}: {what} cannot be read ({hide(error)}); "
                + ("check the server and the credentials" if is_remote else "check that the store is whole")
            ) from error


def _with_own_connections(array: zarr.Array[Any]) -> zarr.Array[Any]:
    """Reopen a remote store that was opened before a fork, as its connections are the parent's."""
    opened_by = getattr(getattr(array.store, "fs", None), "_pid", os.getpid())
    return array if opened_by == os.getpid() else pickle.loads(pickle.dumps(array))


def zarr_rows(array: zarr.Array[Any], place: str) -> ZarrRows:
    """Wrap an open array. A local store gets its absolute path, since a worker's folder may differ."""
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
    """Record the files of an array. Return None for a store that cannot be listed, or that is in memory."""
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
    """Open the Zarr array or group at a location, and try again after a transient error."""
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
    default: str | None = None,
    notify: Notify = warn,
) -> ZarrRows:
    """Return the array itself, or a group's array `name`, or choose one with a preference for `default`."""
    if isinstance(node, zarr.Array):
        if name is not None:
            raise InputError(f"{place}: this is one array, not a group that holds {name!r}; drop --array")
        return zarr_rows(node, place)
    # Some stores cannot be listed, but a name can still be looked up in them.
    if name is not None and isinstance(named := node.get(name), zarr.Array):
        return zarr_rows(named, f"{place}/{name}")
    arrays = {path: item for path, item in node.members(max_depth=None) if isinstance(item, zarr.Array)}
    shapes = {path: array.shape for path, array in arrays.items()}
    name = choose_array(shapes, name, place, default, notify, _coordinates(arrays))
    return zarr_rows(arrays[name], f"{place}/{name}")


def _dimension_names(array: zarr.Array[Any]) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _coordinates(arrays: dict[str, Any]) -> set[str]:
    """Return the arrays that are named after their one dimension, or that another calls its coordinates."""
    found = set()
    for path, array in arrays.items():
        group, name = posixpath.split(path)
        if _dimension_names(array) in ([name], (name,)):
            found.add(path)
        found |= {posixpath.join(group, own) for own in helper_names(array.attrs)}
    return found


# Decoding local chunks without Zarr.


@dataclass(frozen=True)
class ChunkFiles:
    """The chunks of a local Zarr 3 array, if they hold whole rows, raw or compressed with Zstandard."""

    array: zarr.Array[Any]
    is_zstd: bool

    @classmethod
    def of(cls, array: zarr.Array[Any]) -> Self | None:
        """Return the chunk files of an array, or None if it has another store or layout."""
        if type(array.store) is not zarr.storage.LocalStore or array.chunks[1:] != array.shape[1:]:
            return None
        if array.metadata.zarr_format != 3 or array.dtype.kind not in "iuf" or not np.little_endian:
            return None
        codecs: list[Any] = [codec.to_dict() for codec in array.metadata.codecs]
        names = [codec["name"] for codec in codecs]
        is_little = codecs[0].get("configuration", {}).get("endian", "little") == "little"
        is_known = names in (["bytes"], ["bytes", "zstd"]) and is_little and array.dtype.isnative
        return cls(array, len(names) == 2) if is_known else None

    def read(self, start: int, stop: int) -> Array | None:
        """Return the rows from `start` up to `stop`, or None to leave the read to Zarr.

        That happens if the range is not made of whole chunks, or if a chunk is absent or odd in any way.
        """
        size, n_rows = self.array.chunks[0], self.array.shape[0]
        if start % size or (stop % size and stop != n_rows) or stop - start < size:
            return None
        chunks = range(start // size, -(-stop // size))
        self._prefetch(
            range(chunks.stop, min(chunks.stop + min(2 * len(chunks), _MAX_AHEAD), n_rows // size))
        )
        rows = np.empty((stop - start, *self.array.shape[1:]), self.array.dtype)
        for chunk in chunks:
            part = rows[chunk * size - start :][:size]
            whole = part if len(part) == size else np.empty(self.array.chunks, self.array.dtype)
            try:
                if not self._decode(chunk, whole.reshape(-1).view(np.uint8)):
                    return None
            except (OSError, RuntimeError, ValueError):
                return None
            if whole is not part:
                part[:] = whole[: len(part)]
        return rows

    def _decode(self, chunk: int, into: Array) -> bool:
        """Decode one chunk into a buffer, and tell whether it had exactly the buffer's size."""
        with open(self._path(chunk), "rb") as file:
            if not self.is_zstd:
                return file.readinto(into.data) == len(into) and not file.read(1)
            packed = file.read()
        # The codec would leave the rest of a larger buffer as it is.
        if _declared_size(packed) != len(into):
            return False
        Zstd().decode(packed, into)
        return True

    def _prefetch(self, chunks: range) -> None:
        """Ask the operating system to read these chunks from disk while the current block is worked on."""
        for chunk in chunks if hasattr(os, "posix_fadvise") else ():
            with suppress(OSError), open(self._path(chunk), "rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)

    def _path(self, chunk: int) -> Path:
        key = self.array.metadata.encode_chunk_key((chunk, *(0 for _ in self.array.shape[1:])))
        return Path(self.array.store.root, self.array.path, key)  # type: ignore[attr-defined]


def _declared_size(packed: bytes) -> int | None:
    """Return the content size in a Zstandard frame's header (RFC 8878, 3.1.1.1), if it has one."""
    if len(packed) < 5 or packed[:4] != b"\x28\xb5\x2f\xfd":
        return None
    flags = packed[4]
    is_single = flags >> 5 & 1
    at, length = 5 + (1 - is_single) + (0, 1, 2, 4)[flags & 3], (is_single, 2, 4, 8)[flags >> 6]
    return int.from_bytes(packed[at : at + length], "little") + 256 * (length == 2) if length else None


# Noticing lost chunks in dclust's own arrays.


def mark_of(path: Path | Location) -> dict[str, Any]:
    """Return the attributes by which one of a run's arrays is known, wherever it is copied to."""
    return {"dclust": {"holds": path.stem}}


def is_by_dclust(array: zarr.Array[Any]) -> bool:
    """Tell whether dclust wrote an array, from its attributes or else from the folder that it lies in."""
    if "dclust" in array.attrs or array.attrs.get("generator") == "dclust":
        return True
    if not isinstance(array.store, zarr.storage.LocalStore):
        return False
    path = Path(os.path.realpath(array.store.root / array.path))
    if path.name in ROW_ARRAYS:  # dclust 0.1.0 gave them no attributes
        return begins_as(path.parent / SUMMARY, "dclust run") or begins_as(path.parent / STEP, "dclust step")
    if path.name in ("numbers", "codes", "weights") and (path.parent / "zarr.json").is_file():
        with (path.parent / "zarr.json").open("rb") as file:
            return b'"dclust": {' in file.read(200)
    return False


def check_chunks(array: zarr.Array[Any], start: int, rows: Array, place: str) -> None:
    """Raise InputError if some of the rows that were read from `start` on stand in for an absent chunk.

    The store is asked only about chunks that read as nothing but the fill value, so few reads cost a request.
    """
    size, fill = array.chunks[0], array.fill_value
    if array.chunks[1:] != array.shape[1:] or not rows.size:
        return
    for chunk in range(start // size, -(-(start + len(rows)) // size)):
        part = rows[max(chunk * size - start, 0) : (chunk + 1) * size - start]
        if (np.isnan(part) if fill != fill else part == fill).all():
            key = array.metadata.encode_chunk_key((chunk, *(0 for _ in array.shape[1:])))
            if not sync((array.store_path / key).exists()):
                last = min((chunk + 1) * size, array.shape[0]) - 1
                raise InputError(
                    f"{place}: its chunk {key}, with rows {chunk * size:,} to {last:,}, is missing; "
                    "copy the store again, or repeat the command that wrote it"
                )


def stored_rows(place: AnyPath, n_rows: int | None, *, is_vector: bool = True) -> ZarrRows:
    """Open a run's labels or another per-row output, so that reading stops at a chunk that was lost."""
    location = Location.of(place)
    array = open_node(location)
    is_right = isinstance(array, zarr.Array) and (
        (array.ndim == 1 and array.dtype.name in ("int32", "float32")) if is_vector else array.ndim in (1, 2)
    )
    if not isinstance(array, zarr.Array) or not is_right or n_rows not in (None, array.shape[0]):
        raise InputError(f"{location}: it does not hold a value for each row of the run; fit again")
    return replace(zarr_rows(array, str(location)), has_every_chunk=True)
