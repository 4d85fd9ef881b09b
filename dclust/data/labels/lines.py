"""A text file with one label on each line. There, unlike in a table, an empty line is a row."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, product
from typing import Self

import pyarrow as pa

from dclust.data.tables.batch import Batch, Header, Part, Request, Source, part_bytes, rows_from
from dclust.data.tables.names import PADDING, category_key, column_key
from dclust.data.tables.sources.decoding import as_utf8
from dclust.data.tables.sources.text import TextSource
from dclust.data.tables.spellings import Missing, is_number
from dclust.errors import DclustWarning

NAME = "cluster"
_HEAD_LINES = 200
_MOST_TITLES = 5
_FENCE = "```"  # around text that was copied from Markdown


def _lines(text: TextSource) -> Iterator[list[str]]:
    held = b""
    for chunk in as_utf8(text.payload.chunks(part_bytes(1) // 4, lambda _: None), text):
        lines = (held + chunk).splitlines(keepends=True)
        held = lines.pop() if lines else b""  # it may go on, or its CR may have an LF to come
        yield [line.decode().strip(PADDING) for line in lines]
    yield [held.decode().strip(PADDING)] if held else []


def head_of(text: TextSource) -> list[str]:
    return list(islice(chain.from_iterable(_lines(text)), _HEAD_LINES))


def _unquoted(line: str) -> str:
    return line[1:-1].replace('""', '"') if len(line) > 1 and line[0] == line[-1] == '"' else line


@dataclass
class LineSource(Source):
    text: TextSource
    span: range  # of the lines that hold labels, from 0
    skips_empty: bool

    @classmethod
    def of(cls, text: TextSource, n_rows: int | None) -> Self:
        """`n_rows`, if known, settles whether a lone first word is a name, and whether empty lines count."""
        head = head_of(text)
        first, doubtful = _first_label(head, text)
        total, end, filled, recurs = _count(text, first, _key(head[first]) if doubtful else None)
        endings = (end, False), (total, False), (end, True)
        readings = [
            (filled - named if skips else stop - first - named, named, stop, skips)
            for (stop, skips), named in product(endings, (1, 0) if doubtful and not recurs else (0,))
        ]
        count, named, stop, skips = next((each for each in readings if each[0] == n_rows), readings[0])
        if (empty := count + named - filled) > 0:
            warnings.warn(
                f"{text.place}: its empty lines ({empty:,}) are read as rows without a label",
                DclustWarning,
                stacklevel=2,
            )
        source = cls(text.place, text.options, text, range(first + named, stop), skips)
        source.size = len(source.span)
        return source

    def parts(self, request: Request) -> Iterator[Part]:
        self.details["format"], at = "text", 0
        for lines in _lines(self.text):
            own = lines[max(self.span.start - at, 0) : max(self.span.stop - at, 0)]
            cells = [_unquoted(line) for line in own if line or not self.skips_empty]
            if cells:
                column = pa.array(cells, pa.string())
                yield partial(Batch, Header((NAME,)), [column], len(cells), rows_from(self.place, at))
            at += len(lines)
            request.advance(len(own))


def _key(line: str) -> str:
    return category_key(_unquoted(line))


def _count(text: TextSource, first: int, word: str | None) -> tuple[int, int, int, bool]:
    """All lines; those up to the last label; the labels; and whether the word turns up after line `first`."""
    total, end, filled, recurs = 0, 0, 0, False
    for lines in _lines(text):
        own = lines[max(first - total, 0) :]
        if word is not None and not recurs:
            recurs = word in map(_key, set(lines[max(first + 1 - total, 0) :]))
        total, filled = total + len(lines), filled + len(own) - own.count("") - own.count(_FENCE)
        end = next((total - back for back, line in enumerate(reversed(own)) if line not in ("", _FENCE)), end)
    return total, end, filled, recurs


def _first_label(head: list[str], text: TextSource) -> tuple[int, bool]:
    """Its line, from 0; and whether that may be the column's name instead."""
    if (header := text.options.header) is not None:
        return (0 if header == "none" else header), False
    missing = Missing.of(text.options.na)
    cells = {
        at: _unquoted(line) for at, line in enumerate(head) if line and not line.startswith(("# ", _FENCE))
    }
    present = [at for at, cell in cells.items() if not missing.covers(cell)]
    names = [at for at in present[:_MOST_TITLES] if column_key(cells[at]) == NAME]
    words = [at for at in present if not is_number(cells[at])]
    if names and (names[0] == present[0] or list(cells.values()).count(cells[names[0]]) == 1):
        return names[0] + 1, False
    above_numbers = words == present[: len(words)] and len(words) < min(len(present), _MOST_TITLES + 1)
    if words and above_numbers and len({cells[at] for at in words}) == len(words):
        return words[-1] + 1, False
    first = min(cells, default=0)
    return first, first in words
