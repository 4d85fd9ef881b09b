"""The cut of a matrix of similarities."""

import numpy as np
from scipy import sparse

from dclust.data.matrices.matrix import Matrix
from dclust.engine.block import Array
from dclust.methods.spectral.cutting import Clustering, cut
from dclust.methods.spectral.graph import Graph


def cut_matrix(matrix: Matrix, count: int | None, rule: str, seed: int) -> tuple[Clustering, Array | None]:
    """Cut the graph of the entities that have a weight, and label any others by their strongest links.

    The diagonal only links the copies of an entity.
    """
    matrix.refuse_negative("the normalised cut")
    counted, whole = np.flatnonzero(matrix.weights), Graph(matrix.values, matrix.weights)
    values = whole.part(counted).links
    values = values / (values.max() or 1)  # a copy, at a scale where products do not underflow
    graph = Graph.of_copies(values, matrix.weights[counted], values.diagonal().copy())
    found = cut(graph, count, rule, seed)

    if not len(weightless := np.flatnonzero(matrix.weights == 0)):
        return found, None
    links = sparse.csr_array(matrix.values[weightless][:, counted])
    return found, np.where(np.diff(links.indptr), found.labels[links.argmax(axis=1).ravel()], -1)
