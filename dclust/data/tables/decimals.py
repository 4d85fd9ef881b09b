"""Whether 1.234 is about one or about a thousand: settled by the nearest numbers that leave no doubt."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dclust.data.options import quoted
from dclust.data.tables.batch import Source
from dclust.data.tables.examining import Finding
from dclust.data.tables.tally import Spot
from dclust.errors import InputError


@dataclass(slots=True)
class _Column:
    proved: dict[str, int] = field(default_factory=dict)  # the batches that prove each mark
    used: str = ""  # the marks that it was read with
    doubt: Spot | None = None


class Decimals:
    """Evidence is kept for each file, since the files of one table may come from different countries."""

    def __init__(self) -> None:
        self._columns: dict[tuple[int, str], _Column] = {}
        self._in_file: dict[int, set[str]] = {}
        self._in_column: dict[str, set[str]] = {}
        self._everywhere: set[str] = set()
        self.notices: dict[str, str] = {}

    @property
    def only_mark(self) -> str | None:
        return next(iter(self._everywhere)) if len(self._everywhere) == 1 else None

    def add(self, file: int, name: str, finding: Finding, where: Callable[[int], str]) -> None:
        if finding.numbers is None or (marks := finding.numbers.marks).used is None:
            return
        column = self._columns.setdefault((file, name), _Column())
        if marks.used not in column.used:
            column.used += marks.used
        if marks.proved:
            column.proved[marks.proved] = column.proved.get(marks.proved, 0) + 1
            if not finding.n_words:
                self._in_file.setdefault(file, set()).add(marks.proved)
                self._in_column.setdefault(name, set()).add(marks.proved)
                self._everywhere.add(marks.proved)
        elif marks.doubtful and not column.doubt:
            column.doubt = Spot(where(marks.doubtful[0]), marks.doubtful[1])

    def corrections(self, sources: list[Source], names: set[str]) -> dict[tuple[int, str], str]:
        """The right mark, for each file and column that was read with a wrong one."""
        wrong = {}
        for (file, name), column in self._columns.items():
            if name not in names:
                continue
            mark = self._mark(sources[file], file, name, column)
            if column.doubt and not column.proved and not sources[file].options.decimal:
                self._report_doubt(name, column.doubt, mark)
            if mark and column.used != mark:
                wrong[file, name] = mark
        return wrong

    def commas(self, sources: list[Source]) -> list[list[str]]:
        """For each file, the columns whose decimal mark is the comma."""
        found: list[list[str]] = [[] for _ in sources]
        for (file, name), column in self._columns.items():
            if self._mark(sources[file], file, name, column) == ",":
                found[file].append(name)
        return found

    def _mark(self, source: Source, file: int, name: str, column: _Column) -> str | None:
        if source.options.decimal:
            return source.options.decimal
        if column.proved or column.doubt is None:
            return max(column.proved, key=column.proved.__getitem__)
        written = "," if "," in column.doubt.text else "."
        likely = source.likely_decimal(written)
        if file not in self._in_file and likely == written:
            return likely  # what other files do is no reason to doubt an ordinary one
        witnesses = self._in_file.get(file) or self._in_column.get(name) or self._everywhere
        if len(witnesses) == 1:
            return next(iter(witnesses))
        return likely if likely == written else source.options.habits.decimal or likely

    def _report_doubt(self, name: str, doubt: Spot, mark: str | None) -> None:
        text, column = quoted(doubt.text), quoted(name)
        if mark is None:
            raise InputError(
                f"{doubt.place}: {text} in column {column} may have decimals or thousands; "
                "say which mark is the decimal one with --decimal point or --decimal comma"
            )
        if mark == "," or "," in doubt.text:
            meant = doubt.text.replace("." if mark == "," else ",", "").replace(",", ".")
            other = "point" if mark == "," else "comma"
            notice = f"Column {column}: {text} is read as {meant}; if that is wrong, use --decimal {other}."
            self.notices.setdefault(name, notice)
