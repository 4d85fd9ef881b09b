"""These functions hide how files differ between POSIX systems and Windows: in locks, renaming and names.

The locks are not those of a library, because the cache needs shared ones, a lock file's text must stay
readable, and on POSIX they must be the `flock` that earlier releases take.
"""

import os
import re
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

IS_WINDOWS = os.name == "nt"
# Nobody may read the bytes that Windows has locked, so these lie far beyond the end of a lock file.
_LOCKED_BYTES = range(2**30, 2**31 - 1)
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1)  # in seconds. A virus scanner opens each new file for a moment.
_RESERVED = re.compile(r'(?is)(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?|.*[<>:"|?*\x00-\x1f].*')


def open_descriptor(path: str | os.PathLike[str], flags: int) -> int:
    """Open a file in order to lock it. Where the system can, it follows no link and waits for no pipe."""
    for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"):
        flags |= getattr(os, name, 0)
    return os.open(path, flags, 0o666)


def lock(descriptor: int, *, shared: bool = False) -> bool:
    """Lock a file until it is closed, or return False if the file system cannot.

    It does not wait, but raises BlockingIOError if another's lock is in the way.
    """
    try:
        if fcntl := _module("fcntl"):
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        elif msvcrt := _module("msvcrt"):
            _lock_bytes(msvcrt, descriptor, shared)
        else:
            return False
    except BlockingIOError:
        raise
    except OSError:  # each file system has its own number for it: ENOSYS, ENOLCK, EINVAL, 524 and more
        return False
    return True


def _lock_bytes(msvcrt: Any, descriptor: int, shared: bool) -> None:
    """Lock a file on Windows, where Python has only exclusive locks on ranges of bytes.

    Those who share the lock each take one random byte of a range, and an exclusive lock takes all of it.
    """
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, secrets.choice(_LOCKED_BYTES) if shared else _LOCKED_BYTES.start, os.SEEK_SET)
    try:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1 if shared else len(_LOCKED_BYTES))
    except PermissionError as error:
        raise BlockingIOError(error.errno, error.strerror) from error
    finally:
        os.lseek(descriptor, position, os.SEEK_SET)


@cache
def _module(name: str) -> Any:
    """Return a module of the standard library, or None on a system that lacks it."""
    with suppress(ImportError):
        return import_module(name)
    return None


def despite_open_files(change: Callable[[], object], close: Callable[[], object] = lambda: None) -> None:
    """Rename or remove a file or a folder, which Windows refuses while it is open.

    `close` gives up this process's own hold on it. That is done only if need be, since it also ends the lock.
    """
    with suppress(PermissionError):
        change()
        return
    close()
    for pause in _PAUSES if IS_WINDOWS else ():
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    change()


def with_slashes(path: str) -> str:
    """Return a local path with / between its parts, which every system reads and a URL has too."""
    if not IS_WINDOWS:
        return path
    # The path of a file:// URL has a slash before the drive. Two slashes after it would look like a URL.
    return re.sub(r"^/?([A-Za-z]:)/+", r"\1/", path.replace("\\", "/"))


def reserved_name_in(path: str) -> str | None:
    """Return the first part of a path that no file can be called on this system, such as NUL on Windows."""
    parts = re.sub(r"^(//\?/)?[A-Za-z]:", "", with_slashes(path)).split("/") if IS_WINDOWS else ()
    return next(filter(_RESERVED.fullmatch, parts), None)
