"""A run folder has a lock that admits one driver, and a log with one JSON object on each line.

The driver is the process that runs the pipeline. `dclust status` reads both files to say how a run stands.

The system drops the lock when its owner dies, however that happens. But some file systems have no locks, or
have them on some nodes only. There the lock file's text decides: it names the owner, who touches the file for
as long as it lives. At a URL the lock is a `Lease`.
"""

import json
import os
import re
import secrets
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol

import psutil

from dclust.engine.progress import ProgressListener
from dclust.errors import DclustWarning, InputError
from dclust.files.atomic import write_atomically
from dclust.files.layout import CHECKPOINT, LOCK, Optional, check_shape, parse_json
from dclust.files.lease import Lease, LockedError, is_leased
from dclust.files.locations import AnyPath, Location
from dclust.files.portable import despite_open_files, lock, open_descriptor

PATIENCE_SECONDS = 1  # `status` holds the lock for an instant
SETTLE_SECONDS = 0.2  # for a rival's record to show, where nothing can be locked
HEARTBEAT_SECONDS = 10
STALE_SECONDS = 60  # an owner on another machine who is silent for so long has died
_RECORD = re.compile(r"process (?P<pid>\d{1,9}) on (?P<host>.*)(?P<unlocked>\nwithout a lock)?")

SECONDS_BETWEEN_PROGRESS = 2
SECONDS_BETWEEN_UPLOADS = 1  # of the log, at a URL
_FIRST_LINE = b'{"time": "0000-00-00T00:00:00.000+00:00", "event": "started"'
# The shape of every event, and the further fields of some.
_EVENT = {"event": str, "time": Optional(str), "reason": Optional(str), "share": Optional(int | float)}
_FIELDS: dict[str, dict[str, Any]] = {
    "steps": {"names": [str]},
    "steps finished": {"names": [str]},
    "pass": {"number": int},
}


# The lock.


class Lock(Protocol):
    """What the holder of a folder's lock can do with it."""

    def check(self) -> None:
        """Raise LostLockError if another driver has taken over. This is quick."""

    def confirm(self) -> None:
        """Like `check`, but certain."""

    def committing(self, target: Location, content: bytes) -> AbstractContextManager[None]:
        """Write the file that makes an output whole, after the work inside, unless the lock is lost."""


class _FileLock:
    """The lock of a local folder, which is never taken from an owner that lives."""

    def check(self) -> None:
        pass

    def confirm(self) -> None:
        pass

    @contextmanager
    def committing(self, target: Location, content: bytes) -> Iterator[None]:
        staged = target.parent / CHECKPOINT / target.name
        write_atomically(staged, content)  # first, so that a full disk shows before anything is replaced
        yield
        despite_open_files(lambda: os.replace(staged, target))


def locked(folder: AnyPath, place: str) -> AbstractContextManager[Lock]:
    """Hold the folder's lock, or raise an InputError that begins with `place` if another driver has it."""
    location = Location.of(folder)
    return Lease(location, place) if location.is_url else _locked_file(Path(location), place)


@contextmanager
def _locked_file(folder: Path, place: str) -> Iterator[Lock]:
    path, deadline = folder / LOCK, time.monotonic() + PATIENCE_SECONDS
    while (handle := _acquire(path)) is None:
        if time.monotonic() > deadline:
            owner = _read(path).partition("\n")[0] or "another process"
            raise LockedError.by(owner, place)
        time.sleep(0.05)
    released = threading.Event()
    heartbeat = threading.Thread(target=_touch_until, args=(path, released), name="dclust-lock", daemon=True)
    try:
        heartbeat.start()
        yield _FileLock()
    finally:
        released.set()
        # On Windows the file stays if the next driver has opened it already.
        with open(handle, "rb") as file, suppress(PermissionError):
            despite_open_files(lambda: path.unlink(missing_ok=True), file.close)


def is_locked(folder: AnyPath) -> bool:
    """Return whether a living driver holds the folder's lock."""
    if (location := Location.of(folder)).is_url:
        return is_leased(location)
    path = Path(location, LOCK)
    try:
        with path.open("rb") as file:
            return _has_unseen_owner(path, lock(file.fileno(), shared=True))
    except BlockingIOError:
        return True
    except OSError:
        return False


def _acquire(path: Path) -> int | None:
    """Try once to take the lock. Return the open lock file's descriptor, or None if another has the lock."""
    handle, is_ours = open_descriptor(path, os.O_RDWR | os.O_CREAT), False
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            has_lock = lock(handle)
            # The last owner may have removed the file between our opening and locking it.
            if os.path.samestat(os.fstat(handle), path.stat()) and not _has_unseen_owner(path, has_lock):
                is_ours = _claim(path, handle, has_lock)
    finally:
        if not is_ours:
            os.close(handle)
    return handle if is_ours else None


def _claim(path: Path, handle: int, has_lock: bool) -> bool:
    """Write this process's name in the lock file, and return whether the lock is now ours.

    Of drivers that do so at once on a file system without locks, the last one wins.
    """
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
    """Return whether the lock file names a living owner whom the file system's locks cannot show."""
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
    with suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
        return file.read(400)
    return ""


def _touch_until(path: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)


# The log.


class Log:
    """Writes a run's events to its log. It is also a progress listener, and passes progress on to `inner`."""

    def __init__(self, path: Location, inner: ProgressListener) -> None:
        self.path, self.inner = path, inner
        self._total, self._done, self._noted = 0, 0, 0.0
        self._remote = _RemoteLog(path) if path.is_url else None

    def start(self, **fields: Any) -> None:
        """Log the start of a new attempt at the run."""
        if not self._remote:
            with open(self.path, "a+b") as file:
                file.seek(max(file.tell() - 1, 0))
                if file.read(1) not in (b"", b"\n"):  # the last driver died in the middle of a line
                    file.write(b"\n")
        self.write("started", **fields)

    def write(self, event: str, **fields: Any) -> None:
        """Append one event, with the present time."""
        line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event, **fields}
        if self._remote:
            self._remote.append(event, json.dumps(line).encode())
        else:
            with open(self.path, "a", encoding="utf-8", newline="") as file:
                file.write(json.dumps(line) + "\n")

    def close(self) -> None:
        """Write nothing more."""
        if self._remote:
            self._remote.close()

    def begin(self, title: str, total: int | None) -> None:
        self.inner.begin(title, total)
        self._total, self._done, self._noted = total or 0, 0, time.monotonic()
        self.write("stage", title=title)

    def advance(self, amount: int) -> None:
        self.inner.advance(amount)
        self._done += amount
        if self._total and time.monotonic() - self._noted > SECONDS_BETWEEN_PROGRESS:
            self._noted = time.monotonic()
            self.write("progress", share=round(min(self._done / self._total, 1), 4))


class _RemoteLog:
    """A log at a URL. A store cannot append, so the whole file is uploaded again.

    Frequent events are uploaded by a thread, a moment later, so that no pass waits for them.
    """

    def __init__(self, path: Location) -> None:
        self._path, self._lines = path, (path.read_if_present() or b"").splitlines()
        self._last_event, self._is_behind = "", False
        self._uploading, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._upload_until_closed, name="dclust-log", daemon=True).start()

    def append(self, event: str, line: bytes) -> None:
        if self._path.fence:  # a driver that has lost its lock stops here, even in the middle of a pass
            self._path.fence()
        if event == self._last_event == "progress":  # or the file would grow by megabytes a day
            self._lines[-1] = line
        else:
            self._lines.append(line)
        self._last_event, self._is_behind = event, True
        if event not in ("stage", "progress", "pass"):
            self._upload()

    def close(self) -> None:
        self._closed.set()
        with self._uploading:
            self._is_behind = False

    def _upload(self) -> None:
        with self._uploading:
            if self._is_behind and not self._closed.is_set():
                self._is_behind = False
                try:
                    write_atomically(self._path, b"\n".join([*self._lines, b""]))
                except BaseException:
                    self._is_behind = True
                    raise

    def _upload_until_closed(self) -> None:
        while not self._closed.wait(SECONDS_BETWEEN_UPLOADS):
            with suppress(InputError):  # the run's next write meets the same fault, and reports it
                self._upload()


def read_attempts(path: Location) -> list[list[dict[str, Any]]]:
    """Return the events of each attempt, without the lines that a kill or a full disk has damaged."""
    attempts: list[list[dict[str, Any]]] = []
    for line in (path.read_if_present() or b"").splitlines():
        with suppress(ValueError, KeyError, TypeError, IndexError):
            event = parse_json(line)
            check_shape(event, _EVENT | _FIELDS.get(event["event"], {}))
            if event["event"] == "started":
                attempts.append([])
            attempts[-1].append(event)
    return attempts


def is_log(path: Location) -> bool:
    """Return whether a file is a run's log, even if a full disk has cut its first line short."""
    with suppress(OSError):
        if (start := path.read_if_present(len(_FIRST_LINE))) is not None:
            return _FIRST_LINE.startswith(re.sub(rb"\d", b"0", start.partition(b"\n")[0]))
    return False
