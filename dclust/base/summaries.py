"""These models and estimators serve the quadratic methods, which cluster a summary of the rows or their
similarities.
"""

from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from dclust.algorithms.micro_clusters import RowLimits, is_exact, micro_count
from dclust.algorithms.partitions import clusters_of
from dclust.algorithms.similarity import Pilot, pilot, uniform
from dclust.algorithms.summary import Lookup, MatrixSummary, Representatives, RowSummary, Summary, summarize
from dclust.base.centroids import CentroidEstimator
from dclust.base.estimator import M, MemoryNeeds
from dclust.base.model import FitResult, Model, RowOutput, required
from dclust.base.parameters import (
    ALGORITHM,
    MICRO_CLUSTERS,
    MISSING,
    POSITIVE,
    SCALE,
    SEED,
    SWITCH,
    Constraint,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.storage import record, stored
from dclust.data.dataset import Dataset
from dclust.data.matrix import SIMILARITIES, Matrix, Values, matrix_tiles
from dclust.data.scaling import standardized
from dclust.distance.affinities import MAX_LAPIN, lapin, submatrix
from dclust.distance.catalog import FEATURE_METRICS, METRICS, metric_for
from dclust.distance.metric import summed
from dclust.engine.block import Array
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.kernels.proximity import PRODUCT

# Models and estimators of the quadratic methods, which cluster a summary of the rows.


REPRESENTATIVE_KEYS = {"points": "items", "metric": "measure", "measure_state": "measure_*"}


@record
class SummaryModel(Model):
    """A model in which each row takes the label of its nearest representative."""

    algorithm_: str | None = None  # "exact" or "scalable"
    n_micro_clusters_: int | None = None  # 0 if the representatives are all distinct rows
    representatives: Representatives | None = stored(keys=REPRESENTATIVE_KEYS, default=None)
    representative_labels: Array | None = stored("item_clusters", default=None)

    def predictor(self) -> RowFunction:
        return self.lookup

    @cached_property
    def lookup(self) -> Lookup:
        """The function that gives a row the label of its nearest representative."""
        representatives, labels = required(self.representatives), required(self.representative_labels)
        is_whole = labels.shape == (len(representatives),) and len(labels) > 0
        if not is_whole or labels.min() < -1 or labels.max() >= self._n_labels:
            raise ValueError("its representatives are not in its clusters")
        return Lookup(representatives.assigner(required(self.centers).scaling), labels)

    @property
    def _n_labels(self) -> int:
        return self.n_clusters_

    @property
    def ran_on_micro_clusters(self) -> bool:
        """Whether K-Means gathered the rows first. The findings tell of any other kind of summary."""
        is_euclidean = self.representatives is not None and self.representatives.metric is None
        return is_euclidean and bool(self.n_micro_clusters_)

    def with_summary(self, summary: Summary) -> Self:
        """Return the model with what it keeps and tells of the summary that it was fitted on."""
        if not isinstance(summary, RowSummary):
            return replace(
                self, algorithm_=self.algorithm_ or "exact", n_micro_clusters_=self.n_micro_clusters_ or 0
            )
        return replace(
            self,
            algorithm_="exact" if summary.is_exact else "scalable",
            n_micro_clusters_=0 if summary.is_exact else len(summary),
            representatives=summary.representatives,
            findings=[*summary.findings, *self.findings],
        )

    def summary_result(
        self, summary: Summary, labels: Array, weightless: Array | None = None
    ) -> FitResult[Self]:
        """End a fit that has given each representative a label.

        `weightless` are the labels of a matrix's entities of no weight, by default those of their nearest.
        """
        model, labels = self.with_summary(summary), np.asarray(labels, np.int32)
        if isinstance(summary, MatrixSummary):
            labels = clusters_of(summary.members, labels)
            if weightless is not None:
                labels[summary.matrix.weights == 0] = weightless
            return model.matrix_result(summary.matrix, labels)
        assert isinstance(summary, RowSummary)
        # Micro-clusters have the sums of their rows, which give the clusters' means with no pass.
        centers = summary.entities.cluster_centers(labels, self.n_clusters_) if summary.entities else None
        model = replace(model, centers=centers, representative_labels=labels)
        return FitResult(
            model, summary.context, Lookup(summary.assign, labels), model._outputs(summary.assign)
        )

    def _outputs(self, assign: RowFunction) -> dict[str, RowOutput]:
        """Return the per-row outputs, given the function that finds each row's representative."""
        return {}


def summary_size(
    data: FitInput,
    limits: RowLimits,
    algorithm: str,
    n_micro_clusters: int | str,
    n_clusters: int | None,
    max_micro_clusters: int | None = None,
) -> int | None:
    """Return the number of micro-clusters to fit on, or None for all rows or entities. No row is read."""
    if data.matrix is not None:
        return None
    refuse_too_few_rows(data.table, n_clusters or 1)
    if is_exact(algorithm, data.table, limits, data.columns, n_micro_clusters):
        return None
    return micro_count(n_micro_clusters, n_clusters, max_micro_clusters or limits.exact)


# What the methods on similarities share: a matrix of them, given or made from features.


MAX_AUTO, MAX_EXACT = 2000, 20_000  # rows or entities that are taken as they are
EXTREME = 1e100  # sums of products of weights and similarities must neither overflow nor vanish
_NUMBER = Constraint(
    lambda value: isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) <= EXTREME,
    "a number",
)


class Similarities(NamedTuple):
    """Between entities of positive weight. The diagonal is an entity's similarity to a copy of it."""

    values: Values
    weights: Array
    is_own: bool  # the values may be overwritten
    suggested: int | None = None  # the number of clusters, if a pilot chose gamma


class Compared(NamedTuple):
    """The similarities between the representatives of a summary."""

    summary: Summary
    # The representative of each row of the similarities. Rows of features are sorted by their values, so
    # that no shuffle changes how a tie is broken.
    order: Array
    similarities: Similarities
    gamma: float | None = None

    def in_summary_order(self, values: Array) -> Array:
        return np.asarray(values[np.argsort(self.order)])


class SimilarityEstimator(CentroidEstimator[M]):
    """An estimator that clusters by similarities, given as a matrix or computed from features."""

    parameter_rules: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1) | one_of(None),
        "affinity": one_of("rbf", "linear", "precomputed"),
        "metric": one_of(*(name for name in FEATURE_METRICS if name not in ("minkowski", "sqeuclidean"))),
        "gamma": POSITIVE | one_of(None),
        "lapin": SWITCH,
        "threshold": _NUMBER | one_of(None),
        "algorithm": ALGORITHM,
        "n_micro_clusters": MICRO_CLUSTERS,
        "random_state": SEED,
        "scale": SCALE,
        "missing": MISSING,
    }
    n_clusters: int | None
    affinity: str
    metric: str
    gamma: float | None
    lapin: bool
    threshold: float | None
    algorithm: str
    n_micro_clusters: int | str
    random_state: Any
    scale: str

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.affinity != "rbf" and (self.gamma, self.metric) != (None, "euclidean"):
            name = "metric" if self.gamma is None else "gamma"
            raise InputError(f"{name} is for the affinity 'rbf', not {self.affinity!r}; leave it out")
        if not METRICS[self.metric].takes_scale:
            refuse_scaling(self.scale, self.metric)

    def takes_scale(self) -> bool:
        return super().takes_scale() and METRICS[self.metric].takes_scale

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self.metric != "euclidean":  # which takes categories as K-Means does
            metric_for(self.metric, dataset.schema, dataset.table.form.place)
        return super().encode_columns(dataset)

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return 1000 * (len(columns.schema.columns) + 8)

    @property
    def _threshold(self) -> float | None:
        """None stands for the mean. Lapin has both signs already."""
        return float(self.threshold) if self.threshold is not None else 0.0 if self.lapin else None

    def _gamma_from(self, tried: Pilot) -> float:
        return tried.gamma

    def _similarities_of(self, matrix: Matrix) -> Similarities:
        """Of the entities that have a weight."""
        if self.lapin:
            matrix.refuse_negative("the Lapin transform")
            if len(matrix) > MAX_LAPIN:
                raise InputError(
                    f"{matrix.place}: the Lapin transform takes up to {MAX_LAPIN:,} entities, not "
                    f"{len(matrix):,}; leave out lapin"
                )
        counted = np.flatnonzero(matrix.weights)
        is_part = len(counted) < len(matrix)
        values = submatrix(matrix.values, counted) if is_part else matrix.values
        return self._transformed(Similarities(values, matrix.weights[counted], is_own=is_part), matrix.place)

    def _transformed(self, similarities: Similarities, place: str) -> Similarities:
        values, weights, *_ = similarities
        sizes = {"similarity": max(values.max(), -values.min()) or 1, "weight": weights.max()}
        for name, size in sizes.items():
            if not 1 / EXTREME <= size <= EXTREME:
                raise InputError(
                    f"{place}: the largest {name} is {size:g}, too far from 1; rescale the input"
                )
        if not self.lapin:
            return similarities
        # Between rows, the pseudo-inverse is that of the entities' graph over the roots of their weights.
        roots = np.sqrt(weights)
        return similarities._replace(
            values=lapin(uniform(values, weights).links) / np.outer(roots, roots), is_own=True
        )

    def input_kind(self) -> str | None:
        return SIMILARITIES if self.affinity == "precomputed" else None

    def finds_any_shape(self) -> bool:
        return bool(self.lapin)

    def _summary_size(self, data: FitInput) -> int | None:
        most = MAX_LAPIN if self.lapin else MAX_EXACT
        limits = RowLimits(max(MAX_AUTO, min(self.n_clusters or 1, most)), most)
        return summary_size(data, limits, self.algorithm, self.n_micro_clusters, self.n_clusters)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        n_pairs = (self._summary_size(data) or data.table.n_rows) ** 2
        return super().memory_needs(data)._replace(driver_bytes=(48 if self.lapin else 20) * n_pairs)

    def _compare(self, data: FitInput) -> Plan[Compared]:
        """Summarize the input, and return the similarities between its representatives."""
        size, seed = self._summary_size(data), seed_of(self.random_state)
        metric = "sqeuclidean" if self.metric == "euclidean" else self.metric
        scaling = partial(standardized, scale=self.scale)
        summary = yield from summarize(data, size, seed, scaling, metric, fills_missing=True)
        current_progress().begin("Searching the similarities", None)
        if not isinstance(summary, RowSummary):
            return Compared(summary, np.arange(len(summary)), self._similarities_of(required(data.matrix)))
        order, gamma, suggested = np.lexsort(summary.values[::-1]), self.gamma, None
        weights = summary.weights[order]
        if self.affinity == "linear":
            centered = required(summary.entities).centered[order].T
            values = summed(PRODUCT, centered, centered)
        else:
            values, measured = np.empty((len(order), len(order))), summary.measuring_to(order)
            for rows in matrix_tiles(len(values)):
                values[rows] = measured(order[rows]) ** (1 if metric == "sqeuclidean" else 2)
            if gamma is None:
                tried = pilot(values, weights, self.n_clusters)
                gamma, suggested = self._gamma_from(tried), tried.n_clusters
            np.exp(np.multiply(values, -gamma, out=values), out=values)
        similarities = self._transformed(Similarities(values, weights, True, suggested), data.place)
        return Compared(summary, order, similarities, gamma and float(gamma))


def most_similar(values: Values, weights: Array, clusters: Values) -> Array:
    """For each row of similarities, the cluster with the highest mean. `clusters` is entities x clusters."""
    members = sparse.csr_array(clusters.multiply(weights[:, None]))
    shares = members.multiply(1 / members.sum(axis=0).clip(np.finfo(float).tiny)).tocsr()
    return np.asarray((values @ shares).argmax(axis=1)).ravel()
