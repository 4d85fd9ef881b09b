"""A start that a user gives as a label for each row."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dclust.engine.block import Array, Block
from dclust.errors import InputError


@dataclass(frozen=True)
class Partition:
    labels: Array

    @classmethod
    def of(cls, init: Any, n_rows: int, count: int) -> Self:
        labels = np.asarray(init)
        if len(labels) != n_rows:
            raise InputError(
                f"init has {len(labels):,} labels, but there are {n_rows:,} rows; "
                "give a label for each row, or a row for each centre"
            )
        if labels.dtype.kind not in "iufb" or not np.isin(labels, np.arange(-1, count)).all():
            raise InputError(f"init has labels that are no cluster; give whole numbers from 0 to {count - 1}")
        return cls(labels.astype(np.int32))

    def __call__(self, block: Block) -> Array:
        return np.where(block.has_values(), self.labels[block.start : block.start + len(block)], np.int32(-1))


def is_partition(init: Any) -> bool:
    return len(init) > 0 and np.ndim(next(iter(init))) == 0 and not hasattr(init, "columns")
