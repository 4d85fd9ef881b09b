"""An input is read once more for an export, with its own columns: also those that the fit left out.

`KeptColumns` reads them in order, from any input. Parquet that lies in place and arrays can also be entered
at any row, so there it offers a `RangeSource`, with which workers read the rows of their own shards.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.dataset import Dataset, Schema, positional_names
from dclust.data.options import ReadOptions
from dclust.engine.arrays import chunk_rows_of
from dclust.engine.block import BlockFormat
from dclust.errors import InputError
from dclust.io.formats.detect import sources_of
from dclust.io.formats.frames import DatasetSource
from dclust.io.parsed import AnnotatedDataset, ParsedDataset
from dclust.io.sparse.kept import kept_of
from dclust.io.tables.arrow_types import partition_types, partition_values
from dclust.io.tables.batch import Batch, Cells, ReadRequest, TableSource, part_bytes
from dclust.io.tables.cells import as_text, is_numeric, is_text, plain_numbers, trimmed
from dclust.io.tables.in_place import SourceColumns
from dclust.io.tables.joining import Joiner
from dclust.io.tables.parsing import ColumnOptions, cleaned, parse_column
from dclust.io.text import Missing, look_up, matches

ArrowTable = Any  # Arrow has no annotations

_TYPES = {"integer": pa.int64(), "real": pa.float64(), "text": pa.string()}
_FIRST_ROWS = 256  # are read to learn how large a row is


class RangeSource(Protocol):
    """A range source gives any worker the kept columns of a range of rows."""

    def tables(self, start: int, stop: int, n_bytes: int) -> Iterator[ArrowTable]:
        """Yield the rows in order, in tables of about `n_bytes` where there is a choice."""


class KeptColumns:
    """These are the columns of an input that an export keeps: those in `keep`, in its order, or else all."""

    def __init__(self, dataset: Dataset, keep: Sequence[str] | None = None) -> None:
        if isinstance(dataset, AnnotatedDataset):
            self._sources, keep = kept_of(dataset, keep)
        else:
            self._sources = _sources(dataset)
        self._dataset, self._keep = dataset, keep
        is_parsed = not isinstance(self._sources[0], DatasetSource)
        self._report: dict[str, Any] = dataset.parse_report if is_parsed else {}
        self._categorical = {
            column["name"] for column in self._report.get("columns", ()) if column["kind"] == "categorical"
        }
        self._missing = Missing.of(self._sources[0].options.na)
        # A folder such as year=2024/ that the user spelled out becomes a column if it is to be kept.
        self._partitions = partition_values(self._sources, (*self._report.get("expected", ()), *(keep or ())))
        in_place = dataset.source_columns if isinstance(dataset, ParsedDataset) else None
        self._in_place = replace(in_place, partitions=self._partitions) if in_place else None
        self._parsed_types = dict(map(_name_and_type, self._report.get("columns", ())))
        outside = partition_types(self._sources, self._partitions)
        parsed = matches(list(outside), list(self._parsed_types))
        self._parsed_types |= {name: kind for name, kind in outside.items() if name not in parsed}
        self._own_types = self._stored_types() if is_parsed else None
        first = self._sources[0]
        known = first.names if isinstance(first, DatasetSource) else self._parsed_types
        self.names = list(self._own_types) if self._own_types is not None else self._chosen(list(known))

    def _chosen(self, known: list[str]) -> list[str]:
        if self._keep is None:
            return known
        return list(dict.fromkeys(look_up(self._keep, known, self._dataset.table.form.place)))

    def _stored_types(self) -> dict[str, Any] | None:
        """Return the types of the kept columns, or None unless all sources store types and agree on them."""
        if self._in_place is not None:
            schemas = [self._in_place.schema]
        elif None in (
            schemas := Joiner(self._sources, self._request({}), partitions=self._partitions).schemas()
        ):
            return None
        if self._keep is None and any(set(schema.names) != set(schemas[0].names) for schema in schemas):
            return None
        known = list(dict.fromkeys(name for schema in schemas for name in schema.names))
        # A field of a record, or an item of a vector, has a column of its own only when it is parsed.
        parts = set(self._parsed_types) - set(known)
        if self._keep is not None and not parts.isdisjoint(self._keep):
            return None
        names = self._chosen(known)
        kept = [pa.schema([field for field in schema if field.name in set(names)]) for schema in schemas]
        try:
            unified = pa.unify_schemas(kept, promote_options="permissive")
        except pa.ArrowException:
            return None
        return {name: unified.field(name).type for name in names}

    @property
    def row_bytes(self) -> int:
        """The size of a row where the input stores it, with all columns, or 0 if that is not known."""
        is_files = isinstance(self._dataset, ParsedDataset) and self._dataset.files
        return sum(source.size for source in self._sources) // self._dataset.n_rows if is_files else 0

    def by_range(self) -> RangeSource | None:
        """Return a reader of any range of rows, or None if the input can only be read from its start."""
        if self._in_place is not None and self._own_types is not None:
            return _ParquetRanges(self._in_place, tuple(self.names))
        if isinstance(source := self._sources[0], DatasetSource):
            return _ArrayRanges(source, tuple(self.names))
        return None

    def tables(self, *, typed: bool) -> Iterator[ArrowTable]:
        """Yield all rows as Arrow tables.

        With `typed`, each column has its real type. Otherwise cells stay as they were written, except that
        formatted numbers, such as those with a decimal comma, become plain ones.
        """
        is_stored = self._own_types is not None and (typed or self._keep is not None)
        if is_stored and (source := self.by_range()):
            yield from source.tables(0, self._dataset.n_rows, part_bytes(len(self.names)))
            return
        types = self._own_types if is_stored else self._parsed_types
        assert types is not None
        names = self.names if self._keep is not None or is_stored else list(types) or self.names
        unsplit = None if is_stored else frozenset(types)
        joiner = Joiner(self._sources, self._request(types), unsplit, partitions=self._partitions)
        n_rows = 0
        for file, batch in joiner.batches():
            if not batch.n_rows:
                continue
            cells = dict(zip(batch.header.names, batch.columns, strict=True))
            columns = [cells.get(name, pa.nulls(batch.n_rows)) for name in names]
            if is_stored:
                columns = [
                    own.cast(types[name], safe=False) for name, own in zip(names, columns, strict=True)
                ]
            elif types:
                columns = [
                    self._converted(file, name, own, typed) for name, own in zip(names, columns, strict=True)
                ]
            if (n_rows := n_rows + batch.n_rows) > self._dataset.n_rows:
                break
            yield pa.table(columns, names)
        if n_rows != self._dataset.n_rows:
            raise InputError(
                f"{self._dataset.table.form.place}: it changed after it was labeled; label it again"
            )

    def _request(self, types: dict[str, Any]) -> ReadRequest:
        """Return the request that makes the sources read the kept columns, which have these types."""
        kinds = {name: is_text(kind) for name, kind in types.items()}
        request = ReadRequest(tuple(self._report.get("expected", ())), categorical=kinds)
        if types and isinstance(self._dataset, AnnotatedDataset):  # its sources may hold the features too
            return replace(request, needs=types.__contains__)
        return request

    def _converted(self, file: int, name: str, cells: Cells, typed: bool) -> Cells:
        """Return a batch's cells of one column, converted for the output."""
        kind = self._parsed_types[name]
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


@dataclass(frozen=True)
class _ParquetRanges:
    source_columns: SourceColumns
    names: tuple[str, ...]

    def tables(self, start: int, stop: int, n_bytes: int) -> Iterator[ArrowTable]:
        # The size in the file says little of the size in memory, so each read is fitted to the one before.
        count = _FIRST_ROWS
        while start < stop:
            table = self.source_columns.read(start, min(start + count, stop), self.names)
            yield table
            start += len(table)
            count = max(min(len(table) * n_bytes // max(table.nbytes, 1), 16 * count), 1)


@dataclass(frozen=True)
class _ArrayRanges:
    source: DatasetSource
    names: tuple[str, ...]

    def tables(self, start: int, stop: int, n_bytes: int) -> Iterator[ArrowTable]:
        table = self.source.dataset.table
        size, chunk = max(n_bytes // max(table.row_bytes, 1), 1), chunk_rows_of(table.numeric)
        step = max(size // chunk, 1) * chunk
        for first in range(start - start % step, stop, step):
            for part in self.source.parts_of(max(first, start), min(first + step, stop), size):
                yield _selected(part(), self.names)


def _selected(batch: Batch, names: Sequence[str]) -> ArrowTable:
    cells = dict(zip(batch.header.names, batch.columns, strict=True))
    return pa.table([cells[name] for name in names], list(names))


def _name_and_type(column: dict[str, Any]) -> tuple[str, Any]:
    """Return the column that holds these cells in the input: the items of a vector in text share one."""
    if column["cells"] == "item of text":
        return column["name"].rpartition("[")[0], pa.string()
    return column["name"], _TYPES[column["cells"]]


def has_columns_to_keep(dataset: Dataset) -> bool:
    """Tell whether an export keeps any columns of this input by default."""
    return not isinstance(dataset, AnnotatedDataset) or bool(dataset.annotation_names)


def _sources(dataset: Dataset) -> list[TableSource]:
    """Return readers of all the columns of a dataset's input, those that were left out included."""
    if isinstance(dataset, ParsedDataset):
        if dataset.source:
            return [dataset.source]
        if dataset.source_columns:
            return dataset.source_columns.sources
        if dataset.files:
            return [source for file in dataset.files for source in sources_of(file, dataset.options)]
        dataset = dataset.stored or dataset
    table = dataset.table
    if table.form.picked is not None and not dataset.tabular:
        names = positional_names(table.numeric.shape[1])
        dataset = Dataset(
            replace(table, form=BlockFormat(table.form.place, names)), Schema(names, named=False)
        )
    return [DatasetSource(table.form.place, ReadOptions(), dataset, table.grid)]
