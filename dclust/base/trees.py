"""AgglomerativeClustering and DivisiveClustering share this model and this estimator of a cluster tree.

The model keeps the sums of the rows in each leaf, so it can be cut again at any number of clusters without
reading a row.
"""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dclust.algorithms.lloyd import Inertia
from dclust.algorithms.micro_clusters import NO_ROW, RowLimits
from dclust.algorithms.partitions import clusters_of
from dclust.algorithms.summary import (
    CachedLabels,
    Lookup,
    MatrixSummary,
    RowSummary,
    Summary,
    summarize,
)
from dclust.algorithms.trees import Leaves, MergeTree, newick, sum_leaves
from dclust.base.centroids import CentroidEstimator
from dclust.base.convergence import ConvergenceWarning
from dclust.base.estimator import too_few_distinct_rows
from dclust.base.model import FitResult, Model, RowOutput, required
from dclust.base.parameters import (
    ALGORITHM,
    METRIC_CONSTRAINTS,
    MICRO_CLUSTERS,
    MISSING,
    SCALE,
    SEED,
    Constraint,
    check_parameters,
    one_of,
    refuse_scaling,
    seed_of,
    whole,
)
from dclust.base.storage import record, stored
from dclust.base.summaries import SummaryModel, summary_size
from dclust.data.centers import Centers, MetricContext
from dclust.data.dataset import Dataset
from dclust.data.matrix import DISSIMILARITIES
from dclust.data.profile import Profile
from dclust.data.scaling import FeatureScaling, standardized
from dclust.distance.catalog import (
    EUCLIDEAN_METRICS,
    PAIRWISE_METRICS,
    SCALED_METRICS,
    check_options,
    column_roles,
    metric_for,
)
from dclust.engine.block import Array
from dclust.engine.grid import LABEL
from dclust.engine.per_row import ByRowNumber, Gather, Labeled, RowFunction
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput

T = TypeVar("T", bound="TreeModel")
# The keys under which a saved model stores the fields of its tree and of its leaves.
_LEAF_KEYS = {
    "first_rows": "leaf_first_rows",
    "weights": "leaf_weights",
    "present_weights": "leaf_masses",
    "means": "leaf_means",
}
_TREE_KEYS = {"children": "tree_children", "heights": "tree_heights", "n_copies": "tree_copies"}


@record
class TreeModel(SummaryModel):
    """A tree of clusters, cut into `n_clusters_`. A row goes to a leaf, and takes that leaf's cluster."""

    tree: MergeTree = stored(keys=_TREE_KEYS)
    metric_: str | None = None
    representative_labels: Array | None = stored("item_leaves", default=None)
    leaf_first_rows: Array = stored(default_factory=lambda: np.empty(0, np.int64))
    leaf_sizes_: Array = stored("leaf_sizes", default_factory=lambda: np.empty(0, np.int64))
    row_leaves: Array | None = None  # if the leaves are single rows or entities, the leaf of each
    # After a fit on features, these give the centers and the inertia of any cut.
    leaves: Leaves | None = stored(keys=_LEAF_KEYS, default=None)
    grand_mean: Array | None = stored("grand_centre", default=None)
    # The scatter of the rows about their leaves' means.
    within_leaves: float | None = stored(place="arrays", default=None)
    # The number of each cluster of the cut, if the clusters have taken over those of an earlier run.
    numbering: Array | None = stored(place="description", default=None)

    @property
    @abstractmethod
    def height_name(self) -> str:
        """What a node's height means, in words that end the sentence "The height of a join is ..."."""

    @property
    def linkage_(self) -> Array:
        return self.tree.linkage()

    @property
    def n_leaves_(self) -> int:
        return self.tree.n_leaves

    @cached_property
    def leaf_clusters_(self) -> Array:
        """The cluster of each leaf."""
        return self._numbered(self.tree.cut(self.n_clusters_, self.leaf_first_rows))

    def _numbered(self, clusters: Array) -> Array:
        return clusters if self.numbering is None else self.numbering[clusters].astype(np.int32)

    def renumbered(self, numbers: Array) -> Self:
        return replace(Model.renumbered(self, numbers), numbering=numbers)

    @property
    def leaf_rows_(self) -> Array:
        """The first row of each leaf, or -1 if it has none."""
        return np.where(self.leaf_first_rows == NO_ROW, -1, self.leaf_first_rows)

    @property
    def leaf_labels_(self) -> Array | None:
        return self.row_leaves

    @property
    def labels_(self) -> Array | None:
        return None if self.row_leaves is None else clusters_of(self.row_leaves, self.leaf_clusters_)

    @property
    def _n_labels(self) -> int:
        return self.n_leaves_

    def leaf_names(self) -> list[str]:
        """Return a name for each leaf: that of its entity, or else its row's number or its own."""
        if self.matrix and self.matrix.names:
            return [self.matrix.names[row] for row in self.leaf_rows_]
        if self.row_leaves is not None:
            return [f"row{row}" for row in self.leaf_rows_.tolist()]
        return [f"leaf{leaf}" for leaf in range(self.n_leaves_)]

    def leaf_predictor(self) -> RowFunction:
        """Return the function that finds the leaf of any row."""
        return self.lookup

    def predictor(self) -> RowFunction:
        return Lookup(self.leaf_predictor(), self.leaf_clusters_)

    def validated(self) -> Self:
        self.tree.check()
        if self.numbering is not None and sorted(self.numbering.tolist()) != list(range(self.n_clusters_)):
            raise ValueError("its numbering is not that of its clusters")
        if not self.leaf_first_rows.shape == self.leaf_sizes_.shape == (self.n_leaves_,):
            raise ValueError("its leaves are not those of its tree")
        return super().validated()

    def cut(self, n_clusters: int) -> Self:
        """Return the model of another cut of the same tree. No row is read."""
        if self.matrix is None:
            model = self if n_clusters == self.n_clusters_ else replace(self, numbering=None)
            return model.cut_by_sums(n_clusters, required(self.centers).scaling)
        matrix = self.matrix.with_labels(clusters_of(required(self.row_leaves), self.tree.cut(n_clusters)))
        return replace(self, n_clusters_=len(matrix.sizes), matrix=matrix, sizes=matrix.sizes)

    def cut_by_sums(self, count: int, scaling: FeatureScaling) -> Self:
        """Return the model of `count` clusters of features, whose figures follow from the leaves' sums."""
        leaves = required(self.leaves)
        clusters = self._numbered(self.tree.cut(count, leaves.first_rows))
        points = leaves.pooled(clusters, count, required(self.grand_mean))
        between_leaves = leaves.scatter_about(points[clusters], scaling.point_factors)
        sizes = np.zeros(count, np.int64)
        np.add.at(sizes, clusters, self.leaf_sizes_)
        return replace(
            self,
            n_clusters_=count,
            centers=Centers(scaling, points),
            sizes=sizes,
            fitted_weights=np.bincount(clusters, leaves.weights, count),
            inertia_=required(self.within_leaves) + between_leaves,
        )

    def statistics(self, context: MetricContext, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        """Measure the leaves, unless that has been done. The figures of the clusters follow from theirs."""
        if self.within_leaves is not None:
            return self.cut_by_sums(self.n_clusters_, context.scaling)
        leaf_means = context.centers(required(self.leaves).means)
        within, sizes = yield Labeled(outputs["leaf_labels"].function, Inertia(leaf_means))
        model = replace(self, within_leaves=within, leaf_sizes_=sizes)
        return model.cut_by_sums(self.n_clusters_, context.scaling)

    def fit_result(self, context: MetricContext, label: RowFunction | None = None) -> FitResult[Self]:
        """End a fit on features. `label`, if it is given, finds the leaf of each of the fitted rows."""
        known = None if self.row_leaves is None else ByRowNumber(self.row_leaves)
        leaf_of = label or known or CachedLabels(self.leaf_predictor())
        outputs = {"leaf_labels": RowOutput(leaf_of, np.int32, in_run_folder=False, is_attribute=True)}
        return FitResult(self, context, Lookup(leaf_of, self.leaf_clusters_), outputs)

    def with_leaves(self, context: MetricContext, leaves: Leaves) -> Self:
        """Return the model with the sums of its leaves' rows."""
        return replace(
            self, leaves=leaves, leaf_first_rows=leaves.first_rows, grand_mean=context.grand_center
        )

    def tree_result(self, summary: Summary) -> Plan[FitResult[Self]]:
        """End a fit whose tree joins the representatives. If those are rows, each copy becomes a leaf too."""
        if isinstance(summary, MatrixSummary):
            members = summary.members
            labels = clusters_of(members, self.tree.cut(self.n_clusters_))
            model = replace(
                self.with_summary(summary),
                n_clusters_=int(labels.max()) + 1,
                metric_="precomputed",
                row_leaves=members,
                leaf_first_rows=summary.entities,
                leaf_sizes_=np.bincount(members[members >= 0]),
            )
            return model.matrix_result(summary.matrix, labels)
        assert isinstance(summary, RowSummary)
        if isinstance(summary.members, Leaves):
            model = self.with_summary(summary).with_leaves(summary.context, summary.members)
            model = replace(model, representative_labels=np.arange(len(summary), dtype=np.int32))
            return model.fit_result(summary.context, summary.assign)
        rows = np.flatnonzero(summary.members >= 0)
        with_copies = replace(self, tree=self.tree.with_copies(summary.members[rows]))
        return (yield from with_copies.row_tree_result(summary, rows))

    def row_tree_result(self, summary: RowSummary, rows: Array) -> Plan[FitResult[Self]]:
        """End a fit whose leaves are these rows. Any other row joins the leaf of its representative."""
        representatives, first = np.unique(np.asarray(summary.members)[rows], return_index=True)
        their_leaves = first[representatives >= 0].astype(np.int32)
        row_leaves = np.empty(summary.context.profile.n_rows, np.int32)
        if len(rows) < len(row_leaves):
            row_leaves[:] = yield Gather(Lookup(summary.assign, their_leaves))
        row_leaves[rows] = np.arange(len(rows))
        leaves = yield from sum_leaves(summary.context, ByRowNumber(row_leaves), len(rows))
        model = self.with_summary(summary).with_leaves(summary.context, leaves._replace(first_rows=rows))
        model = replace(model, representative_labels=their_leaves, row_leaves=row_leaves)
        return model.fit_result(summary.context)


class TreeEstimator(CentroidEstimator[T]):
    """An estimator that builds a tree, under a dissimilarity that the user chooses."""

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
        "metric": one_of(*PAIRWISE_METRICS),
        **METRIC_CONSTRAINTS,
        "algorithm": ALGORITHM,
        "n_micro_clusters": MICRO_CLUSTERS,
        "random_state": SEED,
        "scale": SCALE,
        "missing": MISSING,
    }
    n_clusters: Any
    metric: str
    p: float
    column_weights: Mapping[Any, float] | None
    asymmetric: list[Any] | str | None
    algorithm: str
    n_micro_clusters: int | str
    random_state: Any
    scale: str

    def takes_scale(self) -> bool:
        return self.input_kind() is None and self.metric in SCALED_METRICS

    def check_parameters(self) -> None:
        super().check_parameters()
        if not self.takes_scale():
            refuse_scaling(self.scale, self.metric)
        check_options(self.metric, self.p, names_columns=bool(self.column_weights or self.asymmetric))

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        schema, place = dataset.schema, dataset.table.form.place
        if self.metric not in EUCLIDEAN_METRICS:
            metric_for(self.metric, schema, place)
        column_roles(schema, self.column_weights, self.asymmetric, place)
        return super().encode_columns(dataset)

    def input_kind(self) -> str | None:
        return DISSIMILARITIES if self.metric == "precomputed" else None

    def cut(self, n_clusters: int) -> Self:
        """Cut the same tree into another number of clusters, without reading any row.

        Parameters
        ----------
        n_clusters : int
            The number of clusters, from 1 to `n_leaves_`.

        Returns
        -------
        object
            A fitted copy with that number of clusters. This estimator is left as it is.
        """
        self._check_cut(n_clusters)
        model = self._model.cut(int(n_clusters))
        if model.matrix is None and (empty := int(np.count_nonzero(model.sizes == 0))):
            warnings.warn(too_few_distinct_rows(empty, model.n_clusters_), ConvergenceWarning, stacklevel=2)
        other = self._with_n_clusters(n_clusters)
        other.set_model(model)
        if (leaves := getattr(self, "leaf_labels_", None)) is not None:
            other.leaf_labels_, other.labels_ = leaves, _clusters_of_leaves(leaves, model.leaf_clusters_)
        return other

    def _with_n_clusters(self, n_clusters: int) -> Self:
        """Return a copy whose parameters ask for this number of clusters."""
        other = copy(self)
        other.n_clusters = n_clusters
        return other

    def to_newick(self, names: Sequence[Any] | None = None) -> str:
        """Return the tree in the Newick format, which programs that draw trees read.

        Parameters
        ----------
        names : sequence, default=None
            A name for each leaf, or for each row of the input if the leaves are single rows. By default
            the entities of a matrix keep their names, and other leaves are numbered.

        Returns
        -------
        str
            The tree, in which the length of a branch is the difference between the heights of its ends.
        """
        model = self.get_model()
        if names is None:
            return newick(model.tree, model.leaf_names())
        texts = [str(name) for name in names]
        if model.row_leaves is not None and len(texts) == len(model.row_leaves):
            texts = [texts[row] for row in self.leaf_rows_]
        if isinstance(names, str) or len(texts) != self.n_leaves_:
            raise InputError(
                f"names has {len(texts):,} entries, and the tree {self.n_leaves_:,} leaves; "
                "give a list with a name for each leaf"
            )
        return newick(model.tree, texts)

    def _check_cut(self, n_clusters: int) -> None:
        """Raise InputError if the fitted tree cannot be cut into this number of clusters."""
        check_is_fitted(self)
        check_parameters({"n_clusters": n_clusters}, {"n_clusters": whole(1)})
        if n_clusters > self.n_leaves_:
            raise InputError(
                f"n_clusters is {n_clusters:,}, but the tree has only {self.n_leaves_:,} leaves; "
                "ask for fewer clusters, or fit again"
            )

    def _summary_size(self, data: FitInput, limits: RowLimits) -> int | None:
        return summary_size(data, limits, self.algorithm, self.n_micro_clusters, self.n_clusters)

    def _summarize(self, data: FitInput, limits: RowLimits) -> Plan[Summary]:
        """Summarize the input under the estimator's metric, taking rows as they are up to these limits."""
        size, seed = self._summary_size(data, limits), seed_of(self.random_state)
        return summarize(
            data, size, seed, self._scaling, self.metric, (self.p, self.column_weights, self.asymmetric)
        )

    def _scaling(self, profile: Profile) -> FeatureScaling:
        """Return the scaling of the columns, given their statistics."""
        return standardized(profile, self.scale)


def _clusters_of_leaves(leaves: Any, clusters: Array) -> Any:
    """Return the cluster of each row, from a NumPy or Dask array of the rows' leaves."""
    if hasattr(leaves, "dims"):  # a map, which holds one of those
        return leaves.copy(data=_clusters_of_leaves(leaves.data, clusters)).rename(LABEL)
    if isinstance(leaves, np.ndarray):
        return clusters_of(leaves, clusters)
    return leaves.map_blocks(clusters_of, clusters, meta=np.empty((0,) * leaves.ndim, np.int32))
