"""Agglomerative clustering builds a tree by merging the two nearest clusters, again and again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dclust.algorithms.micro_clusters import RowLimits, of_rows
from dclust.algorithms.summary import MatrixSummary, RowSummary, Summary, lines_of, of_entities
from dclust.algorithms.trees import MergeTree
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import FitResult
from dclust.base.parameters import SWITCH, Constraint, one_of, whole
from dclust.base.storage import record
from dclust.base.trees import TreeEstimator, TreeModel
from dclust.data import matrix
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import FeatureScaling
from dclust.distance.catalog import EUCLIDEAN_METRICS, METRICS
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.engine.sampling import SampledRows
from dclust.engine.tasks import LARGEST_WEIGHT
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.kernels.agglomeration import AVERAGE, CENTROID, WARD, lance_williams, prim_step, ward_chain

# The seven linkages of Lance and Williams, on weighted items. Heights are on scipy's scale.


# What the height of a join is.
LINKAGES = {
    "ward": "the root of twice the scatter that it adds",
    "single": "the least dissimilarity between its two branches",
    "complete": "the greatest dissimilarity between its two branches",
    "average": "the mean dissimilarity between its two branches",
    "weighted": "the mean dissimilarity between its two branches, in which each earlier pair counts alike",
    "centroid": "the distance between the means of its two branches",
    "median": "the distance between the midpoints of its two branches",
}
ON_SQUARES = ("ward", "centroid", "median")
_BY_WEIGHT = {"average": AVERAGE, "ward": WARD, "centroid": CENTROID}
_LIGHTEST = 1e-300  # the kernels divide by weights


def ward_of_points(points: Array, weights: Array) -> MergeTree:
    """It needs no table of distances."""
    count, weights = len(points), np.maximum(weights, _LIGHTEST)
    masses = np.array([weights, 1 / weights, np.zeros(count)])
    pairs, costs = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    ward_chain(
        np.array(points.T, order="C"), masses, np.empty((4, count), np.int64), np.empty(count), pairs, costs
    )
    order = np.argsort(costs, kind="stable")
    return MergeTree.of_merges(pairs[order], np.sqrt(2 * costs[order]))


def linked(table: Array, weights: Array, linkage: str) -> MergeTree:
    """From condensed dissimilarities that are not squared. It uses them up."""
    from scipy.cluster import hierarchy

    if not len(table):
        return MergeTree.of_merges([], [])
    exponent = np.frexp(table.max())[1]
    np.ldexp(table, -exponent, out=table)  # this changes no digit, and no square then overflows
    if linkage in _BY_WEIGHT and (weights != 1).any():
        tree = _weighted(table, np.maximum(weights, _LIGHTEST), linkage)
    else:  # scipy takes no weights
        merges = hierarchy.linkage(table, linkage)
        tree = MergeTree(merges[:, :2].astype(np.int64), merges[:, 2])
    return MergeTree(tree.children, np.ldexp(tree.heights, exponent))


def _weighted(table: Array, weights: Array, linkage: str) -> MergeTree:
    count = len(weights)
    if linkage in ON_SQUARES:
        np.square(table, out=table)
    if linkage == "ward":
        for item, line in lines_of(table, count):
            later = weights[item + 1 :]
            line *= 2 * weights[item] * (later / (weights[item] + later))
    pairs, heights = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    nearest, bounds = np.empty(count, np.int64), np.empty(count)
    lance_williams(_BY_WEIGHT[linkage], table, weights, nearest, bounds, pairs, heights)
    return MergeTree.of_merges(pairs, np.sqrt(heights) if linkage in ON_SQUARES else heights)


# Single linkage, from a minimum spanning tree. Edges go by length and then by ends, so it is unique.


_STEPS = 256  # between two gatherings of the items that are still outside


def single_linkage(items: Summary) -> MergeTree:
    """Prim's algorithm: all pairs are measured, and none is kept."""
    ends, lengths = np.empty((len(items) - 1, 2), np.int64), np.empty(len(items) - 1)
    outside, newest = np.arange(1, len(items)), 0
    gaps, links = np.full(len(outside), np.inf), np.zeros(len(outside), np.int64)
    for step in range(len(lengths)):
        if step % _STEPS == 0:
            left = ~np.isnan(gaps)
            outside, gaps, links = outside[left], gaps[left], links[left]
            measure = items.measuring_to(outside)
        at = prim_step(measure(np.array([newest]))[0], newest, outside, gaps, links)
        newest = int(outside[at])
        ends[step], lengths[step], gaps[at] = (newest, links[at]), gaps[at], np.nan
    ends.sort(axis=1)
    order = np.lexsort((ends[:, 1], ends[:, 0], lengths))
    return MergeTree.of_merges(ends[order], lengths[order])


def single_linkage_of_graph(graph: Any, weights: Array) -> MergeTree:
    """Every stored entry is an edge. Pieces are joined at an infinite height, from the lightest up."""
    edges = sparse.coo_array(graph)
    upper = edges.row < edges.col
    low, high, lengths = edges.row[upper], edges.col[upper], edges.data[upper]
    order = np.lexsort((high, low, lengths))
    # Ranks stand in for lengths, since scipy takes a zero for no edge and settles ties in its own way.
    ranks = sparse.csr_array((np.arange(1.0, len(order) + 1), (low[order], high[order])), graph.shape)
    forest = csgraph.minimum_spanning_tree(ranks, overwrite=True)
    kept = order[np.sort(forest.data).astype(np.int64) - 1]
    _, pieces = csgraph.connected_components(forest, directed=False)
    firsts = np.unique(pieces, return_index=True)[1]
    firsts = firsts[np.lexsort((firsts, np.bincount(pieces, weights)))]
    pairs = np.column_stack([np.append(low[kept], firsts[:-1]), np.append(high[kept], firsts[1:])])
    return MergeTree.of_merges(pairs, np.append(lengths[kept], np.full(len(firsts) - 1, np.inf)))


# A table of counts as weighted profiles, in a space where their scatter is the table's X^2.


@dataclass(frozen=True)
class Counts(ColumnEncoding):
    """Reads a row as its shares, weighted by its total. A row of zeros has no values."""

    def read(self, table: Table) -> Table:
        return replace(table, form=replace(table.form, adapt=_Profiles(self.numeric, table.form.place)))


@dataclass(frozen=True)
class _Profiles:
    names: tuple[str, ...]
    place: str

    def __call__(self, block: Block) -> Block:
        counts = block.numeric.astype(np.float64)
        for row, column in np.argwhere(~((counts >= 0) & (counts <= LARGEST_WEIGHT)))[:1]:
            value = "a missing value" if np.isnan(counts[row, column]) else f"{counts[row, column]:g}"
            raise InputError(
                f"{self.place}: row {block.start + row} (counting from 0), column {self.names[column]}: "
                f"{value} is no count; metric 'chi2' takes numbers from 0 to {LARGEST_WEIGHT:g}"
            )
        totals = counts.sum(axis=1)
        counts /= np.where(totals > 0, totals, np.nan)[:, None]
        return replace(block, numeric=frozen(counts)).weighted(totals * block.row_weights)


def chi_square_space(profile: Profile) -> FeatureScaling:
    totals = profile.means * profile.weight
    return FeatureScaling(1 / np.sqrt(np.where(totals > 0, totals, profile.weight)), np.empty(0), ())


def counts_of(profiles: SampledRows, n_rows: int) -> Array:
    """The table again, from all of its rows that have a weight."""
    counts = np.zeros((n_rows, profiles.block.numeric.shape[1]))
    counts[profiles.rows] = profiles.block.numeric * profiles.block.weights[:, None]
    return counts


# Pooling the rows and the columns of a square table together, with the least loss of X^2 each time.


MAX_POOLED = 200  # the work grows with the fourth power
_TIED = 1e-12


def pooled_jointly(counts: Array) -> MergeTree:
    table, names = counts / counts.sum(), list(range(len(counts)))
    pairs, losses = [], []
    while len(table) > 1:
        loss = _losses(table)
        loss[np.tril_indices(len(table))] = np.inf
        a, b = divmod(int((loss <= loss.min() + _TIED * abs(loss.min())).argmax()), len(table))
        pairs.append((names[a], names.pop(b)))
        losses.append(max(loss[a, b], 0))
        table[a] += table[b]
        table[:, a] += table[:, b]
        table = np.delete(np.delete(table, b, axis=0), b, axis=1)
    return MergeTree.of_merges(pairs, np.sqrt(2 * np.array(losses)))


def _losses(table: Array) -> Array:
    """For each pair: in its two rows, in its two columns, and in the four cells where those cross."""
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    terms = _over(table**2, np.outer(rows, columns))
    pooled = _over(_corner(table) ** 2, np.add.outer(rows, rows) * np.add.outer(columns, columns))
    return np.asarray(_in_rows(table) + _in_rows(table.T) + _corner(terms) - pooled)


def _corner(cells: Array) -> Array:
    return np.asarray(np.add.outer(cells.diagonal(), cells.diagonal()) + cells + cells.T)


def _in_rows(table: Array) -> Array:
    """Ward's distance between two profiles, over the columns that are not the pair's own."""
    rows = table.sum(axis=1)
    points = _over(table, np.outer(rows, np.sqrt(table.sum(axis=0))))
    distances = np.empty(table.shape)
    for own, point in enumerate(points):
        squares = np.square(points - point)
        squares[:, own] = 0
        np.fill_diagonal(squares, 0)
        distances[own] = squares.sum(axis=1)
    return np.asarray(distances * _over(np.outer(rows, rows), np.add.outer(rows, rows)))


def _over(above: Array, below: Array) -> Array:
    """An empty row or column adds nothing."""
    return np.asarray(above / np.where(below > 0, below, np.inf))


# scipy holds two copies of all pairs, which for 10,000 rows take 0.8 GB. The other two ways hold none.
ALL_PAIRS = RowLimits(auto=10_000, exact=20_000)
NO_PAIRS = RowLimits(auto=20_000, exact=100_000)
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

    parameter_rules: ClassVar[dict[str, Constraint]] = TreeEstimator.parameter_rules | {
        "n_clusters": whole(1),
        "linkage": one_of(*LINKAGES),
        "metric": one_of(*METRICS),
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
        is_known = self.metric in EUCLIDEAN_METRICS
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
                and (self.pool_columns or self.input_kind() in matrix.PROXIMITIES)
            ),
        }
        for fault in filter(faults.get, faults):
            raise InputError(fault)

    def input_kind(self) -> str | None:
        if self.metric == "chi2":
            return matrix.COUNTS
        return super().input_kind() or (matrix.SIMILARITIES if self.affinity == "precomputed" else None)

    def matrix_limits(self) -> matrix.MatrixLimits:
        return matrix.MatrixLimits(sparse=None if self.linkage == "single" else 0)

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self.metric != "chi2":
            return super().encode_columns(dataset)
        for name in dataset.schema.categorical[:1]:
            raise InputError(
                f"{dataset.table.form.place}: column {name} holds categories, and metric 'chi2' takes "
                "counts; ignore it"
            )
        return Counts(dataset.schema), 0

    def _limits(self, columns: ColumnEncoding) -> RowLimits:
        is_euclidean = self.metric in EUCLIDEAN_METRICS
        needs_no_pairs = self.linkage == "single" or (self.linkage == "ward" and is_euclidean)
        limits = NO_PAIRS if needs_no_pairs else ALL_PAIRS
        return limits._replace(auto=ALL_PAIRS.auto) if columns.point_width > WIDE else limits

    def _merged(self, items: Summary) -> MergeTree:
        current_progress().begin("Merging clusters", None)
        entities = items.entities if isinstance(items, RowSummary) else None
        if self.linkage == "single":
            return single_linkage(items)
        is_narrow = entities and entities.centroids.shape[1] <= WIDE
        if self.linkage == "ward" and entities and (is_narrow or len(items) > ALL_PAIRS.auto):
            offsets = entities.centroids - entities.centroids[0]  # unlike the mean, a row keeps ties exact
            return ward_of_points(offsets * entities.context.scaling.point_factors, items.weights)
        table, is_squared = items.condensed(), self.squared or self.metric == "sqeuclidean"
        if self.linkage in ON_SQUARES and is_squared:
            np.sqrt(table, out=table)
        if self.linkage == "average" and is_squared and entities:
            spreads = entities.scatter / items.weights  # with these it is the mean over all pairs of rows
            for item, line in lines_of(table, len(items)):
                line += spreads[item] + spreads[item + 1 :]
        return linked(table, items.weights, self.linkage)

    def _pooled_jointly(self, table: Table, columns: ColumnEncoding) -> Plan[FitResult[AgglomerativeModel]]:
        count, width = table.n_rows, len(columns.numeric)
        if count != width or count > MAX_POOLED:
            raise InputError(
                f"{table.form.place}: pool_columns takes a square table of up to {MAX_POOLED} rows, and "
                f"this is {count:,} x {width:,}; leave out pool_columns, to pool the rows alone"
            )
        profile, profiles = yield from profile_and_sample(table, (), count, 0)
        counts = counts_of(profiles, count)
        used = np.flatnonzero(counts.any(axis=0) | counts.any(axis=1))
        items = of_entities(
            of_rows(MetricContext(self._space(profile), profile, modal=False), profiles),
            profiles.block,
            squared=False,
        )
        tree = pooled_jointly(counts[np.ix_(used, used)])
        return (yield from self._model_of(tree, columns).row_tree_result(items, used))

    def _model_of(
        self, tree: MergeTree, columns: ColumnEncoding, findings: Sequence[str] = ()
    ) -> AgglomerativeModel:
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

    def _space(self, profile: Profile) -> FeatureScaling:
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
