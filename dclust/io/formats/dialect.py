"""This module finds the dialect of delimited text, and cuts the text into blocks of whole rows.

A dialect is a delimiter and a quote character. `detect_dialect` scores each candidate on a sample of the
first lines. `text_blocks` then cuts the text where rows end, so that threads can parse the blocks
independently. Not every line break ends a row, since a quoted cell may span lines.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dclust.data.options import WHITESPACE
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.formats.header_names import JUDGED_COLUMNS, SAMPLE_ROWS, Row, end_of_numbers
from dclust.io.formats.layout import (
    MAX_NOTE_LINES,
)
from dclust.io.formats.streams import count_lines, last_line_end
from dclust.io.tables.batch import (
    MAX_LINE_BYTES,
    line_too_long,
)
from dclust.io.text import is_date, is_number

_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)  # a tie goes to the earlier, which is rarer in text
_FOREIGN = re.compile(r"[\t;|,]")  # inside a cell, these suggest that the wrong delimiter was tried


# Finding the dialect.


@dataclass(frozen=True)
class Dialect:
    """The characters that separate and quote the cells of a text file."""

    delimiter: str
    quote: str = '"'

    @property
    def edges(self) -> bytes:
        """The characters that may stand between two cells."""
        return b" \t" if self.delimiter == WHITESPACE else self.delimiter.encode()

    def are_regular(self, raw: Array, quotes: Array, *, inside: bool = False) -> bool:
        """Tell whether the quotes at these offsets in whole lines open and close as RFC 4180 says.

        `inside` says that the lines begin within a quoted cell.
        """
        opening, closing = quotes[inside::2], quotes[not inside :: 2]
        may_adjoin = np.zeros(256, bool)
        may_adjoin[list(self.edges + self.quote.encode() + b"\r\n")] = True
        before, after = raw[opening[opening > 0] - 1], raw[closing[closing < len(raw) - 1] + 1]
        return bool(may_adjoin[before].all() and may_adjoin[after].all())

    def squeezed(self, data: bytes) -> bytes:
        """Return whitespace-separated text with one space between cells and none around a line.

        Lines keep their numbers. Text with another delimiter is returned as it is.
        """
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
        """Parse the rows of a text that starts at line number `line`, with Python's csv module.

        This is slower than Arrow's parser, but it knows each row's line, and allows a space before a quote.
        """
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


def detect_dialect(sample: bytes, given: str | None, default: str | None, decimal: str | None) -> Dialect:
    """Return the dialect that cuts the lines most evenly, into cells that look most like values.

    `given` is the user's delimiter, which is always taken. `default` is the one of the file that a model was
    fitted on, which wins a tie.
    """
    if given:
        return Dialect(given, _quote(sample, given))
    if _is_column_of_vectors(sample):
        return Dialect("\t")
    candidates = [each for each in dict.fromkeys((default, *_CANDIDATES)) if each]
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
    """Tell whether tabs make an even table, so that spaces are part of the cells even if they line up."""
    rows = [row.cells for row in islice(tabs.rows(sample), SAMPLE_ROWS) if len(row.cells) > 1]
    split_numbers = (
        cell for row in rows[-20:] for cell in row[:50] if " " in cell.strip() and not is_number(cell)
    )
    return len(set(map(len, rows))) == 1 and not any(
        all(map(is_number, cell.split())) for cell in split_numbers
    )


def _quote(sample: bytes, delimiter: str) -> str:
    """Return the quote character: the double quote, unless nearly every line uses single quotes alone."""
    edge = "\r\n" + (" \t" if delimiter == WHITESPACE else re.escape(delimiter))
    text = sample[:20_000].decode(errors="ignore")
    double, single = (
        len(re.findall(rf"(?<![^{edge}]) ?{q}[^{q}\r\n]*{q}(?![^{edge}])", text)) for q in "\"'"
    )
    return "'" if not double and single >= max(len(text.splitlines()) - 1, 2) else '"'


def _score(dialect: Dialect, sample: bytes, decimal: str | None) -> float:
    """Rate how well a dialect fits the sample. It scores 0 if it does not split most rows."""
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
    """Tell whether the rows are one column of values that contain the delimiter, such as 1,5 or 12 kg."""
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


# Cutting text into blocks of whole rows.


@dataclass(frozen=True)
class TextBlock:
    """Consecutive whole rows of a text file, as UTF-8."""

    data: bytes
    line: int  # the number of its first line
    n_lines: int
    regular: bool = True  # whether its quotes follow RFC 4180, so that any parser agrees on them
    last: bool = False  # whether it ends the file


def text_blocks(
    chunks: Iterator[bytes], dialect: Dialect | None, line: int, place: str
) -> Iterator[TextBlock]:
    """Turn chunks of whole lines, which start at line number `line`, into blocks of whole rows.

    Without a dialect, each line is a row. A row that is too long, or a quote that is never closed, raises
    InputError.
    """
    rest, ready = b"", None
    for chunk in chunks:
        data = rest + chunk
        end, regular = _whole_rows(data, dialect, line, place) if dialect else (len(data), True)
        data, rest = data[:end], data[end:]
        if len(data) > MAX_LINE_BYTES:
            _check_lengths(data, line, place)
        if data:
            if ready:
                yield ready
            ends = count_lines(data)
            ready = TextBlock(data, line, ends + (data[-1] not in b"\r\n"), regular)
            line += ends
        if len(rest) > MAX_LINE_BYTES:
            raise line_too_long(place, line)
    if ready:
        yield replace(ready, last=True)
    if rest:
        raise _unclosed_quote(place, line)


def with_long_last_block(blocks: Iterator[TextBlock], min_bytes: int) -> Iterator[TextBlock]:
    """Join the last blocks, so that the last `min_bytes` of the text are in one block."""
    held: list[TextBlock] = []
    for block in blocks:
        held.append(block)
        while sum(len(later.data) for later in held[1:]) >= min_bytes:
            yield held.pop(0)
    if held:
        data, n_lines = b"".join(block.data for block in held), sum(block.n_lines for block in held)
        yield TextBlock(data, held[0].line, n_lines, all(block.regular for block in held), last=True)


def last_rows(block: TextBlock, dialect: Dialect, n_lines: int, n_bytes: int, place: str) -> TextBlock:
    """Return the whole rows at the end of a block that take about `n_lines` or `n_bytes`, if that is less."""
    data = block.data
    tail = data[last_line_end(data, max(len(data) - n_bytes, 0)) :].splitlines(keepends=True)[-n_lines:]
    start, _ = _whole_rows(data[: len(data) - sum(map(len, tail))], dialect, block.line, place)
    n_lines = len(data[start:].splitlines())
    return replace(block, data=data[start:], line=block.line + block.n_lines - n_lines, n_lines=n_lines)


def _check_lengths(data: bytes, line: int, place: str) -> None:
    """Raise InputError if a line is longer than the limit."""
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = last_line_end(data, start + MAX_LINE_BYTES + 1)
        if end <= start:
            raise line_too_long(place, line + count_lines(data[:start]))
        start = end


def _unclosed_quote(place: str, line: int) -> InputError:
    return InputError(
        f"{place}, line {line}: a quote is opened and never closed; close it, or copy the file again"
    )


def _whole_rows(data: bytes, dialect: Dialect, line: int, place: str) -> tuple[int, bool]:
    """Return the offset at which the last whole row ends, and whether the quotes follow RFC 4180."""
    quote = dialect.quote.encode()
    if quote not in data:
        return len(data), True
    raw = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(raw == quote[0])
    if not (regular := dialect.are_regular(raw, quotes)):
        quotes = np.array(_true_quotes(data, quote, dialect.edges, line, place), np.int64)
    end = len(data)
    while (inside := int(np.searchsorted(quotes, end))) % 2:
        end = last_line_end(data, int(quotes[inside - 1]))
    return end, regular


def _true_quotes(data: bytes, quote: bytes, edges: bytes, line: int, place: str) -> list[int]:
    """Return the offsets of the quotes that open and close cells, unlike the inch sign in 5" disk."""
    edge = b"\r\n" + re.escape(edges)
    cell = re.compile(rb"(?<![^%b]) *+(%b)(?:[^%b]++|%b%b)*+(%b)?" % (edge, *[quote] * 5))
    ends_well = re.compile(rb" *(?:[%b]|\Z)" % edge)
    found = []
    for match in cell.finditer(data):
        found.append(match.start(1))
        if match[2]:
            found.append(match.start(2))
            if not ends_well.match(data, match.end()) and count_lines(match[0]):
                raise _unclosed_quote(place, line + count_lines(data[: match.start(1)]))
    return found
