"""The drawing of a tree of clusters. It lies on its side, a line for each branch, and so fits any width."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.report.axes import Axis, ticks
from dclust.report.sections import Section
from dclust.report.wording import counted

MOST_TIPS, USUAL_TIPS = 60, 30
ROOT, INFINITE, FLOOR = 6.0, 1.0, 98.0  # in percent of the width


class Branches(NamedTuple):
    """Nodes are numbered as in scipy: the leaves, and then one node for each merge."""

    children: Array
    heights: Array  # of the merges
    rows: Array  # under each node
    least_clusters: Array  # of the leaves under each node
    greatest_clusters: Array
    names: Sequence[str] | None  # of the leaves, if they are single rows

    @property
    def n_leaves(self) -> int:
        return len(self.children) + 1

    def cluster(self, node: int) -> int | None:
        """None above the cut."""
        least = int(self.least_clusters[node])
        return least if least == self.greatest_clusters[node] else None


def dendrogram_section(tree: Branches, height_name: str) -> Section:
    n_leaves, n_clusters = tree.n_leaves, int(tree.greatest_clusters[-1]) + 1
    n_tips = n_leaves if n_leaves <= MOST_TIPS else min(max(USUAL_TIPS, 2 * n_clusters), MOST_TIPS)
    heights = np.concatenate([np.zeros(n_leaves), tree.heights])
    joins = range(len(heights) - n_tips + 1, len(heights))
    tips = _in_order(tree, joins)
    drawn = heights[[*tips, *joins]]
    highest = float(drawn[np.isfinite(drawn)].max(initial=0)) or 1.0
    axis = Axis(0, highest, FLOOR, ROOT)
    across = np.where(np.isfinite(heights), axis.at(heights), INFINITE).round(2).tolist()
    down = {tip: line + 0.5 for line, tip in enumerate(tips)}
    strokes = []
    for join in joins:
        pair = tree.children[join - n_leaves].tolist()
        down[join] = round((down[pair[0]] + down[pair[1]]) / 2, 3)
        strokes.append((tree.cluster(join), f"M{across[join]} {down[pair[0]]}V{down[pair[1]]}"))
        strokes += [(tree.cluster(end), f"M{across[join]} {down[end]}H{across[end]}") for end in pair]
    cut = _cut_between(across[n_leaves:], n_leaves - n_clusters)
    values = {
        "strokes": strokes,
        "tips": [_tip(tree, tip, across[tip], down[tip]) for tip in tips],
        "ticks": [(round(axis.at(value), 2), text) for value, text in ticks(0, highest, 5)],
        "cut": cut,
    }
    sentences = [
        f"The height of a join is {height_name}; it grows to the left.",
        f"The dashed line cuts the tree into {counted(n_clusters, 'cluster')}." * (cut is not None),
        f"The tree has {n_leaves:,} leaves. These are its top {n_tips} branches, and a wedge stands for "
        "all that joins within one." * (n_tips < n_leaves),
        "Parts that nothing links are joined at the left edge." * bool(np.isinf(drawn).any()),
    ]
    return Section("Dendrogram", " ".join(filter(None, sentences)), template="dendrogram.html", values=values)


def _in_order(tree: Branches, joins: range) -> list[int]:
    """The branches that these joins end in, from top to bottom: lower clusters first."""
    tips, waiting = [], [joins.stop - 1]
    while waiting:
        if (node := waiting.pop()) in joins:
            first, second = tree.children[node - tree.n_leaves].tolist()
            is_swapped = tree.least_clusters[second] < tree.least_clusters[first]
            waiting += [first, second] if is_swapped else [second, first]
        else:
            tips.append(node)
    return tips


def _cut_between(places: list[float], n_kept: int) -> float | None:
    """None if no line parts the merges that are kept from those that are undone."""
    kept, undone = min(places[:n_kept], default=FLOOR), max(places[n_kept:], default=FLOOR)
    return round((kept + undone) / 2, 2) if undone < kept else None


def _tip(tree: Branches, node: int, across: float, down: float) -> dict[str, Any]:
    is_leaf = node < tree.n_leaves
    return {
        "cluster": tree.cluster(node),
        "rows": int(tree.rows[node]),
        "name": tree.names[node] if tree.names and is_leaf else None,
        "wedge": None if is_leaf else f"M{across} {down}L{FLOOR} {down - 0.35:.2f}v.7z",
    }
