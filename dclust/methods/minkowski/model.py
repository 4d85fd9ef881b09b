"""Centres, each with its own weights for the columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.kernels.stretched import Screen, Stretched, costs_of, labels_of, screen_of
from dclust.methods.alternating.method import Prototypes


@dataclass(frozen=True)
class Weighted(Prototypes):
    """A row costs the sum over its columns of multiplier x |scaled difference|^r."""

    multipliers: Array  # clusters x columns
    factors: Array  # of the scaling
    r: float

    def __reduce__(self) -> tuple[Any, ...]:
        # The stretches travel too: the last bit of a root may differ between CPUs.
        return Weighted, (self.points, self.multipliers, self.factors, self.r), {"stretches": self.stretches}

    @cached_property
    def stretches(self) -> Array:
        return np.asarray(self.multipliers ** (1 / self.r) * self.factors)

    @cached_property
    def _targets(self) -> Stretched:
        return Stretched(frozen(self.points, np.float64), frozen(self.stretches), float(self.r))

    @cached_property
    def _screen(self) -> Screen:
        return screen_of(self._targets)

    def labels(self, block: Block) -> Array:
        return labels_of(block.numbers, self._targets, self._screen)

    def to_all(self, block: Block) -> Array:
        return np.column_stack(
            [self.to_own(block.labelled(np.full(len(block), k))) for k in range(len(self))]
        )

    def to_own(self, block: Block) -> Array:
        return costs_of(block.numbers, frozen(block.own_labels, np.int32), self._targets)

    def arrays(self) -> dict[str, Array]:
        return {"multipliers": self.multipliers, "exponent": np.array(self.r, np.float64)}
