"""One pass of the scalable algorithm."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.randomness import uniform
from dclust.engine.reduction import Reduction
from dclust.engine.sampling import Picked, Sample, reweighted
from dclust.kernels.transfers import UNIT, add_rows
from dclust.methods.transfer.labelling import BestGain, counted
from dclust.methods.transfer.summaries import objective


class Outcome(NamedTuple):
    """The clusters that a pass made."""

    summaries: Array
    objective: float
    orphans: Block  # a sample of the rows whose every gain was negative, with the weight of them all


@dataclass(frozen=True)
class Transfers(Reduction[tuple[Array, Picked], Outcome]):
    """Every row takes its best gain against frozen summaries."""

    best_gain: BestGain
    exponent: int  # of the unit of weight
    sample: Sample  # that merges the orphans of blocks

    def map(self, block: Block) -> tuple[Array, Picked]:
        sums, is_orphan = np.zeros(self.best_gain.summaries.shape, np.int64), np.empty(len(block), bool)
        scaled = counted(block, self.exponent)
        for strip, rows, chosen, orphans in self.best_gain.choices(scaled):
            add_rows(rows, frozen(chosen), sums)
            is_orphan[strip] = orphans
        at = np.flatnonzero(is_orphan & (scaled.weights > 0))
        draws = uniform(self.sample.seed, self.sample.purpose, block.start, len(block))[at]
        return sums, self.sample.best(scaled, at, block.start + at, scaled.weights[at] / draws)

    def combine(self, first: tuple[Array, Picked], second: tuple[Array, Picked]) -> tuple[Array, Picked]:
        return first[0] + second[0], self.sample.combine(first[1], second[1])

    def finish(self, partial: tuple[Array, Picked]) -> Outcome:
        summaries, orphans = partial[0] / UNIT, reweighted(partial[1], self.sample.count - 1)
        return Outcome(summaries, objective(self.best_gain.sphere, summaries), orphans.block)
