"""Runs plans over a table: the one place where graphs are built and passes are counted."""

import math
import uuid
from array import array
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from dask.task_spec import DataNode, Task, TaskRef

from dclust.engine.block import Block
from dclust.engine.changes import ChangeCheck
from dclust.engine.journal import UNKEPT, Entry, journal
from dclust.engine.memory import MAX_BLOCK_BYTES, is_borrowable, plan_memory
from dclust.engine.progress import UNWATCHED, watcher
from dclust.engine.reduction import Plan, Reduction, Result
from dclust.engine.retries import UnreachableError
from dclust.engine.schedulers import Local, LostRows, current_scheduler
from dclust.engine.sources import Graph, Source, check_lengths, has_unknown_length, measured
from dclust.engine.table import Table
from dclust.engine.tasks import NOTHING, Outcome, Sweep

FAN_IN = 4
SENDING_ATTEMPTS = 4
# A scheduler spends a millisecond on a task, so past these numbers a task reads several blocks.
MOST_TASKS, MOST_TASKS_A_THREAD = 1024, 4


class Job:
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
        self.table = measured(table) if unknown else table
        check_lengths(self.table)
        self._scheduler = Local() if is_sample else current_scheduler(self.table)
        self._watcher = UNWATCHED if is_sample else watcher()
        self._journal = UNKEPT if is_sample else journal()
        self._borrowed = self._scheduler.shares_memory and is_borrowable(self.table)
        self.memory = plan_memory(
            self.table, self._scheduler.machines(), work_per_row, self._borrowed, block_bytes=block_bytes
        )
        if single_pass or not self._scheduler.keeps_state:
            self.memory = replace(self.memory, resident=False, capacity=0, room=0)
        self._sources = [Source(own, self.memory) for own in self.table.arrays]
        self._changes = ChangeCheck(self.table)
        self._name = uuid.uuid4().hex
        self._owners: dict[int, str] = {}
        self._graphs = 0
        self._rows_visited = self.table.n_rows if unknown else 0

    @classmethod
    def on_sample(cls, sample: Block, work_per_row: int) -> Self:
        """Rows that the driver holds stay there, and their many quick passes are not reported or kept."""
        weights = sample.weights if len(sample.weights) else None
        return cls(Table(sample.numbers, sample.codes, weights), work_per_row, is_sample=True)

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
        if (entry := self._journal.upcoming()) is None:
            outcome = self._sweep(reduction)
            self._changes.run_if_due()
            entry = Entry(reduction.finish(outcome.partial), outcome.rows_visited)
        self._journal.advance(entry)
        self._rows_visited += entry.rows_visited
        result: Result = entry.result
        return result

    @property
    def next_pass_is_done(self) -> bool:
        """Whether an earlier attempt has made it, with all that it writes."""
        return self._journal.upcoming() is not None

    def _sweep(self, reduction: Reduction[Any, Any]) -> Outcome:
        """Ask the workers for the blocks that they hold, then read the others."""
        self._graphs += 1
        first = not self._owners
        sweep = Sweep(
            self._name, self._graphs, reduction, self.table.form, self.memory, self._borrowed, first
        )
        if self.memory.resident:
            self._watcher.begin(f"Pass {self.passes + 1}", None if self._owners else self.table.n_rows)
        outcome = self._recall(sweep) if self.memory.resident or reduction.recallers else NOTHING
        if missed := [index for index in range(self.memory.n_blocks) if index not in outcome.owners]:
            if not self.memory.resident:
                self._watcher.begin(f"Pass {self.passes + 1}", sum(map(self._length, missed)))
            outcome = sweep.merge(outcome, self._read(sweep, missed))
        self._owners = outcome.owners
        return outcome

    def _recall(self, sweep: Sweep) -> Outcome:
        if self.memory.n_blocks == 1 and self._owners and self._scheduler.shares_memory:
            return sweep.recall(self._owners[0], [0])  # a graph would take longer than a small block does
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
            graph[key] = Task(key, Sweep.recall, shared, *lane)
        outcome: Outcome = self._scheduler.compute(
            graph, _add_tree(graph, shared, list(pins))[-1], pins, [], None
        )
        return outcome

    def _read(self, sweep: Sweep, blocks: list[int], attempts: int = SENDING_ATTEMPTS) -> Outcome:
        graph, shared = self._new_graph(sweep)
        keys, runs = [], self._runs(blocks)
        for first, run in runs.items():
            keys.append(key := (f"read-{shared.key}", first))
            if len(run) > 1:
                graph[key] = Task(key, Sweep.read_stored, shared, DataNode(None, self.table.arrays), run)
            else:
                rows = (source.fetch(first, self._scheduler.send) for source in self._sources)
                graph[key] = Task(key, Sweep.read, shared, first, *rows)
        widest = _add_tree(graph, shared, keys)
        for source in self._sources:
            graph |= source.needs(blocks, dict(zip(runs, widest, strict=True)))

        def advance(key: tuple[str, int]) -> None:
            self._watcher.advance(sum(map(self._length, runs[key[1]])))

        tick = None if self._watcher is UNWATCHED else advance
        try:
            outcome: Outcome = self._scheduler.compute(graph, widest[-1], {}, keys, tick)
        except LostRows:
            if attempts == 1:
                raise MemoryError("workers keep dying as rows reach them; store the array in Zarr") from None
            return self._read(sweep, blocks, attempts - 1)
        return outcome

    def _runs(self, blocks: list[int]) -> dict[int, Sequence[int]]:
        """The blocks of each task, by the first of them."""
        size = 1
        if len(blocks) > MOST_TASKS and all(source.is_direct for source in self._sources):
            machines = self._scheduler.machines()
            size = -(
                -len(blocks) // max(MOST_TASKS, MOST_TASKS_A_THREAD * machines.processes * machines.threads)
            )
        return {blocks[at]: array("q", blocks[at : at + size]) for at in range(0, len(blocks), size)}

    def _new_graph(self, sweep: Sweep) -> tuple[Graph, TaskRef]:
        """Tasks refer to the sweep by key, so that its centres travel once to each worker."""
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


def _add_tree(graph: Graph, shared: TaskRef, keys: list[Any]) -> list[Any]:
    """Combine the tasks' outcomes, a few at a time.

    Returns, for each task, the widest combination that ends with it. The last is the root.
    """
    widest, span = list(keys), 1
    while len(keys) > 1:
        groups, span = [keys[first : first + FAN_IN] for first in range(0, len(keys), FAN_IN)], span * FAN_IN
        keys = [(f"combine-{shared.key}", len(groups), index) for index in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            graph[key] = Task(key, Sweep.merge, shared, *map(TaskRef, group))
            widest[min((key[2] + 1) * span, len(widest)) - 1] = key
    return widest
