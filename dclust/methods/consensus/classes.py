"""The classes of all members, as the rows of a table of classes x clusters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, frozen
from dclust.kernels.label_rows import translate


def one_hot_space(class_counts: tuple[int, ...]) -> Space:
    """A slot for each class of each member, and one more for a class that the fit did not see."""
    return Space(np.empty(0), np.ones(sum(class_counts) + len(class_counts)), class_counts)


@dataclass(frozen=True)
class Classes:
    """Classes of no weight, and members that have no other, are left out: they count as gaps."""

    space: Space
    slots: Array  # of each class in the one-hot space, member by member

    @classmethod
    def as_they_appear(cls, space: Space, slot_weights: Array, codes: Array) -> Self:
        """In the order in which these rows show them, so that no sum depends on what labels are called."""
        slots = []
        for own, span in zip(codes.T, space.share_columns, strict=True):
            rows = np.flatnonzero(own >= 0)
            firsts = np.full(span.stop - span.start, len(codes))
            np.minimum.at(firsts, own[rows], rows)
            ordered = span.start + np.argsort(firsts, kind="stable")
            slots.append(ordered[slot_weights[ordered] > 0])
        return cls(space, np.concatenate(slots))

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """Their positions in a block, and their counts of classes."""
        return np.unique(np.searchsorted(self.space.offsets, self.slots, "right") - 1, return_counts=True)

    @property
    def counts(self) -> Array:
        return self._members[1]

    @cached_property
    def bounds(self) -> Array:
        """Where each member's classes start, and the last one's end."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def _column_of(self) -> Array:
        columns = np.full(len(self.space.share_weights), -1, np.int32)
        columns[self.slots] = np.arange(len(self))
        return columns

    def columns(self, codes: Array) -> Array:
        """Each row's class in each member, or -1."""
        members = self._members[0]
        out = np.empty((len(codes), len(members)), np.int32)
        offsets = self.space.offsets[members]
        translate(frozen(codes), frozen(members), frozen(offsets), frozen(self._column_of), out)
        return frozen(out)

    def by_member(self, values: Array) -> Array:
        """Sums over each member's classes, which are the first axis."""
        return np.asarray(np.add.reduceat(values, self.bounds[:-1], axis=0))

    def by_class(self, values: Array) -> Array:
        """Each member's value, repeated for its classes."""
        return np.repeat(values, self.counts, axis=0)

    def member_totals(self, values: Array) -> Array:
        return self.by_class(self.by_member(values))


def ratio(above: Array, below: Array, otherwise: Array | float = 0.0) -> Array:
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)
