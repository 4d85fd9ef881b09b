"""The parameters that choose a proximity measure."""

from collections.abc import Mapping
from numbers import Integral, Real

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
