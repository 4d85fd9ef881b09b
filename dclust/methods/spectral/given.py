"""The cut of a matrix of similarities."""

import numpy as np
from scipy import sparse

from dclust.data.matrices.matrix import Matrix
from dclust.methods.matrices import Partition
from dclust.methods.spectral.cutting import cut
from dclust.methods.spectral.graph import Graph


def cut_matrix(matrix: Matrix, count: int | None, rule: str, seed: int) -> Partition:
    """The diagonal only links the copies of an entity. One of no weight joins its strongest link."""
    matrix.refuse_negative("the normalised cut")
    counted, whole = np.flatnonzero(matrix.weights), Graph(matrix.values, matrix.weights)
    values = whole.part(counted).links
    values = values / (values.max() or 1)  # a copy, at a scale where products do not underflow
    graph = Graph.of_copies(values, matrix.weights[counted], values.diagonal().copy())
    found = cut(graph, count, rule, seed)

    labels = np.full(len(matrix), -1)
    labels[counted] = found.labels
    if len(weightless := np.flatnonzero(matrix.weights == 0)):
        links = sparse.csr_array(matrix.values[weightless][:, counted])
        labels[weightless] = np.where(np.diff(links.indptr), found.labels[links.argmax(axis=1).ravel()], -1)
    results = found.results | {"algorithm_": "exact", "n_micro_clusters_": 0}
    return Partition(labels, results, {"eigenvalues": found.eigenvalues}, n_clusters=found.n_clusters)
