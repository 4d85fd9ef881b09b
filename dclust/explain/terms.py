"""Rules and trees are made of conditions on one named feature, and are searched on a sample of rows."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dclust.algorithms.silhouette import Strata, sample_rows
from dclust.data.dataset import Schema
from dclust.engine.block import Array

# What columns and categories are called. The work knows them by number: numeric ones, then categorical.


class ColumnReader(Protocol):
    """How a model reads a dataset's columns."""

    @property
    def schema(self) -> Schema: ...

    @property
    def numeric(self) -> Sequence[str]: ...

    @property
    def categories(self) -> Mapping[str, Sequence[Any]]: ...


@dataclass(frozen=True)
class FeatureNames:
    columns: tuple[str, ...]  # by number
    categories: tuple[Sequence[Any], ...]  # of each categorical column
    input_order: tuple[str, ...]

    @classmethod
    def of_schema(cls, schema: Schema) -> Self:
        categories = tuple(schema.categories[name] for name in schema.categorical)
        return cls(schema.numeric + schema.categorical, categories, schema.columns)

    @classmethod
    def of_reading(cls, reading: ColumnReader) -> Self:
        categories = reading.categories
        return cls((*reading.numeric, *categories), tuple(categories.values()), reading.schema.columns)

    @property
    def n_numeric(self) -> int:
        return len(self.columns) - len(self.categories)

    @cached_property
    def in_input_order(self) -> list[int]:
        numbers = {name: number for number, name in enumerate(self.columns)}
        return [numbers[name] for name in self.input_order]

    def cut(self, length: int) -> "FeatureNames":
        """For display alone: it has no order, as names may now coincide."""

        def short(name: Any) -> Any:
            return name[: length - 1] + "…" if isinstance(name, str) and len(name) > length else name

        return FeatureNames(
            tuple(map(short, self.columns)), tuple(list(map(short, own)) for own in self.categories), ()
        )

    def categories_of(self, column: int) -> Sequence[Any]:
        return self.categories[column - self.n_numeric]

    def category(self, column: int, code: int) -> str | None:
        """None for a gap, and for a category that the model never saw."""
        categories = self.categories_of(column)
        if not 0 <= code < len(categories):
            return None
        return written(categories[code]) if isinstance(categories[code], float) else str(categories[code])


def written(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(number) + 0.0).removesuffix(".0")


# Conditions on one feature, of which rules and trees are made, and their text.


OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_MAX_DIGITS = 17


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


def name_of(feature: Feature, names: FeatureNames) -> str:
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

    def _listed(self, names: FeatureNames) -> tuple[list[str], bool]:
        """Its categories, and whether they are excluded. The others are named if that is no longer."""
        assert isinstance(self.feature, int)
        count, codes, negated = len(names.categories_of(self.feature)), self.codes, self.negated
        if negated and len(codes) < count <= 2 * len(codes):
            codes, negated = tuple(code for code in range(count) if code not in codes), False
        return [str(names.category(self.feature, code)) for code in codes], negated

    def text(self, names: FeatureNames) -> str:
        name = name_of(self.feature, names)
        if not self.codes and self.low == -math.inf and self.high == math.inf:
            return f"{name} is missing" if self.negated else f"{name} is present"
        text = self._of_categories(name, names) if self.codes else self._of_interval(name)
        return f"({text} or missing)" if self.missing else text

    def _of_categories(self, name: str, names: FeatureNames) -> str:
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
    for digits in range(first, min(first + _MAX_DIGITS, 300)):
        nearest = round(value, digits)
        yield nearest
        if nearest == value:
            return
        yield round(nearest + math.copysign(10.0**-digits, value - nearest), digits)


# The sample on which rules and trees are searched.


_MAX_VALUES = 2**21
_DEFAULT_ROWS, _ROWS_PER_CLUSTER = 2**14, 32
_WEIGHT = 2.0**44  # of all rows; as whole numbers, weights add up exactly


def sample_size(n_clusters: int, n_columns: int) -> int:
    """Set by the problem alone, and never less than the silhouette's, which is taken from it."""
    wanted = max(_DEFAULT_ROWS, _ROWS_PER_CLUSTER * n_clusters)
    return max(min(wanted, _MAX_VALUES // n_columns), sample_rows(n_columns))


@dataclass(frozen=True)
class Examples:
    """Rows in the order of their clusters, and at random within each."""

    features: tuple[Feature, ...]  # the columns first
    values: Array  # features x rows; categories as their codes, and NaN for any gap
    categorical: Array  # of each feature
    has_gaps: Array  # of each feature, in any row of the data
    labels: Array
    weights: Array  # what each row stands for
    starts: Array  # of each cluster, and the end
    complete: bool  # whether these are all rows

    @classmethod
    def of(cls, strata: Strata, has_gaps: Array) -> Self:
        block, width = strata.block, strata.block.numeric.shape[1]
        values = np.empty((len(has_gaps), len(block)), block.numeric.dtype)
        values[:width], values[width:] = (
            block.numeric.T,
            np.where(block.categorical < 0, np.nan, block.categorical).T,
        )
        unit = 2.0 ** np.frexp(strata.weights.sum())[1] / _WEIGHT
        return cls(
            tuple(range(len(values))),
            values,
            np.arange(len(values)) >= width,
            has_gaps,
            block.own_labels,
            np.ceil(strata.weights / unit),
            strata.starts,
            len(block) == strata.scatter.partition.rows.sum(),
        )

    def with_derived(self, derived: Sequence[Derived]) -> Self:
        """Those that are finite wherever their parts are."""
        kept, values, gaps = [], [], []
        for feature in derived:
            own, parts = values_of(feature, self.values.__getitem__), _columns_in(feature)
            if (np.isfinite(own) | np.isnan(self.values[parts]).any(axis=0)).all():
                kept.append(feature)
                values.append(own)
                gaps.append(self.has_gaps[parts].any())
        return replace(
            self,
            features=(*self.features, *kept),
            values=np.vstack([self.values, *values]),
            categorical=np.append(self.categorical, np.zeros(len(kept), bool)),
            has_gaps=np.append(self.has_gaps, np.array(gaps, bool)),
        )

    @cached_property
    def positions(self) -> dict[Feature, int]:
        return {feature: position for position, feature in enumerate(self.features)}

    @cached_property
    def means(self) -> Array:
        return self.means_of(slice(None))

    @cached_property
    def ranges(self) -> Array:
        high, low = (end.reduce(self.values, axis=1).astype(np.float64) for end in (np.fmax, np.fmin))
        return np.asarray(high - low)

    @cached_property
    def whole(self) -> Array:
        """Whether each feature holds only whole numbers."""
        parts = (self.values[slab] for slab in self.slabs)
        return np.concatenate([~(np.abs(part - np.rint(part)) > 0).any(axis=1) for part in parts])

    @cached_property
    def commonest(self) -> dict[int, tuple[Array, Array]]:
        """For each categorical column, its codes by falling share, and those shares."""
        found = {}
        for column in np.flatnonzero(self.categorical).tolist():
            present = ~np.isnan(self.values[column])
            codes, where = np.unique(self.values[column, present], return_inverse=True)
            weights = np.bincount(where, self.weights[present])
            order = np.argsort(-weights, kind="stable")
            found[column] = codes[order], weights[order] / max(weights.sum(), 1)
        return found

    def members(self, cluster: int) -> slice:
        return slice(*self.starts[cluster : cluster + 2].tolist())

    def means_of(self, rows: slice) -> Array:
        """NaN for a feature that none of them has."""
        means, weights = [], self.weights[rows] / _WEIGHT
        for values in (self.values[slab, rows] for slab in self.slabs):
            present = np.where(np.isnan(values), 0, weights).sum(axis=1)
            means.append(np.nansum(values * weights, axis=1) / np.where(present > 0, present, np.nan))
        return np.concatenate(means)

    @property
    def slabs(self) -> list[slice]:
        """Ranges of features to work on in turn, so that the temporary arrays of a wide table stay small."""
        step = max(_MAX_VALUES // max(len(self.labels), 1), 1)
        return [slice(start, start + step) for start in range(0, len(self.values), step)]

    def of_feature(self, feature: Feature) -> Array:
        return np.asarray(self.values[self.positions[feature]])

    def meeting(self, terms: Sequence[Term]) -> Array:
        """The rows that meet all terms, rising."""
        if not terms:
            return np.arange(len(self.labels))
        rows = np.flatnonzero(terms[0].holds(self.of_feature(terms[0].feature)))
        for term in terms[1:]:
            rows = rows[term.holds(self.of_feature(term.feature)[rows])]
        return rows


def _columns_in(feature: Feature) -> list[int]:
    return (
        _columns_in(feature.left) + _columns_in(feature.right) if isinstance(feature, Derived) else [feature]
    )
