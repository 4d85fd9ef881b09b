"""`DecimalEvidence` settles whether 1.234 is about one or about a thousand.

It goes by the nearest numbers that leave no doubt: those of the same column, the same file, or other files.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from dclust.data.options import quoted
from dclust.errors import InputError
from dclust.io.tables.batch import TableSource
from dclust.io.tables.parsing import ParsedColumn
from dclust.io.tables.statistics import ExampleCell


@dataclass(slots=True)
class _ColumnMarks:
    """What the numbers of one column of one file say about their decimal mark."""

    proved: dict[str, int] = field(default_factory=dict)  # the number of batches that prove each mark
    used: str = ""  # the marks that it was read with
    doubt: ExampleCell | None = None  # the first number that can be read both ways


class DecimalEvidence:
    """The evidence for the decimal mark of each column.

    It is kept for each file, since the files of one table may come from different countries.
    """

    def __init__(self) -> None:
        self.columns: dict[tuple[int, str], _ColumnMarks] = {}
        self.in_file: dict[int, set[str]] = {}
        self.in_column: dict[str, set[str]] = {}
        self.everywhere: set[str] = set()
        self.notices: dict[str, str] = {}

    @property
    def only_mark(self) -> str | None:
        """The decimal mark of the whole table, if its numbers prove exactly one."""
        return next(iter(self.everywhere)) if len(self.everywhere) == 1 else None

    def add(self, file: int, name: str, parsed: ParsedColumn, where: Callable[[int], str]) -> None:
        """Record what one column of a batch says about its decimal mark."""
        if parsed.numbers is None or (marks := parsed.numbers.marks).used is None:
            return
        column = self.columns.setdefault((file, name), _ColumnMarks())
        if marks.used not in column.used:
            column.used += marks.used
        if marks.proved:
            column.proved[marks.proved] = column.proved.get(marks.proved, 0) + 1
            if not parsed.n_words:
                self.in_file.setdefault(file, set()).add(marks.proved)
                self.in_column.setdefault(name, set()).add(marks.proved)
                self.everywhere.add(marks.proved)
        elif marks.doubtful and not column.doubt:
            column.doubt = ExampleCell(where(marks.doubtful[0]), marks.doubtful[1])

    def merge(self, later: "DecimalEvidence") -> None:
        """Add the evidence of the rows that follow."""
        for key, added in later.columns.items():
            column = self.columns.setdefault(key, _ColumnMarks())
            column.used += "".join(mark for mark in added.used if mark not in column.used)
            column.doubt = column.doubt or added.doubt
            for mark, count in added.proved.items():
                column.proved[mark] = column.proved.get(mark, 0) + count
        for file, marks in later.in_file.items():
            self.in_file.setdefault(file, set()).update(marks)
        for name, marks in later.in_column.items():
            self.in_column.setdefault(name, set()).update(marks)
        self.everywhere |= later.everywhere

    def used_marks(self) -> dict[tuple[int, str], str]:
        """Return the mark that each file's columns were read with, where there was one."""
        return {key: column.used for key, column in self.columns.items() if len(column.used) == 1}

    def corrections(self, sources: list[TableSource], names: set[str]) -> dict[tuple[int, str], str]:
        """Return the right mark for each file and column among `names` that was read with a wrong one.

        A mark that stays in doubt gets a notice, or an InputError if there is no safe guess.
        """
        wrong = {}
        for (file, name), column in self.columns.items():
            if name not in names:
                continue
            mark = self._mark(sources[file], file, name, column)
            if column.doubt and not column.proved and not sources[file].options.decimal:
                self._report_doubt(name, column.doubt, mark)
            if mark and column.used != mark:
                wrong[file, name] = mark
        return wrong

    def commas(self, sources: list[TableSource]) -> list[list[str]]:
        """Return, for each file, the columns whose decimal mark is the comma."""
        found: list[list[str]] = [[] for _ in sources]
        for (file, name), column in self.columns.items():
            if self._mark(sources[file], file, name, column) == ",":
                found[file].append(name)
        return found

    def _mark(self, source: TableSource, file: int, name: str, column: _ColumnMarks) -> str | None:
        """Choose a column's mark: the user's, or else by its own numbers, its file's, or other files'."""
        if source.options.decimal:
            return source.options.decimal
        if column.proved or column.doubt is None:
            return max(column.proved, key=column.proved.__getitem__)
        written = "," if "," in column.doubt.text else "."
        likely = source.likely_decimal(written)
        if file not in self.in_file and likely == written:
            return likely  # what other files do is no reason to doubt an ordinary one
        witnesses = self.in_file.get(file) or self.in_column.get(name) or self.everywhere
        if len(witnesses) == 1:
            return next(iter(witnesses))
        return likely if likely == written else source.options.hints.decimal or likely

    def _report_doubt(self, name: str, doubt: ExampleCell, mark: str | None) -> None:
        text, column = quoted(doubt.text), quoted(name)
        if mark is None:
            raise InputError(
                f"{doubt.place}: {text} in column {column} may have a decimal mark or a thousands separator; "
                "say which mark is the decimal one with --decimal point or --decimal comma"
            )
        if mark == "," or "," in doubt.text:
            meant = doubt.text.replace("." if mark == "," else ",", "").replace(",", ".")
            other = "point" if mark == "," else "comma"
            notice = f"Column {column}: {text} is read as {meant}; if that is wrong, use --decimal {other}."
            self.notices.setdefault(name, notice)
