"""A cluster tree records the order in which its leaves merge, and the sums of the rows in each leaf.

`MergeTree` is the shape of the tree, which `newick` writes as text. `Leaves` holds the leaves' weights and
means, from which the centers and the inertia of any cut follow without reading a row.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dclust.algorithms.micro_clusters import GroupSumming
from dclust.algorithms.partitions import by_first_row
from dclust.data.centers import MetricContext, Sums
from dclust.engine.block import Array
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import Plan

_NEEDS_NO_QUOTES = re.compile(r"[A-Za-z0-9.-]+")  # readers turn a bare underscore into a space


@dataclass(frozen=True)
class MergeTree:
    """A binary tree, stored as its merges in order.

    Nodes are numbered as in scipy: first the leaves, and then one node for each merge.
    """

    children: Array  # merges x 2
    heights: Array
    n_copies: int = 0  # the number of first merges that join copies of a row; no cut undoes them

    @classmethod
    def of_merges(cls, pairs: ArrayLike, heights: ArrayLike, n_copies: int = 0) -> Self:
        """Build a tree from pairs of leaves. A pair names any leaf of each of the two clusters that merge."""
        joined = np.reshape(pairs, (-1, 2)).tolist()
        parents = list(range(2 * len(joined) + 1))

        def root_of(node: int) -> int:
            while parents[node] != node:
                parents[node] = parents[parents[node]]
                node = parents[node]
            return node

        children = np.empty((len(joined), 2), np.int64)
        for merge, pair in enumerate(joined):
            children[merge] = first, second = sorted(map(root_of, pair))
            parents[first] = parents[second] = len(joined) + 1 + merge
        return cls(children, np.array(heights, np.float64), n_copies)

    @classmethod
    def of_splits(cls, divided: ArrayLike, heights: ArrayLike) -> Self:
        """Build a tree from its splits, in the order in which they were made.

        Split i divides the leaf `divided[i]`. One side keeps that number, and the other becomes leaf i + 1.
        """
        kept = np.asarray(divided, np.int64)
        pairs = np.column_stack([kept, np.arange(len(kept)) + 1])
        return cls.of_merges(pairs[::-1], np.asarray(heights)[::-1])

    @property
    def n_leaves(self) -> int:
        """The number of leaves, which is one more than the number of merges."""
        return len(self.children) + 1

    def with_copies(self, originals: Array) -> "MergeTree":
        """Return a tree whose leaf i copies this tree's leaf `originals[i]`. Copies merge at height 0."""
        firsts = np.unique(originals, return_index=True)[1]
        copies = np.setdiff1d(np.arange(len(originals)), firsts)
        early = np.column_stack([firsts[originals[copies]], copies])
        pairs = np.vstack([early, self.folded(np.minimum, firsts)[self.children]])
        return MergeTree.of_merges(pairs, np.append(np.zeros(len(copies)), self.heights), len(copies))

    def check(self) -> None:
        """Raise ValueError if the merges, which were read from a file, make no tree."""
        made = self.n_leaves + np.arange(len(self.heights))
        is_each_once = np.array_equal(np.sort(self.children, axis=None), np.arange(2 * len(made)))
        if not is_each_once or self.children.shape != (len(made), 2) or (made <= self.children.T).any():
            raise ValueError("its merges make no tree")
        if not 0 <= self.n_copies <= len(made):
            raise ValueError("its number of copies does not fit its merges")

    def _roots(self, count: int) -> Array:
        """Return the root of each node's subtree, after the last `count` - 1 merges are undone."""
        kept = max(self.n_leaves - count, self.n_copies)
        parents = np.arange(2 * self.n_leaves - 1)
        parents[self.children[:kept]] = self.n_leaves + np.arange(kept)[:, None]
        while not np.array_equal(higher := parents[parents], parents):
            parents = higher
        return parents

    def cut(self, count: int, ranks: Array | None = None) -> Array:
        """Return the cluster of each leaf, when the tree is cut into `count` clusters.

        Clusters are numbered in the order of their first leaves, or of their leaves' lowest `ranks`.
        """
        order = np.arange(self.n_leaves) if ranks is None else np.argsort(ranks, kind="stable")
        clusters = np.empty(self.n_leaves, np.int32)
        clusters[order] = by_first_row(self._roots(count)[order])
        return clusters

    def folded(self, combine: np.ufunc, values: Array) -> Array:
        """Return a value for each node, by combining the values of the leaves below it."""
        nodes = list(values)
        for first, second in self.children.tolist():
            nodes.append(combine(nodes[first], nodes[second]))
        return np.array(nodes)

    def linkage(self) -> Array:
        """Return the tree as scipy's linkage matrix."""
        counts = self.folded(np.add, np.ones(self.n_leaves))[self.n_leaves :]
        return np.column_stack([self.children, self.heights, counts])


def newick(tree: MergeTree, names: Sequence[str]) -> str:
    """Return the tree as Newick text, in which the leaves have these names.

    A branch's length is the difference between the heights of its ends, and is left out if it is infinite.
    """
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
    """Quote a name if it needs it. Line breaks and control codes, which Newick lacks, become spaces."""
    if _NEEDS_NO_QUOTES.fullmatch(name):
        return name
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return "'{}'".format(text.replace("'", "''"))


class Leaves(NamedTuple):
    """The first row, the weight and the mean of each leaf of a tree."""

    first_rows: Array  # the first row that has a weight, or NO_ROW
    weights: Array
    present_weights: Array  # the weight behind each entry of `means`; one column if no value is missing
    means: Array  # where a leaf has no value in a column, it has the mean of all rows

    @classmethod
    def of(cls, context: MetricContext, sums: Sums, first_rows: Array) -> Self:
        """Build the leaves from the exact sums of their rows."""
        weights = context.summing.weights(sums)
        present_weights = (
            context.summing.present_weights(sums) if context.profile.n_missing.any() else weights[:, None]
        )
        return cls(first_rows, weights, present_weights, context.best_points(sums, context.grand_center))

    def pooled(self, clusters: Array, count: int, if_empty: Array) -> Array:
        """Return the mean of each cluster of leaves. A cluster with no weight gets the point `if_empty`."""
        origins = np.tile(if_empty, (count, 1))
        weighted = np.flatnonzero(self.weights > 0)
        present, first = np.unique(clusters[weighted], return_index=True)
        origins[present] = self.means[weighted[first]]  # so that the mean of equal values is that value
        sums, totals = np.zeros(origins.shape), np.zeros((count, self.present_weights.shape[1]))
        np.add.at(totals, clusters, self.present_weights)
        fractions = self.present_weights / np.where(totals > 0, totals, 1)[clusters]
        np.add.at(sums, clusters, fractions * (self.means - origins[clusters]))
        return np.asarray(origins + sums)

    def scatter_about(self, points: Array, factors: Array) -> float:
        """Return how much the inertia rises if each leaf's rows are measured from a point, not their mean."""
        return float((self.present_weights * np.square((self.means - points) * factors)).sum())


def sum_leaves(context: MetricContext, leaf_of: RowFunction, count: int) -> Plan[Leaves]:
    """Sum the rows of each of `count` leaves, in one pass. `leaf_of` gives each row its leaf."""
    totals = yield Labeled(leaf_of, GroupSumming(context.summing, count, first_needs_weight=True))
    return Leaves.of(context, totals.sums, totals.first_rows)
