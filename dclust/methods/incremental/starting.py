"""The clusters that incremental K-Means starts from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.data.centres import Centres
from dclust.data.encoding import Columns
from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.data.scaling import Space, standardised
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked, Sample, distinct, reweighted
from dclust.engine.strips import strip_rows
from dclust.errors import InputError
from dclust.methods.incremental.clusters import Clusters, growth
from dclust.methods.incremental.epochs import InMemory, Visiting
from dclust.methods.kmeans.breathing import breathe
from dclust.methods.kmeans.sample import ROUGH, SampleSolver
from dclust.methods.kmeans.seeding import SEEDINGS, greedy_plus_plus

FEWEST_ROWS, ROWS_PER_CLUSTER = 2**13, 128  # that a start is solved on: the sweep does the rest
FAINTEST = 2.0**-30  # the least part of its weight that a row keeps in a start


@dataclass(frozen=True)
class Start:
    n_clusters: int
    init: Any
    seed_weight: float | None
    scale: str
    seed: int
    space: Space | None = None  # if it is known beforehand

    @property
    def is_solved(self) -> bool:
        """Whether its points are the centres of clusters already, not just seeds."""
        return isinstance(self.init, str) and self.init == "auto"

    def given(self, columns: Columns) -> Block | None:
        given = None if isinstance(self.init, str) else columns.block_of(self.init, "init")
        if given is not None and len(given) != self.n_clusters:
            raise InputError(
                f"init has {len(given)} centres, but n_clusters is {self.n_clusters}; make them agree"
            )
        return given

    def points(self, geometry: Geometry, sample: Picked) -> Array:
        draws = Draws(self.seed, "start 0")
        if not self.is_solved:
            return SEEDINGS[self.init](geometry, sample, self.n_clusters, draws)
        is_one_strip = geometry.profile.n_rows <= strip_rows(geometry.space.n_columns)
        few = (
            sample
            if is_one_strip
            else reweighted(sample, max(FEWEST_ROWS, ROWS_PER_CLUSTER * self.n_clusters))
        )
        points = greedy_plus_plus(geometry, few, self.n_clusters, draws)
        with SampleSolver(geometry, distinct(few.block), self.n_clusters) as solver:
            return breathe(solver, solver.solve(points, ROUGH), draws).points

    def on_first_rows(self, rows: Block, columns: Columns, half_life: float | None) -> Clusters:
        """The state of a stream after these rows, each of which has a value and a weight."""
        profile = Profiling(columns.category_counts).map(rows)
        geometry = Geometry(self.space or standardised(profile, self.scale), profile, modal=False)
        if (given := self.given(columns)) is not None:
            seeds = Clusters.weighing(geometry.centres(geometry.points_at(given)), self.seed_weight or 0.0)
            return seeds.swept(rows, np.full(len(rows), -1, np.int32), half_life)
        fading = np.cumprod([1.0, *[1 / growth(half_life)] * (len(rows) - 1)])[::-1]
        rows = rows.weighted(rows.row_weights * np.maximum(fading, FAINTEST))
        memory = InMemory(geometry, rows, Visiting())
        if len(rows) <= self.n_clusters:
            return memory.means(np.arange(len(rows), dtype=np.int32), geometry.points_at(rows))
        points = self.points(geometry, Sample(len(rows), self.seed, len(rows)).map(rows))
        if self.is_solved:
            return _by_first_row(memory.from_partition(points, 1).clusters, rows)
        return _by_first_row(memory.from_seeds(points, self.seed_weight, 1).clusters, rows)


def _by_first_row(clusters: Clusters, rows: Block) -> Clusters:
    """So that a cluster which a later start finds again is likely to keep its number."""
    first = np.full(len(clusters.centres), len(rows))
    np.minimum.at(first, clusters.centres.labels(rows), np.arange(len(rows)))
    order = np.argsort(first, kind="stable")
    return Clusters(Centres(clusters.centres.space, clusters.centres.points[order]), clusters.masses[order])
