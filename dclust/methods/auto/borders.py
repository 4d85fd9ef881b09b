"""A border between two clusters is real if it follows a valley, whatever the shapes of the clusters.

Two measures of a border are added up. Each is roughly a number of standard errors, and is taken at the
number of neighbors at which it is largest, so that narrow gaps and wide shallow valleys both show.

- Its depth compares the density inside the clusters with that at the saddle, the densest place at which they
  touch (d'Errico, Facco, Laio and Rodriguez, 2021). It needs few dimensions.
- Its narrowness compares the links between neighbors that cross the border with those that cross the middle
  of a cluster (Karypis, Han and Kumar's relative interconnectivity, 1999). It holds up in many dimensions.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from dclust.algorithms.coordinates import principal_coordinates
from dclust.algorithms.kd_tree import KDTree
from dclust.algorithms.partitions import members_of
from dclust.engine.block import Array

NEIGHBOR_COUNTS = (4, 8, 16, 32, 64)
ROWS_PER_NEIGHBOR = 1.5  # a cluster is judged only with numbers of neighbors that fit well inside it
MAX_BORDERS = 4  # of each cluster: those with the most links
MAX_DIMENSION, MAX_RADIUS_RATIO = 8, 30
DENSE_PART = 0.1  # the fraction of a cluster's rows that make its peak
AXIS_ROWS, AXIS_COLUMNS = 256, 16  # from which the long axis of a cluster is found
# One chance gap cuts a thin line in two, whereas a thick cluster is linked around it. So more is asked of a
# border between thin clusters. Thickness is the links across a cluster, over the square of the neighbors.
THICKNESSES, CHANCE_FACTORS = (0.7, 1.2), (0.78, 1.1)
FEW_DIMENSIONS = 3
# At random the spread is 1.4, the interquartile range of the log of Beta(1, 3). A tenth is allowed for error.
RANDOM_SPREAD, MIN_RANDOMNESS = 1.25, 0.6
BELOW, ABOVE = 0.25, 0.2  # a border within these fractions of the threshold counts only in part
FALSE_BORDER_COST = 3  # a border without a valley costs this many times what it would have gained


class Borders(NamedTuple):
    """The borders that join a partition's clusters into a tree, as the weakest are removed one by one."""

    evidence: Array  # of a valley at each, where chance reaches 1; infinite if nothing links two parts
    thinness: Array  # of the clusters at each, from 0 for thick ones to 1 for lines
    information: Array  # the entropy of the partition that is lost with each

    @property
    def weakest(self) -> float:
        """The evidence of the weakest border, or 0 for a single cluster."""
        return float(self.evidence.min()) if len(self.evidence) else 0.0

    @property
    def entropy(self) -> float:
        """The entropy of the partition, which is the information of all its borders."""
        return float(self.information.sum())

    def score(self, threshold: Array | float = 1.0) -> float:
        """Return the information of the borders with this much evidence, less the cost of the others."""
        excess = self.evidence / threshold - 1
        credits = np.where(excess < 0, FALSE_BORDER_COST * np.tanh(excess / BELOW), np.tanh(excess / ABOVE))
        return float((self.information * credits).sum())


class Landscape:
    """The density of some points, as their nearest neighbors show it. It measures borders among them."""

    def __init__(self, points: Array) -> None:
        self._points = points
        self._counts = np.array([count for count in NEIGHBOR_COUNTS if count < len(points)])
        self._neighbors, distances = KDTree.of(points).neighbors(int(self._counts[-1]))
        # Equal points would be infinitely dense.
        self._distances = np.maximum(distances, distances.min(initial=1, where=distances > 0))
        self._radii = self._distances[:, self._counts - 1]
        self._growth = np.log2(self._radii / self._distances[:, self._counts // 2 - 1])
        # The deepest of many chance valleys is deeper than the deepest of a few.
        self._by_chance = (2 + math.log(len(points)) / 2) * self._randomness()

    def _randomness(self) -> float:
        """Return 1 for points that lie at random, and less for evenly spaced ones, which leave no gaps.

        It compares how much the distance to the first neighbor varies, relative to that to the fourth.
        """
        dimension = 1 / max(np.median(self._growth, axis=0).min(), 1 / MAX_DIMENSION)
        low, high = np.quantile(np.log(self._distances[:, 0] / self._distances[:, 3]), [0.25, 0.75])
        is_telling = self._points.shape[1] <= FEW_DIMENSIONS
        return (
            float(np.clip(dimension * (high - low) / RANDOM_SPREAD, MIN_RANDOMNESS, 1)) if is_telling else 1.0
        )

    @cached_property
    def coordinates(self) -> Array:
        """The points, along their first principal axes if they have many columns."""
        is_wide = self._points.shape[1] > AXIS_COLUMNS
        return principal_coordinates(self._points, AXIS_COLUMNS) if is_wide else self._points

    def borders(self, labels: Array, weights: Array) -> Borders:
        """Measure the borders of a partition of the points, whose clusters are numbered without gaps."""
        members = members_of(labels)
        sizes = np.bincount(labels)
        links, widths = self._links(labels, members)
        first, second = _touching(links[-1] / np.minimum.outer(sizes, sizes))
        counts = self._counts[:, None]
        fits = counts <= np.maximum(np.minimum(sizes[first], sizes[second]) / ROWS_PER_NEIGHBOR, counts[0])

        # The square root gives a count a constant variance. Each row makes about `counts` links.
        across, ours, theirs = (
            np.sqrt(each / counts) for each in (links[:, first, second], widths[:, first], widths[:, second])
        )
        narrowness = (np.minimum(ours, theirs) + np.sqrt(ours * theirs)) / 2 - across
        depth = self._depths(labels, members, first, second) * np.sqrt(counts)
        evidence = sum(each.max(axis=0, where=fits, initial=-np.inf) for each in (depth, narrowness))
        thickness = np.sqrt(widths[1, first] * widths[1, second]) / self._counts[1] ** 2
        thinness = np.interp(thickness, THICKNESSES, (1, 0))
        evidence = evidence / (self._by_chance * np.interp(thinness, (0, 1), CHANCE_FACTORS))
        return _joined(first, second, evidence, thinness, np.bincount(labels, weights))

    def _links(self, labels: Array, members: list[Array]) -> tuple[Array, Array]:
        """Count, at each number of neighbors, the links between each two clusters and across each one."""
        halves, count = 2 * labels.astype(np.intp), len(members)
        for own in members:
            halves[own] += _is_past_the_middle(self.coordinates[own])
        pairs = np.split(halves[:, None] * 2 * count + halves[self._neighbors], self._counts[:-1], axis=1)
        links = np.cumsum([np.bincount(each.ravel(), minlength=4 * count**2) for each in pairs], axis=0)
        links = links.reshape(-1, count, 2, count, 2)
        links = links + links.transpose(0, 3, 4, 1, 2)
        return links.sum(axis=(2, 4)), links[:, :, 0, :, 1].diagonal(axis1=1, axis2=2)

    def _depths(self, labels: Array, members: list[Array], first: Array, second: Array) -> Array:
        """Return the log of the ratio of the density in the fainter cluster of each pair to the saddle's."""
        is_foreign = labels[self._neighbors] != labels[:, None]
        rows = np.flatnonzero(is_foreign.any(axis=1))
        nearest = is_foreign[rows].argmax(axis=1)
        others, gaps = self._neighbors[rows, nearest], self._distances[rows, nearest, None]
        saddles = np.full((len(members), len(members), len(self._counts)), np.inf)
        reachability = np.maximum(np.maximum(self._radii[rows], self._radii[others]), gaps)
        np.minimum.at(saddles, (labels[rows], labels[others]), reachability)
        saddles = np.minimum(saddles[first, second], saddles[second, first])

        radii = np.array([np.quantile(self._radii[own], [DENSE_PART, 0.5], axis=0) for own in members])
        # Twice the neighbors take 2 to the power 1 / dimension times the radius.
        growth = np.array([np.median(self._growth[own], axis=0) for own in members])
        dimensions = 1 / growth.clip(1 / MAX_DIMENSION, 1)
        ours, theirs = (
            dimensions[own, None] * np.log(np.minimum(saddles[:, None] / radii[own], MAX_RADIUS_RATIO))
            for own in (first, second)
        )
        at_peak, at_median = np.minimum(ours, theirs).transpose(1, 2, 0)
        # In many dimensions most rows of a cluster lie lower than its saddles, which says nothing against it.
        return np.asarray((at_peak + at_median.clip(min=0)) / 2)


def _is_past_the_middle(points: Array) -> Array:
    """Cut points into halves across their long axis."""
    centered = points - points.mean(axis=0)
    some = centered[:AXIS_ROWS]
    along = centered @ np.linalg.eigh(some.T @ some)[1][:, -1]
    return np.asarray(along > np.median(along))


def _touching(strengths: Array) -> tuple[Array, Array]:
    """Return the pairs that each cluster makes with the few to which it is most strongly linked."""
    np.fill_diagonal(strengths, 0)
    is_pair = np.zeros(strengths.shape, bool)
    np.put_along_axis(is_pair, np.argsort(-strengths, axis=1, kind="stable")[:, :MAX_BORDERS], True, axis=1)
    first, second = np.nonzero(np.triu(is_pair | is_pair.T, 1) & (strengths > 0))
    return first, second


def _joined(first: Array, second: Array, evidence: Array, thinness: Array, weights: Array) -> Borders:
    """Join the clusters across their borders, the weakest first, and record what each join loses."""
    shares, groups, joins = weights / weights.sum(), np.arange(len(weights)), []
    for border in np.argsort(evidence, kind="stable"):
        host, guest = groups[first[border]], groups[second[border]]
        if host != guest:
            both = shares[[host, guest]]
            joins.append((evidence[border], thinness[border], entr(both).sum() - entr(both.sum())))
            groups[groups == guest], shares[host], shares[guest] = host, both.sum(), 0
    if np.count_nonzero(shares) > 1:
        joins.append((np.inf, 0, entr(shares).sum()))
    return Borders(*np.reshape(joins, (-1, 3)).T)
