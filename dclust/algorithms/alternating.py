"""This driver alternates assignment and update for any model of prototypes, with restarts on a sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from dclust.algorithms.lloyd import Farthest, Inertia, StoppingRule, new_cache_key
from dclust.algorithms.restarts import FEW_ROWS, KMeansSearch, OutlierSample
from dclust.algorithms.sample import DEFAULT_ROWS, FINE, SampleSolver
from dclust.algorithms.seeding import SEEDINGS
from dclust.data.centers import Centers, ClusterSums, MetricContext
from dclust.data.profile import Profile
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, Result
from dclust.engine.sampling import RNG, SampledRows, distinct
from dclust.errors import InputError

# What a method gives the driver: a model that measures rows, and one step from a model to a better one.


@dataclass(frozen=True)
class Prototypes(ABC):
    """The prototypes. It travels to the workers, and measures each row without regard to the others."""

    points: Array  # a center for each cluster, in the form of `data.scaling`

    def __len__(self) -> int:
        return len(self.points)

    @abstractmethod
    def labels(self, block: Block) -> Array:
        """In int32: the best cluster, the first among equals; -1 for a row that cannot be measured."""

    @abstractmethod
    def to_all(self, block: Block) -> Array:
        """Rows x clusters: what each row would cost in each cluster."""

    @abstractmethod
    def to_own(self, block: Block) -> Array:
        """What each row of a labeled block adds to the objective, before its weight; 0 for label -1."""

    def arrays(self) -> dict[str, Array]:
        """Return the parameters beside the points, by name. An iteration has settled when none changes."""
        return {}


M = TypeVar("M", bound=Prototypes)


@dataclass(frozen=True)
class UpdateStep(Generic[M]):
    model: M  # after the update
    loss: float  # the objective, before the update or after it: it ranks restarts, the least first
    change: float  # in the method's own measure, for its tolerance
    empty: Array | None = None  # whether each cluster has no rows, if such a cluster is to be given one


@dataclass(frozen=True)
class Method(ABC, Generic[M]):
    """Its plans run on a sample and on all rows alike."""

    context: MetricContext  # on a sample it has the sample's profile: its ranges and weights, for exact sums
    tol: float

    # What "auto" tries after the K-Means solution, in turn, if there are restarts.
    other_starts: ClassVar[tuple[str, ...]] = ("k-means++",)
    rough_tol: ClassVar[float] = 1e-4  # at which restarts are compared, unless the rows are few

    @abstractmethod
    def start(self, points: Array) -> Plan[M]:
        """The first model, from centers. One that takes no pass is `ready(model)`."""

    @abstractmethod
    def step(self, model: M) -> Plan[UpdateStep[M]]:
        """Assign, then update."""

    def settled(self, step: UpdateStep[M], earlier_loss: float) -> bool:
        """The loss before the first step is infinite."""
        return step.change <= self.tol

    def calibrated(self, sample: Block) -> Self:
        """Return the method with whatever it needs to learn from a sample before any model is fitted."""
        return self

    def generalized(self, model: M, sample: Block) -> M:
        """The start on all rows, for a method whose model may fit a sample too closely."""
        return model

    def polished(self, model: M) -> Plan[M]:
        """The last word on all rows, for a method whose steps are approximate."""
        return ready(model)

    def seeded(self, init: str, sample: SampledRows, count: int, draws: RNG) -> Plan[M]:
        """The first model of a named start."""
        return self.start(SEEDINGS[init](self.context, sample, count, draws))

    def from_partition(self, label: RowFunction, count: int) -> Plan[M]:
        return (yield from self.start((yield from self.means(label, count))))

    def means(self, label: RowFunction, count: int) -> Plan[Array]:
        sums = yield Labeled(label, ClusterSums(self.context.summing, count))
        return self.context.best_points(sums, self.context.grand_center)

    def refilled(self, model: M, clusters: Array, rows: Block) -> M:
        """With each of these empty clusters moved to one of the rows."""
        points = np.array(model.points)
        points[clusters] = self.context.points_at(rows)
        return replace(model, points=points)

    def on(self, context: MetricContext) -> Self:
        return replace(self, context=context)


def ready(result: Result) -> Plan[Result]:
    """A plan of no passes."""
    yield from ()
    return result


# The rows of each cluster.


def in_clusters(block: Block, count: int, most: int) -> Iterator[tuple[int, Array]]:
    """Each cluster, with the positions of its rows that have a weight, at most so many at a time."""
    shifted = (block.own_labels + 1).astype(np.min_scalar_type(count))  # NumPy sorts these in linear time
    shifted[np.flatnonzero(block.weights == 0)] = 0
    order, ends = np.argsort(shifted, kind="stable"), np.cumsum(np.bincount(shifted, minlength=count + 1))
    for k in range(count):
        for first in range(ends[k], ends[k + 1], most):
            yield k, order[first : min(first + most, ends[k + 1])]


# A start that a user gives as a label for each row.


@dataclass(frozen=True)
class InitialLabels:
    labels: Array

    @classmethod
    def of(cls, init: Any, n_rows: int, count: int) -> Self:
        labels = np.asarray(init)
        if len(labels) != n_rows:
            raise InputError(
                f"init has {len(labels):,} labels, but there are {n_rows:,} rows; "
                "give a label for each row, or a row for each center"
            )
        if labels.dtype.kind not in "iufb" or not np.isin(labels, np.arange(-1, count)).all():
            raise InputError(f"init has labels that are no cluster; give whole numbers from 0 to {count - 1}")
        return cls(labels.astype(np.int32))

    def __call__(self, block: Block) -> Array:
        return np.where(block.has_values(), self.labels[block.start : block.start + len(block)], np.int32(-1))


def is_partition(init: Any) -> bool:
    return len(init) > 0 and np.ndim(next(iter(init))) == 0 and not hasattr(init, "columns")


# Assign and update in turn, until the method has settled.


@dataclass(frozen=True)
class AlternatingResult(Generic[M]):
    model: M
    loss: float  # of the last step
    n_iter: int
    settled: bool


def alternate(method: Method[M], start: Plan[M], max_iter: int) -> Plan[AlternatingResult[M]]:
    run = AlternatingResult((yield from start), math.inf, 0, settled=False)
    while run.n_iter < max_iter and not run.settled:
        step = yield from method.step(run.model)
        model = yield from _refill(method, step.model, step.empty)
        run = AlternatingResult(
            model, step.loss, run.n_iter + 1, model is step.model and method.settled(step, run.loss)
        )
    return run


def _refill(method: Method[M], model: M, empty: Array | None) -> Plan[M]:
    """Move each empty cluster to one of the costliest rows. It stays if all rows are on their centers."""
    if empty is None or not empty.any():
        return model
    far = yield Labeled(model.labels, Farthest(int(empty.sum()), _as_centers(model)))
    return (
        method.refilled(model, np.flatnonzero(empty)[: len(far.rows)], far.block) if len(far.rows) else model
    )


def objective(model: Prototypes) -> Plan[float]:
    """Over labeled blocks."""
    totals = yield Inertia(_as_centers(model))
    return float(totals.inertia)


def _as_centers(model: Prototypes) -> Centers:
    """The reductions over errors ask only for `len` and `to_own`."""
    return cast(Centers, model)


# A whole fit: restarts on a sample, and the best of them on all rows.


WITHOUT_CHANCE = ("maxmin", "anomalous", "build", "pca")  # a restart would only repeat them


@dataclass(frozen=True)
class RestartSearch(Generic[M]):
    method: Method[M]
    sample: SampledRows
    max_iter: int
    seed: int

    def best_of(self, restarts: int, count: int, init: str) -> Plan[AlternatingResult[M]]:
        current_progress().begin("Searching a sample", None)
        first: str | Array = init
        rows = distinct(self.sample.block)
        if init == "auto":
            first, rows = yield from self.with_far_rows(self.kmeans(count), rows)
        run = self.on_sample(rows, count, self.starts(first, restarts))
        if self.has_all_rows and not run.settled:  # it has had its iterations
            return replace(run, model=(yield from self.method.polished(run.model)))
        return (yield from self.on_all_rows(ready(self.generalized(run.model, rows))))

    @property
    def has_all_rows(self) -> bool:
        return len(self.sample.rows) == self.method.context.profile.n_counted

    def starts(self, first: str | Array, restarts: int) -> list[str | Array]:
        """A named start is drawn anew each time. K-Means' centers are followed by the method's others."""
        others = (first,) if isinstance(first, str) else self.method.other_starts
        names = list(islice(cycle(others), restarts - 1))
        fresh = [name for at, name in enumerate(names) if name not in WITHOUT_CHANCE or at < len(others)]
        return [first] if isinstance(first, str) and first in WITHOUT_CHANCE else [first, *fresh]

    def generalized(self, model: M, rows: Block) -> M:
        return model if self.has_all_rows else self.method.generalized(model, rows)

    def kmeans(self, count: int) -> Array:
        """The centers that the default K-Means finds in the sample."""
        fitting = KMeansSearch(self.method.context, self.sample, StoppingRule(self.max_iter, FINE), self.seed)
        return fitting.solve_sample(count, RNG(self.seed, "start 0"))

    def with_far_rows(self, points: Array, rows: Block) -> Plan[tuple[Array, Block]]:
        """K-Means' centers and the sample's rows, after a pass that looks for small, far clusters."""
        if self.has_all_rows:
            return points, rows
        evidence = OutlierSample(self.method.context, self.sample)
        sums = yield from evidence.collect(points, new_cache_key())
        better = evidence.better_points(points, sums, RNG(self.seed, "far rows"))
        return points if better is None else better, evidence.rows(points, sums)[0]

    def on_sample(self, rows: Block, count: int, starts: list[str | Array]) -> AlternatingResult[M]:
        """The run of least loss, the earliest among equals. A start is a name or centers."""
        with SampleSolver(self.method.context, rows, 32 * count) as solver:
            method = self.method.on(solver.context)
            rough = replace(method, tol=max(method.tol, method.rough_tol)) if len(rows) > FEW_ROWS else method
            runs = (
                solver.run(alternate(rough, self._first_model(rough, count, start, restart), self.max_iter))
                for restart, start in enumerate(starts)
            )
            best = min(runs, key=lambda run: run.loss)
            if rough.tol == method.tol:
                return best
            return solver.run(alternate(method, ready(best.model), self.max_iter))

    def on_all_rows(self, start: Plan[M]) -> Plan[AlternatingResult[M]]:
        run = yield from alternate(self.method, start, self.max_iter)
        return replace(run, model=(yield from self.method.polished(run.model)))

    def _first_model(self, method: Method[M], count: int, start: str | Array, restart: int) -> Plan[M]:
        if isinstance(start, str):
            return method.seeded(start, self.sample, count, RNG(self.seed, f"start {restart}"))
        return method.start(start)


# What the methods share that lower a loss until no label changes.


_MIN_CHANGE = 1e-300


def tolerance(tol: float | str, profile: Profile, usual: float = 1e-5) -> float:
    """Among few rows a fixed point is cheap."""
    if isinstance(tol, str):
        return 0.0 if profile.n_counted <= DEFAULT_ROWS else usual
    return float(tol)


def change(earlier: Prototypes, model: Prototypes, before: float, after: float) -> float:
    """The share of the loss that an update saved. It is 0 only at a fixed point."""
    old, new = ([own.points, *own.arrays().values()] for own in (earlier, model))
    if all(map(np.array_equal, old, new)):
        return 0.0
    return max(abs(before - after) / (max(before, after) or 1), _MIN_CHANGE)
