"""The inner loops of the search for a consensus partition, on weighted distinct rows of labels.

The members are the partitions that are combined, and their clusters are called classes. `columns` is as in
`label_rows`. h is classes x clusters, and holds the weight that each class has in each cluster. m is members
x clusters, and holds the sums of h over each member's classes.
"""

from typing import NamedTuple

from dclust.kernels.jit import Array, inlined, kernel

TOLERANCE = 1e-12  # of the largest term in a gain


class ClusterTallies(NamedTuple):
    """The sums over each cluster's rows that the searches keep up to date."""

    h: Array
    m: Array
    terms: Array  # members x clusters: the sum of h^2 / m for least squares, that of r h for pair sums
    weights: Array  # of each cluster
    populations: Array  # the number of distinct rows in each


@kernel
def approach(
    columns: Array, seed: int, missing_costs: Array, cluster: int, nearest: Array, labels: Array
) -> None:
    """Start a cluster at the row `seed`, with the rows that are nearer to it than to any earlier seed."""
    for row in range(columns.shape[0]):
        distance = 0.0
        for u in range(columns.shape[1]):
            own, other = columns[row, u], columns[seed, u]
            if own >= 0:
                distance += 2.0 * (own != other) if other >= 0 else missing_costs[own]
        if distance < nearest[row] or row == seed:
            nearest[row], labels[row] = distance, cluster


@kernel
def least_squares_sweep(
    columns: Array, weights: Array, labels: Array, state: ClusterTallies, gains: Array
) -> int:
    """Move each row to where the sum of h^2 / m gains most, emptying no cluster. Count the moves."""
    h, m, terms, _, populations = state
    moves = 0
    for row in range(columns.shape[0]):
        w, source = weights[row], int(labels[row])
        if populations[source] == 1:
            continue
        loss = 0.0  # this and the gains are for a unit of weight
        for k in range(gains.size):
            gains[k] = 0.0
        for u in range(columns.shape[1]):
            c = columns[row, u]
            if c >= 0:
                loss += _loss_of_leaving(h[c, source], m[u, source], terms[u, source], w)
                for k in range(gains.size):
                    gains[k] += _gain_of_joining(h[c, k], m[u, k], terms[u, k], w)
        target, highest, tolerance = source, loss, TOLERANCE * columns.shape[1]
        for k in range(gains.size):
            if gains[k] > highest + tolerance and k != source:
                target, highest = k, gains[k]
        if target == source:
            continue
        for u in range(columns.shape[1]):
            c = columns[row, u]
            if c >= 0:
                terms[u, source] -= w * _loss_of_leaving(h[c, source], m[u, source], terms[u, source], w)
                terms[u, target] += w * _gain_of_joining(h[c, target], m[u, target], terms[u, target], w)
        _move(columns, row, w, labels, target, state)
        moves += 1
    return moves


@inlined
def _gain_of_joining(h: float, m: float, term: float, w: float) -> float:
    return (2 * h + w - term) / (m + w)


@inlined
def _loss_of_leaving(h: float, m: float, term: float, w: float) -> float:
    return (2 * h - w - term) / (m - w) if m - w > TOLERANCE * m else 1.0


@inlined
def _move(columns: Array, row: int, w: float, labels: Array, target: int, state: ClusterTallies) -> None:
    h, m, _, weights, populations = state
    source = labels[row]
    for u in range(columns.shape[1]):
        c = columns[row, u]
        if c >= 0:
            h[c, source] = max(h[c, source] - w, 0.0)
            m[u, source] = max(m[u, source] - w, 0.0)
            h[c, target] += w
            m[u, target] += w
    weights[source] -= w
    weights[target] += w
    populations[source] -= 1
    populations[target] += 1
    labels[row] = target


@kernel
def pair_sum_sweep(
    columns: Array,
    weights: Array,
    labels: Array,
    state: ClusterTallies,
    v: Array,
    r: Array,
    scale: float,
    count: int,
    scores: Array,
) -> int:
    """Move each row to where the sum over pairs gains most, and return the number of moves.

    The first `count` clusters are in use, and the others may be opened. `scale` bounds a pair's threshold.
    """
    h, m, terms, cluster_weights, populations = state
    moves = 0
    for row in range(columns.shape[0]):
        w, source, with_itself = weights[row], int(labels[row]), 0.0
        for k in range(count):
            scores[k] = 0.0
        for u in range(columns.shape[1]):
            c = columns[row, u]
            if c >= 0:
                reward, threshold = v[c], r[c]
                with_itself += reward - 2 * threshold
                for k in range(count):
                    scores[k] += reward * h[c, k] - threshold * m[u, k] - terms[u, k]
        target, highest = source, scores[source] - w * with_itself
        size = abs(scores[source]) + scale * cluster_weights[source]
        for k in range(count):
            is_better = scores[k] > highest + TOLERANCE * (size + scale * cluster_weights[k])
            if is_better and k != source and populations[k]:
                target, highest = k, scores[k]
        if highest < -TOLERANCE * size and populations[source] > 1 and count < scores.size:
            target = count
            count += 1
        if target == source:
            continue
        for u in range(columns.shape[1]):
            if columns[row, u] >= 0:
                terms[u, source] -= w * r[columns[row, u]]
                terms[u, target] += w * r[columns[row, u]]
        _move(columns, row, w, labels, target, state)
        moves += 1
    return moves


@kernel
def add_cross_scores(columns: Array, weights: Array, labels: Array, table: Array, out: Array) -> None:
    """Add to `out`, clusters x clusters, the scores that each cluster's rows have in each other one."""
    for row in range(columns.shape[0]):
        w, own = weights[row], labels[row]
        for u in range(columns.shape[1]):
            c = columns[row, u]
            if c >= 0:
                for k in range(table.shape[1]):
                    out[own, k] += w * table[c, k]


@kernel
def ward_gains(state: ClusterTallies, bounds: Array, cluster: int, products: Array, out: Array) -> None:
    """Fill `out` with the change, never positive, in the sum of h^2 / m by each merge with a cluster."""
    h, m, terms, _, _ = state
    for k in range(out.size):
        out[k] = 0.0
    for u in range(m.shape[0]):
        own_m, own_term = m[u, cluster], terms[u, cluster]
        if own_m == 0:
            continue
        for k in range(out.size):
            products[k] = 0.0
        for c in range(bounds[u], bounds[u + 1]):
            own = h[c, cluster]
            if own > 0:
                for k in range(out.size):
                    products[k] += own * h[c, k]
        for k in range(out.size):
            out[k] += (2 * products[k] - (own_term * m[u, k] + terms[u, k] * own_m)) / (own_m + m[u, k])
