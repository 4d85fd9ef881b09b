"""The features that set a cluster apart, and those that the heat map shows."""

from typing import Any

import numpy as np

from dclust.engine.block import Array
from dclust.report.means import Means

MOST_TRAITS = 5
FEW_COLUMNS = 3  # with no more, a middling value also tells where a cluster is
LEAST_EFFECT = 0.35  # against the other rows
HEAT_FEATURES = 24
HEAT_CATEGORIES = 4  # of one column
_ABSENCE = 0.4  # what a cluster lacks says less than what it has


def traits_of(means: Means, cluster: int) -> list[dict[str, Any]]:
    """The strongest first, and one for a column at most."""
    effects, width = means.effects[cluster], means.space.n_numeric
    strengths = np.abs(effects)
    strengths[width:][effects[width:] < 0] *= 0 if means.is_modal else _ABSENCE
    # A large cluster is itself most of the overall mean.
    is_telling = strengths > LEAST_EFFECT * max(1 - means.shares[cluster], 1e-6)
    if means.space.n_columns <= FEW_COLUMNS and np.count_nonzero(means.rows) > 1:
        is_telling[:width] = means.spreads > 0
        if width == means.space.n_columns:  # coordinates read best in one order
            strengths = np.ones(width)
    return [
        means.feature(at)
        | {
            "value": float(means.points[cluster, at]),
            "effect": float(effects[at]),
            "deviation": None if means.deviations is None or at >= width else means.deviations[cluster, at],
            "is_mode": means.is_modal and at >= width,
        }
        for at in _strongest(means, np.where(is_telling, strengths + 1, 0), MOST_TRAITS, 1)
    ]


def heat_of(means: Means, clusters: Array) -> dict[str, Any]:
    """The features that differ most among these clusters, in the order of their columns."""
    effects = means.effects[clusters]
    # Small clusters count for more than their rows, or what marks them would never be shown.
    strengths = np.sqrt(means.shares[clusters]) @ effects**2
    for columns in means.space.share_columns:
        strengths[columns.stop - 1] = 0
        if columns.stop - columns.start == 3:  # of two categories, one tells all
            strengths[columns.start] = 0
    offsets = means.points - means.overall
    between = means.shares @ np.square(offsets, out=offsets)
    explained = between / np.where(means.variances > 0, means.variances, np.inf)
    features = [
        means.feature(at)
        | {
            "values": means.points[clusters, at],
            "effects": effects[:, at].round(2),
            "is_mode": means.is_modal and at >= means.space.n_numeric,
            "explained": None if means.deviations is None else min(float(explained[at]), 1),
        }
        for at in sorted(_strongest(means, strengths, HEAT_FEATURES, HEAT_CATEGORIES))
    ]
    return {"clusters": clusters, "features": features, "of": int(np.count_nonzero(strengths))}


def _strongest(means: Means, strengths: Array, count: int, most_of_a_column: int) -> list[int]:
    chosen: list[int] = []
    taken = np.zeros(means.space.n_columns, int)
    order = np.argsort(-strengths.round(9), kind="stable")[: np.count_nonzero(strengths)]
    available = np.minimum(np.bincount(means.column_of[order]), most_of_a_column).sum()
    count = min(count, int(available))  # so that the loop does not go through all of a column's categories
    for at in order:
        taken[means.column_of[at]] += 1
        if taken[means.column_of[at]] <= most_of_a_column:
            chosen.append(int(at))
        if len(chosen) == count:
            break
    return chosen
