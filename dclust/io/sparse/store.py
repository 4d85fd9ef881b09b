"""Sparse rows are stored as a Zarr group, both in the parse cache and by `dclust convert`.

The group holds the vectors `indptr`, `indices` and `data` of a CSR matrix, and `weights` if the rows have
any. Its attribute `dclust` describes them, and is written last, so a store without it is unfinished.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from dclust._version import __version__
from dclust.engine.block import Array
from dclust.engine.sparse import MAX_SPARSE_COLUMNS, RawRows
from dclust.errors import InputError
from dclust.files.layout import MISMATCH_ERRORS, check_shape
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.formats.zarr import ZarrRows, open_node, snapshot_of
from dclust.io.sparse.rows import CompressedRows

FORMAT_VERSION = 2  # version 1 is the dense table of `io.tables.store`, which is all that 0.1.0 reads
CHUNK_VALUES = 2**18
_CHUNKS_AT_ONCE = 8
_SHAPE = {"n_rows": range(1, 2**63), "width": range(1, MAX_SPARSE_COLUMNS + 2), "details": dict}


class _Vector:
    """A Zarr vector that grows at its end, by whole chunks until it is closed."""

    def __init__(self, location: Location, group: zarr.Group, name: str, dtype: Any, compress: bool) -> None:
        self._location, self._waiting, self.length = location, list[Array](), 0
        self._array = location.retrying(
            lambda: group.create_array(
                name,
                shape=(0,),
                dtype=dtype,
                chunks=(CHUNK_VALUES,),
                compressors="auto" if compress else None,
                overwrite=True,
                config={"write_empty_chunks": True},
            )
        )

    def append(self, values: Array) -> None:
        self._waiting.append(values)
        self.length += len(values)
        if self.length - self._array.shape[0] >= _CHUNKS_AT_ONCE * CHUNK_VALUES:
            self.write_up_to(self.length - self.length % CHUNK_VALUES)

    def write_up_to(self, stop: int) -> None:
        if (start := self._array.shape[0]) == stop:
            return
        values = np.concatenate(self._waiting, dtype=self._array.dtype, casting="unsafe")
        self._location.retrying(lambda: self._array.resize((stop,)))
        self._location.retrying(lambda: self._array.__setitem__(slice(start, stop), values[: stop - start]))
        self._waiting = [values[stop - start :].copy()]


class NewSparseStore:
    """A store whose rows are being written, one range after another."""

    def __init__(self, location: Location, dtype: Any, *, compress: bool, weighted: bool = False) -> None:
        self._location, options = location, location.storage_options or None
        self._group = location.retrying(
            lambda: zarr.open_group(location.url, mode="w", zarr_format=3, storage_options=options)
        )
        dtypes = {"indptr": np.int64, "indices": np.int32, "data": np.dtype(dtype).newbyteorder("=")}
        dtypes |= {"weights": np.float64} if weighted else {}
        self._vectors = {
            name: _Vector(location, self._group, name, kind, compress) for name, kind in dtypes.items()
        }
        self._vectors["indptr"].append(np.zeros(1, np.int64))

    @property
    def n_rows(self) -> int:
        """The number of rows so far."""
        return self._vectors["indptr"].length - 1

    def append(self, rows: RawRows, weights: Array | None = None) -> None:
        """Add rows whose `indptr` starts at 0, and whose indices have been checked."""
        self._vectors["indptr"].append(rows.indptr[1:] + self._vectors["data"].length)
        self._vectors["indices"].append(rows.indices)
        self._vectors["data"].append(rows.data)
        if weights is not None:
            self._vectors["weights"].append(weights)

    def finish(self, width: int, details: dict[str, Any]) -> None:
        """Write the last rows and the description. `details` is JSON, which `SparseStore` gives back."""
        for vector in self._vectors.values():
            vector.write_up_to(vector.length)
        described: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "sparse": True,
            "n_rows": self.n_rows,
            "width": width,
            "weighted": "weights" in self._vectors,
            "details": details,
        }
        self._location.retrying(lambda: self._group.attrs.update(dclust=described))


class SparseStore(NamedTuple):
    """What a finished store holds. No row has been read."""

    rows: CompressedRows
    weights: ZarrRows | None
    details: dict[str, Any]


def read_store(group: Any, location: Location, place: str, lease: object = None) -> SparseStore:
    """Check a store and open its arrays. They keep `lease` alive, which keeps a cache entry in place."""
    changed = f"{place}: its parsed copy in the cache was deleted or changed while in use; start again"

    def vector(name: str) -> ZarrRows:
        snapshot = snapshot_of(group[name], place, location, changed if lease else None)
        return ZarrRows(group[name], place, lease, snapshot, has_every_chunk=True)

    try:
        stored = group.attrs["dclust"]
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{place}: it is in format {version}, and this dclust reads up to {FORMAT_VERSION}; "
                "upgrade dclust, or convert the matrix again"
            )
        check_shape(stored, _SHAPE)
        arrays, weights = (vector("indptr"), vector("indices"), vector("data")), stored["weighted"]
        rows = CompressedRows.of(arrays, (stored["n_rows"], stored["width"]), place)
        return SparseStore(rows, vector("weights") if weights else None, stored["details"])
    except InputError:
        raise
    except MISMATCH_ERRORS as error:
        raise InputError(
            f"{place}: parts of the converted matrix are missing or damaged; copy or convert it again"
        ) from error


def cached(file: Location, part: str, place: str, write: Callable[[Location], None]) -> SparseStore:
    """Open the cache's copy of a part of a file. If there is none, `write` makes it at the given location."""
    state = file.fingerprint()

    def build(folder: Path) -> None:
        write(Location.of(folder / "rows.zarr"))
        if file.state() != state:
            raise InputError(f"{file}: it changed while it was being read; try again when it is complete")

    entry = cache.entry(f"sparse rows {file.url} {part}", f"{state} {__version__}", build)
    location = Location.of(entry.folder / "rows.zarr")
    return read_store(open_node(location), location, place, entry)


def write_parts(
    location: Location,
    parts: Iterable[RawRows],
    width: int,
    dtype: Any,
    details: dict[str, Any] | None = None,
) -> None:
    """Write consecutive ranges of rows as a store of the cache."""
    store = NewSparseStore(location, dtype, compress=False)
    for rows in parts:
        store.append(rows)
    store.finish(width, details or {})
