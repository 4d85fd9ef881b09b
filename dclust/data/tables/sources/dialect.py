"""Which characters separate and quote the cells of a text file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dclust.data.options import WHITESPACE
from dclust.data.tables.limits import MAX_LINE_BYTES
from dclust.data.tables.sources.footnotes import MAX_NOTE_LINES
from dclust.data.tables.sources.rows import JUDGED_COLUMNS, SAMPLE_ROWS, Row, end_of_numbers
from dclust.data.tables.spellings import is_date, is_number

_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)  # the rarer in text, the earlier
_FOREIGN = re.compile(r"[\t;|,]")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str = '"'

    def squeezed(self, data: bytes) -> bytes:
        """For whitespace: one space between cells and none around a line. Lines keep their numbers."""
        if self.delimiter != WHITESPACE or not data:
            return data
        raw = np.frombuffer(b"\n" + data + b"\n", np.uint8).copy()
        blank = (raw == ord(" ")) | (raw == ord("\t"))
        if self.quote.encode() in data and data.count(self.quote.encode()) % 2 == 0:
            blank &= ~np.logical_xor.accumulate(raw == ord(self.quote))
        raw[blank] = ord(" ")
        kept = ~(blank & np.roll(blank, 1))
        raw, blank = raw[kept], blank[kept]
        ends = (raw == ord("\n")) | (raw == ord("\r"))
        return bytes(raw[~(blank & (np.roll(ends, 1) | np.roll(ends, -1)))][1:-1].data)

    def rows(self, data: bytes, line: int = 1) -> Iterator[Row]:
        """Slower than Arrow's parser, but it knows lines and allows a space before a quote."""
        csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_BYTES))
        text = self.squeezed(data).decode()
        padded = f" {self.quote}" in text and self.delimiter != WHITESPACE
        reader = csv.reader(
            io.StringIO(text, newline=""),
            delimiter=self.delimiter,
            quotechar=self.quote,
            skipinitialspace=padded,
        )
        done = 0
        for cells in reader:
            yield Row(line + done, line + reader.line_num, cells)
            done = reader.line_num


def detect_dialect(sample: bytes, given: str | None, usual: str | None, decimal: str | None) -> Dialect:
    """The delimiter that cuts the lines most evenly, into cells that look most like values."""
    if given:
        return Dialect(given, _quote(sample, given))
    if _is_column_of_vectors(sample):
        return Dialect("\t")
    candidates = [each for each in dict.fromkeys((usual, *_CANDIDATES)) if each]
    present = [each for each in candidates if each == WHITESPACE or each.encode() in sample]
    dialects = [Dialect(each, _quote(sample, each)) for each in present]
    sample = _without_closing_text(sample, dialects)
    scores = {dialect: _score(dialect, sample, decimal) for dialect in dialects}
    if scores.get(tabs := Dialect("\t")) and _is_plainly_tabbed(tabs, sample):
        scores.pop(Dialect(WHITESPACE), None)
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0:
        return best
    # One column. If its values have commas, they must not be cut there.
    lines = [line.decode() for line in sample.splitlines()[1:SAMPLE_ROWS] if b"," in line]
    return Dialect("\t" if lines and all(map(is_number, lines)) else ",")


def _without_closing_text(sample: bytes, dialects: list[Dialect]) -> bytes:
    """Cut the sample after its last rows of numbers, since footnotes may outnumber the rows of a table."""
    lines = sample.splitlines(keepends=True)
    if len(lines) > MAX_NOTE_LINES:
        return sample
    end = 0
    for dialect in dialects:
        if dialect.delimiter != WHITESPACE and end <= len(lines):
            end = max(end, end_of_numbers([row for row in dialect.rows(sample) if row.filled]))
    # Spaces are no proof of a table, since any sentence has them. But lines of numbers are no footnotes.
    rest = (line.decode().split()[:JUDGED_COLUMNS] for line in lines[end - 1 :])
    if end <= 3 or any(words and all(map(is_number, words)) for words in rest):
        return sample
    return b"".join(lines[: end - 1])


def _is_column_of_vectors(sample: bytes) -> bool:
    """Tell whether the lines below the first are each one bare vector, such as [0.1 0.2] or {1,2}."""
    lines = [line for line in sample.splitlines()[1:20] if line.strip(b'" ')]
    return bool(lines) and all(re.fullmatch(rb"[\[({][-+.\d, eE]+[\])}] *", line) for line in lines)


def _is_plainly_tabbed(tabs: Dialect, sample: bytes) -> bool:
    """Then spaces are part of the cells, however well they happen to line up."""
    rows = [row.cells for row in islice(tabs.rows(sample), SAMPLE_ROWS) if len(row.cells) > 1]
    split_numbers = (
        cell for row in rows[-20:] for cell in row[:50] if " " in cell.strip() and not is_number(cell)
    )
    return len(set(map(len, rows))) == 1 and not any(
        all(map(is_number, cell.split())) for cell in split_numbers
    )


def _quote(sample: bytes, delimiter: str) -> str:
    edge = "\r\n" + (" \t" if delimiter == WHITESPACE else re.escape(delimiter))
    text = sample[:20_000].decode(errors="ignore")
    double, single = (
        len(re.findall(rf"(?<![^{edge}]) ?{q}[^{q}\r\n]*{q}(?![^{edge}])", text)) for q in "\"'"
    )
    return "'" if not double and single >= max(len(text.splitlines()) - 1, 2) else '"'


def _score(dialect: Dialect, sample: bytes, decimal: str | None) -> float:
    filled = (row.cells for row in dialect.rows(sample) if "".join(row.cells).strip() or len(row.cells) > 1)
    rows = list(islice((cells for cells in filled if not cells[0].startswith("# ")), SAMPLE_ROWS))
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0
    width = max(widths, key=widths.__getitem__)
    table = rows[next(at for at, cells in enumerate(rows) if len(cells) == width) :]
    is_split = sum(len(cells) > 1 for cells in table) > len(table) / 2 and (len(table) > 1 or len(rows) == 1)
    if not is_split or _is_one_column(rows, dialect.delimiter, decimal):
        return 0
    cells = [cell for row in table[:40] for cell in row[:50] if cell.strip()] or [""]
    is_value = [is_number(cell) or is_date(cell) for cell in cells]
    dirty = sum(
        not value and bool(_FOREIGN.search(cell)) for cell, value in zip(cells, is_value, strict=True)
    )
    even = widths[width] / len(rows)
    score = 1 + even + 0.2 * (len(rows[0]) == width) + (0.25 * sum(is_value) - 0.5 * dirty) / len(cells)
    if dialect.delimiter != WHITESPACE:
        return score
    # Words and dates have spaces in them, so spaces need more proof.
    return score - 0.05 if even == 1 or any(map(is_number, table[-1])) else 0


def _is_one_column(rows: list[list[str]], delimiter: str, decimal: str | None) -> bool:
    """One name above values such as 1,5 or 12 kg."""
    if delimiter not in (",", WHITESPACE):
        return False
    lines = [delimiter.join(cells) for cells in rows]
    has_name = len(rows[0]) == 1 or (
        delimiter == WHITESPACE and not any(map(is_number, lines[1:2] and rows[1][1:]))
    )
    if not has_name and delimiter != decimal:
        return False
    values = [
        is_number(line) or is_date(line) for line, cells in zip(lines[1:], rows[1:], strict=True) if cells[1:]
    ]
    return bool(values) and all(values)
