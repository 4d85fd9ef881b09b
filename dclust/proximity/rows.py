"""These public functions measure rows against targets or against each other, a tile at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from dclust.algorithms.covariance import scatter
from dclust.base.parameters import MEASURE_RULES, POSITIVE, SCALE, check_parameters, one_of, refuse_scaling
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
from dclust.distance.metric import STRIP_VALUES, Metric, values_of
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather, lazily
from dclust.engine.reduction import Fused, Plan
from dclust.errors import InputError
from dclust.io.inputs import as_dataset

# What a user asks to have measured, and the measure that this is for some rows.


_RULES = MEASURE_RULES | {"scale": SCALE, "mismatch_weight": POSITIVE, "gamma": POSITIVE | one_of(None)}
_OF_NUMBERS = ("gaussian", "inner")
_FITTED = ("gower", "mahalanobis", "inner")  # the others need no pass, unless they are scaled
DEFAULT_GAMMA = 18  # over the number of columns: Mirkin's rule of thumb


@dataclass(frozen=True)
class ProximityRequest:
    metric: str
    scale: str
    p: float
    mismatch_weight: float
    column_weights: ColumnWeights
    asymmetric: ColumnNames
    gamma: float | None
    is_similarity: bool

    def checked(self, metrics: tuple[str, ...]) -> Self:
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

    def settled(self, schema: Schema, place: str) -> Self:
        """With nothing left to choose."""
        metric = self.metric
        if metric not in _OF_NUMBERS:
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

    def measure(self, schema: Schema, targets: Block) -> Plan[Metric]:
        profiling = Profiling(schema.category_counts)
        if self.metric == "mahalanobis":
            Mahalanobis.check_width(len(schema.numeric))
            return (yield from _mahalanobis((yield profiling)))
        if self.mismatch_weight != 1:
            return Family(schema.numeric + schema.categorical, self.metric, self.mismatch_weight)
        is_fitted = self.metric in _FITTED or self.scale != "none"
        profile = (yield profiling) if is_fitted else profiling.map(targets.take(slice(1)))
        factors = numeric_factors(profile, self.scale)
        if self.metric == "inner":
            return InnerProduct(profile.means, factors)
        metric = "sqeuclidean" if self.metric == "gaussian" else self.metric
        return make_metric(
            metric, schema, profile, factors, targets, self.p, self.column_weights, self.asymmetric
        )


def _mahalanobis(profile: Profile) -> Plan[Metric]:
    """Under the covariance of all rows, where a clustering makes do with a sample."""
    whole = yield from scatter(profile, _one_cluster, 1, profile.means)
    scales = whole.frame.scales[0]
    covariance = whole.matrices[0] / (whole.masses[0] or 1) / scales / scales[:, None]
    return Mahalanobis.of_covariance(profile.means, covariance)


def _one_cluster(block: Block) -> Array:
    return np.zeros(len(block), np.int32)


# Rows against targets or against each other, a tile at a time.


MAX_TARGETS = MAX_DENSE
_STRIP = 256  # rows: the kernel's lanes run along them


def measured(request: ProximityRequest, X: Any, targets: Any) -> Any:
    dataset = as_dataset(X, None, None)
    schema, table = dataset.schema, dataset.table
    request = request.settled(schema, table.form.place)
    with Executor(table, single_pass=True) as executor:
        if targets is None:
            against = _all_rows(
                executor, "rows", "give targets, against which any number of rows is measured"
            )
        else:
            against = _targets(targets, schema)
        measure = executor.run(request.measure(schema, against))
    proximities = _Proximities(request, measure, frozen(measure.prepared(values_of(against))))
    if targets is None:
        return _all_pairs(proximities)
    if not table.in_memory:
        return lazily(executor.table, proximities, np.float64, len(against))
    out = np.empty((table.n_rows, len(against)))
    work = len(against) * (len(schema.columns) + 8)
    _in_place(table, work, lambda block: proximities.fill(block, out[block.start : block.start + len(block)]))
    return out


def _all_pairs(proximities: "_Proximities") -> Array:
    """Each pair of strips is measured once, by the one or the other in turn, so that all have equal work."""
    values, request = proximities.targets, proximities.request
    out = np.empty((values.shape[1],) * 2)
    strips = [slice(start, start + _STRIP) for start in range(0, len(out), _STRIP)]
    parts = [frozen(values[:, strip]) for strip in strips]

    def fill(block: Block) -> None:
        for ours in range(block.start, block.start + len(block)):
            for theirs in (*range(ours, len(strips), 2), *range(ours - 1, -1, -2)):
                tile = proximities.between(parts[ours], parts[theirs])
                out[strips[ours], strips[theirs]], out[strips[theirs], strips[ours]] = tile, tile.T

    _in_place(Table(np.zeros((len(strips), 1))), _STRIP * len(out) * (len(values) + 8), fill)
    if not request.is_similarity or request.metric == "gaussian":
        np.fill_diagonal(out, 0)
    return out


def _in_place(table: Table, work_per_row: int, fill: Callable[[Block], None]) -> None:
    """On this machine's threads, so that a large result is never copied."""

    def filled(block: Block) -> Array:
        fill(block)
        return np.empty(0)

    with Executor(table, work_per_row, single_pass=True, is_sample=True) as executor:
        executor.reduce(Gather(filled))


def _targets(given: Any, schema: Schema) -> Block:
    shape = np.shape(given) if isinstance(given, list | np.ndarray) else ()
    if len(shape) == 2 and shape[1] not in (len(schema.columns), schema.source_width):
        raise InputError(
            f"targets have {shape[1]} columns, but X has {len(schema.columns)}; give the same ones"
        )
    with Executor(as_dataset(given, None, None, schema).table, single_pass=True) as executor:
        return _all_rows(executor, "targets", "give fewer, and the many rows as X")


def _all_rows(executor: Executor, what: str, remedy: str) -> Block:
    if executor.table.n_rows > MAX_TARGETS:
        raise InputError(
            f"{executor.table.form.place}: each row is measured against up to {MAX_TARGETS:,} {what}, not "
            f"{executor.table.n_rows:,}; {remedy}"
        )
    numbers, codes = executor.reduce(Fused([Gather(_numbers), Gather(_codes)]))
    return Block(0, frozen(numbers), frozen(codes))


def _numbers(block: Block) -> Array:
    return block.numeric


def _codes(block: Block) -> Array:
    return block.categorical


@dataclass(frozen=True)
class _Proximities:
    request: ProximityRequest
    measure: Metric
    targets: Array  # prepared values

    def __call__(self, block: Block) -> Array:
        self.fill(block, out := np.empty((len(block), self.targets.shape[1])))
        return out

    def fill(self, block: Block, out: Array) -> None:
        """In tiles that stay in the cache."""
        n_rows = max(STRIP_VALUES // max(self.targets.shape), _STRIP)
        n_targets = max(STRIP_VALUES // n_rows, 1)
        for start in range(0, len(block), n_rows):
            rows = self.measure.prepared(values_of(block, slice(start, start + n_rows)))
            for first in range(0, out.shape[1], n_targets):
                tile = self.between(self.targets[:, first : first + n_targets], rows)
                out[start : start + n_rows, first : first + n_targets] = tile.T

    def between(self, targets: Array, rows: Array) -> Array:
        values, request = self.measure.between(targets, rows), self.request
        if not (compared := self.measure.comparable(targets, rows)).all():
            np.copyto(values, np.nan, where=compared == 0)
        if request.metric == "gaussian":
            return gaussian(values, request.gamma or 0)
        return (1 - values).clip(-1) if request.is_similarity and request.metric != "inner" else values


# The two functions that measure rows.


_SIMILARITIES = ("gaussian", "inner", "cosine", "gower", "hamming", *COEFFICIENTS)


def dissimilarities(
    X: Any,
    targets: Any = None,
    *,
    metric: str = "auto",
    scale: str = "none",
    p: float = 2,
    mismatch_weight: float = 1,
    column_weights: Mapping[Any, float] | None = None,
    asymmetric: list[Any] | str | None = None,
) -> Any:
    """Between all pairs of up to 20,000 rows, or from any number of rows to up to 20,000 targets.

    Parameters
    ----------
    X : whatever an estimator takes. Ranges, means and the covariance are those of its rows.
    targets : rows with the same columns, or None for all pairs.
    metric : "auto" is "gower" if a column holds categories, else "euclidean". For numbers there are also
        "sqeuclidean", "manhattan", "chebyshev", "minkowski", "mahalanobis" and "cosine"; for any columns
        "hamming"; and for 0 and 1 "jaccard", "dice", "ochiai", "kulczynski", "sokal_michener",
        "rogers_tanimoto" and "phi".
    scale : "none", "zscore" or "range"
    p : the power of "minkowski".
    mismatch_weight : for "jaccard" and "sokal_michener", what a mismatch counts against a match.
    column_weights : for "gower" and "hamming", a mapping from names or positions. Other columns have 1.
    asymmetric : for the same two, the two-valued columns in which two rows that have 0 are not compared.

    Returns
    -------
    float64, rows x rows or rows x targets; NaN for a pair with nothing to compare. With targets, it is a
    lazy Dask array unless `X` is in memory.
    """
    request = ProximityRequest(metric, scale, p, mismatch_weight, column_weights, asymmetric, None, False)
    return measured(request.checked(FEATURE_METRICS), X, targets)


def similarities(
    X: Any,
    targets: Any = None,
    *,
    metric: str = "auto",
    scale: str = "none",
    gamma: float | None = None,
    mismatch_weight: float = 1,
    column_weights: Mapping[Any, float] | None = None,
    asymmetric: list[Any] | str | None = None,
) -> Any:
    """As `dissimilarities`, but the nearer two rows are, the larger.

    Parameters
    ----------
    metric : "auto" is "gower" if a column holds categories, else "gaussian": exp(-gamma x squared distance),
        with a diagonal of 0. "inner" is the inner product of centered rows. "cosine", "gower", "hamming" and
        the coefficients for 0 and 1 are one minus the dissimilarity.
    gamma : for "gaussian". By default 18 / columns, which suits `scale="range"`.
    """
    request = ProximityRequest(metric, scale, 2, mismatch_weight, column_weights, asymmetric, gamma, True)
    return measured(request.checked(_SIMILARITIES), X, targets)
