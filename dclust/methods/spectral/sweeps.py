"""The best cut of nodes that lie along a line."""

import numpy as np

from dclust.engine.block import Array
from dclust.methods.spectral.graph import Graph

DIGITS = 10  # numbers that agree in so many are tied


def sweep(graph: Graph, line: Array, outward: Array | float = 0) -> Array:
    """Whether each node lies before the least normalised cut. `outward` are links that leave the graph."""
    order = np.argsort(line.round(DIGITS), kind="stable")
    ranks = np.argsort(order)
    changes = (graph.links_to_lower(-ranks) - graph.links_to_lower(ranks))[order]
    before, after = _on_each_side((graph.degrees + outward)[order])
    lost_before, lost_after = _on_each_side(np.broadcast_to(outward, len(graph))[order])
    # Summed from the lighter side, whose small volume would magnify the other's rounding.
    rising, falling = _on_each_side(changes)
    cuts = np.where(before <= after, rising, -falling)
    costs = (cuts + lost_before) / before + (cuts + lost_after) / after
    return np.asarray(ranks <= np.argmax(costs <= costs.min() + abs(costs.min()) * 10.0**-DIGITS))


def _on_each_side(values: Array) -> tuple[Array, Array]:
    return np.cumsum(values)[:-1], np.cumsum(values[::-1])[-2::-1]
