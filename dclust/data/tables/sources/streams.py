"""The bytes of a file, unpacked if need be."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from dclust.data.locations import Location
from dclust.errors import InputError

_UNPACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gzip": lambda file: gzip.GzipFile(fileobj=file),
    "zstd": lambda file: pa.CompressedInputStream(file, "zstd"),
    "bzip2": bz2.BZ2File,
    "xz": lzma.LZMAFile,
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Payload:
    location: Location
    compression: str | None = None
    member: str | None = None  # of a zip archive
    lease: object = None  # keeps a downloaded copy in the cache

    def __str__(self) -> str:
        return f"{self.location}/{self.member}" if self.member else str(self.location)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self.location.open() as file, self._unpacked(file) as stream:
            yield stream

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def chunks(self, size: int, advance: Callable[[int], None]) -> Iterator[bytes]:
        """Progress is counted in bytes of the file as it is stored."""
        with self.location.open() as file, self._unpacked(file) as stream:
            done = file.tell() if self.member else 0
            while chunk := stream.read(size):
                advance(max(file.tell() - done, 0))
                done = file.tell()
                yield chunk

    @contextmanager
    def _unpacked(self, file: IO[bytes]) -> Iterator[IO[bytes]]:
        if not (self.member or self.compression):
            yield file
            return
        try:
            with ExitStack() as stack:
                if self.member:
                    file = stack.enter_context(self._open_member(stack.enter_context(zipfile.ZipFile(file))))
                yield stack.enter_context(_UNPACKERS[self.compression](file)) if self.compression else file
        except _DAMAGE as error:
            raise damaged_archive(str(self), error) from error

    def _open_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        try:
            return archive.open(str(self.member))
        except RuntimeError as error:
            raise InputError(
                f"{self}: it is encrypted or packed in an unknown way; unpack it first"
            ) from error


def damaged_archive(place: str, error: Exception) -> InputError:
    return InputError(f"{place}: the archive is cut short or damaged ({error}); copy or download it again")


def count_lines(data: bytes) -> int:
    """Line ends of any kind."""
    raw = np.frombuffer(data, np.uint8)  # four times as fast as bytes.count, and other threads can run
    feeds = raw == ord("\n")
    if b"\r" in data:
        returns = raw == ord("\r")
        returns[:-1] &= ~feeds[1:]
        feeds |= returns
    return int(np.count_nonzero(feeds))


def last_line_end(data: bytes, stop: int) -> int:
    """The offset just past the last whole line before `stop`; 0 if there is none."""
    newline = data.rfind(b"\n", 0, stop)
    # A carriage return at the very end may be half of a pair.
    return max(newline, data.rfind(b"\r", newline + 1, min(stop, len(data) - 1))) + 1
