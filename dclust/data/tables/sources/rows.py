"""Rows from either end of a text file or a sheet, as Python text, and what their columns usually hold."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from dclust.data.tables.names import PADDING
from dclust.data.tables.spellings import Missing, is_date, is_number
from dclust.data.tables.text_vectors import is_vector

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


class Profile:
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
