"""SimilarityClustering finds the partition with the greatest similarity within its clusters.

The criteria, the agglomerative search and the refinement are in `dclust.algorithms.similarity`. This module
adds the semi-average criterion, the divisive search and the search by AddRem, and then the estimator. See
Mirkin, "Clustering: A Data Recovery Approach", chapter 5.
"""

import heapq
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from dclust.algorithms.addrem import Residual, tries_every_seed
from dclust.algorithms.lanczos import lanczos
from dclust.algorithms.micro_clusters import micro_cluster_count
from dclust.algorithms.partitions import by_first_row, heaviest_first
from dclust.algorithms.similarity import (
    GraphSearch,
    PilotResult,
    SimilarityGraph,
    communities,
    mean_similarity,
    merge_search,
    modularity_graph,
    multilevel_search,
    refined,
    uniform_graph,
    weighted_graph,
)
from dclust.base.model import FitResult
from dclust.base.parameters import POSITIVE, SWITCH, Constraint, one_of
from dclust.base.similarities import MAX_AUTO, MAX_EXACT, Similarities, SimilarityEstimator, most_similar
from dclust.base.storage import record
from dclust.base.summaries import SummaryModel
from dclust.data.matrix import Matrix
from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.engine.sampling import uniform
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import FitInput
from dclust.wording import counted

CRITERIA = ("modularity", "uniform", "semi-average")
LANCZOS_STEPS, RESTARTS = 48, 8  # Lanczos' method restarts after this many steps, at most this often
NEGLIGIBLE = 1e-9  # entries below this fraction of an eigenvector's largest count as 0
CONVERGED = 1e-12  # the residual that ends Lanczos' method, as a fraction of the largest eigenvalue


def semi_average_graph(values: Any, weights: Array, overwrite: bool = False) -> SimilarityGraph:
    """Return the graph of the semi-average criterion, in which a row is also paired with itself.

    Its shift changes no partition's rank, but guides the searches.
    """
    graph = weighted_graph(values, weights, np.zeros(len(weights)), overwrite)
    return replace(graph, shift=mean_similarity(graph), averaged=True)


def newman_q(graph: SimilarityGraph, labels: Array) -> float:
    """Return Newman's Q of a partition, given the graph of the modularity criterion with its resolution."""
    excess = graph.within(labels) - graph.shift * np.bincount(labels, graph.volumes) ** 2
    return math.fsum(excess) / math.fsum(graph.times(np.ones(len(graph))))


# The divisive search, which halves clusters along a leading eigenvector.


class _Split(NamedTuple):
    """A possible split of a cluster. Splits sort from the best to the worst."""

    loss: float  # in whole multiples of the graph's tie, so that the next field orders equal losses
    first: int  # the cluster's first node
    members: Array
    leaving: Array  # whether each member goes to the new cluster


def split_search(graph: SimilarityGraph, n_clusters: int | None, start: Array | None = None) -> Array:
    """Make the best split of a cluster while that gains, or until there are `n_clusters`."""
    labels = np.zeros(len(graph), np.int32) if start is None else start.copy()
    count, splits = int(labels.max()) + 1, list[_Split]()
    unexamined = [np.flatnonzero(labels == cluster) for cluster in range(count)]
    while n_clusters is None or count < n_clusters:
        for members in unexamined:
            if len(members) > 1:
                leaving, gain = _halved(graph.subgraph(members))
                heapq.heappush(splits, _Split(-round(gain / (graph.tie or 1)), members[0], members, leaving))
        if not splits or (n_clusters is None and splits[0].loss >= -1):
            break
        _, _, members, leaving = heapq.heappop(splits)
        labels[members[leaving]], count = count, count + 1
        unexamined = [members[leaving], members[~leaving]]
    return by_first_row(labels)


def _halved(graph: SimilarityGraph) -> tuple[Array, float]:
    """Split a graph by its leading eigenvector, and return whether each node leaves, and the gain.

    If the eigenvector puts all nodes on one side, the least attached node leaves alone.
    """
    side = _leading_side(graph)
    if not graph.averaged:
        side = _flipped(graph, side)
    if side.all() or not side.any():
        attachments = _to_others(graph, np.ones(len(graph)))
        side = np.arange(len(graph)) == (attachments <= attachments.min() + graph.tie).argmax()
    labels = side.astype(np.int32)
    if graph.averaged:
        labels = refined(graph, labels, 2)
    return labels == 1, graph.score(labels) - graph.score(np.zeros_like(labels))


def _to_others(graph: SimilarityGraph, z: Array) -> Array:
    """Return B z, where B is the matrix of shifted links without its diagonal."""
    u = graph.volumes
    return np.asarray(graph.times(z) - graph.loops * z - graph.shift * u * ((u * z).sum() - u * z))


def _leading_side(graph: SimilarityGraph) -> Array:
    """Return whether each node is on the positive side of the leading eigenvector.

    The eigenvector is that of the rows which the nodes stand for. The semi-average centers them first.
    """
    roots, within = np.sqrt(graph.weights), graph.loops - graph.shift * graph.pairs()

    def centered(vector: Array) -> Array:
        return vector - roots * ((roots * vector).sum() / graph.weights.sum()) if graph.averaged else vector

    def product(vector: Array) -> Array:
        z = centered(vector) / roots
        return centered((_to_others(graph, z) + within * z) / roots)

    vector = leading_eigenvector(product, len(graph))
    largest = vector[(np.abs(vector) >= np.abs(vector).max() * (1 - NEGLIGIBLE)).argmax()]
    return np.asarray(vector / largest > NEGLIGIBLE)


def _flipped(graph: SimilarityGraph, side: Array) -> Array:
    """Move the node that gains most to the other side, for as long as one gains."""
    z, u = np.where(side, 1.0, -1.0), graph.volumes
    pulls = _to_others(graph, z)
    for _ in range(4 * len(graph)):  # a limit, since rounding could keep a node going back and forth
        gains = -z * pulls
        if gains.max() <= graph.tie:
            break
        i = int((gains >= gains.max() - graph.tie).argmax())
        columns, values = graph.row(i)
        z[i], own = -z[i], pulls[i]
        pulls -= 2 * z[i] * graph.shift * u[i] * u
        pulls[columns] += 2 * z[i] * values
        pulls[i] = own
    return z > 0


def leading_eigenvector(product: Callable[[Array], Array], size: int) -> Array:
    """Return the eigenvector of a symmetric matrix's highest eigenvalue, given its product with a vector."""
    vector = uniform(0, "eigenvector", 0, size) - 0.5
    for _ in range(RESTARTS):
        scale = 0.0  # the largest entry of the tridiagonal matrix, since the highest eigenvalue may be 0
        for space in lanczos(product, vector, min(LANCZOS_STEPS, size), n_orthogonalizations=2):
            scale = max(scale, abs(space.diagonal[-1]), *space.off_diagonal[-2:-1])
            if space.off_diagonal[-1] <= CONVERGED * scale:
                break
        _, coordinates, residual = space.leading_pair()
        vector = space.vector_at(coordinates)
        if residual <= CONVERGED * scale:
            break
    return vector


# The search by AddRem.


def addrem_search(graph: SimilarityGraph, n_clusters: int | None, algorithm: str) -> Array:
    """Take the best cluster out of the nodes that are left, again and again, and return the labels.

    If `n_clusters` is given, merges or splits then bring the clusters to that number.
    """
    residual, labels = Residual(graph, tries_every_seed(graph, algorithm)), np.arange(len(graph))
    while residual.free.any():
        members, score = residual.best_cluster()
        if score <= graph.tie:
            break
        labels[members], residual.free[members] = members[0], False
    labels = by_first_row(labels)
    if n_clusters is None:
        return labels
    if labels.max() < n_clusters:
        return split_search(graph, n_clusters, labels)
    return np.asarray(merge_search(graph.contracted(labels), n_clusters)[labels])


# The model and the estimator.


@record
class SimilarityModel(SummaryModel):
    """A partition by similarities, and the value of its criterion."""

    criterion_: str
    objective_: float
    modularity_: float | None
    threshold_: float | None
    gamma_: float | None


class SimilarityClustering(SimilarityEstimator[SimilarityModel]):
    """Find the partition with the most similarity inside its clusters, beyond what chance would put there.

    The input is a table of features, or a dense or sparse matrix of similarities such as a graph. The method
    finds the number of clusters itself, unless one is given.

    Parameters
    ----------
    n_clusters : int, default=None
        The number of clusters. By default the search ends when no merge or split raises the criterion.
    criterion : {"auto", "modularity", "uniform", "semi-average"}, default="auto"
        What is maximized. "modularity" sums the similarities within clusters, each less an amount in
        proportion to the product of its two rows' degrees. "uniform" subtracts `threshold` instead.
        "semi-average" divides each cluster's sum by its size, as kernel K-Means does. "auto" is
        "modularity", unless a similarity is negative, none is positive, or `threshold` is given.
    search : {"agglomerative", "divisive", "addrem"}, default="agglomerative"
        Whether clusters are found by merging pairs, by splitting along an eigenvector, or one at a time.
    refine : bool, default=True
        Whether single rows then move between clusters, for as long as that raises the criterion.
    threshold : float, default=None
        What the uniform criterion subtracts from each similarity. A higher one gives smaller clusters. By
        default it is the mean similarity, or 0 if `lapin` is true.
    resolution : float, default=1.0
        The factor on what the modularity subtracts. A higher one gives smaller clusters.
    affinity : {"rbf", "linear", "precomputed"}, default="rbf"
        The similarity of two rows: exp(-gamma d^2) for their distance d, or the inner product of the
        centered rows. With "precomputed", `X` is itself the matrix of similarities.
    metric : str, default="euclidean"
        The distance d of "rbf". "euclidean" takes categories as `KMeans` does. The other metrics of
        `KMedoids` are allowed too, except "minkowski" and "sqeuclidean".
    gamma : float, default=None
        The coefficient of "rbf". By default a pilot clusters a few rows under about ten values, and chooses
        one whose clusters have a high silhouette.
    lapin : bool, default=False
        Whether to replace the similarities by the pseudo-inverse of their Laplacian (the Lapin transform),
        which lets clusters have any shape.
    algorithm : {"auto", "exact", "scalable"}, default="auto"
        "exact" searches the rows themselves, and takes up to 20,000. "scalable" searches micro-clusters.
        "auto" is exact up to 2,000 rows.
    n_micro_clusters : int or "auto", default="auto"
        The number of micro-clusters. "auto" is 1,000, or 20 for each cluster if that is more.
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

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        The cluster of each row. Cluster 0 is the heaviest.
    objective_ : float
        The value of the criterion. It is an estimate if the search ran on micro-clusters of features.
    modularity_ : float or None
        Newman's Q, if the criterion is the modularity.
    criterion_ : str
        The criterion that was used.
    threshold_ : float or None
        The threshold that was used, if the criterion is the uniform one.
    gamma_ : float or None
        The gamma that was used, if the affinity is "rbf".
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
    **The pilot** clusters up to 600 rows by modularity at each width. It takes the width with the best
    silhouette, and slightly favors about a dozen clusters and a number that holds over several widths. Given
    `n_clusters`, it takes the width that comes nearest to that. For "semi-average", `gamma` is 1 over the
    median squared distance. Every split raises that criterion, so without `n_clusters` it takes the number
    that the pilot finds, or where there is no pilot the number that "uniform" finds.

    **The searches.** Given `n_clusters`, "agglomerative" and "divisive" stop there, at a loss if need be, and
    "addrem" merges or splits at the end. The first clusters of "addrem" tend to be unions of several. Ties go
    to the first entity of a matrix, and to the lowest values among features. `objective_` sums over ordered
    pairs. `predict` gives a row of features the cluster of its nearest fitted row or micro-cluster.

    **Size.** A sparse matrix stays sparse, except under `lapin`, which takes up to 5,000 rows or
    micro-clusters. Under a metric that is not Euclidean, the micro-clusters are sampled rows.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", sections 5.1 and 7.4.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import SimilarityClustering
    >>> links = np.kron(np.eye(2), np.ones((3, 3))) - np.eye(6)  # two triangles
    >>> links[2, 3] = links[3, 2] = 1  # and a bridge between them
    >>> model = SimilarityClustering(affinity="precomputed").fit(links)
    >>> model.labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    >>> round(model.modularity_, 3)
    0.357
    """

    model_class = SimilarityModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = SimilarityEstimator.parameter_constraints | {
        "criterion": one_of("auto", *CRITERIA),
        "search": one_of("agglomerative", "divisive", "addrem"),
        "refine": SWITCH,
        "resolution": POSITIVE,
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        criterion: str = "auto",
        search: str = "agglomerative",
        refine: bool = True,
        threshold: float | None = None,
        resolution: float = 1.0,
        affinity: str = "rbf",
        metric: str = "euclidean",
        gamma: float | None = None,
        lapin: bool = False,
        algorithm: str = "auto",
        n_micro_clusters: int | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.criterion = criterion
        self.search = search
        self.refine = refine
        self.threshold = threshold
        self.resolution = resolution
        self.affinity = affinity
        self.metric = metric
        self.gamma = gamma
        self.lapin = lapin
        self.algorithm = algorithm
        self.n_micro_clusters = n_micro_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    @property
    def _requested_criterion(self) -> str:
        """The criterion that the parameters request. Under "auto", a threshold or a resolution decides."""
        if self.criterion != "auto":
            return self.criterion
        return "uniform" if self.threshold is not None else "modularity" if self.resolution != 1 else "auto"

    @property
    def _search(self) -> GraphSearch:
        if self.search == "addrem":
            return partial(addrem_search, algorithm=self.algorithm)
        return merge_search if self.search == "agglomerative" else split_search

    def check_parameters(self) -> None:
        super().check_parameters()
        criterion = self._requested_criterion
        for name, default, owner in (("threshold", None, "uniform"), ("resolution", 1, "modularity")):
            if getattr(self, name) != default and criterion != owner:
                raise InputError(f"{name} is for the criterion {owner!r}, not {criterion!r}; leave it out")
        if criterion == "modularity" and (self.lapin or self.affinity == "linear"):
            raise InputError(
                f"{'lapin' if self.lapin else 'the inner product'} gives negative similarities, which the "
                "modularity does not allow; set criterion to 'uniform' or 'semi-average'"
            )

    def _gamma_from(self, trial: PilotResult) -> float:
        """Take a broad kernel for the semi-average, since under a narrow one the diagonal dominates."""
        return trial.broad_gamma if self.criterion == "semi-average" else trial.gamma

    def _graph(self, similarities: Similarities) -> tuple[str, SimilarityGraph]:
        """Settle the criterion for these similarities, and return its name and its graph."""
        values, weights, may_overwrite, _ = similarities
        criterion, has_negative = self._requested_criterion, values.min() < 0
        if criterion == "semi-average":
            return criterion, semi_average_graph(values, weights, may_overwrite)
        graph = uniform_graph(values, weights, self._threshold, may_overwrite)
        has_links = graph.links.max() > 0
        if criterion == "modularity" and not has_links:
            raise InputError(
                "no two rows have a similarity above 0, so the modularity is undefined; check the input, "
                "or lower gamma"
            )
        is_signed = has_negative or self.lapin or self.affinity == "linear"
        if criterion == "modularity" or (criterion == "auto" and has_links and not is_signed):
            return "modularity", modularity_graph(graph, self.resolution)
        if graph.shift <= 0 and has_links and not has_negative and self.n_clusters is None:
            warnings.warn(
                "no similarity is below the threshold, so all rows that are linked form one cluster; raise "
                "threshold, or leave it out",
                DclustWarning,
                stacklevel=2,
            )
        return "uniform", graph

    def plan(self, data: FitInput) -> Plan[FitResult[SimilarityModel]]:
        max_groups = None if data.matrix is None else self._max_groups(data.matrix)
        compared = yield from self._summarize(data)
        similarities = compared.similarities
        criterion, graph = self._graph(similarities)
        count = self.n_clusters and min(self.n_clusters, len(graph))
        if graph.averaged and count is None:  # every split raises the semi-average
            count = similarities.pilot_clusters or int(communities(graph).max()) + 1
        labels, n_groups = multilevel_search(
            graph, self._search, count, max_groups or len(graph), bool(self.refine)
        )
        labels = heaviest_first(labels, graph.weights).astype(np.int32)

        objective = graph.score(labels)
        quality = newman_q(graph, labels) if criterion == "modularity" else None
        reached = f"{objective:.6g}" + ("" if quality is None else f"; Newman's Q is {quality:.4f}")
        n_clusters = self.n_clusters if self.n_clusters and data.matrix is None else labels.max() + 1
        model = SimilarityModel(
            columns=data.columns,
            n_clusters_=int(n_clusters),
            findings=[f"The {self.search} search brought the {criterion} criterion to {reached}."],
            criterion_=criterion,
            objective_=objective,
            modularity_=quality,
            threshold_=graph.shift if criterion == "uniform" else None,
            gamma_=compared.gamma,
        )
        if data.matrix is None:
            return model.summary_result(compared.summary, compared.in_summary_order(labels))
        if n_groups < len(graph):
            finding = f"The search ran on {counted(n_groups, 'micro-cluster')} of linked entities."
            model = replace(
                model, algorithm_="scalable", n_micro_clusters_=n_groups, findings=[finding, *model.findings]
            )
        return model.summary_result(compared.summary, labels, _labels_of_weightless(data.matrix, labels))

    def _max_groups(self, matrix: Matrix) -> int:
        """Check a precomputed matrix, and return into how many groups its entities may be gathered."""
        if self.algorithm == "exact" and len(matrix) > MAX_EXACT:
            raise InputError(
                f"{matrix.place}: the exact algorithm takes at most {MAX_EXACT:,} entities, and there are "
                f"{len(matrix):,}; set algorithm to 'scalable' or 'auto', which runs on micro-clusters"
            )
        if self._requested_criterion == "modularity":
            matrix.refuse_negative("the modularity criterion")
        if (self.n_clusters or 1) > (count := int(np.count_nonzero(matrix.weights))):
            raise InputError(
                f"{matrix.place}: only {count:,} entities have a weight; ask for at most so many clusters"
            )
        is_small = self.algorithm == "auto" and self.n_micro_clusters == "auto" and count <= MAX_AUTO
        is_exact = is_small or self.algorithm == "exact"
        return count if is_exact else micro_cluster_count(self.n_micro_clusters, self.n_clusters, MAX_EXACT)


def _labels_of_weightless(matrix: Matrix, labels: Array) -> Array | None:
    """Return the most similar cluster of each entity of no weight. `labels` are those of the others."""
    weighted, others = np.flatnonzero(matrix.weights), np.flatnonzero(matrix.weights == 0)
    if not len(others):
        return None
    members = sparse.csr_array((np.ones(len(labels)), (weighted, labels)), (len(matrix), labels.max() + 1))
    return most_similar(matrix.values[others], matrix.weights, members)
