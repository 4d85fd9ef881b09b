"""Exact sums of w, w x and w x^2 for each cluster, in a fixed-point format that is fitted to the block.

A term below 1 in size is cut into limbs, and limb i counts units of step^-(i + 1). The loop is separate from
`fixed_point.move_rows` because it also sums squares, which K-Means must not pay for.
"""

import numpy as np

from dclust.kernels.fixed_point import LIFT
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import bits_of, item, product_error


@kernel
def note_ranges(numeric: Array, low: Array, high: Array, least: Array) -> bool:
    """Update each column's minimum, maximum and least absolute value above zero.

    Returns whether any value is missing.
    """
    width, missing = numeric.shape[1], False
    for row in range(numeric.shape[0]):
        for j in range(width):
            x = item(numeric, row * width + j)
            size = abs(x) if x != 0 else least[j]
            low[j] = x if x < low[j] else low[j]
            high[j] = x if x > high[j] else high[j]
            least[j] = size if size < least[j] else least[j]
            missing |= x != x
    return missing


@inlined
def _add(terms: Array, step: float, sums: Array, cluster: np.uint64) -> None:
    """Cut one term for each column into limbs, and add them to a cluster's sums. The terms are lost."""
    for limb in range(sums.shape[1]):
        left = 0
        for j in range(terms.size):
            scaled = terms[j] * step
            lifted = scaled + LIFT
            sums[cluster, limb, j] += bits_of(lifted) - bits_of(LIFT)
            terms[j] = scaled - (lifted - LIFT)
            left |= bits_of(terms[j]) << 1
        if not left:
            return


@part
def _add_with_products(
    terms: Array, x: Array, exact: bool, step: float, sums: Array, squares: Array, k: np.uint64, spare: Array
) -> None:
    """Add the terms to `sums`, and their products with x to `squares`. `exact` says that none is rounded."""
    if not exact:
        for j in range(x.size):
            spare[j] = product_error(terms[j], x[j], terms[j] * x[j])
        _add(spare, step, squares, k)
    for j in range(x.size):
        spare[j] = terms[j] * x[j]
    _add(spare, step, squares, k)
    _add(terms, step, sums, k)


@kernel
def add_values(
    numeric: Array,
    weights: Array,
    labels: Array,
    scales: Array,
    step: float,
    sums: Array,
    squares: Array,
    scratch: Array,
) -> None:
    """Add each row's w x and w x^2 to its cluster.

    `sums` and `squares` are clusters x limbs x columns. Weights and scaled values must lie below 1.
    """
    x, terms, spare = scratch[0], scratch[1], scratch[2]
    width = numeric.shape[1]
    exact = numeric.itemsize == 4 and weights.size == 0
    for row in range(numeric.shape[0]):
        if labels[row] < 0:
            continue
        k, weight = np.uint64(labels[row]), weights[row] if weights.size else 1.0
        for j in range(width):
            value = np.float64(item(numeric, row * width + j))
            x[j] = value * scales[j] if value == value else 0.0
            terms[j] = weight * x[j]
        _add_with_products(terms, x, exact, step, sums, squares, k, spare)
        if weights.size:
            for j in range(width):
                terms[j] = product_error(weight, x[j], weight * x[j])
            _add_with_products(terms, x, exact, step, sums, squares, k, spare)


@kernel
def add_weights(
    amounts: Array, labels: Array, missing: Array, codes: Array, offsets: Array, weight_sums: Array
) -> None:
    """Add one limb of each row's weight to its cluster's slots: the total, missing values, categories."""
    for row in range(labels.size):
        if labels[row] < 0:
            continue
        k, amount = np.uint64(labels[row]), amounts[row]
        weight_sums[k, 0] += amount
        for j in range(missing.shape[1]):
            weight_sums[k, 1 + j] += amount * missing[row, j]
        for j in range(codes.shape[1]):
            if codes[row, j] >= 0:
                weight_sums[k, offsets[j] + codes[row, j]] += amount


@kernel
def note_highest(scores: Array, labels: Array, highest: Array) -> None:
    """Keep the highest scores of each cluster in its row of `highest`, in descending order."""
    for row in range(scores.size):
        k, at = np.uint64(labels[row]), highest.shape[1] - 1
        if scores[row] > highest[k, at]:
            while at and scores[row] > highest[k, at - 1]:
                highest[k, at] = highest[k, at - 1]
                at -= 1
            highest[k, at] = scores[row]
