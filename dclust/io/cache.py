"""The parse cache is a folder of parsed copies of files. It is bounded, and several processes may share it.

An entry is built under another name and renamed when it is whole. Whoever builds or uses it holds a shared
lock on its lease file, and only an entry that nobody holds is ever deleted.
"""

import errno
import os
import re
import secrets
import shutil
import tempfile
import time
import warnings
import weakref
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from dclust.errors import DclustWarning, InputError
from dclust.files.locations import NO_ROOM, Location, digest
from dclust.files.portable import despite_open_files, lock

DEFAULT_SIZE = "20GiB"
MAX_ENTRIES = 200
_NAME = re.compile(r"(?P<subject>[0-9a-f]{24}|scratch)-[0-9a-f]{24}")
_LEASE, _CHECKSUM = "lease", "checksum"

Build = Callable[[Path], None]  # writes the files of an entry into a folder


class NoRoomError(InputError):
    """Neither the cache nor the temporary folder can take an entry."""


class CacheEntry:
    """An entry is a folder that stays in the cache for as long as this object lives."""

    def __init__(self, folder: Path, *, new: bool = False) -> None:
        self.folder = folder
        self._hold(new=new)

    def _hold(self, *, new: bool = False) -> None:
        """Take the lease, or raise OSError if the entry is being evicted."""
        descriptor = os.open(self.folder / _LEASE, os.O_RDWR | (os.O_CREAT if new else 0))
        self.release = weakref.finalize(self, os.close, descriptor)
        lock(descriptor, shared=True)  # on a file system without locks, nothing is evicted either
        os.utime(self.folder / _LEASE)  # marks the use, and fails if the entry was evicted meanwhile

    def rename(self, folder: Path) -> None:
        """Move the entry, and go on holding it."""
        try:
            despite_open_files(lambda: self.folder.rename(folder), self.release)
            self.folder = folder
        finally:
            if not self.release.alive:
                self._hold()

    def delete_when_dropped(self) -> None:
        """Have the entry deleted with this object."""
        weakref.finalize(self, _delete, self.folder, self.release)

    def is_whole(self) -> bool:
        """Tell whether its files are as they were built."""
        try:
            return (self.folder / _CHECKSUM).read_bytes() == _checksum(self.folder)
        except OSError:
            return False

    def discard(self) -> None:
        """Delete the entry."""
        _delete(self.folder, self.release)
        self.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self.folder),)  # workers rely on the lease of the process that sent them


def entry(subject: str, state: str, build: Build) -> CacheEntry:
    """Return the entry for a subject in its present state.

    If there is none, it is built now, and replaces the entries for the subject's earlier states.
    """
    name = f"{digest(subject)}-{digest(state)}"
    # An entry may be absent, damaged or another user's. All that costs is the time to build it again.
    with suppress(OSError):
        found = CacheEntry(cache_folder() / name)
        if found.is_whole():
            return found
        found.discard()
    built = _built(build)
    folder = built.folder.with_name(name)
    try:
        (built.folder / _CHECKSUM).write_bytes(_checksum(built.folder))
        # In this order: a folder that another process has just put there has its lease.
        if folder.exists() and not (folder / _LEASE).exists():
            _delete(folder)
        built.rename(folder)
    except OSError:  # another process was quicker; this copy serves until it is dropped
        built.delete_when_dropped()
    _clean_up(folder.parent, folder.name)
    return built


def scratch_entry(build: Build) -> CacheEntry:
    """Build an entry that nobody else can find, and that is deleted with its last user."""
    built = _built(build)
    built.delete_when_dropped()
    return built


def lease_of(entry: CacheEntry) -> Location:
    """Return a file that every entry has, by which to try whether another machine sees the cache."""
    return Location.of(entry.folder / _LEASE)


def downloaded(location: Location) -> tuple[Location, CacheEntry]:
    """Return a local copy of a remote file, and the entry that keeps it."""
    copy = scratch_entry(lambda folder: location.download(folder / "copy"))
    return replace(location, url=str(copy.folder / "copy"), storage_options=None), copy


def seekable(location: Location) -> tuple[Location, CacheEntry | None]:
    """Return the file itself, or a copy if its server cannot send it from the middle."""
    return (location, None) if location.can_seek() else downloaded(location)


def _built(build: Build) -> CacheEntry:
    """Build an entry in the cache, or in the temporary folder if the cache cannot take it."""
    faults = []
    for find_root in (cache_folder, _temporary_folder):
        root = None
        try:
            root = find_root()
            built = _built_in(root, build)
        except OSError as error:
            is_own = root is None or str(error.filename).startswith(str(root))
            if not is_own and error.errno not in (*NO_ROOM, errno.EROFS):
                raise
            faults.append(f"{root or 'the cache'}: {error.strerror}")
        else:
            if faults:
                _warn_of_stand_in(faults[0])
            return built
    raise NoRoomError(
        f"{faults[0]}, and the temporary folder cannot be used either; free some room, "
        "or set DCLUST_CACHE to a folder that has it"
    )


def _warn_of_stand_in(fault: str) -> None:
    warnings.warn(
        f"{fault}, so a temporary folder stands in for the cache; set DCLUST_CACHE to keep parsed tables.",
        DclustWarning,
        stacklevel=2,
    )


def _built_in(root: Path, build: Build) -> CacheEntry:
    _clean_up(root)
    folder = root / f"scratch-{secrets.token_hex(12)}"
    folder.mkdir(mode=0o700)
    with ExitStack() as on_failure:
        on_failure.callback(shutil.rmtree, folder, ignore_errors=True)
        built = CacheEntry(folder, new=True)
        on_failure.callback(built.release)
        build(folder)
        (folder / _LEASE).write_bytes(b"%d" % sum(path.stat().st_size for path in folder.rglob("*")))
        on_failure.pop_all()
    return built


def _checksum(folder: Path) -> bytes:
    """Digest the names and contents of an entry's files. A crash can keep a size but lose the bytes."""
    total, buffer = 0, memoryview(bytearray(2**20))
    for path in sorted(folder.rglob("*")):
        if (name := path.relative_to(folder).as_posix()) not in (_LEASE, _CHECKSUM) and path.is_file():
            total = zlib.crc32(os.fsencode(name), total)
            with path.open("rb", buffering=0) as file:
                while length := file.readinto(buffer):
                    total = zlib.crc32(buffer[:length], total)
    return b"%08x" % total


def _clean_up(root: Path, newest: str = "") -> None:
    """Delete what dead processes left, outdated entries, and the least recently used past the limit."""
    entries = []
    with suppress(OSError):
        for folder in root.iterdir():
            with suppress(OSError):
                if name := _NAME.fullmatch(folder.name):
                    lease = folder / _LEASE
                    size = int(text) if (text := lease.read_bytes()[:20]).isdigit() else 0
                    entries.append((lease.stat().st_mtime, size, name["subject"], folder))
    room = size_limit()
    for rank, (used, size, subject, folder) in enumerate(sorted(entries, reverse=True)):
        # A new scratch folder is not locked in the instant after it is made.
        abandoned = subject == "scratch" and time.time() - used > 60
        outdated = newest.startswith(subject)
        surplus = (
            subject != "scratch"
            and folder.name != newest
            and (outdated or size > room or rank >= MAX_ENTRIES)
        )
        if not ((abandoned or surplus) and _evict(folder)):
            room -= size


def _evict(folder: Path) -> bool:
    """Delete an entry unless someone holds its lease, and tell whether it was deleted."""
    with suppress(OSError), (folder / _LEASE).open("r+b") as lease:
        if lock(lease.fileno()):
            _delete(folder, lease.close)
            return True
    return False


def _delete(folder: Path, release: Callable[[], object] = lambda: None) -> None:
    """Delete a folder, renaming it first so that nobody sees half an entry. `release` closes its lease."""
    renamed = folder.with_name(f"scratch-{secrets.token_hex(12)}")
    with suppress(OSError):
        despite_open_files(lambda: folder.rename(renamed), release)
        release()
        shutil.rmtree(renamed, ignore_errors=True)


def size_limit() -> int:
    """Return the bytes past which entries are deleted."""
    given = os.environ.get("DCLUST_CACHE_SIZE") or DEFAULT_SIZE
    try:
        return parse_bytes(given)
    except ValueError as error:
        raise InputError(f"DCLUST_CACHE_SIZE is {given!r}; give a size such as 50GiB") from error


def cache_folder() -> Path:
    """Return the folder of the cache, or a temporary one if that cannot be written.

    A cache at a URL holds only parsed tables (see `remote_cache`), so downloads then go to the usual folder.
    """
    given = Location.of(os.environ.get("DCLUST_CACHE") or ".")
    chosen = given.url if os.environ.get("DCLUST_CACHE") and not given.is_url else None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dclust"))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            return folder.absolute()
    except (OSError, RuntimeError):
        pass
    if chosen:
        _warn_of_stand_in(f"{chosen}: cannot be written")
    return _temporary_folder()


def _temporary_folder() -> Path:
    """Return this process's own stand-in for a cache that is read-only or full."""
    return Path(_temporary_directory().name)


@cache
def _temporary_directory() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="dclust-")
