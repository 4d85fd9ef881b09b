"""Where the header and the data begin, in the first rows of a text file or a sheet."""

import re
from dataclasses import dataclass, field

from dclust.data.options import ReadOptions, quoted
from dclust.data.schema import positional_names
from dclust.data.tables.batch import Header
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import PADDING, distinct_names, matches
from dclust.data.tables.sources.header_finder import HeaderFinder
from dclust.data.tables.sources.rows import Row, usual_width
from dclust.data.tables.spellings import Missing, is_number
from dclust.errors import InputError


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
    if not rows and not isinstance(options.header, int):
        return Layout(Header(()), 1)
    check_width(max((len(row.cells) for row in rows), default=0), place)
    if isinstance(options.header, int):
        body = [row for row in rows if row.line > options.header]
        header = next((row for row in rows if row.line == options.header), None)
        if header is None:
            raise InputError(f"{place}: line {options.header} holds no column names; check --header")
        return _with_header(header, body, [])
    finder = HeaderFinder(rows, Missing.of(options.na), place)
    at = None if options.header == "none" else _named_as_expected(rows, expected)
    if at is None and "none" not in (options.header, options.habits.header):
        at = finder.find_header(continues=len(expected) == finder.width)
    start = finder.first_full if at is None else at
    notices = finder.notices
    if start:
        lines = f"{start} lines" if start > 1 else "a line"
        notices.append(f"skipped {lines} above the table, starting with {quoted(rows[0].filled[0])}.")
    if at is None:
        names = positional_names(finder.width)
        return Layout(Header(names, False, frozenset()), rows[start].line, None, notices)
    layout = _with_header(rows[at], rows[at + 1 :], notices)
    if at + 2 < len(rows) and finder.holds_units(rows[at + 1]):
        notices.append(f"skipped line {rows[at + 1].line}, which seems to hold units.")
        return Layout(layout.header, rows[at + 1].next_line, rows[at], notices)
    return layout


def _named_as_expected(rows: list[Row], expected: tuple[str, ...]) -> int | None:
    for at, row in enumerate(rows[:50] if expected else ()):
        if len(matches(expected, row.filled)) > len(expected) / 2 and len(row.cells) >= usual_width(rows) - 1:
            return at
    return None


def _with_header(header: Row, body: list[Row], notices: list[str]) -> Layout:
    cells = [cell.strip(PADDING) for cell in header.cells]
    width = usual_width(body) if body else len(cells)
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
