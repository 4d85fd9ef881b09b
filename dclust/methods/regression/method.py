"""Regression-wise K-Means: least squares in each cluster, then each row to the plane that fits it best."""

from dataclasses import dataclass, replace

import numpy as np

from dclust.data.profile import Profiling
from dclust.engine.blas import one_blas_thread
from dclust.engine.block import NO_WEIGHTS, Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked, distinct
from dclust.kernels.cross_products import PRODUCT_BITS
from dclust.methods.alternating.hard import change
from dclust.methods.alternating.method import Method, Step, ready
from dclust.methods.alternating.partition import Partition
from dclust.methods.regression.planes import Planes
from dclust.methods.regression.scatter import Scatter, scatter

ROUNDING = 2.0 ** (2 - PRODUCT_BITS)  # of a scatter matrix, for each row and column


@dataclass(frozen=True)
class Regression(Method[Planes]):
    target: int
    fill: Array
    deviations: Array  # of each column, in all rows

    other_starts = ("random", "k-means++")
    rough_tol = 1e-3

    def start(self, points: Array) -> Plan[Planes]:
        return self.from_partition(self.geometry.centres(points).labels, len(points))

    def seeded(self, init: str, sample: Picked, count: int, draws: Draws) -> Plan[Planes]:
        """At random, each plane goes through a few rows. Those of a random partition would all be alike."""
        if init != "random":
            return super().seeded(init, sample, count, draws)
        rows = distinct(sample.block)
        order = np.argsort(draws.uniform(len(rows)) / rows.weights, kind="stable")
        few = replace(rows.take(order[: count * len(self.fill)]), weights=NO_WEIGHTS)
        dealt = Partition(np.arange(len(few), dtype=np.int32) % count)
        with Job.on_sample(few, 1) as job:
            on_few = self.on(replace(self.geometry, profile=job.reduce(Profiling(()))))
            return ready(job.run(on_few.from_partition(dealt, count)))

    def from_partition(self, label: RowFunction, count: int) -> Plan[Planes]:
        normals = np.zeros((count, len(self.fill)))
        normals[:, self.target] = self.geometry.space.factors[self.target]
        level = Planes(np.tile(self.geometry.grand_centre, (count, 1)), normals, self.fill)
        return (yield from self._update(level, _WithTarget(label, self.target))).model

    def step(self, model: Planes) -> Plan[Step[Planes]]:
        return self._update(model, model.labels)

    def settled(self, step: Step[Planes], earlier_loss: float) -> bool:
        """Rows that several planes fit exactly would change clusters for ever, on rounding alone."""
        return step.change <= self.tol or step.loss >= earlier_loss

    def _update(self, model: Planes, label: RowFunction) -> Plan[Step[Planes]]:
        found = yield from scatter(self.geometry.profile, label, len(model), self.fill)
        points, normals = model.points.copy(), model.normals.copy()
        with one_blas_thread():
            for k in np.flatnonzero(found.counts).tolist():
                points[k], normals[k] = found.means[k], self._normal(found, k)
        new = Planes(points, normals, self.fill)
        before, after = _loss(found, model), _loss(found, new)
        return Step(new, after, change(model, new, before, after))

    def _normal(self, found: Scatter, k: int) -> Array:
        """Where the rows leave the slopes open, they are the least for standardised columns."""
        matrix, scales = found.matrices[k], found.frame.scales[k]
        used = (found.tightest.low[k] < found.tightest.high[k]) & (np.arange(len(scales)) != self.target)
        values, vectors = np.linalg.eigh(matrix[used][:, used])
        known = values > ROUNDING * found.counts[k] * len(values)
        slopes = vectors[:, known] @ (matrix[used, self.target] @ vectors[:, known] / values[known])
        if not known.all():
            units, free = (scales * self.deviations)[used], vectors[:, ~known]
            slopes -= free @ np.linalg.lstsq(free * units[:, None], slopes * units)[0]
        normal = np.zeros(len(scales))
        normal[used], normal[self.target] = -slopes * scales[used] / scales[self.target], 1
        return np.asarray(normal * self.geometry.space.factors[self.target])


def _loss(found: Scatter, model: Planes) -> float:
    normals = model.normals / found.frame.scales
    within = (found.matrices * normals[:, :, None] * normals[:, None, :]).sum(axis=(1, 2)).clip(0)
    offsets = ((found.means - model.points) * model.normals).sum(axis=1)
    return float(((within + found.masses * offsets**2) * found.frame.heaviest).sum())


@dataclass(frozen=True)
class _WithTarget:
    label: RowFunction
    target: int

    def __call__(self, block: Block) -> Array:
        return np.where(np.isnan(block.numbers[:, self.target]), np.int32(-1), self.label(block))
