"""This reader parses Weka's ARFF files, dense or sparse."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from dclust.errors import InputError
from dclust.io.formats.dialect import text_blocks
from dclust.io.formats.streams import FileSource, as_utf8
from dclust.io.tables.batch import Batch, Header, Part, ReadRequest, check_width, part_bytes, part_rows
from dclust.io.text import distinct_names

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(
    rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|numeric|real|integer|string|date)"
)
_CELL = re.compile(rf"\s*((?:\d+\s+)?(?:{_QUOTED})|[^,%]*)\s*(,?)")

NumberedLine = tuple[int, str]


@dataclass
class ArffSource(FileSource):
    """An ARFF file, which declares its columns in `@attribute` lines and lists its rows after `@data`."""

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "arff"
        lines = self._lines(request)
        header, defaults = self._declarations(lines)
        held: list[NumberedLine] = []
        size, max_bytes, max_rows = 0, part_bytes(1) // 4, part_rows(4 * len(defaults))
        for line in lines:
            held.append(line)
            size += len(line[1])
            if size > max_bytes or len(held) >= max_rows:
                yield partial(self._batch, header, defaults, held)
                held, size = [], 0
        if held:
            yield partial(self._batch, header, defaults, held)

    def _lines(self, request: ReadRequest) -> Iterator[NumberedLine]:
        """Yield each line that is neither empty nor a comment, with its number."""
        chunks = as_utf8(self.payload.chunks(part_bytes(1), request.advance), self)
        for block in text_blocks(chunks, None, 1, self.place):
            for line, data in enumerate(block.data.splitlines(), block.line):
                if (text := data.decode().strip()) and not text.startswith("%"):
                    yield line, text

    def _declarations(self, lines: Iterator[NumberedLine]) -> tuple[Header, list[str]]:
        """Read the header, and for each column the value that it has where a sparse row omits it."""
        declared: list[tuple[str, str]] = []
        for line, text in lines:
            if text.lower().startswith("@data") and declared:
                break
            if attribute := _ATTRIBUTE.match(text):
                declared.append((_unquoted(attribute[1]), attribute[2]))
                check_width(len(declared), self.place)
            elif not text.lower().startswith("@relation"):
                raise InputError(
                    f"{self.place}, line {line}: expected a numeric, nominal, string or date @attribute, "
                    "or @data; correct the line"
                )
        names = distinct_names(name for name, _ in declared)
        kinds = [kind for _, kind in declared]
        textual = (
            name
            for name, kind in zip(names, kinds, strict=True)
            if kind[0] == "{" or kind.lower() == "string"
        )
        defaults = [_unquoted(_split(kind[1:-1])[0]) if kind[0] == "{" else "0" for kind in kinds]
        return Header(names, textual=frozenset(textual)), defaults

    def _batch(self, header: Header, defaults: list[str], lines: list[NumberedLine]) -> Batch:
        rows = [self._cells(line, text, defaults) for line, text in lines]
        columns = [
            pa.array([None if cell == "?" else cell for cell in cells], pa.string())
            for cells in zip(*rows, strict=True)
        ]
        return Batch(header, columns, len(rows), lambda row: f"{self.place}, line {lines[row][0]}")

    def _cells(self, line: int, text: str, defaults: list[str]) -> list[str]:
        """Split a line of data into one cell for each column."""
        if text.startswith("{"):
            return self._sparse_cells(line, text, defaults)
        cells = list(map(_unquoted, _split(text))) if re.search("['\"%]", text) else text.split(",")
        if len(cells) == 1 < len(defaults):
            cells = list(map(_unquoted, re.findall(rf"{_QUOTED}|\S+", text)))
        if len(cells) == len(defaults) + 1 and not cells[-1].strip():
            cells.pop()
        if len(cells) != len(defaults):
            raise InputError(
                f"{self.place}, line {line}: the row has {len(cells):,} values, but {len(defaults):,} "
                "attributes are declared; correct or remove it"
            )
        return cells

    def _sparse_cells(self, line: int, text: str, defaults: list[str]) -> list[str]:
        cells = defaults.copy()
        entries = [entry.split(None, 1) for entry in _split(text[1:-1]) if entry.strip()]
        valid = all(
            len(entry) == 2 and re.fullmatch("[0-9]{1,9}", entry[0]) and int(entry[0]) < len(cells)
            for entry in entries
        )
        if not valid or not text.endswith("}"):
            raise InputError(f"{self.place}, line {line}: a sparse row is {{index value, ...}}; correct it")
        for index, value in entries:
            cells[int(index)] = _unquoted(value)
        return cells


def _split(text: str) -> list[str]:
    """Split a line at the commas outside quotes, up to a comment."""
    cells = []
    for match in _CELL.finditer(text):
        cells.append(match[1])
        if not match[2]:
            break
    return cells


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return re.sub(r"\\([\\'\"%])", r"\1", cell[1:-1]) if re.fullmatch(_QUOTED, cell) else cell
