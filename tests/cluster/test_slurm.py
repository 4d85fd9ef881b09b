"""Against SLURM, with its controller on one test host and its one node on another."""

import json
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from dclust.deploy.connect import running_on
from dclust.errors import InputError
from dclust.pipeline.detached import submitted_state
from tests.cluster.hosts import daemon, need, open_listeners, sh, speaks_plainly, until
from tests.deploy.support import config

SETTINGS = """
ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
PlugStackConfig=/dev/null
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
ReturnToService=2
NodeName=node1 CPUs=8 RealMemory=32000
PartitionName=main Nodes=node1 Default=YES
PartitionName=closed Nodes=node1 State=DOWN
"""
SMALL = {"workers": 2, "threads": 1, "memory": "2GiB"}


def queue():
    return sh("squeue", "--noheader", "--format=%j %T %i").splitlines()


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    need("munged", "slurmctld", "slurmd", "sbatch")
    folder = tmp_path_factory.mktemp("slurm")
    log = folder / "log"
    (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder))
    (folder / "cgroup.conf").write_text(
        "CgroupPlugin=cgroup/v1\n"
    )  # unused, but version 2 would call systemd
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    files = [f"--{use}-file={folder}/munge.{use}" for use in ("key", "pid", "seed", "log")]
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        stack.enter_context(
            daemon("login", "munged", "-F", "-f", f"--socket={folder}/munge.socket", *files, log=log)
        )
        until((folder / "munge.socket").exists, log)
        stack.enter_context(daemon("login", "slurmctld", "-D", log=log))
        stack.enter_context(daemon("node1", "slurmd", "-D", "-N", "node1", log=log))
        until(lambda: b"idle\n" in subprocess.run(["sinfo", "-ho%t"], capture_output=True).stdout, log)
        yield


@pytest.fixture(autouse=True)
def nothing_is_left(leftovers):
    yield
    assert not queue()
    until(lambda: not leftovers())
    assert not list(Path(os.environ["DCLUST_CACHE"]).rglob("*.pem"))


def test_submit_gives_the_labels_of_threads(work, command, tmp_path):
    run = tmp_path / "it's $(a) `b`; c"
    cluster = config(tmp_path, "slurm", **SMALL, interface="eth0", setup=["export GREETING='a b'"])
    said = command("submit", work.pipeline, "--cluster", cluster, "--out", run).stdout
    assert f"scancel {json.loads((run / 'submitted.json').read_text())['job']}" in said
    until(lambda: submitted_state(run) == "ended", run / "driver.out")
    assert (run / "summary.json").exists(), (run / "driver.out").read_text()
    assert "6 clusters" in (run / "driver.out").read_text()
    work.check(run)


def test_canceling_the_driver_cancels_its_workers(work, command, tmp_path):
    cluster = config(tmp_path, "slurm", **SMALL, interface="eth0", queue="closed", driver={"queue": "main"})
    command("submit", work.pipeline, "--cluster", cluster, "--out", "run")
    until(lambda: sum("dclust-worker PENDING" in job for job in queue()) == 2, "run/driver.out")
    assert submitted_state(Path("run")) == "running"
    again = command("submit", work.pipeline, "--cluster", cluster, "--out", "run", exit_code=2)
    assert "running already" in again.stderr
    sh("scancel", json.loads(Path("run/submitted.json").read_text())["job"])
    until(lambda: submitted_state(Path("run")) == "ended", "run/driver.out")
    assert not Path("run/summary.json").exists()


def test_a_driver_in_the_queue(work, command, tmp_path):
    command("submit", work.pipeline, "--cluster", config(tmp_path, "slurm", queue="closed"), "--out", "run")
    assert submitted_state(Path("run")) == "queued"
    assert "queued" in command("status", "run").stdout.lower()
    sh("scancel", json.loads(Path("run/submitted.json").read_text())["job"])
    until(lambda: submitted_state(Path("run")) == "ended")


def test_only_tls_is_open_and_a_job_that_ends_is_replaced(work, tmp_path):
    with running_on(config(tmp_path, "slurm", **SMALL | {"workers": 1})):
        for host in ("login", "node1"):
            ports = open_listeners(host)
            assert ports
            assert not any(speaks_plainly(host, port) for port in ports)
        (first,) = queue()
        sh("scancel", first.split()[-1])
        until(lambda: not queue())
        assert (work.fit() == work.labels).all()
        assert len(queue()) == 1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"queue": "typo"}, "sbatch did not take the job .*partition"),
        ({"python": "/no/python"}, "/no/python: No such"),
    ],
)
def test_jobs_that_fail_say_why(tmp_path, keys, words):
    with pytest.raises(InputError, match=words), running_on(config(tmp_path, "slurm", **SMALL, **keys)):
        pass
