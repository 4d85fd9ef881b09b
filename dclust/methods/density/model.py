"""The models of the density methods keep points with their labels, and label each row by the nearest.

The fitted rows are labeled in the same way as new ones, so `predict` gives them their `labels_`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dclust.algorithms.condensed_tree import lambdas_of, memberships
from dclust.algorithms.partitions import clusters_of
from dclust.algorithms.reachability import NeighborSearch
from dclust.algorithms.spaces import Globe, Space, restored_space
from dclust.algorithms.summary import CachedLabels
from dclust.base.model import FitResult, Model, RowOutput, required, shaped
from dclust.base.storage import record, stored
from dclust.data.centers import ClusterSums, MetricContext
from dclust.data.matrix import Matrix
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.reduction import Plan
from dclust.methods.density.summaries import Extents, nearest_of, tiles_of

# A row's prediction: all that a density model finds out about it.
PREDICTION = np.dtype([("label", np.int32), ("probability", np.float64), ("is_core", np.bool_)])
CONDENSED_NODE = np.dtype(
    [
        ("parent", np.int64),
        *((name, np.float64) for name in ("birth", "death", "size", "size_at_death", "stability")),
        ("cluster", np.int64),
    ]
)
MAX_RIVALS = 128  # the nearest core points among which a border row looks for the earliest cluster


def predictions_of(labels: Array, probabilities: Array, is_core: Array | bool = False) -> Array:
    """Return the predictions for some rows as one array."""
    predictions = np.empty(len(labels), PREDICTION)
    predictions["label"], predictions["probability"], predictions["is_core"] = labels, probabilities, is_core
    return predictions


def all_noise(block: Block) -> Array:
    """Return the predictions of a model that has no cluster."""
    return predictions_of(np.full(len(block), -1), np.zeros(len(block)))


@dataclass(frozen=True)
class PredictionRule(ABC):
    """The row function that gives each row of a block its prediction."""

    space: Space
    search: NeighborSearch
    labels: Array  # of the points
    extents: Extents | None

    def __call__(self, block: Block) -> Array:
        tiles = tiles_of(block, self.search.points.shape[1])
        return np.concatenate([self.predictions(self.space.coordinates(tile)) for tile in tiles])

    @abstractmethod
    def predictions(self, queries: Array) -> Array:
        """Return the predictions for rows that have these coordinates."""


@dataclass(frozen=True)
class ByLambda(PredictionRule):
    """HDBSCAN's rule: a row stays in a cluster as long as its nearest point and its edge to that point do."""

    lambdas: Array  # at which the points leave their clusters; 0 for noise
    thresholds: Array
    deaths: Array
    stretch: float  # lengths are divided by it
    assign_noise: bool

    def predictions(self, queries: Array) -> Array:
        points, lengths = nearest_of(self.search, queries)
        lengths = self.extents.to_rows(points, lengths) if self.extents else lengths
        lambdas = np.minimum(self.lambdas[points], lambdas_of(self.space.distances(lengths / self.stretch)))
        nearest = clusters_of(points, self.labels)
        labels, probabilities = memberships(nearest, lambdas, self.thresholds, self.deaths)
        return predictions_of(nearest if self.assign_noise else labels, probabilities)


@dataclass(frozen=True)
class ByRadius(PredictionRule):
    """DBSCAN's rule: a row is in a cluster if it lies within a radius of one of its core points."""

    radius: float
    ranks: Array  # of the clusters, by their first core rows; the earliest takes a row that several reach
    min_samples: int

    def predictions(self, queries: Array) -> Array:
        if self.extents:
            points, lengths = nearest_of(self.search, queries, self.radius + 2 * self.extents.radii.max())
            labels = np.where(self.extents.to_rows(points, lengths) <= self.radius, self.labels[points], -1)
            return predictions_of(
                labels, labels >= 0, (labels >= 0) & (lengths <= 2 * self.extents.radii[points])
            )
        points, lengths = nearest_of(self.search, queries, self.radius)
        labels, borders = clusters_of(points, self.labels), np.flatnonzero((points >= 0) & (lengths > 0))
        count = min(self.min_samples, MAX_RIVALS)
        for rows in np.array_split(borders, math.ceil(len(borders) * count / 2**20)) if len(borders) else ():
            rivals = clusters_of(self.search.nearest(queries[rows], count, self.radius)[0], self.labels)
            earliest = np.append(self.ranks, len(self.ranks))[rivals].argmin(axis=1)
            labels[rows] = rivals[np.arange(len(rows)), earliest]
        return predictions_of(labels, labels >= 0, lengths == 0)


@dataclass(frozen=True)
class PredictionField:
    """The row function that returns one field of the predictions."""

    predict_block: RowFunction
    name: str

    def __call__(self, block: Block) -> Array:
        return np.array(self.predict_block(block)[self.name])


@record
class DensityModel(Model):
    """Clusters of any shape, with noise between them. There may be no cluster at all."""

    has_noise: ClassVar[bool] = True
    _by_cluster: ClassVar[tuple[str, ...]]  # the fields that have an entry for each cluster

    metric: str
    algorithm_: str  # "exact" or "scalable"
    n_micro_clusters_: int  # 0 if the points are the distinct rows
    metric_state: dict[str, Array] = stored("measure_*", default_factory=dict)
    points: Array | None = stored("representatives", default=None)  # in the coordinates of the space
    point_labels: Array | None = stored("representative_labels", default=None)
    extents: Extents | None = stored("extent_*", default=None)
    entity_predictions: Array | None = stored("entity_verdicts", default=None)  # of a precomputed matrix
    places: Array | None = None  # under "haversine": the middle of each cluster on the globe

    @cached_property
    def space(self) -> Space:
        """The space of a fit on features."""
        return restored_space(self.metric, self.metric_state, self.columns.schema)

    @cached_property
    def predict_block(self) -> RowFunction:
        """The row function that gives the predictions. Building it raises ValueError for a damaged model."""
        if self.entity_predictions is not None:
            return ByRowNumber(self.entity_predictions)
        if not self.n_clusters_:
            return all_noise
        space, labels, schema = self.space, required(self.point_labels), self.columns.schema
        row = Block(
            0, frozen(np.zeros((1, len(schema.numeric)))), np.zeros((1, len(schema.categorical)), np.int32)
        )
        points = shaped(required(self.points), len(labels), space.coordinates(row).shape[1])
        if not (np.isfinite(points).all() and -1 <= labels.min() <= labels.max() < self.n_clusters_):
            raise ValueError("its representatives are not in its clusters")
        extents = self.extents and Extents(*(shaped(each, len(labels)) for each in self.extents))
        return self._rule(space, space.search(points, extents is not None), labels.astype(np.int32), extents)

    @abstractmethod
    def _rule(
        self, space: Space, search: NeighborSearch, labels: Array, extents: Extents | None
    ) -> PredictionRule:
        """Return the method's rule for these points."""

    def predictor(self) -> RowFunction:
        return PredictionField(self.predict_block, "label")

    def row_outputs(self) -> dict[str, RowOutput]:
        return self._outputs_from(self.predict_block)

    def _outputs_from(self, predict_block: RowFunction) -> dict[str, RowOutput]:
        probability = PredictionField(predict_block, "probability")
        return {"probabilities": RowOutput(probability, np.float64, is_attribute=True)}

    def fit_result(self, context: MetricContext, label: RowFunction | None = None) -> FitResult[Self]:
        cached = CachedLabels(self.predict_block)
        return FitResult(self, context, label or PredictionField(cached, "label"), self._outputs_from(cached))

    def entity_result(self, matrix: Matrix, predictions: Array) -> FitResult[Self]:
        """Return what a plan returns after a fit on a matrix, whose entities have these predictions."""
        model = replace(
            self, entity_predictions=predictions, n_noise_=int(np.count_nonzero(predictions["label"] < 0))
        )
        return model.matrix_result(matrix, predictions["label"])

    def statistics(self, context: MetricContext, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        """Count the clusters. `places` replace the mean coordinates, which may lie across the globe."""
        if self.places is None or not isinstance(self.space, Globe):
            return (yield from super().statistics(context, outputs))
        sums = yield ClusterSums(context.summing, self.n_clusters_)
        points = context.best_points(sums, context.grand_center)
        points[:, self.space.columns] = self.places
        model = yield from Model.statistics(replace(self, centers=context.centers(points)), context, outputs)
        return replace(model, inertia_=None)

    def renumbered(self, numbers: Array) -> Self:
        order = np.argsort(numbers)
        moved: dict[str, Any] = {
            name: values[order] for name in self._by_cluster if (values := getattr(self, name)) is not None
        }
        labels = clusters_of(required(self.point_labels), numbers)
        return replace(super().renumbered(numbers), point_labels=labels, **moved)

    def _as_rows(self, points: Array | None) -> Array | None:
        return None if points is None else self.columns.rows_of(points, required(self.centers).scaling)


@record
class HDBSCANModel(DensityModel):
    """The condensed tree, the clusters that were chosen from it, and how long each point stays in its own."""

    _by_cluster = ("places", "thresholds", "deaths", "centroid_points", "medoid_points")

    condensed_tree_: Array = stored("condensed_tree")
    point_lambdas: Array = stored("representative_lambdas")
    thresholds: Array  # the least lambda of a member of each cluster
    deaths: Array
    alpha: float
    assign_noise: bool
    centroid_points: Array | None = None
    medoid_points: Array | None = None

    def _rule(
        self, space: Space, search: NeighborSearch, labels: Array, extents: Extents | None
    ) -> PredictionRule:
        thresholds, deaths = (shaped(each, self.n_clusters_) for each in (self.thresholds, self.deaths))
        lambdas, stretch = shaped(self.point_lambdas, len(labels)), self.alpha ** (1 / space.power)
        return ByLambda(
            space, search, labels, extents, lambdas, thresholds, deaths, stretch, self.assign_noise
        )

    def renumbered(self, numbers: Array) -> Self:
        nodes = self.condensed_tree_.copy()
        nodes["cluster"] = clusters_of(nodes["cluster"], numbers)
        return replace(super().renumbered(numbers), condensed_tree_=nodes)

    @property
    def cluster_persistence_(self) -> Array:
        nodes = self.condensed_tree_[self.condensed_tree_["cluster"] >= 0]
        nodes = nodes[np.argsort(nodes["cluster"])]
        return np.asarray(1 - nodes["birth"] / nodes["death"])

    @property
    def centroids_(self) -> Array | None:
        return self._as_rows(self.centroid_points)

    @property
    def medoids_(self) -> Array | None:
        return self._as_rows(self.medoid_points)


@record
class DBSCANModel(DensityModel):
    """The core points with their clusters, and the radius within which they claim a row."""

    _by_cluster = ("places", "ranks")

    eps: float
    min_samples: int
    ranks: Array

    def _rule(
        self, space: Space, search: NeighborSearch, labels: Array, extents: Extents | None
    ) -> PredictionRule:
        ranks = shaped(self.ranks, self.n_clusters_)
        return ByRadius(space, search, labels, extents, space.length(self.eps), ranks, self.min_samples)

    def _outputs_from(self, predict_block: RowFunction) -> dict[str, RowOutput]:
        is_core = RowOutput(
            PredictionField(predict_block, "is_core"), np.bool_, in_run_folder=False, is_attribute=True
        )
        return super()._outputs_from(predict_block) | {"is_core": is_core}
