"""A fit searches for its solution on a weighted sample of rows in memory."""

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

# A weighted sample in memory, on which a fit does its searching.


ROWS_PER_CLUSTER = 256
MIN_ROWS_PER_CLUSTER = 8
DEFAULT_ROWS = 2**15
MAX_VALUES = 2**24
MAX_WORK = 2**33  # of one assignment
REFINING_SHARE = 64
MAX_ITERATIONS = 100
# Iterations end when they save about this share of the error: on the way, and for a result.
ROUGH, FINE = 3e-3, 1e-4


def pair_work(n_columns: int) -> int:
    """Measuring one row against one center, in multiply-adds."""
    return n_columns + 8


def sample_size(n_clusters: int, n_columns: int) -> int:
    """Set by the problem alone: the memory budget must not change a result."""
    affordable = min(MAX_VALUES // n_columns, MAX_WORK // (n_clusters * pair_work(n_columns)))
    return max(
        min(max(ROWS_PER_CLUSTER * n_clusters, DEFAULT_ROWS), affordable), MIN_ROWS_PER_CLUSTER * n_clusters
    )


def refining_size(n_rows: int, n_columns: int) -> int:
    """Of a larger sample, on which Lloyd's iteration does in memory what would take many passes."""
    return min(n_rows // REFINING_SHARE, MAX_VALUES // 2 // max(n_columns, 8))


class SampleSolution(NamedTuple):
    stored: Array | Packed  # the points; a search holds many solutions, so large ones drop their zeros
    labels: Array
    errors: Array  # weighted, of each row
    utilities: Array  # of each center: how much the error would rise without it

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
    def __init__(self, context: MetricContext, rows: Block, n_clusters: int) -> None:
        self.rows = rows
        self._pair_work = pair_work(context.scaling.n_columns)
        self._executor = Executor.on_sample(
            rows, n_clusters * self._pair_work // 4
        )  # most passes skip most rows
        self._whole = context
        self.work = 0  # multiply-adds so far, had no row been skipped

    @cached_property
    def context(self) -> MetricContext:
        """With the sample's own profile, which its sums need."""
        scaling = self._whole.scaling
        return MetricContext(
            scaling, self._executor.reduce(Profiling(scaling.category_counts)), self._whole.modal
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.__exit__(None, None, None)

    def distances(self, points: Array) -> Array:
        """Points x rows, weighted."""
        distances = self._executor.reduce(Gather(self._whole.centers(points).to_all))
        return np.multiply(distances.T, self.rows.weights, order="C")

    def points_at(self, positions: Array) -> Array:
        return self._whole.points_at(self.rows.take(positions))

    def run(self, plan: Plan[Result]) -> Result:
        return self._executor.run(plan)

    def solve(self, start: Array, precision: float = FINE, error: float | None = None) -> SampleSolution:
        """`error` is about the one to expect, if that is known."""
        error = self.assess(start).error if error is None else error
        scatter = self.context.mean_variance * self.context.profile.weight
        stop = StoppingRule(MAX_ITERATIONS, precision * len(start) * error / scatter if scatter else 0)
        points, iterations = self.run(lloyd(self.context, start, stop, "sample"))
        self.work += (iterations + 1) * len(self.rows) * len(points) * self._pair_work
        return self.assess(points)

    def assess(self, points: Array) -> SampleSolution:
        labels, nearest, second = self._executor.reduce(Gather(self.context.centers(points).nearest_two)).T
        labels = labels.astype(np.intp)
        utilities = np.bincount(labels, (second - nearest) * self.rows.weights, len(points))
        packed = Packed.of(points) if self.context.scaling.category_counts else None
        return SampleSolution(packed or points, labels, nearest * self.rows.weights, utilities)


# What the deterministic starts share: a sample in the input's order, and distances between its rows.


VALUES_AT_ONCE = 2**18


def in_row_order(sample: SampledRows) -> Block:
    """So that the first among equals is the earliest row of the input."""
    return sample.block.take(np.argsort(sample.rows))


def from_point(context: MetricContext, point: Array, rows: Block) -> Array:
    return context.centers(point.reshape(1, -1)).to_all(rows)[:, 0]


def from_rows(context: MetricContext, positions: Array, rows: Block) -> Iterator[Array]:
    """Positions x rows, a few positions at a time. As a center, a row has the mean in its gaps."""
    step = max(VALUES_AT_ONCE // max(len(rows), len(context.grand_center)), 1)
    for first in range(0, len(positions), step):
        points = context.points_at(rows.take(positions[first : first + step]))
        yield context.centers(points).to_all(rows).T
