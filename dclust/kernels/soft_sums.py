"""Sums of the rows' deviations from each cluster's old center, weighted by their memberships.

Within a strip the rows are added in float64, in their order, with columns across the lanes. Only the strips'
totals go to `binned_sums`, which is far dearer for each term, and makes their order irrelevant. Memberships
are in the layout of `soft_costs`.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.binned_sums import add_terms
from dclust.kernels.covariances import complete
from dclust.kernels.jit import Array, aligned, inlined, kernel, part
from dclust.kernels.simd import if_nan, item, load, splat, store
from dclust.kernels.soft_costs import GROUP, WIDTH, add_four, store_four
from dclust.kernels.vector_math import TILE, fused

CACHED_VALUES = 2**11  # so many stay in the first-level cache, beside what is made of them
PAIR = 2 * WIDTH
RUN = 64  # rows whose products are taken together


class RowBuffer(NamedTuple):
    """Scratch arrays for some rows, padded to whole vectors."""

    values: Array
    has_missing: Array
    members: Array  # the rows with a positive membership in one cluster
    memberships: Array  # theirs, times their weights

    @classmethod
    def of(cls, length: int, padded: int) -> "RowBuffer":
        """Allocate the arrays for `length` rows of `padded` columns."""
        return cls(
            _zeros(length, padded), np.empty(length, bool), np.empty(length, np.int64), np.empty(length)
        )


class ProductBuffer(NamedTuple):
    """Scratch arrays for one cluster's cross products."""

    deviations: Array  # of a run of members: vectors of columns x RUN x WIDTH
    weighted: Array
    first: Array  # the sums of the deviations, then their weight
    second: Array
    deviation: Array  # this and the rest are for a row with missing values
    missing_columns: Array
    spread: Array

    @classmethod
    def of(cls, width: int, padded: int) -> "ProductBuffer":
        """Allocate the arrays for `width` columns, which are `padded` in whole vectors."""
        runs = aligned(padded // WIDTH, RUN, WIDTH), aligned(padded // WIDTH, RUN, WIDTH)
        completing = np.empty(padded), np.empty(width, np.int64), np.empty((width, width + 1))
        return cls(*runs, _zeros(padded + 1), _zeros(padded, padded), *completing)


def in_whole_vectors(centers: Array) -> Array:
    """Return the centers with columns of zeros appended, up to a multiple of WIDTH."""
    return np.pad(centers, ((0, 0), (0, -centers.shape[1] % WIDTH)))


def column_buffers(centers: Array, n_categories: int) -> tuple[RowBuffer, Array]:
    """Allocate the scratch arrays of `add_by_column`."""
    count, padded = centers.shape
    length = max(CACHED_VALUES // max(padded, WIDTH) // TILE, 1) * TILE
    return RowBuffer.of(length, padded), _zeros(count, 3 * padded + (n_categories // WIDTH + 1) * WIDTH)


def _zeros(*shape: int) -> Array:
    values = aligned(*shape)
    values.fill(0)
    return values


@part
def _fill(rows: RowBuffer, numeric: Array, first: int, stop: int) -> tuple[int, bool]:
    """Copy rows into the buffer. Return how many it took, and whether any has a missing value."""
    values, has_missing, width = rows.values, rows.has_missing, numeric.shape[1]
    stop = stop if stop < numeric.shape[0] else numeric.shape[0]
    held = has_missing.size if first + has_missing.size < stop else stop - first
    in_any_row = False
    for i in range(held):
        any_missing = False
        for j in range(width):
            x = item(numeric, (first + i) * width + j)
            values[i, j] = x
            any_missing |= x != x
        has_missing[i] = any_missing
        in_any_row |= any_missing
    return held, in_any_row


@part
def _enlist(
    rows: RowBuffer, memberships: Array, weights: Array, k: int, first: int, held: int
) -> tuple[int, float]:
    """List the buffered rows that have a membership in cluster k. Return their number and their weight."""
    members, own = rows.members, rows.memberships
    count, weight_sum = 0, 0.0
    for start in range(0, held, TILE):
        at = (first + start) * memberships.shape[1] + k * TILE - start
        for i in range(start, start + TILE if start + TILE < held else held):
            membership = item(memberships, at + i) * (item(weights, first + i) if weights.size else 1.0)
            members[np.uint64(count)], own[np.uint64(count)] = i, membership
            count += membership > 0
    for i in range(count):
        weight_sum += own[i]
    return count, weight_sum


@kernel
def add_by_column(
    numeric: Array,
    codes: Array,
    weights: Array,
    memberships: Array,
    centers: Array,
    offsets: Array,
    strip: int,
    sums: Array,
    rows: RowBuffer,
    terms: Array,
) -> None:
    """Add the rows to each cluster's sums, column by column.

    The sums are, for each padded column, the weight of the values present, then the deviations, then their
    squares; the total weight; and that of each category. `terms` holds zeros before and after.
    """
    members, own, padded = rows.members, rows.memberships, centers.shape[1]
    for start in range(0, numeric.shape[0], strip):
        for first in range(start, start + strip, members.size):
            held, any_missing = _fill(rows, numeric, first, start + strip)
            for k in range(centers.shape[0]):
                count, total_weight = _enlist(rows, memberships, weights, k, first, held)
                terms[k, 3 * padded] += total_weight
                quick = 0 if any_missing else padded & -PAIR
                for j in range(0, quick if count else 0, PAIR):
                    _add_whole(rows, count, total_weight, centers[k], j, terms[k])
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
def _add_present(rows: RowBuffer, count: int, center: Array, j: int, terms: Array) -> None:
    """Add the members' values in WIDTH columns, leaving out those that are missing."""
    values, _, members, memberships = rows
    padded, middle, zero = center.size, load(center, j, WIDTH), splat(0.0, WIDTH)
    weight_sum, total = load(terms, j, WIDTH), load(terms, padded + j, WIDTH)
    squares = load(terms, 2 * padded + j, WIDTH)
    for i in range(count):
        x, membership = load(values, members[i] * padded + j, WIDTH), splat(memberships[i], WIDTH)
        step = if_nan(x, zero, x - middle)
        weighted = membership * step
        weight_sum, total, squares = (
            weight_sum + if_nan(x, zero, membership),
            total + weighted,
            fused(weighted, step, squares),
        )
    store(terms, j, weight_sum)
    store(terms, padded + j, total)
    store(terms, 2 * padded + j, squares)


@inlined
def _add_whole(rows: RowBuffer, count: int, weight_sum: float, center: Array, j: int, terms: Array) -> None:
    """Add complete rows, for which the registers hold twice as many columns as in `_add_present`."""
    values, _, members, memberships = rows
    padded, middle = center.size, load(center, j, PAIR)
    total, squares = load(terms, padded + j, PAIR), load(terms, 2 * padded + j, PAIR)
    for i in range(count):
        step = load(values, members[i] * padded + j, PAIR) - middle
        weighted = splat(memberships[i], PAIR) * step
        total, squares = total + weighted, fused(weighted, step, squares)
    store(terms, j, load(terms, j, PAIR) + splat(weight_sum, PAIR))
    store(terms, padded + j, total)
    store(terms, 2 * padded + j, squares)


@kernel
def add_by_pair(
    numeric: Array,
    weights: Array,
    memberships: Array,
    centers: Array,
    precisions: Array,
    sums: Array,
    rows: RowBuffer,
    products: ProductBuffer,
) -> None:
    """Add the rows to each cluster's sums, with the products of every two columns.

    The sums are the padded deviations, the weight, and the lower triangle of the products. A missing value is
    replaced by its expectation, given the row's other values. One precision may stand for all clusters.
    `rows` has room for a strip. The sums in `products` are zeros before and after.
    """
    first_sums, second_sums, strip = products.first, products.second, rows.members.size
    width, padded = numeric.shape[1], centers.shape[1]
    for first in range(0, numeric.shape[0], strip):
        held, _ = _fill(rows, numeric, first, first + strip)
        for k in range(centers.shape[0]):
            count, first_sums[padded] = _enlist(rows, memberships, weights, k, first, held)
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
    rows: RowBuffer, start: int, length: int, center: Array, precision: Array, products: ProductBuffer
) -> None:
    """Lay out a run of members' deviations, and add what is linear in them."""
    values, has_missing, members, memberships = rows
    deviations, weighted, first, second, deviation, missing_columns, spread = products
    padded = center.size
    for i in range(length):
        row, membership = item(members, start + i), item(memberships, start + i)
        if has_missing[np.uint64(row)]:
            for j in range(padded):
                deviation[j] = values[row, j] - center[j]
            for a in range(complete(deviation, precision, missing_columns, spread)[0]):
                for b in range(a + 1):
                    second[missing_columns[a], missing_columns[b]] += membership * spread[a, b]
        for j in range(0, padded, WIDTH):
            if has_missing[np.uint64(row)]:
                step = load(deviation, j, WIDTH)
            else:
                step = load(values, row * padded + j, WIDTH) - load(center, j, WIDTH)
            times_membership = step * splat(membership, WIDTH)
            store(deviations, j * RUN + i * WIDTH, step)
            store(weighted, j * RUN + i * WIDTH, times_membership)
            store(first, j, load(first, j, WIDTH) + times_membership)


@part
def _multiply(products: ProductBuffer, length: int, width: int) -> None:
    """Add a run's products in tiles of GROUP x WIDTH that cover the lower triangle, and a little more."""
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
