"""A reduction on blocks that are changed first, in each pass anew."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dclust.engine.block import Block
from dclust.engine.reduction import Around, Partial, Reduction, Result


@dataclass(frozen=True)
class Adapted(Around[Partial, Result]):
    adapt: Callable[[Block], Block]
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        return self.inner.map(replace(self.adapt(block), shelf=block.shelf))
