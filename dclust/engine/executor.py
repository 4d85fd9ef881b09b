"""The executor runs plans over a table: it builds their graphs, counts their passes and keeps checkpoints."""

import math
import uuid
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from dask.task_spec import DataNode, Task, TaskRef

from dclust.engine.block import Block, Form, Table
from dclust.engine.faults import ChangeCheck, UnreachableError
from dclust.engine.memory import MAX_BLOCK_BYTES, is_borrowable, plan_memory
from dclust.engine.progress import NO_PROGRESS, current_progress
from dclust.engine.reduction import Plan, Reduction, Result
from dclust.engine.schedulers import Local, current_scheduler
from dclust.engine.sources import (
    BlockSource,
    TaskGraph,
    check_lengths,
    has_unknown_length,
    with_known_lengths,
)
from dclust.engine.tasks import NOTHING, LostRows, Pass, PassResult, form_block

# Where the result of each pass is kept, so that a run can continue.
#
# Plans are deterministic. A plan that is started again and handed the kept results thus arrives where it was,
# without a read, and no method needs a checkpoint of its own.


class Checkpoint(NamedTuple):
    result: Any
    rows_visited: int


class CheckpointStore(Protocol):
    def upcoming(self) -> Checkpoint | None:
        """The kept result of the next pass, if there is one."""

    def advance(self, entry: Checkpoint) -> None:
        """The pass is over. Keep its result, unless that came from here."""


class NoCheckpoints:
    def upcoming(self) -> None:
        return None

    def advance(self, entry: Checkpoint) -> None:
        pass


NO_CHECKPOINTS = NoCheckpoints()
_checkpoints: ContextVar[CheckpointStore] = ContextVar("checkpoints", default=NO_CHECKPOINTS)


def checkpoints() -> CheckpointStore:
    return _checkpoints.get()


@contextmanager
def checkpointing_to(new: CheckpointStore) -> Iterator[None]:
    token = _checkpoints.set(new)
    try:
        yield
    finally:
        _checkpoints.reset(token)


# Runs plans over a table: the one place where graphs are built and passes are counted.


FAN_IN = 4
SENDING_ATTEMPTS = 4
# A scheduler spends a millisecond on a task, so past these numbers a task reads several blocks.
MAX_TASKS, MAX_TASKS_A_THREAD = 1024, 4


class Executor:
    """Passes over one table. Workers keep rows and state for it until it is closed.

    `work_per_row`, in multiply-adds, decides whether a small table is worth spreading over threads.
    `single_pass` says that nothing is worth keeping.
    """

    def __init__(
        self,
        table: Table,
        work_per_row: int = 64,
        *,
        single_pass: bool = False,
        is_sample: bool = False,
        block_bytes: int = MAX_BLOCK_BYTES,
    ) -> None:
        unknown = has_unknown_length(table)
        self.table = with_known_lengths(table) if unknown else table
        check_lengths(self.table)
        self._scheduler = Local() if is_sample else current_scheduler(self.table)
        self._progress = NO_PROGRESS if is_sample else current_progress()
        self._checkpoints = NO_CHECKPOINTS if is_sample else checkpoints()
        self._borrowed = self._scheduler.shares_memory and is_borrowable(self.table)
        self.memory = plan_memory(
            self.table, self._scheduler.machines(), work_per_row, self._borrowed, block_bytes=block_bytes
        )
        if single_pass or not self._scheduler.keeps_state:
            self.memory = replace(self.memory, resident=False, capacity=0, block_budget=0)
        self._sources = [BlockSource(own, self.memory) for own in self.table.arrays]
        self._changes = ChangeCheck(self.table)
        self._name = uuid.uuid4().hex
        self._owners: dict[int, str] = {}
        self._graphs = 0
        self._rows_visited = self.table.n_rows if unknown else 0

    @classmethod
    def on_sample(cls, sample: Block, work_per_row: int) -> Self:
        """Rows that the driver holds stay there, and their many quick passes are not reported or kept."""
        weights = sample.weights if len(sample.weights) else None
        return cls(Table(sample.numeric, sample.categorical, weights), work_per_row, is_sample=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._scheduler.release(self._name)
        # A change of the input is the likely cause of any error too, and the better message.
        if error is None or (isinstance(error, Exception) and not isinstance(error, UnreachableError)):
            self._changes.run()

    @property
    def passes(self) -> int:
        """Rows visited, in whole tables. A block that is answered from its boundary rows is not visited."""
        return math.ceil(self._rows_visited / self.table.n_rows)

    def run(self, plan: Plan[Result]) -> Result:
        answer = None
        while True:
            try:
                reduction, answer = plan.send(answer), None  # it may be large, so it is not held in the pass
            except StopIteration as end:
                result: Result = end.value
                return result
            answer = self.reduce(reduction)

    def reduce(self, reduction: Reduction[Any, Result]) -> Result:
        if (entry := self._checkpoints.upcoming()) is None:
            outcome = self._sweep(reduction)
            self._changes.run_if_due()
            entry = Checkpoint(reduction.finish(outcome.partial), outcome.rows_visited)
        self._checkpoints.advance(entry)
        self._rows_visited += entry.rows_visited
        result: Result = entry.result
        return result

    @property
    def next_pass_is_done(self) -> bool:
        """Whether an earlier attempt has made it, with all that it writes."""
        return self._checkpoints.upcoming() is not None

    def _sweep(self, reduction: Reduction[Any, Any]) -> PassResult:
        """Ask the workers for the blocks that they hold, then read the others."""
        self._graphs += 1
        first = not self._owners
        sweep = Pass(self._name, self._graphs, reduction, self.table.form, self.memory, self._borrowed, first)
        if self.memory.resident:
            self._progress.begin(f"Pass {self.passes + 1}", None if self._owners else self.table.n_rows)
        outcome = self._map_cached(sweep) if self.memory.resident or reduction.n_caching_parts else NOTHING
        if missed := [index for index in range(self.memory.n_blocks) if index not in outcome.owners]:
            if not self.memory.resident:
                self._progress.begin(f"Pass {self.passes + 1}", sum(map(self._length, missed)))
            outcome = sweep.merge(outcome, self._read(sweep, missed))
        self._owners = outcome.owners
        return outcome

    def _map_cached(self, sweep: Pass) -> PassResult:
        if self.memory.n_blocks == 1 and self._owners and self._scheduler.shares_memory:
            return sweep.map_cached(self._owners[0], [0])  # a graph would take longer than a small block does
        held: dict[str, list[int]] = {}
        for index, owner in sorted(self._owners.items()):
            held.setdefault(owner, []).append(index)
        lanes = [
            (owner, DataNode(None, array("q", blocks)))  # a scheduler remembers messages, so keep them small
            for owner, blocks in held.items()
            for _ in range(min(self._scheduler.threads_of(owner), len(blocks)))
        ]
        if not lanes:
            return NOTHING
        graph, shared = self._new_graph(sweep)
        pins = {(f"recall-{shared.key}", lane): owner for lane, (owner, _) in enumerate(lanes)}
        for key, lane in zip(pins, lanes, strict=True):
            graph[key] = Task(key, Pass.map_cached, shared, *lane)
        outcome: PassResult = self._scheduler.compute(
            graph, _add_tree(graph, shared, list(pins))[-1], pins, [], None
        )
        return outcome

    def _read(self, sweep: Pass, blocks: list[int], attempts: int = SENDING_ATTEMPTS) -> PassResult:
        graph, shared = self._new_graph(sweep)
        keys, runs = [], self._runs(blocks)
        for first, run in runs.items():
            keys.append(key := (f"read-{shared.key}", first))
            if len(run) > 1:
                graph[key] = Task(key, Pass.read_stored, shared, DataNode(None, self.table.arrays), run)
            else:
                rows = (source.fetch(first, self._scheduler.send) for source in self._sources)
                graph[key] = Task(key, Pass.read, shared, first, *rows)
        widest = _add_tree(graph, shared, keys)
        for source in self._sources:
            graph |= source.needs(blocks, dict(zip(runs, widest, strict=True)))

        def advance(key: tuple[str, int]) -> None:
            self._progress.advance(sum(map(self._length, runs[key[1]])))

        tick = None if self._progress is NO_PROGRESS else advance
        try:
            outcome: PassResult = self._scheduler.compute(graph, widest[-1], {}, keys, tick)
        except LostRows:
            if attempts == 1:
                raise MemoryError("workers keep dying as rows reach them; store the array in Zarr") from None
            return self._read(sweep, blocks, attempts - 1)
        return outcome

    def _runs(self, blocks: list[int]) -> dict[int, Sequence[int]]:
        """The blocks of each task, by the first of them."""
        size = 1
        if len(blocks) > MAX_TASKS and all(source.is_direct for source in self._sources):
            machines = self._scheduler.machines()
            size = -(
                -len(blocks) // max(MAX_TASKS, MAX_TASKS_A_THREAD * machines.processes * machines.threads)
            )
        return {blocks[at]: array("q", blocks[at : at + size]) for at in range(0, len(blocks), size)}

    def _new_graph(self, sweep: Pass) -> tuple[TaskGraph, TaskRef]:
        """Tasks refer to the sweep by key, so that its centers travel once to each worker."""
        self._graphs += 1
        key = f"sweep-{self._name}{self._graphs:08x}"
        return {key: DataNode(key, sweep)}, TaskRef(key)

    def _length(self, block: int) -> int:
        start, stop = self.memory.span(block)
        return stop - start


def partials_at_once(n_blocks: int, threads: int) -> int:
    """The most that one process holds: those that wait at each level of the tree, and those being made."""
    levels = math.ceil(math.log(max(n_blocks, 1), FAN_IN))
    return min((FAN_IN - 1) * levels + 2 * threads, n_blocks) + 2


def _add_tree(graph: TaskGraph, shared: TaskRef, keys: list[Any]) -> list[Any]:
    """Combine the tasks' outcomes, a few at a time.

    Returns, for each task, the widest combination that ends with it. The last is the root.
    """
    widest, span = list(keys), 1
    while len(keys) > 1:
        groups, span = [keys[first : first + FAN_IN] for first in range(0, len(keys), FAN_IN)], span * FAN_IN
        keys = [(f"combine-{shared.key}", len(groups), index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, Pass.merge, shared, *map(TaskRef, group))
            widest[min((key[2] + 1) * span, len(widest)) - 1] = key
    return widest


# A pass that hands a state from each block to the next, for work that is sequential by nature.


State = TypeVar("State")
FEW_VALUES = 2**16


def as_one_block(table: Table) -> Block | None:
    """A small table in memory, for which a graph would take longer than the work."""
    if not table.in_memory or table.n_rows * (table.n_numeric + table.n_categorical) > FEW_VALUES:
        return None
    check_lengths(table)
    return form_block(table.form, 0, table.arrays, check=True)


def reduce_in_order(table: Table, step: Callable[[State, Block], State], state: State) -> State:
    """`step` must leave its arguments as they are, and its result must not depend on where blocks end.

    The state travels to the rows. As many blocks as there are threads are read at once, and no more.
    """
    if (block := as_one_block(table)) is not None:
        return step(state, block)
    table = with_known_lengths(table)
    check_lengths(table)
    scheduler = Local() if table.in_memory else current_scheduler(table)
    machines = scheduler.machines()
    plan = plan_memory(table, machines, 0, borrowed=False)
    sources = [BlockSource(array, plan) for array in table.arrays]
    at_once = machines.processes * machines.threads
    current_progress().begin("Reading in order", table.n_rows)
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
        current_progress().advance(plan.span(blocks[-1])[1] - plan.span(first)[0])
    return state


def _read(form: Form, start: int, *raw: Any) -> Block:
    return form_block(form, start, raw, check=True)
