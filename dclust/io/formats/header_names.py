"""These rules tell a row of column names from titles, units and data.

They work on a sample of rows from a text file or a sheet. `RowProfile` learns from the later rows which
columns hold values, which means numbers, dates or vectors. `HeaderFinder` then looks for a row that has words
in those columns. `header_rows` extends that row to a header of several rows.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from dclust.errors import InputError
from dclust.io.tables.text_vectors import is_vector
from dclust.io.text import PADDING, Missing, category_key, is_date, is_number

SAMPLE_ROWS = 200  # the header is looked for in this many rows
JUDGED_COLUMNS = 100  # and only this many columns of a wide table are looked at


@dataclass(frozen=True)
class Row:
    """The cells of one row as text, with the line on which it starts and the line after its end."""

    line: int
    next_line: int
    cells: list[str]

    @cached_property
    def filled(self) -> list[str]:
        """The cells that are not empty, without their padding."""
        return [text for cell in self.cells if (text := cell.strip(PADDING))]

    def cell(self, at: int) -> str:
        """Return a cell without its padding. Past the end of the row, cells are empty."""
        return self.cells[at].strip(PADDING) if at < len(self.cells) else ""

    @cached_property
    def has_numbers(self) -> bool:
        """Whether there is a number past the first cell, which may be the number of a footnote."""
        return any(map(is_number, self.cells[1:JUDGED_COLUMNS]))

    @property
    def is_comment(self) -> bool:
        """Whether the row is a comment, such as '# by hand'. A row such as '#red,5' is data."""
        start = self.cells[0].lstrip() if self.cells else ""
        return (
            start.startswith(("# ", "##", "```"))
            or start == "#"
            or (start[:1] == "#" and len(self.cells) == 1)
        )


def common_width(rows: list[Row]) -> int:
    """Return the commonest number of cells. Rows with numbers count more, since titles may outnumber them."""
    widths = Counter(len(row.cells) for row in rows if not row.is_comment) or Counter([len(rows[-1].cells)])
    if len(widths) > 1:
        widths.update(2 * [len(row.cells) for row in rows if row.has_numbers and not row.is_comment])
    return max(widths, key=lambda width: (widths[width], width))


def end_of_numbers(rows: list[Row]) -> int:
    """Return the line after the last two successive rows that have numbers and one width, or 0."""
    for row, above in pairwise(reversed(rows)):
        if len(row.cells) == len(above.cells) and row.has_numbers and above.has_numbers:
            return row.next_line
    return 0


class RowProfile:
    """What the columns of a table usually hold, judged from the later rows of a sample.

    `body` holds those rows. `filled_columns` lists the positions at which any of them has a cell, and
    `value_columns` those at which they have more values than words.
    """

    def __init__(self, rows: list[Row], missing: Missing) -> None:
        self.missing = missing
        self.width = common_width(rows)
        fitting = [row for row in rows if len(row.cells) == self.width] or rows
        self.body = fitting[len(fitting) // 2 :][:40]
        judged = range(min(self.width, JUDGED_COLUMNS))
        self.filled_columns = [at for at in judged if any(row.cell(at) for row in self.body)]
        self.value_columns = [at for at in self.filled_columns if self._holds_values(at)]

    def classify(self, cell: str) -> str:
        """Tell whether a cell is "missing", a "value" (a number, a date or a vector) or a "word"."""
        if self.missing.covers(cell):
            return "missing"
        return "value" if is_number(cell) or is_date(cell) or is_vector(cell) else "word"

    def _holds_values(self, at: int) -> bool:
        classes = Counter(self.classify(row.cell(at)) for row in self.body)
        return classes["value"] > classes["word"]

    def classes(self, row: Row, first: int = 0) -> Counter[str]:
        """Count the classes of a row's cells in the columns of values, from column `first` on."""
        return Counter(self.classify(row.cell(at)) for at in self.value_columns if at >= first)


class HeaderFinder(RowProfile):
    """A search for the row of column names among the filled rows of a sample."""

    def __init__(self, rows: list[Row], missing: Missing, place: str) -> None:
        super().__init__(rows, missing)
        self.rows, self.place = rows, place
        self.notices: list[str] = []

    def _is_title(self, row: Row) -> bool:
        """Tell whether a row is too short or too empty for a header, and is no row of data either."""
        if len(row.cells) != self.width:
            return row.is_comment or (len(row.cells) <= self.width / 2 and not is_number(row.cells[0]))
        if row.cells[0].startswith("# ") and not self.classes(row)["value"] and self.value_columns:
            return True
        sparse = len(row.filled) == 1 < len(self.filled_columns) and bool(row.cells[0].strip())
        return sparse and self.classify(row.filled[0]) == "word" and not self._recurs(row)

    @cached_property
    def first_full(self) -> int:
        """The position of the first row that is not a title."""
        return next((at for at, row in enumerate(self.rows) if not self._is_title(row)), 0)

    def holds_units(self, row: Row) -> bool:
        """Tell whether a row has units above the columns of values: short words, or words in brackets."""
        classes, cells = self.classes(row), [row.cell(at) for at in self.value_columns]
        if len(row.cells) != self.width or classes["value"]:
            return False
        if not classes["word"]:
            return set(row.filled) == {"-"}  # the unit of what has none
        bracketed = all(cell[0] + cell[-1] in ("()", "[]") for cell in cells if cell)
        return bracketed or (classes["word"] >= 2 and all(len(cell) <= 12 for cell in cells))

    def find_header(self, *, continues: bool) -> int | None:
        """Return the position of the row of names, or None if the table has none.

        `continues` says that an earlier file had a header of this width, which this one may lack.
        """
        if self.value_columns and (at := self._best_row_of_names()) is not None:
            return at
        at = self.first_full
        row = self.rows[at]
        if len(row.cells) != self.width:
            return at if not all(is_number(cell) for cell in row.filled) else None
        if at and self._names_columns(self.rows[at - 1]):
            return at - 1
        if not self.value_columns:
            return self._header_above_text()
        classes = self.classes(row)
        if classes["word"] and (classes["word"] >= classes["value"] or self._names_a_matrix(row)):
            return at
        if not continues and self._is_scale(row):
            self.notices.append(f"line {row.line} is read as column names; if it is data, use --header none.")
            return at
        if classes["word"] and not continues:
            raise InputError(
                f"{self.place}, line {row.line}: it has words and numbers above columns of numbers; "
                f"say whether it names them with --header {row.line} or --header none"
            )
        return None

    def _best_row_of_names(self) -> int | None:
        """Return the position of the row with the most different words, above the first numbers."""
        ranks = {}
        for at, row in enumerate(self.rows[:60]):
            classes = self.classes(row)
            full = len(row.filled) > len(self.filled_columns) / 2 and len(row.cells) == self.width
            if full and classes["value"] and not row.is_comment and not self._precedes_table(at):
                break
            if len(row.filled) > 1 and all(map(is_number, row.filled[:JUDGED_COLUMNS])):
                break
            if row.is_comment and row.cells[0].strip() != "#":
                fits = len(row.cells) == self.width
            else:
                fits = len(row.cells) >= self.width - 1 and len(row.filled) <= self.width + row.is_comment
                fits = fits and (self._names_columns(row) or not self._is_title(row))
            if fits and classes["word"] and not classes["value"] and not self._is_lone_stray(at):
                count = min(len(set(row.filled)), self.width)
                # Of two comments the later is likelier; of two other rows the later may hold units.
                ranks[at] = count, len(row.cells) == self.width, at - 60 if row.is_comment else 60 - at
        return max(ranks, key=ranks.__getitem__, default=None)

    def _header_above_text(self) -> int | None:
        """Find the names of a table without numbers. Unlike its cells, they do not turn up again."""
        at = self.first_full
        row, following = self.rows[at], self.rows[at + 1 : at + 2]
        if self._recurs(row):
            return None
        names_groups = any(not row.cell(column) for column in self.filled_columns[1:])
        if names_groups and following and len(following[0].filled) >= len(self.filled_columns):
            return at if self._recurs(following[0]) else at + 1
        return at

    def _names_columns(self, comment: Row) -> bool:
        """Tell whether a row is a '#' followed by one name for each column."""
        return comment.cells[0].strip() == "#" and len(comment.cells) == self.width + 1

    def _is_lone_stray(self, at: int) -> bool:
        """Tell whether a row is one word below rows of numbers, which is a fault and not a header."""
        above = self.rows[:at]
        is_data = [len(row.cells) == self.width and self.classes(row)["value"] > 0 for row in above]
        return (
            any(is_data)
            and self.classes(self.rows[at])["word"] < min(2, len(self.value_columns))
            and all(is_data)
        )

    def _precedes_table(self, at: int) -> bool:
        """Tell whether a row is a detail of an export, such as 'Rows, 150', with a header below it."""
        for above, row in pairwise(self.rows[at:15]):
            label = above.cell(0)
            if self.classify(label) != "word" or len(above.filled) > 2:
                break
            set_apart = (
                row.line > above.next_line
                or label.endswith(":")
                or 2 <= len(self.value_columns) < len(self.filled_columns)
            )
            if (
                set_apart
                and self.classes(row)["word"] == len(self.value_columns)
                and len(row.filled) >= len(self.filled_columns)
            ):
                return True
        return False

    def _recurs(self, row: Row) -> bool:
        """Tell whether a row's cells turn up again below it, as names would not."""
        below = [other for other in self.rows if other.line > row.line and other.cells != row.cells]
        cells = {at: category_key(row.cell(at)) for at in self.filled_columns if row.cell(at)}
        if len(cells) == len(self.filled_columns) > 1:  # a tick box holds its name or nothing
            cells = {
                at: key
                for at, key in cells.items()
                if {category_key(other.cell(at)) for other in below} != {key, ""}
            }
            if not cells:
                return False
        again = sum(any(category_key(other.cell(at)) == key for other in below) for at, key in cells.items())
        # Files that were joined repeat their header, but seldom.
        copies = sum(other.cells == row.cells for other in self.rows if other.line > row.line)
        if copies and (len(row.filled) == 1 or copies >= len(self.rows) / 10):
            return True
        return again > 0 and again >= len(cells) / 3

    def _names_a_matrix(self, row: Row) -> bool:
        """Tell whether a row has a word in the corner, and then distinct integers that name the columns."""
        rest = row.filled[1:]
        return not is_number(row.cells[0]) and len(set(rest)) == len(rest) and all(map(str.isdecimal, rest))

    def _is_scale(self, row: Row) -> bool:
        """Tell whether a row counts columns, years, dates or wavelengths, as the rows below do not."""
        cells = [row.cell(at) for at in self.value_columns if row.cell(at)]
        below = [other for other in self.body if other is not row]
        if len(cells) >= 2 and all(map(is_date, cells)) and below:
            return not any(is_date(other.cell(self.value_columns[-1])) for other in below)
        values = self._rising(row)
        if len(values) < 2 or not below:
            return False
        others = [self._rising(other) for other in below]
        if all(value.is_integer() and 1900 <= value <= 2100 for value in values):
            return not any(other and other[0] >= 1800 and other[-1] <= 2200 for other in others)
        if values == list(range(len(values))) and all(map(str.isdecimal, cells)):
            reals = [
                any(re.search(r"\d[.,]\d", other.cell(at)) for other in below) for at in self.value_columns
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
        """Return a row's numbers if they rise from left to right, and an empty list otherwise."""
        try:
            values = [float(cell.replace(",", ".")) for at in self.value_columns if (cell := row.cell(at))]
        except ValueError:
            return []
        return values if all(one < other for one, other in pairwise(values)) else []


def _step(pair: tuple[float, float]) -> str:
    return f"{pair[1] - pair[0]:.2g}"
