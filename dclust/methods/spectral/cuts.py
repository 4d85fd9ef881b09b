"""A graph is cut into clusters by the eigenvectors of its normalized Laplacian.

`cut` chooses among three ways. `Embedding.k_way` runs K-Means on the first K eigenvectors (Ng, Jordan and
Weiss). `recursively` splits in two by the second eigenvector, again and again (Shi and Malik). `refined`
starts from the first way, and searches for a lower normalized cut.
"""

import heapq
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.partitions import heaviest_first, members_of
from dclust.algorithms.restarts import KMeansSearch
from dclust.algorithms.sample import MAX_ITERATIONS, sample_size
from dclust.data.centers import MetricContext, euclidean_centers
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.engine.block import Array, points_as_rows
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, once
from dclust.errors import DclustWarning
from dclust.methods.spectral.graph import AffinityGraph, spectrum_of
from dclust.wording import counted

DIGITS = 10  # numbers that agree in this many digits are equal

# Directions are rounded to multiples of 1 / GRID, so that last bits of eigenvectors seldom steer K-Means.
GRID = 2.0**20

SPLITTING = ("sweep", "sign")  # the values of `assign_labels` that split in two, again and again

EXTRA_PARTS = 16  # the finer cut has this many more clusters
# Borders are redrawn between each cluster and this many neighbors, for at most this many rounds.
NEIGHBORS, MAX_ROUNDS = 3, 5


# The best cut of nodes that lie along a line.


def sweep(graph: AffinityGraph, line: Array, outward: Array | float = 0) -> Array:
    """Cut the nodes along a line where the normalized cut is least, and return which lie before the cut.

    If the graph is a subgraph, `outward` is the sum of each node's links to the rest.
    """
    order = np.argsort(line.round(DIGITS), kind="stable")
    ranks = np.argsort(order)
    changes = (graph.links_to_lower(-ranks) - graph.links_to_lower(ranks))[order]
    before, after = _on_each_side((graph.degrees + outward)[order])
    lost_before, lost_after = _on_each_side(np.broadcast_to(outward, len(graph))[order])
    # Each cut is summed from its lighter side, whose small volume would magnify the other side's rounding.
    rising, falling = _on_each_side(changes)
    cuts = np.where(before <= after, rising, -falling)
    costs = (cuts + lost_before) / before + (cuts + lost_after) / after
    return np.asarray(ranks <= np.argmax(costs <= costs.min() + abs(costs.min()) * 10.0**-DIGITS))


def _on_each_side(values: Array) -> tuple[Array, Array]:
    """Return the sums of the values before and after each possible cut."""
    return np.cumsum(values)[:-1], np.cumsum(values[::-1])[-2::-1]


# Ng, Jordan and Weiss: K-Means on the directions of the nodes in the first K eigenvectors.


class GraphCut(NamedTuple):
    """The cluster of each node, and the eigenvalues that led to the clusters."""

    labels: Array
    eigenvalues: Array  # one for each cluster


class Embedding:
    """The eigenvectors of a graph's `count` smallest eigenvalues, and `n_rough` rough ones after them.

    Each connected component has a spectrum of its own. There must be no more components than `count`.
    """

    def __init__(self, graph: AffinityGraph, count: int, seed: int, n_rough: int = 0) -> None:
        self.graph, self.seed, self.components = graph, seed, members_of(graph.components)
        self.spectra = [
            spectrum_of(graph.subgraph(nodes), count - len(self.components), seed, n_rough)
            for nodes in self.components
        ]

    @cached_property
    def _rising(self) -> tuple[Array, Array]:
        """All eigenvalues in rising order, and the component that each belongs to."""
        values = np.concatenate([np.append(0, spectrum.values) for spectrum in self.spectra])
        owners = np.repeat(np.arange(len(self.components)), [1 + len(each.values) for each in self.spectra])
        is_further = np.diff(owners, prepend=-1) == 0
        order = np.lexsort((values.round(12), is_further))
        return values[order], owners[order]

    def coordinates(self, count: int) -> Array:
        """Return the nodes' coordinates in the first `count` eigenvectors.

        The components use the same columns, so only nodes of one component can be compared.
        """
        counts = np.bincount(self._rising[1][:count]) - 1
        coordinates = np.zeros((len(self.graph), counts.max()))
        for nodes, spectrum, n_own in zip(self.components, self.spectra, counts, strict=True):
            coordinates[nodes, :n_own] = spectrum.coordinates[:, :n_own]
        return coordinates

    def k_way(self, count: int, init: str = "auto") -> GraphCut:
        """Cluster by K-Means. A component gets a cluster for each of the `count` least eigenvalues it has."""
        values, owners = (each[:count] for each in self._rising)
        labels = self.graph.components * count
        for nodes, spectrum, n_own in zip(self.components, self.spectra, np.bincount(owners), strict=True):
            if n_own > 1:
                points = np.column_stack([np.ones(len(nodes)), spectrum.coordinates[:, : n_own - 1]])
                directions = points / np.sqrt(np.square(points).sum(axis=1, keepdims=True))
                rows = points_as_rows(np.round(directions * GRID) / GRID).weighted(self.graph.weights[nodes])
                with Executor.on_sample(rows, n_own**2) as executor:
                    labels[nodes] += executor.run(_k_means(executor, int(n_own), init, self.seed))
        return GraphCut(np.unique(labels, return_inverse=True)[1], values)


def _k_means(executor: Executor, count: int, init: str, seed: int) -> Plan[Array]:
    """Return the labels that K-Means gives the executor's rows."""
    profile, sample = yield from profile_and_sample(executor.table, (), sample_size(count, count), seed)
    context = MetricContext(standardized(profile, "none"), profile, modal=False)
    fit = yield from KMeansSearch(context, sample, StoppingRule(MAX_ITERATIONS, 0), seed).best_of(
        1, count, init
    )
    return (yield from once(Gather(fit.model)))


# Shi and Malik: split in two by the second eigenvector, again and again.


class Bisection(NamedTuple):
    """A possible split of some nodes in two. Splits sort by eigenvalue, and then by first node."""

    rounded: float
    first: int
    eigenvalue: float
    nodes: Array
    side: Array  # whether each node goes to the new cluster


def recursively(graph: AffinityGraph, count: int | None, rule: str, seed: int) -> GraphCut:
    """Split the cluster whose second eigenvalue is least, again and again, until there are `count`.

    With no count, the splits end when that eigenvalue exceeds 1, which is Mirkin's rule.
    """
    labels, eigenvalues = graph.components.copy(), [0.0] * graph.n_components
    new, waiting = members_of(labels), list[Bisection]()
    while len(eigenvalues) != count:
        for nodes in new:
            if len(nodes) > 1:
                value, side = halves(graph.subgraph(nodes), rule, seed)
                heapq.heappush(waiting, Bisection(round(value, DIGITS), nodes[0], value, nodes, side))
        if not waiting or (count is None and waiting[0].rounded > 1):
            break
        *_, value, nodes, side = heapq.heappop(waiting)
        new = [nodes[side], nodes[~side]]
        labels[new[0]] = len(eigenvalues)
        eigenvalues.append(value)
    return GraphCut(labels, np.array(eigenvalues))


def halves(graph: AffinityGraph, rule: str, seed: int) -> tuple[float, Array]:
    """Split a graph in two, and return its second eigenvalue and whether each node is on the first side."""
    if graph.n_components > 1:
        return 0.0, graph.components > 0
    (value,), coordinates = spectrum_of(graph, 1, seed)
    line = coordinates[:, 0]
    side = line * np.sqrt(graph.degrees / graph.degrees.sum()) > 10.0**-DIGITS
    return float(value), side if rule == "sign" and 0 < side.sum() < len(side) else sweep(graph, line)


# A search for a lower normalized cut than K-Means finds.
#
# The first K eigenvectors only approximate the best cut: a long cluster puts vectors of its own among them,
# and K-Means draws a border halfway between two clusters, not where the links are fewest.


def refined(graph: AffinityGraph, count: int, seed: int) -> GraphCut:
    """Return the better of the K-way cut and a finer cut merged down to K, each with its borders redrawn."""
    if count == graph.n_components:
        return GraphCut(graph.components, np.zeros(count))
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
    """Merge the two linked clusters whose union lowers the normalized cut most, until `count` are left."""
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
    """Redraw the border between each two neighboring clusters, for as long as that lowers the cut."""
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
    """Sweep along the line through the means of two sides. Return the new sides, or None if no better."""
    if len(nodes) == 2:
        return None
    subgraph, degrees = graph.subgraph(nodes), graph.degrees[nodes]
    outward = np.maximum(degrees - subgraph.degrees, 0)
    start, end = (np.average(coordinates[own], axis=0, weights=degrees[own]) for own in (side, ~side))
    swept = sweep(subgraph, (coordinates * (end - start)).sum(axis=1), outward)
    return (
        swept if _is_lower(*(subgraph.normalized_cut(each * 1, outward) for each in (swept, side))) else None
    )


def _neighbors(graph: AffinityGraph, labels: Array, count: int) -> list[tuple[int, int]]:
    """Return the pairs that each cluster makes with the few that it is most strongly linked to."""
    between = graph.between(labels, count)
    np.fill_diagonal(between, 0)
    strongest = np.argsort(-between, axis=1, kind="stable")[:, :NEIGHBORS]
    pairs = [(own, other) for own in range(count) for other in strongest[own].tolist() if between[own, other]]
    return sorted({(min(pair), max(pair)) for pair in pairs})


# From a graph, connected or not, to its clusters and the findings about them.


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
    """Cut a graph into `count` clusters by a rule of `assign_labels`, or with None as far as it is worth.

    `points` are the nodes' coordinates, if they have any.
    """
    current_progress().begin("Cutting the graph", None)
    findings = []
    if count is not None and graph.n_components > count:
        found = GraphCut(_joined(graph, count, points), np.zeros(count))
        if count > 1:
            findings.append(_too_many_components(graph.n_components, count, points is not None))
            warnings.warn(findings[0], DclustWarning, stacklevel=2)
    else:
        found = _by_rule(graph, count, rule, seed)
        if graph.n_components > 1:
            findings.append(_components_finding(graph))
    labels = heaviest_first(found.labels, graph.weights)
    value = graph.normalized_cut(labels)
    findings.insert(0, f"The normalized cut is {value:.3g}.")
    return Clustering(
        labels, count or int(labels.max()) + 1, value, graph.n_components, found.eigenvalues, findings
    )


def _by_rule(graph: AffinityGraph, count: int | None, rule: str, seed: int) -> GraphCut:
    if count is None or rule in SPLITTING:
        return recursively(graph, count, rule, seed)
    return refined(graph, count, seed) if rule == "refined" else Embedding(graph, count, seed).k_way(count)


def _joined(graph: AffinityGraph, count: int, points: Array | None) -> Array:
    """Group the components into `count` clusters. Any grouping cuts no link.

    The lightest component joins its nearest, again and again. Without points, the lightest form one cluster.
    """
    if points is None or count == 1:
        return np.asarray(np.minimum(graph.components, count - 1))
    labels, weights = graph.components.copy(), np.bincount(graph.components, graph.weights)
    for _ in range(graph.n_components - count):
        own = labels == (lightest := weights.argmin())
        nearest, distances, _ = euclidean_centers(points[~own]).nearest_two(points_as_rows(points[own])).T
        labels[own] = host = labels[~own][int(nearest[distances.argmin()])]
        weights[host], weights[lightest] = weights[host] + weights[lightest], np.inf
    return labels


def _too_many_components(n_components: int, count: int, has_points: bool) -> str:
    what, remedy = (
        (
            "the smallest pieces joined their nearest clusters",
            "raise n_clusters or n_neighbors, or lower gamma",
        )
        if has_points
        else ("the smallest pieces share the last cluster", "raise n_clusters, or add links")
    )
    return f"The graph has {n_components:,} unlinked pieces for {count:,} clusters, so {what}; {remedy}."


def _components_finding(graph: AffinityGraph) -> str:
    alone = int(np.count_nonzero(graph.degrees == 0))
    taken = f" Rows with no link at all make up {counted(alone, 'cluster')}." if alone else ""
    return f"The graph has {graph.n_components:,} unlinked pieces, and no cluster spans two.{taken}"
