"""The inner loops of the searches on a matrix a of similarities between entities, dense or sparse.

The searches work on the shifted matrix b, which is never formed: for sets S and R with the weights u(S) and
u(R), b(S, R) = a(S, R) - shift u(S) u(R).
"""

from typing import NamedTuple

from dclust.kernels.jit import Array, inlined, kernel


class CompressedGraph(NamedTuple):
    """A matrix in compressed sparse rows, and its criterion. The rows of a dense one share `columns`."""

    starts: Array
    columns: Array
    values: Array
    is_dense: bool
    loops: Array  # the diagonal
    weights: Array  # u
    selves: Array  # the part of u^2 that is left out, since it pairs an entity with itself
    shift: float
    averaged: bool  # a cluster is worth its size times its mean b, and not the sum b(S, S)
    tie: float


class GraphClusters(NamedTuple):
    """The sums over each cluster's entities that a sweep keeps up to date."""

    weights: Array
    within: Array  # a(S, S), which only the semi-average needs
    populations: Array  # in entities


class MoveLimits(NamedTuple):
    """The limits on the moves that a sweep may make."""

    min_clusters: int
    max_clusters: int
    unlinked: bool  # whether an entity tries the clusters that it has no link to
    max_weight: float  # the weight that a move may bring a cluster to
    parts: Array  # of the entities, or empty: links between two parts are not seen


class EarlierClusters(NamedTuple):
    """Earlier clusters, whose intensities are subtracted. Each entity's are in compressed rows."""

    starts: Array
    clusters: Array
    intensities: Array
    overlaps: Array  # the weight that each shares with the cluster that grows


class GrowingCluster(NamedTuple):
    """The one cluster that AddRem works on. Only the entities that it has reached can gain by joining it."""

    inside: Array
    links: Array  # a(i, S), without the loop of i
    is_reached: Array
    reached: Array


@inlined
def _row(graph: CompressedGraph, i: int) -> tuple[Array, Array]:
    first, last = graph.starts[i], graph.starts[i + 1]
    skipped = first if graph.is_dense else 0
    return graph.columns[first - skipped : last - skipped], graph.values[first:last]


@kernel
def transfer_sweep(
    graph: CompressedGraph,
    limits: MoveLimits,
    labels: Array,
    clusters: GraphClusters,
    count: int,
    pending: Array,
    links: Array,
    marks: Array,
) -> int:
    """Move each pending entity to where it gains most, which makes its neighbors pending. Count the moves.

    The first `count` clusters are in use. `links` is all 0 and the first of the two lines of `marks` all -1.
    """
    weights, within, populations = clusters
    seen_by, tried, parts, alive, moves = marks[0], marks[1], limits.parts, count, 0
    for i in range(labels.size):
        own, u = labels[i], graph.weights[i]
        if not pending[i] or (populations[own] == 1 and alive <= limits.min_clusters):
            continue
        pending[i] = False
        columns, values = _row(graph, i)
        n_tried = 0
        for p in range(columns.size):
            j = columns[p]
            if j != i and values[p] != 0 and (not parts.size or parts[j] == parts[i]):
                k = labels[j]
                links[k] += values[p]
                if seen_by[k] != i:
                    seen_by[k], tried[n_tried] = i, k
                    n_tried += 1
        remainder = within[own] - 2 * links[own] - graph.loops[i]
        to_stay = _joining(graph, i, links[own], remainder, weights[own] - u)
        target, highest = -1, to_stay
        for position in range(count if limits.unlinked else n_tried):
            k = position if limits.unlinked else tried[position]
            if k != own and populations[k] and weights[k] + u <= limits.max_weight:
                gain = _joining(graph, i, links[k], within[k], weights[k])
                if gain > highest + graph.tie or (gain >= highest - graph.tie and k < target):
                    target, highest = k, gain
        if (
            populations[own] > 1
            and alive < limits.max_clusters
            and _joining(graph, i, 0.0, 0.0, 0.0) > highest + graph.tie
        ):
            target, count, alive = count, count + 1, alive + 1
        if target >= 0:
            within[own] = remainder
            within[target] += 2 * links[target] + graph.loops[i]
            weights[own] -= u
            weights[target] += u
            populations[own] -= 1
            populations[target] += 1
            labels[i], moves, alive = target, moves + 1, alive - (populations[own] == 0)
            for p in range(columns.size):
                pending[columns[p]] |= values[p] != 0 and labels[columns[p]] != target
        for position in range(n_tried):
            links[tried[position]] = 0.0
    return moves


@inlined
def _joining(graph: CompressedGraph, i: int, link: float, within: float, weight: float) -> float:
    """Return what a cluster gains by an entity, apart from a term that is the same for all clusters."""
    if not graph.averaged:
        return float(2 * (link - graph.shift * graph.weights[i] * weight))
    mean = within / weight if weight > 0 else 0.0
    return float((2 * link + graph.loops[i] - graph.weights[i] * mean) / (weight + graph.weights[i]))


@kernel
def add_and_remove(
    graph: CompressedGraph,
    earlier: EarlierClusters,
    free: Array,
    bounds: Array,
    members: Array,
    flips: int,
    growth: GrowingCluster,
    out: Array,
) -> None:
    """Run Mirkin's AddRem among the free entities, once from each start.

    A start is the members between two bounds. If it is one entity, that is never removed. `out` receives each
    cluster's criterion, and `growth` is left holding the last cluster.
    """
    inside, links, is_reached, reached = growth
    n_reached, reaches_all = 0, graph.is_dense or graph.shift < 0
    for i in range(free.size if reaches_all else 0):
        if free[i]:
            reached[n_reached] = i
            n_reached += 1
    for start in range(out.size):
        for position in range(n_reached):
            i = reached[position]
            inside[i], links[i], is_reached[i] = False, 0.0, reaches_all
        for k in range(earlier.overlaps.size):
            earlier.overlaps[k] = 0.0
        n_reached = n_reached if reaches_all else 0
        given = members[bounds[start] : bounds[start + 1]]
        pinned = given[0] if given.size == 1 else -1
        total, weight, selves, population = 0.0, 0.0, 0.0, 0
        for step in range(given.size + flips):
            chosen = given[step] if step < given.size else -1
            if chosen < 0:
                highest = 0.0
                criterion = _criterion(graph, total, weight, selves)
                for position in range(n_reached):
                    i = reached[position]
                    if not inside[i] and _falls_short(
                        graph, i, links[i], total, weight, selves, criterion + highest
                    ):
                        continue
                    sign = -1.0 if inside[i] else 1.0
                    gain = sign * _contribution(graph, earlier, i, links[i], weight, inside[i])
                    if graph.averaged:
                        after = weight + sign * graph.weights[i]
                        gain = (
                            _criterion(graph, total + gain, after, selves + sign * graph.selves[i])
                            - criterion
                        )
                    is_better = gain > highest + graph.tie or (gain >= highest - graph.tie and i < chosen)
                    if is_better and i != pinned and (population > 1 or not inside[i]):
                        chosen, highest = i, gain
                if chosen < 0:
                    break
            sign = -1.0 if inside[chosen] else 1.0
            total += sign * _contribution(graph, earlier, chosen, links[chosen], weight, inside[chosen])
            weight += sign * graph.weights[chosen]
            selves += sign * graph.selves[chosen]
            population += -1 if inside[chosen] else 1
            inside[chosen] = not inside[chosen]
            for p in range(earlier.starts[chosen], earlier.starts[chosen + 1]):
                earlier.overlaps[earlier.clusters[p]] += sign * graph.weights[chosen]
            columns, values = _row(graph, chosen)
            own = links[chosen]
            for p in range(values.size if graph.is_dense else 0):
                links[p] += sign * values[p]
            for p in range(0 if graph.is_dense else columns.size + 1):
                i = columns[p] if p < columns.size else chosen
                links[i] += sign * values[p] if i != chosen else 0.0
                if free[i] and not is_reached[i]:
                    is_reached[i], reached[n_reached] = True, i
                    n_reached += 1
            links[chosen] = own
        out[start] = _criterion(graph, total, weight, selves)


@inlined
def _falls_short(
    graph: CompressedGraph, i: int, link: float, total: float, weight: float, selves: float, best: float
) -> bool:
    """Return whether adding an entity cannot reach the best criterion, even with no earlier cluster."""
    u = graph.weights[i]
    total += 2 * link + graph.loops[i] - graph.shift * (u * (2 * weight + u) - graph.selves[i])
    weight, least = weight + u, best - 2 * graph.tie
    return bool(
        total * weight < least * (weight * weight - selves - graph.selves[i])
        if graph.averaged
        else total < least
    )


@inlined
def _contribution(
    graph: CompressedGraph, earlier: EarlierClusters, i: int, link: float, weight: float, is_inside: bool
) -> float:
    """Return the part of b(S, S) that an entity brings, or would bring."""
    u = graph.weights[i]
    pairs = (-u * u if is_inside else u * u) - graph.selves[i]
    contribution = 2 * link + graph.loops[i] - graph.shift * (2 * u * weight + pairs)
    for p in range(earlier.starts[i], earlier.starts[i + 1]):
        k = earlier.clusters[p]
        contribution -= earlier.intensities[k] * (2 * u * earlier.overlaps[k] + pairs)
    return float(contribution)


@inlined
def _criterion(graph: CompressedGraph, total: float, weight: float, selves: float) -> float:
    if not graph.averaged:
        return total
    pairs = weight * weight - selves
    return total * weight / pairs if pairs > 1e-9 * selves and weight > 0 else 0.0


@kernel
def positive_residuals(graph: CompressedGraph, earlier: EarlierClusters, out: Array) -> None:
    """Sum the positive entries of each row, once the shift and the earlier clusters are subtracted."""
    for i in range(out.size):
        own = earlier.clusters[earlier.starts[i] : earlier.starts[i + 1]]
        for k in own:
            earlier.overlaps[k] = 1.0
        columns, values = _row(graph, i)
        total = 0.0
        for p in range(columns.size):
            j, level = columns[p], graph.shift
            for q in range(earlier.starts[j], earlier.starts[j + 1] if own.size else 0):
                level += earlier.intensities[earlier.clusters[q]] * earlier.overlaps[earlier.clusters[q]]
            if values[p] != 0 and j != i:
                total += max(values[p] - level * graph.weights[i] * graph.weights[j], 0.0)
        out[i] = total
        for k in own:
            earlier.overlaps[k] = 0.0
