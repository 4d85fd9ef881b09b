"""A k-d tree, and two searches in it: for the nearest neighbors, and for the edges of Boruvka's algorithm.

The nodes are numbered as in a heap. Every leaf but the last holds LEAF points, column by column, so that one
vector measures a query against all of them. Queries go down the tree in packets of LEAF that lie close
together, so that one vector also measures all of them against a box. In many columns no box is ruled out, and
the search becomes a scan of all pairs, tile by tile.

All distances are squared, and are added up in the order of the columns. A NaN in a query is left out.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import (
    Vector,
    bits_of,
    from_bits,
    if_less,
    item,
    lane,
    least_of,
    load,
    lowest_bit,
    splat,
    store,
    sum_of,
    unless_less,
)

LEAF = 32
MAX_DEPTH = 64
PROBES = 64  # the points from which a node's widest column is guessed


class Tree(NamedTuple):
    """The arrays of a tree. A point's position is its place in `order`."""

    order: Array  # the points, leaf by leaf; 0 fills the last leaf
    starts: Array  # the first position of each node
    columns: Array  # the column by which each inner node is split
    cuts: Array  # and the value
    tiles: Array  # leaves x columns x LEAF; infinity fills the last leaf
    boxes: Array  # nodes x columns x 2: the least and the greatest value


class Packet(NamedTuple):
    """Scratch for LEAF queries on their way through the tree."""

    values: Array  # columns x LEAF
    bounds: Array  # LEAF: a point that is farther than this is of no use to the query
    nodes: Array  # MAX_DEPTH: a stack of the nodes that are still to be visited
    gaps: Array  # MAX_DEPTH x LEAF: the distance from each query to each of those


# Building.


@kernel
def build(points: Array, tree: Tree, stops: Array, keys: Array) -> None:
    """Fill a tree whose `order` counts up from 0. `stops` is scratch for each node, `keys` for each point."""
    n_inner, order, starts = len(tree.cuts), tree.order, tree.starts
    for node in range(2 * n_inner, -1, -1):  # at first, the number of positions in each node
        stops[node] = stops[2 * node + 1] + stops[2 * node + 2] if node < n_inner else LEAF
    starts[0] = 0
    for node in range(n_inner):
        first, stop = starts[node], min(starts[node] + stops[node], len(points))
        middle = first + stops[2 * node + 1]
        starts[2 * node + 1], starts[2 * node + 2] = first, middle
        column = _widest_column(points, order, first, stop)
        for at in range(first, stop):
            keys[at] = points[order[at], column]
        _select(keys, order, first, stop - 1, middle)
        tree.columns[node], tree.cuts[node] = column, keys[middle]
    for node in range(2 * n_inner, -1, -1):
        for column in range(points.shape[1]):
            low, high = np.inf, -np.inf
            if node < n_inner:
                low = min(tree.boxes[2 * node + 1, column, 0], tree.boxes[2 * node + 2, column, 0])
                high = max(tree.boxes[2 * node + 1, column, 1], tree.boxes[2 * node + 2, column, 1])
            else:
                for at in range(starts[node], min(starts[node] + LEAF, len(points))):
                    value = tree.tiles[at // LEAF, column, at % LEAF] = points[order[at], column]
                    low, high = min(low, value), max(high, value)
            tree.boxes[node, column, 0], tree.boxes[node, column, 1] = low, high


@part
def _widest_column(points: Array, order: Array, first: int, stop: int) -> int:
    """Return the column in which some of these points vary most."""
    step, widest, greatest = max((stop - first) // PROBES, 1), 0, -1.0
    for column in range(points.shape[1]):
        origin, total, squares, count = points[order[first], column], 0.0, 0.0, 0
        for at in range(first, stop, step):
            offset = points[order[at], column] - origin
            total += offset
            squares += offset * offset
            count += 1
        scatter = squares - total * total / count
        if scatter > greatest:
            widest, greatest = column, scatter
    return widest


@part
def _select(keys: Array, order: Array, first: int, last: int, wanted: int) -> None:
    """Rearrange both arrays by Hoare's selection, so that no key before `wanted` exceeds one from it on."""
    while first < last:
        a, b, c = keys[first], keys[(first + last) // 2], keys[last]
        pivot, left, right = max(min(a, b), min(max(a, b), c)), first, last
        while left <= right:
            while item(keys, left) < pivot:
                left += 1
            while item(keys, right) > pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                order[left], order[right] = order[right], order[left]
                left, right = left + 1, right - 1
        if wanted <= right:
            last = right
        elif wanted >= left:
            first = left
        else:
            return


@kernel
def locate(tree: Tree, queries: Array, leaves: Array, counts: Array, rows: Array, homes: Array) -> None:
    """Put the numbers of the queries into `rows` leaf by leaf, and the leaf of each of those into `homes`.

    `leaves` is scratch for each query, and `counts` has a zero for each leaf and one more.
    """
    n_inner, width = len(tree.cuts), queries.shape[1]
    for row in range(len(queries)):
        node = 0
        while node < n_inner:
            value = item(queries, row * width + item(tree.columns, node))
            node = 2 * node + 1 + (value >= item(tree.cuts, node))
        leaves[row] = tree.starts[node] // LEAF
        counts[leaves[row] + 1] += 1
    for leaf in range(1, len(counts)):
        counts[leaf] += counts[leaf - 1]
    for row in range(len(queries)):
        at = counts[leaves[row]]
        rows[at], homes[at], counts[leaves[row]] = row, leaves[row], at + 1


# What both searches share.


@inlined
def _larger(x: Vector, y: Vector) -> Vector:
    """Return the larger of each lane, or `y` where `x` is NaN."""
    return if_less(y, x, x, y)


@inlined
def _to_leaf(tree: Tree, leaf: int, packet: Packet, query: int) -> Vector:
    """Return the distances from one query to the points of a leaf."""
    width, total = len(packet.values), splat(0.0, LEAF)
    for column in range(width):
        value = item(packet.values, column * LEAF + query)
        if value == value:
            step = load(tree.tiles, (leaf * width + column) * LEAF, LEAF) - splat(value, LEAF)
            total = total + step * step
    return total


@inlined
def _to_box(tree: Tree, node: int, packet: Packet) -> Vector:
    """Return the distances from all queries to the box of a node."""
    width, zero = len(packet.values), splat(0.0, LEAF)
    total = zero
    for column in range(width):
        values, at = load(packet.values, column * LEAF, LEAF), 2 * (node * width + column)
        below, above = (
            splat(item(tree.boxes, at), LEAF) - values,
            values - splat(item(tree.boxes, at + 1), LEAF),
        )
        step = _larger(_larger(below, above), zero)
        total = total + step * step
    return total


@inlined
def _push_root(packet: Packet) -> int:
    packet.nodes[0] = 0
    store(packet.gaps, 0, splat(0.0, LEAF))
    return 1


@inlined
def _push_children(tree: Tree, node: int, packet: Packet, depth: int) -> int:
    """Put both children on the stack, the nearer on top, and return the new depth."""
    left, right = _to_box(tree, 2 * node + 1, packet), _to_box(tree, 2 * node + 2, packet)
    is_left_nearer = sum_of(left - right) <= 0
    left_at, right_at = depth + is_left_nearer, depth + 1 - is_left_nearer
    packet.nodes[left_at], packet.nodes[right_at] = 2 * node + 1, 2 * node + 2
    store(packet.gaps, left_at * LEAF, left)
    store(packet.gaps, right_at * LEAF, right)
    return depth + 2


# The nearest neighbors.


class Heaps(NamedTuple):
    """Scratch for the neighbors that each query of a packet has so far, with the farthest on top."""

    distances: Array  # LEAF x capacity
    points: Array  # LEAF x capacity
    sizes: Array  # LEAF
    totals: Array  # LEAF: the weight of the points


@inlined
def _is_farther(distance: float, point: int, other_distance: float, other_point: int) -> bool:
    return (distance > other_distance) | ((distance == other_distance) & (point > other_point))


@inlined
def _sink(distances: Array, points: Array, size: int, distance: float, point: int) -> None:
    """Put a point in place of the top of a heap."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        other = min(child + 1, size - 1)
        child += _is_farther(
            item(distances, other), item(points, other), item(distances, child), item(points, child)
        )
        if not _is_farther(item(distances, child), item(points, child), distance, point):
            break
        distances[np.uint64(at)], points[np.uint64(at)], at = (
            item(distances, child),
            item(points, child),
            child,
        )
    distances[np.uint64(at)], points[np.uint64(at)] = distance, point


@inlined
def _rise(distances: Array, points: Array, at: int, distance: float, point: int) -> None:
    """Add a point to a heap that has `at` points."""
    while at and _is_farther(distance, point, item(distances, (at - 1) >> 1), item(points, (at - 1) >> 1)):
        parent = (at - 1) >> 1
        distances[np.uint64(at)], points[np.uint64(at)], at = (
            item(distances, parent),
            item(points, parent),
            parent,
        )
    distances[np.uint64(at)], points[np.uint64(at)] = distance, point


@inlined
def _weight(weights: Array, point: int) -> float:
    return item(weights, point) if len(weights) else 1.0


@inlined
def _offer_leaf(
    tree: Tree, leaf: int, packet: Packet, query: int, heaps: Heaps, weights: Array, needed: float
) -> None:
    """Update one query's heap, which keeps the fewest nearest points that weigh as much as is needed."""
    found, bound = _to_leaf(tree, leaf, packet, query), item(packet.bounds, query)
    if needed == 1 and not len(weights):
        bound = min(bound, least_of(found))
    candidates = unless_less(splat(bound, LEAF), found)
    if not candidates:
        return
    distances, points = heaps.distances[query], heaps.points[query]
    size, total = heaps.sizes[query], heaps.totals[query]
    while candidates:
        at = lowest_bit(candidates)
        candidates &= candidates - 1
        distance, point = lane(found, at), item(tree.order, leaf * LEAF + at)
        if total >= needed and _is_farther(distance, point, distances[0], points[0]):
            continue
        total += _weight(weights, point)
        if size and total - _weight(weights, points[0]) >= needed and distance < distances[0]:
            total -= _weight(weights, points[0])
            _sink(distances, points, size, distance, point)
        else:
            _rise(distances, points, size, distance, point)
            size += 1
        while size > 1 and total - _weight(weights, points[0]) >= needed:
            total, size = total - _weight(weights, points[0]), size - 1
            _sink(distances, points, size, distances[size], points[size])
    heaps.sizes[query], heaps.totals[query] = size, total
    if total >= needed:
        packet.bounds[query] = distances[0]


@kernel
def find_neighbors(
    tree: Tree,
    queries: Array,
    rows: Array,
    homes: Array,
    weights: Array,
    needed: float,
    limit: float,
    packet: Packet,
    heaps: Heaps,
    radii: Array,
    neighbors: Array,
    distances: Array,
) -> None:
    """Find, for the queries in `rows`, the nearest points within a finite limit that weigh `needed` together.

    `homes` has a leaf near each of them. `radii` receives the distance to the last point, if the weight is
    reached. `neighbors` and `distances` receive the points, nearest first, unless they have no columns.
    """
    for first in range(0, len(rows), LEAF):
        count = min(len(rows) - first, LEAF)
        for query in range(LEAF):
            for column in range(queries.shape[1]):
                packet.values[column, query] = queries[rows[first + min(query, count - 1)], column]
            packet.bounds[query] = limit if query < count else -1.0
            heaps.sizes[query], heaps.totals[query] = 0, 0.0
        for query in range(count):
            _offer_leaf(tree, homes[first + query], packet, query, heaps, weights, needed)
        depth = _push_root(packet)
        while depth:
            depth -= 1
            node = item(packet.nodes, depth)
            active = unless_less(load(packet.bounds, 0, LEAF), load(packet.gaps, depth * LEAF, LEAF))
            if active and node < len(tree.cuts):
                depth = _push_children(tree, node, packet, depth)
                continue
            leaf = item(tree.starts, node) // LEAF
            while active:
                query = lowest_bit(active)
                active &= active - 1
                if leaf != item(homes, first + query):
                    _offer_leaf(tree, leaf, packet, query, heaps, weights, needed)
        for query in range(count):
            row, own_distances, own_points = rows[first + query], heaps.distances[query], heaps.points[query]
            if heaps.totals[query] >= needed:
                radii[row] = own_distances[0]
            for size in range(heaps.sizes[query] - 1 if neighbors.shape[1] else -1, -1, -1):
                neighbors[row, size], distances[row, size] = own_points[0], own_distances[0]
                _sink(own_distances, own_points, size, own_distances[size], own_points[size])


# Boruvka's algorithm under the mutual reachability distance. Points are known by their positions here.


class Forest(NamedTuple):
    """The components so far, and what is known of the shortest edge from each point to another component.

    Edges are ordered by length, then by the distance between their ends, then by their ends. So there is only
    one minimum spanning tree, however the threads share the work.
    """

    cores: Array  # each point's core distance; infinity fills the last leaf
    parents: Array  # the links of a disjoint-set forest
    components: Array  # each point's root, as a float, which vectors can compare
    partners: Array  # the other end of each point's shortest edge, or -1 if it is not known
    lengths: Array  # of that edge, or else a lower bound
    distances: Array  # between the ends of that edge
    bounds: Array  # for each root, a length that its shortest edge does not exceed
    node_cores: Array  # the least core distance in each node
    node_components: Array  # the component of all points in each node, or -1


@inlined
def _differs(x: Vector, value: float) -> int:
    """Return a bit for each lane that is not equal to the value."""
    equal: int = unless_less(x, splat(value, LEAF)) & unless_less(splat(value, LEAF), x)
    return ~equal


@kernel
def begin_round(tree: Tree, forest: Forest, limit: float) -> None:
    """Bring the forest up to date after its components have been joined."""
    for point in range(len(forest.parents)):
        forest.components[point], forest.bounds[point] = root_of(forest.parents, point), limit
    for point in range(len(forest.parents)):
        partner, root = forest.partners[point], int(forest.components[point])
        if partner >= 0 and forest.components[partner] == root:
            forest.partners[point] = -1
        elif partner >= 0:
            forest.bounds[root] = min(forest.bounds[root], forest.lengths[point])
    n_inner, cores, components = len(tree.cuts), forest.node_cores, forest.node_components
    for node in range(2 * n_inner, -1, -1):
        if node < n_inner:
            left, right = 2 * node + 1, 2 * node + 2
            cores[node] = min(cores[left], cores[right])
            components[node] = components[left] if components[left] == components[right] else -1.0
        else:
            first = tree.starts[node]
            cores[node], components[node] = np.inf, forest.components[first]
            for point in range(first, first + LEAF):
                cores[node] = min(cores[node], forest.cores[point])
                if forest.components[point] != components[node] and forest.cores[point] < np.inf:
                    components[node] = -1.0


@inlined
def _offer_edges(tree: Tree, leaf: int, packet: Packet, point: int, forest: Forest, factor: float) -> None:
    """Update the shortest edge of one point of the packet, by its edges to the points of a leaf."""
    query, first = point % LEAF, leaf * LEAF
    found, bound = _to_leaf(tree, leaf, packet, query), item(packet.bounds, query)
    cores = _larger(load(forest.cores, first, LEAF), splat(item(forest.cores, point), LEAF))
    lengths = _larger(found * splat(factor, LEAF), cores)
    candidates = unless_less(splat(bound, LEAF), lengths)
    candidates &= _differs(load(forest.components, first, LEAF), item(forest.components, point))
    while candidates:
        at = lowest_bit(candidates)
        candidates &= candidates - 1
        length, distance, partner = lane(lengths, at), lane(found, at), forest.partners[point]
        wins_tie = partner < 0 or _is_farther(forest.distances[point], partner, distance, first + at)
        if length < bound or (length == bound and wins_tie):
            forest.partners[point], forest.distances[point], bound = first + at, distance, length
    packet.bounds[query] = bound


@kernel
def find_edges(tree: Tree, forest: Forest, factor: float, first_leaf: int, stop: int, packet: Packet) -> None:
    """Find the shortest edge of each point in these leaves, unless its component has a shorter one.

    An edge's length is the largest of its ends' core distances and of `factor` times their distance. Threads
    may overwrite each other's bounds, which only costs time.
    """
    width = len(packet.values)
    for home in range(first_leaf, stop):
        first, searching = home * LEAF, 0
        for query in range(LEAF):
            bound = forest.bounds[int(forest.components[first + query])]
            is_open = forest.partners[first + query] < 0 and forest.lengths[first + query] <= bound
            packet.bounds[query] = bound if is_open else -1.0
            searching |= 1 << query if is_open else 0
        if not searching:
            continue
        for column in range(width):
            store(packet.values, column * LEAF, load(tree.tiles, (home * width + column) * LEAF, LEAF))
        components, depth = load(forest.components, first, LEAF), _push_root(packet)
        while depth:
            depth -= 1
            node = item(packet.nodes, depth)
            gaps = load(packet.gaps, depth * LEAF, LEAF) * splat(factor, LEAF)
            least = _larger(gaps, splat(item(forest.node_cores, node), LEAF))
            active = unless_less(load(packet.bounds, 0, LEAF), least)
            active &= _differs(components, item(forest.node_components, node))
            if active and node < len(tree.cuts):
                depth = _push_children(tree, node, packet, depth)
                continue
            while active:
                point = first + lowest_bit(active)
                active &= active - 1
                _offer_edges(tree, item(tree.starts, node) // LEAF, packet, point, forest, factor)
        while searching:
            query = lowest_bit(searching)
            searching &= searching - 1
            point, bound = first + query, packet.bounds[query]
            if forest.partners[point] < 0:
                forest.lengths[point] = from_bits(bits_of(bound) + 1)  # the next float above it
            else:
                root = int(forest.components[point])
                forest.lengths[point], forest.bounds[root] = bound, min(forest.bounds[root], bound)


@inlined
def _rank(forest: Forest, point: int) -> tuple[float, float, int, int]:
    partner = forest.partners[point]
    return forest.lengths[point], forest.distances[point], min(point, partner), max(point, partner)


@kernel
def join_components(forest: Forest, best: Array, ends: Array, measures: Array, n_edges: int) -> int:
    """Add each component's shortest edge, and return the new number of edges.

    `ends` receives its two points, and `measures` its length and their distance. `best` is scratch.
    """
    for point in range(len(best)):
        best[point] = -1
    for point in range(len(best)):
        root = int(forest.components[point])
        if forest.partners[point] >= 0 and (
            best[root] < 0 or _rank(forest, point) < _rank(forest, best[root])
        ):
            best[root] = point
    for point in best:
        if point >= 0:
            partner = forest.partners[point]
            ours, theirs = root_of(forest.parents, point), root_of(forest.parents, partner)
            if ours != theirs:
                forest.parents[max(ours, theirs)] = min(ours, theirs)
                ends[n_edges, 0], ends[n_edges, 1] = point, partner
                measures[n_edges, 0], measures[n_edges, 1] = forest.lengths[point], forest.distances[point]
                n_edges += 1
    return n_edges


@inlined
def root_of(parents: Array, point: int) -> int:
    """Return the root of a point in a disjoint-set forest, and halve the path to it."""
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point
