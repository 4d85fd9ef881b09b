"""Prototypes to which each row belongs in part."""

from abc import abstractmethod
from dataclasses import dataclass

from dclust.engine.block import Array, Block
from dclust.methods.alternating.method import Prototypes
from dclust.methods.soft.sums import as_rows, by_batch


@dataclass(frozen=True)
class SoftPrototypes(Prototypes):
    @abstractmethod
    def tiled_memberships(self, block: Block) -> Array:
        """In the kernels' layout."""

    def memberships(self, block: Block) -> Array:
        return by_batch(block, len(self), lambda rows: as_rows(self.tiled_memberships(rows), len(rows)))

    def confidence(self, block: Block) -> Array:
        """Each row's largest membership."""
        return by_batch(
            block, len(self), lambda rows: self.tiled_memberships(rows).max(axis=1).ravel()[: len(rows)]
        )
