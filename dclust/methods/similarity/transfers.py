"""Refinement: entities move one at a time, while that gains."""

import numpy as np

from dclust.engine.block import Array
from dclust.kernels.similarities import Clusters, Leeway, transfer_sweep
from dclust.methods.numbering import by_first_row
from dclust.methods.similarity.graph import Graph

MOST_SWEEPS = 200
MOST_TRIALS = 2**25  # of an entity in a cluster, in a sweep that also tries those it has no link to
NO_PARTS = np.empty(0, np.int32)


def refined(graph: Graph, labels: Array, n_clusters: int | None) -> Array:
    """Until no move gains. A given number of clusters is kept."""
    count = int(labels.max()) + 1
    # Else a cluster of its own is no worse than one that an entity has no link to.
    needs_all = n_clusters is not None or graph.shift < 0
    unlinked = needs_all and (graph.averaged or count * len(graph) <= MOST_TRIALS)
    fewest, most = (1, len(graph)) if n_clusters is None else (count, count)
    return _transferred(graph, labels, Leeway(fewest, most, bool(unlinked), np.inf, NO_PARTS), thorough=True)


def gathered(graph: Graph, fewest: int, heaviest: float, parts: Array) -> Array:
    """From singletons, as in one level of the Louvain method. No group spans two parts."""
    leeway = Leeway(fewest, len(graph), False, float(heaviest), parts.astype(np.int32))
    return _transferred(graph, np.arange(len(graph)), leeway, thorough=False)


def _transferred(graph: Graph, labels: Array, leeway: Leeway, thorough: bool) -> Array:
    """Most sweeps visit only the neighbours of those that moved. A thorough search ends with one over all."""
    labels, restless = by_first_row(labels), np.ones(len(graph), bool)
    room = int(labels.max()) + 1 if leeway.fewest == leeway.most else 2 * len(graph)  # a move may open one
    within = graph.within(labels) if graph.averaged else np.zeros(room)
    links, marks = np.zeros(room), np.empty((2, room), np.int32)
    for _ in range(MOST_SWEEPS):
        is_used = np.bincount(labels) > 0
        labels, count = (is_used.cumsum(dtype=np.int32) - 1)[labels], int(is_used.sum())
        clusters = Clusters(np.bincount(labels, graph.masses, room), within, np.bincount(labels, None, room))
        marks[0], visits_all = -1, restless.all()
        if not transfer_sweep(graph.net, leeway, labels, clusters, count, restless, links, marks):
            if visits_all or not thorough:
                break
            restless[:] = True
    return by_first_row(labels)
