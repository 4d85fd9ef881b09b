"""These are the tasks that workers run in a pass.

`form_block` turns raw rows into a `Block`, and refuses the values that no distance can be computed from. A
`Pass` holds what all tasks of one pass share, and its methods are those tasks: `read` maps rows that were
just fetched, `map_cached` maps what an earlier pass left in the block cache, and `merge` combines results.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import (
    LARGEST_VALUE,
    NO_WEIGHTS,
    Array,
    Block,
    BlockFormat,
    StoredArray,
    Values,
    frozen,
    working_dtype,
)
from dclust.engine.cache import BlockCache, Total, store_of
from dclust.engine.deferred import DeferredValues
from dclust.engine.memory import MemoryPlan
from dclust.engine.process import current_worker
from dclust.engine.reduction import Reduction
from dclust.engine.sources import rows_of_run
from dclust.engine.sparse import SparseRows, is_sparse_matrix
from dclust.errors import InputError
from dclust.kernels.checks import any_beyond

LARGEST_WEIGHT = 1e30
_ROWS = "rows"  # the cache key of a block's rows

RawArrays = tuple[Any, Array | None, Array | None]  # numeric values, category codes and weights
TaskCallback = Callable[[Any], None]  # is given the key of a task that has ended


def form_block(form: BlockFormat, start: int, raw: RawArrays, check: bool) -> Block:
    """Turn raw rows, the first of which is row `start` of the table, into a block.

    This picks the columns in use, converts them to the working types and applies the form's `adapt`. With
    `check`, an infinite or huge value or a bad weight raises an InputError that names its row.
    """
    numeric, codes, weights = raw
    values = _values_of(form, start, numeric)
    block = Block.of(
        start,
        values,
        frozen(np.empty((len(values), 0)) if codes is None else codes, np.int32),
        NO_WEIGHTS if weights is None else frozen(_as_ndarray(weights), np.float64),
    )
    if check:
        _check_numbers(block, form)
        _check_weights(block, form)
    block = block if form.adapt is None else form.adapt(block)
    return block.densified() if form.densifies else block


def _values_of(form: BlockFormat, start: int, numeric: Any) -> Values:
    """Return the columns in use, in a form that blocks hold."""
    if is_sparse_matrix(numeric):
        rows = SparseRows.of(numeric, form.place, start)
        return rows if form.picked is None else rows.columns(form.picked)
    numeric = _as_ndarray(numeric) if form.picked is None else _as_ndarray(numeric).take(form.picked, axis=1)
    if numeric.dtype == np.float16:
        return DeferredValues(frozen(numeric))
    with np.errstate(over="ignore"):  # a long double may overflow, and is then refused as infinite
        return frozen(numeric, working_dtype(numeric.dtype))


def _as_ndarray(values: Array) -> Array:
    """Return a plain NumPy array. Masked values become missing, since the numbers beneath mean nothing."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(working_dtype(values.dtype)), np.nan))
    if hasattr(values, "todense"):
        raise InputError("input: its weights are sparse; give them as a dense array")
    return np.asarray(values)


def _check_numbers(block: Block, form: BlockFormat) -> None:
    values = block.values
    if isinstance(values, SparseRows):
        if max(float(values.data.max(initial=0)), -float(values.data.min(initial=0))) <= LARGEST_VALUE:
            return
        position = int((np.abs(values.data) <= np.float64(LARGEST_VALUE)).argmin())
        (row, column), value = values.place_of(position), values.data[position]
    elif (
        values.has_infinite_value()
        if isinstance(values, DeferredValues)
        else any_beyond(values.reshape(-1), LARGEST_VALUE)
    ):
        row, column = np.argwhere(np.abs(block.numeric) > np.float64(LARGEST_VALUE))[0]
        value = block.numeric[row, column]
    else:
        return
    place = f"{form.place}: {_row(block, row)}, column {form.names[column] if form.names else column}"
    if np.isnan(value):
        raise InputError(
            f"{place}: the value is NaN, and sparse rows cannot lack a value; fill it, or drop it"
        )
    if np.isinf(value) and block.is_sparse:
        raise InputError(f"{place}: the value is infinite; correct it, or remove the row")
    if np.isinf(value):
        raise InputError(f"{place}: the value is infinite; remove the row, or make the value missing (NaN)")
    raise InputError(
        f"{place}: {value:g} is too large to square; rescale the column to below {LARGEST_VALUE:g}"
    )


def _check_weights(block: Block, form: BlockFormat) -> None:
    for row in np.flatnonzero(~((block.weights >= 0) & (block.weights <= LARGEST_WEIGHT)))[:1]:
        weight = block.weights[row]
        cause = "missing" if np.isnan(weight) else f"{'negative' if weight < 0 else 'too large'} ({weight:g})"
        raise InputError(
            f"{form.place}: {_row(block, row)}: the weight is {cause}; give 0 to {LARGEST_WEIGHT:g}"
        )


def _row(block: Block, row: int) -> str:
    return f"row {block.start + row} (counting from 0)"


class PassResult(NamedTuple):
    """This is the combined partial result of some blocks, as every task of a pass returns it."""

    partial: Any
    owners: dict[int, str]  # the blocks that it covers, and who holds each one's cache
    rows_visited: int


NOTHING = PassResult(None, {}, 0)


def this_owner() -> str:
    """Return the name under which this process owns cached blocks: a worker's address, or a process id."""
    worker = current_worker()
    return str(worker.address) if worker else f"process {os.getpid()}"


@dataclass(frozen=True)
class Pass:
    """A pass is one reduction over all blocks. Its public methods are the tasks of the pass."""

    executor: str  # its name, which identifies its caches
    number: int  # larger in each later pass
    reduction: Reduction[Any, Any]
    form: BlockFormat
    plan: MemoryPlan
    borrowed: bool  # whether blocks are views of the caller's array, so that caching them costs nothing
    check: bool  # whether to check the values of the blocks
    pools: bool = False  # whether each process keeps one total, until `collect` asks for it

    def read(self, index: int, numeric: Array, codes: Array | None, weights: Array | None) -> PassResult:
        """Form a block from rows that were just fetched, cache it if the plan allows, and map it."""
        start, stop = self.plan.span(index)
        if (count := numeric.shape[0]) != stop - start:
            raise InputError(
                f"{self.form.place}: rows {start:,} to {stop - 1:,} came as {count:,} rows; "
                "check that the array's chunks have the sizes that it declares"
            )
        block = form_block(self.form, start, (numeric, codes, weights), self.check)
        cache = self._cache_of(index)
        cache.clear()
        if self.plan.resident:
            cache.put(_ROWS, block.compact(), 0 if self.borrowed else block.nbytes)
        return self._result(index, self._map(block, cache, cache.peek(_ROWS) is not None), len(block))

    def read_run(
        self, arrays: Sequence[StoredArray | None], fetched: Sequence[Any], blocks: Sequence[int]
    ) -> PassResult:
        """Read and map several blocks, one after another. For the first two arguments see `rows_of_run`."""
        rows = rows_of_run(arrays, fetched, map(self.plan.span, blocks))
        return self._combined(self.read(index, *next(rows)) for index in blocks)

    def map_cached(self, owner: str, blocks: Sequence[int]) -> PassResult:
        """Map blocks from their owner's cache. Those that the result does not cover must be read."""
        if this_owner() != owner:  # the owner is gone, and the scheduler has moved the task
            return NOTHING
        claimed = store_of(self.executor, self.plan.capacity).claims(owner, self.number, blocks)
        return self._combined(self._from_cache(index) for index in claimed)

    def _from_cache(self, index: int) -> PassResult:
        """Map a block's cached rows, or else let the reduction answer from its own cached state."""
        if self.form.n_prepared is not None and self.reduction.needs_unprepared:
            return NOTHING
        cache = self._cache_of(index)
        if (block := cache.peek(_ROWS)) is not None:
            return self._result(index, self._map(block.compact(), cache, is_resident=True), len(block))
        partial = self.reduction.map_cached(cache)
        return NOTHING if partial is None else self._result(index, partial, 0)

    def _result(self, index: int, partial: Any, rows_visited: int) -> PassResult:
        """Return a block's result. If the pass pools them, its partial result stays in this process."""
        if self.pools:
            self._total().include(index, lambda total: self.reduction.add(total, partial))
        return PassResult(None if self.pools else partial, {index: this_owner()}, rows_visited)

    def collect(self, owner: str, blocks: Sequence[int]) -> PassResult:
        """Hand over this process's total, if it is of just these blocks. Otherwise they must be read again.

        It may lack some if a worker was restarted, or have others that the scheduler has had mapped twice.
        """
        if this_owner() != owner:
            return NOTHING
        partial, included = self._total().taken()
        return PassResult(partial, dict.fromkeys(blocks, owner), 0) if included == set(blocks) else NOTHING

    def _total(self) -> Total:
        return store_of(self.executor, self.plan.capacity).total_of(self.number)

    def _combined(self, results: Iterable[PassResult]) -> PassResult:
        """Combine results as they come, so that only one is held beside the total."""
        owners: dict[int, str] = {}
        partial, rows_visited = None, 0
        for result in results:
            if result.owners:
                is_first = not owners or self.pools
                partial = result.partial if is_first else self.reduction.combine(partial, result.partial)
                owners |= result.owners
                rows_visited += result.rows_visited
        return PassResult(partial, owners, rows_visited)

    def merge(self, *results: PassResult) -> PassResult:
        """Combine the results of several tasks into one."""
        return self._combined(results)

    def merge_totals(self, *results: PassResult) -> PassResult:
        """Combine what `collect` has returned."""
        return replace(self, pools=False).merge(*results)

    def _cache_of(self, index: int) -> BlockCache:
        return BlockCache(store_of(self.executor, self.plan.capacity), index, budget=self.plan.block_budget)

    def _map(self, block: Block, cache: BlockCache, is_resident: bool) -> Any:
        return self.reduction.map(
            block.with_cache(BlockCache(cache.store, cache.block, is_resident, cache.budget))
        )


class LostRows(Exception):
    """A worker died with the only copy of rows that it had been sent."""
