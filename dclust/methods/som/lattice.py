"""The start of a map: an even lattice on the first two principal axes of a sample."""

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array
from dclust.engine.sampling import Picked, distinct, reweighted
from dclust.methods.som.grid import Grid

MOST_ROWS, MOST_VALUES = 4096, 2**21
ITERATIONS = 40  # axes that these cannot tell apart are equally good


def lattice(geometry: Geometry, sample: Picked, grid: Grid) -> Array:
    """With the spread of the rows along each axis. The longer side lies along the first."""
    centre, factors = geometry.grand_centre, geometry.space.point_factors
    rows = distinct(reweighted(sample, max(min(MOST_ROWS, MOST_VALUES // len(centre)), 3)).block)
    roots = np.sqrt(rows.weights / rows.weights.sum())
    deviations = (geometry.points_at(rows) - centre) * factors * roots[:, None]
    unit = np.abs(deviations).max() or 1
    rest, offsets = deviations / unit, np.zeros((grid.size, len(centre)))
    for side in np.argsort(np.negative(grid), kind="stable"):
        axis = _first_axis(rest)
        scores = (rest * axis).sum(axis=1)
        rest -= np.outer(scores, axis)
        places = (2 * grid.places[side] + 1) / grid[side] - 1
        offsets += np.outer(places * np.sqrt(3 * (scores**2).sum()) * unit, axis)
    points = centre + np.divide(offsets, factors, out=np.zeros_like(offsets), where=factors > 0)
    points[:, geometry.space.n_numeric :] = points[:, geometry.space.n_numeric :].clip(0, 1)
    return np.asarray(points)


def _first_axis(rows: Array) -> Array:
    """By the power method, which needs no matrix of columns x columns. Its largest entry is positive."""
    axis = rows[np.square(rows).sum(axis=1).argmax()]
    for _ in range(ITERATIONS):
        axis = (rows * (rows * axis).sum(axis=1, keepdims=True)).sum(axis=0)
        axis /= np.sqrt(np.square(axis).sum()) or 1
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]))
