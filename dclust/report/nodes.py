"""The drawing of a self-organising map: its nodes, the walls between them, and a small map by feature."""

from typing import Any

import numpy as np

from dclust.engine.block import Array
from dclust.report.colours import FULL_HEAT, heat_colour
from dclust.report.hiding import FEWEST_ROWS
from dclust.report.means import Means
from dclust.report.sections import Section
from dclust.report.traits import heat_of

WIDEST, TALLEST, LARGEST_CELL, LEAST_NUMBERED_CELL = 720, 560, 64, 26  # in pixels
MOST_FEATURES = 12
SHADES = 8

_TEXT = (
    "Each square is a cluster, and neighbours are alike. A disc's area is its cluster's size. The darker a "
    "wall, the farther apart the two centres, so dark walls enclose groups. Empty nodes are normal."
)


def map_section(means: Means, rows: int, columns: int) -> Section:
    cell = min(LARGEST_CELL, WIDEST / columns, TALLEST / rows)
    down, across = np.indices((rows, columns)).reshape(2, -1)
    radii = 0.4 * np.sqrt(means.weights / (means.weights.max() or 1))
    values = {
        "rows": rows,
        "columns": columns,
        "cell": round(cell, 3),
        "is_numbered": cell >= LEAST_NUMBERED_CELL,
        "nodes": list(zip(across.tolist(), down.tolist(), radii.round(2).tolist(), strict=True)),
        "walls": _walls(means.scaled.reshape(rows, columns, -1)),
        "planes": _planes(means, across, down),
    }
    return Section(f"The grid of {rows} x {columns} nodes", _TEXT, template="nodes.html", values=values)


def _walls(nodes: Array) -> list[tuple[str, str]]:
    """A colour and a path for each shade, the darkest last."""
    gaps = {line: np.linalg.norm(np.diff(nodes, axis=axis), axis=2) for axis, line in enumerate("hv")}
    widest = max(own.max(initial=0) for own in gaps.values()) or 1
    paths = [""] * (SHADES + 1)
    for line, own in gaps.items():
        for (y, x), gap in np.ndenumerate(own):
            paths[round(SHADES * gap / widest)] += f"M{x + (line == 'v')} {y + (line == 'h')}{line}1"
    greys = (round(245 - 215 * (shade / SHADES) ** 1.5) for shade in range(SHADES + 1))
    return [
        (f"#{grey:02x}{grey:02x}{grey:02x}", path) for grey, path in zip(greys, paths, strict=True) if path
    ]


def _planes(means: Means, across: Array, down: Array) -> list[dict[str, Any]]:
    """Nodes of few rows have paths of their own, so that the page can leave them out."""
    is_few = means.rows < FEWEST_ROWS
    features = heat_of(means, np.arange(len(means.points)))["features"]
    strengths = [-np.square(feature["effects"]).sum() for feature in features]
    planes = []
    for at in np.sort(np.argsort(strengths, kind="stable")[:MOST_FEATURES]):
        shades = np.rint(features[at]["effects"] / FULL_HEAT * SHADES).clip(-SHADES, SHADES)
        patches = [
            (
                heat_colour(shade / SHADES * FULL_HEAT),
                *(_squares(across, down, (shades == shade) & own) for own in (~is_few, is_few)),
            )
            for shade in np.unique(shades)
        ]
        planes.append({key: features[at][key] for key in ("column", "category")} | {"patches": patches})
    return planes


def _squares(across: Array, down: Array, chosen: Array) -> str:
    return "".join(f"M{x} {y}h1v1h-1z" for x, y in zip(across[chosen], down[chosen], strict=True))
