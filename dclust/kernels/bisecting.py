"""The ways to split one cluster in two, for divisive clustering.

They work on `points`: the cluster's rows, scaled, centered, and padded to a multiple of PAD columns. Every
sum has a fixed order, and none is fused, so the results are the same on every CPU.
"""

import math

import numpy as np

from dclust.kernels.jit import Array, as_index, inlined, kernel
from dclust.kernels.simd import convert, if_nan, item, load, splat, store, sum_of

PAD = 4
TIE = 1 + 1e-12  # a gain must be so many times another to be the greater
_STRIP = 16  # rows, whose sum stays in a register
_SLACK = 1e-12  # more than rounding can take from a margin, as a fraction of the lengths in it


@inlined
def _dot(first: Array, at: int, second: Array, start: int, width: int) -> float:
    even = odd = splat(0.0, PAD)
    for j in range(0, width - PAD, 2 * PAD):
        even = even + load(first, at + j, PAD) * load(second, start + j, PAD)
        odd = odd + load(first, at + j + PAD, PAD) * load(second, start + j + PAD, PAD)
    if width & PAD:
        even = even + load(first, at + width - PAD, PAD) * load(second, start + width - PAD, PAD)
    return sum_of(even + odd)  # type: ignore[no-any-return]


@inlined
def _add(sums: Array, start: int, points: Array, row: int, times: float) -> None:
    width, factor = points.shape[1], splat(times, PAD)
    for j in range(0, width, PAD):
        store(sums, start + j, load(sums, start + j, PAD) + factor * load(points, row * width + j, PAD))


@kernel
def center(
    values: Array,
    rows: Array,
    weights: Array,
    factors: Array,
    mean: Array,
    sums: Array,
    points: Array,
    squares: Array,
) -> tuple[float, float]:
    """Center and scale some rows of `values`, with 0 for a missing value. Return their weight and scatter.

    `mean` keeps its value in a column that the rows lack. `sums` is 2 x columns of zeros.
    """
    width, zero = values.shape[1], splat(0.0, PAD)
    for j in range(0, width, PAD):  # differences from a row make the mean of equal values that value
        x = convert(load(values, rows[0] * width + j, PAD), np.float64)
        store(mean, j, if_nan(x, load(mean, j, PAD), x))
    for first in range(0, rows.size, _STRIP):
        stop = min(first + _STRIP, rows.size)
        for j in range(0, width, PAD):
            origin, amount, weight_sum = load(mean, j, PAD), load(sums, j, PAD), load(sums, width + j, PAD)
            for i in range(first, stop):
                x = convert(load(values, item(rows, i) * width + j, PAD), np.float64)
                weight = splat(item(weights, i), PAD)
                store(points, i * width + j, x)
                amount, weight_sum = (
                    amount + if_nan(x, zero, weight * (x - origin)),
                    weight_sum + if_nan(x, zero, weight),
                )
            store(sums, j, amount)
            store(sums, width + j, weight_sum)
    for j in range(width):
        mean[j] += sums[0, j] / sums[1, j] if sums[1, j] else 0.0
    total = scatter = 0.0
    for i in range(rows.size):
        at, square = i * width, zero
        for j in range(0, width, PAD):
            x = load(points, at + j, PAD)
            x = if_nan(x, zero, (x - load(mean, j, PAD)) * load(factors, j, PAD))
            store(points, at + j, x)
            square = square + x * x
        squares[i] = sum_of(square)
        total, scatter = total + weights[i], scatter + weights[i] * squares[i]
    return total, scatter


@kernel
def add_scatter(points: Array, weights: Array, out: Array) -> None:
    """Add the lower triangle of the points' scatter matrix to `out`, in tiles of PAD x PAD."""
    count, width = points.shape
    for first in range(0, count, 4 * _STRIP):
        for j in range(0, width, PAD):
            for k in range(0, j + 1, PAD):
                a = b = c = d = splat(0.0, PAD)
                for row in range(first, min(first + 4 * _STRIP, count)):
                    at, x = (
                        row * width + j,
                        load(points, row * width + k, PAD) * splat(item(weights, row), PAD),
                    )
                    a, b = a + x * splat(item(points, at), PAD), b + x * splat(item(points, at + 1), PAD)
                    c, d = c + x * splat(item(points, at + 2), PAD), d + x * splat(item(points, at + 3), PAD)
                for line, sums in enumerate((a, b, c, d)):
                    store(out, (j + line) * width + k, load(out, (j + line) * width + k, PAD) + sums)


@kernel
def add_scatter_times(points: Array, weights: Array, vector: Array, out: Array) -> None:
    """Add the product of the scatter matrix and a vector to `out`, without forming the matrix."""
    width = points.shape[1]
    for row in range(points.shape[0]):
        _add(out, 0, points, row, weights[row] * _dot(points, row * width, vector, 0, width))


@kernel
def project(points: Array, direction: Array, out: Array) -> None:
    """Fill `out` with each point's inner product with the direction."""
    width = points.shape[1]
    for row in range(points.shape[0]):
        out[row] = _dot(points, row * width, direction, 0, width)


@kernel
def best_cut(
    points: Array, weights: Array, scores: Array, order: Array, after: Array, sums: Array
) -> tuple[float, int]:
    """Return the largest Ward distance between the rows up to a position in `order` and the rest, and where.

    Equal scores stay together, and the position is -1 if all are equal. `sums` starts as zeros.
    """
    total = 0.0
    for at in range(order.size - 1, -1, -1):
        after[at] = total
        total += item(weights, item(order, at))
    best, position, before = 0.0, -1, 0.0
    for at in range(order.size - 1):
        row = item(order, at)
        _add(sums, 0, points, row, item(weights, row))
        before += item(weights, row)
        gain = _dot(sums, 0, sums, 0, sums.size) * total / (before * after[at])
        if gain > best * TIE and item(scores, row) != item(scores, item(order, at + 1)):
            best, position = gain, at
    return best, position


@kernel
def add_to_bins(points: Array, weights: Array, bins: Array, sums: Array, weight_sums: Array) -> None:
    """Add each weighted point, and its weight, to the sums of its bin."""
    for row in range(points.shape[0]):
        at = item(bins, row)
        _add(sums, at * points.shape[1], points, row, item(weights, row))
        weight_sums[np.uint64(at)] += item(weights, row)


@kernel
def two_means(
    points: Array,
    weights: Array,
    squares: Array,
    max_iter: int,
    least_shift: float,
    normal: Array,
    threshold: float,
    sums: Array,
    state: Array,
    due: Array,
) -> tuple[float, float, int]:
    """Run Lloyd's iteration from the two sides of a plane, whose unit normal is changed in place.

    Returns the Ward distance of the last means, the threshold of the plane between them, and the iterations.
    A row is looked at again only when the plane has moved far enough to reach it.
    `sums` is 4 x columns of zeros, `state` 3 x rows, and `due` as long as the rows.
    """
    count, width = points.shape
    sides, reach, deadlines = state[0], state[1], state[2]
    first, second, means = sums[0], sums[1], sums[2:4]
    total = scatter = on_first = on_second = 0.0
    for row in range(count):
        total, scatter = total + weights[row], scatter + weights[row] * squares[row]
    radius = math.sqrt(scatter / total)
    for row in range(count):
        margin = _dot(points, row * width, normal, 0, width) - threshold
        sides[row], reach[row] = margin > 0, 1 / (math.sqrt(squares[row]) + radius)
        deadlines[row] = abs(margin) * reach[row]
    n_second = 0
    for row in range(count):
        side = as_index(sides[row])
        _add(sums, side * width, points, row, weights[row])
        on_first, on_second = on_first + (1 - side) * weights[row], on_second + side * weights[row]
        n_second += side
    gain, drift = 0.0, _SLACK
    for iteration in range(max_iter):
        if not (0 < n_second < count and on_first > 0 and on_second > 0):
            return 0.0, threshold, iteration
        shift = length = 0.0
        for j in range(width):
            a, b = first[j] / on_first, second[j] / on_second
            shift += (a - means[0, j]) ** 2 + (b - means[1, j]) ** 2
            means[0, j], means[1, j], length = a, b, length + (b - a) ** 2
        if length == 0:
            return 0.0, threshold, iteration
        gain, turn, midway = on_first * on_second / total * length, 0.0, 0.0
        length = 1 / math.sqrt(length)
        for j in range(width):
            unit = (means[1, j] - means[0, j]) * length
            turn, midway = turn + (unit - normal[j]) ** 2, midway + unit * (means[0, j] + means[1, j]) / 2
            normal[j] = unit
        drift += max(math.sqrt(turn), abs(midway - threshold) / radius) + _SLACK
        threshold = midway
        if iteration + 1 == max_iter or (iteration and shift <= least_shift):
            break
        n_due = 0
        for row in range(count):
            due[np.uint64(n_due)] = row
            n_due += item(deadlines, row) <= drift
        is_settled = True
        for at in range(n_due):
            row = item(due, at)
            margin = _dot(points, row * width, normal, 0, width) - threshold
            deadlines[np.uint64(row)] = drift + abs(margin) * item(reach, row) - _SLACK
            if (margin > 0) != (item(sides, row) > 0):
                step = 1 - 2 * sides[row]
                moved = step * weights[row]
                _add(sums, 0, points, row, -moved)
                _add(sums, width, points, row, moved)
                sides[row], is_settled = sides[row] + step, False
                on_first, on_second, n_second = on_first - moved, on_second + moved, n_second + as_index(step)
        if is_settled:
            break
    return gain, threshold, iteration + 1


@kernel
def separate(points: Array, weights: Array, squares: Array, copy: float, signs: Array, sums: Array) -> None:
    """Split by Mirkin's separation. `signs` is -1 for the rows split off, at first one, and 1 for the rest.

    A row is judged by moving one copy of it, of at most the weight `copy`. Its other copies then gain more.
    """
    count, width = points.shape
    inside, outside, n_inside = 0.0, 0.0, 0
    for row in range(count):
        if signs[row] < 0:
            _add(sums, 0, points, row, weights[row])
            inside, n_inside = inside + weights[row], n_inside + 1
        else:
            outside += weights[row]
    for _ in range(64 * count):  # rounding must not keep a row going to and fro
        length = _dot(sums, 0, sums, 0, width)
        best, chosen = TIE * length / (inside * outside), -1
        for row in range(count):
            step = item(signs, row) * min(item(weights, row), copy)
            reached = length + step * (2 * _dot(points, row * width, sums, 0, width) + step * squares[row])
            sizes = (inside + step) * (outside - step)
            if reached > best * sizes and sizes > 0 and 0 < n_inside + signs[row] < count:
                best, chosen = TIE * reached / sizes, row
        if chosen < 0:
            return
        step = signs[chosen] * weights[chosen]
        _add(sums, 0, points, chosen, step)
        inside, outside, n_inside = inside + step, outside - step, n_inside + as_index(signs[chosen])
        signs[chosen] = -signs[chosen]
