"""Where the header and the data begin, in the first rows of a text file or a sheet."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from dclust.data.options import ReadOptions, quoted
from dclust.data.schema import positional_names
from dclust.data.tables.batch import Header
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import PADDING, distinct_names, matches
from dclust.data.tables.sources.footnotes import without_notes
from dclust.data.tables.sources.header_finder import HeaderFinder
from dclust.data.tables.sources.header_rows import HeaderReader, HeaderRows
from dclust.data.tables.sources.rows import Profile, Row, usual_width
from dclust.data.tables.spellings import Missing, is_number
from dclust.errors import InputError


@dataclass(frozen=True)
class Layout:
    header: Header
    first_line: int  # of the data
    header_row: Row | None = None
    notices: list[str] = field(default_factory=list)
    profile: Profile | None = None  # of the first rows of data, if there are any

    @property
    def width(self) -> int:
        return len(self.header.names)


def find_layout(sample: list[Row], options: ReadOptions, expected: tuple[str, ...], place: str) -> Layout:
    rows = [row for row in sample if row.filled]
    if not rows and not isinstance(options.header, int):
        return Layout(Header(()), 1)
    check_width(max((len(row.cells) for row in rows), default=0), place)
    missing = Missing.of(options.na)
    if isinstance(options.header, int):
        rows = [row for row in rows if row.line >= options.header]
        if not rows or rows[0].line != options.header:
            raise InputError(f"{place}: line {options.header} holds no column names; check --header")
    rows = without_notes(rows, missing)
    finder = HeaderFinder(rows, missing, place)
    found = _find_header(finder, options, expected)
    start, notices = found.levels[0] if found else finder.first_full, finder.notices
    if start:
        lines = f"{start} lines" if start > 1 else "a line"
        notices.append(f"skipped {lines} above the table, starting with {quoted(rows[0].filled[0])}.")
    body = rows[found.end if found else start :]
    profile = Profile(body, missing) if body else None
    if found is None:
        header = Header(positional_names(finder.width), False, frozenset())
        return Layout(header, rows[start].line, None, notices, profile)
    notices += _notices_of_header(found, finder)
    layout = _with_header(replace(rows[start], cells=found.names), body, notices)
    return replace(layout, first_line=rows[found.end - 1].next_line, header_row=rows[start], profile=profile)


def _find_header(finder: HeaderFinder, options: ReadOptions, expected: tuple[str, ...]) -> HeaderRows | None:
    rows, reader = finder.rows, HeaderReader(finder)
    if options.header == "none":
        return None
    if isinstance(options.header, int):
        return HeaderRows([0], reader.end_below(0, certain=True), rows[0].cells)
    at, continues = _named_as_expected(rows, expected), len(expected) == finder.width
    if at is None and options.habits.header == "none":
        return None
    found = reader.known_header()
    if found is None:
        main = reader.row_of_periods(continues=continues) if at is None else at
        main = finder.find_header(continues=continues) if main is None else main
        if main is None:
            return None
        found = reader.around(main)
    if not expected:
        return found
    # A model may know the columns by one row of the header alone.
    singles = (HeaderRows([each], found.end, rows[each].cells) for each in range(found.levels[0], found.end))
    return max((found, *singles), key=lambda header: len(matches(expected, distinct_names(header.names))))


def _notices_of_header(found: HeaderRows, finder: HeaderFinder) -> Iterator[str]:
    rows = finder.rows
    if len(found.levels) > 1:
        lines = _lines([rows[at] for at in found.levels])
        example = next((name for name in found.names if " - " in name), max(found.names, key=len))
        yield f"{lines} are joined into column names, such as {quoted(example)}; to use one, give --header."
    skipped = [rows[at] for at in range(found.levels[0], found.end) if at not in found.levels]
    if len(skipped) == 1 and finder.holds_units(skipped[0]):
        yield f"skipped line {skipped[0].line}, which seems to hold units."
    elif skipped:
        verb = "seem" if len(skipped) > 1 else "seems"
        example = quoted(skipped[0].filled[-1])
        yield f"skipped {_lines(skipped)}, which {verb} to describe the columns, as in {example}."


def _lines(rows: list[Row]) -> str:
    *others, last = (str(row.line) for row in rows)
    return f"lines {', '.join(others)} and {last}" if others else f"line {last}"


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
