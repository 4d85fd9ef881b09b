"""A fit does its searching on a weighted sample in memory, where an iteration costs no pass over the data.

This module decides how large the sample is, and provides `SampleSolver`, which runs K-Means on it. Seeding,
breathing and the choice of K are built on that. Sizes depend only on the problem, because the memory budget
must not change a result.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.lloyd import StoppingRule, lloyd
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import Packed
from dclust.engine.block import Array, Block
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, Result
from dclust.engine.sampling import SampledRows

ROWS_PER_CLUSTER = 256  # in a sample, if that is affordable
MIN_ROWS_PER_CLUSTER = 8
DEFAULT_ROWS = 2**15  # in a sample for few clusters
MAX_VALUES = 2**24  # in a sample
MAX_WORK = 2**33  # multiply-adds in one assignment of a sample
REFINING_RATIO = 64  # the larger sample takes one row in this many
MAX_ITERATIONS = 100
# Iterations end when they save about this fraction of the error: ROUGH during a search, FINE for a result.
ROUGH, FINE = 3e-3, 1e-4
VALUES_AT_ONCE = 2**18  # in one batch of distances between rows
# The costs of sparse rows, in the multiply-adds of dense ones: of one value against one center, of one
# coordinate of a center in a step, and of reading and summing a row, as so many more centers.
SPARSE_VALUE_WORK, COORDINATE_WORK, SPARSE_OVERHEAD = 16, 2048, 96


def pair_work(n_columns: int) -> int:
    """Return the cost of measuring one row against one center, in multiply-adds."""
    return n_columns + 8


def row_work(context: MetricContext) -> int:
    """Return the `pair_work` of this table's rows, which for sparse ones follows their values."""
    return pair_work(context.values_per_row) * (SPARSE_VALUE_WORK if context.scaling.is_sparse else 1)


def step_work(context: MetricContext, n_rows: int, n_centers: int) -> int:
    """Return the cost of assigning rows to centers and moving those, in multiply-adds.

    With sparse rows much of it does not shrink with the rows: the centers are dense, and far larger.
    """
    if not context.scaling.is_sparse:
        return n_rows * n_centers * row_work(context)
    per_center = n_rows * row_work(context) + COORDINATE_WORK * context.scaling.n_numeric
    return per_center * n_centers + n_rows * row_work(context) * SPARSE_OVERHEAD


def sized_columns(context: MetricContext) -> int:
    """Return the number of columns by which a sample is sized. A sparse value and its index count as two."""
    return context.values_per_row * (2 if context.scaling.is_sparse else 1)


def sample_size(n_clusters: int, n_columns: int) -> int:
    """Return how many rows to sample for a fit of this many clusters."""
    affordable = min(MAX_VALUES // n_columns, MAX_WORK // (n_clusters * pair_work(n_columns)))
    return max(
        min(max(ROWS_PER_CLUSTER * n_clusters, DEFAULT_ROWS), affordable), MIN_ROWS_PER_CLUSTER * n_clusters
    )


def splitting_size(n_clusters: int, n_columns: int, rows_per_cluster: int) -> int:
    """Return how many rows to sample for split and merge, whose work does not limit the size."""
    wanted = max(rows_per_cluster * n_clusters, min(DEFAULT_ROWS, MAX_VALUES // 4 // n_columns))
    needed = min(max(4 * MAX_VALUES // n_columns, 4 * n_clusters), 16 * n_clusters)
    return max(min(wanted, 2 * MAX_VALUES // n_columns), needed)


def refining_size(n_rows: int, n_columns: int) -> int:
    """Return the size of a larger sample, on which Lloyd's iteration saves many passes over all rows."""
    return min(n_rows // REFINING_RATIO, MAX_VALUES // 2 // max(n_columns, 8))


class SampleSolution(NamedTuple):
    """Centers for a sample, with each row's label and error."""

    stored: Array | Packed  # the points; a search holds many solutions, so large ones drop their zeros
    labels: Array
    errors: Array  # each row's squared distance to its center, times its weight
    utilities: Array  # for each center, how much the error would rise without it

    @property
    def points(self) -> Array:
        """The coordinates of the centers."""
        return self.stored.unpacked() if isinstance(self.stored, Packed) else self.stored

    @property
    def n_clusters(self) -> int:
        return len(self.utilities)

    @property
    def error(self) -> float:
        """The inertia of the sample."""
        return float(self.errors.sum())


class SampleSolver:
    """Runs K-Means and other plans on weighted rows in memory. Use it in a `with` block.

    `n_clusters` is only a hint of how much work each row will take.
    """

    def __init__(self, context: MetricContext, rows: Block, n_clusters: int) -> None:
        self.rows = rows
        # The work for each row is discounted, because the bounds let most passes skip most rows.
        self._executor = Executor.on_sample(rows, n_clusters * row_work(context) // 4)
        self._whole = context
        self.work = 0  # multiply-adds so far, had no row been skipped

    @cached_property
    def context(self) -> MetricContext:
        """The fit's context with the sample's own profile, whose ranges the exact sums need."""
        scaling = self._whole.scaling
        return MetricContext(
            scaling, self._executor.reduce(Profiling(scaling.category_counts)), self._whole.modal
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.__exit__(None, None, None)

    def distances(self, points: Array) -> Array:
        """Return the weighted squared distances from these points to the rows, as points x rows."""
        distances = self._executor.reduce(Gather(self._whole.centers(points).to_all))
        return np.multiply(distances.T, self.rows.weights, order="C")

    def points_at(self, positions: Array) -> Array:
        """Return the rows at these positions as points that can serve as centers."""
        return self._whole.points_at(self.rows.take(positions))

    def run(self, plan: Plan[Result]) -> Result:
        """Run a plan on the sample."""
        return self._executor.run(plan)

    def solve(self, start: Array, precision: float = FINE, error: float | None = None) -> SampleSolution:
        """Run Lloyd's iteration from `start`, until a step saves about `precision` of the error.

        `error` is roughly the error to expect. Giving it saves measuring that of the start.
        """
        error = self.assess(start).error if error is None else error
        scatter = self.context.mean_variance * self.context.profile.weight
        stop = StoppingRule(MAX_ITERATIONS, precision * len(start) * error / scatter if scatter else 0)
        run = self.run(lloyd(self.context, start, stop, "sample"))
        self.work += (run.n_iter + 1) * step_work(self._whole, len(self.rows), len(start))
        return self.assess(run.model.points)

    def assess(self, points: Array) -> SampleSolution:
        """Return the solution that these centers give as they are."""
        labels, nearest, second = self._executor.reduce(Gather(self.context.centers(points).nearest_two)).T
        labels = labels.astype(np.intp)
        utilities = np.bincount(labels, (second - nearest) * self.rows.weights, len(points))
        scaling = self.context.scaling
        packed = Packed.of(points) if scaling.category_counts or scaling.is_sparse else None
        return SampleSolution(packed or points, labels, nearest * self.rows.weights, utilities)


def in_row_order(sample: SampledRows) -> Block:
    """Return a sample's rows in the input's order, so that a tie goes to the earliest row."""
    return sample.block.take(np.argsort(sample.rows))


def from_point(context: MetricContext, point: Array, rows: Block) -> Array:
    """Return the squared distance from one point to each row."""
    return context.centers(point.reshape(1, -1)).to_all(rows)[:, 0]


def from_rows(context: MetricContext, positions: Array, rows: Block) -> Iterator[Array]:
    """Yield the squared distances from the rows at `positions` to all rows, in batches of positions x rows.

    A row that serves as a center has the grand mean in place of its missing values.
    """
    step = max(VALUES_AT_ONCE // max(len(rows), len(context.grand_center)), 1)
    for first in range(0, len(positions), step):
        points = context.points_at(rows.take(positions[first : first + step]))
        yield context.centers(points).to_all(rows).T
