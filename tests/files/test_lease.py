"""The lock of a folder at a URL."""

import json
import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dclust.files import lease
from dclust.files.atomic import write_atomically
from dclust.files.lease import Lease, LockedError, LostLockError, is_leased
from dclust.files.locations import Location

TOKEN = "0123456789abcdef"


@pytest.fixture
def folder(tmp_path):
    location = Location.of(f"memory://{tmp_path.name}/run")
    yield location
    location.remove_tree()


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)


@pytest.fixture
def never_waiting(monkeypatch):
    monkeypatch.setattr(lease.time, "sleep", lambda _: pytest.fail("it waited"))


def leave_lease(folder, heartbeat, **record):
    write_atomically(folder / f".lease/{TOKEN}.owner", json.dumps(lease._this_process() | record).encode())
    write_atomically(folder / f".lease/{TOKEN}.heartbeat", str(heartbeat).encode())


def test_a_second_driver_is_refused_and_nothing_is_left(store):
    folder = store.location("run")
    with Lease(folder, "run"):
        assert is_leased(folder)
        with pytest.raises(LockedError, match=f"run: process {os.getpid()} on .* is writing"):
            Lease(folder, "run").__enter__()
    assert not is_leased(folder)
    assert not store.files()


def test_a_killed_driver_on_this_machine_holds_nobody_up(folder, never_waiting):
    with subprocess.Popen(["true"]) as ended:
        pass
    leave_lease(folder, time.time(), pid=ended.pid)
    assert not is_leased(folder)
    with Lease(folder, "run"):
        assert TOKEN not in str(folder.files())


def test_a_paused_driver_on_this_machine_keeps_its_lease(folder, never_waiting):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as idle:
        leave_lease(folder, 0, pid=idle.pid, started=lease.psutil.Process(idle.pid).create_time())
        with pytest.raises(LockedError, match=f"process {idle.pid} on"):
            Lease(folder, "run").__enter__()


@pytest.mark.parametrize("skew", [0, -3600, 3600])
def test_a_driver_elsewhere_counts_until_it_falls_silent_whatever_its_clock(folder, quick, monkeypatch, skew):
    leave_lease(folder, time.time() + skew, machine="another", host="node7")
    sleep = time.sleep

    def beat_meanwhile(seconds):
        write_atomically(folder / f".lease/{TOKEN}.heartbeat", str(time.time() + skew).encode())
        sleep(seconds)

    with monkeypatch.context() as patch:
        patch.setattr(lease.time, "sleep", beat_meanwhile)
        assert is_leased(folder)
        with pytest.raises(LockedError, match="on node7 is writing"):
            Lease(folder, "run").__enter__()
    began = time.monotonic()
    with Lease(folder, "run"):
        assert time.monotonic() - began >= lease.WATCHED_BEATS * lease.HEARTBEAT_SECONDS


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"pid": -1}', b"\xff"])
def test_a_damaged_lease_expires(folder, quick, damage):
    leave_lease(folder, "nan")
    for kind in ("owner", "heartbeat"):
        write_atomically(folder / f".lease/{TOKEN}.{kind}", damage)
    with Lease(folder, "run"):
        assert TOKEN not in str(folder.files())


def test_of_drivers_that_start_together_one_wins(store, quick):
    folder, together = store.location("run"), threading.Barrier(4, timeout=60)

    def attempt(_):
        together.wait()
        try:
            with Lease(folder, "run"):
                together.wait()
                return True
        except LockedError:
            together.wait()
            return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(attempt, range(4))) == 1


def test_the_heartbeat_goes_on_and_notices_a_successor(folder, quick):
    with Lease(folder, "run") as first:
        heartbeats, deadline = set(), time.monotonic() + 30
        while len(heartbeats) < 3:
            heartbeats.add(first._own("heartbeat").read_bytes())
            assert time.monotonic() < deadline
            time.sleep(0.01)
        lease._held.discard(first._token)  # so it counts as dead
        with Lease(folder, "run") as second:
            time.sleep(lease.WATCHED_BEATS * lease.HEARTBEAT_SECONDS)
            with pytest.raises(LostLockError, match="run: another driver took over"):
                first.check()
            second.confirm()


def test_a_driver_that_loses_its_lease_in_the_last_instant_cannot_commit(store):
    folder = store.location("run")

    def commit_after_a_takeover(first):
        with first.committing(folder / "summary.json", b"first"):
            lease._held.discard(first._token)
            with Lease(folder, "run") as second, second.committing(folder / "summary.json", b"second"):
                pass

    with Lease(folder, "run") as first, pytest.raises(LostLockError):
        commit_after_a_takeover(first)
    assert store.files("run") == {"summary.json": b"second"}
