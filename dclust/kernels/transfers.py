"""The gains and moves of transfer clustering. Its rows are directions, laid out as in `cosines`.

A cluster's summary is a weighted sum over its rows: of 1, of the threshold a, of the dense part, and of the
heights by slot. Summaries lie in panels (panels x entries x PANEL), and all arithmetic is unfused float64.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.cosines import PANEL
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import item, load, splat, store

SIZE, NU, DENSE = 0, 1, 2  # where these lie in a summary
FRACTION_BITS = 60  # of the fixed-point sums: weights add to at most 1, and no entry is above 2
_UNIT = 2.0**FRACTION_BITS


class Directions(NamedTuple):
    """Rows as directions, each with its threshold and weight."""

    directions: Array
    thresholds: Array
    weights: Array
    signs: Array  # of the dense part


class MoveRules(NamedTuple):
    """The limits and the tolerance that a sweep obeys."""

    cap: int  # on the number of clusters
    tie: float  # gains that differ by less than this times the clusters' sizes are equal
    copy: float  # the weight of one copy, if rows stand for copies of themselves; else infinite


@kernel
def add_rows(rows: Directions, labels: Array, sums: Array) -> None:
    """Add rows to their clusters' summaries, clusters x entries, which are fixed-point sums of one limb."""
    directions, thresholds, weights, signs = rows
    columns = (directions.shape[1] - signs.size) // 2
    for row in range(labels.size):
        if labels[row] < 0:
            continue
        k, weight = np.uint64(labels[row]), weights[row] * _UNIT
        sums[k, SIZE] += np.int64(weight)
        sums[k, NU] += np.int64(weight * thresholds[row])
        for j in range(signs.size):
            sums[k, np.uint64(DENSE + j)] += np.int64(weight * directions[row, j])
        for j in range(signs.size, signs.size + columns):
            slot = DENSE + signs.size + np.int64(directions[row, j + columns])
            sums[k, slot] += np.int64(weight * directions[row, j])


@part
def _fill_gains(rows: Directions, row: int, panels: Array, count: int, gains: Array) -> None:
    """Fill `gains` with <x, h> - n a - nu, which is what a row gains by joining each cluster."""
    directions, thresholds, _, signs = rows
    start, columns = row * directions.shape[1], (directions.shape[1] - signs.size) // 2
    for k in range(0, count, PANEL):
        at = k * panels.shape[1]
        total = splat(0.0, PANEL)
        for j in range(signs.size):
            value = item(directions, start + j) * item(signs, j)
            total = total + splat(value, PANEL) * load(panels, at + (DENSE + j) * PANEL, PANEL)
        for j in range(start + signs.size, start + signs.size + columns):
            slot = DENSE + signs.size + np.int64(item(directions, j + columns))
            total = total + splat(item(directions, j), PANEL) * load(panels, at + slot * PANEL, PANEL)
        sizes, nus = load(panels, at + SIZE * PANEL, PANEL), load(panels, at + NU * PANEL, PANEL)
        store(gains, k, total - splat(item(thresholds, row), PANEL) * sizes - nus)


@inlined
def _size(panels: Array, k: int) -> float:
    return np.float64(item(panels, (k & -PANEL) * panels.shape[1] + SIZE * PANEL + (k & PANEL - 1)))


@kernel
def choose(
    rows: Directions,
    panels: Array,
    count: int,
    tie: float,
    by_mean: bool,
    gains: Array,
    labels: Array,
    orphans: Array,
) -> None:
    """Label each row with the cluster of its best gain, the first in a tie.

    A row whose best gain is negative is an orphan. With `by_mean`, it takes the best gain per weight.
    """
    for row in range(labels.size):
        _fill_gains(rows, row, panels, count, gains)
        best, highest = 0, -np.inf
        for k in range(count):
            better = gains[k] > highest
            best, highest = k if better else best, gains[k] if better else highest
        orphans[row] = highest < -tie * _size(panels, best)
        if orphans[row] and by_mean:
            highest = -np.inf
            for k in range(count):
                gain = gains[k] / _size(panels, k)
                if gain > highest:
                    best, highest = k, gain
        labels[row] = best


@kernel
def sweep(
    rows: Directions,
    order: Array,
    rules: MoveRules,
    labels: Array,
    panels: Array,
    members: Array,
    gains: Array,
) -> tuple[int, int, bool]:
    """Visit rows in order and move each to its best gain, until a new cluster finds no room in `members`.

    Clusters come with no empty one between them. Returns the rows visited, the moves, and whether the
    clusters reached the cap.
    """
    cap, tie, copy = rules
    count = 0
    for k in range(members.size):
        count += members[k] > 0
    alive, moves, capped = count, 0, False
    for visited in range(order.size):
        row = order[visited]
        own, weight = int(labels[row]), rows.weights[row]
        _fill_gains(rows, row, panels, count, gains)
        best, highest, margin = -1, -np.inf, 0.0
        for k in range(count):
            if gains[k] > highest + margin and members[k] > 0 and k != own:
                best, highest, margin = k, gains[k], tie * _size(panels, k)
        opens = highest + margin < 0 and alive < cap
        if own >= 0:
            itself = _gain_from_itself(rows, row)
            staying = gains[own] - weight * itself if members[own] > 1 else 0.0
            # Copies leave one by one: the first is held back by the others, which then follow it.
            staying += max(weight - copy, 0.0) * max(itself, 0.0)
            if staying + tie * _size(panels, own) >= (0.0 if opens else highest - margin):
                continue
        if opens:
            if count == members.size:
                return visited, moves, capped
            best, count, alive = count, count + 1, alive + 1
            capped |= alive == cap
        if own >= 0:
            _add(rows, row, -weight, panels, own)
            members[own] -= 1
            alive -= members[own] == 0
        _add(rows, row, weight, panels, best)
        members[best] += 1
        labels[row] = best
        moves += 1
    return order.size, moves, capped


@inlined
def _gain_from_itself(rows: Directions, row: int) -> float:
    directions, thresholds, _, signs = rows
    cosine = 0.0  # stays so at the center
    for j in range((directions.shape[1] + signs.size) // 2):
        if directions[row, j] != 0:
            cosine = 1.0
            break
    return np.float64(cosine - 2 * thresholds[row])


@part
def _add(rows: Directions, row: int, weight: float, panels: Array, k: int) -> None:
    directions, thresholds, _, signs = rows
    panel, lane, columns = k // PANEL, k % PANEL, (directions.shape[1] - signs.size) // 2
    panels[panel, SIZE, lane] += weight
    panels[panel, NU, lane] += weight * thresholds[row]
    for j in range(signs.size):
        panels[panel, DENSE + j, lane] += weight * directions[row, j]
    for j in range(signs.size, signs.size + columns):
        slot = DENSE + signs.size + np.int64(directions[row, j + columns])
        panels[panel, slot, lane] += weight * directions[row, j]
