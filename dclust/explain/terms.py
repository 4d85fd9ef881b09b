"""This module holds what rules and decision trees are both made of.

A `Term` is a condition on one feature. The searches know columns only by number, numeric ones first, and
`FeatureNames` turns those numbers back into names. `Examples` is the sample of rows on which they search.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dclust.algorithms.silhouette import Strata, sample_rows
from dclust.data.dataset import Schema
from dclust.engine.block import Array
from dclust.wording import as_date

OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_MAX_DIGITS = 17  # enough to tell any two float64 numbers apart
_MAX_VALUES = 2**21  # in the sample, and in a batch of its features
_DEFAULT_ROWS, _ROWS_PER_CLUSTER = 2**14, 32  # the sample has the larger of the two sizes
_WEIGHT = 2.0**44  # the sample's weights are whole numbers that add up to about this, so sums are exact


# The names of columns and categories.


class ColumnReader(Protocol):
    """This protocol says how a model reads a dataset's columns: which as numbers, which as categories."""

    @property
    def schema(self) -> Schema: ...

    @property
    def numeric(self) -> Sequence[str]: ...

    @property
    def categories(self) -> Mapping[str, Sequence[Any]]: ...


@dataclass(frozen=True)
class FeatureNames:
    """These are the names of the columns and categories, which the searches know by number."""

    columns: tuple[str, ...]  # the numeric columns, then the categorical ones
    categories: tuple[Sequence[Any], ...]  # the categories of each categorical column
    input_order: tuple[str, ...]
    dates: frozenset[int] = frozenset()  # the numeric columns that hold days since 1970

    @classmethod
    def of_schema(cls, schema: Schema) -> Self:
        """Take the names from a dataset's schema."""
        categories = tuple(schema.categories[name] for name in schema.categorical)
        return cls(schema.numeric + schema.categorical, categories, schema.columns)

    @classmethod
    def of_reader(cls, reader: ColumnReader) -> Self:
        """Take the names from the way in which a model reads the columns."""
        categories = reader.categories
        dates = frozenset(at for at, name in enumerate(reader.numeric) if name in reader.schema.dates)
        return cls((*reader.numeric, *categories), tuple(categories.values()), reader.schema.columns, dates)

    @property
    def n_numeric(self) -> int:
        return len(self.columns) - len(self.categories)

    @cached_property
    def in_input_order(self) -> list[int]:
        """Return the columns' numbers, in the order in which the input has the columns."""
        numbers = {name: number for number, name in enumerate(self.columns)}
        return [numbers[name] for name in self.input_order]

    def cut(self, length: int) -> "FeatureNames":
        """Return the names shortened for display. They lose the input order, since some may now be equal."""

        def short(name: Any) -> Any:
            return name[: length - 1] + "…" if isinstance(name, str) and len(name) > length else name

        categories = tuple(list(map(short, own)) for own in self.categories)
        return FeatureNames(tuple(map(short, self.columns)), categories, (), self.dates)

    def categories_of(self, column: int) -> Sequence[Any]:
        """Return the categories of a categorical column."""
        return self.categories[column - self.n_numeric]

    def category(self, column: int, code: int) -> str | None:
        """Return a category's name, or None for a missing value or one that the model never saw."""
        categories = self.categories_of(column)
        if not 0 <= code < len(categories):
            return None
        return written(categories[code]) if isinstance(categories[code], float) else str(categories[code])


def written(number: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(float(number) + 0.0).removesuffix(".0")


# Conditions on one feature, and their text.


class Derived(NamedTuple):
    """A derived feature is the sum, difference, product or ratio of two numeric features."""

    left: "Feature"
    sign: str
    right: "Feature"


Feature = int | Derived  # an int is a column's number


def values_of(feature: Feature, column: Callable[[int], Array]) -> Array:
    """Return a feature's values, given a function that returns those of a column."""
    if not isinstance(feature, Derived):
        return column(feature)
    left, right = values_of(feature.left, column), values_of(feature.right, column)
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[feature.sign](left, right))


def name_of(feature: Feature, names: FeatureNames) -> str:
    """Return a feature's name, or for a derived feature its formula."""
    if not isinstance(feature, Derived):
        return names.columns[feature]
    left, right = (
        f"({name_of(side, names)})" if isinstance(side, Derived) else name_of(side, names)
        for side in (feature.left, feature.right)
    )
    return f"{left} {feature.sign} {right}"


@dataclass(frozen=True)
class Term:
    """A term is the condition that a feature lies in a closed interval, or is one of a few categories.

    Bounds are compared in the dtype of the rows, as NumPy does.
    """

    feature: Feature
    low: float = -math.inf
    high: float = math.inf
    codes: tuple[int, ...] = ()
    negated: bool = False
    missing: bool = False  # whether a missing value meets the condition

    def holds(self, values: Array) -> Array:
        """Return whether each of the feature's values meets the condition."""
        if self.codes:
            inside = np.logical_or.reduce([values == code for code in self.codes])
        else:
            inside = (values >= self.low) & (values <= self.high)
        if not self.negated and not self.missing:
            return np.asarray(inside)
        return np.where(np.isnan(values), self.missing, inside != self.negated)

    def opposite(self, has_missing: bool) -> Self:
        """Return the condition that the other rows meet. It mentions missing values only if there are any."""
        return replace(self, negated=not self.negated, missing=has_missing and not self.missing)

    def _listed(self, names: FeatureNames) -> tuple[list[str], bool]:
        """Return the categories to name, and whether they are excluded.

        Excluded categories give way to the remaining ones if that list is no longer.
        """
        assert isinstance(self.feature, int)
        count, codes, negated = len(names.categories_of(self.feature)), self.codes, self.negated
        if negated and len(codes) < count <= 2 * len(codes):
            codes, negated = tuple(code for code in range(count) if code not in codes), False
        return [str(names.category(self.feature, code)) for code in codes], negated

    def text(self, names: FeatureNames) -> str:
        """Return the condition as a user reads it."""
        name = name_of(self.feature, names)
        if not self.codes and self.low == -math.inf and self.high == math.inf:
            return f"{name} is missing" if self.negated else f"{name} is present"
        text = self._of_categories(name, names) if self.codes else self._of_interval(name, names)
        return f"({text} or missing)" if self.missing else text

    def _of_categories(self, name: str, names: FeatureNames) -> str:
        categories, negated = self._listed(names)
        if len(categories) == 1:
            return f"{name} {'!=' if negated else '='} {categories[0]}"
        return f"{name} {'not in' if negated else 'in'} {{{', '.join(categories)}}}"

    def _of_interval(self, name: str, names: FeatureNames) -> str:
        low, high = written(self.low), written(self.high)
        if self.feature in names.dates:
            low, high = (as_date(bound) if math.isfinite(bound) else "" for bound in (self.low, self.high))
        if self.low == -math.inf:  # only a tree negates an interval, and only such a one
            return f"{name} {'>' if self.negated else '<='} {high}"
        if self.high == math.inf:
            return f"{name} >= {low}"
        return f"{name} = {low}" if self.low == self.high else f"{low} <= {name} <= {high}"


def shortest(value: np.floating) -> float:
    """Return the shortest decimal that rounds to the value: the float32 nearest to 0.6 becomes 0.6."""
    return float(str(value))


def roundings(value: float, scale: float) -> Iterator[float]:
    """Yield round numbers on either side of a value, ever nearer to it.

    The first are rounded at the leading digit of `scale`.
    """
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


def sample_size(n_clusters: int, n_columns: int) -> int:
    """Return the default size of the sample, which depends only on the numbers of clusters and columns.

    It is never smaller than the silhouette's sample, which is taken from it.
    """
    wanted = max(_DEFAULT_ROWS, _ROWS_PER_CLUSTER * n_clusters)
    return max(min(wanted, _MAX_VALUES // n_columns), sample_rows(n_columns))


@dataclass(frozen=True)
class Examples:
    """This is the sample, stored by feature. Its rows are sorted by cluster, and at random within each."""

    features: tuple[Feature, ...]  # the columns, then any derived features
    values: Array  # features x rows; categories as their codes, and NaN for any missing value
    categorical: Array  # whether each feature is categorical
    has_missing: Array  # whether each feature is missing in any row of the data, sampled or not
    labels: Array
    weights: Array  # the weight that each row stands for
    starts: Array  # where each cluster's rows start, and where the last one's end
    complete: bool  # whether the sample holds all rows

    @classmethod
    def of(cls, strata: Strata, has_missing: Array) -> Self:
        """Copy a stratified sample into this form."""
        block, width = strata.block, strata.block.numeric.shape[1]
        values = np.empty((len(has_missing), len(block)), block.numeric.dtype)
        values[:width], values[width:] = (
            block.numeric.T,
            np.where(block.categorical < 0, np.nan, block.categorical).T,
        )
        unit = 2.0 ** np.frexp(strata.weights.sum())[1] / _WEIGHT
        return cls(
            tuple(range(len(values))),
            values,
            np.arange(len(values)) >= width,
            has_missing,
            block.own_labels,
            np.ceil(strata.weights / unit),
            strata.starts,
            len(block) == strata.scatter.partition.rows.sum(),
        )

    def with_derived(self, derived: Sequence[Derived]) -> Self:
        """Return the sample with those of the derived features that are finite wherever their columns are."""
        kept, values, missing = [], [], []
        for feature in derived:
            own, parts = values_of(feature, self.values.__getitem__), _columns_in(feature)
            if (np.isfinite(own) | np.isnan(self.values[parts]).any(axis=0)).all():
                kept.append(feature)
                values.append(own)
                missing.append(self.has_missing[parts].any())
        return replace(
            self,
            features=(*self.features, *kept),
            values=np.vstack([self.values, *values]),
            categorical=np.append(self.categorical, np.zeros(len(kept), bool)),
            has_missing=np.append(self.has_missing, np.array(missing, bool)),
        )

    @cached_property
    def positions(self) -> dict[Feature, int]:
        """Return each feature's position in `values`."""
        return {feature: position for position, feature in enumerate(self.features)}

    @cached_property
    def means(self) -> Array:
        """Return each feature's weighted mean."""
        return self.means_of(slice(None))

    @cached_property
    def ranges(self) -> Array:
        """Return each feature's maximum minus its minimum."""
        high, low = (end.reduce(self.values, axis=1).astype(np.float64) for end in (np.fmax, np.fmin))
        return np.asarray(high - low)

    @cached_property
    def whole(self) -> Array:
        """Return whether each feature holds only whole numbers."""
        parts = (self.values[batch] for batch in self.feature_batches)
        return np.concatenate([~(np.abs(part - np.rint(part)) > 0).any(axis=1) for part in parts])

    @cached_property
    def category_fractions(self) -> dict[int, tuple[Array, Array]]:
        """Return, for each categorical column, its codes by falling frequency and their fractions."""
        found = {}
        for column in np.flatnonzero(self.categorical).tolist():
            present = ~np.isnan(self.values[column])
            codes, where = np.unique(self.values[column, present], return_inverse=True)
            weights = np.bincount(where, self.weights[present])
            order = np.argsort(-weights, kind="stable")
            found[column] = codes[order], weights[order] / max(weights.sum(), 1)
        return found

    def members(self, cluster: int) -> slice:
        """Return the rows of a cluster."""
        return slice(*self.starts[cluster : cluster + 2].tolist())

    def means_of(self, rows: slice) -> Array:
        """Return each feature's weighted mean over these rows, or NaN if none of them has a value."""
        means, weights = [], self.weights[rows] / _WEIGHT
        for values in (self.values[batch, rows] for batch in self.feature_batches):
            present = np.where(np.isnan(values), 0, weights).sum(axis=1)
            means.append(np.nansum(values * weights, axis=1) / np.where(present > 0, present, np.nan))
        return np.concatenate(means)

    @property
    def feature_batches(self) -> list[slice]:
        """Return ranges of features to work on in turn, which keeps temporary arrays small."""
        step = max(_MAX_VALUES // max(len(self.labels), 1), 1)
        return [slice(start, start + step) for start in range(0, len(self.values), step)]

    def of_feature(self, feature: Feature) -> Array:
        """Return one feature's value in each row."""
        return np.asarray(self.values[self.positions[feature]])

    def meeting(self, terms: Sequence[Term]) -> Array:
        """Return the rows that meet all of the terms, in rising order."""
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
