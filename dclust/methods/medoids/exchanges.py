"""What the loss would become if a candidate took a medoid's place, for all medoids at once.

A row either gains from the candidate, whichever medoid goes, or loses only if its own does (Schubert and
Rousseeuw). So one visit of the rows prices all K exchanges.
"""

from dataclasses import dataclass

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.medoids import HOPELESS, WHOLE, add_exchanges
from dclust.methods.medoids.model import Medoids, Nearest

TIE = 1e-12  # of the loss: a smaller change is rounding


def exchange_sums(distances: Array, nearest: Nearest, shares: Array, count: int) -> Array:
    """`shares` are the rows' weights over the present loss."""
    sums = np.zeros((len(distances), count + 1), np.int64)
    labels, first, second = map(frozen, nearest)
    add_exchanges(frozen(distances), labels, first, second, frozen(shares * WHOLE), sums)
    return sums


def best_exchanges(sums: Array) -> Array:
    """For each candidate: the least change, as a share of the loss, and the first medoid that gives it."""
    changes = (sums[:, :-1] - sums[:, -1:]) / WHOLE
    least = changes.min(axis=1)
    return np.column_stack([least, (changes <= least[:, None] + TIE).argmax(axis=1)])


def winner(exchanges: Array) -> tuple[int, int] | None:
    """The candidate and the medoid of the best exchange, the first among equals, if it lowers the loss."""
    least = exchanges[:, 0].min(initial=0)
    if least >= -TIE:
        return None
    candidate = int((exchanges[:, 0] <= least + TIE).argmax())
    return candidate, int(exchanges[candidate, 1])


@dataclass(frozen=True)
class Exchanges(Reduction[Array, Array]):
    """`best_exchanges` on all rows."""

    medoids: Medoids
    candidates: Array  # prepared values
    loss: float

    def map(self, block: Block) -> Array:
        measure, count = self.medoids.measure, len(self.medoids)
        shares = block.row_weights * measure.measurable(block) / self.loss
        sums = np.zeros((self.candidates.shape[1], count + 1), np.int64)
        for rows, distances in measure.strips(np.hstack([self.medoids.points.T, self.candidates]), block):
            more = exchange_sums(distances[count:], Nearest.of(distances[:count]), shares[rows], count)
            sums = self.combine(sums, more)
        return sums

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(np.minimum(first + second, HOPELESS))

    def finish(self, partial: Array) -> Array:
        return best_exchanges(partial)
