"""Work on a sample in memory that is no reduction over rows is spread over this process's threads here."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from dask.task_spec import DataNode, List, Task, TaskRef

from dclust.engine.memory import BLOCKS_PER_THREAD, MIN_BLOCK_WORK
from dclust.engine.schedulers import Local
from dclust.engine.settings import thread_count
from dclust.engine.sources import TaskGraph

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def in_threads(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Call a function for each item on the threads of this process, and return the answers in order."""
    if len(items) == 1:
        return [function(items[0])]
    graph: TaskGraph = {
        ("item", at): Task(("item", at), function, DataNode(None, item)) for at, item in enumerate(items)
    }
    graph["answers"] = Task("answers", list, List(*map(TaskRef, graph)))
    answers: list[Answer] = Local().compute(graph, "answers", {}, [], None)
    return answers


def row_ranges_for_threads(n_rows: int, work_per_row: int) -> list[slice]:
    """Cut rows in memory into as many ranges as are worth handing to threads. Work is in multiply-adds."""
    count = min(n_rows * work_per_row // MIN_BLOCK_WORK, BLOCKS_PER_THREAD * thread_count(), n_rows)
    step = math.ceil(n_rows / max(count, 1))
    return [slice(first, first + step) for first in range(0, n_rows, step)]
