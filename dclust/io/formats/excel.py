"""This reader takes .xlsx files, and the other spreadsheets that calamine reads.

`WorkbookSource` chooses a sheet, and finds its header and its notes by the same rules as for text.

The rest of the module removes stray cells, which lie far from a sheet's table, before the sheet is loaded.
calamine holds a sheet as one rectangle of 32 bytes a cell, so a single cell in a far corner would take
gigabytes. The files themselves list only the cells that are filled, so they are searched directly.
"""

import io
import re
import struct
import zipfile
import zlib
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from typing import IO, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import ParseError
from xml.parsers import expat
from xml.parsers.expat import ExpatError

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dclust.data.options import listed, no_such, quoted
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.formats.header_names import SAMPLE_ROWS, Row
from dclust.io.formats.layout import (
    MAX_NOTE_BYTES,
    MAX_NOTE_LINES,
    Layout,
    find_layout,
    line_after_data,
    without_extra_rows,
)
from dclust.io.formats.streams import FileSource
from dclust.io.tables.batch import (
    MAX_SHEET_CELLS,
    MAX_SPARSE_SHEET_CELLS,
    Batch,
    Part,
    ReadRequest,
    part_rows,
    rows_from,
)
from dclust.io.tables.cells import from_objects, text_of
from dclust.io.text import matches

_SMALL_AREA = 10**6  # a rectangle of this many cells is loaded as it is
_MAX_STRAY_CELLS = 100
_MIN_EMPTY_ROWS, _MIN_EMPTY_COLUMNS = 1000, 20  # between the table and a stray cell
_BYTES_PER_CELL = 40  # of a sheet's XML, roughly
# The types of records in an .xlsb file.
_ROW, _SHEET, _FILLED_CELLS = 0, 156, frozenset([*range(2, 12), 62])

# For each sheet, six integers for each block of filled cells: its first row and the row after its last,
# counted from 0; likewise its columns; and the start and end of its bytes.
Blocks = dict[str, "array[int]"]

# What the libraries, and the searches below, raise for a damaged workbook.
_DAMAGE = (
    CalamineError,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    ExpatError,
    ParseError,
    struct.error,
    LookupError,
    ValueError,
    OverflowError,
)


@dataclass(frozen=True)
class Cleared:
    """A workbook without its stray cells."""

    stream: IO[bytes]
    notices: dict[str, str] = field(default_factory=dict)  # by sheet


@dataclass
class WorkbookSource(FileSource):
    """One sheet of a workbook."""

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        sheet = self._load()
        self.details |= {"format": "workbook", "sheet": sheet.name}
        if sheet.start is None:
            return
        rows = iter(sheet.iter_rows())  # from the sheet's first row, but its first filled column
        skipped = self.options.header - 1 if isinstance(self.options.header, int) else sheet.start[0]
        head = list(islice(rows, skipped, skipped + SAMPLE_ROWS))
        texts = ([text_of(value) or "" for value in values] for values in head)
        sample = [Row(line, line + 1, cells) for line, cells in enumerate(texts, skipped + 1)]
        layout = find_layout(sample, self.options, request.expected, self.place)
        layout.report_to(self)
        body, line = chain(head[layout.first_line - skipped - 1 :], rows), layout.first_line
        size = part_rows(4 * layout.width)
        n_last = min(MAX_NOTE_LINES, MAX_NOTE_BYTES // max(layout.width, 1) + 1)  # rows that may be notes
        held = list(islice(body, size + n_last)) if layout.width else []
        while held and (following := list(islice(body, size))):
            yield partial(self._batch, layout, held[:size], line, last=False)
            held, line = held[size:] + following, line + size
        if held := self._without_notes(layout, held, line, n_last):
            yield partial(self._batch, layout, held, line, last=True)
        request.advance(self.size)

    def _without_notes(
        self, layout: Layout, rows: list[list[Any]], line: int, n_last: int
    ) -> list[list[Any]]:
        """Return the last rows, which start at `line`, without the notes among the final `n_last`."""
        numbered = list(enumerate(rows, line))[-n_last:]
        tail = [Row(at, at + 1, [text_of(value) or "" for value in values]) for at, values in numbered]
        end = line_after_data(tail, layout, self)
        return rows if end is None else rows[: end - line]

    def _batch(self, layout: Layout, rows: list[list[Any]], line: int, *, last: bool) -> Batch:
        by_column = islice(zip(*rows, strict=True), layout.width)
        columns = [from_objects([None if value == "" else value for value in values]) for values in by_column]
        batch = Batch(layout.header, columns, len(rows), rows_from(self.place, line - 1))
        return without_extra_rows(batch, layout, first=line == layout.first_line, last=last)

    def _load(self) -> CalamineSheet:
        """Load the sheet that is to be read, and turn any sign of damage into an InputError."""
        with self.payload.open() as stream:
            try:
                sheet, notice = self._choose(without_stray_cells(stream, None, self.place))
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(
                    f"{self.place}: the workbook is damaged or locked ({error}); "
                    "save it again, without a password"
                ) from error
        if notice:
            self.note(notice)
        return sheet

    def _sheet(self, whole: Cleared, book: CalamineWorkbook, name: str) -> tuple[CalamineSheet, str | None]:
        """Load a sheet without its stray cells, and return it with the notice about them, if any."""
        cleared = without_stray_cells(whole.stream, name, self.place)
        if cleared.notices:
            book = _opened(cleared)
        return book.get_sheet_by_name(name), (whole.notices | cleared.notices).get(name)

    def _choose(self, whole: Cleared) -> tuple[CalamineSheet, str | None]:
        """Load the requested sheet, or else the first visible one that holds a table."""
        book = _opened(whole)
        load = partial(self._sheet, whole, book)
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in sheets]
        requested = self.options.sheet or self.options.hints.sheet
        if requested is not None:
            found = matches([requested], names).get(requested)
            if found is None and requested.isdecimal() and 1 <= int(requested) <= len(names):
                found = names[int(requested) - 1]
            if found is not None:
                return load(found)
            if self.options.sheet:
                raise no_such("sheet", requested, names, self.place)
        shown = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible] or names
        if not shown:
            raise InputError(
                f"{self.place}: the workbook has no sheet of cells; check that it is the right file"
            )
        tables = (each for each in map(load, shown) if each[0].height > 1 and each[0].width > 1)
        sheet, notice = next(tables, None) or max(map(load, shown), key=lambda each: each[0].height)
        if others := [name for name in shown if name != sheet.name]:
            self.note(f"read sheet {quoted(sheet.name)}, not {listed(others)}; choose another with --sheet.")
        return sheet, notice


def _opened(cleared: Cleared) -> CalamineWorkbook:
    cleared.stream.seek(0)
    return CalamineWorkbook.from_filelike(cleared.stream)


# Removing stray cells.


def without_stray_cells(stream: IO[bytes], sheet: str | None, place: str) -> Cleared:
    """Return a copy of the workbook without stray cells, or the workbook itself if it has none.

    An .ods file is loaded whole when it is opened, so it is cleared when `sheet` is None. The sheets of .xlsx
    and .xlsb files are loaded and cleared one at a time.
    """
    if not zipfile.is_zipfile(stream):  # an .xls sheet has at most 17 million cells
        return Cleared(stream)
    with zipfile.ZipFile(stream) as archive:
        for entry in archive.infolist():
            _check_area(entry.file_size // _BYTES_PER_CELL, MAX_SHEET_CELLS, place)
        member = _member_of(archive, sheet)
        if member is None or (member.startswith("xl/") and _is_compact(archive, member)):
            return Cleared(stream)
        data = archive.read(member)
        if member.endswith(".bin"):
            sheets = {str(sheet): _binary_blocks(data)}
        else:
            sheets = _XmlScanner(str(sheet)).scan(data)
        strays = {name: _stray_blocks(blocks, place) for name, blocks in sheets.items()}
        if not any(map(len, strays.values())):
            return Cleared(stream)
        bounds = [0, *np.concatenate(list(strays.values()))[:, 4:].ravel().tolist(), len(data)]
        kept = b"".join(data[start:stop] for start, stop in zip(bounds[::2], bounds[1::2], strict=True))
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as cleared:
            for name in dict.fromkeys(archive.namelist()):
                cleared.writestr(name, kept if name == member else archive.read(name))
    return Cleared(copy, {name: _notice(name, blocks) for name, blocks in strays.items() if len(blocks)})


def _stray_blocks(found: "array[int]", place: str) -> Array:
    """Return the few blocks that lie far below or right of the rest. Refuse a sheet that stays too large."""
    blocks = np.frombuffer(found, np.int64).reshape(-1, 6)
    counts = (blocks[:, 1] - blocks[:, 0]).astype(float) * (blocks[:, 3] - blocks[:, 2])
    is_stray = np.zeros(len(blocks), bool)
    if _area(blocks) > max(_SMALL_AREA, 10 * counts.sum()):
        is_stray |= _past_empty_stretch(blocks[:, 0], blocks[:, 1], counts, _MIN_EMPTY_ROWS)
        is_stray |= _past_empty_stretch(blocks[:, 2], blocks[:, 3], counts, _MIN_EMPTY_COLUMNS)
    limit = min(max(MAX_SPARSE_SHEET_CELLS, 1000 * counts.sum()), MAX_SHEET_CELLS)
    _check_area(_area(blocks[~is_stray]), int(limit), place)
    return np.asarray(blocks[is_stray])


def _past_empty_stretch(starts: Array, stops: Array, counts: Array, stretch: int) -> Array:
    """Mark the few blocks that follow at least `stretch` empty rows, or as many empty columns."""
    order = np.argsort(starts, kind="stable")
    empty = starts[order][1:] - np.maximum.accumulate(stops[order])[:-1]
    before = np.cumsum(counts[order])[:-1]
    after = counts.sum() - before
    cuts = starts[order][1:][(empty >= stretch) & (after <= _MAX_STRAY_CELLS) & (after < before)]
    return np.asarray(starts >= cuts[0]) if len(cuts) else np.zeros(len(starts), bool)


def _area(blocks: Array) -> int:
    """Return the number of cells in the smallest rectangle around the blocks."""
    return int(np.ptp(blocks[:, :2])) * int(np.ptp(blocks[:, 2:4])) if len(blocks) else 0


def _check_area(cells: int, limit: int, place: str) -> None:
    if cells > limit:
        raise InputError(
            f"{place}: a sheet spans about {cells:,} cells, and the limit is {limit:,}; "
            "clear stray cells far from the table, or save it as CSV"
        )


def _notice(sheet: str, blocks: Array) -> str:
    cells = [f"{_column_letters(column)}{row + 1}" for row, column in blocks[:, [0, 2]].tolist()]
    plural = "s" * (len(cells) > 1)
    return f"skipped the cell{plural} {listed(cells)} of sheet {quoted(sheet)}, far from the table."


def _column_letters(column: int) -> str:
    return (_column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**at for at, letter in enumerate(letters.upper()[::-1])) - 1


def _member_of(archive: zipfile.ZipFile, sheet: str | None) -> str | None:
    """Return the name of the archive's member that holds the sheet's cells."""
    members = {name.lower(): name for name in archive.namelist()}
    if sheet is None:
        return members.get("content.xml")
    if book := members.get("xl/workbook.xml"):
        links = {
            element.get("name"): link
            for element in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
            for key, link in element.items()
            if key.endswith("}id")
        }
    elif book := members.get("xl/workbook.bin"):
        links = dict(_binary_sheet_links(archive.read(book)))
    else:
        return None
    for element in ElementTree.fromstring(archive.read(members[f"xl/_rels/{book[3:].lower()}.rels"])):
        if element.get("Id") == links.get(sheet):
            return members.get("xl/" + element.get("Target", "").lower().lstrip("/").removeprefix("xl/"))
    return None


def _is_compact(archive: zipfile.ZipFile, member: str) -> bool:
    """Tell quickly whether the cells that an .xlsx sheet names span a rectangle in keeping with its size.

    The dimension that a sheet declares is no guide, since it may be too large or too small.
    """
    if member.endswith(".bin"):
        return False
    rows, columns, tail = 0, 0, b""
    with archive.open(member) as xml:
        while chunk := xml.read(2**20):
            text, tail = tail + chunk, chunk[-32:]
            numbers = set(re.findall(rb"""r=["'][A-Za-z]{0,3}(\d{1,10})["']""", text))
            letters = set(re.findall(rb"""r=["']([A-Za-z]{1,3})\d+["']""", text))
            rows = max([rows, *map(int, numbers)])
            columns = max([columns, *(_column_number(each.decode()) + 1 for each in letters)])
    return 0 < rows * columns <= max(_SMALL_AREA, archive.getinfo(member).file_size // 4)


class _XmlScanner:
    """A parser that finds the filled cells of an .xlsx sheet, or of all sheets of an .ods file."""

    def __init__(self, sheet: str) -> None:
        self._sheet = sheet
        self._found: Blocks = {}
        self._parser = expat.ParserCreate()
        self._rows = self._columns = (0, 0)
        self._depth, self._cell_depth, self._cell_start = 0, -1, 0
        self._is_filled = self._is_closed = False

    def scan(self, data: bytes) -> Blocks:
        """Return the blocks of filled cells in the XML."""
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
        self._parser.Parse(data, True)
        return self._found

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._note_closed_cell()
        self._depth += 1
        name = tag.rpartition(":")[2]
        if self._cell_depth >= 0:
            self._is_filled |= name in ("v", "is")
        elif name == "table":
            self._sheet, self._rows = attributes.get("table:name", ""), (0, 0)
        elif name in ("row", "table-row"):
            first = int(attributes["r"]) - 1 if "r" in attributes else self._rows[1]
            self._rows = first, first + int(attributes.get("table:number-rows-repeated", 1))
            self._columns = 0, 0
        elif name in ("c", "table-cell", "covered-table-cell"):
            first = self._columns[1]
            if reference := re.fullmatch(r"([A-Za-z]+)(\d+)", attributes.get("r", "")):
                first, self._rows = _column_number(reference[1]), (int(reference[2]) - 1, int(reference[2]))
            self._columns = first, first + int(attributes.get("table:number-columns-repeated", 1))
            self._cell_depth, self._cell_start = self._depth, self._parser.CurrentByteIndex
            self._is_filled = any(key.startswith(("office:", "table:formula")) for key in attributes)

    def _end(self, tag: str) -> None:
        self._note_closed_cell()
        if self._depth == self._cell_depth:
            self._cell_depth, self._is_closed = -1, self._is_filled
        self._depth -= 1

    def _note_closed_cell(self) -> None:
        # The parser tells only where tags start, so a cell's bytes end where the next tag starts.
        if self._is_closed:
            block = *self._rows, *self._columns, self._cell_start, self._parser.CurrentByteIndex
            self._found.setdefault(self._sheet, array("q")).extend(block)
            self._is_closed = False


def _binary_blocks(data: bytes) -> "array[int]":
    """Return the blocks of filled cells in an .xlsb sheet."""
    blocks, row = array("q"), 0
    for kind, start, body, stop in _binary_records(data):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", data, body)
        elif kind in _FILLED_CELLS:
            (column,) = struct.unpack_from("<I", data, body)
            blocks.extend((row, row + 1, column, column + 1, start, stop))
    return blocks


def _binary_sheet_links(data: bytes) -> Iterator[tuple[str, str]]:
    """Yield the name of each sheet of an .xlsb workbook, and the identifier of the link to its member."""
    for kind, _, body, stop in _binary_records(data):
        if kind == _SHEET:
            link_end = body + 12 + 2 * max(struct.unpack_from("<i", data, body + 8)[0], 0)
            yield data[link_end + 4 : stop].decode("utf-16le"), data[body + 12 : link_end].decode("utf-16le")


def _binary_records(data: bytes) -> Iterator[tuple[int, int, int, int]]:
    """Yield each record's type, and the offsets of its start, its body and its end."""
    start = 0
    while start < len(data):
        kind, at = _variable_integer(data, start)
        size, body = _variable_integer(data, at)
        yield kind, start, body, body + size
        start = body + size


def _variable_integer(data: bytes, at: int) -> tuple[int, int]:
    """Return an integer of up to four bytes of seven bits each, and the offset after it."""
    value = 0
    for shift in (0, 7, 14, 21):
        value, at = value | (data[at] & 0x7F) << shift, at + 1
        if data[at - 1] < 0x80:
            break
    return value, at
