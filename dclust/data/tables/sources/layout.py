"""Where the header and the data begin, in the first rows of a text file or a sheet."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

from dclust.data.options import ReadOptions, quoted
from dclust.data.schema import positional_names
from dclust.data.tables.batch import Header
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import PADDING, category_key, distinct_names, matches
from dclust.data.tables.spellings import Missing, is_date, is_number
from dclust.errors import InputError

SAMPLE_ROWS = 200
_JUDGED_COLUMNS = 100


@dataclass(frozen=True)
class Row:
    line: int
    next_line: int
    cells: list[str]

    @cached_property
    def filled(self) -> list[str]:
        return [text for cell in self.cells if (text := cell.strip(PADDING))]

    @property
    def is_remark(self) -> bool:
        return len(self.cells) > 0 and self.cells[0].lstrip().startswith(("#", "```"))


@dataclass(frozen=True)
class Layout:
    header: Header
    first_line: int  # of the data
    header_row: Row | None = None
    notices: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.header.names)


def find_layout(sample: list[Row], options: ReadOptions, expected: tuple[str, ...], place: str) -> Layout:
    rows = [row for row in sample if row.filled]
    if not rows:
        return Layout(Header(()), sample[-1].next_line if sample else 1)
    check_width(max(len(row.cells) for row in rows), place)
    if isinstance(options.header, int):
        body = [row for row in rows if row.line > options.header]
        header = next((row for row in rows if row.line == options.header), None)
        if header is None:
            raise InputError(f"{place}: line {options.header} holds no column names; check --header")
        return _with_header(header, body, [])
    view = _View(rows, Missing.of(options.na), place)
    at = None if options.header == "none" else _named_as_expected(rows, expected)
    if at is None and "none" not in (options.header, options.habits.header):
        at = view.find_header(continues=len(expected) == view.width)
    start = view.first_full if at is None else at
    notices = view.notices
    if start:
        lines = f"{start} lines" if start > 1 else "a line"
        notices.append(f"skipped {lines} above the table, starting with {quoted(rows[0].filled[0])}.")
    if at is None:
        names = positional_names(view.width)
        return Layout(Header(names, False, frozenset()), rows[start].line, None, notices)
    layout = _with_header(rows[at], rows[at + 1 :], notices)
    if at + 2 < len(rows) and view.holds_units(rows[at + 1]):
        notices.append(f"skipped line {rows[at + 1].line}, which seems to hold units.")
        return Layout(layout.header, rows[at + 1].next_line, rows[at], notices)
    return layout


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if not row.is_remark) or Counter([len(rows[-1].cells)])
    return max(widths, key=lambda width: (widths[width], width))


def _named_as_expected(rows: list[Row], expected: tuple[str, ...]) -> int | None:
    for at, row in enumerate(rows[:50] if expected else ()):
        if (
            len(matches(expected, row.filled)) > len(expected) / 2
            and len(row.cells) >= _usual_width(rows) - 1
        ):
            return at
    return None


def _with_header(header: Row, body: list[Row], notices: list[str]) -> Layout:
    cells = [cell.strip(PADDING) for cell in header.cells]
    width = _usual_width(body) if body else len(cells)
    if len(cells) == width + 1 and cells[0] == "#":
        cells = cells[1:]
    elif cells[0].startswith("# ") and not re.match(r"# (of|in)\b", cells[0]):  # as numpy.savetxt writes it
        cells[0] = cells[0][2:]
    if len(cells) == width - 1 and _has_row_names(body, width):
        cells.insert(0, "")
    while len(cells) > width and not cells[-1]:
        cells.pop()
    names = distinct_names(cells)
    unlabelled = frozenset(name for name, cell in zip(names, cells, strict=True) if not cell)
    return Layout(Header(names, True, unlabelled), header.next_line, header, notices)


def _has_row_names(body: list[Row], width: int) -> bool:
    """R writes no name above its row names."""
    firsts = [row.cells[0].strip() for row in body]
    if (
        len(body) < 3
        or any(len(row.cells) != width for row in body)
        or not any(row.cells[-1].strip() for row in body)
    ):
        return False
    counts = firsts == [str(number + 1) for number in range(len(body))]
    return counts or (len(set(firsts)) == len(firsts) and not any(map(is_number, firsts)))


class _View:
    """The filled rows of a sample, and what their columns usually hold."""

    def __init__(self, rows: list[Row], missing: Missing, place: str) -> None:
        self.rows, self.missing, self.place = rows, missing, place
        self.width = _usual_width(rows)
        self.notices: list[str] = []
        fitting = [row for row in rows if len(row.cells) == self.width] or rows
        self.body = fitting[len(fitting) // 2 :][:40]
        judged = range(min(self.width, _JUDGED_COLUMNS))
        self.used = [at for at in judged if any(self._cell(row, at) for row in self.body)]
        self.valued = [at for at in self.used if self._holds_values(at)]

    def _cell(self, row: Row, at: int) -> str:
        return row.cells[at].strip(PADDING) if at < len(row.cells) else ""

    def _sort(self, cell: str) -> str:
        if self.missing.covers(cell):
            return "missing"
        return "value" if is_number(cell) or is_date(cell) else "word"

    def _holds_values(self, at: int) -> bool:
        sorts = Counter(self._sort(self._cell(row, at)) for row in self.body)
        return sorts["value"] > sorts["word"]

    def _votes(self, row: Row) -> Counter[str]:
        return Counter(self._sort(self._cell(row, at)) for at in self.valued)

    def _is_title(self, row: Row) -> bool:
        """Too short or too empty for a header, and not a row of data with gaps either."""
        if len(row.cells) != self.width:
            return row.is_remark or len(row.cells) <= self.width / 2
        sparse = len(row.filled) == 1 < len(self.used) and bool(row.cells[0].strip())
        return sparse and self._sort(row.filled[0]) == "word" and not self._recurs(row)

    @cached_property
    def first_full(self) -> int:
        return next((at for at, row in enumerate(self.rows) if not self._is_title(row)), 0)

    def holds_units(self, row: Row) -> bool:
        votes, cells = self._votes(row), [self._cell(row, at) for at in self.valued]
        if len(row.cells) != self.width or votes["value"]:
            return False
        if not votes["word"]:
            return set(row.filled) == {"-"}  # the unit of what has none
        bracketed = all(cell[0] + cell[-1] in ("()", "[]") for cell in cells if cell)
        return bracketed or (votes["word"] >= 2 and all(len(cell) <= 12 for cell in cells))

    def find_header(self, *, continues: bool) -> int | None:
        """`continues`: an earlier file had a header of this width, and this file does not repeat it."""
        if (at := self._best_row_of_names()) is not None:
            return at
        at = self.first_full
        row = self.rows[at]
        if len(row.cells) != self.width:
            return at if not all(is_number(cell) for cell in row.filled) else None
        if at and self.rows[at - 1].is_remark and len(self.rows[at - 1].cells) == self.width + 1:
            return at - 1
        if not self.valued:
            return None if self._recurs(row) else at
        votes = self._votes(row)
        if votes["word"] and (votes["word"] >= votes["value"] or self._names_a_matrix(row)):
            return at
        if not continues and self._is_scale(row):
            self.notices.append(f"line {row.line} is read as column names; if it is data, use --header none.")
            return at
        if votes["word"] and not continues:
            raise InputError(
                f"{self.place}, line {row.line}: it has words and numbers above columns of numbers; "
                f"say whether it names them with --header {row.line} or --header none"
            )
        return None

    def _best_row_of_names(self) -> int | None:
        """Among the rows above the data, the one with the most different words."""
        best, most = None, 0.0
        for at, row in enumerate(self.rows[:60]):
            votes = self._votes(row)
            fits = len(row.cells) >= self.width - 1 and len(row.filled) <= self.width + row.is_remark
            full = len(row.filled) > len(self.used) / 2 and len(row.cells) == self.width
            if self.valued:
                if full and votes["value"] and not self._precedes_table(at):
                    break
                names = votes["word"] and not votes["value"] and fits and not self._is_lone_stray(at)
            else:
                names = fits and not self._recurs(row)
            count = len(set(row.filled)) + 0.5 * (len(row.cells) == self.width)
            if names and count > most and not (self._is_title(row) and not row.is_remark):
                best, most = at, count
            if not self.valued and full and (len(row.filled) >= len(self.used) or not names):
                break
        if best is not None and self.rows[best].is_remark and not self._names_columns(self.rows[best]):
            return None
        return best

    def _names_columns(self, remark: Row) -> bool:
        return len(remark.cells) - (remark.cells[0].strip() == "#") == self.width

    def _is_lone_stray(self, at: int) -> bool:
        """A word below rows of numbers is a fault in the data, not a header."""
        above = self.rows[:at]
        is_data = [len(row.cells) == self.width and self._votes(row)["value"] > 0 for row in above]
        return any(is_data) and self._votes(self.rows[at])["word"] < min(2, len(self.valued)) and all(is_data)

    def _precedes_table(self, at: int) -> bool:
        """Details of an export, such as 'Rows, 150', end with an empty line that a header follows."""
        for above, row in pairwise(self.rows[at:15]):
            if row.line > above.next_line:
                votes = self._votes(row)
                return votes["word"] == len(self.valued) and len(row.filled) >= len(self.used)
        return False

    def _recurs(self, row: Row) -> bool:
        """Whether its cells turn up again below it, as names would not."""
        below = [other for other in self.rows if other.line > row.line and other.cells != row.cells]
        cells = {at: category_key(self._cell(row, at)) for at in self.used if self._cell(row, at)}
        again = sum(
            any(category_key(self._cell(other, at)) == key for other in below) for at, key in cells.items()
        )
        if len(cells) == 1 and any(other.cells == row.cells for other in self.rows if other.line > row.line):
            return True
        return again > 0 and again >= len(cells) / 3

    def _names_a_matrix(self, row: Row) -> bool:
        """A word in the corner, then numbers that name the columns."""
        rest = row.filled[1:]
        return not is_number(row.cells[0]) and len(set(rest)) == len(rest) and all(map(str.isdecimal, rest))

    def _is_scale(self, row: Row) -> bool:
        """Whether the row counts columns, years, dates or wavelengths, as the rows below it do not."""
        cells = [self._cell(row, at) for at in self.valued if self._cell(row, at)]
        below = [other for other in self.body if other is not row]
        if len(cells) >= 2 and all(map(is_date, cells)) and below:
            return not any(is_date(self._cell(other, self.valued[-1])) for other in below)
        values = self._rising(row)
        if len(values) < 2 or not below:
            return False
        others = [self._rising(other) for other in below]
        if all(value.is_integer() and 1900 <= value <= 2100 for value in values):
            return not any(other and other[0] >= 1800 and other[-1] <= 2200 for other in others)
        if values == list(range(len(values))) and all(map(str.isdecimal, cells)):
            reals = [
                any(re.search(r"\d[.,]\d", self._cell(other, at)) for other in below) for at in self.valued
            ]
            if all(reals) or (len(values) >= 5 and not any(others)):
                return True
            self.notices.append(
                f"line {row.line} is read as data; if it names the columns, use --header {row.line}."
            )
            return False
        return (
            len(values) >= 8
            and len(below) >= 2
            and not any(others)
            and len(set(map(_step, pairwise(values)))) <= 2
        )

    def _rising(self, row: Row) -> list[float]:
        try:
            values = [float(cell.replace(",", ".")) for at in self.valued if (cell := self._cell(row, at))]
        except ValueError:
            return []
        return values if all(one < other for one, other in pairwise(values)) else []


def _step(pair: tuple[float, float]) -> str:
    return f"{pair[1] - pair[0]:.2g}"
