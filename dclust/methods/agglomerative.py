"""Agglomerative clustering builds a tree by merging the two nearest clusters, again and again.

The seven linkages are those of Lance and Williams, on weighted representatives, with heights on scipy's
scale. Ward's linkage on points and single linkage need no matrix of distances. A contingency table is
clustered as row profiles, whose scatter is its X^2. See Mirkin, "Clustering: A Data Recovery Approach",
chapter 4.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dclust.algorithms.micro_clusters import RowLimits, distinct_rows_of
from dclust.algorithms.summary import (
    MatrixSummary,
    RowSummary,
    Summary,
    condensed_rows,
    summarize,
    summary_of,
)
from dclust.algorithms.trees import MergeTree
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import FitResult
from dclust.base.parameters import NOT_NEGATIVE, SWITCH, Constraint, one_of, refuse_too_few_rows, whole
from dclust.base.storage import record
from dclust.base.trees import TreeEstimator, TreeModel
from dclust.data import matrix
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import FeatureScaling
from dclust.distance.affinities import submatrix
from dclust.distance.catalog import EUCLIDEAN_METRICS, METRICS
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.per_row import Gather
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.engine.sampling import SampledRows
from dclust.engine.tasks import LARGEST_WEIGHT
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.kernels.agglomeration import AVERAGE, CENTROID, WARD, lance_williams, prim_step, ward_chain

# Each linkage, and what the height of a join means under it.
LINKAGES = {
    "ward": "the root of twice the scatter that it adds",
    "single": "the least dissimilarity between its two branches",
    "complete": "the greatest dissimilarity between its two branches",
    "average": "the mean dissimilarity between its two branches",
    "weighted": "the mean dissimilarity between its two branches, in which each earlier pair counts alike",
    "centroid": "the distance between the means of its two branches",
    "median": "the distance between the midpoints of its two branches",
}
ON_SQUARES = ("ward", "centroid", "median")  # the linkages that are defined on squared distances
_BY_WEIGHT = {"average": AVERAGE, "ward": WARD, "centroid": CENTROID}  # the linkages that depend on weights
_LIGHTEST = 1e-300  # the least weight, since the kernels divide by weights

_COMPACTION_STEPS = 256  # steps of Prim's algorithm between two compactions of the nodes outside the tree

MAX_POOLED = 200  # the most rows that are pooled jointly, since the work grows with their fourth power
_TIED = 1e-12  # losses that differ by less than this fraction are equal

# scipy holds two copies of all pairs, which for 10,000 rows take 0.8 GB. Single linkage and Ward's linkage on
# points hold none.
ALL_PAIRS = RowLimits(auto=10_000, exact=20_000)
NO_PAIRS = RowLimits(auto=20_000, exact=100_000)
WIDE = 64  # beyond this many columns, rows miss the CPU's cache, and storing all pairs is faster

# What scikit-learn's merging of neighbors takes.
_CONNECTED_LINKAGES = ("ward", "single", "complete", "average")
_CONNECTED_METRICS = ("euclidean", "manhattan", "cosine")
_CONNECTIVITY = Constraint(
    lambda value: callable(value) or hasattr(value, "shape") or isinstance(value, list),
    "a square matrix of the rows' neighbors, or a function that returns one",
)
_MEMORY = Constraint(
    lambda value: isinstance(value, str) or hasattr(value, "cache"), "a path, a joblib.Memory"
)


# The linkages of Lance and Williams.


def ward_of_points(points: Array, weights: Array) -> MergeTree:
    """Return Ward's tree of weighted points, by a nearest-neighbor chain that stores no distances."""
    count, weights = len(points), np.maximum(weights, _LIGHTEST)
    weight_terms = np.array([weights, 1 / weights, np.zeros(count)])
    pairs, costs = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    ward_chain(
        np.array(points.T, order="C"),
        weight_terms,
        np.empty((4, count), np.int64),
        np.empty(count),
        pairs,
        costs,
    )
    order = np.argsort(costs, kind="stable")
    return MergeTree.of_merges(pairs[order], np.sqrt(2 * costs[order]))


def linkage_tree(table: Array, weights: Array, linkage: str) -> MergeTree:
    """Return the tree of a condensed matrix of dissimilarities that are not squared. It is overwritten."""
    from scipy.cluster import hierarchy

    if not len(table):
        return MergeTree.of_merges([], [])
    exponent = np.frexp(table.max())[1]
    np.ldexp(table, -exponent, out=table)  # this changes no digit, and no square then overflows
    if linkage in _BY_WEIGHT and (weights != 1).any():
        tree = _weighted_tree(table, np.maximum(weights, _LIGHTEST), linkage)
    else:  # scipy takes no weights
        merges = hierarchy.linkage(table, linkage)
        tree = MergeTree(merges[:, :2].astype(np.int64), merges[:, 2])
    return MergeTree(tree.children, np.ldexp(tree.heights, exponent))


def _weighted_tree(table: Array, weights: Array, linkage: str) -> MergeTree:
    """Return the tree of weighted representatives, by the update formula of Lance and Williams."""
    count = len(weights)
    if linkage in ON_SQUARES:
        np.square(table, out=table)
    if linkage == "ward":
        for index, line in condensed_rows(table, count):
            later = weights[index + 1 :]
            line *= 2 * weights[index] * (later / (weights[index] + later))
    pairs, heights = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    nearest, bounds = np.empty(count, np.int64), np.empty(count)
    lance_williams(_BY_WEIGHT[linkage], table, weights, nearest, bounds, pairs, heights)
    return MergeTree.of_merges(pairs, np.sqrt(heights) if linkage in ON_SQUARES else heights)


def connected_tree(points: Array, connectivity: Any, linkage: str, metric: str) -> MergeTree:
    """Return the tree in which only clusters with neighboring rows merge. scikit-learn builds it."""
    from sklearn import cluster

    if len(points) == 1:
        return MergeTree.of_merges([], [])
    merging = cluster.AgglomerativeClustering(
        1,
        metric=metric,
        connectivity=connectivity,
        linkage=linkage,
        compute_full_tree=True,
        compute_distances=True,
    )
    try:
        merging.fit(points)
    except ValueError as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"connectivity cannot be used ({cause}); give a square matrix with a row and a column for each "
            "row of the input"
        ) from error
    return MergeTree(merging.children_.astype(np.int64), merging.distances_)


# Single linkage, from a minimum spanning tree. Edges are ordered by length and then by their ends, which
# makes that tree unique.


def single_linkage(summary: Summary) -> MergeTree:
    """Return the single-linkage tree by Prim's algorithm, which measures all pairs and stores none."""
    ends, lengths = np.empty((len(summary) - 1, 2), np.int64), np.empty(len(summary) - 1)
    outside, newest = np.arange(1, len(summary)), 0
    distances, links = np.full(len(outside), np.inf), np.zeros(len(outside), np.int64)
    for step in range(len(lengths)):
        if step % _COMPACTION_STEPS == 0:
            left = ~np.isnan(distances)
            outside, distances, links = outside[left], distances[left], links[left]
            measure_outside = summary.dissimilarities_to(outside)
        at = prim_step(measure_outside(np.array([newest]))[0], newest, outside, distances, links)
        newest = int(outside[at])
        ends[step], lengths[step], distances[at] = (newest, links[at]), distances[at], np.nan
    ends.sort(axis=1)
    order = np.lexsort((ends[:, 1], ends[:, 0], lengths))
    return MergeTree.of_merges(ends[order], lengths[order])


def single_linkage_of_graph(summary: MatrixSummary) -> MergeTree:
    """Return the single-linkage tree of a sparse matrix, in which every stored entry is an edge.

    Connected components are joined at an infinite height, from the lightest up.
    """
    graph = submatrix(summary.matrix.values, summary.entities)
    edges = sparse.coo_array(graph)
    upper = edges.row < edges.col
    low, high, lengths = edges.row[upper], edges.col[upper], summary.as_dissimilarities(edges.data[upper])
    order = np.lexsort((high, low, lengths))
    # Ranks stand in for lengths, since scipy takes a zero for no edge and settles ties in its own way.
    ranks = sparse.csr_array((np.arange(1.0, len(order) + 1), (low[order], high[order])), graph.shape)
    forest = csgraph.minimum_spanning_tree(ranks, overwrite=True)
    kept = order[np.sort(forest.data).astype(np.int64) - 1]
    _, components = csgraph.connected_components(forest, directed=False)
    firsts = np.unique(components, return_index=True)[1]
    firsts = firsts[np.lexsort((firsts, np.bincount(components, summary.weights)))]
    pairs = np.column_stack([np.append(low[kept], firsts[:-1]), np.append(high[kept], firsts[1:])])
    return MergeTree.of_merges(pairs, np.append(lengths[kept], np.full(len(firsts) - 1, np.inf)))


# A table of counts as weighted row profiles, scaled so that their scatter is the table's X^2.


@dataclass(frozen=True)
class Counts(ColumnEncoding):
    """Reads a row of counts as fractions of its total, weighted by that total. A row of zeros is missing."""

    def read(self, table: Table) -> Table:
        return replace(table, form=replace(table.form, adapt=_Profiles(self.numeric, table.form.place)))


@dataclass(frozen=True)
class _Profiles:
    """Turns a block of counts into row profiles, and refuses a value that is no count."""

    names: tuple[str, ...]
    place: str

    def __call__(self, block: Block) -> Block:
        counts = block.numeric.astype(np.float64)
        for row, column in np.argwhere(~((counts >= 0) & (counts <= LARGEST_WEIGHT)))[:1]:
            value = "a missing value" if np.isnan(counts[row, column]) else f"{counts[row, column]:g}"
            raise InputError(
                f"{self.place}: row {block.start + row} (counting from 0), column {self.names[column]}: "
                f"{value} is not a count; metric 'chi2' takes numbers from 0 to {LARGEST_WEIGHT:g}"
            )
        totals = counts.sum(axis=1)
        counts /= np.where(totals > 0, totals, np.nan)[:, None]
        return replace(block, numeric=frozen(counts)).weighted(totals * block.row_weights)


def chi_square_scaling(profile: Profile) -> FeatureScaling:
    """Return the scaling under which the Euclidean distance of row profiles is the chi-squared distance."""
    totals = profile.means * profile.weight
    return FeatureScaling.of_numbers(1 / np.sqrt(np.where(totals > 0, totals, profile.weight)))


def counts_of(profiles: SampledRows, n_rows: int) -> Array:
    """Rebuild the table of counts from the profiles of all its rows that have a weight."""
    counts = np.zeros((n_rows, profiles.block.numeric.shape[1]))
    counts[profiles.rows] = profiles.block.numeric * profiles.block.weights[:, None]
    return counts


# Pooling the rows and the columns of a square table together, with the least loss of X^2 each time.


def pooled_jointly(counts: Array) -> MergeTree:
    """Return the tree that pools the same two rows and columns at each step, losing the least X^2."""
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
    """Return the X^2 that pooling each pair would lose: in its rows, its columns, and where those cross."""
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    terms = _divide(table**2, np.outer(rows, columns))
    pooled = _divide(_corner(table) ** 2, np.add.outer(rows, rows) * np.add.outer(columns, columns))
    return np.asarray(_in_rows(table) + _in_rows(table.T) + _corner(terms) - pooled)


def _corner(cells: Array) -> Array:
    """Return, for each pair, the sum of the four cells where its rows and its columns cross."""
    return np.asarray(np.add.outer(cells.diagonal(), cells.diagonal()) + cells + cells.T)


def _in_rows(table: Array) -> Array:
    """Return Ward's distance between each two row profiles, over the columns that are not the pair's own."""
    rows = table.sum(axis=1)
    points = _divide(table, np.outer(rows, np.sqrt(table.sum(axis=0))))
    distances = np.empty(table.shape)
    for own, point in enumerate(points):
        squares = np.square(points - point)
        squares[:, own] = 0
        np.fill_diagonal(squares, 0)
        distances[own] = squares.sum(axis=1)
    return np.asarray(distances * _divide(np.outer(rows, rows), np.add.outer(rows, rows)))


def _divide(above: Array, below: Array) -> Array:
    """Divide, with 0 for a denominator of 0, so that an empty row or column adds nothing."""
    return np.asarray(above / np.where(below > 0, below, np.inf))


# The model and the estimator.


@record
class AgglomerativeModel(TreeModel):
    """A tree that was built by merging clusters."""

    height: str  # what the height of a join means, in words

    @property
    def height_name(self) -> str:
        return self.height

    @property
    def children_(self) -> Array:
        return self.tree.children.copy()

    @property
    def distances_(self) -> Array:
        return self.tree.heights.copy()

    def validated(self) -> Self:
        model = super().validated()
        return replace(model, columns=Counts(model.columns.schema)) if self.metric_ == "chi2" else model


class AgglomerativeClustering(TreeEstimator[AgglomerativeModel]):
    """Build a tree of clusters by merging the nearest two until one is left, and cut it into `n_clusters`.

    A large table is first summarized by micro-clusters, which become the leaves of the tree. `cut` gives any
    other number of clusters without a new fit.

    Parameters
    ----------
    n_clusters : int or None, default=8
        The number of clusters that the tree is cut into. It must be None if `distance_threshold` is given.
    linkage : {"ward", "single", "complete", "average", "weighted", "centroid", "median"}, default="ward"
        How the dissimilarity between two clusters is defined, as in `scipy.cluster.hierarchy.linkage`.
    metric : str, default="euclidean"
        The dissimilarity between rows. "euclidean" takes categories as `KMeans` does, and the other metrics
        of `KMedoids` are allowed too. With "chi2", `X` is a contingency table. With "precomputed", `X` is a
        matrix of dissimilarities, which may be sparse under single linkage.
    affinity : {None, "precomputed"}, default=None
        With "precomputed", `X` is a matrix of similarities. The linkages "ward", "centroid" and "median"
        do not allow this.
    squared : bool, default=None
        For the linkages "ward", "centroid" and "median": whether the dissimilarities are squared distances.
        It must be given with a precomputed matrix. By default, only the metric "sqeuclidean" is squared.
    pool_columns : bool, default=False
        For the metric "chi2" on a square table of up to 200 rows: whether merging two rows also merges the
        same two columns.
    algorithm : {"auto", "exact", "scalable"}, default="auto"
        "exact" merges the rows themselves. It takes up to 100,000 for single linkage and for Ward's linkage
        under the Euclidean distance, and otherwise 20,000. "scalable" merges micro-clusters, or sampled rows
        if the metric is not Euclidean. "auto" is exact up to 20,000 and 10,000 rows in those two cases, or
        up to fewer if the rows are wide.
    n_micro_clusters : int or "auto", default="auto"
        The number of micro-clusters. "auto" is 1,000, or 20 for each cluster if that is more.
    p : float, default=2
        The power of the metric "minkowski".
    column_weights : dict, default=None
        For "gower" and "hamming": the weights of some columns, by name or position. The others have 1.
    asymmetric : list or str, default=None
        For "gower" and "hamming": the two-valued columns that are left out of a pair in which both are 0.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of all random choices, such as the rows of a sample.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized before rows are compared.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is clustered by the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.
    distance_threshold : float, default=None
        The height at or above which clusters are not merged, which then decides their number. Equal rows
        always share a cluster. With it, `algorithm="auto"` takes as many rows exactly as "exact" does, unless
        they are wide.
    connectivity : array-like, sparse matrix or callable, default=None
        A square matrix that is not zero where two rows are neighbors, or a function that makes it from the
        rows. Only clusters with neighboring rows then merge. It takes up to 100,000 complete, numeric rows
        without weights, the first four linkages, and the metrics "euclidean", "manhattan" and "cosine". It is
        not saved with the model.
    compute_full_tree : bool or "auto", default="auto"
        It is there for code that was written for scikit-learn, and has no effect: the tree is always whole.
    compute_distances : bool, default=False
        It has no effect either, since `distances_` is always set.
    memory : str or joblib.Memory, default=None
        It has no effect either, and is not saved. `cut` gives another number of clusters without a new fit.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        The cluster of each row, or -1 for a row with no values.
    linkage_ : ndarray of shape (n_leaves - 1, 4)
        The tree, as scipy's `linkage` returns it. Its leaves are the rows that have a weight and a value, or
        else the micro-clusters.
    children_ : ndarray of shape (n_leaves - 1, 2)
        The two nodes of each merge, which are the first two columns of `linkage_`.
    distances_ : ndarray of shape (n_leaves - 1,)
        The height of each merge.
    n_leaves_ : int
        The number of leaves of the tree.
    leaf_rows_ : ndarray of shape (n_leaves,)
        The first row of each leaf.
    leaf_sizes_ : ndarray of shape (n_leaves,)
        The number of rows in each leaf.
    leaf_clusters_ : ndarray of shape (n_leaves,)
        The cluster of each leaf.
    leaf_labels_ : array of shape (n_samples,)
        The leaf of each row.
    metric_ : str
        The metric of the fit, or "precomputed" for a matrix.
    n_clusters_ : int
        The number of clusters.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows that have each label.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster, in the input's units. Only set after a fit on features.
    inertia_ : float
        The sum of the rows' squared Euclidean distances to those means. Only set after a fit on features.
    algorithm_ : {"exact", "scalable"}
        The algorithm that was used.
    n_micro_clusters_ : int
        The number of micro-clusters that the method ran on, or 0 if it ran on the rows themselves.
    n_passes_ : int
        The number of passes that the fit made over the input.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the columns, if the input has them.
    entity_names_ : ndarray of shape (n_samples,)
        The names of the entities of a precomputed matrix, if it has them.

    Notes
    -----
    **The tree.** Clusters are numbered by their first rows, so shuffled rows give other numbers. Ties break
    the same way each time, though not always as in SciPy. Ward's height is the root of twice the scatter that
    a merge adds. Under "centroid" and "median" a merge can be lower than the one before, which gives a Newick
    branch a negative length. `predict` gives a row the cluster of its nearest leaf. A saved model can be cut
    again, but holds `labels_` only if its leaves are single rows. The dendrogram shows up to 60 leaves or top
    branches. A run has the tree as ``tree/linkage.csv``, ``tree/leaves.csv`` and ``tree/tree.nwk``.

    **Large tables.** Beyond 64 columns "auto" is exact up to 10,000 rows, and beyond 800 up to fewer. It also
    uses a given `n_micro_clusters` if there are more rows than that. On micro-clusters, the heights of
    "ward", "centroid", and "average" with "sqeuclidean" are still those of all rows. The other linkages
    measure between the leaves' centers.

    **Missing values.** Under the Euclidean metrics, an exact fit fills them from the nearest complete row.
    The other metrics measure a pair on the columns that both rows have. If there are none, a missing value
    stands at its column's median or mode, as do those of the leaves in `predict`.

    **Matrices.** A similarity counts by how far it falls short of the greatest. A sparse matrix is a graph of
    its stored entries, whose pieces join at an infinite height, the smallest first. Matplotlib cannot draw
    that height, so cap it before calling SciPy's `dendrogram`.

    **Contingency tables.** Under "chi2", a row is read as its shares, weighted by its total, and a row of
    zeros gets the label -1. Ward's linkage then merges the rows that lose least of the chi-square statistic
    over the total count, and `inertia_` is that loss. With `pool_columns`, the heights give the loss of
    merging both rows and columns, while `inertia_` is still that of the rows.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", chapter 4.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import AgglomerativeClustering
    >>> X = np.array([[0.0], [1.0], [5.0], [7.0], [20.0]])
    >>> model = AgglomerativeClustering(2, linkage="single").fit(X)
    >>> model.labels_.tolist()
    [0, 0, 0, 0, 1]
    >>> model.cut(3).labels_.tolist()
    [0, 0, 1, 1, 2]
    >>> model.linkage_[:, 2].tolist()
    [1.0, 2.0, 4.0, 13.0]
    """

    model_class = AgglomerativeModel

    distance_threshold: float | None = None
    connectivity: Any = None
    compute_full_tree: bool | str = "auto"
    compute_distances = False
    memory: Any = None
    _added_parameters = (
        "distance_threshold",
        "connectivity",
        "compute_full_tree",
        "compute_distances",
        "memory",
    )
    parameter_constraints: ClassVar[dict[str, Constraint]] = TreeEstimator.parameter_constraints | {
        "n_clusters": whole(1) | one_of(None),
        "linkage": one_of(*LINKAGES),
        "metric": one_of(*METRICS),
        "affinity": one_of(None, "precomputed"),
        "squared": SWITCH | one_of(None),
        "pool_columns": SWITCH,
        "distance_threshold": NOT_NEGATIVE | one_of(None),
        "connectivity": _CONNECTIVITY | one_of(None),
        "compute_full_tree": SWITCH | one_of("auto"),
        "compute_distances": SWITCH,
        "memory": _MEMORY | one_of(None),
    }

    def __init__(
        self,
        n_clusters: int | None = 8,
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
        prepare: Any = None,
        distance_threshold: float | None = None,
        connectivity: Any = None,
        compute_full_tree: bool | str = "auto",
        compute_distances: bool = False,
        memory: Any = None,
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
        self.prepare = prepare
        self.distance_threshold = distance_threshold
        self.connectivity = connectivity
        self.compute_full_tree = compute_full_tree
        self.compute_distances = compute_distances
        self.memory = memory

    def check_parameters(self) -> None:
        super().check_parameters()
        on_squares, linkage = self.linkage in ON_SQUARES, f"linkage {self.linkage!r}"
        is_known = self.metric in EUCLIDEAN_METRICS
        is_connected = self.connectivity is not None
        faults = {
            "n_clusters and distance_threshold both say where to cut the tree; set n_clusters to None": (
                self.n_clusters is not None and self.distance_threshold is not None
            ),
            "n_clusters is None; give a number of clusters, or a distance_threshold": (
                self.n_clusters is None and self.distance_threshold is None
            ),
            f"connectivity does not go with {linkage}; use {', '.join(_CONNECTED_LINKAGES)}": (
                is_connected and self.linkage not in _CONNECTED_LINKAGES
            ),
            f"connectivity takes features; set metric to one of {', '.join(_CONNECTED_METRICS)}": (
                is_connected and (self.affinity or self.metric not in _CONNECTED_METRICS)
            ),
            "with connectivity, Ward's linkage needs the metric 'euclidean'; set linkage to 'average'": (
                is_connected and self.linkage == "ward" and self.metric != "euclidean"
            ),
            "algorithm is 'scalable', but connectivity is between single rows; leave out algorithm": (
                is_connected and self.algorithm == "scalable"
            ),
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
            "algorithm is 'scalable', which does not work with a precomputed matrix or with pool_columns; "
            "leave out algorithm": (
                self.algorithm == "scalable"
                and (self.pool_columns or self.input_kind() in matrix.PROXIMITIES)
            ),
        }
        for fault in filter(faults.get, faults):
            raise InputError(fault)

    def _is_saved(self, name: str, value: Any) -> bool:
        return name not in ("connectivity", "memory") and super()._is_saved(name, value)

    def _with_n_clusters(self, n_clusters: int) -> Self:
        other = super()._with_n_clusters(n_clusters)
        other.distance_threshold = None
        return other

    def copy_for_refit(self, seed: int) -> Self:
        if self.connectivity is not None and not callable(self.connectivity):
            raise InputError(
                "connectivity is a matrix, which cannot be applied to resampled rows; give a function that "
                "returns the matrix"
            )
        return super().copy_for_refit(seed)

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
        """Return how many rows this linkage takes as they are."""
        is_euclidean = self.metric in EUCLIDEAN_METRICS
        needs_no_pairs = self.linkage == "single" or (self.linkage == "ward" and is_euclidean)
        limits = NO_PAIRS if needs_no_pairs else ALL_PAIRS
        if self.distance_threshold is not None:  # it may well ask for clusters finer than micro-clusters
            return limits._replace(auto=limits.exact)
        return limits._replace(auto=ALL_PAIRS.auto) if columns.point_width > WIDE else limits

    def _merged(self, summary: Summary) -> MergeTree:
        """Return the tree of the representatives, by the fastest way that the linkage allows."""
        current_progress().begin("Merging clusters", None)
        micro_clusters = summary.micro_clusters if isinstance(summary, RowSummary) else None
        if self.linkage == "single":
            return single_linkage(summary)
        is_narrow = micro_clusters and micro_clusters.centroids.shape[1] <= WIDE
        if self.linkage == "ward" and micro_clusters and (is_narrow or len(summary) > ALL_PAIRS.auto):
            # Measured from a row, since the mean would break exact ties.
            offsets = micro_clusters.centroids - micro_clusters.centroids[0]
            return ward_of_points(offsets * micro_clusters.context.scaling.point_factors, summary.weights)
        table, is_squared = summary.condensed(), self.squared or self.metric == "sqeuclidean"
        if self.linkage in ON_SQUARES and is_squared:
            np.sqrt(table, out=table)
        if self.linkage == "average" and is_squared and micro_clusters:
            spreads = (
                micro_clusters.scatter / summary.weights
            )  # adding these gives the mean over all pairs of rows
            for index, line in condensed_rows(table, len(summary)):
                line += spreads[index] + spreads[index + 1 :]
        return linkage_tree(table, summary.weights, self.linkage)

    def _pooled_jointly(self, table: Table, columns: ColumnEncoding) -> Plan[FitResult[AgglomerativeModel]]:
        """Fit the tree that pools the rows and the columns of a square table together."""
        count, width = table.n_rows, len(columns.numeric)
        if count != width or count > MAX_POOLED:
            raise InputError(
                f"{table.form.place}: pool_columns takes a square table of up to {MAX_POOLED} rows, and "
                f"this is {count:,} x {width:,}; leave out pool_columns, to pool the rows alone"
            )
        profile, profiles = yield from profile_and_sample(table, (), count, 0)
        counts = counts_of(profiles, count)
        used = np.flatnonzero(counts.any(axis=0) | counts.any(axis=1))
        context = MetricContext(self._scaling(profile), profile, modal=False)
        summary = summary_of(distinct_rows_of(context, profiles), profiles.block, squared=False)
        tree = pooled_jointly(counts[np.ix_(used, used)])
        return (yield from self._model_of(tree, columns).row_tree_result(summary, used))

    def _connected(self, data: FitInput) -> Plan[FitResult[AgglomerativeModel]]:
        """Fit the tree in which only neighbors merge. Equal rows may lie apart, so each row is a leaf."""
        table = data.table
        if table.n_rows > NO_PAIRS.exact or table.weights is not None or data.columns.category_counts:
            raise InputError(
                f"{data.place}: connectivity takes up to {NO_PAIRS.exact:,} numeric rows without weights; "
                "leave it out, or give such rows"
            )
        refuse_too_few_rows(table, self.n_clusters or 1)
        summary = yield from summarize(data, None, 0, self._scaling, self.metric, (self.p, None, None))
        assert isinstance(summary, RowSummary)
        if summary.context.profile.n_missing.any():
            raise InputError(
                f"{data.place}: connectivity takes no missing values; fill them, or leave it out"
            )
        points = (yield Gather(attrgetter("numeric"))) * summary.context.scaling.factors
        current_progress().begin("Merging clusters", None)
        tree = connected_tree(points, self.connectivity, self.linkage, self.metric)
        model = self._model_of(tree, data.columns)
        return (yield from model.row_tree_result(summary, np.arange(len(points))))

    def _count_in(self, tree: MergeTree) -> int:
        """Return the number of clusters that the tree is cut into."""
        if self.distance_threshold is None:
            return int(self.n_clusters)
        # Under these two linkages a later merge may be lower. It is not made if an earlier one was too high.
        heights = (
            np.maximum.accumulate(tree.heights) if self.linkage in ("centroid", "median") else tree.heights
        )
        return int(np.count_nonzero(heights >= self.distance_threshold)) + 1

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
            n_clusters_=self._count_in(tree),
            findings=findings,
            tree=tree,
            metric_=self.metric,
            height=height,
        )

    def finds_any_shape(self) -> bool:
        return self.linkage == "single"

    def _scaling(self, profile: Profile) -> FeatureScaling:
        return chi_square_scaling(profile) if self.metric == "chi2" else super()._scaling(profile)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        limits = self._limits(data.columns)
        count = self._summary_size(data, limits) or data.table.n_rows
        holds_pairs = limits.exact == ALL_PAIRS.exact or (
            data.columns.point_width > WIDE and count <= ALL_PAIRS.auto
        )
        held = count * (9 * count * holds_pairs + 64 * data.columns.point_width)
        return super().memory_needs(data)._replace(driver_bytes=held)

    def plan(self, data: FitInput) -> Plan[FitResult[AgglomerativeModel]]:
        if self.pool_columns:
            return (yield from self._pooled_jointly(data.table, data.columns))
        if self.connectivity is not None:
            return (yield from self._connected(data))
        summary = yield from self._summarize(data, self._limits(data.columns))
        if isinstance(summary, MatrixSummary) and summary.matrix.is_sparse:
            tree = single_linkage_of_graph(summary)
        else:
            tree = self._merged(summary)
        findings = []
        if data.matrix is not None and (joins := int(np.isinf(tree.heights).sum())):
            findings = [
                f"The graph is in {joins + 1:,} pieces. The tree joins them last, at an infinite height, "
                "the smallest first."
            ]
        if self.distance_threshold is not None and isinstance(summary, RowSummary) and not summary.is_exact:
            findings = [
                f"distance_threshold was applied to {len(summary):,} groups of rows, not to single rows, so "
                "the cut is approximate and splits no group; raise n_micro_clusters for a finer one."
            ]
            warnings.warn(findings[0], DclustWarning, stacklevel=2)
        return (yield from self._model_of(tree, data.columns, findings).tree_result(summary))
