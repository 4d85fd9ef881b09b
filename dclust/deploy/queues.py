"""Batch jobs are submitted, watched and canceled with each batch system's own commands.

A `Queue` knows the commands of one system and how to read their output. A `Fleet` uses one to keep enough
jobs alive for the workers of a run.
"""

import os
import re
import secrets
import shlex
import subprocess
import time
import warnings
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from dclust.deploy.shell import last_error_line, one_line
from dclust.errors import DclustWarning, InputError

COMMAND_SECONDS = 120
# A job's number, then where it lives if the batch system said so: `;cluster` in SLURM, `.server` in PBS.
JOB_ID = re.compile(r"(\d+)([;.][\w.@:-]+)?", re.ASCII)
# The user's defaults for these commands could hide a job, spare it, change the layout, or wait for ever.
_IGNORED_BY_QUERIES = re.compile(r"SQUEUE_.*|SCANCEL_.*|SLURM_CLUSTERS|LSB_BJOBS_.*")
_IGNORED_BY_SUBMIT = re.compile(r"SBATCH_WAIT")

FIRST_POLL_SECONDS = 2
LAST_POLL_SECONDS = 30  # a batch system serves many, so it is asked ever less often
LEAVE_SECONDS = 20


@dataclass(frozen=True)
class Queue:
    """The commands of one kind of batch system, and the patterns that read their output."""

    submit_command: tuple[str, ...]  # reads the script from its input
    cancel_command: str
    query_command: str  # {spaced} and {commas} stand for the job ids
    # The rest are regular expressions for the commands' output.
    accepted: str  # finds the id of a new job
    row: str  # finds a job's number and its state
    queued: str  # the states of a job that waits
    ended: str  # the states of a job that will not run again
    forgotten: str  # the complaint about a job that ended long ago

    def submit(self, script: str, place: str, folder: Path | None = None) -> str:
        """Submit a script, and return the job's id. Relative paths in its directives start at `folder`."""
        done = _call(self.submit_command, _IGNORED_BY_SUBMIT, script, folder)
        if done.returncode or not (job := re.search(self.accepted, done.stdout, re.MULTILINE)):
            raise InputError(
                f"{place}: {self.submit_command[0]} did not take the job "
                f"({one_line(done.stderr + done.stdout)}); check the queue, the account and the sizes"
            )
        return job[1]

    def states(self, jobs: Collection[str]) -> dict[str, str] | None:
        """Return "queued", "running" or "ended" for each job, or None if the batch system does not say."""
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
        """Ask the batch system to cancel the jobs, without waiting for them to end."""
        for command in self._cancel_commands(jobs):
            _call(command, _IGNORED_BY_QUERIES)

    def cancel_line(self, jobs: Collection[str]) -> str:
        """Return what a user can type to cancel the jobs."""
        return "; ".join(map(shlex.join, self._cancel_commands(jobs)))

    def _cancel_commands(self, jobs: Collection[str]) -> list[list[str]]:
        return [[self.cancel_command, *options, *group.values()] for options, group in _by_location(jobs)]

    def _plain(self, state: str | None) -> str:
        """Translate the batch system's word for a state. A job that it does not list has ended."""
        if state is None or re.fullmatch(self.ended, state):
            return "ended"
        return "queued" if re.fullmatch(self.queued, state) else "running"


def _split(job: str) -> tuple[str, str]:
    """Split a job's id into its number, and the suffix that names its cluster or server."""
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
    """Run a command without the `ignored` environment variables. If it cannot run, it counts as failed."""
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


@dataclass
class _Job:
    """A submitted job. `has_worked` says that one of its workers has reached the scheduler."""

    id: str
    log: Path
    has_worked: bool = False


class Fleet:
    """The batch jobs that hold a run's workers.

    A job that ends, as at its time limit, is replaced. One that ends before it ever worked is not, since its
    successor would fail too.
    """

    def __init__(
        self,
        place: str,
        queue: Queue,
        script: Callable[[str, Path], str],
        logs: Path,
        workers_per_job: int,
        wanted_workers: Callable[[], int],
    ) -> None:
        self.place, self.queue, self.script, self.logs = place, queue, script, logs
        self.workers_per_job, self.wanted_workers = workers_per_job, wanted_workers
        self.jobs: dict[str, _Job] = {}  # by the name of their workers, oldest first
        self.dismissed: list[str] = []
        self.failures: list[str] = []
        self.pause = FIRST_POLL_SECONDS
        self.next_poll = time.monotonic() + self.pause

    def maintain(self, workers: set[str]) -> None:
        """Submit or cancel jobs to reach the wanted size, given the names of the workers that are present."""
        working = {re.sub(r"-\d+$", "", name) for name in workers} & self.jobs.keys()
        for name in working:
            self.jobs[name].has_worked = True
        if len(working) == len(self.jobs):
            self.pause = FIRST_POLL_SECONDS
        elif time.monotonic() > self.next_poll:
            self._forget_ended([name for name in self.jobs if name not in working])
        wanted = -(-self.wanted_workers() // self.workers_per_job) - len(self.failures)
        if wanted <= 0 and not self.jobs:
            raise InputError(self.failures[-1])
        while len(self.jobs) < wanted:
            try:
                with ThreadPoolExecutor(1) as aside:  # so that no signal falls between a job and its record
                    aside.submit(self._submit).result()
            except InputError as refusal:
                if not working:
                    raise
                self._note_failure(str(refusal).removeprefix(f"{self.place}: "))
                break
        # Those still queued go first, then the newest, which hold the fewest rows.
        for name in sorted(self.jobs, key=lambda name: name not in working)[max(wanted, 1) :]:
            self.dismissed.append(self.jobs.pop(name).id)
            self.queue.cancel(self.dismissed[-1:])

    def cancel_all(self) -> None:
        """Cancel every job, and warn of any that has not left the queue after a short wait."""
        left = [*self.dismissed, *(job.id for job in self.jobs.values())]
        deadline = time.monotonic() + LEAVE_SECONDS
        if left:
            self.queue.cancel(left)
        pause = 0.25
        while left and time.monotonic() < deadline:
            time.sleep(pause := min(pause * 1.5, FIRST_POLL_SECONDS))
            if states := self.queue.states(left):
                left = [job for job in left if states[job] != "ended"]
        if left:
            warnings.warn(
                f"{self.place}: jobs were canceled, but have not left the queue yet; if they stay, run "
                f"`{self.queue.cancel_line(left)}`",
                DclustWarning,
                stacklevel=2,
            )

    def _submit(self) -> None:
        name = f"worker_{secrets.token_hex(4)}"
        log = self.logs / f"{name}.log"
        self.jobs[name] = _Job(self.queue.submit(self.script(name, log), self.place), log)

    def _forget_ended(self, names: list[str]) -> None:
        """Ask the batch system about these jobs, which have no worker, and drop those that have ended."""
        states = self.queue.states([self.jobs[name].id for name in names]) or {}
        self.pause = min(self.pause * 2, LAST_POLL_SECONDS)
        self.next_poll = time.monotonic() + self.pause
        for name in [name for name in names if states.get(self.jobs[name].id) == "ended"]:
            job = self.jobs.pop(name)
            self.queue.cancel([job.id])  # SGE keeps a job that could not start
            if not job.has_worked:
                reason = last_error_line(job.log) or f"it wrote nothing to {job.log}"
                self._note_failure(
                    f"job {job.id} ended before its worker started ({reason}); check `python` and `setup`, "
                    "that the nodes share DCLUST_CACHE, and that they reach the driver by `interface`"
                )

    def _note_failure(self, message: str) -> None:
        """Count a job that will not be replaced, and warn of it if the run can go on with others."""
        self.failures.append(f"{self.place}: {message}")
        if any(job.has_worked for job in self.jobs.values()):
            warnings.warn(self.failures[-1], DclustWarning, stacklevel=2)
