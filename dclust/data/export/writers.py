"""CSV and Parquet files, written a batch at a time."""

from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.export.rows import LabelledRows
from dclust.data.tables.batch import Cells, reading_threads
from dclust.data.tables.cells import as_text, bytes_of, is_numeric
from dclust.data.tables.numbers import plain_numbers
from dclust.data.tables.threads import in_order

_ROW_GROUP_BYTES = 2**25
_FORMULA = r"^(?:[\t\r]|\s*[-+=@])"
_NUMBER = r"^\s*[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*$"


def write_csv(rows: LabelledRows, path: Path) -> None:
    """UTF-8 with commas and decimal points, whatever the input had."""
    tasks = (partial(_lines, table, at == 0) for at, table in enumerate(rows.tables(typed=False)))
    with path.open("wb") as file:
        for lines in in_order(tasks, reading_threads()):
            file.write(lines)


def _lines(table: Any, with_header: bool) -> bytes:
    cells = [_csv_cells(column.combine_chunks()) for column in table.columns]
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    bounds, data = bytes_of(pc.binary_join_element_wise(rows, "", "\n"))
    header = ",".join(_csv_cells(pa.array(table.column_names)).to_pylist()) + "\n" if with_header else ""
    return header.encode() + data[bounds[0] :].tobytes()


def _csv_cells(cells: Cells) -> Cells:
    texts = as_text(cells)
    if is_numeric(cells.type) or plain_numbers(texts, "."):
        return texts
    # A spreadsheet would run such text as a formula; behind an apostrophe it stays text.
    formula = pc.and_not(pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _NUMBER))
    texts = pc.if_else(formula, pc.binary_join_element_wise("'", texts, ""), texts)
    enclosed = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(texts, '[",;\t\r\n]'), enclosed, texts)


def write_parquet(rows: LabelledRows, path: Path) -> None:
    from pyarrow import parquet

    tables = rows.tables(typed=True)
    held = [next(tables)]
    with parquet.ParquetWriter(path, held[0].schema, compression="zstd") as writer:
        size = held[0].nbytes
        for table in tables:
            if size > _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                held, size = [], 0
            held.append(table)
            size += table.nbytes
        writer.write_table(pa.concat_tables(held))
