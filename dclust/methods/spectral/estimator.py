"""SpectralClustering clusters rows, or a matrix of similarities, by a normalized cut."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dclust.algorithms.micro_clusters import DEFAULT_COUNT, MicroClusters, RowLimits
from dclust.algorithms.summary import Representatives, RowSummary, summarize
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    ALGORITHM,
    MICRO_CLUSTERS,
    MISSING,
    POSITIVE,
    SCALE,
    SEED,
    Constraint,
    one_of,
    seed_of,
    whole,
)
from dclust.base.storage import record, stored
from dclust.base.summaries import REPRESENTATIVE_KEYS, SummaryModel, summary_size
from dclust.data import matrix
from dclust.data.matrix import SIMILARITIES, Matrix
from dclust.data.scaling import standardized
from dclust.engine.block import Array, Block
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.spectral.cuts import SPLITTING, Clustering, cut
from dclust.methods.spectral.graph import AffinityGraph, gaussian_graph, landmark_graph, neighbor_graph

# The cut of a matrix of similarities.


def cut_matrix(matrix: Matrix, count: int | None, rule: str, seed: int) -> tuple[Clustering, Array | None]:
    """Cut the graph of the entities that have a weight, and label any others by their strongest links.

    The diagonal only links the copies of an entity.
    """
    matrix.refuse_negative("the normalized cut")
    counted, whole = np.flatnonzero(matrix.weights), AffinityGraph(matrix.values, matrix.weights)
    values = whole.part(counted).links
    values = values / (values.max() or 1)  # a copy, at a scale where products do not underflow
    graph = AffinityGraph.of_copies(values, matrix.weights[counted], values.diagonal().copy())
    found = cut(graph, count, rule, seed)

    if not len(weightless := np.flatnonzero(matrix.weights == 0)):
        return found, None
    links = sparse.csr_array(matrix.values[weightless][:, counted])
    return found, np.where(np.diff(links.indptr), found.labels[links.argmax(axis=1).ravel()], -1)


MAX_DENSE = 10_000
LIMITS = {
    "nearest_neighbors": RowLimits(auto=10_000, exact=50_000),
    "rbf": RowLimits(auto=3000, exact=MAX_DENSE),
}
MAX_LANDMARKS = 5000


@record
class SpectralModel(SummaryModel):
    """The clusters of a graph's nodes, and the figures of its cut."""

    representatives: Representatives | None = stored(
        keys=REPRESENTATIVE_KEYS | {"points": "entities"}, default=None
    )
    representative_labels: Array | None = stored("entity_clusters", default=None)
    eigenvalues_: Array = stored("eigenvalues")
    normalised_cut_: float = stored("normalised_cut_")
    n_connected_components_: int
    gamma_: float | None = None
    assign_labels: str = stored(place="parameters")

    @property
    def normalized_cut_(self) -> float:
        return self.normalised_cut_

    @property
    def splits_in_two(self) -> bool:
        """Whether the graph was split again and again, so that the eigenvalues are those of the splits."""
        return self.assign_labels in SPLITTING


class SpectralClustering(Estimator[SpectralModel]):
    """Clusters of any shape, by the normalized cut of a graph that links similar rows.

    Parameters
    ----------
    n_clusters : int or "auto"
        "auto" splits until no part has a second eigenvalue of 1 or less. It needs "sweep" or "sign", and
        affinities between all pairs: "rbf" on the rows themselves, or a dense matrix.
    affinity : "nearest_neighbors", "rbf" or "precomputed"
        "rbf" is exp(-gamma x squared distance). "precomputed" takes a dense or sparse matrix of similarities.
    n_neighbors : int
        The other distinct rows that a row links to. On micro-clusters it links to half as many landmarks.
    gamma : float or None
        By default, one over the median squared distance to the last of those neighbors.
    assign_labels : "refined", "kmeans", "sweep" or "sign"
        "kmeans" is K-Means on K eigenvectors, and "refined" goes on from there to a lower cut. The others
        split in two again and again, at the best cut along the second eigenvector or at its 0.
    algorithm : "auto", "exact" or "scalable"
        "exact" makes the graph of the rows themselves, and "scalable" one of micro-clusters. "auto" is exact
        up to 10,000 rows, or 3,000 with "rbf".
    n_micro_clusters : int or "auto"
        "auto" is 1,000, or 20 for each cluster if that is more. At most 5,000.
    random_state : int, NumPy generator or None
    scale : "none", "zscore" or "range"
    missing : "partial" or "refuse"

    Attributes
    ----------
    labels_ : int32 array
        0 for the heaviest cluster, and -1 for a row with no values. NumPy for input in memory, else lazy.
    normalised_cut_ : float
        The sum over clusters of the share of their affinities that leave them.
    eigenvalues_ : array
        The K least of the normalized Laplacian; or 0 for each piece, then the second of each split.
    n_connected_components_ : int
    gamma_ : float
        With "rbf".
    algorithm_, n_micro_clusters_
        "exact" and 0, or "scalable" and their number.
    cluster_centers_, inertia_
        The clusters' means and the squared distances to them. Labels depend on neither.
    cluster_sizes_, n_clusters_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = SpectralModel

    parameter_rules: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1) | one_of("auto"),
        "affinity": one_of(*LIMITS, "precomputed"),
        "n_neighbors": whole(1),
        "gamma": POSITIVE | one_of(None),
        "assign_labels": one_of("refined", "kmeans", *SPLITTING),
        "algorithm": ALGORITHM,
        "n_micro_clusters": MICRO_CLUSTERS,
        "random_state": SEED,
        "scale": SCALE,
        "missing": MISSING,
    }

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        affinity: str = "nearest_neighbors",
        n_neighbors: int = 10,
        gamma: float | None = None,
        assign_labels: str = "refined",
        algorithm: str = "auto",
        n_micro_clusters: int | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.gamma = gamma
        self.assign_labels = assign_labels
        self.algorithm = algorithm
        self.n_micro_clusters = n_micro_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.gamma is not None and self.affinity != "rbf":
            raise InputError(f"gamma is given, but affinity is {self.affinity!r}; set affinity to 'rbf'")
        if self.affinity == "precomputed" and self.algorithm == "scalable":
            raise InputError(
                "algorithm is 'scalable', which needs features; for a large matrix, give a sparse one"
            )

    def _count(self, links_all_pairs: bool) -> int | None:
        if not isinstance(self.n_clusters, str):
            return int(self.n_clusters)
        if self.assign_labels not in SPLITTING or not links_all_pairs:
            raise InputError(
                "n_clusters is 'auto', which needs assign_labels 'sweep' or 'sign', and affinity 'rbf' with "
                "the exact algorithm or a dense matrix; give a number of clusters"
            )
        return None

    def matrix_limits(self) -> matrix.MatrixLimits:
        return matrix.MatrixLimits(dense=MAX_DENSE)

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return DEFAULT_COUNT * (len(columns.schema.columns) + 8)

    def input_kind(self) -> str | None:
        return SIMILARITIES if self.affinity == "precomputed" else None

    def _counts(self, data: FitInput) -> tuple[int | None, int | None]:
        """Return the number of clusters, or None if the stop rule decides; and of landmarks, if any."""
        if data.matrix is not None:
            return self._count(not data.matrix.is_sparse), None
        asked = None if isinstance(self.n_clusters, str) else self.n_clusters
        n_landmarks = summary_size(
            data, LIMITS[self.affinity], self.algorithm, self.n_micro_clusters, asked, MAX_LANDMARKS
        )
        return self._count(n_landmarks is None and self.affinity == "rbf"), n_landmarks

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        n_landmarks = self._counts(data)[1]
        size = n_landmarks or data.table.n_rows
        node_bytes = 24 * size if self.affinity == "rbf" else 2**15 if n_landmarks else 2**12
        return super().memory_needs(data)._replace(driver_bytes=size * node_bytes)

    def plan(self, data: FitInput) -> Plan[FitResult[SpectralModel]]:
        seed, (count, n_landmarks) = seed_of(self.random_state), self._counts(data)
        summary = yield from summarize(data, n_landmarks, seed, partial(standardized, scale=self.scale))
        gamma = weightless = None
        if isinstance(summary, RowSummary):
            clustering, gamma = self._cut(required(summary.entities), summary.sample, count, seed)
        else:
            clustering, weightless = cut_matrix(required(data.matrix), count, self.assign_labels, seed)
        model = SpectralModel(
            columns=data.columns,
            n_clusters_=clustering.n_clusters,
            findings=clustering.findings,
            eigenvalues_=clustering.eigenvalues,
            normalised_cut_=clustering.value,
            n_connected_components_=clustering.n_components,
            gamma_=gamma,
            assign_labels=self.assign_labels,
        )
        return model.summary_result(summary, clustering.labels, weightless)

    def _cut(
        self, entities: MicroClusters, sample: Block, count: int | None, seed: int
    ) -> tuple[Clustering, float | None]:
        """Link and cut the graph, and return the clustering and the gamma of a Gaussian affinity.

        Rows are taken in the order of their values, so that no shuffle changes how a tie falls.
        """
        current_progress().begin("Linking neighbors", None)
        order = entities.value_order if entities.is_exact else np.arange(len(entities))
        points, weights, gamma = entities.points[order], entities.weights[order], None
        if self.affinity == "rbf":
            graph, gamma = gaussian_graph(points, weights, self.n_neighbors, self.gamma)
        elif entities.is_exact:
            graph = neighbor_graph(points, weights, self.n_neighbors)
        else:
            graph = landmark_graph(entities, sample, self.n_neighbors)
        found = cut(graph, count, self.assign_labels, seed, points)
        return found._replace(labels=found.labels[np.argsort(order)]), None if gamma is None else float(gamma)
