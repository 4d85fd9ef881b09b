"""This module lays out HDBSCAN's condensed tree, which shows how the clusters part as the density rises.

Each node is a band. It runs down from the distance at which the node appears to that at which it splits or
ends, and its width is its number of rows. All positions are in percent of the drawing.
"""

import math
from typing import Any

import numpy as np

from dclust.engine.block import Array
from dclust.report.charts import Axis
from dclust.report.noise import NOISE
from dclust.wording import brief

MAX_NODES = 400  # the largest ones are drawn
_MIN_LABELED = 7  # a cluster gets its number if it has this much of the width to itself
_MARGIN = 1.6  # the axis reaches this factor beyond the first split and the last end
_MAX_RANGE = 1e4  # of the axis, so that a few nearly equal rows do not squeeze the rest
_FILL = 92  # the part of the width that all rows take


def condensed_tree_layout(nodes: Array, unit: float) -> dict[str, Any] | None:
    """Lay out the records of `condensed_tree_`, or return None if it has no level to draw.

    The axis shows distances times `unit`.
    """
    shown = np.sort(np.argsort(-nodes["size"], kind="stable")[:MAX_NODES]).tolist()
    levels = np.concatenate([nodes["birth"][shown], nodes["death"][shown]])
    if not len(levels := levels[(levels > 0) & np.isfinite(levels)]):
        return None
    lowest, highest = levels.min() / _MARGIN, min(levels.max() * _MARGIN, levels.min() * _MAX_RANGE)
    down = Axis(math.log(lowest), math.log(highest), 0, 100)
    tops, bottoms = (down.at(np.log(nodes[end].clip(lowest, highest))).round(2) for end in ("birth", "death"))
    halves = {end: nodes[end] / nodes["size"][0] * _FILL / 2 for end in ("size", "size_at_death")}

    # A node's children share its slot, in proportion to their sizes.
    parents, sizes = nodes["parent"].tolist(), nodes["size"].tolist()
    of_children = np.bincount(nodes["parent"][shown[1:]], nodes["size"][shown[1:]], len(nodes))
    slots, free, middles, clusters = {-1: 100.0}, {-1: 0.0}, {-1: 50.0}, {-1: NOISE}
    bands, links, labels = [], [], []
    for node in shown:
        parent, own = parents[node], int(nodes["cluster"][node])
        slots[node] = slots[parent] * (sizes[node] / of_children[parent] if node else 1)
        free[node], free[parent] = free[parent], free[parent] + slots[node]
        middles[node] = x = free[node] + slots[node] / 2
        clusters[node] = max(own, clusters[parent])
        top, bottom, first, last = (
            tops[node],
            bottoms[node],
            halves["size"][node],
            halves["size_at_death"][node],
        )
        path = f"M{x - first:.2f} {top}H{x + first:.2f}L{x + last:.2f} {bottom}H{x - last:.2f}z"
        bands.append((clusters[node], path))
        links.append(f"M{middles[parent]:.2f} {top}H{x:.2f}")
        if own >= 0 and slots[node] >= _MIN_LABELED:
            labels.append((own, round(x, 2), top))
    distances = _round_numbers(unit / highest, unit / lowest)
    ticks = [(round(down.at(math.log(unit / each)), 2), brief(each)) for each in distances]
    return {"bands": bands, "links": "".join(links), "labels": labels, "ticks": ticks}


def _round_numbers(low: float, high: float) -> list[float]:
    """Return the values to mark on a logarithmic axis: 1, 2 and 5 times the powers of ten, or just those."""
    factors = (1, 2, 5) if high < 1000 * low else (1,)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = (factor * 10.0**power for power in powers for factor in factors)
    return [value for value in values if 1.1 * low < value < high / 1.1]
