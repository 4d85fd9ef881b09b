"""An input is read once more, with all of its columns, and written beside its labels as CSV or Parquet."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.dataset import Dataset, Schema, positional_names
from dclust.data.options import ReadOptions
from dclust.data.views import slice_of
from dclust.engine.block import BlockFormat
from dclust.engine.progress import current_progress
from dclust.errors import InputError
from dclust.io.formats.detect import sources_of
from dclust.io.formats.frames import DatasetSource
from dclust.io.parsed import ParsedDataset
from dclust.io.tables.batch import Batch, Cells, ReadRequest, TableSource, in_order, reading_threads
from dclust.io.tables.cells import as_text, bytes_of, is_numeric, is_text, plain_numbers, trimmed
from dclust.io.tables.scan import Joiner
from dclust.io.tables.statistics import ColumnOptions, cleaned, parse_column
from dclust.io.text import Missing, column_key, distinct_names

LABEL = "cluster"
_TYPES = {"integer": pa.int64(), "real": pa.float64(), "text": pa.string()}
_ROW_GROUP_BYTES = 2**25
_FORMULA = r"^(?:[\t\r]|\s*[-+=@])"
_NUMBER = r"^\s*[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*$"


class LabeledRows:
    """This reads the rows of an input once more, with all of their columns, and adds their labels."""

    def __init__(self, dataset: Dataset, labels: Any) -> None:
        self._dataset, self._labels = dataset, labels
        self._window = 0, np.empty(0, np.int32)
        self._sources = _sources(dataset)
        is_parsed = not isinstance(self._sources[0], DatasetSource)
        self._report: dict[str, Any] = dataset.parse_report if is_parsed else {}
        self._categorical = {
            column["name"] for column in self._report.get("columns", ()) if column["kind"] == "categorical"
        }
        self._missing = Missing.of(self._sources[0].options.na)

    def tables(self, *, typed: bool) -> Iterator[Any]:
        """Yield the rows as Arrow tables, whose last column holds the labels.

        With `typed`, each column has its real type. Otherwise cells stay as they were written, except that
        formatted numbers, such as those with a decimal comma, become plain ones.
        """
        own = self._own_types() if typed else None
        types = own or dict(map(_name_and_type, self._report.get("columns", ())))
        start = 0
        kinds = {name: is_text(kind) for name, kind in types.items()}
        request = ReadRequest(tuple(self._report.get("expected", ())), categorical=kinds)
        for file, batch in Joiner(self._sources, request, None if own else frozenset(types)).batches():
            if not batch.n_rows:
                continue
            cells = dict(zip(batch.header.names, batch.columns, strict=True))
            if own:
                cells = {
                    name: cells.get(name, pa.nulls(batch.n_rows)).cast(kind, safe=False)
                    for name, kind in own.items()
                }
            elif types:
                cells = {
                    name: self._column(file, batch, name, cells, kind, typed) for name, kind in types.items()
                }
            labels = self._next_labels(start, start + batch.n_rows)
            yield pa.table([*cells.values(), labels], _names_beside_label(list(cells)))
            start += batch.n_rows
            current_progress().advance(batch.n_rows)
        if start != self._dataset.n_rows:
            raise self._changed()

    def _own_types(self) -> dict[str, Any] | None:
        """Return the column types of the sources, or None unless they all have types and agree on them."""
        schemas = Joiner(self._sources, ReadRequest(tuple(self._report.get("expected", ())))).schemas()
        if None in schemas or any(set(schema.names) != set(schemas[0].names) for schema in schemas):
            return None
        try:
            return {
                field.name: field.type for field in pa.unify_schemas(schemas, promote_options="permissive")
            }
        except pa.ArrowException:
            return None

    def _column(
        self, file: int, batch: Batch, name: str, all_cells: dict[str, Cells], kind: Any, typed: bool
    ) -> Cells:
        """Return a batch's cells of one column, converted for the output."""
        cells = all_cells.get(name, pa.nulls(batch.n_rows))
        if is_text(kind):
            texts = as_text(cells)
            if typed and name in self._categorical:
                return pc.if_else(cleaned(texts, self._missing).is_null(), None, texts)
            return texts
        if is_numeric(cells.type):
            return pc.if_else(pc.is_nan(cells), None, cells).cast(kind, safe=False) if typed else cells
        mark = "," if name in self._report["decimal_commas"][file] else "."
        if not typed and mark == "." and plain_numbers(texts := trimmed(as_text(cells)), mark):
            return texts
        # A code such as -200 is the input's own value, and stays.
        missing = replace(self._missing, numbers=(), chosen=self._missing.words)
        numbers = parse_column(cells, ColumnOptions(as_numbers=True, mark=mark), missing).numbers
        values = pa.array(numbers.values, from_pandas=True) if numbers else pa.nulls(len(cells))
        return values.cast(kind, safe=False)

    def _next_labels(self, start: int, stop: int) -> Cells:
        """Return a range of labels. They are read well ahead, so that no chunk is decoded for every batch."""
        first, held = self._window
        if stop > first + len(held):
            end = min(max(stop, start + 2**20), self._labels.shape[0])
            first, held = self._window = start, np.asarray(slice_of(self._labels, start, end), np.int32)
        if stop > first + len(held):
            raise self._changed()
        return pa.array(held[start - first : stop - first])

    def _changed(self) -> InputError:
        return InputError(
            f"{self._dataset.table.form.place}: it changed after it was labeled; label it again"
        )


def _name_and_type(column: dict[str, Any]) -> tuple[str, Any]:
    """Return the column that holds these cells in the input: the items of a vector in text share one."""
    if column["cells"] == "item of text":
        return column["name"].rpartition("[")[0], pa.string()
    return column["name"], _TYPES[column["cells"]]


def _names_beside_label(names: list[str]) -> list[str]:
    """Return the output's column names. An input's own column named cluster becomes cluster.1."""
    clashes = [LABEL if column_key(name) == LABEL else name for name in names]
    return [*distinct_names([LABEL, *clashes])[1:], LABEL]


def _sources(dataset: Dataset) -> list[TableSource]:
    """Return readers of all the columns of a dataset's input, those that were left out included."""
    if isinstance(dataset, ParsedDataset):
        if dataset.source:
            return [dataset.source]
        if dataset.files:
            return [source for file in dataset.files for source in sources_of(file, dataset.options)]
        dataset = dataset.stored or dataset
    table = dataset.table
    if table.form.picked is not None and not dataset.tabular:
        names = positional_names(table.numeric.shape[1])
        dataset = Dataset(
            replace(table, form=BlockFormat(table.form.place, names)), Schema(names, named=False)
        )
    return [DatasetSource(table.form.place, ReadOptions(), dataset)]


def write_csv(rows: LabeledRows, path: Path) -> None:
    """Write CSV in UTF-8, with commas and decimal points, whatever the input had."""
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


def write_parquet(rows: LabeledRows, path: Path) -> None:
    """Write Parquet, gathering small batches into row groups of a useful size."""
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
