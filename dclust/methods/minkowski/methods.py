"""Assign; move the centres; weigh the columns by their spreads. The two methods differ in the last."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dclust.engine.block import Array
from dclust.engine.per_row import RowFunction
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked
from dclust.methods.alternating.hard import change
from dclust.methods.alternating.method import Method, Step, ready
from dclust.methods.minkowski.anomalous import anomalous_seeds
from dclust.methods.minkowski.centres import centred
from dclust.methods.minkowski.model import Weighted

LEAST_SPREAD = 1e-12  # of the mean spread, without smoothing
WIDEST_RATIO = 1e100  # of a cluster's spreads: beyond it the least counts as none


@dataclass(frozen=True)
class Weighting(Method[Weighted]):
    r: float
    varies: Array  # whether each column has two values, in all rows

    @abstractmethod
    def first_multipliers(self) -> Array: ...

    @abstractmethod
    def multipliers(self, spreads: Array, earlier: Array) -> Array: ...

    def start(self, points: Array) -> Plan[Weighted]:
        multipliers = np.tile(self.first_multipliers(), (len(points), 1))
        return ready(Weighted(points, multipliers, self.geometry.space.factors, self.r))

    def seeded(self, init: str, sample: Picked, count: int, draws: Draws) -> Plan[Weighted]:
        if init == "anomalous" and self.r != 2:
            return self.start(anomalous_seeds(self.geometry, sample, count, self.r))
        return super().seeded(init, sample, count, draws)

    def from_partition(self, label: RowFunction, count: int) -> Plan[Weighted]:
        model = yield from super().from_partition(label, count)
        return (yield from self._update(model, label, exact=self.tol == 0)).model

    def step(self, model: Weighted) -> Plan[Step[Weighted]]:
        return self._update(model, model.labels, exact=self.tol == 0)

    def polished(self, model: Weighted) -> Plan[Weighted]:
        if self.r == 2 or self.tol == 0:
            return model
        return (yield from self._update(model, model.labels, exact=True)).model

    def _update(self, model: Weighted, label: RowFunction, exact: bool) -> Plan[Step[Weighted]]:
        points, spreads, earlier, empty = yield from centred(
            self.geometry, label, model.points, self.r, exact
        )
        multipliers = model.multipliers.copy()
        if self.varies.any():
            multipliers[:, self.varies] = self.multipliers(
                spreads[:, self.varies], multipliers[:, self.varies]
            )
        new = replace(model, points=points, multipliers=multipliers)
        before, after = float((model.multipliers * earlier).sum()), float((multipliers * spreads).sum())
        return Step(new, after, change(model, new, before, after), empty)


@dataclass(frozen=True)
class Adaptive(Weighting):
    """De Carvalho, Lechevallier and de Souza: the multipliers of each cluster have the product 1."""

    adaptive: bool

    def first_multipliers(self) -> Array:
        return np.ones(len(self.varies))

    def multipliers(self, spreads: Array, earlier: Array) -> Array:
        """A cluster with no spread in some column keeps its own, so that the loss still cannot rise."""
        has_spread = spreads.min(axis=1, keepdims=True) > spreads.max(axis=1, keepdims=True) / WIDEST_RATIO
        logs = np.log(np.where(has_spread, spreads, 1))
        return np.where(has_spread & self.adaptive, np.exp(logs.mean(axis=1, keepdims=True) - logs), earlier)


@dataclass(frozen=True)
class Minkowski(Weighting):
    """De Amorim and Mirkin: the multipliers are the r-th powers of weights that add up to 1."""

    by_cluster: bool
    smoothing: float  # in mean spreads

    other_starts = ("anomalous", "k-means++")

    def first_multipliers(self) -> Array:
        used = self.varies if self.varies.any() else ~self.varies
        return np.asarray((used / used.sum()) ** self.r)

    def multipliers(self, spreads: Array, earlier: Array) -> Array:
        spreads = spreads if self.by_cluster else spreads.sum(axis=0, keepdims=True)
        smoothed = np.maximum(spreads / (spreads.mean() or 1) + self.smoothing, LEAST_SPREAD)
        weights = (smoothed.min(axis=1, keepdims=True) / smoothed) ** (1 / (self.r - 1))
        return np.asarray((weights / weights.sum(axis=1, keepdims=True)) ** self.r)
