"""Additive clustering explains similarities as a sum of overlapping clusters, each with an intensity.

The model is fitted by least squares. `extract_clusters` finds one cluster at a time by AddRem, and
`refit_intensities` may then fit all intensities at once. See Mirkin, "Clustering: A Data Recovery Approach",
chapter 5.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear

from dclust.algorithms.addrem import N_SEEDS, Residual, memberships, tries_every_seed
from dclust.algorithms.similarity import PilotResult, SimilarityGraph, communities, uniform_graph
from dclust.base.model import FitResult, RowOutput, required
from dclust.base.parameters import FRACTION, SWITCH, Constraint, one_of
from dclust.base.similarities import SimilarityEstimator, most_similar
from dclust.base.storage import record, stored
from dclust.base.summaries import SummaryModel
from dclust.engine.block import Array, Block, Table
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.settings import one_blas_thread
from dclust.io.column_encoding import FitInput
from dclust.wording import percent

DEPENDENT = 1e-12  # the normal equations' eigenvalues below this fraction of the largest count as 0

MAX_CLUSTERS = 1000  # the most clusters that are extracted if no number is given
DEFAULT_CONTRIBUTION = 0.01


class AdditiveSolution(NamedTuple):
    """A fit of the model: a_ij = background + the intensities of the clusters that hold i and j + e_ij."""

    background: float
    clusters: list[Array]  # the members of each
    intensities: Array
    contributions: Array  # the fraction of the scatter that each explained when it was extracted
    explained: float  # the fraction of the scatter that the whole model explains


def extract_clusters(
    graph: SimilarityGraph, counts: range, min_contribution: float, disjoint: bool, every_seed: bool
) -> AdditiveSolution:
    """Extract clusters one at a time from a graph of the uniform criterion, whose shift is the background.

    `counts` is the range of the number of clusters. Once there are enough, extraction ends at a cluster that
    would contribute less than `min_contribution`.
    """
    residual, scatter = Residual(replace(graph, averaged=True), every_seed), scatter_of(graph)
    # In a large sparse graph few neighbors share another, and a cluster that grows from one seed stalls.
    groups = None if every_seed else communities(graph)
    clusters, intensities, contributions = list[Array](), list[float](), list[float]()
    while len(clusters) < counts[-1] and residual.free.any():
        members, score = residual.best_cluster(groups)
        size = graph.weights[members].sum()
        contribution = (score / size) ** 2 * (size**2 - graph.self_pairs[members].sum()) / scatter
        if score <= residual.graph.tie or (len(clusters) in counts and contribution < min_contribution):
            break
        clusters.append(members)
        intensities.append(score / size)
        contributions.append(contribution)
        if disjoint:
            residual.free[members] = False
        else:
            residual.subtract(members, score / size)
    if not clusters:  # no two are more alike than the background says
        clusters, intensities, contributions = [np.arange(len(graph))], [0.0], [0.0]
    equations = _Equations.of(graph, clusters)
    explained = 1 - equations.unexplained(np.array([graph.shift, *intensities]))
    return AdditiveSolution(graph.shift, clusters, np.array(intensities), np.array(contributions), explained)


def refit_intensities(graph: SimilarityGraph, model: AdditiveSolution) -> AdditiveSolution:
    """Return the solution with the best background and non-negative intensities for the same clusters."""
    equations = _Equations.of(graph, model.clusters)
    best = equations.solution()
    return model._replace(background=best[0], intensities=best[1:], explained=1 - equations.unexplained(best))


def scatter_of(graph: SimilarityGraph) -> float:
    """Return the sum of the squared similarities over all pairs of rows, or 1 if that is 0."""
    w, links, pairs = graph.weights, graph.links, graph.pairs()
    within = math.fsum((graph.loops[pairs > 0] / pairs[pairs > 0]) * graph.loops[pairs > 0])
    if sparse.issparse(links):
        cells = links.tocoo()
        squares = (cells.data / w[cells.row]) * (cells.data / w[cells.col])
        return within + float(squares[cells.row != cells.col].sum()) or 1.0
    rows = (np.delete((row / w[i]) * (row / w), i).sum() for i, row in enumerate(links))
    return within + math.fsum(rows) or 1.0


class _Equations(NamedTuple):
    """The normal equations for the intensities. The first is the background, a cluster of all rows."""

    shared_pairs: Array  # clusters x clusters: the number of pairs of rows that lie in both
    sums: Array  # the sum of the similarities within each cluster
    scatter: float

    @classmethod
    def of(cls, graph: SimilarityGraph, clusters: list[Array]) -> "_Equations":
        z = memberships([np.arange(len(graph)), *clusters], len(graph))
        sizes, self_pairs = (
            (z.T @ z.multiply(each[:, None])).toarray() for each in (graph.weights, graph.self_pairs)
        )
        sums = np.asarray(z.T.multiply(z.T @ graph.links).sum(axis=1)).ravel()
        return cls(sizes**2 - self_pairs, sums, scatter_of(graph))

    def unexplained(self, intensities: Array) -> float:
        """Return the fraction of the scatter that these intensities leave in the residuals."""
        fitted = (self.shared_pairs * intensities).sum(axis=1)
        return max(1 + math.fsum(intensities * (fitted - 2 * self.sums)) / self.scatter, 0)

    def solution(self) -> Array:
        """Return the least-squares intensities, of which only the background may be negative."""
        if not self.sums.any():
            return np.zeros(len(self.sums))
        units = np.sqrt(self.shared_pairs.diagonal())
        sums, lowest = self.sums / units, np.append(-np.inf, np.zeros(len(units) - 1))
        scale = np.abs(sums).max()
        with one_blas_thread():
            values, vectors = np.linalg.eigh(self.shared_pairs / np.outer(units, units))
            kept = values > DEPENDENT * values[-1]
            roots, axes = np.sqrt(values[kept]), vectors[:, kept].T
            best = lsq_linear(axes * roots[:, None], axes @ sums / roots / scale, (lowest, np.inf), "bvls").x
        return np.asarray(np.maximum(best, lowest) * scale / units)


@record
class AdditiveModel(SummaryModel):
    """Clusters that may overlap. A row is in those that hold its nearest representative."""

    members: Array  # the representatives or entities of each cluster, one cluster after another
    member_counts: Array
    member_weights: list[float]  # the weight sum of each cluster's members
    threshold_: float
    explained_: float
    intensities_: Array = stored(place="results")
    contributions_: Array = stored(place="results")
    gamma_: float | None

    @cached_property
    def holders(self) -> Any:
        """A sparse array, representatives x clusters, that says which clusters hold each representative."""
        count = len(self.matrix.labels if self.matrix else required(self.representative_labels))
        members, counts = self.members, self.member_counts
        is_whole = len(counts) == self.n_clusters_ and counts.min() > 0 and counts.sum() == len(members)
        if not is_whole or members.min() < 0 or members.max() >= count:
            raise ValueError("its members are not those of its clusters")
        return memberships(np.split(members, counts.cumsum()[:-1]), count).astype(bool)

    def row_outputs(self) -> dict[str, RowOutput]:
        if self.matrix:
            return self.outputs_from(ByRowNumber(np.arange(len(self.matrix.labels))))
        return self.outputs_from(self.lookup.assign)

    def outputs_from(self, assign: RowFunction) -> dict[str, RowOutput]:
        return {"memberships": RowOutput(_Memberships(assign, self.holders), np.bool_, self.n_clusters_)}

    def validated(self) -> Self:
        self.row_outputs()
        return super().validated()


class AdditiveClustering(SimilarityEstimator[AdditiveModel]):
    """Find clusters that may overlap, each of which adds its intensity to the similarity of its members.

    The input is a table of features, or a dense or sparse matrix of similarities. Clusters are extracted one
    at a time, so the first explain the most.

    Parameters
    ----------
    n_clusters : int, default=None
        The largest number of clusters. There are fewer if no further one has a positive intensity. By
        default, `min_contribution` decides.
    disjoint : bool, default=False
        Whether a cluster's members are taken out, so that no later cluster holds them.
    refit : bool, default=False
        Whether the intensities and the threshold are fitted again at the end, all at once.
    min_contribution : float or "auto", default="auto"
        Extraction ends at a cluster, other than the first, that explains less than this fraction of the sum
        of squared similarities. "auto" sets no such limit if `n_clusters` is given. Otherwise the limit is
        0.01, and if a pilot chose `gamma`, it applies only once there are as many clusters as that found.
    threshold : float, default=None
        The background similarity that the model gives to all pairs. By default it is the mean similarity,
        or 0 if `lapin` is true.
    affinity : {"rbf", "linear", "precomputed"}, default="rbf"
        The similarity of two rows: exp(-gamma d^2) for their distance d, or the inner product of the
        centered rows. With "precomputed", `X` is itself the matrix of similarities.
    metric : str, default="euclidean"
        The distance d of "rbf", as for `SimilarityClustering`.
    gamma : float, default=None
        The coefficient of "rbf". By default it is half of what the pilot of `SimilarityClustering` chooses.
    lapin : bool, default=False
        Whether to replace the similarities by the pseudo-inverse of their Laplacian (the Lapin transform).
    algorithm : {"auto", "exact", "scalable"}, default="auto"
        "exact" takes up to 20,000 rows of features as they are, and "scalable" runs on micro-clusters.
        "auto" is exact up to 2,000 rows. A matrix is always taken as it is. Every row is tried as the seed
        of a cluster if there are at most 500, or under "exact" at most 2,000.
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
    memberships_ : array of shape (n_samples, n_clusters)
        Whether each cluster holds each row: a NumPy array for input in memory, and otherwise a Dask array.
    labels_ : array of shape (n_samples,)
        The first cluster that holds each row. A row of features that is in none gets the cluster that is
        most similar to it on average, and such an entity of a matrix gets -1. The sizes, centers and
        inertia below are those of this partition.
    intensities_ : ndarray of shape (n_clusters,)
        What each cluster adds to the similarity of two of its members.
    contributions_ : ndarray of shape (n_clusters,)
        The fraction of the sum of squared similarities that each cluster explains, before any refit.
    explained_ : float
        The fraction of that sum which the whole model explains, including its threshold.
    threshold_ : float
        The background similarity of the model.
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
    `refit` keeps the intensities from being negative. Where there are too many rows to try each as a seed,
    the search starts from the 100 rows with the most similarity left, and from three communities. The limits
    of `lapin` are those of `SimilarityClustering`.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", section 5.3.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import AdditiveClustering
    >>> similarities = np.zeros((6, 6))
    >>> similarities[:3, :3] += 4
    >>> similarities[2:, 2:] += 1
    >>> model = AdditiveClustering(2, threshold=0, affinity="precomputed").fit(similarities)
    >>> model.memberships_.T.astype(int).tolist()
    [[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 1]]
    >>> model.intensities_.round(2).tolist()
    [4.0, 1.0]
    """

    model_class = AdditiveModel
    _keeps_fitted_rows = True

    parameter_constraints: ClassVar[dict[str, Constraint]] = SimilarityEstimator.parameter_constraints | {
        "disjoint": SWITCH,
        "refit": SWITCH,
        "min_contribution": FRACTION | one_of("auto"),
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        disjoint: bool = False,
        refit: bool = False,
        min_contribution: float | str = "auto",
        threshold: float | None = None,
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
        self.disjoint = disjoint
        self.refit = refit
        self.min_contribution = min_contribution
        self.threshold = threshold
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

    def predict_memberships(self, X: Any) -> Any:
        """Say which clusters hold each row. A row is in those that hold its nearest representative.

        Parameters
        ----------
        X : array-like, data frame or Dataset
            Rows with the columns of the fit.

        Returns
        -------
        array of shape (n_samples, n_clusters)
            Booleans: a NumPy array for input in memory, and otherwise a Dask array.
        """
        return self._memberships_of(self._table_of(X))

    @property
    def memberships_(self) -> Any:
        """Whether each cluster holds each of the fitted rows, computed on request."""
        if (model := self.get_model()).matrix:
            return model.holders.toarray()
        return self._memberships_of(self._fitted_table("memberships_", "predict_memberships"))

    def _gamma_from(self, trial: PilotResult) -> float:
        """Halve the pilot's gamma, under which this stricter criterion would find only clusters' cores."""
        return trial.gamma / 2

    def _memberships_of(self, table: Table) -> Any:
        output = self.get_model().row_outputs()["memberships"]
        return self._per_row(table, output.function, output.dtype, output.width)

    def plan(self, data: FitInput) -> Plan[FitResult[AdditiveModel]]:
        compared = yield from self._summarize(data)
        similarities = compared.similarities
        graph = uniform_graph(
            similarities.values, similarities.weights, self._threshold, similarities.may_overwrite
        )
        max_clusters = self.n_clusters or MAX_CLUSTERS
        if self.min_contribution == "auto":
            min_clusters, min_contribution = (
                self.n_clusters or similarities.pilot_clusters or 1,
                DEFAULT_CONTRIBUTION,
            )
        else:
            min_clusters, min_contribution = 1, float(self.min_contribution)
        every_seed = tries_every_seed(graph, self.algorithm)
        found = extract_clusters(
            graph, range(min_clusters, max_clusters + 1), min_contribution, bool(self.disjoint), every_seed
        )
        found = refit_intensities(graph, found) if self.refit else found
        holders, weight = memberships(found.clusters, len(graph)).sum(axis=1), graph.weights.sum()
        none, several = (percent(graph.weights[rows].sum() / weight) for rows in (holders == 0, holders > 1))
        findings = [
            f"The additive model explains {percent(found.explained)} of the similarities' scatter; {several} "
            f"of the rows are in several clusters, and {none} in none."
        ]
        if holders.max() > 1:
            findings.append(
                "A row's label is its first cluster, so a cluster that lies wholly inside earlier ones "
                "looks empty."
            )
        if not every_seed:
            findings.append(
                f"Each cluster is the best of those grown from {N_SEEDS} single rows and from a few groups "
                "of linked rows."
            )

        labels = _first_holders(found.clusters, len(graph))
        if data.matrix is not None:
            clusters = [np.flatnonzero(data.matrix.weights)[members] for members in found.clusters]
        else:
            clusters = [np.sort(compared.order[members]) for members in found.clusters]
            if len(outside := np.flatnonzero(labels < 0)):  # every row of features gets a label
                used, held = np.unique(labels[labels >= 0]), memberships(found.clusters, len(graph))
                values = graph.links[outside] / graph.weights
                labels[outside] = used[most_similar(values, graph.weights, held[:, used])]
        model = AdditiveModel(
            columns=data.columns,
            n_clusters_=len(clusters),
            findings=findings,
            members=np.concatenate(clusters),
            member_counts=np.array([*map(len, clusters)]),
            member_weights=[float(graph.weights[members].sum()) for members in found.clusters],
            threshold_=float(found.background),
            explained_=float(found.explained),
            intensities_=found.intensities,
            contributions_=found.contributions,
            gamma_=compared.gamma,
        )
        return model.summary_result(
            compared.summary, compared.in_summary_order(labels), weightless=np.array(-1)
        )

    def _explain_empty(self, model: AdditiveModel, empty: int) -> Iterator[str]:
        yield from ()  # a cluster that lies inside earlier ones labels no row, as the findings say


@dataclass(frozen=True)
class _Memberships:
    """Gives each row of a block the memberships of its representative."""

    assign: RowFunction
    held: sparse.csr_array  # representatives x clusters

    def __call__(self, block: Block) -> Array:
        flags = np.vstack([self.held.astype(bool).toarray(), np.zeros(self.held.shape[1], bool)])
        return np.asarray(flags[self.assign(block)])  # a row with no values has -1, and so the last line


def _first_holders(clusters: list[Array], count: int) -> Array:
    """Return the first cluster that holds each of `count` nodes, or -1 if none does."""
    labels = np.full(count, -1, np.int32)
    for number, members in reversed(list(enumerate(clusters))):
        labels[members] = number
    return labels
