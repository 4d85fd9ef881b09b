"""The evidence of a run, from what its last passes found in the rows."""

from typing import Any

import numpy as np

from dclust.engine.block import Array, Block
from dclust.metrics.interpretation.firmness import thinned
from dclust.metrics.interpretation.names import Reading
from dclust.metrics.interpretation.portrait import Portrait
from dclust.metrics.interpretation.survey import Survey
from dclust.report.evidence import OF_ROWS, Record, evidence_of
from dclust.report.hiding import FEWEST_ROWS
from dclust.report.means import Means, Names
from dclust.report.pictures import Canvas, canvas_of
from dclust.report.projection import map_rows
from dclust.report.wording import LONGEST_NAME, category

EXAMPLE_COLUMNS = 12
LISTED_GAPS = 40
_LEAST_MAP_ROWS = 8, 30  # of a small cluster, where there are many clusters and where there are few


def evidence_of_portrait(portrait: Portrait, reading: Reading, sizes: Array) -> Record:
    """`sizes` count the rows of no weight too, which the portrait leaves out."""
    survey, record = portrait.survey, portrait.record(reading)
    means = _means(survey, Names(tuple(reading.numeric), dict(reading.categories)), sizes)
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
    gappy = np.argsort(-survey.gaps, kind="stable")[: min(np.count_nonzero(survey.gaps), LISTED_GAPS)]
    gaps = [{"column": means.names.columns[at], "share": float(survey.gaps[at])} for at in gappy]
    return evidence | {"saw_rows": True, "gaps": gaps}


def _means(survey: Survey, names: Names, sizes: Array) -> Means:
    parts, width = survey.parts, survey.space.n_numeric

    def by_label(values: Array, otherwise: Array | float) -> Array:
        if len(values) == len(sizes) and not np.isnan(values).any():
            return values
        every = np.full((len(sizes), *values.shape[1:]), np.nan)
        every[survey.labels] = values
        return np.where(np.isnan(every), otherwise, every)

    overall, spreads = np.nan_to_num(parts.mean), np.nan_to_num(parts.deviation[:width])
    weights, points = by_label(survey.partition.clusters.sizes, 0), by_label(parts.means, overall)
    return Means(names, survey.space, sizes, weights, points, overall, spreads, by_label(parts.deviations, 0))


def _rare_categories(means: Means) -> list[str]:
    counts = np.rint(means.overall * means.rows.sum())
    return [
        category(value)[:LONGEST_NAME]
        for values, columns in zip(means.names.categories.values(), means.space.share_columns, strict=True)
        for value, count in zip(values, counts[columns], strict=False)
        if count < FEWEST_ROWS
    ]


def _conditions(told: Record) -> list[str]:
    """Of a rule, a tree or a branch."""
    branches = [told["root"]] if "root" in told else told.get("children", [])
    own = told.get("text") or told.get("condition") or ""
    return [own, *(text for branch in branches for text in _conditions(branch))]


def _sample(survey: Survey, clusters: Array) -> Block:
    """In a random order."""
    strata, total = survey.strata, map_rows(len(survey.parts.mean))
    rows = thinned(strata, clusters, total, np.clip(total // 2 // len(clusters), *_LEAST_MAP_ROWS))
    block = strata.block.take(rows[np.argsort(-strata.priorities[rows], kind="stable")])
    return block.labelled(survey.labels[block.own_labels])


def _examples(rows: Record, at: int, traits: list[Record], names: Names, canvas: Canvas | None) -> Record:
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
