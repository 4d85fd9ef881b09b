"""Reductions that keep a few rows: those of the highest score, and a sample."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, joined
from dclust.engine.randomness import content_hashes, uniform
from dclust.engine.reduction import Reduction, Result


class Picked(NamedTuple):
    """Rows by falling score; among equals, the earlier row first."""

    block: Block
    rows: Array  # their global numbers
    scores: Array


@dataclass(frozen=True)
class Highest(Reduction[Picked, Result]):
    """The rows of the highest scores. A row whose score is not positive is never picked."""

    count: int

    @abstractmethod
    def score(self, block: Block) -> Array: ...

    def map(self, block: Block) -> Picked:
        scores = self.score(block)
        rows = np.flatnonzero(scores > 0)
        return self.best(block, rows, block.start + rows, scores[rows])

    def combine(self, first: Picked, second: Picked) -> Picked:
        both = joined(first.block, second.block)
        numbers, scores = (np.concatenate([first[part], second[part]]) for part in (1, 2))
        return self.best(both, np.arange(len(both)), numbers, scores)

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> Picked:
        if len(scores) > self.count:
            high = np.flatnonzero(scores >= np.partition(scores, -self.count)[-self.count])
            positions, numbers, scores = positions[high], numbers[high], scores[high]
        order = np.lexsort((numbers, -scores))[: self.count]
        return Picked(block.take(positions[order]), numbers[order], scores[order])


@dataclass(frozen=True)
class Sample(Highest[Picked]):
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

    def finish(self, partial: Picked) -> Picked:
        return partial


def reweighted(sample: Picked, size: int) -> Picked:
    """The first rows of a sample, each with the weight of the rows that it stands for."""
    block = sample.block.take(slice(size))
    if len(sample.rows) > size:
        block = block.weighted(np.maximum(block.row_weights, sample.scores[size]))
    return Picked(block, sample.rows[:size], sample.scores[:size])


def distinct(block: Block) -> Block:
    """Each row once, with the weight of its copies, in an order that its values alone decide."""
    _, first, copy_of = np.unique(content_hashes(block), return_index=True, return_inverse=True)
    return block.take(first).weighted(np.bincount(copy_of, block.row_weights, len(first)))


def copies_in(rows: Block) -> tuple[Array, Array]:
    """The first of each set of equal rows, in order; and for each row, which of those it equals."""
    _, firsts, copy_of = np.unique(content_hashes(rows), return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[copy_of]
