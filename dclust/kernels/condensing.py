"""These kernels turn the edges of a spanning tree, shortest first, into a hierarchy of clusters."""

from typing import NamedTuple

from dclust.kernels.jit import Array, kernel
from dclust.kernels.kd_tree import root_of


class Dendrogram(NamedTuple):
    """The groups of single linkage. The points come first, and then one group for each edge."""

    halves: Array  # edges x 2: the groups that each edge joins
    weights: Array
    counts: Array  # of each group's points
    formed: Array  # the length from which a part of the group weighs enough for a cluster; else infinity


@kernel
def link(
    first: Array, second: Array, lengths: Array, min_weight: float, groups: Dendrogram, parents: Array
) -> None:
    """Fill in the groups of the edges, given those of the points. `parents` counts up, for each group."""
    n_points = len(lengths) + 1
    for edge in range(len(lengths)):
        a, b, group = root_of(parents, first[edge]), root_of(parents, second[edge]), n_points + edge
        parents[a] = parents[b] = group
        groups.halves[edge, 0], groups.halves[edge, 1] = a, b
        groups.weights[group] = groups.weights[a] + groups.weights[b]
        groups.counts[group] = groups.counts[a] + groups.counts[b]
        groups.formed[group] = min(groups.formed[a], groups.formed[b])
        if groups.weights[group] >= min_weight:
            groups.formed[group] = min(groups.formed[group], lengths[edge])


@kernel
def condense(halves: Array, is_cluster: Array, nodes: Array, exits: Array, splits: Array) -> int:
    """Walk down the dendrogram, and return the number of edges at which a cluster splits in two.

    `is_cluster` says which of the halves count as clusters. Each group gets the node of the condensed tree
    that it is last in, and in `exits`, which comes filled with -1, the edge at which it falls out of that.
    `splits` receives the edges at which nodes 1 and 2, 3 and 4, and so on are born.
    """
    n_points, n_splits = len(halves) + 1, 0
    nodes[len(nodes) - 1] = 0
    for edge in range(len(halves) - 1, -1, -1):
        node, exit_edge = nodes[n_points + edge], exits[n_points + edge]
        is_split = exit_edge < 0 and is_cluster[edge, 0] and is_cluster[edge, 1]
        for side in range(2):
            half = halves[edge, side]
            nodes[half] = 2 * n_splits + 1 + side if is_split else node
            exits[half] = edge if exit_edge < 0 and not is_cluster[edge, side] else exit_edge
        if is_split:
            splits[n_splits] = edge
            n_splits += 1
    return n_splits


@kernel
def spread_labels(first: Array, second: Array, labels: Array, parents: Array) -> None:
    """Give each point with the label -1 that of the first labeled point to which the edges connect it.

    `parents` counts up, for each point.
    """
    for edge in range(len(first)):
        a, b = root_of(parents, first[edge]), root_of(parents, second[edge])
        if labels[a] < 0:
            parents[a] = b
        elif labels[b] < 0:
            parents[b] = a
    for point in range(len(labels)):
        labels[point] = labels[root_of(parents, point)]
