"""Paths and URLs."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self, cast

from dclust.errors import InputError

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_HASHED_BYTES = 2**20  # of each end of a file


@dataclass(frozen=True)
class Location:
    """A place that means the same on every worker."""

    url: str  # an absolute path or a URL
    given: str  # as the user wrote it
    storage_options: dict[str, Any] | None = field(default=None, repr=False, hash=False)
    inside: str = ""  # its path within the folder or glob that it was found by

    @classmethod
    def of(cls, path: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> Self:
        given = os.fspath(path)
        if "://" in given and not given.startswith("file://"):
            return cls(given, given, storage_options)
        return cls(os.path.abspath(os.path.expanduser(given.removeprefix("file://"))), given)

    @property
    def is_url(self) -> bool:
        return "://" in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def suffix(self) -> str:
        path = self.url.partition("?")[0] if self.is_url else self.url
        return os.path.splitext(path.rstrip("/"))[1].lower()

    def __str__(self) -> str:
        return without_secrets(self.given)

    def __truediv__(self, name: str) -> "Location":
        url, given = (f"{text.rstrip('/')}/{name}" for text in (self.url, self.given))
        return Location(url, given, self.storage_options)

    def hide(self, error: Exception) -> str:
        """A library's message, on one line and without the secrets of a URL."""
        text = " ".join(str(error).split()) or type(error).__name__
        return re.sub(r"\w+://\S+", lambda url: without_secrets(url[0]), text)[:200]

    @contextmanager
    def remote(self) -> Iterator[tuple[Any, str]]:
        """The fsspec file system, and the path inside it."""
        import fsspec

        try:
            yield fsspec.core.url_to_fs(self.url, **(self.storage_options or {}))
        except FileNotFoundError as error:
            raise not_found(self) from error
        except ImportError as error:
            raise InputError(
                f"{self}: such URLs need one more package ({self.hide(error)}); install it"
            ) from error
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each file system has exceptions of its own
            raise InputError(
                f"{self}: cannot be reached ({self.hide(error)}); check the address and the credentials"
            ) from error

    def is_file(self) -> bool:
        if not self.is_url:
            return os.path.isfile(self.url)
        with self.remote() as (system, path):
            system.invalidate_cache()
            try:
                return bool(system.info(path)["type"] == "file")
            except FileNotFoundError:
                return False

    def is_zarr(self) -> bool:
        if self.suffix == ".zarr":
            return True
        if self.is_web and (self.suffix or "?" in self.url):
            return False
        return (self.is_web or not self.is_file()) and any((self / mark).is_file() for mark in ZARR_MARKS)

    def open(self) -> BinaryIO:
        if not self.is_url:
            return Path(self.url).open("rb")
        with self.remote() as (system, path):
            return cast(BinaryIO, system.open(path, "rb"))

    def download(self, target: Path) -> None:
        with self.remote() as (system, path):
            system.get_file(path, str(target))

    def size(self) -> int:
        if not self.is_url:
            return os.path.getsize(self.url)
        with self.remote() as (system, path):
            return int(system.size(path) or 0)

    def files(self) -> list[str]:
        """The paths of all the files below this folder, relative to it."""
        if not self.is_url:
            walk = os.walk(self.url)
            return [
                Path(folder, name).relative_to(self.url).as_posix()
                for folder, _, names in walk
                for name in names
            ]
        with self.remote() as (system, path):
            return [found.removeprefix(path.rstrip("/") + "/") for found in system.find(path)]

    def fingerprint(self) -> str:
        """Text that changes when the contents do. A small file is known by its contents alone."""
        if self.is_url:
            return self._remote_fingerprint()
        if os.path.isdir(self.url):
            states = ((name, os.stat(os.path.join(self.url, name))) for name in sorted(self.files()))
            return digest(str([(name, state.st_size, state.st_mtime_ns) for name, state in states]))
        with self.open() as file:
            state = os.fstat(file.fileno())
            ends = hashlib.sha256(file.read(_HASHED_BYTES))
            file.seek(max(state.st_size - _HASHED_BYTES, _HASHED_BYTES))
            ends.update(file.read(_HASHED_BYTES))
        return digest(
            f"{ends.hexdigest()} {state.st_size} {state.st_size > 2 * _HASHED_BYTES and state.st_mtime_ns}"
        )

    def _remote_fingerprint(self) -> str:
        with self.remote() as (system, path):
            system.invalidate_cache()
            if self.is_file():
                found = {"": system.info(path)}
            else:
                found = {} if self.is_web else system.find(path, detail=True)
        signs = (
            "size",
            "etag",
            "mtime",
            "lastmodified",
            "last-modified",
            "updated",
            "created",
            "content-md5",
        )
        facts = {
            name: {key.lower(): str(value) for key, value in info.items()} for name, info in found.items()
        }
        return digest(str([(name, [facts[name].get(sign) for sign in signs]) for name in sorted(facts)]))

    def change_time(self) -> str:
        """Stricter than the fingerprint, for the cache: it may differ though nothing has changed."""
        if not self.is_url:
            return str(os.stat(self.url).st_ctime_ns)
        if not self.is_web:
            return ""
        with self.remote() as (system, path):
            info = system.info(path)
        # A server that gives no sign of a change has to be asked for the file each time.
        return "" if info.keys() & {"ETag", "Last-Modified", "Content-MD5"} else os.urandom(8).hex()


def not_found(location: Location) -> InputError:
    return InputError(f"{location}: no such file or folder; check the path")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:24]


def without_secrets(url: str) -> str:
    """A URL fit for messages and summaries: no user, password or query."""
    if "://" not in url:
        return url
    url = re.sub(r"://[^/]*@", "://", url)
    return url.partition("?")[0] if "=" in url.partition("?")[2] or url.startswith("http") else url
