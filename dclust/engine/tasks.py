"""What runs on a worker in one sweep over the blocks."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dclust.engine.block import Array, Block
from dclust.engine.forming import form_block
from dclust.engine.memory import MemoryPlan
from dclust.engine.reduction import Reduction
from dclust.engine.shelf import Shelf, store_of
from dclust.engine.sources import read_patiently
from dclust.engine.system import current_worker
from dclust.engine.table import Form, StoredArray
from dclust.errors import InputError

_ROWS = "rows"


class Outcome(NamedTuple):
    partial: Any
    owners: dict[int, str]  # the blocks that it covers, and who holds each one's shelf
    rows_visited: int


NOTHING = Outcome(None, {}, 0)


def here() -> str:
    """The worker's address, or the process."""
    worker = current_worker()
    return str(worker.address) if worker else f"process {os.getpid()}"


@dataclass(frozen=True)
class Sweep:
    job: str
    number: int
    reduction: Reduction[Any, Any]
    form: Form
    plan: MemoryPlan
    borrowed: bool
    check: bool

    def read(self, index: int, numbers: Array, codes: Array | None, weights: Array | None) -> Outcome:
        """Map a block that has just been fetched."""
        start, stop = self.plan.span(index)
        if len(numbers) != stop - start:
            raise InputError(
                f"{self.form.place}: rows {start:,} to {stop - 1:,} came as {len(numbers):,} rows; "
                "check that the array's chunks have the sizes that it declares"
            )
        block = form_block(self.form, start, (numbers, codes, weights), self.check)
        shelf = self._shelf(index)
        shelf.clear()
        if self.plan.resident:
            shelf.put(_ROWS, block, 0 if self.borrowed else sum(array.nbytes for array in block.arrays))
        return Outcome(self._map(block, shelf, shelf.peek(_ROWS) is not None), {index: here()}, len(block))

    def read_stored(self, arrays: Sequence[StoredArray | None], blocks: Sequence[int]) -> Outcome:
        """Fetch and map blocks, one after another."""

        def fetched(index: int) -> Outcome:
            span = self.plan.span(index)
            rows: list[Any] = [None if array is None else read_patiently(array, *span) for array in arrays]
            return self.read(index, *rows)

        return self._in_turn(map(fetched, blocks))

    def recall(self, owner: str, blocks: Sequence[int]) -> Outcome:
        """Map blocks from what their owner has kept. Those left out of the outcome must be read."""
        if here() != owner:  # the owner is gone, and the scheduler has moved the task
            return NOTHING
        claimed = store_of(self.job, self.plan.capacity).claims(owner, self.number, blocks)
        return self._in_turn(self._recalled(owner, index) for index in claimed)

    def _recalled(self, owner: str, index: int) -> Outcome:
        shelf = self._shelf(index)
        if (block := shelf.peek(_ROWS)) is not None:
            return Outcome(self._map(block, shelf, is_kept=True), {index: owner}, len(block))
        partial = self.reduction.recall(shelf)
        return NOTHING if partial is None else Outcome(partial, {index: owner}, 0)

    def _in_turn(self, outcomes: Iterable[Outcome]) -> Outcome:
        """Merge them as they come, so that only one is held beside the total."""
        owners: dict[int, str] = {}
        partial, rows_visited = None, 0
        for outcome in outcomes:
            if outcome.owners:
                partial = self.reduction.combine(partial, outcome.partial) if owners else outcome.partial
                owners |= outcome.owners
                rows_visited += outcome.rows_visited
        return Outcome(partial, owners, rows_visited)

    def merge(self, *outcomes: Outcome) -> Outcome:
        return self._in_turn(outcomes)

    def _shelf(self, index: int) -> Shelf:
        return Shelf(store_of(self.job, self.plan.capacity), index, room=self.plan.room)

    def _map(self, block: Block, shelf: Shelf, is_kept: bool) -> Any:
        return self.reduction.map(block.shelved(Shelf(shelf.store, shelf.block, is_kept, shelf.room)))
