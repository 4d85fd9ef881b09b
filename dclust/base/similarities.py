"""What the methods on similarities share: a matrix of them, given or made from features."""

from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from dclust.algorithms.summary import RowSummary, Summary, summarize
from dclust.base.centroids import CentroidEstimator
from dclust.base.estimator import M, MemoryNeeds
from dclust.base.model import required
from dclust.base.parameters import (
    MISSING,
    POSITIVE,
    SCALE,
    SEED,
    SWITCH,
    Rule,
    one_of,
    refuse_scaling,
    seed_of,
    whole,
)
from dclust.base.summaries import summary_size
from dclust.data.dataset import Dataset
from dclust.data.encoding import Columns, FitInput
from dclust.data.matrices.matrix import SIMILARITIES, Matrix, Values, strips
from dclust.data.proximity.catalogue import MEASURES
from dclust.data.proximity.choosing import metric_for
from dclust.data.proximity.measure import summed
from dclust.data.proximity.transforms import MOST_LAPIN, lapin, submatrix
from dclust.data.scaling import standardised
from dclust.engine.block import Array
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.kernels.proximity import PRODUCT
from dclust.methods.micro.sizes import ALGORITHM, MICRO_CLUSTERS, Limits
from dclust.methods.similarity.criteria import uniform
from dclust.methods.similarity.width import Pilot, pilot

MOST_AUTO, MOST_EXACT = 2000, 20_000  # rows or entities that are taken as they are
EXTREME = 1e100  # sums of products of weights and similarities must neither overflow nor vanish
_NUMBER = Rule(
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

    parameter_rules: ClassVar[dict[str, Rule]] = {
        "n_clusters": whole(1) | one_of(None),
        "affinity": one_of("rbf", "linear", "precomputed"),
        "metric": one_of(*(name for name in MEASURES if name not in ("minkowski", "sqeuclidean"))),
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
        if not MEASURES[self.metric].takes_scale:
            refuse_scaling(self.scale, self.metric)

    def takes_scale(self) -> bool:
        return super().takes_scale() and MEASURES[self.metric].takes_scale

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        if self.metric != "euclidean":  # which takes categories as K-Means does
            metric_for(self.metric, dataset._schema, dataset._table.form.place)
        return super().encode_columns(dataset)

    def work_per_row(self, columns: Columns) -> int:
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
            if len(matrix) > MOST_LAPIN:
                raise InputError(
                    f"{matrix.place}: the Lapin transform takes up to {MOST_LAPIN:,} entities, not "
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
        most = MOST_LAPIN if self.lapin else MOST_EXACT
        limits = Limits(max(MOST_AUTO, min(self.n_clusters or 1, most)), most)
        return summary_size(data, limits, self.algorithm, self.n_micro_clusters, self.n_clusters)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        n_pairs = (self._summary_size(data) or data.table.n_rows) ** 2
        return super().memory_needs(data)._replace(driver_bytes=(48 if self.lapin else 20) * n_pairs)

    def _compare(self, data: FitInput) -> Plan[Compared]:
        """Summarize the input, and return the similarities between its representatives."""
        size, seed = self._summary_size(data), seed_of(self.random_state)
        metric = "sqeuclidean" if self.metric == "euclidean" else self.metric
        scaling = partial(standardised, scale=self.scale)
        summary = yield from summarize(data, size, seed, scaling, metric, fills_missing=True)
        watcher().begin("Searching the similarities", None)
        if not isinstance(summary, RowSummary):
            return Compared(summary, np.arange(len(summary)), self._similarities_of(required(data.matrix)))
        order, gamma, suggested = np.lexsort(summary.values[::-1]), self.gamma, None
        weights = summary.weights[order]
        if self.affinity == "linear":
            centred = required(summary.entities).centred[order].T
            values = summed(PRODUCT, centred, centred)
        else:
            values, measured = np.empty((len(order), len(order))), summary.measuring_to(order)
            for rows in strips(len(values)):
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
