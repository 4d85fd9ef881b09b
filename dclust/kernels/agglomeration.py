"""The merge loops of agglomerative clustering on weighted items. A cluster is named by its first item."""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part

AVERAGE, WARD, CENTROID = 0, 1, 2
_TILE = 512


@kernel
def ward_chain(points: Array, stats: Array, places: Array, sums: Array, pairs: Array, costs: Array) -> None:
    """Find Ward's merges by the nearest-neighbor chain. They are not yet sorted by cost.

    `points` is columns x items. `stats` has three rows: the weights, their inverses, and zeros. Both are
    overwritten. `places` is scratch of four rows, and `sums` of one.
    """
    weights, inverses, heights = stats[0], stats[1], stats[2]
    names, place_of, chain, is_chained = places[0], places[1], places[2], places[3]
    count, length = len(weights), 0
    for i in range(count):
        names[i], place_of[i], is_chained[i] = i, i, 0
    for merge in range(len(costs)):
        while True:
            if length == 0:
                chain[0], is_chained[0], length = 0, 1, 1
            a = place_of[chain[length - 1]]
            _ward_costs(points, inverses, a, count, sums)
            b = _cheapest(sums, names, a, count)
            # Only rounding can lead back to an earlier link than the last, which is then as near.
            if length > 1 and (is_chained[names[b]] or sums[place_of[chain[length - 2]]] <= sums[b]):
                break
            chain[length], is_chained[names[b]] = names[b], 1
            length += 1
        length -= 2
        b = place_of[chain[length]]
        costs[merge] = max(sums[b], heights[a], heights[b])
        if names[b] < names[a]:
            a, b = b, a
        pairs[merge, 0], pairs[merge, 1], is_chained[names[a]] = names[a], names[b], 0
        weights[a] += weights[b]
        inverses[a], heights[a] = 1 / weights[a], costs[merge]
        count -= 1
        for j in range(len(points)):
            points[j, a] += (points[j, b] - points[j, a]) * (weights[b] / weights[a])
            points[j, b] = points[j, count]
        for j in range(len(stats)):
            stats[j, b] = stats[j, count]
        names[b] = names[count]
        place_of[names[b]] = b


@part
def _ward_costs(points: Array, inverses: Array, own: int, count: int, out: Array) -> None:
    """Fill `out` with the cost of merging one cluster with each of the first `count`."""
    for first in range(0, count, _TILE):
        size, sums = min(_TILE, count - first), out[first:]
        for i in range(size):
            sums[i] = 0.0
        for j in range(len(points)):
            values, value = points[j, first:], points[j, own]
            for i in range(size):
                sums[i] += (values[i] - value) * (values[i] - value)
        others, inverse = inverses[first:], inverses[own]
        for i in range(size):
            sums[i] /= others[i] + inverse


@inlined
def _cheapest(costs: Array, names: Array, own: int, count: int) -> int:
    """Return the position of the least cost other than `own`. The lowest name wins a tie."""
    best = 1 if own == 0 else 0
    least = costs[best]
    for i in range(count):
        if costs[i] <= least and i != own and (costs[i] < least or names[i] < names[best]):
            best, least = i, costs[i]
    return best


@kernel
def lance_williams(
    kind: int, table: Array, weights: Array, nearest: Array, bounds: Array, pairs: Array, heights: Array
) -> None:
    """Merge the nearest pair again and again, the first in a tie. This overwrites the table and weights.

    `table` is condensed, and far from overflow. Each item keeps a bound on its distance to the later ones,
    which is made exact only when it is the least (Müllner's generic algorithm).
    """
    count = len(weights)
    for item in range(count):
        _rescan(table, count, item, nearest, bounds)
    for merge in range(count - 1):
        while True:
            a = 0
            for item in range(count):
                a = item if bounds[item] < bounds[a] else a
            b = nearest[a]
            if table[_at(count, a, b)] <= bounds[a]:
                break
            _rescan(table, count, a, nearest, bounds)
        between, total = bounds[a], weights[a] + weights[b]
        pairs[merge, 0], pairs[merge, 1], heights[merge] = a, b, between
        for k in range(count):
            if weights[k] == 0 or k in (a, b):
                continue
            to_a, to_b = _at(count, min(k, a), max(k, a)), _at(count, min(k, b), max(k, b))
            new = _updated(kind, table[to_a], table[to_b], between, weights[a], weights[b], weights[k])
            table[to_a], table[to_b] = new, np.inf
            if k < a and (new < bounds[k] or (new == bounds[k] and a < nearest[k])):
                nearest[k], bounds[k] = a, new
        weights[a], weights[b], bounds[b], table[_at(count, a, b)] = total, 0.0, np.inf, np.inf
        _rescan(table, count, a, nearest, bounds)


@inlined
def _updated(
    kind: int, to_a: float, to_b: float, between: float, n_a: float, n_b: float, n_k: float
) -> float:
    """Return the distance from cluster k to the union of a and b, by the Lance-Williams formula."""
    if kind == WARD:
        total = n_a + n_b + n_k
        return (n_a + n_k) / total * to_a + (n_b + n_k) / total * to_b - n_k / total * between
    fraction = n_b / (n_a + n_b)
    mean = to_a + fraction * (to_b - to_a)
    return mean if kind == AVERAGE else mean - fraction * (1 - fraction) * between


@inlined
def _at(count: int, low: int, high: int) -> int:
    """Return the position of a pair in a condensed distance matrix."""
    return low * (2 * count - low - 1) // 2 + high - low - 1


@part
def _rescan(table: Array, count: int, item: int, nearest: Array, bounds: Array) -> None:
    """Find an item's nearest neighbor among the later items, which makes its bound exact."""
    line, best, least = table[_at(count, item, item + 1) :], 0, np.inf
    for i in range(count - 1 - item):
        if line[i] < least:
            best, least = i, line[i]
    nearest[item], bounds[item] = item + 1 + best, least


@kernel
def prim_step(line: Array, newest: int, outside: Array, to_tree: Array, links: Array) -> int:
    """Take one step of Prim's algorithm, and return the position of the item that is nearest to the tree.

    `line` holds the distances to the tree's newest item, by which `to_tree` and `links` are updated. NaN in
    `to_tree` marks an item that is in the tree. Of equal edges, that with the lower ends wins.
    """
    for i in range(len(to_tree)):
        is_nearer = (line[i] < to_tree[i]) | ((line[i] == to_tree[i]) & (newest < links[i]))
        to_tree[i], links[i] = line[i] if is_nearer else to_tree[i], newest if is_nearer else links[i]
    best, least, low, high = -1, np.inf, 0, 0
    for i in range(len(to_tree)):
        if to_tree[i] <= least:
            a, b = min(outside[i], links[i]), max(outside[i], links[i])
            if best < 0 or to_tree[i] < least or a < low or (a == low and b < high):
                best, least, low, high = i, to_tree[i], a, b
    return best
