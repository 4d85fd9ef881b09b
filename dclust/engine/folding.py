"""A pass that hands a state from each block to the next, for work that is sequential by nature."""

import uuid
from collections.abc import Callable
from typing import Any, TypeVar

from dask.task_spec import DataNode, Task, TaskRef

from dclust.engine.block import Block
from dclust.engine.forming import form_block
from dclust.engine.memory import plan_memory
from dclust.engine.progress import watcher
from dclust.engine.schedulers import Local, current_scheduler
from dclust.engine.sources import Source, check_lengths, measured
from dclust.engine.table import Form, Table

State = TypeVar("State")
FEW_VALUES = 2**16


def as_one_block(table: Table) -> Block | None:
    """A small table in memory, for which a graph would take longer than the work."""
    if not table.in_memory or table.n_rows * (table.n_numeric + table.n_categorical) > FEW_VALUES:
        return None
    check_lengths(table)
    return form_block(table.form, 0, table.arrays, check=True)


def fold(table: Table, step: Callable[[State, Block], State], state: State) -> State:
    """`step` must leave its arguments as they are, and its result must not depend on where blocks end.

    The state travels to the rows. As many blocks as there are threads are read at once, and no more.
    """
    if (block := as_one_block(table)) is not None:
        return step(state, block)
    table = measured(table)
    check_lengths(table)
    scheduler = Local() if table.in_memory else current_scheduler(table)
    machines = scheduler.machines()
    plan = plan_memory(table, machines, 0, borrowed=False)
    sources = [Source(array, plan) for array in table.arrays]
    at_once = machines.processes * machines.threads
    watcher().begin("Reading in order", table.n_rows)
    for first in range(0, plan.n_blocks, at_once):
        blocks = list(range(first, min(first + at_once, plan.n_blocks)))
        key: Any = f"state-{uuid.uuid4().hex}"
        name, graph = f"fold-{key}", dict[Any, Any]({key: DataNode(key, state)})
        for index in blocks:
            before, key, rows = TaskRef(key), (name, index), (f"read-{name}", index)
            raw = (source.fetch(index, lambda held: DataNode(None, held)) for source in sources)
            graph[rows] = Task(rows, _read, DataNode(None, table.form), plan.span(index)[0], *raw)
            graph[key] = Task(key, step, before, TaskRef(rows))
        for source in sources:
            graph |= source.needs(blocks, {index: (f"read-{name}", index) for index in blocks})
        state = scheduler.compute(graph, key, {}, [], None)
        watcher().advance(plan.span(blocks[-1])[1] - plan.span(first)[0])
    return state


def _read(form: Form, start: int, *raw: Any) -> Block:
    return form_block(form, start, raw, check=True)
