"""The inner loops of the searches on a matrix of similarities, dense or sparse.

The shifted matrix is never formed: b(S, R) = a(S, R) - shift u(S) u(R).
"""

from typing import NamedTuple

from dclust.kernels.jit import Array, inlined, kernel


class Net(NamedTuple):
    """A graph in compressed rows. The rows of a dense one share their columns."""

    starts: Array
    columns: Array
    values: Array
    is_dense: bool
    loops: Array  # the diagonal
    masses: Array  # u
    selves: Array  # the part of u^2 that is left out, since it pairs an entity with itself
    shift: float
    averaged: bool  # a cluster is worth its size times its mean b, and not the sum b(S, S)
    tie: float


class Clusters(NamedTuple):
    masses: Array
    within: Array  # a(S, S), which only the semi-average needs
    populations: Array  # in entities


class Leeway(NamedTuple):
    fewest: int  # clusters
    most: int
    unlinked: bool  # whether an entity tries the clusters that it has no link to
    heaviest: float  # the mass that a move may bring a cluster to
    parts: Array  # of the entities, or empty: links between two parts are not seen


class Taken(NamedTuple):
    """Earlier clusters, whose intensities are subtracted. Each entity's are in compressed rows."""

    starts: Array
    clusters: Array
    intensities: Array
    overlaps: Array  # the mass that each shares with the cluster that grows


class Growth(NamedTuple):
    """One cluster. Only the entities that it has reached can gain by joining it."""

    inside: Array
    links: Array  # a(i, S), without the loop of i
    is_reached: Array
    reached: Array


@inlined
def _row(net: Net, i: int) -> tuple[Array, Array]:
    first, last = net.starts[i], net.starts[i + 1]
    skipped = first if net.is_dense else 0
    return net.columns[first - skipped : last - skipped], net.values[first:last]


@kernel
def transfer_sweep(
    net: Net,
    leeway: Leeway,
    labels: Array,
    clusters: Clusters,
    count: int,
    restless: Array,
    links: Array,
    marks: Array,
) -> int:
    """Move each restless entity to where it gains most, which unsettles its neighbors. Returns the moves.

    The first `count` clusters are in use. `links` is all 0 and the first of the two lines of `marks` all -1.
    """
    masses, within, populations = clusters
    seen_by, tried, parts, alive, moves = marks[0], marks[1], leeway.parts, count, 0
    for i in range(labels.size):
        own, u = labels[i], net.masses[i]
        if not restless[i] or (populations[own] == 1 and alive <= leeway.fewest):
            continue
        restless[i] = False
        columns, values = _row(net, i)
        n_tried = 0
        for p in range(columns.size):
            j = columns[p]
            if j != i and values[p] != 0 and (not parts.size or parts[j] == parts[i]):
                k = labels[j]
                links[k] += values[p]
                if seen_by[k] != i:
                    seen_by[k], tried[n_tried] = i, k
                    n_tried += 1
        remainder = within[own] - 2 * links[own] - net.loops[i]
        to_stay = _joining(net, i, links[own], remainder, masses[own] - u)
        target, highest = -1, to_stay
        for position in range(count if leeway.unlinked else n_tried):
            k = position if leeway.unlinked else tried[position]
            if k != own and populations[k] and masses[k] + u <= leeway.heaviest:
                gain = _joining(net, i, links[k], within[k], masses[k])
                if gain > highest + net.tie or (gain >= highest - net.tie and k < target):
                    target, highest = k, gain
        if (
            populations[own] > 1
            and alive < leeway.most
            and _joining(net, i, 0.0, 0.0, 0.0) > highest + net.tie
        ):
            target, count, alive = count, count + 1, alive + 1
        if target >= 0:
            within[own] = remainder
            within[target] += 2 * links[target] + net.loops[i]
            masses[own] -= u
            masses[target] += u
            populations[own] -= 1
            populations[target] += 1
            labels[i], moves, alive = target, moves + 1, alive - (populations[own] == 0)
            for p in range(columns.size):
                restless[columns[p]] |= values[p] != 0 and labels[columns[p]] != target
        for position in range(n_tried):
            links[tried[position]] = 0.0
    return moves


@inlined
def _joining(net: Net, i: int, link: float, within: float, mass: float) -> float:
    """What a cluster gains by an entity, but for a term that is the same for all clusters."""
    if not net.averaged:
        return float(2 * (link - net.shift * net.masses[i] * mass))
    mean = within / mass if mass > 0 else 0.0
    return float((2 * link + net.loops[i] - net.masses[i] * mean) / (mass + net.masses[i]))


@kernel
def add_and_remove(
    net: Net, taken: Taken, free: Array, bounds: Array, members: Array, flips: int, growth: Growth, out: Array
) -> None:
    """AddRem among the free entities, from each start; `out` gets the worths, and `growth` the last cluster.

    A start is the members between two bounds. If it is one entity, that is never removed.
    """
    inside, links, is_reached, reached = growth
    n_reached, reaches_all = 0, net.is_dense or net.shift < 0
    for i in range(free.size if reaches_all else 0):
        if free[i]:
            reached[n_reached] = i
            n_reached += 1
    for start in range(out.size):
        for position in range(n_reached):
            i = reached[position]
            inside[i], links[i], is_reached[i] = False, 0.0, reaches_all
        for k in range(taken.overlaps.size):
            taken.overlaps[k] = 0.0
        n_reached = n_reached if reaches_all else 0
        given = members[bounds[start] : bounds[start + 1]]
        pinned = given[0] if given.size == 1 else -1
        total, mass, selves, population = 0.0, 0.0, 0.0, 0
        for step in range(given.size + flips):
            chosen = given[step] if step < given.size else -1
            if chosen < 0:
                highest = 0.0
                worth = _worth(net, total, mass, selves)
                for position in range(n_reached):
                    i = reached[position]
                    if not inside[i] and _falls_short(net, i, links[i], total, mass, selves, worth + highest):
                        continue
                    sign = -1.0 if inside[i] else 1.0
                    gain = sign * _share(net, taken, i, links[i], mass, inside[i])
                    if net.averaged:
                        after = mass + sign * net.masses[i]
                        gain = _worth(net, total + gain, after, selves + sign * net.selves[i]) - worth
                    is_better = gain > highest + net.tie or (gain >= highest - net.tie and i < chosen)
                    if is_better and i != pinned and (population > 1 or not inside[i]):
                        chosen, highest = i, gain
                if chosen < 0:
                    break
            sign = -1.0 if inside[chosen] else 1.0
            total += sign * _share(net, taken, chosen, links[chosen], mass, inside[chosen])
            mass += sign * net.masses[chosen]
            selves += sign * net.selves[chosen]
            population += -1 if inside[chosen] else 1
            inside[chosen] = not inside[chosen]
            for p in range(taken.starts[chosen], taken.starts[chosen + 1]):
                taken.overlaps[taken.clusters[p]] += sign * net.masses[chosen]
            columns, values = _row(net, chosen)
            own = links[chosen]
            for p in range(values.size if net.is_dense else 0):
                links[p] += sign * values[p]
            for p in range(0 if net.is_dense else columns.size + 1):
                i = columns[p] if p < columns.size else chosen
                links[i] += sign * values[p] if i != chosen else 0.0
                if free[i] and not is_reached[i]:
                    is_reached[i], reached[n_reached] = True, i
                    n_reached += 1
            links[chosen] = own
        out[start] = _worth(net, total, mass, selves)


@inlined
def _falls_short(
    net: Net, i: int, link: float, total: float, mass: float, selves: float, best: float
) -> bool:
    """Whether an outsider cannot bring the worth to the best so far, even if no earlier cluster holds it."""
    u = net.masses[i]
    total += 2 * link + net.loops[i] - net.shift * (u * (2 * mass + u) - net.selves[i])
    mass, least = mass + u, best - 2 * net.tie
    return bool(
        total * mass < least * (mass * mass - selves - net.selves[i]) if net.averaged else total < least
    )


@inlined
def _share(net: Net, taken: Taken, i: int, link: float, mass: float, is_inside: bool) -> float:
    """The part of b(S, S) that an entity brings, or would bring."""
    u = net.masses[i]
    pairs = (-u * u if is_inside else u * u) - net.selves[i]
    share = 2 * link + net.loops[i] - net.shift * (2 * u * mass + pairs)
    for p in range(taken.starts[i], taken.starts[i + 1]):
        k = taken.clusters[p]
        share -= taken.intensities[k] * (2 * u * taken.overlaps[k] + pairs)
    return float(share)


@inlined
def _worth(net: Net, total: float, mass: float, selves: float) -> float:
    if not net.averaged:
        return total
    pairs = mass * mass - selves
    return total * mass / pairs if pairs > 1e-9 * selves and mass > 0 else 0.0


@kernel
def positive_residuals(net: Net, taken: Taken, out: Array) -> None:
    """For each entity, the sum of what is positive in its row, once the shift and the clusters are taken."""
    for i in range(out.size):
        own = taken.clusters[taken.starts[i] : taken.starts[i + 1]]
        for k in own:
            taken.overlaps[k] = 1.0
        columns, values = _row(net, i)
        total = 0.0
        for p in range(columns.size):
            j, level = columns[p], net.shift
            for q in range(taken.starts[j], taken.starts[j + 1] if own.size else 0):
                level += taken.intensities[taken.clusters[q]] * taken.overlaps[taken.clusters[q]]
            if values[p] != 0 and j != i:
                total += max(values[p] - level * net.masses[i] * net.masses[j], 0.0)
        out[i] = total
        for k in own:
            taken.overlaps[k] = 0.0
