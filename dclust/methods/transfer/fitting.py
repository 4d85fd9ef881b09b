"""What the two algorithms are given and give back, and the exact one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Block
from dclust.engine.per_row import RowFunction
from dclust.engine.sampling import Picked
from dclust.methods.transfer.labelling import BestGain, Known, counted
from dclust.methods.transfer.sequential import transfer
from dclust.methods.transfer.sphere import Sphere
from dclust.methods.transfer.summaries import objective, pooled, ranks
from dclust.methods.transfer.tendencies import Reference, fitted_thresholds, measured


@dataclass(frozen=True)
class Problem:
    sphere: Sphere
    criterion: str
    weight: float  # of all rows
    cap: int  # on the number of clusters
    max_iter: int

    @property
    def exponent(self) -> int:
        """Weights are counted in units of this power of two, so that they add to less than 1."""
        return math.frexp(self.weight)[1]

    def in_order(self, picked: Picked) -> Block:
        return counted(picked.block.take(np.argsort(picked.rows)), self.exponent)


class Solution(NamedTuple):
    label: RowFunction  # for the rows of the fit
    predictor: BestGain
    objective: float  # in the units of the scaled weights
    n_iter: int
    capped: bool


def exact(problem: Problem, everything: Picked) -> Solution:
    block = problem.in_order(everything)
    reference = Reference(problem.sphere, block, estimates=False)
    thresholds, non_negative = fitted_thresholds(reference, problem.criterion, block)
    are_counts = not (everything.block.row_weights % 1).any()
    copy = 2.0**-problem.exponent if are_counts else math.inf
    found = transfer(
        reference, measured(thresholds, block, non_negative), problem.cap, problem.max_iter, copy
    )
    numbers = ranks(found.summaries)
    summaries = pooled(found.summaries, numbers)
    predictor = BestGain(thresholds, summaries, np.arange(len(numbers), dtype=np.int32))
    known = Known(np.sort(everything.rows), numbers[found.labels], predictor)
    return Solution(known, predictor, objective(problem.sphere, summaries), found.sweeps, found.capped)
