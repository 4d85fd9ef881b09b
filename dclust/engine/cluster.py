"""Running a graph on a Dask cluster."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from threading import Thread
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from distributed import KilledWorker

from dclust.engine.block import Array
from dclust.engine.connections import isolate_tls_failures, retried, threads_by_worker, worker_details
from dclust.engine.memory import Machines
from dclust.engine.schedulers import DEFAULT_SHARE, LostRows, Tick
from dclust.engine.settings import memory_budget
from dclust.engine.shelf import release
from dclust.engine.sources import Graph
from dclust.engine.tasks import Sweep

# A worker pauses at 0.8 of its limit, and the plan may fill its budget.
WORKER_SHARE = 0.75
UNKNOWN_WORKER_MEMORY = 4 * 2**30 * DEFAULT_SHARE
TICK_SECONDS = 0.1
LOOK_SECONDS = 1
GROWTH = 1.5  # of the number of workers: from there on, it is worth a pass to deal the blocks anew

_look: ContextVar[Callable[[], None]] = ContextVar("look", default=lambda: None)


@contextmanager
def supervised_by(look: Callable[[], None]) -> Iterator[None]:
    """`look` is called while a graph runs, and before its outcome is believed. It may raise."""
    token = _look.set(look)
    try:
        yield
    finally:
        _look.reset(token)


def worker_budget(budget: float, limits: Iterable[int | None]) -> float:
    """The bytes to plan with, for the user's budget and the workers' memory limits."""
    memory = min([budget, *(limit * WORKER_SHARE for limit in limits if limit)])
    return memory if memory < math.inf else UNKNOWN_WORKER_MEMORY


class Cluster:
    shares_memory = False
    keeps_state = True

    def __init__(self, client: Any) -> None:
        isolate_tls_failures()
        self.client = client
        self.threads: dict[str, int] = {}
        self.sent: list[Any] = []
        self.fewest_workers = math.inf  # since the blocks were last dealt

    def machines(self) -> Machines:
        workers = list(worker_details(self.client).values())
        return Machines(
            max(len(workers), 1),  # an adaptive cluster may have none yet
            max((worker["nthreads"] for worker in workers), default=1),
            worker_budget(memory_budget(), (worker["memory_limit"] for worker in workers)),
        )

    def threads_of(self, owner: str) -> int:
        if owner not in self.threads:
            self.threads |= {owner: 0} | threads_by_worker(self.client)
        return self.threads[owner]

    def send(self, rows: Array) -> Any:
        self.sent += retried(self.client, lambda: self.client.scatter([rows], hash=False))
        return TaskRef(self.sent[-1].key)

    def compute(
        self, graph: Graph, root: Any, pins: dict[Any, str], watched: list[Any], tick: Tick | None
    ) -> Any:
        # To wait on the watched tasks themselves would keep all their results in memory.
        marks = {(f"done-{key[0]}", *key[1:]): key for key in watched} if tick else {}
        graph = graph | {mark: Task(mark, bool, TaskRef(key)) for mark, key in marks.items()}
        sent, self.sent = self.sent, []
        self._share_with_newcomers(graph, bool(pins))
        result, *marked = self.client.get(_pinned(graph, pins), [root, *marks], sync=False)
        try:
            fetch = partial(retried, self.client, result.result)
            return _awaited(fetch, marked, lambda mark: tick and tick(marks[mark.key]))
        except KilledWorker as error:
            raise MemoryError(
                "workers keep dying on the same task, most often for want of memory; lower --memory, or give "
                "each worker more memory or fewer threads"
            ) from error
        except CancelledError as error:
            if sent and self.client.status == "running":
                raise LostRows from error
            raise
        finally:
            for future in (result, *marked):  # a traceback would keep them, and their tasks running
                future.release()

    def _share_with_newcomers(self, graph: Graph, is_recall: bool) -> None:
        """Blocks stay with their owners. Once those forget them, they are read again, by all workers."""
        count = len(threads_by_worker(self.client))
        self.fewest_workers = min(self.fewest_workers, max(count, 1))
        if is_recall and count >= GROWTH * self.fewest_workers:
            self.fewest_workers = count
            for node in graph.values():
                if isinstance(node, DataNode) and isinstance(node.value, Sweep):
                    self.release(node.value.job)

    def release(self, job: str) -> None:
        if self.client.status == "running":  # a cluster that is gone has nothing left to free
            with suppress(OSError, RuntimeError, CancelledError):
                retried(self.client, lambda: self.client.run(release, job, on_error="ignore"))


def _awaited(result: Callable[[], Any], marks: list[Any], tick: Callable[[Any], object]) -> Any:
    """Dask waits on another thread, which leaves this one free to report, supervise and take signals."""
    fetched: Future[Any] = Future()

    def fetch() -> None:
        try:
            fetched.set_result(result())
        except BaseException as error:
            fetched.set_exception(error)

    Thread(target=fetch, name="dclust-fetch", daemon=True).start()
    look, looked = _look.get(), time.monotonic()
    while not wait([fetched], TICK_SECONDS).done:
        ended = {mark for mark in marks if mark.status == "finished"}
        marks = [mark for mark in marks if mark not in ended]
        for mark in ended:
            tick(mark)
        if time.monotonic() > looked + LOOK_SECONDS:
            look()
            looked = time.monotonic()
    look()
    outcome = fetched.result()
    for mark in marks:
        tick(mark)
    return outcome


def _pinned(graph: Graph, pins: dict[Any, str]) -> HighLevelGraph:
    """Annotations belong to layers, so each owner's tasks form one."""
    by_owner: dict[str | None, Graph] = {}
    for key, task in graph.items():
        by_owner.setdefault(pins.get(key), {})[key] = task
    layers = {
        str(owner): MaterializedLayer(
            tasks, {"workers": [owner], "allow_other_workers": True} if owner else None
        )
        for owner, tasks in by_owner.items()
    }
    return HighLevelGraph(layers, {name: set() for name in layers})
