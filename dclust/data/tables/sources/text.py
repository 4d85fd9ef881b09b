"""CSV, TSV and whitespace-separated text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice

import pyarrow as pa
from pyarrow import csv

from dclust.data.options import WHITESPACE, quoted
from dclust.data.tables.batch import Batch, Cells, Part, Request, part_bytes
from dclust.data.tables.limits import MAX_COLUMNS, MAX_LINE_BYTES, check_width, line_too_long
from dclust.data.tables.names import PADDING
from dclust.data.tables.sources.decoding import as_utf8
from dclust.data.tables.sources.dialect import Dialect, detect_dialect
from dclust.data.tables.sources.file import FileSource
from dclust.data.tables.sources.footnotes import MAX_NOTE_BYTES, MAX_NOTE_LINES, find_notes, notice_of_notes
from dclust.data.tables.sources.layout import Layout, find_layout
from dclust.data.tables.sources.records import TextBlock, last_rows, text_blocks, with_long_last_block
from dclust.data.tables.sources.rows import SAMPLE_ROWS, Row
from dclust.data.tables.sources.streams import count_lines, last_line_end
from dclust.data.tables.sources.tidying import tidied
from dclust.data.tables.sources.wide_text import MIN_WIDE_COLUMNS, wide_columns
from dclust.errors import InputError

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

    def parts(self, request: Request) -> Iterator[Part]:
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

    def _detect(self, head: bytes, request: Request) -> tuple[Dialect, Layout]:
        options = self.options
        line = options.header if isinstance(options.header, int) else 1
        delimiter = options.delimiter
        if line == 1 and (told := re.match(rb'"?sep=([^\w\r\n"])"?[,;\t]*(?:\r|\n)', head)):  # for Excel
            delimiter, line = delimiter or told[1].decode(), 2
        sample = self._sample(head[_offset_of_line(head, line) :], line)
        dialect = detect_dialect(sample, delimiter, options.habits.delimiter, options.decimal)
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
                table = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names + spare),
                    csv.ParseOptions(**dialect, newlines_in_values=True),
                    csv.ConvertOptions(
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
        if not spare and header.unlabelled.issuperset(header.names[len(row.cells) :]):
            return (row.cells + [""] * width)[:width]
        raise InputError(
            f"{self.place}, line {row.line}: the row has {len(row.cells):,} "
            f"cell{'s' * (len(row.cells) > 1)}, but the table has {width:,}; "
            "correct or remove it, or check --delimiter and --header"
        )


def _line_among(place: str, lines: list[int] | range, row: int) -> str:
    return f"{place}, line {lines[row]}"
