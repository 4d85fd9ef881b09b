"""The folder of parsed copies of files: bounded, and safe for several processes at once.

An entry is built under another name and renamed when it is whole. Whoever builds or uses it holds a shared
lock on its lease file, and only an entry that nobody holds is ever deleted.
"""

import errno
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from dclust.data.locations import digest
from dclust.errors import InputError

DEFAULT_SIZE = "20GiB"
_MOST_ENTRIES = 200
_NAME = re.compile(r"(?P<subject>[0-9a-f]{24}|scratch)-[0-9a-f]{24}")
_LEASE = "lease"

Build = Callable[[Path], None]


class Entry:
    """A folder that stays in the cache for as long as this object lives."""

    def __init__(self, folder: Path, *, new: bool = False) -> None:
        self.folder = folder
        descriptor = os.open(folder / _LEASE, os.O_RDWR | (os.O_CREAT if new else 0))
        self.release = weakref.finalize(self, os.close, descriptor)
        with suppress(OSError):  # on a file system without locks, nothing is evicted either
            _lock(descriptor, alone=False)
        os.utime(folder / _LEASE)  # marks the use, and fails if the entry was evicted meanwhile

    def discard(self) -> None:
        _delete(self.folder)
        self.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self.folder),)  # workers rely on the lease of the process that sent them


def entry(subject: str, state: str, build: Build) -> Entry:
    """The entry for a subject in its present state; built now, in place of older ones, if there is none."""
    folder = cache_folder() / f"{digest(subject)}-{digest(state)}"
    with suppress(FileNotFoundError):
        return Entry(folder)
    built = _built(build)
    # In this order: a folder that another process has just put there has its lease.
    if folder.exists() and not (folder / _LEASE).exists():
        _delete(folder)
    try:
        built.folder = built.folder.rename(folder)
    except OSError:  # another process was quicker; this copy serves until it is dropped
        weakref.finalize(built, _delete, built.folder)
    _sweep(folder.parent, folder.name)
    return built


def scratch_entry(build: Build) -> Entry:
    """An entry that nobody else can find, deleted with its last user."""
    built = _built(build)
    weakref.finalize(built, _delete, built.folder)
    return built


def _built(build: Build) -> Entry:
    root = cache_folder()
    _sweep(root)
    folder = root / f"scratch-{secrets.token_hex(12)}"
    folder.mkdir(mode=0o700)
    built = Entry(folder, new=True)
    try:
        build(folder)
        (folder / _LEASE).write_text(str(sum(path.stat().st_size for path in folder.rglob("*"))))
    except BaseException as error:
        built.discard()
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(
                f"{root}: the disk is full; free some, or set DCLUST_CACHE to a larger one"
            ) from error
        raise
    return built


def _sweep(root: Path, newest: str = "") -> None:
    """Delete what dead processes left, outdated entries, and the least recently used past the limit."""
    entries = []
    for folder in root.iterdir():
        with suppress(OSError, ValueError):
            if name := _NAME.fullmatch(folder.name):
                lease = folder / _LEASE
                entries.append((lease.stat().st_mtime, int(lease.read_text() or 0), name["subject"], folder))
    room = _size_limit()
    for rank, (used, size, subject, folder) in enumerate(sorted(entries, reverse=True)):
        # A new scratch folder is not locked in the instant after it is made.
        abandoned = subject == "scratch" and time.time() - used > 60
        outdated = newest.startswith(subject)
        surplus = (
            subject != "scratch"
            and folder.name != newest
            and (outdated or size > room or rank >= _MOST_ENTRIES)
        )
        if not ((abandoned or surplus) and _evict(folder)):
            room -= size


def _evict(folder: Path) -> bool:
    with suppress(OSError), (folder / _LEASE).open("r+b") as lease:
        _lock(lease.fileno(), alone=True)
        _delete(folder)
        return True
    return False


def _lock(descriptor: int, *, alone: bool) -> None:
    """Windows needs no lock: it refuses to rename a folder in which a file is open."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)


def _delete(folder: Path) -> None:
    """Renamed first, so that nobody sees half an entry."""
    with suppress(OSError):
        shutil.rmtree(folder.rename(folder.with_name(f"scratch-{secrets.token_hex(12)}")), ignore_errors=True)


def _size_limit() -> int:
    given = os.environ.get("DCLUST_CACHE_SIZE") or DEFAULT_SIZE
    try:
        return parse_bytes(given)
    except ValueError as error:
        raise InputError(f"DCLUST_CACHE_SIZE is {given!r}; give a size such as 50GiB") from error


def cache_folder() -> Path:
    chosen = os.environ.get("DCLUST_CACHE")
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dclust"))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            return folder.absolute()
    except (OSError, RuntimeError):
        pass
    if chosen:
        raise InputError(f"{chosen}: the cache cannot be written there; set DCLUST_CACHE to another folder")
    return Path(_temporary_folder().name)


@cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    """For containers whose home folder is read-only."""
    return tempfile.TemporaryDirectory(prefix="dclust-")
