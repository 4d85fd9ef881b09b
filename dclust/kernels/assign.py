"""The search for each row's nearest center, which is the inner loop of K-Means.

Rows whose margin still holds are skipped (`bounds`). The others are scored in float32 (`screen`), and
measured in float64 (`distances`) only where rounding could decide the label. `find_nearest` does
the same for the few nearest centers.
"""

from typing import Any, NamedTuple

import numpy as np

from dclust.kernels.bounds import (
    State,
    at_least,
    at_most,
    collect,
    doubt_limit,
    float32_error,
    record,
    settle,
)
from dclust.kernels.distances import Targets, distance
from dclust.kernels.frame import Frame
from dclust.kernels.jit import Array, aligned, as_index, inlined, kernel, part
from dclust.kernels.scaled_rows import Scales, exact_row, placing_of
from dclust.kernels.screen import (
    BEST,
    GROUP,
    HAS_MISSING,
    LABEL,
    MARGIN,
    NORM,
    NOTES,
    REACH,
    SECOND,
    SLICE,
    TILE,
    Screen,
    gather,
    score,
    select,
)
from dclust.kernels.simd import (
    LANES,
    item,
    load,
    load_columns,
    lowest_bit,
    prefetch,
    splat,
    store,
    unless_less,
)

_LISTED = 32 * TILE  # rows are listed ahead, so that they can be fetched while others are scored
_NO_VALUES = -1.0  # stands in the place of the reach of a row that has no values


class Moves(NamedTuple):
    """The rows of a block that have changed their cluster."""

    rows: Array
    sources: Array  # their earlier labels


def assign(
    numeric: Array,
    scales: Scales | None,
    codes: Array,
    targets: Targets,
    frame: Frame,
    screen: Screen,
    state: State,
    moved: int,
    drift: Array,
    keep: np.float32,
) -> int:
    """Update the labels and margins in `state`, and return `moved` plus the number of new moves.

    A margin is first multiplied by `keep`, and then reduced by the drift of its cluster.
    """
    numeric, placing = placing_of(frame, numeric, scales)
    padded, error = screen.norms.size, float32_error(numeric.shape[1] + codes.shape[1])
    floats = _floats(numeric, screen)
    integers = np.zeros(_LISTED + 3 * TILE + padded, np.int32), np.empty(TILE, np.int64)
    rest: tuple[Any, ...] = (error, frame.zoom, *state, moved, drift, keep, floats, *integers)
    return _assign(numeric, scales, codes, *targets, placing, *screen, *rest)


def unsure_rows(state: State, drift: Array, keep: np.float32) -> Array:
    """Take the drift off the margins as `assign` does, and return the rows that have none left."""
    rows = np.empty(state.labels.size + 8, np.int32)
    return rows[: _list_unsure(*state, drift, keep, rows)].astype(np.int64)


@kernel
def _list_unsure(
    labels: Array,
    margins: Array,
    moves: Array,
    nearest_two: Array,
    drift: Array,
    keep: np.float32,
    rows: Array,
) -> int:
    state = State(labels, margins, moves, nearest_two)
    return collect(state, drift, keep, as_index(0), rows, as_index(0), rows.size)[0]


def _floats(numeric: Array, screen: Screen) -> Array:
    """Allocate room for a tile's notes, its scores, its values, and what is to be added to its scores."""
    return aligned(NOTES + (min(numeric.shape[1], SLICE) + 2 * screen.norms.size) * TILE, dtype=np.float32)


@kernel
def _assign(
    numeric: Array,
    scales: Scales | None,
    codes: Array,
    centers: Array,
    factors: Array,
    costs: Array,
    offsets: Array,
    placing: Array,
    minus_twice: Array,
    norms: Array,
    squares: Array,
    reach: Array,
    zoomed_costs: Array,
    error: float,
    zoom: float,
    labels: Array,
    margins: Array,
    moves: Array,
    nearest_two: Array,
    moved: int,
    drift: Array,
    keep: np.float32,
    floats: Array,
    rows: Array,
    starts: Array,
) -> int:
    """Do the work of `assign`. The records are passed field by field, since numba is slow to type them."""
    targets, state = Targets(centers, factors, costs, offsets), State(labels, margins, moves, nearest_two)
    screen = Screen(minus_twice, norms, squares, reach, zoomed_costs)
    count, notes, scores = centers.shape[0], floats[:NOTES], floats[NOTES:]
    doubtful = rows[_LISTED + 3 * TILE :]
    listed = done = next_row = as_index(0)
    while True:
        if listed - done < 3 * TILE and next_row < labels.size:
            for i in range(listed - done):
                rows[i] = rows[done + i]
            listed, next_row = collect(state, drift, keep, next_row, rows, listed - done, as_index(_LISTED))
            done = as_index(0)
        held = min(listed - done, TILE)
        if held == 0:
            return moved
        is_plain = _score_tile(numeric, scales, codes, rows[done:], offsets, placing, screen, floats, starts)
        select(scores, count, notes)
        if not _bound(notes, error) or not is_plain or nearest_two.shape[0]:
            for t in range(held):
                if notes[REACH + t] == _NO_VALUES:
                    notes[LABEL + t], notes[MARGIN + t] = -1, np.inf
                elif not notes[MARGIN + t] > 0 or nearest_two.shape[0]:
                    values, row = exact_row(numeric, scales, as_index(rows[done + t]))
                    doubts = _doubts(scores, count, notes, t, error, doubtful)
                    label, margin = settle(values, codes, row, targets, doubtful, doubts, zoom, nearest_two)
                    notes[LABEL + t], notes[MARGIN + t] = label, margin
        for t in range(held):
            label = np.int32(item(notes, LABEL + t))
            moved = record(state, moved, as_index(item(rows, done + t)), label, item(notes, MARGIN + t))
        done += held


def find_nearest(
    numeric: Array,
    codes: Array,
    rows: Array,
    targets: Targets,
    frame: Frame,
    screen: Screen,
    labels: Array,
    distances: Array,
) -> None:
    """Fill in the few nearest centers of these rows, and their exact distances, unless a row has no values.

    Both results are all rows x few, by rising distance, and the earlier center comes first in a tie.
    """
    numeric, placing = frame.placing(numeric)
    padded_rows = np.concatenate([rows, np.zeros(3 * TILE, rows.dtype)]).astype(np.int32)
    error = float32_error(numeric.shape[1] + codes.shape[1])
    scratch = _floats(numeric, screen), np.empty(TILE, np.int64)
    rest: tuple[Any, ...] = (error, frame.zoom, labels, distances, *scratch)
    _find_nearest(numeric, codes, padded_rows, targets, placing, screen, *rest)


@kernel
def _find_nearest(
    numeric: Array,
    codes: Array,
    rows: Array,
    targets: Targets,
    placing: Array,
    screen: Screen,
    error: float,
    zoom: float,
    labels: Array,
    distances: Array,
    floats: Array,
    starts: Array,
) -> None:
    notes, scores, n_rows, last = floats[:NOTES], floats[NOTES:], rows.size - 3 * TILE, labels.shape[1] - 1
    for done in range(0, n_rows, TILE):
        _score_tile(numeric, None, codes, rows[done:], targets.offsets, placing, screen, floats, starts)
        open_rows = 0  # a bit for each row of the tile that has values
        for t in range(min(n_rows - done, TILE)):
            if notes[REACH + t] != _NO_VALUES:
                open_rows, notes[SECOND + t] = open_rows | 1 << t, np.inf  # the score that limits its search
                for place in range(last + 1):
                    distances[rows[done + t], place] = np.inf
        for k in range(targets.centers.shape[0]):
            within = 0
            for t in range(0, TILE, LANES):
                within |= unless_less(load(notes, SECOND + t, LANES), load(scores, k * TILE + t, LANES)) << t
            within &= open_rows
            while within:
                t, within = lowest_bit(within), within & (within - 1)
                row, place, norm = as_index(rows[done + t]), last, notes[NORM + t]
                new = distance(numeric, codes, row, targets, k)
                if new < distances[row, last] or labels[row, last] < 0:
                    while place and (new < distances[row, place - 1] or labels[row, place - 1] < 0):
                        labels[row, place], distances[row, place] = (
                            labels[row, place - 1],
                            distances[row, place - 1],
                        )
                        place -= 1
                    labels[row, place], distances[row, place] = k, new
                    score_of_last = distances[row, last] * zoom * zoom - norm
                    notes[SECOND + t] = doubt_limit(score_of_last, norm, notes[REACH + t], error)


@inlined
def _score_tile(
    numeric: Array,
    scales: Scales | None,
    codes: Array,
    rows: Array,
    offsets: Array,
    placing: Array,
    screen: Screen,
    floats: Array,
    starts: Array,
) -> bool:
    """Score the first TILE of these rows, and prefetch the next. Return whether all are complete numbers."""
    width, padded = numeric.shape[1], screen.norms.size
    notes, scores, extra = floats[:NOTES], floats[NOTES:], floats[floats.size - padded * TILE :]
    tile = scores[padded * TILE :]
    for t in range(TILE):
        starts[t] = item(rows, t) * width
    for t in range(0, TILE, LANES):
        for note in (NORM, HAS_MISSING, REACH):
            store(notes, note + t, splat(np.float32(0), LANES))
    for first in range(0, width or 1, SLICE):
        stop = first + SLICE if first + SLICE < width else width
        gather(numeric, scales, rows, starts, first, stop, placing, tile, notes)
        if stop < width:
            _fetch(numeric, rows, as_index(0), stop)
        else:
            _fetch(numeric, rows, as_index(TILE if width * padded > 256 else 2 * TILE), as_index(0))
        score(tile, first, stop, screen.minus_twice, screen.norms, scores)
    is_plain = not codes.shape[1] and not _any_nan(notes, HAS_MISSING)
    if not is_plain:
        _amend(numeric, codes, rows, offsets, screen, extra, notes)
        _add_transposed(extra, padded, starts, scores)
    return is_plain


@part
def _fetch(numeric: Array, rows: Array, first_row: int, column: int) -> None:
    """Prefetch a slice of the columns of a tile's rows."""
    width = numeric.shape[1]
    j, last = column, min(column + SLICE, width) - 1
    while j < last:
        for t in range(TILE):
            prefetch(numeric, item(rows, first_row + t) * width + j)
        j += 8 if numeric.itemsize == 8 else 16
    for t in range(TILE if width > 4 else 0):
        prefetch(numeric, item(rows, first_row + t) * width + last)


@inlined
def _any_nan(notes: Array, note: int) -> bool:
    total = load(notes, note, LANES) + load(notes, note + LANES, LANES) + load(notes, note + 2 * LANES, LANES)
    return bool(unless_less(total, splat(np.float32(np.inf), LANES)))


@part
def _amend(
    numeric: Array, codes: Array, rows: Array, offsets: Array, screen: Screen, extra: Array, notes: Array
) -> None:
    """Compute how each row's categories and missing values change its scores, and note its reach."""
    width, padded = numeric.shape[1], screen.norms.size
    for t in range(TILE):
        row, at = as_index(item(rows, t)), t * padded
        reach, present = 0.0, width
        for k in range(0, padded, GROUP):
            store(extra, at + k, splat(np.float32(0), GROUP))
        for j in range(width if notes[HAS_MISSING + t] != notes[HAS_MISSING + t] else 0):
            if numeric[row, j] != numeric[row, j]:
                reach, present = reach + screen.reach[j], present - 1
                for k in range(0, padded, GROUP):
                    store(
                        extra,
                        at + k,
                        load(extra, at + k, GROUP) - load(screen.squares, j * padded + k, GROUP),
                    )
        for j in range(codes.shape[1]):
            code = item(codes, row * codes.shape[1] + j)
            if code >= 0:
                costs, present = (item(offsets, j) + code) * padded, present + 1
                for k in range(0, padded, GROUP):
                    store(extra, at + k, load(extra, at + k, GROUP) + load(screen.costs, costs + k, GROUP))
        notes[REACH + t] = reach if present else _NO_VALUES


@part
def _add_transposed(extra: Array, padded: int, starts: Array, scores: Array) -> None:
    for t in range(TILE):
        starts[t] = t * padded
    for t in range(0, TILE, LANES):
        for k in range(0, padded, GROUP):
            columns = load_columns(extra, starts, t, k, GROUP)
            for i in range(GROUP):
                store(scores, (k + i) * TILE + t, load(scores, (k + i) * TILE + t, LANES) + columns[i])


@part
def _bound(notes: Array, error: float) -> bool:
    """Note each row's margin, and return whether all are positive, so that no rounding can change a label."""
    unsure = 0
    for t in range(0, TILE, LANES):
        norm, reach = load(notes, NORM + t, LANES), load(notes, REACH + t, LANES)
        near = at_most(load(notes, BEST + t, LANES), norm, reach, error)
        far = at_least(load(notes, SECOND + t, LANES), norm, reach, error)
        store(notes, MARGIN + t, far - near)
        unsure |= unless_less(near, far)
    return not unsure


@part
def _doubts(scores: Array, count: int, notes: Array, t: int, error: float, doubtful: Array) -> int:
    """List the centers that may be among a row's nearest two."""
    limit, held = doubt_limit(notes[SECOND + t], notes[NORM + t], notes[REACH + t], error), 0
    for k in range(count):
        doubtful[np.uint64(held)] = k
        held += not item(scores, k * TILE + t) > limit
    return held
