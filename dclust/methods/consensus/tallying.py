"""Exact sums over labelled blocks: of features, or of the members' classes."""

from dataclasses import dataclass

import numpy as np

from dclust.data.sums import Summing, Sums
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Reduction

NO_ROW = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Tally(Reduction[tuple[Sums, Array], tuple[Sums, Array]]):
    """Each cluster's sums, and its first row that has a weight."""

    summing: Summing
    n_clusters: int

    def map(self, block: Block) -> tuple[Sums, Array]:
        rows = np.flatnonzero((block.own_labels >= 0) & (block.row_weights > 0))
        firsts = np.full(self.n_clusters, NO_ROW)
        np.minimum.at(firsts, block.own_labels[rows], block.start + rows)
        return self.summing.of_labelled(block, self.n_clusters), firsts

    def combine(self, first: tuple[Sums, Array], second: tuple[Sums, Array]) -> tuple[Sums, Array]:
        return first[0].plus(second[0]), np.minimum(first[1], second[1])

    def finish(self, partial: tuple[Sums, Array]) -> tuple[Sums, Array]:
        return partial


def slot_weights(summing: Summing, sums: Sums) -> Array:
    """Slots x clusters, for sums of rows that have only categories."""
    masses = sums.masses[:, :, 1:].transpose(2, 0, 1)
    return summing.weights(Sums(sums.values, masses.reshape(-1, masses.shape[2], 1))).reshape(
        masses.shape[:2]
    )
