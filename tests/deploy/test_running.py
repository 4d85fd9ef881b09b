import json
import os
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, default_client

import dclust
from dclust.deploy.backend import Autoscaler, Range
from dclust.deploy.connect import running_on
from dclust.deploy.supervisor import Probe
from dclust.errors import InputError
from tests.deploy.support import config

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_local_processes_listen_on_loopback_and_end_with_a_failure(tmp_path):
    ours = psutil.Process()
    before = {connection.laddr for connection in ours.net_connections()}
    with pytest.raises(KeyboardInterrupt), running_on(config(tmp_path, "local", workers=1)):  # noqa: PT012
        (worker,) = map(psutil.Process, default_client().run(os.getpid).values())
        connections = ours.net_connections() + worker.net_connections()
        listening = {each.laddr for each in connections if each.status == "LISTEN"} - before
        raise KeyboardInterrupt
    assert len(listening) >= 4
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert not worker.is_running()


def test_a_scheduler_file_is_followed_and_the_cluster_is_left_running(client, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps({"address": client.scheduler.address}))
    cluster = config(tmp_path, kind="scheduler", scheduler_file="s.json", workers=2)
    with running_on(cluster, inputs=[cluster, str(tmp_path)], output=tmp_path):
        assert default_client().nthreads() == client.nthreads()
    assert len(client.nthreads()) == 2
    assert sorted(os.listdir(tmp_path)) == ["cluster.yaml", "s.json"]


def test_a_scheduler_file_that_never_comes(tmp_path):
    cluster = config(tmp_path, kind="scheduler", scheduler_file="s.json", wait="200ms")
    with pytest.raises(InputError, match=r"s\.json: no scheduler wrote"), running_on(cluster):
        pass


def test_a_scheduler_without_workers(tmp_path):
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        cluster = config(tmp_path, kind="scheduler", address=empty.scheduler_address, wait=0.3)
        with pytest.raises(InputError, match=r"no worker for 0\.3 s"), running_on(cluster):
            pass


def test_tasks_that_queue_up_call_for_more_workers():
    size = Range(minimum=2, maximum=5)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, Client(empty, set_as_default=False) as client:
        assert Autoscaler(size, client).wanted() == 2
        waiting = client.map(abs, range(200))
        while len(empty.scheduler.tasks) < len(waiting):
            time.sleep(0.01)
        assert Autoscaler(size, client).wanted() == 5


def test_a_worker_with_another_version(client):
    def claim(version):
        __import__("dclust").__version__ = version

    odd = list(client.nthreads())[:1]
    client.run(claim, "0.0.1", workers=odd)
    try:
        with (
            pytest.raises(InputError, match=f"{odd[0]} has dclust 0.0.1"),
            running_on(client.scheduler.address),
        ):
            pass
    finally:
        client.run(claim, dclust.__version__, workers=odd)


def test_workers_that_see_another_disk(client, tmp_path):
    """/proc/self/cwd is one path, but another folder for each process."""
    if not os.path.isdir("/proc/self/cwd"):
        pytest.skip("there is no /proc")
    workers = list(client.nthreads())
    homes = client.run(os.getcwd)
    for name in ("driver", "worker"):
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "both.npy", np.full(9, len(name) + ord(name[0])))
    (tmp_path / "driver/one.npy").touch()
    client.run(os.chdir, tmp_path / "worker", workers=workers[:1])
    client.run(lambda: setattr(__import__("importlib").import_module(Probe.__module__), "SETTLE_SECONDS", 0))
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path / "driver")
            for name, words in (("one.npy", "cannot read"), ("both.npy", "has other contents at")):
                with pytest.raises(InputError, match=f"worker {workers[0]} {words} /proc/self/cwd/{name}"):
                    Probe([f"/proc/self/cwd/{name}"], None).check_workers(client, "c", workers[:1])
            with pytest.raises(InputError, match="cannot write to the driver's /proc/self/cwd"):
                Probe([], Path("/proc/self/cwd")).check_workers(client, "c", workers[:1])
    finally:
        client.run(os.chdir, homes[workers[0]], workers=workers[:1])
