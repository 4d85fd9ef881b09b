"""Regression-wise K-Means (Mirkin, "Clustering: A Data Recovery Approach", section 3.5.4).

It fits a plane to each cluster by least squares, and then assigns each row to the plane that fits it best.
`RegressionPlanes` measures rows, `Regression` is the iteration, and `RegressionKMeans` the estimator.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.alternating import InitialLabels, Method, Prototypes, change, tolerance
from dclust.algorithms.covariance import ScatterMatrix, scatter
from dclust.algorithms.iteration import IterationResult, UpdateStep, ready
from dclust.base.model import required, shaped
from dclust.base.parameters import TOLERANCE, Constraint
from dclust.base.prototypes import CONSTRAINTS, IterativeEstimator, PrototypeModel, SharedFields
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.options import no_such
from dclust.data.profile import Profiling
from dclust.engine.block import NO_WEIGHTS, Array, Block, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.sampling import RNG, SampledRows, distinct
from dclust.engine.settings import one_blas_thread
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.kernels.cross_products import PRODUCT_BITS
from dclust.kernels.residuals import TILE, measure_residuals

COSTS_AT_ONCE = 2**18  # rows x clusters in one batch

ROUNDING = 2.0 ** (2 - PRODUCT_BITS)  # the rounding error of a scatter matrix, for each row and column

DEFAULT_TOL = 1e-4  # planes that only slice up noise go on gaining a little for hundreds of passes
MAX_PRODUCTS = 2**22  # the limit on clusters x columns^2


@dataclass(frozen=True)
class RegressionPlanes(Prototypes):
    """A plane for each cluster, given by a point on it and its normal.

    A row's residual, in units of the scaled target, is its deviation from the point times the normal.
    """

    normals: Array  # clusters x columns
    fill: Array  # what stands in for a missing value of each column; NaN for the target

    def labels(self, block: Block) -> Array:
        return self._residuals(block, np.empty((0, 0)))

    def to_all(self, block: Block) -> Array:
        squares = np.empty((len(self), len(block) + -len(block) % TILE))
        self._residuals(block, squares)
        return squares[:, : len(block)].T

    def to_own(self, block: Block) -> Array:
        costs, step = np.empty(len(block)), max(COSTS_AT_ONCE // len(self), TILE)
        for first in range(0, len(block), step):
            rows = block.take(slice(first, first + step))
            costs[first : first + step] = self.to_all(rows)[np.arange(len(rows)), rows.own_labels]
        return np.where(block.own_labels >= 0, costs, 0)

    def arrays(self) -> dict[str, Array]:
        return {"normals": self.normals, "fill": self.fill}

    def _residuals(self, block: Block, squares: Array) -> Array:
        """Return each row's best plane, and write the squared residuals to `squares` unless it is empty."""
        labels, tile = np.empty(len(block), np.int32), np.zeros((len(self.fill), TILE))
        fill, points, normals = (frozen(own, np.float64) for own in (self.fill, self.points, self.normals))
        measure_residuals(block.numeric, fill, points, normals, tile, labels, squares)
        return labels


@dataclass(frozen=True)
class Regression(Method[RegressionPlanes]):
    """Alternates between least squares in each cluster and moving each row to its best plane."""

    target: int  # the position of its column
    fill: Array
    deviations: Array  # the standard deviation of each column, over all rows

    other_starts = ("random", "k-means++")
    rough_tol = 1e-3

    def start(self, points: Array) -> Plan[RegressionPlanes]:
        return self.from_partition(self.context.centers(points).labels, len(points))

    def seeded(self, init: str, sample: SampledRows, count: int, draws: RNG) -> Plan[RegressionPlanes]:
        """Return the first planes. For init="random", each goes through a few random rows.

        The planes of a random partition would all be alike.
        """
        if init != "random":
            return super().seeded(init, sample, count, draws)
        rows = distinct(sample.block)
        order = np.argsort(draws.uniform(len(rows)) / rows.weights, kind="stable")
        few = replace(rows.take(order[: count * len(self.fill)]), weights=NO_WEIGHTS)
        dealt = InitialLabels(np.arange(len(few), dtype=np.int32) % count)
        with Executor.on_sample(few, 1) as executor:
            on_few = self.on(replace(self.context, profile=executor.reduce(Profiling(()))))
            return ready(executor.run(on_few.from_partition(dealt, count)))

    def from_partition(self, label: RowFunction, count: int) -> Plan[RegressionPlanes]:
        normals = np.zeros((count, len(self.fill)))
        normals[:, self.target] = self.context.scaling.factors[self.target]
        level = RegressionPlanes(np.tile(self.context.grand_center, (count, 1)), normals, self.fill)
        return (yield from self._update(level, _WithTarget(label, self.target))).model

    def step(self, model: RegressionPlanes) -> Plan[UpdateStep[RegressionPlanes]]:
        return self._update(model, model.labels)

    def settled(self, step: UpdateStep[RegressionPlanes], earlier_loss: float) -> bool:
        """Also stop when the loss does not fall.

        Rows that several planes fit exactly would otherwise change clusters forever, on rounding alone.
        """
        return step.change <= self.tol or step.loss >= earlier_loss

    def _update(self, model: RegressionPlanes, label: RowFunction) -> Plan[UpdateStep[RegressionPlanes]]:
        """Fit a plane to each cluster of these labels. An empty cluster keeps its plane."""
        found = yield from scatter(self.context.profile, label, len(model), self.fill)
        points, normals = model.points.copy(), model.normals.copy()
        with one_blas_thread():
            for k in np.flatnonzero(found.counts).tolist():
                points[k], normals[k] = found.means[k], self._normal(found, k)
        new = RegressionPlanes(points, normals, self.fill)
        before, after = _loss(found, model), _loss(found, new)
        return UpdateStep(new, after, change(model, new, before, after))

    def _normal(self, found: ScatterMatrix, k: int) -> Array:
        """Return the normal of cluster k's least-squares plane.

        Where the rows do not determine the slopes, it takes the smallest slopes for standardized columns.
        """
        matrix, scales = found.matrices[k], found.frame.scales[k]
        used = (found.tightest.low[k] < found.tightest.high[k]) & (np.arange(len(scales)) != self.target)
        values, vectors = np.linalg.eigh(matrix[used][:, used])
        known = values > ROUNDING * found.counts[k] * len(values)
        slopes = vectors[:, known] @ (matrix[used, self.target] @ vectors[:, known] / values[known])
        if not known.all():
            units, free = (scales * self.deviations)[used], vectors[:, ~known]
            slopes -= free @ np.linalg.lstsq(free * units[:, None], slopes * units)[0]
        normal = np.zeros(len(scales))
        normal[used], normal[self.target] = -slopes * scales[used] / scales[self.target], 1
        return np.asarray(normal * self.context.scaling.factors[self.target])


def _loss(found: ScatterMatrix, model: RegressionPlanes) -> float:
    """Return the weighted sum of squared residuals from these planes, computed from the scatter matrices."""
    normals = model.normals / found.frame.scales
    within = (found.matrices * normals[:, :, None] * normals[:, None, :]).sum(axis=(1, 2)).clip(0)
    offsets = ((found.means - model.points) * model.normals).sum(axis=1)
    return float(((within + found.weight_sums * offsets**2) * found.frame.heaviest).sum())


@dataclass(frozen=True)
class _WithTarget:
    """Labels rows as `label` does, but gives -1 to a row whose target is missing."""

    label: RowFunction
    target: int

    def __call__(self, block: Block) -> Array:
        return np.where(np.isnan(block.numeric[:, self.target]), np.int32(-1), self.label(block))


@record
class RegressionModel(PrototypeModel):
    """A regression plane for each cluster. The coefficients are among the results, for a run's summary."""

    normals: Array
    fill: Array  # what stands in for a missing value of each column; NaN for the target
    coef_: Array = stored(place="results")
    intercept_: Array = stored(place="results")

    @cached_property
    def prototypes(self) -> RegressionPlanes:
        points = required(self.centers).points
        return RegressionPlanes(
            points, shaped(self.normals, *points.shape), shaped(self.fill, points.shape[1])
        )


class RegressionKMeans(IterativeEstimator[RegressionModel, RegressionPlanes]):
    """Regression-wise K-Means, in which each cluster is a linear relation of a target to other columns.

    A row belongs to the cluster whose plane leaves it the smallest residual, so a row without a target gets
    the label -1.

    Parameters
    ----------
    n_clusters : int, default=2
        The number of clusters.
    target : int or str, default=-1
        The position or the name of the target column. By default it is the last.
    init : str or array-like, default="auto"
        The start: "auto", "k-means++", "random", "maxmin", "anomalous" or "build" as in `KMeans`, an array of
        centers, or a label for each row. "random" lays each plane through a few random rows, and centers give
        the partition that is fitted first. "auto" tries the solution of `KMeans`, and then "random" and
        "k-means++" in turn.
    n_init : int, default=10
        The number of starts, which run on a sample.
    max_iter : int, default=300
        The largest number of iterations.
    tol : float or "auto", default="auto"
        The fit stops when an update changes the objective by at most this fraction. "auto" is 0 for up to
        32,768 rows, and otherwise 1e-4.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized. Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        Whether a missing value outside the target stands for its column's mean, or any missing value is an
        error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    coef_ : ndarray of shape (n_clusters, n_features - 1)
        Each plane's slopes on the other columns, in the input's units.
    intercept_ : ndarray of shape (n_clusters,)
        Each plane's intercept, in the input's units.
    objective_ : float
        The weighted sum of squared residuals of the scaled target.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The clusters' means, which lie on their planes.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
    converged_ : bool
        Whether the fit met its stopping rule within `max_iter` iterations.
    n_iter_ : int
        The number of iterations of the final run.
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
    If a cluster's rows do not determine its slopes, it takes the smallest ones for standardized columns. A
    plane that fits no row best stays where it was, with a warning. The planes are solved by LAPACK on the
    machine that starts the fit, so their last bits may differ on another kind of CPU. A run has `coef_` and
    `intercept_` in its ``summary.json``.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 3.5.4.

    Examples
    --------
    >>> from dclust import RegressionKMeans
    >>> X = [[x, 2 * x] for x in range(10)] + [[x, 50 - x] for x in range(10)]
    >>> model = RegressionKMeans(2).fit(X)
    >>> sorted(model.coef_.round(3).tolist())
    [[-1.0], [2.0]]
    """

    model_class = RegressionModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "target": Constraint(
            lambda value: isinstance(value, str | Integral) and not isinstance(value, bool),
            "a column's name or position",
        ),
        "tol": TOLERANCE,
    }

    def __init__(
        self,
        n_clusters: int = 2,
        target: int | str = -1,
        *,
        init: Any = "auto",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.target = target
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        columns, passes = super().encode_columns(dataset)
        self._target_position(columns)
        if self.n_clusters * len(columns.numeric) ** 2 > MAX_PRODUCTS:
            raise InputError(
                f"{dataset.table.form.place}: {self.n_clusters:,} planes in {len(columns.numeric):,} "
                f"columns are too many; keep clusters x columns^2 within {MAX_PRODUCTS:,}, or use adaptive"
            )
        return columns, passes

    def _target_position(self, columns: ColumnEncoding) -> int:
        """Return the position of the target column, or raise InputError if there is no such column."""
        names = columns.numeric
        if isinstance(self.target, str):
            if self.target not in names:
                raise no_such("column", self.target, list(names), "target")
            return names.index(self.target)
        if not -len(names) <= self.target < len(names):
            raise InputError(
                f"target is {self.target}; give a name, or a position from 0 to {len(names) - 1}"
            )
        return int(self.target) % len(names)

    def _model_values(self, n_clusters: int, width: int) -> int:
        return n_clusters * width**2

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> Regression:
        profile, target = context.profile, self._target_position(columns)
        if profile.low[target] > profile.high[target]:
            raise InputError(f"the target, column {columns.numeric[target]}, has no values; name another")
        fill = profile.means.copy()
        fill[target] = np.nan
        return Regression(
            context, tolerance(self.tol, profile, DEFAULT_TOL), target, fill, np.sqrt(profile.variances)
        )

    def _explain_empty(self, model: RegressionModel, empty: int) -> Iterator[str]:
        yield (
            f"{empty:,} of the {model.n_clusters_:,} clusters are empty, because every row fits another "
            "plane better; ask for fewer clusters"
        )

    def _model_of(self, run: IterationResult[RegressionPlanes], shared: SharedFields) -> RegressionModel:
        planes = run.model
        coefficients, intercepts = _in_input_units(planes)
        return RegressionModel(
            **shared, normals=planes.normals, fill=planes.fill, coef_=coefficients, intercept_=intercepts
        )


def _in_input_units(planes: RegressionPlanes) -> tuple[Array, Array]:
    """Return the planes' coefficients and intercepts, in the input's units."""
    is_target = np.isnan(planes.fill)
    normals = planes.normals / planes.normals[:, is_target]
    return 0.0 - normals[:, ~is_target], (normals * planes.points).sum(axis=1)
