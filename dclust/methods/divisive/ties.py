"""Values that differ by no more than rounding are equal, and the earliest of them wins."""

import numpy as np

from dclust.engine.block import Array
from dclust.kernels.bisecting import TIE


def first_highest(values: Array) -> int:
    """Of values that are not negative."""
    return int((values * TIE >= values.max()).argmax())


def next_leaf(priorities: Array, first_rows: Array) -> int:
    tied = np.flatnonzero(priorities * TIE >= priorities.max())
    return int(tied[first_rows[tied].argmin()])
