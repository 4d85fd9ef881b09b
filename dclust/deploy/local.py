"""These backends use the threads of this machine, or worker processes that listen on loopback."""

import logging
import math
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import dask.config

from dclust.deploy.backend import (
    DASHBOARD,
    SHRINK_SECONDS,
    Backend,
    Bytes,
    Count,
    Range,
    Size,
    Workers,
    counted,
    describe_workers,
    machines_of,
)
from dclust.engine.memory import Machines
from dclust.engine.process import process_memory, system_memory
from dclust.engine.progress import current_progress
from dclust.engine.schedulers import Local
from dclust.engine.settings import MIN_MEMORY, memory_budget, settings, thread_count

RESTART_SECONDS = 120
# A terminal signals the workers too. The driver ends them, and so each need not print a traceback.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
# Dask has glibc hand back every freed array, and each pass then faults its pages in anew. These are the
# values that glibc reaches by itself. The user's environment goes before them.
_ALLOCATOR = {
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
}


def _threads_flag() -> int | None:
    """Return the number that --threads has set, or None."""
    count: int | None = dask.config.get("num_workers", None)
    return count


class Threads(Backend):
    """The threads of this process. No Dask cluster is started."""

    kind: str = "threads"
    threads: Count | None = None
    memory: Bytes | None = None

    def describe(self) -> str:
        return f"threads: {counted(self.machines().threads, 'thread')} of this process"

    def machines(self) -> Machines:
        with self._settings():
            return Local().machines()

    def start(self, stack: ExitStack) -> None:
        stack.enter_context(self._settings())

    def _settings(self) -> AbstractContextManager[Any]:
        """Put the config's memory and threads in force, unless flags have set them."""
        return settings(
            memory=self.memory if memory_budget() == math.inf else None,
            threads=_threads_flag() or self.threads,
        )


class Processes(Backend):
    """Worker processes on this machine. They share the memory and the threads that flags give the machine."""

    kind: str = "local"
    workers: Size | None = None
    threads: Count | None = None
    memory: Bytes | None = None

    def describe(self) -> str:
        return f"local: {describe_workers(*self._shape(), self.memory)} on this machine"

    def machines(self) -> Machines:
        size, threads = self._shape()
        with self._shared_budget(size):
            return machines_of(size.minimum, threads, self._limit(size))

    def start(self, stack: ExitStack) -> Workers:
        from distributed import Client, LocalCluster

        current_progress().begin("Starting workers", None)
        size, threads = self._shape()
        stack.enter_context(self._shared_budget(size))
        stack.enter_context(dask.config.set(_ALLOCATOR))
        cluster = LocalCluster(
            n_workers=size.minimum,
            threads_per_worker=threads,
            memory_limit=self._limit(size),
            host="127.0.0.1",
            dashboard_address=DASHBOARD,
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,  # a task's fault reaches the user through its result
        )
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        if size.maximum > size.minimum:
            cluster.adapt(**size.model_dump(), interval="1s", wait_count=SHRINK_SECONDS)
        return Workers(
            self.name, client, size.minimum, RESTART_SECONDS, "check that this machine has enough free memory"
        )

    def _shape(self) -> tuple[Range, int]:
        """Return the number of workers, and the threads of each."""
        from distributed.deploy.utils import nprocesses_nthreads

        cores = thread_count()
        count = max(cores // self.threads, 1) if self.threads else nprocesses_nthreads(cores)[0]
        size = self.workers or Range(minimum=count, maximum=count)
        cores_each = max(cores // size.maximum, 1)
        return size, min(
            self.threads or cores_each, cores_each
        ) if _threads_flag() else self.threads or cores_each

    def _limit(self, size: Range) -> int:
        """Return the memory limit of each worker, in bytes."""
        return self.memory or min(system_memory() // size.maximum, process_memory())

    def _shared_budget(self, size: Range) -> AbstractContextManager[Any]:
        """Put each worker's part of the machine's memory budget in force."""
        budget = memory_budget()
        return settings(memory=max(int(budget) // size.maximum, MIN_MEMORY) if budget < math.inf else None)
