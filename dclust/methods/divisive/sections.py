"""The report's tables of a least-squares tree: its splits, and the rules of conceptual clusters."""

from collections.abc import Sequence

import numpy as np

from dclust.engine.block import Array
from dclust.methods.hierarchy.tree import Tree
from dclust.report.hiding import FEWEST_ROWS
from dclust.report.sections import Section
from dclust.report.wording import name, percent, series

MOST_LINES = 40
LEADING_COLUMNS, LEAST_PART = 3, 0.1  # of a split's gain


def splits_section(tree: Tree, sizes: Array, column_gains: Array, columns: Sequence[str]) -> Section:
    """Of the first splits, as many as `column_gains` has. `sizes` are the leaves'."""
    node_sizes, total = tree.folded(np.add, sizes), tree.heights[-1] or 1
    explained = np.cumsum(column_gains.sum(axis=1)) / total
    table = [["clusters", "rows on each side", "scatter explained", "so far", "chiefly by"]]
    for split, gains in enumerate(column_gains[:MOST_LINES]):
        parts = gains / (gains.sum() or 1)
        leading = np.argsort(-parts, kind="stable")[:LEADING_COLUMNS]
        named = [at for at in leading if parts[at] >= LEAST_PART] or leading[:1]
        sides = series([f"{size:,}" for size in node_sizes[tree.children[-1 - split]]])
        by = ", ".join(f"{name(columns[at])} ({percent(parts[at])})" for at in named)
        table.append([str(split + 2), sides, percent(gains.sum() / total), percent(explained[split]), by])
    text = "Each split made one cluster more, and explained this share of the scatter of all rows."
    return Section("Splits", text + _shortened(len(column_gains)), table)


def rules_section(rules: Sequence[str], sizes: Array) -> Section:
    shown = np.sort(np.argsort(-sizes, kind="stable")[:MOST_LINES]).tolist()
    table = [["cluster", "rows", "rule"], *([str(at), f"{sizes[at]:,}", rules[at]] for at in shown)]
    text = "These conditions define the clusters: a row is in the one whose rule it meets."
    text += _shortened(len(rules), "largest")
    return Section("Defining rules", text, table, shows_rows=bool((sizes < FEWEST_ROWS).any()))


def _shortened(count: int, which: str = "first") -> str:
    return f" Only the {which} {MOST_LINES} of {count:,} are shown." * (count > MOST_LINES)
