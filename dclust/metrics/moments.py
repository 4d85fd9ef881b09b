"""The first pass of every internal index: each cluster's exact moments. It needs no profile."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import NO_WEIGHTS, Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.cluster_moments import add_masses, add_numbers, note_ranges
from dclust.metrics.limbs import Limbs

_WIDEST_LIMB = 50
_MOST_BITS = 1000


class Moments(NamedTuple):
    """Each matrix has a row for each cluster."""

    rows: Array  # how many count
    masses: Limbs  # the weight of all rows, of the gaps in each numeric column, and of each category
    sums: Limbs
    squares: Limbs
    low: Array  # of each numeric column, over all rows
    high: Array
    heaviest: float


def counted_labels(block: Block) -> Array:
    """The labels, with -1 for rows of no weight or no values."""
    labels = block.own_labels.astype(np.int32)
    labels[np.flatnonzero(block.weights == 0)] = -1
    has_numbers = block.numbers.shape[1] > 0
    doubtful = np.flatnonzero(np.isnan(block.numbers[:, 0]) if has_numbers else block.codes[:, 0] < 0)
    labels[doubtful[~block.take(doubtful).has_values()]] = -1
    return frozen(labels)


@dataclass(frozen=True)
class ClusterMoments(Reduction[Moments, Moments]):
    n_clusters: int
    category_counts: tuple[int, ...]

    def map(self, block: Block) -> Moments:
        labels, width = counted_labels(block), block.numbers.shape[1]
        rows = np.bincount(labels + 1, minlength=self.n_clusters + 1)[1:]
        if len(rows) > self.n_clusters:  # kernels check no index
            raise ValueError(f"there is a label {len(rows) - 1}, but only {self.n_clusters} clusters")
        low, high, least = (np.full(width, end, block.numbers.dtype) for end in (np.inf, -np.inf, np.inf))
        has_gaps = note_ranges(block.numbers, low, high, least)
        bits = min(_WIDEST_LIMB, 60 - len(block).bit_length())  # a row adds up to four terms
        tops, span = _fit(np.maximum(high, -low), least, np.finfo(block.numbers.dtype).nmant + 1)
        heaviest = float(block.weights.max()) if len(block.weights) else 1.0
        weights, weight_top, weight_span = NO_WEIGHTS, np.zeros(1, np.int64), 0
        if len(block.weights):
            lightest = block.weights.min(initial=np.inf, where=block.weights > 0)
            weight_top, weight_span = _fit(np.array([heaviest]), np.array([lightest]), 53)
            weights = frozen(np.ldexp(block.weights, -weight_top))
        sums, squares = (
            np.zeros((self.n_clusters, _limbs(power * span + weight_span, bits), width), np.int64)
            for power in (1, 2)
        )
        scales, scratch = np.ldexp(1.0, -tops), np.empty((3, width))
        add_numbers(block.numbers, weights, labels, scales, 2.0**bits, sums, squares, scratch)
        limbs = self._masses(block, labels, has_gaps, _cut(weights, _limbs(weight_span, bits), bits))
        zeros = np.zeros(limbs.shape[2], np.int64)
        counts = Limbs(limbs, bits, zeros, zeros, len(block))
        return Moments(
            rows,
            Limbs.below(zeros + weight_top, limbs, bits, len(block)) if len(weights) else counts,
            Limbs.below(tops + weight_top, sums, bits, len(block)),
            Limbs.below(2 * tops + weight_top, squares, bits, len(block)),
            low.astype(np.float64),
            high.astype(np.float64),
            heaviest,
        )

    def _masses(self, block: Block, labels: Array, has_gaps: bool, weight_limbs: Array) -> Array:
        gaps = np.isnan(block.numbers if has_gaps else block.numbers[:, :0])
        slots = np.cumsum([1 + block.numbers.shape[1], *(count + 1 for count in self.category_counts)])
        masses = np.zeros((len(weight_limbs), self.n_clusters, slots[-1]), np.int64)
        for amounts, into in zip(weight_limbs, masses, strict=True):
            amounts = amounts if len(amounts) else np.ones(len(block), np.int64)
            add_masses(amounts, labels, gaps, block.codes, slots, into)
        return masses.swapaxes(0, 1)

    def combine(self, first: Moments, second: Moments) -> Moments:
        return Moments(
            first.rows + second.rows,
            first.masses + second.masses,
            first.sums + second.sums,
            first.squares + second.squares,
            np.minimum(first.low, second.low),
            np.maximum(first.high, second.high),
            max(first.heaviest, second.heaviest),
        )

    def finish(self, partial: Moments) -> Moments:
        return partial


def _fit(largest: Array, least: Array, digits: int) -> tuple[Array, int]:
    """Powers of two above the largest sizes, and the bits below them that hold the least in full."""
    filled = least < np.inf
    tops = np.maximum(np.frexp(np.where(filled, largest, 1))[1], -_MOST_BITS).astype(np.int64)
    return tops, int((tops - np.frexp(np.where(filled, least, 1))[1]).max(initial=0)) + digits


def _limbs(span: int, bits: int) -> int:
    return math.ceil(min(max(span, 1), _MOST_BITS) / bits)


def _cut(values: Array, count: int, bits: int) -> Array:
    """Limbs x values."""
    limbs = np.empty((count, len(values)), np.int64)
    for limb in limbs:
        values, limb[:] = np.modf(values * 2.0**bits)
    return limbs
