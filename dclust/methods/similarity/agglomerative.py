"""The agglomerative search. Under the semi-average it is Ward's."""

import numpy as np

from dclust.engine.block import Array
from dclust.methods.merging import best_pairs
from dclust.methods.numbering import by_first_row
from dclust.methods.similarity.graph import Graph


def agglomerative(graph: Graph, n_clusters: int | None) -> Array:
    """Merge the best pair while that gains, or until so many clusters are left."""
    clusters = _Merging(graph)
    for done, (a, b, gain) in enumerate(best_pairs(len(graph), clusters.gains_of, graph.tie)):
        if gain <= graph.tie if n_clusters is None else len(graph) - done <= n_clusters:
            break
        clusters.join(a, b)
    return by_first_row(clusters.owners)


class _Merging:
    """A cluster has the number of its first entity. Only merged ones have rows of their own."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.owners = graph, np.arange(len(graph))
        self.masses, self.within = graph.masses.copy(), graph.loops.copy()
        self.rows: dict[int, tuple[Array, Array]] = {}

    def gains_of(self, cluster: int) -> Array:
        links, u, s = self._links(cluster), self.masses, self.within
        if self.graph.averaged:
            return np.asarray(
                (s[cluster] + s + 2 * links) / (u[cluster] + u) - s[cluster] / u[cluster] - s / u
            )
        return np.asarray(2 * (links - self.graph.shift * u[cluster] * u))

    def join(self, a: int, b: int) -> None:
        links = self._links(a) + self._links(b)
        self.within[a], links[a], links[b] = links[a] + links[b], links[a] + links[b], 0
        self.masses[a] += self.masses[b]
        self.owners[self.owners == b] = a
        linked = np.flatnonzero(links)
        self.rows[a] = linked.astype(np.int32), links[linked]
        self.rows.pop(b, None)

    def _links(self, cluster: int) -> Array:
        columns, values = self.rows.get(cluster) or self.graph.row(cluster)
        return np.bincount(self.owners[columns], values, len(self.owners))
