"""Cutting text into blocks of whole rows, though a quoted cell may span lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dclust.data.options import WHITESPACE
from dclust.data.tables.limits import MAX_LINE_BYTES, line_too_long
from dclust.data.tables.sources.dialect import Dialect
from dclust.data.tables.sources.streams import count_lines, last_line_end
from dclust.errors import InputError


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
