"""Running a graph on a Dask cluster."""

from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef
from distributed import KilledWorker, as_completed

from dclust.engine.block import Array
from dclust.engine.memory import Machines
from dclust.engine.schedulers import DEFAULT_SHARE, LostRows, Tick
from dclust.engine.settings import memory_budget
from dclust.engine.shelf import release
from dclust.engine.sources import Graph

# A worker pauses at 0.8 of its limit, and the plan may fill its budget.
WORKER_SHARE = 0.75
UNKNOWN_WORKER_MEMORY = 4 * 2**30 * DEFAULT_SHARE


class Cluster:
    shares_memory = False
    keeps_state = True

    def __init__(self, client: Any) -> None:
        self.client = client
        self.threads: dict[str, int] = {}
        self.sent: list[Any] = []

    def machines(self) -> Machines:
        workers = list(self.client.scheduler_info(n_workers=-1)["workers"].values())
        limits = [worker["memory_limit"] * WORKER_SHARE for worker in workers if worker["memory_limit"]]
        memory = min([memory_budget(), *limits])
        return Machines(
            max(len(workers), 1),  # an adaptive cluster may have none yet
            max((worker["nthreads"] for worker in workers), default=1),
            memory if memory < float("inf") else UNKNOWN_WORKER_MEMORY,
        )

    def threads_of(self, owner: str) -> int:
        if owner not in self.threads:
            self.threads |= {owner: 0} | self.client.nthreads()
        return self.threads[owner]

    def send(self, rows: Array) -> Any:
        self.sent += self.client.scatter([rows], hash=False)
        return TaskRef(self.sent[-1].key)

    def compute(
        self, graph: Graph, root: Any, pins: dict[Any, str], watched: list[Any], tick: Tick | None
    ) -> Any:
        # To wait on the watched tasks themselves would keep all their results in memory.
        marks = {(f"done-{key[0]}", *key[1:]): key for key in watched} if tick else {}
        graph = graph | {mark: Task(mark, bool, TaskRef(key)) for mark, key in marks.items()}
        sent, self.sent = self.sent, []
        result, *marked = self.client.get(_pinned(graph, pins), [root, *marks], sync=False)
        try:
            if tick:
                for future in as_completed([result, *marked], loop=self.client.loop):
                    if future.status != "finished":
                        break
                    if future is not result:
                        tick(marks[future.key])
            return result.result()
        except KilledWorker as error:
            raise MemoryError(
                "workers keep dying on the same task, most often for want of memory; lower --memory, or give "
                "each worker more memory or fewer threads"
            ) from error
        except CancelledError as error:
            if sent and self.client.status == "running":
                raise LostRows from error
            raise

    def release(self, job: str) -> None:
        with suppress(
            OSError, RuntimeError, CancelledError
        ):  # a cluster that is gone has nothing left to free
            self.client.run(release, job, on_error="ignore")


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
