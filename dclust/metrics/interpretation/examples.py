"""The sample on which rules and trees are searched."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dclust.engine.block import Array
from dclust.metrics.interpretation.terms import Derived, Feature, Term, values_of
from dclust.metrics.sampled_silhouette import Strata, sample_rows

_MOST_VALUES = 2**21
_USUAL_ROWS, _ROWS_PER_CLUSTER = 2**14, 32
_WEIGHT = 2.0**44  # of all rows; as whole numbers, weights add up exactly


def sample_size(n_clusters: int, n_columns: int) -> int:
    """Set by the problem alone, and never less than the silhouette's, which is taken from it."""
    wanted = max(_USUAL_ROWS, _ROWS_PER_CLUSTER * n_clusters)
    return max(min(wanted, _MOST_VALUES // n_columns), sample_rows(n_columns))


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
        block, width = strata.block, strata.block.numbers.shape[1]
        values = np.empty((len(has_gaps), len(block)), block.numbers.dtype)
        values[:width], values[width:] = block.numbers.T, np.where(block.codes < 0, np.nan, block.codes).T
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
        step = max(_MOST_VALUES // max(len(self.labels), 1), 1)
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
