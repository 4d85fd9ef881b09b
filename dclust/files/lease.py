"""A `Lease` is the lock of a folder at a URL, where no operating system notices that its owner has died.

It asks only that the store lists a file as soon as it is written, as S3, Google's and Azure's stores do. It
needs no conditional writes, which many other stores lack or ignore. Each contender has its own files in the
folder `.lease`, named by a random token:

- `TOKEN.owner` is written once. Whoever then lists no other owner holds the lease. Of two contenders, at
  least one sees the other, and withdraws.
- `TOKEN.heartbeat` is written again and again. A contender who watches it stand still removes `TOKEN.owner`,
  which revokes the lease for good.
- `TOKEN.commit` is the file that will make the output whole, such as a run's summary.

An owner who has lost the lease may not know it, for instance after its machine was suspended. So it is fenced
off twice. It starts a write only if its last heartbeat is more recent than a contender's watch is long. And
it commits by copying `TOKEN.commit` within the store, which fails once a successor has removed that file.
"""

import json
import os
import random
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import psutil

from dclust.errors import InputError
from dclust.files.atomic import copy_file, is_partial, this_machine, write_atomically
from dclust.files.faults import UnreachableError
from dclust.files.layout import LEASE, check_shape, parse_json
from dclust.files.locations import Location, MissingError

HEARTBEAT_SECONDS = 2.0
TRUSTED_BEATS = 2  # for so long after a heartbeat, the owner writes without asking the store again
WATCHED_BEATS = 3  # a contender watches at least so long, since the two clocks may disagree
EXPIRY_BEATS = 8  # an owner who is silent for so long has died
MAX_ROUNDS = 8  # of contenders that start together
_FILE = re.compile(r"[0-9a-f]{16}\.(owner|heartbeat|commit)")
_OWNER_SHAPE = {"pid": range(1, 2**31), "host": str, "machine": str, "started": int | float}

_held: set[str] = set()  # the tokens of this process


class LockedError(InputError):
    """Another process holds a folder's lock."""

    @classmethod
    def by(cls, owner: str, place: object) -> Self:
        """Return the error that refuses a second driver."""
        return cls(f"{place}: {owner} is writing a run there; wait for it, or choose another --out")


class LostLockError(UnreachableError):
    """This process was silent for so long that another took its lock. It may write nothing more."""


class Lease:
    """The lock of a folder at a URL. As a context manager, it is taken, kept alive and released."""

    def __init__(self, folder: Location, place: str) -> None:
        """`place` is what messages call the folder."""
        self._files, self._place, self._token = folder / LEASE, place, secrets.token_hex(8)
        self._confirmed, self._is_lost = 0.0, False
        self._checking, self._released = threading.Lock(), threading.Event()
        self._heart = threading.Thread(target=self._beat_until_released, name="dclust-lease", daemon=True)

    def __enter__(self) -> Self:
        _held.add(self._token)
        try:
            self._acquire()
        except BaseException as error:
            _held.discard(self._token)
            if not isinstance(error, LockedError | UnreachableError):
                self._withdraw()
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._is_lost = True
        _held.discard(self._token)
        with suppress(InputError):  # then the lease expires
            self._own("owner").unlink()
            self._heart.join(HEARTBEAT_SECONDS)
            self._withdraw()

    def check(self) -> None:
        """Raise LostLockError unless the lease is still ours. This seldom costs a request."""
        with self._checking:
            # The wall clock, because the monotonic one stands still while a machine is suspended.
            beats_ago = (time.time() - self._confirmed) / HEARTBEAT_SECONDS
            if not self._is_lost and not 0 <= beats_ago < TRUSTED_BEATS:
                self._beat()
        self._raise_if_lost()

    def confirm(self) -> None:
        """Like `check`, but always ask the store."""
        self._look_for_own_record()
        self._raise_if_lost()

    @contextmanager
    def committing(self, target: Location, content: bytes) -> Iterator[None]:
        """Write a file after the work inside, in a way that fails if the lease has been lost meanwhile."""
        write_atomically(self._own("commit"), content)
        self.confirm()  # so any successor comes later, and finds the file to remove
        yield
        try:
            copy_file(self._own("commit"), target)
        except MissingError:
            self.confirm()
            raise

    def _raise_if_lost(self) -> None:
        if self._is_lost:
            raise LostLockError(
                f"{self._place}: another driver took over while this one was silent; see `dclust status`"
            )

    def _acquire(self) -> None:
        record = json.dumps(_this_process()).encode()
        for attempt in range(MAX_ROUNDS):
            for token in _owners(self._files.files()):
                self._revoke_if_dead(_Owner(self._files, token))
            started = time.time()
            write_atomically(self._own("heartbeat"), str(started).encode())
            write_atomically(self._own("owner"), record)
            names = self._files.files()
            if _owners(names) == [self._token]:
                self._confirmed = started
                left = {name for name in names if _FILE.fullmatch(name) and not name.startswith(self._token)}
                # Removing a file of our own shows now, and not at the commit, if removing is forbidden.
                self._files.remove(left | {self._own("commit").name})
                return
            self._withdraw()
            time.sleep(random.uniform(0, HEARTBEAT_SECONDS * (attempt + 1) / MAX_ROUNDS))
        raise LockedError.by("another process", self._place)

    def _revoke_if_dead(self, owner: "_Owner") -> None:
        """Revoke another's lease, or raise LockedError if its owner lives."""
        if owner.is_alive():
            raise LockedError.by(str(owner), self._place)
        (self._files / f"{owner.token}.owner").unlink()
        if owner.read_heartbeat() not in (owner.heartbeat, None):  # it woke just now, and may write a while
            time.sleep(HEARTBEAT_SECONDS * WATCHED_BEATS)

    def _withdraw(self) -> None:
        self._own("owner").unlink()
        self._files.remove(self._own(kind).name for kind in ("heartbeat", "commit"))
        self._files.remove_if_empty()

    def _beat(self) -> None:
        started = time.time()
        write_atomically(self._own("heartbeat"), str(started).encode())
        self._look_for_own_record()
        self._confirmed = started

    def _look_for_own_record(self) -> None:
        if not self._is_lost and self._own("owner").read_if_present() is None:
            self._is_lost = True

    def _beat_until_released(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS) and not self._is_lost:
            with suppress(InputError):  # the next write meets the same fault, and reports it
                self._beat()

    def _own(self, kind: str) -> Location:
        return self._files / f"{self._token}.{kind}"


class _Owner:
    """A process that has written its name into a lease folder."""

    def __init__(self, files: Location, token: str) -> None:
        self._files, self.token = files, token
        self.heartbeat, self._record = self.read_heartbeat(), self._read_record()

    def __str__(self) -> str:
        record = self._record
        return f"process {record['pid']} on {record['host'][:100]}" if record else "another process"

    def is_alive(self, *, trusting_clocks: bool = False) -> bool:
        """Tell whether the owner lives: at once if it is on this machine, and else by its heartbeat.

        With `trusting_clocks`, a recent heartbeat is enough, and the next one is not waited for.
        """
        if self._record is None:
            return False
        if (is_running := self._is_running_here()) is not None:
            return is_running
        silent_beats = 0.0
        with suppress(ValueError):
            silent_beats = max(0.0, (time.time() - float(self.heartbeat or b"")) / HEARTBEAT_SECONDS)
        if trusting_clocks and silent_beats < EXPIRY_BEATS:
            return True
        deadline = time.monotonic() + HEARTBEAT_SECONDS * max(EXPIRY_BEATS - silent_beats, WATCHED_BEATS)
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if self.read_heartbeat() != self.heartbeat:
                return self._read_record() is not None
        return False

    def read_heartbeat(self) -> bytes | None:
        return (self._files / f"{self.token}.heartbeat").read_if_present(100)

    def _read_record(self) -> dict[str, Any] | None:
        """Return who the owner is. The record is empty if it is damaged, and None if the owner has left."""
        if (text := (self._files / f"{self.token}.owner").read_if_present(1000)) is None:
            return None
        with suppress(ValueError):
            check_shape(record := parse_json(text), _OWNER_SHAPE)
            return dict(record)
        return {}

    def _is_running_here(self) -> bool | None:
        """Tell whether the owner's process runs, or return None if this machine cannot know."""
        if not self._record or self._record["machine"] != this_machine():
            return None
        if self._record["pid"] == os.getpid():
            return self.token in _held
        try:
            process = psutil.Process(self._record["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            # Another time of creation means a later process with the same id, or a clock that was set.
            return abs(process.create_time() - self._record["started"]) < 1 or None
        except psutil.Error as error:
            return False if isinstance(error, psutil.NoSuchProcess) else None


def is_leased(folder: Location) -> bool:
    """Tell whether a living process holds the lease of a folder."""
    files = folder / LEASE
    return any(_Owner(files, token).is_alive(trusting_clocks=True) for token in _owners(files.files()))


def is_lease_folder(files: Location) -> bool:
    """Tell whether a folder holds nothing but the files of leases."""
    return all(_FILE.fullmatch(name) or is_partial(name) for name in files.files())


def _owners(names: list[str]) -> list[str]:
    """Return the tokens of the owners in a listing of a lease folder."""
    return [
        name.removesuffix(".owner") for name in names if _FILE.fullmatch(name) and name.endswith(".owner")
    ]


def _this_process() -> dict[str, Any]:
    started = psutil.Process().create_time()
    return {"pid": os.getpid(), "host": socket.gethostname(), "machine": this_machine(), "started": started}
