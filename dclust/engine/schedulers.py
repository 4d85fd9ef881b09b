"""A scheduler runs the graph of a pass, either in this process or on the active Dask cluster.

`Scheduler` is what the executor needs of one, `Local` and `cluster.Cluster` are the two kinds, and
`current_scheduler` chooses between them.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import dask.config
import dask.local
import dask.threaded
from dask.task_spec import DataNode

from dclust.engine.arrays import is_lazy
from dclust.engine.block import Array, Table
from dclust.engine.cache import release
from dclust.engine.memory import Machines
from dclust.engine.process import current_worker, process_memory
from dclust.engine.settings import DEFAULT_MEMORY_FRACTION, memory_budget, thread_count
from dclust.engine.sources import TaskGraph
from dclust.engine.tasks import TaskCallback
from dclust.errors import InputError


class Scheduler(Protocol):
    """A scheduler runs graphs, and knows the processes that it runs them in."""

    shares_memory: bool  # whether tasks run in the caller's process
    keeps_state: bool  # whether a later task can be sent to what an earlier one left

    def machines(self) -> Machines:
        """Return the number of processes, with the threads and the memory of each."""

    def threads_of(self, owner: str) -> int:
        """Return the number of threads of a worker that owns cached blocks, or 0 if it is gone."""

    def send(self, rows: Array) -> Any:
        """Return a task argument that brings rows from this process's memory to the task."""

    def compute(
        self,
        graph: TaskGraph,
        root: Any,
        pins: dict[Any, str],
        watched: list[Any],
        on_done: TaskCallback | None,
    ) -> Any:
        """Run the graph, and return the result of its task `root`.

        `pins` names the worker to run some tasks on. `on_done` is called for each watched task that ends.
        """

    def ask_workers(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a function once in each process that may run on another machine, and return the answers."""

    def release(self, executor: str) -> None:
        """Free the block caches of an executor in all processes."""


class Local:
    """This scheduler runs graphs with one of Dask's local schedulers, by default on threads."""

    def __init__(self, get: Callable[..., Any] = dask.threaded.get) -> None:
        if _is_in_configured_pool():  # whose threads would all wait for each other
            get = dask.local.get_sync
        self.get = get
        self.threads = 1 if get is dask.local.get_sync else thread_count()
        self.shares_memory = self.keeps_state = get in (dask.threaded.get, dask.local.get_sync)

    def machines(self) -> Machines:
        budget = memory_budget()
        return Machines(1, self.threads, budget if budget < math.inf else _default_budget())

    def threads_of(self, owner: str) -> int:
        return self.threads if self.keeps_state else 0

    def send(self, rows: Array) -> Any:
        return DataNode(None, rows)

    def compute(
        self,
        graph: TaskGraph,
        root: Any,
        pins: dict[Any, str],
        watched: list[Any],
        on_done: TaskCallback | None,
    ) -> Any:
        if len(graph) == 2 and self.shares_memory:  # one task and its Pass: a pool would only add delay
            result = graph[root]({key: graph[key]() for key in graph[root].dependencies})
            if on_done:
                on_done(root)
            return result
        # For an executor of the user's, Dask has bound the number of workers already.
        is_bound = getattr(self.get, "func", None) is dask.local.get_async
        size = {} if is_bound else {"num_workers": self.threads}
        if on_done is None:
            return self.get(graph, root, **size)
        keys = set(watched)
        hooks = (None, None, None, lambda key, *_: on_done(key) if key in keys else None, None)
        return self.get(graph, root, callbacks=[hooks], **size)

    def ask_workers(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return []

    def release(self, executor: str) -> None:
        release(executor)


def _is_in_configured_pool() -> bool:
    """Tell whether this thread belongs to a pool that the user has given Dask to run its tasks on."""
    pools = (dask.config.get(key, None) for key in ("pool", "scheduler"))
    # By name, because a new thread starts its first task before its pool has listed it.
    prefix = threading.current_thread().name.rpartition("_")[0]
    return any(getattr(pool, "_thread_name_prefix", None) == prefix for pool in pools)


def _default_budget() -> float:
    """Return the bytes that a fit may use when the user has set no budget."""
    if worker := current_worker():  # each of whose threads may be running a fit
        memory = min(process_memory(), worker.memory_manager.memory_limit or math.inf)
        return float(memory * DEFAULT_MEMORY_FRACTION / worker.state.nthreads)
    return process_memory() * DEFAULT_MEMORY_FRACTION


def current_scheduler(table: Table | None = None) -> Scheduler:
    """Choose where passes over the table run.

    A task that waited for other tasks could hold the very thread that they need. So a fit inside a task
    stays in its process, unless the task has given up its thread, as under `worker_client`.
    """
    is_persisted = table is not None and _is_persisted(table)
    if current_worker():
        from distributed import get_client, secede
        from distributed.threadpoolexecutor import thread_state

        is_in_pool = getattr(thread_state, "proceed", None)  # False once it has seceded
        if not is_persisted and is_in_pool is not False:
            return Local()
        if is_in_pool:
            secede()
        return _on_cluster(get_client())
    get = dask.threaded.get
    # A client announces itself in the configuration. Asking Dask outright would import `distributed`.
    if dask.config.get("scheduler", None) is not None:
        from dask.base import get_scheduler

        get = get_scheduler()
    if hasattr(client := getattr(get, "__self__", None), "scheduler_info"):
        return _on_cluster(client)
    local = Local(get)
    if table is not None and is_persisted and local.shares_memory:
        raise InputError(
            f"{table.form.place}: its chunks are held by a Dask cluster, but this process has no active "
            "client (a fork cannot use its parent's); connect one, or pass an array that is not persisted"
        )
    return local


_start_workers: ContextVar[Callable[[], object]] = ContextVar("start_workers", default=lambda: None)


@contextmanager
def workers_started_by(start: Callable[[], object]) -> Iterator[None]:
    """Make `scheduler_for_opening` call `start` inside the `with` block. It must be safe to call again."""
    token = _start_workers.set(start)
    try:
        yield
    finally:
        _start_workers.reset(token)


def scheduler_for_opening() -> Scheduler:
    """Return the scheduler for the work of opening an input. Workers that were put off are started."""
    _start_workers.get()()
    return current_scheduler()


def _is_persisted(table: Table) -> bool:
    """Tell whether some of a table's chunks live on a cluster's workers, where only they can be read."""
    arrays = list(filter(is_lazy, table.arrays))
    if not arrays or "distributed" not in sys.modules:
        return False
    from distributed.client import futures_of

    return bool(futures_of(arrays))


def _on_cluster(client: Any) -> Scheduler:
    from dclust.engine.cluster import Cluster

    return Cluster(client)
