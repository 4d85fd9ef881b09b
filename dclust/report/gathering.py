"""This module gathers the report data from the rows: `data_of_scores` makes them of the last passes.

To what the clusters' means give, it adds their medians, rules and typical rows, their places on the Earth,
their profiles in the described columns, their stability, and the signs that the columns need preparing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dclust.algorithms.silhouette import Strata
from dclust.algorithms.structure import structure_verdict
from dclust.base.model import Model, required
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset, Schema
from dclust.data.records import Record, plain
from dclust.engine.block import Array, Block
from dclust.explain.medians import normal_scores
from dclust.explain.profile import (
    ClusterProfile,
    ClusterStatistics,
    ColumnProfile,
    thinned,
)
from dclust.io.column_encoding import ColumnEncoding
from dclust.io.dates import date_columns
from dclust.io.described import Described, identifiers_of
from dclust.io.text import words_of
from dclust.report.data import data_of_means, data_of_terms
from dclust.report.features import Canvas, ClusterMeans, ColumnNames, Skewed, canvas_of, map_rows
from dclust.report.geography import Geography, geography_of
from dclust.report.noise import with_noise_apart
from dclust.report.profiles import MIN_ROWS, medians_by_label, profile_features
from dclust.report.scoring import Scores
from dclust.report.stability import stability_of
from dclust.report.topics import Layout, add_terms
from dclust.transforms.signs import coordinates_among, signs_of
from dclust.wording import MAX_NAME_LENGTH, as_date, category

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator
    from dclust.explain.topics import Topics

EXAMPLE_COLUMNS = 12
LISTED_INCOMPLETE_COLUMNS = 40
_YEARS, _YEAR_WORDS = (1000, 2200), {"year", "yr", "born", "birth", "built", "since", "founded"}
_SIGN_VALUES, _SIGN_ROWS = 2**19, 2000  # a wide sample is thinned to the first, but keeps the second
_FAIR_SIZE = 0.25  # of the average cluster's
# Cutting a smooth column in K leaves about 1 / K^2 of its scatter or more, and real gaps this part of that.
_TIGHT = 0.25
_MIN_MAP_ROWS = 8, 30  # of a small cluster, where there are many clusters and where there are few

# The names of pairs of a latitude and a longitude, each with the number of degrees in its unit.
Coordinates = dict[tuple[str, ...], float]


def data_of_scores(
    scores: Scores, estimator: "Estimator[Any]", sizes: Array, dataset: Dataset, described: Described
) -> Record:
    """Return the report data of the cluster profile or the topics of the dataset's rows, or of both.

    `sizes` also count the rows of no weight, which those leave out. If there is noise, its size is one more,
    the last.
    """
    model, topics = estimator.get_model(), scores.topics
    if scores.cluster_profile is not None:
        data = _data_of_profile(scores.cluster_profile, estimator, sizes, dataset, described)
        if topics is not None:
            add_terms(data, topics, described.texts, is_alone=False)
    else:
        data = _data_of_topics(required(topics), scores.described, estimator, sizes, described)
    _add_identifiers(data, dataset, described)
    return with_noise_apart(data) if len(sizes) > model.n_clusters_ else data


def _data_of_topics(
    topics: "Topics",
    further: ColumnProfile | None,
    estimator: "Estimator[Any]",
    sizes: Array,
    described: Described,
) -> Record:
    """Return the report data of clusters that are described by their terms, and by no clustered column."""
    model = estimator.get_model()
    data = data_of_terms(model, sizes, Layout.of_topics(topics, len(sizes)), topics.keywords)
    add_terms(data, topics, described.texts, is_alone=True)
    _add_described(data, further, sizes, described)
    # Halves of a small sample of sparse rows share too few columns for refits to tell anything.
    if topics.as_read is not None and not model.columns.input_schema.is_sparse:
        rows = topics.as_read.labeled(topics.strata.block.own_labels)
        _add_stability(
            data, estimator, replace(topics.strata, block=rows), _schema_of(model.columns.unprepared)
        )
    return data | {"saw_rows": True}


def _add_described(data: Record, further: ColumnProfile | None, sizes: Array, described: Described) -> None:
    """Add the profiles in the described columns, and their geography unless the clustered ones have one."""
    if further is None or described.dataset is None:
        return
    others, profiled = (
        ColumnEncoding(described.dataset.schema),
        np.array(data["profiles"]["clusters"], np.int64),
    )
    own, geography = _located(_means_with_medians(further, others, sizes), further, others, {})
    order = {name: at for at, name in enumerate(described.names)}
    found = profile_features(own, profiled, further, is_described=True)
    data["profiles"]["features"] += plain(
        sorted(found, key=lambda feature: order.get(feature["column"], len(order)))
    )
    data["geography"] = data["geography"] or (geography and plain(geography.record))


def _data_of_profile(
    cluster_profile: ClusterProfile,
    estimator: "Estimator[Any]",
    sizes: Array,
    dataset: Dataset,
    described: Described,
) -> Record:
    """Return the report data of a cluster profile. Any noise is its last cluster."""
    model, original = estimator.get_model(), cluster_profile.original
    columns = model.columns
    reader, of_metric = columns.unprepared, haversine_columns(model)
    transforms = columns.preparation.transforms if columns.preparation else ()
    on_sphere = of_metric | {each.columns: 1.0 for each in transforms if each.name == "geo"}
    record = cluster_profile.record(reader)
    means, geography = _located(_means_with_medians(original, reader, sizes), original, reader, on_sphere)
    measured = means if reader is columns else _means(cluster_profile.statistics, columns, sizes)
    sample = _sample(cluster_profile.statistics, cluster_profile.clusters)
    data = data_of_means(means, measured, sample, model.n_clusters_)
    data["any_shape"] = cluster_profile.is_hollow is not None
    _add_rules_and_examples(data, record, means)

    profiled = np.array(data["profiles"]["clusters"], np.int64)
    data["profiles"]["features"] = plain(profile_features(means, profiled, original))
    data["geography"] = geography and plain(geography.record)
    _add_described(data, cluster_profile.described, sizes, described)
    _add_stability(data, estimator, original.statistics.strata, _schema_of(reader))
    data |= {
        "saw_rows": True,
        "has_structure": _has_structure(cluster_profile, model),
        "gaps": _gaps(original.statistics, means),
        "signs": _signs(cluster_profile, columns, dataset, estimator.scale),
    }
    if of_metric:  # the two columns are one place, and need neither preparing nor scaling
        data |= {"signs": [], "heaviest": None}
    return data


def haversine_columns(model: Model) -> Coordinates:
    """Return the latitude and the longitude of a model that measures along the Earth, or nothing."""
    if getattr(model, "metric", None) != "haversine":
        return {}
    globe = model.space  # type: ignore[attr-defined]
    return {globe.names: math.degrees(1) if globe.unit == "radians" else 1.0}


def _means(statistics: ClusterStatistics, reader: ColumnEncoding, sizes: Array) -> ClusterMeans:
    """Return the means of all clusters. One that the profile lacks gets the overall mean."""
    parts, width = statistics.decomposition, statistics.scaling.n_numeric
    overall, spreads = np.nan_to_num(parts.mean), np.nan_to_num(parts.deviation[:width])
    weights, points, deviations = (
        _by_label(values, statistics, len(sizes), otherwise)
        for values, otherwise in (
            (statistics.partition.clusters.sizes, 0),
            (parts.means, overall),
            (parts.deviations, 0),
        )
    )
    names = ColumnNames(reader.numeric, reader.categories)
    return ClusterMeans(names, statistics.scaling, sizes, weights, points, overall, spreads, deviations)


def _by_label(values: Array, statistics: ClusterStatistics, count: int, otherwise: Array | float) -> Array:
    """Spread the values of the clusters that have rows over all `count`. The rest get `otherwise`."""
    if len(values) == count and not np.isnan(values).any():
        return values
    every = np.full((count, *values.shape[1:]), np.nan)
    every[statistics.labels] = values
    return np.where(np.isnan(every), otherwise, every)


def _means_with_medians(profile: ColumnProfile, reader: ColumnEncoding, sizes: Array) -> ClusterMeans:
    """Return the clusters' means, with the medians of the skewed columns and the kinds of some others."""
    statistics = profile.statistics
    means, moments = _means(statistics, reader, sizes), statistics.moments
    overall = means.overall[: len(means.spreads)]
    # Between 0 and 1, no other values have so large a variance.
    is_flag = (moments.low == 0) & (moments.high == 1)
    is_flag[is_flag] = np.isclose(
        means.spreads[is_flag] ** 2, overall[is_flag] * (1 - overall[is_flag]), 1e-9, 0
    )
    kinds = dict.fromkeys(np.flatnonzero(is_flag).tolist(), "flag")
    for at in np.flatnonzero((moments.low >= _YEARS[0]) & (moments.high <= _YEARS[1])).tolist():
        kinds |= {at: "year"} if _YEAR_WORDS & set(words_of(reader.numeric[at])) else {}
    kinds |= {at: "date" for at, name in enumerate(reader.numeric) if name in reader.schema.dates}
    scores, deviations = (
        _by_label(each, statistics, len(sizes), 0)
        for each in normal_scores(statistics.strata, profile.skewed)
    )
    skewed = {}
    for at, column in enumerate(profile.skewed.tolist()):
        medians = medians_by_label(profile, column, len(sizes))
        skewed[column] = Skewed(medians[:-1], float(medians[-1]), scores[:, at], deviations[:, at])
    return replace(means, skewed=skewed, kinds=kinds)


def _located(
    means: ClusterMeans, profile: ColumnProfile, reader: ColumnEncoding, on_sphere: Coordinates
) -> tuple[ClusterMeans, Geography | None]:
    """Return the means with the clusters' places, and their geography, if two columns are coordinates.

    `on_sphere` has the pairs of columns that the fit measured as a latitude and a longitude.
    """
    statistics = profile.statistics
    rows = statistics.strata.block.weighted(statistics.strata.weights)
    ranges = zip(statistics.moments.low.tolist(), statistics.moments.high.tolist(), strict=True)
    named = coordinates_among(dict(zip(reader.numeric, ranges, strict=True)))
    pairs = (pair for pair in (*on_sphere, *named) if set(pair) <= set(reader.numeric))
    if (names := next(pairs, None)) is None:
        return means, None
    positions, rows = (
        [reader.numeric.index(name) for name in names],
        rows.labeled(statistics.labels[rows.own_labels]),
    )
    unit, shown = on_sphere.get(names, 1.0), _sample(statistics, profile.clusters)
    geography = geography_of(rows, shown, positions, names, len(means.sizes), unit)
    if geography is None:
        return means, None
    points, overall = means.points.copy(), means.overall.copy()
    if names in on_sphere:  # the mean of 179 and -179 degrees is no place between them
        centers = np.where(np.isnan(geography.centers), geography.centers[-1], geography.centers) / unit
        points[:, positions], overall[positions] = centers[:-1], centers[-1]
    skewed = {at: own for at, own in means.skewed.items() if at not in positions}
    kinds = {**means.kinds, **dict.fromkeys(positions, "coordinate")}
    return replace(
        means, points=points, overall=overall, skewed=skewed, kinds=kinds, places=geography.places
    ), geography


def _sample(statistics: ClusterStatistics, clusters: Array) -> Block:
    """Return labeled rows for the map in a random order, with a few from even the smallest cluster."""
    strata, total = statistics.strata, map_rows(len(statistics.decomposition.mean))
    if len(clusters) < len(statistics.partition) <= total:  # the map would have holes without the others
        rows = thinned(strata, np.arange(len(statistics.partition)), total, 1)
    else:
        rows = thinned(strata, clusters, total, np.clip(total // 2 // len(clusters), *_MIN_MAP_ROWS))
    block = strata.block.take(rows[np.argsort(-strata.priorities[rows], kind="stable")])
    return block.labeled(statistics.labels[block.own_labels])


def _gaps(statistics: ClusterStatistics, means: ClusterMeans) -> list[Record]:
    """Return the columns with the most missing values, each with its fraction of them."""
    fractions, names = statistics.missing_fractions, means.names.columns
    count = min(np.count_nonzero(fractions), LISTED_INCOMPLETE_COLUMNS)
    incomplete = np.argsort(-fractions, kind="stable")[:count]
    return [{"column": names[at], "share": float(fractions[at])} for at in incomplete]


def _has_structure(cluster_profile: ClusterProfile, model: Model) -> bool | None:
    """Return the verdict of the test for structure: that of the fit if it made one, so that the two agree."""
    if own := model.method_choice or model.selection_:
        return cast(bool | None, own.get("has_structure"))
    statistics = cluster_profile.statistics
    context = MetricContext(statistics.scaling, cluster_profile.profile, modal=False)
    rows = statistics.strata.block.weighted(statistics.strata.weights)
    return None if rows.is_sparse else structure_verdict(context, rows).has_structure


def _signs(
    cluster_profile: ClusterProfile, columns: ColumnEncoding, dataset: Dataset, scale: str | None
) -> list[Record]:
    """Return the signs that the columns of a fit need preparing, unless they have been prepared."""
    if columns.preparation is not None or columns.levels or columns.as_directions:
        return []
    strata = cluster_profile.statistics.strata
    step = max(min(strata.block.numeric.size // _SIGN_VALUES, len(strata.block) // _SIGN_ROWS), 1)
    sample = strata.block.weighted(strata.weights * step).take(slice(None, None, step))
    signs = signs_of(columns.schema, cluster_profile.profile, sample, date_columns(dataset), scale)
    return [
        {"kind": sign.kind, "columns": list(sign.columns), "text": sign.text}
        for sign in signs
        if sign.kind != "skewed"
        or not _is_skewed_by_clusters(cluster_profile.statistics, columns, sign.columns)
    ]


def _is_skewed_by_clusters(
    statistics: ClusterStatistics, columns: ColumnEncoding, names: Sequence[str]
) -> bool:
    """Return whether columns only look skewed, because clusters of fair sizes lie far apart in them."""
    clusters, positions = statistics.partition.clusters, [columns.numeric.index(name) for name in names]
    within, total = (
        clusters.deviations[:, positions].sum(axis=0),
        statistics.partition.whole.deviations[0, positions],
    )
    is_even = clusters.sizes.min() >= _FAIR_SIZE * clusters.sizes.mean()
    return bool(is_even and (within * len(clusters.sizes) ** 2 < _TIGHT * total).all())


# Rules and typical rows.


def _add_rules_and_examples(data: Record, record: Record, means: ClusterMeans) -> None:
    """Add to the report data what the record of a cluster profile says of each cluster, and its tree."""
    positions, canvas = (
        {cluster["cluster"]: at for at, cluster in enumerate(record["clusters"])},
        canvas_of(means),
    )
    for cluster in data["clusters"]:
        if (at := positions.get(cluster["number"])) is not None:
            cluster |= {key: value for key, value in record["clusters"][at].items() if key != "cluster"}
            cluster |= _examples(record["rows"], at, cluster["traits"], means, canvas)
            if data["any_shape"]:  # it has no direction in which a row could be extreme
                del cluster["examples"][1:]
    data["tree"], rare = record["tree"], _rare_categories(means)
    for rule_or_tree in filter(None, [record["tree"], *(cluster["rule"] for cluster in data["clusters"])]):
        rule_or_tree["is_revealing"] = any(
            category in text for text in _conditions(rule_or_tree) for category in rare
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


def _examples(
    rows: Record, at: int, traits: list[Record], means: ClusterMeans, canvas: Canvas | None
) -> Record:
    """Return a typical row of a cluster and a pronounced one, in the columns that matter most for it."""
    columns: list[str] = rows["columns"]
    trait_columns = {trait["column"] for trait in traits}
    dates = {means.names.numeric[column] for column, kind in means.kinds.items() if kind == "date"}
    shown = sorted(
        sorted(range(len(columns)), key=lambda each: columns[each] not in trait_columns)[:EXAMPLE_COLUMNS]
    )
    is_drawn = canvas is not None and columns == list(means.names.numeric)
    examples = []
    for kind in ("typical", "pronounced"):
        for row in rows[kind][at][:1]:
            values: list[Any] = row["values"]
            picture = canvas.png(np.array(values, float)) if canvas and is_drawn else None
            cells = [
                as_date(values[each]) if columns[each] in dates and values[each] is not None else values[each]
                for each in shown
            ]
            examples.append({"kind": kind, "row": row["row"], "values": cells, "picture": picture})
    return {"examples": examples, "example_columns": [columns[each] for each in shown]}


def _add_identifiers(data: Record, dataset: Dataset, described: Described) -> None:
    """Give the example rows their identifiers, if the input has a column of them."""
    examples = [each for own in data["clusters"] for each in (*own["examples"], *own.get("documents", ()))]
    if found := identifiers_of(dataset, [example["row"] for example in examples], described.identifiers):
        data["identifier"], by_row = found
        for example in examples:
            example["identifier"] = by_row.get(example["row"])


# Stability.


def _schema_of(reader: ColumnEncoding) -> Schema:
    """Return the schema of the blocks that an encoding gives, in which numbers may have become categories."""
    if not reader.levels:
        return reader.schema
    categories = {name: tuple(map(str, values)) for name, values in reader.categories.items()}
    return Schema(tuple(categories), categories, source_width=len(categories))


def _add_stability(data: Record, estimator: "Estimator[Any]", strata: Strata, schema: Schema) -> None:
    """Add how far refits on other rows agree with the clusters, if that can be measured."""
    if (found := stability_of(estimator, strata, schema)) is None:
        return
    for cluster in data["clusters"]:
        if (at := strata.scatter.partition.numbering[cluster["number"]]) >= 0:
            cluster["stability"] = round(float(found.overlaps[at]), 4)
    data["stability"] = {
        "adjusted_rand": found.adjusted_rand,
        "n_clusters": found.n_clusters,
        "rows": found.rows,
    }
