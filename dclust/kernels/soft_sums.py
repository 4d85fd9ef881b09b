"""Sums over rows that belong to every cluster in part, of their deviations from each cluster's old center.

Within a strip the rows are added in float64, in their order, with columns across the lanes. The strips' sums
are added without regard to order, by `floating`. Shares are in the layout of `soft_costs`.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.covariances import complete
from dclust.kernels.floating import add_terms
from dclust.kernels.jit import Array, aligned, inlined, kernel, part
from dclust.kernels.simd import if_nan, item, load, splat, store
from dclust.kernels.soft_costs import GROUP, WIDTH, add_four, store_four
from dclust.kernels.vector_math import TILE, fused

CACHED_VALUES = 2**11  # so many stay in the first-level cache, beside what is made of them
PAIR = 2 * WIDTH
RUN = 64  # rows whose products are taken together


class Rows(NamedTuple):
    """Room for some rows, padded to whole vectors."""

    values: Array
    has_gaps: Array
    members: Array  # those that have a share in one cluster
    shares: Array  # theirs, times their weights

    @classmethod
    def of(cls, length: int, padded: int) -> "Rows":
        return cls(
            _zeros(length, padded), np.empty(length, bool), np.empty(length, np.int64), np.empty(length)
        )


class Products(NamedTuple):
    """Room for one cluster's cross products."""

    deviations: Array  # of a run of members: vectors of columns x RUN x WIDTH
    weighted: Array
    first: Array  # the sums of the deviations, then the mass
    second: Array
    deviation: Array  # this and the rest are for a row with gaps
    gaps: Array
    spread: Array

    @classmethod
    def of(cls, width: int, padded: int) -> "Products":
        runs = aligned(padded // WIDTH, RUN, WIDTH), aligned(padded // WIDTH, RUN, WIDTH)
        completing = np.empty(padded), np.empty(width, np.int64), np.empty((width, width + 1))
        return cls(*runs, _zeros(padded + 1), _zeros(padded, padded), *completing)


def in_whole_vectors(centers: Array) -> Array:
    return np.pad(centers, ((0, 0), (0, -centers.shape[1] % WIDTH)))


def room_by_column(centers: Array, n_categories: int) -> tuple[Rows, Array]:
    count, padded = centers.shape
    length = max(CACHED_VALUES // max(padded, WIDTH) // TILE, 1) * TILE
    return Rows.of(length, padded), _zeros(count, 3 * padded + (n_categories // WIDTH + 1) * WIDTH)


def _zeros(*shape: int) -> Array:
    values = aligned(*shape)
    values.fill(0)
    return values


@part
def _fill(rows: Rows, numbers: Array, first: int, stop: int) -> tuple[int, bool]:
    """Returns how many rows it has taken, and whether any has a gap."""
    values, has_gaps, width = rows.values, rows.has_gaps, numbers.shape[1]
    stop = stop if stop < numbers.shape[0] else numbers.shape[0]
    held = has_gaps.size if first + has_gaps.size < stop else stop - first
    in_any_row = False
    for i in range(held):
        any_gap = False
        for j in range(width):
            x = item(numbers, (first + i) * width + j)
            values[i, j] = x
            any_gap |= x != x
        has_gaps[i] = any_gap
        in_any_row |= any_gap
    return held, in_any_row


@part
def _enlist(rows: Rows, shares: Array, weights: Array, k: int, first: int, held: int) -> tuple[int, float]:
    """List a cluster's members. Returns their number and their mass."""
    members, own = rows.members, rows.shares
    count, mass = 0, 0.0
    for start in range(0, held, TILE):
        at = (first + start) * shares.shape[1] + k * TILE - start
        for i in range(start, start + TILE if start + TILE < held else held):
            share = item(shares, at + i) * (item(weights, first + i) if weights.size else 1.0)
            members[np.uint64(count)], own[np.uint64(count)] = i, share
            count += share > 0
    for i in range(count):
        mass += own[i]
    return count, mass


@kernel
def add_by_column(
    numbers: Array,
    codes: Array,
    weights: Array,
    shares: Array,
    centers: Array,
    offsets: Array,
    strip: int,
    sums: Array,
    rows: Rows,
    terms: Array,
) -> None:
    """A cluster's sums are: for each padded column the mass that has a value, then the deviations, then their
    squares; the whole mass; and that of each category. `terms` holds zeros, before and after.
    """
    members, own, padded = rows.members, rows.shares, centers.shape[1]
    for start in range(0, numbers.shape[0], strip):
        for first in range(start, start + strip, members.size):
            held, any_gap = _fill(rows, numbers, first, start + strip)
            for k in range(centers.shape[0]):
                count, whole_mass = _enlist(rows, shares, weights, k, first, held)
                terms[k, 3 * padded] += whole_mass
                quick = 0 if any_gap else padded & -PAIR
                for j in range(0, quick if count else 0, PAIR):
                    _add_whole(rows, count, whole_mass, centers[k], j, terms[k])
                for j in range(quick, padded if count else 0, WIDTH):
                    _add_present(rows, count, centers[k], j, terms[k])
                for i in range(count if codes.shape[1] else 0):
                    for j in range(codes.shape[1]):
                        code = item(codes, (first + members[i]) * codes.shape[1] + j)
                        if code >= 0:
                            terms[k, np.uint64(3 * padded + 1 + offsets[j] + code)] += own[i]
        for k in range(centers.shape[0]):
            add_terms(terms[k], sums.shape[1], sums[k], np.int64(0))


@inlined
def _add_present(rows: Rows, count: int, center: Array, j: int, terms: Array) -> None:
    """The members' sums in WIDTH columns."""
    values, _, members, shares = rows
    padded, middle, zero = center.size, load(center, j, WIDTH), splat(0.0, WIDTH)
    mass, total = load(terms, j, WIDTH), load(terms, padded + j, WIDTH)
    squares = load(terms, 2 * padded + j, WIDTH)
    for i in range(count):
        x, share = load(values, members[i] * padded + j, WIDTH), splat(shares[i], WIDTH)
        step = if_nan(x, zero, x - middle)
        weighted = share * step
        mass, total, squares = mass + if_nan(x, zero, share), total + weighted, fused(weighted, step, squares)
    store(terms, j, mass)
    store(terms, padded + j, total)
    store(terms, 2 * padded + j, squares)


@inlined
def _add_whole(rows: Rows, count: int, mass: float, center: Array, j: int, terms: Array) -> None:
    """Without gaps, the registers hold twice as many columns."""
    values, _, members, shares = rows
    padded, middle = center.size, load(center, j, PAIR)
    total, squares = load(terms, padded + j, PAIR), load(terms, 2 * padded + j, PAIR)
    for i in range(count):
        step = load(values, members[i] * padded + j, PAIR) - middle
        weighted = splat(shares[i], PAIR) * step
        total, squares = total + weighted, fused(weighted, step, squares)
    store(terms, j, load(terms, j, PAIR) + splat(mass, PAIR))
    store(terms, padded + j, total)
    store(terms, 2 * padded + j, squares)


@kernel
def add_by_pair(
    numbers: Array,
    weights: Array,
    shares: Array,
    centers: Array,
    precisions: Array,
    sums: Array,
    rows: Rows,
    products: Products,
) -> None:
    """A cluster's sums are the padded deviations, the mass, and the lower triangle of their products.

    For a gap they take the expectation, given the row's other values. One precision may stand for all.
    `rows` has room for a strip. The sums in `products` are zeros, before and after.
    """
    first_sums, second_sums, strip = products.first, products.second, rows.members.size
    width, padded = numbers.shape[1], centers.shape[1]
    for first in range(0, numbers.shape[0], strip):
        held, _ = _fill(rows, numbers, first, first + strip)
        for k in range(centers.shape[0]):
            count, first_sums[padded] = _enlist(rows, shares, weights, k, first, held)
            for start in range(0, count, RUN):
                length = RUN if start + RUN < count else count - start
                _deviate(
                    rows, start, length, centers[k], precisions[k if k < len(precisions) else 0], products
                )
                _multiply(products, length, width)
            add_terms(first_sums, padded + 1, sums[k], np.int64(0))
            for i in range(width if count else 0):
                add_terms(second_sums[i], i + 1, sums[k], padded + 1 + i * (i + 1) // 2)


@part
def _deviate(
    rows: Rows, start: int, length: int, center: Array, precision: Array, products: Products
) -> None:
    """Lay out a run of members' deviations, and add what is linear in them."""
    values, has_gaps, members, shares = rows
    deviations, weighted, first, second, deviation, gaps, spread = products
    padded = center.size
    for i in range(length):
        row, share = item(members, start + i), item(shares, start + i)
        if has_gaps[np.uint64(row)]:
            for j in range(padded):
                deviation[j] = values[row, j] - center[j]
            for a in range(complete(deviation, precision, gaps, spread)[0]):
                for b in range(a + 1):
                    second[gaps[a], gaps[b]] += share * spread[a, b]
        for j in range(0, padded, WIDTH):
            if has_gaps[np.uint64(row)]:
                step = load(deviation, j, WIDTH)
            else:
                step = load(values, row * padded + j, WIDTH) - load(center, j, WIDTH)
            times_share = step * splat(share, WIDTH)
            store(deviations, j * RUN + i * WIDTH, step)
            store(weighted, j * RUN + i * WIDTH, times_share)
            store(first, j, load(first, j, WIDTH) + times_share)


@part
def _multiply(products: Products, length: int, width: int) -> None:
    """In blocks of GROUP x WIDTH that cover the lower triangle. What lands above it is never read."""
    deviations, weighted, second = products.deviations, products.weighted, products.second
    padded = second.shape[0]
    for row in range(0, width, GROUP):
        factors = (row & -WIDTH) * RUN + row % WIDTH
        for column in range(0, row + 1, WIDTH):
            at = row * padded + column
            sums = (
                load(second, at, WIDTH),
                load(second, at + padded, WIDTH),
                load(second, at + 2 * padded, WIDTH),
                load(second, at + 3 * padded, WIDTH),
            )
            for i in range(0, length * WIDTH, WIDTH):
                sums = add_four(sums, load(deviations, column * RUN + i, WIDTH), weighted, factors + i)
            store_four(second, at, padded, sums)
