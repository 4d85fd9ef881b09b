"""What runs on a worker in one sweep over the blocks."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

from dclust.engine.block import Array, Block
from dclust.engine.forming import form_block
from dclust.engine.memory import MemoryPlan
from dclust.engine.reduction import Reduction
from dclust.engine.shelf import Shelf, store_of
from dclust.engine.table import Form
from dclust.errors import InputError

_ROWS = "rows"


class Outcome(NamedTuple):
    partial: Any
    owners: dict[int, str]  # the blocks that it covers, and who holds each one's shelf
    rows_visited: int


NOTHING = Outcome(None, {}, 0)


def here() -> str:
    """The worker's address, or the process."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return str(sys.modules["distributed"].get_worker().address)
    return f"process {os.getpid()}"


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
        return Outcome(self._map(block, shelf), {index: here()}, len(block))

    def recall(self, owner: str, blocks: Sequence[int]) -> Outcome:
        """Map blocks from what their owner has kept. Those left out of the outcome must be read."""
        outcome = NOTHING
        if here() != owner:  # the owner is gone, and the scheduler has moved the task
            return outcome
        for index in store_of(self.job, self.plan.capacity).claims(owner, self.number, blocks):
            shelf = self._shelf(index)
            if (block := shelf.peek(_ROWS)) is not None:
                outcome = self.merge(outcome, Outcome(self._map(block, shelf), {index: owner}, len(block)))
            elif (partial := self.reduction.recall(shelf)) is not None:
                outcome = self.merge(outcome, Outcome(partial, {index: owner}, 0))
        return outcome

    def merge(self, *outcomes: Outcome) -> Outcome:
        filled = [outcome for outcome in outcomes if outcome.owners]
        if not filled:
            return NOTHING
        return Outcome(
            reduce(self.reduction.combine, (outcome.partial for outcome in filled)),
            {index: owner for outcome in filled for index, owner in outcome.owners.items()},
            sum(outcome.rows_visited for outcome in filled),
        )

    def _shelf(self, index: int) -> Shelf:
        return Shelf(store_of(self.job, self.plan.capacity), index, room=self.plan.room)

    def _map(self, block: Block, shelf: Shelf) -> Any:
        shelf = replace(shelf, resident=shelf.peek(_ROWS) is not None)
        return self.reduction.map(replace(block, shelf=shelf))
