"""Each cluster's sums of w x, w (x - c)^2 and w, and its ranges, with columns across the lanes.

Each term is rounded to two limbs of a fixed grid before it is added, so the order of the rows cannot matter.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import Vector, _operation, convert, if_less, if_nan, item, load, splat, store

WIDTH = 4
# A cluster has these fields for each WIDTH columns. The first six are limbs, and hold the bits of integers.
SUM, SQUARES, MASS, LOW, HIGH, FIELDS = 0, 2, 4, 6, 7, 8
LIFT = 1.5 * 2.0**52  # adding it rounds to an integer, which is then in the low bits


@_operation
def _add_bits(_: Any, x: Any, y: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), x.lanes)
        return builder.bitcast(builder.add(*(builder.bitcast(arg, integers) for arg in args)), args[0].type)

    return x(x, y), emit


@inlined
def _add(term: Vector, step: float, sums: Array, at: int) -> None:
    """Each limb also gains the bits of LIFT."""
    lift = splat(LIFT, WIDTH)
    lifted = term + lift
    store(sums, at, _add_bits(load(sums, at, WIDTH), lifted))
    rest = (term - (lifted - lift)) * splat(step, WIDTH) + lift
    store(sums, at + WIDTH, _add_bits(load(sums, at + WIDTH, WIDTH), rest))


@kernel
def add_spreads(
    numbers: Array,
    weights: Array,
    labels: Array,
    centers: Array,
    scales: Array,
    step: float,
    weight_scale: float,
    weigh: bool,
    sums: Array,
    counts: Array,
) -> None:
    """For as many rows as there are labels. It reads up to WIDTH - 1 values past the last of them.

    `scales` bring values, then deviations, below 1. They and the centers are padded to whole vectors. The
    mass of the values that are present is summed only if `weigh` says so.
    """
    width, padded, zero = numbers.shape[1], centers.shape[1], splat(0.0, WIDTH)
    for row in range(labels.size):
        k, weight = item(labels, row), item(weights, row) if weights.size else 1.0
        if k < 0 or weight == 0:
            continue
        counts[np.uint64(k)] += 1
        share = splat(weight * weight_scale * step, WIDTH)
        for j in range(0, width, WIDTH):
            x, at = convert(load(numbers, row * width + j, WIDTH), np.float64), (k * padded + j) * FIELDS
            deviation = (x - load(centers, k * padded + j, WIDTH)) * load(scales, padded + j, WIDTH)
            value, square = x * load(scales, j, WIDTH) * share, deviation * deviation * share
            if weigh:
                value, square = if_nan(x, zero, value), if_nan(x, zero, square)
                _add(if_nan(x, zero, share), step, sums, at + MASS * WIDTH)
            _add(value, step, sums, at + SUM * WIDTH)
            _add(square, step, sums, at + SQUARES * WIDTH)
            low, high = load(sums, at + LOW * WIDTH, WIDTH), load(sums, at + HIGH * WIDTH, WIDTH)
            store(sums, at + LOW * WIDTH, if_less(x, low, x, low))
            store(sums, at + HIGH * WIDTH, if_less(high, x, x, high))
