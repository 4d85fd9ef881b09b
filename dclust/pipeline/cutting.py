"""Cutting the tree of a finished run again. The input is read only to label and describe its rows."""

from typing import cast

from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.matrices.matrix import Matrix
from dclust.data.profile import Profiling
from dclust.engine.job import Job
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.methods.base import Clusterer, Found
from dclust.methods.columns import Columns
from dclust.methods.hierarchy.estimator import TreeClusterer
from dclust.methods.hierarchy.leaves import Remembered, ThroughLeaves
from dclust.methods.matrices import Partition
from dclust.methods.storage import Saved


class Recut(TreeClusterer):
    """Put before a tree's own class, it makes a fit find the clusters that the model has already."""

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return self._columns, 0

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        profile = yield Profiling(columns.category_counts)

        def conclusion() -> Plan[Saved]:
            yield from ()
            return self._state

        label = ThroughLeaves(Remembered(self._input_leaf_labeller()), self.leaf_clusters_)
        return Found(label, self.n_clusters_, Geometry(self._centres.space, profile, False), conclusion())

    def _cluster_matrix(self, matrix: Matrix) -> Partition:
        return Partition(self.labels_, self._state.description["results"], self._state.arrays)


def recut(earlier: Clusterer, n_clusters: int, run: str) -> TreeClusterer:
    if not isinstance(earlier, TreeClusterer):
        raise InputError(
            f"{run}: method {earlier._method} makes no tree; fit with --method agglomerative or divisive, "
            "or name such a step, as RUN/steps/NAME"
        )
    model = earlier.cut(n_clusters)
    model.__class__ = cast(type[TreeClusterer], type(type(model).__name__, (Recut, type(model)), {}))
    return model
