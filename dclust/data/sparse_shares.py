"""Arrays with a value for each cluster and category. With many categories they are large, and mostly zero."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dclust.engine.block import Array

LARGE = 2**18  # values: a smaller array stays in the cache, and is not worth any care
STRIP_VALUES = 2**16
MAX_DENSITY = 0.125


@dataclass(frozen=True)
class Packed:
    """The entries of an array that are not zero."""

    shape: tuple[int, ...]
    positions: Array  # in the flattened array
    values: Array

    @classmethod
    def of(cls, array: Array) -> Self | None:
        """Pack an array of 8-byte values, or return None if it is too small or too full to gain from it."""
        if array.size < LARGE:
            return None
        is_set = array.view(np.int64) != 0  # by the bits, so that -0.0 is kept
        if np.count_nonzero(is_set) > MAX_DENSITY * array.size:
            return None
        positions = np.flatnonzero(is_set)
        return cls(array.shape, positions, array.flat[positions])

    def unpacked(self) -> Array:
        array = np.zeros(self.shape, self.values.dtype)
        array.reshape(-1)[self.positions] = self.values
        return array


def by_strips(shape: tuple[int, ...], calculate: Callable[[slice], Array]) -> Array:
    """Join the rows that `calculate` gives for each strip of an array of this shape."""
    count, width = shape
    strips = list(row_strips(count, width))
    if len(strips) <= 1:
        return calculate(slice(None))
    first = calculate(strips[0])
    joined = np.empty((count, *first.shape[1:]), first.dtype)
    joined[strips[0]] = first
    for strip in strips[1:]:
        joined[strip] = calculate(strip)
    return joined


def row_strips(count: int, width: int) -> Iterator[slice]:
    """Cut so many rows into strips, so that the temporary arrays of a calculation stay small."""
    step = max(STRIP_VALUES // width if count * width >= LARGE else count, 1)
    return (slice(first, first + step) for first in range(0, count, step))
