"""What a direction gains by joining a cluster, and the moves that follow. See `cosines` for the layout.

A cluster's summary is a weighted sum over its rows: of 1, of the threshold a, of the dense part, and of the
heights by slot. Summaries lie in panels (panels x entries x PANEL), and all arithmetic is unfused float64.
"""

from typing import NamedTuple

import numpy as np

from dclust.kernels.cosines import PANEL
from dclust.kernels.jit import Array, inlined, kernel, part
from dclust.kernels.simd import item, load, splat, store

SIZE, NU, DENSE = 0, 1, 2  # where these lie in a summary
UNIT = 2.0**60  # of fixed-point sums: weights add to at most 1, and no entry is above 2


class Rows(NamedTuple):
    directions: Array
    thresholds: Array
    weights: Array
    signs: Array  # of the dense part


class Rules(NamedTuple):
    cap: int  # on the number of clusters
    tie: float  # gains that differ by less than this times the clusters' sizes are equal
    copy: float  # the weight of one copy, if rows stand for copies of themselves; else infinite


@kernel
def add_rows(rows: Rows, labels: Array, sums: Array) -> None:
    """Add to integer summaries (clusters x entries), which are the same in any order."""
    directions, thresholds, weights, signs = rows
    columns = (directions.shape[1] - signs.size) // 2
    for row in range(labels.size):
        if labels[row] < 0:
            continue
        k, weight = np.uint64(labels[row]), weights[row] * UNIT
        sums[k, SIZE] += np.int64(weight)
        sums[k, NU] += np.int64(weight * thresholds[row])
        for j in range(signs.size):
            sums[k, np.uint64(DENSE + j)] += np.int64(weight * directions[row, j])
        for j in range(signs.size, signs.size + columns):
            slot = DENSE + signs.size + np.int64(directions[row, j + columns])
            sums[k, slot] += np.int64(weight * directions[row, j])


@part
def _fill_gains(rows: Rows, row: int, panels: Array, count: int, gains: Array) -> None:
    """<x, h> - n a - nu, for each cluster."""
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
    rows: Rows,
    panels: Array,
    count: int,
    tie: float,
    by_mean: bool,
    gains: Array,
    labels: Array,
    orphans: Array,
) -> None:
    """Each row's best gain, the first among equals. `by_mean`, an orphan takes its best gain per weight."""
    for row in range(labels.size):
        _fill_gains(rows, row, panels, count, gains)
        best, most = 0, -np.inf
        for k in range(count):
            better = gains[k] > most
            best, most = k if better else best, gains[k] if better else most
        orphans[row] = most < -tie * _size(panels, best)
        if orphans[row] and by_mean:
            most = -np.inf
            for k in range(count):
                gain = gains[k] / _size(panels, k)
                if gain > most:
                    best, most = k, gain
        labels[row] = best


@kernel
def sweep(
    rows: Rows, order: Array, rules: Rules, labels: Array, panels: Array, members: Array, gains: Array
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
        best, most, margin = -1, -np.inf, 0.0
        for k in range(count):
            if gains[k] > most + margin and members[k] > 0 and k != own:
                best, most, margin = k, gains[k], tie * _size(panels, k)
        opens = most + margin < 0 and alive < cap
        if own >= 0:
            itself = _gain_from_itself(rows, row)
            staying = gains[own] - weight * itself if members[own] > 1 else 0.0
            # Copies leave one by one: the first is held back by the others, which then follow it.
            staying += max(weight - copy, 0.0) * max(itself, 0.0)
            if staying + tie * _size(panels, own) >= (0.0 if opens else most - margin):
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
def _gain_from_itself(rows: Rows, row: int) -> float:
    directions, thresholds, _, signs = rows
    cosine = 0.0  # stays so at the center
    for j in range((directions.shape[1] + signs.size) // 2):
        if directions[row, j] != 0:
            cosine = 1.0
            break
    return np.float64(cosine - 2 * thresholds[row])


@part
def _add(rows: Rows, row: int, weight: float, panels: Array, k: int) -> None:
    directions, thresholds, _, signs = rows
    panel, lane, columns = k // PANEL, k % PANEL, (directions.shape[1] - signs.size) // 2
    panels[panel, SIZE, lane] += weight
    panels[panel, NU, lane] += weight * thresholds[row]
    for j in range(signs.size):
        panels[panel, DENSE + j, lane] += weight * directions[row, j]
    for j in range(signs.size, signs.size + columns):
        slot = DENSE + signs.size + np.int64(directions[row, j + columns])
        panels[panel, slot, lane] += weight * directions[row, j]
