"""Chunks of whole rows in local files, decoded straight into a block.

Zarr does this on one event loop and with two more copies, which takes twice as long.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numcodecs import Zstd

from dclust.engine.block import Array

_MOST_AHEAD = 64  # files


@dataclass(frozen=True)
class ChunkFiles:
    array: zarr.Array[Any]
    is_zstd: bool

    @classmethod
    def of(cls, array: zarr.Array[Any]) -> Self | None:
        """None for any other store or layout."""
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
        """None if a chunk is absent or odd in any way: zarr knows what that means."""
        size, n_rows = self.array.chunks[0], self.array.shape[0]
        if start % size or (stop % size and stop != n_rows) or stop - start < size:
            return None
        chunks = range(start // size, -(-stop // size))
        self._expect(range(chunks.stop, min(chunks.stop + min(2 * len(chunks), _MOST_AHEAD), n_rows // size)))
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
        with open(self._path(chunk), "rb") as file:
            if not self.is_zstd:
                return file.readinto(into.data) == len(into) and not file.read(1)
            packed = file.read()
        # The codec would leave the rest of a larger buffer as it is.
        if _declared_size(packed) != len(into):
            return False
        Zstd().decode(packed, into)
        return True

    def _expect(self, chunks: range) -> None:
        """The system then reads them from the disk while this block is worked on."""
        for chunk in chunks if hasattr(os, "posix_fadvise") else ():
            with suppress(OSError), open(self._path(chunk), "rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)

    def _path(self, chunk: int) -> Path:
        key = self.array.metadata.encode_chunk_key((chunk, *(0 for _ in self.array.shape[1:])))
        return Path(self.array.store.root, self.array.path, key)  # type: ignore[attr-defined]


def _declared_size(packed: bytes) -> int | None:
    """The content size in a Zstandard frame's header (RFC 8878, 3.1.1.1)."""
    if len(packed) < 5 or packed[:4] != b"\x28\xb5\x2f\xfd":
        return None
    flags = packed[4]
    is_single = flags >> 5 & 1
    at, length = 5 + (1 - is_single) + (0, 1, 2, 4)[flags & 3], (is_single, 2, 4, 8)[flags >> 6]
    return int.from_bytes(packed[at : at + length], "little") + 256 * (length == 2) if length else None
