"""Items from a precomputed matrix: its entities that have a weight."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dclust.data.matrices.matrix import SIMILARITIES, Matrix
from dclust.data.proximity.transforms import submatrix
from dclust.engine.block import Array
from dclust.methods.hierarchy.estimator import tree_arrays
from dclust.methods.hierarchy.items import Items
from dclust.methods.hierarchy.tree import Tree
from dclust.methods.matrices import Partition
from dclust.methods.numbering import clusters_of


@dataclass(frozen=True)
class MatrixItems(Items):
    """Similarities count by how far they fall short of the greatest."""

    matrix: Matrix
    entities: Array

    @cached_property
    def _greatest(self) -> float:
        """Off the diagonal."""
        values, among = self.matrix.values, self.entities
        if self.matrix.is_sparse:
            return float(sparse.triu(submatrix(values, among), 1).data.max(initial=-np.inf))
        lines = (values[entity, among[item + 1 :]] for item, entity in enumerate(among))
        return float(max(line.max(initial=-np.inf) for line in lines))

    def _apart(self, values: Array) -> Array:
        return self._greatest - values if self.matrix.kind == SIMILARITIES else values

    def measuring_to(self, others: Array) -> Callable[[Array], Array]:
        columns = self.entities[others]
        return lambda items: self._apart(self.matrix.values[self.entities[items]].take(columns, axis=1))

    def graph(self) -> Any:
        """Of a sparse matrix."""
        edges = submatrix(self.matrix.values, self.entities)
        return sparse.csr_array((self._apart(edges.data), edges.indices, edges.indptr), edges.shape)

    def partition(
        self, tree: Tree, n_clusters: int, results: dict[str, Any], /, **arrays: Array
    ) -> Partition:
        """From a tree whose leaves are the items. An entity of no weight joins the nearest."""
        leaves = np.empty(len(self.matrix), np.int32)
        leaves[self.entities] = np.arange(len(self))
        for entity in np.flatnonzero(self.matrix.weights == 0).tolist():
            leaves[entity] = self._nearest_to(entity)
        own = {
            "row_leaves": leaves,
            "leaf_first_rows": self.entities,
            "leaf_sizes": np.bincount(leaves[leaves >= 0]),
        }
        common = {"algorithm_": "exact", "n_micro_clusters_": 0, "metric_": "precomputed"}
        labels = clusters_of(leaves, tree.cut(n_clusters))
        return Partition(labels, common | results, arrays | own | tree_arrays(tree))

    def _nearest_to(self, entity: int) -> int:
        """-1 if it has no edge to any item."""
        line = self.matrix.values[[entity]]
        if self.matrix.is_sparse:
            counts = self.matrix.weights[line.indices] > 0
            ends, values = line.indices[counts], line.data[counts]
        else:
            ends, values = self.entities, line[0, self.entities]
        if not len(ends):
            return -1
        best = values.argmax() if self.matrix.kind == SIMILARITIES else values.argmin()
        return int(np.searchsorted(self.entities, ends[best]))


def matrix_items(matrix: Matrix) -> MatrixItems:
    entities = np.flatnonzero(matrix.weights)
    return MatrixItems(matrix.weights[entities], matrix, entities)
