"""The output of PBS, SGE and LSF here is written in the layout of their manuals, not recorded from a site."""

import os
import shlex

import pytest

from dclust.deploy.connect import backend_of
from dclust.deploy.queues import QUEUES
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.pipeline.detached import stop_command, submit_driver, submitted_state
from tests.deploy.support import config

ANSWERS = {
    "slurm": ("71;main\n", "71,PENDING\n72,RUNNING\n73,FAILED\n", "error: Invalid job id specified"),
    "pbs": (
        "71.server.example.org\n",
        "Job id            Name             User              Time Use S Queue\n"
        "----------------  ---------------- ----------------  -------- - -----\n"
        "71.server         dclust-worker    me                       0 Q workq           \n"
        "72.server         dclust-worker    me                00:00:05 R workq           \n"
        "73.server         dclust-worker    me                00:00:05 C workq           \n",
        "qstat: 74.server Job has finished, use -x or -H to obtain historical job information",
    ),
    "sge": (
        "71\n",
        "job-ID  prior   name       user  state submit/start at     queue      slots ja-task-ID\n"
        "--------------------------------------------------------------------------------------\n"
        "     71 0.00000 dclust-wor me    qw    01/02/2026 10:00:00                8\n"
        "     72 0.55500 dclust-wor me    r     01/02/2026 10:00:00 all.q@n1       8\n"
        "     73 0.55500 dclust-wor me    Eqw   01/02/2026 10:00:00                8\n",
        "",
    ),
    "lsf": (
        "Job <71> is submitted to default queue <normal>.\n",
        "JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME\n"
        "71      me      PEND  normal     login          -        dclust-worker Jan  2 10:00\n"
        "72      me      RUN   normal     login       n1          dclust-worker Jan  2 10:00\n"
        "73      me      EXIT  normal     login       n1          dclust-worker Jan  2 10:00\n",
        "Job <74> is not found",
    ),
}


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(program, out="", complaint=""):
        ending = f"echo {shlex.quote(complaint)} >&2; exit 1" if complaint else ""
        (tmp_path / program).write_text(f'#!/bin/sh\ncat > "$0.in"; printf %s {shlex.quote(out)}\n{ending}')
        (tmp_path / program).chmod(0o755)

    return make


@pytest.mark.parametrize("kind", QUEUES)
def test_ids_and_states_are_read(kind, pretend, tmp_path):
    queue, (accepted, listing, forgotten) = QUEUES[kind], ANSWERS[kind]
    submit, query = queue.submit_command[0], queue.query_command.split()[0]
    pretend(submit, f"2 notices from your site\n{accepted}")
    assert queue.submit("the script", "c.yaml") == {"lsf": "71"}.get(kind, accepted.strip())
    assert (tmp_path / f"{submit}.in").read_text() == "the script"
    pretend(query, listing, forgotten)
    assert list(queue.states(["71", "72", "73", "74"]).values()) == ["queued", "running", "ended", "ended"]
    pretend(query, "", "cannot reach the server")
    assert queue.states(["71"]) is None
    pretend(submit, "", "no such queue at https://me:hunter2@host/")
    with pytest.raises(
        InputError, match=f"c.yaml: {submit} did not take the job .no such queue at https://host/"
    ):
        queue.submit("", "c.yaml")


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(name, body=""):
        (tmp_path / name).write_text(f'#!/bin/sh\necho "$*" >> "$0.calls"\n{body}\n')
        (tmp_path / name).chmod(0o755)
        return lambda: (tmp_path / f"{name}.calls").read_text().splitlines()

    return make


def test_each_slurm_cluster_is_asked_about_its_own_jobs(program):
    other = "echo CLUSTER: other; echo 7,PENDING; echo 8,RUNNING"
    program("squeue", f'case "$*" in *--clusters=other) {other};; *) echo 7,RUNNING;; esac')
    canceled, jobs = program("scancel"), ["7;other", "7", "8;other", "8"]
    assert list(QUEUES["slurm"].states(jobs).values()) == ["queued", "running", "running", "ended"]
    QUEUES["slurm"].cancel(jobs)
    assert canceled() == ["--clusters=other 7 8", "7 8"]


def test_pbs_is_given_the_server_that_its_listing_cuts_short(program):
    asked = program("qstat", "echo '7.pbs-serv*  dclust-worker  me  0 Q workq'")
    canceled, job = program("qdel"), "7.pbs-server.example.org"
    assert QUEUES["pbs"].states([job]) == {job: "queued"}
    QUEUES["pbs"].cancel([job])
    assert asked() == canceled() == [job]


@pytest.mark.parametrize("name", ["SQUEUE_STATES", "SQUEUE_USERS", "SCANCEL_PARTITION", "SLURM_CLUSTERS"])
def test_the_users_filters_hide_no_job(name, program, monkeypatch, tmp_path):
    monkeypatch.setenv(name, "other")
    program("sbatch", f'[ -n "${name}" ] && echo 7')  # the job inherits the user's environment
    program("squeue", f'[ -n "${name}" ] || echo 7,PENDING')
    program("scancel", f'[ -n "${name}" ] || touch "$0.done"')
    queue = QUEUES["slurm"]
    assert queue.states([queue.submit("", "c.yaml")]) == {"7": "queued"}
    queue.cancel(["7"])
    assert (tmp_path / "scancel.done").exists()


def test_a_submitted_driver_is_followed_to_its_cluster(program, tmp_path):
    program("sbatch", "echo '7;other'")
    program("squeue", 'case "$*" in *--clusters=other) echo 7,PENDING;; esac')
    run = Location.of(tmp_path / "run")
    record = submit_driver(backend_of(config(tmp_path, "slurm")), "#!/bin/sh\n", run)
    assert submitted_state(run) == "queued"
    assert stop_command(record) == "scancel --clusters=other 7"
