"""Splits by planes. A gap stands at the mean of the cluster that is divided."""

from typing import NamedTuple

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.descending import STRIP, descend
from dclust.methods.divisive.pool import Leaf
from dclust.methods.divisive.routing import Routing

_DOUBT = 1e-12  # more than rounding can add to a score for each column, since no point's entry exceeds 1
_ALL_ROWS = frozen(np.empty(0, np.int64))


class Plane(NamedTuple):
    """Among a leaf's points. Those whose score is above the threshold are the second side."""

    normal: Array  # of unit length
    threshold: float
    n_iter: int = 0  # that found it

    def goes_second(self, leaf: Leaf) -> Array:
        """As the rule says, by which the rows will be labelled."""
        margins = leaf.scores(self.normal) - self.threshold
        if np.abs(margins).min() > _DOUBT * len(self.normal):
            return margins > 0
        alone = Planes(leaf.pool.space, np.zeros(1, np.int64), self.rule(leaf)[None])
        return alone.leaves_of(leaf.pool.rows, frozen(leaf.rows)).astype(bool)

    def rule(self, leaf: Leaf) -> Array:
        """For rows as they are read, in the layout of `kernels.descending`."""
        pool, space = leaf.pool, leaf.pool.space
        numbers, shares = slice(space.n_numeric), slice(space.n_numeric, pool.width)
        normal = self.normal * pool.factors
        terms = normal[shares] - space.by_column(np.add, normal[shares] * leaf.mean[shares])
        return np.concatenate([leaf.mean[numbers], normal[numbers], terms, [self.threshold]])


class Planes(Routing):
    def __call__(self, block: Block) -> Array:
        return self.leaves_of(block, _ALL_ROWS)

    @classmethod
    def rule_length(cls, space: Space) -> int:
        return space.n_numeric + len(space.point_factors) + 1

    def leaves_of(self, block: Block, rows: Array) -> Array:
        leaves, waiting = np.empty(len(rows) or len(block), np.int32), np.empty(STRIP, np.int64)
        tree = frozen(self.space.offsets), frozen(self.rules, np.float64), frozen(self.children)
        descend(block.numbers, block.codes, rows, *tree, waiting, leaves)
        return leaves
