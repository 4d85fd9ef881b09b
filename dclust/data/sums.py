"""Exact sums of each cluster's rows, and the means that follow from them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.data.profile import Profile, weights_by_group
from dclust.data.scaling import Space
from dclust.data.sparse_shares import Packed
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_floats
from dclust.engine.reduction import Reduction
from dclust.kernels.assign import Moves
from dclust.kernels.fixed_point import Grid, divide, move_rows

_WIDEST_LIMB = 50
_MOST_BITS = 1000  # a column's values are held in full unless they span more than 300 orders of magnitude


class Sums(NamedTuple):
    """Integers, in the layout of `kernels.fixed_point`."""

    values: Array
    masses: Array

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self.values + other.values, self.masses + other.masses)

    def __reduce__(self) -> tuple[Any, ...]:
        # Checkpoints and messages between workers need not hold the zeros of many categories.
        packed = Packed.of(self.masses)
        return (Sums, tuple(self)) if packed is None else (unpacked_sums, (self.values, packed))

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.masses.nbytes

    @property
    def empty(self) -> Array:
        """Whether each cluster has no weight."""
        return np.asarray(~self.masses[:, :, 0].any(axis=1))


def unpacked_sums(values: Array, masses: Packed) -> Sums:
    return Sums(values, masses.unpacked())


@dataclass(frozen=True)
class Summing:
    """A fixed-point format in which the sum of any of a table's rows is exact."""

    space: Space
    grid: Grid
    value_limbs: int
    mass_limbs: int
    weighted: bool

    @classmethod
    def of(cls, profile: Profile, space: Space) -> Self:
        bits = min(_WIDEST_LIMB, 62 - profile.n_rows.bit_length())
        largest = np.where(profile.least < np.inf, np.maximum(profile.high, -profile.low), 1)
        scales, span = _fit(largest, np.minimum(profile.least, largest), profile.digits, bits)
        weight_scale, weight_span = 1.0, 0
        if profile.weight_range is not None:
            lightest, heaviest = profile.weight_range
            (weight_scale,), weight_span = _fit(np.array([heaviest]), np.array([lightest]), 53, bits)
        gap_slots = space.n_numeric if profile.gaps[: space.n_numeric].any() else 0
        grid = Grid(scales, float(weight_scale), 2.0**bits, gap_slots, space.offsets)
        limbs = (
            math.ceil(min(max(size, 1), _MOST_BITS) / bits) for size in (span + weight_span, weight_span)
        )
        return cls(space, grid, next(limbs), next(limbs), profile.weight_range is not None)

    def category_bytes(self, count: int) -> int:
        """Return the size of the categories' part in the sums of so many clusters."""
        return 8 * count * self.mass_limbs * len(self.space.share_weights)

    def zeros(self, count: int) -> Sums:
        slots = 1 + self.grid.gap_slots + len(self.space.share_weights)
        return Sums(
            np.zeros((count, self.value_limbs, self.space.n_numeric), np.int64),
            np.zeros((count, self.mass_limbs, slots), np.int64),
        )

    def move(self, sums: Sums, block: Block, moves: Moves, labels: Array) -> None:
        """Change the sums, in place, for rows that have come to their labels."""
        scales, weight_scale, step, gap_slots, offsets = self.grid
        changes = frozen(moves.rows, np.int32), frozen(moves.sources, np.int32), frozen(labels, np.int32)
        move_rows(
            *block.arrays, *changes, frozen(scales), weight_scale, step, gap_slots, frozen(offsets), *sums
        )

    def of_labelled(self, block: Block, count: int) -> Sums:
        sums = self.zeros(count)
        self.add(sums, block)
        return sums

    def add(self, sums: Sums, block: Block) -> None:
        """Add a labeled block's rows to the sums, in place."""
        self.move(sums, block, Moves(np.arange(len(block)), np.full(len(block), -1)), block.own_labels)

    def weights(self, sums: Sums) -> Array:
        unit = np.ones((len(sums.masses), 1, 1), np.int64)
        return self._divide(sums.masses[:, :, :1], unit)[:, 0] / self.grid.weight_scale

    def present_weights(self, sums: Sums) -> Array:
        """For each cluster and each column of a point, the weight of the rows that have a value there."""
        first_category = 1 + self.grid.gap_slots
        total, absent = sums.masses[:, :, :1], sums.masses[:, :, 1:first_category]
        numeric = total - absent if self.grid.gap_slots else total.repeat(self.space.n_numeric, axis=2)
        categorical = self.space.by_column(np.add, sums.masses[:, :, first_category:])
        present = np.concatenate([numeric, categorical], axis=2)
        return self._divide(present, np.ones((len(present), 1, 1), np.int64)) / self.grid.weight_scale

    def means(self, sums: Sums) -> Array:
        """Each cluster's mean point. NaN where none of its rows has a value."""
        first_category = 1 + self.grid.gap_slots
        total, absent = sums.masses[:, :, :1], sums.masses[:, :, 1:first_category]
        categories = sums.masses[:, :, first_category:]
        numbers = self._divide(sums.values, total - absent if self.grid.gap_slots else total)
        numbers *= (self.grid.step if self.weighted else 1) / self.grid.scales
        if not self.space.category_counts:
            return numbers
        if (packed := Packed.of(categories)) is None:
            return np.hstack([numbers, self._divide(categories, self.space.by_column(np.add, categories))])
        # Only the categories that a cluster has need a division.
        totals = np.add.reduceat(categories, self.space.offsets, axis=2)
        means = np.zeros((len(numbers), len(self.space.point_factors)))
        means[:, : self.space.n_numeric] = numbers
        for cluster, column in zip(*np.nonzero(~totals.any(axis=1)), strict=True):
            means[cluster, self.space.share_columns[column]] = np.nan
        clusters, _, shares = np.unravel_index(packed.positions, packed.shape)
        columns = np.searchsorted(self.space.offsets, shares, side="right") - 1
        above, below = categories[clusters, :, shares], totals[clusters, :, columns]
        means[clusters, self.space.n_numeric + shares] = self._divide(above.T[None], below.T[None])[0]
        return means

    def _divide(self, above: Array, below: Array) -> Array:
        out = np.empty((len(above), above.shape[2]))
        divide(frozen(above), frozen(below), self.grid.step, out)
        return out


@dataclass(frozen=True)
class ClusterSums(Reduction[Sums, Sums]):
    """Of labelled blocks."""

    summing: Summing
    count: int

    def map(self, block: Block) -> Sums:
        return self.summing.of_labelled(block, self.count)

    def combine(self, first: Sums, second: Sums) -> Sums:
        return first.plus(second)

    def finish(self, partial: Sums) -> Sums:
        return partial


@dataclass(frozen=True)
class ClusterWeights(Reduction[Array, Array]):
    """Of labelled blocks."""

    count: int

    def map(self, block: Block) -> Array:
        return weights_by_group(block, block.own_labels, self.count)

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return as_floats(partial)


def _fit(largest: Array, least: Array, digits: int, bits: int) -> tuple[Array, int]:
    """Powers of two that bring the largest values below 2^bits, and the bits that then hold the least."""
    top = np.maximum(np.frexp(largest)[1], bits - _MOST_BITS)
    return np.ldexp(1.0, bits - top), int((top - np.frexp(least)[1] + digits).max(initial=0))
