"""The report data are all that a page shows of a clustering. A run stores them as report.json.

They are a dict in JSON's types, whose size does not grow with the rows. Their keys are a stored format.
`data_of_profile` makes them from a cluster profile, for which the rows were read. `data_of_model` makes what
it can from a model alone. `without_rows` takes out whatever would show a row of the input.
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
from dclust.wording import MAX_NAME_LENGTH, category, counted

MAX_CARDS = 200  # the largest clusters, which the page describes one by one
HEAT_CELLS = 2400
LISTED_COLUMNS = 40
# What is known of a cluster only after a pass over the rows.
KEYS_FROM_ROWS = ("contribution", "rule", "neighbour", "borderline", "stability")

Record = dict[str, Any]

MIN_ROWS = 5  # the mean of fewer, or the name of a category that fewer have, comes too near to a row
_NAMING_NO_CELL = re.compile(r"Left out |Skipped [\d,]+ empty row")

EXAMPLE_COLUMNS = 12
LISTED_INCOMPLETE_COLUMNS = 40
_MIN_MAP_ROWS = 8, 30  # of a small cluster, where there are many clusters and where there are few

LISTED_MEMBERS = 12


def data_of_model(model: Model) -> Record:
    """Return what can be shown of a model without its input."""
    return data_of_matrix(model.matrix) if model.matrix else data_of_means(ClusterMeans.of_model(model))


def data_of_means(means: ClusterMeans, sample: Block | None = None) -> Record:
    """Return the report data that the clusters' means give. What needs a pass over the rows is left empty.

    `sample` holds labeled rows for the map.
    """
    by_size, canvas = np.argsort(-means.weights, kind="stable"), canvas_of(means)
    clusters = [
        {
            "number": cluster,
            "rows": means.sizes[cluster],
            "share": means.fractions[cluster],
            "traits": traits_of(means, cluster) if means.sizes[cluster] else [],
            "picture": canvas.png(means.points[cluster]) if canvas and means.sizes[cluster] else None,
            "examples": [],
            "example_columns": [],
            "is_withheld": False,
            **dict.fromkeys(KEYS_FROM_ROWS),
        }
        for cluster in by_size[:MAX_CARDS].tolist()
    ]
    filled = by_size[means.sizes[by_size] > 0]
    kinds = {"numbers": means.names.numeric, "categories": list(means.names.categories)}
    data: Record = plain(
        {
            "saw_rows": False,
            "hides_rows": False,
            "is_weighted": not np.array_equal(means.weights, means.sizes),
            "sizes": means.sizes,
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
    return data


def _heat_clusters(means: ClusterMeans) -> int:
    """Return how many clusters the heat map has room for."""
    return min(MAX_CARDS, max(HEAT_CELLS // len(means.overall), 48))


def _heaviest(means: ClusterMeans) -> Record | None:
    """Return the column with the largest fraction of the scatter, or None if that is unknown or trivial."""
    scatter: Array = means.by_column(means.variances * means.scaling.point_factors**2)
    if means.deviations is None or np.count_nonzero(scatter) < 2:
        return None
    return {"column": means.names.columns[scatter.argmax()], "share": scatter.max() / scatter.sum()}


def plain(value: Any) -> Any:
    """Convert arrays and tuples to JSON's types, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype != object and np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


# What a pass over the rows adds.


def data_of_profile(cluster_profile: ClusterProfile, reading: ColumnReader, sizes: Array) -> Record:
    """Return the report data of a cluster profile, with its rules, example rows and sample.

    `sizes` also count the rows of no weight, which the profile leaves out.
    """
    survey, record = cluster_profile.statistics, cluster_profile.record(reading)
    means = _means(survey, ColumnNames(tuple(reading.numeric), dict(reading.categories)), sizes)
    data, canvas = data_of_means(means, _sample(survey, cluster_profile.clusters)), canvas_of(means)
    positions = {cluster["cluster"]: at for at, cluster in enumerate(record["clusters"])}
    for cluster in data["clusters"]:
        if (at := positions.get(cluster["number"])) is not None:
            cluster |= {key: record["clusters"][at][key] for key in KEYS_FROM_ROWS}
            cluster |= _examples(record["rows"], at, cluster["traits"], means.names, canvas)
    data["tree"] = record["tree"]
    rare = _rare_categories(means)
    for rule_or_tree in filter(None, [record["tree"], *(cluster["rule"] for cluster in data["clusters"])]):
        rule_or_tree["is_revealing"] = any(
            category in text for text in _conditions(rule_or_tree) for category in rare
        )
    incomplete = np.argsort(-survey.missing_fractions, kind="stable")[
        : min(np.count_nonzero(survey.missing_fractions), LISTED_INCOMPLETE_COLUMNS)
    ]
    gaps = [
        {"column": means.names.columns[at], "share": float(survey.missing_fractions[at])} for at in incomplete
    ]
    return data | {"saw_rows": True, "gaps": gaps}


def _means(survey: ClusterStatistics, names: ColumnNames, sizes: Array) -> ClusterMeans:
    """Return the means of all clusters. One that the profile lacks gets the overall mean."""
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
    """Return the names of the categories that so few rows have that naming one would reveal a row."""
    counts = np.rint(means.overall * means.sizes.sum())
    return [
        category(value)[:MAX_NAME_LENGTH]
        for values, columns in zip(means.names.categories.values(), means.scaling.share_columns, strict=True)
        for value, count in zip(values, counts[columns], strict=False)
        if count < MIN_ROWS
    ]


def _conditions(rule_or_tree: Record) -> list[str]:
    """Return the texts of all conditions in a rule, a decision tree or a branch of one."""
    branches = [rule_or_tree["root"]] if "root" in rule_or_tree else rule_or_tree.get("children", [])
    own = rule_or_tree.get("text") or rule_or_tree.get("condition") or ""
    return [own, *(text for branch in branches for text in _conditions(branch))]


def _sample(survey: ClusterStatistics, clusters: Array) -> Block:
    """Return labeled rows for the map in a random order, with a few from even the smallest cluster."""
    strata, total = survey.strata, map_rows(len(survey.decomposition.mean))
    rows = thinned(strata, clusters, total, np.clip(total // 2 // len(clusters), *_MIN_MAP_ROWS))
    block = strata.block.take(rows[np.argsort(-strata.priorities[rows], kind="stable")])
    return block.labeled(survey.labels[block.own_labels])


def _examples(
    rows: Record, at: int, traits: list[Record], names: ColumnNames, canvas: Canvas | None
) -> Record:
    """Return a typical row of a cluster and a pronounced one, in the columns that matter most for it."""
    columns: list[str] = rows["columns"]
    trait_columns = {trait["column"] for trait in traits}
    shown = sorted(
        sorted(range(len(columns)), key=lambda each: columns[each] not in trait_columns)[:EXAMPLE_COLUMNS]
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


# The clusters of a precomputed matrix, which has no columns.


def data_of_matrix(entities: MatrixClusters) -> Record:
    """Return the report data of a matrix's clusters: their central members and mean proximities."""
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
    data: Record = plain(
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
    return data


def _between(kind: str, clusters: Array, means: Array) -> Record | None:
    """Return the heat map of mean proximities between clusters. The nearer two are, the hotter their cell."""
    nearness = -means if kind == DISSIMILARITIES else means
    if not len(known := nearness[~np.isnan(nearness)]):
        return None
    heats = np.nan_to_num(FULL_HEAT * (nearness - known.min()) / (np.ptp(known) or 1))
    return {"clusters": clusters, "means": means, "heats": heats}


# Hiding the input's rows.


def without_rows(data: Record, *, centers_are_rows: bool = False) -> Record:
    """Return a copy of the report data without the input's rows, or whatever would all but show one.

    Examples and the map's dots go, as do the descriptions of tiny clusters and the names of rare categories.
    """
    data, n_rows = deepcopy(data), sum(data["sizes"])
    withheld = {at for at, size in enumerate(data["sizes"]) if size < MIN_ROWS or centers_are_rows}
    if "matrix" in data:
        return _without_entities(data, withheld)

    def is_common(feature: Record) -> bool:
        return feature["category"] is None or round(feature["overall"] * n_rows) >= MIN_ROWS

    for cluster in data["clusters"]:
        cluster |= {
            "examples": [],
            "example_columns": [],
            "traits": list(filter(is_common, cluster["traits"])),
        }
        if cluster["number"] in withheld:
            cluster |= {"is_withheld": True, "traits": [], "picture": None, "rule": None}
        if cluster["rule"] and cluster["rule"]["is_revealing"]:
            cluster["rule"] = None
    if data["tree"] and (data["tree"]["is_revealing"] or withheld.intersection(data["drawn"])):
        data["tree"] = None
    heat, plane = data["heat"], data["map"]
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
    drawn = [cluster for cluster in data["drawn"] if cluster not in withheld]
    if not drawn:
        plane["axes"] = []
    return data | {"hides_rows": True, "drawn": drawn}


def _without_entities(data: Record, withheld: set[int]) -> Record:
    """Remove a matrix's members, and the means of small clusters, which may be cells of the matrix."""
    for cluster in data["clusters"]:
        cluster["members"] = []
        if cluster["number"] in withheld:
            cluster |= {"within": None, "outward": None}
    if data["between"] and withheld.intersection(data["between"]["clusters"]):
        data["between"] = None
    return data | {"hides_rows": True}


def notices_without_cells(notices: list[str]) -> list[str]:
    """Return the notices that are known to quote no cell of the input, and a count of the others."""
    safe = list(filter(_NAMING_NO_CELL.match, notices))
    rest = len(notices) - len(safe)
    return safe + [f"{counted(rest, 'more note')}, which may quote the input: see summary.json."] * (rest > 0)
