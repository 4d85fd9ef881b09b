"""What HDBSCAN and DBSCAN share: their metrics, their limits, and the passes that find their points."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse

from dclust.algorithms.micro_clusters import MAX_VALUES, RowLimits, is_exact, micro_cluster_count
from dclust.algorithms.reachability import AllPairs, ListedPairs, NeighborGraph, enough
from dclust.algorithms.spaces import (
    ALIASES,
    TREE_METRICS,
    TURNS,
    Globe,
    is_length_on_earth,
    space_for,
)
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.base.model import FitResult
from dclust.base.parameters import (
    METRIC_CONSTRAINTS,
    MICRO_CLUSTERS,
    MISSING,
    SCALE,
    SEED,
    Constraint,
    check_parameters,
    one_of,
    refuse_scaling,
    seed_of,
    whole,
)
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.matrix import DISSIMILARITIES, Matrix, MatrixLimits
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.distance.affinities import submatrix
from dclust.distance.catalog import PAIRWISE_METRICS, POWERS, SCALED_METRICS, metric_for
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.density.model import DensityModel
from dclust.methods.density.summaries import MIN_PILOT_ROWS, PILOT_RATIO, WeightedPoints, summarize_density
from dclust.wording import counted, number, percent

M = TypeVar("M", bound=DensityModel)

MAX_EXACT_ROWS = 10_000_000
ALL_PAIRS_LIMITS = RowLimits(auto=10_000, exact=50_000)  # under a metric that no tree serves
MAX_NEIGHBORS = 200_000_000  # rows times min_samples, for the algorithm "auto" to be exact
MIN_MICRO_CLUSTERS, MAX_MICRO_CLUSTERS, ALL_PAIRS_MICRO_CLUSTERS = 2**13, 2**18, 2**12  # by default
SCIKIT_LEARN_SEARCHES = ("brute", "kd_tree", "ball_tree")

LENGTH_ON_EARTH = Constraint(is_length_on_earth, "a length such as '500m' or '2km'")
_METRIC_PARAMETERS = {"p": METRIC_CONSTRAINTS["p"], "unit": one_of(*TURNS)}
SHARED_CONSTRAINTS = {
    "metric": one_of(*PAIRWISE_METRICS, "haversine", *ALIASES),
    "metric_params": one_of(None)
    | Constraint(
        lambda value: isinstance(value, Mapping) and set(value) <= set(_METRIC_PARAMETERS),
        "a mapping with the key 'p' or 'unit'",
    ),
    "algorithm": one_of("auto", "exact", "scalable", *SCIKIT_LEARN_SEARCHES),
    "leaf_size": whole(1),
    "n_jobs": Constraint(lambda value: isinstance(value, Integral | None), "a whole number or None"),
    "n_micro_clusters": MICRO_CLUSTERS,
    "random_state": SEED,
    "scale": SCALE,
    "missing": MISSING,
}


class DensityEstimator(Estimator[M]):
    """The base of the density methods. A subclass clusters weighted points, and the entities of a matrix."""

    _max_auto_rows: ClassVar[int]  # up to which the algorithm "auto" is exact
    _distance_parameter: ClassVar[str]  # the one that may be a length on the Earth

    metric: str
    metric_params: Mapping[str, Any] | None
    algorithm: str
    n_micro_clusters: int | str

    @property
    @abstractmethod
    def _min_samples(self) -> int:
        """The weight that a core distance holds."""

    @abstractmethod
    def _fit_points(self, points: WeightedPoints, context: MetricContext, **fields: Any) -> M:
        """Cluster the points, and return the model, which also gets these fields."""

    @abstractmethod
    def _fit_matrix(self, matrix: Matrix, graph: NeighborGraph, **fields: Any) -> tuple[M, Array]:
        """Cluster the graph of the entities that have a weight. Return the model and all predictions."""

    @property
    def _options(self) -> dict[str, Any]:
        return dict(self.metric_params or {})

    @property
    def _metric(self) -> str:
        """The metric under its name in the catalog."""
        is_euclidean = self.metric == "minkowski" and self._options.get("p", 2) == 2
        return "euclidean" if is_euclidean else ALIASES.get(self.metric, self.metric)

    def check_parameters(self) -> None:
        super().check_parameters()
        check_parameters(options := self._options, _METRIC_PARAMETERS)
        if self._metric not in SCALED_METRICS:
            refuse_scaling(self.scale, self.metric)
        if self.metric != "minkowski" and options.get("p", 2) not in (2, POWERS.get(self._metric)):
            raise InputError(f"p is {options['p']}, but metric is {self.metric!r}; set metric to 'minkowski'")
        distance = getattr(self, self._distance_parameter)
        if self.metric != "haversine" and ("unit" in options or isinstance(distance, str)):
            name, value = (
                ("unit", options["unit"]) if "unit" in options else (self._distance_parameter, distance)
            )
            raise InputError(f"{name} is {value!r}, but metric is {self.metric!r}; set metric to 'haversine'")
        if self.metric == "precomputed" and self.algorithm == "scalable":
            raise InputError(
                "algorithm is 'scalable', which needs features; for a large matrix, give a sparse one"
            )

    def input_kind(self) -> str | None:
        return DISSIMILARITIES if self.metric == "precomputed" else None

    def matrix_limits(self) -> MatrixLimits:
        return MatrixLimits()

    def takes_scale(self) -> bool:
        return super().takes_scale() and self._metric in SCALED_METRICS

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self._metric not in ("euclidean", "sqeuclidean", "haversine"):
            metric_for(self._metric, dataset.schema, dataset.table.form.place)
        columns, passes = super().encode_columns(dataset)
        return replace(columns, as_directions=self.metric == "cosine"), passes

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return (256 if self._metric in TREE_METRICS else ALL_PAIRS_MICRO_CLUSTERS) * (columns.point_width + 8)

    def _width(self, data: FitInput) -> int:
        """Return roughly how many coordinates a row has."""
        return 3 if self.metric == "haversine" else data.columns.point_width

    def _summary_size(self, data: FitInput) -> int | None:
        """Return the number of micro-clusters, or None for all rows or entities. No row is read."""
        n_rows, limits, size = data.table.n_rows, ALL_PAIRS_LIMITS, ALL_PAIRS_MICRO_CLUSTERS
        if self._metric in TREE_METRICS:
            limits = RowLimits(min(self._max_auto_rows, MAX_NEIGHBORS // self._min_samples), MAX_EXACT_ROWS)
            # A search costs more with each column, so wide rows get fewer micro-clusters.
            size = min(64 * math.isqrt(n_rows), MAX_VALUES // 2 // self._width(data) ** 2, MAX_MICRO_CLUSTERS)
            size = max(size, min(MIN_MICRO_CLUSTERS, MAX_VALUES // self._width(data)))
        algorithm = "auto" if self.algorithm in SCIKIT_LEARN_SEARCHES else self.algorithm
        if data.matrix is not None or is_exact(
            algorithm, data.table, limits, data.columns, self.n_micro_clusters
        ):
            return None
        if not isinstance(self.n_micro_clusters, str):
            size = micro_cluster_count(self.n_micro_clusters, None, limits.exact)
        return size if size < n_rows else None

    def expected_passes(self, data: FitInput) -> tuple[int, int]:
        return (3, 3) if self._summary_size(data) is None else (5, 5)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        size, width = self._summary_size(data), self._width(data)
        held = size * (600 + 64 * width) if size else data.table.n_rows * (300 + 64 * width)
        return MemoryNeeds(max_clusters=64, model_values=64 * width, driver_bytes=held)

    def plan(self, data: FitInput) -> Plan[FitResult[M]]:
        fields = {
            "columns": data.columns,
            "metric": self._metric,
            "algorithm_": "exact",
            "n_micro_clusters_": 0,
        }
        if data.matrix is not None:
            model, predictions = self._fit_matrix(data.matrix, _graph_of(data.matrix), **fields)
            return self._explained(model, data.matrix.weights.sum(), []).entity_result(
                data.matrix, predictions
            )

        seed, size, columns = seed_of(self.random_state), self._summary_size(data), data.columns
        profile, sample = yield from profile_and_sample(
            data.table,
            columns.category_counts,
            max(size // PILOT_RATIO, MIN_PILOT_ROWS) if size else data.table.n_rows,
            seed,
            "zero or missing" if columns.as_directions else "missing",
        )
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        space = space_for(self._metric, self._options, columns.schema, context, sample.block, data.place)
        if size is None:
            points = WeightedPoints.of(space, sample, data.place)
        else:
            points = yield from summarize_density(context, space, sample, size, seed, data.place)
            fields |= {"algorithm_": "scalable", "n_micro_clusters_": len(points.weights)}
        current_progress().begin("Linking neighbors", None)
        model = self._fit_points(points, context, metric_state=space.to_arrays(), **fields)
        findings = points.findings() + self._about_copies(points, context)
        if isinstance(space, Globe):
            model, about_places = _placed(model, space, points)
            findings += about_places
        return self._explained(model, points.weights.sum(), findings).fit_result(context)

    def _about_copies(self, points: WeightedPoints, context: MetricContext) -> list[str]:
        """Return the finding that copies of one row are enough for a cluster, if that is so."""
        is_heavy = points.weights >= enough(max(self._min_samples, 2))
        is_heavy &= points.extents.radii == 0 if points.extents else True
        if not is_heavy.any():
            return []
        repeated = "are duplicates or weigh" if context.profile.weight_range else "are duplicates, with"
        return [
            f"{percent(points.weights[is_heavy].sum() / points.weights.sum())} of the rows {repeated} "
            f"min_samples or more in one spot, up to {number(points.weights[is_heavy].max())}. Such a spot "
            "is dense by itself, and may be a cluster of its own; if that is not meant, raise min_samples."
        ]

    def _explained(self, model: M, weight: float, findings: list[str]) -> M:
        """Return the model with all its findings, and warn of the first if there is no cluster."""
        own = list(model.findings)
        if weight < enough(self._min_samples):
            own = [
                f"All rows are noise, because there are only {number(weight)}, counted by weight, which is "
                f"fewer than min_samples ({self._min_samples:,}); lower it, or give more rows or greater "
                "weights."
            ]
        if not model.n_clusters_:
            warnings.warn(own[0], DclustWarning, stacklevel=2)
        return replace(model, findings=[*own, *findings])


def _graph_of(matrix: Matrix) -> NeighborGraph:
    """Return the graph of the entities that have a weight."""
    entities = np.flatnonzero(matrix.weights)
    if not matrix.is_sparse:
        return AllPairs(entities, lambda own: matrix.values[own].take(entities, axis=1))
    pairs = sparse.coo_array(submatrix(matrix.values, entities))
    upper = pairs.row < pairs.col
    return ListedPairs(len(entities), pairs.row[upper], pairs.col[upper], pairs.data[upper])


def _placed(model: M, globe: Globe, points: WeightedPoints) -> tuple[M, list[str]]:
    """Return the model with the middle of each cluster on the globe, and the findings on places."""
    labels, coordinates, count = model.predictor()(points.rows) + 1, points.search.points, model.n_clusters_
    sums = np.column_stack([np.bincount(labels, points.weights * axis, count + 1) for axis in coordinates.T])
    others = " The other columns only describe the clusters." * (len(model.columns.schema.columns) > 2)
    findings = [
        f"Distances are along the Earth's surface, with {globe.names[0]} as the latitude and "
        f"{globe.names[1]} as the longitude, in {globe.unit}.{others}"
    ]
    x, y = coordinates.T[:2]
    east, west = (np.bincount(labels, (x < 0) & side, count + 1)[1:] > 0 for side in (y >= 0, y < 0))
    if n_crossing := int(np.count_nonzero(east & west & (sums[1:, 0] < 0))):
        which = f"{counted(n_crossing, 'cluster')} lie{'s' * (n_crossing == 1)}"  # --like may renumber them
        findings.append(f"{which} on both sides of the date line.")
    return replace(model, places=globe.angles(sums[1:])), findings
