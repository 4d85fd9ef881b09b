"""Strips that are too short to be handed over one by one."""

from dataclasses import replace

import numpy as np

from dclust.engine.block import Block
from dclust.engine.reduction import Partial, Result
from dclust.engine.strips import InStrips, Unfinished


class InRunsOfStrips(InStrips[Partial, Result]):
    """The inner reduction gets all of a block's whole strips at once, and must keep them apart itself."""

    def map(self, block: Block) -> Unfinished[Partial]:
        end = block.start + len(block)
        first = min(-block.start % self.length, len(block))
        stop = max(len(block) - (end % self.length if end < self.n_rows else 0), first)
        whole = replace(block.take(slice(first, stop)), start=block.start + first)
        loose_ends = [  # copies, since a view would keep the whole block in memory
            replace(block.take(np.arange(low, high)), start=block.start + low)
            for low, high in ((0, first), (stop, len(block)))
            if low < high
        ]
        return Unfinished([self.inner.map(whole)] if len(whole) else [], loose_ends)
