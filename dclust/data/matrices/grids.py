"""A dense matrix in a table. Its shape, not its values, says whether it has names above it and beside it."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pyarrow import types

from dclust.data.matrices.cells import CellReader, first_row, texts_of
from dclust.data.matrices.matrix import Limits, check_shape
from dclust.data.matrices.naming import Named, aligned
from dclust.data.tables.batch import Batch
from dclust.data.tables.cells import from_objects, is_numeric
from dclust.data.tables.spellings import Missing, is_number
from dclust.engine.block import Array
from dclust.errors import InputError

_INDEX = "__index_level_0__"  # as pandas stores one in Parquet


class _Grid(NamedTuple):
    """The first row and column stay text until it is known whether they are names."""

    header: Sequence[str]  # if the source has one of its own
    top: list[str]  # the first row, its corner included
    side: list[str]  # the first column, its corner included
    rest: Array


def read_grid(reader: CellReader, limits: Limits, place: str, *, may_have_header: bool) -> Named:
    header, top, side, rest = grid = _read(reader, limits, place)
    n_rows, width = len(side), len(top)
    has_top = may_have_header and not header and _top_is_names(grid)
    has_side = _side_is_names(grid, has_top)
    notices = [
        f"{place}: the first {line} is read as the entities' names."
        for line, cells in (("row", top[has_side:] * has_top), ("column", side[has_top:] * has_side))
        if cells and not _are_words(cells) and not (has_side and (header or has_top) and _may_be_names(cells))
    ]
    hint = "; an edge list needs the header source,target" if width <= 3 else "; check --header"
    check_shape((n_rows - has_top, width - has_side), place, hint)
    limits.check(n_rows - has_top, place, is_sparse=False)

    def numbers(texts: list[str]) -> Array:
        return reader.numbers([from_objects([text or None for text in texts])], lambda _: place)[:, 0]

    values = rest
    if not (has_top and has_side):
        values = np.empty((n_rows - has_top,) * 2)
        values[1 - has_top :, 1 - has_side :] = rest
        if not has_top:
            values[0] = numbers(top[has_side:])
        if not has_side:
            values[:, 0] = numbers(side[has_top:])
    if again := reader.corrected():
        return read_grid(again, limits, place, may_have_header=may_have_header)
    above = (header or top * has_top)[has_side:]
    return aligned(Named(values, (), (*reader.notices, *notices)), side[has_top:] * has_side, above, place)


def _top_is_names(grid: _Grid) -> bool:
    (corner, *others), n_rows, width = grid.top, len(grid.side), len(grid.top)
    if _are_words(others) or (n_rows == width + 1 and _may_be_names(grid.top)):
        return True
    is_free = not corner or (n_rows == width and _are_words([corner]))
    return is_free and n_rows > 1 and _may_be_names(others)


def _side_is_names(grid: _Grid, has_top: bool) -> bool:
    has_room = len(grid.top) == len(grid.side) - has_top + 1
    is_headed = bool(grid.header) or has_top
    return _are_words(grid.side[has_top:]) or (has_room and (is_headed or _may_be_names(grid.side)))


def _read(reader: CellReader, limits: Limits, place: str) -> _Grid:
    header: Sequence[str] = ()
    top, side, rest, order = list[str](), list[str](), np.empty((0, 0)), list[int]()
    for batch in reader.batches():
        skipped = int(not top)
        if skipped:
            order = _order_of_columns(batch)
            if len(order) - 1 > limits.dense:
                limits.check(len(order) - _starts_with_names(batch, order), place, is_sparse=False)
            cells = first_row(batch)
            top, header = [cells[at] for at in order], _header(batch, order)
            rest = np.empty((len(order), len(order) - 1))
        first = max(len(side) - 1, 0)
        side += texts_of(batch.columns[order[0]])
        if len(side) - 1 <= len(rest) and len(order) > 1 and batch.n_rows > skipped:  # else it is not square
            columns = [batch.columns[at][skipped:] for at in order[1:]]
            rest[first : len(side) - 1] = reader.numbers(columns, _below(batch, skipped))
    if not top:
        raise InputError(f"{place}: there are no rows; check that this is the right file, and whole")
    return _Grid(header, top, side, rest[: len(side) - 1])


def _below(batch: Batch, skipped: int) -> Callable[[int], str]:
    return lambda row: batch.where(row + skipped)


def _order_of_columns(batch: Batch) -> list[int]:
    """With a typed table's names first, and without the empty columns that trailing separators make."""
    names, order = batch.header.names, list(range(len(batch.columns)))
    unnamed = batch.header.unlabelled if batch.header.named else names
    while len(order) > 1 and names[order[-1]] in unnamed and not any(texts_of(batch.columns[order[-1]])):
        order.pop()
    kinds = [batch.columns[at].type for at in order]
    texts = [at for at in order if not (is_numeric(kinds[at]) or types.is_boolean(kinds[at]))]
    first = texts[0] if len(texts) == 1 and batch.header.named else 0
    first = names.index(_INDEX) if _INDEX in names else first
    return [first, *order[:first], *order[first + 1 :]]


def _header(batch: Batch, order: list[int]) -> list[str]:
    return [batch.header.names[at] for at in order] if batch.header.named else []


def _starts_with_names(batch: Batch, order: list[int]) -> bool:
    return not all(map(is_number, texts_of(batch.columns[order[0]])))


def _are_words(cells: Sequence[str]) -> bool:
    """Most of them, so that one slip among numbers is told as such."""
    missing = Missing.of(())
    return 2 * sum(not (is_number(cell) or missing.covers(cell)) for cell in cells) > len(cells)


def _may_be_names(cells: Sequence[str]) -> bool:
    is_measured = any(is_number(cell) and not re.fullmatch(r"\d+([.,]0)?", cell) for cell in cells)
    return len(set(cells)) == len(cells) and not is_measured
