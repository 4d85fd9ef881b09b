"""Featureless rows to compare data with: uniform numbers, and categories drawn independently."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.engine.randomness import Draws

# The stream for a categorical column, or with None for all numbers.
Streams = Callable[[int | None], Draws]


def box_like(profile: Profile, rows: Block, streams: Streams) -> Block:
    """Uniform over each column's range, with the same gaps and weights."""
    low, high = (np.nan_to_num(end, posinf=0, neginf=0) for end in (profile.low, profile.high))
    return uniform_like(profile, rows, low, high - low, streams)


def uniform_like(profile: Profile, rows: Block, low: Array | float, widths: Array, streams: Streams) -> Block:
    numbers = low + widths * streams(None).uniform(rows.numbers.size).reshape(rows.numbers.shape)
    numbers[np.isnan(rows.numbers)] = np.nan
    codes = rows.codes.copy()
    for column, shares in enumerate(profile.shares):
        codes[:, column] = np.where(codes[:, column] < 0, -1, streams(column).by_weight(shares, len(rows)))
    return replace(rows, numbers=frozen(numbers), codes=frozen(codes))
