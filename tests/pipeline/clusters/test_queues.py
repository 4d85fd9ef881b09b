"""The output of PBS, SGE and LSF here is written in the layout of their manuals, not recorded from a site."""

import os
import shlex

import pytest

from dclust.errors import InputError
from dclust.pipeline.clusters.queues import QUEUES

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
    assert queue.submit("the script", "c.yaml") == "71"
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
