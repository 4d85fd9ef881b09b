"""SpectralClustering."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from dclust.data.matrices import matrix as matrices
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.methods.base import Clusterer, Found
from dclust.methods.columns import Columns
from dclust.methods.matrices import Partition
from dclust.methods.micro.entities import Entities
from dclust.methods.micro.finding import entities_and_sample
from dclust.methods.micro.lookup import Lookup
from dclust.methods.micro.sizes import (
    ALGORITHM,
    MICRO_CLUSTERS,
    USUAL_COUNT,
    Limits,
    is_exact,
    micro_count,
)
from dclust.methods.micro.telling import sections_of
from dclust.methods.parameters import (
    MISSING,
    POSITIVE,
    SCALE,
    SEED,
    Rule,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.methods.spectral.affinities import gaussian_graph, landmark_graph, neighbour_graph
from dclust.methods.spectral.cutting import Clustering, cut
from dclust.methods.spectral.given import cut_matrix
from dclust.methods.spectral.sections import spectrum_section
from dclust.methods.spectral.splitting import SPLITTING
from dclust.methods.storage import Saved
from dclust.report.sections import Section

MOST_DENSE = 10_000
LIMITS = {"nearest_neighbors": Limits(auto=10_000, exact=50_000), "rbf": Limits(auto=3000, exact=MOST_DENSE)}
MOST_LANDMARKS = 5000


class SpectralClustering(Clusterer):
    """Clusters of any shape, by the normalised cut of a graph that links similar rows.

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
        By default, one over the median squared distance to the last of those neighbours.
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
        The K least of the normalised Laplacian; or 0 for each piece, then the second of each split.
    n_connected_components_ : int
    gamma_ : float
        With "rbf".
    algorithm_, n_micro_clusters_
        "exact" and 0, or "scalable" and their number.
    cluster_centers_, inertia_
        The clusters' means and the squared distances to them. Labels depend on neither.
    cluster_sizes_, n_clusters_, n_passes_, n_features_in_, feature_names_in_
    """

    _method = "spectral"
    _rules: ClassVar[dict[str, Rule]] = {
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

    def _check(self) -> None:
        super()._check()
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

    def _counts(self, table: Table, columns: Columns) -> tuple[int | None, int | None]:
        """Of clusters, None if the stop rule decides; and of landmarks, None for a fit on the rows."""
        exact = is_exact(self.algorithm, table, LIMITS[self.affinity], columns, self.n_micro_clusters)
        count = self._count(exact and self.affinity == "rbf")
        return count, None if exact else micro_count(self.n_micro_clusters, count, MOST_LANDMARKS)

    def _held_bytes(self, table: Table, columns: Columns) -> int:
        n_landmarks = self._counts(table, columns)[1]
        size = n_landmarks or table.n_rows
        return size * (24 * size if self.affinity == "rbf" else 2**15 if n_landmarks else 2**12)

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        table, seed = job.table, seed_of(self.random_state)
        refuse_too_few_rows(table, 1 if isinstance(self.n_clusters, str) else self.n_clusters)
        count, n_landmarks = self._counts(table, columns)
        entities, sample = yield from entities_and_sample(table, columns, self.scale, seed, n_landmarks)
        clustering = self._cut(entities, sample, count, seed)
        return entities.found(
            clustering.labels, clustering.n_clusters, clustering.results, eigenvalues=clustering.eigenvalues
        )

    def _cut(self, entities: Entities, sample: Block, count: int | None, seed: int) -> Clustering:
        """Rows are taken in the order of their values, so that no shuffle changes how a tie falls."""
        watcher().begin("Linking neighbours", None)
        order = entities.value_order if entities.is_exact else np.arange(len(entities))
        points, weights, chosen = entities.points[order], entities.weights[order], {}
        if self.affinity == "rbf":
            graph, gamma = gaussian_graph(points, weights, self.n_neighbors, self.gamma)
            chosen["gamma_"] = float(gamma)
        elif entities.is_exact:
            graph = neighbour_graph(points, weights, self.n_neighbors)
        else:
            graph = landmark_graph(entities, sample, self.n_neighbors)
        found = cut(graph, count, self.assign_labels, seed, points)
        return found._replace(labels=found.labels[np.argsort(order)], results=found.results | chosen)

    def _matrix_limits(self) -> matrices.Limits:
        return matrices.Limits(dense=MOST_DENSE)

    def _cluster_matrix(self, matrix: matrices.Matrix) -> Partition:
        count = self._count(not matrix.is_sparse)
        return cut_matrix(matrix, count, self.assign_labels, seed_of(self.random_state))

    def _adopt_matrix(self, state: Saved) -> None:
        self.eigenvalues_ = state.arrays["eigenvalues"]

    def _adopt(self, state: Saved) -> None:
        self.eigenvalues_, self.cluster_sizes_ = state.arrays["eigenvalues"], state.arrays["sizes"]
        self.n_clusters_ = len(self.cluster_sizes_)
        self._lookup = Lookup.of_saved(state.arrays, self._columns, self.n_clusters_)
        self.cluster_centers_ = self._columns.rows_of(state.arrays["points"], self._lookup.nearest.space)

    def _labeller(self) -> RowFunction:
        return self._lookup

    def _points(self) -> tuple[Space, Array]:
        return self._lookup.nearest.space, self._state.arrays["points"]

    def _sections(self) -> Sequence[Section]:
        results = self._state.description["results"]
        return [spectrum_section(results, self.eigenvalues_, self.assign_labels), *sections_of(results)]

    def _work_per_row(self, columns: Columns) -> int:
        return USUAL_COUNT * (len(columns.schema.columns) + 8)
