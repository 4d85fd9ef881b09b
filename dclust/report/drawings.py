"""A `Section` is a part of the report that only some types of model have.

This module also lays out the two sections that are drawings: the dendrogram of a tree, and the grid of a
self-organizing map. `dclust.report.sections` decides which sections a model gets.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.report.charts import FULL_HEAT, Axis, heat_color, ticks
from dclust.report.features import ClusterMeans, heat_of
from dclust.report.profiles import MIN_ROWS
from dclust.wording import counted

MAX_TIPS, DEFAULT_TIPS = 60, 30  # a tip is a leaf, or a branch that is not drawn in full
# Where the highest merge, an infinite one and the leaves lie, in percent of the width.
ROOT, INFINITE, FLOOR = 6.0, 1.0, 98.0

MAX_WIDTH, MAX_HEIGHT, MAX_CELL, MIN_NUMBERED_CELL = 720, 560, 64, 26  # in pixels
MAX_FEATURES = 12
SHADES = 8

_TEXT = (
    "Each square is a node of the map, and so a cluster. Neighboring nodes are similar. A disc's area shows "
    "the cluster's size. The darker the line between two nodes, the farther apart their centers are, so dark "
    "lines enclose groups of similar nodes. It is normal for some nodes to be empty."
)


class Section(NamedTuple):
    """A heading and a paragraph, then a table, a drawing or both. All text is escaped."""

    title: str
    text: str
    table: Sequence[Sequence[str]] = ()  # the first row holds the headings
    template: str = ""  # a file in report/templates. It gets `values`, `colors` and `data`
    values: Mapping[str, Any] = MappingProxyType({})
    shows_rows: bool = False  # it is then left out when the input's rows are hidden


# The dendrogram. It lies on its side, with a line of text for each tip, and so fits any width.


class Branches(NamedTuple):
    """A tree as the dendrogram needs it. Nodes are numbered as in scipy: the leaves, and then the merges."""

    children: Array
    heights: Array  # of the merges
    rows: Array  # under each node
    min_clusters: Array  # of the leaves under each node
    max_clusters: Array
    names: Sequence[str] | None  # of the leaves, if they are single rows

    @property
    def n_leaves(self) -> int:
        return len(self.children) + 1

    def cluster(self, node: int) -> int | None:
        """Return the cluster that a node lies in, or None if it is above the cut."""
        lowest = int(self.min_clusters[node])
        return lowest if lowest == self.max_clusters[node] else None


def dendrogram_section(tree: Branches, height_name: str) -> Section:
    """Lay out the top of a tree and its cut. `height_name` says in words what a merge's height is."""
    n_leaves, n_clusters = tree.n_leaves, int(tree.max_clusters[-1]) + 1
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
        f"The axis shows the height of each merge, which is {height_name}. It rises to the left.",
        f"The dashed line cuts the tree into {counted(n_clusters, 'cluster')}." * (cut is not None),
        f"The tree has {n_leaves:,} leaves. These are its top {n_tips} branches, and each wedge stands "
        "for all the merges within one branch." * (n_tips < n_leaves),
        "Parts that are not connected are joined at the left edge." * bool(np.isinf(drawn).any()),
    ]
    return Section("Dendrogram", " ".join(filter(None, sentences)), template="dendrogram.html", values=values)


def _in_order(tree: Branches, joins: range) -> list[int]:
    """Return the tips that these joins end in, from top to bottom, with lower-numbered clusters first."""
    tips, waiting = [], [joins.stop - 1]
    while waiting:
        if (node := waiting.pop()) in joins:
            first, second = tree.children[node - tree.n_leaves].tolist()
            is_swapped = tree.min_clusters[second] < tree.min_clusters[first]
            waiting += [first, second] if is_swapped else [second, first]
        else:
            tips.append(node)
    return tips


def _cut_between(positions: list[float], n_kept: int) -> float | None:
    """Return where to draw the cut, or None if no line parts the merges that are kept from the others."""
    kept, undone = min(positions[:n_kept], default=FLOOR), max(positions[n_kept:], default=FLOOR)
    return round((kept + undone) / 2, 2) if undone < kept else None


def _tip(tree: Branches, node: int, across: float, down: float) -> dict[str, Any]:
    """Return what the template shows at a tip: a leaf's name, or a wedge for a whole branch."""
    is_leaf = node < tree.n_leaves
    return {
        "cluster": tree.cluster(node),
        "rows": int(tree.rows[node]),
        "name": tree.names[node] if tree.names and is_leaf else None,
        "wedge": None if is_leaf else f"M{across} {down}L{FLOOR} {down - 0.35:.2f}v.7z",
    }


# A self-organizing map: its nodes, the walls between them, and a small map for each feature.


def som_section(means: ClusterMeans, rows: int, columns: int) -> Section:
    """Lay out the grid of a self-organizing map that has so many rows and columns of nodes."""
    cell = min(MAX_CELL, MAX_WIDTH / columns, MAX_HEIGHT / rows)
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
    """Return a color and an SVG path for each shade of wall between neighboring nodes, the darkest last."""
    distances = {line: np.linalg.norm(np.diff(nodes, axis=axis), axis=2) for axis, line in enumerate("hv")}
    widest = max(own.max(initial=0) for own in distances.values()) or 1
    paths = [""] * (SHADES + 1)
    for line, own in distances.items():
        for (y, x), distance in np.ndenumerate(own):
            paths[round(SHADES * distance / widest)] += f"M{x + (line == 'v')} {y + (line == 'h')}{line}1"
    grays = (round(245 - 215 * (shade / SHADES) ** 1.5) for shade in range(SHADES + 1))
    return [
        (f"#{gray:02x}{gray:02x}{gray:02x}", path) for gray, path in zip(grays, paths, strict=True) if path
    ]


def _planes(means: ClusterMeans, across: Array, down: Array) -> list[dict[str, Any]]:
    """Return a small heat map of the grid for each of the features that vary most across it.

    Nodes with few rows have paths of their own, so that a page that hides rows can leave them out.
    """
    is_few = means.sizes < MIN_ROWS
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
    """Return an SVG path with a square for each chosen node."""
    return "".join(f"M{x} {y}h1v1h-1z" for x, y in zip(across[chosen], down[chosen], strict=True))
