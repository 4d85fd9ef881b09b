"""The seven linkages of Lance and Williams, on weighted items. Heights are on scipy's scale."""

import numpy as np

from dclust.algorithms.summary import lines_of
from dclust.engine.block import Array
from dclust.kernels.agglomeration import AVERAGE, CENTROID, WARD, lance_williams, ward_chain
from dclust.methods.hierarchy.tree import Tree

# What the height of a join is.
LINKAGES = {
    "ward": "the root of twice the scatter that it adds",
    "single": "the least dissimilarity between its two branches",
    "complete": "the greatest dissimilarity between its two branches",
    "average": "the mean dissimilarity between its two branches",
    "weighted": "the mean dissimilarity between its two branches, in which each earlier pair counts alike",
    "centroid": "the distance between the means of its two branches",
    "median": "the distance between the midpoints of its two branches",
}
ON_SQUARES = ("ward", "centroid", "median")
_BY_WEIGHT = {"average": AVERAGE, "ward": WARD, "centroid": CENTROID}
_LIGHTEST = 1e-300  # the kernels divide by weights


def ward_of_points(points: Array, weights: Array) -> Tree:
    """It needs no table of distances."""
    count, weights = len(points), np.maximum(weights, _LIGHTEST)
    masses = np.array([weights, 1 / weights, np.zeros(count)])
    pairs, costs = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    ward_chain(
        np.array(points.T, order="C"), masses, np.empty((4, count), np.int64), np.empty(count), pairs, costs
    )
    order = np.argsort(costs, kind="stable")
    return Tree.of_merges(pairs[order], np.sqrt(2 * costs[order]))


def linked(table: Array, weights: Array, linkage: str) -> Tree:
    """From condensed dissimilarities that are not squared. It uses them up."""
    from scipy.cluster import hierarchy

    if not len(table):
        return Tree.of_merges([], [])
    exponent = np.frexp(table.max())[1]
    np.ldexp(table, -exponent, out=table)  # this changes no digit, and no square then overflows
    if linkage in _BY_WEIGHT and (weights != 1).any():
        tree = _weighted(table, np.maximum(weights, _LIGHTEST), linkage)
    else:  # scipy takes no weights
        merges = hierarchy.linkage(table, linkage)
        tree = Tree(merges[:, :2].astype(np.int64), merges[:, 2])
    return Tree(tree.children, np.ldexp(tree.heights, exponent))


def _weighted(table: Array, weights: Array, linkage: str) -> Tree:
    count = len(weights)
    if linkage in ON_SQUARES:
        np.square(table, out=table)
    if linkage == "ward":
        for item, line in lines_of(table, count):
            later = weights[item + 1 :]
            line *= 2 * weights[item] * (later / (weights[item] + later))
    pairs, heights = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    nearest, bounds = np.empty(count, np.int64), np.empty(count)
    lance_williams(_BY_WEIGHT[linkage], table, weights, nearest, bounds, pairs, heights)
    return Tree.of_merges(pairs, np.sqrt(heights) if linkage in ON_SQUARES else heights)
