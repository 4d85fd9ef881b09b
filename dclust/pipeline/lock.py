"""One driver to a folder. The system drops the lock when its owner dies, however that happens.

Some file systems have no locks, or have them on some nodes only. There the lock file's record decides: it
names the owner, who touches it for as long as it lives.
"""

import fcntl
import os
import re
import secrets
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dclust.errors import DclustWarning, InputError

LOCK = ".lock"
PATIENCE_SECONDS = 1  # `status` holds the lock for an instant
SETTLE_SECONDS = 0.2  # for a rival's record to show, where nothing can be locked
HEARTBEAT_SECONDS = 10
STALE_SECONDS = 60  # an owner on another machine who is silent for so long has died
_RECORD = re.compile(r"process (?P<pid>\d{1,9}) on (?P<host>.*)(?P<unlocked>\nwithout a lock)?")


@contextmanager
def locked(folder: Path, place: str) -> Iterator[None]:
    path, deadline = folder / LOCK, time.monotonic() + PATIENCE_SECONDS
    while (handle := _acquire(path)) is None:
        if time.monotonic() > deadline:
            owner = _read(path).partition("\n")[0] or "another process"
            raise InputError(f"{place}: {owner} is writing a run there; wait for it, or choose another --out")
        time.sleep(0.05)
    released = threading.Event()
    heartbeat = threading.Thread(target=_touch_until, args=(path, released), name="dclust-lock", daemon=True)
    try:
        heartbeat.start()
        yield
    finally:
        released.set()
        path.unlink(missing_ok=True)
        os.close(handle)


def is_locked(folder: Path) -> bool:
    path = folder / LOCK
    try:
        with path.open("rb") as file:
            return _has_unseen_owner(path, _flock(file.fileno(), fcntl.LOCK_SH))
    except BlockingIOError:
        return True
    except OSError:
        return False


def _acquire(path: Path) -> int | None:
    handle, is_ours = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), False
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            has_lock = _flock(handle, fcntl.LOCK_EX)
            # The last owner may have removed the file between our opening and locking it.
            if os.path.samestat(os.fstat(handle), path.stat()) and not _has_unseen_owner(path, has_lock):
                is_ours = _claim(path, handle, has_lock)
    finally:
        if not is_ours:
            os.close(handle)
    return handle if is_ours else None


def _flock(handle: int, mode: int) -> bool:
    """Return False if the file system has no locks. Raises BlockingIOError if another holds this one."""
    try:
        fcntl.flock(handle, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # each file system has its own number for it: ENOSYS, ENOLCK, EINVAL, 524 and more
        return False
    return True


def _claim(path: Path, handle: int, has_lock: bool) -> bool:
    """Write our record. Of drivers that do so at once without a lock, the last one wins."""
    record = f"process {os.getpid()} on {socket.gethostname()}"
    if not has_lock:
        record += f"\nwithout a lock {secrets.token_hex(8)}\n"
    with suppress(OSError):  # a full disk may refuse it
        os.ftruncate(handle, 0)
        os.write(handle, record.encode())
        if not has_lock:
            os.fsync(handle)
    if has_lock:
        return True
    time.sleep(SETTLE_SECONDS)
    if _RECORD.match(found := _read(path)) and not found.startswith(record):
        return False
    warnings.warn(
        f"{path.parent}: this file system has no locks, so a second run there may go unnoticed",
        DclustWarning,
        stacklevel=2,
    )
    return True


def _has_unseen_owner(path: Path, has_lock: bool) -> bool:
    """Tell whether the record names a living owner whom the file system's locks cannot show."""
    record = _RECORD.match(_read(path))
    if record is None or (has_lock and not record["unlocked"]):
        return False
    touched = path.stat().st_mtime
    if record["host"] != socket.gethostname():
        return time.time() < touched + STALE_SECONDS
    with suppress(psutil.Error):
        owner = psutil.Process(int(record["pid"]))
        is_same = owner.create_time() < touched + HEARTBEAT_SECONDS  # and not a later one with its id
        return bool(is_same and owner.status() != psutil.STATUS_ZOMBIE)
    return False


def _read(path: Path) -> str:
    with suppress(OSError), path.open(errors="replace") as file:
        return file.read(400)
    return ""


def _touch_until(path: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)
