"""This reader parses CSV, TSV and whitespace-separated text.

`TextSource` finds the dialect and the header from the first lines, and cuts the rest into blocks of whole
rows. `_Parser` turns one block into a batch of text cells. It uses Arrow's parser, and falls back on Python's
where the quotes are irregular or the rows differ in width.
"""

import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as pyarrow_csv

from dclust.data.options import WHITESPACE, quoted
from dclust.errors import InputError
from dclust.files.faults import UnreachableError
from dclust.io.formats.byte_ranges import ByteRange, RangeSurvey, even_ranges, safe_ranges, survey
from dclust.io.formats.dialect import (
    Dialect,
    TextBlock,
    detect_dialect,
    last_rows,
    text_blocks,
    with_long_last_block,
)
from dclust.io.formats.header_names import SAMPLE_ROWS, Row
from dclust.io.formats.layout import (
    MAX_NOTE_BYTES,
    MAX_NOTE_LINES,
    Layout,
    find_layout,
    line_after_data,
    without_extra_rows,
)
from dclust.io.formats.streams import FileSource, as_utf8, count_lines, last_line_end
from dclust.io.tables.batch import (
    MAX_COLUMNS,
    MAX_LINE_BYTES,
    Batch,
    Cells,
    Part,
    ReadRequest,
    Segment,
    check_width,
    line_too_long,
    part_bytes,
)
from dclust.io.text import PADDING, matches

MIN_WIDE_COLUMNS = 4000
_ONE_AT_A_TIME = threading.Lock()  # most of the work holds the GIL, so more threads would only take memory

_SAMPLE_BYTES = 2**17  # from which the dialect and the header are found
_NO_DELIMITER = "\x1f"  # a control code that no text has
_BLANK = b" \t\r\n,;|\"'"
_LINE = re.compile(rb"[^\r\n]*+(?:\r\n?|\n|\Z)")


@dataclass
class TextSource(FileSource):
    """A file of delimited text."""

    _delimiter: str = field(default=",", init=False)

    def likely_decimal(self, mark: str) -> str | None:
        """Guess the decimal mark from the delimiter, for numbers that leave it in doubt."""
        if self._delimiter == ",":
            return "."
        # Semicolons are the habit of countries where a point marks thousands.
        return None if self._delimiter == ";" else super().likely_decimal(mark)

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        """Yield a function that returns the header alone, and then one that parses each block of rows."""
        self.details["format"] = "text"
        size = part_bytes(1)
        start, stop, line = request.span or ByteRange(0, None, 1)
        is_whole = request.span is None
        stored = (
            self.payload.chunks(size, request.advance) if is_whole else self.payload.range_of(0, stop, size)
        )
        chunks = as_utf8(stored, self)
        head = self._head(chunks)
        dialect, layout = self._detect(head, request)
        if start:  # the first lines were needed only for the dialect and the header
            body = as_utf8(self.payload.range_of(start, stop, size), self, line)
        else:
            body, line = chain([head[_offset_of_line(head, layout.first_line) :]], chunks), layout.first_line
        regrouped = _at_least(body, part_bytes(layout.width) - size // 2)
        if not layout.width:
            if any(chunk.strip(_BLANK) for chunk in regrouped):
                raise InputError(f"{self.place}: it starts with a great many empty rows; remove them")
            return
        yield partial(_header_only, layout)
        blocks = text_blocks(regrouped, dialect, line, self.place)
        if stop is None:
            blocks = with_long_last_block(blocks, MAX_NOTE_BYTES)
        else:  # notes and totals are looked for only at the end of the file
            blocks = (replace(block, last=False) for block in blocks)
        for block in blocks:
            block = self._without_notes(block, dialect, layout) if block.last else block
            yield _Parser(block, dialect, layout, self.place).parse

    def surveys(self, worth_cutting: int) -> list[Callable[[], Any]]:
        """Return a task for each range of a large file, which counts the lines and the quotes in it."""
        if self.size < worth_cutting or self.payload.compression or self.payload.member:
            return []
        return [partial(self._survey, *bounds) for bounds in even_ranges(self.size)]

    def _survey(self, start: int, stop: int | None) -> RangeSurvey | None:
        """Survey one range, or return None at a fault, which the reading will meet in its turn."""
        try:
            head = self._head(as_utf8(self.payload.range_of(0, None, part_bytes(1)), self.copy()))
            dialect, _, _ = self._dialect(head)
            return survey(self.payload, start, stop, dialect, self.options.encoding)
        except UnreachableError:
            raise
        except InputError:
            return None

    def segments(self, file: int, findings: list[Any]) -> list[Segment]:
        """Cut the file where its surveys prove that a row begins."""
        spans = safe_ranges(findings, self._head_lines)
        if len(spans) == 1:
            return super().segments(file, findings)
        return [Segment(file, span, (span.stop or self.size) - span.start) for span in spans]

    @property
    def _head_lines(self) -> int:
        """The least number of lines from which the dialect and the header are found."""
        return 4 + (self.options.header if isinstance(self.options.header, int) else 0)

    def _without_notes(self, block: TextBlock, dialect: Dialect, layout: Layout) -> TextBlock:
        """Return the last block without the notes below the table."""
        tail = last_rows(block, dialect, MAX_NOTE_LINES, MAX_NOTE_BYTES, self.place)
        end = line_after_data(dialect.rows(tail.data, tail.line), layout, self)
        if end is None:
            return block
        size = len(block.data) - len(tail.data) + _offset_of_line(tail.data, end - tail.line + 1)
        return replace(block, data=block.data[:size], n_lines=end - block.line)

    def _head(self, chunks: Iterator[bytes]) -> bytes:
        """Take enough chunks from the start of the text to find its dialect and its header."""
        head = b""
        for chunk in chunks:
            head += chunk
            if (len(head) > _SAMPLE_BYTES and count_lines(head) > self._head_lines) or len(
                head
            ) > MAX_LINE_BYTES:
                break
        return head

    def _dialect(self, head: bytes) -> tuple[Dialect, bytes, int]:
        """Return the dialect, the sample of lines that it was found from, and the number of the first."""
        options = self.options
        line = options.header if isinstance(options.header, int) else 1
        delimiter = options.delimiter
        # A first line such as 'sep=;' tells Excel the delimiter.
        if line == 1 and (hint := re.match(rb'"?sep=([^\w\r\n"])"?[,;\t]*(?:\r|\n)', head)):
            delimiter, line = delimiter or hint[1].decode(), 2
        sample = self._sample(head[_offset_of_line(head, line) :], line)
        first_line = sample[: _offset_of_line(sample, 2)].decode().strip(f'"\r\n{PADDING}')
        if options.text and matches([options.text], [first_line]):
            delimiter = delimiter or _NO_DELIMITER  # the commas and spaces of documents separate no cells
        return detect_dialect(sample, delimiter, options.hints.delimiter, options.decimal), sample, line

    def _detect(self, head: bytes, request: ReadRequest) -> tuple[Dialect, Layout]:
        """Find the dialect and the layout, and record them for `inspect` and in notices."""
        dialect, sample, line = self._dialect(head)
        rows = list(islice((row for row in dialect.rows(sample, line) if row.filled), SAMPLE_ROWS))
        layout = find_layout(rows, self.options, request.expected, self.place)
        self._delimiter = dialect.delimiter
        self.details["delimiter"] = "whitespace" if dialect.delimiter == WHITESPACE else dialect.delimiter
        layout.report_to(self)
        return dialect, layout

    def _sample(self, head: bytes, line: int) -> bytes:
        """Return the first whole lines, at least a few however long they are. Refuse what is not text."""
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
    """Return the offset at which a line starts. Lines count from 1."""
    match = next(islice(_LINE.finditer(data), line - 1, None), None)
    return match.start() if match else len(data)


def _at_least(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Join the chunks so that each but the last has at least `size` bytes."""
    held = b""
    for chunk in chunks:
        if len(held := held + chunk) >= size:
            yield held
            held = b""
    yield held


def _header_only(layout: Layout) -> Batch:
    """Return a batch without rows, so that a fault in the names is found before any row is read."""
    return Batch(layout.header, [pa.nulls(0)] * layout.width, 0, str)


@dataclass(frozen=True)
class _Parser:
    """The parser of one block, which any thread may run."""

    block: TextBlock
    dialect: Dialect
    layout: Layout
    place: str

    def parse(self) -> Batch:
        """Return the block's rows of data as a batch of text cells."""
        columns = self._with_arrow() if self.block.regular else None
        comments: list[Row] = []
        if columns is None:
            rows = list(self._rows(comments))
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
        batch = Batch(self.layout.header, columns, len(columns[0]), where, self._notices(comments))
        return without_extra_rows(
            batch, self.layout, first=self.block.line == self.layout.first_line, last=self.block.last
        )

    def _with_arrow(self) -> list[Cells] | None:
        """Parse the block with Arrow. Return None if its rows do not all have the table's width."""
        data = self.dialect.squeezed(self.block.data)
        if self.layout.width >= MIN_WIDE_COLUMNS:
            return _wide_columns(data, self.dialect, self.layout.width)
        names = [str(at) for at in range(self.layout.width)]
        # Arrow cannot skip the empty column that a separator at the end of each row makes.
        for spare in ([], ["spare"]):
            table = _read_as_text(data, names + spare, self.dialect, ignore_empty_lines=True)
            if table is not None and (not spare or table["spare"].null_count == len(table)):
                columns = table.columns[: len(names)]
                return [
                    cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in columns
                ]
        return None

    def _where(self, row: int) -> str:
        return _line_among(self.place, self._lines, row)

    @cached_property
    def _lines(self) -> list[int]:
        """The line number of each row, which is worked out only if a message needs one."""
        return [row.line for row in self.dialect.rows(self.block.data, self.block.line) if row.cells]

    def _notices(self, comments: list[Row]) -> tuple[str, ...]:
        if not comments:
            return ()
        others = f", and {len(comments) - 1:,} more below it" if len(comments) > 1 else ""
        first = quoted(" ".join(comments[0].filled))
        return (f"{self.place}, line {comments[0].line}: skipped the comment {first}{others}.",)

    def _rows(self, comments: list[Row]) -> Iterator[Row]:
        """Yield the rows of data, and add the lines of comment to `comments`."""
        for row in self.dialect.rows(self.block.data, self.block.line):
            if len(row.cells) == self.layout.width:
                yield row
            elif row.is_comment:
                comments.append(row)
            elif row.filled:
                yield Row(row.line, row.next_line, self._fitted(row))

    def _fitted(self, row: Row) -> list[str]:
        """Return a row of another width as the table's cells, or refuse it if a value may have slipped."""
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


def _read_as_text(data: bytes, names: list[str], dialect: Dialect, *, ignore_empty_lines: bool) -> Any:
    """Parse text with Arrow into columns of strings. Return None if a row has another number of cells."""
    try:
        return pyarrow_csv.read_csv(
            pa.BufferReader(data),
            pyarrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            pyarrow_csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quote,
                newlines_in_values=True,
                ignore_empty_lines=ignore_empty_lines,
            ),
            pyarrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None


def _wide_columns(data: bytes, dialect: Dialect, width: int) -> list[Cells] | None:
    """Parse a table of thousands of columns. Return None unless each row has `width` cells.

    Arrow's CSV reader sets aside about 6 KB for each column of each block, which far exceeds the cells of a
    wide table. So it is given the cells as one long column, which is then split into the table's columns. The
    quotes must follow RFC 4180, and a separator at the end of every row is allowed.
    """
    with _ONE_AT_A_TIME:
        columns = _through_one_column(data, dialect, width)
        pa.default_memory_pool().release_unused()
    return columns


def _through_one_column(data: bytes, dialect: Dialect, width: int) -> list[Cells] | None:
    lines, widths = _one_cell_per_line(data, dialect.delimiter, dialect.quote)
    if widths not in ({width}, {width + 1}):
        return None
    table = _read_as_text(lines, ["cells"], dialect, ignore_empty_lines=False)
    if table is None:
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
