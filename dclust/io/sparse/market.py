"""This reader parses a Matrix Market file as rows of features. `formats.sparse` reads one as proximities."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dclust.engine.progress import current_progress
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.formats.streams import FileSource, Payload
from dclust.io.sparse.dataset import Features
from dclust.io.sparse.entries import Entries, check_size, write_entries
from dclust.io.sparse.store import cached
from dclust.io.sparse.words import SplitLines, chunks_of_lines
from dclust.io.tables.batch import MAX_LINE_BYTES, in_order, reading_threads

_BANNER = re.compile(
    rb"%%matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)\s+"
    rb"(general|symmetric|skew-symmetric|hermitian)\b"
)
_MIRROR_SIGNS = {b"general": 0, b"symmetric": 1, b"hermitian": 1, b"skew-symmetric": -1}


class _Header(NamedTuple):
    """What the first lines of a file declare."""

    shape: tuple[int, int]
    n_entries: int
    has_positions: bool  # else every cell is listed, column by column
    has_values: bool  # else each entry stands for a 1
    mirror_sign: int  # by which an entry is multiplied across the diagonal; 0 if it is not repeated there
    last_line: int


def market_features(source: FileSource) -> Features:
    """Open a Matrix Market file, which is parsed unless the cache holds it."""
    payload, place = source.payload, source.place
    header = _header(payload)

    def write(location: Location) -> None:
        current_progress().begin(f"Reading {place}", source.size)
        write_entries(location, _entries(payload, header), header.shape, np.dtype(np.float64))

    notice = (
        f"{place}: it is symmetric, and its rows are read as features; if it holds proximities, set affinity "
        "or metric to 'precomputed'."
    )
    rows = cached(payload.location, payload.member or "", place, write).rows
    return Features.unnamed(rows, place, "Matrix Market", notices=(notice,) * (header.mirror_sign == 1))


def _header(payload: Payload) -> _Header:
    with payload.open() as stream:
        lines = enumerate(iter(partial(stream.readline, MAX_LINE_BYTES), b""), 1)
        line, text = next((each for each in lines if each[1].strip()), (1, b""))
        if not (banner := _BANNER.search(text.lower())):
            raise InputError(
                f"{payload}, line {line}: it does not declare a matrix of real numbers; write the file with "
                "scipy.io.mmwrite"
            )
        line, text = next((each for each in lines if each[1].strip()[:1] not in b"%"), (line + 1, b""))
    has_positions, sign, sizes = banner[1] == b"coordinate", _MIRROR_SIGNS[banner[3]], text.split()
    if len(sizes) != 2 + has_positions or not all(size.isdigit() and len(size) < 19 for size in sizes):
        wanted = "rows, columns and entries" if has_positions else "rows and columns"
        raise InputError(f"{payload}, line {line}: it should give the numbers of {wanted}; correct it")
    shape = int(sizes[0]), int(sizes[1])
    if sign and (shape[0] != shape[1] or not has_positions):
        raise InputError(
            f"{payload}: it is declared {banner[3].decode()}, which for features needs a square matrix of "
            "coordinates; write it as general, or if it holds proximities, set affinity or metric to "
            "'precomputed'"
        )
    n_entries = int(sizes[2]) if has_positions else shape[0] * shape[1]
    check_size(shape, n_entries, np.dtype(np.float64), str(payload))
    return _Header(shape, n_entries, has_positions, banner[2] != b"pattern" or not has_positions, sign, line)


def _entries(payload: Payload, header: _Header) -> Iterator[Entries]:
    """Yield the entries of the whole matrix, and check that they are as many as were declared."""
    chunks = chunks_of_lines(payload, current_progress().advance)
    tasks = (partial(_parsed, chunk, line, header, str(payload)) for line, chunk in chunks)
    count = 0
    for rows, columns, values in in_order(tasks, reading_threads()):
        if not header.has_positions:
            columns, rows = np.divmod(count + np.arange(len(values)), header.shape[0])
        if (count := count + len(values)) > header.n_entries:
            break
        yield Entries(rows, columns, values)
        if header.mirror_sign:
            off = rows != columns
            yield Entries(columns[off], rows[off], header.mirror_sign * values[off])
    if count != header.n_entries:
        raise InputError(
            f"{payload}, line {header.last_line}: it declares {header.n_entries:,} entries, but "
            f"{'more' if count > header.n_entries else f'only {count:,}'} follow; copy or write it again"
        )


def _parsed(chunk: bytes, first_line: int, header: _Header, place: str) -> Entries:
    """Parse a chunk. If the file gives no positions, the rows and columns are left empty."""
    n_skipped = max(header.last_line + 1 - first_line, 0)
    *skipped, rest = chunk.split(b"\n", n_skipped)
    found = SplitLines.of(rest, first_line + len(skipped), "%", place)
    wanted = ["a row", "a column"] * header.has_positions + ["a value"] * header.has_values
    firsts = found.starts[:-1]
    for at in np.flatnonzero(np.diff(found.starts) != len(wanted))[:1]:
        raise found.fault(firsts[at], f"begins a line that is not just {' and '.join(wanted)}; correct it")
    positions = [firsts[:0], firsts[:0]]
    for axis, name in enumerate(("row", "column") * header.has_positions):
        cause = f"is out of range, as a {name} is a whole number from 1 to {header.shape[axis]:,}; correct it"
        numbers = found.converted(found.words.take(firsts + axis), pa.int64(), firsts + axis, cause)
        for at in np.flatnonzero((numbers < 1) | (numbers > header.shape[axis]))[:1]:
            raise found.fault(firsts[at] + axis, cause)
        positions[axis] = numbers - 1
    lasts = found.starts[1:] - 1
    values = found.values(found.words.take(lasts), lasts) if header.has_values else np.ones(len(lasts))
    return Entries(positions[0], positions[1], values)
