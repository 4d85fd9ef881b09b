"""Each cluster's sums of w x, w (x - c)^2 and w, and its ranges, for weighted K-Means with r = 2.

Each term is rounded to two limbs of a fixed-point format before it is added, so the order of the rows cannot
matter. This runs in every iteration: unlike `cluster_moments`, it has a fixed number of limbs and no branch
on the values. Columns lie across the vector lanes.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from dclust.kernels.fixed_point import LIFT
from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import Vector, convert, if_less, if_nan, item, load, operation, splat, store

WIDTH = 4
# A cluster has these fields for each WIDTH columns. The first six are limbs, and hold the bits of integers.
SUM, SQUARES, WEIGHT, LOW, HIGH, FIELDS = 0, 2, 4, 6, 7, 8


@operation
def _add_bits(_: Any, x: Any, y: Any) -> Any:
    """Add two vectors of floats as if their bits were integers."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), x.lanes)
        return builder.bitcast(builder.add(*(builder.bitcast(arg, integers) for arg in args)), args[0].type)

    return x(x, y), emit


@inlined
def _add(term: Vector, step: float, sums: Array, at: int) -> None:
    """Add a term to two limbs. Each also gains the bits of LIFT, which the caller subtracts at the end."""
    lift = splat(LIFT, WIDTH)
    lifted = term + lift
    store(sums, at, _add_bits(load(sums, at, WIDTH), lifted))
    rest = (term - (lifted - lift)) * splat(step, WIDTH) + lift
    store(sums, at + WIDTH, _add_bits(load(sums, at + WIDTH, WIDTH), rest))


@kernel
def add_spreads(
    numeric: Array,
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
    """Add as many rows as there are labels to their clusters' sums.

    It reads up to WIDTH - 1 values past the last row. `scales` bring the values, and then the deviations,
    below 1. They and the centers are padded to whole vectors. The weights of the values that are present are
    summed only if `weigh` is true.
    """
    width, padded, zero = numeric.shape[1], centers.shape[1], splat(0.0, WIDTH)
    for row in range(labels.size):
        k, weight = item(labels, row), item(weights, row) if weights.size else 1.0
        if k < 0 or weight == 0:
            continue
        counts[np.uint64(k)] += 1
        factor = splat(weight * weight_scale * step, WIDTH)
        for j in range(0, width, WIDTH):
            x, at = convert(load(numeric, row * width + j, WIDTH), np.float64), (k * padded + j) * FIELDS
            deviation = (x - load(centers, k * padded + j, WIDTH)) * load(scales, padded + j, WIDTH)
            value, square = x * load(scales, j, WIDTH) * factor, deviation * deviation * factor
            if weigh:
                value, square = if_nan(x, zero, value), if_nan(x, zero, square)
                _add(if_nan(x, zero, factor), step, sums, at + WEIGHT * WIDTH)
            _add(value, step, sums, at + SUM * WIDTH)
            _add(square, step, sums, at + SQUARES * WIDTH)
            low, high = load(sums, at + LOW * WIDTH, WIDTH), load(sums, at + HIGH * WIDTH, WIDTH)
            store(sums, at + LOW * WIDTH, if_less(x, low, x, low))
            store(sums, at + HIGH * WIDTH, if_less(high, x, x, high))
