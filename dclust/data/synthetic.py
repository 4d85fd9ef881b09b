"""Synthetic rows are made on demand.

`Blobs` are Gaussian clusters of any size. `box_like` and `uniform_like` make reference data with no clusters,
to compare real data with: uniform numbers, and categories that are drawn independently.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.engine.sampling import RNG, key_of, uniform
from dclust.engine.sparse import SparseRows

STRIP_VALUES = 2**18  # each strip of rows has its own generator, so any range of rows can be made alone
# Gives the random stream for the categorical column at a position, or with None that for all numeric columns.
Streams = Callable[[int | None], RNG]


@dataclass(frozen=True)
class Blobs:
    """This is a stored array of rows with unit noise around random centers.

    The coordinates of the centers have a standard deviation of `spread`.
    """

    shape: tuple[int, int]
    n_clusters: int
    spread: float = 5.0
    seed: int = 0
    dtype: np.dtype[Any] = np.dtype(np.float32)  # noqa: RUF009 (immutable)

    @property
    def chunk_rows(self) -> int:
        return max(STRIP_VALUES // self.shape[1], 1)

    @cached_property
    def centers(self) -> Array:
        return self._noise("centres", self.n_clusters) * self.spread

    def truth(self, start: int, stop: int) -> Array:
        """Return the cluster that each row of a range was drawn from."""
        return (uniform(self.seed, "blobs", start, stop - start) * self.n_clusters).astype(np.int32)

    def read(self, start: int, stop: int) -> Array:
        rows: Array = self.centers[self.truth(start, stop)]
        for first in range(start - start % self.chunk_rows, stop, self.chunk_rows):
            low, high = max(first, start), min(first + self.chunk_rows, stop)
            rows[low - start : high - start] += self._noise(f"strip {first}", high - first)[low - first :]
        return rows

    def _noise(self, purpose: str, count: int) -> Array:
        generator = np.random.default_rng(key_of(self.seed, purpose))
        return np.asarray(generator.standard_normal((count, self.shape[1]), self.dtype))


def box_like(profile: Profile, rows: Block, streams: Streams) -> Block:
    """Return rows that are uniform over each column's range.

    Missing values and weights are those of `rows`. Sparse rows are nothing like a box, and are `shuffled`.
    """
    if isinstance(rows.values, SparseRows):
        return rows.with_values(shuffled(rows.values, streams(None)))
    low, high = (np.nan_to_num(end, posinf=0, neginf=0) for end in (profile.low, profile.high))
    return uniform_like(profile, rows, low, high - low, streams)


def shuffled(rows: SparseRows, rng: RNG) -> SparseRows:
    """Return rows of the same lengths, among which the stored values are dealt out anew with their columns.

    A row that gets a column twice keeps the first value.
    """
    order = np.argsort(rng.uniform(rows.nnz), kind="stable")
    owners = rows.row_indices
    cells, firsts = np.unique(owners * rows.width + rows.indices[order], return_index=True)
    data, kept_owners = rows.data[order[firsts]].astype(np.float64), owners[firsts]
    before = np.bincount(owners, np.square(rows.data, dtype=np.float64), len(rows))
    after = np.bincount(kept_owners, data * data, len(rows))
    factors = np.sqrt(np.divide(before, after, out=np.ones(len(rows)), where=(before > 0) & (after > 0)))
    indptr = np.searchsorted(kept_owners, np.arange(len(rows) + 1))
    return SparseRows.from_arrays(indptr, cells % rows.width, data * factors[kept_owners], rows.width)


def uniform_like(profile: Profile, rows: Block, low: Array | float, widths: Array, streams: Streams) -> Block:
    """Return rows that are uniform in a given box, with categories as frequent as in the profile."""
    numbers = low + widths * streams(None).uniform(rows.numeric.size).reshape(rows.numeric.shape)
    numbers[np.isnan(rows.numeric)] = np.nan
    codes = rows.categorical.copy()
    for column, fractions in enumerate(profile.shares):
        codes[:, column] = np.where(codes[:, column] < 0, -1, streams(column).by_weight(fractions, len(rows)))
    return replace(rows, numeric=frozen(numbers), categorical=frozen(codes))
