"""SimilarityClustering finds the partition with the greatest similarity within its clusters."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dclust.algorithms.addrem import divisive, one_by_one
from dclust.algorithms.micro_clusters import micro_count
from dclust.algorithms.partitions import heaviest_first
from dclust.algorithms.similarity import (
    CRITERIA,
    GraphSearch,
    Pilot,
    SimilarityGraph,
    agglomerative,
    communities,
    modularity,
    newman,
    searched,
    semi_average,
    uniform,
)
from dclust.base.model import FitResult
from dclust.base.parameters import POSITIVE, SWITCH, Constraint, one_of
from dclust.base.storage import record
from dclust.base.summaries import (
    MAX_AUTO,
    MAX_EXACT,
    Similarities,
    SimilarityEstimator,
    SummaryModel,
    most_similar,
)
from dclust.data.matrix import Matrix
from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import FitInput
from dclust.wording import counted


@record
class SimilarityModel(SummaryModel):
    """A partition by similarities, and the value of its criterion."""

    criterion_: str
    objective_: float
    modularity_: float | None
    threshold_: float | None
    gamma_: float | None


class SimilarityClustering(SimilarityEstimator[SimilarityModel]):
    """The partition with the most similarity inside its clusters, beyond what chance would put there.

    It takes features, or a dense or sparse matrix such as a graph, and finds the number of clusters itself.

    Parameters
    ----------
    n_clusters : int or None
    criterion : "auto", "modularity", "uniform" or "semi-average"
        A pair counts by its similarity less a part of the product of its degrees, or less `threshold`. The
        semi-average divides each cluster's sum by its size, as kernel K-Means does. "auto" is the modularity,
        unless a similarity is negative, none is positive, or there is a threshold.
    search : "agglomerative", "divisive" or "addrem"
    refine : bool
        Whether single rows then move, while that gains.
    threshold : float or None
        Of the uniform criterion. None is the mean similarity, and 0 after Lapin.
    resolution : float
        Of the modularity. Raising this or the threshold gives smaller clusters.
    affinity : "rbf", "linear" or "precomputed"
        exp(-gamma d^2), the product of centered rows, or X itself.
    metric : str
        The d of the Gaussian: "euclidean", which takes categories as K-Means does, or one of `KMedoids`.
    gamma : float or None
        By default, that of ten whose clusters have the highest silhouette in a pilot.
    lapin : bool
        Whether similarities become their Laplacian's pseudo-inverse, which follows clusters of any shape.
    algorithm : "auto", "exact" or "scalable"
        "exact" searches up to 20,000 rows themselves. "scalable" searches micro-clusters, and "auto" does so
        beyond 2,000 rows.
    n_micro_clusters : int or "auto"
    random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    labels_ : int32 array
        0 for the heaviest cluster.
    objective_ : float
        The criterion's value. From micro-clusters of features it is an estimate.
    modularity_ : float or None
        Newman's Q, under that criterion.
    criterion_, threshold_, gamma_ : those that were used, or None
    algorithm_, n_micro_clusters_, cluster_sizes_, n_clusters_, n_passes_, n_features_in_
    cluster_centers_, inertia_ : after a fit on features, the means and the squared distances to them
    """

    model_class = SimilarityModel

    parameter_rules: ClassVar[dict[str, Constraint]] = SimilarityEstimator.parameter_rules | {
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

    @property
    def _asked_criterion(self) -> str:
        """Under "auto", a threshold or a resolution says which."""
        if self.criterion != "auto":
            return self.criterion
        return "uniform" if self.threshold is not None else "modularity" if self.resolution != 1 else "auto"

    @property
    def _search(self) -> GraphSearch:
        if self.search == "addrem":
            return partial(one_by_one, algorithm=self.algorithm)
        return agglomerative if self.search == "agglomerative" else divisive

    def check_parameters(self) -> None:
        super().check_parameters()
        criterion = self._asked_criterion
        for name, default, owner in (("threshold", None, "uniform"), ("resolution", 1, "modularity")):
            if getattr(self, name) != default and criterion != owner:
                raise InputError(f"{name} is for the criterion {owner!r}, not {criterion!r}; leave it out")
        if criterion == "modularity" and (self.lapin or self.affinity == "linear"):
            raise InputError(
                f"{'lapin' if self.lapin else 'the inner product'} gives negative similarities, which the "
                "modularity does not allow; set criterion to 'uniform' or 'semi-average'"
            )

    def _gamma_from(self, tried: Pilot) -> float:
        """Under a narrow Gaussian the diagonal outweighs all else in a semi-average."""
        return tried.broad_gamma if self.criterion == "semi-average" else tried.gamma

    def _graph(self, similarities: Similarities) -> tuple[str, SimilarityGraph]:
        values, weights, is_own, _ = similarities
        criterion, has_negative = self._asked_criterion, values.min() < 0
        if criterion == "semi-average":
            return criterion, semi_average(values, weights, is_own)
        graph = uniform(values, weights, self._threshold, is_own)
        has_links = graph.links.max() > 0
        if criterion == "modularity" and not has_links:
            raise InputError(
                "no two rows have a similarity above 0, so no modularity; check the input, or lower gamma"
            )
        is_signed = has_negative or self.lapin or self.affinity == "linear"
        if criterion == "modularity" or (criterion == "auto" and has_links and not is_signed):
            return "modularity", modularity(graph, self.resolution)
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
        compared = yield from self._compare(data)
        similarities = compared.similarities
        criterion, graph = self._graph(similarities)
        count = self.n_clusters and min(self.n_clusters, len(graph))
        if graph.averaged and count is None:  # every split raises the semi-average
            count = similarities.suggested or int(communities(graph).max()) + 1
        labels, n_groups = searched(graph, self._search, count, max_groups or len(graph), bool(self.refine))
        labels = heaviest_first(labels, graph.sizes).astype(np.int32)

        objective = graph.worth(labels)
        quality = newman(graph, labels) if criterion == "modularity" else None
        reached = f"{objective:.6g}" + ("" if quality is None else f"; Newman's Q is {quality:.4f}")
        model = SimilarityModel(
            columns=data.columns,
            n_clusters_=int(self.n_clusters)
            if self.n_clusters and data.matrix is None
            else int(labels.max()) + 1,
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
        if self._asked_criterion == "modularity":
            matrix.refuse_negative("the modularity criterion")
        if (self.n_clusters or 1) > (count := int(np.count_nonzero(matrix.weights))):
            raise InputError(
                f"{matrix.place}: only {count:,} entities have a weight; ask for at most so many clusters"
            )
        is_small = self.algorithm == "auto" and self.n_micro_clusters == "auto" and count <= MAX_AUTO
        is_exact = is_small or self.algorithm == "exact"
        return count if is_exact else micro_count(self.n_micro_clusters, self.n_clusters, MAX_EXACT)


def _labels_of_weightless(matrix: Matrix, labels: Array) -> Array | None:
    """Return the most similar cluster of each entity of no weight. `labels` are those of the others."""
    weighted, others = np.flatnonzero(matrix.weights), np.flatnonzero(matrix.weights == 0)
    if not len(others):
        return None
    members = sparse.csr_array((np.ones(len(labels)), (weighted, labels)), (len(matrix), labels.max() + 1))
    return most_similar(matrix.values[others], matrix.weights, members)
