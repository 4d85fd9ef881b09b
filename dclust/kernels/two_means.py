"""The mean of each cluster of a sample, and a good way to split it in two.

A cluster's rows are added in the order of the sample, with vectors of a fixed length, so the results are the
same on every CPU and for any number of threads.
"""

from typing import NamedTuple

from dclust.kernels.jit import Array, as_index, inlined, kernel, part
from dclust.kernels.simd import item, load, prefetch, splat, store, sum_of

WIDTH = 8  # rows of the scratch array are padded with zeros to a multiple of this
_ITERATIONS = 3


class Splits(NamedTuple):
    """Clusters, each with a split into a first and a second half."""

    points: Array  # their means, in the input's units
    weights: Array
    errors: Array  # the weighted sums of their rows' squared distances to the means
    offsets: Array  # from the mean to that of the first half, in the input's units
    first_weights: Array
    gains: Array  # how much of the error the split saves; 0 if there is no split


@kernel
def split_clusters(
    numeric: Array,
    weights: Array,
    order: Array,
    starts: Array,
    factors: Array,
    rows: Array,
    vectors: Array,
    out: Splits,
) -> None:
    """Move `out.points` to the means of their rows, and fill the rest of `out`.

    Cluster k has the rows `order[starts[k] : starts[k + 1]]`. A missing value counts as that of the center.
    `rows` is scratch for the largest cluster, and `vectors` for two rows.
    """
    width = numeric.shape[1]
    normal, total = vectors[0], vectors[1]
    for k in range(len(out.points)):
        members, point = order[starts[k] : starts[k + 1]], out.points[k]
        total[:], weight = 0, 0.0
        for i in range(members.size):
            ahead = order[min(starts[k] + i + 4, order.size - 1)]
            for j in range(0, width, 16):
                prefetch(numeric, ahead * width + j)
            x, y = numeric[members[i]], rows[i]
            for j in range(width):
                y[j] = (x[j] - point[j]) * factors[j] if x[j] == x[j] else 0.0
            _add(total, y, weights[members[i]])
            weight += weights[members[i]]
        out.weights[k] = weight
        if not weight > 0:
            continue

        farthest, largest = as_index(0), 0.0
        for i in range(members.size):
            _add(rows[i], total, -1 / weight)
            square = _dot(rows[i], rows[i])
            out.errors[k] += weights[members[i]] * square
            if square > largest:
                farthest, largest = i, square
        for j in range(width):
            point[j] += total[j] / weight / factors[j] if factors[j] else 0.0

        # The farthest row alone is the first split to beat, so that no outlier stays hidden.
        normal[:] = 0
        _add(normal, rows[farthest], 1.0)
        _keep_if_better(normal, weights[members[farthest]], factors, out, k)
        threshold = 0.0
        for _ in range(_ITERATIONS if members.size > 2 else 0):
            total[:], first = 0, 0.0
            for i in range(members.size):
                if _dot(rows[i], normal) > threshold:
                    _add(total, rows[i], weights[members[i]])
                    first += weights[members[i]]
            if not 0 < first < weight:
                break
            normal[:] = 0
            _add(normal, total, 1 / first)
            # The second half's mean lies on the same line, since the two balance about the origin.
            threshold = _dot(normal, normal) * (1 - first / (weight - first)) / 2
            _keep_if_better(normal, first, factors, out, k)


@part
def _keep_if_better(mean: Array, first: float, factors: Array, out: Splits, k: int) -> None:
    """Keep the split whose first half has this weight and this mean, relative to that of the cluster."""
    second = out.weights[k] - first
    gain = _dot(mean, mean) * first * (out.weights[k] / second) if second > out.weights[k] * 2.0**-40 else 0.0
    if gain > out.gains[k]:
        out.gains[k], out.first_weights[k] = gain, first
        for j in range(factors.size):
            out.offsets[k, j] = mean[j] / factors[j] if item(factors, j) else 0.0


@inlined
def _add(total: Array, row: Array, weight: float) -> None:
    for j in range(0, total.size, WIDTH):
        store(total, j, load(total, j, WIDTH) + load(row, j, WIDTH) * splat(weight, WIDTH))


@inlined
def _dot(x: Array, y: Array) -> float:
    total = splat(0.0, WIDTH)
    for j in range(0, x.size, WIDTH):
        total = total + load(x, j, WIDTH) * load(y, j, WIDTH)
    return float(sum_of(total))
