"""A graph is cut by K-Means on its eigenvectors (Ng, Jordan and Weiss), or in two again and again (Shi
and Malik).
"""

import heapq
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.partitions import heaviest_first
from dclust.algorithms.restarts import KMeansSearch
from dclust.algorithms.sample import MAX_ITERATIONS, sample_size
from dclust.data.centers import MetricContext
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.engine.block import Array
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, once
from dclust.errors import DclustWarning
from dclust.methods.spectral.graph import AffinityGraph, as_centers, as_rows, members_of, spectrum_of
from dclust.wording import counted

# The best cut of nodes that lie along a line.


DIGITS = 10  # numbers that agree in so many are tied


def sweep(graph: AffinityGraph, line: Array, outward: Array | float = 0) -> Array:
    """Whether each node lies before the least normalized cut. `outward` are links that leave the graph."""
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


# Ng, Jordan and Weiss: K-Means on the directions of the nodes in the first K eigenvectors.


GRID = 2.0**20  # directions are rounded to it, so that the last bits of eigenvectors seldom steer K-Means


class GraphCut(NamedTuple):
    labels: Array
    eigenvalues: Array  # one for each cluster


class Embedding:
    """The eigenvectors of the `count` least eigenvalues, and some rough ones. No more pieces than `count`."""

    def __init__(self, graph: AffinityGraph, count: int, seed: int, n_rough: int = 0) -> None:
        self.graph, self.seed, self.pieces = graph, seed, members_of(graph.pieces)
        self.spectra = [
            spectrum_of(graph.part(nodes), count - len(self.pieces), seed, n_rough) for nodes in self.pieces
        ]

    @cached_property
    def _rising(self) -> tuple[Array, Array]:
        """All eigenvalues, and the piece of each."""
        values = np.concatenate([np.append(0, spectrum.values) for spectrum in self.spectra])
        owners = np.repeat(np.arange(len(self.pieces)), [1 + len(each.values) for each in self.spectra])
        is_further = np.diff(owners, prepend=-1) == 0
        order = np.lexsort((values.round(12), is_further))
        return values[order], owners[order]

    def coordinates(self, count: int) -> Array:
        """In the first vectors. Pieces share columns, so only nodes of one piece can be compared."""
        shares = np.bincount(self._rising[1][:count]) - 1
        coordinates = np.zeros((len(self.graph), shares.max()))
        for nodes, spectrum, share in zip(self.pieces, self.spectra, shares, strict=True):
            coordinates[nodes, :share] = spectrum.coordinates[:, :share]
        return coordinates

    def k_way(self, count: int, init: str = "auto") -> GraphCut:
        """Each piece gets a cluster for each of the least eigenvalues that it has."""
        values, owners = (each[:count] for each in self._rising)
        labels = self.graph.pieces * count
        for nodes, spectrum, share in zip(self.pieces, self.spectra, np.bincount(owners), strict=True):
            if share > 1:
                points = np.column_stack([np.ones(len(nodes)), spectrum.coordinates[:, : share - 1]])
                directions = points / np.sqrt(np.square(points).sum(axis=1, keepdims=True))
                rows = as_rows(np.round(directions * GRID) / GRID).weighted(self.graph.weights[nodes])
                with Executor.on_sample(rows, share**2) as executor:
                    labels[nodes] += executor.run(_k_means(executor, int(share), init, self.seed))
        return GraphCut(np.unique(labels, return_inverse=True)[1], values)


def _k_means(executor: Executor, count: int, init: str, seed: int) -> Plan[Array]:
    profile, sample = yield from profile_and_sample(executor.table, (), sample_size(count, count), seed)
    context = MetricContext(standardized(profile, "none"), profile, modal=False)
    fit = yield from KMeansSearch(context, sample, StoppingRule(MAX_ITERATIONS, 0), seed).best_of(
        1, count, init
    )
    return (yield from once(Gather(fit.nearest)))


# Shi and Malik: split in two by the second eigenvector, again and again.


SPLITTING = ("sweep", "sign")


class Bisection(NamedTuple):
    """They sort by eigenvalue, then by first node."""

    rounded: float
    first: int
    eigenvalue: float
    nodes: Array
    side: Array  # whether each goes


def recursively(graph: AffinityGraph, count: int | None, rule: str, seed: int) -> GraphCut:
    """Split the part of the least second eigenvalue; with no count, until that exceeds 1 (Mirkin)."""
    labels, eigenvalues = graph.pieces.copy(), [0.0] * graph.n_pieces
    new, waiting = members_of(labels), list[Bisection]()
    while len(eigenvalues) != count:
        for nodes in new:
            if len(nodes) > 1:
                value, side = halves(graph.part(nodes), rule, seed)
                heapq.heappush(waiting, Bisection(round(value, DIGITS), nodes[0], value, nodes, side))
        if not waiting or (count is None and waiting[0].rounded > 1):
            break
        *_, value, nodes, side = heapq.heappop(waiting)
        new = [nodes[side], nodes[~side]]
        labels[new[0]] = len(eigenvalues)
        eigenvalues.append(value)
    return GraphCut(labels, np.array(eigenvalues))


def halves(graph: AffinityGraph, rule: str, seed: int) -> tuple[float, Array]:
    """The second eigenvalue, and the nodes of one side."""
    if graph.n_pieces > 1:
        return 0.0, graph.pieces > 0
    (value,), coordinates = spectrum_of(graph, 1, seed)
    line = coordinates[:, 0]
    side = line * np.sqrt(graph.degrees / graph.degrees.sum()) > 10.0**-DIGITS
    return float(value), side if rule == "sign" and 0 < side.sum() < len(side) else sweep(graph, line)


# A search for a lower normalized cut than K-Means finds.
#
# The first K eigenvectors only approximate the best cut: a long cluster puts vectors of its own among them,
# and K-Means draws a border halfway between two clusters, not where the links are fewest.


EXTRA_PARTS = 16
NEIGHBORS, MAX_ROUNDS = 3, 5


def refined(graph: AffinityGraph, count: int, seed: int) -> GraphCut:
    """The better of the K-way cut and of a finer one merged down to K, each with its borders redrawn."""
    if count == graph.n_pieces:
        return GraphCut(graph.pieces, np.zeros(count))
    finer = count + EXTRA_PARTS
    embedding = Embedding(graph, count, seed, EXTRA_PARTS)
    direct, coordinates = embedding.k_way(count), embedding.coordinates(finer)
    parts = redrawn(graph, embedding.k_way(finer, "k-means++").labels, coordinates)
    first, second = (
        redrawn(graph, labels, coordinates) for labels in (direct.labels, merged(graph, parts, count))
    )
    is_better = second.max() == first.max() and _is_lower(
        graph.normalized_cut(second), graph.normalized_cut(first)
    )
    return direct._replace(labels=second if is_better else first)


def _is_lower(cut: float, other: float) -> bool:
    return cut < other * (1 - 10.0**-DIGITS)


def merged(graph: AffinityGraph, labels: Array, count: int) -> Array:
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


def redrawn(graph: AffinityGraph, labels: Array, coordinates: Array) -> Array:
    """Sweep each two neighbors, for as long as that lowers the cut."""
    labels, count = labels.copy(), int(labels.max()) + 1
    changed = set(range(count))
    for _ in range(MAX_ROUNDS):
        pairs, changed = [pair for pair in _neighbors(graph, labels, count) if changed & {*pair}], set()
        for first, second in pairs:
            nodes = np.flatnonzero((labels == first) | (labels == second))
            if (side := _better_border(graph, nodes, labels[nodes] == first, coordinates[nodes])) is not None:
                labels[nodes] = np.where(side, first, second)
                changed |= {first, second}
        if not changed:
            break
    return labels


def _better_border(graph: AffinityGraph, nodes: Array, side: Array, coordinates: Array) -> Array | None:
    """Along the line through the means of the two sides."""
    if len(nodes) == 2:
        return None
    part, degrees = graph.part(nodes), graph.degrees[nodes]
    outward = np.maximum(degrees - part.degrees, 0)
    start, end = (np.average(coordinates[own], axis=0, weights=degrees[own]) for own in (side, ~side))
    swept = sweep(part, (coordinates * (end - start)).sum(axis=1), outward)
    return swept if _is_lower(*(part.normalized_cut(each * 1, outward) for each in (swept, side))) else None


def _neighbors(graph: AffinityGraph, labels: Array, count: int) -> list[tuple[int, int]]:
    """Each cluster with the few that it is most linked to."""
    between = graph.between(labels, count)
    np.fill_diagonal(between, 0)
    strongest = np.argsort(-between, axis=1, kind="stable")[:, :NEIGHBORS]
    pairs = [(own, other) for own in range(count) for other in strongest[own].tolist() if between[own, other]]
    return sorted({(min(pair), max(pair)) for pair in pairs})


# From a graph, whole or in pieces, to its clusters and what there is to say of them.


class Clustering(NamedTuple):
    """The clusters of a graph's nodes, and the figures of the cut."""

    labels: Array
    n_clusters: int
    value: float  # the normalized cut
    n_components: int
    eigenvalues: Array
    findings: list[str]


def cut(
    graph: AffinityGraph, count: int | None, rule: str, seed: int, points: Array | None = None
) -> Clustering:
    """`points` are the nodes' places, if they have any."""
    current_progress().begin("Cutting the graph", None)
    findings = []
    if count is not None and graph.n_pieces > count:
        found = GraphCut(_joined(graph, count, points), np.zeros(count))
        if count > 1:
            findings.append(_too_many_pieces(graph.n_pieces, count, points is not None))
            warnings.warn(findings[0], DclustWarning, stacklevel=2)
    else:
        found = _by_rule(graph, count, rule, seed)
        if graph.n_pieces > 1:
            findings.append(_in_pieces(graph))
    labels = heaviest_first(found.labels, graph.weights)
    value = graph.normalized_cut(labels)
    findings.insert(0, f"The normalized cut is {value:.3g}.")
    return Clustering(
        labels, count or int(labels.max()) + 1, value, graph.n_pieces, found.eigenvalues, findings
    )


def _by_rule(graph: AffinityGraph, count: int | None, rule: str, seed: int) -> GraphCut:
    if count is None or rule in SPLITTING:
        return recursively(graph, count, rule, seed)
    return refined(graph, count, seed) if rule == "refined" else Embedding(graph, count, seed).k_way(count)


def _joined(graph: AffinityGraph, count: int, points: Array | None) -> Array:
    """Any grouping of the pieces cuts nothing. The lightest joins its nearest, or else the next."""
    if points is None or count == 1:
        return np.asarray(np.minimum(graph.pieces, count - 1))
    labels, weights = graph.pieces.copy(), np.bincount(graph.pieces, graph.weights)
    for _ in range(graph.n_pieces - count):
        own = labels == (lightest := weights.argmin())
        nearest, distances, _ = as_centers(points[~own]).nearest_two(as_rows(points[own])).T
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


def _in_pieces(graph: AffinityGraph) -> str:
    alone = int(np.count_nonzero(graph.degrees == 0))
    taken = f" That takes {counted(alone, 'cluster')} for rows with no link at all." if alone else ""
    return f"The graph has {graph.n_pieces:,} unlinked pieces, and no cluster spans two.{taken}"
