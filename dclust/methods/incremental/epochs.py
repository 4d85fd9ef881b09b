"""Mirkin's sequential epochs, on rows in memory."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.engine.block import Array, Block
from dclust.engine.randomness import uniform
from dclust.methods.incremental.clusters import Clusters
from dclust.methods.kmeans.pairs import from_point

ORDERS = ("rows", "shuffled", "nearest")
MOST_NEAREST_FIRST = 2**11  # rows: more are sorted once by their distance, not after each move


class Outcome(NamedTuple):
    clusters: Clusters
    n_epochs: int


@dataclass(frozen=True)
class Visiting:
    order: str = "rows"
    seed: int = 0

    def sweep(self, clusters: Clusters, rows: Block, labels: Array, epoch: int) -> Clusters:
        """Visit each row once. `labels` are updated."""
        if self.order == "rows":
            return clusters.swept(rows, labels, run=len(rows))
        if self.order == "shuffled":
            keys = uniform(self.seed, f"epoch {epoch}", rows.start, len(rows))
        elif len(rows) > MOST_NEAREST_FIRST:
            keys = clusters.centres.nearest_two(rows)[:, 1]
        else:
            keys = None
        turns = np.flatnonzero(rows.has_values() & (rows.row_weights > 0))
        turns = turns if keys is None else turns[np.argsort(keys[turns], kind="stable")]
        visited, own = rows.take(turns), labels[turns]
        if keys is None:
            clusters = clusters.swept_nearest_first(visited, own)
        else:
            clusters = clusters.swept(visited, own, run=len(rows))
        labels[turns] = own
        return clusters


class InMemory:
    """Rows that the driver holds, each with a value and a weight."""

    def __init__(self, geometry: Geometry, rows: Block, visiting: Visiting) -> None:
        # Exact sums need the range of these rows' weights.
        self.geometry = replace(geometry, profile=Profiling(geometry.space.category_counts).map(rows))
        self.rows, self.visiting = rows, visiting

    def from_seeds(self, seeds: Array, seed_weight: float | None, max_epochs: int) -> Outcome:
        """A seed that is a row has that row as its first member, which the first sweep skips.

        Unless a weight is given, any other seed counts for the rows nearest to it. With none, rows that are
        sorted by cluster would drag it away before its own came.
        """
        labels = np.full(len(self.rows), -1, np.int32)
        for cluster, seed in enumerate(seeds):
            is_seed = (from_point(self.geometry, seed, self.rows) == 0) & (labels < 0)
            labels[np.flatnonzero(is_seed)[:1]] = cluster
        masses = self.means(labels, seeds).masses
        if seed_weight is None:
            masses = np.where(masses[:, :1] > 0, masses, self.from_partition(seeds, 0).clusters.masses)
        others = np.flatnonzero(labels < 0)
        joined = labels[others]
        clusters = Clusters(self.geometry.centres(seeds), masses + (seed_weight or 0))
        clusters = self.visiting.sweep(clusters, self.rows.take(others), joined, 1)
        labels[others] = joined
        return self._later_sweeps(labels, clusters.centres.points, 1, max_epochs)

    def from_partition(self, points: Array, max_epochs: int) -> Outcome:
        """Every row starts as a member of its nearest point's cluster."""
        return self._later_sweeps(self.geometry.centres(points).labels(self.rows), points, 0, max_epochs)

    def _later_sweeps(self, labels: Array, points: Array, epoch: int, max_epochs: int) -> Outcome:
        clusters, any_moved = self.means(labels, points), True
        while any_moved and epoch < max_epochs:
            epoch, before = epoch + 1, labels.copy()
            points = self.visiting.sweep(clusters, self.rows, labels, epoch).centres.points
            clusters, any_moved = self.means(labels, points), not np.array_equal(labels, before)
        return Outcome(clusters, epoch)

    def means(self, labels: Array, earlier: Array) -> Clusters:
        """Exact, so that rounding does not pile up from sweep to sweep."""
        sums = self.geometry.summing.of_labelled(self.rows.labelled(labels), len(earlier))
        return Clusters.of_sums(self.geometry, sums, earlier)
