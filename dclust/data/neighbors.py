"""The few nearest clusters of each row, found without a matrix of all rows and clusters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block

_COSTS_AT_ONCE = 2**20


class Neighbors(NamedTuple):
    """The nearest clusters of some rows. Both arrays are rows x neighbors, with the nearest first.

    In a tie the lower label comes first. A row with no values has the label -1 and the distance NaN.
    """

    labels: Array
    distances: Array

    @classmethod
    def none(cls, n_rows: int, count: int) -> "Neighbors":
        """Return the neighbors of so many rows that have no values."""
        return cls(np.full((n_rows, count), -1, np.int32), np.full((n_rows, count), np.nan))


def nearest_by_tiles(
    to_all: Callable[[Block], Array], n_clusters: int, block: Block, count: int
) -> Neighbors:
    """Find the nearest clusters by measuring a few rows at a time against all. This suits any distance."""
    found, step = Neighbors.none(len(block), count), max(_COSTS_AT_ONCE // n_clusters, 1)
    measurable = np.flatnonzero(block.has_values())
    for first in range(0, len(measurable), step):
        rows = measurable[first : first + step]
        costs = np.ascontiguousarray(to_all(block.take(rows)))
        labels = least_in_rows(costs, count)
        found.labels[rows], found.distances[rows] = labels, np.take_along_axis(costs, labels, axis=1)
    return found


def without_selves(positions: Array, distances: Array) -> Neighbors:
    """Given the nearest points of each of the points themselves, return one fewer: its nearest others."""
    is_other = positions != np.arange(len(positions))[:, None]
    is_other[is_other.all(axis=1), -1] = False  # the point itself is missing if its copies came before it
    return Neighbors(*(each[is_other].reshape(len(positions), -1) for each in (positions, distances)))


def least_in_rows(costs: Array, count: int) -> Array:
    """Return the positions of each row's least costs, as a stable sort would, but sorting only those."""
    if count == 1 and not np.isnan(costs).any():
        return np.asarray(costs.argmin(axis=1)[:, None])
    last = np.partition(costs, count - 1, axis=1)[:, count - 1, None]
    rows, positions = np.nonzero(~(costs > last))
    order = np.lexsort((costs[rows, positions], rows))
    return np.asarray(
        positions[order][np.searchsorted(rows, np.arange(len(costs)))[:, None] + np.arange(count)]
    )
