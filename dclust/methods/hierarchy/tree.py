"""A binary tree over leaves, as the order in which they merge."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dclust.engine.block import Array
from dclust.methods.numbering import by_first_row


@dataclass(frozen=True)
class Tree:
    """Nodes are numbered as in scipy: the leaves, and then one node for each merge."""

    children: Array  # merges x 2
    heights: Array
    n_copies: int = 0  # so many of the first merges join copies of a row, and no cut undoes them

    @classmethod
    def of_merges(cls, pairs: ArrayLike, heights: ArrayLike, n_copies: int = 0) -> Self:
        """Each pair names any leaf of each of the two clusters that merge."""
        joined = np.reshape(pairs, (-1, 2)).tolist()
        above = list(range(2 * len(joined) + 1))

        def top(node: int) -> int:
            while above[node] != node:
                above[node] = above[above[node]]
                node = above[node]
            return node

        children = np.empty((len(joined), 2), np.int64)
        for merge, pair in enumerate(joined):
            children[merge] = first, second = sorted(map(top, pair))
            above[first] = above[second] = len(joined) + 1 + merge
        return cls(children, np.array(heights, np.float64), n_copies)

    @classmethod
    def of_splits(cls, divided: ArrayLike, heights: ArrayLike) -> Self:
        """Split i divides the cluster of the leaf `divided[i]`. One side keeps it, and the other is i + 1."""
        kept = np.asarray(divided, np.int64)
        pairs = np.column_stack([kept, np.arange(len(kept)) + 1])
        return cls.of_merges(pairs[::-1], np.asarray(heights)[::-1])

    @property
    def n_leaves(self) -> int:
        return len(self.children) + 1

    def with_copies(self, originals: Array) -> "Tree":
        """A tree with a leaf for each of `originals`, the leaves here that they are copies of."""
        firsts = np.unique(originals, return_index=True)[1]
        copies = np.setdiff1d(np.arange(len(originals)), firsts)
        early = np.column_stack([firsts[originals[copies]], copies])
        pairs = np.vstack([early, self.folded(np.minimum, firsts)[self.children]])
        return Tree.of_merges(pairs, np.append(np.zeros(len(copies)), self.heights), len(copies))

    def check(self) -> None:
        """Of a tree that was read from a file."""
        made = self.n_leaves + np.arange(len(self.heights))
        is_each_once = np.array_equal(np.sort(self.children, axis=None), np.arange(2 * len(made)))
        if not is_each_once or self.children.shape != (len(made), 2) or (made <= self.children.T).any():
            raise ValueError("its merges make no tree")

    def tops(self, count: int) -> Array:
        """For each node, the highest one over it that is left when the last `count` - 1 merges are undone."""
        kept = max(self.n_leaves - count, self.n_copies)
        above = np.arange(2 * self.n_leaves - 1)
        above[self.children[:kept]] = self.n_leaves + np.arange(kept)[:, None]
        while not np.array_equal(higher := above[above], above):
            above = higher
        return above

    def cut(self, count: int, ranks: Array | None = None) -> Array:
        """Each leaf's cluster. Clusters are in the order of their first leaves, or of their least ranks."""
        order = np.arange(self.n_leaves) if ranks is None else np.argsort(ranks, kind="stable")
        clusters = np.empty(self.n_leaves, np.int32)
        clusters[order] = by_first_row(self.tops(count)[order])
        return clusters

    def folded(self, combine: np.ufunc, values: Array) -> Array:
        """For each node, the combination of the values of its leaves."""
        nodes = list(values)
        for first, second in self.children.tolist():
            nodes.append(combine(nodes[first], nodes[second]))
        return np.array(nodes)

    def linkage(self) -> Array:
        counts = self.folded(np.add, np.ones(self.n_leaves))[self.n_leaves :]
        return np.column_stack([self.children, self.heights, counts])
