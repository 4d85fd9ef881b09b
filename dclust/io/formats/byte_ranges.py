"""A large text file is cut into ranges of bytes that workers can parse independently.

Nothing in the middle of a file shows whether a line break ends a row or lies inside a quoted cell, nor what
the number of a line is. So workers first survey the ranges: they count lines and quotes, which is many times
faster than parsing. Added up from the start, the counts say where rows begin. They say it only as long as the
quotes follow RFC 4180 and the encoding needs no guess, so from the first range that breaks either rule the
rest of the file stays in one piece.
"""

import codecs
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dclust.io.formats.dialect import Dialect
from dclust.io.formats.streams import Payload, count_lines, is_utf8, last_line_end, whole_lines, wide_encoding
from dclust.io.tables.batch import part_bytes, segment_bytes

_MAX_RANGES = 4096
# In these, a byte below 128 is always that ASCII character, and no line depends on an earlier one.
_PLAIN_ENCODINGS = re.compile(
    r"utf-8|ascii|cp125\d|cp437|cp85\d|cp874|iso8859-\d+|koi8-\w|mac-(roman|cyrillic)"
)


class ByteRange(NamedTuple):
    """Whole rows of a text file."""

    start: int
    stop: int | None  # None for the end of the file
    line: int  # the number of the first line


@dataclass
class RangeSurvey:
    """What a range of whole lines holds. Whether it begins inside a quoted cell is not known yet."""

    start: int
    is_regular: list[bool]  # whether its quotes follow RFC 4180, if it begins outside a cell and if inside
    is_valid: bool = True  # in an encoding that needs no guess
    n_lines: int = 0
    has_odd_quotes: bool = False
    next_row: tuple[int, int] | None = None  # if it begins inside: where a row starts, after how many lines


def even_ranges(size: int) -> list[tuple[int, int | None]]:
    """Return the ranges of a file to survey, or none if it is small. The last is at least half as long."""
    step = segment_bytes() * (size // (_MAX_RANGES * segment_bytes()) + 1)
    starts = range(0, size - step // 2, step)
    return list(zip(starts, [*starts[1:], None], strict=True)) if len(starts) > 1 else []


def survey(
    payload: Payload, start: int, stop: int | None, dialect: Dialect, encoding: str | None
) -> RangeSurvey | None:
    """Survey the lines that end in a range of bytes, or return None if the file cannot be cut there."""
    head = payload.head(512)
    encoding = None if head.startswith(codecs.BOM_UTF8) else encoding
    if wide_encoding(head) or (encoding and not _PLAIN_ENCODINGS.fullmatch(encoding)):
        return None
    first, end = _line_start(payload, start), stop and _line_start(payload, stop)
    if (start and not first) or end == 0:
        return None
    found = RangeSurvey(first, [True, True])
    offset = first or len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
    for lines in whole_lines(payload.range_of(offset, end, part_bytes(1)), str(payload)):
        found.is_valid &= bool(encoding) or lines.isascii() or is_utf8(lines)
        if dialect.quote.encode() in lines:
            _add_quotes(found, lines, offset, dialect)
        found.n_lines += count_lines(lines)
        offset += len(lines)
    return found


def _line_start(payload: Payload, offset: int) -> int:
    """Return the start of the line that holds a byte, or 0 if that line is very long."""
    for size in (2**12, part_bytes(1)) if offset else ():
        before = b"".join(payload.range_of(offset - size, offset, size))
        if end := last_line_end(before, size):
            return offset - size + end
    return 0


def _add_quotes(found: RangeSurvey, lines: bytes, offset: int, dialect: Dialect) -> None:
    """Add the quotes of the next lines of a range, which start at this offset in the file."""
    raw = np.frombuffer(lines, np.uint8)
    quotes = np.flatnonzero(raw == ord(dialect.quote))
    for began_inside in (False, True):
        if found.is_regular[began_inside]:
            inside = began_inside != found.has_odd_quotes
            found.is_regular[began_inside] = dialect.are_regular(raw, quotes, inside=inside)
    if found.next_row is None and found.is_regular[True]:
        ends = np.flatnonzero(raw == ord("\n")) + 1
        for end in ends[np.searchsorted(quotes, ends) % 2 != found.has_odd_quotes][:1].tolist():
            found.next_row = offset + end, found.n_lines + count_lines(lines[:end])
    found.has_odd_quotes ^= len(quotes) % 2 == 1


def safe_ranges(surveys: list[RangeSurvey | None], head_lines: int) -> list[ByteRange]:
    """Return the ranges into which the surveys allow a cut. The first has over `head_lines` lines."""
    cuts, inside, line = [], False, 1
    for position, found in enumerate(surveys, 1):
        if found is None:
            break
        is_sound = found.is_valid and found.is_regular[inside]
        if not inside:
            cuts.append((found.start, line))
        elif is_sound and found.next_row and position < len(surveys):  # the last range must hold the notes
            cuts.append((found.next_row[0], line + found.next_row[1]))
        if not is_sound:
            break
        inside, line = inside != found.has_odd_quotes, line + found.n_lines
    firsts = {0: 1} | {start: line for start, line in cuts if line > head_lines + 1}
    bounds: list[int | None] = [*firsts, None]
    return [ByteRange(start or 0, stop, firsts[start or 0]) for start, stop in pairwise(bounds)]
