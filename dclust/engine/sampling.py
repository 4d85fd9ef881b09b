"""Random numbers are hashes of the seed, a purpose and the global row number, so no chunking changes a
sample.
"""

import hashlib
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, joined
from dclust.engine.reduction import Reduction, Result
from dclust.kernels.hashing import fill_uniform, hash_rows

# Randomness that no chunking can change: a hash of the seed, a purpose and the global row number.


def key_of(seed: int, purpose: str) -> int:
    digest = hashlib.sha256(f"{seed} {purpose}".encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def uniform(seed: int, purpose: str, start: int, count: int) -> Array:
    """A number in (0, 1) for each of `count` rows from `start`."""
    out = np.empty(count)
    fill_uniform(key_of(seed, purpose), start, out)
    return out


class RNG:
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
    hash_rows(block.numeric, block.categorical, out)
    return out


# Reductions that keep a few rows: those of the highest score, and a sample.


class SampledRows(NamedTuple):
    """Rows by falling score; among equals, the earlier row first."""

    block: Block
    rows: Array  # their global numbers
    scores: Array


@dataclass(frozen=True)
class TopK(Reduction[SampledRows, Result]):
    """The rows of the highest scores. A row whose score is not positive is never picked."""

    count: int

    @abstractmethod
    def score(self, block: Block) -> Array: ...

    def map(self, block: Block) -> SampledRows:
        scores = self.score(block)
        rows = np.flatnonzero(scores > 0)
        return self.best(block, rows, block.start + rows, scores[rows])

    def combine(self, first: SampledRows, second: SampledRows) -> SampledRows:
        both = joined(first.block, second.block)
        numbers, scores = (np.concatenate([first[part], second[part]]) for part in (1, 2))
        return self.best(both, np.arange(len(both)), numbers, scores)

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> SampledRows:
        if len(scores) > self.count:
            high = np.flatnonzero(scores >= np.partition(scores, -self.count)[-self.count])
            positions, numbers, scores = positions[high], numbers[high], scores[high]
        order = np.lexsort((numbers, -scores))[: self.count]
        return SampledRows(block.take(positions[order]), numbers[order], scores[order])


@dataclass(frozen=True)
class Sample(TopK[SampledRows]):
    """Priority sampling (Duffield, Lund and Thorup): rows by weight, reweighted so that sums stay unbiased.

    Without weights it keeps the rows of the smallest hashes. Any first rows of it are a sample too.
    """

    seed: int
    n_rows: int  # that have values
    purpose: str = "sample"

    def score(self, block: Block) -> Array:
        draws = uniform(self.seed, self.purpose, block.start, len(block))
        if len(block.weights):
            return np.asarray(block.weights / draws * block.has_values())
        # Rows beyond this are as good as never picked, and leaving them out keeps a block's partial small.
        likely = np.flatnonzero(draws < (self.count + 8 * math.sqrt(self.count) + 64) / self.n_rows)
        scores = np.zeros(len(block))
        scores[likely] = block.take(likely).has_values() / draws[likely]
        return scores

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial


def reweighted(sample: SampledRows, size: int) -> SampledRows:
    """The first rows of a sample, each with the weight of the rows that it stands for."""
    block = sample.block.take(slice(size))
    if len(sample.rows) > size:
        block = block.weighted(np.maximum(block.row_weights, sample.scores[size]))
    return SampledRows(block, sample.rows[:size], sample.scores[:size])


def distinct(block: Block) -> Block:
    """Each row once, with the weight of its copies, in an order that its values alone decide."""
    _, first, copy_of = np.unique(content_hashes(block), return_index=True, return_inverse=True)
    return block.take(first).weighted(np.bincount(copy_of, block.row_weights, len(first)))


def copies_in(rows: Block) -> tuple[Array, Array]:
    """The first of each set of equal rows, in order; and for each row, which of those it equals."""
    _, firsts, copy_of = np.unique(content_hashes(rows), return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[copy_of]
