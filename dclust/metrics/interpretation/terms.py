"""Conditions on one feature, of which rules and trees are made, and their text."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dclust.engine.block import Array
from dclust.metrics.interpretation.names import Names, written

OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_MOST_DIGITS = 17


class Derived(NamedTuple):
    """Arithmetic on two numeric features."""

    left: "Feature"
    sign: str
    right: "Feature"


Feature = int | Derived  # a column's number


def values_of(feature: Feature, column: Callable[[int], Array]) -> Array:
    if not isinstance(feature, Derived):
        return column(feature)
    left, right = values_of(feature.left, column), values_of(feature.right, column)
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[feature.sign](left, right))


def name_of(feature: Feature, names: Names) -> str:
    if not isinstance(feature, Derived):
        return names.columns[feature]
    left, right = (
        f"({name_of(side, names)})" if isinstance(side, Derived) else name_of(side, names)
        for side in (feature.left, feature.right)
    )
    return f"{left} {feature.sign} {right}"


@dataclass(frozen=True)
class Term:
    """A closed interval, or a few categories. Bounds are compared in the type of the rows, as by NumPy."""

    feature: Feature
    low: float = -math.inf
    high: float = math.inf
    codes: tuple[int, ...] = ()
    negated: bool = False
    missing: bool = False  # whether a gap meets it

    def holds(self, values: Array) -> Array:
        if self.codes:
            inside = np.logical_or.reduce([values == code for code in self.codes])
        else:
            inside = (values >= self.low) & (values <= self.high)
        if not self.negated and not self.missing:
            return np.asarray(inside)
        return np.where(np.isnan(values), self.missing, inside != self.negated)

    def opposite(self, has_gaps: bool) -> Self:
        return replace(self, negated=not self.negated, missing=has_gaps and not self.missing)

    def _listed(self, names: Names) -> tuple[list[str], bool]:
        """Its categories, and whether they are excluded. The others are named if that is no longer."""
        assert isinstance(self.feature, int)
        count, codes, negated = len(names.categories_of(self.feature)), self.codes, self.negated
        if negated and len(codes) < count <= 2 * len(codes):
            codes, negated = tuple(code for code in range(count) if code not in codes), False
        return [str(names.category(self.feature, code)) for code in codes], negated

    def text(self, names: Names) -> str:
        name = name_of(self.feature, names)
        if not self.codes and self.low == -math.inf and self.high == math.inf:
            return f"{name} is missing" if self.negated else f"{name} is present"
        text = self._of_categories(name, names) if self.codes else self._of_interval(name)
        return f"({text} or missing)" if self.missing else text

    def _of_categories(self, name: str, names: Names) -> str:
        categories, negated = self._listed(names)
        if len(categories) == 1:
            return f"{name} {'!=' if negated else '='} {categories[0]}"
        return f"{name} {'not in' if negated else 'in'} {{{', '.join(categories)}}}"

    def _of_interval(self, name: str) -> str:
        if self.low == -math.inf:  # only a tree negates an interval, and only such a one
            return f"{name} {'>' if self.negated else '<='} {written(self.high)}"
        if self.high == math.inf:
            return f"{name} >= {written(self.low)}"
        if self.low == self.high:
            return f"{name} = {written(self.low)}"
        return f"{written(self.low)} <= {name} <= {written(self.high)}"


def shortest(value: np.floating) -> float:
    """The float32 nearest to 0.6 becomes 0.6."""
    return float(str(value))


def roundings(value: float, scale: float) -> Iterator[float]:
    """Round numbers on either side of a value, ever nearer. The first have the leading digit of `scale`."""
    if not 0 < scale < math.inf:
        return
    first = -math.floor(math.log10(scale))
    for digits in range(first, min(first + _MOST_DIGITS, 300)):
        nearest = round(value, digits)
        yield nearest
        if nearest == value:
            return
        yield round(nearest + math.copysign(10.0**-digits, value - nearest), digits)
