"""A file at a URL, for the libraries that want a file object."""

import errno
import io
import os
from collections.abc import Callable
from typing import Any


class SeekableReader(io.RawIOBase):
    """The base of a read-only binary file. A subclass writes `read`, `seek` and `tell`."""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)


class RemoteFile(SeekableReader):
    """This is a remote file whose reads are retried after a transient fault, and fail with a clear error."""

    def __init__(self, ask: Callable[[Callable[[Any, str], Any]], Any]) -> None:
        """Open the file. `ask` is `Location.ask`, which makes a request with retries."""
        self._ask = ask
        self._file: Any = None
        self._file = ask(lambda system, path: system.open(path, "rb"))

    def tell(self) -> int:
        return int(self._file.tell())

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            self._file.seek(offset, whence)
        except ValueError as error:  # zipfile expects what a local file raises
            raise OSError(errno.EINVAL, str(error)) from error
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        start = self.tell()

        def attempt(*_: object) -> bytes:
            self._file.seek(start)
            return bytes(self._file.read(size))

        return bytes(self._ask(attempt))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()
