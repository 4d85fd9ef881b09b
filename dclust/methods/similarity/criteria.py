"""The criteria, as graphs. A weight is so many copies of an entity, as similar as the diagonal says."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dclust.engine.block import Array
from dclust.methods.similarity.graph import Graph

CRITERIA = ("modularity", "uniform", "semi-average")


def uniform(values: Any, weights: Array, threshold: float | None = None, overwrite: bool = False) -> Graph:
    """The threshold is by default the mean similarity of two rows."""
    graph = _weighted(values, weights, np.minimum(weights, 1), overwrite)
    return replace(graph, shift=mean_of(graph) if threshold is None else threshold)


def modularity(graph: Graph, resolution: float = 1) -> Graph:
    """From a graph of the uniform criterion."""
    degrees = graph.times(np.ones(len(graph)))
    total = math.fsum(degrees)
    shares = degrees / (total or 1)
    selves = shares**2 / np.maximum(graph.sizes, 1)
    return replace(graph, masses=shares, selves=selves, shift=resolution * total)


def semi_average(values: Any, weights: Array, overwrite: bool = False) -> Graph:
    """A row is paired with itself too. The shift ranks no partition, but guides the searches for one."""
    graph = _weighted(values, weights, np.zeros(len(weights)), overwrite)
    return replace(graph, shift=mean_of(graph), averaged=True)


def mean_of(graph: Graph) -> float:
    pairs = graph.sizes.sum() ** 2 - graph.selves.sum()
    return math.fsum(graph.times(np.ones(len(graph)))) / float(pairs) if pairs > 0 else 0.0


def newman(graph: Graph, labels: Array) -> float:
    """His Q, of a graph of the modularity criterion, with its resolution."""
    excess = graph.within(labels) - graph.shift * np.bincount(labels, graph.masses) ** 2
    return math.fsum(excess) / math.fsum(graph.times(np.ones(len(graph))))


def _weighted(values: Any, weights: Array, unpaired: Array, overwrite: bool) -> Graph:
    """Each of an entity's rows is not paired with so much of it. Dense values may be overwritten."""
    loops = values.diagonal() * weights * (weights - unpaired)
    if (weights == 1).all() and (loops == values.diagonal()).all():
        links = values
    elif sparse.issparse(values):
        scaling = sparse.diags_array(weights)
        others = scaling @ (values - sparse.diags_array(values.diagonal())) @ scaling
        links = sparse.csr_array(others + sparse.diags_array(loops))
        links.sort_indices()
    else:
        links = values if overwrite else np.empty(values.shape)
        for row, weight in enumerate(weights):
            np.multiply(values[row], weight * weights, out=links[row])
        np.fill_diagonal(links, loops)
    return Graph(links, weights, weights, weights * unpaired)
