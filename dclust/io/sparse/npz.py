"""This reader opens the .npz files that `scipy.sparse.save_npz` writes, in each of their formats."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from scipy import sparse

from dclust.data.options import warn
from dclust.engine.sparse import RawRows
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.cache import seekable
from dclust.io.formats.npy import NpyRows, header_of, open_npz
from dclust.io.sparse.dataset import Features
from dclust.io.sparse.entries import check_size, entries_by_column, entries_of_coordinates, write_entries
from dclust.io.sparse.objects import as_csr
from dclust.io.sparse.rows import CompressedRows, damaged
from dclust.io.sparse.store import cached, write_parts

_LOCAL_HEADER = struct.Struct("<26xHH")  # before a member of a zip archive; it ends with two lengths


@dataclass(frozen=True)
class _Archive:
    """An .npz file, and a copy of it that can be read from the middle if the file cannot."""

    file: Location
    copy: Location
    lease: object

    @contextmanager
    def opened(self) -> Iterator[tuple[IO[bytes], zipfile.ZipFile]]:
        try:
            with self.copy.open() as stream, zipfile.ZipFile(stream) as members:
                yield stream, members
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.file}: not a complete .npz archive ({error}); save or copy it again"
            ) from error

    def vector(self, name: str) -> NpyRows:
        """Open a member: where it lies if it is not compressed, and else unpacked in the cache."""
        with self.opened() as (stream, members):
            member = members.getinfo(f"{name}.npy")
            if member.compress_type != zipfile.ZIP_STORED:
                return open_npz(self.copy, name, None, warn)
            stream.seek(member.header_offset)
            stream.seek(sum(_LOCAL_HEADER.unpack(stream.read(_LOCAL_HEADER.size))), 1)
            rows = NpyRows(self.copy, *header_of(stream, f"{self.file}/{name}"), stream.tell())
        return replace(rows, lease=self.lease, snapshot=self.file.snapshot())


def npz_features(file: Location) -> Features:
    """Open the sparse matrix in an .npz file."""
    archive, place = _Archive(file, *seekable(file)), str(file)
    with archive.opened() as (_, members):
        kind = np.load(members.open("format.npy")).astype(str).item()
        shape = tuple(map(int, np.load(members.open("shape.npy"))))
        data_shape, _, dtype = header_of(members.open("data.npy"), place)
        has_coordinates = kind == "coo" and "row.npy" in members.namelist()
    if kind != "csr":
        check_size(shape, int(np.prod(data_shape)), dtype, place)

    def vectors(*names: str) -> Any:
        return tuple(map(archive.vector, names))

    def write(location: Location) -> None:
        if kind == "csc":
            entries = entries_by_column(vectors("indptr", "indices", "data"), shape, place)
        elif has_coordinates:
            entries = entries_of_coordinates(vectors("row", "col", "data"), shape, place)
        else:  # blocks and diagonals are rare, and are converted in memory
            whole = as_csr(_loaded(archive), place)
            rows = RawRows(whole.indptr.astype(np.int64), whole.indices, whole.data, shape[1])
            return write_parts(location, [rows], shape[1], dtype)
        return write_entries(location, entries, shape, dtype)

    if kind == "csr":
        rows = CompressedRows.of(vectors("indptr", "indices", "data"), shape, place)
    else:
        rows = cached(file, "", place, write).rows
    return Features.unnamed(rows, place, f"sparse matrix ({kind.upper()})")


def _loaded(archive: _Archive) -> Any:
    with archive.opened() as (stream, _):
        stream.seek(0)
        try:
            return sparse.load_npz(stream)
        except NotImplementedError as error:
            raise damaged(str(archive.file), str(error)) from error
