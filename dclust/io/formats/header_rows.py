"""These rules read a header that spans several rows.

Such a header has years below labels, items below questions, or units below names. A row that tells columns
apart is a *level*, and the levels are joined into one name for each column. The other rows of the header only
describe the columns, and are skipped. `HeaderReader` recognizes the exports of some programs by their own
marks, and otherwise starts from the row of names that `HeaderFinder` chose.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile, pairwise, takewhile

from dclust.io.formats.header_names import HeaderFinder, Row
from dclust.io.text import CURRENCY, UNIT, is_date, is_number, tidy

MAX_LINES_ABOVE = 60
MAX_HEADER_ROWS = 6
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")  # Qualtrics
_RESPONSE = ("Response", "Open-Ended Response")  # SurveyMonkey's mark of a question without items
_YEAR = re.compile(r"(?:18|19|20)\d\d|2100")
_PERIOD = re.compile(rf"(?:{_YEAR.pattern})(?:\.0|[^\d.,].{{0,14}})?")  # also 2019-20 and 2021 Q1
_TIME_LABEL = re.compile(
    r"(?i)(?:reference |time[ _])?(?:years?|time|period|date|quarter|month|jahr|année|año|période)"
)
_DIMENSION = re.compile(r"(?i)(?:geography|géographie|sexe?|gender|measure|units?)(?: \d+)*:?")
_UNIT = re.compile(
    rf"(?i:persons|number|dollars|percent(?:age)?|rate|index|units|thousands|millions)|{CURRENCY}|{UNIT}"
)
_THOUSANDS = re.compile(r"\$?'?000")
_THOUSANDS_OF = re.compile(rf"1[ ,.]?000 ?(?:{CURRENCY}|{UNIT})")
# What stands for a number that is censored, annotated or withheld: <5, 1.5*, 1.5E, x.
_MARKED_VALUE = re.compile(r"[<>≤≥~]=? ?-?[\d.,]+|-?[\d.,]+ ?(?:[*†]+|[Epr])|[x*/]")
_UNIT_LABEL = re.compile(r"(?i)(?:units?(?: of measure(?:ment)?)?|einheit|unités?|unidad):?")


@dataclass(frozen=True)
class HeaderRows:
    """The rows of a header, by their positions in the sample."""

    levels: list[int]  # those that the names are made of, from the top
    end: int  # the position of the first row of data
    names: list[str]


class HeaderReader:
    """A search for the rows that belong to a header, which joins them into column names."""

    def __init__(self, finder: HeaderFinder) -> None:
        self.finder, self.rows = finder, finder.rows
        # The columns of values, without a first column of years or dates, which labels the rows.
        self.measured = [at for at in finder.value_columns if at]

    def known_header(self) -> HeaderRows | None:
        """Return the header of a survey or of a set of time series, which have marks of their own."""
        return self._qualtrics() or self._survey_monkey() or self._described_series()

    def _qualtrics(self) -> HeaderRows | None:
        """Find the header of a Qualtrics export: names, questions, and a row of import identifiers."""
        for at, row in enumerate(self.rows[1:MAX_HEADER_ROWS], 1):
            if all(map(_IMPORT_ID.match, row.filled)):
                names = at - 2 if at > 1 and len(self.rows[at - 2].cells) == len(row.cells) else at - 1
                return HeaderRows([names], at + 1, self.rows[names].cells)
        return None

    def _survey_monkey(self) -> HeaderRows | None:
        """Find the header of a SurveyMonkey export: questions above their items."""
        for at, (above, row) in enumerate(pairwise(self.rows[:MAX_HEADER_ROWS]), 1):
            marked = [column for column in range(len(row.cells)) if row.cell(column) in _RESPONSE]
            if not marked or self._recurs(at, marked) or not all(map(above.cell, marked)):
                continue
            if not self.finder.classes(above)["value"] and not is_number(row.cell(0)):
                return HeaderRows([at - 1, at], at + 1, self._joined([at - 1, at]))
        return None

    def _described_series(self) -> HeaderRows | None:
        """Find titles above rows such as 'Unit', 'Release date' and 'Series ID', as ONS and ABS have them."""
        if not self.measured or not all(_starts_with_time(row) for row in self.finder.body[-3:]):
            return None
        head = list(takewhile(lambda row: not _starts_with_time(row), self.rows[:MAX_LINES_ABOVE]))
        named = [at for at, row in enumerate(head) if self._is_complete(row) and not self._n_numbers(row)]
        wordy = [at for at, row in enumerate(head) if not self._n_numbers(row)]
        if not named or len(head) == MAX_LINES_ABOVE:
            return None
        at = next((at for at in named if _TIME_LABEL.fullmatch(head[at].cell(0))), named[0])
        below = head[at + 1 : wordy[-1] + 1]
        n_described = sum(self.finder.classes(row, first=1)["word"] > 0 for row in below)
        is_block = all(above.next_line == row.line for above, row in pairwise([head[at], *below]))
        if len(below) < 3 or n_described < 2 or not is_block or not all(row.cell(0) for row in below):
            return None
        return HeaderRows([at], wordy[-1] + 1, head[at].cells)

    def row_of_periods(self, *, continues: bool) -> int | None:
        """Find years or dates that name the columns, though rows of labels above them look like names.

        `continues` says that an earlier file had a header of this width, which this one may lack.
        """
        for at, row in enumerate(self.rows[: min(MAX_LINES_ABOVE, len(self.rows) - 1)]):
            if len(row.cells) != self.finder.width or row.is_comment:
                continue
            if self._holds_periods(at):
                if at == 0:
                    is_header = self._is_regular(row) or self._is_subheader(1, certain=False)
                    return 0 if is_header and row.has_numbers and not continues else None
                return at if self._are_names(at) else None
            if self._n_numbers(row) > (len(self.measured) > 1):
                break
        return None

    def _periods(self, row: Row) -> dict[int, str]:
        """Return the years and dates that a row has in the columns of values, by position."""
        cells = {at: row.cell(at) for at in self.finder.value_columns}
        return {at: cell for at, cell in cells.items() if _PERIOD.fullmatch(cell) or is_date(cell)}

    def _holds_periods(self, at: int) -> bool:
        """Tell whether all values of a row are years or dates, unlike those of the rows below it."""
        row = self.rows[at]
        periods = self._periods(row)
        others = (row.cell(column) for column in self.finder.value_columns if column not in periods)
        if not periods or 0 in periods or any(map(is_number, others)):
            return False
        if len(periods) == 1 < len(self.measured):
            return False
        below = [other for other in self.finder.body if other.line > row.line]
        alike = Counter(column for other in below for column in self._periods(other))
        if all(alike[column] < len(below) / 2 for column in periods):
            return True
        return self._is_regular(row) and len(below) >= 2 and not any(map(self._is_regular, below))

    def _is_regular(self, row: Row) -> bool:
        """Tell whether a row has three years or more at equal steps, rising or falling."""
        years = [int(cell) for cell in self._periods(row).values() if _YEAR.fullmatch(cell)]
        steps = {later - year for year, later in pairwise(years)}
        return len(years) >= 3 and len(steps) == 1 and 1 <= abs(steps.pop()) <= 10

    def _are_names(self, at: int) -> bool:
        """Tell whether periods are part of the header. Below a whole row of names they may be data."""
        row, above = self.rows[at], self.rows[at - 1]
        fitting = (each for each in self.rows[:at] if len(each.cells) >= self.finder.width - 1)
        if not any(self._is_complete(each) and not self._n_numbers(each) for each in fitting):
            return True
        if self._lacks_label(row) or _TIME_LABEL.fullmatch(row.cell(0)):
            return True
        if self._lacks_label(self.rows[at + 1]) and self._is_subheader(at + 1, certain=True):
            return True
        years = [int(cell) for cell in self._periods(row).values() if _YEAR.fullmatch(cell)]
        is_series = self._is_regular(row) or (years and max(years) - min(years) <= 10)
        if not is_series or any(self._periods(other) for other in self.rows[at + 1 :]):
            return False
        follows_label = at > 1 and self.finder.classes(above, first=1)["word"] and len(above.filled) == 2
        is_set_apart = above.next_line < row.line and row.next_line == self.rows[at + 1].line
        is_yearly = self._is_regular(row) and abs(years[1] - years[0]) == 1
        if follows_label or is_set_apart or is_yearly or _DIMENSION.fullmatch(above.cell(0)):
            return True
        if len(years) > 1 or len(self.rows) > 10:
            self.finder.notices.append(
                f"line {row.line} is read as data; if it names the columns, use --header {row.line}."
            )
        return False

    def around(self, at: int) -> HeaderRows:
        """Extend a row of names to the levels above and below it, and to the rows that describe columns."""
        row, top, end = self.rows[at], at, self.end_below(at, certain=False)
        if len(row.cells) != self.finder.width:
            return HeaderRows([at], end, row.cells)
        while top and at - top < MAX_HEADER_ROWS and self._may_be_upper_level(top - 1):
            top -= 1
        below = range(at + 1, min(end + 1, len(self.rows) - 1))
        index = next((each for each in below if self._names_the_index(each, top)), None)
        levels = [each for each in range(top, index or end) if each == at or self._is_level(each, at)]
        # Names that are whole without the other levels stay short, unless pandas plainly wrote them.
        is_pandas = index or any(self._has_repeats(self.rows[each]) for each in levels if each < at)
        if self._is_whole(at) and not is_pandas and not self._names_identifiers(levels[0], at):
            levels = [at]
        names = self._joined(levels) if len(levels) > 1 else row.cells
        if index is None:
            return HeaderRows(levels, end, names)
        names = [self.rows[index].cell(column) or name for column, name in enumerate(names)]
        return HeaderRows([*levels, index], index + 1, names)

    def end_below(self, at: int, *, certain: bool) -> int:
        """Return the position of the first row of data. With `certain`, a row in doubt counts as data."""
        if (qualtrics := self._qualtrics()) and at < qualtrics.end:
            return qualtrics.end
        end = at + 1
        while end - at < MAX_HEADER_ROWS and end + 1 < len(self.rows):
            if not self._is_subheader(end, certain=certain):
                break
            end += 1
        return end

    def _is_subheader(self, at: int, *, certain: bool) -> bool:
        """Tell whether a row below the names holds units, descriptions or more names, rather than data."""
        row, above, finder = self.rows[at], self.rows[at - 1], self.finder
        classes = finder.classes(row)
        if len(row.cells) > finder.width or row.is_comment:
            return False
        if all(map(_THOUSANDS.fullmatch, row.filled)) and self._lacks_required_cell(row):
            return True
        if classes["value"]:
            return self._counts_in_thousands(row) or (not certain and self._numbers_a_level(at))
        words = [column for column in finder.value_columns if finder.classify(row.cell(column)) == "word"]
        if words and not self._recurs(at, words):
            is_labeled = any(
                _UNIT_LABEL.fullmatch(row.cell(column)) for column in (0, *finder.filled_columns)
            )
            are_units = all(_UNIT.fullmatch(row.cell(column)) for column in words)
            if is_labeled or are_units or (self._lacks_text(row) and self._lacks_required_cell(row)):
                return True
        if certain or len(row.cells) != finder.width:
            return False
        all_words = len(words) == len(finder.value_columns) >= 2
        if (all_words or finder.holds_units(row)) and not self._recurs(at, words):
            return not self._is_data_with_words(at, words)
        is_spanning = words == self.measured[:1] and len(row.filled) == 2 and len(self._periods(above)) > 1
        if is_spanning and not self._recurs(at, words):
            return True  # one unit for all years
        return self._asks_questions(at) or self._fills_in(row, above)

    def _counts_in_thousands(self, row: Row) -> bool:
        """Tell whether the values of a row without a label are units such as '1000 t', above bare numbers."""
        finder = self.finder
        valued = [column for column in finder.value_columns if finder.classify(row.cell(column)) == "value"]
        below = [other.cell(column) for other in finder.body if other.line > row.line for column in valued]
        return (
            all(_THOUSANDS_OF.fullmatch(row.cell(column)) for column in valued)
            and not any(re.search(f"{CURRENCY}|{UNIT}$", cell) for cell in below)
            and (self._lacks_label(row) or bool(_UNIT_LABEL.fullmatch(row.cell(0))))
        )

    def _is_data_with_words(self, at: int, words: list[int]) -> bool:
        """Tell whether a row is data despite its words: they are like '<5', or its labels turn up again."""
        row, finder = self.rows[at], self.finder
        texts = [column for column in finder.filled_columns if column not in finder.value_columns]
        if not words or not texts or any(finder.classify(row.cell(column)) != "word" for column in texts):
            return False
        if all(row.cell(column) == self.rows[at - 1].cell(column) for column in texts):
            return False
        are_marked = all(_MARKED_VALUE.fullmatch(row.cell(column)) for column in words)
        return are_marked or all(self._recurs(at, [column]) for column in texts)

    def _numbers_a_level(self, at: int) -> bool:
        """Tell whether numbers are the lower level of columns such as (sales, 1), (sales, 2), (cost, 1)."""
        row, above = self.rows[at], self.rows[at - 1]
        groups: dict[str, list[str]] = {}
        spread = self._spread(above)
        for column in self.finder.value_columns:
            groups.setdefault(spread[column], []).append(row.cell(column))
        cycles = [cells for cells in groups.values() if len(cells) > 1]
        if not cycles or any("" in cells or len(set(cells)) < len(cells) for cells in cycles):
            return False
        is_cyclic = len(cycles) > 1 and all(cells == cycles[0] for cells in cycles)
        if is_cyclic and not self._recurs(at, self.measured):
            return True
        has_index = at + 1 < len(self.rows) and self._names_the_index(at + 1, at - 1)
        is_marked = has_index or self._lacks_label(row)
        return is_marked and (is_cyclic or self._has_repeats(above))

    def _asks_questions(self, at: int) -> bool:
        """Tell whether a row spells out the names above it, as 'Start Date' and 'How old are you?' do."""
        row, above = self.rows[at], self.rows[at - 1]
        spelled = [
            column
            for column in self.finder.filled_columns
            if (cell := row.cell(column)) and (_is_question(cell) or _same_name(cell, above.cell(column)))
        ]
        if any(_is_question(other.cell(column)) for other in self.rows[at + 1 :] for column in spelled):
            return False
        is_full = len(row.filled) >= len(self.finder.filled_columns) and row.cells != above.cells
        return (
            is_full
            and len(spelled) >= max(2, len(self.finder.filled_columns) / 4)
            and not self._recurs(at, spelled)
        )

    def _fills_in(self, row: Row, above: Row) -> bool:
        """Tell whether a row names just the columns that the row above it leaves to a group."""
        unnamed = [column for column in self.finder.filled_columns[1:] if not above.cell(column)]
        return bool(unnamed) and all(map(row.cell, unnamed)) and self._lacks_label(row)

    def _names_the_index(self, at: int, top: int) -> bool:
        """Tell whether a row below a header only names the first columns, as in pandas and Eurostat."""
        row, first, lowest, finder = self.rows[at], self.rows[top], self.rows[at - 1], self.finder
        labels = [row.cell(column) for column in range(len(row.filled))]
        columns = [column for column in self.measured if column >= len(labels)]
        if not columns or labels != row.filled or any(finder.classify(cell) != "word" for cell in labels):
            return False
        if all(cell.endswith(("(Labels)", "(Codes)")) for cell in labels):
            return True
        if at - top < 2 or len(row.cells) != finder.width or not all(map(lowest.cell, columns)):
            return False
        if self._recurs(at, [0]) or any(first.cell(column) for column in range(1, len(labels))):
            return False
        if 0 in finder.value_columns or (all(map(first.cell, columns)) and not first.cell(0)):
            return True
        # Otherwise it may be a row of data whose values are all missing.
        has_levels = not first.cell(0) or self._has_repeats(first) or not self._is_whole(at - 1)
        return has_levels and all(finder.classes(other, first=1)["value"] for other in self.rows[at + 1 :])

    def _may_be_upper_level(self, at: int) -> bool:
        """Tell whether a row fits the table, adjoins the next, and has cells past the first column."""
        row, width = self.rows[at], self.finder.width
        fits = len(row.cells) == width or len(row.filled) < len(row.cells) < width
        is_adjacent = row.next_line == self.rows[at + 1].line
        return (
            fits and is_adjacent and not row.is_comment and any(map(row.cell, self.finder.filled_columns[1:]))
        )

    def _is_level(self, at: int, main: int) -> bool:
        """Tell whether a row of the header tells columns apart. One such as 'Sex, Both' does not."""
        row, spread = self.rows[at], self._spread(self.rows[at])
        if _UNIT_LABEL.fullmatch(row.cell(0)) and self._is_whole(main):
            return False
        if len({spread[column] for column in self.measured}) > 1 or self._names_identifiers(at, main):
            return True
        if not self.measured:
            return len({spread[column] for column in self.finder.filled_columns[1:]}) > 1
        return at < main and self._has_repeats(row) and not (row.cell(0) and self.rows[main].cell(0))

    def _names_identifiers(self, at: int, main: int) -> bool:
        """Tell whether a row has a name such as 'RespondentID' where the main row of names has none."""
        return self.rows[at].cell(0).endswith(("ID", "Id", "_id", " id")) and not self.rows[main].cell(0)

    def _spread(self, row: Row) -> list[str]:
        """Repeat each name of a group over the empty cells to its right, which a sheet shows as merged."""
        cells = [row.cell(0)]
        for column in range(1, self.finder.width):
            cells.append(row.cell(column) or (cells[-1] if column > 1 else ""))
        return cells

    def _joined(self, levels: list[int]) -> list[str]:
        """Join the levels of each column into one name, such as 'Rank these - Price'."""
        rows = [self.rows[at] for at in levels]
        spread, names = [self._spread(row) for row in rows], []
        for column in range(self.finder.width):
            depth = max((at + 1 for at, row in enumerate(rows) if row.cell(column)), default=0)
            parts = [tidy(cells[column]) for cells in spread[:depth]]
            parts = list(dict.fromkeys(part for part in parts if part and part not in _RESPONSE))
            # Above the labels of the rows, the upper cells name the levels and not the column.
            if (
                column == 0
                and parts
                and (0 not in self.finder.value_columns or _TIME_LABEL.fullmatch(parts[-1]))
            ):
                parts = parts[-1:]
            names.append(" - ".join(parts))
        return names

    def _n_numbers(self, row: Row) -> int:
        return sum(is_number(row.cell(column)) for column in self.measured)

    def _is_complete(self, row: Row, columns: list[int] | None = None) -> bool:
        """Tell whether a row has a different name for each column of values, or for each of `columns`."""
        names = [row.cell(column) for column in (self.measured if columns is None else columns)]
        return all(names) and len(set(names)) == len(names)

    def _is_whole(self, at: int) -> bool:
        """Tell whether a row alone gives a different name to each column after the first."""
        return self._is_complete(self.rows[at], self.finder.filled_columns[1:])

    def _has_repeats(self, row: Row) -> bool:
        """Tell whether a row names all columns of values, some alike, as the upper levels of pandas do."""
        names = [row.cell(column) for column in self.finder.value_columns]
        names = list(dropwhile(lambda name: not name, names))
        return all(names) and len(set(names)) < len(names)

    def _lacks_label(self, row: Row) -> bool:
        """Tell whether the table's first column is empty in this row, though every row of data fills it."""
        first = min(self.finder.filled_columns, default=0)
        below = (other for other in self.finder.body if other.line > row.line)
        return not row.cell(first) and all(other.cell(first) for other in below)

    def _lacks_required_cell(self, row: Row) -> bool:
        """Tell whether some column, wherever it stands, is empty in this row and in no row of data."""
        below = [other for other in self.finder.body if other.line > row.line]
        empty = (column for column in self.finder.filled_columns if not row.cell(column))
        return any(all(other.cell(column) for other in below) for column in empty)

    def _lacks_text(self, row: Row) -> bool:
        """Tell whether the columns of text are empty in this row."""
        return not any(
            row.cell(column)
            for column in self.finder.filled_columns
            if column not in self.finder.value_columns
        )

    def _recurs(self, at: int, columns: list[int]) -> bool:
        """Tell whether one of these cells turns up again in its column, other than in a repeated header."""
        row = self.rows[at]
        below = (other for other in self.rows[at + 1 :] if other.cells != row.cells)
        return any(other.cell(column) == row.cell(column) for other in below for column in columns)


def _starts_with_time(row: Row) -> bool:
    return bool(_YEAR.match(row.cell(0))) or is_date(row.cell(0))


def _is_question(cell: str) -> bool:
    return "?" in cell and " " in cell


def _same_name(one: str, other: str) -> bool:
    return one.replace(" ", "").casefold() == other.replace(" ", "").casefold()
