"""A search for a lower normalised cut than K-Means finds.

The first K eigenvectors only approximate the best cut: a long cluster puts vectors of its own among them, and
K-Means draws a border halfway between two clusters, not where the links are fewest.
"""

import numpy as np

from dclust.engine.block import Array
from dclust.methods.spectral.graph import Graph
from dclust.methods.spectral.kway import Cut, Embedding
from dclust.methods.spectral.sweeps import DIGITS, sweep

EXTRA_PARTS = 16
NEIGHBOURS, MOST_ROUNDS = 3, 5


def refined(graph: Graph, count: int, seed: int) -> Cut:
    """The better of the K-way cut and of a finer one merged down to K, each with its borders redrawn."""
    if count == graph.n_pieces:
        return Cut(graph.pieces, np.zeros(count))
    finer = count + EXTRA_PARTS
    embedding = Embedding(graph, count, seed, EXTRA_PARTS)
    direct, coordinates = embedding.k_way(count), embedding.coordinates(finer)
    parts = redrawn(graph, embedding.k_way(finer, "k-means++").labels, coordinates)
    first, second = (
        redrawn(graph, labels, coordinates) for labels in (direct.labels, merged(graph, parts, count))
    )
    is_better = second.max() == first.max() and _is_lower(
        graph.normalised_cut(second), graph.normalised_cut(first)
    )
    return direct._replace(labels=second if is_better else first)


def _is_lower(cut: float, other: float) -> bool:
    return cut < other * (1 - 10.0**-DIGITS)


def merged(graph: Graph, labels: Array, count: int) -> Array:
    """Again and again, join the two linked parts whose union lowers the cut most."""
    between = graph.between(labels, int(labels.max()) + 1)
    volumes, hosts = between.sum(axis=1), np.arange(len(between))
    np.fill_diagonal(between, 0)
    for _ in range(len(between) - count):
        cuts, (own, other) = between.sum(axis=1), np.nonzero(np.triu(between))
        joint = (cuts[own] + cuts[other] - 2 * between[own, other]) / (volumes[own] + volumes[other])
        gains = cuts[own] / volumes[own] + cuts[other] / volumes[other] - joint
        best = np.argmax(gains >= gains.max() * (1 - 10.0**-DIGITS))
        host, guest = own[best], other[best]
        between[host] += between[guest]
        between[:, host] += between[:, guest]
        between[guest] = between[:, guest] = between[host, host] = 0
        volumes[host] += volumes[guest]
        hosts[hosts == guest] = host
    return np.asarray(np.unique(hosts, return_inverse=True)[1][labels])


def redrawn(graph: Graph, labels: Array, coordinates: Array) -> Array:
    """Sweep each two neighbours, for as long as that lowers the cut."""
    labels, count = labels.copy(), int(labels.max()) + 1
    changed = set(range(count))
    for _ in range(MOST_ROUNDS):
        pairs, changed = [pair for pair in _neighbours(graph, labels, count) if changed & {*pair}], set()
        for first, second in pairs:
            nodes = np.flatnonzero((labels == first) | (labels == second))
            if (side := _better_border(graph, nodes, labels[nodes] == first, coordinates[nodes])) is not None:
                labels[nodes] = np.where(side, first, second)
                changed |= {first, second}
        if not changed:
            break
    return labels


def _better_border(graph: Graph, nodes: Array, side: Array, coordinates: Array) -> Array | None:
    """Along the line through the means of the two sides."""
    if len(nodes) == 2:
        return None
    part, degrees = graph.part(nodes), graph.degrees[nodes]
    outward = np.maximum(degrees - part.degrees, 0)
    start, end = (np.average(coordinates[own], axis=0, weights=degrees[own]) for own in (side, ~side))
    swept = sweep(part, (coordinates * (end - start)).sum(axis=1), outward)
    return swept if _is_lower(*(part.normalised_cut(each * 1, outward) for each in (swept, side))) else None


def _neighbours(graph: Graph, labels: Array, count: int) -> list[tuple[int, int]]:
    """Each cluster with the few that it is most linked to."""
    between = graph.between(labels, count)
    np.fill_diagonal(between, 0)
    strongest = np.argsort(-between, axis=1, kind="stable")[:, :NEIGHBOURS]
    pairs = [(own, other) for own in range(count) for other in strongest[own].tolist() if between[own, other]]
    return sorted({(min(pair), max(pair)) for pair in pairs})
