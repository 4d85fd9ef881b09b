"""The paper's algorithm, on rows in memory."""

import math
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.kernels.cosines import PANEL
from dclust.kernels.transfers import Rules, sweep
from dclust.methods.transfer.sphere import in_panels
from dclust.methods.transfer.summaries import summarised
from dclust.methods.transfer.tendencies import Measured, Reference

PAPER_SWEEPS = 10


class Partition(NamedTuple):
    labels: Array
    summaries: Array
    sweeps: int
    capped: bool


def transfer(
    reference: Reference, measured: Measured, cap: int, max_sweeps: int = PAPER_SWEEPS, copy: float = math.inf
) -> Partition:
    """Move each row in turn to its best gain, or to a new cluster, until a sweep moves none."""
    (rows, order), sphere, rules = measured, reference.sphere, Rules(cap, reference.tie, copy)
    labels = np.full(len(order), -1, np.int32)
    summaries = summarised(sphere, rows, labels)
    sweeps, moved, capped = 0, True, False
    while moved and sweeps < max_sweeps:
        waiting, moved, sweeps = frozen(order, np.int64), False, sweeps + 1
        while len(waiting):  # a sweep pauses whenever it needs room for more clusters
            panels = in_panels(summaries, room=2 * len(summaries) + 1)
            members = np.bincount(labels[labels >= 0], minlength=len(panels) * PANEL)
            gains = np.empty(len(members))
            visited, moves, full = sweep(rows, waiting, rules, labels, panels, members, gains)
            waiting, moved, capped = waiting[visited:], moved or moves > 0, capped or full
            labels = np.where(labels >= 0, (np.cumsum(members > 0) - 1)[labels], -1).astype(np.int32)
            summaries = summarised(sphere, rows, labels)
    return Partition(labels, summaries, sweeps, capped)
