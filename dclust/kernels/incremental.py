"""Mirkin's row-by-row update: a row joins its nearest center, which moves at once.

Every step is plain float64 arithmetic in a fixed order, so the result is the same on every CPU.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dclust.kernels.distances import Targets, distance
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import item

Index = Any  # an int64: for a plain 0 or -1, numba would compile a function once more
_NOTHING_LEFT = 2.0**-30  # of a weight: what rounding may leave of it when its last row goes
_LARGEST_BOOST = 2.0**64
_GROW = 1 + 2.0**-20  # applied to a drift, it outweighs its rounding


class Moving(NamedTuple):
    """Centers that the kernels change in place."""

    targets: Targets
    shares: Array  # centers x categories
    share_weights: Array
    edges: Array  # where each categorical column's categories start, and where the last ends
    weight_sums: Array  # centers x (1 + columns): the weight of its rows, then of those that have each column


class Hints(NamedTuple):
    """An assignment to earlier centers. It holds for a row whose margin exceeds their drift since."""

    labels: Array
    margins: Array
    zoom: float  # the unit of the margins
    centers: Array  # of the earlier centers
    shares: Array
    drift: Array  # of each center, zoomed
    no_codes: Array


@kernel
def price_categories(moving: Moving) -> None:
    """Compute what each category costs at each center, from the centers' category fractions."""
    for k in range(moving.shares.shape[0]):
        for column in range(moving.edges.size - 1):
            _price(moving, k, column)


@kernel
def visit_in_order(
    numeric: Array,
    codes: Array,
    weights: Array,
    labels: Array,
    moving: Moving,
    hints: Hints,
    boost: float,
    growth: float,
) -> tuple[float, int]:
    """Move each row in turn to its nearest center, and return the new boost and how many hints failed.

    `labels` holds each row's cluster, or -1 if it has none yet. Old rows fade because each row's weight is
    boosted `growth` times as much as that of the one before.
    """
    earlier = Targets(hints.centers, moving.targets.factors, moving.targets.costs, moving.targets.offsets)
    max_drift, failed = 0.0, 0
    for row in range(labels.size):
        weight = item(weights, row) if weights.size else 1.0
        own, k = np.int64(labels[row]), np.int64(hints.labels[row])
        if weight == 0 or k < 0:
            continue
        if not hints.margins[row] > hints.drift[k] + max_drift:
            k = _nearest(numeric, codes, row, moving.targets, own)[0]
            failed += 1
        boost *= growth
        if _move(numeric, codes, row, weight * boost, own, k, moving):
            labels[row] = k
            max_drift = max(max_drift, _drift(moving, earlier, hints, k))
            if own >= 0:
                max_drift = max(max_drift, _drift(moving, earlier, hints, own))
        if boost > _LARGEST_BOOST:
            boost /= _LARGEST_BOOST
            for center in range(moving.weight_sums.shape[0]):
                for j in range(moving.weight_sums.shape[1]):
                    moving.weight_sums[center, j] /= _LARGEST_BOOST
    return boost, failed


@kernel
def visit_nearest_first(
    numeric: Array, codes: Array, weights: Array, labels: Array, moving: Moving, near: Array, least: Array
) -> None:
    """Visit all rows, always taking next the waiting row that is nearest to a center.

    `near` and `least` are scratch for each row's nearest center and its distance.
    """
    targets, anyone = moving.targets, np.int64(-1)
    for row in range(labels.size):
        near[row], least[row] = _nearest(numeric, codes, row, targets, anyone)
    for _ in range(labels.size):
        row = least.size - 1
        for other in range(labels.size - 1, -1, -1):
            if least[other] <= least[row]:
                row = other
        least[row], own = np.inf, np.int64(labels[row])
        k = _nearest(numeric, codes, row, targets, own)[0]
        if not _move(numeric, codes, row, item(weights, row) if weights.size else 1.0, own, k, moving):
            continue
        labels[row] = k
        for other in range(labels.size):
            if least[other] < np.inf:
                _note_move(numeric, codes, other, targets, k, near, least)
                _note_move(numeric, codes, other, targets, own, near, least)


@part
def _note_move(
    numeric: Array, codes: Array, row: int, targets: Targets, k: Index, near: Array, least: Array
) -> None:
    """Bring a row's least distance up to date, now that a center has moved."""
    if near[row] == k:
        near[row], least[row] = _nearest(numeric, codes, row, targets, k)
    elif k >= 0:
        new = distance(numeric, codes, row, targets, k)
        if new < least[row]:
            near[row], least[row] = k, new


@part
def _nearest(numeric: Array, codes: Array, row: int, targets: Targets, own: Index) -> tuple[Index, float]:
    """Return the nearest center and its distance. In a tie the row's own cluster wins, or else the first."""
    label, best = np.int64(0), np.inf
    for k in range(targets.centers.shape[0]):
        new = distance(numeric, codes, row, targets, k)
        if new < best or (new == best and k == own):
            label, best = np.int64(k), new
    return label, best


@inlined
def _move(
    numeric: Array, codes: Array, row: int, weight: float, own: Index, k: Index, moving: Moving
) -> bool:
    """Move a row from its own cluster to k, and return whether it moved. A cluster's only row stays."""
    if k == own or (own >= 0 and moving.weight_sums[own, 0] - weight <= weight * _NOTHING_LEFT):
        return False
    if own >= 0:
        _shift(numeric, codes, row, -weight, own, moving)
    _shift(numeric, codes, row, weight, k, moving)
    return True


@part
def _shift(numeric: Array, codes: Array, row: int, weight: float, k: Index, moving: Moving) -> None:
    """Apply N += w and c += w (y - c) / N in each column that the row has. A negative weight removes it."""
    centers, shares, weight_sums, width = (
        moving.targets.centers,
        moving.shares,
        moving.weight_sums,
        numeric.shape[1],
    )
    center, least = np.uint64(k), -weight * _NOTHING_LEFT
    weight_sums[center, 0] += weight
    for j in range(width):
        x, old, before = (
            np.float64(item(numeric, row * width + j)),
            centers[center, j],
            weight_sums[center, j + 1],
        )
        weight_sum = before + weight
        new = x if before == 0 else old + weight / weight_sum * (x - old)
        centers[center, j] = new if (x == x) & (weight_sum > least) else old
        weight_sums[center, j + 1] = (weight_sum if weight_sum > least else 0.0) if x == x else before
    for j in range(codes.shape[1]):
        if codes[row, j] < 0:
            continue
        weight_sum = weight_sums[center, 1 + width + j] + weight
        weight_sums[center, 1 + width + j] = weight_sum if weight_sum > least else 0.0
        if weight_sum > least:
            rate, held = weight / weight_sum, moving.edges[j] + codes[row, j]
            for category in range(moving.edges[j], moving.edges[j + 1]):
                shares[center, category] += rate * ((category == held) - shares[center, category])
            _price(moving, k, j)


@inlined
def _price(moving: Moving, k: Index, column: int) -> None:
    """Compute what a row pays at center k for each category of a column."""
    first, stop = moving.edges[column], moving.edges[column + 1]
    total = 0.0
    for category in range(first, stop):
        total += moving.share_weights[category] * moving.shares[k, category] ** 2
    for category in range(first, stop):
        weight, share = moving.share_weights[category], moving.shares[k, category]
        moving.targets.costs[category, k] = total - weight * share**2 + weight * (1 - share) ** 2


@inlined
def _drift(moving: Moving, earlier: Targets, hints: Hints, k: Index) -> float:
    """Store and return how far center k is from where it was when the hints were made."""
    total = distance(moving.targets.centers, hints.no_codes, k, earlier, k)
    for category in range(moving.shares.shape[1]):
        step = moving.shares[k, category] - hints.shares[k, category]
        total += moving.share_weights[category] * step * step
    drift = math.sqrt(total) * hints.zoom * _GROW
    hints.drift[k] = drift
    return drift
