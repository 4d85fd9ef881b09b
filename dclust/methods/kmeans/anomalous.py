"""Mirkin's anomalous patterns: clusters peeled off one by one, from the outside in, around the grand mean."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked
from dclust.methods.kmeans.maxmin import completed
from dclust.methods.kmeans.pairs import from_point, in_row_order
from dclust.methods.kmeans.sample import pair_work

MOST_ITERATIONS = 100
MOST_PATTERNS = 4096
MOST_WORK = 2**34  # multiply-adds: some seconds


class Patterns(NamedTuple):
    """In the order in which they were found."""

    points: Array
    weights: Array
    contributions: Array  # the share of the scatter about the grand mean that each explains
    labels: Array  # each row's pattern; -1 if the search ended before it had one

    def heaviest(self, count: int) -> Array:
        """The earlier among equals."""
        return np.sort(np.argsort(-self.weights, kind="stable")[:count])


def anomalous(geometry: Geometry, sample: Picked, n_clusters: int, _: Draws) -> Array:
    rows = in_row_order(sample)
    patterns = anomalous_patterns(geometry, rows)
    return completed(geometry, rows, patterns.points[patterns.heaviest(n_clusters)], n_clusters)


def anomalous_patterns(geometry: Geometry, rows: Block) -> Patterns:
    search = _Search(geometry, rows)
    labels = np.full(len(rows), -1)
    points: list[Array] = []
    savings = []
    while search.remaining.any() and len(points) < MOST_PATTERNS and search.work < MOST_WORK:
        point, members, saving = search.extract()
        labels[members] = len(points)
        points.append(point)
        savings.append(saving)
    weights = np.bincount(labels + 1, rows.row_weights)[1:]
    return Patterns(np.array(points), weights, np.array(savings) / (search.scatter or 1), labels)


class _Search:
    def __init__(self, geometry: Geometry, rows: Block) -> None:
        self.origin = geometry.grand_centre
        # Exact sums need the range of these rows' weights.
        self.geometry = replace(geometry, profile=Profiling(geometry.space.category_counts).map(rows))
        self.rows, self.positions = rows, np.arange(len(rows))
        self.remaining = np.ones(len(rows), bool)
        self.to_origin = from_point(geometry, self.origin, rows)
        self.scatter = float((self.to_origin * rows.row_weights).sum())
        self.work = 0

    def extract(self) -> tuple[Array, Array, float]:
        """The next pattern's centre, the positions of its rows, and the scatter that it explains."""
        self._forget_taken_rows()
        farthest = np.where(self.remaining, self.to_origin, -1).argmax(0, keepdims=True)
        if self.to_origin[farthest[0]] == 0:
            point, members = self.origin, np.flatnonzero(self.remaining)
        else:
            point, members = self._grow(farthest)
        self.remaining[members] = False
        rows = self.rows.take(members)
        savings = (self.to_origin[members] - from_point(self.geometry, point, rows)) * rows.row_weights
        return point, self.positions[members], float(savings.sum())

    def _grow(self, members: Array) -> tuple[Array, Array]:
        point = self.geometry.space.points(self.rows.take(members), self.origin)[0]
        for _ in range(MOST_ITERATIONS):
            self.work += len(self.rows) * pair_work(self.geometry.space.n_columns)
            is_nearer = from_point(self.geometry, point, self.rows) < self.to_origin
            nearer = np.flatnonzero(is_nearer & self.remaining)
            if not len(nearer) or np.array_equal(nearer, members):
                break
            members, point = nearer, self._centre_of(nearer)
        return point, members

    def _centre_of(self, members: Array) -> Array:
        rows = self.rows.take(members).labelled(np.zeros(len(members), np.int32))
        sums = self.geometry.summing.of_labelled(rows, 1)
        return np.asarray(self.geometry.best_points(sums, self.origin)[0])

    def _forget_taken_rows(self) -> None:
        """Copying the rest costs more than measuring a few rows in vain."""
        if 4 * np.count_nonzero(self.remaining) < 3 * len(self.rows):
            rest = np.flatnonzero(self.remaining)
            self.rows, self.positions = self.rows.take(rest), self.positions[rest]
            self.to_origin, self.remaining = self.to_origin[rest], self.remaining[rest]
