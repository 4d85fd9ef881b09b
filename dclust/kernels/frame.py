"""The coordinates in which the float32 screens work.

Values are centered among the cluster centers, and zoomed to the middle of float32's range, so that little is
lost to rounding and nothing overflows.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.distances import Targets
from dclust.kernels.jit import Array, aligned, inlined, kernel
from dclust.kernels.simd import Vector, convert

_LARGEST_EXPONENT = 40  # of a zoomed center: far from both overflow and underflow when squared
_ORIGIN_VOTERS = 15
_SINGLE_RANGE = 2.0**100


class Frame(NamedTuple):
    """A change of coordinates that turns a value x into (x - origin - rest) * factor."""

    double: Array  # 3 x columns: the origins, rests and factors in float64
    single: Array  # the same in float32, whose origin leaves a rest; empty if float32 cannot hold them
    zoom: float  # the power of two by which its distances exceed the true ones
    centers: Array  # in float32

    def placing(self, numeric: Array) -> tuple[Array, Array]:
        """Return the rows and the frame in one dtype, which is float32 where both allow it."""
        if numeric.dtype == np.float32:
            if len(self.single):
                return numeric, self.single
            numeric = numeric.astype(np.float64)
            numeric.setflags(write=False)
        return numeric, self.double


def frame_of(targets: Targets) -> Frame:
    """Choose the frame for these centers, and place them in it."""
    count, width = targets.centers.shape
    double, single = np.empty((3, width)), np.empty((3, width), np.float32)
    centers = aligned(count, width, dtype=np.float32)
    zoom, fits = _fill(*targets[:3], double, single, centers, np.empty(_ORIGIN_VOTERS))
    return Frame(double, single if fits else single[:0], zoom, centers)


@kernel
def _fill(
    points: Array, factors: Array, costs: Array, double: Array, single: Array, centers: Array, votes: Array
) -> tuple[float, bool]:
    count, width = points.shape
    for j in range(width):
        # A median: rounding error grows with the distance from the origin, and a center may be far off.
        held = 0
        for k in range(0, count, -(-count // _ORIGIN_VOTERS)):
            at, held = held, held + 1
            while at and votes[at - 1] > points[k, j]:
                votes[at], at = votes[at - 1], at - 1
            votes[at] = points[k, j]
        double[0, j] = votes[held // 2]
    largest = 0.0
    for k in range(count):
        for category in range(costs.shape[0]):
            largest = max(largest, math.sqrt(max(costs[category, k], 0.0)))
        for j in range(width):
            largest = max(largest, abs(points[k, j] - double[0, j]) * factors[j])
    zoom = math.ldexp(1.0, min(_LARGEST_EXPONENT - math.frexp(largest)[1], 400)) if largest else 1.0
    fits = True
    for j in range(width):
        origin, factor = double[0, j], factors[j] * zoom
        double[1, j], double[2, j] = 0, factor
        single[0, j], single[1, j], single[2, j] = origin, origin - np.float32(origin), factor
        fits &= abs(origin) < _SINGLE_RANGE and (factor == 0 or 1 / _SINGLE_RANGE < factor < _SINGLE_RANGE)
    for k in range(count):
        for j in range(width):
            centers[k, j] = (points[k, j] - double[0, j]) * double[2, j]
    return zoom, fits


@inlined
def placed(x: Vector, origin: Vector, rest: Vector, factor: Vector) -> Vector:
    """Return values in the frame's coordinates, as float32.

    The error is at most five roundings of float32, since no float32 is nearer to the true origin than
    `origin` is.
    """
    return convert(((x - origin) - rest) * factor, np.float32)
