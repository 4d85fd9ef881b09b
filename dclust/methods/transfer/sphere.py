"""Rows as directions from the grand mean: z-scored, then of unit length. A gap stands at the mean."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.cosines import CATEGORY_SIGNS, PANEL, embed
from dclust.kernels.transfers import DENSE

STRIP_VALUES = 2**17  # directions are made a strip at a time, so a block is never copied whole
CATEGORY_VALUES = len(CATEGORY_SIGNS) + 2  # that a categorical column takes in a direction
_CACHE_LINE = 64


@dataclass(frozen=True)
class Sphere:
    space: Space  # with no weight on constant columns
    centre: Array  # a point of that space

    @classmethod
    def of(cls, geometry: Geometry) -> Self:
        space, profile, centre = geometry.space, geometry.profile, geometry.grand_centre
        shares = centre[space.n_numeric :]
        factors = np.where(profile.low < profile.high, space.factors, 0)
        share_weights = np.where(shares < 1, space.share_weights, 0)
        return cls(Space(factors, share_weights, space.category_counts), centre)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sphere, (self.space, self.centre)  # copies of the kernels' forms would not be frozen

    @cached_property
    def signs(self) -> Array:
        return frozen(np.array((1.0,) * self.space.n_numeric + CATEGORY_SIGNS * len(self._first_slots)))

    @cached_property
    def summary_signs(self) -> Array:
        """The inner product of two summaries' h is their product, summed with these."""
        return np.concatenate([np.zeros(DENSE), self.signs, np.ones(len(self._entries))])

    @property
    def width(self) -> int:
        return self.space.n_numeric + CATEGORY_VALUES * len(self._first_slots)

    def directions(self, block: Block, rows: slice = slice(None)) -> Array:
        """In the layout of `kernels.cosines`."""
        numbers, codes = frozen(block.numbers[rows]), frozen(block.codes[rows])
        means, factors = frozen(self.centre[: self.space.n_numeric]), frozen(self.space.factors)
        out = np.empty((len(numbers), self.width))
        embed(numbers, codes, means, factors, self._first_slots, self._entries, out)
        return frozen(out)

    def strips(self, block: Block) -> Iterator[tuple[slice, Array]]:
        step = max(STRIP_VALUES // self.width, 64)
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            yield rows, self.directions(block, rows)

    @cached_property
    def _first_slots(self) -> Array:
        """Each column has a slot for a gap, then one for each share."""
        return frozen(self.space.offsets + np.arange(len(self.space.offsets)))

    @cached_property
    def _entries(self) -> Array:
        factors = self.space.point_factors
        columns = [_category_entries(self.centre[at], factors[at]) for at in self.space.share_columns]
        return frozen(np.vstack([np.empty((0, CATEGORY_VALUES)), *columns]))


def _category_entries(shares: Array, factors: Array) -> Array:
    """A column's centred dummies in four numbers, however many categories it has.

    Category c is f e_c - m, where m is the mean. With t the part of f e_c along m, the product of two is
    f f' [c = c'] + (|m| - t)(|m| - t') - t t'. These terms would nearly cancel for a dominant category, so
    the dummy of the commonest is written out.
    """
    commonest = shares.argmax()
    is_commonest = np.arange(len(shares)) == commonest
    written_out = (is_commonest - shares[commonest]) * factors[commonest]
    heights = np.where(is_commonest, 0, factors)
    mean = heights * shares
    length = math.sqrt(math.fsum(mean * mean))
    along = heights * (mean / (length or 1))
    squares = written_out**2 + heights**2 + length * (length - 2 * along)
    entries = np.column_stack([written_out, length - along, along, heights, squares])
    return np.vstack([np.zeros(entries.shape[1]), entries])


def in_panels(vectors: Array, room: int = 0) -> Array:
    """Vectors across the lanes, as kernels take them, padded with zeros to hold `room` at least."""
    count, width = vectors.shape
    size = -(-max(count, room) // PANEL) * PANEL * width
    space = np.zeros(size + _CACHE_LINE, vectors.dtype)
    # A vector that straddles two cache lines takes two loads.
    panels = space[-space.ctypes.data % _CACHE_LINE // space.itemsize :][:size].reshape(-1, width, PANEL)
    positions = np.arange(count)
    panels[positions // PANEL, :, positions % PANEL] = vectors
    return panels
