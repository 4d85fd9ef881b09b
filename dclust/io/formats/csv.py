"""This reader finds the dialect of CSV, TSV or whitespace-separated text, and parses it in blocks of
whole rows.
"""

import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
from pyarrow import csv as pyarrow_csv

from dclust.data.options import WHITESPACE, quoted
from dclust.errors import InputError
from dclust.io.formats.header_names import JUDGED_COLUMNS, SAMPLE_ROWS, Row, end_of_numbers
from dclust.io.formats.layout import (
    MAX_NOTE_BYTES,
    MAX_NOTE_LINES,
    Layout,
    find_layout,
    find_notes,
    notice_of_notes,
    tidied,
)
from dclust.io.formats.streams import FileSource, as_utf8, count_lines, last_line_end
from dclust.io.tables.batch import (
    MAX_COLUMNS,
    MAX_LINE_BYTES,
    Batch,
    Cells,
    Part,
    ReadRequest,
    check_width,
    line_too_long,
    part_bytes,
)
from dclust.io.text import PADDING, is_date, is_number

# Which characters separate and quote the cells of a text file.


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


# Cutting text into blocks of whole rows, though a quoted cell may span lines.


@dataclass(frozen=True)
class TextBlock:
    data: bytes
    line: int  # the number of its first line
    n_lines: int
    regular: bool = True  # whether its quotes follow RFC 4180, so that any parser agrees on them
    last: bool = False


def text_blocks(
    chunks: Iterator[bytes], dialect: Dialect | None, line: int, place: str
) -> Iterator[TextBlock]:
    """The chunks hold whole lines. Without a dialect, each line is a row."""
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
    """Where the last whole row ends, and whether the quotes are regular."""
    quote = dialect.quote.encode()
    if quote not in data:
        return len(data), True
    edges = b" \t" if dialect.delimiter == WHITESPACE else dialect.delimiter.encode()
    raw = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(raw == quote[0])
    opening, closing = quotes[::2], quotes[1::2]
    may_adjoin = np.zeros(256, bool)
    may_adjoin[list(edges + quote + b"\r\n")] = True
    before, after = raw[opening[opening > 0] - 1], raw[closing[closing < len(raw) - 1] + 1]
    regular = bool(may_adjoin[before].all() and may_adjoin[after].all())
    if not regular:
        quotes = np.array(_true_quotes(data, quote, edges, line, place), np.int64)
    end = len(data)
    while (inside := int(np.searchsorted(quotes, end))) % 2:
        end = last_line_end(data, int(quotes[inside - 1]))
    return end, regular


def _true_quotes(data: bytes, quote: bytes, edges: bytes, line: int, place: str) -> list[int]:
    """Those that open and close cells, unlike the one in 5" disk."""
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


# Parsing delimited text with thousands of columns.
#
# Arrow's CSV reader sets aside about 6 KB for each column of each block, which far exceeds the cells of a
# wide table. So it is given the cells as one long column, which is then dealt out.


MIN_WIDE_COLUMNS = 4000
_ONE_AT_A_TIME = threading.Lock()  # most of the work holds the GIL, so more threads would only take memory


def wide_columns(data: bytes, delimiter: str, quote: str, width: int) -> list[Cells] | None:
    """Parse rows whose quotes follow RFC 4180. Return None unless each row has `width` cells.

    A separator at the end of every row is allowed.
    """
    with _ONE_AT_A_TIME:
        columns = _parsed(data, delimiter, quote, width)
        pa.default_memory_pool().release_unused()
    return columns


def _parsed(data: bytes, delimiter: str, quote: str, width: int) -> list[Cells] | None:
    lines, widths = _one_cell_per_line(data, delimiter, quote)
    if widths not in ({width}, {width + 1}):
        return None
    try:
        table = pyarrow_csv.read_csv(
            pa.BufferReader(lines),
            pyarrow_csv.ReadOptions(use_threads=False, block_size=len(lines) + 1, column_names=["cells"]),
            pyarrow_csv.ParseOptions(
                delimiter=delimiter, quote_char=quote, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow_csv.ConvertOptions(
                check_utf8=False,
                column_types={"cells": pa.string()},
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    (stride,) = widths
    n_rows = len(table) // stride
    by_column = table["cells"].combine_chunks()
    by_column = by_column.take(np.arange(len(table), dtype=np.int32).reshape(n_rows, stride).T.ravel())
    if stride > width and by_column[width * n_rows :].null_count < n_rows:
        return None
    # Each column is a copy, since its readers look at the whole of its buffer.
    return [pa.concat_arrays([by_column.slice(at * n_rows, n_rows)]) for at in range(width)]


def _one_cell_per_line(data: bytes, delimiter: str, quote: str) -> tuple[bytes, set[int]]:
    """Return the text with a line break for each delimiter, and the different widths of its rows."""
    raw = np.frombuffer(data, np.uint8)
    unquoted = ~np.logical_xor.accumulate(raw == ord(quote))
    ends = np.flatnonzero(((raw == ord("\n")) | (raw == ord("\r"))) & unquoted)
    lines, widths = [], set()
    for before, end in pairwise([-1, *ends.tolist(), len(raw)]):
        if end > before + 1:
            row = slice(before + 1, end)
            separates = (raw[row] == ord(delimiter)) & unquoted[row]
            widths.add(int(np.count_nonzero(separates)) + 1)
            lines += [np.where(separates, np.uint8(ord("\n")), raw[row]).tobytes(), b"\n"]
    return b"".join(lines), widths


# CSV, TSV and whitespace-separated text.


_SAMPLE_BYTES = 2**17
_BLANK = b" \t\r\n,;|\"'"
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n|\Z)")


@dataclass
class TextSource(FileSource):
    _delimiter: str = field(default=",", init=False)

    def likely_decimal(self, mark: str) -> str | None:
        if self._delimiter == ",":
            return "."
        # Semicolons are the habit of countries where a point marks thousands.
        return None if self._delimiter == ";" else super().likely_decimal(mark)

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "text"
        size = part_bytes(1)
        chunks = as_utf8(self.payload.chunks(size, request.advance), self)
        head = self._head(chunks)
        dialect, layout = self._detect(head, request)
        body = chain([head[_offset_of_line(head, layout.first_line) :]], chunks)
        regrouped = _at_least(body, part_bytes(layout.width) - size // 2)
        if not layout.width:
            if any(chunk.strip(_BLANK) for chunk in regrouped):
                raise InputError(f"{self.place}: it starts with a great many empty rows; remove them")
            return
        yield partial(_header_only, layout)
        blocks = text_blocks(regrouped, dialect, layout.first_line, self.place)
        for block in with_long_last_block(blocks, MAX_NOTE_BYTES):
            block = self._without_notes(block, dialect, layout) if block.last else block
            yield _Parser(block, dialect, layout, self.place).parse

    def _without_notes(self, block: TextBlock, dialect: Dialect, layout: Layout) -> TextBlock:
        tail = last_rows(block, dialect, MAX_NOTE_LINES, MAX_NOTE_BYTES, self.place)
        rows = [row for row in dialect.rows(tail.data, tail.line) if row.filled]
        notes = find_notes(rows, layout.profile) if layout.profile else []
        if not notes:
            return block
        self.note(notice_of_notes(notes))
        end = rows[-len(notes) - 1].next_line
        size = len(block.data) - len(tail.data) + _offset_of_line(tail.data, end - tail.line + 1)
        return replace(block, data=block.data[:size], n_lines=end - block.line)

    def _head(self, chunks: Iterator[bytes]) -> bytes:
        wanted = 4 + (self.options.header if isinstance(self.options.header, int) else 0)
        head = b""
        for chunk in chunks:
            head += chunk
            if (len(head) > _SAMPLE_BYTES and count_lines(head) > wanted) or len(head) > MAX_LINE_BYTES:
                break
        return head

    def _detect(self, head: bytes, request: ReadRequest) -> tuple[Dialect, Layout]:
        options = self.options
        line = options.header if isinstance(options.header, int) else 1
        delimiter = options.delimiter
        if line == 1 and (told := re.match(rb'"?sep=([^\w\r\n"])"?[,;\t]*(?:\r|\n)', head)):  # for Excel
            delimiter, line = delimiter or told[1].decode(), 2
        sample = self._sample(head[_offset_of_line(head, line) :], line)
        dialect = detect_dialect(sample, delimiter, options.hints.delimiter, options.decimal)
        rows = list(islice((row for row in dialect.rows(sample, line) if row.filled), SAMPLE_ROWS))
        layout = find_layout(rows, options, request.expected, self.place)
        self._delimiter = dialect.delimiter
        self.details["delimiter"] = "whitespace" if dialect.delimiter == WHITESPACE else dialect.delimiter
        self.details["header"] = layout.header_row and layout.header_row.line
        for notice in layout.notices:
            self.note(notice)
        return dialect, layout

    def _sample(self, head: bytes, line: int) -> bytes:
        """Whole lines: at least a few, however long they are."""
        end = max(last_line_end(head, _SAMPLE_BYTES), _offset_of_line(head, 7))
        sample = head if len(head) <= _SAMPLE_BYTES else head[:end]
        for at, text in enumerate(sample.splitlines() if len(sample) > MAX_COLUMNS else ()):
            if len(text) > MAX_LINE_BYTES:
                raise line_too_long(self.place, line + at)
            if b'"' not in text and at == 0:
                check_width(1 + max(text.count(each) for each in b",;\t|"), self.place)
        start = sample[:4096]
        if (
            len(re.findall(rb"[\x01-\x08\x0e-\x1a]", start)) > len(start) / 20 + 1
            or start.count(0) > len(start) / 2
        ):
            raise InputError(
                f"{self.place}: this is not text, nor a format that dclust reads; "
                "save it as CSV or Parquet, or check --encoding"
            )
        return sample


def _offset_of_line(data: bytes, line: int) -> int:
    match = next(islice(_LINE.finditer(data), line - 1, None), None)
    return match.start() if match else len(data)


def _at_least(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    held = b""
    for chunk in chunks:
        if len(held := held + chunk) >= size:
            yield held
            held = b""
    yield held


def _header_only(layout: Layout) -> Batch:
    """So that a fault in the names is found before any row is read."""
    return Batch(layout.header, [pa.nulls(0)] * layout.width, 0, str)


@dataclass(frozen=True)
class _Parser:
    block: TextBlock
    dialect: Dialect
    layout: Layout
    place: str

    def parse(self) -> Batch:
        columns = self._with_arrow() if self.block.regular else None
        remarks: list[Row] = []
        if columns is None:
            rows = list(self._rows(remarks))
            lines = [row.line for row in rows]
            cells = zip(*(row.cells for row in rows), strict=True) if rows else [()] * self.layout.width
            columns = [pa.array([cell or None for cell in column], pa.string()) for column in cells]
            where = partial(_line_among, self.place, lines)
        elif len(columns[0]) == self.block.n_lines:
            where = partial(
                _line_among, self.place, range(self.block.line, self.block.line + self.block.n_lines)
            )
        else:
            where = partial(_Parser._where, self)
        batch = Batch(self.layout.header, columns, len(columns[0]), where, self._notices(remarks))
        return tidied(
            batch, self.layout, first=self.block.line == self.layout.first_line, last=self.block.last
        )

    def _with_arrow(self) -> list[Cells] | None:
        data = self.dialect.squeezed(self.block.data)
        if self.layout.width >= MIN_WIDE_COLUMNS:
            return wide_columns(data, self.dialect.delimiter, self.dialect.quote, self.layout.width)
        names = [str(at) for at in range(self.layout.width)]
        dialect = {"delimiter": self.dialect.delimiter, "quote_char": self.dialect.quote}
        # Arrow cannot skip the empty column that a separator at the end of each row makes.
        for spare in ([], ["spare"]):
            try:
                table = pyarrow_csv.read_csv(
                    pa.BufferReader(data),
                    pyarrow_csv.ReadOptions(
                        use_threads=False, block_size=len(data) + 1, column_names=names + spare
                    ),
                    pyarrow_csv.ParseOptions(**dialect, newlines_in_values=True),
                    pyarrow_csv.ConvertOptions(
                        check_utf8=False,
                        column_types=dict.fromkeys(names + spare, pa.string()),
                        null_values=[""],
                        strings_can_be_null=True,
                    ),
                )
            except pa.ArrowInvalid:
                continue
            if not spare or table["spare"].null_count == len(table):
                columns = table.columns[: len(names)]
                return [
                    cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in columns
                ]
        return None

    def _where(self, row: int) -> str:
        return _line_among(self.place, self._lines, row)

    @cached_property
    def _lines(self) -> list[int]:
        return [row.line for row in self.dialect.rows(self.block.data, self.block.line) if row.cells]

    def _notices(self, remarks: list[Row]) -> tuple[str, ...]:
        if not remarks:
            return ()
        others = f", and {len(remarks) - 1:,} more below it" if len(remarks) > 1 else ""
        first = quoted(" ".join(remarks[0].filled))
        return (f"{self.place}, line {remarks[0].line}: skipped the comment {first}{others}.",)

    def _rows(self, remarks: list[Row]) -> Iterator[Row]:
        """Yield the rows of data, and add the lines of comment to `remarks`."""
        for row in self.dialect.rows(self.block.data, self.block.line):
            if len(row.cells) == self.layout.width:
                yield row
            elif row.is_remark:
                remarks.append(row)
            elif row.filled:
                yield Row(row.line, row.next_line, self._fitted(row))

    def _fitted(self, row: Row) -> list[str]:
        """The cells of a row of another width, if no value can have slipped into the wrong column."""
        header, width = self.layout.header, self.layout.width
        if self.dialect.delimiter == "\t" and len(row.cells) > width == len(row.filled):
            return row.filled  # tabs were repeated to line the columns up
        spare = "".join(row.cells[width:]).strip(PADDING)
        if not spare and header.unlabeled.issuperset(header.names[len(row.cells) :]):
            return (row.cells + [""] * width)[:width]
        raise InputError(
            f"{self.place}, line {row.line}: the row has {len(row.cells):,} "
            f"cell{'s' * (len(row.cells) > 1)}, but the table has {width:,}; "
            "correct or remove it, or check --delimiter and --header"
        )


def _line_among(place: str, lines: list[int] | range, row: int) -> str:
    return f"{place}, line {lines[row]}"
