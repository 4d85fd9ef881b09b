"""Many methods resemble K-Means: they keep a prototype for each cluster, and alternate assignment and update.

Such a method provides two classes. Its `Prototypes` measure rows, and its `Method` makes the first prototypes
and takes one step from them to better ones. `iteration.iterate` repeats the step, and
`restarts.RestartSearch` makes a whole fit of it. The rest of this module is what those methods share.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from dclust.algorithms.iteration import Iteration, UpdateStep, ready
from dclust.algorithms.lloyd import Inertia
from dclust.algorithms.outliers import DistinctOutliers, unweighted_errors
from dclust.algorithms.sample import DEFAULT_ROWS
from dclust.algorithms.seeding import SEEDINGS
from dclust.data.centers import ClusterSums, MetricContext
from dclust.data.profile import Profile
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.sampling import RNG, SampledRows
from dclust.errors import InputError

AUTO_TOL = 1e-5  # what tol="auto" means on many rows
_MIN_CHANGE = 1e-300  # stands for a step that changed the model and not the loss


@dataclass(frozen=True)
class Prototypes(ABC):
    """A model with one prototype for each cluster.

    It is sent to the workers, and measures each row without regard to the others.
    """

    points: Array  # a center for each cluster, in the form of `data.scaling`

    def __len__(self) -> int:
        return len(self.points)

    @abstractmethod
    def labels(self, block: Block) -> Array:
        """Return each row's best cluster as int32, the first among equals, or -1 if it cannot be measured."""

    @abstractmethod
    def to_all(self, block: Block) -> Array:
        """Return what each row would cost in each cluster, as an array of rows x clusters."""

    @abstractmethod
    def to_own(self, block: Block) -> Array:
        """Return what each labeled row adds to the objective, before its weight; 0 for the label -1."""

    def arrays(self) -> dict[str, Array]:
        """Return the parameters beside the points, by name. An iteration has settled when none changes."""
        return {}


M = TypeVar("M", bound=Prototypes)


@dataclass(frozen=True)
class Method(Iteration[M]):
    """An iteration over `Prototypes`, with its starts. A subclass provides at least `start` and `step`.

    Its plans run on a sample and on all rows alike.
    """

    context: MetricContext  # on a sample it has the sample's profile: its ranges and weights, for exact sums
    tol: float

    # With restarts, init="auto" tries these starts in turn after the K-Means solution.
    other_starts: ClassVar[tuple[str, ...]] = ("k-means++",)
    rough_tol: ClassVar[float] = 1e-4  # restarts are compared at this tolerance, unless the rows are few

    @abstractmethod
    def start(self, points: Array) -> Plan[M]:
        """Return the first model, given its centers. If that takes no pass, return `ready(model)`."""

    def settled(self, step: UpdateStep[M], earlier_loss: float) -> bool:
        """Tell whether the step was within the tolerance. The loss before the first step is infinite."""
        return step.change <= self.tol

    def calibrated(self, sample: Block) -> Self:
        """Return the method with whatever it needs to learn from a sample before any model is fitted."""
        return self

    def generalized(self, model: M, sample: Block) -> M:
        """Turn the model found on a sample into the start on all rows, in case it fits the sample too
        closely.
        """
        return model

    def polished(self, model: M) -> Plan[M]:
        """Return the final model. A method whose steps are approximate makes it exact here, on all rows."""
        return ready(model)

    def seeded(self, init: str, sample: SampledRows, count: int, rng: RNG) -> Plan[M]:
        """Return the first model for the start that `init` names."""
        return self.start(SEEDINGS[init](self.context, sample, count, rng))

    def from_partition(self, label: RowFunction, count: int) -> Plan[M]:
        """Return the first model, given a function that labels the rows."""
        return (yield from self.start((yield from self.means(label, count))))

    def means(self, label: RowFunction, count: int) -> Plan[Array]:
        """Return the center of each of the `count` clusters into which `label` puts the rows."""
        sums = yield Labeled(label, ClusterSums(self.context.summing, count))
        return self.context.best_points(sums, self.context.grand_center)

    def refill(self, before: M, after: M, empty: Array) -> Plan[M | None]:
        """Move each empty cluster to one of the farthest rows. It stays if all rows lie on their centers."""
        farthest = DistinctOutliers(int(empty.sum()), partial(unweighted_errors, after))
        outliers = yield Labeled(after.labels, farthest)
        if not len(outliers.rows):
            return None
        points = np.array(after.points)
        points[np.flatnonzero(empty)[: len(outliers.rows)]] = self.context.points_at(outliers.block)
        return replace(after, points=points)

    def on(self, context: MetricContext) -> Self:
        """Return the same method for other rows, such as a sample, which `context` describes."""
        return replace(self, context=context)


def objective(model: Prototypes) -> Plan[float]:
    """Return the sum of the rows' weighted errors under a model. The blocks must be labeled."""
    totals = yield Inertia(model)
    return float(totals.inertia)


def tolerance(tol: float | str, profile: Profile, default: float = AUTO_TOL) -> float:
    """Return the tolerance that `tol` stands for. "auto" is 0 on few rows, where a fixed point is cheap."""
    if isinstance(tol, str):
        return 0.0 if profile.n_counted <= DEFAULT_ROWS else default
    return float(tol)


def change(earlier: Prototypes, model: Prototypes, before: float, after: float) -> float:
    """Return the fraction of the loss that an update saved. It is 0 only if the model did not change."""
    old, new = ([own.points, *own.arrays().values()] for own in (earlier, model))
    if all(map(np.array_equal, old, new)):
        return 0.0
    return max(abs(before - after) / (max(before, after) or 1), _MIN_CHANGE)


def in_clusters(block: Block, count: int, batch_rows: int) -> Iterator[tuple[int, Array]]:
    """Yield each cluster's number with the positions of its rows that have a weight, in batches."""
    shifted = (block.own_labels + 1).astype(np.min_scalar_type(count))  # NumPy sorts these in linear time
    shifted[np.flatnonzero(block.weights == 0)] = 0
    order, ends = np.argsort(shifted, kind="stable"), np.cumsum(np.bincount(shifted, minlength=count + 1))
    for k in range(count):
        for first in range(ends[k], ends[k + 1], batch_rows):
            yield k, order[first : min(first + batch_rows, ends[k + 1])]


@dataclass(frozen=True)
class InitialLabels:
    """A start that the user gives as a label for each row. Called with a block, it returns its labels."""

    labels: Array

    @classmethod
    def of(cls, init: Any, n_rows: int, count: int) -> Self:
        """Check that `init` has one of `count` clusters, or -1, for each of `n_rows` rows."""
        labels = np.asarray(init)
        if len(labels) != n_rows:
            raise InputError(
                f"init has {len(labels):,} labels, but there are {n_rows:,} rows; "
                "give a label for each row, or a row for each center"
            )
        if labels.dtype.kind not in "iufb" or not np.isin(labels, np.arange(-1, count)).all():
            raise InputError(
                f"init has labels that are not cluster numbers; give whole numbers from 0 to {count - 1}"
            )
        return cls(labels.astype(np.int32))

    def __call__(self, block: Block) -> Array:
        return np.where(block.has_values(), self.labels[block.start : block.start + len(block)], np.int32(-1))


def is_partition(init: Any) -> bool:
    """Tell whether an array given as `init` holds a label for each row, as opposed to centers."""
    return len(init) > 0 and np.ndim(next(iter(init))) == 0 and not hasattr(init, "columns")
