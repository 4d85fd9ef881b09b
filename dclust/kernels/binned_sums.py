"""Kernels for sums of unknown range in four integers each, the format of `engine.accumulators.Binned`.

All of float64 is divided into bins of BITS bits. A sum keeps the highest bin that any of its terms reaches
and the next two. No carry passes between bins, so what is dropped does not depend on when it is dropped. Each
term loses less than 2^-64 of the largest.
"""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import bits_of

BITS, LIMBS = 32, 3
LOWEST_EXPONENT = -1074
FIELDS = 1 + LIMBS  # the number of the highest bin, then the bins from there down
_LOW = 2**BITS - 1
_FRACTION = 2**52 - 1


@inlined
def _add(sums: Array, at: np.uint64, top: int, high: int, middle: int, low: int) -> None:
    """Add three bins, the highest of which has the number `top`, to one sum."""
    rise = top - sums[at, 0]
    if rise > 0:  # go on with the lower of the two
        sums[at, 0] = top
        sums[at, 1], high = high, sums[at, 1]
        sums[at, 2], middle = middle, sums[at, 2]
        sums[at, 3], low = low, sums[at, 3]
    if rise == 0:
        sums[at, 1] += high
        sums[at, 2] += middle
        sums[at, 3] += low
    elif rise == 1 or rise == -1:
        sums[at, 2] += high
        sums[at, 3] += middle
    elif rise == 2 or rise == -2:
        sums[at, 3] += high


@part
def add_terms(terms: Array, count: int | np.int64, sums: Array, into: int | np.int64) -> None:
    """Add the first `count` terms to consecutive sums from `into` on, and leave zeros in their place."""
    for i in range(count):
        bits, terms[i] = bits_of(terms[i]), 0.0
        exponent, sign = (bits >> 52) & 2047, -1 if bits < 0 else 1
        digits = (bits & _FRACTION) | (_FRACTION + 1 if exponent else 0)
        leading = (exponent if exponent else 1) + 51  # the place of the highest digit
        within = leading & (BITS - 1)
        middle = digits >> (20 - within) if within < 20 else digits << (within - 20)
        high, low = digits >> (52 - within), (digits << (12 + within)) & _LOW
        _add(sums, np.uint64(into + i), leading >> 5, sign * high, sign * (middle & _LOW), sign * low)


@kernel
def merge(sums: Array, others: Array) -> None:
    """Add `others` to `sums`. Both have a row of FIELDS integers for each sum."""
    for at in range(sums.shape[0]):
        _add(sums, np.uint64(at), others[at, 0], others[at, 1], others[at, 2], others[at, 3])


@kernel
def add_by_group(terms: Array, groups: Array, sums: Array) -> None:
    """Add each term to the sum of its group, and leave zeros in `terms`. Group -1 is left out."""
    for i in range(terms.size):
        if groups[i] >= 0:
            add_terms(terms[i:], np.int64(1), sums, np.int64(groups[i]))
