"""No command writes over an input, a run or a file of the user's, and a killed one is cleared up after."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import dclust
from dclust.engine.progress import reporting_to
from dclust.files import atomic
from dclust.files.layout import MANIFEST
from tests.support import STORED, Interrupting, blobs, labels_in

FIT = ["fit", "data/a.csv", "--no-report", "--out", "run"]
JOB = "input: {input}\nsteps: {{a: {{use: kmeans, n_clusters: 2}}}}\nreport: false\n"


@pytest.fixture
def rows(command):
    Path("data").mkdir()
    pd.DataFrame(blobs()[0][:60, :3], columns=list("abc")).to_csv("data/a.csv", index=False)


@pytest.fixture
def run(rows, command):
    command(*FIT, "-k", 3)


def contents(folder="."):
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != "log.jsonl")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def plant(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    return list(map(Path, names))


def test_no_output_replaces_an_input_or_a_part_of_a_run(run, command):
    command("convert", "data/a.csv", "a.zarr")
    command("fit", "a.zarr", "-k", 3, "--no-report", "--out", "of-store")
    shutil.copy("data/a.csv", "new.csv")
    os.symlink("data/a.csv", "soft.csv")
    os.link("data/a.csv", "hard.csv")
    os.symlink("a.zarr", "soft.zarr")
    os.symlink("run", "alias")
    os.mkfifo("pipe.csv")
    Path("linked").mkdir()
    os.symlink("../run/centers.csv", "linked/rows.csv")
    Path("job.yaml").write_text(JOB.format(input="run/centers.csv"))
    dclust.load("run").save("saved")
    before = contents()
    for words, arguments in {
        "write over the input": [
            "export of-store --out a.zarr",
            "export of-store --out soft.zarr",
            "export of-store/steps/kmeans --out a.zarr",
            "export run --out data/../data/a.csv",
            "export run --out soft.csv",
            "export run --out hard.csv",
            "predict run new.csv --out data/a.csv",
            "predict run/model new.csv --out data/a.csv",
            "predict run new.csv --out new.csv",
            "predict run data/*.csv --out hard.csv",
            "predict run a.zarr/numbers --out a.zarr",
            "convert soft.zarr a.zarr",
            "fit run/centers.csv -k 2 --out run",
            "fit run/steps/*/centers.csv -k 2 --out alias",
            "fit linked -k 2 --out run",
            "update run run/centers.csv --out run",
            "run job.yaml --out run",
            "submit job.yaml --out run",
        ],
        "write into the input": [
            "predict run data --out data/labeled.csv",
            "predict saved data/*.parquet --out data/labeled.parquet",
            "export of-store --out a.zarr/labeled.csv",
            "fit a.zarr -k 2 --out a.zarr/run",
            "fit run/labels.zarr -k 2 --out run",
            "consensus run/steps/kmeans/labels.zarr of-store --out run",
        ],
        "a part of the run": [
            "predict run new.csv --out run/centers.csv",
            "predict saved new.csv --out alias/labels.zarr",
            "export run --out run/steps/kmeans/centers.csv",
            "export run --out run/confidence.zarr",
            "export run --out of-store/labels.zarr/rows.csv",
            "convert new.csv run/labels.zarr",
            "generate run/centers.csv --rows 9",
            "generate rows.npy --rows 9 --truth run/labels.zarr",
            "fit new.csv -k 2 --out run/model",
            "fit new.csv -k 2 --out run/steps/kmeans",
        ],
        "one of the members": ["consensus run/steps/kmeans of-store --out alias"],
        "a Zarr store": ["fit new.csv -k 2 --out a.zarr"],
        "a saved model": ["fit new.csv -k 2 --out saved"],
        "a pipe": ["export run --out pipe.csv"],
        "names the same file": ["generate rows.zarr --rows 9 --truth rows.zarr/truth.csv"],
    }.items():
        for line in arguments:
            assert words in command(*line.split(), "--overwrite", exit_code=2).stderr, line
    assert (
        "a part of the run" in command("report", "run", "--out", "of-store/report.html", exit_code=2).stderr
    )
    for place in ("run", "run/model", "alias/steps/kmeans", "a.zarr"):
        with pytest.raises(dclust.InputError, match="choose another"):
            dclust.load("saved").save(place)
    assert contents() == before


def test_outputs_may_lie_beside_inputs_and_results(run, command):
    command("export", "run", "--out", "run/labeled.csv")
    command("predict", "run/steps/kmeans", "data", "--out", "run/steps/kmeans/labeled.csv")
    command("convert", "data", "data/all.zarr")
    dclust.load("run").save("run/copy")
    command("fit", "run/labeled.csv", "-k", 2, "--no-report", "--out", "run", "--overwrite")
    assert pd.read_csv("run/labeled.csv").cluster.max() == dclust.load("run/copy").n_clusters_ - 1 == 2


USERS_FILES = [
    "run/steps/mine/centers.csv",
    "run/steps/kmeans/tree/tree.nwk",
    "run/steps/kmeans/confidence.zarr/zarr.json",
    "run/tree/tree.nwk",
    "run/labels.zarr/c/7",
    "run/model/arrays-0123456789abcdef.npz",
    "run/model.json",
]


@pytest.mark.parametrize("stored", ["new", "with the stored manifest", "without a manifest"])
def test_overwrite_removes_the_whole_run_and_nothing_else(rows, command, stored):
    if stored == "new":
        command(*FIT, "-k", 3)
    else:
        shutil.copytree(STORED / "run-v1", "run")
    if stored == "with the stored manifest":
        shutil.copy(STORED / "manifest-v1.json", Path("run", MANIFEST))
    mine = plant(*USERS_FILES)
    command(*FIT, "-k", 2, "--overwrite")
    command(*FIT[:-1], "fresh", "-k", 2)
    assert [path.read_text() for path in mine] == ["mine"] * len(mine)
    assert set(contents("run")) == {*contents("fresh"), *(name.removeprefix("run/") for name in USERS_FILES)}
    assert dclust.load("run").n_clusters_ == 2


def test_a_file_of_the_users_in_the_way_stops_the_run_until_it_is_moved(run, command):
    (mine,) = plant("run/steps/kprototypes/centers.csv")
    before, again = labels_in("run"), [*FIT, "-k", 2, "--method", "kprototypes", "--overwrite"]
    assert "centers.csv: dclust did not write it" in command(*again, exit_code=2).stderr
    assert mine.read_text() == "mine"
    np.testing.assert_array_equal(labels_in("run"), before)
    mine.unlink()
    command(*again)
    assert labels_in("run").max() == 1


@pytest.mark.parametrize("name", ["run/.checkpoint/notes.txt", "data/.lock"])
def test_files_with_the_names_of_temporary_ones_are_kept(run, command, name):
    (mine,) = plant(name)
    assert "did not write" in command(*FIT[:-1], mine.parts[0], "--overwrite", exit_code=2).stderr
    assert mine.read_text() == "mine"


def test_nothing_is_removed_through_a_link_or_by_a_false_manifest(run, command):
    shutil.move("run/steps/kmeans", "kept")
    os.symlink("../../kept", "run/steps/kmeans")
    mine = [*plant("run/notes.txt", "outside.txt"), Path("run/mine.zarr/c/0")]
    manifest = json.loads(Path("run", MANIFEST).read_text())
    zarr.create_array("run/mine.zarr", data=np.arange(1, 5))
    manifest["files"] += ["mine.zarr/zarr.json", "mine.zarr/c/0"]
    manifest["files"] += ["notes.txt", "../outside.txt", str(mine[1].absolute())]
    Path("run", MANIFEST).write_text(json.dumps(manifest))
    before = contents("kept")
    assert "did not write" in command(*FIT, "-k", 2, "--overwrite", exit_code=2).stderr
    command(*FIT, "-k", 2, "--method", "kprototypes", "--overwrite")
    assert contents("kept") == before
    assert all(path.exists() for path in mine)


@pytest.mark.parametrize("has_manifest", [True, False])
def test_an_unfinished_run_is_replaced_without_the_users_files(rows, command, has_manifest):
    steps = {"a": {"use": "kmeans", "n_clusters": 2}}
    passes = dclust.Pipeline({"input": "data", "steps": steps, "report": False}).run("calm")["passes"]
    keys = {"input": "data", "steps": steps | {"b": {"use": "consensus", "of": ["a"]}}, "report": False}
    with reporting_to(Interrupting(passes + 1)), pytest.raises(KeyboardInterrupt):
        dclust.Pipeline(keys).run("run")
    assert Path("run/steps/a/centers.csv").exists()
    if not has_manifest:
        Path("run", MANIFEST).unlink()
    plant("run/steps/mine/centers.csv")
    command(*FIT, "-k", 3, "--overwrite")
    assert sorted(os.listdir("run/steps")) == ["kmeans", "mine"]


@pytest.mark.parametrize("name", ["c/notes.txt", "c/9", "numbers/notes.txt", "weights/zarr.json"])
def test_a_store_with_a_file_of_the_users_is_not_replaced(run, command, name):
    for arguments in (["convert", "data/a.csv", "a.zarr"], ["export", "run", "--out", "b.zarr"]):
        command(*arguments)
        command(*arguments, "--overwrite")
        (mine,) = plant(f"{arguments[-1]}/{name}")
        assert "did not write" in command(*arguments, "--overwrite", exit_code=2).stderr
        assert mine.exists()


def test_a_foreign_store_is_not_replaced_whatever_it_is_called(run, command):
    zarr.create_array("labels.zarr", data=np.ones(3, np.int32), attributes={"dclust": "is what I use"})
    assert (
        "did not write" in command("export", "run", "--out", "labels.zarr", "--overwrite", exit_code=2).stderr
    )


WRITER = """
import pathlib, sys
from dclust.cli.console import stopping_on_signals
from dclust.files.atomic import replacing
with stopping_on_signals(), replacing(pathlib.Path("out.csv")) as partial:
    partial.write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_the_partial_files_of_a_killed_writer_go_and_those_of_a_live_one_stay(command, number):
    script = f"import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL){WRITER}"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        command("generate", "first.npy", "--rows", 9)
        assert b"half" in contents().values()
        writer.send_signal(number)
        writer.wait()
    assert len(os.listdir()) == (2 if number == signal.SIGKILL else 1)
    command("generate", "second.npy", "--rows", 9)
    assert sorted(os.listdir()) == ["first.npy", "second.npy"]


def test_partial_files_from_another_machine_go_only_when_long_untouched(tmp_path):
    partial = tmp_path / ".dclust-00000000-999999999-0123456789ab.partial"
    (old,) = plant(partial / "old" / "out.csv")  # moved aside for a successor that never arrived
    atomic.remove_abandoned(tmp_path)
    assert old.exists()
    for path in (old, old.parent, partial):
        os.utime(path, (0, 0))
    atomic.remove_abandoned(tmp_path)
    assert contents(tmp_path) == {"out.csv": b"mine"}
