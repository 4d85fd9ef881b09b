"""The rows in memory, and the leaves into which they are divided."""

import math
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block, frozen
from dclust.engine.randomness import Draws
from dclust.kernels.bisecting import PAD, centre, project

_LARGEST_ZOOM = 400  # as a power of two


class Leaf(NamedTuple):
    """Its points are valid until it is divided."""

    pool: "Pool"
    path: int  # in binary: 1, and then the side of each split above it
    start: int  # of its part of the pool's space
    rows: Array  # positions in the pool, rising
    weights: Array
    points: Array  # scaled, centred and padded, with 0 for a gap
    squares: Array  # their squared lengths
    mean: Array  # in the input's units
    weight: float
    scatter: float

    @property
    def n_copies(self) -> float:
        """Its rows, each as often as a whole weight says."""
        return max(self.weight / self.pool.copy, len(self.rows))

    def draws(self, seed: int) -> Draws:
        """Its own, so that the order in which leaves are tried does not matter."""
        return Draws(seed, f"split {self.path:x}")

    def scores(self, direction: Array) -> Array:
        out = np.empty(len(self.rows))
        project(self.points, direction, out)
        return out


class Pool:
    """Weights and distances are scaled by powers of two, so that no product of them overflows."""

    def __init__(self, geometry: Geometry, rows: Block) -> None:
        self.rows, self.space, profile = rows, geometry.space, geometry.profile
        self.width = len(self.space.point_factors)
        self.has_gaps = profile.gaps > 0
        self.unit = 2.0 ** -max(math.frexp(profile.weight)[1], -1000)  # what a weight of 1 has become
        self.weights = rows.row_weights * self.unit
        self.copy = copy_weight(rows.weights) * self.unit
        spans = np.maximum(profile.high - profile.low, 0) * self.space.factors
        widest = max(spans.max(initial=0), math.sqrt(self.space.share_weights.max(initial=0)))
        zoom = 2.0 ** min(-math.frexp(widest)[1], _LARGEST_ZOOM)
        self.factors = padded(self.space.point_factors * zoom)
        self._grand_centre = padded(geometry.grand_centre)
        values = rows.numbers
        if self.space.category_counts:
            values = self.space.points(rows, np.full(self.width, np.nan))
        self._values = frozen(padded(values))
        self._points, self._squares = np.empty(self._values.shape), np.empty(len(rows))

    def root(self) -> Leaf:
        return self._leaf(1, 0, np.arange(len(self.rows)), self._grand_centre)

    def halves(self, leaf: Leaf, is_second: Array) -> tuple[Leaf, Leaf]:
        first, second = leaf.rows.compress(~is_second), leaf.rows.compress(is_second)
        return (
            self._leaf(2 * leaf.path, leaf.start, first, leaf.mean),
            self._leaf(2 * leaf.path + 1, leaf.start + len(first), second, leaf.mean),
        )

    def _leaf(self, path: int, start: int, rows: Array, above: Array) -> Leaf:
        own, mean, weights = slice(start, start + len(rows)), above.copy(), self.weights.take(rows)
        points, squares, sums = self._points[own], self._squares[own], np.zeros((2, len(mean)))
        totals = centre(self._values, rows, weights, self.factors, mean, sums, points, squares)
        return Leaf(self, path, start, rows, weights, points, squares, mean, *totals)


def padded(values: Array) -> Array:
    """With zeros up to a multiple of PAD along the last axis."""
    if not (lacking := -(width := values.shape[-1]) % PAD):
        return values
    out = np.zeros((*values.shape[:-1], width + lacking), values.dtype)
    out[..., :width] = values
    return out


def copy_weight(weights: Array) -> float:
    """Whole weights are so many copies of a row. Otherwise a row is one thing, however heavy."""
    return math.inf if (weights != np.floor(weights)).any() else 1.0
