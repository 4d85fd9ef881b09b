"""Matrices of exact sums in int64. Unlike Python's integers, they are small and merge in a kernel."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from dclust.data.sparse_shares import row_strips
from dclust.engine.block import Array, frozen
from dclust.kernels.limbs import BITS, add_shifted
from dclust.metrics.dyadic import Dyadic


@dataclass(frozen=True)
class Limbs:
    values: Array  # rows x limbs x columns, the highest limb first
    bits: int  # from one limb to the next
    lows: Array  # of each column: its last limb counts units of 2^low
    tops: Array  # of each column: no term is larger than 2^top
    n_terms: int  # the most in any sum

    @classmethod
    def below(cls, tops: Array, values: Array, bits: int, n_terms: int) -> Self:
        """Where limb i counts units of 2^(top - bits (i + 1))."""
        used = max(np.flatnonzero(values.any(axis=(0, 2))).tolist(), default=0) + 1
        return cls(frozen(values[:, :used]), bits, tops - bits * used, tops, n_terms)

    def __add__(self, other: "Limbs") -> "Limbs":
        lows, tops = np.minimum(self.lows, other.lows), np.maximum(self.tops, other.tops)
        n_terms, (count, _, width) = self.n_terms + other.n_terms, self.values.shape
        with_sign = int((tops - lows).max(initial=0)) + n_terms.bit_length() + 1
        values = np.zeros((count, -(-with_sign // BITS), width), np.int64)
        for part in (self, other):
            add_shifted(frozen(part.values), part.bits, part.lows - lows, values)
        return Limbs(values, BITS, lows, tops, n_terms)

    def total(self) -> Dyadic:
        """Add all rows, a few at a time, since Python's integers take much room."""
        count, _, width = self.values.shape
        return reduce(add, (self.rows(strip).total() for strip in row_strips(count, width)))

    def rows(self, which: Any = slice(None)) -> Dyadic:
        first, *later = self.values[which].swapaxes(0, 1)
        integers = first.astype(object)
        for limb in later:
            integers = (integers << self.bits) + limb
        return Dyadic(integers, self.lows)
