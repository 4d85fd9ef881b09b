"""Spreadsheets: .xlsx, and the other formats that calamine reads."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ExpatError

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dclust.data.options import listed, no_such, quoted
from dclust.data.tables.batch import Batch, Part, Request, part_rows, rows_from
from dclust.data.tables.cells import from_objects, text_of
from dclust.data.tables.names import matches
from dclust.data.tables.sources.file import FileSource
from dclust.data.tables.sources.footnotes import MAX_NOTE_BYTES, MAX_NOTE_LINES, find_notes, notice_of_notes
from dclust.data.tables.sources.layout import Layout, find_layout
from dclust.data.tables.sources.rows import SAMPLE_ROWS, Row
from dclust.data.tables.sources.stray_cells import Cleared, without_stray_cells
from dclust.data.tables.sources.tidying import tidied
from dclust.errors import InputError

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


@dataclass
class WorkbookSource(FileSource):
    def parts(self, request: Request) -> Iterator[Part]:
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
        self.details["header"] = layout.header_row and layout.header_row.line
        for notice in layout.notices:
            self.note(notice)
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
        numbered = list(enumerate(rows, line))[-n_last:]
        tail = [Row(at, at + 1, [text_of(value) or "" for value in values]) for at, values in numbered]
        tail = [row for row in tail if row.filled]
        notes = find_notes(tail, layout.profile) if layout.profile else []
        if not notes:
            return rows
        self.note(notice_of_notes(notes))
        return rows[: tail[-len(notes) - 1].next_line - line]

    def _batch(self, layout: Layout, rows: list[list[Any]], line: int, *, last: bool) -> Batch:
        by_column = islice(zip(*rows, strict=True), layout.width)
        columns = [from_objects([None if value == "" else value for value in values]) for values in by_column]
        batch = Batch(layout.header, columns, len(rows), rows_from(self.place, line - 1))
        return tidied(batch, layout, first=line == layout.first_line, last=last)

    def _load(self) -> CalamineSheet:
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
        """Load a sheet without its stray cells, and return it with the notice of those."""
        cleared = without_stray_cells(whole.stream, name, self.place)
        if cleared.notices:
            book = _opened(cleared)
        return book.get_sheet_by_name(name), (whole.notices | cleared.notices).get(name)

    def _choose(self, whole: Cleared) -> tuple[CalamineSheet, str | None]:
        book = _opened(whole)
        load = partial(self._sheet, whole, book)
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in sheets]
        asked = self.options.sheet or self.options.habits.sheet
        if asked is not None:
            found = matches([asked], names).get(asked)
            if found is None and asked.isdecimal() and 1 <= int(asked) <= len(names):
                found = names[int(asked) - 1]
            if found is not None:
                return load(found)
            if self.options.sheet:
                raise no_such("sheet", asked, names, self.place)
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
