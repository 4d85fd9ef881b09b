"""A table in the report of what each cluster has learnt about each column."""

from collections.abc import Sequence

import numpy as np

from dclust.engine.block import Array
from dclust.report.hiding import FEWEST_ROWS
from dclust.report.sections import Section
from dclust.report.wording import name, number

MOST_CLUSTERS, MOST_COLUMNS = 12, 30


def by_column(title: str, text: str, names: Sequence[str], values: Array, sizes: Array) -> Section:
    """`values` is clusters x names."""
    clusters = np.sort(np.argsort(-sizes, kind="stable")[:MOST_CLUSTERS])
    table = [["cluster", *map(str, clusters)]]
    for column, own in zip(names[:MOST_COLUMNS], values[clusters].T, strict=False):
        table.append([name(column), *map(number, own.tolist())])
    text += f" These are the {MOST_CLUSTERS} largest clusters." * (len(sizes) > MOST_CLUSTERS)
    text += f" Only the first {MOST_COLUMNS} of {len(names):,} lines are shown." * (len(names) > MOST_COLUMNS)
    return Section(title, text, table, shows_rows=bool((sizes[clusters] < FEWEST_ROWS).any()))
