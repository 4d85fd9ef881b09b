"""What the rules of a tree's splits have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen


@dataclass(frozen=True)
class Routing(ABC):
    """Gives each row its leaf. Split i divides the leaf `divided[i]`, and its second side is leaf i + 1."""

    space: Space
    divided: Array
    rules: Array  # a row of numbers for each split

    @abstractmethod
    def __call__(self, block: Block) -> Array: ...

    @classmethod
    @abstractmethod
    def rule_length(cls, space: Space) -> int: ...

    @classmethod
    def of_saved(cls, space: Space, divided: Array, rules: Array, n_leaves: int) -> Self:
        divided = np.asarray(divided, np.int64)
        is_misshapen = divided.shape != (n_leaves - 1,) or rules.shape != (
            len(divided),
            cls.rule_length(space),
        )
        if is_misshapen or ((divided < 0) | (divided > np.arange(len(divided)))).any():
            raise ValueError("its rules are not those of its tree")
        return cls(space, divided, rules)

    @cached_property
    def children(self) -> Array:
        """Of each split: a later split, or ~leaf."""
        children: list[int] = []
        places: dict[int, int] = {}
        for split, leaf in enumerate(self.divided.tolist()):
            if split:
                children[places[leaf]] = split
            places[leaf], places[split + 1] = 2 * split, 2 * split + 1
            children += [~leaf, ~(split + 1)]
        return frozen(np.array(children, np.int64).reshape(-1, 2))
