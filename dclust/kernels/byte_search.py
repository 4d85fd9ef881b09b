"""The search for the few nearest among very many centers.

`byte_screen` bounds every distance from below. The centers with the least bounds are measured in float32,
which gives a radius that the nearest ones lie within. Only the centers whose bounds are within that radius
are measured too, and two of them are compared in float64 where rounding could decide their order.
"""

import math
from typing import NamedTuple

import numpy as np

from dclust.kernels.assign import unsure_rows
from dclust.kernels.bounds import SHRINK, State, float32_error, record
from dclust.kernels.byte_screen import (
    ERROR,
    GROUP,
    LENGTH,
    NEGLIGIBLE,
    NORM,
    PANEL,
    ByteRows,
    ByteScreen,
    byte_rows,
    round_rows,
    score_group,
)
from dclust.kernels.distances import Targets, distance
from dclust.kernels.frame import Frame
from dclust.kernels.jit import Array, aligned, as_index, inlined, kernel, part
from dclust.kernels.scaled_rows import Scales, exact_row, placing_of
from dclust.kernels.simd import (
    LANES,
    if_less,
    item,
    least_of,
    load,
    lowest_bit,
    multiply_add,
    prefetch,
    splat,
    sum_of,
    unless_less,
)

BATCH = 16 * GROUP  # rows that visit a range of centers while it is in the second-level cache
_RANGE_BYTES = 2**19  # of such a range, with a group's scores
_LONGEST = 2.0**50  # of a row that can be screened
_LARGEST_SCORE = 2.0**120
# Past so many measured centers in one range, and so many more for each neighbor, another screen is faster.
_MAX_MEASURED, _PER_NEIGHBOR = 256, 16
_GIVEN_UP = -1.0
_FAR = np.float32(np.inf)


class Found(NamedTuple):
    """The result of a search.

    A row keeps the labels -1 if it lacks a value, lies very far off, or needs too many centers measured.
    """

    labels: Array  # rows x neighbors, the nearest first
    margins: Array  # how much farther any other center is than the last of those, at least
    n_measured: int  # pairs of a row and a center


class _Problem(NamedTuple):
    """The arguments that stay the same for all rows."""

    numeric: Array
    scales: Scales | None
    codes: Array
    targets: Targets
    centers: Array  # in the frame
    error: float


def search(
    numeric: Array,
    scales: Scales | None,
    codes: Array,
    rows: Array,
    targets: Targets,
    frame: Frame,
    screen: ByteScreen,
    count: int,
) -> Found:
    """Find the `count` nearest centers of these rows, which have no categories."""
    numeric, placing = placing_of(frame, numeric, scales)
    padded = screen.norms.size
    n_ranges = -(-padded * 4 * (screen.panels.shape[1] + GROUP + 2) // _RANGE_BYTES)
    length = -(-padded // (n_ranges * PANEL)) * PANEL
    scratch = (
        aligned(GROUP, length, dtype=np.float32),
        aligned(GROUP, LANES, dtype=np.float32),
        np.empty((BATCH, count), np.float32),
        np.zeros(length + 1, np.int32),
    )
    problem = _Problem(numeric, scales, codes, targets, frame.centers, float32_error(numeric.shape[1]))
    labels, margins = np.full((len(rows), count), -1, np.int32), np.full(len(rows), np.inf, np.float32)
    batch = byte_rows(BATCH, screen.axes)
    return Found(labels, margins, _search(problem, rows, placing, screen, batch, labels, margins, *scratch))


def assign_by_search(
    numeric: Array,
    scales: Scales | None,
    codes: Array,
    targets: Targets,
    frame: Frame,
    screen: ByteScreen,
    state: State,
    drift: Array,
    keep: np.float32,
) -> tuple[int, int]:
    """Update the state as `assign` does, and return the numbers of moves and of rows that are left to it."""
    rows = unsure_rows(state, drift, keep)
    labels, margins, _ = search(numeric, scales, codes, rows, targets, frame, screen, 1)
    return _record_found(state, rows, labels, margins), int(np.count_nonzero(labels < 0))


@kernel
def _record_found(state: State, rows: Array, labels: Array, margins: Array) -> int:
    moved = as_index(0)
    for i in range(rows.size):
        if labels[i, 0] >= 0:
            moved = record(state, moved, rows[i], labels[i, 0], margins[i])
    return moved


@kernel
def distances_to_listed(numeric: Array, codes: Array, labels: Array, targets: Targets, out: Array) -> None:
    """Fill `out` with each row's exact distances to the centers in its row of `labels`, except for -1."""
    (n_rows, few), width = labels.shape, numeric.shape[1]
    for at in range(n_rows * few):
        ahead = item(labels, min(at + 2, n_rows * few - 1))
        for j in range(0, width, 8):
            prefetch(targets.centers, ahead * width + j)
        if item(labels, at) >= 0:
            out[at // few, at % few] = distance(
                numeric, codes, at // few, targets, as_index(item(labels, at))
            )


@kernel
def _search(
    problem: _Problem,
    rows: Array,
    placing: Array,
    screen: ByteScreen,
    batch: ByteRows,
    labels: Array,
    margins: Array,
    scores: Array,
    minima: Array,
    distances: Array,
    listed: Array,
) -> int:
    """Do the work of `search`. Until a row is done, its margin is the least distance of the other centers."""
    n_measured, padded, length = 0, screen.norms.size, scores.shape[1]
    for start in range(0, rows.size, BATCH):
        held = min(BATCH, rows.size - start)
        round_rows(
            problem.numeric,
            problem.scales,
            rows[start : start + held],
            placing,
            screen.axes,
            screen.n_axes,
            batch,
        )
        for t in range(held):
            for place in range(distances.shape[1]):
                distances[t, place] = _FAR
        for first in range(0, padded, length):
            stop = min(first + length, padded)
            for group in range(0, held, GROUP):
                score_group(batch, group, screen, first, stop, scores, minima)
                for t in range(group, min(group + GROUP, held)):
                    if batch.notes[t, LENGTH] < _LONGEST:
                        row = _Row(
                            rows[start + t], batch.placed[t], batch.notes[t], labels[start + t], distances[t]
                        )
                        own = scores[t - group, : stop - first]
                        others, more = _visit(
                            problem, row, screen.shrink, first, own, minima[t - group], listed
                        )
                        margins[start + t] = min(margins[start + t], others * SHRINK)
                        n_measured += more
                        if others == _GIVEN_UP:
                            batch.notes[t, LENGTH] = _FAR
                            for place in range(labels.shape[1]):
                                row.labels[place] = -1
        for t in range(held):
            radius = _at_most(distances[t, distances.shape[1] - 1], batch.notes[t], problem.error)
            margins[start + t] = min(margins[start + t] - radius, 2.0**90) if radius < _FAR else 0
    return n_measured


class _Row(NamedTuple):
    """One row of a batch, and the nearest centers that it has met."""

    number: int  # in the block
    placed: Array
    notes: Array
    labels: Array  # in their exact order
    distances: Array  # in float32, not squared; infinite for places that are still free


@inlined
def _at_most(measured: np.float32, notes: Array, error: float) -> float:
    """Return an upper bound on the true distance, given the one measured in float32."""
    return float((measured + item(notes, LENGTH) * 2.0**-20 + NEGLIGIBLE) * (1 + error))


@inlined
def _at_least(measured: np.float32, notes: Array, error: float) -> float:
    """Return a lower bound on the true distance, given the one measured in float32."""
    return float(measured * (1 - error) - item(notes, LENGTH) * 2.0**-20 - NEGLIGIBLE)


@inlined
def _limit(row: _Row, shrink: float, error: float) -> np.float32:
    """Return the score above which a center is farther than all of the row's nearest so far."""
    radius = _at_most(item(row.distances, row.distances.size - 1), row.notes, error) + item(row.notes, ERROR)
    return np.float32(min(radius * radius / shrink - item(row.notes, NORM), _LARGEST_SCORE))


@inlined
def _visit(
    problem: _Problem, row: _Row, shrink: float, first: int, scores: Array, minima: Array, listed: Array
) -> tuple[float, int]:
    """Let a row meet the centers from `first` on, whose scores are given.

    Returns a lower bound on the distances of the centers that it has passed over or dropped, or _GIVEN_UP,
    and the number that were measured.
    """
    error, others, n_measured = problem.error, np.inf, 0
    limit, least = _limit(row, shrink, error), least_of(load(minima, 0, LANES))
    left, bound = least, limit
    if limit == _LARGEST_SCORE:  # the row has free places, which the most promising centers are to fill
        bound = min(limit, _score_reached_by(minima, row.labels.size))
    while left <= limit:
        held, left = _list(scores, bound, listed)
        for i in range(held):
            at, ahead = as_index(item(listed, i)), as_index(item(listed, i + (i + 1 < held)))
            if item(scores, at) <= limit:
                scores[np.uint64(at)] = _FAR
                measured = _measure(row.placed, problem.centers, first + at, first + ahead)
                others = min(others, _at_least(_insert(problem, row, first + at, measured), row.notes, error))
                limit, n_measured = _limit(row, shrink, error), n_measured + 1
                if n_measured > _MAX_MEASURED + _PER_NEIGHBOR * row.labels.size:
                    return _GIVEN_UP, n_measured
            else:
                left = min(left, item(scores, at))
        bound = min(limit, left + (left - least) * np.float32(0.25)) if limit == _LARGEST_SCORE else limit
    by_score = math.sqrt(max(shrink * (np.float64(left) + item(row.notes, NORM)), 0.0))
    return max(min(others, by_score - item(row.notes, ERROR)), 0.0), n_measured


@inlined
def _score_reached_by(minima: Array, count: int) -> np.float32:
    """Return a score that about `count` centers do not exceed: at least so many, if there are more lanes."""
    lanes = load(minima, 0, LANES)
    score = least_of(lanes)
    for _ in range(min(count, LANES) - 1):
        lanes = if_less(splat(score, LANES), lanes, lanes, splat(_FAR, LANES))
        score = least_of(lanes)
    return np.float32(score)


@inlined
def _list(scores: Array, bound: np.float32, listed: Array) -> tuple[int, np.float32]:
    """List the positions of the scores up to a bound. Return their number, and the least other score."""
    held, bounds, least = 0, splat(bound, PANEL), splat(_FAR, PANEL)
    for k in range(0, scores.size, PANEL):
        new = load(scores, k, PANEL)
        least = if_less(bounds, new, if_less(new, least, new, least), least)
        bits = unless_less(bounds, new)
        while bits:
            listed[np.uint64(held)] = k + lowest_bit(bits)
            bits, held = bits & (bits - 1), held + 1
    return held, least_of(least)


@inlined
def _measure(row: Array, centers: Array, center: int, next_center: int) -> np.float32:
    """Return the distance from a placed row to a center, and prefetch another center."""
    width = centers.shape[1]
    squares, whole = splat(np.float32(0), PANEL), width & -PANEL
    for j in range(0, whole, PANEL):
        prefetch(centers, next_center * width + j)
        prefetch(centers, next_center * width + j + LANES)
        steps = load(row, j, PANEL) - load(centers, center * width + j, PANEL)
        squares = multiply_add(steps, steps, squares)
    rest = splat(np.float32(0), 4)
    for j in range(whole, width - 3, 4):
        few = load(row, j, 4) - load(centers, center * width + j, 4)
        rest = multiply_add(few, few, rest)
    total = sum_of(squares) + sum_of(rest)
    for j in range(width & -4, width):
        step = item(row, j) - item(centers, center * width + j)
        total += step * step
    return np.float32(np.sqrt(total))


@inlined
def _insert(problem: _Problem, row: _Row, center: int, measured: np.float32) -> np.float32:
    """Put a center in its place among a row's nearest, and return the distance of the one that drops out."""
    labels, distances, notes, error = row.labels, row.distances, row.notes, problem.error
    # Only between these two distances can rounding have changed the order.
    slack = np.float32(3) * (np.float32(_at_most(measured, notes, error)) - measured)
    low, high = measured - slack, measured + slack
    place, dropped = labels.size, measured
    while place and not item(distances, place - 1) < low:
        other, theirs = item(labels, place - 1), item(distances, place - 1)
        if not high < theirs and not _precedes(problem, row.number, center, other):
            break
        if place == labels.size:
            dropped = theirs
        else:
            labels[np.uint64(place)], distances[np.uint64(place)] = other, theirs
        place -= 1
    if place < labels.size:
        labels[np.uint64(place)], distances[np.uint64(place)] = center, measured
    return dropped


@part
def _precedes(problem: _Problem, row: int, center: int, other: int) -> bool:
    """Return whether a center is nearer to the row than another, or as near and earlier."""
    values, at = exact_row(problem.numeric, problem.scales, row)
    ours = distance(values, problem.codes, at, problem.targets, center)
    theirs = distance(values, problem.codes, at, problem.targets, as_index(other))
    return ours < theirs or (ours == theirs and center < other)
