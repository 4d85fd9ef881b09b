"""Mirkin's row-by-row update for sparse rows, in a time that follows their stored values.

A row that joins a center shrinks all of its coordinates, and adds to a few. So a center is held as a vector
times a scale: the shrinking changes the scale alone. Distances are those of `sparse_distances`, for eight
centers at a time. Every step is plain float64 arithmetic in a fixed order, so the result is the same on every
CPU.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, as_index, inlined, kernel, part
from dclust.kernels.simd import if_nan, item, load, prefetch, splat, store
from dclust.kernels.sparse_distances import COUNT, HIGH, LOW, add_square, compensated, remainder

GROUP = 8  # centers in one vector
_NOTHING_LEFT = 2.0**-30  # of a weight: what rounding may leave of it when its last row goes
_LARGEST_BOOST = 2.0**64
_LARGEST_SCALE = 2.0**20  # beyond this or its inverse, a scale is multiplied into its vector


class ScaledCenters(NamedTuple):
    """Centers as vectors times scales. Their number is padded to a multiple of `GROUP`."""

    vectors: Array  # columns x centers
    scales: Array
    lengths: Array  # of the vectors, as in `SparseTargets`


@kernel
def visit_sparse_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    labels: Array,
    centers: ScaledCenters,
    factors: Array,
    masses: Array,
    boost: float,
    growth: float,
    distances: Array,
) -> float:
    """Do as `incremental.visit_in_order`, and return the new boost. Rows of weight 0 are passed by.

    `masses` holds each center's weight, and `distances` is scratch for the padded centers.
    """
    for row in range(labels.size):
        if weights[row] == 0:
            continue
        own, columns = as_index(labels[row]), indices[indptr[row] : indptr[row + 1]]
        values = data[indptr[row] : indptr[row + 1]]
        _measure(columns, values, centers, factors, distances)
        k, best = as_index(0), np.inf
        for other in range(masses.size):
            if distances[other] < best or (distances[other] == best and other == own):
                k, best = other, distances[other]
        boost *= growth
        weight = weights[row] * boost
        if k != own and not (own >= 0 and masses[own] - weight <= weight * _NOTHING_LEFT):
            if own >= 0:
                _shift(columns, values, -weight, own, centers, factors, masses)
            _shift(columns, values, weight, k, centers, factors, masses)
            labels[row] = k
        if boost > _LARGEST_BOOST:
            boost /= _LARGEST_BOOST
            for other in range(masses.size):
                masses[other] /= _LARGEST_BOOST
    return boost


@inlined
def _measure(columns: Array, values: Array, centers: ScaledCenters, factors: Array, distances: Array) -> None:
    """Find a row's squared distance to each center."""
    vectors, scales, lengths = centers
    padded, zero = scales.size, splat(0.0, GROUP)
    for k in range(0, padded, GROUP):
        near, covered, scale = zero, (zero, zero, zero), load(scales, k, GROUP)
        for at in range(columns.size):
            j, x = item(columns, at), splat(np.float64(item(values, at)), GROUP)
            prefetch(vectors, j * padded + k + GROUP)
            vector, factor = load(vectors, j * padded + k, GROUP), splat(item(factors, j), GROUP)
            step = (x - vector * scale) * factor
            near, covered = near + if_nan(x, zero, step * step), add_square(vector * factor, covered)
        whole = (
            load(lengths, k, GROUP),
            load(lengths, padded + k, GROUP),
            load(lengths, 2 * padded + k, GROUP),
        )
        store(distances, k, near + scale * scale * remainder(whole, covered))


@part
def _shift(
    columns: Array,
    values: Array,
    weight: float,
    k: int,
    centers: ScaledCenters,
    factors: Array,
    masses: Array,
) -> None:
    """Apply N += w and c += w (y - c) / N. A negative weight removes the row, and NaN counts as c."""
    vectors, scales, lengths = centers
    total = masses[k] + weight
    rate, masses[k], scale = weight / total, total, scales[k] * (masses[k] / total)
    if not 1 / _LARGEST_SCALE < scale < _LARGEST_SCALE:
        _fold(columns, values, k, scale, centers, factors)
        scales[k] = scale = 1.0
    for at in range(columns.size):
        j, x = columns[at], np.float64(values[at])
        old = vectors[j, k]
        vectors[j, k] = old + rate * x / scale if x == x else old * (scales[k] / scale)
        _add_square(old * factors[j], -1.0, lengths, k)
        _add_square(vectors[j, k] * factors[j], 1.0, lengths, k)
    scales[k] = scale


@inlined
def _fold(
    columns: Array, values: Array, k: int, scale: float, centers: ScaledCenters, factors: Array
) -> None:
    """Multiply a vector by a new scale, or by its old one where the row lacks a value. Measure it anew."""
    vectors, scales, lengths = centers
    lengths[HIGH, k] = lengths[LOW, k] = lengths[COUNT, k] = 0
    at = 0
    for j in range(factors.size):
        is_stored = at < columns.size and columns[at] == j
        vectors[j, k] *= scales[k] if is_stored and values[at] != values[at] else scale
        _add_square(vectors[j, k] * factors[j], 1.0, lengths, k)
        at += is_stored


@inlined
def _add_square(scaled: float, sign: float, lengths: Array, k: int) -> None:
    square = scaled * scaled
    lengths[HIGH, k], lengths[LOW, k] = compensated(lengths[HIGH, k], lengths[LOW, k], sign * square)
    lengths[COUNT, k] += sign * (square > 0)
