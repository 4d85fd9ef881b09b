"""Parsing delimited text with thousands of columns.

Arrow's CSV reader sets aside about 6 KB for each column of each block, which far exceeds the cells of a wide
table. So it is given the cells as one long column, which is then dealt out.
"""

import threading
from itertools import pairwise

import numpy as np
import pyarrow as pa
from pyarrow import csv

from dclust.data.tables.batch import Cells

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
        table = csv.read_csv(
            pa.BufferReader(lines),
            csv.ReadOptions(use_threads=False, block_size=len(lines) + 1, column_names=["cells"]),
            csv.ParseOptions(
                delimiter=delimiter, quote_char=quote, newlines_in_values=True, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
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
