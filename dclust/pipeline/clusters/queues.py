"""Submitting, asking after and cancelling jobs, with each batch system's own commands."""

import os
import re
import shlex
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from dclust.errors import InputError
from dclust.pipeline.clusters.shell import one_line

COMMAND_SECONDS = 120
# A job's number, then where it lives if the batch system said so: `;cluster` in SLURM, `.server` in PBS.
JOB_ID = re.compile(r"(\d+)([;.][\w.@:-]+)?", re.ASCII)
# The user's defaults for these commands could hide a job, spare it, change the layout, or wait for ever.
_IGNORED_BY_QUERIES = re.compile(r"SQUEUE_.*|SCANCEL_.*|SLURM_CLUSTERS|LSB_BJOBS_.*")
_IGNORED_BY_SUBMIT = re.compile(r"SBATCH_WAIT")


@dataclass(frozen=True)
class Queue:
    submit_command: tuple[str, ...]  # reads the script from its input
    cancel_command: str
    query_command: str  # {spaced} and {commas} stand for the job ids
    accepted: str  # finds the id of a new job
    row: str  # finds a job's number and its state
    queued: str
    ended: str
    forgotten: str  # the complaint about a job that ended long ago

    def submit(self, script: str, place: str, folder: Path | None = None) -> str:
        """Relative paths in the script's directives start at the folder."""
        done = _call(self.submit_command, _IGNORED_BY_SUBMIT, script, folder)
        if done.returncode or not (job := re.search(self.accepted, done.stdout, re.MULTILINE)):
            raise InputError(
                f"{place}: {self.submit_command[0]} did not take the job "
                f"({one_line(done.stderr + done.stdout)}); check the queue, the account and the sizes"
            )
        return job[1]

    def states(self, jobs: Collection[str]) -> dict[str, str] | None:
        """Each job's is queued, running or ended. None if the batch system does not say."""
        states: dict[str, str] = {}
        for options, group in _by_location(jobs):
            names = group.values()
            query = self.query_command.format(spaced=" ".join(names), commas=",".join(names))
            done = _call([*query.split(), *options], _IGNORED_BY_QUERIES)
            complaints = done.stderr.strip().splitlines() or [""]
            if done.returncode and not all(re.search(self.forgotten, line) for line in complaints):
                return None
            # By number, since qstat cuts a server's name short.
            listed = dict(re.findall(self.row, done.stdout, re.MULTILINE))
            states |= {job: self._plain(listed.get(_split(job)[0])) for job in group}
        return {job: states[job] for job in jobs}

    def cancel(self, jobs: Collection[str]) -> None:
        for command in self._cancel_commands(jobs):
            _call(command, _IGNORED_BY_QUERIES)

    def cancel_line(self, jobs: Collection[str]) -> str:
        """Return what a user can type to cancel the jobs."""
        return "; ".join(map(shlex.join, self._cancel_commands(jobs)))

    def _cancel_commands(self, jobs: Collection[str]) -> list[list[str]]:
        return [[self.cancel_command, *options, *group.values()] for options, group in _by_location(jobs)]

    def _plain(self, state: str | None) -> str:
        if state is None or re.fullmatch(self.ended, state):
            return "ended"
        return "queued" if re.fullmatch(self.queued, state) else "running"


def _split(job: str) -> tuple[str, str]:
    number = re.split("[;.]", job)[0]
    return number, job.removeprefix(number)


def _by_location(jobs: Collection[str]) -> list[tuple[list[str], dict[str, str]]]:
    """Group jobs by their cluster or server, each of which numbers its own.

    Returns the options that send a command there, and what the command calls each job.
    """
    groups: dict[str, dict[str, str]] = {}
    for job in jobs:
        groups.setdefault(_split(job)[1], {})[job] = job.partition(";")[0]
    return [
        ([f"--clusters={location[1:]}"] if location.startswith(";") else [], group)
        for location, group in groups.items()
    ]


def _call(
    command: Collection[str], ignored: re.Pattern[str], script: str = "", folder: Path | None = None
) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(
            list(command),
            input=script,
            cwd=folder,
            env={name: value for name, value in os.environ.items() if not ignored.fullmatch(name)},
            capture_output=True,
            errors="surrogateescape",
            timeout=COMMAND_SECONDS,
            start_new_session=True,  # Ctrl-C must not cut it off between making a job and telling its id
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(list(command), 1, "", str(error))


QUEUES = {
    "slurm": Queue(
        submit_command=("sbatch", "--parsable"),
        cancel_command="scancel",
        query_command="squeue --noheader --format=%i,%T --jobs={commas}",
        accepted=r"^(\d+(;[\w.-]+)?)\s*$",
        row=r"^(\d+),(\w+)",
        queued="PENDING|CONFIGURING|REQUEUE.*",
        ended="COMPLETED|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|BOOT_FAIL|OUT_OF_MEMORY|DEADLINE|PREEMPTED",
        forgotten="Invalid job id",
    ),
    "pbs": Queue(
        submit_command=("qsub",),
        cancel_command="qdel",
        query_command="qstat {spaced}",
        accepted=r"^(\d+(\.[\w.@:-]+)?)\s*$",
        row=r"^(\d+)\S* .* ([A-Z]) +\S+ *$",
        queued="[QHWT]",
        ended="[CFX]",
        forgotten="Unknown Job Id|Job has finished",
    ),
    "sge": Queue(
        submit_command=("qsub", "-terse"),
        cancel_command="qdel",
        query_command="qstat",
        accepted=r"^(\d+)$",
        row=r"^ *(\d+) +\S+ +\S+ +\S+ +(\w+)",
        queued="[hR]*qw?",
        ended="E.*",  # a job that could not start stays in the list, but will not run
        forgotten="do not exist",
    ),
    "lsf": Queue(
        submit_command=("bsub",),
        cancel_command="bkill",
        query_command="bjobs -w {spaced}",
        accepted=r"^Job <(\d+)>",
        row=r"^(\d+) +\S+ +([A-Z]+)",
        queued="PEND|PSUSP|WAIT|PROV",
        ended="DONE|EXIT|ZOMBI",
        forgotten="is not found",
    ),
}
