"""The executor runs plans over a table, with one pass for each reduction that a plan yields.

A pass has up to two steps. Workers first map the blocks that they have cached; then the remaining blocks are
read. Each step is a Dask graph whose tasks (see `tasks.Pass`) return partial results, which a tree of further
tasks combines. Partial results that are much larger than a block, such as the sums of 100,000 clusters, would
fill the memory in that tree. So each process pools them in one total, and a third step collects the totals.

The result of each pass goes to a `CheckpointStore`. Plans are deterministic, so a plan that is started again
and handed the stored results arrives where it was without a read. No method needs a checkpoint of its own.

`reduce_in_order`, at the end, serves the few methods that must see the blocks one after another.
"""

import math
import uuid
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from dask.task_spec import DataNode, Task, TaskRef

from dclust.engine.block import Block, BlockFormat, Table
from dclust.engine.memory import MAX_BLOCK_BYTES, is_borrowable, plan_memory
from dclust.engine.progress import NO_PROGRESS, current_progress
from dclust.engine.reduction import Plan, Reduction, Result
from dclust.engine.row_groups import InRowGroups, runs_of
from dclust.engine.schedulers import Local, current_scheduler
from dclust.engine.settings import release_freed_memory
from dclust.engine.sources import (
    TaskGraph,
    check_lengths,
    direct_arrays,
    fetch_run,
    has_unknown_length,
    sources_of,
    with_known_lengths,
)
from dclust.engine.tasks import NOTHING, LostRows, Pass, PassResult, form_block
from dclust.files.faults import ChangeCheck

FAN_IN = 4  # the number of partial results that one task combines
SENDING_ATTEMPTS = 4  # to send rows in memory to workers that die with them
# A scheduler spends a millisecond on a task, so past these numbers a task reads several blocks.
MAX_TASKS, MAX_TASKS_PER_THREAD = 1024, 4
MAX_VALUES_IN_ONE_BLOCK = 2**16
POOLED_BYTES = MAX_BLOCK_BYTES  # larger partial results are pooled
POOLING_ATTEMPTS = 3  # to get the blocks of lost totals by pooling again

State = TypeVar("State")


class Checkpoint(NamedTuple):
    """A checkpoint is the result of one pass, with the number of rows that the pass visited."""

    result: Any
    rows_visited: int


class CheckpointStore(Protocol):
    """A checkpoint store keeps the results of passes in order, so that an interrupted run can continue."""

    def upcoming(self) -> Checkpoint | None:
        """Return the stored result of the next pass, or None if that pass has yet to be made."""

    def advance(self, entry: Checkpoint) -> None:
        """Move on to the next pass, and store this one's result unless it came from here."""


class NoCheckpoints:
    """This checkpoint store keeps nothing. It is the default outside a pipeline."""

    def upcoming(self) -> None:
        return None

    def advance(self, entry: Checkpoint) -> None:
        pass


NO_CHECKPOINTS = NoCheckpoints()
_checkpoints: ContextVar[CheckpointStore] = ContextVar("checkpoints", default=NO_CHECKPOINTS)


def checkpoints() -> CheckpointStore:
    """Return the checkpoint store that new executors use."""
    return _checkpoints.get()


@contextmanager
def checkpointing_to(new: CheckpointStore) -> Iterator[None]:
    """Make the executors that are created inside the `with` block use this checkpoint store."""
    token = _checkpoints.set(new)
    try:
        yield
    finally:
        _checkpoints.reset(token)


class Executor:
    """An executor makes passes over one table.

    Use it in a `with` block. Workers cache rows and state for it until the block ends, and at that point it
    checks that the input has not changed.

    * `work_per_row`, in multiply-adds, decides whether a small table is worth spreading over threads.
    * `single_pass` says that nothing is worth caching.
    * `is_sample` keeps the passes in this process, and out of the progress display and the checkpoints.
    * `block_bytes` is the size that blocks aim to stay below.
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
        self._sources = sources_of(self.table, self.memory)
        self._is_in_row_groups = isinstance(self.table.numeric, InRowGroups) and not any(
            source.cuts_chunks for source in self._sources
        )
        self._changes = ChangeCheck(self.table)
        self._name = uuid.uuid4().hex  # by which workers find this executor's caches
        self._owners: dict[int, str] = {}  # for each block, the worker that has its cache
        self._graphs = 0  # a counter that keeps the keys of tasks unique
        self._rows_visited = self.table.n_rows if unknown else 0  # finding the length took a pass

    @classmethod
    def on_sample(cls, sample: Block, work_per_row: int) -> Self:
        """Return an executor for rows in this process, whose many quick passes are not shown or stored."""
        weights = sample.weights if len(sample.weights) else None
        values = sample.values if sample.is_sparse else sample.numeric
        return cls(Table(values, sample.categorical, weights), work_per_row, is_sample=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._scheduler.release(self._name)
        if self.memory.n_blocks > 1 and not self.table.in_memory:
            release_freed_memory()  # else what the reads took stays beside the labels that are computed next
        self._changes.__exit__(kind, error, trace)

    @property
    def passes(self) -> int:
        """The number of rows visited so far, in whole tables.

        A block that a reduction answers from its cached state, without the rows, does not count as visited.
        """
        return math.ceil(self._rows_visited / self.table.n_rows)

    def run(self, plan: Plan[Result]) -> Result:
        """Make a pass for each reduction that the plan yields, and return what the plan returns."""
        answer = None
        while True:
            try:
                reduction, answer = plan.send(answer), None  # it may be large, so it is not held in the pass
            except StopIteration as end:
                result: Result = end.value
                return result
            answer = self.reduce(reduction)

    def reduce(self, reduction: Reduction[Any, Result]) -> Result:
        """Return the result of one reduction, from a checkpoint if there is one and from a pass otherwise."""
        if (entry := self._checkpoints.upcoming()) is None:
            combined = self._make_pass(reduction)
            self._changes.run_if_due()
            entry = Checkpoint(reduction.finish(combined.partial), combined.rows_visited)
        self._checkpoints.advance(entry)
        self._rows_visited += entry.rows_visited
        result: Result = entry.result
        return result

    @property
    def next_pass_is_done(self) -> bool:
        """Whether an interrupted run has already made the next pass, with all that it writes."""
        return self._checkpoints.upcoming() is not None

    def _make_pass(self, reduction: Reduction[Any, Any]) -> PassResult:
        """Map the blocks that workers have cached, then read the others, and combine all partial results."""
        self._graphs += 1
        is_first = not self._owners  # the values are checked in the first pass only
        pools = reduction.partial_bytes > POOLED_BYTES and self._scheduler.keeps_state
        this_pass = Pass(
            self._name, self._graphs, reduction, self.table.form, self.memory, self._borrowed, is_first, pools
        )
        if self.memory.resident:
            self._progress.begin(f"Pass {self.passes + 1}", None if self._owners else self.table.n_rows)
        result = self._map_cached(this_pass) if self.memory.resident or reduction.n_caching_parts else NOTHING
        if missed := [index for index in range(self.memory.n_blocks) if index not in result.owners]:
            if not self.memory.resident:
                self._progress.begin(f"Pass {self.passes + 1}", sum(map(self._length, missed)))
            result = this_pass.merge(result, self._read(this_pass, missed))
        if pools:
            result = self._collect(this_pass, result)
        self._owners = result.owners
        return result

    def _collect(self, pooled: Pass, mapped: PassResult, attempts: int = POOLING_ATTEMPTS) -> PassResult:
        """Combine the totals in which processes have pooled the mapped blocks, and make up for lost ones."""
        graph, shared, name = self._new_graph(pooled)
        pins = {}
        for at, (owner, blocks) in enumerate(_by_owner(mapped.owners).items()):
            pins[key := (f"collect-{name}", at)] = owner
            graph[key] = Task(key, Pass.collect, shared, owner, DataNode(None, array("q", blocks)))
        root = _add_tree(graph, shared, name, list(pins), Pass.merge_totals, fan_in=2)[-1]
        result: PassResult = self._scheduler.compute(graph, root, pins, [], None)
        if lost := sorted(mapped.owners.keys() - result.owners.keys()):
            self._graphs += 1
            again = replace(pooled, number=self._graphs, pools=attempts > 1)
            more = self._read(again, lost)
            result = pooled.merge_totals(
                result, self._collect(again, more, attempts - 1) if again.pools else more
            )
        return result._replace(rows_visited=mapped.rows_visited)

    def _map_cached(self, this_pass: Pass) -> PassResult:
        """Give each thread of each worker a task that maps blocks from that worker's cache."""
        if self.memory.n_blocks == 1 and self._owners and self._scheduler.shares_memory:
            # A graph would take longer than a small block does.
            return this_pass.map_cached(self._owners[0], [0])
        assignments = [
            (owner, DataNode(None, array("q", blocks)))  # a scheduler remembers messages, so keep them small
            for owner, blocks in _by_owner(self._owners).items()
            for _ in range(min(self._scheduler.threads_of(owner), len(blocks)))
        ]
        if not assignments:
            return NOTHING
        graph, shared, name = self._new_graph(this_pass)
        pins = {(f"cached-{name}", at): owner for at, (owner, _) in enumerate(assignments)}
        for key, assignment in zip(pins, assignments, strict=True):
            graph[key] = Task(key, Pass.map_cached, shared, *assignment)
        result: PassResult = self._scheduler.compute(
            graph, _add_tree(graph, shared, name, list(pins))[-1], pins, [], None
        )
        return result

    def _read(self, this_pass: Pass, blocks: list[int], attempts: int = SENDING_ATTEMPTS) -> PassResult:
        """Read and map these blocks, in a graph that has a task for each block or each group of blocks."""
        graph, shared, name = self._new_graph(this_pass)
        keys, runs, arrays = [], self._runs(blocks), f"arrays-{name}"
        for first, run in runs.items():
            keys.append(key := (f"read-{name}", first))
            if len(run) > 1 or self._is_in_row_groups:
                graph.setdefault(arrays, DataNode(arrays, direct_arrays(self._sources)))
                fetched = fetch_run(self._sources, run, self._scheduler.send)
                graph[key] = Task(key, Pass.read_run, shared, TaskRef(arrays), fetched, run)
            else:
                rows = (source.fetch(first, self._scheduler.send) for source in self._sources)
                graph[key] = Task(key, Pass.read, shared, first, *rows)
        widest = _add_tree(graph, shared, name, keys)
        for source in self._sources:
            graph |= source.needs(blocks, dict(zip(runs, widest, strict=True)))

        def advance(key: tuple[str, int]) -> None:
            self._progress.advance(sum(map(self._length, runs[key[1]])))

        on_done = None if self._progress is NO_PROGRESS else advance
        try:
            result: PassResult = self._scheduler.compute(graph, widest[-1], {}, keys, on_done)
        except LostRows:
            if attempts == 1:
                raise MemoryError("workers keep dying as rows reach them; store the array in Zarr") from None
            return self._read(this_pass, blocks, attempts - 1)
        return result

    def _runs(self, blocks: list[int]) -> dict[int, Sequence[int]]:
        """Group the blocks into one run for each task, keyed by the first block of the run."""
        is_direct, size = all(source.is_direct for source in self._sources), 1
        if self._is_in_row_groups or (is_direct and len(blocks) > MAX_TASKS):
            machines = self._scheduler.machines()
            threads = machines.processes * machines.threads
            size = math.ceil(len(blocks) / max(MAX_TASKS, MAX_TASKS_PER_THREAD * threads))
            if self._is_in_row_groups:
                runs = runs_of(self.table.numeric, self.memory.block_rows, blocks, threads, size)
                return {run[0]: array("q", run) for run in runs}
        return {blocks[at]: array("q", blocks[at : at + size]) for at in range(0, len(blocks), size)}

    def _new_graph(self, this_pass: Pass) -> tuple[TaskGraph, TaskRef, str]:
        """Return a graph that holds only the pass, a reference to it, and a name for the graph's tasks.

        Tasks refer to the pass by its key, so that its reduction, which may hold many centers, travels to
        each worker only once. A pass that pools has the same key in all of its graphs.
        """
        self._graphs += 1
        name = f"pass-{self._name}{self._graphs:08x}"
        key = f"pass-{self._name}{this_pass.number:08x}" if this_pass.pools else name
        return {key: DataNode(key, this_pass)}, TaskRef(key), name

    def _length(self, block: int) -> int:
        start, stop = self.memory.span(block)
        return stop - start


def partials_at_once(n_blocks: int, threads: int) -> int:
    """Return the largest number of partial results that one process holds during a pass.

    Some wait at each level of the tree, and others are being made.
    """
    levels = math.ceil(math.log(max(n_blocks, 1), FAN_IN))
    return min((FAN_IN - 1) * levels + 2 * threads, n_blocks) + 2


def _by_owner(owners: dict[int, str]) -> dict[str, list[int]]:
    """Return the blocks of each owner, in order."""
    blocks: dict[str, list[int]] = {}
    for index, owner in sorted(owners.items()):
        blocks.setdefault(owner, []).append(index)
    return blocks


def _add_tree(
    graph: TaskGraph,
    shared: TaskRef,
    name: str,
    keys: list[Any],
    merge: Callable[..., PassResult] = Pass.merge,
    fan_in: int = FAN_IN,
) -> list[Any]:
    """Add a tree of tasks that combine the results of these tasks, a few at a time.

    Return, for each of the given tasks, the key of the widest combination that ends with it. The last of
    these is the root.
    """
    widest, span = list(keys), 1
    while len(keys) > 1:
        groups, span = [keys[first : first + fan_in] for first in range(0, len(keys), fan_in)], span * fan_in
        keys = [(f"combine-{name}", len(groups), index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, merge, shared, *map(TaskRef, group))
            widest[min((key[2] + 1) * span, len(widest)) - 1] = key
    return widest


def as_one_block(table: Table) -> Block | None:
    """Return a small table in memory as one block, or None for any other table.

    For so few values a graph would take longer than the work.
    """
    if not table.in_memory:
        return None
    n_values = table.row_bytes // 8 if table.is_sparse else table.n_numeric + table.n_categorical
    if table.n_rows * n_values > MAX_VALUES_IN_ONE_BLOCK:
        return None
    check_lengths(table)
    return form_block(table.form, 0, table.arrays, check=True)


def reduce_in_order(table: Table, step: Callable[[State, Block], State], state: State) -> State:
    """Hand a state through all blocks in order, for work that is sequential by nature, and return it.

    `step` returns the state after a block. It must leave its arguments as they are, and its result must not
    depend on where blocks end. The state travels to the rows. As many blocks as there are threads are read at
    once, and no more.
    """
    if (block := as_one_block(table)) is not None:
        return step(state, block)
    with ChangeCheck(table):
        return _reduce_blocks_in_order(with_known_lengths(table), step, state)


def _reduce_blocks_in_order(table: Table, step: Callable[[State, Block], State], state: State) -> State:
    check_lengths(table)
    scheduler = Local() if table.in_memory else current_scheduler(table)
    machines = scheduler.machines()
    plan = plan_memory(table, machines, 0, borrowed=False)
    sources = sources_of(table, plan)
    at_once = machines.processes * machines.threads
    current_progress().begin("Reading in order", table.n_rows)
    for first in range(0, plan.n_blocks, at_once):
        blocks = list(range(first, min(first + at_once, plan.n_blocks)))
        key: Any = f"state-{uuid.uuid4().hex}"
        name, graph = f"step-{key}", dict[Any, Any]({key: DataNode(key, state)})
        for index in blocks:
            before, key, rows = TaskRef(key), (name, index), (f"read-{name}", index)
            raw = (source.fetch(index, lambda values: DataNode(None, values)) for source in sources)
            graph[rows] = Task(rows, _read, DataNode(None, table.form), plan.span(index)[0], *raw)
            graph[key] = Task(key, step, before, TaskRef(rows))
        for source in sources:
            graph |= source.needs(blocks, {index: (f"read-{name}", index) for index in blocks})
        state = scheduler.compute(graph, key, {}, [], None)
        current_progress().advance(plan.span(blocks[-1])[1] - plan.span(first)[0])
    return state


def _read(form: BlockFormat, start: int, *raw: Any) -> Block:
    return form_block(form, start, raw, check=True)
