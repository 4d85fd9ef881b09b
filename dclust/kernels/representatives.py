"""The search for each cluster's most typical rows: nearest to its center, or farthest in its direction."""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import convert, if_nan, item, lane, load, splat


class ClusterGeometry(NamedTuple):
    """The centers and directions that rows are measured against. Matrices have a row for each cluster."""

    centers: Array  # of the numeric columns
    directions: Array  # from the grand mean to the center, scaled
    mean: Array
    factors: Array
    missing_costs: Array  # what a missing value adds to the distance: numeric columns, then categorical ones
    costs: Array  # what each category adds to the distance
    gains: Array  # and to the inner product
    offsets: Array  # where each categorical column's categories start


@inlined
def _total(sums: Array) -> float:
    low = (lane(sums, 0) + lane(sums, 1)) + (lane(sums, 2) + lane(sums, 3))
    return low + ((lane(sums, 4) + lane(sums, 5)) + (lane(sums, 6) + lane(sums, 7)))  # type: ignore[no-any-return]


@inlined
def _note(score: float, row: int, scores: Array, rows: Array, line: int) -> None:
    """Insert a row into one ascending list of scores, if its score is among the least."""
    at = scores.shape[1] - 1
    if score < scores[line, at]:
        while at and score < scores[line, at - 1]:
            scores[line, at], rows[line, at] = scores[line, at - 1], rows[line, at - 1]
            at -= 1
        scores[line, at], rows[line, at] = score, row


@kernel
def note_representatives(
    numeric: Array, codes: Array, labels: Array, geometry: ClusterGeometry, scores: Array, rows: Array
) -> None:
    """Keep each cluster's best rows.

    Row 2k of `scores` holds cluster k's least distances, and row 2k + 1 its least negated inner products.
    `rows` says whose they are.
    """
    centers, directions, mean, factors, missing_costs, costs, gains, offsets = geometry
    width = numeric.shape[1]
    whole = width & -8
    for row in range(labels.size):
        k = labels[row]
        if k < 0:
            continue
        distances = products = zero = splat(0.0, 8)
        for j in range(0, whole, 8):
            x, scale = convert(load(numeric, row * width + j, 8), np.float64), load(factors, j, 8)
            step = (x - load(centers, k * width + j, 8)) * scale
            along = (x - load(mean, j, 8)) * scale * load(directions, k * width + j, 8)
            distances = distances + if_nan(x, load(missing_costs, j, 8), step * step)
            products = products + if_nan(x, zero, along)
        distance, product = _total(distances), _total(products)
        for j in range(whole, width):
            value, factor = item(numeric, row * width + j), item(factors, j)
            if value == value:
                distance += ((value - item(centers, k * width + j)) * factor) ** 2
                product += (value - item(mean, j)) * factor * item(directions, k * width + j)
            else:
                distance += item(missing_costs, j)
        for j in range(codes.shape[1]):
            code = codes[row, j]
            if code >= 0:
                slot = k * costs.shape[1] + item(offsets, j) + code
                distance, product = distance + item(costs, slot), product + item(gains, slot)
            else:
                distance += item(missing_costs, width + j)
        _note(distance, row, scores, rows, 2 * k)
        _note(-product, row, scores, rows, 2 * k + 1)
