"""From a graph, whole or in pieces, to its clusters and what there is to say of them."""

import warnings
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.engine.progress import watcher
from dclust.errors import DclustWarning
from dclust.methods.numbering import heaviest_first
from dclust.methods.spectral.graph import Graph
from dclust.methods.spectral.kway import Cut, Embedding
from dclust.methods.spectral.neighbours import as_centres, as_rows
from dclust.methods.spectral.refining import refined
from dclust.methods.spectral.splitting import SPLITTING, recursively
from dclust.report.wording import counted


class Clustering(NamedTuple):
    """The clusters of a graph's nodes, and the figures of the cut."""

    labels: Array
    n_clusters: int
    value: float  # the normalised cut
    n_components: int
    eigenvalues: Array
    findings: list[str]


def cut(graph: Graph, count: int | None, rule: str, seed: int, points: Array | None = None) -> Clustering:
    """`points` are the nodes' places, if they have any."""
    watcher().begin("Cutting the graph", None)
    findings = []
    if count is not None and graph.n_pieces > count:
        found = Cut(_joined(graph, count, points), np.zeros(count))
        if count > 1:
            findings.append(_too_many_pieces(graph.n_pieces, count, points is not None))
            warnings.warn(findings[0], DclustWarning, stacklevel=2)
    else:
        found = _by_rule(graph, count, rule, seed)
        if graph.n_pieces > 1:
            findings.append(_in_pieces(graph))
    labels = heaviest_first(found.labels, graph.weights)
    value = graph.normalised_cut(labels)
    findings.insert(0, f"The normalised cut is {value:.3g}.")
    return Clustering(
        labels, count or int(labels.max()) + 1, value, graph.n_pieces, found.eigenvalues, findings
    )


def _by_rule(graph: Graph, count: int | None, rule: str, seed: int) -> Cut:
    if count is None or rule in SPLITTING:
        return recursively(graph, count, rule, seed)
    return refined(graph, count, seed) if rule == "refined" else Embedding(graph, count, seed).k_way(count)


def _joined(graph: Graph, count: int, points: Array | None) -> Array:
    """Any grouping of the pieces cuts nothing. The lightest joins its nearest, or else the next."""
    if points is None or count == 1:
        return np.asarray(np.minimum(graph.pieces, count - 1))
    labels, weights = graph.pieces.copy(), np.bincount(graph.pieces, graph.weights)
    for _ in range(graph.n_pieces - count):
        own = labels == (lightest := weights.argmin())
        nearest, distances, _ = as_centres(points[~own]).nearest_two(as_rows(points[own])).T
        labels[own] = host = labels[~own][int(nearest[distances.argmin()])]
        weights[host], weights[lightest] = weights[host] + weights[lightest], np.inf
    return labels


def _too_many_pieces(n_pieces: int, count: int, has_points: bool) -> str:
    what, remedy = (
        ("the lightest joined their nearest", "raise n_clusters or n_neighbors, or lower gamma")
        if has_points
        else ("the lightest share the last", "raise n_clusters, or add links")
    )
    return f"The graph has {n_pieces:,} unlinked pieces for {count:,} clusters, so {what}; {remedy}."


def _in_pieces(graph: Graph) -> str:
    alone = int(np.count_nonzero(graph.degrees == 0))
    taken = f" That takes {counted(alone, 'cluster')} for rows with no link at all." if alone else ""
    return f"The graph has {graph.n_pieces:,} unlinked pieces, and no cluster spans two.{taken}"
