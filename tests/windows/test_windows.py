"""dclust keeps within the limits of Windows, as far as another system can show that."""

import ast
import ntpath
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import dclust
from dclust.files import locations, portable
from dclust.files.guard import output_location
from dclust.files.locations import Location

HERE = Path(__file__).parent
SIMULATED = {
    "PYTHONPATH": os.pathsep.join([str(HERE / "simulation"), str(HERE.parents[1])]),
    "PYTHONIOENCODING": "cp1252:surrogateescape",
    "PYTHONWARNDEFAULTENCODING": "1",
}
simulates = pytest.mark.skipif(sys.platform != "linux", reason="the simulation reads /proc")


def run_simulated(folder, *arguments):
    environment = os.environ | SIMULATED
    options = {"capture_output": True, "encoding": "cp1252", "errors": "replace", "timeout": 600}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, **options)


@simulates
def test_whole_commands_work(tmp_path):
    done = run_simulated(tmp_path, HERE / "job.py")
    assert done.returncode == 0, done.stderr
    assert "All commands worked." in done.stderr


@simulates
@pytest.mark.parametrize(
    ("code", "error"),
    [
        ("import fcntl", "No module named 'fcntl'"),
        ("import signal; signal.SIGHUP", "SIGHUP"),
        ("import os; file = open('a', 'wb'); os.rename('a', 'b')", "being used"),
        ("open('a', 'w')", "EncodingWarning"),
    ],
)
def test_the_simulation_stops_what_windows_would(tmp_path, code, error):
    done = run_simulated(tmp_path, "-c", f"__name__ = 'dclust.example'; {code}")
    assert done.returncode == 1
    assert error in done.stderr


def test_no_module_imports_a_posix_one_as_it_loads():
    """The commands above do not reach every module."""
    posix = {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
    for path in Path(dclust.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert posix.isdisjoint([getattr(node, "module", ""), *(each.name for each in node.names)]), (
                    path
                )


def test_locks_are_shared_or_exclusive_and_leave_the_file_readable(tmp_path):
    (path := tmp_path / "lock").write_bytes(b"owner")
    with path.open("rb") as third:
        with path.open("rb") as first, path.open("rb") as second:
            assert portable.lock(first.fileno(), shared=True)
            assert portable.lock(second.fileno(), shared=True)
            with pytest.raises(BlockingIOError):
                portable.lock(third.fileno())
        assert portable.lock(third.fileno())
        with path.open("rb") as late, pytest.raises(BlockingIOError):
            portable.lock(late.fileno(), shared=True)
        assert path.read_bytes() == third.read() == b"owner"


def test_a_run_s_lock_is_the_one_that_the_first_release_takes(command):
    fcntl = pytest.importorskip("fcntl")
    from dclust.pipeline.log import locked

    with locked(".", "run"), open(".lock", "rb") as theirs, pytest.raises(BlockingIOError):
        fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
    with open(".lock", "wb") as theirs:
        fcntl.flock(theirs, fcntl.LOCK_EX)
        with pytest.raises(dclust.InputError, match="is writing"), locked(".", "run"):
            pass


@pytest.fixture
def windows_paths(monkeypatch):
    monkeypatch.setattr(portable, "IS_WINDOWS", True)
    monkeypatch.setattr(locations, "os", SimpleNamespace(**vars(os) | {"path": ntpath}))


@pytest.mark.parametrize(
    ("given", "folders"),
    [
        (r"C:\data\rows.csv", ["C:/data", "C:/"]),
        ("C://data/rows.csv", ["C:/data", "C:/"]),
        ("file:///C:/data/rows.csv", ["C:/data", "C:/"]),
        (r"\\server\share\data\rows.csv", ["//server/share/data", "//server/share/"]),
    ],
)
def test_drives_and_backslashes_make_local_paths(windows_paths, given, folders):
    location = output_location(given)
    assert (location.is_url, location.name, location.url) == (False, "rows.csv", f"{folders[0]}/rows.csv")
    assert [folder.url for folder in location.parents] == folders
    assert Location.of("s3://bucket/rows.csv").is_url


@pytest.mark.parametrize("name", ["nul", "CON.csv", "run 12:30", "what?.csv"])
def test_a_name_that_windows_reserves_is_refused(windows_paths, name):
    with pytest.raises(dclust.InputError, match="Windows allows no file called"):
        output_location(f"C:\\runs\\{name}\\part")
    assert output_location("C:\\runs\\console.csv").name == "console.csv"


def test_submit_says_that_it_cannot_work(command, monkeypatch):
    monkeypatch.setattr("dclust.pipeline.detached.IS_WINDOWS", True)
    Path("pipeline.yaml").write_text("input: rows.csv\nsteps: {main: {use: kmeans}}\n")
    assert "use `dclust run`" in command("submit", "pipeline.yaml", "--out", "run", exit_code=2).output
