"""These functions write the rows of an export to one local file: CSV, Parquet, or the labels as Zarr."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.views import slice_of
from dclust.engine.block import AnyArray
from dclust.engine.progress import current_progress
from dclust.io.kept_columns import ArrowTable
from dclust.io.tables.batch import Cells, in_order, reading_threads
from dclust.io.tables.cells import as_text, bytes_of, is_numeric, plain_numbers
from dclust.io.text import CSV_FORMULA

ROW_GROUP_BYTES = 2**25
_CHUNK_ROWS = 2**20
_NUMBER = r"^\s*[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*$"


def write_csv(tables: Iterable[ArrowTable], path: Path) -> None:
    """Write CSV in UTF-8, with commas and decimal points, whatever the input had."""
    tasks = (partial(_lines, table, at == 0) for at, table in enumerate(tables))
    with path.open("wb") as file:
        for lines in in_order(tasks, reading_threads()):
            file.write(lines)


def _lines(table: ArrowTable, with_header: bool) -> bytes:
    cells = [_csv_cells(column.combine_chunks()) for column in table.columns]
    rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    bounds, data = bytes_of(pc.binary_join_element_wise(rows, "", "\n"))
    header = ",".join(_csv_cells(pa.array(table.column_names)).to_pylist()) + "\n" if with_header else ""
    return header.encode() + data[bounds[0] :].tobytes()


def _csv_cells(cells: Cells) -> Cells:
    if pa.types.is_list(cells.type) and pa.types.is_integer(cells.type.value_type):
        # As `as_text` would write them, but without a Python object for each number.
        items = pa.ListArray.from_arrays(cells.offsets, cells.values.cast(pa.string()).fill_null("null"))
        texts = pc.binary_join_element_wise("[", pc.binary_join(items, ", "), "]", "")
        cells = pc.if_else(cells.is_null(), None, texts)
    texts = as_text(cells)
    if is_numeric(cells.type) or plain_numbers(texts, "."):
        return texts
    # A spreadsheet would run such text as a formula; behind an apostrophe it stays text.
    formula = pc.and_not(
        pc.match_substring_regex(texts, CSV_FORMULA), pc.match_substring_regex(texts, _NUMBER)
    )
    texts = pc.if_else(formula, pc.binary_join_element_wise("'", texts, ""), texts)
    enclosed = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(texts, '[",;\t\r\n]'), enclosed, texts)


def write_parquet(tables: Iterable[ArrowTable], path: Path, row_group_bytes: int = ROW_GROUP_BYTES) -> None:
    """Write Parquet, gathering small tables into row groups of a useful size."""
    from pyarrow import parquet

    groups = gathered(tables, row_group_bytes)
    first = next(groups)
    # Real numbers seldom repeat, and the attempt to make a dictionary of them takes longer than writing them.
    repeating = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
    options = {"compression": "zstd", "use_dictionary": repeating, "write_page_checksum": True}
    with parquet.ParquetWriter(path, first.schema, **options) as writer:
        groups, first = chain([first], groups), None
        for group in groups:
            writer.write_table(group)


def gathered(tables: Iterable[ArrowTable], n_bytes: int) -> Iterator[ArrowTable]:
    """Join consecutive tables until they hold `n_bytes`, without copying their values.

    Files may each have their own categories. Tables are not joined if a column's codes could not count all
    their categories, since Arrow would write such a row group and then fail to read it.
    """
    held: list[ArrowTable] = []
    size, categories = 0, dict[int, Any]()
    for table in filter(len, chain.from_iterable(map(_by_dictionary, tables))):
        more = _with_categories_of(table, categories)
        if held and (size >= n_bytes or more is None):
            yield pa.concat_tables(held)
            held, size, more = [], 0, _with_categories_of(table, {})
        held.append(table)
        size, categories = size + table.nbytes, more or {}
    if held:
        yield pa.concat_tables(held)


def _has_narrow_codes(kind: Any) -> bool:
    return bool(pa.types.is_dictionary(kind) and kind.index_type.bit_width < 32)


def _by_dictionary(table: ArrowTable) -> list[ArrowTable]:
    """Cut a table where a column with narrow codes may change its categories."""
    if not any(map(_has_narrow_codes, table.schema.types)):
        return [table]
    return [pa.Table.from_batches([batch]) for batch in table.to_batches()]


def _with_categories_of(table: ArrowTable, known: dict[int, Any]) -> dict[int, Any] | None:
    """Add a table's categories to those of each column with narrow codes, or return None if they overflow."""
    known = dict(known)
    for at, kind in enumerate(table.schema.types):
        if _has_narrow_codes(kind):
            for chunk in table.column(at).chunks:
                if not known.setdefault(at, chunk.dictionary).equals(chunk.dictionary):
                    known[at] = pa.concat_arrays([known[at], chunk.dictionary]).unique()
                    if len(known[at]) >= 2 ** (kind.index_type.bit_width - 1):
                        return None
    return known


def write_labels(labels: AnyArray, path: Path) -> None:
    """Write labels as a Zarr array of int32."""
    import zarr

    n_rows = labels.shape[0]
    stored = zarr.create_array(
        path,
        shape=(n_rows,),
        dtype=np.int32,
        chunks=(min(_CHUNK_ROWS, max(n_rows, 1)),),
        fill_value=-1,
        attributes={"dclust": {"holds": "labels"}},
        config={"write_empty_chunks": True},
    )
    for start in range(0, n_rows, _CHUNK_ROWS):
        chunk = slice_of(labels, start, min(start + _CHUNK_ROWS, n_rows))
        stored[start : start + len(chunk)] = chunk
        current_progress().advance(len(chunk))
