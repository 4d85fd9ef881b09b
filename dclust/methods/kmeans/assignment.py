"""The assignment step as a reduction, and what it keeps on the shelf to make the next one cheap.

A block that stays in memory keeps a label and a bound for each row. Any other block keeps only its rows
nearest a boundary, and holds the rest as sums until the centres drift past their margin (Jin, Goswami and
Agrawal's FEKM). Either way the sums are those of a full assignment.
"""

import uuid
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dclust.data.centres import Bounds, Centres
from dclust.data.sparse_shares import LARGE
from dclust.data.sums import Summing, Sums
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Reduction
from dclust.engine.shelf import Shelf

BOUND_BYTES = 8
BOUNDED_ROWS = 2  # for each category, from which a block that keeps no sums still keeps bounds


def new_slot() -> str:
    """A place on the shelf for one run. What is kept there holds only in that run's geometry."""
    return uuid.uuid4().hex


class Boundary(NamedTuple):
    rows: Block
    margin: float  # the least gap among the rows that were let go
    origin: Centres  # at that time


class Kept(NamedTuple):
    bounds: Bounds
    sums: Sums
    boundary: Boundary | None  # if given, the bounds are of its rows alone

    @property
    def nbytes(self) -> int:
        rows = sum(array.nbytes for array in self.boundary.rows.arrays) if self.boundary else 0
        return rows + self.sums.nbytes + self.bounds.nbytes


class Unsummed(NamedTuple):
    """Labeled rows that take less room than their sums would, which have a slot for every category."""

    blocks: tuple[Block, ...]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for block in self.blocks for array in (*block.arrays, block.own_labels))


Partial = tuple[Sums | Unsummed, Any]


@dataclass(frozen=True)
class Assignment(Reduction[Partial, tuple[Sums, Any]]):
    """Each cluster's sums, valid until the next pass; and the result of a rider on the labelled rows."""

    centres: Centres
    summing: Summing
    slot: Hashable
    rider: Reduction[Any, Any] | None = None

    def map(self, block: Block) -> Partial:
        if self._is_smaller_than_sums(sum(array.nbytes for array in block.arrays)):
            return self._unsummed(block)
        kept = self._advance(block, _take(block.shelf, self.slot, self.centres, whole=True))
        ridden = self.rider and self.rider.map(block.labelled(kept.bounds.labels))
        if not block.shelf.resident:
            kept = self._near_boundary(block, kept)
        block.shelf.put(self.slot, kept, kept.nbytes)
        return kept.sums, ridden

    @property
    def recallers(self) -> int:
        return 1

    def recall(self, shelf: Shelf) -> Partial | None:
        kept = None if self.rider else _take(shelf, self.slot, self.centres, whole=False)
        if kept is None or kept.boundary is None:
            return None
        _, closing, rezoom = self.centres.drift_since(kept.boundary.origin)
        if not float(closing.max()) < kept.boundary.margin * rezoom * (1 - 2**-20):
            return None
        kept = self._advance(kept.boundary.rows, kept)
        shelf.put(self.slot, kept, kept.nbytes)
        return kept.sums, None

    def combine(self, first: Partial, second: Partial) -> Partial:
        return self._merged(first[0], second[0]), self.rider and self.rider.combine(first[1], second[1])

    def finish(self, partial: Partial) -> tuple[Sums, Any]:
        return self._summed(partial[0]), self.rider and self.rider.finish(partial[1])

    def _unsummed(self, block: Block) -> Partial:
        """Bounds would keep the last centers alive, which pays only where rows far outnumber categories."""
        earlier = block.shelf.take((self.slot, "bounds"))
        is_valid = earlier is not None and len(earlier.centres) == len(self.centres)
        bounds, _ = self.centres.assign(block, earlier if is_valid else None)
        if block.shelf.resident and block.codes.size > BOUNDED_ROWS * len(self.summing.space.share_weights):
            block.shelf.put((self.slot, "bounds"), bounds, bounds.nbytes)
        rows = Block(block.start, *block.arrays, bounds.labels.copy())
        return Unsummed((rows,)), self.rider and self.rider.map(block.labelled(rows.own_labels))

    def _is_smaller_than_sums(self, nbytes: int) -> bool:
        return self.summing.category_bytes(len(self.centres)) > max(nbytes, 8 * LARGE)

    def _merged(self, first: Sums | Unsummed, second: Sums | Unsummed) -> Sums | Unsummed:
        if isinstance(first, Unsummed) and isinstance(second, Unsummed):
            both = Unsummed(first.blocks + second.blocks)
            return both if self._is_smaller_than_sums(both.nbytes) else self._summed(both)
        return self._summed(first).plus(self._summed(second))

    def _summed(self, partial: Sums | Unsummed) -> Sums:
        if isinstance(partial, Sums):
            return partial
        sums = self.summing.zeros(len(self.centres))
        for block in partial.blocks:
            self.summing.add(sums, block)
        return sums

    def _advance(self, rows: Block, kept: Kept | None) -> Kept:
        sums = kept.sums if kept else self.summing.zeros(len(self.centres))
        taken = rows.numbers.nbytes + sums.nbytes + BOUND_BYTES * len(rows)
        room = rows.shelf.room - taken if rows.shelf.resident else 0
        bounds, moves = self.centres.assign(rows, kept.bounds if kept else self.centres.no_bounds(rows, room))
        self.summing.move(sums, rows, moves, bounds.labels)
        return Kept(bounds, sums, kept.boundary if kept else None)

    def _near_boundary(self, block: Block, kept: Kept) -> Kept:
        _, labels, gaps, _ = kept.bounds
        row_bytes = sum(array.nbytes for array in block.arrays) // len(block) + BOUND_BYTES
        count = max(block.shelf.room - kept.sums.nbytes, 0) // row_bytes
        margin = float(np.partition(gaps, count)[count]) if count < len(gaps) else np.inf
        near = np.flatnonzero(gaps < margin)
        boundary = Boundary(block.take(near), margin, self.centres)
        return Kept(Bounds(self.centres, labels[near], gaps[near]), kept.sums, boundary)


@dataclass(frozen=True)
class Nearest:
    """Labels a block, using up the bounds that an assignment left in a slot."""

    centres: Centres
    slot: Hashable = None

    def __call__(self, block: Block) -> Array:
        kept = _take(block.shelf, self.slot, self.centres, whole=True)
        return self.centres.assign(block, kept.bounds if kept else None)[0].labels


def _take(shelf: Shelf, slot: Hashable, centres: Centres, whole: bool) -> Kept | None:
    kept: Kept | None = shelf.take(slot)
    if kept is None or len(kept.bounds.centres) != len(centres) or whole != (kept.boundary is None):
        return None
    return kept
