"""This scheduler runs the graph of a pass on a Dask cluster.

Tasks that map cached blocks are pinned to the workers that hold them. Calls to the cluster are repeated when
a connection breaks, so that one broken connection does not end a run on a cluster that is still there.
"""

import math
import ssl
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from threading import Thread
from typing import Any, TypeVar

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from distributed import KilledWorker
from distributed.comm.core import CommClosedError
from tornado.iostream import SSLIOStream

from dclust.engine.block import Array
from dclust.engine.cache import release
from dclust.engine.memory import Machines
from dclust.engine.settings import DEFAULT_MEMORY_FRACTION, memory_budget
from dclust.engine.sources import TaskGraph
from dclust.engine.tasks import LostRows, Pass, TaskCallback

RETRY_PAUSES_SECONDS = (0.05, 0.2, 0.5, 1)
# A worker pauses at 0.8 of its limit, and the plan may fill its budget.
WORKER_MEMORY_FRACTION = 0.75
UNKNOWN_WORKER_MEMORY = 4 * 2**30 * DEFAULT_MEMORY_FRACTION
POLL_SECONDS = 0.1
SUPERVISION_SECONDS = 1
# Once the number of workers has grown by this factor, it is worth a pass to spread the blocks anew.
REBALANCE_GROWTH = 1.5

Answer = TypeVar("Answer")
_supervisor: ContextVar[Callable[[], None]] = ContextVar("supervisor", default=lambda: None)


def retried(client: Any, call: Callable[[], Answer]) -> Answer:
    """Make a call to the cluster that is safe to repeat, and repeat it if its connection breaks."""
    for pause in RETRY_PAUSES_SECONDS:
        try:
            return call()
        except (CommClosedError, ConnectionError):
            time.sleep(pause)
            if client.status != "running":  # the scheduler itself is lost
                raise
    return call()


def threads_by_worker(client: Any) -> dict[str, int]:
    """Ask the scheduler for each worker's address and number of threads."""
    return dict(retried(client, client.nthreads))


def worker_details(client: Any) -> dict[str, dict[str, Any]]:
    """Ask the scheduler about its workers. `Client.scheduler_info` would answer a failure with old news."""
    return dict(retried(client, lambda: client.sync(client.scheduler.identity, n_workers=-1))["workers"])


@cache
def isolate_tls_failures() -> None:
    """Keep a TLS connection that breaks in this process from breaking the others.

    OpenSSL keeps one queue of errors for each thread, and all of Dask's connections share a thread. With
    OpenSSL 3.6, Python 3.14 leaves the error of a write to a departed peer in that queue. Every healthy
    connection that then has to wait for data fails with the same BrokenPipeError. Tornado closes a stream
    as soon as it fails, so that is the moment to empty the queue.
    """
    close, context = SSLIOStream.close_fd, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    def close_and_clear_errors(stream: SSLIOStream) -> None:
        with suppress(ssl.SSLError):
            context.set_ciphers("")  # Python has no call that empties the queue, but this failure does
        close(stream)

    SSLIOStream.close_fd = close_and_clear_errors  # type: ignore[method-assign, assignment]


@contextmanager
def supervised_by(supervise: Callable[[], None]) -> Iterator[None]:
    """Call `supervise` regularly while a graph runs, and before its result is used. It may raise an error."""
    token = _supervisor.set(supervise)
    try:
        yield
    finally:
        _supervisor.reset(token)


def worker_budget(budget: float, limits: Iterable[int | None]) -> float:
    """Return the bytes to plan with for each worker, given the user's budget and the workers' limits."""
    memory = min([budget, *(limit * WORKER_MEMORY_FRACTION for limit in limits if limit)])
    return memory if memory < math.inf else UNKNOWN_WORKER_MEMORY


class Cluster:
    """This is the `Scheduler` for a Dask client."""

    shares_memory = False
    keeps_state = True

    def __init__(self, client: Any) -> None:
        isolate_tls_failures()
        self.client = client
        self.threads: dict[str, int] = {}
        self.sent: list[Any] = []
        self.kept: dict[
            Any, Any
        ] = {}  # the future of a large pass, which its later graphs need not send again
        self.min_workers = math.inf  # since the blocks were last spread over them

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
        self,
        graph: TaskGraph,
        root: Any,
        pins: dict[Any, str],
        watched: list[Any],
        on_done: TaskCallback | None,
    ) -> Any:
        # To wait on the watched tasks themselves would keep all their results in memory.
        marks = {(f"done-{key[0]}", *key[1:]): key for key in watched} if on_done else {}
        graph = graph | {mark: Task(mark, bool, TaskRef(key)) for mark, key in marks.items()}
        sent, self.sent = self.sent, []
        self._rebalance(graph, bool(pins))
        large = [key for key, node in graph.items() if _is_pass(node) and node.value.pools]
        self.kept = {key: self.kept[key] for key in large if key in self.kept}
        new = [key for key in large if key not in self.kept]
        graph = {key: node for key, node in graph.items() if key not in self.kept}
        result, *futures = self.client.get(_pinned(graph, pins), [root, *new, *marks], sync=False)
        self.kept |= zip(new, futures, strict=False)
        marked = futures[len(new) :]
        try:
            fetch = partial(retried, self.client, result.result)
            return _awaited(fetch, marked, lambda mark: on_done and on_done(marks[mark.key]))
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

    def _rebalance(self, graph: TaskGraph, uses_caches: bool) -> None:
        """Drop the block caches if the cluster has grown much, so that all workers share the next read."""
        count = len(threads_by_worker(self.client))
        self.min_workers = min(self.min_workers, max(count, 1))
        if uses_caches and count >= REBALANCE_GROWTH * self.min_workers:
            self.min_workers = count
            for node in graph.values():
                if _is_pass(node):
                    self.release(node.value.executor)

    def ask_workers(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        answers = retried(self.client, lambda: self.client.run(question, *arguments, on_error="ignore"))
        return list(answers.values())

    def release(self, executor: str) -> None:
        self.kept = {}
        if self.client.status == "running":  # a cluster that is gone has nothing left to free
            with suppress(OSError, RuntimeError, CancelledError):
                retried(self.client, lambda: self.client.run(release, executor, on_error="ignore"))


def _is_pass(node: Any) -> bool:
    return isinstance(node, DataNode) and isinstance(node.value, Pass)


def _awaited(result: Callable[[], Any], marks: list[Any], on_done: Callable[[Any], object]) -> Any:
    """Wait for a result on another thread, leaving this one free to report, supervise and take signals."""
    fetched: Future[Any] = Future()

    def fetch() -> None:
        try:
            fetched.set_result(result())
        except BaseException as error:
            fetched.set_exception(error)

    Thread(target=fetch, name="dclust-fetch", daemon=True).start()
    supervise, supervised_at = _supervisor.get(), time.monotonic()
    while not wait([fetched], POLL_SECONDS).done:
        ended = {mark for mark in marks if mark.status == "finished"}
        marks = [mark for mark in marks if mark not in ended]
        for mark in ended:
            on_done(mark)
        if time.monotonic() > supervised_at + SUPERVISION_SECONDS:
            supervise()
            supervised_at = time.monotonic()
    supervise()
    value = fetched.result()
    for mark in marks:
        on_done(mark)
    return value


def _pinned(graph: TaskGraph, pins: dict[Any, str]) -> HighLevelGraph:
    """Return the graph with tasks pinned to workers. Dask annotates layers, so each worker gets one."""
    by_owner: dict[str | None, TaskGraph] = {}
    for key, task in graph.items():
        by_owner.setdefault(pins.get(key), {})[key] = task
    layers = {
        str(owner): MaterializedLayer(
            tasks, {"workers": [owner], "allow_other_workers": True} if owner else None
        )
        for owner, tasks in by_owner.items()
    }
    return HighLevelGraph(layers, {name: set() for name in layers})
