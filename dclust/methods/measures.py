"""The parameters that choose a proximity measure, and the measure of a fit."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from dclust.data.geometry import Geometry
from dclust.data.proximity.choosing import measure_of
from dclust.data.proximity.measure import Measure
from dclust.data.schema import Schema
from dclust.engine.block import Block
from dclust.errors import InputError
from dclust.methods.parameters import NOT_NEGATIVE, Rule, one_of

_POWER = Rule(
    lambda value: isinstance(value, Real) and 1 <= float(value) <= 1e6, "a number from 1 to a million"
)
_NAMES = Rule(
    lambda value: (
        isinstance(value, str | list | tuple) and all(isinstance(name, str | Integral) for name in value)
    ),
    "a list of columns, or their names with commas between",
)
_WEIGHTS = Rule(
    lambda value: (
        isinstance(value, Mapping)
        and all(NOT_NEGATIVE.allows(each) and each <= 1e30 for each in value.values())
    ),
    "a mapping from columns to numbers from 0",
)

MEASURE_RULES = {
    "p": _POWER,
    "column_weights": _WEIGHTS | one_of(None),
    "asymmetric": _NAMES | one_of(None),
}


def fitted_measure(
    metric: str, schema: Schema, geometry: Geometry, sample: Block, place: str, *options: Any
) -> Measure:
    """`options` are the parameters of `MEASURE_RULES`, in order."""
    measure = measure_of(metric, schema, geometry.profile, geometry.space.factors, sample, *options)
    if not measure.measurable(sample).any():
        raise InputError(f"{place}: (nearly) every row is zero, and so has no cosine; check the input")
    return measure
