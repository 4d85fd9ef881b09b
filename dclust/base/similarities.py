"""SimilarityClustering and AdditiveClustering share this base, which turns their input into similarities.

A precomputed matrix is taken as it is. Rows of features are first summarized by representatives, which are
compared by a Gaussian kernel or by their inner products. Either kind may then go through Mirkin's Lapin
transform, the pseudo-inverse of the Laplacian.
"""

from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from dclust.algorithms.micro_clusters import RowLimits
from dclust.algorithms.similarity import PilotResult, run_pilot, uniform_graph
from dclust.algorithms.summary import RowSummary, Summary, summarize
from dclust.base.centroids import CentroidEstimator
from dclust.base.estimator import M, MemoryNeeds
from dclust.base.model import required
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
    seed_of,
    whole,
)
from dclust.base.summaries import summary_size
from dclust.data.dataset import Dataset
from dclust.data.matrix import SIMILARITIES, Matrix, Values, matrix_tiles
from dclust.data.scaling import standardized
from dclust.distance.affinities import MAX_LAPIN, lapin, submatrix
from dclust.distance.catalog import FEATURE_METRICS, METRICS, metric_for
from dclust.distance.metric import summed
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.kernels.proximity import PRODUCT

# The most rows or entities that the algorithms "auto" and "exact" take as they are.
MAX_AUTO, MAX_EXACT = 2000, 20_000

EXTREME = 1e100  # sums of products of weights and similarities must neither overflow nor vanish

_NUMBER = Constraint(
    lambda value: isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) <= EXTREME,
    "a number",
)


class Similarities(NamedTuple):
    """A matrix of similarities between representatives, all of which have a weight.

    The diagonal is the similarity between two of the rows that a representative stands for.
    """

    values: Values
    weights: Array
    may_overwrite: bool  # the values may be overwritten
    pilot_clusters: int | None = None  # the number of clusters that the pilot found, if one chose gamma


class SimilaritySummary(NamedTuple):
    """A summary, and the similarities between its representatives."""

    summary: Summary
    # The representative of each row of the similarities. Rows of features are sorted by their values, so
    # that no shuffle changes how a tie is broken.
    order: Array
    similarities: Similarities
    gamma: float | None = None

    def in_summary_order(self, values: Array) -> Array:
        """Reorder values from the order of the similarities' rows to that of the summary."""
        return np.asarray(values[np.argsort(self.order)])


class SimilarityEstimator(CentroidEstimator[M]):
    """An estimator that clusters by similarities, given as a matrix or computed from features."""

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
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
        if self.metric != "euclidean":  # the Euclidean distance takes categories as K-Means does
            metric_for(self.metric, dataset.schema, dataset.table.form.place)
        return super().encode_columns(dataset)

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return 1000 * (len(columns.schema.columns) + 8)

    @property
    def _threshold(self) -> float | None:
        """The threshold, or None for the mean similarity. After Lapin, which gives both signs, it is 0."""
        return float(self.threshold) if self.threshold is not None else 0.0 if self.lapin else None

    def _gamma_from(self, trial: PilotResult) -> float:
        """Return the gamma to use, given what the pilot found."""
        return trial.gamma

    def _similarities_of(self, matrix: Matrix) -> Similarities:
        """Return the similarities between those entities of a matrix that have a weight."""
        if self.lapin:
            matrix.refuse_negative("the Lapin transform")
            if len(matrix) > MAX_LAPIN:
                raise InputError(
                    f"{matrix.place}: the Lapin transform takes up to {MAX_LAPIN:,} entities, not "
                    f"{len(matrix):,}; leave out lapin"
                )
        weighted = np.flatnonzero(matrix.weights)
        is_part = len(weighted) < len(matrix)
        values = submatrix(matrix.values, weighted) if is_part else matrix.values
        return self._transformed(
            Similarities(values, matrix.weights[weighted], may_overwrite=is_part), matrix.place
        )

    def _transformed(self, similarities: Similarities, place: str) -> Similarities:
        """Refuse similarities or weights of extreme size, and apply the Lapin transform if requested."""
        values, weights, *_ = similarities
        sizes = {"similarity": max(values.max(), -values.min()) or 1, "weight": weights.max()}
        for name, size in sizes.items():
            if not 1 / EXTREME <= size <= EXTREME:
                raise InputError(
                    f"{place}: the largest {name} is {size:g}, too far from 1; rescale the input"
                )
        if not self.lapin:
            return similarities
        # The pseudo-inverse for the rows is that for their representatives, divided by the roots of the
        # weights.
        roots = np.sqrt(weights)
        return similarities._replace(
            values=lapin(uniform_graph(values, weights).links) / np.outer(roots, roots), may_overwrite=True
        )

    def input_kind(self) -> str | None:
        return SIMILARITIES if self.affinity == "precomputed" else None

    def finds_any_shape(self) -> bool:
        return bool(self.lapin)

    def _summary_size(self, data: FitInput) -> int | None:
        max_rows = MAX_LAPIN if self.lapin else MAX_EXACT
        limits = RowLimits(max(MAX_AUTO, min(self.n_clusters or 1, max_rows)), max_rows)
        return summary_size(data, limits, self.algorithm, self.n_micro_clusters, self.n_clusters)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        n_pairs = (self._summary_size(data) or data.table.n_rows) ** 2
        return super().memory_needs(data)._replace(driver_bytes=(48 if self.lapin else 20) * n_pairs)

    def _summarize(self, data: FitInput) -> Plan[SimilaritySummary]:
        """Summarize the input, and return the similarities between its representatives."""
        size, seed = self._summary_size(data), seed_of(self.random_state)
        metric = "sqeuclidean" if self.metric == "euclidean" else self.metric
        scaling = partial(standardized, scale=self.scale)
        summary = yield from summarize(data, size, seed, scaling, metric, fills_missing=True)
        current_progress().begin("Searching the similarities", None)
        if not isinstance(summary, RowSummary):
            return SimilaritySummary(
                summary, np.arange(len(summary)), self._similarities_of(required(data.matrix))
            )
        order, gamma, pilot_clusters = np.lexsort(summary.values[::-1]), self.gamma, None
        weights = summary.weights[order]
        if self.affinity == "linear":
            centered = required(summary.micro_clusters).centered[order].T
            values = summed(PRODUCT, centered, centered)
        else:
            values, dissimilarities = np.empty((len(order), len(order))), summary.dissimilarities_to(order)
            for rows in matrix_tiles(len(values)):
                values[rows] = dissimilarities(order[rows]) ** (1 if metric == "sqeuclidean" else 2)
            if gamma is None:
                trial = run_pilot(values, weights, self.n_clusters)
                gamma, pilot_clusters = self._gamma_from(trial), trial.n_clusters
            np.exp(np.multiply(values, -gamma, out=values), out=values)
        similarities = self._transformed(Similarities(values, weights, True, pilot_clusters), data.place)
        return SimilaritySummary(summary, order, similarities, gamma and float(gamma))


def most_similar(values: Values, weights: Array, clusters: Values) -> Array:
    """Return, for each row of similarities, the cluster to whose members its weighted mean is highest.

    `clusters` is a sparse matrix of 0 and 1, representatives x clusters.
    """
    members = sparse.csr_array(clusters.multiply(weights[:, None]))
    fractions = members.multiply(1 / members.sum(axis=0).clip(np.finfo(float).tiny)).tocsr()
    return np.asarray((values @ fractions).argmax(axis=1)).ravel()
