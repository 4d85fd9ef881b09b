"""A `Location` is a path or a URL, with one interface for both.

Local files are reached through the operating system, and remote ones through fsspec, with retries. Every
failure becomes an InputError whose message holds no secret of the URL. A location's fingerprint tells whether
its contents have changed. Files are written by the functions of `atomic`.
"""

import errno
import hashlib
import os
import posixpath
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, TypeVar, cast

from dclust.errors import InputError
from dclust.files.credentials import hide, options_for, secret_values, without_secrets
from dclust.files.faults import (
    MAX_ATTEMPTS,
    Snapshot,
    UnreachableError,
    has_expired,
    http_status,
    is_transient,
    retry,
)
from dclust.files.portable import with_slashes
from dclust.files.remote_file import RemoteFile

ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAX_SILENT_SECONDS = 60
_HASHED_BYTES = 2**20  # of each end of a file

# These file systems have real folders, and show a file while it is written. Others are object stores.
_WITH_FOLDERS = ("local", "sftp", "ssh", "ftp", "smb", "hdfs", "arrow_hdfs", "webhdfs", "dbfs", "adl")
_REQUESTS_AT_ONCE = 10  # botocore keeps so many connections

Result = TypeVar("Result")
AnyPath = str | os.PathLike[str]  # which includes a Location


@dataclass(frozen=True)
class Location:
    """A location is an absolute path or a URL, so it means the same on every worker.

    A local one can stand wherever a path is expected.
    """

    url: str  # an absolute path or a URL, with / between its parts on any system
    given: str  # as the user wrote it
    storage_options: dict[str, Any] | None = field(default=None, repr=False, hash=False)
    inside: str = ""  # its path within the folder or glob that it was found by
    partition: tuple[tuple[str, str | int | None], ...] | None = None  # its values in a Delta table's log
    notices: tuple[str, ...] = field(default=(), compare=False)  # of what was passed over in finding it
    # It is called before each change here or below, and raises an error if this process has lost its lock.
    fence: Callable[[], None] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, path: AnyPath, storage_options: dict[str, Any] | None = None) -> "Location":
        """Return the location of a path or a URL, as a user wrote it. A location is returned as it is."""
        if isinstance(path, Location):
            return path
        given = os.fspath(path)
        if "://" in given and not given.startswith("file://") and not os.path.splitdrive(given)[0]:
            return cls(given, given, options_for(given, storage_options))
        local = with_slashes(os.path.expanduser(given.removeprefix("file://")))
        return cls(with_slashes(_absolute(local)), with_slashes(given))

    @property
    def is_url(self) -> bool:
        return "://" in self.url

    @property
    def is_web(self) -> bool:
        """Whether it is on a web server, whose folders cannot be listed."""
        return self.url.startswith(("http://", "https://"))

    @property
    def is_object_store(self) -> bool:
        """Whether a file here appears whole in one request, and a folder is only the start of names."""
        return self.is_url and self.url.partition("://")[0] not in _WITH_FOLDERS

    @property
    def name(self) -> str:
        """The last part of its path."""
        return self.url.rstrip("/").rpartition("/")[2]

    @property
    def stem(self) -> str:
        """Its name without the suffix."""
        return os.path.splitext(self.name)[0]

    @property
    def parent(self) -> "Location":
        """The folder that it lies in. A root or a bucket is its own parent."""
        start, mark, path = self.url.rpartition("://")
        drive, path = ("", path) if self.is_url else os.path.splitdrive(path)
        url = start + mark + drive + (posixpath.dirname(path.rstrip("/")) or path)
        return Location(url, url, self.storage_options, fence=self.fence)

    @property
    def parents(self) -> list["Location"]:
        """The folders that it lies in, the nearest first."""
        return [] if (parent := self.parent).url == self.url else [parent, *parent.parents]

    @property
    def suffix(self) -> str:
        """The suffix of its name in lower case, such as ".csv"."""
        path = self.url.partition("?")[0] if self.is_url else self.url
        return os.path.splitext(path.rstrip("/"))[1].lower()

    @property
    def recorded(self) -> str:
        """What a run records of it, in order to find it again. It holds no credentials."""
        return without_secrets(self.url)

    def __str__(self) -> str:
        return without_secrets(self.given)

    def __repr__(self) -> str:
        return f"Location({without_secrets(self.url)!r})"

    def __fspath__(self) -> str:
        if self.is_url:
            raise TypeError(f"{self} is a URL, and not a local path")
        return self.url

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fence": None}  # a lock stays with its process

    def __truediv__(self, name: str) -> "Location":
        url, given = (f"{text.rstrip('/')}/{name}" for text in (self.url, self.given))
        return Location(url, given, self.storage_options, fence=self.fence)

    def hide(self, error: Exception) -> str:
        """Return a library's message, on one line and without the secrets of a URL or of the options."""
        login = re.search(r"://([^/]*)@", self.url) if without_secrets(self.url) != self.url else None
        return hide(error, [*secret_values(self.storage_options), *(login[1].split(":") if login else ())])

    def ask(self, request: Callable[[Any, str], Result]) -> Result:
        """Call `request` with the fsspec file system and the path in it, again after a transient fault."""
        import fsspec

        return self.retrying(lambda: request(*fsspec.core.url_to_fs(self.url, **self._file_system_options())))

    def change(self, request: Callable[[Any, str], object]) -> None:
        """Like `ask`, for a request that writes or removes a file, and so must pass the fence."""

        def attempt(system: Any, path: str) -> None:
            if self.fence:
                self.fence()
            try:
                request(system, path)
            except PermissionError as error:
                if has_expired(error):
                    raise
                raise UnreachableError(
                    f"{self}: you may not write or remove it ({self.hide(error)}); "
                    "use credentials that may read, list, write and delete there"
                ) from error
            except FileNotFoundError as error:
                if "bucket" not in str(error.__cause__).partition(":")[0].lower():
                    raise
                raise UnreachableError(
                    f"{self}: there is no such bucket; create it, or check the address"
                ) from error

        self.ask(attempt)

    def retrying(self, attempt: Callable[[], Result]) -> Result:
        """Make a call that uses this place, again after a transient fault. Its errors are put into words."""
        if not self.is_url:
            return attempt()
        try:
            return retry(attempt, lambda error: MAX_ATTEMPTS if is_transient(error) else 1)
        except ImportError as error:
            raise InputError(
                f"{self}: such URLs need one more package ({self.hide(error)}); install it"
            ) from error
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each file system has exceptions of its own
            if _is_local_fault(error):
                raise
            raise self.failure(error) from error

    def _file_system_options(self) -> dict[str, Any]:
        options = self.storage_options or {}
        if not self.is_web or "client_kwargs" in options:
            return options
        import aiohttp

        # By default aiohttp ends any download after five minutes, and waits as long for a silent server.
        timeout = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=_MAX_SILENT_SECONDS)
        return options | {"client_kwargs": {"timeout": timeout}}

    def failure(self, error: Exception) -> InputError:
        """Put the error of a remote store into words."""
        status = http_status(error)
        if self.is_web and isinstance(error, FileNotFoundError) and isinstance(error.__cause__, Exception):
            error = error.__cause__  # fsspec calls every fault of a web server a missing file
        if status in (404, 410) or isinstance(error, FileNotFoundError):
            return not_found(self)
        if has_expired(error):
            return UnreachableError(
                f"{self}: the credentials have expired; renew them, and give the command again"
            )
        if status is None:
            return UnreachableError(
                f"{self}: cannot be reached ({self.hide(error)}); check the address and the credentials"
            )
        phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status), "")
        remedy = "try again later" if is_transient(error) else "check the address and the credentials"
        if not self.is_web and status in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED):
            remedy = "renew the credentials if they have expired"  # the answer to a HEAD gives no reason
        if not self.is_web and not (reason := self.hide(error).rstrip(".")).endswith(phrase.strip()):
            phrase += f" ({reason})"
        return UnreachableError(f"{self}: the server answered {status}{phrase}; {remedy}")

    def exists(self) -> bool:
        """Tell whether there is anything here, even a link that leads nowhere."""
        if not self.is_url:
            return os.path.lexists(self.url)
        try:
            return bool(self.ask(_fresh_info))
        except MissingError:
            return False

    def is_link(self) -> bool:
        """Tell whether this is a symbolic link."""
        return not self.is_url and os.path.islink(self.url)

    def is_file(self) -> bool:
        """Tell whether there is a regular file here."""
        if not self.is_url:
            return os.path.isfile(self.url)
        try:
            return bool(self.ask(_fresh_info)["type"] == "file")
        except MissingError:
            return False
        except UnreachableError as error:
            # Web servers forbid a look at a folder, and some forbid any name that is not there.
            may_be_folder = self.suffix in ("", ".zarr") or self.url.endswith("/zarr.json")
            if self.is_web and may_be_folder and http_status(error) == HTTPStatus.FORBIDDEN:
                return False
            raise

    def is_folder(self) -> bool:
        """Tell whether there is a folder here that can be listed."""
        if not self.is_url:
            return os.path.isdir(self.url)
        return not self.is_web and bool(self.ask(lambda system, path: _fresh(system).isdir(path)))

    def is_folder_without_files(self) -> bool:
        """Tell whether this is a folder that holds nothing, or only other such folders."""
        if not self.is_folder():
            return False
        if self.is_url:
            return not self.files()
        with suppress(OSError):
            inside = (self / name for name in self.names())
            return all(not each.is_link() and each.is_folder_without_files() for each in inside)
        return False

    def is_zarr(self) -> bool:
        """Tell whether this is a Zarr store, by its suffix or by its metadata file."""
        if self.suffix == ".zarr":
            return True
        if self.is_web and (self.suffix or "?" in self.url):
            return False
        return (self.is_web or not self.is_file()) and any((self / mark).is_file() for mark in ZARR_MARKS)

    def open(self) -> BinaryIO:
        """Open the file for reading bytes."""
        if self.is_url:
            return cast(BinaryIO, RemoteFile(self.ask))
        try:
            return Path(self.url).open("rb")
        except PermissionError as error:
            raise InputError(f"{self}: you may not read it; check its permissions") from error

    def read_bytes(self) -> bytes:
        """Return the contents of the file."""
        if (content := self.read_if_present()) is None:
            raise not_found(self)
        return content

    def read_range(self, start: int, stop: int) -> bytes:
        """Return the bytes of the file from `start` up to `stop`, in one request."""
        if self.is_url:
            return bytes(self.ask(lambda system, path: system.cat_file(path, start=start, end=stop)))
        with self.open() as file:
            file.seek(start)
            return file.read(stop - start)

    def read_if_present(self, size: int | None = None) -> bytes | None:
        """Return the contents of the file, or only its first bytes. Return None if there is no such file."""
        if not self.is_url:
            with suppress(FileNotFoundError):
                if os.path.isfile(self.url):
                    with open(self.url, "rb") as file:
                        return file.read(size)
            return None

        def read(system: Any, path: str) -> bytes | None:
            try:
                # With a start, s3fs makes one request, and so cannot mix two versions of the file.
                return bytes(system.cat_file(path, start=None if self.is_web else 0, end=size))
            except (IsADirectoryError, NotADirectoryError):
                return None
            except Exception as error:
                if http_status(error) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    return b""
                raise

        try:
            return self.ask(read)
        except MissingError:
            return None

    def head(self, size: int) -> bytes:
        """Return the first bytes of the file, without reading ahead."""
        if not self.is_url:
            with self.open() as file:
                return file.read(size)

        def read(system: Any, path: str) -> bytes:
            with system.open(path, "rb", cache_type="none") as file:
                return bytes(file.read(size))

        return self.ask(read)

    def can_seek(self) -> bool:
        """Tell whether the file can be read from its middle, which many web servers do not allow."""

        def probe(system: Any, path: str) -> bool:
            with system.open(path, "rb", cache_type="none") as file:
                try:
                    file.seek(1)
                    file.read(1)
                except ValueError:
                    return False
                return True

        return not self.is_web or self.ask(probe)

    def download(self, target: Path) -> None:
        """Copy a remote file to a local path."""
        self.ask(lambda system, path: system.get_file(path, str(target)))

    def size(self) -> int:
        """Return the size of the file in bytes, or 0 if its server does not say."""
        if not self.is_url:
            return os.path.getsize(self.url)
        return int(self.ask(lambda system, path: system.size(path)) or 0)

    def files(self, skip: Callable[[str], bool] = lambda name: False) -> list[str]:
        """Return the paths of all the files below this folder, relative to it.

        The folders whose names `skip` accepts are left out.
        """
        if not self.is_url:
            return [name for name, _ in _walk(self, skip)]
        names = self.ask(lambda system, path: _names_below(path, _fresh(system).find(path)))
        return [name for name in names if not any(map(skip, name.split("/")[:-1]))]

    def names(self) -> list[str]:
        """Return the names of the files and folders in this folder, or none if it is not a folder."""
        with suppress(MissingError, FileNotFoundError):
            if self.is_folder():
                if not self.is_url:
                    return os.listdir(self.url)
                found = self.ask(
                    lambda system, path: _names_below(
                        path, (each.rstrip("/") for each in system.ls(path, detail=False))
                    )
                )
                return list(dict.fromkeys(found))
        return []

    def mkdir(self) -> None:
        """Create this folder and those around it, unless they exist. An object store has none to create."""
        if not self.is_url:
            os.makedirs(self.url, exist_ok=True)
        elif not self.is_object_store:
            self.change(lambda system, path: system.makedirs(path, exist_ok=True))

    def unlink(self) -> None:
        """Remove this file, if it exists."""
        with suppress(MissingError, FileNotFoundError):
            if self.is_url:
                self.change(lambda system, path: system.rm_file(path))
            else:
                os.unlink(self.url)

    def remove(self, names: Iterable[str]) -> None:
        """Remove these files from this folder, and then the subfolders that this leaves empty."""
        names = set(names)
        metadata = {name for name in names if name.endswith(ZARR_MARKS)}
        for group in (metadata, names - metadata):  # so that no array is seen without some of its chunks
            self.for_each(lambda name: (self / name).unlink(), group)
        folders = {str(parent) for name in names for parent in PurePosixPath(name).parents[:-1]}
        for folder in sorted(folders, reverse=True):
            (self / folder).remove_if_empty()

    def remove_if_empty(self) -> None:
        """Remove this folder if it holds nothing."""
        with suppress(OSError, MissingError):
            if not self.is_url:
                os.rmdir(self.url)
            elif not self.is_object_store and not self.names():
                self.change(lambda system, path: system.rmdir(path))

    def remove_tree(self) -> None:
        """Remove this folder, if it exists, with all that it holds."""
        if not self.is_url:
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            self.remove(self.files())
            self.remove_if_empty()

    def for_each(self, action: Callable[[str], object], names: Iterable[str]) -> None:
        """Call a function with each name: several at once for an object store, whose requests are slow."""
        if len(names := list(names)) < 2 or not self.is_object_store:
            for name in names:
                action(name)
            return
        pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE, "dclust-request")
        try:
            list(pool.map(action, names))
        finally:
            pool.shutdown(cancel_futures=True)

    def entries(self) -> list[os.DirEntry[str]]:
        """List a local folder. Passing over one that cannot be listed would lose its rows in silence."""
        try:
            with os.scandir(self.url) as found:
                return list(found)
        except OSError as error:
            raise InputError(
                f"{self}: the folder cannot be listed ({error.strerror}); check its permissions, "
                "or give the other files with a glob"
            ) from error

    def snapshot(self, message: str | None = None) -> Snapshot:
        """Record the present contents, so that a fit can stop if they change."""
        message = message or f"{self}: it changed after it was opened; start again when nothing writes to it"
        started = time.monotonic()
        state = self.fingerprint()
        return Snapshot(self.state, state, message, time.monotonic() - started)

    def state(self) -> str:
        """Return the fingerprint, or "gone" if the file no longer exists."""
        try:
            return self.fingerprint()
        except (FileNotFoundError, NotADirectoryError, MissingError):
            return "gone"

    def fingerprint(self) -> str:
        """Return a text that changes when the contents do.

        A small file is known by its contents alone. A large one is known by its two ends, its size and its
        modification time, and a folder by the sizes and times of its files.
        """
        if self.is_url:
            return self._remote_fingerprint()
        if os.path.isdir(self.url):
            return digest(str(sorted(_file_states(self))))
        if os.path.exists(self.url) and not os.path.isfile(self.url):
            raise not_a_file(self)
        with self.open() as file:
            state = os.fstat(file.fileno())
            ends = hashlib.sha256(file.read(_HASHED_BYTES))
            file.seek(max(state.st_size - _HASHED_BYTES, _HASHED_BYTES))
            ends.update(file.read(_HASHED_BYTES))
        return digest(
            f"{ends.hexdigest()} {state.st_size} {state.st_size > 2 * _HASHED_BYTES and state.st_mtime_ns}"
        )

    def _remote_fingerprint(self) -> str:
        if self.is_file():
            found = {"": self.ask(_fresh_info)}
        else:
            found = {} if self.is_web else self.ask(lambda system, path: system.find(path, detail=True))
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
        """Return a sign of change for the parse cache.

        Unlike the fingerprint, it may differ for no reason.
        """
        if not self.is_url:
            return str(os.stat(self.url).st_ctime_ns)
        if not self.is_web:
            return ""
        info = self.ask(_fresh_info)
        # A server that gives no sign of a change has to be asked for the file each time.
        return "" if info.keys() & {"ETag", "Last-Modified", "Content-MD5"} else os.urandom(8).hex()


def _absolute(path: str) -> str:
    """Return an absolute path. As in a shell's commands, `link/..` is the folder around the link's target.

    If only the folder around the link itself has the file, that one is meant.
    """
    plain, parts = os.path.abspath(path), path.split("/")
    if ".." not in parts or "\0" in path:
        return plain
    cut = len(parts) - parts[::-1].index("..")
    start = "/".join(parts[:cut])
    followed = os.path.normpath(os.path.join(os.path.realpath(start), *parts[cut:]))
    is_same = os.path.realpath(start) == os.path.realpath(os.path.abspath(start))
    return plain if is_same or (os.path.lexists(plain) and not os.path.lexists(followed)) else followed


def _fresh(system: Any) -> Any:
    """Return a file system that has forgotten its listings, since another process may have changed them."""
    system.invalidate_cache()
    return system


def _fresh_info(system: Any, path: str) -> dict[str, Any]:
    try:
        return dict(_fresh(system).info(path))
    except OSError as error:
        if "s3" in system.protocol and http_status(error) in (HTTPStatus.BAD_REQUEST, HTTPStatus.FORBIDDEN):
            with suppress(FileNotFoundError):
                system.cat_file(path, start=0, end=1)  # unlike a HEAD request, this is told the reason
        raise


def _names_below(folder: str, paths: Iterable[str]) -> list[str]:
    """Return a listing relative to its folder, without the empty objects by which some tools mark folders."""
    start = folder.rstrip("/") + "/"
    return [path.removeprefix(start) for path in paths if path != folder and not path.endswith("/")]


def _is_local_fault(error: Exception) -> bool:
    """Tell whether a download failed for lack of room, which is no fault of the store."""
    return isinstance(error, OSError) and error.errno in NO_ROOM


def _walk(
    folder: Location, skip: Callable[[str], bool], prefix: str = "", above: tuple[str, ...] = ()
) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield all that is not a folder, through symbolic links, but for those that lead back up."""
    above = above or (os.path.realpath(folder.url),)
    for entry in folder.entries():
        if not is_folder_entry(entry):
            yield prefix + entry.name, entry
        elif not skip(entry.name):
            real = os.path.join(above[-1], entry.name)
            if entry.is_symlink():
                real = os.path.realpath(entry.path)
                if any(Path(passed).is_relative_to(real) for passed in above):
                    continue
            yield from _walk(folder / entry.name, skip, f"{prefix}{entry.name}/", (*above, real))


def is_folder_entry(entry: os.DirEntry[str]) -> bool:
    """Tell whether an entry is a folder or a link to one. A link that leads to itself is neither."""
    try:
        return entry.is_dir()
    except OSError:
        return False


def _file_states(folder: Location) -> Iterator[tuple[str, int, int]]:
    """Yield the name, size and modification time of each file below a local folder."""
    for name, entry in _walk(folder, lambda name: False):
        try:
            state = entry.stat()
        except OSError as error:
            if entry.is_symlink():
                raise not_a_file(folder / name) from error
            if not isinstance(error, FileNotFoundError):  # else it was deleted after the listing
                raise InputError(f"{folder / name}: {error.strerror}; check its permissions") from error
        else:
            yield name, state.st_size, state.st_mtime_ns


class MissingError(InputError):
    """There is nothing at a location."""


def not_found(location: Location) -> InputError:
    """Return the error for a location at which there is nothing."""
    return MissingError(f"{location}: no such file or folder; check the path")


def not_a_file(location: Location) -> InputError:
    """Return the error that says what a local path is, if it is neither a regular file nor a folder."""
    if os.path.exists(location.url):
        return InputError(
            f"{location}: it is a pipe, a socket or a device, which can be read only once; save it to a file"
        )
    if os.path.islink(location.url):
        return InputError(
            f"{location}: it is a link to {os.readlink(location.url)}, which cannot be reached; "
            "restore that, or remove the link"
        )
    try:
        os.stat(location.url)
    except PermissionError:
        return InputError(f"{location}: you may not look into its folder; check the permissions")
    except (OSError, ValueError):
        pass
    return not_found(location)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """Return a sort key by which part2 comes before part10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if at % 2 else part.casefold() for at, part in enumerate(parts)], name


def digest(text: str) -> str:
    """Return a short hash of a text, fit for the name of a file."""
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:24]
