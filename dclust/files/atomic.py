"""An output appears whole or not at all, and what a killed writer left behind is removed.

Every output is first written beside its final place as a partial file or folder, and then renamed. A
partial's hidden name holds its writer's host and process id, so the next writer can tell if it is abandoned.
"""

import atexit
import fcntl
import hashlib
import os
import re
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Whether a process on another machine lives cannot be asked, so its files must lie untouched for this long.
MIN_IDLE_SECONDS = 24 * 3600
_PARTIAL = re.compile(r"\.dclust-(?P<host>[0-9a-f]{8})-(?P<pid>[0-9]{1,9})-[0-9a-f]{12}\.partial")
_NEW, _OLD = "new", "old"


def write_atomically(path: Path, content: bytes | list[bytes], mode: int = 0o666) -> None:
    """Replace a small file in one step. Its folder must exist."""
    partial = path.with_name(_partial_name())
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            _mark_in_use(file.fileno())
            file.writelines(content if isinstance(content, list) else [content])
            file.flush()
            os.fsync(file.fileno())
            partial.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path at which to write a file or a folder, which replaces `path` if all goes well."""
    target = Path(os.path.realpath(path))
    with scratch_folder(target.parent) as scratch:
        (scratch / _NEW).mkdir()
        yield (partial := scratch / _NEW / path.name)
        if target.is_dir() or (partial.is_dir() and target.exists()):  # these cannot be replaced in one step
            (scratch / _OLD).mkdir()
            target.rename(scratch / _OLD / target.name)
        partial.replace(target)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder in `parent`. If this process is killed, the next writer there removes it."""
    created = [each for each in (parent, *parent.parents) if not each.exists()]
    remove_abandoned(parent)
    scratch, handle = parent / _partial_name(), None
    try:
        scratch.mkdir(parents=True)
        _mark_in_use(handle := os.open(scratch, os.O_RDONLY))
        yield scratch
    except BaseException:
        # A chunk that one of Zarr's threads is still writing would bring the folder back.
        atexit.register(shutil.rmtree, scratch.absolute(), ignore_errors=True)
        raise
    finally:
        _discard(scratch)
        if handle is not None:
            os.close(handle)
        with suppress(OSError):  # they are not empty if the output has arrived
            for each in created:
                each.rmdir()


def remove_abandoned(folder: Path) -> None:
    """Remove the partial files in a folder whose writers have died."""
    with suppress(OSError):
        for name in filter(is_partial, os.listdir(folder)):
            with suppress(OSError):
                if _is_abandoned(folder / name):
                    _discard(folder / name)


def is_partial(name: str) -> bool:
    """Return whether a file's name is that of an output which is still being written, or was abandoned."""
    return _PARTIAL.fullmatch(name) is not None


def _partial_name() -> str:
    return f".dclust-{_host()}-{os.getpid()}-{secrets.token_hex(6)}.partial"


def _host() -> str:
    return hashlib.sha256(os.fsencode(socket.gethostname())).hexdigest()[:8]


def _mark_in_use(handle: int) -> None:
    """Lock a partial, to show that its writer lives even if its process id is that of a container."""
    with suppress(OSError):  # not every file system has locks
        fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _is_abandoned(path: Path) -> bool:
    """Return whether a partial is unlocked, and its writer has died or has long left it untouched."""
    handle = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # without locks, the writer's name and the age of its files decide
        pass
    finally:
        os.close(handle)
    writer = _PARTIAL.fullmatch(path.name)
    if writer and writer["host"] == _host() and not _is_alive(int(writer["pid"])):
        return True
    return all(time.time() - each.lstat().st_mtime > MIN_IDLE_SECONDS for each in (path, *path.rglob("*")))


def _is_alive(pid: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _discard(partial: Path) -> None:
    """Remove a partial. An old output that was moved into it, and never replaced, is first put back."""
    with suppress(OSError):
        if not partial.is_dir():
            partial.unlink()
            return
        for old in (partial / _OLD).glob("*"):
            if not os.path.lexists(partial.parent / old.name):
                old.rename(partial.parent / old.name)
        shutil.rmtree(partial, ignore_errors=True)
