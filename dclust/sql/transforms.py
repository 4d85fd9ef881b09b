"""These functions write the formulas of `dclust.transforms.fitted` in SQL. NULL stays NULL."""

import math
from collections.abc import Iterator, Sequence
from functools import singledispatch

import numpy as np
from sqlglot import exp

from dclust.data.preparation import Preparation, Transform
from dclust.sql.expressions import (
    NotExpressibleError,
    Operand,
    Sql,
    all_of,
    call,
    case,
    compare,
    in_groups,
    is_among,
    is_null,
    minus,
    or_else,
    over,
    plus,
    real,
    times,
    total,
)
from dclust.sql.query import Query
from dclust.transforms import fitted

KNOTS_AT_ONCE = 32  # a value is first compared with every so many quantiles, and then with those between


def prepared(query: Query, preparation: Preparation, numbers: dict[str, Sql]) -> dict[str, Sql]:
    """Return the prepared numeric columns by name, given those of the input."""
    numbers = dict(numbers)
    for transform in preparation.transforms:
        if inputs := [numbers.pop(name) for name in transform.columns]:
            outputs = zip(transform.outputs, _outputs(transform, query, inputs), strict=True)
            numbers |= {name: query.define(transform.name, value) for name, value in outputs}
    return numbers


@singledispatch
def _outputs(transform: Transform, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    """Yield the expression for each of a transform's outputs."""
    raise NotExpressibleError(f"it has no formula for the transform {transform.name}", "fit without it")


@_outputs.register
def _drop(transform: fitted.FittedDrop, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    yield from ()


@_outputs.register
def _missing(transform: fitted.FittedMissing, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    for x, code in zip(inputs, transform.codes.tolist(), strict=True):
        spellings = dict.fromkeys([code, float(np.float32(code)) if abs(code) < 1e38 else code])
        yield case([(is_among(x, list(map(real, spellings))), exp.Null())], x)


@_outputs.register
def _log(transform: fitted.FittedLog, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    for x, unit in zip(inputs, transform.units.tolist(), strict=True):
        size = exp.Abs(this=x) if unit == 1 else over(exp.Abs(this=x), unit)
        # LOG has the base 10 in some dialects and e in others. sqlglot knows each one's natural logarithm.
        yield times(case([(compare(x, "<", 0), -1)], 1), exp.Ln(this=plus(1, size)))


@_outputs.register
def _clip(transform: fitted.FittedClip, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    for x, low, high in zip(inputs, transform.low.tolist(), transform.high.tolist(), strict=True):
        bounds = (("<", low), (">", high))  # LEAST and GREATEST would differ between dialects on NULL
        yield case([(compare(x, sign, bound), bound) for sign, bound in bounds if math.isfinite(bound)], x)


@_outputs.register
def _weight(transform: fitted.FittedWeight, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    yield from map(times, transform.weights.tolist(), inputs)


@_outputs.register
def _quantile(transform: fitted.FittedQuantile, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    query.expect_terms(2 * transform.quantiles.size, "take the quantiles of fewer columns")
    for column, x in enumerate(inputs):
        knots, below, at, above = (part.tolist() for part in transform.knots(column))
        pieces: list[tuple[Sql, Operand]] = [(compare(x, "<=", knots[0]), at[0])]
        for right in range(1, len(knots)):
            left, is_tied = right - 1, at[right] != below[right]
            slope = (below[right] - above[left]) / (knots[right] - knots[left])
            line = plus(above[left], times(slope, minus(x, knots[left])))
            pieces.append((compare(x, "<" if is_tied else "<=", knots[right]), line))
            pieces += [(compare(x, "<=", knots[right]), at[right])] * is_tied
        groups = [(group[-1][0], case(group)) for group in in_groups(pieces, KNOTS_AT_ONCE)]
        yield case([*groups, (compare(x, ">", knots[-1]), 1)])


@_outputs.register
def _normalize(transform: fitted.FittedNormalize, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    length = query.define("length", exp.Sqrt(this=total(or_else(times(x, x)) for x in inputs)))
    for x in inputs:
        yield over(x, case([(compare(length, ">", 0), length)], 1))


@_outputs.register
def _pca(transform: fitted.FittedPCA, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    query.expect_terms(transform.components.size // 2, "fit with fewer components or columns")
    parts = zip(inputs, transform.means.tolist(), transform.factors.tolist(), strict=True)
    centered = [query.define("centered", or_else(times(factor, minus(x, mean)))) for x, mean, factor in parts]
    zero = query.define("zero", case([(all_of(list(map(is_null, inputs))), exp.Null())], 0))
    for component in transform.components.tolist():
        yield total([zero, *map(times, component, centered)])


@_outputs.register
def _geo(transform: fitted.FittedGeo, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    latitude, longitude = (times(math.pi / 180, degrees) for degrees in inputs)
    yield times(fitted.EARTH_RADIUS, call("COS", latitude), call("COS", longitude))
    yield times(fitted.EARTH_RADIUS, call("COS", latitude), call("SIN", longitude))
    yield case([(is_null(inputs[1]), exp.Null())], times(fitted.EARTH_RADIUS, call("SIN", latitude)))


@_outputs.register
def _date(transform: fitted.FittedDate, query: Query, inputs: Sequence[Sql]) -> Iterator[Sql]:
    [days] = inputs
    if transform.has_age:
        yield minus(float(transform.reference), days)
    for cycle in transform.cycles:
        angle = times(math.tau / fitted.PERIODS[cycle], days)
        yield from (call("SIN", angle), call("COS", angle))
