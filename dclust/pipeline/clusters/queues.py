"""Submitting, asking after and cancelling jobs, with each batch system's own commands."""

import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from dclust.errors import InputError
from dclust.pipeline.clusters.shell import one_line

COMMAND_SECONDS = 120


@dataclass(frozen=True)
class Queue:
    submit_command: tuple[str, ...]  # reads the script from its input
    cancel_command: str
    query_command: str  # {spaced} and {commas} stand for the job ids
    accepted: str  # finds the id of a new job
    row: str  # finds an id and its state
    queued: str
    ended: str
    forgotten: str  # the complaint about a job that ended long ago

    def submit(self, script: str, place: str, folder: Path | None = None) -> str:
        """Relative paths in the script's directives start at the folder."""
        done = _call(self.submit_command, script, folder)
        if done.returncode or not (job := re.search(self.accepted, done.stdout, re.MULTILINE)):
            raise InputError(
                f"{place}: {self.submit_command[0]} did not take the job "
                f"({one_line(done.stderr + done.stdout)}); check the queue, the account and the sizes"
            )
        return job[1]

    def states(self, jobs: Collection[str]) -> dict[str, str] | None:
        """Each job's is queued, running or ended. None if the batch system does not say."""
        done = _call(self.query_command.format(spaced=" ".join(jobs), commas=",".join(jobs)).split())
        complaints = done.stderr.strip().splitlines() or [""]
        if done.returncode and not all(re.search(self.forgotten, line) for line in complaints):
            return None
        listed = dict(re.findall(self.row, done.stdout, re.MULTILINE))
        return {job: self._plain(listed.get(job)) for job in jobs}

    def cancel(self, jobs: Collection[str]) -> None:
        _call([self.cancel_command, *jobs])

    def _plain(self, state: str | None) -> str:
        if state is None or re.fullmatch(self.ended, state):
            return "ended"
        return "queued" if re.fullmatch(self.queued, state) else "running"


def _call(
    command: Collection[str], script: str = "", folder: Path | None = None
) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(
            list(command),
            input=script,
            cwd=folder,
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
        accepted=r"^(\d+)(;|$)",
        row=r"^(\d+),(\w+)",
        queued="PENDING|CONFIGURING|REQUEUE.*",
        ended="COMPLETED|CANCELLED|FAILED|TIMEOUT|NODE_FAIL|BOOT_FAIL|OUT_OF_MEMORY|DEADLINE|PREEMPTED",
        forgotten="Invalid job id",
    ),
    "pbs": Queue(
        submit_command=("qsub",),
        cancel_command="qdel",
        query_command="qstat {spaced}",
        accepted=r"^(\d+)(\.|$)",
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
