"""What keeps a mixture independent of the columns' units: a scale for each column, and an order of rows."""

import math
from dataclasses import replace

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.engine.block import Array, Block
from dclust.engine.sampling import distinct

SAMPLE_ROWS = 4096  # that the spreads are estimated from
MAX_INTERVALS = 64
MIN_SPREAD = 1e-140  # a small share of its square is still a float64


def local_spreads(profile: Profile, sample: Block) -> Array:
    """Estimate each column's spread from how densely its distinct values lie.

    For one Gaussian this is about the standard deviation. Unlike that, it does not grow with an outlier or
    with the distance between clusters. A constant column has no unit, and gets 1.
    """
    spreads = np.where(profile.low < profile.high, profile.high - profile.low, 1)
    for column, values in enumerate(sample.numbers[:SAMPLE_ROWS].T):
        values = np.unique(values[~np.isnan(values)]).astype(np.float64)
        if (count := min(len(values) - 1, MAX_INTERVALS)) > 0:
            widths = np.diff(values[np.arange(count + 1) * (len(values) - 1) // count])
            # The median density of a standard Gaussian's values is close to 1 / pi.
            spreads[column] = np.sort(widths)[(count - 1) // 2] * count / math.pi
    return np.asarray(np.maximum(spreads, MIN_SPREAD))


def rescaled(geometry: Geometry, factors: Array) -> Geometry:
    """Return the geometry in which the columns are multiplied by these factors."""
    return replace(geometry, space=replace(geometry.space, factors=factors))


def distinct_in_order(geometry: Geometry, rows: Block) -> Block:
    """Return each row once, with the weight of its copies, in an order that no change of units alters.

    Random choices then fall on the same rows in any units. `distinct` alone orders rows by their bits.
    """
    rows, profile = distinct(rows), geometry.profile
    coefficients = np.sqrt(np.arange(len(profile.low)) + math.pi) * geometry.space.factors
    keys = np.nansum((rows.numbers - profile.means) * coefficients, axis=1)
    return rows.take(np.argsort(keys, kind="stable"))
