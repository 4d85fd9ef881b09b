"""Reductions over the distances from labelled rows to their centres."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.data.centres import Centres
from dclust.engine.block import Array, Block
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.randomness import content_hashes
from dclust.engine.reduction import Reduction
from dclust.engine.sampling import Highest, Picked


class Totals(NamedTuple):
    inertia: float
    sizes: Array  # in rows


@dataclass(frozen=True)
class Inertia(Reduction[tuple[int, Array], Totals]):
    centres: Centres

    def map(self, block: Block) -> tuple[int, Array]:
        sizes = np.bincount(block.own_labels + 1, minlength=len(self.centres) + 1)[1:]
        return exact_sum(weighted_errors(self.centres, block)), sizes

    def combine(self, first: tuple[int, Array], second: tuple[int, Array]) -> tuple[int, Array]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[int, Array]) -> Totals:
        return Totals(as_float(partial[0]), partial[1])


@dataclass(frozen=True)
class Costliest(Highest[Picked]):
    """The rows that add most to the inertia."""

    centres: Centres

    def score(self, block: Block) -> Array:
        return weighted_errors(self.centres, block)

    def finish(self, partial: Picked) -> Picked:
        return partial


@dataclass(frozen=True)
class Farthest(Costliest):
    """The rows farthest from their centres, of those with a weight. Of equal rows, only the first."""

    def score(self, block: Block) -> Array:
        return np.asarray(self.centres.to_own(block) * (block.row_weights > 0))

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> Picked:
        wider = self.count
        while True:
            picked = Highest.best(replace(self, count=wider), block, positions, numbers, scores)
            first = np.sort(np.unique(content_hashes(picked.block), return_index=True)[1])[: self.count]
            if len(first) == self.count or wider >= len(scores):
                return Picked(picked.block.take(first), picked.rows[first], picked.scores[first])
            wider *= 8


def weighted_errors(centres: Centres, block: Block) -> Array:
    errors = centres.to_own(block)
    return errors * block.weights if len(block.weights) else errors
