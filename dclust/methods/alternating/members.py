"""The rows of each cluster."""

from collections.abc import Iterator

import numpy as np

from dclust.engine.block import Array, Block


def in_clusters(block: Block, count: int, most: int) -> Iterator[tuple[int, Array]]:
    """Each cluster, with the positions of its rows that have a weight, at most so many at a time."""
    shifted = (block.own_labels + 1).astype(np.min_scalar_type(count))  # NumPy sorts these in linear time
    shifted[np.flatnonzero(block.weights == 0)] = 0
    order, ends = np.argsort(shifted, kind="stable"), np.cumsum(np.bincount(shifted, minlength=count + 1))
    for k in range(count):
        for first in range(ends[k], ends[k + 1], most):
            yield k, order[first : min(first + most, ends[k + 1])]
