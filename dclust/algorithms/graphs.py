"""A graph of weighted nodes is what the similarity methods and spectral clustering partition."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from dclust.distance.affinities import submatrix
from dclust.engine.block import Array


@dataclass(frozen=True)
class Graph:
    """Each node stands for one row or many, and a link is the total similarity between two nodes' rows.

    So a sum of links is also a sum over pairs of rows. The diagonal holds the pairs within each node.
    """

    links: Any  # a symmetric matrix, dense or CSR
    weights: Array  # the weight sum of each node's rows

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_sparse(self) -> bool:
        """Whether the links are a sparse matrix."""
        return bool(sparse.issparse(self.links))

    def subgraph(self, nodes: Array) -> Self:
        """Return the graph among these nodes, which must be in rising order."""
        if len(nodes) == len(self):
            return self
        return replace(self, links=submatrix(self.links, nodes), weights=self.weights[nodes])

    def links_between(self, labels: Array, n_clusters: int) -> Any:
        """Return the sum of the links between each two clusters. It is sparse if the graph is."""
        shape = n_clusters, len(self)
        members = sparse.csr_array((np.ones(len(self)), (labels, np.arange(len(self)))), shape)
        return members @ (members @ self.links).T
