"""What a method gives the driver: a model that measures rows, and one step from a model to a better one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.sums import ClusterSums
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, Result
from dclust.engine.sampling import Picked
from dclust.methods.kmeans.seeding import SEEDINGS


@dataclass(frozen=True)
class Prototypes(ABC):
    """The prototypes. It travels to the workers, and measures each row without regard to the others."""

    points: Array  # a centre for each cluster, in the form of `data.scaling`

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
        """What each row of a labelled block adds to the objective, before its weight; 0 for label -1."""

    def arrays(self) -> dict[str, Array]:
        """Return the parameters beside the points, by name. An iteration has settled when none changes."""
        return {}


M = TypeVar("M", bound=Prototypes)


@dataclass(frozen=True)
class Step(Generic[M]):
    model: M  # after the update
    loss: float  # the objective, before the update or after it: it ranks restarts, the least first
    change: float  # in the method's own measure, for its tolerance
    empty: Array | None = None  # whether each cluster has no rows, if such a cluster is to be given one


@dataclass(frozen=True)
class Method(ABC, Generic[M]):
    """Its plans run on a sample and on all rows alike."""

    geometry: Geometry  # on a sample it has the sample's profile: its ranges and weights, for exact sums
    tol: float

    # What "auto" tries after the K-Means solution, in turn, if there are restarts.
    other_starts: ClassVar[tuple[str, ...]] = ("k-means++",)
    rough_tol: ClassVar[float] = 1e-4  # at which restarts are compared, unless the rows are few

    @abstractmethod
    def start(self, points: Array) -> Plan[M]:
        """The first model, from centres. One that takes no pass is `ready(model)`."""

    @abstractmethod
    def step(self, model: M) -> Plan[Step[M]]:
        """Assign, then update."""

    def settled(self, step: Step[M], earlier_loss: float) -> bool:
        """The loss before the first step is infinite."""
        return step.change <= self.tol

    def calibrated(self, sample: Block) -> Self:
        """Return the method with whatever it needs to learn from a sample before any model is fitted."""
        return self

    def generalised(self, model: M, sample: Block) -> M:
        """The start on all rows, for a method whose model may fit a sample too closely."""
        return model

    def polished(self, model: M) -> Plan[M]:
        """The last word on all rows, for a method whose steps are approximate."""
        return ready(model)

    def seeded(self, init: str, sample: Picked, count: int, draws: Draws) -> Plan[M]:
        """The first model of a named start."""
        return self.start(SEEDINGS[init](self.geometry, sample, count, draws))

    def from_partition(self, label: RowFunction, count: int) -> Plan[M]:
        return (yield from self.start((yield from self.means(label, count))))

    def means(self, label: RowFunction, count: int) -> Plan[Array]:
        sums = yield Labelled(label, ClusterSums(self.geometry.summing, count))
        return self.geometry.best_points(sums, self.geometry.grand_centre)

    def refilled(self, model: M, clusters: Array, rows: Block) -> M:
        """With each of these empty clusters moved to one of the rows."""
        points = np.array(model.points)
        points[clusters] = self.geometry.points_at(rows)
        return replace(model, points=points)

    def on(self, geometry: Geometry) -> Self:
        return replace(self, geometry=geometry)


def ready(result: Result) -> Plan[Result]:
    """A plan of no passes."""
    yield from ()
    return result
