"""These functions write each method's rule for the cluster of a row.

Most rules give the row a cost in each cluster, and choose the first of the least. A tree of divisions instead
sends the row down its splits.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from sqlglot import exp

from dclust.algorithms.medoids import Medoids
from dclust.base.dispatch import ByModelClass
from dclust.base.model import Model, required
from dclust.base.summaries import SummaryModel
from dclust.data.scaling import FeatureScaling
from dclust.distance.catalog import Cosine, Gower, Mahalanobis, MinkowskiMetric
from dclust.engine.block import Array
from dclust.methods.divisive.growth import Routing
from dclust.methods.divisive.splitters import Condition, ConditionSplits
from dclust.methods.mixture.em import CORRELATED, Gaussians
from dclust.sql.expressions import (
    NotExpressibleError,
    Sql,
    all_of,
    case,
    compare,
    in_groups,
    is_null,
    minus,
    null_if,
    or_else,
    over,
    plus,
    real,
    times,
    total,
    whole,
)
from dclust.sql.query import Query

if TYPE_CHECKING:
    from dclust.base.centroids import CentroidModel
    from dclust.methods.divisive.estimator import DivisiveModel
    from dclust.methods.fuzzy import FuzzyModel
    from dclust.methods.medoids.estimator import MedoidsModel
    from dclust.methods.minkowski.estimator import WeightedModel
    from dclust.methods.mixture.estimator import MixtureModel
    from dclust.methods.regression import RegressionModel
    from dclust.methods.som import MapModel

CLUSTERS_AT_ONCE = 99
MAX_CORRELATED_COLUMNS = 40

_RULES = ByModelClass[Sql]()


@dataclass(frozen=True)
class Row:
    """A row as the model reads it: doubles that may be NULL, and the codes of its categories."""

    query: Query
    numbers: Sequence[Sql]
    codes: Sequence[Sql]

    @property
    def is_empty(self) -> Sql:
        """The condition that the row has no values."""
        return all_of([*map(is_null, self.numbers), *(compare(code, "<", whole(0)) for code in self.codes)])

    def as_direction(self) -> "Row":
        """Return the row at unit length. A missing value counts as 0, and a row of zeros has no values."""
        squares = total(or_else(times(number, number)) for number in self.numbers)
        length = self.query.define("length", null_if(exp.Sqrt(this=squares), 0))
        return Row(
            self.query, [self.query.define("unit", over(or_else(x), length)) for x in self.numbers], ()
        )

    def cheapest(self, count: int, cost: Callable[[int], Sql], at_once: int = CLUSTERS_AT_ONCE) -> Sql:
        """Return the first of `count` clusters in which the row costs least, or -1 if it has no values."""
        query = self.query
        query.expect_terms(count * (len(self.numbers) + len(self.codes)))
        unlabeled = query.define("empty", case([(self.is_empty, whole(1))], whole(0)))
        best: list[tuple[Sql, Sql]] = []  # the least cost so far, with its cluster
        for clusters in in_groups(range(count), at_once):
            rivals = best + [(query.define("cost", cost(k)), whole(k)) for k in clusters]
            least = query.least([own for own, _ in rivals])
            best = [(query.define("least", least), query.define("nearest", case(rivals, of=least)))]
            query.close_stages()
        return case([(compare(unlabeled, "=", whole(1)), whole(-1))], best[0][1])


def cluster_of(model: Model, row: Row) -> Sql:
    """Return the expression for a row's cluster, or raise NotExpressibleError."""
    return (_RULES.find(model) or _no_rule)(model, row)


def _no_rule(model: Model, _row: Row) -> Sql:
    """Raise the error for a model that SQL cannot express."""
    if model.has_noise:
        raise NotExpressibleError("it tells clusters from noise by the fitted rows that lie near a row")
    if isinstance(model, SummaryModel):
        count = len(required(model.representatives))
        raise NotExpressibleError(
            f"it labels a row by the nearest of {count:,} stored points, not by centers"
        )
    raise NotExpressibleError("it does not label a row by its nearest center")


@_RULES.register
def _nearest_center(model: "CentroidModel | FuzzyModel | MapModel", row: Row) -> Sql:
    centers = required(model.centers)
    scaling, points = centers.scaling, centers.points
    row.query.expect_terms(
        len(points) * scaling.n_numeric + int(np.count_nonzero(points[:, scaling.n_numeric :]))
    )

    def cost(k: int) -> Sql:
        costs = scaling.costs(points[k : k + 1])[0] if row.codes else np.empty(0)
        return total([*_powers(row, points[k], scaling.factors, 2), *_by_category(row, scaling, costs)])

    return row.cheapest(len(points), cost)


def _powers(row: Row, point: Array, factors: Array, power: float) -> Iterator[Sql]:
    """Yield a power of each numeric column's scaled difference from a point. A missing one gives 0."""
    for number, value, factor in zip(row.numbers, point.tolist(), factors.tolist(), strict=False):
        step = minus(number, value)
        if power == 2 and row.query.dialect == "sqlite":  # some builds of it lack POWER
            yield or_else(times(factor**2, step, step))
        elif power == 2:
            yield or_else(times(factor**2, exp.Pow(this=step, expression=whole(2))))
        else:
            size = times(factor, exp.Abs(this=step))
            yield or_else(size if power == 1 else exp.Pow(this=size, expression=real(power)))


def _by_category(row: Row, scaling: FeatureScaling, values: Array) -> Iterator[Sql]:
    """Yield, for each categorical column, the value that goes with the row's code. A missing one gives 0."""
    for code, start, count in zip(row.codes, scaling.offsets.tolist(), scaling.category_counts, strict=True):
        own = [0.0, *values[start : start + count + 1].tolist()]
        # Most categories cost what an unseen one does, since a center lacks them.
        branches = [(whole(at - 1), value) for at, value in enumerate(own) if value != own[-1]]
        yield case(branches, own[-1], of=code)


@_RULES.register
def _least_weighted_distance(model: "WeightedModel", row: Row) -> Sql:
    own = model.prototypes
    return row.cheapest(len(own), lambda k: total(_powers(row, own.points[k], own.stretches[k], own.r)))


@_RULES.register
def _nearest_plane(model: "RegressionModel", row: Row) -> Sql:
    planes = model.prototypes
    filled = [
        row.query.define("filled", number if math.isnan(fill) else or_else(number, fill))
        for number, fill in zip(row.numbers, planes.fill.tolist(), strict=True)
    ]

    def cost(k: int) -> Sql:
        return or_else(exp.Abs(this=total(_products(filled, planes.points[k], planes.normals[k]))))

    target = filled[int(np.isnan(planes.fill).argmax())]
    return case([(is_null(target), whole(-1))], row.cheapest(len(planes), cost))


def _products(numbers: Sequence[Sql], origin: Array, normal: Array) -> Iterator[Sql]:
    """Yield the terms of the inner product of a normal with the row's deviation from an origin."""
    for number, value, weight in zip(numbers, origin.tolist(), normal.tolist(), strict=False):
        yield times(weight, minus(number, value))


@_RULES.register
def _likeliest_component(model: "MixtureModel", row: Row) -> Sql:
    """Choose the component with the least -2 log(weight x density), on the values that the row has."""
    mixture = model.prototypes
    count, width = mixture.points.shape
    priors = (-2 * np.log(np.maximum(mixture.weights, np.finfo(float).tiny))).tolist()
    if mixture.covariance_type in CORRELATED:
        if width > MAX_CORRELATED_COLUMNS:
            reason = f"it has covariances between over {MAX_CORRELATED_COLUMNS} columns"
            raise NotExpressibleError(reason, "fit with covariance_type=diag")
        row.query.expect_terms(count * width**3 // 4, "fit with covariance_type=diag")
        at_once = min(max(2000 // (width + 2) ** 2, 1), CLUSTERS_AT_ONCE)
        return row.cheapest(count, lambda k: plus(_correlated_cost(row, mixture, k), priors[k]), at_once)
    variances = mixture.covariances
    if mixture.covariance_type == "spherical":
        variances = np.outer(variances, mixture.factors**-2.0)

    def cost(k: int) -> Sql:
        steps = (
            minus(number, mean) for number, mean in zip(row.numbers, mixture.points[k].tolist(), strict=True)
        )
        terms = (
            or_else(plus(times(1 / variance, step, step), math.log(variance)))
            for step, variance in zip(steps, variances[k].tolist(), strict=True)
        )
        return total([priors[k], *terms])

    return row.cheapest(count, cost)


def _correlated_cost(row: Row, mixture: Gaussians, k: int) -> Sql:
    """Return -2 log(density) of a Gaussian but for a constant, by conditioning on one column after another.

    Which columns a row has decides the conditional covariances, so the database must work them out.
    """
    define, width = row.query.define, len(row.numbers)
    matrix = np.broadcast_to(mixture.covariances, (len(mixture), width, width))[k].tolist()
    covariances = {(i, j): real(matrix[i][j]) for i in range(width) for j in range(i, width)}
    means = zip(row.numbers, mixture.points[k].tolist(), strict=True)
    residuals, cost = [define("residual", minus(number, mean)) for number, mean in means], real(0)
    for i in range(width):
        residual, variance = residuals[i], covariances[i, i]
        own = plus(over(times(residual, residual), variance), exp.Ln(this=variance))
        cost, precision = (
            define("part", plus(cost, or_else(own))),
            case([(is_null(residual), 0)], over(1, variance)),
        )
        for j in range(i + 1, width):
            slope = times(covariances[i, j], precision)
            residuals[j] = define("residual", minus(residuals[j], times(slope, or_else(residual))))
            for m in range(j, width):
                covariances[j, m] = define(
                    "covariance", minus(covariances[j, m], times(slope, covariances[i, m]))
                )
    return cost


@_RULES.register
def _nearest_medoid(model: "MedoidsModel", row: Row) -> Sql:
    medoids, query = model.prototypes, row.query
    metric, points = medoids.metric, medoids.points
    if isinstance(metric, MinkowskiMetric):
        if metric.p == math.inf:
            return row.cheapest(
                len(points), lambda k: query.greatest(list(_powers(row, points[k], metric.factors, 1)))
            )
        return row.cheapest(len(points), lambda k: total(_powers(row, points[k], metric.factors, metric.p)))
    if isinstance(metric, Cosine):
        units, ones = row.as_direction(), np.ones(len(row.numbers))
        return units.cheapest(
            len(points),
            lambda k: real(2) if np.isnan(points[k, 0]) else total(_powers(units, points[k], ones, 2)),
        )
    if isinstance(metric, Mahalanobis):
        query.expect_terms(metric.whitening.size)
        axes = (
            total(map(or_else, _products(row.numbers, metric.means, axis))) for axis in metric.whitening.T
        )
        whitened = Row(query, [query.define("whitened", axis) for axis in axes], ())
        return row.cheapest(
            len(points), lambda k: total(_powers(whitened, points[k], np.ones(len(points[k])), 2))
        )
    if isinstance(metric, Gower) and not metric.asymmetric.any():
        return row.cheapest(len(points), lambda k: total(_gower_terms(row, medoids, metric, k)))
    raise NotExpressibleError(
        f"its metric {model.metric_} leaves out shared zeros", "fit with the metric gower"
    )


def _gower_terms(row: Row, medoids: Medoids, metric: Gower, k: int) -> Iterator[Sql]:
    """Yield each column's weighted difference from a medoid. Their divisor is the same for all medoids."""
    columns = [*row.numbers, *(null_if(code, whole(-1)) for code in row.codes)]
    parts = (each.tolist() for each in (medoids.points[k], metric.factors, metric.weights))
    for column, value, factor, weight in zip(columns, *parts, strict=True):
        if factor == math.inf:
            yield case([(is_null(column), 0), (compare(column, "=", value), 0)], weight)
        else:
            size = or_else(times(factor, exp.Abs(this=minus(column, value))))
            yield times(weight, row.query.least([size, real(1)]))


@_RULES.register
def _leaf_of_divisions(model: "DivisiveModel", row: Row) -> Sql:
    """Send the row down the splits that lie above the cut, in the order in which they were made."""
    if model.is_diana:
        return _no_rule(model, row)
    routing, query, clusters = model.leaf_predictor(), row.query, model.leaf_clusters_.tolist()
    assert isinstance(routing, Routing)
    scaling, width = routing.scaling, routing.scaling.n_numeric
    query.expect_terms(model.n_clusters_ * scaling.n_columns)
    paths: list[list[Sql]] = [[]]
    for split, (leaf, rule) in enumerate(
        zip(routing.divided[: model.n_clusters_ - 1].tolist(), routing.rules, strict=False)
    ):
        if isinstance(routing, ConditionSplits):
            side = _side_of_condition(row, routing.conditions[split])
        else:
            terms = [*map(or_else, _products(row.numbers, rule[:width], rule[width : 2 * width]))]
            score = total([*terms, *_by_category(row, scaling, rule[2 * width : -1])])
            side = case([(compare(score, ">", float(rule[-1])), whole(1))], whole(0))
        side = query.define("side", side)
        paths.append([*paths[leaf], compare(side, "=", whole(1))])
        paths[leaf].append(compare(side, "=", whole(0)))
    leaves = [(all_of(path), whole(cluster)) for path, cluster in zip(paths[1:], clusters[1:], strict=False)]
    return case([(row.is_empty, whole(-1)), *leaves], whole(clusters[0]))


def _side_of_condition(row: Row, condition: Condition) -> Sql:
    """Return 0 if the row meets the condition of a split, and 1 if not."""
    at, value, if_missing = condition.column, condition.value, whole(0 if condition.missing_meets else 1)
    if at < len(row.numbers):
        number = row.numbers[at]
        return case([(is_null(number), if_missing), (compare(number, "<=", value), whole(0))], whole(1))
    return case(
        [(whole(-1), if_missing), (whole(int(value)), whole(0))],
        whole(1),
        of=row.codes[at - len(row.numbers)],
    )
