"""Work that depends on the order of rows, done in strips of global rows, wherever blocks happen to end."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby, pairwise
from typing import Generic, NamedTuple

import numpy as np

from dclust.engine.block import Block, joined
from dclust.engine.reduction import Partial, Reduction, Result

MOST_ROWS = 2**14
FEWEST_ROWS = 2**8
MOST_VALUES = 2**20


def strip_rows(n_columns: int) -> int:
    """Set by the problem alone: the memory budget must not change a result."""
    return max(min(MOST_ROWS, MOST_VALUES // n_columns), FEWEST_ROWS)


class Unfinished(NamedTuple, Generic[Partial]):
    done: list[Partial]  # of the whole strips: one partial, or none yet
    loose_ends: list[Block]


@dataclass(frozen=True)
class InStrips(Reduction[Unfinished[Partial], Result], Generic[Partial, Result]):
    """Another reduction, whose `map` gets whole strips. One that a block cuts is joined in `combine`."""

    inner: Reduction[Partial, Result]
    length: int
    n_rows: int

    def map(self, block: Block) -> Unfinished[Partial]:
        cuts = [0, *range(-block.start % self.length or self.length, len(block), self.length), len(block)]
        done: list[Partial] = []
        loose_ends = []
        for first, stop in pairwise(cuts):
            piece = replace(block.take(slice(first, stop)), start=block.start + first)
            if self._is_whole(piece.start, len(piece)):
                done = self._merged([*done, self.inner.map(piece)])
            else:  # a view would keep the whole block in memory
                loose_ends.append(piece if block.shelf.resident else piece.take(np.arange(len(piece))))
        return Unfinished(done, loose_ends)

    def combine(self, first: Unfinished[Partial], second: Unfinished[Partial]) -> Unfinished[Partial]:
        done, loose_ends = self._merged(first.done + second.done), []
        pieces = sorted(first.loose_ends + second.loose_ends, key=lambda piece: piece.start)
        for _, group in groupby(pieces, lambda piece: piece.start // self.length):
            strip = list(group)
            if self._is_whole(strip[0].start, sum(map(len, strip))):
                done = self._merged([*done, self.inner.map(reduce(joined, strip))])
            else:
                loose_ends += strip
        return Unfinished(done, loose_ends)

    def finish(self, partial: Unfinished[Partial]) -> Result:
        return self.inner.finish(partial.done[0])

    def _is_whole(self, start: int, count: int) -> bool:
        return start % self.length == 0 and count == min(self.length, self.n_rows - start)

    def _merged(self, partials: list[Partial]) -> list[Partial]:
        return [reduce(self.inner.combine, partials)] if partials else []
