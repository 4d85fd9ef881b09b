"""Where a graph runs: on this process's threads, or on the active Dask cluster."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, Protocol

import dask.config
import dask.local
import dask.threaded
from dask.task_spec import DataNode

from dclust.engine.block import Array
from dclust.engine.memory import Machines
from dclust.engine.settings import memory_budget, thread_count
from dclust.engine.shelf import release
from dclust.engine.sources import Graph

Tick = Callable[[Any], None]
DEFAULT_SHARE = 0.6  # of the machine's memory, when the user sets no budget


class LostRows(Exception):
    """A worker died with the only copy of rows that it had been sent."""


class Scheduler(Protocol):
    shares_memory: bool  # with the caller
    keeps_state: bool  # whether a later task can be sent to what an earlier one left

    def machines(self) -> Machines: ...

    def threads_of(self, owner: str) -> int:
        """0 for an owner that cannot be reached."""

    def send(self, rows: Array) -> Any:
        """An argument that brings rows in memory to a task."""

    def compute(
        self, graph: Graph, root: Any, pins: dict[Any, str], watched: list[Any], tick: Tick | None
    ) -> Any:
        """`pins` names the owner to run some tasks on. `tick` hears of each watched task that ends."""

    def release(self, job: str) -> None: ...


class Local:
    def __init__(self, get: Callable[..., Any] = dask.threaded.get) -> None:
        self.get = get
        self.threads = 1 if get is dask.local.get_sync else thread_count()
        self.shares_memory = self.keeps_state = get in (dask.threaded.get, dask.local.get_sync)

    def machines(self) -> Machines:
        budget = memory_budget()
        return Machines(1, self.threads, budget if budget < math.inf else _system_memory() * DEFAULT_SHARE)

    def threads_of(self, owner: str) -> int:
        return self.threads if self.keeps_state else 0

    def send(self, rows: Array) -> Any:
        return DataNode(None, rows)

    def compute(
        self, graph: Graph, root: Any, pins: dict[Any, str], watched: list[Any], tick: Tick | None
    ) -> Any:
        if len(graph) == 2 and self.shares_memory:  # one task and its sweep: a pool would only add delay
            result = graph[root]({key: graph[key]() for key in graph[root].dependencies})
            if tick:
                tick(root)
            return result
        if tick is None:
            return self.get(graph, root, num_workers=self.threads)
        keys = set(watched)
        hooks = (None, None, None, lambda key, *_: tick(key) if key in keys else None, None)
        return self.get(graph, root, num_workers=self.threads, callbacks=[hooks])

    def release(self, job: str) -> None:
        release(job)


@cache
def _system_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    return int(min(limits))


def current_scheduler() -> Scheduler:
    # A client announces itself in the configuration. Asking Dask outright would import `distributed`.
    if dask.config.get("scheduler", None) is None:
        return Local()
    from dask.base import get_scheduler

    get = get_scheduler()
    client = getattr(get, "__self__", None)
    if not hasattr(client, "scheduler_info"):
        return Local(get)
    from dclust.engine.cluster import Cluster

    return Cluster(client)
