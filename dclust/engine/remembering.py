"""Per-row values that cost far more than reading the rows, and so are worth keeping between reads."""

from collections.abc import Hashable
from dataclasses import replace

from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction


def remembered(block: Block, key: Hashable, function: RowFunction) -> Array:
    """The function's values, which must depend on the rows and the key alone. Kept if the store has space."""
    # Reading a block empties its shelf, so these lie on a second one, under a number that no block has.
    shelf = replace(block.shelf, block=-1 - block.shelf.block)
    values: Array | None = shelf.peek(key)
    if values is None:
        values = function(block)
        shelf.put(key, values, values.nbytes)
    return values
