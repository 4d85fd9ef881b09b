"""Matrices of exact numbers: integers, times a power of two for each column."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.engine.block import Array


@dataclass(frozen=True)
class Dyadic:
    integers: Array  # Python's
    exponents: Array

    def columns(self, which: Any) -> "Dyadic":
        return Dyadic(self.integers[:, which], self.exponents[which])

    def total(self) -> "Dyadic":
        return Dyadic(self.integers.sum(axis=0, keepdims=True), self.exponents)

    def __add__(self, other: "Dyadic") -> "Dyadic":
        exponents = np.minimum(self.exponents, other.exponents)
        return Dyadic(self._in_units(exponents) + other._in_units(exponents), exponents)

    def __sub__(self, other: "Dyadic") -> "Dyadic":
        return self + Dyadic(-other.integers, other.exponents)

    def __mul__(self, other: "Dyadic") -> "Dyadic":
        return Dyadic(self.integers * other.integers, self.exponents + other.exponents)

    def __truediv__(self, other: "Dyadic") -> Array:
        """Correctly rounded floats; 0 where the divisor is."""
        exponents = np.minimum(self.exponents, other.exponents)
        above, below = self._in_units(exponents), other._in_units(exponents)
        return np.where(below == 0, 0, above / np.where(below == 0, 1, below)).astype(np.float64)

    def floats(self) -> Array:
        if not self.exponents.any():  # counts, which need no division
            return self.integers.astype(np.float64)
        return self / Dyadic(np.ones((1, 1), object), np.zeros(1, np.int64))

    def _in_units(self, exponents: Array) -> Array:
        shifts = self.exponents - exponents
        return self.integers << shifts.astype(object) if shifts.any() else self.integers
