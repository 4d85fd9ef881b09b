"""HDBSCAN builds the hierarchy of dense regions at all densities, and keeps those that last longest."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.condensed_tree import CondensedTree, lambdas_of, memberships
from dclust.algorithms.partitions import clusters_of, members_of
from dclust.algorithms.reachability import Edges, NeighborGraph
from dclust.algorithms.spaces import Globe, as_distance
from dclust.algorithms.summary import MatrixSummary
from dclust.base.model import required
from dclust.base.parameters import NOT_NEGATIVE, POSITIVE, SWITCH, Constraint, one_of, whole
from dclust.data.centers import MetricContext
from dclust.data.matrix import Matrix
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.methods.density.estimator import LENGTH_ON_EARTH, SHARED_CONSTRAINTS, DensityEstimator
from dclust.methods.density.model import CONDENSED_NODE, HDBSCANModel, predictions_of
from dclust.methods.density.summaries import NEIGHBORS, DensitySummary, WeightedPoints
from dclust.wording import counted

# Chance alone makes a few micro-clusters denser than those around them. So a cluster must have this many of
# them, or else be this many times as dense as the region in which it ends.
MIN_MICRO_CLUSTERS, MIN_DENSITY_RATIO = 2 * NEIGHBORS, 4
MAX_MEDOID_POINTS = 4096  # of a cluster, among which its medoid is sought


class HDBSCAN(DensityEstimator[HDBSCANModel]):
    """Find dense clusters of any shape and of unequal densities, and label the other rows as noise.

    It has scikit-learn's parameters, and up to 100,000 rows gives its partition, apart from ties. Beyond that
    it runs on micro-clusters, and then judges each row by itself. Sizes always count rows, or their weights.

    Parameters
    ----------
    min_cluster_size : int, default=5
        The fewest rows in a cluster. It is the one parameter to set: the size of the smallest group that
        matters to you.
    min_samples : int, default=None
        A row's density is measured by the radius that holds this many rows, itself included. A larger number
        smooths the density more, and makes more noise. None takes `min_cluster_size`.
    cluster_selection_epsilon : float or str, default=0.0
        Clusters that are closer together than this distance are not told apart. Under "haversine" it is an
        angle in radians, or a length such as "500m", "2km" or "1mi".
    max_cluster_size : int, default=None
        A larger cluster gives way to its parts, under "eom".
    metric : str, default="euclidean"
        "euclidean", which also takes categories, "sqeuclidean", "cosine" and "haversine" are fast. Under the
        other metrics of `dclust.proximity`, such as "manhattan", "minkowski" and "gower", every pair is
        measured. "haversine" takes the columns that are named like lat and lon, or else two columns with the
        latitude first. With "precomputed", `X` is a dense or sparse matrix of distances.
    metric_params : dict, default=None
        "p" is the power of "minkowski". "unit" is "radians" or "degrees", for the coordinates of "haversine".
        By default those are radians, as in scikit-learn, and degrees if they are too large for that.
    alpha : float, default=1.0
        The distance between two rows is divided by this before it is compared with their core distances.
    algorithm : {"auto", "exact", "scalable", "brute", "kd_tree", "ball_tree"}, default="auto"
        "exact" runs on the rows themselves, and "scalable" on micro-clusters. "auto" is exact up to 100,000
        rows, if they have at most 8 million values and the rows times `min_samples` are at most 200 million.
        Where every pair is measured, it is exact up to 10,000 rows. scikit-learn's three names mean "auto".
    leaf_size : int, default=40
        Ignored, since it changes no result.
    n_jobs : int, default=None
        Ignored. `dclust.settings` sets the number of threads.
    cluster_selection_method : {"eom", "leaf"}, default="eom"
        "eom" takes the clusters that last longest as the density rises, by their excess of mass. "leaf" takes
        the smallest ones in the hierarchy, which are more and finer.
    allow_single_cluster : bool, default=False
        Whether the result may be a single cluster.
    store_centers : {"centroid", "medoid", "both"}, default=None
        Whether to compute `centroids_`, `medoids_` or both.
    copy : bool, default=True
        Ignored, since the input is never changed.
    n_clusters : int, default=None
        If it is given, the clusters are so many peaks of the density: those that rise highest above the
        valleys around them. There are fewer if the hierarchy has fewer. `cluster_selection_method`,
        `cluster_selection_epsilon` and `max_cluster_size` then do not apply.
    assign_noise : bool, default=False
        Whether each row of noise joins the cluster to which it is best connected, with the probability 0.
    n_micro_clusters : int or "auto", default="auto"
        The number of micro-clusters. More of them resolve smaller clusters and narrower gaps. "auto" grows
        with the rows, up to 262,144 for four columns or fewer and up to 8,192 for many.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the samples from which micro-clusters are made. The exact algorithm does not depend on it.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized before rows are compared.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is clustered by the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` stay in the input's
        columns and units.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        The cluster of each row, or -1 for noise and for a row with no values. Cluster 0 is the heaviest.
    probabilities_ : array of shape (n_samples,)
        How firmly each row belongs to its cluster: 1 in its densest part, less toward its edge, 0 for noise.
    cluster_persistence_ : ndarray of shape (n_clusters,)
        How distinct each cluster is, from 0 to 1: 1 minus the ratio of the distance at which it falls apart
        to the distance at which it joins another.
    condensed_tree_ : structured ndarray of shape (n_nodes,)
        The hierarchy, with the root first. Each node has its `parent`, its `birth` and `death` as 1 over a
        distance, its `size` and `size_at_death`, its `stability`, and its `cluster` if it is one, else -1.
    centroids_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster, weighted by the probabilities. Only set with `store_centers`.
    medoids_ : ndarray of shape (n_clusters, n_features)
        The row of each cluster that is nearest to its others, weighted in the same way, among up to 4,096 of
        its rows. Only set with `store_centers`.
    n_clusters_ : int
        The number of clusters, which is 0 if all rows are noise.
    n_noise_ : int
        The number of rows that have values but no cluster.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows that have each label.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster, in the input's units. It may lie outside the cluster, as a ring's does.
        Only set after a fit on features.
    inertia_ : float
        The sum of the clustered rows' squared Euclidean distances to those means. Only set after a fit on
        features, and not under "haversine".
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
    These things differ from scikit-learn, and all but the last hold for `DBSCAN` too:

    - Clusters are numbered from the heaviest.
    - A weight of 2 counts as two copies of the row, and a row of weight 0 is labeled like a new row.
    - A row with missing values is placed by the values that it has. There are no labels -2 and -3, and an
      infinite value is an error.
    - Fewer rows than `min_samples` are all noise, and no error.
    - A row of a sparse matrix always counts as its own neighbor, and the matrix need not be connected.
    - A metric cannot be a function; give a precomputed matrix.
    - `alpha` works in the same way under every metric, and there is no `dbscan_clustering`.

    On micro-clusters, densities are estimates. A cluster then needs 20 micro-clusters, or must be four times
    as dense as its surroundings. Their number does not depend on the memory.

    Under "haversine", degrees in columns without names such as lat and lon get a warning, and a coordinate
    out of range is an error. An angle in radians is kilometers divided by 6,371.

    If another package offers a method named "hdbscan" or "dbscan", the command and pipelines use that one.
    The classes `dclust.HDBSCAN` and `dclust.DBSCAN` are always dclust's.

    References
    ----------
    .. [1] R. Campello, D. Moulavi and J. Sander, "Density-based clustering based on hierarchical density
       estimates".
    .. [2] L. McInnes and J. Healy, "Accelerated hierarchical density based clustering".
    .. [3] M. Breunig, H.-P. Kriegel, P. Kröger and J. Sander, "Data bubbles: quality preserving performance
       boosting for hierarchical clustering".

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import HDBSCAN
    >>> angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    >>> ring = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> model = HDBSCAN(min_cluster_size=20, min_samples=3).fit(np.vstack([5 * ring, ring[::2], [[20, 20]]]))
    >>> model.cluster_sizes_.tolist(), model.n_noise_
    ([100, 50], 1)
    >>> model.predict([[0.0, 1.1], [0.0, 12.0]]).tolist()
    [1, -1]
    """

    model_class = HDBSCANModel
    _max_auto_rows, _distance_parameter = 100_000, "cluster_selection_epsilon"

    parameter_constraints: ClassVar[dict[str, Constraint]] = SHARED_CONSTRAINTS | {
        "min_cluster_size": whole(2),
        "min_samples": whole(1) | one_of(None),
        "cluster_selection_epsilon": NOT_NEGATIVE | LENGTH_ON_EARTH,
        "max_cluster_size": whole(1) | one_of(None),
        "alpha": POSITIVE,
        "cluster_selection_method": one_of("eom", "leaf"),
        "allow_single_cluster": SWITCH,
        "store_centers": one_of("centroid", "medoid", "both", None),
        "copy": SWITCH | one_of("warn"),
        "n_clusters": whole(1) | one_of(None),
        "assign_noise": SWITCH,
    }

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        cluster_selection_epsilon: float | str = 0.0,
        max_cluster_size: int | None = None,
        metric: str = "euclidean",
        metric_params: Mapping[str, Any] | None = None,
        alpha: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 40,
        n_jobs: int | None = None,
        cluster_selection_method: str = "eom",
        allow_single_cluster: bool = False,
        store_centers: str | None = None,
        copy: bool = True,
        *,
        n_clusters: int | None = None,
        assign_noise: bool = False,
        n_micro_clusters: int | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.min_cluster_size = min_cluster_size
        self.min_samples = min_samples
        self.cluster_selection_epsilon = cluster_selection_epsilon
        self.max_cluster_size = max_cluster_size
        self.metric = metric
        self.metric_params = metric_params
        self.alpha = alpha
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.cluster_selection_method = cluster_selection_method
        self.allow_single_cluster = allow_single_cluster
        self.store_centers = store_centers
        self.copy = copy
        self.n_clusters = n_clusters
        self.assign_noise = assign_noise
        self.n_micro_clusters = n_micro_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.store_centers and self.metric == "precomputed":
            raise InputError("store_centers needs features, which a precomputed matrix lacks; leave it out")

    @property
    def _min_samples(self) -> int:
        return int(self.min_samples or self.min_cluster_size)

    def _fit_points(self, points: WeightedPoints, context: MetricContext, **fields: Any) -> HDBSCANModel:
        space, cores = points.space, points.cores(self._min_samples)
        edges = points.spanning_tree(cores, self.alpha ** (1 / space.power)).measured(space.distances)
        guard: tuple[int, float] = (0, 1.0)
        if isinstance(points, DensitySummary):
            guard = MIN_MICRO_CLUSTERS, MIN_DENSITY_RATIO ** (space.power / points.dimension)
        tree = CondensedTree.of(edges, points.weights, self.min_cluster_size, *guard)
        model = self._model_of(tree, edges, points=points.search.points, extents=points.extents, **fields)
        return self._with_centers(model, points, context) if self.store_centers else model

    def _fit_matrix(self, matrix: Matrix, graph: NeighborGraph, **fields: Any) -> tuple[HDBSCANModel, Array]:
        summary = MatrixSummary.of(matrix)
        edges = graph.spanning_tree(graph.radii(summary.weights, self._min_samples), self.alpha)
        model = self._model_of(
            CondensedTree.of(edges, summary.weights, self.min_cluster_size), edges, **fields
        )
        # An entity of no weight is labeled as a new row would be. Any other is its own nearest.
        distances = np.asarray(
            matrix.values[np.arange(len(matrix)), summary.entities[summary.members]]
        ).ravel()
        lambdas = np.minimum(model.point_lambdas[summary.members], lambdas_of(distances / self.alpha))
        nearest = clusters_of(summary.members, required(model.point_labels))
        labels, probabilities = memberships(nearest, lambdas, model.thresholds, model.deaths)
        return model, predictions_of(nearest if self.assign_noise else labels, probabilities)

    def _model_of(self, tree: CondensedTree, edges: Edges, **fields: Any) -> HDBSCANModel:
        """Choose the clusters from the tree."""
        epsilon = 0.0 if self.n_clusters else as_distance(self.cluster_selection_epsilon)
        if self.n_clusters is None:
            chosen = tree.select(
                self.cluster_selection_method, epsilon, self.max_cluster_size, self.allow_single_cluster
            )
        else:
            chosen = tree.most_persistent(self.n_clusters)
        labels = tree.labels(chosen, epsilon)[0]
        # The root may be chosen, and yet be empty or too small.
        if labels.max() < 0 or tree.sizes[0] < self.min_cluster_size:
            chosen, labels = chosen[:0], np.full_like(labels, -1)
        nodes = np.empty(len(tree), CONDENSED_NODE)
        columns = (
            tree.parents,
            tree.births,
            tree.deaths,
            tree.sizes,
            tree.sizes_at_death,
            tree.stabilities,
            -1,
        )
        for name, values in zip(CONDENSED_NODE.names or (), columns, strict=True):
            nodes[name] = values
        nodes["cluster"][chosen] = np.arange(len(chosen))
        return HDBSCANModel(
            n_clusters_=len(chosen),
            findings=self._about_result(tree, len(chosen)),
            point_labels=edges.connected().spread(labels) if self.assign_noise else labels,
            point_lambdas=np.where(labels < 0, 0, tree.point_lambdas),
            thresholds=tree.thresholds(chosen, epsilon),
            deaths=tree.deaths[chosen],
            condensed_tree_=nodes,
            alpha=float(self.alpha),
            assign_noise=bool(self.assign_noise),
            **fields,
        )

    def _about_result(self, tree: CondensedTree, n_clusters: int) -> list[str]:
        """Return the finding that explains a result of no cluster or of one."""
        size = f"min_cluster_size ({self.min_cluster_size:,})"
        if self.n_clusters and 0 < n_clusters < self.n_clusters:
            peaks = counted(n_clusters, "peak")
            return [
                f"The density has only {peaks} with at least {size} rows, but n_clusters is "
                f"{self.n_clusters:,}; lower min_cluster_size."
            ]
        if n_clusters == 1:
            return [
                "There is a single cluster: no split of it lasts as the density rises. For more clusters, "
                f"lower {size}, or set cluster_selection_method to 'leaf'."
            ]
        if n_clusters:
            return []
        if len(tree) > 1:
            return [
                "All rows are noise, because max_cluster_size or cluster_selection_epsilon rules out every "
                "cluster; raise that limit."
            ]
        one = "" if self.allow_single_cluster else ", or set allow_single_cluster if they may be one cluster"
        return [
            "All rows are noise, because they never split into two dense groups that each reach "
            f"{size}; lower it{one}."
        ]

    def _with_centers(
        self, model: HDBSCANModel, points: WeightedPoints, context: MetricContext
    ) -> HDBSCANModel:
        """Return the model with the centroids or medoids that `store_centers` asks for."""
        labels, space, coordinates = required(model.point_labels), points.space, points.search.points
        strengths = (
            points.weights * memberships(labels, model.point_lambdas, model.thresholds, model.deaths)[1]
        )
        rows, clusters = context.points_at(points.rows), members_of(labels + 1)[1:]
        centroids, medoids = np.empty((2, model.n_clusters_, rows.shape[1]))
        for cluster, members in enumerate(clusters):
            members = members[strengths[members] > 0]
            centroids[cluster] = np.average(rows[members], axis=0, weights=strengths[members])
            if isinstance(space, Globe):
                total = (coordinates[members] * strengths[members, None]).sum(axis=0, keepdims=True)
                centroids[cluster, space.columns] = space.angles(total)[0]
            if self.store_centers != "centroid":
                members = members[:MAX_MEDOID_POINTS]  # the points are in a random order
                medoids[cluster] = rows[
                    members[_medoid(space.between, coordinates[members], strengths[members])]
                ]
        return replace(
            model,
            centroid_points=None if self.store_centers == "medoid" else centroids,
            medoid_points=None if self.store_centers == "centroid" else medoids,
        )


def _medoid(between: Callable[[Array, Array], Array], points: Array, weights: Array) -> int:
    """Return the point with the least weighted sum of distances to all."""
    tiles = (points[first : first + 256] for first in range(0, len(points), 256))
    return int(np.concatenate([(between(tile, points) * weights).sum(axis=1) for tile in tiles]).argmin())
