"""Rows of a text file or a sheet that are not data: empty ones, repeated headers and a closing total."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from dclust.data.options import quoted
from dclust.data.tables.batch import Batch, Cells
from dclust.data.tables.cells import as_floats, as_mask, as_text, is_numeric, is_text, trimmed
from dclust.data.tables.names import PADDING
from dclust.data.tables.numbers import dressed_numbers
from dclust.data.tables.sources.layout import Layout
from dclust.engine.block import Array

_TOTAL = re.compile(r"(?i)(grand |overall )?(totals?|sum|summe|gesamt|totale?|totaal|итого|合计|合計):?")


def tidied(batch: Batch, layout: Layout, *, first: bool, last: bool) -> Batch:
    empty = _rows_equal_to(batch, [""] * layout.width)
    dropped = empty
    if layout.header_row and len(names := layout.header_row.cells) == layout.width:
        repeats = _rows_equal_to(batch, [name.strip(PADDING) for name in names])
        if 0 < len(repeats) < batch.n_rows - len(empty) and _holds_only_tick_boxes(batch, names):
            repeats = repeats[:0]
        dropped = np.union1d(empty, repeats)
        if len(repeats):
            others = f", and {len(repeats) - 1:,} more below it" if len(repeats) > 1 else ""
            notice = f"{batch.where(int(repeats[0]))}: skipped a repetition of the header{others}."
            batch = replace(batch, notices=(*batch.notices, notice))
    if len(dropped):
        batch = replace(_without(batch, dropped), empty_rows=batch.empty_rows + len(empty))
    if last and batch.n_rows > 1 and (label := _total_label(batch, whole=first)):
        row = batch.n_rows - 1
        notice = f"{batch.where(row)}: skipped the row {quoted(label)}, which sums the others."
        batch = replace(_without(batch, np.array([row])), notices=(*batch.notices, notice))
    return batch


def _holds_only_tick_boxes(batch: Batch, names: list[str]) -> bool:
    """Tell whether each cell is empty or its column's name, so that a row like the header is an answer."""
    return all(
        set(trimmed(as_text(cells)).unique().to_pylist()) <= {name.strip(PADDING), "", None}
        for cells, name in zip(batch.columns, names, strict=True)
    )


def _rows_equal_to(batch: Batch, texts: list[str]) -> Array:
    rows = None
    for cells, text in zip(batch.columns, texts, strict=True):
        left = cells if rows is None else cells.take(rows)
        if is_text(left.type):
            equal = as_mask(pc.equal(trimmed(left).fill_null(""), text))
        else:
            equal = as_mask(left.is_null()) & (text == "")
        rows = np.flatnonzero(equal) if rows is None else rows[equal]
        if not len(rows):
            break
    return np.empty(0, np.int64) if rows is None else rows


def _without(batch: Batch, rows: Array) -> Batch:
    kept = np.delete(np.arange(batch.n_rows), rows)
    where: Callable[[int], str] = batch.where
    columns = [cells.take(kept) for cells in batch.columns]
    return replace(batch, columns=columns, n_rows=len(kept), where=lambda row: where(int(kept[row])))


def _total_label(batch: Batch, *, whole: bool) -> str | None:
    """The label of the last row, if both it and its numbers say that it is a total."""
    cells = (as_text(column[-1:])[0].as_py() or "" for column in batch.columns[:50])
    label = next((cell.strip() for cell in cells if _TOTAL.fullmatch(cell.strip())), None)
    return label if label and any(_ends_in_sum(column, whole) for column in batch.columns[:50]) else None


def _ends_in_sum(cells: Cells, whole: bool) -> bool:
    if is_numeric(cells.type):
        values = as_floats(cells)
    else:
        values = dressed_numbers(trimmed(as_text(cells)), None, with_units=True).values
    total, claimed = np.nansum(values[:-1]), values[-1]
    if not whole:  # earlier blocks hold the rest of the sum
        return bool(claimed >= total > 0)
    return bool(total != 0 and abs(claimed - total) <= 0.005 * abs(total))
