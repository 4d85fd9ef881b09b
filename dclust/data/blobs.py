"""Gaussian clusters of any size, made on demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dclust.engine.block import Array
from dclust.engine.randomness import key_of, uniform

STRIP_VALUES = 2**18  # each strip of rows has its own generator, so any range of rows can be made alone


@dataclass(frozen=True)
class Blobs:
    """Rows with unit noise around centres whose coordinates have a standard deviation of `spread`."""

    shape: tuple[int, int]
    n_clusters: int
    spread: float = 5.0
    seed: int = 0
    dtype: np.dtype[Any] = np.dtype(np.float32)  # noqa: RUF009 (immutable)

    @property
    def chunk_rows(self) -> int:
        return max(STRIP_VALUES // self.shape[1], 1)

    @cached_property
    def centres(self) -> Array:
        return self._noise("centres", self.n_clusters) * self.spread

    def truth(self, start: int, stop: int) -> Array:
        return (uniform(self.seed, "blobs", start, stop - start) * self.n_clusters).astype(np.int32)

    def read(self, start: int, stop: int) -> Array:
        rows: Array = self.centres[self.truth(start, stop)]
        for first in range(start - start % self.chunk_rows, stop, self.chunk_rows):
            low, high = max(first, start), min(first + self.chunk_rows, stop)
            rows[low - start : high - start] += self._noise(f"strip {first}", high - first)[low - first :]
        return rows

    def _noise(self, purpose: str, count: int) -> Array:
        generator = np.random.default_rng(key_of(self.seed, purpose))
        return np.asarray(generator.standard_normal((count, self.shape[1]), self.dtype))
