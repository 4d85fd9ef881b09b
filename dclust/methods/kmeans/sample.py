"""A weighted sample in memory, on which a fit does its searching."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.data.sparse_shares import Packed
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, Result
from dclust.methods.kmeans.lloyd import Stop, lloyd

ROWS_PER_CLUSTER = 256
FEWEST_ROWS_PER_CLUSTER = 8
USUAL_ROWS = 2**15
MOST_VALUES = 2**24
MOST_WORK = 2**33  # of one assignment
REFINING_SHARE = 64
MOST_ITERATIONS = 100
# Iterations end when they save about this share of the error: on the way, and for a result.
ROUGH, FINE = 3e-3, 1e-4


def pair_work(n_columns: int) -> int:
    """Measuring one row against one centre, in multiply-adds."""
    return n_columns + 8


def sample_size(n_clusters: int, n_columns: int) -> int:
    """Set by the problem alone: the memory budget must not change a result."""
    affordable = min(MOST_VALUES // n_columns, MOST_WORK // (n_clusters * pair_work(n_columns)))
    return max(
        min(max(ROWS_PER_CLUSTER * n_clusters, USUAL_ROWS), affordable), FEWEST_ROWS_PER_CLUSTER * n_clusters
    )


def refining_size(n_rows: int, n_columns: int) -> int:
    """Of a larger sample, on which Lloyd's iteration does in memory what would take many passes."""
    return min(n_rows // REFINING_SHARE, MOST_VALUES // 2 // max(n_columns, 8))


class Solution(NamedTuple):
    stored: Array | Packed  # the points; a search holds many solutions, so large ones drop their zeros
    labels: Array
    errors: Array  # weighted, of each row
    utilities: Array  # of each centre: how much the error would rise without it

    @property
    def points(self) -> Array:
        return self.stored.unpacked() if isinstance(self.stored, Packed) else self.stored

    @property
    def n_clusters(self) -> int:
        return len(self.utilities)

    @property
    def error(self) -> float:
        return float(self.errors.sum())


class SampleSolver:
    def __init__(self, geometry: Geometry, rows: Block, n_clusters: int) -> None:
        self.rows = rows
        self._pair_work = pair_work(geometry.space.n_columns)
        self._job = Job.on_sample(rows, n_clusters * self._pair_work // 4)  # most passes skip most rows
        self._whole = geometry
        self.work = 0  # multiply-adds so far, had no row been skipped

    @cached_property
    def geometry(self) -> Geometry:
        """With the sample's own profile, which its sums need."""
        space = self._whole.space
        return Geometry(space, self._job.reduce(Profiling(space.category_counts)), self._whole.modal)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._job.__exit__(None, None, None)

    def distances(self, points: Array) -> Array:
        """Points x rows, weighted."""
        distances = self._job.reduce(Gather(self._whole.centres(points).to_all))
        return np.multiply(distances.T, self.rows.weights, order="C")

    def points_at(self, positions: Array) -> Array:
        return self._whole.points_at(self.rows.take(positions))

    def run(self, plan: Plan[Result]) -> Result:
        return self._job.run(plan)

    def solve(self, start: Array, precision: float = FINE, error: float | None = None) -> Solution:
        """`error` is about the one to expect, if that is known."""
        error = self.assess(start).error if error is None else error
        scatter = self.geometry.mean_variance * self.geometry.profile.weight
        stop = Stop(MOST_ITERATIONS, precision * len(start) * error / scatter if scatter else 0)
        points, iterations = self.run(lloyd(self.geometry, start, stop, "sample"))
        self.work += (iterations + 1) * len(self.rows) * len(points) * self._pair_work
        return self.assess(points)

    def assess(self, points: Array) -> Solution:
        labels, nearest, second = self._job.reduce(Gather(self.geometry.centres(points).nearest_two)).T
        labels = labels.astype(np.intp)
        utilities = np.bincount(labels, (second - nearest) * self.rows.weights, len(points))
        packed = Packed.of(points) if self.geometry.space.category_counts else None
        return Solution(packed or points, labels, nearest * self.rows.weights, utilities)
