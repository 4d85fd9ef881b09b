"""All that the page shows of a clustering, in JSON's types. Its size does not grow with the rows."""

import math
from typing import Any

import numpy as np

from dclust.engine.block import Array, Block
from dclust.report.means import Means
from dclust.report.pictures import canvas_of
from dclust.report.projection import map_of
from dclust.report.traits import heat_of, traits_of

MOST_CARDS = 200
HEAT_CELLS = 2400
LISTED_COLUMNS = 40
OF_ROWS = ("contribution", "rule", "neighbour", "borderline", "stability")

Record = dict[str, Any]


def evidence_of(means: Means, sample: Block | None = None) -> Record:
    """What only a pass over the rows can tell is left empty."""
    by_size, canvas = np.argsort(-means.weights, kind="stable"), canvas_of(means)
    clusters = [
        {
            "number": cluster,
            "rows": means.rows[cluster],
            "share": means.shares[cluster],
            "traits": traits_of(means, cluster) if means.rows[cluster] else [],
            "picture": canvas.png(means.points[cluster]) if canvas and means.rows[cluster] else None,
            "examples": [],
            "example_columns": [],
            "is_withheld": False,
            **dict.fromkeys(OF_ROWS),
        }
        for cluster in by_size[:MOST_CARDS].tolist()
    ]
    filled = by_size[means.rows[by_size] > 0]
    kinds = {"numbers": means.names.numeric, "categories": list(means.names.categories)}
    evidence: Record = plain(
        {
            "saw_rows": False,
            "hides_rows": False,
            "is_weighted": not np.array_equal(means.weights, means.rows),
            "sizes": means.rows,
            "drawn": filled,
            "clusters": clusters,
            "heat": heat_of(means, np.sort(filled[: _heat_clusters(means)])),
            "map": map_of(means, sample),
            "columns": {
                kind: {"count": len(names), "first": names[:LISTED_COLUMNS]} for kind, names in kinds.items()
            },
            "heaviest": _heaviest(means),
            "gaps": [],
            "tree": None,
        }
    )
    return evidence


def _heat_clusters(means: Means) -> int:
    return min(MOST_CARDS, max(HEAT_CELLS // len(means.overall), 48))


def _heaviest(means: Means) -> Record | None:
    """The column with the largest part of the scatter."""
    scatter: Array = means.by_column(means.variances * means.space.point_factors**2)
    if means.deviations is None or np.count_nonzero(scatter) < 2:
        return None
    return {"column": means.names.columns[scatter.argmax()], "share": scatter.max() / scatter.sum()}


def plain(value: Any) -> Any:
    """None stands for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype != object and np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
