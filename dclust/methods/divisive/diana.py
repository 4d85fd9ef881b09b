"""Kaufman and Rousseeuw's DIANA: the widest cluster sheds a splinter group, until every item is alone."""

from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.kernels.splinters import measure_members, splinter
from dclust.methods.divisive.pool import copy_weight
from dclust.methods.divisive.ties import next_leaf
from dclust.methods.hierarchy.tree import Tree

MOST_ITEMS = 5000


class Analysis(NamedTuple):
    tree: Tree  # over the items, with diameters as heights
    coefficient: float


def diana(condensed: Array, weights: Array, are_rows: bool = True) -> Analysis:
    """`are_rows` says that an item of a whole weight is so many equal rows, and no summary of others."""
    count, copy = len(weights), copy_weight(weights)
    matrix = frozen(condensed, np.float64), count
    diameters, firsts = np.full(count, -1.0), np.zeros(count, np.int64)
    clusters: dict[int, tuple[Array, Array]] = {}

    def enter(number: int, members: Array) -> None:
        diameters[number] = -1
        if len(members) > 1:
            clusters[number] = members, (sums := np.zeros(len(members)))
            diameters[number] = measure_members(*matrix, members, weights[members], sums)
            firsts[number] = members[0]

    enter(0, np.arange(count))
    pairs, heights, last_diameters = [], [], np.zeros(count)
    for new in range(1, count):
        widest = next_leaf(diameters[:new], firsts[:new])
        (members, sums), diameter = clusters.pop(widest), diameters[widest]
        has_left = np.zeros(len(members), bool)
        splinter(*matrix, members, weights[members], copy, diameter, sums, np.zeros(len(members)), has_left)
        enter(widest, rest := members[~has_left])
        enter(new, gone := members[has_left])
        pairs.append((rest[0], gone[0]))
        heights.append(diameter)
        last_diameters[members] = diameter

    if are_rows:
        last_diameters[weights > copy] = 0  # an item's copies are the last cluster that holds it
    whole = max(heights, default=0)
    coefficient = 1 - (last_diameters * weights).sum() / weights.sum() / whole if whole else 0
    return Analysis(Tree.of_merges(pairs[::-1], heights[::-1]), float(coefficient))
