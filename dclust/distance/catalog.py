"""The catalog holds the metrics for numeric, binary and mixed rows, and chooses one from a user's
parameters.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.data.centers import MetricContext
from dclust.data.dataset import Schema
from dclust.data.options import no_such
from dclust.data.profile import Profile
from dclust.data.scaling import directions
from dclust.distance.metric import Metric, MetricParams, Precomputed, ratio, shared, summed, values_of
from dclust.engine.block import Array, Block
from dclust.errors import InputError
from dclust.kernels.powers import WIDTH
from dclust.kernels.proximity import CAPPED, LARGEST, PRODUCT, SIZE, SQUARE, USABLE
from dclust.kernels.raising import raise_to

# Distances between rows of numbers.


POWERS = {"euclidean": 2, "sqeuclidean": 2, "manhattan": 1, "chebyshev": math.inf}
MAX_WHITENED = 1000
DEPENDENT = 1e-10  # a column of which the others leave this share of the variance adds no direction


@dataclass(frozen=True)
class MinkowskiMetric(Metric):
    """With gaps, the sum over the columns that both rows have is scaled up to all columns."""

    factors: Array
    p: float
    squared: bool

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        p = float(POWERS.get(setting.metric, setting.p))
        return cls(setting.factors, p, squared=setting.metric == "sqeuclidean")

    def between(self, targets: Array, rows: Array) -> Array:
        if self.p not in (1, 2):
            largest = summed(LARGEST, targets, rows, self.factors)
            return largest if self.p == math.inf else largest * self._relative_to(largest, targets, rows)
        sums = _over_all_columns(
            summed(SIZE if self.p == 1 else SQUARE, targets, rows, self.factors), targets, rows
        )
        return sums if self.p == 1 or self.squared else np.sqrt(sums, out=sums)

    def _relative_to(self, largest: Array, targets: Array, rows: Array) -> Array:
        """Powers of the differences themselves would overflow."""
        sums, units = np.zeros(largest.shape), np.where(largest > 0, largest, 1)
        for ours, theirs, factor in zip(targets, rows, self.factors, strict=True):
            sums += _raised((ours[:, None] - theirs) * factor / units, self.p)
        return _raised(_over_all_columns(sums, targets, rows), 1 / self.p)


def _over_all_columns(sums: Array, targets: Array, rows: Array) -> Array:
    has_gaps = np.isnan(rows).any() or np.isnan(targets).any()
    return ratio(sums, shared(targets, rows) / len(rows)) if has_gaps else sums


def _raised(values: Array, power: float) -> Array:
    padded = np.append(values, np.ones(-values.size % WIDTH))
    raise_to(padded, float(power))
    return padded[: values.size].reshape(values.shape)


@dataclass(frozen=True)
class Cosine(Metric):
    """1 - cosine. A gap counts as 0, and a row of zeros has the cosine 0 with every row."""

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        return cls()

    def prepared(self, values: Array) -> Array:
        return np.ascontiguousarray(directions(values.T).T)

    def measurable(self, block: Block) -> Array:
        return np.asarray((np.abs(block.numeric) > 0).any(axis=1))

    def typical(self, sample: Block) -> Array:
        return np.zeros(sample.numeric.shape[1])

    def comparable(self, targets: Array, rows: Array) -> Array:
        return np.ones((1, 1))

    def between(self, targets: Array, rows: Array) -> Array:
        distances = summed(SQUARE, targets, rows)  # unlike a product, exactly 0 for equal directions
        distances /= 2
        distances[np.isnan(targets[0])] = distances[:, np.isnan(rows[0])] = 1
        return distances


@dataclass(frozen=True)
class Mahalanobis(Metric):
    """Under the covariance of the sample, which divides by its weight. A gap stands at the mean."""

    means: Array
    whitening: Array  # columns x independent directions

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        means, weights = setting.profile.means, setting.sample.row_weights
        cls.check_width(len(means))
        deviations = np.sqrt(setting.profile.variances)
        factors = 1 / np.where(deviations > 0, deviations, np.inf)
        scores = (values_of(setting.sample).T - means) * factors * np.sqrt(weights / weights.sum())[:, None]
        return cls(means, factors[:, None] * _whitening(summed(PRODUCT, scores, scores)))

    @classmethod
    def of_covariance(cls, means: Array, covariance: Array) -> Self:
        deviations = np.sqrt(covariance.diagonal().clip(0))
        factors = 1 / np.where(deviations > 0, deviations, np.inf)
        return cls(means, factors[:, None] * _whitening(covariance * factors * factors[:, None]))

    @staticmethod
    def check_width(width: int) -> None:
        if width > MAX_WHITENED:
            raise InputError(
                f"metric is 'mahalanobis', which takes up to {MAX_WHITENED:,} columns, and there are "
                f"{width:,}; use fewer, or another metric"
            )

    def prepared(self, values: Array) -> Array:
        return summed(PRODUCT, self.whitening, values - self.means[:, None])

    def typical(self, sample: Block) -> Array:
        return self.means

    def between(self, targets: Array, rows: Array) -> Array:
        return np.asarray(np.sqrt(summed(SQUARE, targets, rows)))


@dataclass(frozen=True)
class InnerProduct(Metric):
    """Of centered rows: unlike the others, a similarity. A gap stands at the mean."""

    means: Array
    factors: Array

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        return cls(setting.profile.means, setting.factors)

    def prepared(self, values: Array) -> Array:
        return np.asarray(np.nan_to_num((values - self.means[:, None]) * self.factors[:, None]))

    def between(self, targets: Array, rows: Array) -> Array:
        return summed(PRODUCT, targets, rows)


def _whitening(correlations: Array) -> Array:
    """By elimination with pivots, because LAPACK's last bits differ between machines."""
    rest, basis, axes = correlations.copy(), np.eye(len(correlations)), []
    while (variance := rest.diagonal().max()) > DEPENDENT:
        pivot = rest.diagonal().argmax()
        axes.append(basis[pivot] / math.sqrt(variance))
        slopes = rest[pivot] / variance
        basis -= slopes[:, None] * basis[pivot]
        rest -= slopes[:, None] * rest[pivot]
    return np.column_stack(axes or [np.zeros(len(rest))])


# One minus a coefficient of similarity between rows of 0 and 1.


# From the columns in which both rows have 1 (a), only one (b), only the other (c), and neither (d).
COEFFICIENTS: dict[str, Callable[[Array, Array, Array, Array], Array]] = {
    "jaccard": lambda a, b, c, d: a / (a + b + c),
    "dice": lambda a, b, c, d: 2 * a / (2 * a + b + c),
    "ochiai": lambda a, b, c, d: a / np.sqrt((a + b) * (a + c)),
    "kulczynski": lambda a, b, c, d: (a / (a + b) + a / (a + c)) / 2,
    "sokal_michener": lambda a, b, c, d: (a + d) / (a + b + c + d),
    "rogers_tanimoto": lambda a, b, c, d: (a + d) / (a + d + 2 * (b + c)),
    "phi": lambda a, b, c, d: (a * d - b * c) / np.sqrt((a + b) * (c + d) * (a + c) * (b + d)),
}
FAMILIES = ("jaccard", "sokal_michener")


@dataclass(frozen=True)
class Binary(Metric):
    """Of two categories, the first in sorted order is 0: no, false."""

    names: tuple[str, ...]
    coefficient: str

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        return cls(setting.names, setting.metric)

    def prepared(self, values: Array) -> Array:
        check_binary(values, np.arange(len(values)), self.names, f"metric {self.coefficient!r}")
        return values

    def between(self, targets: Array, rows: Array) -> Array:
        a = summed(PRODUCT, targets, rows)
        b, c = summed(PRODUCT, targets, rows * 0 + 1) - a, summed(PRODUCT, targets * 0 + 1, rows) - a
        with np.errstate(invalid="ignore", divide="ignore"):
            similarities = self._similarities(a, b, c, shared(targets, rows) - a - b - c)
        # Where a denominator is zero, rows are alike only if they are equal.
        return np.where(b + c == 0, 0, np.where(np.isfinite(similarities), 1 - similarities, 1))

    def _similarities(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        return COEFFICIENTS[self.coefficient](a, b, c, d)


@dataclass(frozen=True)
class Family(Binary):
    """Gower and Legendre's two: Jaccard's coefficient or Sokal and Michener's, with mismatches weighted."""

    mismatch_weight: float = 1

    def _similarities(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        matches = a if self.coefficient == "jaccard" else a + d
        return np.asarray(matches / (matches + self.mismatch_weight * (b + c)))


def check_binary(values: Array, columns: Array, names: tuple[str, ...], who: str) -> None:
    lines = values[columns]
    for column in columns[(np.abs(lines * (lines - 1)) > 0).any(axis=1)][:1]:
        raise InputError(
            f"column {names[column]} holds more than 0 and 1, or two categories, which is all that {who} "
            "takes; ignore it, or measure it plainly with metric 'gower'"
        )


# Dissimilarities between rows that may hold categories.


@dataclass(frozen=True)
class Gower(Metric):
    """The weighted mean, over the columns that both rows have, of difference / range or of a mismatch.

    Hamming's share of mismatches is the case in which any difference counts in full.
    """

    names: tuple[str, ...]
    factors: Array
    weights: Array
    asymmetric: Array

    @classmethod
    def of(cls, setting: MetricParams) -> Self:
        factors = np.full(len(setting.names), np.inf)
        if setting.metric == "gower":
            low, high = setting.profile.low, setting.profile.high
            factors[: len(low)] = 1 / np.where(low < high, high - low, np.inf)
        return cls(setting.names, factors, setting.weights, setting.asymmetric)

    def prepared(self, values: Array) -> Array:
        check_binary(values, np.flatnonzero(self.asymmetric), self.names, "an asymmetric column")
        return values

    def comparable(self, targets: Array, rows: Array) -> Array:
        if self.asymmetric.any():
            return summed(USABLE, targets, rows, np.where(self.asymmetric, 1, -np.inf), self.weights)
        return shared(targets, rows, self.weights)

    def between(self, targets: Array, rows: Array) -> Array:
        differences = summed(CAPPED, targets, rows, self.factors, self.weights)
        return ratio(differences, self.comparable(targets, rows))


# The measures by name, and how one is stored.


class MetricSpec(NamedTuple):
    """An entry of the catalog, which says how a metric is computed and what it allows."""

    metric_class: type[Metric]  # computes the distances between pairs of rows
    takes_features: bool = True  # False if the input is a table of counts or a matrix of dissimilarities
    takes_categories: bool = False
    takes_scale: bool = True  # whether `scale` may be other than "none"
    is_euclidean: bool = False  # in some FeatureScaling, so that `Centers` computes it on the fast path
    has_unit_rows: bool = False  # whether rows are brought to unit length first
    suits_kmeans: bool = False  # whether a cluster's best center follows from the mean of its rows


METRICS: dict[str, MetricSpec] = {
    "euclidean": MetricSpec(MinkowskiMetric, is_euclidean=True, suits_kmeans=True),
    "sqeuclidean": MetricSpec(MinkowskiMetric, is_euclidean=True),
    "manhattan": MetricSpec(MinkowskiMetric),
    "chebyshev": MetricSpec(MinkowskiMetric),
    "minkowski": MetricSpec(MinkowskiMetric),
    "mahalanobis": MetricSpec(Mahalanobis),
    "cosine": MetricSpec(Cosine, takes_scale=False, has_unit_rows=True, suits_kmeans=True),
    "gower": MetricSpec(Gower, takes_categories=True),
    "hamming": MetricSpec(Gower, takes_categories=True),
    **dict.fromkeys(COEFFICIENTS, MetricSpec(Binary, takes_categories=True, takes_scale=False)),
    # The chi-squared distance is the Euclidean one between row profiles, in a scaling of its own.
    "chi2": MetricSpec(MinkowskiMetric, takes_features=False, takes_scale=False, is_euclidean=True),
    "precomputed": MetricSpec(Precomputed, takes_features=False, takes_scale=False),
}

# These are tuples, so that a parameter can be looked up in them before it is known to be hashable.
FEATURE_METRICS = tuple(name for name, spec in METRICS.items() if spec.takes_features)
PAIRWISE_METRICS = (*FEATURE_METRICS, "precomputed")  # for methods that need only the distances of pairs
SCALED_METRICS = tuple(name for name, spec in METRICS.items() if spec.takes_scale)
EUCLIDEAN_METRICS = tuple(name for name, spec in METRICS.items() if spec.is_euclidean)
UNIT_ROW_METRICS = tuple(name for name, spec in METRICS.items() if spec.has_unit_rows)
KMEANS_METRICS = tuple(name for name, spec in METRICS.items() if spec.suits_kmeans)


def metric_to_arrays(measure: Metric) -> dict[str, Array]:
    """Return the fields of a measure as arrays, which `metric_from_arrays` takes."""
    return {field.name: np.asarray(getattr(measure, field.name)) for field in fields(measure)}


def metric_from_arrays(metric: str, arrays: dict[str, Array]) -> Metric:
    metric_class = METRICS[metric].metric_class
    stored = (arrays[field.name] for field in fields(metric_class))
    return metric_class(*(values if values.ndim else values.item() for values in stored))


# From a user's parameters to a measure.


ColumnWeights = Mapping[Any, float] | None
ColumnNames = Sequence[Any] | str | None


def metric_for(metric: str, schema: Schema, place: str, *, names_columns: bool = False) -> str:
    """`names_columns`: whether some have a weight, or are asymmetric."""
    if metric == "auto":
        return "gower" if schema.categorical or names_columns else "euclidean"
    if schema.categorical and not METRICS[metric].takes_categories:
        raise InputError(
            f"{place}: column {schema.categorical[0]} holds categories, which metric {metric!r} cannot use; "
            "ignore it, set metric to 'gower', or use kprototypes"
        )
    return metric


def check_options(metric: str, p: float, *, names_columns: bool) -> None:
    if p != 2 and metric != "minkowski":
        raise InputError(f"p is {p}, but metric is {metric!r}; set metric to 'minkowski'")
    if names_columns and metric not in ("auto", "gower", "hamming"):
        raise InputError(
            f"metric {metric!r} has no column_weights or asymmetric columns; set metric to 'gower'"
        )


def make_metric(
    metric: str,
    schema: Schema,
    profile: Profile,
    factors: Array,
    sample: Block,
    p: float = 2,
    column_weights: ColumnWeights = None,
    asymmetric: ColumnNames = None,
) -> Metric:
    roles = column_roles(schema, column_weights, asymmetric)
    names = schema.numeric + schema.categorical
    return METRICS[metric].metric_class.of(MetricParams(metric, names, profile, factors, sample, p, *roles))


def column_roles(
    schema: Schema, column_weights: ColumnWeights, asymmetric: ColumnNames, place: str = "input"
) -> tuple[Array, Array]:
    """Each column's weight and whether it is asymmetric, in the order of a measure's values."""
    positions = {name: at for at, name in enumerate(schema.numeric + schema.categorical)}

    def position(key: Any) -> int:
        is_place = str(key) not in positions and str(key).isdecimal() and int(key) < len(positions)
        if (name := schema.columns[int(key)] if is_place else str(key)) not in positions:
            raise no_such("column", name, list(schema.columns), place)
        return positions[name]

    weights, is_asymmetric = np.ones(len(positions)), np.zeros(len(positions), bool)
    for key, weight in (column_weights or {}).items():
        weights[position(key)] = weight
    keys = asymmetric or []
    is_asymmetric[[position(key) for key in (keys.split(",") if isinstance(keys, str) else keys)]] = True
    if not weights.any():
        raise InputError("column_weights are all zero; give some column a weight")
    return weights, is_asymmetric


def fitted_metric(
    metric: str, schema: Schema, context: MetricContext, sample: Block, place: str, *options: Any
) -> Metric:
    """`options` are the parameters of `MEASURE_RULES`, in order."""
    measure = make_metric(metric, schema, context.profile, context.scaling.factors, sample, *options)
    if not measure.measurable(sample).any():
        raise InputError(f"{place}: (nearly) every row is zero, and so has no cosine; check the input")
    return measure
