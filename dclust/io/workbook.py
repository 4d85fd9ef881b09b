"""An Excel workbook has a sheet of labeled rows and a sheet of the clusters' profiles.

Rows go straight to a temporary file, so memory does not grow with them. Every cell is written with the type
that it has, and so no text can become a formula or a link.
"""

import datetime
import json
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.kept_columns import ArrowTable
from dclust.io.text import FORMULA, words_of

# Excel's limits. One row is the header.
MAX_ROWS, MAX_COLUMNS, MAX_TEXT_LENGTH, MAX_DIGITS = 2**20 - 1, 2**14, 2**15 - 1, 15
CELLS_AT_ONCE = 2**16
MEASURED_ROWS = 1000  # the first ones set each column's width and number format
MIN_WIDTH, MAX_WIDTH = 9, 60  # in characters
LINE_HEIGHT = 15  # in points
ROWS, PROFILES = "Rows", "Profiles"

_FIGURES = (int, float, Decimal, datetime.date)
_FORMULA = re.compile(FORMULA)
_CODE_WORDS = {"id", "key", "code", "no", "nr", "number", "zip", "postcode", "year", "phone", "row", "#"}
_DATE, _TIMESTAMP = "yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss"
_FIRST_DAY = datetime.date(1900, 3, 1)  # Excel miscounts the days before it
_HEADER = {
    "bold": True,
    "font_color": "#FFFFFF",
    "bg_color": "#27496D",
    "valign": "vcenter",
    "text_wrap": True,
}


# A header, the kind of each column (text, count, percent, number or date), and rows: one for each cluster,
# and a last one for all of them.
Profiles = tuple[Sequence[str], Sequence[str], Sequence[Sequence[Any]]]


def check_workbook(n_rows: int, place: str) -> None:
    """Raise InputError unless a workbook of so many rows can be written."""
    if n_rows > MAX_ROWS:
        raise InputError(
            f"{place}: a sheet holds {MAX_ROWS:,} rows below its header, and there are {n_rows:,}; "
            "write .csv or .parquet"
        )
    try:
        import xlsxwriter  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"{place}: writing a workbook needs XlsxWriter; run `pip install xlsxwriter`"
        ) from error


def write_workbook(path: Path, place: str, tables: Iterable[ArrowTable], profiles: Profiles) -> None:
    """Write the rows, and then the profiles. `path` must lie in a temporary folder, which holds the parts."""
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    book = Workbook(path, {"constant_memory": True, "tmpdir": str(path.parent), "use_zip64": True})
    try:
        _write_rows(_Sheet(book, ROWS, place), tables)
        _write_profiles(_Sheet(book, PROFILES, place), profiles)
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None
    finally:
        for sheet in book.worksheets():
            sheet.row_data_fh.close()


class _Sheet:
    """A sheet that is written from top to bottom."""

    def __init__(self, book: Any, name: str, place: str) -> None:
        self.cells, self._book, self._place = book.add_worksheet(name), book, place
        self.n_rows = 0
        self._names: Sequence[str] = ()
        self._styles: dict[frozenset[tuple[str, Any]], Any] = {}
        self._properties: dict[Any, dict[str, Any]] = {}  # of each style

    def style(self, **properties: Any) -> Any:
        """Return the one format that has these properties."""
        if (key := frozenset(properties.items())) not in self._styles:
            self._styles[key] = self._book.add_format(properties)
            self._properties[self._styles[key]] = properties
        return self._styles[key]

    def begin(
        self, names: Sequence[str], widths: Sequence[int], are_texts: Sequence[bool], frozen: int
    ) -> None:
        """Write the header. It stays in view, as do so many columns, and it is repeated on printed pages."""
        if len(names) > MAX_COLUMNS:
            raise InputError(
                f"{self._place}: a sheet holds {MAX_COLUMNS:,} columns, and there are {len(names):,}; "
                "choose some with --keep, or write .parquet"
            )
        self._names = names
        for column, width in enumerate(widths):
            self.cells.set_column(column, column, width)
        self.cells.freeze_panes(1, frozen)
        self.cells.set_landscape()
        self.cells.repeat_rows(0)
        styles = [self.style(**_HEADER, **_aligned(is_text)) for is_text in are_texts]
        self.fit_height(names, widths, 6)
        self.add(names, styles)

    def fit_height(self, values: Sequence[Any], widths: Sequence[int], padding: int) -> None:
        """Make the next row high enough for its texts, when they are wrapped."""
        pairs = (
            (value, width) for value, width in zip(values, widths, strict=True) if isinstance(value, str)
        )
        lines = max((len(textwrap.wrap(value[:1000], width - 4)) for value, width in pairs), default=1)
        self.cells.set_row(self.n_rows, LINE_HEIGHT * min(max(lines, 1), 8) + padding)

    def add(self, values: Sequence[Any], styles: Sequence[Any]) -> None:
        """Write the next row."""
        row, write_number = self.n_rows, self.cells.write_number
        for column, value in enumerate(values):
            kind = type(value)
            if (kind is float or kind is int) and -1e15 < value < 1e15:
                write_number(row, column, value, styles[column])
            elif value is not None:
                self._write(column, value, styles[column])
        self.n_rows += 1

    def _write(self, column: int, value: Any, style: Any) -> None:
        """Write anything but an ordinary number. What Excel would change becomes text."""
        row, cells = self.n_rows, self.cells
        if isinstance(value, bool):
            cells.write_boolean(row, column, value, style)
        elif isinstance(value, float) and math.isfinite(value):
            cells.write_number(row, column, value, style)
        elif isinstance(value, Decimal) and len(value.normalize().as_tuple().digits) <= MAX_DIGITS:
            cells.write_number(row, column, float(value), style)
        elif isinstance(value, datetime.date) and value.toordinal() >= _FIRST_DAY.toordinal():
            naive = value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value
            cells.write_datetime(row, column, naive, style)
        elif not (isinstance(value, float) and math.isnan(value)):
            self._write_text(column, _as_text(value), style)

    def _write_text(self, column: int, text: str, style: Any) -> None:
        if len(text) > MAX_TEXT_LENGTH:
            raise InputError(
                f"{self._place}: a cell holds {MAX_TEXT_LENGTH:,} characters, and row {self.n_rows:,} has "
                f"{len(text):,} in {quoted(self._names[column])}; leave it out with --keep, or write .csv"
            )
        if _FORMULA.match(text):  # the mark keeps it text even after someone has edited the cell
            style = self.style(**self._properties[style], quote_prefix=True)
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for XML
            self.cells.write_rich_string(self.n_rows, column, text[:1], text[1:2], text[2:], style)
        elif text:
            self.cells.write_string(self.n_rows, column, text, style)
        else:
            self.cells.write_blank(self.n_rows, column, None, style)


def _aligned(is_text: bool) -> dict[str, Any]:
    """Return an alignment that keeps neighbors apart, and a header clear of the button of its filter."""
    return {"align": "left", "indent": 1} if is_text else {"align": "right", "indent": 2}


def _as_text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)


def _write_rows(sheet: _Sheet, tables: Iterable[ArrowTable]) -> None:
    styles: list[Any] = []
    for table in tables:
        if not styles:
            first = [_values(column) for column in table.slice(0, MEASURED_ROWS).columns]
            formats = list(map(_number_format, table.column_names, first))
            are_texts = [not any(isinstance(value, _FIGURES) for value in values) for values in first]
            styles = [
                sheet.style(num_format=each or "General", **_aligned(is_text))
                for each, is_text in zip(formats, are_texts, strict=True)
            ]
            # The header needs room for the button of its filter.
            widths = [
                max(_width(values, each), min(len(name), 24) + 7)
                for name, values, each in zip(table.column_names, first, formats, strict=True)
            ]
            sheet.begin(table.column_names, widths, are_texts, frozen=0)
        step = max(CELLS_AT_ONCE // len(styles), 1)
        for start in range(0, len(table), step):
            for values in zip(*map(_values, table.slice(start, step).columns), strict=True):
                sheet.add(values, styles)
    sheet.cells.autofilter(0, 0, sheet.n_rows - 1, len(styles) - 1)


def _values(cells: Any) -> list[Any]:
    """Return Arrow's cells as Python's values."""
    if pa.types.is_floating(cells.type) and cells.type != pa.float64():  # so that 0.1 is not 0.100000001
        cells = pc.cast(cells.cast(pa.float32()), pa.string()).cast(pa.float64())
    elif pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp("us", cells.type.tz), safe=False)
    elif pa.types.is_time(cells.type):
        cells = cells.cast(pa.string())
    try:
        return list(cells.to_pylist())
    except (OverflowError, ValueError):  # a year that Python's dates lack
        return list(cells.cast(pa.string()).to_pylist())


def _write_profiles(sheet: _Sheet, profiles: Profiles) -> None:
    """Write the profiles, with each figure shaded by how it differs from that of all rows."""
    header, kinds, *rows = (row[:MAX_COLUMNS] for row in (*profiles[:2], *profiles[2]))
    columns = list(zip(*rows, strict=True))
    formats = list(map(_profile_format, kinds, columns))
    widths = [
        max(
            _width(values, each),
            min(max(map(len, name.split() or [""])), 24) + 5,
            min(len(name) // 3, 24) + 5,
        )
        for name, values, each in zip(header, columns, formats, strict=True)
    ]
    sheet.begin(header, widths, [kind == "text" for kind in kinds], frozen=2)
    sheet.cells.repeat_columns(0, 1)
    for row in rows:
        total = {"bold": True, "top": 1} if row is rows[-1] else {}
        sheet.fit_height(row, widths, 6)
        styles = [
            sheet.style(
                num_format=each, valign="vcenter", text_wrap=True, **_aligned(kind == "text"), **total
            )
            for each, kind in zip(formats, kinds, strict=True)
        ]
        sheet.add(["" if total and value is None else value for value in row], styles)
    first_figure = list(kinds).index("text", 2) + 1  # after the sizes and what sets each cluster apart
    for column in range(first_figure, len(header)):
        if kinds[column] in ("number", "percent") and (shading := _shading(columns[column])):
            sheet.cells.conditional_format(1, column, len(rows) - 1, column, shading)


def _shading(values: Sequence[float | None]) -> dict[str, Any] | None:
    """Return the colors for figures below and above the last one. Small differences stay pale."""
    *figures, overall = values
    if overall is None or not (gaps := [abs(each - overall) for each in figures if each is not None]):
        return None
    reach = max(*gaps, 0 if _are_years(np.array([overall])) else abs(overall) / 2) or 1
    stops = {
        "min": (overall - reach, "#9EC5E8"),
        "mid": (overall, "#FFFFFF"),
        "max": (overall + reach, "#F4B183"),
    }
    shading: dict[str, Any] = {"type": "3_color_scale"}
    for stop, (value, color) in stops.items():
        shading |= {f"{stop}_type": "num", f"{stop}_value": value, f"{stop}_color": color}
    return shading


def _are_years(numbers: Array) -> bool:
    return bool(1800 < numbers.min() <= numbers.max() < 2100)


def _profile_format(kind: str, values: Sequence[Any]) -> str:
    """Return the format of a column of the profiles, which shows about three digits of its figures."""
    if kind != "number":
        return {"count": "#,##0", "percent": "0.0%", "date": _DATE}.get(kind, "General")
    numbers = np.array([value for value in values if value is not None] or [0], float)
    largest = np.abs(numbers).max() or 1
    if not 1e-4 <= largest < 1e15:
        return "0.00E+00"
    decimals = 2 - math.floor(math.log10(largest))
    if np.ptp(numbers) > 1e-6 * largest:
        decimals = max(decimals, 1 - math.floor(math.log10(np.ptp(numbers))))
    return _with_decimals("0" if _are_years(numbers) else "#,##0", decimals)


def _number_format(name: str, values: Sequence[Any]) -> str | None:
    """Return the format for a column of the rows, which hides no digit that its first values have."""
    present = [value for value in values if value is not None]
    if present and isinstance(present[0], datetime.datetime):
        return _TIMESTAMP if any(value.time() != datetime.time() for value in present) else _DATE
    if present and isinstance(present[0], datetime.date):
        return _DATE
    numbers = np.array([value for value in present if type(value) in (int, float, Decimal)], float)
    numbers = np.abs(numbers[np.isfinite(numbers)])
    if not numbers.any() or numbers.max() >= 1e15:
        return None
    is_amount = numbers.max() >= 1000 and _CODE_WORDS.isdisjoint(words_of(name))
    is_amount = is_amount and not _are_years(numbers)
    for decimals in range(5):
        if np.allclose(numbers, numbers.round(decimals), rtol=1e-12, atol=0):
            return (
                _with_decimals("#,##0" if is_amount else "0", decimals)
                if decimals or numbers.max() >= 1000
                else None
            )
    typical = float(np.median(numbers[numbers > 0]))
    return _with_decimals("#,##0", max(3 - math.floor(math.log10(typical)), 2)) if typical >= 1e-3 else None


def _with_decimals(whole: str, decimals: int) -> str:
    return f"{whole}.{'0' * decimals}" if decimals > 0 else whole


def _width(values: Sequence[Any], number_format: str | None) -> int:
    """Return a width for these values. Numbers get room to spare, or Excel might show ###."""

    def length(value: Any) -> int:
        if isinstance(value, datetime.date):
            return len(number_format or _TIMESTAMP)
        if isinstance(value, float | int):
            decimals = len((number_format or "").partition(".")[2])
            return min(len(f"{value:,.{decimals}f}"), 20) + 2
        return 0 if value is None else len(_as_text(value))

    return min(max(max(map(length, values), default=0) + 3, MIN_WIDTH), MAX_WIDTH)
