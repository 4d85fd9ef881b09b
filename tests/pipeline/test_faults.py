"""Runs that are killed, stopped, starved of disk or fed a broken store."""

import json
import os
import pickle
import random
import resource
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, field
from hashlib import sha256
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import zarr

import dclust
from dclust.engine.progress import reporting_to
from dclust.pipeline.run_folder import Checkpoints
from tests.support import Interrupting, assert_same_fit, blobs, events, labels_in, passes_made

JOB = """\
input: rows.zarr
memory: 10MiB
steps:
  batch: {use: kmeans, n_clusters: 6, init: random, n_init: 2, max_iter: 6}
  sweep: {use: kmeans, n_clusters: "5:7", max_iter: 4}
  agreed: {use: consensus, of: [batch, sweep]}
"""
DRIVER = """
import signal, dclust.cli
signal.signal(signal.SIGINT, signal.default_int_handler)  # tests that run in the background ignore it
dclust.cli.main({arguments})
"""
ROWS = blobs(48_000, 8, 6, spread=1.5, dtype=np.float32)[0]


@pytest.fixture
def executor(command):
    zarr.create_array("rows.zarr", data=ROWS, chunks=(3000, 8))
    Path("job.yaml").write_text(JOB)


def start(*arguments):
    """A driver in a process of its own, forked from a server that has already done the imports."""
    context = get_context("forkserver")
    context.set_forkserver_preload(["dclust.pipeline.api", "dclust.methods.consensus.ensemble"])
    script = DRIVER.format(arguments=["run", "job.yaml", *arguments])
    driver = context.Process(target=exec, args=(script, {}))
    driver.start()
    return driver


def wait_for(condition, driver):
    while not condition() and driver.is_alive():
        time.sleep(0.002)


def status(command, run):
    return json.loads(command("status", run, "--json").stdout)


def test_a_driver_killed_at_twenty_moments_ends_with_the_same_labels(executor, command):
    command("run", "job.yaml", "--out", "calm")
    moments, n_events = random.Random(0), len(events("calm"))
    for attempt in range(20):
        run = f"run{attempt}"
        driver, target = start("--out", run), (attempt + moments.random()) / 20 * (n_events - 1)
        wait_for(lambda run=run, target=target: len(events(run)) > target, driver)
        time.sleep(moments.random() * 0.02)
        driver.kill()
        driver.join()
        if Path(run, "summary.json").exists():
            np.testing.assert_array_equal(labels_in(run), labels_in("calm"))
        else:
            assert status(command, run)["state"] == "died"
        command("run", "job.yaml", "--out", run, "--memory", "64MiB")
        for part in (".", "steps/batch", "steps/sweep"):
            np.testing.assert_array_equal(labels_in(f"{run}/{part}"), labels_in(f"calm/{part}"))
        assert Path(run, "centers.csv").read_text() == Path("calm/centers.csv").read_text()
        assert passes_made(run) <= passes_made("calm")  # only the pass that was cut off is begun again
        assert not Path(run, ".checkpoint").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_running_driver_keeps_others_out_and_stops_cleanly(executor, command, number):
    driver = start("--out", "run")
    wait_for(lambda: passes_made("run") >= 2, driver)
    os.kill(driver.pid, signal.SIGSTOP)
    try:
        assert f"process {driver.pid}" in command("run", "job.yaml", "--out", "run", exit_code=2).stderr
        found = status(command, "run")
        assert (found["state"], found["steps"], found["pid"]) == ("running", ["batch", "sweep"], driver.pid)
    finally:
        os.kill(driver.pid, number)
        os.kill(driver.pid, signal.SIGCONT)
        driver.join()
    assert driver.exitcode == 1
    assert f"stopped ({number.name})" in command("status", "run").stdout
    assert sorted(os.listdir("run")) == [".checkpoint", "log.jsonl"]
    command("run", "job.yaml", "--out", "run")
    assert status(command, "run")["finished_steps"] == ["batch", "sweep", "agreed"]


def interrupt(pipeline, run, number=3, **options):
    with reporting_to(Interrupting(number)), pytest.raises(KeyboardInterrupt):
        pipeline.run(run, **options)


def test_a_changed_input_or_definition_is_not_mixed_in(executor, command):
    interrupt(dclust.Pipeline("job.yaml"), "run")
    assert "other steps" in command("run", "job.yaml", "--out", "run", "--set", "seed=1", exit_code=2).stderr
    zarr.open_array("rows.zarr", mode="r+")[:3000] = 50
    assert "changed input" in command("run", "job.yaml", "--out", "run", exit_code=2).stderr
    command("run", "job.yaml", "--out", "run", "--overwrite")
    command("run", "job.yaml", "--out", "fresh")
    np.testing.assert_array_equal(labels_in("run"), labels_in("fresh"))


def test_a_damaged_checkpoint_costs_one_pass(executor, command):
    command("run", "job.yaml", "--out", "calm")
    interrupt(dclust.Pipeline("job.yaml"), "run")
    path = Path("run/.checkpoint/passes/batch/0")
    path.write_bytes(path.read_bytes()[:-9])
    command("run", "job.yaml", "--out", "run")
    np.testing.assert_array_equal(labels_in("run"), labels_in("calm"))
    assert passes_made("run") == passes_made("calm") + 1


def test_a_checkpoint_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    content = pickle.dumps(Trap())
    (tmp_path / "0").write_bytes(sha256(content).digest() + content)
    assert Checkpoints(tmp_path, print).upcoming() is None
    assert not (tmp_path / "sprung").exists()


def test_a_corrupt_chunk_leaves_the_earlier_run_whole(executor, command):
    command("run", "job.yaml", "--out", "run")
    before = Path("run/summary.json").read_text(), labels_in("run")
    Path("rows.zarr/c/7/0").write_bytes(b"not zstd")
    for run in ("run", "new"):
        message = command("run", "job.yaml", "--out", run, "--overwrite", exit_code=2).stderr
        assert "rows.zarr: rows 21,000" in message
    assert Path("run/summary.json").read_text() == before[0]
    np.testing.assert_array_equal(labels_in("run"), before[1])
    assert not Path("new/summary.json").exists()
    assert "failed (rows.zarr" in command("status", "run").stdout


def test_a_write_that_finds_no_room_names_its_place_and_loses_nothing(executor, command):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    command("fit", "rows.zarr", "-k", 2, "--out", "run")
    before = labels_in("run")
    arguments = ["fit", "rows.zarr", "-k", "3", "--out", "run", "--overwrite"]
    done = subprocess.run(
        [sys.executable, "-m", "dclust", *arguments], preexec_fn=limit_files, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "/run/" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    np.testing.assert_array_equal(labels_in("run"), before)
    command(*arguments)
    assert labels_in("run").max() == 2


def test_a_folder_that_cannot_be_written(executor, command):
    Path("file").touch()
    assert "file is a file" in command("run", "job.yaml", "--out", "file/run", exit_code=2).stderr
    if os.geteuid():
        Path("closed").mkdir(mode=0o555)
        assert "may not write" in command("run", "job.yaml", "--out", "closed/run", exit_code=2).stderr


@dataclass
class Flaky(zarr.storage.WrapperStore):
    """A store that drops every seventh read of a chunk."""

    _store: zarr.storage.LocalStore
    reads: list = field(default_factory=list)

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            self.reads.append(key)
            if len(self.reads) % 7 == 0:
                raise ConnectionResetError
        return await super().get(key, prototype, byte_range)


def test_reads_that_fail_now_and_then_change_nothing(executor):
    store = Flaky(zarr.storage.LocalStore("rows.zarr", read_only=True))
    with dclust.settings(memory="8MiB"):
        assert_same_fit(dclust.KMeans(6).fit(zarr.open_array(store, mode="r")), dclust.KMeans(6).fit(ROWS))
    assert len(store.reads) > 32
