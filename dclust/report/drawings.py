"""A section of the report holds a table or a drawing, such as a tree of clusters or a self-organizing map."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.report.charts import FULL_HEAT, Axis, heat_color, ticks
from dclust.report.data import MIN_ROWS
from dclust.report.features import ClusterMeans, heat_of
from dclust.wording import counted

# What a method may add to the report and to its display in a notebook.


class Section(NamedTuple):
    """A heading and a paragraph, then a table, a drawing or both. All text is escaped."""

    title: str
    text: str
    table: Sequence[Sequence[str]] = ()  # the first row holds the headings
    template: str = ""  # a file in report/templates. It gets `values`, `colors` and `evidence`
    values: Mapping[str, Any] = MappingProxyType({})
    shows_rows: bool = False  # it is then left out when the input's rows are hidden


# The drawing of a tree of clusters. It lies on its side, a line for each branch, and so fits any width.


MAX_TIPS, DEFAULT_TIPS = 60, 30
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
    n_tips = n_leaves if n_leaves <= MAX_TIPS else min(max(DEFAULT_TIPS, 2 * n_clusters), MAX_TIPS)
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


# The drawing of a self-organizing map: its nodes, the walls between them, and a small map by feature.


WIDEST, TALLEST, LARGEST_CELL, MIN_NUMBERED_CELL = 720, 560, 64, 26  # in pixels
MAX_FEATURES = 12
SHADES = 8

_TEXT = (
    "Each square is a cluster, and neighbors are alike. A disc's area is its cluster's size. The darker a "
    "wall, the farther apart the two centers, so dark walls enclose groups. Empty nodes are normal."
)


def map_section(means: ClusterMeans, rows: int, columns: int) -> Section:
    cell = min(LARGEST_CELL, WIDEST / columns, TALLEST / rows)
    down, across = np.indices((rows, columns)).reshape(2, -1)
    radii = 0.4 * np.sqrt(means.weights / (means.weights.max() or 1))
    values = {
        "rows": rows,
        "columns": columns,
        "cell": round(cell, 3),
        "is_numbered": cell >= MIN_NUMBERED_CELL,
        "nodes": list(zip(across.tolist(), down.tolist(), radii.round(2).tolist(), strict=True)),
        "walls": _walls(means.scaled.reshape(rows, columns, -1)),
        "planes": _planes(means, across, down),
    }
    return Section(f"The grid of {rows} x {columns} nodes", _TEXT, template="nodes.html", values=values)


def _walls(nodes: Array) -> list[tuple[str, str]]:
    """A color and a path for each shade, the darkest last."""
    gaps = {line: np.linalg.norm(np.diff(nodes, axis=axis), axis=2) for axis, line in enumerate("hv")}
    widest = max(own.max(initial=0) for own in gaps.values()) or 1
    paths = [""] * (SHADES + 1)
    for line, own in gaps.items():
        for (y, x), gap in np.ndenumerate(own):
            paths[round(SHADES * gap / widest)] += f"M{x + (line == 'v')} {y + (line == 'h')}{line}1"
    grays = (round(245 - 215 * (shade / SHADES) ** 1.5) for shade in range(SHADES + 1))
    return [
        (f"#{gray:02x}{gray:02x}{gray:02x}", path) for gray, path in zip(grays, paths, strict=True) if path
    ]


def _planes(means: ClusterMeans, across: Array, down: Array) -> list[dict[str, Any]]:
    """Nodes of few rows have paths of their own, so that the page can leave them out."""
    is_few = means.rows < MIN_ROWS
    features = heat_of(means, np.arange(len(means.points)))["features"]
    strengths = [-np.square(feature["effects"]).sum() for feature in features]
    planes = []
    for at in np.sort(np.argsort(strengths, kind="stable")[:MAX_FEATURES]):
        shades = np.rint(features[at]["effects"] / FULL_HEAT * SHADES).clip(-SHADES, SHADES)
        patches = [
            (
                heat_color(shade / SHADES * FULL_HEAT),
                *(_squares(across, down, (shades == shade) & own) for own in (~is_few, is_few)),
            )
            for shade in np.unique(shades)
        ]
        planes.append({key: features[at][key] for key in ("column", "category")} | {"patches": patches})
    return planes


def _squares(across: Array, down: Array, chosen: Array) -> str:
    return "".join(f"M{x} {y}h1v1h-1z" for x, y in zip(across[chosen], down[chosen], strict=True))
