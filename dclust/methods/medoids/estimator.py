"""KMedoids finds medoids on a sample, and improves them in passes over all rows."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from dclust.algorithms.lloyd import Costliest
from dclust.algorithms.medoids import Medoids, NearestMedoids, by_cluster
from dclust.algorithms.sample import sample_size
from dclust.base.estimator import too_few_distinct_rows
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    MEASURE_RULES,
    MISSING,
    SCALE,
    SEED,
    Constraint,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.prototypes import PrototypeEstimator, PrototypeModel
from dclust.base.storage import record, stored
from dclust.data.centers import Centers, MetricContext
from dclust.data.dataset import Dataset, Schema
from dclust.data.matrix import DISSIMILARITIES, Matrix
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.distance.catalog import (
    PAIRWISE_METRICS,
    SCALED_METRICS,
    check_options,
    column_roles,
    fitted_metric,
    metric_for,
    metric_from_arrays,
    metric_to_arrays,
)
from dclust.distance.metric import Metric, Precomputed, middle
from dclust.engine.block import Array, Block, frozen, joined
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.executor import Executor
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, Plan, Reduction
from dclust.engine.sampling import SampledRows
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.medoids.pam import (
    CLARA_SAMPLES,
    CLARANS_RUNS,
    KEPT_ROWS,
    MedoidPool,
    MedoidProblem,
    Swapping,
    alternation,
    clara,
    clarans,
    is_complete,
    pam,
    refined,
    swap_in,
    usual_sample_size,
)

# What all rows know and a sample does not: small far clusters, and rows more central than any in it.


FAR_ROWS, LOOKS = 512, 4
MIN_GAIN = 5e-4  # for which another pass is worth while
SHORTLISTED = 4  # rows for each of a cluster's two anchors


class Chosen(NamedTuple):
    rows: Block
    numbers: Array  # their places in the input


def recentered(pool: MedoidPool, medoids: Array) -> Plan[Chosen]:
    """One step of alternation on all rows, in which only those nearest a cluster's middle are tried."""
    problem, state = pool.problem, Swapping(pool, medoids)
    for look in range(1, LOOKS + 1):
        present = Chosen(state.pool.rows.take(state.medoids), state.pool.numbers[state.medoids])
        model = problem.model(present.rows)
        central, costly = (
            Shortlist(problem.measure, _anchors(state)),
            Costliest(FAR_ROWS, cast(Centers, model)),
        )
        listed, far = yield Labeled(model.labels, Fused([central, costly]))
        if look == LOOKS or (better := _with_far_rows(state, far)) is None:
            break
        state = better
    rows, numbers = joined(present.rows, listed.block), np.append(present.numbers, listed.numbers)
    clusters = np.append(np.arange(problem.count), listed.anchors // 2)
    sums = yield Labeled(model.labels, DistanceTotals(problem.measure, problem.targets(rows), clusters))
    best = np.array([own[sums[own].argmin()] for _, own in by_cluster(clusters)])
    return Chosen(rows.take(best), numbers[best])


def _with_far_rows(state: Swapping, far: SampledRows) -> Swapping | None:
    """If one of them, each standing only for itself, is worth a medoid."""
    old = state.pool
    new = ~np.isin(far.rows, old.numbers)
    pool = MedoidPool(
        old.problem, joined(old.rows, far.block.take(new)), np.append(old.numbers, far.rows[new])
    )
    wider = Swapping(pool, pool.positions_of(old.rows.take(state.medoids)))
    before = wider.loss
    swap_in(wider, np.intersect1d(pool.positions_of(far.block.take(new)), pool.candidates))
    return wider if wider.loss < before * (1 - MIN_GAIN) else None


def _anchors(state: Swapping) -> Array:
    """Clusters x prepared values x 2: the medians and the means in the pool, with modes for categories."""
    pool, n_numeric = state.pool, len(state.pool.values) - state.pool.rows.categorical.shape[1]
    anchors = np.zeros((len(state.medoids), len(pool.values), 2))
    for cluster, members in by_cluster(state.nearest.labels):
        values, weights = pool.values.take(members, axis=1), pool.weights[members]
        medians = middle(values, weights, n_numeric)
        means = (np.where(np.isnan(values), medians[:, None], values) * weights).sum(axis=1) / weights.sum()
        anchors[cluster] = np.column_stack([medians, np.append(means[:n_numeric], medians[n_numeric:])])
    return anchors


class Listed(NamedTuple):
    block: Block
    numbers: Array
    anchors: Array  # of each row: twice its cluster, or one more
    distances: Array


@dataclass(frozen=True)
class Shortlist(Reduction[Listed, Listed]):
    """Of labeled blocks: each cluster's complete rows that lie nearest its anchors."""

    measure: Metric
    anchors: Array

    def map(self, block: Block) -> Listed:
        labels = np.where(is_complete(block) & (block.row_weights > 0), block.own_labels, -1)
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        for cluster, rows in by_cluster(labels):
            for side, distances in enumerate(self.measure.to_all(self.anchors[cluster], block, rows)):
                last = min(SHORTLISTED, len(rows)) - 1
                near = np.flatnonzero(distances <= np.partition(distances, last)[last])
                near = near[np.argsort(distances[near], kind="stable")[:SHORTLISTED]]
                found.append((rows[near], np.full(len(near), 2 * cluster + side), distances[near]))
        rows, anchors, distances = map(np.concatenate, zip(*found, strict=True))
        return Listed(block.take(rows), block.start + rows, anchors, distances)

    def combine(self, first: Listed, second: Listed) -> Listed:
        numbers, anchors, distances = map(np.concatenate, zip(first[1:], second[1:], strict=True))
        order = np.lexsort((numbers, distances, anchors))
        ranks = np.arange(len(order)) - np.searchsorted(anchors[order], anchors[order])
        kept = order[ranks < SHORTLISTED]
        block = joined(first.block, second.block).take(kept)
        return Listed(block, numbers[kept], anchors[kept], distances[kept])

    def finish(self, partial: Listed) -> Listed:
        return partial


@dataclass(frozen=True)
class DistanceTotals(Reduction[Array, Array]):
    """Of labeled blocks: for each target, the exact sum of the distances from the rows of its cluster."""

    measure: Metric
    targets: Array
    clusters: Array

    def map(self, block: Block) -> Array:
        sums, tried = np.zeros(len(self.clusters), object), dict(by_cluster(self.clusters))
        for cluster, rows in by_cluster(block.own_labels):
            own, weights = tried[cluster], block.weights[rows] if len(block.weights) else 1
            distances = self.measure.to_all(self.targets[:, own], block, rows)
            sums[own] = [exact_sum(line * weights) for line in distances]
        return sums

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return partial


MAX_ROWS = 20_000  # for the algorithms that measure all pairs
QUADRATIC = {"pam": pam, "alternate": alternation}

_SAMPLE = Constraint(lambda value: whole(1).allows(value) and value <= MAX_ROWS, f"1 to {MAX_ROWS:,} rows")


@record
class MedoidsModel(PrototypeModel):
    """The medoids, and the dissimilarity by which rows are measured against them."""

    centers_are_rows = True

    metric_: str
    medoid_indices_: Array = stored(place="results")
    measure_state: dict[str, Array] = stored("measure_*", default_factory=dict)

    @cached_property
    def prototypes(self) -> Medoids:
        measure, centers = metric_from_arrays(self.metric_, self.measure_state), required(self.centers)
        points, scaling = centers.points, centers.scaling
        codes = [points[:, shares].argmax(axis=1) for shares in scaling.share_columns]
        targets = measure.prepared(np.vstack([points[:, : scaling.n_numeric].T, *codes]))
        measure.between(targets[:, :1], targets[:, :1])  # it raises ValueError if the shapes are wrong
        return Medoids(targets.T, measure)

    @classmethod
    def _with_objective(cls, model: Self, total: float) -> Self:
        return replace(model, inertia_=total)


class KMedoids(PrototypeEstimator[MedoidsModel]):
    """Clusters around rows of the data, with the least sum of dissimilarities to them.

    Parameters
    ----------
    n_clusters : int
    metric : str
        "auto" is "gower" if a column holds categories, else "euclidean". For numbers there are also
        "sqeuclidean", "manhattan", "chebyshev", "minkowski", "mahalanobis" and "cosine"; for any columns
        "hamming"; and for 0 and 1 "jaccard", "dice", "ochiai", "kulczynski", "sokal_michener",
        "rogers_tanimoto" and "phi". With "precomputed", `X` is a dense matrix of dissimilarities.
    algorithm : "auto", "pam", "alternate", "clara" or "clarans"
        "auto" is PAM on up to 2,048 distinct rows, and beyond refines CLARA's result. "pam" and "alternate"
        take up to 20,000 rows.
    p : float
        The power of "minkowski".
    column_weights : mapping from names or positions, or None
        For "gower" and "hamming". A column that is not named has the weight 1.
    asymmetric : list of names or positions, text such as "a,b", or None
        For "gower" and "hamming": two-valued columns in which two rows that both have 0 are not compared.
    n_init : int or "auto"
        CLARA's samples (5), or the runs of CLARANS (2).
    sample_size : int or "auto"
        Of CLARA's samples: 1,000, or 40 + 2K if that is more.
    max_neighbors : int or "auto"
        The exchanges that must fail in a row to end a run of CLARANS.
    max_iter : int
        The most sweeps or rounds of a search. With 0, PAM gives its Build start.
    random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    medoid_indices_ : int64 array
        The medoids' rows in the input, from 0.
    cluster_centers_ : array, clusters x columns
        Those rows, in the input's units.
    inertia_ : float
        The weighted sum of the dissimilarities from rows to their medoids.
    metric_ : str
    labels_, cluster_sizes_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = MedoidsModel

    parameter_rules: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1),
        "metric": one_of("auto", *PAIRWISE_METRICS),
        "algorithm": one_of("auto", *QUADRATIC, "clara", "clarans"),
        **MEASURE_RULES,
        "n_init": whole(1) | one_of("auto"),
        "sample_size": _SAMPLE | one_of("auto"),
        "max_neighbors": whole(1) | one_of("auto"),
        "max_iter": whole(0),
        "random_state": SEED,
        "scale": SCALE,
        "missing": MISSING,
    }

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: str = "auto",
        algorithm: str = "auto",
        p: float = 2,
        column_weights: Mapping[Any, float] | None = None,
        asymmetric: list[Any] | str | None = None,
        n_init: int | str = "auto",
        sample_size: int | str = "auto",
        max_neighbors: int | str = "auto",
        max_iter: int = 300,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.algorithm = algorithm
        self.p = p
        self.column_weights = column_weights
        self.asymmetric = asymmetric
        self.n_init = n_init
        self.sample_size = sample_size
        self.max_neighbors = max_neighbors
        self.max_iter = max_iter
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def takes_scale(self) -> bool:
        return self.metric == "auto" or self.metric in SCALED_METRICS

    def check_parameters(self) -> None:
        super().check_parameters()
        if not self.takes_scale():
            refuse_scaling(self.scale, self.metric)
        check_options(self.metric, self.p, names_columns=self._names_columns)
        if self._sample_rows < self.n_clusters:
            raise InputError(f"sample_size is {self.sample_size}, below n_clusters; give more rows")
        if self.n_clusters > MAX_ROWS // 4:
            raise InputError(
                f"n_clusters is {self.n_clusters:,}; give at most {MAX_ROWS // 4:,}, or use kmeans"
            )

    @property
    def _names_columns(self) -> bool:
        return bool(self.column_weights or self.asymmetric)

    @property
    def _sample_rows(self) -> int:
        return usual_sample_size(self.n_clusters) if self.sample_size == "auto" else int(self.sample_size)

    def _starts(self, usual: int) -> int:
        return usual if self.n_init == "auto" else int(self.n_init)

    def _metric_for(self, schema: Schema, place: str) -> str:
        return metric_for(self.metric, schema, place, names_columns=self._names_columns)

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        self._metric_for(dataset.schema, dataset.table.form.place)
        column_roles(dataset.schema, self.column_weights, self.asymmetric, dataset.table.form.place)
        return super().encode_columns(dataset)

    def plan(self, data: FitInput) -> Plan[FitResult[MedoidsModel]]:
        if data.matrix is not None:
            return self._on_matrix(data.matrix, data.columns)
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
        metric = self._metric_for(columns.schema, table.form.place)
        refuse_too_few_rows(table, self.n_clusters)
        size = self._pool_size(table.n_rows, len(columns.schema.columns), table.form.place)
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, seed)
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        rows, options = sample.block, (self.p, self.column_weights, self.asymmetric)
        measure = fitted_metric(metric, columns.schema, context, rows, table.form.place, *options)
        current_progress().begin("Searching for medoids", None)
        problem = MedoidProblem(measure, measure.typical(rows), int(self.n_clusters))
        pool = MedoidPool(problem, rows, sample.rows)
        chosen, n_iter = yield from self._search(pool, len(rows) == profile.n_counted, seed)
        numbers, codes = np.split(problem.filled(chosen.rows).T, [context.scaling.n_numeric], axis=1)
        centers = context.centers(context.points_at(Block(0, numbers, codes.astype(np.int32))))
        model = MedoidsModel(
            columns=columns,
            n_clusters_=len(centers),
            centers=centers,
            n_iter_=n_iter,
            findings=[f"Centers are input rows, and the inertia sums {metric} distances to them."],
            metric_=metric,
            medoid_indices_=np.array(chosen.numbers, np.int64),
            measure_state=metric_to_arrays(measure),
        )
        return model.fit_result(context)

    def _pool_size(self, n_rows: int, width: int, place: str) -> int:
        if self.algorithm not in QUADRATIC:
            for_clara = self._starts(CLARA_SAMPLES) * self._sample_rows if self.algorithm == "clara" else 0
            return max(sample_size(min(self.n_clusters, 128), width), 8 * self.n_clusters, for_clara)
        if n_rows > MAX_ROWS:
            raise InputError(
                f"{place}: algorithm {self.algorithm!r} measures all pairs of rows, and so takes up to "
                f"{MAX_ROWS:,} rows, not {n_rows:,}; set algorithm to 'auto', 'clara' or 'clarans'"
            )
        return n_rows

    def _on_matrix(self, matrix: Matrix, columns: ColumnEncoding) -> FitResult[MedoidsModel]:
        entities = Block(
            0,
            frozen(np.arange(len(matrix))[:, None], np.float64),
            frozen(np.empty((len(matrix), 0)), np.int32),
        )
        counted = np.flatnonzero(matrix.weights)
        problem = MedoidProblem(Precomputed(matrix.values), np.zeros(1), int(self.n_clusters))
        pool = MedoidPool(problem, entities.weighted(matrix.weights).take(counted), counted)
        with Executor.on_sample(pool.rows, problem.count) as executor:
            chosen, n_iter = executor.run(self._search(pool, True, seed_of(self.random_state)))
        nearest = NearestMedoids.of(matrix.values[chosen.numbers])
        if empty := problem.count - len(np.unique(nearest.labels)):
            warnings.warn(too_few_distinct_rows(empty, problem.count), DclustWarning, stacklevel=4)
        model = MedoidsModel(
            columns=columns,
            n_clusters_=problem.count,
            n_iter_=n_iter,
            inertia_=as_float(exact_sum(nearest.first * matrix.weights)),
            findings=[
                "Each cluster's first member is its medoid; the inertia sums dissimilarities to those."
            ],
            metric_="precomputed",
            medoid_indices_=np.array(chosen.numbers, np.int64),
        )
        return model.matrix_result(matrix, nearest.labels, chosen.numbers)

    def input_kind(self) -> str | None:
        return DISSIMILARITIES if self.metric == "precomputed" else None

    def _search(self, pool: MedoidPool, is_all: bool, seed: int) -> Plan[tuple[Chosen, int]]:
        sampling = self._starts(CLARA_SAMPLES), self._sample_rows, self.max_iter, seed
        if self.algorithm == "clara":
            medoids, n_iter = yield from clara(pool, *sampling)
        elif self.algorithm == "clarans":
            patience = None if self.max_neighbors == "auto" else int(self.max_neighbors)
            runs = self._starts(CLARANS_RUNS)
            medoids, n_iter = yield from clarans(pool, is_all, runs, patience, self.max_iter, seed)
        elif self.algorithm == "auto" and len(pool) > KEPT_ROWS:
            medoids, n_iter = refined(pool, *sampling)
        else:
            medoids, n_iter = QUADRATIC.get(self.algorithm, pam)(pool, self.max_iter)
        if self.algorithm == "auto" and not is_all:
            return (yield from recentered(pool, medoids)), n_iter
        return Chosen(pool.rows.take(medoids), pool.numbers[medoids]), n_iter
