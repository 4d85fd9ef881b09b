"""A local search among modes, for rows that have only categories.

A row's cost at a center is the number of its categories that differ. Those small integers are held for all
pairs of a row and a center, so a change of one mode needs no new assignment.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.jit import Array, as_index, kernel, part

_MIN_GAIN = 1e-9  # the fraction of the error that a change must save, which is more than rounding can feign


class Categories(NamedTuple):
    """Weighted rows of categories."""

    by_column: Array  # columns x rows: the codes in 16 bits, with -1 for a missing value
    bins: Array  # rows x columns: each value's place in a histogram of all categories and missing values
    starts: Array  # of each column's categories in that histogram
    counts: Array  # of each column's categories
    weights: Array


class Scratch(NamedTuple):
    """The working arrays of a descent."""

    others: Array  # each row's least cost at the other centers
    tried: Array  # each row's cost at a changed center
    near: Array  # the rows that are as near to a center as to any other
    histograms: Array  # 2 x bins: the weights of the rows that are tied, and of those that are not
    modes: Array  # of a changed center


@kernel
def descend(rows: Categories, modes: Array, costs: Array, scratch: Scratch, max_sweeps: int) -> None:
    """Change the modes of one center after another, for as long as that lowers the error.

    `costs`, centers x rows, receives the rows' costs at the final centers.
    """
    for k in range(len(modes)):
        _measure(rows, modes[k], costs[k])
    unchanged = 0
    for turn in range(max_sweeps * len(modes)):
        unchanged = 0 if _improve(rows, modes, costs, as_index(turn % len(modes)), scratch) else unchanged + 1
        if unchanged == len(modes):
            break


@part
def _measure(rows: Categories, modes: Array, costs: Array) -> None:
    costs[:] = 0
    for j in range(modes.size):
        codes, mode = rows.by_column[j], np.int16(modes[j])
        for i in range(costs.size):
            costs[i] += np.int16((codes[i] != mode) & (codes[i] >= 0))


@part
def _improve(rows: Categories, modes: Array, costs: Array, k: int, scratch: Scratch) -> bool:
    """Give center k better modes if there are any, and return whether it has changed.

    A new mode saves 1 for each row that has it, if this center is among the row's nearest. It costs 1 for
    each row that has the old mode, but only if no other center is as near.
    """
    others, own, (tied, untied) = scratch.others, costs[k], (scratch.histograms[0], scratch.histograms[1])
    others[:] = 2**15 - 1
    for other in range(len(modes)):
        theirs = costs[other]
        for i in range(own.size if other != k else 0):
            others[i] = min(others[i], theirs[i])
    n_near = 0
    for i in range(own.size):
        scratch.near[np.uint64(n_near)] = i
        n_near += own[i] <= others[i]
    scratch.histograms[:], error = 0, 0.0
    for i in scratch.near[:n_near]:
        histogram, bins, weight = untied if own[i] < others[i] else tied, rows.bins[i], rows.weights[i]
        error += weight * own[i]
        for j in range(bins.size):
            histogram[bins[j]] += weight

    best_column, best_gain = as_index(-1), _MIN_GAIN * error
    for j in range(modes.shape[1]):
        start, mode, gain = rows.starts[j], modes[k, j], _MIN_GAIN * error
        scratch.modes[j] = mode
        for code in range(rows.counts[j]):
            saved = tied[start + code] + untied[start + code] - untied[start + mode]
            if code != mode and saved > gain:
                scratch.modes[j], gain = code, saved
        if gain > best_gain:
            best_column, best_gain = j, gain
    if best_column < 0:
        return False

    # All good changes at once usually save more than the best alone, but they may also undo each other.
    _measure(rows, scratch.modes, scratch.tried)
    gain = 0.0
    for i in range(own.size):
        gain += rows.weights[i] * (min(own[i], others[i]) - min(scratch.tried[i], others[i]))
    for j in range(modes.shape[1]):
        if j == best_column or gain > best_gain:
            modes[k, j] = scratch.modes[j]
    _measure(rows, modes[k], own)
    return True
