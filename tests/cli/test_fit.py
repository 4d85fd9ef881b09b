import json
import os
import pty
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust.base.parameters import MISSING
from dclust.cli.console import ProgressLines
from dclust.cli.fit import fit
from dclust.data.scaling import SCALES
from tests.support import blobs, labels_in, mixed_frame

ROWS = blobs()[0]


def files_in(folder):
    paths = (path for path in Path(folder).rglob("*") if str(path) != "run/log.jsonl")
    return {str(path): path.is_file() and path.read_bytes() for path in paths}


def test_the_run_folder_holds_what_the_estimator_finds(command):
    np.save("rows.npy", ROWS)
    result = command("fit", "rows.npy", "-k", 5, "--seed", 3, "--out", "runs/a")
    model = dclust.KMeans(5, random_state=3).fit(ROWS)
    summary = json.loads(Path("runs/a/summary.json").read_text())
    assert (summary["format_version"], summary["n_rows"], summary["n_clusters"]) == (1, 2000, 5)
    assert (summary["inertia"], summary["scale"]) == (model.inertia_, "none")
    assert summary["sizes"] == np.bincount(model.labels_).tolist()
    stored = zarr.open_array("runs/a/labels.zarr", mode="r")
    assert (stored.dtype, stored.fill_value) == (np.int32, -1)
    np.testing.assert_array_equal(stored[:], model.labels_)
    np.testing.assert_array_equal(
        np.loadtxt("runs/a/centers.csv", delimiter=",", skiprows=1), model.cluster_centers_
    )
    np.testing.assert_array_equal(dclust.load("runs/a").predict(ROWS), model.labels_)
    assert "5 clusters" in result.stdout
    assert "not scaled" in result.stdout
    assert "Pass 1" in result.stderr
    assert "\x1b" not in result.stderr
    assert sorted(os.listdir()) == ["rows.npy", "runs"]


@pytest.mark.parametrize("method", ["kmeans", "kprototypes"])
def test_a_table_is_z_scored_and_its_centers_are_in_its_own_units(command, method):
    frame, groups = mixed_frame()
    frame.assign(noise=np.random.default_rng(0).random(len(frame))).to_csv("people.csv", index=False)
    result = command("fit", "people.csv", "-k", 3, "--ignore", "noise", "--method", method, "--out", "run")
    assert "z-scored" in result.stdout
    assert adjusted_rand_score(groups, labels_in("run")) > 0.7
    centers = pd.read_csv("run/centers.csv")
    assert list(centers) == list(frame)
    np.testing.assert_allclose(centers.income, frame.income.groupby(labels_in("run")).mean(), rtol=1e-3)
    frame[::-1].iloc[:, ::-1].to_csv("new.csv", index=False)
    command("predict", "run", "new.csv", "--out", "labeled.csv")
    np.testing.assert_array_equal(pd.read_csv("labeled.csv").cluster, labels_in("run")[::-1])


def test_text_in_the_centers_is_no_formula(command):
    pd.DataFrame({"=name": ["=1+1", "@x"] * 9, "v": [-1.5, -9] * 9}).to_csv("t.csv", index=False)
    command("fit", "t.csv", "-k", 2, "--out", "run")
    assert sorted(Path("run/centers.csv").read_text().split()) == ["'=1+1,-1.5", "'=name,v", "'@x,-9.0"]


def test_threads_processes_and_an_address_agree(command, client):
    command("generate", "rows.zarr", "--rows", "90k", "--columns", 5, "-k", 6, "--spread", 1)
    places = {
        "one": ["--threads", 1],
        "local": ["--cluster", "local"],
        "far": ["--cluster", client.scheduler.address],
    }
    command("fit", "rows.zarr", "-k", 6, "--out", "plain")
    for name, flags in places.items():
        command("fit", "rows.zarr", "-k", 6, "--memory", "64MiB", "--out", name, *flags)
        np.testing.assert_array_equal(labels_in(name), labels_in("plain"))
        assert Path(name, "centers.csv").read_text() == Path("plain/centers.csv").read_text()
    command("predict", "plain", "rows.zarr", "--out", "again.zarr", *places["far"])
    np.testing.assert_array_equal(zarr.open_array("again.zarr", mode="r")[:], labels_in("plain"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("typo.zarr -k 2", "typo.zarr"),
        ("empty.npy -k 2", "no rows"),
        ("rows.npy -k 2001", "2,001 clusters cannot be made of 2,000 rows"),
        ("infinite.npy -k 2", "infinite.npy: row 2000 (counting from 0), column x1"),
        ("huge.npy -k 2", "too large to square"),
        ("rows.npy -k 2 --weights x0", "negative"),
        ("rows.npy -k 0", "n_clusters is 0"),
        ("rows.npy -k many", "many"),
        ("rows.npy -k 2 --param max_itr=3", "did you mean 'max_iter'"),
        ("rows.npy -k 2 --param max_iter", "KEY=VALUE"),
        ("rows.npy -k 2 --param random_state=null", "can be repeated"),
        ("rows.npy -k 2 --memory lots", "memory is 'lots'"),
        ("rows.npy -k 2 --cluster thread", "--cluster is 'thread'"),
        ("rows.npy -k 2 --scale log", "--scale"),
        ("rows.npy -k 2 --ignore x7", "no column 'x7'"),
    ],
)
def test_bad_input_is_one_line_and_creates_nothing(command, arguments, words):
    extra = {"rows": ROWS[:0], "infinite": [[0, np.inf, 0]], "huge": [[1e300, 0, 0]]}
    for name, rows in extra.items():
        np.save(name, np.vstack([ROWS, rows]))
    np.save("empty", ROWS[:0])
    before = files_in(".")
    result = command("fit", *arguments.split(), "--out", "runs/a", exit_code=2)
    assert words in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert files_in(".") == before


def test_a_scheduler_that_does_not_answer(command, monkeypatch):
    monkeypatch.setattr("dclust.deploy.shell.CONNECT_SECONDS", 1)
    np.save("rows.npy", ROWS)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        result = command("fit", "rows.npy", "-k", 2, "--out", "run", "--cluster", address, exit_code=2)
    assert f"{address}: no Dask scheduler answers" in result.stderr
    assert os.listdir() == ["rows.npy"]


def test_overwrite_replaces_only_what_dclust_wrote(command):
    np.save("rows.npy", ROWS)
    command("fit", "rows.npy", "-k", 2, "--out", "run")
    mine = [Path("run", folder, "notes.txt") for folder in (".", "model", "labels.zarr")]
    for path in mine:
        path.write_text("mine")
    before = files_in("run")
    assert "--overwrite" in command("fit", "rows.npy", "-k", 3, "--out", "run", exit_code=2).stderr
    command("fit", "rows.npy", "-k", 9999, "--out", "run", "--overwrite", exit_code=2)
    assert files_in("run") == before
    command("fit", "rows.npy", "-k", 3, "--out", "run", "--overwrite")
    assert labels_in("run").max() == 2
    assert len(files_in("run")) == len(before)
    assert all(path.read_text() == "mine" for path in mine)


@pytest.mark.parametrize("name", ["summary.json", "centers.csv", "model"])
def test_files_that_only_look_like_a_run_are_kept(command, name):
    np.save("rows.npy", ROWS)
    Path(name).write_text("{}")
    assert (
        "did not write"
        in command("fit", "rows.npy", "-k", 2, "--out", ".", "--overwrite", exit_code=2).stderr
    )
    assert Path(name).read_text() == "{}"


def test_predict_refuses_other_columns(command):
    np.save("rows.npy", ROWS)
    np.save("narrow.npy", ROWS[:, :2])
    command("fit", "rows.npy", "-k", 2, "--out", "run")
    assert "fitted on 3" in command("predict", "run", "narrow.npy", "--out", "out.csv", exit_code=2).stderr
    assert "no saved model" in command("predict", "typo", "rows.npy", "--out", "out.csv", exit_code=2).stderr
    assert not Path("out.csv").exists()


def test_a_terminal_gets_a_bar(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    ours, theirs = pty.openpty()
    arguments = [sys.executable, "-m", "dclust", "fit", "rows.npy", "-k", "2", "--out", "run"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        arguments, cwd=tmp_path, env=environment, stdout=subprocess.DEVNULL, stderr=theirs
    ) as process:
        os.close(theirs)
        shown = b""
        while process.poll() is None or not shown:
            try:
                shown += os.read(ours, 4096)
            except OSError:
                break
    os.close(ours)
    assert process.returncode == 0
    assert "━" in shown.decode(errors="replace")


def test_help_loads_no_heavy_library():
    script = "import sys, dclust.cli; dclust.cli.main(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "dclust.cli.fit" in loaded
    assert not {"numpy", "dask", "numba", "sklearn", "zarr", "pyarrow"} & set(loaded)


@pytest.mark.parametrize("source", [".", "**/*.csv"])
def test_a_folder_gives_all_of_its_data_and_none_of_our_results(command, source):
    for year in ("2023", "2024"):
        Path(year).mkdir()
        pd.DataFrame(ROWS[:300], columns=list("abc")).to_csv(f"{year}/rows.csv", index=False)
    Path("2024/summary.json").write_text('{"exported": 300}')
    for run in ("first", "2023", "third"):
        command("fit", source, "-k", 3, "--out", run)
        assert len(labels_in(run)) == 600


def test_the_flags_offer_every_choice_of_the_library():
    """The command spells them out, so that --help need not import the library."""
    choices = {flag.name: tuple(getattr(flag.type, "choices", ())) for flag in fit.params}
    assert choices["scale"] == SCALES
    assert choices["missing"] == MISSING.names


@pytest.mark.parametrize(("n_rows", "shown"), [(500, ""), (200_000, "Pass 1\nSearching a sample\n")])
def test_progress_is_held_back_only_until_a_large_input_has_been_read(n_rows, shown, capsys, monkeypatch):
    monkeypatch.setattr("dclust.cli.console.SECONDS_HELD_BACK", 3600)
    lines = ProgressLines()
    lines.begin("Pass 1", n_rows)
    lines.advance(n_rows)
    assert capsys.readouterr().err == ""
    lines.begin("Searching a sample", None)
    assert capsys.readouterr().err == shown
