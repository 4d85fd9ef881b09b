"""This module deals with two kinds of fault in stored files.

A fault that may pass, such as a busy server or a dropped connection, is met by `retry`.

A change of the input while it is in use is found by comparing it with a `Snapshot`. Nothing else would find
it: Zarr reads a deleted chunk as its fill value, and a rewritten file reads like any other.
"""

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, TypeVar

from dclust.errors import InputError

Result = TypeVar("Result")

MAX_ATTEMPTS = 12
FIRST_PAUSE_SECONDS = 0.01
MAX_WAIT_SECONDS = 60  # in all, since a library may have retries of its own and a server may ask for pauses
_TRANSIENT_STATUSES = {408, 425, 429, 500, 502, 503, 504}
# These are known by name, because aiohttp is optional and derives them from no built-in error.
_DROPPED_CONNECTIONS = {"ServerDisconnectedError", "ClientPayloadError", "ClientOSError"}
# S3 blames the client for an upload that stalled, or whose last answer was lost. A new one may succeed.
_BROKEN_UPLOAD = re.compile(r"\((RequestTimeout|IncompleteBody|NoSuchUpload)\)")
_EXPIRED = re.compile(
    r"(?i)(token|credentials?)\b.{0,60}\bexpired|expired ?(token|credential)|TokenRefreshRequired"
)
# After a check, this many times its duration passes before the next. A store of very many chunks is slow to
# list, and the checks between passes then take no more than 5% of the time.
PAUSE_FACTOR = 20


class UnreachableError(InputError):
    """A remote store refused a request, or kept failing. Any retries that could help have been made."""


def retry(call: Callable[[], Result], attempts_for: Callable[[Exception], int]) -> Result:
    """Call until it succeeds, with growing pauses. `attempts_for` says how many calls an error is worth."""
    deadline, attempt = time.monotonic() + MAX_WAIT_SECONDS, 0
    while True:
        attempt += 1
        try:
            return call()
        except Exception as error:
            pause = max(min(2**attempt, 100) * FIRST_PAUSE_SECONDS, _requested_pause(error))
            if attempt >= attempts_for(error) or (attempt > 1 and time.monotonic() + pause > deadline):
                raise
            time.sleep(min(pause, MAX_WAIT_SECONDS))


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, then the one that it was raised from, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    """Return the status of the HTTP response behind an error, if there was one."""
    return next((status for status in map(_own_status, causes(error)) if isinstance(status, int)), None)


def _own_status(error: BaseException) -> object:
    """Return the status from where aiohttp, botocore, Azure's library or gcsfs keeps it."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if type(error).__module__.startswith("gcsfs."):
        return getattr(error, "code", None)
    return getattr(error, "status", None) or getattr(error, "status_code", None)


def has_expired(error: BaseException) -> bool:
    """Tell whether a remote store's error says that the credentials have expired."""
    # A file may be called anything, and the error for a missing one quotes its name.
    return not isinstance(error, FileNotFoundError) and any(
        _EXPIRED.search(str(cause)) for cause in causes(error)
    )


def is_transient(error: BaseException) -> bool:
    """Tell whether a remote store's error is one that a later attempt may not meet."""
    if (status := http_status(error)) is not None:
        return status in _TRANSIENT_STATUSES or any(
            _BROKEN_UPLOAD.search(str(each)) for each in causes(error)
        )
    return any(
        isinstance(cause, ConnectionError | TimeoutError) or type(cause).__name__ in _DROPPED_CONNECTIONS
        for cause in causes(error)
    )


def _requested_pause(error: BaseException) -> float:
    """Return the seconds in a response's Retry-After header, or 0."""
    for cause in causes(error):
        if (seconds := str((getattr(cause, "headers", None) or {}).get("Retry-After"))).isdecimal():
            return float(seconds)
    return 0


@dataclass(frozen=True)
class Snapshot:
    """A snapshot is the state of a file or store when it was opened.

    An array that reads the file keeps the snapshot in a field, where `snapshots_in` finds it.
    """

    read_state: Callable[[], str]
    state: str
    message: str  # for the error when the state differs
    seconds: float = field(default=0.0, compare=False)  # that it took to read the state
    linked_path: str | None = None  # of a file that the input only points to, as an HDF5 link does

    def check(self) -> None:
        """Raise an InputError if the state is no longer the same."""
        if self.read_state() != self.state:
            raise InputError(self.message)


class ChangeCheck:
    """A change check compares the files and stores behind a table with their snapshots.

    Used in a `with` block around the reading of the rows, it checks when the block ends.
    """

    def __init__(self, table: Any) -> None:
        self._snapshots = list(dict.fromkeys(snapshots_in(table)))
        self._due = time.monotonic() + PAUSE_FACTOR * sum(own.seconds for own in self._snapshots)

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        # A change of the input is the likely cause of any error too, and the better message.
        if error is None or (isinstance(error, Exception) and not isinstance(error, UnreachableError)):
            self.run()

    def run(self) -> None:
        """Raise an InputError if any of them has changed."""
        started = time.monotonic()
        for snapshot in self._snapshots:
            snapshot.check()
        ended = time.monotonic()
        self._due = ended + PAUSE_FACTOR * (ended - started)

    def run_if_due(self) -> None:
        """Run the check, unless the last one was so recent that checking would slow the work."""
        if time.monotonic() >= self._due:
            self.run()


def snapshots_in(value: Any) -> Iterator[Snapshot]:
    """Yield the snapshots of a table or array, through any views that are dataclasses."""
    if isinstance(value, Snapshot):
        yield value
    elif isinstance(value, tuple) and value and is_dataclass(value[0]):
        for item in value:
            yield from snapshots_in(item)
    elif is_dataclass(value):
        for member in fields(value):
            yield from snapshots_in(getattr(value, member.name, None))
