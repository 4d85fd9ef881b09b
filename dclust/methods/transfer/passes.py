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

MOST_ORPHANS = 1024  # that a pass gathers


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
    seed: int

    @property
    def _sample(self) -> Sample:
        """It keeps the best of the orphans that `map` scores, and so needs no count of rows."""
        return Sample(MOST_ORPHANS + 1, self.seed, n_rows=0)

    def map(self, block: Block) -> tuple[Array, Picked]:
        sums, is_orphan = np.zeros(self.best_gain.summaries.shape, np.int64), np.empty(len(block), bool)
        scaled = counted(block, self.exponent)
        for strip, rows, chosen, orphans in self.best_gain.choices(scaled):
            add_rows(rows, frozen(chosen), sums)
            is_orphan[strip] = orphans
        at = np.flatnonzero(is_orphan & (scaled.weights > 0))
        draws = uniform(self.seed, "orphans", block.start, len(block))[at]
        return sums, self._sample.best(scaled, at, block.start + at, scaled.weights[at] / draws)

    def combine(self, first: tuple[Array, Picked], second: tuple[Array, Picked]) -> tuple[Array, Picked]:
        return first[0] + second[0], self._sample.combine(first[1], second[1])

    def finish(self, partial: tuple[Array, Picked]) -> Outcome:
        summaries, orphans = partial[0] / UNIT, reweighted(partial[1], MOST_ORPHANS)
        return Outcome(summaries, objective(self.best_gain.sphere, summaries), orphans.block)
