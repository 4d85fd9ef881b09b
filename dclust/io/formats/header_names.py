"""These rules tell a row of column names from titles, units and data."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from dclust.errors import InputError
from dclust.io.tables.text_vectors import is_vector
from dclust.io.text import PADDING, Missing, category_key, is_date, is_number

# Rows from either end of a text file or a sheet, as Python text, and what their columns usually hold.


SAMPLE_ROWS = 200
JUDGED_COLUMNS = 100


@dataclass(frozen=True)
class Row:
    line: int
    next_line: int
    cells: list[str]

    @cached_property
    def filled(self) -> list[str]:
        return [text for cell in self.cells if (text := cell.strip(PADDING))]

    def cell(self, at: int) -> str:
        """Return a cell without its padding. Past the end of the row, cells are empty."""
        return self.cells[at].strip(PADDING) if at < len(self.cells) else ""

    @cached_property
    def has_numbers(self) -> bool:
        """Whether there is a number past the first cell, which may be the number of a footnote."""
        return any(map(is_number, self.cells[1:JUDGED_COLUMNS]))

    @property
    def is_remark(self) -> bool:
        """Not '#red,5', which is a row of data."""
        start = self.cells[0].lstrip() if self.cells else ""
        return (
            start.startswith(("# ", "##", "```"))
            or start == "#"
            or (start[:1] == "#" and len(self.cells) == 1)
        )


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells. Rows with numbers count more, since titles may outnumber them."""
    widths = Counter(len(row.cells) for row in rows if not row.is_remark) or Counter([len(rows[-1].cells)])
    if len(widths) > 1:
        widths.update(2 * [len(row.cells) for row in rows if row.has_numbers and not row.is_remark])
    return max(widths, key=lambda width: (widths[width], width))


def end_of_numbers(rows: list[Row]) -> int:
    """Return the line after the last two successive rows that have numbers and one width, or 0."""
    for row, above in pairwise(reversed(rows)):
        if len(row.cells) == len(above.cells) and row.has_numbers and above.has_numbers:
            return row.next_line
    return 0


class RowProfile:
    """What the columns of a table usually hold, judged from the later rows of a sample."""

    def __init__(self, rows: list[Row], missing: Missing) -> None:
        self.missing = missing
        self.width = usual_width(rows)
        fitting = [row for row in rows if len(row.cells) == self.width] or rows
        self.body = fitting[len(fitting) // 2 :][:40]
        judged = range(min(self.width, JUDGED_COLUMNS))
        self.used = [at for at in judged if any(row.cell(at) for row in self.body)]
        self.valued = [at for at in self.used if self._holds_values(at)]  # numbers or dates

    def sort(self, cell: str) -> str:
        """Tell whether a cell is "missing", a "value" (a number, a date or a vector) or a "word"."""
        if self.missing.covers(cell):
            return "missing"
        return "value" if is_number(cell) or is_date(cell) or is_vector(cell) else "word"

    def _holds_values(self, at: int) -> bool:
        sorts = Counter(self.sort(row.cell(at)) for row in self.body)
        return sorts["value"] > sorts["word"]

    def votes(self, row: Row, first: int = 0) -> Counter[str]:
        """Count the sorts of cells that a row has in the columns of values, from column `first` on."""
        return Counter(self.sort(row.cell(at)) for at in self.valued if at >= first)


# Telling a row of column names from titles, units and data.


class HeaderFinder(RowProfile):
    """Finds the row of column names among the filled rows of a sample."""

    def __init__(self, rows: list[Row], missing: Missing, place: str) -> None:
        super().__init__(rows, missing)
        self.rows, self.place = rows, place
        self.notices: list[str] = []

    def _is_title(self, row: Row) -> bool:
        """Too short or too empty for a header, and not a row of data with gaps either."""
        if len(row.cells) != self.width:
            return row.is_remark or (len(row.cells) <= self.width / 2 and not is_number(row.cells[0]))
        if row.cells[0].startswith("# ") and not self.votes(row)["value"] and self.valued:
            return True
        sparse = len(row.filled) == 1 < len(self.used) and bool(row.cells[0].strip())
        return sparse and self.sort(row.filled[0]) == "word" and not self._recurs(row)

    @cached_property
    def first_full(self) -> int:
        return next((at for at, row in enumerate(self.rows) if not self._is_title(row)), 0)

    def holds_units(self, row: Row) -> bool:
        votes, cells = self.votes(row), [row.cell(at) for at in self.valued]
        if len(row.cells) != self.width or votes["value"]:
            return False
        if not votes["word"]:
            return set(row.filled) == {"-"}  # the unit of what has none
        bracketed = all(cell[0] + cell[-1] in ("()", "[]") for cell in cells if cell)
        return bracketed or (votes["word"] >= 2 and all(len(cell) <= 12 for cell in cells))

    def find_header(self, *, continues: bool) -> int | None:
        """`continues`: an earlier file had a header of this width, and this file does not repeat it."""
        if self.valued and (at := self._best_row_of_names()) is not None:
            return at
        at = self.first_full
        row = self.rows[at]
        if len(row.cells) != self.width:
            return at if not all(is_number(cell) for cell in row.filled) else None
        if at and self._names_columns(self.rows[at - 1]):
            return at - 1
        if not self.valued:
            return self._header_above_text()
        votes = self.votes(row)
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
        """Among the rows above the first numbers, the one with the most different words."""
        ranks = {}
        for at, row in enumerate(self.rows[:60]):
            votes = self.votes(row)
            full = len(row.filled) > len(self.used) / 2 and len(row.cells) == self.width
            if full and votes["value"] and not row.is_remark and not self._precedes_table(at):
                break
            if len(row.filled) > 1 and all(map(is_number, row.filled[:JUDGED_COLUMNS])):
                break
            if row.is_remark and row.cells[0].strip() != "#":
                fits = len(row.cells) == self.width
            else:
                fits = len(row.cells) >= self.width - 1 and len(row.filled) <= self.width + row.is_remark
                fits = fits and (self._names_columns(row) or not self._is_title(row))
            if fits and votes["word"] and not votes["value"] and not self._is_lone_stray(at):
                count = min(len(set(row.filled)), self.width)
                # Of two remarks the later is likelier; of two other rows the later may hold units.
                ranks[at] = count, len(row.cells) == self.width, at - 60 if row.is_remark else 60 - at
        return max(ranks, key=ranks.__getitem__, default=None)

    def _header_above_text(self) -> int | None:
        """With no numbers to go by, names are told from values by not turning up again."""
        at = self.first_full
        row, following = self.rows[at], self.rows[at + 1 : at + 2]
        if self._recurs(row):
            return None
        names_groups = any(not row.cell(column) for column in self.used[1:])
        if names_groups and following and len(following[0].filled) >= len(self.used):
            return at if self._recurs(following[0]) else at + 1
        return at

    def _names_columns(self, remark: Row) -> bool:
        return remark.cells[0].strip() == "#" and len(remark.cells) == self.width + 1

    def _is_lone_stray(self, at: int) -> bool:
        """A word below rows of numbers is a fault in the data, not a header."""
        above = self.rows[:at]
        is_data = [len(row.cells) == self.width and self.votes(row)["value"] > 0 for row in above]
        return any(is_data) and self.votes(self.rows[at])["word"] < min(2, len(self.valued)) and all(is_data)

    def _precedes_table(self, at: int) -> bool:
        """Details of an export, such as 'Rows, 150', start with a word and have a header below them."""
        for above, row in pairwise(self.rows[at:15]):
            label = above.cell(0)
            if self.sort(label) != "word" or len(above.filled) > 2:
                break
            set_apart = (
                row.line > above.next_line or label.endswith(":") or 2 <= len(self.valued) < len(self.used)
            )
            if (
                set_apart
                and self.votes(row)["word"] == len(self.valued)
                and len(row.filled) >= len(self.used)
            ):
                return True
        return False

    def _recurs(self, row: Row) -> bool:
        """Whether its cells turn up again below it, as names would not."""
        below = [other for other in self.rows if other.line > row.line and other.cells != row.cells]
        cells = {at: category_key(row.cell(at)) for at in self.used if row.cell(at)}
        if len(cells) == len(self.used) > 1:  # a tick box holds its name or nothing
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
        """A word in the corner, then numbers that name the columns."""
        rest = row.filled[1:]
        return not is_number(row.cells[0]) and len(set(rest)) == len(rest) and all(map(str.isdecimal, rest))

    def _is_scale(self, row: Row) -> bool:
        """Whether the row counts columns, years, dates or wavelengths, as the rows below it do not."""
        cells = [row.cell(at) for at in self.valued if row.cell(at)]
        below = [other for other in self.body if other is not row]
        if len(cells) >= 2 and all(map(is_date, cells)) and below:
            return not any(is_date(other.cell(self.valued[-1])) for other in below)
        values = self._rising(row)
        if len(values) < 2 or not below:
            return False
        others = [self._rising(other) for other in below]
        if all(value.is_integer() and 1900 <= value <= 2100 for value in values):
            return not any(other and other[0] >= 1800 and other[-1] <= 2200 for other in others)
        if values == list(range(len(values))) and all(map(str.isdecimal, cells)):
            reals = [any(re.search(r"\d[.,]\d", other.cell(at)) for other in below) for at in self.valued]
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
            values = [float(cell.replace(",", ".")) for at in self.valued if (cell := row.cell(at))]
        except ValueError:
            return []
        return values if all(one < other for one, other in pairwise(values)) else []


def _step(pair: tuple[float, float]) -> str:
    return f"{pair[1] - pair[0]:.2g}"
