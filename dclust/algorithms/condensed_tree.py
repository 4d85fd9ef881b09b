"""The condensed tree of HDBSCAN, and the choice of clusters from it (Campello, Moulavi and Sander).

As the edges of a spanning tree are removed, longest first, a cluster either splits into two that are large
enough, or loses a few points. The level at which that happens is called lambda, and is 1 over the length.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dclust.algorithms.reachability import Edges, enough
from dclust.engine.block import Array, frozen
from dclust.kernels.condensing import Dendrogram, condense, link


def lambdas_of(lengths: Array) -> Array:
    """Return 1 over each length, which is infinite for the length 0."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(1 / lengths)


@dataclass(frozen=True)
class CondensedTree:
    """The clusters at all levels. Node 0 is the root, and a parent comes before its two children."""

    parents: Array  # -1 for the root
    births: Array  # the lambda at which each node appears
    deaths: Array  # and at which it splits, or its last point leaves
    sizes: Array  # its weight at birth
    sizes_at_death: Array
    stabilities: Array  # the sum over its rows of the lambdas for which they are in it
    point_nodes: Array  # the last node that each point is in
    point_lambdas: Array  # at which each point falls out of that

    @classmethod
    def of(
        cls, edges: Edges, weights: Array, min_cluster_size: float, min_points: int = 0, contrast: float = 1.0
    ) -> Self:
        """Condense the hierarchy of a spanning tree, in which a weight counts as so many copies of a point.

        A group is a cluster if it still weighs enough once all edges of the present length are gone. One of
        fewer than `min_points` points must do so until the edges are `contrast` times shorter.
        """
        edges, n_points, min_weight = edges.connected(), len(weights), enough(min_cluster_size)
        lengths, n_groups, later = frozen(edges.lengths), 2 * n_points - 1, np.empty(n_points - 1)
        groups = Dendrogram(
            halves=np.empty((n_points - 1, 2), np.int64),
            weights=np.append(weights, later),
            counts=np.ones(n_groups, np.int64),
            formed=np.append(np.where(weights >= min_weight, edges.cores, np.inf), later),
        )
        link(edges.first, edges.second, lengths, min_weight, groups, np.arange(n_groups))
        needed = np.where(groups.counts < min_points, contrast * groups.formed, groups.formed)
        # A core distance and the edge that it makes may differ by the rounding of a square root.
        is_cluster = needed[groups.halves] < lengths[:, None] * (1 - 2.0**-50)
        nodes, exits, splits = np.full((3, n_groups), -1)
        splits = splits[: condense(groups.halves, is_cluster, nodes, exits, splits)]

        point_nodes, exits = nodes[:n_points].copy(), exits[:n_points]
        point_lambdas = lambdas_of(np.where(exits < 0, edges.cores, np.append(lengths, 0)[exits]))
        parents = np.append(-1, nodes[n_points + splits].repeat(2))
        births = np.append(0.0, lambdas_of(lengths[splits]).repeat(2))
        sizes = np.append(groups.weights[-1], groups.weights[groups.halves[splits]])

        # A child leaves its parent as a point does, with all of its weight.
        owners, levels = np.append(point_nodes, parents[1:]), np.append(point_lambdas, births[1:])
        leaving, deaths = np.append(weights, sizes[1:]), births.copy()
        np.maximum.at(deaths, owners, levels)
        sizes_at_death = np.bincount(owners, leaving * (levels == deaths[owners]), len(parents))
        stabilities = np.bincount(owners, leaving * (levels - births[owners]), len(parents))
        return cls(parents, births, deaths, sizes, sizes_at_death, stabilities, point_nodes, point_lambdas)

    def __len__(self) -> int:
        return len(self.parents)

    def select(
        self,
        method: str = "eom",
        epsilon: float = 0.0,
        max_cluster_size: float | None = None,
        allow_single_cluster: bool = False,
    ) -> Array:
        """Return the nodes that are the clusters, the heaviest first, by scikit-learn's rules.

        "eom" takes those with the greatest sum of stabilities, which is their excess of mass, and "leaf"
        takes the leaves. A node that is born at a distance below `epsilon` gives way to an ancestor.
        """
        if method == "eom":
            is_wanted = self._outweighs_descendants(max_cluster_size, allow_single_cluster)
        else:
            is_wanted = np.bincount(self.parents[1:], minlength=len(self)) == 0
            is_wanted[0] = False
        chosen = self._topmost(is_wanted)
        if epsilon:
            distances, is_wanted = lambdas_of(self.births), np.zeros(len(self), bool)
            can_rise = self.parents >= (0 if allow_single_cluster else 1)
            is_wanted[chosen[distances[chosen] >= epsilon]] = True
            rising = chosen[distances[chosen] < epsilon]
            while len(rising):
                is_wanted[rising[~can_rise[rising]]] = True
                rising = np.unique(self.parents[rising[can_rise[rising]]])
                is_wanted[rising[distances[rising] > epsilon]] = True
                rising = rising[distances[rising] <= epsilon]
            chosen = self._topmost(is_wanted)
        return np.asarray(chosen[np.argsort(-self.sizes[chosen], kind="stable")])

    def modes(self) -> tuple[Array, Array]:
        """Return the leaves from the most to the least persistent, and the persistence of each.

        A leaf is a mode of the density. Its persistence is the log of the ratio of its lambda at death to
        the lambda at which it joins a denser mode (Chazal, Guibas, Oudot and Skraba).
        """
        leaves = np.flatnonzero(np.bincount(self.parents[1:], minlength=len(self)) == 0)
        leaves = leaves[np.lexsort((-self.sizes[leaves], -self.deaths[leaves]))]
        parents, is_reached, tops = self.parents.tolist(), [False] * len(self), []
        for node in leaves.tolist():
            while node and not is_reached[parents[node]]:
                node = parents[node]
                is_reached[node] = True
            tops.append(node)
        with np.errstate(divide="ignore", invalid="ignore"):
            persistences = np.nan_to_num(np.log(self.deaths[leaves] / self.births[tops]), posinf=np.inf)
        order = np.argsort(-persistences, kind="stable")
        return leaves[order], persistences[order]

    def most_persistent(self, count: int) -> Array:
        """Return the largest node around each of the `count` most persistent modes, the heaviest first."""
        n_modes, parents = np.zeros(len(self), np.int64), self.parents.tolist()
        n_modes[self.modes()[0][:count]] = 1
        for node in range(len(self) - 1, 0, -1):
            n_modes[parents[node]] += n_modes[node]
        chosen = self._topmost(n_modes == 1)
        return np.asarray(chosen[np.argsort(-self.sizes[chosen], kind="stable")])

    def _outweighs_descendants(self, max_size: float | None, allow_root: bool) -> Array:
        """Return whether each node is allowed, and at least as stable as the best choice below it."""
        sizes = np.append(self.sizes[self.parents == 0].sum(), self.sizes[1:])
        is_allowed = sizes <= (max_size or np.inf)
        is_allowed[0] &= allow_root
        parents, own, below = self.parents.tolist(), self.stabilities.tolist(), [0.0] * (len(self) + 1)
        for node in reversed(range(len(self))):
            is_allowed[node] &= own[node] >= below[node]
            below[parents[node]] += own[node] if is_allowed[node] else below[node]
        return np.asarray(is_allowed)

    def _topmost(self, is_wanted: Array) -> Array:
        """Return the wanted nodes that have no wanted ancestor."""
        return np.flatnonzero(self._owners(is_wanted) == np.arange(len(self)))

    def _owners(self, is_wanted: Array) -> Array:
        """Return the topmost wanted node among each node and its ancestors, or -1."""
        owners = [-1] * (len(self) + 1)
        for node, (parent, wanted) in enumerate(zip(self.parents.tolist(), is_wanted.tolist(), strict=True)):
            owners[node] = node if wanted and owners[parent] < 0 else owners[parent]
        return np.array(owners[:-1])

    def thresholds(self, chosen: Array, epsilon: float = 0.0) -> Array:
        """Return the least lambda of a member of each chosen node. The root keeps only its densest points."""
        return np.where(chosen == 0, 1 / epsilon if epsilon else self.deaths[0], self.births[chosen])

    def labels(self, chosen: Array, epsilon: float = 0.0) -> tuple[Array, Array]:
        """Return each point's position among the chosen nodes, or -1 for noise, and its probability."""
        numbers = np.full(len(self) + 1, -1, np.int32)
        numbers[chosen] = np.arange(len(chosen))
        labels = numbers[self._owners(numbers[:-1] >= 0)][self.point_nodes]
        return memberships(labels, self.point_lambdas, self.thresholds(chosen, epsilon), self.deaths[chosen])


def memberships(labels: Array, lambdas: Array, thresholds: Array, deaths: Array) -> tuple[Array, Array]:
    """Return the labels with -1 where the lambda is below its cluster's threshold, and the probabilities.

    A probability is the lambda as a fraction of that at which the cluster dies, up to 1.
    """
    is_member = (labels >= 0) & (lambdas >= np.append(thresholds, 0)[labels]) & (lambdas > 0)
    highest, probabilities = np.append(deaths, 0)[labels], is_member.astype(np.float64)
    np.divide(lambdas, highest, out=probabilities, where=is_member & (lambdas < highest))
    return np.where(is_member, labels, np.int32(-1)), probabilities
