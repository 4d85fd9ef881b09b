import json
import os
import shlex
import socket
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

import dclust
from dclust.pipeline.detached import submitted_state
from tests.deploy.support import SHIPPED
from tests.support import blobs

ROWS = blobs()[0]
PBS = SHIPPED / "pbs.yaml"


@pytest.fixture(autouse=True)
def pipeline(command, tmp_path, monkeypatch):
    np.save("rows.npy", ROWS)
    Path("p.yaml").write_text(
        "input: {path: rows.npy}\nsteps: {a: {use: kmeans, n_clusters: 2}}\noutput: runs/a"
    )
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    pretend("qsub", "echo 'the queue is full' >&2; exit 1")


def pretend(program, script):
    Path(program).write_text(f"#!/bin/sh\n{script}\n")
    Path(program).chmod(0o755)


def test_a_detached_driver_finishes_the_run(command):
    run = Path("it's $(a)")
    command("submit", "p.yaml", "--out", run, "--set", "steps.a.n_clusters=5", "--threads", 1)
    record = json.loads((run / "submitted.json").read_text())
    assert os.getsid(record["pid"]) == record["pid"]
    assert submitted_state(run) == "running"
    assert f"kill {record['pid']}" in command("submit", "p.yaml", "--out", run, exit_code=2).stderr
    deadline = time.monotonic() + 300
    while submitted_state(run) != "ended" and time.monotonic() < deadline:
        time.sleep(0.1)
    assert "5 clusters" in (run / "driver.out").read_text()
    np.testing.assert_array_equal(
        zarr.open_array(run / "labels.zarr", mode="r"), dclust.KMeans(5).fit_predict(ROWS)
    )
    assert (run / "driver.sh").stat().st_mode & 0o077 == 0


def test_a_batch_job_is_submitted_from_the_run_folder(command):
    pretend("qsub", "cat > received; echo 17.server")
    said = command("submit", "p.yaml", "--cluster", PBS, "--memory", "1GiB", "--overwrite").stdout
    assert "qdel 17" in said
    assert sorted(os.listdir("runs/a")) == ["driver.sh", "received", "submitted.json"]
    script = Path("runs/a/received").read_text()
    assert script == Path("runs/a/driver.sh").read_text()
    flags = [f"--out={Path.cwd()}/runs/a", f"--cluster={PBS}", "--memory=1GiB", "--overwrite"]
    assert shlex.split(script.splitlines()[-1])[-5:] == [os.path.abspath("p.yaml"), *flags]
    assert f"export DCLUST_CACHE={os.environ['DCLUST_CACHE']}" in script
    answers = {"echo '17.server d me 0 Q workq'": "queued", "true": "ended", "exit 1": None}
    for answer, state in answers.items():
        pretend("qstat", answer)
        assert submitted_state(Path("runs/a")) == state


def test_a_dry_run_prints_the_script(command):
    assert (
        "#SBATCH -J dclust-driver"
        in command("submit", "p.yaml", "--cluster", SHIPPED / "slurm.yaml", "--dry-run").stdout
    )
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--set", "steps.a.n_cluster=3"], "did you mean 'n_clusters'"),
        (["--set", "input.path=typo.npy"], "typo.npy"),
        (["--set", "input.path=https://me:hunter2@127.0.0.1/a.csv"], "a secret"),
        (["--set", "input.storage_options.key=hunter2"], "a secret"),
        (["--cluster", "typo.yaml"], "typo.yaml"),
        (["--cluster", PBS], "the queue is full"),
        (["--memory", "lots"], "memory is 'lots'"),
        (["--out", "a\n#$ -q other"], "line break"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(command, flags, words):
    before = os.listdir()
    said = command("submit", "p.yaml", *flags, exit_code=2).stderr
    assert words in said
    assert "hunter2" not in said
    assert len(said.splitlines()) == 1
    assert os.listdir() == before


@pytest.mark.parametrize("name", ["driver.sh", "driver.out", "submitted.json"])
def test_other_peoples_files_are_kept(command, name):
    Path(name).write_text("mine")
    assert "did not write" in command("submit", "p.yaml", "--out", ".", "--overwrite", exit_code=2).stderr
    assert Path(name).read_text() == "mine"


def test_a_later_process_with_the_drivers_id_is_not_the_driver():
    assert submitted_state(Path()) is None
    record = {"kind": "process", "pid": os.getpid(), "time": "2020-01-01T00:00:00+00:00"}
    for host, state in ((socket.gethostname(), "ended"), ("elsewhere", None)):
        Path("submitted.json").write_text(json.dumps(record | {"host": host}))
        assert submitted_state(Path()) == state
