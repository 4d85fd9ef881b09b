"""The batch jobs that hold a run's workers."""

import re
import secrets
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from dclust.errors import DclustWarning, InputError
from dclust.pipeline.clusters.queues import Queue
from dclust.pipeline.clusters.shell import last_words

FIRST_POLL_SECONDS = 2
LAST_POLL_SECONDS = 30  # a batch system serves many, so it is asked ever less often
LEAVE_SECONDS = 20


@dataclass
class _Job:
    id: str
    log: Path
    has_worked: bool = False


class Fleet:
    """A job that ends, as at its time limit, is replaced, unless it never worked."""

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

    def tend(self, workers: set[str]) -> None:
        staffed = {re.sub(r"-\d+$", "", name) for name in workers} & self.jobs.keys()
        for name in staffed:
            self.jobs[name].has_worked = True
        if len(staffed) == len(self.jobs):
            self.pause = FIRST_POLL_SECONDS
        elif time.monotonic() > self.next_poll:
            self._forget_ended([name for name in self.jobs if name not in staffed])
        wanted = -(-self.wanted_workers() // self.workers_per_job) - len(self.failures)
        if wanted <= 0 and not self.jobs:
            raise InputError(self.failures[-1])
        while len(self.jobs) < wanted:
            try:
                with ThreadPoolExecutor(1) as aside:  # so that no signal falls between a job and its record
                    aside.submit(self._submit).result()
            except InputError as refusal:
                if not staffed:
                    raise
                self._note_failure(str(refusal).removeprefix(f"{self.place}: "))
                break
        # Those still queued go first, then the newest, which hold the fewest rows.
        for name in sorted(self.jobs, key=lambda name: name not in staffed)[max(wanted, 1) :]:
            self.dismissed.append(self.jobs.pop(name).id)
            self.queue.cancel(self.dismissed[-1:])

    def cancel_all(self) -> None:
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
                f"{self.place}: jobs were cancelled, but have not left the queue yet; if they stay, run "
                f"`{self.queue.cancel_line(left)}`",
                DclustWarning,
                stacklevel=2,
            )

    def _submit(self) -> None:
        name = f"worker_{secrets.token_hex(4)}"
        log = self.logs / f"{name}.log"
        self.jobs[name] = _Job(self.queue.submit(self.script(name, log), self.place), log)

    def _forget_ended(self, names: list[str]) -> None:
        states = self.queue.states([self.jobs[name].id for name in names]) or {}
        self.pause = min(self.pause * 2, LAST_POLL_SECONDS)
        self.next_poll = time.monotonic() + self.pause
        for name in [name for name in names if states.get(self.jobs[name].id) == "ended"]:
            job = self.jobs.pop(name)
            self.queue.cancel([job.id])  # SGE keeps a job that could not start
            if not job.has_worked:
                reason = last_words(job.log) or f"it wrote nothing to {job.log}"
                self._note_failure(
                    f"job {job.id} ended before its worker started ({reason}); check `python` and `setup`, "
                    "that the nodes share DCLUST_CACHE, and that they reach the driver by `interface`"
                )

    def _note_failure(self, news: str) -> None:
        self.failures.append(f"{self.place}: {news}")
        if any(job.has_worked for job in self.jobs.values()):
            warnings.warn(self.failures[-1], DclustWarning, stacklevel=2)
