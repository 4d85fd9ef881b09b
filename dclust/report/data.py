"""The data of a report hold all that its page shows, in JSON's types. Their size does not grow with the
rows.
"""

import math
import re
from copy import deepcopy
from typing import Any

import numpy as np

from dclust.base.model import MatrixClusters, Model
from dclust.data.matrix import DISSIMILARITIES
from dclust.engine.block import Array, Block
from dclust.explain.profile import ClusterProfile, ClusterStatistics, thinned
from dclust.explain.terms import ColumnReader
from dclust.report.charts import FULL_HEAT
from dclust.report.features import (
    Canvas,
    ClusterMeans,
    ColumnNames,
    canvas_of,
    heat_of,
    map_of,
    map_rows,
    traits_of,
)
from dclust.wording import LONGEST_NAME, category, counted

# All that the page shows of a clustering, in JSON's types. Its size does not grow with the rows.


MAX_CARDS = 200
HEAT_CELLS = 2400
LISTED_COLUMNS = 40
OF_ROWS = ("contribution", "rule", "neighbour", "borderline", "stability")

Record = dict[str, Any]


def evidence_of(means: ClusterMeans, sample: Block | None = None) -> Record:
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
        for cluster in by_size[:MAX_CARDS].tolist()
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


def _heat_clusters(means: ClusterMeans) -> int:
    return min(MAX_CARDS, max(HEAT_CELLS // len(means.overall), 48))


def _heaviest(means: ClusterMeans) -> Record | None:
    """The column with the largest part of the scatter."""
    scatter: Array = means.by_column(means.variances * means.scaling.point_factors**2)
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


# Taking the input's rows out of the evidence, and whatever would all but show one.


MIN_ROWS = 5  # the mean of fewer, or the name of a category that fewer have, comes too near to a row
_NAMING_NO_CELL = re.compile(r"Left out |Skipped [\d,]+ empty row")


def without_rows(evidence: Record, *, centers_are_rows: bool = False) -> Record:
    evidence, n_rows = deepcopy(evidence), sum(evidence["sizes"])
    withheld = {at for at, size in enumerate(evidence["sizes"]) if size < MIN_ROWS or centers_are_rows}
    if "matrix" in evidence:
        return _without_entities(evidence, withheld)

    def is_common(feature: Record) -> bool:
        return feature["category"] is None or round(feature["overall"] * n_rows) >= MIN_ROWS

    for cluster in evidence["clusters"]:
        cluster |= {
            "examples": [],
            "example_columns": [],
            "traits": list(filter(is_common, cluster["traits"])),
        }
        if cluster["number"] in withheld:
            cluster |= {"is_withheld": True, "traits": [], "picture": None, "rule": None}
        if cluster["rule"] and cluster["rule"]["is_revealing"]:
            cluster["rule"] = None
    if evidence["tree"] and (evidence["tree"]["is_revealing"] or withheld.intersection(evidence["drawn"])):
        evidence["tree"] = None
    heat, plane = evidence["heat"], evidence["map"]
    kept = [at for at, cluster in enumerate(heat["clusters"]) if cluster not in withheld]
    heat["clusters"] = [heat["clusters"][at] for at in kept]
    heat["features"] = [
        feature | {key: [feature[key][at] for at in kept] for key in ("values", "effects")}
        for feature in heat["features"]
        if kept and is_common(feature)
    ]
    for axis in (axis for axis in plane["axes"] if "features" in axis):
        axis["features"] = list(filter(is_common, axis["features"]))
    for cluster in withheld:
        plane["centres"][cluster] = [0, 0]
        if plane["shapes"]:
            plane["shapes"][cluster] = [[0, 0], [0, 0]]
    plane["points"] = None
    drawn = [cluster for cluster in evidence["drawn"] if cluster not in withheld]
    if not drawn:
        plane["axes"] = []
    return evidence | {"hides_rows": True, "drawn": drawn}


def _without_entities(evidence: Record, withheld: set[int]) -> Record:
    """The mean of a small cluster may be a cell of the matrix."""
    for cluster in evidence["clusters"]:
        cluster["members"] = []
        if cluster["number"] in withheld:
            cluster |= {"within": None, "outward": None}
    if evidence["between"] and withheld.intersection(evidence["between"]["clusters"]):
        evidence["between"] = None
    return evidence | {"hides_rows": True}


def safe_notices(notices: list[str]) -> list[str]:
    """Some quote cells."""
    safe = list(filter(_NAMING_NO_CELL.match, notices))
    rest = len(notices) - len(safe)
    return safe + [f"{counted(rest, 'more note')}, which may quote the input: see summary.json."] * (rest > 0)


# The evidence of a run, from what its last passes found in the rows.


EXAMPLE_COLUMNS = 12
LISTED_GAPS = 40
_MIN_MAP_ROWS = 8, 30  # of a small cluster, where there are many clusters and where there are few


def evidence_of_portrait(portrait: ClusterProfile, reading: ColumnReader, sizes: Array) -> Record:
    """`sizes` count the rows of no weight too, which the portrait leaves out."""
    survey, record = portrait.statistics, portrait.record(reading)
    means = _means(survey, ColumnNames(tuple(reading.numeric), dict(reading.categories)), sizes)
    evidence, canvas = evidence_of(means, _sample(survey, portrait.clusters)), canvas_of(means)
    places = {cluster["cluster"]: at for at, cluster in enumerate(record["clusters"])}
    for cluster in evidence["clusters"]:
        if (at := places.get(cluster["number"])) is not None:
            cluster |= {key: record["clusters"][at][key] for key in OF_ROWS}
            cluster |= _examples(record["rows"], at, cluster["traits"], means.names, canvas)
    evidence["tree"] = record["tree"]
    rare = _rare_categories(means)
    for told in filter(None, [record["tree"], *(cluster["rule"] for cluster in evidence["clusters"])]):
        told["is_revealing"] = any(category in text for text in _conditions(told) for category in rare)
    gappy = np.argsort(-survey.missing_fractions, kind="stable")[
        : min(np.count_nonzero(survey.missing_fractions), LISTED_GAPS)
    ]
    gaps = [{"column": means.names.columns[at], "share": float(survey.missing_fractions[at])} for at in gappy]
    return evidence | {"saw_rows": True, "gaps": gaps}


def _means(survey: ClusterStatistics, names: ColumnNames, sizes: Array) -> ClusterMeans:
    parts, width = survey.decomposition, survey.scaling.n_numeric

    def by_label(values: Array, otherwise: Array | float) -> Array:
        if len(values) == len(sizes) and not np.isnan(values).any():
            return values
        every = np.full((len(sizes), *values.shape[1:]), np.nan)
        every[survey.labels] = values
        return np.where(np.isnan(every), otherwise, every)

    overall, spreads = np.nan_to_num(parts.mean), np.nan_to_num(parts.deviation[:width])
    weights, points = by_label(survey.partition.clusters.sizes, 0), by_label(parts.means, overall)
    return ClusterMeans(
        names, survey.scaling, sizes, weights, points, overall, spreads, by_label(parts.deviations, 0)
    )


def _rare_categories(means: ClusterMeans) -> list[str]:
    counts = np.rint(means.overall * means.rows.sum())
    return [
        category(value)[:LONGEST_NAME]
        for values, columns in zip(means.names.categories.values(), means.scaling.share_columns, strict=True)
        for value, count in zip(values, counts[columns], strict=False)
        if count < MIN_ROWS
    ]


def _conditions(told: Record) -> list[str]:
    """Of a rule, a tree or a branch."""
    branches = [told["root"]] if "root" in told else told.get("children", [])
    own = told.get("text") or told.get("condition") or ""
    return [own, *(text for branch in branches for text in _conditions(branch))]


def _sample(survey: ClusterStatistics, clusters: Array) -> Block:
    """In a random order."""
    strata, total = survey.strata, map_rows(len(survey.decomposition.mean))
    rows = thinned(strata, clusters, total, np.clip(total // 2 // len(clusters), *_MIN_MAP_ROWS))
    block = strata.block.take(rows[np.argsort(-strata.priorities[rows], kind="stable")])
    return block.labeled(survey.labels[block.own_labels])


def _examples(
    rows: Record, at: int, traits: list[Record], names: ColumnNames, canvas: Canvas | None
) -> Record:
    """A typical row and a pronounced one, in the columns that matter most for the cluster."""
    columns: list[str] = rows["columns"]
    telling = {trait["column"] for trait in traits}
    shown = sorted(
        sorted(range(len(columns)), key=lambda each: columns[each] not in telling)[:EXAMPLE_COLUMNS]
    )
    is_drawn = canvas is not None and columns == list(names.numeric)
    examples = []
    for kind in ("typical", "pronounced"):
        for row in rows[kind][at][:1]:
            values: list[Any] = row["values"]
            picture = canvas.png(np.array(values, float)) if canvas and is_drawn else None
            own = {"values": [values[each] for each in shown], "picture": picture}
            examples.append({"kind": kind, "row": row["row"], **own})
    return {"examples": examples, "example_columns": [columns[each] for each in shown]}


# What is shown of the clusters of a matrix, which has no columns: their members and mean proximities.


LISTED_MEMBERS = 12


def evidence_of_matrix(entities: MatrixClusters) -> Record:
    sizes, means = entities.sizes, entities.means
    largest = np.argsort(-sizes, kind="stable")[:MAX_CARDS]
    clusters = [
        {
            "number": cluster,
            "rows": sizes[cluster],
            "share": sizes[cluster] / max(sizes.sum(), 1),
            "members": members,
            "picture": None,
            "stability": None,
            **{name: means[name][cluster] if means else None for name in ("within", "outward")},
        }
        for cluster, members in zip(
            largest.tolist(), entities.central_members(LISTED_MEMBERS, largest), strict=True
        )
    ]
    matrix = {
        "kind": entities.description["kind"],
        "is_sparse": entities.description["is_sparse"],
        "is_named": bool(entities.names),
    }
    evidence: Record = plain(
        {
            "saw_rows": True,
            "hides_rows": False,
            "matrix": matrix,
            "sizes": sizes,
            "clusters": clusters,
            "between": _between(entities.description["kind"], means["paired"], means["between"])
            if means
            else None,
        }
    )
    return evidence


def _between(kind: str, clusters: Array, means: Array) -> Record | None:
    """The nearer two clusters are, the more heat."""
    nearness = -means if kind == DISSIMILARITIES else means
    if not len(known := nearness[~np.isnan(nearness)]):
        return None
    heats = np.nan_to_num(FULL_HEAT * (nearness - known.min()) / (np.ptp(known) or 1))
    return {"clusters": clusters, "means": means, "heats": heats}


def evidence_of_model(model: Model) -> Record:
    """Return what can be shown of a model without its input."""
    return evidence_of_matrix(model.matrix) if model.matrix else evidence_of(ClusterMeans.of_model(model))
