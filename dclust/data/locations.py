"""Paths and URLs, and the files that globs and folders stand for."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, Self, cast

from dclust.errors import InputError

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_HASHED_BYTES = 2**20  # of each end of a file
_PACKED = {".gz", ".zst", ".bz2", ".xz"}
# A folder's notes are often .txt files, so those count only where there is nothing better.
_DATA_SUFFIXES = (
    {
        ".csv",
        ".tsv",
        ".tab",
        ".parquet",
        ".pq",
        ".jsonl",
        ".ndjson",
        ".xlsx",
        ".xlsm",
        ".xls",
        ".ods",
        ".arff",
    }
    | {".data", ".zip", ".npy", ".npz", ".h5", ".hdf5"},
    {".txt", ".dat", ".json", ""},
)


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
    def _remote(self) -> Iterator[tuple[Any, str]]:
        """The fsspec file system, and the path inside it."""
        import fsspec

        try:
            yield fsspec.core.url_to_fs(self.url, **(self.storage_options or {}))
        except FileNotFoundError as error:
            raise _not_found(self) from error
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
        with self._remote() as (system, path):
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
        return (self.is_web or not self.is_file()) and any((self / mark).is_file() for mark in _ZARR_MARKS)

    def open(self) -> BinaryIO:
        if not self.is_url:
            return Path(self.url).open("rb")
        with self._remote() as (system, path):
            return cast(BinaryIO, system.open(path, "rb"))

    def download(self, target: Path) -> None:
        with self._remote() as (system, path):
            system.get_file(path, str(target))

    def size(self) -> int:
        if not self.is_url:
            return os.path.getsize(self.url)
        with self._remote() as (system, path):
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
        with self._remote() as (system, path):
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
        with self._remote() as (system, path):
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
        with self._remote() as (system, path):
            info = system.info(path)
        # A server that gives no sign of a change has to be asked for the file each time.
        return "" if info.keys() & {"ETag", "Last-Modified", "Content-MD5"} else os.urandom(8).hex()

    def expand(self) -> list["Location"]:
        """The files and Zarr stores that this stands for, in natural order."""
        if self.is_file():
            return [self]
        if self.is_web or not glob.has_magic(self.url) or (not self.is_url and os.path.exists(self.url)):
            return self._expand_folder()
        found = [each for match in self._matches() for each in match._expand_within(match.inside)]
        if not found:
            raise InputError(f"{self}: no file matches; check the pattern")
        return found

    def _expand_within(self, inside: str) -> list["Location"]:
        files = [self] if self.is_file() else self._expand_folder()
        return [replace(file, inside=inside if file is self else f"{inside}/{file.inside}") for file in files]

    def _expand_folder(self) -> list["Location"]:
        if not self.is_url and not os.path.isdir(self.url):
            if os.path.exists(self.url):
                raise InputError(
                    f"{self}: it is a pipe or a device, which can be read only once; save it to a file"
                )
            raise _not_found(self)
        if self.is_zarr():
            return [self]
        names = [] if self.is_web else self.files()
        if self.is_url and not names:
            raise _not_found(self)
        # Stores and run folders inside it hold files that would pass for tables.
        marks = (*_ZARR_MARKS, "summary.json")
        closed = {str(path.parent) for name in names if (path := PurePosixPath(name)).name in marks} - {"."}
        names = [name for name in names if closed.isdisjoint(map(str, PurePosixPath(name).parents))]
        return [replace(self / name, inside=name) for name in data_files(names, str(self))]

    def _matches(self) -> list["Location"]:
        # A folder that exists is meant as it is written, even with brackets in its name.
        folders = [self.given[: slash.end()] for slash in re.finditer("/", self.given)]
        fixed = max(
            (each for each in folders if not glob.has_magic(each) or os.path.isdir(each)), key=len, default=""
        )
        base = Location.of(fixed or ".", self.storage_options)
        if self.is_url:
            with base._remote() as (system, path):
                found = system.glob(f"{path.rstrip('/')}/{self.given[len(fixed) :]}")
                names = [name.removeprefix(path.rstrip("/") + "/") for name in found]
        else:
            names = glob.glob(self.given[len(fixed) :], root_dir=base.url, recursive=True)
        names = [name for name in names if not PurePosixPath(name).name.startswith((".", "~$", "_SUCCESS"))]
        matches = [
            replace(base / name, given=fixed + name, inside=name) for name in sorted(names, key=_natural)
        ]
        # ** matches folders as well as the files in them.
        return [
            each for each in matches if "**" not in self.given or each.is_file() or each.suffix == ".zarr"
        ]


def data_files(names: list[str], place: str) -> list[str]:
    """Those of a folder's or an archive's files that hold data, in natural order: part2 before part10."""
    shown = [
        name for name in names if not re.search(r"(^|/)([._]|~\$)|(?i:(^|/)(readme|licen[cs]e)[^/]*$)", name)
    ]
    for suffixes in _DATA_SUFFIXES:
        if found := [name for name in shown if _data_suffix(name) in suffixes]:
            return sorted(found, key=_natural)
    if len(shown) == 1:
        return shown
    raise InputError(
        f"{place}: it holds no table or array that dclust knows by name; give the files themselves"
    )


def _data_suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return path.with_suffix("").suffix if path.suffix in _PACKED else path.suffix


def _natural(name: str) -> tuple[list[str | int], str]:
    return [
        int(part) if at % 2 else part.casefold() for at, part in enumerate(re.split(r"([0-9]+)", name))
    ], name


def _not_found(location: Location) -> InputError:
    return InputError(f"{location}: no such file or folder; check the path")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:24]


def without_secrets(url: str) -> str:
    """A URL fit for messages and summaries: no user, password or query."""
    if "://" not in url:
        return url
    url = re.sub(r"://[^/]*@", "://", url)
    return url.partition("?")[0] if "=" in url.partition("?")[2] or url.startswith("http") else url
