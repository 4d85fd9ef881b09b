"""Lloyd's iteration."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.kernels.assign import Moves
from dclust.methods.kmeans.assignment import Assignment
from dclust.methods.kmeans.errors import Farthest


class Stop(NamedTuple):
    max_iter: int
    tol: float  # of the centres' total squared shift, in mean variances of a column


class Run(NamedTuple):
    points: Array
    n_iter: int


def lloyd(
    geometry: Geometry, points: Array, stop: Stop, slot: Hashable, sums: Sums | None = None
) -> Plan[Run]:
    """`sums` are those of the first assignment, if the caller has made it."""
    iterations, settled = 0, False
    while iterations < stop.max_iter and not settled:
        centres = geometry.centres(points)
        if sums is None:
            sums, _ = yield Assignment(centres, geometry.summing, slot)
        refilled = (yield from _refill(geometry, centres, slot)) if sums.empty.any() else None
        points, sums = geometry.best_points(refilled or sums, points), None
        settled = (
            refilled is None and geometry.shift(centres.points, points) <= stop.tol * geometry.mean_variance
        )
        iterations, refilled = iterations + 1, None
    return Run(points, iterations)


def _refill(geometry: Geometry, centres: Centres, slot: Hashable) -> Plan[Sums | None]:
    """Give each empty cluster one of the farthest rows, unless that empties another. None if none can go."""
    shared, far = yield Assignment(centres, geometry.summing, slot, Farthest(len(centres), centres))
    sums = Sums(shared.values.copy(), shared.masses.copy())
    waiting = np.flatnonzero(sums.empty).tolist()
    labels, any_moved = far.block.own_labels.copy(), False
    for row, source in enumerate(labels.tolist()):
        if not waiting:
            break
        labels[row] = waiting[0]
        geometry.summing.move(sums, far.block, Moves(np.array([row]), np.array([source])), labels)
        if sums.masses[source, :, 0].any():
            waiting, any_moved = waiting[1:], True
        else:
            labels[row] = source
            geometry.summing.move(sums, far.block, Moves(np.array([row]), np.array(waiting[:1])), labels)
    return sums if any_moved else None
