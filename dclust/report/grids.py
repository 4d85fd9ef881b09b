"""The steps of a grid are compared in one table, which both the page and the printed summary show."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from dclust.report.density import is_judged_by_density
from dclust.wording import name as shortened

# The indices that a table shows if its steps have them: the title, the format, and which value is the best.
_INDICES: dict[str, tuple[str, str, Callable[[list[float]], float] | None]] = {
    "explained_scatter": ("explained", "{:.1%}", None),  # it always grows with the number of clusters
    "dbcv": ("DBCV", "{:.3f}", max),
    "silhouette": ("silhouette", "{:.3f}", max),
    "calinski_harabasz": ("Calinski-Harabasz", "{:,.1f}", max),
    "davies_bouldin": ("Davies-Bouldin", "{:.3f}", min),
    "modularity": ("modularity", "{:.3f}", max),
}
# These change the distances, and so what an index measures.
_DISTANCE_PARAMETERS = {"scale", "prepare", "metric", "gamma"}


class GridTable(NamedTuple):
    """A table with a row for each step of a grid. Its first columns are the step and what was varied."""

    name: str
    header: list[str]
    rows: list[list[str]]
    best: set[tuple[int, int]]  # the rows and columns of the best indices
    apart: list[str]  # the varied parameters between whose values the indices cannot be compared


def grid_tables(summary: dict[str, Any]) -> list[GridTable]:
    """Return a table for each grid among the steps of a run."""
    grids: dict[str, dict[str, dict[str, Any]]] = {}
    for step, result in summary["steps"].items():
        if grid := result.get("in_grid"):
            grids.setdefault(grid["name"], {})[step] = result
    return [_table(name, steps) for name, steps in grids.items()]


def _table(name: str, steps: dict[str, dict[str, Any]]) -> GridTable:
    results = list(steps.values())
    varied = results[0]["in_grid"]["varied"]
    indices = [key for key in _INDICES if any(each["metrics"].get(key) is not None for each in results)]
    if all(map(is_judged_by_density, results)):
        indices = [key for key in indices if key == "dbcv"]
    has_noise = any(each.get("n_noise") for each in results)
    header = ["step", *varied, "clusters", "smallest", *["noise"] * has_noise]
    header += [_INDICES[key][0] for key in indices]
    rows = [
        [
            step,
            *(_value(key, result["parameters"].get(key)) for key in varied),
            f"{result['n_clusters']:,}",
            f"{min(result['sizes'], default=0):,}",
            *[f"{result.get('n_noise', 0):,}"] * has_noise,
            *(
                "-" if (own := result["metrics"].get(key)) is None else _INDICES[key][1].format(own)
                for key in indices
            ),
        ]
        for step, result in steps.items()
    ]
    apart = [key for key in varied if key in _DISTANCE_PARAMETERS]
    groups: dict[str, list[int]] = {}
    for row, result in enumerate(results):
        groups.setdefault(repr([result["parameters"].get(key) for key in apart]), []).append(row)
    best = {
        (row, column)
        for column, key in enumerate(indices, len(header) - len(indices))
        for group in groups.values()
        for row in _best_rows({row: results[row]["metrics"].get(key) for row in group}, _INDICES[key][2])
    }
    return GridTable(name, header, rows, best, apart)


def _best_rows(values: dict[int, float | None], choose: Callable[[list[float]], float] | None) -> list[int]:
    """Return the rows that have the best value, or none if there is nothing to choose between."""
    known = [value for value in values.values() if value is not None]
    if choose is None or len(set(known)) < 2:
        return []
    return [row for row, value in values.items() if value == choose(known)]


def _value(key: str, value: Any) -> str:
    if key == "init" and not isinstance(value, str):  # they may be rows of the input
        return "given centers"
    return shortened(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False), 60)
