"""Weighted items and their dissimilarities: what a method that compares all pairs builds its tree on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dclust.engine.block import Array


@dataclass(frozen=True)
class Items(ABC):
    weights: Array  # all above 0

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def measuring_to(self, others: Array) -> Callable[[Array], Array]:
        """From a few items to their dissimilarities, with a column for each of the others."""

    def condensed(self) -> Array:
        """The upper triangle, line by line, as scipy has it."""
        out, everyone = np.empty(len(self) * (len(self) - 1) // 2), np.arange(len(self))
        for item, line in lines_of(out, len(self)):
            if not (offset := item % _STRIP):
                strip = self.measuring_to(everyone[item:])(everyone[item : item + _STRIP])
            line[:] = strip[offset, offset + 1 :]
        return out


_STRIP = 64


def lines_of(condensed: Array, count: int) -> Iterator[tuple[int, Array]]:
    """Each item, and a view of its dissimilarities to the later ones."""
    start = 0
    for item in range(count - 1):
        yield item, condensed[start : (start := start + count - 1 - item)]
