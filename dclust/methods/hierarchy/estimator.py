"""Estimators whose result is a tree. Its leaves are summarised, so it can be cut again without the rows."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dclust.data.geometry import Geometry
from dclust.data.inputs import as_dataset
from dclust.data.matrices.matrix import PROXIMITIES
from dclust.engine.block import Array
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, Labelled, RowFunction, lazily
from dclust.engine.reduction import Plan, once
from dclust.engine.table import Table
from dclust.errors import DclustWarning, InputError
from dclust.methods.base import Found
from dclust.methods.centroids import CentroidClusterer, too_few_distinct_rows
from dclust.methods.hierarchy.leaves import KnownLeaves, Leaves, ThroughLeaves
from dclust.methods.hierarchy.newick import newick
from dclust.methods.hierarchy.tree import Tree
from dclust.methods.kmeans.errors import Inertia, Totals
from dclust.methods.matrices import repartitioned
from dclust.methods.micro.summaries import NO_ROW
from dclust.methods.numbering import clusters_of
from dclust.methods.parameters import check_parameters, whole
from dclust.methods.storage import Saved
from dclust.report.dendrogram import Branches, dendrogram_section
from dclust.report.sections import Section


def found_tree(
    geometry: Geometry,
    leaf_of: RowFunction,
    leaves: Leaves,
    tree: Tree,
    n_clusters: int,
    results: dict[str, Any],
    totals: Totals | None = None,
    /,
    **arrays: Array,
) -> Found:
    """`results` and the arrays are kept by every later cut. The leaves' `totals` save a pass."""

    def conclusion() -> Plan[Saved]:
        within, sizes = totals or (yield Labelled(leaf_of, Inertia(geometry.centres(leaves.means))))
        own = {
            "factors": geometry.space.factors,
            "share_weights": geometry.space.share_weights,
            "grand_centre": geometry.grand_centre,
            **tree_arrays(tree),
            "leaf_sizes": sizes,
            "within_leaves": np.array(within),
            **{f"leaf_{name}": values for name, values in leaves._asdict().items()},
            **({"row_leaves": leaf_of.leaves} if isinstance(leaf_of, KnownLeaves) else {}),
        }
        return cut_state(Saved({"results": results}, arrays | own), n_clusters)

    label = ThroughLeaves(leaf_of, tree.cut(n_clusters, leaves.first_rows))
    return Found(label, n_clusters, geometry, conclusion())


def cut_state(state: Saved, count: int) -> Saved:
    """With the centres, sizes and inertia of so many clusters."""
    arrays = state.arrays
    leaves = Leaves(*(arrays[f"leaf_{name}"] for name in Leaves._fields))
    clusters = _tree_in(arrays).cut(count, leaves.first_rows)
    points = leaves.pooled(clusters, count, arrays["grand_centre"])
    sizes = np.zeros(count, np.int64)
    np.add.at(sizes, clusters, arrays["leaf_sizes"])
    if empty := int(np.count_nonzero(sizes == 0)):
        warnings.warn(too_few_distinct_rows(empty, count), DclustWarning, stacklevel=3)
    factors = np.concatenate([arrays["factors"], np.sqrt(arrays["share_weights"])])
    inertia = float(arrays["within_leaves"]) + leaves.scatter_about(points[clusters], factors)
    own = {"points": points, "sizes": sizes, "fitted_weights": np.bincount(clusters, leaves.weights, count)}
    return Saved({"results": state.description["results"] | {"inertia_": inertia}}, arrays | own)


def tree_arrays(tree: Tree) -> dict[str, Array]:
    return {
        "tree_children": tree.children,
        "tree_heights": tree.heights,
        "tree_copies": np.array(tree.n_copies),
    }


def _tree_in(arrays: dict[str, Array]) -> Tree:
    return Tree(arrays["tree_children"], arrays["tree_heights"], int(arrays["tree_copies"]))


class TreeClusterer(CentroidClusterer):
    """A subclass ends its `_find` with `found_tree`."""

    @abstractmethod
    def _leaf_labeller(self) -> RowFunction:
        """The leaf of any row, from the saved state."""

    @property
    def _height_name(self) -> str:
        """It ends the sentence "The height of a join is ..."."""
        return "the dissimilarity of its two branches"

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster a NumPy, Dask or Zarr array, a pandas or Dask frame, or a Dataset. `y` is ignored."""
        if self._reads() in PROXIMITIES:
            return super().fit(X, y, sample_weight)
        self._check()
        leaves = self._fit(as_dataset(X, sample_weight, self), _leaves_or_table)
        if isinstance(leaves, Table):
            leaves = lazily(self._columns.read(leaves), self._input_leaf_labeller(), np.int32)
        self._label_by(leaves)
        return self

    def cut(self, n_clusters: int) -> Self:
        """A fitted model with the same tree and another number of clusters. No row is read."""
        self._check_cut(n_clusters)
        other = copy(self)
        other.n_clusters = n_clusters
        if self._entities:
            state = repartitioned(self._state, clusters_of(self.leaf_labels_, self._tree.cut(n_clusters)))
        else:
            state = cut_state(self._state, int(n_clusters))
        other._become(self._columns, state)
        if hasattr(self, "leaf_labels_"):
            other._label_by(self.leaf_labels_)
        return other

    def to_newick(self, names: Sequence[Any] | None = None) -> str:
        """The tree as Newick text.

        `names` has one for each leaf, or, if the leaves are single rows, one for each row of the input.
        """
        check_is_fitted(self)
        if names is None:
            return newick(self._tree, self._leaf_names())
        texts = [str(name) for name in names]
        if self._leaves_are_rows and len(texts) == len(self._state.arrays["row_leaves"]):
            texts = [texts[row] for row in self.leaf_rows_]
        if isinstance(names, str) or len(texts) != self.n_leaves_:
            raise InputError(
                f"names has {len(texts):,} entries, and the tree {self.n_leaves_:,} leaves; "
                "give a list with a name for each leaf"
            )
        return newick(self._tree, texts)

    def _check_cut(self, n_clusters: int) -> None:
        check_is_fitted(self)
        check_parameters({"n_clusters": n_clusters}, {"n_clusters": whole(1)})
        if n_clusters > self.n_leaves_:
            raise InputError(
                f"n_clusters is {n_clusters:,}, but the tree has only {self.n_leaves_:,} leaves; "
                "ask for fewer clusters, or fit again"
            )

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        self._adopt_matrix(state)

    def _adopt_matrix(self, state: Saved) -> None:
        """The tree is the same after a fit on features."""
        self._tree, first_rows = _tree_in(state.arrays), state.arrays["leaf_first_rows"]
        self._tree.check()
        self.linkage_, self.n_leaves_ = self._tree.linkage(), self._tree.n_leaves
        self.leaf_sizes_ = state.arrays["leaf_sizes"]
        if not first_rows.shape == self.leaf_sizes_.shape == (self.n_leaves_,):
            raise ValueError("its leaves are not those of its tree")
        self.leaf_clusters_ = self._tree.cut(self.n_clusters_, first_rows)
        self.leaf_rows_ = np.where(first_rows == NO_ROW, -1, first_rows)
        if self._leaves_are_rows:
            self._label_by(state.arrays["row_leaves"])

    def _label_by(self, leaf_labels: Any) -> None:
        self.leaf_labels_ = leaf_labels
        if isinstance(leaf_labels, np.ndarray):
            self.labels_ = clusters_of(leaf_labels, self.leaf_clusters_)
        else:
            self.labels_ = leaf_labels.map_blocks(clusters_of, self.leaf_clusters_, meta=leaf_labels._meta)

    @property
    def _leaves_are_rows(self) -> bool:
        return "row_leaves" in self._state.arrays

    def _input_leaf_labeller(self) -> RowFunction:
        """For the rows of the fit alone."""
        if self._leaves_are_rows:
            return KnownLeaves(self._state.arrays["row_leaves"])
        return self._leaf_labeller()

    def _labeller(self) -> RowFunction:
        return ThroughLeaves(self._leaf_labeller(), self.leaf_clusters_)

    def _leaf_names(self) -> list[str]:
        if self._entities and self._entities.names:
            return [self._entities.names[row] for row in self.leaf_rows_]
        if self._leaves_are_rows:
            return [f"row{row}" for row in self.leaf_rows_.tolist()]
        return [f"leaf{leaf}" for leaf in range(self.n_leaves_)]

    def _sections(self) -> Sequence[Section]:
        tree = self._tree
        branches = Branches(
            tree.children,
            tree.heights,
            tree.folded(np.add, self.leaf_sizes_),
            tree.folded(np.minimum, self.leaf_clusters_),
            tree.folded(np.maximum, self.leaf_clusters_),
            self._leaf_names() if self._leaves_are_rows else None,
        )
        return [dendrogram_section(branches, self._height_name)]


def _leaves_or_table(job: Job, found: Found) -> Plan[Array | Table]:
    assert isinstance(found.label, ThroughLeaves)
    return (yield from once(Gather(found.label.leaf_of))) if job.table.in_memory else job.table
