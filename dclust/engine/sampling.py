"""This module makes random numbers and samples that no chunking of the input can change.

A row's random number is a hash of the seed, a purpose and the row's number in the table. The purpose is a
text that keeps different uses of one seed independent. A sample is the rows with the highest scores made from
these numbers, which one pass finds.
"""

import hashlib
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, frozen, joined
from dclust.engine.reduction import Reduction, Result
from dclust.engine.sparse import SparseRows
from dclust.kernels.hashing import fill_uniform, hash_rows
from dclust.kernels.sparse_rows import hash_sparse_rows


def key_of(seed: int, purpose: str) -> int:
    """Return the 63-bit key from which the random numbers of a seed and a purpose are made."""
    digest = hashlib.sha256(f"{seed} {purpose}".encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def uniform(seed: int, purpose: str, start: int, count: int) -> Array:
    """Return a random number in (0, 1) for each of `count` rows, of which the first is row `start`."""
    out = np.empty(count)
    fill_uniform(key_of(seed, purpose), start, out)
    return out


class RNG:
    """This is a stream of random numbers for choices that belong to no row.

    Unlike NumPy's generators, it is the same in every release.
    """

    def __init__(self, seed: int, purpose: str) -> None:
        self.seed, self.purpose, self.drawn = seed, purpose, 0

    def uniform(self, count: int) -> Array:
        """Return the next `count` numbers, each in (0, 1)."""
        self.drawn += count
        return uniform(self.seed, self.purpose, self.drawn - count, count)

    def by_weight(self, weights: Array, count: int) -> Array:
        """Draw positions with replacement, in proportion to their weights.

        A position with weight zero is drawn only if all weights are zero.
        """
        totals = np.cumsum(weights)
        picks = np.searchsorted(totals, self.uniform(count) * totals[-1], side="right")
        return np.asarray(np.minimum(picks, np.searchsorted(totals, totals[-1])))


def content_hashes(block: Block) -> Array:
    """Return a 64-bit hash of each row's values. Those of sparse rows are not those of dense ones."""
    out = np.empty(len(block), np.uint64)
    if isinstance(block.values, SparseRows):
        hash_sparse_rows(*block.values.arrays, out)
    else:
        hash_rows(block.numeric, block.categorical, out)
    return out


class SampledRows(NamedTuple):
    """These are rows in order of falling score. Among equal scores, the earlier row comes first."""

    block: Block
    rows: Array  # their numbers in the table
    scores: Array


@dataclass(frozen=True)
class TopK(Reduction[SampledRows, Result]):
    """This reduction keeps the `count` rows with the highest scores, among those with a positive score."""

    count: int

    @abstractmethod
    def score(self, block: Block) -> Array:
        """Return the score of each row of a block."""

    def map(self, block: Block) -> SampledRows:
        scores = self.score(block)
        rows = np.flatnonzero(scores > 0)
        return self.best(block, rows, block.start + rows, scores[rows])

    def combine(self, first: SampledRows, second: SampledRows) -> SampledRows:
        both = joined(first.block, second.block)
        row_numbers, scores = (np.concatenate([first[part], second[part]]) for part in (1, 2))
        return self.best(both, np.arange(len(both)), row_numbers, scores)

    def best(self, block: Block, positions: Array, row_numbers: Array, scores: Array) -> SampledRows:
        """Return the best of the candidates at these positions of a block."""
        if len(scores) > self.count:
            high = np.flatnonzero(scores >= np.partition(scores, -self.count)[-self.count])
            positions, row_numbers, scores = positions[high], row_numbers[high], scores[high]
        order = np.lexsort((row_numbers, -scores))[: self.count]
        return SampledRows(block.take(positions[order]), row_numbers[order], scores[order])


@dataclass(frozen=True)
class Sample(TopK[SampledRows]):
    """This reduction draws a sample by priority sampling (Duffield, Lund and Thorup).

    Rows are drawn by weight, and `reweighted` gives them weights with which sums stay unbiased. Without
    weights it keeps the rows with the smallest random numbers. Any first rows of a sample are a sample too.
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


@dataclass(frozen=True)
class InPieces(Reduction[list[SampledRows], SampledRows]):
    """This reduction draws the same sample with fewer copies, by keeping the blocks' rows apart for long."""

    sample: Sample

    def map(self, block: Block) -> list[SampledRows]:
        return [self.sample.map(block)]

    def combine(self, first: list[SampledRows], second: list[SampledRows]) -> list[SampledRows]:
        pieces = first + second
        return (
            pieces if sum(len(own.rows) for own in pieces) <= 2 * self.sample.count else [self.finish(pieces)]
        )

    def finish(self, partial: list[SampledRows]) -> SampledRows:
        if len(partial) == 1:
            return partial[0]
        numbers, scores = (np.concatenate([piece[part] for piece in partial]) for part in (1, 2))
        order = np.lexsort((numbers, -scores))[: self.sample.count]
        if partial[0].block.is_sparse:
            rows = joined(*(piece.block for piece in partial)).labeled(None).take(order)
            return SampledRows(rows.starting_at(0), numbers[order], scores[order])
        places = np.full(len(numbers), -1)
        places[order] = np.arange(len(order))
        arrays = [np.empty((len(order), *own.shape[1:]), own.dtype) for own in partial[0].block.arrays]
        if not any(len(piece.block.weights) for piece in partial):
            arrays[2] = np.empty(0)
        for piece, own in zip(
            partial, np.split(places, np.cumsum([len(each.rows) for each in partial])), strict=False
        ):
            n_kept = np.count_nonzero(own >= 0)  # a piece is in order, so these are its first rows
            for into, values in zip(arrays, piece.block.arrays, strict=True):
                if len(into):
                    into[own[:n_kept]] = values[:n_kept]
        numeric, codes, weights = map(frozen, arrays)
        return SampledRows(Block(0, numeric, codes, weights), numbers[order], scores[order])


def reweighted(sample: SampledRows, size: int) -> SampledRows:
    """Return the first `size` rows of a sample, each with the weight of the rows that it stands for."""
    block = sample.block.take(slice(size))
    if len(sample.rows) > size:
        block = block.weighted(np.maximum(block.row_weights, sample.scores[size]))
    return SampledRows(block, sample.rows[:size], sample.scores[:size])


def distinct(block: Block) -> Block:
    """Return each row once, with the weight of all its copies, in an order that the values alone decide."""
    _, first, copy_of = np.unique(content_hashes(block), return_index=True, return_inverse=True)
    return block.take(first).weighted(np.bincount(copy_of, block.row_weights, len(first)))


def copies_in(rows: Block) -> tuple[Array, Array]:
    """Return the positions of the rows' first copies, in order, and which of them each row equals."""
    _, firsts, copy_of = np.unique(content_hashes(rows), return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[copy_of]
