"""Shi and Malik: split in two by the second eigenvector, again and again."""

import heapq
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.methods.spectral.graph import Graph, members_of
from dclust.methods.spectral.kway import Cut
from dclust.methods.spectral.spectrum import spectrum_of
from dclust.methods.spectral.sweeps import DIGITS, sweep

SPLITTING = ("sweep", "sign")


class Split(NamedTuple):
    """They sort by eigenvalue, then by first node."""

    rounded: float
    first: int
    eigenvalue: float
    nodes: Array
    side: Array  # whether each goes


def recursively(graph: Graph, count: int | None, rule: str, seed: int) -> Cut:
    """Split the part of the least second eigenvalue; with no count, until that exceeds 1 (Mirkin)."""
    labels, eigenvalues = graph.pieces.copy(), [0.0] * graph.n_pieces
    new, waiting = members_of(labels), list[Split]()
    while len(eigenvalues) != count:
        for nodes in new:
            if len(nodes) > 1:
                value, side = halves(graph.part(nodes), rule, seed)
                heapq.heappush(waiting, Split(round(value, DIGITS), nodes[0], value, nodes, side))
        if not waiting or (count is None and waiting[0].rounded > 1):
            break
        *_, value, nodes, side = heapq.heappop(waiting)
        new = [nodes[side], nodes[~side]]
        labels[new[0]] = len(eigenvalues)
        eigenvalues.append(value)
    return Cut(labels, np.array(eigenvalues))


def halves(graph: Graph, rule: str, seed: int) -> tuple[float, Array]:
    """The second eigenvalue, and the nodes of one side."""
    if graph.n_pieces > 1:
        return 0.0, graph.pieces > 0
    (value,), coordinates = spectrum_of(graph, 1, seed)
    line = coordinates[:, 0]
    side = line * np.sqrt(graph.degrees / graph.degrees.sum()) > 10.0**-DIGITS
    return float(value), side if rule == "sign" and 0 < side.sum() < len(side) else sweep(graph, line)
