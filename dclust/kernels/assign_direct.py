"""The search for each row's nearest center without a float32 screen, for rows with few values.

The screen scores every column and then takes back the missing ones, which is slow and leaves much room for
doubt when most are missing. It also needs every category's cost for every center. Here a row costs only the
values that it has. The labels and distances are the same: `settle` has the last word in both.
"""

from typing import Any, NamedTuple

import numpy as np

from dclust.kernels.bounds import State, collect, record, settle
from dclust.kernels.distances import Targets
from dclust.kernels.jit import Array, as_index, kernel, part
from dclust.kernels.simd import if_less, item, lane, load, splat, store, unless_less

GROUP = 4  # centers that are measured together
_LISTED = 1024  # rows at a time
_ROUNDING = 1 + 2.0**-30  # more than the order of additions can change a sum of squares by


class SparseCosts(NamedTuple):
    """The costs of categories when each center has few of many. It stands in for `Targets.costs`."""

    totals: Array  # columns x centers; a category that a center lacks costs this plus the category's weight
    weights: Array  # of each category
    offsets: Array  # where each column's categories start
    starts: Array  # where each category's entries start in the next two, and the end
    centers: Array  # that have the category
    costs: Array


_NO_INTEGERS = np.empty(0, np.int64)
_DENSE = SparseCosts(np.empty((0, 0)), np.empty(0), _NO_INTEGERS, _NO_INTEGERS, _NO_INTEGERS, np.empty(0))


def by_column(targets: Targets) -> Array:
    """Return the centers as columns x centers, padded to whole groups."""
    count, width = targets.centers.shape
    columns = np.zeros((width, count + -count % GROUP))
    columns[:, :count] = targets.centers.T
    return columns


def assign_direct(
    numeric: Array,
    codes: Array,
    targets: Targets,
    sparse: SparseCosts | None,
    columns: Array,
    zoom: float,
    state: State,
    drift: Array,
    keep: np.float32,
) -> int:
    """Bring the state up to date as `assign` does, and return the number of its moves."""
    padded, n_categorical = columns.shape[1], codes.shape[1]
    row_costs = np.empty((n_categorical, len(targets.centers)))
    if sparse is not None:  # each row gets a table of its own, with one category for each column
        targets = targets._replace(costs=_read_only(row_costs), offsets=_read_only(np.arange(n_categorical)))
    own_row = np.empty((1, n_categorical), np.int32), row_costs
    scratch = np.empty(padded), np.zeros(_LISTED + 8, np.int32), np.empty(padded, np.int32)
    rest: tuple[Any, ...] = (zoom, *state, drift, keep, *own_row, *scratch)
    return _assign(numeric, codes, *targets, sparse or _DENSE, columns, *rest)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.setflags(write=False)
    return view


@kernel
def _assign(
    numeric: Array,
    codes: Array,
    centers: Array,
    factors: Array,
    costs: Array,
    offsets: Array,
    sparse: SparseCosts,
    columns: Array,
    zoom: float,
    labels: Array,
    margins: Array,
    moves: Array,
    nearest_two: Array,
    drift: Array,
    keep: np.float32,
    row_codes: Array,
    row_costs: Array,
    totals: Array,
    rows: Array,
    doubtful: Array,
) -> int:
    targets, state = Targets(centers, factors, costs, offsets), State(labels, margins, moves, nearest_two)
    moved = next_row = as_index(0)
    while next_row < labels.size:
        listed, next_row = collect(state, drift, keep, next_row, rows, as_index(0), as_index(_LISTED))
        for i in range(listed):
            row, label, margin = as_index(rows[i]), np.int32(-1), np.float32(np.inf)
            for j in range(codes.shape[1]):
                row_codes[0, j] = codes[row, j]
            if sparse.starts.size:
                _look_up(sparse, row_codes, row_costs)
            values, distances = numeric[row : row + 1], nearest_two[row : row + 1]
            if _measure(values, row_codes, targets, columns, totals):
                doubts = _nearest(totals, centers.shape[0], doubtful)
                label, margin = settle(
                    values, row_codes, as_index(0), targets, doubtful, doubts, zoom, distances
                )
            moved = record(state, moved, row, label, margin)
    return moved


@part
def _look_up(sparse: SparseCosts, codes: Array, costs: Array) -> None:
    """Fill in what one row's categories cost, as columns x centers, and point its codes to those."""
    for j in range(codes.shape[1]):
        if codes[0, j] >= 0:
            category = sparse.offsets[j] + codes[0, j]
            weight, codes[0, j] = sparse.weights[category], 0
            for k in range(costs.shape[1]):
                costs[j, k] = sparse.totals[j, k] + weight
            for entry in range(sparse.starts[category], sparse.starts[category + 1]):
                costs[j, sparse.centers[entry]] = sparse.costs[entry]


@part
def _measure(numeric: Array, codes: Array, targets: Targets, columns: Array, totals: Array) -> bool:
    """Fill `totals` with one row's distances, to within rounding. Return whether it has any value."""
    count, width, padded = targets.centers.shape[0], numeric.shape[1], totals.size
    has_values = False
    for k in range(0, padded, GROUP):
        store(totals, k, splat(0.0, GROUP))
    for k in range(count, padded):
        totals[k] = np.inf
    for j in range(width):
        value = np.float64(item(numeric, j))
        if value == value:
            has_values, x, factor = True, splat(value, GROUP), splat(item(targets.factors, j), GROUP)
            for k in range(0, padded, GROUP):
                step = (x - load(columns, j * padded + k, GROUP)) * factor
                store(totals, k, load(totals, k, GROUP) + step * step)
    for j in range(codes.shape[1]):
        if codes[0, j] >= 0:
            has_values, costs = True, targets.costs[targets.offsets[j] + codes[0, j]]
            for k in range(count):
                totals[k] += costs[k]
    return has_values


@part
def _nearest(totals: Array, count: int, doubtful: Array) -> int:
    """List the centers that may be among the nearest two, in order, and return their number."""
    best = second = splat(np.inf, GROUP)
    for k in range(0, totals.size, GROUP):
        new = load(totals, k, GROUP)
        loser = if_less(best, new, new, best)
        best, second = if_less(new, best, new, best), if_less(loser, second, loser, second)
    a, b, c, d = lane(best, 0), lane(best, 1), lane(best, 2), lane(best, 3)
    of_bests = min(max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))
    of_seconds = min(min(lane(second, 0), lane(second, 1)), min(lane(second, 2), lane(second, 3)))
    runner_up = min(of_bests, of_seconds)
    limit, held = splat(runner_up * _ROUNDING, GROUP), 0
    for k in range(0, totals.size, GROUP):
        within = unless_less(limit, load(totals, k, GROUP))
        if within:
            for i in range(GROUP if k + GROUP < count else count - k):
                doubtful[held] = k + i
                held += within >> i & 1
    return held
