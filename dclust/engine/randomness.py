"""Randomness that no chunking can change: a hash of the seed, a purpose and the global row number."""

import hashlib

import numpy as np

from dclust.engine.block import Array, Block
from dclust.kernels.hashing import fill_uniform, hash_rows


def key_of(seed: int, purpose: str) -> int:
    digest = hashlib.sha256(f"{seed} {purpose}".encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def uniform(seed: int, purpose: str, start: int, count: int) -> Array:
    """A number in (0, 1) for each of `count` rows from `start`."""
    out = np.empty(count)
    fill_uniform(key_of(seed, purpose), start, out)
    return out


class Draws:
    """A stream for the driver's own choices. Unlike NumPy's generators, it is the same in every release."""

    def __init__(self, seed: int, purpose: str) -> None:
        self.seed, self.purpose, self.drawn = seed, purpose, 0

    def uniform(self, count: int) -> Array:
        self.drawn += count
        return uniform(self.seed, self.purpose, self.drawn - count, count)

    def by_weight(self, weights: Array, count: int) -> Array:
        """Positions, with replacement. One of no weight is drawn only if all are."""
        totals = np.cumsum(weights)
        picks = np.searchsorted(totals, self.uniform(count) * totals[-1], side="right")
        return np.asarray(np.minimum(picks, np.searchsorted(totals, totals[-1])))


def content_hashes(block: Block) -> Array:
    out = np.empty(len(block), np.uint64)
    hash_rows(block.numbers, block.codes, out)
    return out
