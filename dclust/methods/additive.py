"""Additive clustering explains similarities as a sum of overlapping clusters, each with an intensity."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear

from dclust.algorithms.addrem import SOME_SEEDS, Residual, memberships, tries_every_seed
from dclust.algorithms.similarity import Pilot, SimilarityGraph, communities, uniform
from dclust.base.model import FitResult, RowOutput, required
from dclust.base.parameters import NOT_NEGATIVE, SWITCH, Constraint, one_of
from dclust.base.storage import record, stored
from dclust.base.summaries import SimilarityEstimator, SummaryModel, most_similar
from dclust.engine.block import Array, Block, Table
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.settings import one_blas_thread
from dclust.io.column_encoding import FitInput
from dclust.wording import percent

# The additive model by least squares: a cluster at a time, and then all intensities at once.


DEPENDENT = 1e-12  # of the largest eigenvalue of the normal equations


class AdditiveSolution(NamedTuple):
    """a_ij = background + the intensities of the clusters that hold both i and j + e_ij."""

    background: float
    clusters: list[Array]  # the members of each
    intensities: Array
    contributions: Array  # as parts of the scatter, when each was extracted
    explained: float  # the part of the scatter that is not in e


def extracted(
    graph: SimilarityGraph, counts: range, least_contribution: float, disjoint: bool, every_seed: bool
) -> AdditiveSolution:
    """From a graph of the uniform criterion, whose shift is the background. `counts` bounds the clusters."""
    residual, scatter = Residual(replace(graph, averaged=True), every_seed), scatter_of(graph)
    # In a large sparse graph few neighbors share another, and a cluster that grows from one seed stalls.
    groups = None if every_seed else communities(graph)
    clusters, intensities, contributions = list[Array](), list[float](), list[float]()
    while len(clusters) < counts[-1] and residual.free.any():
        members, worth = residual.best_cluster(groups)
        size = graph.sizes[members].sum()
        contribution = (worth / size) ** 2 * (size**2 - graph.selves[members].sum()) / scatter
        if worth <= residual.graph.tie or (len(clusters) in counts and contribution < least_contribution):
            break
        clusters.append(members)
        intensities.append(worth / size)
        contributions.append(contribution)
        if disjoint:
            residual.free[members] = False
        else:
            residual.subtract(members, worth / size)
    if not clusters:  # no two are more alike than the background says
        clusters, intensities, contributions = [np.arange(len(graph))], [0.0], [0.0]
    equations = _Equations.of(graph, clusters)
    explained = 1 - equations.unexplained(np.array([graph.shift, *intensities]))
    return AdditiveSolution(graph.shift, clusters, np.array(intensities), np.array(contributions), explained)


def refitted(graph: SimilarityGraph, model: AdditiveSolution) -> AdditiveSolution:
    """With the best background and non-negative intensities for the same clusters."""
    equations = _Equations.of(graph, model.clusters)
    best = equations.solution()
    return model._replace(background=best[0], intensities=best[1:], explained=1 - equations.unexplained(best))


def scatter_of(graph: SimilarityGraph) -> float:
    """The sum of a^2 over the pairs of rows; 1 if that is 0."""
    w, links, pairs = graph.sizes, graph.links, graph.pairs()
    within = math.fsum((graph.loops[pairs > 0] / pairs[pairs > 0]) * graph.loops[pairs > 0])
    if sparse.issparse(links):
        cells = links.tocoo()
        squares = (cells.data / w[cells.row]) * (cells.data / w[cells.col])
        return within + float(squares[cells.row != cells.col].sum()) or 1.0
    rows = (np.delete((row / w[i]) * (row / w), i).sum() for i, row in enumerate(links))
    return within + math.fsum(rows) or 1.0


class _Equations(NamedTuple):
    """The normal equations, for the universal cluster and then the others."""

    shared_pairs: Array
    sums: Array  # a(S, S)
    scatter: float

    @classmethod
    def of(cls, graph: SimilarityGraph, clusters: list[Array]) -> "_Equations":
        z = memberships([np.arange(len(graph)), *clusters], len(graph))
        sizes, selves = ((z.T @ z.multiply(each[:, None])).toarray() for each in (graph.sizes, graph.selves))
        sums = np.asarray(z.T.multiply(z.T @ graph.links).sum(axis=1)).ravel()
        return cls(sizes**2 - selves, sums, scatter_of(graph))

    def unexplained(self, intensities: Array) -> float:
        fitted = (self.shared_pairs * intensities).sum(axis=1)
        return max(1 + math.fsum(intensities * (fitted - 2 * self.sums)) / self.scatter, 0)

    def solution(self) -> Array:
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


MAX_FOUND = 1000  # clusters, if no number is given
DEFAULT_CONTRIBUTION = 0.01
_SHARE = Constraint(lambda value: NOT_NEGATIVE.allows(value) and value <= 1, "a number from 0 to 1")


@record
class AdditiveModel(SummaryModel):
    """Clusters that may overlap. A row is in those that hold its nearest representative."""

    members: Array  # the representatives or entities of each cluster, one cluster after another
    member_counts: Array
    member_weights: list[float]  # of each cluster
    threshold_: float
    explained_: float
    intensities_: Array = stored(place="results")
    contributions_: Array = stored(place="results")
    gamma_: float | None

    @cached_property
    def holders(self) -> Any:
        """A sparse array of representatives x clusters that says which clusters hold each."""
        count = len(self.matrix.labels if self.matrix else required(self.representative_labels))
        members, counts = self.members, self.member_counts
        is_whole = len(counts) == self.n_clusters_ and counts.min() > 0 and counts.sum() == len(members)
        if not is_whole or members.min() < 0 or members.max() >= count:
            raise ValueError("its members are not those of its clusters")
        return memberships(np.split(members, counts.cumsum()[:-1]), count).astype(bool)

    def row_outputs(self) -> dict[str, RowOutput]:
        if self.matrix:
            return self._outputs(ByRowNumber(np.arange(len(self.matrix.labels))))
        return self._outputs(self.lookup.assign)

    def _outputs(self, assign: RowFunction) -> dict[str, RowOutput]:
        return {"memberships": RowOutput(_Memberships(assign, self.holders), np.bool_, self.n_clusters_)}

    def validated(self) -> Self:
        self.row_outputs()
        return super().validated()


class AdditiveClustering(SimilarityEstimator[AdditiveModel]):
    """Clusters that may overlap, each of which adds its intensity to the similarity of its members.

    Parameters
    ----------
    n_clusters : int or None
        The most clusters. There are fewer if no further one has a positive intensity.
    disjoint : bool
        Whether a cluster's members are taken out, so that no later one holds them.
    refit : bool
        Whether the intensities and the threshold are fitted again at the end, all at once.
    min_contribution : float or "auto"
        The least part of the similarities' scatter that a cluster after the first must explain. "auto" is
        0 if `n_clusters` is given; else 0.01, beyond as many clusters as the pilot for `gamma` found.
    threshold : float or None
        The similarity that all pairs have in the model. None is the mean, and 0 after Lapin.
    affinity, metric, gamma, lapin, n_micro_clusters, random_state, scale, missing
        As for `SimilarityClustering`.
    algorithm : "auto", "exact" or "scalable"
        The same for features; a matrix is always taken as it is. Every row is a seed up to 500 rows, or
        under "exact" up to 2,000.

    Attributes
    ----------
    memberships_ : bool array, rows x clusters
        NumPy for input in memory, else a Dask array.
    labels_ : int32 array
        The first cluster that holds the row. A row of features that is in none gets the cluster that is most
        similar to it on average; an entity of a matrix gets -1.
    intensities_, contributions_ : array
        Of each cluster. A contribution is a part of the sum of squared similarities, before any refit.
    explained_ : float
        The part of that sum which the whole model explains, with its threshold.
    threshold_, gamma_, algorithm_, n_micro_clusters_, n_clusters_, n_passes_, n_features_in_
    cluster_sizes_, cluster_centers_, inertia_ : of the partition that the labels make
    """

    model_class = AdditiveModel
    _keeps_fitted_rows = True

    parameter_rules: ClassVar[dict[str, Constraint]] = SimilarityEstimator.parameter_rules | {
        "disjoint": SWITCH,
        "refit": SWITCH,
        "min_contribution": _SHARE | one_of("auto"),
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

    def predict_memberships(self, X: Any) -> Any:
        """Rows x clusters: whether each holds the row. NumPy for input in memory, else a Dask array."""
        return self._memberships_of(self._table_of(X))

    @property
    def memberships_(self) -> Any:
        """Whether each cluster holds each of the fitted rows, computed on request."""
        if (model := self.get_model()).matrix:
            return model.holders.toarray()
        return self._memberships_of(self._fitted_table("memberships_", "predict_memberships"))

    def _gamma_from(self, tried: Pilot) -> float:
        """Members must be more alike than the modularity asks: with its width, only cores would be found."""
        return tried.gamma / 2

    def _memberships_of(self, table: Table) -> Any:
        output = self.get_model().row_outputs()["memberships"]
        return self._per_row(table, output.function, output.dtype, output.width)

    def plan(self, data: FitInput) -> Plan[FitResult[AdditiveModel]]:
        compared = yield from self._compare(data)
        similarities = compared.similarities
        graph = uniform(similarities.values, similarities.weights, self._threshold, similarities.is_own)
        most = self.n_clusters or MAX_FOUND
        if self.min_contribution == "auto":
            fewest, least = self.n_clusters or similarities.suggested or 1, DEFAULT_CONTRIBUTION
        else:
            fewest, least = 1, float(self.min_contribution)
        every_seed = tries_every_seed(graph, self.algorithm)
        found = extracted(graph, range(fewest, most + 1), least, bool(self.disjoint), every_seed)
        found = refitted(graph, found) if self.refit else found
        holders, weight = memberships(found.clusters, len(graph)).sum(axis=1), graph.sizes.sum()
        none, several = (percent(graph.sizes[rows].sum() / weight) for rows in (holders == 0, holders > 1))
        findings = [
            f"The additive model explains {percent(found.explained)} of the similarities' scatter; {several} "
            f"of the rows are in several clusters, and {none} in none."
        ]
        if holders.max() > 1:
            findings.append("A row's label is its first cluster, so one inside earlier ones shows as empty.")
        if not every_seed:
            findings.append(f"Each cluster is the best from {SOME_SEEDS} seeds and a few communities.")

        labels = _first_holders(found.clusters, len(graph))
        if data.matrix is not None:
            clusters = [np.flatnonzero(data.matrix.weights)[members] for members in found.clusters]
        else:
            clusters = [np.sort(compared.order[members]) for members in found.clusters]
            if len(outside := np.flatnonzero(labels < 0)):  # every row of features gets a label
                used, held = np.unique(labels[labels >= 0]), memberships(found.clusters, len(graph))
                labels[outside] = used[
                    most_similar(graph.links[outside] / graph.sizes, graph.sizes, held[:, used])
                ]
        model = AdditiveModel(
            columns=data.columns,
            n_clusters_=len(clusters),
            findings=findings,
            members=np.concatenate(clusters),
            member_counts=np.array([*map(len, clusters)]),
            member_weights=[float(graph.sizes[members].sum()) for members in found.clusters],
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
    """A row has those of its nearest item."""

    item_of: RowFunction
    held: sparse.csr_array  # items x clusters

    def __call__(self, block: Block) -> Array:
        flags = np.vstack([self.held.astype(bool).toarray(), np.zeros(self.held.shape[1], bool)])
        return np.asarray(flags[self.item_of(block)])  # a row with no values has item -1, the last


def _first_holders(clusters: list[Array], count: int) -> Array:
    labels = np.full(count, -1, np.int32)
    for number, members in reversed(list(enumerate(clusters))):
        labels[members] = number
    return labels
