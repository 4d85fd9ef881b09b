"""Exact sums of w, w x and w x^2 for each cluster, on a grid fitted to the block at hand.

A term below 1 in size is cut into limbs: limb i counts units of step^-(i + 1).
"""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import bits_of, item, product_error

_LIFT = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the low bits


@kernel
def note_ranges(numbers: Array, low: Array, high: Array, least: Array) -> bool:
    """Of each column: the least and largest value, and the least size but zero. Says if any has a gap."""
    width, gaps = numbers.shape[1], False
    for row in range(numbers.shape[0]):
        for j in range(width):
            x = item(numbers, row * width + j)
            size = abs(x) if x != 0 else least[j]
            low[j] = x if x < low[j] else low[j]
            high[j] = x if x > high[j] else high[j]
            least[j] = size if size < least[j] else least[j]
            gaps |= x != x
    return gaps


@inlined
def _add(terms: Array, step: float, sums: Array, cluster: np.uint64) -> None:
    """The terms are used up."""
    for limb in range(sums.shape[1]):
        left = 0
        for j in range(terms.size):
            scaled = terms[j] * step
            lifted = scaled + _LIFT
            sums[cluster, limb, j] += bits_of(lifted) - bits_of(_LIFT)
            terms[j] = scaled - (lifted - _LIFT)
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
def add_numbers(
    numbers: Array,
    weights: Array,
    labels: Array,
    scales: Array,
    step: float,
    sums: Array,
    squares: Array,
    scratch: Array,
) -> None:
    """`sums` and `squares` are clusters x limbs x columns. Weights and scaled values must lie below 1."""
    x, terms, spare = scratch[0], scratch[1], scratch[2]
    width = numbers.shape[1]
    exact = numbers.itemsize == 4 and weights.size == 0
    for row in range(numbers.shape[0]):
        if labels[row] < 0:
            continue
        k, weight = np.uint64(labels[row]), weights[row] if weights.size else 1.0
        for j in range(width):
            value = np.float64(item(numbers, row * width + j))
            x[j] = value * scales[j] if value == value else 0.0
            terms[j] = weight * x[j]
        _add_with_products(terms, x, exact, step, sums, squares, k, spare)
        if weights.size:
            for j in range(width):
                terms[j] = product_error(weight, x[j], weight * x[j])
            _add_with_products(terms, x, exact, step, sums, squares, k, spare)


@kernel
def add_masses(
    amounts: Array, labels: Array, gaps: Array, codes: Array, offsets: Array, masses: Array
) -> None:
    """Add each row's integer amount to its cluster's slots: one for all rows, its gaps, its categories."""
    for row in range(labels.size):
        if labels[row] < 0:
            continue
        k, amount = np.uint64(labels[row]), amounts[row]
        masses[k, 0] += amount
        for j in range(gaps.shape[1]):
            masses[k, 1 + j] += amount * gaps[row, j]
        for j in range(codes.shape[1]):
            if codes[row, j] >= 0:
                masses[k, offsets[j] + codes[row, j]] += amount


@kernel
def note_highest(scores: Array, labels: Array, highest: Array) -> None:
    """Keep the highest scores of each cluster in its row of `highest`, falling."""
    for row in range(scores.size):
        k, at = np.uint64(labels[row]), highest.shape[1] - 1
        if scores[row] > highest[k, at]:
            while at and scores[row] > highest[k, at - 1]:
                highest[k, at] = highest[k, at - 1]
                at -= 1
            highest[k, at] = scores[row]
