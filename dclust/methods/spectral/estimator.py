"""SpectralClustering clusters rows, or a matrix of similarities, by a normalized cut.

The estimator summarizes the rows, links the representatives in a graph (`graph.py`) and cuts it (`cuts.py`).
"""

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

MAX_DENSE = 10_000  # the most nodes in a dense graph
LIMITS = {
    "nearest_neighbors": RowLimits(auto=10_000, exact=50_000),
    "rbf": RowLimits(auto=3000, exact=MAX_DENSE),
}
MAX_LANDMARKS = 5000


def cut_matrix(matrix: Matrix, count: int | None, rule: str, seed: int) -> tuple[Clustering, Array | None]:
    """Cut the graph of the entities that have a weight, and label any others by their strongest links.

    The diagonal only links the copies of an entity. The result is the clustering, and the labels of the
    entities of no weight if there are any.
    """
    matrix.refuse_negative("the normalized cut")
    weighted, whole = np.flatnonzero(matrix.weights), AffinityGraph(matrix.values, matrix.weights)
    values = whole.subgraph(weighted).links
    values = values / (values.max() or 1)  # a copy, at a scale where products do not underflow
    graph = AffinityGraph.of_copies(values, matrix.weights[weighted], values.diagonal().copy())
    found = cut(graph, count, rule, seed)

    if not len(weightless := np.flatnonzero(matrix.weights == 0)):
        return found, None
    links = sparse.csr_array(matrix.values[weightless][:, weighted])
    return found, np.where(np.diff(links.indptr), found.labels[links.argmax(axis=1).ravel()], -1)


@record
class SpectralModel(SummaryModel):
    """The clusters of a graph's nodes, and the figures of its cut."""

    representatives: Representatives | None = stored(
        keys=REPRESENTATIVE_KEYS | {"points": "entities"}, default=None
    )
    representative_labels: Array | None = stored("entity_clusters", default=None)
    eigenvalues_: Array = stored("eigenvalues")
    normalized_cut_: float = stored("normalised_cut_")
    n_connected_components_: int
    gamma_: float | None = None
    assign_labels: str = stored(place="parameters")

    @property
    def normalised_cut_(self) -> float:
        """The older spelling of `normalized_cut_`, which is released."""
        return self.normalized_cut_

    @property
    def splits_in_two(self) -> bool:
        """Whether the graph was split again and again, so that the eigenvalues are those of the splits."""
        return self.assign_labels in SPLITTING


class SpectralClustering(Estimator[SpectralModel]):
    """Find clusters of any shape, by the normalized cut of a graph that links similar rows.

    The graph of a large table has micro-clusters as its nodes, which serve as landmarks for the rows.

    Parameters
    ----------
    n_clusters : int or "auto", default=8
        The number of clusters. "auto" splits until no cluster has a second eigenvalue of 1 or less. That
        needs `assign_labels` "sweep" or "sign", and affinities between all pairs: "rbf" on the rows
        themselves, or a dense matrix.
    affinity : {"nearest_neighbors", "rbf", "precomputed"}, default="nearest_neighbors"
        How rows are linked: each to its nearest neighbors, or all pairs by exp(-gamma d^2) for their
        distance d. With "precomputed", `X` is a dense or sparse matrix of similarities.
    n_neighbors : int, default=10
        The number of other distinct rows that a row is linked to. On micro-clusters, a row is linked to half
        as many landmarks.
    gamma : float, default=None
        The coefficient of "rbf". By default it is one over the median squared distance from a row to the
        last of its `n_neighbors` neighbors.
    assign_labels : {"refined", "kmeans", "sweep", "sign"}, default="refined"
        How eigenvectors become clusters. "kmeans" runs K-Means on the first K of them, and "refined" goes on
        from there to a lower cut. "sweep" and "sign" split in two again and again, at the best cut along the
        second eigenvector or where it changes sign.
    algorithm : {"auto", "exact", "scalable"}, default="auto"
        "exact" makes a graph of the rows themselves, and "scalable" one of micro-clusters. "auto" is exact
        up to 10,000 rows, or 3,000 with "rbf".
    n_micro_clusters : int or "auto", default="auto"
        The number of micro-clusters, at most 5,000. "auto" is 1,000, or 20 for each cluster if that is more.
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
        The cluster of each row, or -1 for a row with no values. Cluster 0 is the heaviest.
    normalized_cut_ : float
        The sum, over the clusters, of the fraction of their affinities that leave them.
    normalised_cut_ : float
        The older spelling of `normalized_cut_`.
    eigenvalues_ : ndarray of shape (n_clusters,)
        The smallest eigenvalues of the normalized Laplacian. Under "sweep" and "sign" they are a 0 for each
        connected component, and then the second eigenvalue of each cluster that was split.
    n_connected_components_ : int
        The number of connected components of the graph.
    gamma_ : float
        The gamma that was used. Only set if the affinity is "rbf".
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
    **The graph.** Under "nearest_neighbors", a row links to its neighbors by exp(-d / their mean d), where d
    is the squared Euclidean distance, and a pair has the mean of its two links. Equal rows are one node,
    whose copies are linked by 1 or by a matrix's diagonal. A missing value is taken from the nearest complete
    row, or from the means if under a tenth of the rows are complete. For another distance, pass similarities
    from `dclust.proximity` as a matrix; none may be negative.

    If the graph has more connected components than clusters, the lightest joins its nearest until they are
    few enough. Those of a matrix share the last cluster.

    **The cut.** "refined" takes the lower of two cuts: that of "kmeans", and one into 16 more parts that is
    merged down. In both it moves each border to where it cuts least. ``n_clusters="auto"`` stops only where
    all pairs in a cluster are linked about alike, so it suits small tables. A repeated eigenvalue, as of a
    ring or a grid, leaves a choice of cuts, which `random_state` makes.

    **Large tables.** "auto" is exact up to fewer rows beyond 800 columns, and uses a given `n_micro_clusters`
    if there are more rows than that. An exact fit with "rbf" holds three matrices, of 0.8 GB each at 10,000
    rows. `predict` gives a row the cluster of its nearest fitted row or micro-cluster.

    References
    ----------
    .. [1] J. Shi and J. Malik, "Normalized cuts and image segmentation".
    .. [2] A. Ng, M. Jordan and Y. Weiss, "On spectral clustering: analysis and an algorithm".
    .. [3] X. Chen and D. Cai, "Large scale spectral clustering with landmark-based representation".

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import SpectralClustering
    >>> angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    >>> ring = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> model = SpectralClustering(2).fit(np.vstack([5 * ring, ring[::2]]))
    >>> model.cluster_sizes_.tolist()
    [100, 50]
    >>> model.normalized_cut_
    0.0
    """

    model_class = SpectralModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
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
        prepare: Any = None,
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
        self.prepare = prepare

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.gamma is not None and self.affinity != "rbf":
            raise InputError(f"gamma is given, but affinity is {self.affinity!r}; set affinity to 'rbf'")
        if self.affinity == "precomputed" and self.algorithm == "scalable":
            raise InputError(
                "algorithm is 'scalable', which needs features; for a large matrix, give a sparse one"
            )

    def _count(self, links_all_pairs: bool) -> int | None:
        """Return the number of clusters, or None if the stop rule decides. Refuse "auto" where it cannot."""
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
        """Return the number of clusters (None for the stop rule) and of landmarks (None for all rows)."""
        if data.matrix is not None:
            return self._count(not data.matrix.is_sparse), None
        requested = None if isinstance(self.n_clusters, str) else self.n_clusters
        n_landmarks = summary_size(
            data, LIMITS[self.affinity], self.algorithm, self.n_micro_clusters, requested, MAX_LANDMARKS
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
            clustering, gamma = self._cut(required(summary.micro_clusters), summary.sample, count, seed)
        else:
            clustering, weightless = cut_matrix(required(data.matrix), count, self.assign_labels, seed)
        model = SpectralModel(
            columns=data.columns,
            n_clusters_=clustering.n_clusters,
            findings=clustering.findings,
            eigenvalues_=clustering.eigenvalues,
            normalized_cut_=clustering.value,
            n_connected_components_=clustering.n_components,
            gamma_=gamma,
            assign_labels=self.assign_labels,
        )
        return model.summary_result(summary, clustering.labels, weightless)

    def _cut(
        self, micro_clusters: MicroClusters, sample: Block, count: int | None, seed: int
    ) -> tuple[Clustering, float | None]:
        """Link and cut the graph, and return the clustering and the gamma of a Gaussian affinity.

        Rows are taken in the order of their values, so that no shuffle changes how a tie falls.
        """
        current_progress().begin("Linking neighbors", None)
        order = (
            np.lexsort(micro_clusters.centroids.T[::-1])
            if micro_clusters.is_exact
            else np.arange(len(micro_clusters))
        )
        points, weights, gamma = micro_clusters.points[order], micro_clusters.weights[order], None
        if self.affinity == "rbf":
            graph, gamma = gaussian_graph(points, weights, self.n_neighbors, self.gamma)
        elif micro_clusters.is_exact:
            graph = neighbor_graph(points, weights, self.n_neighbors)
        else:
            graph = landmark_graph(micro_clusters, sample, self.n_neighbors)
        found = cut(graph, count, self.assign_labels, seed, points)
        return found._replace(labels=found.labels[np.argsort(order)]), None if gamma is None else float(gamma)
