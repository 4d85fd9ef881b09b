"""The cost of each row in each cluster of a soft method: a constant plus a squared distance in float64.

Rows lie across the vector lanes, so a row's result does not depend on its position. Results are tiles x
clusters x TILE, and a row with no values costs NaN.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.covariances import complete
from dclust.kernels.jit import Array, aligned, inlined, kernel, part
from dclust.kernels.simd import (
    LANES,
    Vector,
    fill,
    if_less,
    if_nan,
    item,
    load,
    load_columns,
    prefetch,
    splat,
    store,
)
from dclust.kernels.vector_math import TILE, filled, fused

WIDTH, GROUP = 8, 4  # a product of matrices keeps GROUP sums of WIDTH values in registers
_LARGEST = 1e290
_HALF = TILE // 2  # a whole tile's sums and differences do not fit the registers of AVX2

Four = tuple[Vector, Vector, Vector, Vector]


class Axes(NamedTuple):
    """Clusters that are stretched along the columns only."""

    centers: Array  # clusters x numeric columns
    factors: Array  # as the centers: a difference is multiplied by its factor
    constants: Array  # as the centers: what a row pays for having a value there
    base: Array  # the sum of each cluster's constants, and whatever else all its rows pay
    category_costs: Array  # categories x clusters
    offsets: Array  # where each categorical column starts among the categories

    def costs(self, numeric: Array, codes: Array) -> Array:
        """Return each row's cost in each cluster, as tiles x clusters x TILE."""
        out, tile, starts = _buffers(numeric, len(self.centers))
        _axis_costs(numeric, codes, self, out, tile, starts)
        return out


class Ellipsoids(NamedTuple):
    """Clusters with any covariance. One whitening and one precision may stand for all."""

    missing_cost: float  # what the base holds for each column, besides the determinant
    centers: Array
    whitenings: Array  # see `grouped`
    precisions: Array
    base: Array
    origin: Array  # if not empty, a complete row is whitened from here, once for all clusters
    whitened_centers: Array  # likewise

    def costs(self, numeric: Array, _: Array) -> Array:
        """Return each row's cost in each cluster, as tiles x clusters x TILE."""
        out, tile, starts = _buffers(numeric, len(self.centers))
        width = numeric.shape[1]
        whitening = aligned(width, WIDTH), aligned(width + GROUP, TILE), aligned(width + GROUP, TILE)
        completing = np.empty(TILE), np.empty(width), np.empty((width, width + 1))
        missing_columns = np.empty(width, np.int64), np.empty(TILE, np.int64)
        _ellipsoid_costs(numeric, self, out, tile, starts, whitening + completing + missing_columns)
        return out


def grouped(whitenings: Array) -> Array:
    """Lay out lower triangles in the order of their use: clusters x groups of rows x columns x GROUP."""
    count, width, _ = whitenings.shape
    padded = np.zeros((count, width + -width % GROUP, width))
    padded[:, :width] = whitenings
    return np.ascontiguousarray(padded.reshape(count, -1, GROUP, width).transpose(0, 1, 3, 2))


def _buffers(numeric: Array, count: int) -> tuple[Array, Array, Array]:
    rows, width = numeric.shape
    return aligned(-(-rows // TILE), count, TILE), aligned(width, TILE), np.empty(TILE, np.int64)


@part
def _gather(numeric: Array, first: int, tile: Array, starts: Array) -> bool:
    """Transpose rows into the tile, repeating the last to fill it. Return whether any value is missing."""
    rows, width = numeric.shape
    for t in range(TILE):
        starts[t] = (first + t if first + t < rows else rows - 1) * width
    for t in range(0, TILE, LANES):
        for j in range(0, width & -4, 4):
            a, b, c, d = load_columns(numeric, starts, t, j, 4)
            store(tile, j * TILE + t, a)
            store(tile, (j + 1) * TILE + t, b)
            store(tile, (j + 2) * TILE + t, c)
            store(tile, (j + 3) * TILE + t, d)
    for j in range(width & -4, width):
        for t in range(TILE):
            tile[j, t] = item(numeric, starts[t] + j)
    any_missing = False
    for at in range(tile.size):
        any_missing |= item(tile, at) != item(tile, at)
    return any_missing


@part
def _count_missing(numeric: Array, row: int) -> int:
    count = 0
    for at in range(row * numeric.shape[1], (row + 1) * numeric.shape[1]):
        count += item(numeric, at) != item(numeric, at)
    return count


@inlined
def _keep(out: Array, at: int, cost: Vector) -> None:
    """Store costs, capped so that an overflow stays a finite number."""
    store(out, at, if_less(cost, fill(cost, _LARGEST), cost, fill(cost, _LARGEST)))


@inlined
def _step(tile: Array, first: int, centers: Array, factors: Array, at: int) -> tuple[Vector, Vector]:
    """Return half a column of the tile, and its scaled differences from a center."""
    x = load(tile, first, _HALF)
    return x, (x - splat(item(centers, at), _HALF)) * splat(item(factors, at), _HALF)


@kernel
def _axis_costs(numeric: Array, codes: Array, axes: Axes, out: Array, tile: Array, starts: Array) -> None:
    centers, factors, constants, base, category_costs, offsets = axes
    (rows, width), count = numeric.shape, base.size
    ahead = -(-TILE * width // count)
    for index in range(out.shape[0]):
        first = index * TILE
        held = TILE if first + TILE < rows else rows - first
        any_missing = _gather(numeric, first, tile, starts)
        for k in range(count):
            for at in range(k * ahead, (k + 1) * ahead, 8):  # a part of the next tile
                prefetch(numeric, (first + TILE) * width + at)
            for t in range(0, TILE, _HALF):
                total = splat(base[k], _HALF)
                for j in range(width if any_missing else 0):
                    x, step = _step(tile, j * TILE + t, centers, factors, k * width + j)
                    absent = total - splat(item(constants, k * width + j), _HALF)
                    total = if_nan(x, absent, fused(step, step, total))
                for j in range(0 if any_missing else width):
                    _, step = _step(tile, j * TILE + t, centers, factors, k * width + j)
                    total = fused(step, step, total)
                _keep(out, (index * count + k) * TILE + t, total)
        for t in range(held if any_missing or codes.shape[1] else 0):
            has_values = _count_missing(numeric, first + t) < width
            for j in range(codes.shape[1]):
                code = item(codes, (first + t) * codes.shape[1] + j)
                has_values |= code >= 0
                for k in range(count if code >= 0 else 0):
                    out[index, k, t] += item(category_costs, (offsets[j] + code) * count + k)
            for k in range(0 if has_values else count):
                out[index, k, t] = np.nan


@kernel
def _ellipsoid_costs(
    numeric: Array, ellipsoids: Ellipsoids, out: Array, tile: Array, starts: Array, scratch: tuple[Array, ...]
) -> None:
    """Fill `out` with the costs.

    An incomplete row has the density of the values that it has, which is that of its completion over the
    conditional density of the filled values.
    """
    missing_cost, centers, whitenings, precisions, base, origin, whitened_centers = ellipsoids
    panel, whitened, shared, constants, deviation, spread, missing_columns, missing_counts = scratch
    (rows, width), count = numeric.shape, base.size
    for index in range(out.shape[0]):
        first = index * TILE
        held = TILE if first + TILE < rows else rows - first
        to_check = held if _gather(numeric, first, tile, starts) else 0
        for t in range(to_check):
            missing_counts[t] = _count_missing(numeric, first + t)
        if origin.size:
            _whiten(tile, origin, whitenings[0], panel, shared)
        for k in range(count):
            own, total = k if k < precisions.shape[0] else 0, filled(_LARGEST)
            if to_check or not origin.size:
                store(constants, 0, filled(base[k]))
                for t in range(to_check):
                    if 0 < missing_counts[t] < width:
                        for j in range(width):
                            deviation[j] = item(numeric, starts[t] + j) - centers[k, j]
                        missing, log_determinant = complete(
                            deviation, precisions[own], missing_columns, spread
                        )
                        constants[t] -= log_determinant + missing * missing_cost
                        for a in range(missing):
                            tile[missing_columns[a], t] = (
                                centers[k, missing_columns[a]] + deviation[missing_columns[a]]
                            )
                _whiten(tile, centers[k], whitenings[own], panel, whitened)
                total = load(constants, 0, TILE)
                for j in range(width):
                    step = load(whitened, j * TILE, TILE)
                    total = fused(step, step, total)
            if origin.size:
                if_whole = filled(base[k])
                for j in range(width):
                    step = load(shared, j * TILE, TILE) - filled(item(whitened_centers, k * width + j))
                    if_whole = fused(step, step, if_whole)
                total = if_nan(if_whole, total, if_whole)
            _keep(out, (index * count + k) * TILE, total)
        for t in range(to_check):
            for k in range(count if missing_counts[t] == width else 0):
                out[index, k, t] = np.nan


@inlined
def add_four(sums: Four, values: Vector, factors: Array, at: int) -> Four:
    """Add the values, times each of GROUP factors, to as many sums."""
    return (
        fused(values, splat(item(factors, at), WIDTH), sums[0]),
        fused(values, splat(item(factors, at + 1), WIDTH), sums[1]),
        fused(values, splat(item(factors, at + 2), WIDTH), sums[2]),
        fused(values, splat(item(factors, at + 3), WIDTH), sums[3]),
    )


@inlined
def store_four(array: Array, at: int, stride: int, sums: Four) -> None:
    """Store four vectors, `stride` elements apart."""
    store(array, at, sums[0])
    store(array, at + stride, sums[1])
    store(array, at + 2 * stride, sums[2])
    store(array, at + 3 * stride, sums[3])


@part
def _whiten(tile: Array, center: Array, whitening: Array, panel: Array, out: Array) -> None:
    width, zero = center.size, splat(0.0, WIDTH)
    for t in range(0, TILE, WIDTH):
        for j in range(width):
            store(panel, j * WIDTH, load(tile, j * TILE + t, WIDTH) - splat(item(center, j), WIDTH))
        for first in range(0, width, GROUP):
            sums = (zero, zero, zero, zero)
            for j in range(first + GROUP if first + GROUP < width else width):
                sums = add_four(sums, load(panel, j * WIDTH, WIDTH), whitening, first * width + j * GROUP)
            store_four(out, first * TILE + t, TILE, sums)
