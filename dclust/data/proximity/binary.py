"""One minus a coefficient of similarity between rows of 0 and 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from dclust.data.proximity.measure import Measure, Setting, shared, summed
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.kernels.proximity import PRODUCT

# From the columns in which both rows have 1 (a), only one (b), only the other (c), and neither (d).
COEFFICIENTS: dict[str, Callable[[Array, Array, Array, Array], Array]] = {
    "jaccard": lambda a, b, c, d: a / (a + b + c),
    "dice": lambda a, b, c, d: 2 * a / (2 * a + b + c),
    "ochiai": lambda a, b, c, d: a / np.sqrt((a + b) * (a + c)),
    "kulczynski": lambda a, b, c, d: (a / (a + b) + a / (a + c)) / 2,
    "sokal_michener": lambda a, b, c, d: (a + d) / (a + b + c + d),
    "rogers_tanimoto": lambda a, b, c, d: (a + d) / (a + d + 2 * (b + c)),
    "phi": lambda a, b, c, d: (a * d - b * c) / np.sqrt((a + b) * (c + d) * (a + c) * (b + d)),
}
FAMILIES = ("jaccard", "sokal_michener")


@dataclass(frozen=True)
class Binary(Measure):
    """Of two categories, the first in sorted order is 0: no, false."""

    takes_categories: ClassVar[bool] = True
    takes_scale: ClassVar[bool] = False

    names: tuple[str, ...]
    coefficient: str

    @classmethod
    def of(cls, setting: Setting) -> Self:
        return cls(setting.names, setting.metric)

    def prepared(self, values: Array) -> Array:
        check_binary(values, np.arange(len(values)), self.names, f"metric {self.coefficient!r}")
        return values

    def between(self, targets: Array, rows: Array) -> Array:
        a = summed(PRODUCT, targets, rows)
        b, c = summed(PRODUCT, targets, rows * 0 + 1) - a, summed(PRODUCT, targets * 0 + 1, rows) - a
        with np.errstate(invalid="ignore", divide="ignore"):
            similarities = self._similarities(a, b, c, shared(targets, rows) - a - b - c)
        # Where a denominator is zero, rows are alike only if they are equal.
        return np.where(b + c == 0, 0, np.where(np.isfinite(similarities), 1 - similarities, 1))

    def _similarities(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        return COEFFICIENTS[self.coefficient](a, b, c, d)


@dataclass(frozen=True)
class Family(Binary):
    """Gower and Legendre's two: Jaccard's coefficient or Sokal and Michener's, with mismatches weighted."""

    mismatch_weight: float = 1

    def _similarities(self, a: Array, b: Array, c: Array, d: Array) -> Array:
        matches = a if self.coefficient == "jaccard" else a + d
        return np.asarray(matches / (matches + self.mismatch_weight * (b + c)))


def check_binary(values: Array, columns: Array, names: tuple[str, ...], who: str) -> None:
    lines = values[columns]
    for column in columns[(np.abs(lines * (lines - 1)) > 0).any(axis=1)][:1]:
        raise InputError(
            f"column {names[column]} holds more than 0 and 1, or two categories, which is all that {who} "
            "takes; ignore it, or measure it plainly with metric 'gower'"
        )
