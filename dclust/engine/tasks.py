"""These tasks run on a worker in each pass: they form a block from raw rows, and reduce it."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dclust.engine.block import (
    LARGEST_VALUE,
    NO_WEIGHTS,
    Array,
    Block,
    Form,
    StoredArray,
    frozen,
    working_dtype,
)
from dclust.engine.cache import BlockCache, store_of
from dclust.engine.memory import Machines, MemoryPlan
from dclust.engine.process import current_worker
from dclust.engine.reduction import Reduction
from dclust.engine.sources import TaskGraph, read_patiently
from dclust.errors import InputError
from dclust.kernels.checks import any_beyond

# From raw rows to a block, refusing the values that no distance can be computed from.


LARGEST_WEIGHT = 1e30

RawRows = tuple[Array, Array | None, Array | None]


def form_block(form: Form, start: int, raw: RawRows, check: bool) -> Block:
    numbers, codes, weights = raw
    numbers = _plain(numbers) if form.picked is None else _plain(numbers).take(form.picked, axis=1)
    with np.errstate(over="ignore"):  # a long double may overflow, and is then refused as infinite
        numbers = frozen(numbers, working_dtype(numbers.dtype))
    block = Block(
        start,
        numbers,
        frozen(np.empty((len(numbers), 0)) if codes is None else codes, np.int32),
        NO_WEIGHTS if weights is None else frozen(_plain(weights), np.float64),
    )
    if check:
        _check_numbers(block, form)
        _check_weights(block, form)
    return block if form.adapt is None else form.adapt(block)


def _plain(values: Array) -> Array:
    """Masked values are missing: the numbers beneath a mask mean nothing."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(working_dtype(values.dtype)), np.nan))
    if hasattr(values, "todense"):
        raise InputError("input: its chunks are sparse; make them dense, for example with map_blocks")
    return np.asarray(values)


def _check_numbers(block: Block, form: Form) -> None:
    if not any_beyond(block.numeric.reshape(-1), LARGEST_VALUE):
        return
    row, column = np.argwhere(np.abs(block.numeric) > np.float64(LARGEST_VALUE))[0]
    value = block.numeric[row, column]
    place = f"{form.place}: {_row(block, row)}, column {form.names[column] if form.names else column}"
    if np.isinf(value):
        raise InputError(f"{place}: the value is infinite; remove the row, or make the value missing (NaN)")
    raise InputError(
        f"{place}: {value:g} is too large to square; rescale the column to below {LARGEST_VALUE:g}"
    )


def _check_weights(block: Block, form: Form) -> None:
    for row in np.flatnonzero(~((block.weights >= 0) & (block.weights <= LARGEST_WEIGHT)))[:1]:
        weight = block.weights[row]
        cause = "missing" if np.isnan(weight) else f"{'negative' if weight < 0 else 'too large'} ({weight:g})"
        raise InputError(
            f"{form.place}: {_row(block, row)}: the weight is {cause}; give 0 to {LARGEST_WEIGHT:g}"
        )


def _row(block: Block, row: int) -> str:
    return f"row {block.start + row} (counting from 0)"


# What runs on a worker in one sweep over the blocks.


_ROWS = "rows"


class PassResult(NamedTuple):
    partial: Any
    owners: dict[int, str]  # the blocks that it covers, and who holds each one's shelf
    rows_visited: int


NOTHING = PassResult(None, {}, 0)


def here() -> str:
    """The worker's address, or the process."""
    worker = current_worker()
    return str(worker.address) if worker else f"process {os.getpid()}"


@dataclass(frozen=True)
class Pass:
    executor: str
    number: int
    reduction: Reduction[Any, Any]
    form: Form
    plan: MemoryPlan
    borrowed: bool
    check: bool

    def read(self, index: int, numbers: Array, codes: Array | None, weights: Array | None) -> PassResult:
        """Map a block that has just been fetched."""
        start, stop = self.plan.span(index)
        if len(numbers) != stop - start:
            raise InputError(
                f"{self.form.place}: rows {start:,} to {stop - 1:,} came as {len(numbers):,} rows; "
                "check that the array's chunks have the sizes that it declares"
            )
        block = form_block(self.form, start, (numbers, codes, weights), self.check)
        cache = self._shelf(index)
        cache.clear()
        if self.plan.resident:
            cache.put(_ROWS, block, 0 if self.borrowed else sum(array.nbytes for array in block.arrays))
        return PassResult(self._map(block, cache, cache.peek(_ROWS) is not None), {index: here()}, len(block))

    def read_stored(self, arrays: Sequence[StoredArray | None], blocks: Sequence[int]) -> PassResult:
        """Fetch and map blocks, one after another."""

        def fetched(index: int) -> PassResult:
            span = self.plan.span(index)
            rows: list[Any] = [None if array is None else read_patiently(array, *span) for array in arrays]
            return self.read(index, *rows)

        return self._in_turn(map(fetched, blocks))

    def map_cached(self, owner: str, blocks: Sequence[int]) -> PassResult:
        """Map blocks from what their owner has kept. Those left out of the outcome must be read."""
        if here() != owner:  # the owner is gone, and the scheduler has moved the task
            return NOTHING
        claimed = store_of(self.executor, self.plan.capacity).claims(owner, self.number, blocks)
        return self._in_turn(self._recalled(owner, index) for index in claimed)

    def _recalled(self, owner: str, index: int) -> PassResult:
        cache = self._shelf(index)
        if (block := cache.peek(_ROWS)) is not None:
            return PassResult(self._map(block, cache, is_kept=True), {index: owner}, len(block))
        partial = self.reduction.map_cached(cache)
        return NOTHING if partial is None else PassResult(partial, {index: owner}, 0)

    def _in_turn(self, outcomes: Iterable[PassResult]) -> PassResult:
        """Merge them as they come, so that only one is held beside the total."""
        owners: dict[int, str] = {}
        partial, rows_visited = None, 0
        for outcome in outcomes:
            if outcome.owners:
                partial = self.reduction.combine(partial, outcome.partial) if owners else outcome.partial
                owners |= outcome.owners
                rows_visited += outcome.rows_visited
        return PassResult(partial, owners, rows_visited)

    def merge(self, *outcomes: PassResult) -> PassResult:
        return self._in_turn(outcomes)

    def _shelf(self, index: int) -> BlockCache:
        return BlockCache(store_of(self.executor, self.plan.capacity), index, budget=self.plan.block_budget)

    def _map(self, block: Block, cache: BlockCache, is_kept: bool) -> Any:
        return self.reduction.map(
            block.with_cache(BlockCache(cache.store, cache.block, is_kept, cache.budget))
        )


Tick = Callable[[Any], None]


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
        self, graph: TaskGraph, root: Any, pins: dict[Any, str], watched: list[Any], tick: Tick | None
    ) -> Any:
        """`pins` names the owner to run some tasks on. `tick` hears of each watched task that ends."""

    def release(self, executor: str) -> None: ...
