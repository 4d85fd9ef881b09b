"""This reader takes a precomputed matrix from a table, in any format that holds tables.

The table is either a list of edges, which only its header reveals, or a grid of values. The shape of a grid,
more than its values, says whether it has the entities' names above it and beside it. `read_tables` tells the
two apart. No column's type is inferred, and no column of a grid is left out.
"""

import re
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from scipy import sparse

from dclust.data.matrix import DISSIMILARITIES, MatrixLimits, check_shape
from dclust.data.options import listed, quoted
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.errors import InputError
from dclust.io.columns import Named, aligned
from dclust.io.tables.batch import Batch, Cells, ReadRequest, TableSource
from dclust.io.tables.cells import as_floats, as_mask, as_text, from_objects, is_numeric, trimmed
from dclust.io.tables.decimal_marks import DecimalEvidence
from dclust.io.tables.joining import Joiner
from dclust.io.tables.parsing import ColumnOptions, parse_column
from dclust.io.text import Missing, column_key, is_number, tidy

_ALL = "values"  # the cells of a matrix share their decimal mark, as those of one column do

_ENDS = (["source", "target"], ["from", "to"])

_INDEX = "__index_level_0__"  # as pandas stores one in Parquet


def read_tables(sources: list[TableSource], kind: str, limits: MatrixLimits, place: str) -> Named:
    """Read a matrix from a table, as a list of edges or as a grid.

    The table is first read without a header, since the search for one would take a row such as 0, 1, 2, 3 for
    names.
    """
    given = sources[0].options.header
    plain = [_without_header(source) for source in sources] if given is None else sources
    first: Sequence[str] = ()
    with suppress(InputError):  # rows of two widths: R leaves out the corner
        first = _first_line(plain)
    if not first:
        plain, first = sources, _first_line(sources)
    if ends_in(first):
        return read_edges(CellReader(sources, tuple(first)), kind, limits, place)
    return read_grid(CellReader(plain), limits, place, may_have_header=given != "none")


def _without_header(source: TableSource) -> TableSource:
    twin = replace(source, options=replace(source.options, header="none"))
    twin.size = source.size
    return twin


def _first_line(sources: list[TableSource]) -> Sequence[str]:
    """Return the first source's column names, or its first row if it has no header."""
    with closing(CellReader(sources[:1]).batches()) as batches:
        batch = next(batches, None)
    return () if batch is None else batch.header.names if batch.header.named else first_row(batch)


@dataclass
class CellReader:
    """A reader of a table's cells as names or as numbers, which keeps track of their decimal mark."""

    sources: list[TableSource]
    expected: tuple[str, ...] = ()  # the header, if it is known
    marks: dict[tuple[int, str], str] = field(default_factory=dict)
    _decimals: DecimalEvidence = field(default_factory=DecimalEvidence)
    _file: int = 0
    _notices: list[str] = field(default_factory=list)

    @property
    def notices(self) -> list[str]:
        """The notices of the sources, of their batches and about decimal marks."""
        own = (notice for source in self.sources for notice in source.notices)
        return [*own, *self._notices, *self._decimals.notices.values()]

    def batches(self) -> Generator[Batch, None, None]:
        """Yield the batches that have rows, each with its columns in the table's order."""
        current_progress().begin(
            f"Reading {self.sources[0].place}", sum(each.size for each in self.sources) or None
        )
        joiner = Joiner(self.sources, ReadRequest(self.expected, advance=current_progress().advance))
        for self._file, batch in joiner.batches():
            self._notices += batch.notices
            if not batch.n_rows:
                continue
            if set(batch.header.names) != set(joiner.names):
                raise InputError(f"{batch.where(0)}: the columns change here; give all rows the same ones")
            cells = dict(zip(batch.header.names, batch.columns, strict=True))
            header = replace(batch.header, names=tuple(joiner.names))
            yield replace(batch, header=header, columns=[cells[name] for name in joiner.names])

    def numbers(self, columns: list[Cells], where: Callable[[int], str]) -> Array:
        """Parse columns into an array of rows by columns, with NaN for a missing value."""
        options, n_rows = self.sources[self._file].options, len(columns[0])
        if all(is_numeric(cells.type) for cells in columns):
            joined = pa.array(np.concatenate(list(map(as_floats, columns))))
        else:
            joined = pa.concat_arrays(list(map(as_text, columns)))
        mark = options.decimal or self.marks.get((self._file, _ALL))
        parsed = parse_column(joined, ColumnOptions(as_numbers=True, mark=mark), Missing.of(options.na))
        if parsed.first_word:
            at, word = parsed.first_word
            raise InputError(
                f"{where(at % n_rows)}: {quoted(word)} is not a number; correct it, or check --header and "
                "--decimal"
            )
        self._decimals.add(self._file, _ALL, parsed, lambda at: where(at % n_rows))
        values = parsed.numbers.values if parsed.numbers else np.full(len(joined), np.nan)
        return values.reshape(len(columns), n_rows).T

    def corrected(self) -> "CellReader | None":
        """Return a reader to start again with, if later cells have shown another decimal mark."""
        marks = self._decimals.corrections(self.sources, {_ALL})
        return CellReader(self.sources, self.expected, marks) if marks and not self.marks else None


def texts_of(cells: Cells) -> list[str]:
    """Return the trimmed text of each cell, which is empty for a null."""
    return list(trimmed(as_text(cells)).fill_null("").to_pylist())


def first_row(batch: Batch) -> list[str]:
    """Return the texts of a batch's first row."""
    return [texts_of(cells[:1])[0] for cells in batch.columns]


# A list of edges.


def ends_in(header: Sequence[str]) -> list[int]:
    """Return the positions of an edge list's source and target columns, or an empty list.

    Only the first three names count. Further right, such words may well be the entities of a matrix.
    """
    keys = list(map(column_key, header[:3]))
    return next(([keys.index(end) for end in ends] for ends in _ENDS if set(ends) <= set(keys)), [])


def read_edges(reader: CellReader, kind: str, limits: MatrixLimits, place: str) -> Named:
    """Read an edge list as a symmetric sparse matrix. An edge may be listed once or in both directions."""
    limits.check(0, place, is_sparse=True)
    ends, values, unused = [], [], list[str]()
    for batch in reader.batches():
        valued, unused = _value_column(batch, kind, place)
        ends.append(_ends(batch))
        cells = pa.array(np.ones(batch.n_rows)) if valued is None else batch.columns[valued]
        values.append(reader.numbers([cells], batch.where)[:, 0])
        for row in np.flatnonzero(np.isnan(values[-1]))[:1]:
            raise InputError(
                f"{batch.where(int(row))}: the edge's value is missing; give one, or drop the edge"
            )
    if not ends:
        raise InputError(
            f"{place}: there are no edges; check that this is the right file, and that it is complete"
        )
    if again := reader.corrected():
        return read_edges(again, kind, limits, place)
    names, pairs = _numbered(pa.chunked_array(ends).cast(pa.large_string()).combine_chunks())
    limits.check(len(names), place, is_sparse=True)
    notices = [f"Left out {listed(unused)}: an edge has two ends and one value."] * bool(unused)
    return Named(_graph(names, pairs, np.concatenate(values), place), names, (*reader.notices, *notices))


def _value_column(batch: Batch, kind: str, place: str) -> tuple[int | None, list[str]]:
    """Return the position of the edges' values, if they have any, and the names of the unused columns."""
    names, ends = batch.header.names, ends_in(batch.header.names)
    others = [name for at, name in enumerate(names) if at not in ends and name not in batch.header.unlabeled]
    valued = others if len(others) == 1 else [name for name in others if column_key(name) == "weight"]
    if not valued and (others or kind == DISSIMILARITIES):
        raise InputError(f"{place}: no column holds the edges' {kind}; name one 'weight'")
    position = names.index(valued[0]) if valued else None
    return position, [name for name in others if name not in valued[:1]]


def _ends(batch: Batch) -> Cells:
    """Return the source and the target of each edge in turn, as one array of names."""
    texts = pa.concat_arrays([as_text(batch.columns[at]) for at in ends_in(batch.header.names)])
    texts = trimmed(texts).fill_null("")
    for at in np.flatnonzero(as_mask(pc.equal(texts, "")))[:1]:
        raise InputError(
            f"{batch.where(int(at) % batch.n_rows)}: the edge lacks an end; name both, or drop it"
        )
    return texts.take(np.arange(len(texts)).reshape(2, -1).T.ravel())


def _numbered(ends: Cells) -> tuple[tuple[str, ...], Array]:
    """Return the names of the entities, and the two indices of each edge's ends.

    Entities are numbered as they are first named, or in rising order if all names are whole numbers.
    """
    encoded = ends.dictionary_encode()
    tidied = pa.array(list(map(tidy, encoded.dictionary.to_pylist())), pa.large_string()).dictionary_encode()
    names, numbers = tidied.dictionary, tidied.indices.to_numpy()[encoded.indices.to_numpy()]
    if as_mask(pc.match_substring_regex(names, r"^[0-9]{1,18}$")).all():
        order = np.argsort(names.cast(pa.int64()).to_numpy(), kind="stable")
        names, numbers = names.take(order), np.argsort(order)[numbers]
    return tuple(names.to_pylist()), numbers.reshape(-1, 2).astype(np.int64)


def _graph(names: tuple[str, ...], pairs: Array, values: Array, place: str) -> sparse.csr_array:
    """Build the symmetric matrix of the edges, and refuse an edge that is listed with two values."""
    keys = np.minimum(*pairs.T) * len(names) + np.maximum(*pairs.T)
    keys, first, edge_of = np.unique(keys, return_index=True, return_inverse=True)
    for at in np.flatnonzero(~np.isclose(values, values[first[edge_of]], rtol=1e-6, atol=0))[:1]:
        one, other = (quoted(names[end]) for end in pairs[at])
        raise InputError(
            f"{place}: the matrix is not symmetric: the edge between {one} and {other} has the values "
            f"{values[first[edge_of[at]]]:.9g} and {values[at]:.9g}; list it once, with their mean or sum"
        )
    (lower, upper), values = np.divmod(keys, len(names)), values[first]
    joins = lower != upper
    cells = np.concatenate([lower, upper[joins]]), np.concatenate([upper, lower[joins]])
    return sparse.csr_array((np.concatenate([values, values[joins]]), cells), (len(names),) * 2)


# A grid of values.


class _Grid(NamedTuple):
    """A grid as it was read. Its first row and column stay text until it is known whether they are names."""

    header: Sequence[str]  # if the source has one of its own
    top: list[str]  # the first row, its corner included
    side: list[str]  # the first column, its corner included
    rest: Array


def read_grid(reader: CellReader, limits: MatrixLimits, place: str, *, may_have_header: bool) -> Named:
    """Read a square grid of values as a dense matrix, with the entities' names if it has them."""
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
    """Tell whether the first row holds the entities' names."""
    (corner, *others), n_rows, width = grid.top, len(grid.side), len(grid.top)
    if _are_words(others) or (n_rows == width + 1 and _may_be_names(grid.top)):
        return True
    is_free = not corner or (n_rows == width and _are_words([corner]))
    return is_free and n_rows > 1 and _may_be_names(others)


def _side_is_names(grid: _Grid, has_top: bool) -> bool:
    """Tell whether the first column holds the entities' names."""
    has_room = len(grid.top) == len(grid.side) - has_top + 1
    is_headed = bool(grid.header) or has_top
    return _are_words(grid.side[has_top:]) or (has_room and (is_headed or _may_be_names(grid.side)))


def _read(reader: CellReader, limits: MatrixLimits, place: str) -> _Grid:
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
        raise InputError(
            f"{place}: there are no rows; check that this is the right file, and that it is complete"
        )
    return _Grid(header, top, side, rest[: len(side) - 1])


def _below(batch: Batch, skipped: int) -> Callable[[int], str]:
    return lambda row: batch.where(row + skipped)


def _order_of_columns(batch: Batch) -> list[int]:
    """Return the positions of the columns, with a typed table's column of names first.

    The empty columns that trailing separators make are dropped.
    """
    names, order = batch.header.names, list(range(len(batch.columns)))
    unnamed = batch.header.unlabeled if batch.header.named else names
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
    """Tell whether most cells are words. One typo among numbers then gets an error, and is no name."""
    missing = Missing.of(())
    return 2 * sum(not (is_number(cell) or missing.covers(cell)) for cell in cells) > len(cells)


def _may_be_names(cells: Sequence[str]) -> bool:
    """Tell whether the cells all differ, and none is a fraction or a negative number."""
    is_measured = any(is_number(cell) and not re.fullmatch(r"\d+([.,]0)?", cell) for cell in cells)
    return len(set(cells)) == len(cells) and not is_measured
