"""This is the catalog of metrics: the one place that says which exist, and what each allows.

The metric classes come first, then the table `METRICS`, from which the estimators take their parameter
constraints, and last the functions that build a metric from a user's parameters and store it. The definitions
follow J. Ah-Pine's course "Data Clustering" (Lyon 2, 2015-2016).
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
from dclust.distance.metric import Metric, MetricParams, Precomputed, ratio, shared_weight, summed, values_of
from dclust.engine.block import Array, Block
from dclust.errors import InputError
from dclust.kernels.powers import WIDTH, raise_to
from dclust.kernels.proximity import CAPPED, LARGEST, PRODUCT, SIZE, SQUARE, USABLE

# The power p of each Minkowski metric that has a name of its own.
POWERS = {"euclidean": 2, "sqeuclidean": 2, "manhattan": 1, "chebyshev": math.inf}
MAX_WHITENED = 1000  # the most columns that the Mahalanobis distance takes
DEPENDENT = 1e-10  # a column adds no direction if the others leave only this fraction of its variance

# The coefficients of similarity between binary rows. Their arguments count the columns in which both rows
# have 1 (a), only the first has (b), only the second has (c), and neither has (d).
COEFFICIENTS: dict[str, Callable[[Array, Array, Array, Array], Array]] = {
    "jaccard": lambda a, b, c, d: a / (a + b + c),
    "dice": lambda a, b, c, d: 2 * a / (2 * a + b + c),
    "ochiai": lambda a, b, c, d: a / np.sqrt((a + b) * (a + c)),
    "kulczynski": lambda a, b, c, d: (a / (a + b) + a / (a + c)) / 2,
    "sokal_michener": lambda a, b, c, d: (a + d) / (a + b + c + d),
    "rogers_tanimoto": lambda a, b, c, d: (a + d) / (a + d + 2 * (b + c)),
    "phi": lambda a, b, c, d: (a * d - b * c) / np.sqrt((a + b) * (c + d) * (a + c) * (b + d)),
}
FAMILIES = ("jaccard", "sokal_michener")  # the coefficients in which a mismatch can be given a weight

ColumnWeights = Mapping[Any, float] | None
ColumnNames = Sequence[Any] | str | None


# Metrics for numeric rows.


@dataclass(frozen=True)
class MinkowskiMetric(Metric):
    """This is the Minkowski distance of power p, with its Euclidean, Manhattan and Chebyshev cases.

    If values are missing, the sum over the columns that both rows have is scaled up to all columns.
    """

    factors: Array
    p: float
    squared: bool

    @classmethod
    def of(cls, params: MetricParams) -> Self:
        p = float(POWERS.get(params.metric, params.p))
        return cls(params.factors, p, squared=params.metric == "sqeuclidean")

    def between(self, targets: Array, rows: Array) -> Array:
        if self.p not in (1, 2):
            largest = summed(LARGEST, targets, rows, self.factors)
            return largest if self.p == math.inf else largest * self._relative_to(largest, targets, rows)
        sums = _over_all_columns(
            summed(SIZE if self.p == 1 else SQUARE, targets, rows, self.factors), targets, rows
        )
        return sums if self.p == 1 or self.squared else np.sqrt(sums, out=sums)

    def _relative_to(self, largest: Array, targets: Array, rows: Array) -> Array:
        """Return the distances as multiples of each pair's largest difference.

        Powers of the differences themselves could overflow.
        """
        sums, units = np.zeros(largest.shape), np.where(largest > 0, largest, 1)
        for ours, theirs, factor in zip(targets, rows, self.factors, strict=True):
            sums += _raised((ours[:, None] - theirs) * factor / units, self.p)
        return _raised(_over_all_columns(sums, targets, rows), 1 / self.p)


def _over_all_columns(sums: Array, targets: Array, rows: Array) -> Array:
    """Scale each pair's sum up from the columns that both rows have to all columns."""
    has_missing = np.isnan(rows).any() or np.isnan(targets).any()
    return ratio(sums, shared_weight(targets, rows) / len(rows)) if has_missing else sums


def _raised(values: Array, power: float) -> Array:
    """Raise the values to a power, with the same bits on every CPU."""
    padded = np.append(values, np.ones(-values.size % WIDTH))
    raise_to(padded, float(power))
    return padded[: values.size].reshape(values.shape)


@dataclass(frozen=True)
class Cosine(Metric):
    """This is 1 minus the cosine of two rows.

    A missing value counts as 0, and a row of zeros has the cosine 0 with every row.
    """

    @classmethod
    def of(cls, params: MetricParams) -> Self:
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
    """This is the Euclidean distance after whitening. A missing value counts as its column's mean.

    `of` whitens by the covariance of the sample, which divides by the sample's weight sum.
    """

    means: Array
    whitening: Array  # columns x independent directions, each of which gets the variance 1

    @classmethod
    def of(cls, params: MetricParams) -> Self:
        means, weights = params.profile.means, params.sample.row_weights
        cls.check_width(len(means))
        deviations = np.sqrt(params.profile.variances)
        factors = 1 / np.where(deviations > 0, deviations, np.inf)
        scores = (values_of(params.sample).T - means) * factors * np.sqrt(weights / weights.sum())[:, None]
        return cls(means, factors[:, None] * _whitening(summed(PRODUCT, scores, scores)))

    @classmethod
    def of_covariance(cls, means: Array, covariance: Array) -> Self:
        """Build the metric from a covariance matrix that is already known."""
        deviations = np.sqrt(covariance.diagonal().clip(0))
        factors = 1 / np.where(deviations > 0, deviations, np.inf)
        return cls(means, factors[:, None] * _whitening(covariance * factors * factors[:, None]))

    @staticmethod
    def check_width(width: int) -> None:
        """Raise InputError if there are too many columns to whiten."""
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
    """This is the inner product of centered rows, in which a missing value counts as its column's mean.

    It is a similarity and no distance, so it has no entry in `METRICS`.
    """

    means: Array
    factors: Array

    @classmethod
    def of(cls, params: MetricParams) -> Self:
        return cls(params.profile.means, params.factors)

    def prepared(self, values: Array) -> Array:
        return np.asarray(np.nan_to_num((values - self.means[:, None]) * self.factors[:, None]))

    def between(self, targets: Array, rows: Array) -> Array:
        return summed(PRODUCT, targets, rows)


def _whitening(correlations: Array) -> Array:
    """Return the matrix that maps standardized columns to uncorrelated directions of variance 1.

    It uses elimination with pivoting, because the last bits of LAPACK's results differ between machines.
    """
    rest, basis, axes = correlations.copy(), np.eye(len(correlations)), []
    while (variance := rest.diagonal().max()) > DEPENDENT:
        pivot = rest.diagonal().argmax()
        axes.append(basis[pivot] / math.sqrt(variance))
        slopes = rest[pivot] / variance
        basis -= slopes[:, None] * basis[pivot]
        rest -= slopes[:, None] * rest[pivot]
    return np.column_stack(axes or [np.zeros(len(rest))])


# Metrics for binary and mixed rows.


@dataclass(frozen=True)
class Binary(Metric):
    """This is 1 minus one of the `COEFFICIENTS`, for rows of 0 and 1.

    In a column of two categories, the first in sorted order counts as 0, as "no" and "false" should.
    """

    names: tuple[str, ...]
    coefficient: str

    @classmethod
    def of(cls, params: MetricParams) -> Self:
        return cls(params.names, params.metric)

    def prepared(self, values: Array) -> Array:
        check_binary(values, np.arange(len(values)), self.names, f"metric {self.coefficient!r}")
        return values

    def between(self, targets: Array, rows: Array) -> Array:
        a = summed(PRODUCT, targets, rows)
        b, c = summed(PRODUCT, targets, rows * 0 + 1) - a, summed(PRODUCT, targets * 0 + 1, rows) - a
        with np.errstate(invalid="ignore", divide="ignore"):
            similarities = self._similarities(a, b, c, shared_weight(targets, rows) - a - b - c)
        # Where a denominator is zero, rows are alike only if they are equal.
        return np.where(b + c == 0, 0, np.where(np.isfinite(similarities), 1 - similarities, 1))

    def _similarities(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        return COEFFICIENTS[self.coefficient](a, b, c, d)


@dataclass(frozen=True)
class Family(Binary):
    """These are Gower and Legendre's two families of coefficients.

    They are Jaccard's coefficient and that of Sokal and Michener, with a weight on each mismatch.
    """

    mismatch_weight: float = 1

    def _similarities(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        matches = a if self.coefficient == "jaccard" else a + d
        return np.asarray(matches / (matches + self.mismatch_weight * (b + c)))


def check_binary(values: Array, columns: Array, names: tuple[str, ...], who: str) -> None:
    """Raise InputError if one of these columns is not binary. `who` names what needs it to be."""
    lines = values[columns]
    for column in columns[(np.abs(lines * (lines - 1)) > 0).any(axis=1)][:1]:
        raise InputError(
            f"column {names[column]} holds more than 0 and 1, or two categories, which is all that {who} "
            "takes; ignore it, or measure it plainly with metric 'gower'"
        )


@dataclass(frozen=True)
class Gower(Metric):
    """This is Gower's dissimilarity: a weighted mean over the columns that both rows have.

    A numeric column gives its difference divided by its range, and a categorical one gives 1 for a mismatch.
    The Hamming distance is the case in which any difference counts in full.
    """

    names: tuple[str, ...]
    factors: Array
    weights: Array
    asymmetric: Array

    @classmethod
    def of(cls, params: MetricParams) -> Self:
        factors = np.full(len(params.names), np.inf)
        if params.metric == "gower":
            low, high = params.profile.low, params.profile.high
            factors[: len(low)] = 1 / np.where(low < high, high - low, np.inf)
        return cls(params.names, factors, params.weights, params.asymmetric)

    def prepared(self, values: Array) -> Array:
        check_binary(values, np.flatnonzero(self.asymmetric), self.names, "an asymmetric column")
        return values

    def comparable(self, targets: Array, rows: Array) -> Array:
        if self.asymmetric.any():
            return summed(USABLE, targets, rows, np.where(self.asymmetric, 1, -np.inf), self.weights)
        return shared_weight(targets, rows, self.weights)

    def between(self, targets: Array, rows: Array) -> Array:
        differences = summed(CAPPED, targets, rows, self.factors, self.weights)
        return ratio(differences, self.comparable(targets, rows))


# The catalog.


class MetricSpec(NamedTuple):
    """An entry of the catalog, which says how a metric is computed and what it allows."""

    metric_class: type[Metric]  # computes the distances between pairs of rows
    takes_features: bool = True  # False if the input is a table of counts or a matrix of dissimilarities
    takes_categories: bool = False
    takes_scale: bool = True  # whether `scale` may be other than "none"
    is_euclidean: bool = False  # in some FeatureScaling, so that `Centers` computes it on the fast path
    has_unit_rows: bool = False  # whether rows are brought to unit length first
    suits_kmeans: bool = False  # whether K-Means offers it, which needs centers that follow from means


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


# From a user's parameters to a metric, and from a metric to its stored form.


def metric_for(metric: str, schema: Schema, place: str, *, names_columns: bool = False) -> str:
    """Return the metric's name, with "auto" resolved, or raise InputError if it cannot use the columns.

    `names_columns` says whether the user gave weights to some columns, or declared some asymmetric.
    """
    if metric == "auto":
        return "gower" if schema.categorical or names_columns else "euclidean"
    if schema.categorical and not METRICS[metric].takes_categories:
        raise InputError(
            f"{place}: column {schema.categorical[0]} holds categories, which metric {metric!r} cannot use; "
            "ignore it, set metric to 'gower', or use kprototypes"
        )
    return metric


def check_options(metric: str, p: float, *, names_columns: bool) -> None:
    """Raise InputError if the user set an option that the metric does not have."""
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
    """Build the metric of this name for a dataset, with `factors` as the scaling of its numeric columns."""
    roles = column_roles(schema, column_weights, asymmetric)
    names = schema.numeric + schema.categorical
    return METRICS[metric].metric_class.of(MetricParams(metric, names, profile, factors, sample, p, *roles))


def column_roles(
    schema: Schema, column_weights: ColumnWeights, asymmetric: ColumnNames, place: str = "input"
) -> tuple[Array, Array]:
    """Return each column's weight and whether it is asymmetric, in the order of `values_of`.

    The user may name a column, or give its position in the input.
    """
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
    """Build the metric for a fit, and raise InputError if it can measure none of the sampled rows.

    `options` are the values of `p`, `column_weights` and `asymmetric`, in that order.
    """
    distance = make_metric(metric, schema, context.profile, context.scaling.factors, sample, *options)
    if not distance.measurable(sample).any():
        raise InputError(f"{place}: (nearly) every row is zero, and so has no cosine; check the input")
    return distance


def metric_to_arrays(distance: Metric) -> dict[str, Array]:
    """Return a metric's fields as the arrays that are saved with a model."""
    return {field.name: np.asarray(getattr(distance, field.name)) for field in fields(distance)}


def metric_from_arrays(metric: str, arrays: dict[str, Array]) -> Metric:
    """Rebuild the metric of this name from the result of `metric_to_arrays`."""
    metric_class = METRICS[metric].metric_class
    stored = (arrays[field.name] for field in fields(metric_class))
    return metric_class(*(values if values.ndim else values.item() for values in stored))
