"""The search for the nearest center when rows have many numeric columns.

Rows are screened in 16-bit integers (`wide_screen`), and settled in float64. As in Elkan's algorithm, a row
may keep a lower bound for each center, and is then measured only against those that could be among its
nearest two. Bounds are stored with the center's travel so far added, so that they need no update when it
moves.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.bounds import SHRINK, State, at_least, at_most, collect, doubt_limit, record, settle
from dclust.kernels.distances import Targets
from dclust.kernels.frame import Frame
from dclust.kernels.jit import Array, aligned, as_index, inlined, kernel, part
from dclust.kernels.scaled_rows import Scales, exact_row, placing_of
from dclust.kernels.simd import (
    HAS_PAIR_PRODUCTS,
    LANES,
    if_less,
    lane,
    least_of,
    load,
    lowest_bit,
    prefetch,
    splat,
    store,
    unless_less,
)
from dclust.kernels.wide_screen import (
    BATCH,
    PANEL,
    Rounded,
    WideScreen,
    round_row,
    rounded_rows,
    score_all,
    score_one,
    wide_error,
)

MIN_COLUMNS, MIN_CENTERS = 96, 24
_LISTED = 1024
_ONE_BY_ONE = 4  # a score on its own costs as much as so many in a batch
_FAR = np.float32(np.inf)
_DOWN, _UP = np.float32(SHRINK), np.float32(1 / SHRINK)
_LARGEST_NORM = np.float32(2.0**120)


class CenterBounds(NamedTuple):
    """Elkan's bounds on the distance from each row of a block to each center."""

    travel: Array  # of each center, rounded up
    lower: Array  # rows x centers: distance plus travel; infinite for the row's own center
    upper: Array  # of each row: distance to its own center, less that center's travel
    runners_up: Array  # of each row; -1 if the row has no bounds
    n_idle: int = 0  # assignments that a faster first screen has made without them

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        return sum(array.nbytes for array in self[:4])

    def take(self, rows: Array) -> "CenterBounds":
        """Return a copy of the bounds of some rows."""
        return self._replace(lower=self.lower[rows], upper=self.upper[rows], runners_up=self.runners_up[rows])

    def put(self, rows: Array, taken: "CenterBounds") -> None:
        """Write back the bounds that were taken for these rows."""
        self.lower[rows], self.upper[rows], self.runners_up[rows] = taken[1:4]

    def still_unsure(self, rows: Array, state: State) -> Array:
        """Renew the margins of these rows from their bounds, and return the rows that still have none."""
        listed = np.append(rows, 0).astype(np.int32)
        return listed[: _still_unsure(listed, len(rows), state, self)]

    def aged(self, shifts: Array, rezoom: float) -> "CenterBounds":
        """Account in place for the centers' shifts and for a change of the frame's zoom."""
        if not 2**-8 <= rezoom <= 2**8:
            self.runners_up[:] = -1
        elif rezoom != 1:
            with np.errstate(all="ignore"):  # rows with no bounds hold anything
                for array in self[:3]:
                    array *= np.float32(rezoom)
        travel = self.travel[: len(shifts)]
        travel[:] = np.minimum((travel + shifts) / SHRINK, 2.0**100)
        if not travel.max() < 2.0**60:
            self.runners_up[:], travel[:] = -1, 0
        return self


def is_wide(count: int, width: int, n_categorical: int) -> bool:
    """Return whether the 16-bit screen can be used, and pays, for so many centers and columns."""
    return HAS_PAIR_PRODUCTS and width >= MIN_COLUMNS and count >= MIN_CENTERS and not n_categorical


def center_bound_bytes(count: int) -> int:
    """Return the bytes that one row's bounds take, for so many centers."""
    return 4 * (count + -count % PANEL) + 8


def no_center_bounds(n_rows: int, count: int) -> CenterBounds:
    """Allocate bounds that say nothing yet about any row."""
    padded = count + -count % PANEL
    lower = np.empty((n_rows, padded), np.float32)
    return CenterBounds(
        np.zeros(padded, np.float32), lower, np.empty(n_rows, np.float32), np.full(n_rows, -1, np.int32)
    )


def assign_wide(
    numeric: Array,
    scales: Scales | None,
    codes: Array,
    targets: Targets,
    frame: Frame,
    screen: WideScreen,
    state: State,
    bounds: CenterBounds | None,
    drift: Array,
    keep: np.float32,
) -> tuple[int, int]:
    """Update the state as `assign` does, and return the numbers of moves and of rows left undone.

    A row is left to `assign` if it has missing values or lies very far off.
    """
    numeric, placing = placing_of(frame, numeric, scales)
    padded, width = screen.norms.size, numeric.shape[1]
    scratch = (
        aligned(BATCH * padded, dtype=np.float32),
        np.zeros(BATCH, np.float32),
        *(np.zeros(size, np.int32) for size in (_LISTED + 1, BATCH, padded)),
    )
    problem = _Problem(codes, targets, screen, wide_error(width), frame.zoom)
    bounds = bounds or no_center_bounds(0, padded)
    return _assign(
        numeric, scales, placing, problem, state, bounds, drift, keep, rounded_rows(width), scratch
    )


class _Problem(NamedTuple):
    """The arguments that stay the same for all rows."""

    codes: Array
    targets: Targets
    screen: WideScreen
    error: float
    zoom: float


@kernel
def _assign(
    numeric: Array,
    scales: Scales | None,
    placing: Array,
    problem: _Problem,
    state: State,
    bounds: CenterBounds,
    drift: Array,
    keep: np.float32,
    rounded: Rounded,
    scratch: tuple[Array, ...],
) -> tuple[int, int]:
    scores, norms, rows, batch, centers = scratch
    padded, width = problem.screen.norms.size, numeric.shape[1]
    moved = undone = held = listed = i = next_row = as_index(0)
    while True:
        while i == listed and next_row < state.labels.size:
            i = as_index(0)
            listed, next_row = collect(state, drift, keep, next_row, rows, i, as_index(_LISTED))
            if bounds.upper.size and not state.nearest_two.shape[0]:
                listed = _still_unsure(rows, listed, state, bounds)
        if held == BATCH or i == listed:
            score_all(rounded, held, width, problem.screen, scores)
            for t in range(held):
                row = as_index(batch[t])
                moved = _finish(
                    numeric,
                    scales,
                    row,
                    norms[t],
                    scores[t * padded :],
                    problem,
                    state,
                    moved,
                    bounds,
                    centers,
                )
            held = as_index(0)
            if i == listed:
                return moved, undone
        row, i = as_index(rows[i]), i + 1
        norm = round_row(numeric, scales, row, as_index(rows[i]), placing, rounded, held)
        if not norm < _LARGEST_NORM:
            undone += 1
            if bounds.upper.size:
                bounds.runners_up[row] = -1
        elif bounds.upper.size and _score_few(
            row, norm, rounded, held, problem, state, bounds, scores, centers
        ):
            moved = _finish(
                numeric, scales, row, norm, scores[held * padded :], problem, state, moved, bounds, centers
            )
        else:
            batch[held], norms[held] = row, norm
            held += 1


@kernel
def _still_unsure(rows: Array, count: int, state: State, bounds: CenterBounds) -> int:
    """Renew the margins of the listed rows from their bounds, and keep in the list those that have none."""
    travel, lower, upper, runners_up, _ = bounds
    held = 0
    for i in range(count):
        row, ahead = as_index(rows[i]), as_index(rows[i + 1])
        if runners_up[row] >= 0:
            least = splat(_FAR, LANES)
            for k in range(0, travel.size, LANES):
                prefetch(lower, ahead * travel.size + k)
                bound = load(lower, row * travel.size + k, LANES) - load(travel, k, LANES)
                least = if_less(bound, least, bound, least)
            state.margins[row] = least_of(least) * _DOWN - (upper[row] + travel[state.labels[row]]) * _UP
        rows[held] = row
        held += not state.margins[row] > 0
    return held


@inlined
def _upper(score: np.float32, norm: np.float32, error: float) -> np.float32:
    return np.float32(lane(at_most(splat(score, 1), splat(norm, 1), splat(np.float32(0), 1), error), 0))


@inlined
def _list(bits: int, first: int, centers: Array, held: int) -> int:
    while bits:
        centers[np.uint64(held)] = first + lowest_bit(bits)
        bits, held = bits & (bits - 1), held + 1
    return held


@part
def _score_few(
    row: int,
    norm: np.float32,
    rounded: Rounded,
    t: int,
    problem: _Problem,
    state: State,
    bounds: CenterBounds,
    scores: Array,
    centers: Array,
) -> bool:
    """Score the centers that may be among the nearest two, unless they are many. The rest get infinity."""
    travel, screen = bounds.travel, problem.screen
    own, rival, at = as_index(state.labels[row]), as_index(bounds.runners_up[row]), t * travel.size
    if rival < 0:
        return False
    own_score, rival_score = score_one(rounded, t, screen, own), score_one(rounded, t, screen, rival)
    reach, held = splat(_upper(max(own_score, rival_score), norm, problem.error) * _UP, LANES), as_index(0)
    for k in range(0, travel.size, LANES):
        bound = load(bounds.lower, row * travel.size + k, LANES) - load(travel, k, LANES)
        held = _list(unless_less(reach, bound), k, centers, held)
        if held * _ONE_BY_ONE > travel.size:
            return False
        store(scores, at + k, splat(_FAR, LANES))
    for i in range(held):
        if centers[i] != rival:
            scores[at + centers[i]] = score_one(rounded, t, screen, as_index(centers[i]))
    scores[at + own], scores[at + rival] = own_score, rival_score
    return True


@inlined
def _first_at_most(scores: Array, limit: np.float32) -> int:
    for k in range(0, scores.size, LANES):
        bits = unless_less(splat(limit, LANES), load(scores, k, LANES))
        if bits:
            return k + int(lowest_bit(bits))
    return 0


@inlined
def _least_two(scores: Array, count: int) -> tuple[np.float32, np.float32]:
    best = second = splat(_FAR, PANEL)
    for k in range(0, count, PANEL):
        new = load(scores, k, PANEL)
        loser = if_less(best, new, new, best)
        best, second = if_less(new, best, new, best), if_less(loser, second, loser, second)
    least = least_of(best)
    leaders = unless_less(splat(least, PANEL), best)
    others = if_less(splat(least, PANEL), best, best, second)
    return least, least if leaders & (leaders - 1) else least_of(others)


@part
def _finish(
    numeric: Array,
    scales: Scales | None,
    row: int,
    norm: np.float32,
    scores: Array,
    problem: _Problem,
    state: State,
    moved: int,
    bounds: CenterBounds,
    centers: Array,
) -> int:
    """Label a row by its scores, renew its bounds, and return the new number of moves."""
    travel, error = bounds.travel, problem.error
    norms, zero = splat(norm, LANES), splat(np.float32(0), LANES)
    best, second = _least_two(scores, travel.size)
    label = np.int32(_first_at_most(scores, best))
    margin = lane(at_least(splat(second, LANES), norms, zero, error), 0) - _upper(best, norm, error)
    if not margin > 0 or state.nearest_two.shape[0]:
        limit, doubts = (
            splat(np.float32(doubt_limit(second, norm, np.float32(0), 1.01 * error)), LANES),
            as_index(0),
        )
        for k in range(0, travel.size, LANES):
            doubts = _list(unless_less(limit, load(scores, k, LANES)), k, centers, doubts)
        values, at = exact_row(numeric, scales, row)
        label, margin = settle(
            values, problem.codes, at, problem.targets, centers, doubts, problem.zoom, state.nearest_two
        )
    if bounds.upper.size:
        at, is_first = row * travel.size, bounds.runners_up[row] < 0
        for k in range(0, travel.size, LANES):
            new = load(scores, k, LANES)
            if is_first or unless_less(splat(_LARGEST_NORM, LANES), new):
                bound = (at_least(new, norms, zero, error) + load(travel, k, LANES)) * splat(_DOWN, LANES)
                earlier = bound if is_first else load(bounds.lower, at + k, LANES)
                store(bounds.lower, at + k, if_less(new, splat(_FAR, LANES), bound, earlier))
        bounds.upper[row] = _upper(scores[label], norm, error) * _UP - travel[label] * _DOWN
        bounds.lower[row, label] = scores[label] = _FAR
        bounds.runners_up[row] = _first_at_most(scores, second)
    return record(state, moved, row, label, margin)
