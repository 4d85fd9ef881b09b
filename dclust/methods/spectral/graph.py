"""A graph whose nodes stand for one row or many."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dclust.data.proximity.transforms import degrees, submatrix
from dclust.engine.block import Array
from dclust.methods.numbering import heaviest_first


@dataclass(frozen=True)
class Graph:
    """A link is the total affinity between the rows of two nodes, so cuts are those of the rows."""

    links: Any  # symmetric, dense or CSR, with no stored zeros
    weights: Array

    @classmethod
    def of_copies(cls, affinities: Any, weights: Array, own: Array | float = 1) -> Self:
        """A node is so many copies, with the affinity `own` to each other. A dense array is used up."""
        shares = weights / weights.max()
        loops = own * shares * (np.maximum(weights - 1, 0) / weights.max())
        if sparse.issparse(affinities):
            pairs = affinities.tocoo()
            pairs.data = pairs.data * (pairs.row != pairs.col) * (shares[pairs.row] * shares[pairs.col])
            affinities = (pairs + sparse.diags_array(loops)).tocsr()
            affinities.eliminate_zeros()
        else:
            for share, row in zip(shares, affinities, strict=True):
                row *= share * shares
            np.fill_diagonal(affinities, loops)
        return cls(affinities, weights)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.links))

    @cached_property
    def degrees(self) -> Array:
        return degrees(self.links)

    def part(self, nodes: Array) -> Self:
        """`nodes` must rise."""
        if len(nodes) == len(self):
            return self
        return type(self)(submatrix(self.links, nodes), self.weights[nodes])

    @cached_property
    def pieces(self) -> Array:
        """Each node's connected component, 0 for the heaviest. A node with no link is one."""
        if self.is_sparse:
            return heaviest_first(connected_components(self.links, directed=False)[1], self.weights)
        # scipy would copy a dense matrix, and take its small values for zeros.
        pieces = np.full(len(self), -1)
        while (unseen := np.flatnonzero(pieces < 0)).size:
            waiting = [unseen[0]]
            pieces[unseen[0]] = unseen[0]
            while waiting:
                reached = np.flatnonzero((self.links[waiting.pop()] > 0) & (pieces < 0))
                pieces[reached] = unseen[0]
                waiting.extend(reached)
        return heaviest_first(pieces, self.weights)

    @property
    def n_pieces(self) -> int:
        return int(self.pieces.max()) + 1

    def links_to_lower(self, ranks: Array) -> Array:
        """For each node, the sum of its links to nodes of lower rank."""
        if not self.is_sparse:
            return np.asarray(self.links.sum(axis=1, where=ranks[:, None] > ranks))
        rows = np.repeat(np.arange(len(self)), np.diff(self.links.indptr))
        return np.bincount(rows, self.links.data * (ranks[rows] > ranks[self.links.indices]), len(self))

    def between(self, labels: Array, count: int) -> Array:
        """Clusters x clusters: the sums of their links."""
        members = sparse.csr_array((np.ones(len(self)), (labels, np.arange(len(self)))), (count, len(self)))
        sums = members @ (members @ self.links).T
        return np.asarray(sums.toarray() if self.is_sparse else sums)

    def normalised_cut(self, labels: Array, outward: Array | float = 0) -> float:
        """The sum over clusters of the share of their links that leave them, or that leave the graph."""
        cuts = np.bincount(labels, self.links_to_lower(labels) + self.links_to_lower(-labels) + outward)
        volumes = np.bincount(labels, self.degrees + outward)
        return float((cuts[volumes > 0] / volumes[volumes > 0]).sum())


def members_of(labels: Array) -> list[Array]:
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
