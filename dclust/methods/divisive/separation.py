"""Mirkin's splitting by separation: a part grows from the farthest row, by the best move at each step."""

import numpy as np

from dclust.engine.block import Block
from dclust.engine.sampling import copies_in
from dclust.kernels.bisecting import separate
from dclust.methods.divisive.planes import Plane
from dclust.methods.divisive.pool import Leaf
from dclust.methods.divisive.ties import first_highest
from dclust.methods.divisive.two_means import midway


def by_separation(leaf: Leaf) -> Plane | None:
    """Where no move gains, each row is nearer the mean of its own side, so a plane parts the two."""
    signs, sums = np.ones(len(leaf.rows)), np.zeros(len(leaf.mean))
    signs[first_highest(leaf.squares)] = -1
    separate(leaf.points, leaf.weights, leaf.squares, leaf.pool.copy, signs, sums)
    return midway(sums / leaf.weights[signs < 0].sum(), -sums / leaf.weights[signs > 0].sum())


def without_copies(rows: Block) -> Block:
    """Each row once, where it first came, with the weight of its copies."""
    firsts, copy_of = copies_in(rows)
    return rows.take(firsts).weighted(np.bincount(copy_of, rows.row_weights))
