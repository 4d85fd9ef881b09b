"""AgglomerativeClustering."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from dclust.algorithms.summary import EUCLIDEAN, MatrixSummary, RowSummary, Summary, lines_of, of_entities
from dclust.base.estimator import MemoryNeeds
from dclust.base.fields import record
from dclust.base.model import FitResult
from dclust.base.parameters import SWITCH, Rule, one_of, whole
from dclust.base.trees import TreeEstimator, TreeModel
from dclust.data.dataset import Dataset
from dclust.data.encoding import Columns, FitInput
from dclust.data.geometry import Geometry
from dclust.data.matrices import matrix as matrices
from dclust.data.profile import Profile
from dclust.data.proximity.catalogue import MEASURES
from dclust.data.scaling import Space
from dclust.data.survey import survey
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.methods.agglomerative.contingency import Counts, chi_square_space, counts_of
from dclust.methods.agglomerative.linkages import LINKAGES, ON_SQUARES, linked, ward_of_points
from dclust.methods.agglomerative.pooling import MOST_POOLED, pooled_jointly
from dclust.methods.agglomerative.spanning import single_linkage, single_linkage_of_graph
from dclust.methods.hierarchy.tree import Tree
from dclust.methods.micro.rows import of_rows
from dclust.methods.micro.sizes import Limits

# scipy holds two copies of all pairs, which for 10,000 rows take 0.8 GB. The other two ways hold none.
ALL_PAIRS = Limits(auto=10_000, exact=20_000)
NO_PAIRS = Limits(auto=20_000, exact=100_000)
WIDE = 64  # past so many columns, measuring pairs again from rows that miss the cache is the slower way


@record
class AgglomerativeModel(TreeModel):
    """A tree that was built by merging clusters."""

    height: str

    @property
    def height_name(self) -> str:
        return self.height

    def validated(self) -> Self:
        model = super().validated()
        return replace(model, columns=Counts(model.columns.schema)) if self.metric_ == "chi2" else model


class AgglomerativeClustering(TreeEstimator[AgglomerativeModel]):
    """A tree of clusters, built by merging the nearest two until one is left, and cut into `n_clusters`.

    Parameters
    ----------
    n_clusters : int
    linkage : "ward", "single", "complete", "average", "weighted", "centroid" or "median"
        As in scipy.
    metric : str
        "euclidean", which takes categories as `KMeans` does, or any other of `KMedoids`. With "chi2", `X` is
        a contingency table. With "precomputed" it is a matrix of dissimilarities, which single linkage
        also takes sparse.
    affinity : None or "precomputed"
        With the latter, `X` is a matrix of similarities. Not for "ward", "centroid" and "median".
    squared : bool or None
        For "ward", "centroid" and "median": whether the dissimilarities are squared distances. With
        "precomputed" it must be given. Of the measures, only "sqeuclidean" is squared by default.
    pool_columns : bool
        For "chi2" on a square table of up to 200 rows: pooling two rows pools their columns too.
    algorithm : "auto", "exact" or "scalable"
        "exact" takes up to 100,000 rows for single linkage and Euclidean Ward, and else 20,000. "scalable"
        runs on micro-clusters, or on a sample if the metric is not Euclidean. "auto" is exact on up to
        20,000 and 10,000 rows, and on fewer if they are wide.
    n_micro_clusters : int or "auto"
        1,000, or 20 for each cluster if that is more.
    p, column_weights, asymmetric : as for `KMedoids`
    random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    linkage_ : array, merges x 4
        As scipy's `linkage` returns it. Its leaves are the rows that have a weight and a value, or the
        micro-clusters.
    n_leaves_ : int
    leaf_rows_, leaf_sizes_, leaf_clusters_ : int arrays
        Of each leaf: its first row, its number of rows, and its cluster.
    leaf_labels_ : int32 array
        Each row's leaf.
    algorithm_ : "exact" or "scalable"
    n_micro_clusters_ : int
        0 if exact.
    cluster_centers_, inertia_
        The clusters' means and the squared Euclidean distances to them, whatever the metric.
    labels_, cluster_sizes_, n_clusters_, metric_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = AgglomerativeModel

    parameter_rules: ClassVar[dict[str, Rule]] = TreeEstimator.parameter_rules | {
        "n_clusters": whole(1),
        "linkage": one_of(*LINKAGES),
        "metric": one_of(*MEASURES, "chi2", "precomputed"),
        "affinity": one_of(None, "precomputed"),
        "squared": SWITCH | one_of(None),
        "pool_columns": SWITCH,
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        linkage: str = "ward",
        metric: str = "euclidean",
        affinity: str | None = None,
        squared: bool | None = None,
        pool_columns: bool = False,
        algorithm: str = "auto",
        n_micro_clusters: int | str = "auto",
        p: float = 2,
        column_weights: Mapping[Any, float] | None = None,
        asymmetric: list[Any] | str | None = None,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.linkage = linkage
        self.metric = metric
        self.affinity = affinity
        self.squared = squared
        self.pool_columns = pool_columns
        self.algorithm = algorithm
        self.n_micro_clusters = n_micro_clusters
        self.p = p
        self.column_weights = column_weights
        self.asymmetric = asymmetric
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def check_parameters(self) -> None:
        super().check_parameters()
        on_squares, linkage = self.linkage in ON_SQUARES, f"linkage {self.linkage!r}"
        is_known = self.metric in (*EUCLIDEAN, "chi2")
        faults = {
            f"affinity is 'precomputed', and metric is {self.metric!r}; leave out one of them": (
                self.affinity and self.metric != "euclidean"
            ),
            f"{linkage} takes distances, not similarities; set linkage to 'average' or 'single'": (
                self.affinity and on_squares
            ),
            f"{linkage} must know whether the dissimilarities are squared distances; set squared to false "
            "or true, or linkage to 'average'": (
                self.metric == "precomputed" and on_squares and self.squared is None
            ),
            f"squared is true, but {linkage} takes dissimilarities as they are; leave out squared": (
                self.squared and not on_squares
            ),
            f"squared is {self.squared}, which metric {self.metric!r} contradicts; leave out squared": (
                is_known and on_squares and self.squared not in (None, self.metric == "sqeuclidean")
            ),
            "pool_columns is for Ward's linkage on a contingency table; set metric to 'chi2' and linkage to "
            "'ward'": self.pool_columns and (self.metric, self.linkage) != ("chi2", "ward"),
            "algorithm is 'scalable', but a precomputed or jointly pooled table is taken whole; leave out "
            "algorithm": (
                self.algorithm == "scalable"
                and (self.pool_columns or self.input_kind() in matrices.PROXIMITIES)
            ),
        }
        for fault in filter(faults.get, faults):
            raise InputError(fault)

    def input_kind(self) -> str | None:
        if self.metric == "chi2":
            return matrices.COUNTS
        return super().input_kind() or (matrices.SIMILARITIES if self.affinity == "precomputed" else None)

    def matrix_limits(self) -> matrices.Limits:
        return matrices.Limits(sparse=None if self.linkage == "single" else 0)

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        if self.metric != "chi2":
            return super().encode_columns(dataset)
        for name in dataset._schema.categorical[:1]:
            raise InputError(
                f"{dataset._table.form.place}: column {name} holds categories, and metric 'chi2' takes "
                "counts; ignore it"
            )
        return Counts(dataset._schema), 0

    def _limits(self, columns: Columns) -> Limits:
        is_euclidean = self.metric in (*EUCLIDEAN, "chi2")
        needs_no_pairs = self.linkage == "single" or (self.linkage == "ward" and is_euclidean)
        limits = NO_PAIRS if needs_no_pairs else ALL_PAIRS
        return limits._replace(auto=ALL_PAIRS.auto) if columns.point_width > WIDE else limits

    def _merged(self, items: Summary) -> Tree:
        watcher().begin("Merging clusters", None)
        entities = items.entities if isinstance(items, RowSummary) else None
        if self.linkage == "single":
            return single_linkage(items)
        is_narrow = entities and entities.centroids.shape[1] <= WIDE
        if self.linkage == "ward" and entities and (is_narrow or len(items) > ALL_PAIRS.auto):
            offsets = entities.centroids - entities.centroids[0]  # unlike the mean, a row keeps ties exact
            return ward_of_points(offsets * entities.geometry.space.point_factors, items.weights)
        table, is_squared = items.condensed(), self.squared or self.metric == "sqeuclidean"
        if self.linkage in ON_SQUARES and is_squared:
            np.sqrt(table, out=table)
        if self.linkage == "average" and is_squared and entities:
            spreads = entities.scatter / items.weights  # with these it is the mean over all pairs of rows
            for item, line in lines_of(table, len(items)):
                line += spreads[item] + spreads[item + 1 :]
        return linked(table, items.weights, self.linkage)

    def _pooled_jointly(self, table: Table, columns: Columns) -> Plan[FitResult[AgglomerativeModel]]:
        count, width = table.n_rows, len(columns.numeric)
        if count != width or count > MOST_POOLED:
            raise InputError(
                f"{table.form.place}: pool_columns takes a square table of up to {MOST_POOLED} rows, and "
                f"this is {count:,} x {width:,}; leave out pool_columns, to pool the rows alone"
            )
        profile, profiles = yield from survey(table, (), count, 0)
        counts = counts_of(profiles, count)
        used = np.flatnonzero(counts.any(axis=0) | counts.any(axis=1))
        items = of_entities(
            of_rows(Geometry(self._space(profile), profile, modal=False), profiles),
            profiles.block,
            squared=False,
        )
        tree = pooled_jointly(counts[np.ix_(used, used)])
        return (yield from self._model_of(tree, columns).row_tree_result(items, used))

    def _model_of(self, tree: Tree, columns: Columns, findings: Sequence[str] = ()) -> AgglomerativeModel:
        height = LINKAGES[self.linkage]
        if self.metric == "chi2" and self.linkage == "ward":
            height = "the root of twice the X² that it loses"
        if self.affinity:
            height += ", which is how far a similarity falls short of the greatest"
        return AgglomerativeModel(
            columns=columns,
            n_clusters_=int(self.n_clusters),
            findings=findings,
            tree=tree,
            metric_=self.metric,
            height=height,
        )

    def finds_any_shape(self) -> bool:
        return self.linkage == "single"

    def _space(self, profile: Profile) -> Space:
        return chi_square_space(profile) if self.metric == "chi2" else super()._space(profile)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        limits = self._limits(data.columns)
        count = self._summary_size(data, limits) or data.table.n_rows
        holds_pairs = limits == ALL_PAIRS or count <= limits.auto < NO_PAIRS.auto
        held = count * (9 * count * holds_pairs + 64 * data.columns.point_width)
        return super().memory_needs(data)._replace(driver_bytes=held)

    def plan(self, data: FitInput) -> Plan[FitResult[AgglomerativeModel]]:
        if self.pool_columns:
            return (yield from self._pooled_jointly(data.table, data.columns))
        summary = yield from self._summarize(data, self._limits(data.columns))
        if isinstance(summary, MatrixSummary) and summary.matrix.is_sparse:
            tree = single_linkage_of_graph(summary.graph(), summary.weights)
        else:
            tree = self._merged(summary)
        findings = []
        if data.matrix is not None and (joins := int(np.isinf(tree.heights).sum())):
            findings = [f"The graph is in {joins + 1:,} pieces. They join at infinity, the smallest first."]
        return (yield from self._model_of(tree, data.columns, findings).tree_result(summary))
