"""Assign as K-Means does; then move each node to the mean of the rows of its neighbourhood."""

from dataclasses import dataclass, field

import numpy as np

from dclust.data.centres import Centres
from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked
from dclust.methods.alternating.method import Method, Prototypes, Step, ready
from dclust.methods.kmeans.assignment import Assignment, new_slot
from dclust.methods.kmeans.sample import USUAL_ROWS
from dclust.methods.som.grid import Grid
from dclust.methods.som.lattice import lattice

NODES_AT_ONCE = 128
LEAST_PACE = 0.25


@dataclass(frozen=True)
class Nodes(Prototypes):
    centres: Centres
    age: int = 0  # iterations so far
    earlier: Array | None = None  # the points before the last of them
    pace: float = 1  # the share of a move that is made

    def labels(self, block: Block) -> Array:
        return self.centres.labels(block)

    def to_all(self, block: Block) -> Array:
        return self.centres.to_all(block)

    def to_own(self, block: Block) -> Array:
        return self.centres.to_own(block)


@dataclass(frozen=True)
class Organizing(Method[Nodes]):
    grid: Grid
    neighborhood: str
    radii: Array  # of the first iterations; the last then holds
    slot: str = field(default_factory=new_slot)

    def start(self, points: Array) -> Plan[Nodes]:
        return ready(Nodes(points, self.geometry.centres(points)))

    def seeded(self, init: str, sample: Picked, count: int, draws: Draws) -> Plan[Nodes]:
        if init == "pca":
            return self.start(lattice(self.geometry, sample, self.grid))
        return super().seeded(init, sample, count, draws)

    def step(self, model: Nodes) -> Plan[Step[Nodes]]:
        geometry, radius = self.geometry, self.radii[min(model.age, len(self.radii) - 1)]
        sums, _ = yield Assignment(model.centres, geometry.summing, self.slot)
        means, weights = geometry.summing.means(sums), geometry.summing.weights(sums)
        points = self._smoothed(means, weights, radius, model.points)
        shift = geometry.shift(model.points, points)
        pace = self._pace(model, points, shift) if radius and model.age > len(self.radii) else 1
        points = points if pace == 1 else model.points + pace * (points - model.points)
        new = Nodes(points, geometry.centres(points), model.age + 1, model.points, pace)
        return Step(new, self._error(means, weights, points), shift / (geometry.mean_variance or 1))

    def settled(self, step: Step[Nodes], earlier_loss: float) -> bool:
        """Neighbours may push each other about for ever, which is not worth passes over many rows."""
        is_costly = self.radii[-1] > 0 and self.geometry.profile.n_counted > USUAL_ROWS
        is_level = is_costly and abs(step.loss - earlier_loss) <= self.tol * step.loss
        return step.model.age >= len(self.radii) and (step.change <= self.tol or is_level)

    def _pace(self, model: Nodes, points: Array, shift: float) -> float:
        """Whole moves can swing between two maps. Shorter ones have the same fixed points, and reach them."""
        swings = model.earlier is not None and self.geometry.shift(model.earlier, points) < shift / 2
        return max(model.pace / 2, LEAST_PACE) if swings else model.pace

    def _smoothed(self, means: Array, weights: Array, radius: float, earlier: Array) -> Array:
        """As moves from each node's own mean, so that a node with no neighbours lands exactly on it."""
        present, own = ~np.isnan(means), np.where(np.isnan(means), earlier, means)
        origin, masses = self.geometry.grand_centre, weights[:, None] * present
        points = own.copy()
        for first in range(0, len(points), NODES_AT_ONCE):
            nodes = slice(first, first + NODES_AT_ONCE)
            pulls = self.grid.pulls(nodes, radius, self.neighborhood)
            totals = np.einsum("tu,uv->tv", pulls, masses)
            moves = np.einsum("tu,uv->tv", pulls, masses * (own - origin)) - totals * (own[nodes] - origin)
            points[nodes] += moves / np.where(totals > 0, totals, 1)
        return points

    def _error(self, means: Array, weights: Array, points: Array) -> float:
        """The quantisation error, from the sums. With gaps it is near enough to rank restarts."""
        geometry, factors = self.geometry, self.geometry.space.point_factors
        to_node, to_centre = (means - points) * factors, (means - geometry.grand_centre) * factors
        scatter = geometry.mean_variance * geometry.space.n_columns * geometry.profile.weight
        return float(scatter + np.nansum(weights[:, None] * (to_node**2 - to_centre**2)))
