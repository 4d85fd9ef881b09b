"""What follows from the moments: the centre and the scatter of each cluster, and of all rows."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from operator import add
from typing import NamedTuple, Self

import numpy as np

from dclust.data.scaling import Space
from dclust.data.sparse_shares import by_strips
from dclust.engine.block import Array, frozen
from dclust.metrics.dyadic import Dyadic
from dclust.metrics.moments import Moments

# Weights count as repeats of a row. Lighter than this on average, they can only be meant as shares.
_LEAST_MEAN_WEIGHT = 0.1
_STRIP_VALUES = 2**15  # that are Python's integers at one time


class Groups(NamedTuple):
    """Sets of rows, in the input's units."""

    sizes: Array  # by weight
    means: Array  # groups x numeric columns; NaN where a group has no value
    present: Array  # the weight of their values
    deviations: Array  # their sums of squared deviations
    categories: Array  # groups x categories: the weight of each

    def take(self, groups: slice) -> "Groups":
        return Groups(*(part[groups] for part in self))

    def points(self, space: Space) -> Array:
        present = space.by_column(np.add, self.categories)
        return np.hstack([self.means, self.categories / np.where(present > 0, present, np.nan)])

    def scatter(self, space: Space, points: Array) -> Array:
        """About points that have the groups' means."""
        shares, others = points[:, space.n_numeric :], space.by_column(np.add, self.categories)
        mismatches = self.categories * (1 - shares) ** 2 + (others - self.categories) * shares**2
        numeric = self.deviations * space.factors * space.factors
        return np.asarray(numeric.sum(axis=1) + (mismatches * space.share_weights).sum(axis=1))


def cluster_groups(moments: Moments, clusters: Array) -> tuple[Groups, Groups]:
    """Each of these clusters, and all of them as one."""
    parts, groups, totals, done = (moments.masses, moments.sums, moments.squares), None, None, 0
    for own in np.array_split(clusters, len(clusters) * len(moments.masses.lows) // _STRIP_VALUES + 1):
        exact = [part.rows(own) for part in parts]
        strip = _groups(*exact)
        groups = groups or Groups(*(np.empty((len(clusters), *part.shape[1:])) for part in strip))
        for into, part in zip(groups, strip, strict=True):
            into[done : done + len(own)] = part
        own_totals = [part.total() for part in exact]
        totals, done = list(map(add, totals, own_totals)) if totals else own_totals, done + len(own)
    assert groups is not None
    assert totals is not None
    return groups, _groups(*totals)


def _groups(masses: Dyadic, sums: Dyadic, squares: Dyadic) -> Groups:
    width = len(sums.exponents)
    present = masses.columns([0]) - masses.columns(slice(1, 1 + width))
    return Groups(
        masses.columns([0]).floats()[:, 0],
        np.where(present.integers == 0, np.nan, sums / present),
        present.floats(),
        np.maximum((squares * present - sums * sums) / present, 0),
        masses.columns(slice(1 + width, None)).floats(),
    )


@dataclass(frozen=True)
class Partition:
    """The clusters that have rows, numbered without gaps."""

    clusters: Groups
    whole: Groups
    rows: Array  # of each cluster
    numbering: Array  # each label's number; the last entry is for -1
    reach: Array  # of each numeric column: no deviation from its mean, times the root of a weight, is larger
    has_gaps: bool
    _points: list[Array] = field(default_factory=list, repr=False, compare=False)

    @classmethod
    def of(cls, moments: Moments) -> Self:
        filled = moments.rows > 0
        clusters, whole = cluster_groups(moments, np.flatnonzero(filled))
        means = whole.means[0]
        farthest = np.fmax(moments.high - means, means - moments.low) * math.sqrt(moments.heaviest)
        reach = np.fmin(farthest, np.sqrt(whole.deviations[0]))
        numbering = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1).astype(np.int32)
        has_gaps = bool(moments.masses.values[:, :, 1 : 1 + len(means)].any())
        return cls(clusters, whole, moments.rows[filled], numbering, reach, has_gaps)

    def __len__(self) -> int:
        return len(self.rows)

    def points(self, space: Space) -> Array:
        """Return the clusters' means, with NaN where one has no value. No scaling changes them."""
        if not self._points:  # with many categories they are large, so all who ask share them
            shape = len(self), len(space.point_factors)
            self._points.append(
                frozen(by_strips(shape, lambda strip: self.clusters.take(strip).points(space)))
            )
        return self._points[0]

    @property
    def weight(self) -> float:
        return float(self.whole.sizes[0])

    @property
    def unit(self) -> float:
        """The weight of one row."""
        mean = self.weight / int(self.rows.sum())
        return mean if mean < _LEAST_MEAN_WEIGHT else 1.0


@dataclass(frozen=True)
class Scatter:
    """A partition under a distance."""

    partition: Partition
    space: Space
    modal: bool

    @cached_property
    def grand_centre(self) -> Array:
        return self._allowed(np.nan_to_num(self.partition.whole.points(self.space))[0])

    @cached_property
    def centres(self) -> Array:
        """Where a cluster's rows say nothing, it has the values of the grand centre."""
        points = self.partition.points(self.space)
        if not self.modal and not np.isnan(points).any():
            return points
        return by_strips(points.shape, self._centres_of)

    @cached_property
    def within(self) -> Array:
        """W_l"""
        clusters, width = self.partition.clusters, len(self.grand_centre)
        return by_strips(
            (len(self.partition), width),
            lambda strip: clusters.take(strip).scatter(self.space, self._centres_of(strip)),
        )

    @cached_property
    def total(self) -> float:
        """T"""
        return float(self.partition.whole.scatter(self.space, self.grand_centre[None])[0])

    @property
    def within_scatter(self) -> float:
        return math.fsum(self.within.tolist())

    def explained(self) -> float | None:
        return max(1 - self.within_scatter / self.total, 0.0) if self.total else None

    def calinski_harabasz(self) -> float | None:
        count, n, within = (
            len(self.partition),
            self.partition.weight / self.partition.unit,
            self.within_scatter,
        )
        if count < 2 or n <= count or not within:
            return None
        return max(self.total - within, 0.0) / within * (n - count) / (count - 1)

    def _centres_of(self, clusters: slice) -> Array:
        points = self.partition.points(self.space)[clusters]
        return self._allowed(np.where(np.isnan(points), self.grand_centre, points))

    def _allowed(self, points: Array) -> Array:
        return self.space.modal(points) if self.modal else points
