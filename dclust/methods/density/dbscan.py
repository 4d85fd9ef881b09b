"""DBSCAN links the rows that have enough others within a given radius, and the rows that those reach."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dclust.algorithms.partitions import by_first_row, clusters_of, heaviest_first
from dclust.algorithms.reachability import NeighborGraph, enough
from dclust.algorithms.spaces import Globe, Space, as_distance
from dclust.base.model import required
from dclust.base.parameters import METRIC_CONSTRAINTS, POSITIVE, Constraint, one_of, whole
from dclust.data.centers import MetricContext
from dclust.data.matrix import Matrix, matrix_tiles
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Gather, RowFunction
from dclust.errors import DclustWarning, InputError
from dclust.methods.density.estimator import LENGTH_ON_EARTH, SHARED_CONSTRAINTS, DensityEstimator
from dclust.methods.density.model import DBSCANModel, predictions_of
from dclust.methods.density.summaries import DensitySummary, Extents, WeightedPoints
from dclust.transforms.fitted import EARTH_RADIUS
from dclust.wording import number

# A radius below that of the micro-clusters gets a warning, and one below this fraction of it is refused.
MIN_RESOLVED = 0.25
SUSPECT_ANGLE = 0.05  # 319 km. With coordinates in degrees, a greater eps was hardly meant as radians


class DBSCAN(DensityEstimator[DBSCANModel]):
    """Find clusters of any shape that reach a given density, and label the other rows as noise.

    It has scikit-learn's parameters, and up to 1,000,000 rows gives its partition. Beyond that it runs on
    micro-clusters, and then judges each row by itself. `min_samples` always counts rows, or their weights.

    Parameters
    ----------
    eps : float or str, default=0.5
        The radius of a row's neighborhood, after any scaling. Under "haversine" it is an angle in radians,
        whatever the unit of the coordinates, or a length such as "500m", "2km" or "1mi". On micro-clusters,
        an `eps` below their radius gets a warning, and one below a quarter of it an error.
    min_samples : int, default=5
        A row is a core row if its neighborhood holds this many rows, itself included. Core rows within `eps`
        of each other are in one cluster, with all rows in their neighborhoods.
    metric : str, default="euclidean"
        "euclidean", which also takes categories, "sqeuclidean", "cosine" and "haversine" are fast. Under the
        other metrics of `dclust.proximity`, such as "manhattan", "minkowski" and "gower", every pair is
        measured. "haversine" takes the columns that are named like lat and lon, or else two columns with the
        latitude first. With "precomputed", `X` is a dense or sparse matrix of distances.
    metric_params : dict, default=None
        "p" is the power of "minkowski". "unit" is "radians" or "degrees", for the coordinates of "haversine".
        By default those are radians, as in scikit-learn, and degrees if they are too large for that.
    algorithm : {"auto", "exact", "scalable", "brute", "kd_tree", "ball_tree"}, default="auto"
        "exact" runs on the rows themselves, and "scalable" on micro-clusters. "auto" is exact up to 1,000,000
        rows, if they have at most 8 million values and the rows times `min_samples` are at most 200 million.
        Where every pair is measured, it is exact up to 10,000 rows. scikit-learn's three names mean "auto".
    leaf_size : int, default=30
        Ignored, since it changes no result.
    p : float, default=None
        The power of "minkowski", from 1. None is 2.
    n_jobs : int, default=None
        Ignored. `dclust.settings` sets the number of threads.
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
        1 for a row in a cluster, and 0 for noise.
    is_core_ : array of shape (n_samples,)
        Whether each row is a core row. On micro-clusters it is an estimate.
    core_sample_indices_ : ndarray of shape (n_core_samples,)
        The numbers of the core rows. They are computed on request, and are not saved.
    components_ : ndarray of shape (n_core_samples, n_features)
        The core rows. They are read from the input on request, and are not saved. Under "cosine"
        they have unit length.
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
    The notes on `HDBSCAN` list the differences from scikit-learn, and say more about "haversine".

    References
    ----------
    .. [1] M. Ester, H.-P. Kriegel, J. Sander and X. Xu, "A density-based algorithm for discovering clusters
       in large spatial databases with noise".

    Examples
    --------
    >>> from dclust import DBSCAN
    >>> model = DBSCAN(eps=3, min_samples=2).fit([[1, 2], [2, 2], [2, 3], [8, 7], [8, 8], [25, 80]])
    >>> model.labels_.tolist()
    [0, 0, 0, 1, 1, -1]
    >>> places = [[-16.80, 179.999], [-16.80, -179.999], [-16.81, 179.999], [-18.14, 178.44]]
    >>> model = DBSCAN("2km", min_samples=2, metric="haversine", metric_params={"unit": "degrees"})
    >>> model.fit_predict(places).tolist()
    [0, 0, 0, -1]
    """

    model_class = DBSCANModel
    _max_auto_rows, _distance_parameter, _keeps_fitted_rows = 1_000_000, "eps", True

    parameter_constraints: ClassVar[dict[str, Constraint]] = SHARED_CONSTRAINTS | {
        "eps": POSITIVE | LENGTH_ON_EARTH,
        "min_samples": whole(1),
        "p": METRIC_CONSTRAINTS["p"] | one_of(None),
    }

    def __init__(
        self,
        eps: float | str = 0.5,
        *,
        min_samples: int = 5,
        metric: str = "euclidean",
        metric_params: Mapping[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = None,
        n_jobs: int | None = None,
        n_micro_clusters: int | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.metric = metric
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.p = p
        self.n_jobs = n_jobs
        self.n_micro_clusters = n_micro_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    @property
    def _min_samples(self) -> int:
        return int(self.min_samples)

    @property
    def _options(self) -> dict[str, Any]:
        return ({} if self.p is None else {"p": self.p}) | super()._options

    @property
    def core_sample_indices_(self) -> Array:
        if "is_core_" not in self.__dict__:
            raise AttributeError(
                "core_sample_indices_ is set by fit, and is not saved with the model; call fit"
            )
        return np.flatnonzero(np.asarray(self.__dict__["is_core_"]))

    @property
    def components_(self) -> Array:
        table, model = self._fitted_table("components_", "fit"), self.get_model()
        if model.centers is None:
            raise AttributeError("components_ are rows of features, which a precomputed matrix lacks")
        scaling = model.centers.scaling
        points_of = partial(scaling.points, fill=np.full(len(scaling.point_factors), np.nan))
        with self._single_pass(table) as executor:
            points = executor.reduce(Gather(partial(_core_points, model.predict_block, points_of)))
        return model.columns.rows_of(points, scaling)

    def _fit_points(self, points: WeightedPoints, context: MetricContext, **fields: Any) -> DBSCANModel:
        space, eps = points.space, as_distance(self.eps)
        is_core = np.isfinite(points.cores(self.min_samples, space.length(eps)))
        doubts = self._about_resolution(points, is_core) if isinstance(points, DensitySummary) else []
        ranks = _linked(points, is_core, space.length(eps), points.row_numbers)
        extents = points.extents and Extents(*(each[is_core] for each in points.extents))
        model = self._model_of(ranks, points=points.search.points[is_core], extents=extents, **fields)
        if model.n_clusters_:
            ranks[~is_core] = model.predictor()(points.rows.take(~is_core))
        findings = self._about_result(points, model.n_clusters_) + doubts + self._about_unit(space)
        return replace(_heaviest_first(model, ranks, points.weights)[0], findings=findings)

    def _fit_matrix(self, matrix: Matrix, graph: NeighborGraph, **fields: Any) -> tuple[DBSCANModel, Array]:
        entities, eps = np.flatnonzero(matrix.weights), as_distance(self.eps)
        is_core, ranks = np.zeros(len(matrix), bool), np.full(len(matrix), -1, np.int32)
        is_core[entities] = np.isfinite(graph.radii(matrix.weights[entities], self.min_samples, eps))
        ranks[entities] = _linked(graph, is_core[entities], eps, entities)
        model = self._model_of(ranks, **fields)
        model, labels = _heaviest_first(model, _earliest_within(matrix, ranks, eps), matrix.weights)
        model = replace(model, findings=self._about_result(None, model.n_clusters_))
        return model, predictions_of(labels, labels >= 0, is_core)

    def _model_of(self, ranks: Array, **fields: Any) -> DBSCANModel:
        """Return the model whose clusters are numbered by the ranks of the core points."""
        count = int(ranks.max()) + 1
        return DBSCANModel(
            n_clusters_=count,
            point_labels=ranks[ranks >= 0],
            ranks=np.arange(count),
            eps=as_distance(self.eps),
            min_samples=self._min_samples,
            **fields,
        )

    def _shown(self, space: Space, length: float) -> str:
        """Return a length as the value of eps that stands for it."""
        distance = float(space.distances(np.array([length]))[0])
        return (
            f"'{number(distance * EARTH_RADIUS).replace(',', '')}km'"
            if isinstance(space, Globe)
            else f"{distance:.2g}"
        )

    def _about_resolution(self, summary: DensitySummary, is_core: Array) -> list[str]:
        """Warn if eps is below the radius of the micro-clusters that matter, and refuse it if far below."""
        # If none is dense, it is those with enough rows that could hide a cluster.
        matter = is_core if is_core.any() else summary.weights >= enough(self.min_samples)
        if not matter.any():
            return []
        radii, length = summary.radii[matter], summary.space.length(as_distance(self.eps))
        median = np.quantile(radii, 0.5, weights=summary.weights[matter], method="inverted_cdf")
        if length >= median:
            return []
        remedy = (
            f"give an eps of {self._shown(summary.space, 1.1 * median)} or more, raise n_micro_clusters from "
            f"{len(summary.weights):,}, or set algorithm to 'exact'"
        )
        if length < MIN_RESOLVED * median:
            raise InputError(
                f"eps is {self.eps!r}, which is too small for the micro-clusters to resolve; {remedy}"
            )
        doubt = (
            f"eps ({self.eps!r}) is smaller than the micro-clusters, so they cannot resolve narrow gaps and "
            f"tiny clusters; {remedy}."
        )
        warnings.warn(doubt, DclustWarning, stacklevel=2)
        return [doubt]

    def _about_unit(self, space: Space) -> list[str]:
        """Return the finding that says what eps measures, where that is easily mistaken."""
        if self.scale != "none":
            unit = "standard deviations" if self.scale == "zscore" else "ranges"
            return [f"eps is measured in the columns' {unit}; for their own units, set scale to 'none'."]
        if not isinstance(space, Globe) or isinstance(self.eps, str):
            return []
        finding = (
            f"eps ({self.eps:g}) is an angle in radians, which is {number(self.eps * EARTH_RADIUS)} km on "
            "the Earth; it may also be given as a length, such as '500m' or '2km'."
        )
        if space.unit == "degrees" and self.eps >= SUSPECT_ANGLE:
            warnings.warn(finding, DclustWarning, stacklevel=2)
        return [finding]

    def _about_result(self, points: WeightedPoints | None, n_clusters: int) -> list[str]:
        """Return the finding that explains a result of no cluster or of one."""
        if n_clusters == 1:
            return [f"There is a single cluster: eps ({self.eps!r}) links all core rows. For more, lower it."]
        if n_clusters:
            return []
        finding = (
            f"All rows are noise, because none has min_samples ({self.min_samples:,}) rows within eps "
            f"({self.eps!r}); raise eps, or lower min_samples."
        )
        if points is not None and np.isfinite(usual := np.median(points.cores(self.min_samples))):
            finding += (
                f" At an eps of {self._shown(points.space, usual)}, about half of the rows would have that "
                "many."
            )
        return [finding]


def _linked(
    graph: NeighborGraph | WeightedPoints, is_core: Array, radius: float, row_numbers: Array
) -> Array:
    """Return the cluster of each core point, and -1 for the others. They are ranked by their first rows."""
    components = graph.spanning_tree(np.where(is_core, 0, np.inf), limit=radius).components()
    ranks, cores = np.full(len(is_core), -1, np.int32), np.flatnonzero(is_core)
    if len(cores):
        cores = cores[np.argsort(row_numbers[cores])]
        ranks[cores] = by_first_row(components[cores])
    return ranks


def _earliest_within(matrix: Matrix, ranks: Array, eps: float) -> Array:
    """Return, for each entity, the least rank of a core entity within eps of it, or -1."""
    offered = np.where(ranks < 0, len(matrix), ranks)
    earliest = offered.copy()
    if matrix.is_sparse:
        pairs = sparse.coo_array(matrix.values)
        np.minimum.at(earliest, pairs.row[pairs.data <= eps], offered[pairs.col[pairs.data <= eps]])
    else:
        for rows in matrix_tiles(len(matrix)):
            earliest[rows] = np.where(matrix.values[rows] <= eps, offered, len(matrix)).min(axis=1)
    return np.where(earliest < len(matrix), earliest, -1)


def _heaviest_first(model: DBSCANModel, ranks: Array, weights: Array) -> tuple[DBSCANModel, Array]:
    """Number the clusters by falling weight. Return the model, and the labels in place of these ranks."""
    numbers, members = np.arange(model.n_clusters_, dtype=np.int32), ranks >= 0
    numbers[ranks[members]] = heaviest_first(ranks[members], weights[members])
    point_labels = clusters_of(required(model.point_labels), numbers)
    return replace(model, point_labels=point_labels, ranks=np.argsort(numbers)), clusters_of(ranks, numbers)


def _core_points(predict_block: RowFunction, points_of: RowFunction, block: Block) -> Array:
    return points_of(block.take(predict_block(block)["is_core"]))
