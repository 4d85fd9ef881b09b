"""The `KMedoids` estimator and its model, and the passes that improve medoids found on a sample.

`pam` holds the searches in memory. A sample misses small, distant clusters and the most central rows of the
others, so the default algorithm ends with `recentered`, which looks for both among all rows.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.medoids import Medoids, NearestMedoids, by_cluster
from dclust.algorithms.outliers import Outliers, join_outliers, weighted_errors
from dclust.algorithms.sample import sample_size
from dclust.base.convergence import ConvergenceWarning
from dclust.base.estimator import too_few_distinct_rows
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    METRIC_CONSTRAINTS,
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
from dclust.data.centers import MetricContext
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
from dclust.engine.accumulators import as_float, exact_sum
from dclust.engine.block import Array, Block, frozen, joined
from dclust.engine.executor import Executor
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import ArraySum, Fused, Plan, Reduction
from dclust.engine.sampling import SampledRows
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.medoids.pam import (
    CLARA_SAMPLES,
    CLARANS_RUNS,
    MAX_CACHED_ROWS,
    MedoidPool,
    MedoidProblem,
    SwapState,
    alternation,
    clara,
    clarans,
    default_sample_size,
    is_complete,
    pam,
    refined_clara,
    swap_in,
)

MAX_OUTLIERS, MAX_OUTLIER_PASSES = 512, 4
MIN_GAIN = 5e-4  # the fraction of the loss for which another pass is worthwhile
SHORTLISTED = 4  # the rows that are tried as a medoid for each of a cluster's two anchors

MAX_ROWS = 20_000  # for the algorithms that measure all pairs
QUADRATIC = {"pam": pam, "alternate": alternation}

_SAMPLE = Constraint(lambda value: whole(1).allows(value) and value <= MAX_ROWS, f"1 to {MAX_ROWS:,} rows")


class MedoidRows(NamedTuple):
    """The rows that were chosen as medoids."""

    rows: Block
    row_indices: Array  # in the input


@record
class MedoidsModel(PrototypeModel):
    """The medoids, and the dissimilarity by which rows are measured against them."""

    centers_are_rows = True

    metric_: str
    medoid_indices_: Array = stored(place="results")
    metric_state: dict[str, Array] = stored("measure_*", default_factory=dict)

    @cached_property
    def prototypes(self) -> Medoids:
        metric, centers = metric_from_arrays(self.metric_, self.metric_state), required(self.centers)
        points, scaling = centers.points, centers.scaling
        codes = [points[:, span].argmax(axis=1) for span in scaling.share_columns]
        targets = metric.prepared(np.vstack([points[:, : scaling.n_numeric].T, *codes]))
        metric.between(targets[:, :1], targets[:, :1])  # it raises ValueError if the shapes are wrong
        return Medoids(targets.T, metric)

    def renumbered(self, numbers: Array) -> Self:
        return replace(super().renumbered(numbers), medoid_indices_=self.medoid_indices_[np.argsort(numbers)])

    @classmethod
    def _with_objective(cls, model: Self, total: float) -> Self:
        return replace(model, inertia_=total)


class KMedoids(PrototypeEstimator[MedoidsModel]):
    """K-Medoids, which clusters around rows of the data with the least sum of dissimilarities to them.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    metric : str, default="auto"
        The dissimilarity. "auto" is "gower" if a column holds categories, and otherwise "euclidean". For
        numbers there are also "sqeuclidean", "manhattan", "chebyshev", "minkowski", "mahalanobis" and
        "cosine"; for any columns "hamming"; and for 0 and 1 "jaccard", "dice", "ochiai", "kulczynski",
        "sokal_michener", "rogers_tanimoto" and "phi". With "precomputed", `X` is a dense matrix of
        dissimilarities.
    algorithm : {"auto", "pam", "alternate", "clara", "clarans"}, default="auto"
        The search. "auto" is PAM on up to 2,048 distinct rows, and beyond that refines CLARA's result. "pam"
        and "alternate" take up to 20,000 rows.
    p : float, default=2
        The power of "minkowski".
    column_weights : mapping or None, default=None
        The weights of columns, by name or position, for "gower" and "hamming". Other columns have the weight
        1.
    asymmetric : list, str or None, default=None
        The two-valued columns in which two rows that both have 0 are not compared, for "gower" and "hamming".
        Give names or positions, or text such as "a,b".
    n_init : int or "auto", default="auto"
        The number of CLARA's samples ("auto" is 5), or of the runs of CLARANS ("auto" is 2).
    sample_size : int or "auto", default="auto"
        The size of CLARA's samples. "auto" is 1,000, or 40 + 2 `n_clusters` if that is more.
    max_neighbors : int or "auto", default="auto"
        The number of exchanges that must fail in a row to end a run of CLARANS.
    max_iter : int, default=300
        The largest number of sweeps or rounds of a search. With 0, PAM gives its Build start.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized. Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is measured on the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    medoid_indices_ : ndarray of shape (n_clusters,)
        The indices of the medoids among the input's rows.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        Those rows, in the input's units. It is not set for a precomputed matrix.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    inertia_ : float
        The weighted sum of the dissimilarities from the rows to their medoids.
    metric_ : str
        The dissimilarity that was used.
    entity_names_ : ndarray of shape (n_samples,)
        The names of the rows of a precomputed matrix. It is set only if they have names.
    n_iter_ : int
        The number of sweeps or rounds of the search.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    Notes
    -----
    The searches run on a pool of 32,768 sampled rows, or fewer beyond 512 columns, in which copies are
    merged. The pool of a precomputed matrix is all its entities.

    - "pam" starts with Build, and then always makes the best exchange of a medoid for another row. Ties go to
      the first row.
    - "alternate" starts with Build, and then makes the most central row of each cluster its medoid. It is
      quicker, and stops sooner.
    - "clara" runs PAM on samples of the pool, and keeps the medoids that do best on all rows.
    - "clarans" starts from random medoids, and again and again makes the best exchange with 64 random rows.
      The best run goes on among all rows, with a pass for each try. By default `max_neighbors` is 1.25% of
      the possible exchanges in the pool, and at least 250.
    - "auto" also looks beyond the pool, for small distant clusters and for the rows nearest to each cluster's
      middle. That takes two or three more passes.

    The metric "auto" is also "gower" if `column_weights` or `asymmetric` is given. "mahalanobis" takes the
    pool's covariance, and under "cosine" a row of zeros gets the label -1.

    A row with missing values would be near to too many others, so it can be a medoid only where under a tenth
    of the rows around it are complete. Those values are then filled, in `cluster_centers_` too, with the
    column's median or mode, or with the 0 or mean that the metric takes for them.

    References
    ----------
    .. [1] L. Kaufman and P. Rousseeuw, "Finding Groups in Data: An Introduction to Cluster Analysis", Wiley,
       1990.
    .. [2] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 3.5.2.

    Examples
    --------
    >>> from dclust import KMedoids
    >>> model = KMedoids(2, metric="manhattan").fit([[0], [1], [3], [20], [22], [23]])
    >>> sorted(model.medoid_indices_.tolist()), model.inertia_
    ([1, 4], 6.0)
    """

    model_class = MedoidsModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1),
        "metric": one_of("auto", *PAIRWISE_METRICS),
        "algorithm": one_of("auto", *QUADRATIC, "clara", "clarans"),
        **METRIC_CONSTRAINTS,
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
        prepare: Any = None,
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
        self.prepare = prepare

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
        return default_sample_size(self.n_clusters) if self.sample_size == "auto" else int(self.sample_size)

    def _starts(self, default: int) -> int:
        return default if self.n_init == "auto" else int(self.n_init)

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
        metric_name = self._metric_for(columns.schema, table.form.place)
        refuse_too_few_rows(table, self.n_clusters)
        size = self._pool_size(table.n_rows, len(columns.schema.columns), table.form.place)
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, seed)
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        rows, options = sample.block, (self.p, self.column_weights, self.asymmetric)
        metric = fitted_metric(metric_name, columns.schema, context, rows, table.form.place, *options)
        current_progress().begin("Searching for medoids", None)
        problem = MedoidProblem(metric, metric.typical(rows), int(self.n_clusters))
        pool = MedoidPool(problem, rows, sample.rows)
        chosen, n_iter = yield from self._search(pool, len(rows) == profile.n_counted, seed)
        numeric, codes = np.split(problem.filled(chosen.rows).T, [context.scaling.n_numeric], axis=1)
        centers = context.centers(context.points_at(Block(0, numeric, codes.astype(np.int32))))
        model = MedoidsModel(
            columns=columns,
            n_clusters_=len(centers),
            centers=centers,
            n_iter_=n_iter,
            findings=[f"Centers are input rows, and the inertia sums {metric_name} distances to them."],
            metric_=metric_name,
            medoid_indices_=np.array(chosen.row_indices, np.int64),
            metric_state=metric_to_arrays(metric),
        )
        return model.fit_result(context)

    def _pool_size(self, n_rows: int, width: int, place: str) -> int:
        """Return how many rows the search holds in memory, or raise InputError if all are too many."""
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
        """Fit on a precomputed matrix, whose entities become rows that hold only their own index."""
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
        nearest = NearestMedoids.of(matrix.values[chosen.row_indices])
        if empty := problem.count - len(np.unique(nearest.labels)):
            warnings.warn(too_few_distinct_rows(empty, problem.count), ConvergenceWarning, stacklevel=4)
        model = MedoidsModel(
            columns=columns,
            n_clusters_=problem.count,
            n_iter_=n_iter,
            inertia_=as_float(exact_sum(nearest.first * matrix.weights)),
            findings=[
                "Each cluster's first member is its medoid; the inertia sums dissimilarities to those."
            ],
            metric_="precomputed",
            medoid_indices_=np.array(chosen.row_indices, np.int64),
        )
        return model.matrix_result(matrix, nearest.labels, chosen.row_indices)

    def input_kind(self) -> str | None:
        return DISSIMILARITIES if self.metric == "precomputed" else None

    def _search(self, pool: MedoidPool, has_all_rows: bool, seed: int) -> Plan[tuple[MedoidRows, int]]:
        """Run the chosen algorithm, and return the medoids and the number of iterations."""
        sampling = self._starts(CLARA_SAMPLES), self._sample_rows, self.max_iter, seed
        if self.algorithm == "clara":
            medoids, n_iter = yield from clara(pool, *sampling)
        elif self.algorithm == "clarans":
            patience = None if self.max_neighbors == "auto" else int(self.max_neighbors)
            runs = self._starts(CLARANS_RUNS)
            medoids, n_iter = yield from clarans(pool, has_all_rows, runs, patience, self.max_iter, seed)
        elif self.algorithm == "auto" and len(pool) > MAX_CACHED_ROWS:
            medoids, n_iter = refined_clara(pool, *sampling)
        else:
            medoids, n_iter = QUADRATIC.get(self.algorithm, pam)(pool, self.max_iter)
        if self.algorithm == "auto" and not has_all_rows:
            return (yield from recentered(pool, medoids)), n_iter
        return MedoidRows(pool.rows.take(medoids), pool.row_indices[medoids]), n_iter


# Improving the sample's medoids on all rows


def recentered(pool: MedoidPool, medoids: Array) -> Plan[MedoidRows]:
    """Let outliers become medoids, and then make one step of the alternation on all rows.

    That step tries only the rows nearest to a cluster's two anchors, which are its median and its mean.
    """
    problem, state = pool.problem, SwapState(pool, medoids)
    for attempt in range(1, MAX_OUTLIER_PASSES + 1):
        present = MedoidRows(state.pool.rows.take(state.medoids), state.pool.row_indices[state.medoids])
        model = problem.model(present.rows)
        central, costly = (
            Shortlist(problem.metric, _anchors(state)),
            Outliers(MAX_OUTLIERS, partial(weighted_errors, model)),
        )
        listed, outliers = yield Labeled(model.labels, Fused([central, costly]))
        if attempt == MAX_OUTLIER_PASSES or (better := _with_outliers(state, outliers)) is None:
            break
        state = better
    rows, row_indices = joined(present.rows, listed.block), np.append(present.row_indices, listed.row_indices)
    clusters = np.append(np.arange(problem.count), listed.anchors // 2)
    sums = yield Labeled(model.labels, DistanceTotals(problem.metric, problem.targets(rows), clusters))
    best = np.array([own[sums[own].argmin()] for _, own in by_cluster(clusters)])
    return MedoidRows(rows.take(best), row_indices[best])


def _with_outliers(state: SwapState, outliers: SampledRows) -> SwapState | None:
    """Return the state with outliers swapped in, each at its own weight, or None if that gains too little."""
    old = state.pool
    rows, row_indices, n_sampled = join_outliers(old.rows, old.row_indices, outliers, keep_sampled=True)
    pool = MedoidPool(old.problem, rows, row_indices)
    wider = SwapState(pool, pool.positions_of(old.rows.take(state.medoids)))
    before = wider.loss
    swap_in(wider, np.intersect1d(pool.positions_of(rows.take(slice(n_sampled, None))), pool.candidates))
    return wider if wider.loss < before * (1 - MIN_GAIN) else None


def _anchors(state: SwapState) -> Array:
    """Return the clusters' medians and means in the pool, as clusters x prepared values x 2.

    Both have the mode in a categorical column.
    """
    pool, n_numeric = state.pool, len(state.pool.values) - state.pool.rows.categorical.shape[1]
    anchors = np.zeros((len(state.medoids), len(pool.values), 2))
    for cluster, members in by_cluster(state.nearest.labels):
        values, weights = pool.values.take(members, axis=1), pool.weights[members]
        medians = middle(values, weights, n_numeric)
        means = (np.where(np.isnan(values), medians[:, None], values) * weights).sum(axis=1) / weights.sum()
        anchors[cluster] = np.column_stack([medians, np.append(means[:n_numeric], medians[n_numeric:])])
    return anchors


class Shortlisted(NamedTuple):
    """The rows that lie nearest to the anchors, with their distances from them."""

    block: Block
    row_indices: Array
    anchors: Array  # of each row: twice its cluster for the median, and one more for the mean
    distances: Array


@dataclass(frozen=True)
class Shortlist(Reduction[Shortlisted, Shortlisted]):
    """Finds, in labeled blocks, each cluster's complete rows that lie nearest to its anchors."""

    metric: Metric
    anchors: Array

    def map(self, block: Block) -> Shortlisted:
        labels = np.where(is_complete(block) & (block.row_weights > 0), block.own_labels, -1)
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        for cluster, rows in by_cluster(labels):
            for side, distances in enumerate(self.metric.to_all(self.anchors[cluster], block, rows)):
                last = min(SHORTLISTED, len(rows)) - 1
                near = np.flatnonzero(distances <= np.partition(distances, last)[last])
                near = near[np.argsort(distances[near], kind="stable")[:SHORTLISTED]]
                found.append((rows[near], np.full(len(near), 2 * cluster + side), distances[near]))
        rows, anchors, distances = map(np.concatenate, zip(*found, strict=True))
        return Shortlisted(block.take(rows), block.start + rows, anchors, distances)

    def combine(self, first: Shortlisted, second: Shortlisted) -> Shortlisted:
        row_indices, anchors, distances = map(np.concatenate, zip(first[1:], second[1:], strict=True))
        order = np.lexsort((row_indices, distances, anchors))
        ranks = np.arange(len(order)) - np.searchsorted(anchors[order], anchors[order])
        kept = order[ranks < SHORTLISTED]
        block = joined(first.block, second.block).take(kept)
        return Shortlisted(block, row_indices[kept], anchors[kept], distances[kept])

    def finish(self, partial: Shortlisted) -> Shortlisted:
        return partial


@dataclass(frozen=True)
class DistanceTotals(ArraySum[Array]):
    """Sums exactly, for each target, the distances from the rows of its cluster in labeled blocks."""

    metric: Metric
    targets: Array
    clusters: Array

    def map(self, block: Block) -> Array:
        sums, tried = np.zeros(len(self.clusters), object), dict(by_cluster(self.clusters))
        for cluster, rows in by_cluster(block.own_labels):
            own, weights = tried[cluster], block.weights[rows] if len(block.weights) else 1
            distances = self.metric.to_all(self.targets[:, own], block, rows)
            sums[own] = [exact_sum(line * weights) for line in distances]
        return sums
