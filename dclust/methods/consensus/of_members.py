"""A consensus over blocks of features, which the members turn into labels as they are read."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Around, Partial, Reduction, Result
from dclust.methods.consensus.agreement import Agreement

STRIP_LABELS = 2**22  # blocks are sized for their features, which may be far fewer than the members


@dataclass(frozen=True)
class Members:
    labellers: tuple[RowFunction, ...]
    class_counts: tuple[int, ...]  # each labeller gives -1 or a label below its count
    slot: str = field(default_factory=lambda: uuid.uuid4().hex)

    def strips(self, block: Block) -> Iterator[Block]:
        """The block in parts, with the members' labels as their codes."""
        labels = block.shelf.lasting(self.slot, lambda: self._labels(block))
        step = max(STRIP_LABELS // len(self.labellers), 1)
        bare = replace(block, numbers=block.numbers[:, :0], codes=block.codes[:, :0])
        for first in range(0, len(block), step):
            rows = slice(first, first + step)
            yield replace(
                bare.take(rows), start=block.start + first, codes=frozen(labels[:, rows].T, np.int32)
            )

    def _labels(self, block: Block) -> Array:
        """Members x rows, in the narrowest type, so that many blocks' labels can be kept."""
        labels = np.empty((len(self.labellers), len(block)), np.min_scalar_type(-max(self.class_counts)))
        for own, labeller in zip(labels, self.labellers, strict=True):
            own[:] = labeller(block)
        return labels


@dataclass(frozen=True)
class OnLabels(Around[Partial, Result]):
    """Another reduction, on the members' labels in place of the features."""

    members: Members
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        return reduce(self.inner.combine, map(self.inner.map, self.members.strips(block)))


@dataclass(frozen=True)
class Jury:
    """The members and their consensus, for blocks of features."""

    members: Members
    agreement: Agreement

    def labels(self, block: Block) -> Array:
        return np.concatenate([self.agreement.labels(strip) for strip in self.members.strips(block)])

    def confidence(self, block: Block) -> Array:
        return np.concatenate([self.agreement.confidence(strip) for strip in self.members.strips(block)])
