"""This reader parses JSON lines. A key that a line lacks is a missing value."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from dclust.errors import InputError
from dclust.io.formats.dialect import TextBlock, text_blocks
from dclust.io.formats.streams import FileSource, as_utf8
from dclust.io.tables.batch import Batch, Cells, Header, Part, ReadRequest, check_width, part_bytes
from dclust.io.tables.cells import from_objects
from dclust.io.text import distinct_names


@dataclass
class JsonLinesSource(FileSource):
    """A file with one JSON object on each line."""

    open_ended = True

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "json lines"
        chunks = as_utf8(self.payload.chunks(part_bytes(1), request.advance), self)
        for block in text_blocks(chunks, None, 1, self.place):
            yield _Parser(block, self.place).parse


@dataclass(frozen=True)
class _Parser:
    """The parser of one block of lines, which any thread may run."""

    block: TextBlock
    place: str

    def parse(self) -> Batch:
        """Return the block's objects as a batch, with a column for each key."""
        columns = self._with_arrow() or self._with_python()
        n_rows = len(next(iter(columns.values()))) if columns else len(self._lines)
        return Batch(Header(distinct_names(columns)), list(columns.values()), n_rows, self._where)

    @cached_property
    def _lines(self) -> list[int]:
        return [self.block.line + at for at, text in enumerate(self.block.data.splitlines()) if text.strip()]

    def _where(self, row: int) -> str:
        return f"{self.place}, line {self._lines[min(row, len(self._lines) - 1)]}"

    def _with_arrow(self) -> dict[str, Cells] | None:
        """Parse the block with Arrow. Return None if a column changes type, or a line is malformed."""
        data = self.block.data
        if not data.lstrip().startswith(b"{"):
            return None
        read = arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        try:
            table = arrow_json.read_json(pa.BufferReader(data), read)
            # Arrow turns text that looks like a date into one, and it could not be written back as it was.
            if dates := [
                (field.name, pa.string()) for field in table.schema if pa.types.is_temporal(field.type)
            ]:
                parse = arrow_json.ParseOptions(explicit_schema=pa.schema(dates))
                table = arrow_json.read_json(pa.BufferReader(data), read, parse).select(table.column_names)
        except pa.ArrowException:
            return None
        check_width(table.num_columns, self.place)
        return {name: table[name].combine_chunks() for name in table.column_names}

    def _with_python(self) -> dict[str, Cells]:
        """Parse the block line by line, which allows mixed types and finds the malformed line."""
        texts = (text for text in self.block.data.splitlines() if text.strip())
        rows = [_flat(self._object(text, line)) for text, line in zip(texts, self._lines, strict=True)]
        keys = dict.fromkeys(key for row in rows for key in row)
        check_width(len(keys), self.place)
        return {key: from_objects([row.get(key) for row in rows]) for key in keys}

    def _object(self, text: bytes, line: int) -> dict[str, Any]:
        try:
            value = json.loads(text)
        except (ValueError, RecursionError):
            value = None
        if text.lstrip().startswith(b"["):
            raise InputError(
                f"{self.place}, line {line}: this is a JSON array; write JSON lines, one object on each line"
            )
        if not isinstance(value, dict):
            raise InputError(
                f"{self.place}, line {line}: this is not one complete JSON object; "
                "write one object on each line"
            )
        return value


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Replace each nested object with its members, under keys such as `a.b`."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
