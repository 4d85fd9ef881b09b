"""These public functions measure rows against targets, or against each other.

`ProximityRequest` checks the parameters and builds the metric from `dclust.distance.catalog`. The rows are
then measured one tile at a time, straight into the result, or lazily if they are not in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from dclust.algorithms.covariance import scatter
from dclust.base.parameters import (
    METRIC_CONSTRAINTS,
    POSITIVE,
    SCALE,
    check_parameters,
    one_of,
    refuse_scaling,
)
from dclust.data.dataset import Schema
from dclust.data.matrix import MAX_DENSE
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import numeric_factors
from dclust.distance.affinities import gaussian
from dclust.distance.catalog import (
    COEFFICIENTS,
    FAMILIES,
    FEATURE_METRICS,
    METRICS,
    ColumnNames,
    ColumnWeights,
    Family,
    InnerProduct,
    Mahalanobis,
    check_options,
    make_metric,
    metric_for,
)
from dclust.distance.metric import BATCH_VALUES, Metric, values_of
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather, lazily
from dclust.engine.reduction import Fused, Plan
from dclust.errors import InputError
from dclust.io.inputs import DataLike, as_dataset

if TYPE_CHECKING:
    import dask.array as da

MAX_TARGETS = MAX_DENSE
DEFAULT_GAMMA = 18  # divided by the number of columns, this is Mirkin's rule of thumb
_TILE_ROWS = 256  # the kernel's SIMD lanes run along the rows, so a tile has at least this many

_RULES = METRIC_CONSTRAINTS | {"scale": SCALE, "mismatch_weight": POSITIVE, "gamma": POSITIVE | one_of(None)}
_ONLY_SIMILARITIES = ("gaussian", "inner")  # these are not in the catalog, and take only numeric columns
_SIMILARITIES = (*_ONLY_SIMILARITIES, "cosine", "gower", "hamming", *COEFFICIENTS)
_FITTED = ("gower", "mahalanobis", "inner")  # the other metrics need no pass, unless they are scaled


def dissimilarities(
    X: DataLike,
    targets: DataLike | None = None,
    *,
    metric: str = "auto",
    scale: str = "none",
    p: float = 2,
    mismatch_weight: float = 1,
    column_weights: ColumnWeights = None,
    asymmetric: ColumnNames = None,
) -> "Array | da.Array":
    """Compute the dissimilarities between all pairs of rows, or from rows to targets.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes. Ranges, means and the covariance are those of these
        rows.
    targets : array-like, dataframe, Dataset or path, default=None
        Up to 20,000 rows with the same columns, against which any number of rows is measured. By default all
        pairs of the rows of `X` are measured, of which there may then be up to 20,000.
    metric : str, default="auto"
        "auto" is "gower" if a column holds categories, has a weight or is asymmetric, and otherwise
        "euclidean". For numbers there are also "sqeuclidean", "manhattan", "chebyshev", "minkowski",
        "mahalanobis" and "cosine"; for any columns "hamming"; and for 0 and 1 "jaccard", "dice", "ochiai",
        "kulczynski", "sokal_michener", "rogers_tanimoto" and "phi".
    scale : {"none", "zscore", "range"}, default="none"
        How the numeric columns are scaled. The cosine and the coefficients for 0 and 1 allow only "none".
    p : float, default=2
        The power of "minkowski", from 1.
    mismatch_weight : float, default=1
        For "jaccard" and "sokal_michener": what a mismatch counts, where a match counts 1.
    column_weights : dict, default=None
        For "gower" and "hamming": the weights of columns, by name or position. Other columns have 1.
    asymmetric : list or str, default=None
        For "gower" and "hamming": the two-valued columns that are left out of a pair in which both rows have
        0. A string separates their names by commas.

    Returns
    -------
    ndarray or dask.array.Array
        The float64 dissimilarities, of shape (n_samples, n_samples) or (n_samples, n_targets). A pair with no
        column to compare has NaN. With `targets`, the result is a lazy Dask array unless `X` is in memory.

    Notes
    -----
    The metrics are defined as follows.

    - "euclidean", "sqeuclidean", "manhattan", "chebyshev" and "minkowski" are as in SciPy. Only these are
      changed by `scale`.
    - "mahalanobis" uses the covariance with the divisor n, and takes up to 1,000 columns. Constant and
      linearly dependent columns add nothing.
    - "cosine" is 1 minus the cosine, which is 0 for a row of zeros.
    - "gower" is a weighted mean over the columns. A number counts its difference divided by the column's
      range, but at most 1. A category counts 0 if it is equal, and otherwise 1.
    - "hamming" is the weighted fraction of the columns that differ.
    - The metrics for 0 and 1 are 1 minus the coefficient of that name. Where it would divide by zero, the
      coefficient is 1 for equal rows and otherwise 0. Two categories count as 0 and 1 in sorted order, so
      "no" and "false" are 0.

    Let two rows both have 1 in a columns, both have 0 in d, and differ in m. With `mismatch_weight` t, the
    coefficient "jaccard" is ``a / (a + t m)``, and "sokal_michener" is ``(a + d) / (a + d + t m)``. If t is
    at least 1, the dissimilarity is a metric. The estimators have no such parameter.

    A pair is measured on the columns that both rows have, and a sum is scaled up to all columns. The
    exceptions are "cosine", where a missing value counts as 0, and "mahalanobis", where it counts as the
    column's mean.

    If the metric or `scale` needs ranges or means, one pass finds them at once, even if the result is lazy.
    "mahalanobis" needs two. The value of a pair does not depend on the chunks, the threads or the other
    targets.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> proximity.dissimilarities(np.array([[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]]))
    array([[ 0.,  5., 10.],
           [ 5.,  0.,  5.],
           [10.,  5.,  0.]])
    """
    request = ProximityRequest(metric, scale, p, mismatch_weight, column_weights, asymmetric, None, False)
    return _compute(request.checked(FEATURE_METRICS), X, targets)


def similarities(
    X: DataLike,
    targets: DataLike | None = None,
    *,
    metric: str = "auto",
    scale: str = "none",
    gamma: float | None = None,
    mismatch_weight: float = 1,
    column_weights: ColumnWeights = None,
    asymmetric: ColumnNames = None,
) -> "Array | da.Array":
    """Compute the similarities between all pairs of rows, or from rows to targets.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes. Ranges, means and the covariance are those of these
        rows.
    targets : array-like, dataframe, Dataset or path, default=None
        Up to 20,000 rows with the same columns, against which any number of rows is measured. By default all
        pairs of the rows of `X` are measured, of which there may then be up to 20,000.
    metric : str, default="auto"
        "auto" is "gower" if a column holds categories, has a weight or is asymmetric, and otherwise
        "gaussian". "gaussian" is exp(-gamma x squared distance), with 0 on the diagonal of all pairs. "inner"
        is the inner product of centered rows. "cosine", "gower", "hamming" and the coefficients for 0 and 1
        are 1 minus their `dissimilarities`.
    scale : {"none", "zscore", "range"}, default="none"
        How the numeric columns are scaled. The cosine and the coefficients for 0 and 1 allow only "none".
    gamma : float, default=None
        The factor of "gaussian". By default it is 18 divided by the number of columns, which suits
        `scale="range"`.
    mismatch_weight : float, default=1
        For "jaccard" and "sokal_michener": what a mismatch counts, where a match counts 1.
    column_weights : dict, default=None
        For "gower" and "hamming": the weights of columns, by name or position. Other columns have 1.
    asymmetric : list or str, default=None
        For "gower" and "hamming": the two-valued columns that are left out of a pair in which both rows have
        0. A string separates their names by commas.

    Returns
    -------
    ndarray or dask.array.Array
        The float64 similarities, of shape (n_samples, n_samples) or (n_samples, n_targets). A pair with no
        column to compare has NaN. With `targets`, the result is a lazy Dask array unless `X` is in memory.

    Notes
    -----
    See `dissimilarities` for the definitions and for missing values. "gaussian" and "inner" take only numeric
    columns, and only they are changed by `scale`. Under "inner", a missing value counts as the column's mean.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.
    .. [2] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> X = np.array([[1.0, 0.0], [3.0, 4.0]])
    >>> proximity.similarities(X, metric="cosine").round(2)
    array([[1. , 0.6],
           [0.6, 1. ]])
    """
    request = ProximityRequest(metric, scale, 2, mismatch_weight, column_weights, asymmetric, gamma, True)
    return _compute(request.checked(_SIMILARITIES), X, targets)


# From the user's parameters to a metric.


@dataclass(frozen=True)
class ProximityRequest:
    """This holds the parameters of one call of `dissimilarities` or `similarities`."""

    metric: str
    scale: str
    p: float
    mismatch_weight: float
    column_weights: ColumnWeights
    asymmetric: ColumnNames
    gamma: float | None
    is_similarity: bool

    def checked(self, metrics: tuple[str, ...]) -> Self:
        """Return the request itself, or raise InputError. `metrics` are the names that are allowed."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        check_parameters(given, _RULES | {"metric": one_of("auto", *metrics)})
        check_options(self.metric, self.p, names_columns=self._names_columns)
        if self.metric in METRICS and not METRICS[self.metric].takes_scale:
            refuse_scaling(self.scale, self.metric)
        if self.mismatch_weight != 1 and self.metric not in FAMILIES:
            raise InputError(
                f"metric {self.metric!r} has no mismatch_weight; set metric to 'jaccard' or 'sokal_michener'"
            )
        return self

    @property
    def _names_columns(self) -> bool:
        return bool(self.column_weights or self.asymmetric)

    def resolved(self, schema: Schema, place: str) -> Self:
        """Return the request with "auto" and the default gamma resolved for these columns."""
        metric = self.metric
        if metric not in _ONLY_SIMILARITIES:
            metric = metric_for(metric, schema, place, names_columns=self._names_columns)
            metric = "gaussian" if self.is_similarity and metric == "euclidean" else metric
        elif schema.categorical:
            raise InputError(
                f"{place}: column {schema.categorical[0]} holds categories, which metric {metric!r} cannot "
                "use; ignore it, or set metric to 'gower'"
            )
        if self.gamma is not None and metric != "gaussian":
            raise InputError(f"metric {metric!r} has no gamma; leave it out, or set metric to 'gaussian'")
        return replace(self, metric=metric, gamma=self.gamma or DEFAULT_GAMMA / len(schema.columns))

    def build_metric(self, schema: Schema, targets: Block) -> Plan[Metric]:
        """Build the metric, with the passes that its ranges, means or covariance need."""
        profiling = Profiling(schema.category_counts)
        if self.metric == "mahalanobis":
            Mahalanobis.check_width(len(schema.numeric))
            return (yield from _mahalanobis((yield profiling)))
        if self.mismatch_weight != 1:
            return Family(schema.numeric + schema.categorical, self.metric, self.mismatch_weight)
        is_fitted = self.metric in _FITTED or self.scale != "none"
        profile = (yield profiling) if is_fitted else profiling.of(targets.take(slice(1)))
        factors = numeric_factors(profile, self.scale)
        if self.metric == "inner":
            return InnerProduct(profile.means, factors)
        metric = "sqeuclidean" if self.metric == "gaussian" else self.metric
        return make_metric(
            metric, schema, profile, factors, targets, self.p, self.column_weights, self.asymmetric
        )


def _mahalanobis(profile: Profile) -> Plan[Metric]:
    """Build the metric from the covariance of all rows. A clustering makes do with that of a sample."""
    whole = yield from scatter(profile, _one_cluster, 1, profile.means)
    scales = whole.frame.scales[0]
    covariance = whole.matrices[0] / (whole.weight_sums[0] or 1) / scales / scales[:, None]
    return Mahalanobis.of_covariance(profile.means, covariance)


def _one_cluster(block: Block) -> Array:
    return np.zeros(len(block), np.int32)


# Measuring the rows, a tile at a time.


def _compute(request: ProximityRequest, X: DataLike, targets: DataLike | None) -> "Array | da.Array":
    """Measure the rows of `X` against the targets, or against each other if there are none."""
    dataset = as_dataset(X, None, None)
    schema, table = dataset.schema, dataset.table
    request = request.resolved(schema, table.form.place)
    with Executor(table, single_pass=True) as executor:
        if targets is None:
            target_rows = _all_rows(
                executor, "rows", "give targets, against which any number of rows is measured"
            )
        else:
            target_rows = _targets(targets, schema)
        distance = executor.run(request.build_metric(schema, target_rows))
    proximities = _Proximities(request, distance, frozen(distance.prepared(values_of(target_rows))))
    if targets is None:
        return _all_pairs(proximities)
    if not table.in_memory:
        return cast("da.Array", lazily(executor.table, proximities, np.float64, len(target_rows)))
    out = np.empty((table.n_rows, len(target_rows)))
    work = len(target_rows) * (len(schema.columns) + 8)
    _in_place(table, work, lambda block: proximities.fill(block, out[block.start : block.start + len(block)]))
    return out


def _all_pairs(proximities: "_Proximities") -> Array:
    """Return the symmetric matrix of all pairs of the targets.

    Each pair of batches is measured once, by the one or the other in turn, so that all have equal work.
    """
    values, request = proximities.targets, proximities.request
    out = np.empty((values.shape[1],) * 2)
    batches = [slice(start, start + _TILE_ROWS) for start in range(0, len(out), _TILE_ROWS)]
    parts = [frozen(values[:, batch]) for batch in batches]

    def fill(block: Block) -> None:
        for ours in range(block.start, block.start + len(block)):
            for theirs in (*range(ours, len(batches), 2), *range(ours - 1, -1, -2)):
                tile = proximities.between(parts[ours], parts[theirs])
                out[batches[ours], batches[theirs]], out[batches[theirs], batches[ours]] = tile, tile.T

    _in_place(Table(np.zeros((len(batches), 1))), _TILE_ROWS * len(out) * (len(values) + 8), fill)
    if not request.is_similarity or request.metric == "gaussian":
        np.fill_diagonal(out, 0)
    return out


def _in_place(table: Table, work_per_row: int, fill: Callable[[Block], None]) -> None:
    """Call `fill` on each block on this machine's threads, so that a large result is never copied."""

    def filled(block: Block) -> Array:
        fill(block)
        return np.empty(0)

    with Executor(table, work_per_row, single_pass=True, is_sample=True) as executor:
        executor.reduce(Gather(filled))


def _targets(given: Any, schema: Schema) -> Block:
    """Read the user's targets into memory, in the columns of `X`."""
    shape = np.shape(given) if isinstance(given, list | np.ndarray) else ()
    if len(shape) == 2 and shape[1] not in (len(schema.columns), schema.source_width):
        raise InputError(
            f"targets have {shape[1]} columns, but X has {len(schema.columns)}; give the same ones"
        )
    with Executor(as_dataset(given, None, None, schema).table, single_pass=True) as executor:
        return _all_rows(executor, "targets", "give fewer, and the many rows as X")


def _all_rows(executor: Executor, what: str, remedy: str) -> Block:
    """Gather all rows into one block, or raise InputError if there are too many."""
    if executor.table.n_rows > MAX_TARGETS:
        raise InputError(
            f"{executor.table.form.place}: each row is measured against up to {MAX_TARGETS:,} {what}, not "
            f"{executor.table.n_rows:,}; {remedy}"
        )
    numbers, codes = executor.reduce(
        Fused([Gather(attrgetter("numeric")), Gather(attrgetter("categorical"))])
    )
    return Block(0, frozen(numbers), frozen(codes))


@dataclass(frozen=True)
class _Proximities:
    """This function of a block returns the proximities of its rows to the targets."""

    request: ProximityRequest
    distance: Metric
    targets: Array  # the targets' values, as the metric has prepared them

    def __call__(self, block: Block) -> Array:
        self.fill(block, out := np.empty((len(block), self.targets.shape[1])))
        return out

    def fill(self, block: Block, out: Array) -> None:
        """Write the block's proximities into `out`, in tiles that stay in the CPU's cache."""
        n_rows = max(BATCH_VALUES // max(self.targets.shape), _TILE_ROWS)
        n_targets = max(BATCH_VALUES // n_rows, 1)
        for start in range(0, len(block), n_rows):
            rows = self.distance.prepared(values_of(block, slice(start, start + n_rows)))
            for first in range(0, out.shape[1], n_targets):
                tile = self.between(self.targets[:, first : first + n_targets], rows)
                out[start : start + n_rows, first : first + n_targets] = tile.T

    def between(self, targets: Array, rows: Array) -> Array:
        """Return one tile of proximities, as targets x rows, with NaN for pairs that cannot be compared."""
        values, request = self.distance.between(targets, rows), self.request
        if not (compared := self.distance.comparable(targets, rows)).all():
            np.copyto(values, np.nan, where=compared == 0)
        if request.metric == "gaussian":
            return gaussian(values, request.gamma or 0)
        return (1 - values).clip(-1) if request.is_similarity and request.metric != "inner" else values
