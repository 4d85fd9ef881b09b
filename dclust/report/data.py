"""The report data are all that a page shows of a clustering. A run stores them as report.json.

They are a dict in JSON's types, whose size does not grow with the rows. Their keys are a stored format, and
`upgraded` brings the first version up to date. `data_of_model` makes what it can from a model alone, and
`gathering` adds what a pass over the rows found. `without_rows` takes out whatever would show a row.

After "format" and "format_version", the file has these keys. What does not apply is null, empty or absent.

- "sizes" and "names" list each cluster's rows and automatic name, and "drawn" the clusters that have rows.
- "clusters" has a record for each of the 200 largest, the largest first: its "number", "rows", "share",
  "traits", "rule", "examples", "contribution", "neighbour", "borderline" and "stability". A cluster of
  documents or sparse rows has "terms" and "documents". "noise" is a shorter record of the same kind.
- "profiles" has the numbers of its "clusters" and a list of "features". A feature has its "column",
  "category" and "overall" mean, and its "values", "medians" and "totals" by cluster. "is_described" marks
  those that the fit left out.
- "heat", "map", "geography", "raster" and "tree" hold what the page draws.
- "stability" has each refit's "adjusted_rand" and "n_clusters", and the "rows" of one refit.
- "has_structure", "signs", "gaps" (the missing values), "heaviest" (the column of most scatter), "agreement"
  (between steps) and "confidence" are what the doubts rest on.
- "columns" counts and lists the columns, and "identifier" names the one that identifies the examples.
- "saw_rows", "hides_rows", "is_weighted", "any_shape" and "topics" say which kind of page it is.
- A fit on a matrix has "matrix" and "between" in place of all that needs columns, and its clusters have
  "members", "within" and "outward".
"""

import math
import re
from collections.abc import Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np

from dclust.base.model import MatrixClusters, Model
from dclust.data.matrix import DISSIMILARITIES
from dclust.data.records import Record, plain
from dclust.engine.block import Array, Block
from dclust.explain.profile import MAX_CLUSTERS
from dclust.report.charts import FULL_HEAT
from dclust.report.features import ClusterMeans, ColumnNames, axes_in, canvas_of, heat_of, map_of, traits_of
from dclust.report.names import automatic_names, numbered
from dclust.report.noise import NOISE, n_described, noise_in, with_noise_counted
from dclust.report.profiles import MIN_ROWS, profile_features
from dclust.report.topics import Layout, keywords_of_centers, term_records
from dclust.wording import counted

if TYPE_CHECKING:
    from dclust.explain.keywords import Keyword

MAX_CARDS = 200  # the largest clusters, which the page describes one by one
_MAX_NAMED, _NAMING_VALUES = 4096, 2**22  # further clusters are named by their traits within both limits
HEAT_CELLS = 2400
LISTED_COLUMNS = 40
# What is known of a cluster only after a pass over the rows.
KEYS_FROM_ROWS = ("contribution", "rule", "neighbour", "borderline", "stability")


_NAMING_NO_CELL = re.compile(r"Left out |Skipped [\d,]+ empty row")
_HIDDEN_DIGITS = 3  # a median may be a cell of the input, so a page without rows rounds it

LISTED_MEMBERS = 12


def data_of_model(model: Model) -> Record:
    """Return what can be shown of a model without its input."""
    if model.matrix:
        data = data_of_matrix(model.matrix)
    elif model.n_clusters_ and model.columns.input_schema.is_sparse:
        data = data_of_sparse_model(model)
    elif model.n_clusters_:
        measured = ClusterMeans.of_model(model)
        data = data_of_means(measured.unprepared(model.columns), measured)
    else:
        data = _without_clusters(ColumnNames(model.columns.numeric, model.columns.categories))
    return with_noise_counted(data, model.n_noise_)


def _without_clusters(names: ColumnNames) -> Record:
    """Return the report data of a model that found nothing but noise."""
    return _common([], 0) | {
        **dict.fromkeys(("saw_rows", "hides_rows", "is_weighted"), False),
        **{key: [] for key in ("sizes", "drawn", "clusters", "gaps")},
        **dict.fromkeys(("heaviest", "tree")),
        "heat": {"clusters": [], "features": [], "of": 0},
        "map": {"axes": [], "kept": 1.0, "centres": [], "points": None, "shapes": None},
        "columns": _listed(names),
    }


def _listed(names: ColumnNames) -> Record:
    """Return the number of columns of each kind, with the names of the first."""
    kinds = {"numbers": names.numeric, "categories": list(names.categories)}
    return {kind: {"count": len(own), "first": list(own[:LISTED_COLUMNS])} for kind, own in kinds.items()}


def upgraded(data: Record) -> Record:
    """Return report data of version 1 with the keys of today's, and later ones as they are.

    Their stability goes, because its runs of K-Means started from the solution, and so overstated it.
    """
    if "names" in data:
        return data
    clusters = [cluster | {"stability": None} for cluster in data["clusters"]]
    heat = data.get("heat", {"clusters": [], "features": []})
    features = [
        {"kind": "number" if own["category"] is None else "category", "is_described": False}
        | {key: own[key] for key in ("column", "category", "overall", "spread", "values")}
        | {"is_mode": own.get("is_mode", False), "medians": None, "totals": None}
        for own in heat["features"]
    ]
    profiles = {"clusters": heat["clusters"], "features": features}
    return data | _common(clusters, len(data["sizes"])) | {"clusters": clusters, "profiles": profiles}


def _common(clusters: Sequence[Record], count: int) -> Record:
    """Return the automatic names, and the keys that stay empty unless a pass over the rows fills them."""
    return {
        "names": automatic_names(clusters, count),
        "profiles": {"clusters": [], "features": []},
        "signs": [],
        **dict.fromkeys(("stability", "geography", "identifier")),
    }


def data_of_means(
    means: ClusterMeans, measured: ClusterMeans, sample: Block | None = None, n_clusters: int | None = None
) -> Record:
    """Return the report data that the clusters' means give. What needs a pass over the rows is left empty.

    `means` are in the input's columns, and `measured` in those that the method saw: the same object, unless
    the rows were prepared. `sample` holds labeled rows of the latter kind, for the map. Past `n_clusters`,
    the means are those of the noise, which gets no name.
    """
    count = len(means.sizes) if n_clusters is None else n_clusters
    by_size, canvas = np.argsort(-means.weights, kind="stable"), canvas_of(means)
    named: list[Record] = [
        {
            "number": cluster,
            "rows": means.sizes[cluster],
            "traits": traits_of(means, cluster) if means.sizes[cluster] else [],
            "place": means.places.get(cluster),
        }
        for cluster in by_size[
            : np.clip(_NAMING_VALUES // len(means.overall), MAX_CARDS, _MAX_NAMED)
        ].tolist()
    ]
    clusters: list[Record] = [
        own
        | {
            "share": means.fractions[cluster],
            "picture": canvas.png(means.points[cluster]) if canvas and means.sizes[cluster] else None,
            "examples": [],
            "example_columns": [],
            "is_withheld": False,
            **dict.fromkeys(KEYS_FROM_ROWS),
        }
        for cluster, own in zip(by_size[:MAX_CARDS].tolist(), named, strict=False)
    ]
    filled, plane = by_size[means.sizes[by_size] > 0], map_of(measured, sample)
    if measured is not means:
        plane["axes"] = axes_in(means, plane["centres"])
    profiled = np.sort(filled[:MAX_CLUSTERS])
    data: Record = plain(
        {
            "saw_rows": False,
            "hides_rows": False,
            "is_weighted": not np.array_equal(means.weights, means.sizes),
            "sizes": means.sizes,
            "drawn": filled,
            "clusters": clusters,
            "heat": heat_of(means, np.sort(filled[: _heat_clusters(means)])),
            "map": plane,
            "columns": _listed(means.names),
            "heaviest": _heaviest(measured, means.names.columns),
            "gaps": [],
            "tree": None,
            **_common([own for own in named if own["number"] < count], count),
            "profiles": {"clusters": profiled, "features": profile_features(means, profiled, None)},
        }
    )
    return data


def data_of_sparse_model(model: Model, sample: Block | None = None) -> Record:
    """Return the report data that the centers of sparse rows give. `sample` has labeled rows for the map."""
    layout = Layout.of_model(model, sample)
    return data_of_terms(model, model.sizes, layout, keywords_of_centers(model, layout.fractions))


def data_of_terms(model: Model, sizes: Array, layout: Layout, keywords: "dict[int, list[Keyword]]") -> Record:
    """Return the report data of clusters that have keywords in place of traits. Any noise is the last."""
    schema, fractions = model.columns.input_schema, layout.fractions
    by_size = np.argsort(-fractions, kind="stable")
    neighbors = layout.neighbors(model.n_clusters_, by_cosine=model.columns.as_directions)
    named: list[Record] = [
        {
            "number": cluster,
            "rows": sizes[cluster],
            "terms": term_records(keywords.get(cluster, [])),
            "traits": [],
        }
        for cluster in by_size[:_MAX_NAMED].tolist()
    ]
    clusters = [
        own
        | {"share": fractions[own["number"]], "is_withheld": False}
        | {key: [] for key in ("documents", "examples", "example_columns")}
        | dict.fromkeys((*KEYS_FROM_ROWS, "picture", "place"))
        | {"neighbour": neighbors.get(own["number"])}
        for own in named[:MAX_CARDS]
    ]
    filled = by_size[fractions[by_size] > 0]
    # The terms of a vocabulary are no columns of the input, and a rare one would give away a document.
    names = ColumnNames(() if schema.vocabulary else schema.numeric, schema.categories)
    data = _without_clusters(names) | {
        **_common([own for own in named if own["number"] < model.n_clusters_], model.n_clusters_),
        "is_weighted": not np.allclose(fractions * sizes.sum(), sizes),
        "sizes": sizes,
        "drawn": filled,
        "clusters": clusters,
        "map": layout.map(),
        "profiles": {"clusters": np.sort(filled[:MAX_CLUSTERS]), "features": []},
        "topics": {"columns": [schema.vocabulary.column] if schema.vocabulary else [], "is_alone": True},
    }
    record: Record = plain(data)
    return record


def _heat_clusters(means: ClusterMeans) -> int:
    """Return how many clusters the heat map has room for."""
    return min(MAX_CARDS, max(HEAT_CELLS // len(means.overall), 48))


def _heaviest(means: ClusterMeans, original: Sequence[str]) -> Record | None:
    """Return the column with the largest fraction of the scatter, or None if that is unknown or trivial.

    A column that the preparation made, such as a first principal component, is meant to be heavy.
    """
    scatter: Array = means.by_column(means.variances * means.scaling.point_factors**2)
    column = means.names.columns[scatter.argmax()]
    if means.deviations is None or np.count_nonzero(scatter) < 2 or column not in original:
        return None
    return {"column": column, "share": scatter.max() / scatter.sum()}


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
            **_common(clusters, len(sizes)),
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
    So do typical documents, and the terms that only a few rows of a cluster have.
    """
    data, n_rows = deepcopy(data), n_described(data)
    data.pop("raster", None)  # it shows the cluster of each cell
    withheld = {at for at, size in enumerate(data["sizes"]) if size < MIN_ROWS or centers_are_rows}
    if "matrix" in data:
        return _without_entities(data, withheld)

    def is_common(feature: Record) -> bool:
        return feature["category"] is None or round(feature["overall"] * n_rows) >= MIN_ROWS

    names = [numbered(cluster) for cluster in range(len(data["sizes"]))]
    for cluster in data["clusters"]:
        traits = [_rounded(trait) for trait in cluster["traits"] if is_common(trait)]
        if len(traits) == len(cluster["traits"]) and cluster["number"] not in withheld:
            names[cluster["number"]] = data["names"][cluster["number"]]
        cluster |= {"examples": [], "example_columns": [], "traits": traits}
        if cluster["number"] in withheld:
            cluster |= {"is_withheld": True, "traits": [], "picture": None, "rule": None, "place": None}
        if cluster["rule"] and cluster["rule"]["is_revealing"]:
            cluster["rule"] = None
        if "terms" in cluster:
            is_shown = not cluster["is_withheld"]
            terms = [own for own in cluster["terms"] if is_shown and (own["rows"] or 0) >= MIN_ROWS]
            cluster |= {"terms": terms, "documents": []}
    if data.get("topics", {}).get("is_alone"):
        names = automatic_names([own for own in data["clusters"] if own["terms"]], len(names))
    few_noise = {NOISE for noise in noise_in(data) if noise["rows"] < MIN_ROWS}
    for noise in noise_in(data):
        noise["traits"] = [_rounded(trait) for trait in noise["traits"] if is_common(trait) and not few_noise]
    if data["tree"] and (data["tree"]["is_revealing"] or few_noise or withheld.intersection(data["drawn"])):
        data["tree"] = None
    for table in (data["heat"], data["profiles"]):
        kept = [at for at, cluster in enumerate(table["clusters"]) if cluster not in withheld | few_noise]
        table["clusters"] = [table["clusters"][at] for at in kept]
        table["features"] = [_of_some(own, kept) for own in table["features"] if kept and is_common(own)]
    drawn = [cluster for cluster in data["drawn"] if cluster not in withheld]
    for plane in filter(None, (data["map"], data["geography"])):
        for axis in plane["axes"]:
            axis |= _rounded(axis)
            if "features" in axis:
                axis["features"] = [_rounded(own) for own in axis["features"] if is_common(own)]
        for cluster in withheld:
            plane["centres"][cluster] = plane["centres"][drawn[0]] if drawn else [0, 0]
            if plane["shapes"]:
                plane["shapes"][cluster] = [[0, 0], [0, 0]]
        plane["points"] = None
        plane.pop("noise", None)
    if not drawn:
        data["map"]["axes"], data["geography"] = [], None
    signs = [sign | {"text": None} for sign in data["signs"]]  # they may quote a cell
    return data | {"hides_rows": True, "drawn": drawn, "names": names, "signs": signs, "identifier": None}


def _of_some(feature: Record, kept: list[int]) -> Record:
    """Return a feature with the figures of the clusters at these positions, unless they are of few values."""
    few, lists = feature.pop("few", ()), ("values", "medians", "totals")
    own = {key: [None if at in few else feature[key][at] for at in kept] for key in lists if feature.get(key)}
    if "effects" in feature:
        own["effects"] = [0 if at in few else feature["effects"][at] for at in kept]
    return _rounded(feature | own)


def _rounded(feature: Record) -> Record:
    """Return a feature with its medians rounded: those of dates to whole days."""

    def rounded(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(rounded, value))
        if value is None:
            return None
        return math.floor(value) if feature.get("kind") == "date" else float(f"{value:.{_HIDDEN_DIGITS}g}")

    return feature | {
        key: rounded(feature[key]) for key in ("median", "medians", "overall_median") if key in feature
    }


def _without_entities(data: Record, withheld: set[int]) -> Record:
    """Remove a matrix's members, and the means of small clusters, which may be cells of the matrix."""
    for cluster in data["clusters"]:
        cluster["members"] = []
        if cluster["number"] in withheld:
            cluster |= {"within": None, "outward": None}
    if data["between"] and withheld.intersection(data["between"]["clusters"]):
        data["between"] = None
    return data | {"hides_rows": True, "names": list(map(numbered, range(len(data["sizes"]))))}


def notices_without_cells(notices: list[str]) -> list[str]:
    """Return the notices that are known to quote no cell of the input, and a count of the others."""
    safe = list(filter(_NAMING_NO_CELL.match, notices))
    rest = len(notices) - len(safe)
    return safe + [f"{counted(rest, 'more note')}, which may quote the input: see summary.json."] * (rest > 0)
