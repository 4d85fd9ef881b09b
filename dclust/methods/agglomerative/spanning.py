"""Single linkage, from a minimum spanning tree. Edges go by length and then by ends, so it is unique."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dclust.algorithms.summary import Summary
from dclust.engine.block import Array
from dclust.kernels.agglomeration import prim_step
from dclust.methods.hierarchy.tree import Tree

_STEPS = 256  # between two gatherings of the items that are still outside


def single_linkage(items: Summary) -> Tree:
    """Prim's algorithm: all pairs are measured, and none is kept."""
    ends, lengths = np.empty((len(items) - 1, 2), np.int64), np.empty(len(items) - 1)
    outside, newest = np.arange(1, len(items)), 0
    gaps, links = np.full(len(outside), np.inf), np.zeros(len(outside), np.int64)
    for step in range(len(lengths)):
        if step % _STEPS == 0:
            left = ~np.isnan(gaps)
            outside, gaps, links = outside[left], gaps[left], links[left]
            measure = items.measuring_to(outside)
        at = prim_step(measure(np.array([newest]))[0], newest, outside, gaps, links)
        newest = int(outside[at])
        ends[step], lengths[step], gaps[at] = (newest, links[at]), gaps[at], np.nan
    ends.sort(axis=1)
    order = np.lexsort((ends[:, 1], ends[:, 0], lengths))
    return Tree.of_merges(ends[order], lengths[order])


def single_linkage_of_graph(graph: Any, weights: Array) -> Tree:
    """Every stored entry is an edge. Pieces are joined at an infinite height, from the lightest up."""
    edges = sparse.coo_array(graph)
    upper = edges.row < edges.col
    low, high, lengths = edges.row[upper], edges.col[upper], edges.data[upper]
    order = np.lexsort((high, low, lengths))
    # Ranks stand in for lengths, since scipy takes a zero for no edge and settles ties in its own way.
    ranks = sparse.csr_array((np.arange(1.0, len(order) + 1), (low[order], high[order])), graph.shape)
    forest = csgraph.minimum_spanning_tree(ranks, overwrite=True)
    kept = order[np.sort(forest.data).astype(np.int64) - 1]
    _, pieces = csgraph.connected_components(forest, directed=False)
    firsts = np.unique(pieces, return_index=True)[1]
    firsts = firsts[np.lexsort((firsts, np.bincount(pieces, weights)))]
    pairs = np.column_stack([np.append(low[kept], firsts[:-1]), np.append(high[kept], firsts[1:])])
    return Tree.of_merges(pairs, np.append(lengths[kept], np.full(len(firsts) - 1, np.inf)))
