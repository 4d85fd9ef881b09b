"""Prim's algorithm finds the minimum spanning tree of some points, of which it measures every pair once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array


class SpanningTree(NamedTuple):
    """Each point's edge to its parent. Its cost is infinite if the point has none, as point 0 does."""

    parents: Array
    costs: Array
    lengths: Array


def prim(n_points: int, edges_from: Callable[[int], tuple[Array, Array]]) -> SpanningTree:
    """Grow a tree from point 0, by adding the cheapest edge to a point outside it, again and again.

    `edges_from` returns the costs and the lengths of the edges from one point to all. Of two edges to a point
    that cost the same, the shorter is taken. An infinite cost stands for no edge.
    """
    is_outside, parents = np.ones(n_points, bool), np.zeros(n_points, np.int64)
    costs, lengths, costs_outside = np.full((3, n_points), np.inf)
    point = 0
    for _ in range(n_points - 1):
        is_outside[point], costs_outside[point] = False, np.inf
        new_costs, new_lengths = edges_from(point)
        better = np.flatnonzero(is_outside & (new_costs <= costs))
        better = better[(new_costs[better] < costs[better]) | (new_lengths[better] < lengths[better])]
        costs[better] = costs_outside[better] = new_costs[better]
        parents[better], lengths[better] = point, new_lengths[better]
        point = int(costs_outside.argmin() if costs_outside.min() < np.inf else is_outside.argmax())
    return SpanningTree(parents, costs, lengths)
