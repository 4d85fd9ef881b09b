"""A profile lists each cluster's figures in every column, in the input's units.

The report data hold the profiles of the clustered columns and of the described ones, which were left out of
the fit. From them come the page's table of the described columns, and the table for a spreadsheet.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dclust.data.records import Record
from dclust.engine.block import Array
from dclust.explain.profile import ClusterStatistics, ColumnProfile
from dclust.io.text import words_of
from dclust.report.features import ClusterMeans
from dclust.report.noise import NOISE, NOISE_NAME, n_described, noise_in
from dclust.transforms.signs import LABEL_WORDS
from dclust.wording import date_of, feature, figure, headline, is_fraction, name, percent

MIN_ROWS = 5  # the mean of fewer rows, or the name of a category that fewer have, could reveal a row
_MAX_CELLS, _MAX_FEATURES = 2**14, 500  # of the clustered columns, and as many of the described ones
_MAX_CATEGORIES, _SHOWN_CATEGORIES = 20, 6  # of one column: the commonest
_SHOWN_CLUSTERS, _SHOWN_FEATURES, _CARD_COLUMNS = 48, 60, 4
_EXCESS = 0.1  # a category stands out in a cluster if its share there is this much larger than in all rows
_UNEVEN = 0.02  # shares of a total are shown at the top if one differs so much from its cluster's size
# Whole numbers are codes if they lie in a range this short, or if the last word of their name says so. They
# are not if their name says that they count something.
_MAX_CODES = 12
_CODE_WORDS = LABEL_WORDS | {"cluster", "id", "label", "postal", "postcode", "segment", "zip", "zipcode"}
_COUNT_WORDS = {"count", "n", "nb", "num", "qty", "quantity", "total"}


# The record.


def profile_features(
    means: ClusterMeans, clusters: Array, profile: ColumnProfile | None, *, is_described: bool = False
) -> list[Record]:
    """Return the features of these clusters' profiles. `profile` is None if the rows were not seen."""
    features = []
    for at in _chosen(means, clusters).tolist():
        is_numeric = at < means.scaling.n_numeric
        own = {"kind": "number" if is_numeric else "category"} | means.feature(at)
        own |= {"is_described": is_described, "values": means.points[clusters, at]}
        own |= {"is_mode": means.is_modal and not is_numeric, "medians": None, "totals": None}
        if profile is not None:
            own |= _figures_from_rows(means, clusters, profile, at, is_described)
        if is_described:
            own |= {"effects": means.effects[clusters, at].round(2), "is_skewed": at in means.skewed}
        features.append(own)
    return features


def _chosen(means: ClusterMeans, clusters: Array) -> Array:
    """Return the features to list: all but rare categories or, if those are too many, the strongest."""
    is_listed = np.arange(len(means.overall)) < means.scaling.n_numeric
    for columns in means.scaling.share_columns:
        commonest = np.argsort(-means.overall[columns][:-1], kind="stable")[:_MAX_CATEGORIES] + columns.start
        is_listed[commonest] = means.overall[commonest] > 0
    listed = np.flatnonzero(is_listed)
    strengths = means.fractions[clusters] @ means.effects[np.ix_(clusters, listed)] ** 2
    count = min(_MAX_CELLS // max(len(clusters), 1), _MAX_FEATURES)
    return np.sort(listed[np.argsort(-strengths.round(9), kind="stable")[:count]])


def _figures_from_rows(
    means: ClusterMeans, clusters: Array, profile: ColumnProfile, at: int, is_described: bool
) -> Record:
    """Return a feature's figures that need the rows: medians, totals, and no value where there is none."""
    partition, statistics = profile.statistics.partition, profile.statistics
    positions = partition.numbering[clusters]
    is_known = (positions >= 0) & ~np.isnan(statistics.decomposition.means[positions, at])
    found: Record = {"values": np.where(is_known, means.points[clusters, at], np.nan)}
    if at >= means.scaling.n_numeric:
        return found
    present = np.where(is_known, partition.clusters.present[positions, at], 0)
    found["few"] = np.flatnonzero(is_known & (present < MIN_ROWS * partition.unit))
    if at in profile.columns and means.kinds.get(at) not in ("flag", "coordinate"):
        medians = medians_by_label(profile, at, len(means.sizes))
        found |= {"medians": medians[clusters], "overall_median": medians[-1]}
    if (is_described or at in means.skewed) and not _is_code(means.names.numeric[at], statistics, at):
        totals = np.nan_to_num(partition.clusters.means[:, at]) * partition.clusters.present[:, at]
        total = math.fsum(totals)
        # Where gains and losses nearly cancel, shares of what is left would be wild.
        if means.kinds.get(at, "flag") == "flag" and 0 < np.abs(totals).sum() <= 2 * total:
            found |= {"total": total, "totals": np.where(is_known, totals[positions], 0)}
    return found


def _is_code(column: str, statistics: ClusterStatistics, at: int) -> bool:
    """Return whether a numeric column holds codes, such as classes or postcodes, whose sum means nothing."""
    values, words = statistics.strata.block.numeric[:, at], words_of(column)
    values = np.unique(values[~np.isnan(values)])
    is_flag = np.isin(values, (0, 1)).all()
    if is_flag or (values % 1).any() or _COUNT_WORDS.intersection(words):
        return False
    is_numbering = len(values) <= _MAX_CODES and np.ptp(values) < _MAX_CODES
    return bool(is_numbering or _CODE_WORDS.intersection(words[-1:]))


def medians_by_label(profile: ColumnProfile, column: int, count: int) -> Array:
    """Return the medians of `count` clusters in a column, NaN where unknown, and last that of all rows."""
    medians = np.full(count + 1, np.nan)
    labels = np.append(profile.statistics.labels[profile.clusters], count)
    medians[labels] = profile.medians[:, np.searchsorted(profile.columns, column)]
    return medians


def shares_of(own: Record) -> list[float | None]:
    """Return each cluster's share of a feature's total."""
    return [None if total is None else total / own["total"] for total in own["totals"]]


# The described columns, as the page and the printed summary show them.


def described_in(data: Record) -> list[Record]:
    """Return the described features. They keep their medians only where those are what a reader wants."""
    return [
        own | {"medians": own["medians"] if own["is_skewed"] or own["kind"] == "date" else None}
        for own in data["profiles"]["features"]
        if own["is_described"]
    ]


def leading_amount(data: Record) -> tuple[str, dict[int, float | None]] | None:
    """Return the first described amount whose total is spread unevenly, and each cluster's share of it."""
    for own in described_in(data):
        if own["totals"] and own["kind"] == "number":
            shares = dict(zip(data["profiles"]["clusters"], shares_of(own), strict=True))
            if any(
                abs((shares.get(each["number"]) or 0) - each["share"]) > _UNEVEN for each in data["clusters"]
            ):
                return own["column"], shares
    return None


def described_heat(data: Record) -> Record | None:
    """Return the described columns in the form of the heat map, or None if there are none."""
    features, clusters = described_in(data), data["profiles"]["clusters"]
    if not features or not clusters:
        return None
    fractions = {
        each["number"]: each["share"] for each in data["clusters"][:_SHOWN_CLUSTERS] + noise_in(data)
    }
    shown = [at for at, cluster in enumerate(clusters) if cluster in fractions]
    sizes = [fractions[clusters[at]] for at in shown]

    def share_row(column: str, shares: Sequence[float | None]) -> Record:
        ratios = (max(share or 0, 1e-9) / max(size, 1e-9) for share, size in zip(shares, sizes, strict=True))
        effects = [
            0 if share is None else math.log2(ratio) for share, ratio in zip(shares, ratios, strict=True)
        ]
        known = {"column": column, "category": None, "kind": "share", "overall": 1}
        return known | {"values": shares, "effects": effects}

    rows = [share_row("", sizes)]
    for own in _commonest(features):
        lists = ("values", "effects", "medians")
        rows.append(own | {key: own[key] and [own[key][at] for at in shown] for key in lists})
        if own["totals"] and own["kind"] == "number":
            shares = shares_of(own)
            rows.append(share_row(own["column"], [shares[at] for at in shown]))
    rows = [row | {"explained": None} for row in rows]
    return {"clusters": [clusters[at] for at in shown], "features": rows[:_SHOWN_FEATURES], "of": len(rows)}


def _commonest(features: list[Record]) -> Iterator[Record]:
    """Yield the numeric features, and the commonest categories of each categorical column."""
    for column in dict.fromkeys(own["column"] for own in features):
        of_column = [own for own in features if own["column"] == column]
        commonest = np.argsort([-own["overall"] for own in of_column], kind="stable")
        yield from (of_column[at] for at in sorted(commonest[:_SHOWN_CATEGORIES]))


def described_facts(data: Record) -> dict[int, list[tuple[str, str, str]]]:
    """Return each cluster's facts in the first described columns: a label, its figure and the overall one."""
    features = described_in(data)
    columns = list(dict.fromkeys(own["column"] for own in features))[:_CARD_COLUMNS]
    groups = [[own for own in features if own["column"] == column] for column in columns]
    return {
        cluster: [fact for group in groups for fact in _facts(group, at)]
        for at, cluster in enumerate(data["profiles"]["clusters"])
    }


def _facts(of_column: list[Record], at: int) -> Iterator[tuple[str, str, str]]:
    """Yield a cluster's figures in one column. Of categories, show one that stands out, or the commonest."""
    own = max(of_column, key=lambda each: (each["values"][at] or 0) - (each["overall"] or 0))
    if (own["values"][at] or 0) - (own["overall"] or 0) < _EXCESS:
        own = max(of_column, key=lambda each: each["values"][at] or 0)
    if own["values"][at] is None:
        return
    if own["medians"]:
        yield f"{feature(own)}, median", figure(own, own["medians"][at]), figure(own, own["overall_median"])
    else:
        label = feature(own) + ": yes" * (own["kind"] == "flag")
        yield label, figure(own, own["values"][at]), figure(own, own["overall"])
    if own["totals"] and own["kind"] == "number":
        yield f"{feature(own)}, share of the total", percent(own["totals"][at] / own["total"]), ""


# The table for a spreadsheet.


class ProfileTable(NamedTuple):
    """This table has a row for each cluster, one for any noise, and last one for all. A cell may be None."""

    header: list[str]
    kinds: list[str]  # of each column: "text", "count", "percent" (a fraction), "number" or "date"
    rows: list[list[Any]]

    def with_new_sizes(self, sizes: Mapping[int, int]) -> "ProfileTable":
        """Return the table with the counts of other rows, which are given by label, before the fit's."""
        counts = [sizes.get(row[0], 0) for row in self.rows[:-1]]
        counts.append(sum(counts))
        names = [f"{NOISE_NAME}, or no values" if row[0] == NOISE else row[1] for row in self.rows]
        return ProfileTable(
            [*self.header[:4], "rows in the fit", "share in the fit", *self.header[4:]],
            [*self.kinds[:4], *self.kinds[2:]],
            [
                [row[0], title, count, count / (counts[-1] or 1), *row[2:]]
                for row, title, count in zip(self.rows, names, counts, strict=True)
            ],
        )


def table_of(data: Record, names: Sequence[str]) -> ProfileTable:
    """Return the profiles of the report data as a table, with these names for the clusters."""
    total, cards = n_described(data), {cluster["number"]: cluster for cluster in data["clusters"]}
    header = ["cluster", "name", "rows", "share of rows", "what sets it apart"]
    kinds = ["count", "text", "count", "percent", "text"]
    rows: list[list[Any]] = [
        [at, names[at], size, size / (total or 1), headline(cards[at]) if at in cards else None]
        for at, size in enumerate(data["sizes"])
    ]
    rows += [
        [NOISE, NOISE_NAME, each["rows"], each["rows"] / total, headline(each)] for each in noise_in(data)
    ]
    rows.append([None, "All rows", total, 1.0, None])
    for title, texts in _text_columns(data):
        header.append(title)
        kinds.append("text")
        for row in rows:
            row.append(texts.get(row[0]))
    listed = [*data["profiles"]["clusters"], None]
    for own in sorted(data["profiles"]["features"], key=lambda each: not each["is_described"]):
        for title, kind, values in _columns(own):
            header.append(title)
            kinds.append(kind)
            cells = dict(zip(listed, map(date_of, values) if kind == "date" else values, strict=True))
            for row in rows:
                row.append(cells.get(row[0]))
    return ProfileTable(header, kinds, rows)


def _text_columns(data: Record) -> Iterator[tuple[str, dict[int, str]]]:
    """Yield the title and each cluster's cell, for the columns of terms and of typical documents."""
    clusters = {own["number"]: own for own in data["clusters"] if "terms" in own}
    if clusters:
        yield (
            "terms",
            {at: ", ".join(name(each["term"]) for each in own["terms"]) for at, own in clusters.items()},
        )
    for rank in range(max((len(own["documents"]) for own in clusters.values()), default=0)):
        texts = {
            at: each["text"] for at, own in clusters.items() for each in own["documents"][rank : rank + 1]
        }
        yield f"typical document {rank + 1}", {at: name(text, len(text)) for at, text in texts.items()}


def _columns(own: Record) -> Iterator[tuple[str, str, list[Any]]]:
    """Yield the title, the kind and the cells of each column that a feature gives to the table."""
    title, kind = feature(own, 200), "date" if own["kind"] == "date" else "number"
    if own["is_mode"]:
        yield title, "text", [*("chiefly" if value else None for value in own["values"]), None]
    elif is_fraction(own):
        yield title + ": yes" * (own["kind"] == "flag"), "percent", [*own["values"], own["overall"]]
    else:
        yield f"{title}, mean", kind, [*own["values"], own["overall"]]
    if own["medians"]:
        yield f"{title}, median", kind, [*own["medians"], own["overall_median"]]
    if own["totals"]:
        yield f"{name(own['column'], 200)}, share of the total", "percent", [*shares_of(own), 1.0]
