"""This reader takes a range of rows from a .npy or .npz file.

It reads the bytes itself, since the pages of a memory map would count as resident memory.
"""

import math
import os
import re
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, repeat
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dclust.data.options import Notify, choose_array
from dclust.engine.block import Array
from dclust.engine.grid import Box, shape_of
from dclust.errors import InputError
from dclust.files.faults import Snapshot
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.other_formats import HEAD_BYTES, refuse_other_format

SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}  # of what scipy.sparse.save_npz writes


@dataclass(frozen=True)
class NpyRows:
    """An array in a .npy file, whose values start at byte `offset`. `by_column` means Fortran order."""

    location: Location
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype[Any]
    offset: int
    chunk_rows: int = 1
    lease: object = None  # keeps an entry of the cache from being evicted
    snapshot: Snapshot | None = None
    member: str | None = None  # of an .npz archive that there was no room to unpack

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to `stop`."""
        rows = np.empty((stop - start, *self.shape[1:]), self.dtype, order="F" if self.by_column else "C")
        width = math.prod(self.shape[1:])
        with self._reading() as file:
            if self.by_column and rows.ndim == 2:
                for column in range(width):
                    self._fill(file, column * self.shape[0] + start, rows[:, column])
            else:
                self._fill(file, start * width, rows.reshape(-1))
        return rows

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1,) * len(self.shape)

    def read_box(self, box: Box) -> Array:
        """Return the values in a range along each axis, with a read for each run of consecutive ones."""
        order = slice(None, None, -1 if self.by_column else 1)
        shape, box = self.shape[order], box[order]
        values = np.empty(shape_of(box), self.dtype)
        inner = max((axis for axis, size in enumerate(shape) if values.shape[axis] < size), default=0)
        with self._reading() as file:
            for index in np.ndindex(values.shape[:inner]):
                corner = [side.start + at for side, at in zip(box, chain(index, repeat(0)), strict=False)]
                self._fill(file, int(np.ravel_multi_index(corner, shape)), values[index].reshape(-1))
        return values.T if self.by_column else values

    @contextmanager
    def _reading(self) -> Iterator[IO[bytes]]:
        try:
            with self.location.open() as whole, self._unpacked(whole) as file:
                yield file
        except OSError as error:
            raise InputError(
                f"{self.location}: cannot be read ({error}); use a place that all workers share"
            ) from error

    def _unpacked(self, file: IO[bytes]) -> IO[bytes]:
        return zipfile.ZipFile(file).open(self.member) if self.member else file

    def _fill(self, file: Any, first: int, values: Array) -> None:
        """Fill `values` from the file, beginning with the array's element number `first`."""
        file.seek(self.offset + first * self.dtype.itemsize)
        if file.readinto(values.view(np.uint8)) != values.nbytes:
            raise InputError(f"{self.location}: the file ends before its last row; save or copy it again")


def header_of(file: IO[bytes], place: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read a .npy header: the shape, whether the order is Fortran's, and the dtype."""
    try:
        major, _ = npy.read_magic(file)
        return npy.read_array_header_1_0(file) if major == 1 else npy.read_array_header_2_0(file)
    except (ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{place}: not a .npy array, or a damaged one; write it with numpy.save") from error


def open_npy(location: Location) -> NpyRows:
    """Open a .npy file, and check that it is as long as its header says."""
    refuse_other_format(location.head(HEAD_BYTES), str(location))
    location, lease = cache.seekable(location)
    snapshot = location.snapshot()
    with location.open() as file:
        rows = NpyRows(location, *header_of(file, str(location)), file.tell(), lease=lease, snapshot=snapshot)
        size = file.seek(0, os.SEEK_END)
    if not rows.dtype.hasobject and size < rows.offset + math.prod(rows.shape) * rows.dtype.itemsize:
        raise InputError(f"{location}: the file ends before its last row; save or copy it again")
    return rows


def open_npz(location: Location, name: str | None, default: str | None, notify: Notify) -> NpyRows:
    """Open the array `name` of an .npz archive, or choose one, with a preference for `default`.

    The array is unpacked once into the cache, since a compressed member cannot be read from its middle.
    """
    refuse_other_format(location.head(HEAD_BYTES), str(location))
    copy, lease = cache.seekable(location)
    snapshot = location.snapshot()
    try:
        with copy.open() as file, zipfile.ZipFile(file) as archive:
            shapes = {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        shapes[member.removesuffix(".npy")] = header_of(stream, f"{location}/{member}")[0]
            if name is None and SPARSE_MEMBERS.issubset(archive.namelist()):
                raise InputError(f"{location}: it holds a sparse matrix, but a dense array is needed here")
            name = choose_array(shapes, name, str(location), default, notify)
            try:
                unpacked = _unpack(archive, member := f"{name}.npy", location)
            except cache.NoRoomError:  # then each read unpacks the member from its start
                with archive.open(member) as stream:
                    header = header_of(stream, f"{location}/{member}")
                    return NpyRows(
                        copy, *header, stream.tell(), lease=lease, snapshot=snapshot, member=member
                    )
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(
            f"{location}: not a complete .npz archive ({error}); save or copy it again"
        ) from error
    rows = open_npy(replace(Location.of(unpacked.folder / "array.npy"), given=f"{location}/{name}"))
    return replace(rows, lease=unpacked, snapshot=snapshot)


def holds_sparse_matrix(location: Location) -> bool:
    """Tell whether an .npz archive has the members that `scipy.sparse.save_npz` writes."""
    # The list of members is at the archive's end. A file that cannot seek is downloaded only if it is likely.
    if not location.can_seek() and not re.search(rb"(indices|row|coords|offsets)\.npy", location.head(64)):
        return False
    copy, _lease = cache.seekable(location)
    try:
        with copy.open() as file, zipfile.ZipFile(file) as archive:
            return SPARSE_MEMBERS.issubset(archive.namelist())
    except zipfile.BadZipFile:  # `open_npz` says what is wrong
        return False


def _unpack(archive: zipfile.ZipFile, member: str, location: Location) -> cache.CacheEntry:
    def build(folder: Path) -> None:
        with archive.open(member) as source, (folder / "array.npy").open("wb") as target:
            shutil.copyfileobj(source, target)

    return cache.entry(
        f"{location.url} {member}", f"{location.fingerprint()} {archive.getinfo(member).CRC}", build
    )
