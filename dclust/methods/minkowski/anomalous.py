"""The intelligent start under an L_r distance: anomalous patterns around the Minkowski centre of all rows."""

from dataclasses import replace

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.sampling import Picked, reweighted
from dclust.methods.alternating.partition import Partition
from dclust.methods.kmeans.anomalous import MOST_ITERATIONS
from dclust.methods.kmeans.maxmin import completed
from dclust.methods.kmeans.pairs import in_row_order
from dclust.methods.minkowski.centres import centred
from dclust.methods.minkowski.model import Weighted

USUAL_ROWS, ROWS_PER_CLUSTER = 2048, 16
SPARE_PATTERNS = 64  # beyond twice the clusters; in many columns, most patterns are single rows


def anomalous_seeds(geometry: Geometry, sample: Picked, count: int, r: float) -> Array:
    """The centres of the heaviest patterns, the earlier among equals."""
    rows = in_row_order(reweighted(sample, max(USUAL_ROWS, ROWS_PER_CLUSTER * count)))
    geometry = replace(geometry, profile=Profiling(()).map(rows))
    origin = _centre(geometry, rows, geometry.grand_centre, r)
    rest, to_origin = rows, _costs(geometry, rows, origin, r)
    points: list[Array] = []
    weights: list[float] = []
    while len(rest) and len(points) < 2 * count + SPARE_PATTERNS:
        if len(weights) >= count and rest.row_weights.sum() <= sorted(weights)[-count]:
            break
        point, members = _pattern(geometry, rest, origin, to_origin, r)
        points.append(point)
        weights.append(float(rest.row_weights[members].sum()))
        rest, to_origin = rest.take(~members), to_origin[~members]
    heaviest = np.sort(np.argsort(-np.array(weights), kind="stable")[:count])
    return completed(geometry, rows, np.array(points)[heaviest], count)


def _pattern(
    geometry: Geometry, rows: Block, origin: Array, to_origin: Array, r: float
) -> tuple[Array, Array]:
    """Its centre, and whether each row is in it."""
    if not to_origin.any():
        return origin, np.ones(len(rows), bool)
    members = np.arange(len(rows)) == to_origin.argmax()
    point = geometry.space.points(rows.take(members), origin)[0]
    for _ in range(MOST_ITERATIONS):
        nearer = _costs(geometry, rows, point, r) < to_origin
        if not nearer.any() or np.array_equal(nearer, members):
            break
        members, point = nearer, _centre(geometry, rows.take(nearer), point, r)
    return point, members


def _costs(geometry: Geometry, rows: Block, point: Array, r: float) -> Array:
    return Weighted(point[None], np.ones((1, len(point))), geometry.space.factors, r).to_all(rows)[:, 0]


def _centre(geometry: Geometry, rows: Block, near: Array, r: float) -> Array:
    as_one = Partition(np.zeros(len(rows), np.int32))
    with Job.on_sample(rows, 1) as job:
        return np.asarray(job.run(centred(geometry, as_one, near[None], r, exact=True)).points[0])
