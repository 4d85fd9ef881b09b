"""Input, run and output in S3, with two workers that see neither the driver's disk nor each other's."""

import io
import json
import os
import random
import re
import shlex
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client

from tests.cluster.drivers import driver
from tests.cluster.hosts import HOSTS, PATIENCE, answers, daemon, until
from tests.stores import DENIED, serving
from tests.support import blobs

PORT = 8790
ADDRESS = f"tcp://head:{PORT}"
N_ROWS, N_FILES, N_SHARDS, N_KILLS = 24_000, 4, 8, 10
# So that these few rows make several blocks and shards.
SMALL = {
    "dclust.engine.memory.MAX_BLOCK_ROWS": N_ROWS // N_FILES,
    "dclust.io.shards.MAX_SHARD_ROWS": N_ROWS // N_SHARDS,
    "dclust.io.shards.MIN_SHARDS": N_SHARDS,
}


class Lake:
    """A bucket with Parquet files, and a cluster that can reach nothing else."""

    def __init__(self, folder, stack):
        self.folder, self.log, self.driver = folder, folder / "log", None
        self.store = stack.enter_context(serving(HOSTS["login"])).new_bucket()
        self.environment = os.environ | self.store.environment
        self.environment["DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING"] = "False"  # so both workers get work
        self._start(stack, "head", "scheduler", "--host", HOSTS["head"], "--port", PORT)
        for host in ("node1", "node2"):
            self._start(stack, host, "worker", ADDRESS, "--no-nanny", "--nthreads=1")
        self._write_input()
        self.run_job("threads", folder / "local")
        until(lambda: answers("head", PORT), self.log)
        self.client = stack.enter_context(Client(ADDRESS, set_as_default=False, timeout=PATIENCE))
        until(lambda: len(self.client.nthreads()) == 2, self.log)
        self.store.requests.clear()
        self.run_job(ADDRESS, f"{self.store.url}/plain")
        writes = (name for request in self.store.requests if (name := write_of(*request)))
        self.writes = list(dict.fromkeys(writes))

    def _start(self, stack, host, *arguments):
        """Every temporary folder of these tests lies below TMPDIR. The host gets an empty disk there."""
        disk = shlex.quote(tempfile.gettempdir())
        script = f'mount -t tmpfs own {disk} && cd {disk} && HOME={disk} exec "$@"'
        dask = [sys.executable, "-m", "dask", *arguments, "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = ["unshare", "--mount", "sh", "-c", script, "sh", *dask]
        stack.enter_context(daemon(host, *command, log=self.log, env=self.environment))

    def _write_input(self):
        rows = blobs(N_ROWS, 4, 6, spread=2)[0].astype(np.float32)
        frame = pd.DataFrame({"id": np.arange(N_ROWS), "vector": list(rows)})
        (self.folder / "rows").mkdir()
        for number, start in enumerate(range(0, N_ROWS, size := N_ROWS // N_FILES)):
            content = frame[start : start + size].to_parquet(index=False, row_group_size=N_ROWS // N_SHARDS)
            (self.folder / f"rows/{number}.parquet").write_bytes(content)
            self.store.system.pipe_file(f"{self.store.name}/rows/{number}.parquet", content)

    def run_job(self, cluster, out):
        """Fit and export, each again for as long as its driver is killed. Return how often that was."""
        rows = self.folder / "rows" if cluster == "threads" else f"{self.store.url}/rows"
        pipeline = {
            "input": {"path": str(rows), "columns": ["vector"]},
            "steps": {"main": {"use": "kmeans", "n_clusters": 6}},
            "output": f"{out}/run",
        }
        (self.folder / "job.yaml").write_text(json.dumps(pipeline))
        export = ["export", f"{out}/run", "--out", f"{out}/shards/", "--keep", "id", "--add", "distance"]
        kills = 0
        for arguments in (["run", "job.yaml"], export):
            while True:
                self.driver = driver([*arguments, "--cluster", cluster], self.folder, self.environment, SMALL)
                self.driver.start()
                self.driver.join(3 * PATIENCE)
                if self.driver.exitcode != -signal.SIGKILL:
                    break
                kills += 1
            said = (self.folder / "said").read_text()
            assert self.driver.exitcode == 0, said
            assert "Warning" not in said
        return kills

    def check(self, name):
        """The job in this folder of the bucket must have left what the threads left on the local disk."""
        local, found = self.folder / "local", self.store.files(name)
        labels = zarr.open_array(local / "run/labels.zarr", mode="r")[:]
        assert len(set(labels)) == 6
        url, options = f"{self.store.url}/{name}/run/labels.zarr", self.store.options
        np.testing.assert_array_equal(zarr.open_array(url, mode="r", storage_options=options)[:], labels)
        assert found["run/centers.csv"] == (local / "run/centers.csv").read_bytes()
        assert found.keys() == {str(path.relative_to(local)) for path in local.rglob("*") if path.is_file()}
        shards = [name for name in found if name.endswith(".parquet")]
        assert len(shards) >= N_SHARDS
        assert "shards/_SUCCESS" in found
        exported = pd.concat([pd.read_parquet(io.BytesIO(found[name])) for name in shards], ignore_index=True)
        np.testing.assert_array_equal(exported["id"], np.arange(N_ROWS))
        np.testing.assert_array_equal(exported["cluster"], labels)
        pd.testing.assert_frame_equal(exported, pd.read_parquet(local / "shards"), check_exact=True)


def write_of(method, path):
    """What a request writes, in words that are the same for every job. Lock and log depend on the clock."""
    if method == "PUT" and not re.search(r"\.lease|\.probe|\.partial|log\.jsonl|manifest", path):
        return re.sub(r"[0-9a-f]{16,}", "", path.split("/", 3)[3])
    return None


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    with ExitStack() as stack:
        yield Lake(tmp_path_factory.mktemp("lake"), stack)


def test_workers_that_share_no_disk_give_the_labels_of_threads(lake):
    def leave_a_file_and_look_around(folder, dask_worker):
        Path(tempfile.gettempdir(), f"left-by-{os.getpid()}").touch()
        left = list(Path(tempfile.gettempdir()).glob("left-by-*"))
        return os.path.exists(folder), len(left), dask_worker.state.executed_count > 0

    for _ in range(2):  # the second time, both files are there to be seen
        seen = lake.client.run(leave_a_file_and_look_around, str(lake.folder))
    assert list(seen.values()) == [(False, 1, True)] * 2
    lake.check("plain")


def test_a_driver_that_is_killed_at_ten_moments(lake):
    draw, last = random.Random(0), lake.writes.index("shards/_SUCCESS")
    first_shard = next(at for at, name in enumerate(lake.writes) if name.startswith("shards/"))
    # One moment in each stretch of the writes: seven of the run's, and three of the export's.
    stretches = [
        *np.array_split(range(first_shard), 7),
        *np.array_split(range(first_shard, last), N_KILLS - 7),
    ]
    moments = [draw.choice(list(stretch)) for stretch in stretches]

    def kill_when_due(method, path, serve):
        name = write_of(method, path)
        if (
            moments
            and name in lake.writes
            and lake.writes.index(name) >= moments[0]
            and lake.driver not in killed
        ):
            killed.append(lake.driver)
            moments.pop(0)
            lake.driver.kill()
            # The request may be lost with it. Workers write shards in any order, so the moment may only come
            # with the last write of all, and once that has landed there would be nothing to continue.
            if draw.random() < 0.5 or name == "shards/_SUCCESS":
                return DENIED
        return None

    killed = []
    with lake.store.intercepting(kill_when_due):
        assert lake.run_job(ADDRESS, f"{lake.store.url}/killed") == N_KILLS
    lake.check("killed")
    assert b'"from_checkpoint": true' in lake.store.files("killed")["run/log.jsonl"]


def test_a_store_that_fails_one_request_in_twenty(lake):
    with lake.store.failing(one_in=20, seed=0) as failed:
        lake.run_job(ADDRESS, f"{lake.store.url}/failing")
    assert {method for method, _ in failed} >= {"GET", "PUT"}
    lake.check("failing")
