"""Whether 1.234 is about one or about a thousand: settled by the nearest numbers that leave no doubt."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from dclust.data.options import quoted
from dclust.data.tables.batch import Source
from dclust.data.tables.examining import Finding
from dclust.data.tables.tally import Spot
from dclust.errors import InputError

MARK_NAMES = {".": "point", ",": "comma"}


@dataclass
class _Column:
    proved: Counter[str] = field(default_factory=Counter)
    used: set[str] = field(default_factory=set)
    doubt: Spot | None = None


class Decimals:
    """Evidence is kept for each file, since the files of one table may come from different countries."""

    def __init__(self) -> None:
        self._columns: dict[tuple[int, str], _Column] = {}
        self._in_file: dict[int, set[str]] = {}
        self._in_column: dict[str, set[str]] = {}
        self.notices: dict[str, str] = {}

    @property
    def only_mark(self) -> str | None:
        marks = set().union(*self._in_file.values())
        return marks.pop() if len(marks) == 1 else None

    def add(self, file: int, name: str, finding: Finding, where: Callable[[int], str]) -> None:
        if finding.numbers is None or (marks := finding.numbers.marks).used is None:
            return
        column = self._columns.setdefault((file, name), _Column())
        column.used.add(marks.used)
        if marks.proved:
            column.proved[marks.proved] += 1
            if not finding.n_words:
                self._in_file.setdefault(file, set()).add(marks.proved)
                self._in_column.setdefault(name, set()).add(marks.proved)
        elif marks.doubtful and not column.doubt:
            column.doubt = Spot(where(marks.doubtful[0]), marks.doubtful[1])

    def corrections(self, sources: list[Source], names: set[str]) -> dict[tuple[int, str], str]:
        """The right mark, for each file and column that was read with a wrong one."""
        wrong = {}
        for (file, name), column in self._columns.items():
            if name in names and column.used != {mark := self._mark(sources[file], file, name, column)}:
                wrong[file, name] = mark
        return wrong

    def commas(self, sources: list[Source]) -> list[list[str]]:
        """For each file, the columns whose decimal mark is the comma."""
        found: list[list[str]] = [[] for _ in sources]
        for (file, name), column in self._columns.items():
            with suppress(InputError):  # a doubt about a column that is not in use
                if self._mark(sources[file], file, name, column) == ",":
                    found[file].append(name)
        return found

    def _mark(self, source: Source, file: int, name: str, column: _Column) -> str:
        if source.options.decimal:
            return source.options.decimal
        if column.proved or column.doubt is None:
            return column.proved.most_common(1)[0][0]
        doubt = column.doubt
        written = "," if "," in doubt.text else "."
        likely = source.likely_decimal(written)
        witnesses = self._in_file.get(file) or self._in_column.get(name) or {self.only_mark}
        mark = next(iter(witnesses)) if len(witnesses) == 1 else None
        if file not in self._in_file and likely == written:
            mark = likely  # what other files do is no reason to doubt an ordinary one
        if mark is None:
            mark = likely if likely == written else source.options.habits.decimal or likely
        if mark is None:
            raise InputError(
                f"{doubt.place}: {quoted(doubt.text)} in column {quoted(name)} may have decimals or thousands; "
                "say which mark is the decimal one with --decimal point or --decimal comma"
            )
        if mark != written:
            self.notices.setdefault(
                name,
                f"Column {quoted(name)}: {quoted(doubt.text)} is read as {doubt.text.replace(written, '')}; "
                f"if it has decimals, use --decimal {MARK_NAMES[written]}.",
            )
        return mark
