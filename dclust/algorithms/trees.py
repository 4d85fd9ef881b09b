"""A cluster tree records the order in which its leaves merge, and a summary of the rows in each leaf."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dclust.algorithms.micro_clusters import NO_ROW
from dclust.algorithms.partitions import by_first_row
from dclust.data.centers import ClusterSums, MetricContext, Sums
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import Fused, Plan, Reduction

# A binary tree over leaves, as the order in which they merge.


@dataclass(frozen=True)
class MergeTree:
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

    def with_copies(self, originals: Array) -> "MergeTree":
        """A tree with a leaf for each of `originals`, the leaves here that they are copies of."""
        firsts = np.unique(originals, return_index=True)[1]
        copies = np.setdiff1d(np.arange(len(originals)), firsts)
        early = np.column_stack([firsts[originals[copies]], copies])
        pairs = np.vstack([early, self.folded(np.minimum, firsts)[self.children]])
        return MergeTree.of_merges(pairs, np.append(np.zeros(len(copies)), self.heights), len(copies))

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


# A tree as Newick text.


_PLAIN = re.compile(r"[A-Za-z0-9.-]+")  # readers turn a bare underscore into a space


def newick(tree: MergeTree, names: Sequence[str]) -> str:
    """A branch is as long as its ends differ in height. One from an infinite height has no length."""
    children, heights = tree.children.tolist(), [0.0] * tree.n_leaves + tree.heights.tolist()
    pieces: list[str] = []
    waiting: list[int | str] = [";", len(heights) - 1]  # a stack, since a tree may be as deep as it is wide
    while waiting:
        node = waiting.pop()
        if isinstance(node, str):
            pieces.append(node)
        elif node < tree.n_leaves:
            pieces.append(_quoted(names[node]))
        else:
            first, second = children[node - tree.n_leaves]
            lengths = [_length(heights[node] - heights[child]) for child in (first, second)]
            waiting += [f"{lengths[1]})", second, f"{lengths[0]},", first, "("]
    return "".join(pieces)


def _length(length: float) -> str:
    return f":{length!r}" if math.isfinite(length) else ""


def _quoted(name: str) -> str:
    """The format has no way to write a line break or a control code."""
    if _PLAIN.fullmatch(name):
        return name
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return "'{}'".format(text.replace("'", "''"))


# The rows in a tree's leaves: which they are, and the summary from which any cut's centers follow.


class Leaves(NamedTuple):
    first_rows: Array  # of those with a weight; else NO_ROW
    weights: Array
    masses: Array  # the weight behind each of the means; one column for all, if no value is missing
    means: Array  # as points; that of all rows where a leaf has no value

    @classmethod
    def of(cls, context: MetricContext, sums: Sums, first_rows: Array) -> Self:
        weights = context.summing.weights(sums)
        masses = context.summing.present_weights(sums) if context.profile.gaps.any() else weights[:, None]
        return cls(first_rows, weights, masses, context.best_points(sums, context.grand_center))

    def pooled(self, clusters: Array, count: int, if_empty: Array) -> Array:
        """The mean of each cluster of leaves."""
        origins = np.tile(if_empty, (count, 1))
        filled = np.flatnonzero(self.weights > 0)
        present, first = np.unique(clusters[filled], return_index=True)
        origins[present] = self.means[filled[first]]  # so that the mean of equal values is that value
        sums, masses = np.zeros(origins.shape), np.zeros((count, self.masses.shape[1]))
        np.add.at(masses, clusters, self.masses)
        shares = self.masses / np.where(masses > 0, masses, 1)[clusters]
        np.add.at(sums, clusters, shares * (self.means - origins[clusters]))
        return np.asarray(origins + sums)

    def scatter_about(self, points: Array, factors: Array) -> float:
        """What the inertia gains if each leaf's rows are measured from its point, and not from its mean."""
        return float((self.masses * np.square((self.means - points) * factors)).sum())


def sum_leaves(context: MetricContext, leaf_of: RowFunction, count: int) -> Plan[Leaves]:
    """One pass."""
    parts = Fused([ClusterSums(context.summing, count), _FirstRows(count)])
    return Leaves.of(context, *(yield Labeled(leaf_of, parts)))


@dataclass(frozen=True)
class _FirstRows(Reduction[Array, Array]):
    count: int

    def map(self, block: Block) -> Array:
        rows, first_rows = np.flatnonzero(block.row_weights), np.full(self.count + 1, NO_ROW)
        np.minimum.at(first_rows, block.own_labels[rows], block.start + rows)
        return first_rows[:-1]

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(np.minimum(first, second))

    def finish(self, partial: Array) -> Array:
        return partial
