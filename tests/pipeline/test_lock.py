import errno
import fcntl
import os
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dclust.errors import DclustWarning, InputError
from dclust.pipeline import log
from dclust.pipeline.log import LOCK, is_locked, locked

pytestmark = pytest.mark.filterwarnings("ignore:.*has no locks")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(log, "PATIENCE_SECONDS", 0)


def without_locks(patch, number=errno.ENOSYS):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    patch.setattr(fcntl, "flock", refuse)


def assert_held(folder, owner):
    assert is_locked(folder)
    with pytest.raises(InputError, match=f"run: process {owner}.* is writing"), locked(folder, "run"):
        pass


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EINVAL, errno.EACCES, 524])
def test_a_second_driver_is_refused_without_locks(number, tmp_path, monkeypatch):
    without_locks(monkeypatch, number)
    with pytest.warns(DclustWarning, match="has no locks"), locked(tmp_path, "run"):
        assert_held(tmp_path, os.getpid())
    assert not is_locked(tmp_path)
    assert not list(tmp_path.iterdir())


def test_nodes_with_and_without_locks_see_each_other(tmp_path, monkeypatch):
    with locked(tmp_path, "run"):
        without_locks(monkeypatch)
        assert_held(tmp_path, os.getpid())
    with locked(tmp_path, "run"):
        monkeypatch.undo()
        assert_held(tmp_path, os.getpid())


def test_the_record_of_a_killed_driver_holds_nobody_up(tmp_path, monkeypatch):
    without_locks(monkeypatch)
    with subprocess.Popen(["true"]) as ended:
        pass
    (tmp_path / LOCK).write_text(f"process {ended.pid} on {socket.gethostname()}\nwithout a lock")
    assert not is_locked(tmp_path)
    with locked(tmp_path, "run"):
        assert_held(tmp_path, os.getpid())


def test_a_driver_elsewhere_counts_until_it_falls_silent(tmp_path, monkeypatch):
    without_locks(monkeypatch)
    (tmp_path / LOCK).write_text("process 7 on another-node\nwithout a lock")
    assert_held(tmp_path, "7 on another-node")
    os.utime(tmp_path / LOCK, (0, time.time() - log.STALE_SECONDS - 1))
    monkeypatch.setattr(log, "HEARTBEAT_SECONDS", 0.01)
    with locked(tmp_path, "run"):
        os.utime(tmp_path / LOCK, (0, 0))
        deadline = time.monotonic() + 30
        while not (tmp_path / LOCK).stat().st_mtime:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_of_drivers_that_start_together_one_wins(tmp_path, monkeypatch):
    without_locks(monkeypatch)
    monkeypatch.setattr(log, "SETTLE_SECONDS", 1)
    together = threading.Barrier(4, timeout=60)

    def attempt(_):
        together.wait()
        try:
            with locked(tmp_path, "run"):
                together.wait()
                return True
        except InputError:
            together.wait()
            return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(attempt, range(4))) == 1
