"""One driver to a folder. The system drops the lock when its owner dies, however that happens."""

import errno
import fcntl
import os
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dclust.errors import DclustWarning, InputError

LOCK = ".lock"
PATIENCE_SECONDS = 1  # `status` holds the lock for an instant


@contextmanager
def locked(folder: Path, place: str) -> Iterator[None]:
    path, deadline = folder / LOCK, time.monotonic() + PATIENCE_SECONDS
    while (handle := _acquire(path)) is None:
        if time.monotonic() > deadline:
            owner = "another process"
            with suppress(OSError):
                owner = path.read_text(errors="replace")[:200] or owner
            raise InputError(f"{place}: {owner} is writing a run there; wait for it, or choose another --out")
        time.sleep(0.05)
    try:
        with suppress(OSError):  # only a courtesy, which a full disk may refuse
            os.ftruncate(handle, 0)
            os.write(handle, f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield
    finally:
        path.unlink(missing_ok=True)
        os.close(handle)


def is_locked(folder: Path) -> bool:
    try:
        with (folder / LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def _acquire(path: Path) -> int | None:
    handle = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last owner may have removed the file between our opening and locking it.
        if os.path.samestat(os.fstat(handle), path.stat()):
            return handle
    except (BlockingIOError, FileNotFoundError):
        pass
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            os.close(handle)
            raise
        message = f"{path.parent}: this file system has no locks; see that only one run writes there"
        warnings.warn(message, DclustWarning, stacklevel=2)
        return handle
    os.close(handle)
    return None
