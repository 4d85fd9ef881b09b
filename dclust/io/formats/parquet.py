"""These readers yield the batches of Parquet files, and of Feather and other Arrow IPC files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from dclust.errors import InputError
from dclust.io.formats.streams import FileSource
from dclust.io.tables.arrow_types import table_header, table_schema
from dclust.io.tables.batch import Batch, Header, Part, ReadRequest, check_width, part_rows, rows_from
from dclust.io.text import distinct_names


@dataclass
class ParquetSource(FileSource):
    """A Parquet file. Only the columns that are needed are read from it."""

    skips_columns = True

    def schema(self) -> Any:
        with self._open() as file:
            return table_schema(file.schema_arrow)

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "parquet"
        with self._open() as file:
            schema, metadata = table_schema(file.schema_arrow), file.metadata
            check_width(len(schema), self.place)
            header, first = table_header(schema), 0
            stored = dict(zip(distinct_names(file.schema_arrow.names), file.schema_arrow.names, strict=True))
            unique = len(set(stored.values())) == len(stored)
            size = part_rows(max(metadata.num_columns, _values_per_row(metadata)))
            for group in range(metadata.num_row_groups):
                wanted = [name for name in stored if request.needs(name) or not unique]
                chosen = [stored[name] for name in wanted] if len(wanted) < len(stored) else None
                for rows in file.iter_batches(size, [group], chosen, use_threads=False):
                    cells = dict(zip(wanted, rows.columns, strict=True))
                    yield partial(self._batch, header, cells, len(rows), first)
                    first += len(rows)
                    request.advance(self.size * len(rows) // metadata.num_rows)

    def _batch(self, header: Header, cells: dict[str, Any], n_rows: int, first: int) -> Batch:
        """Return a batch in which the columns that were not read are null."""
        columns = [cells[name] if name in cells else pa.nulls(n_rows, pa.string()) for name in header.names]
        return Batch(header, columns, n_rows, rows_from(self.place, first))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self.payload.open() as stream:
            try:
                # A buffer keeps a huge row group from being loaded whole.
                yield parquet.ParquetFile(
                    stream, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
                )
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise _damaged(self.place, "Parquet", error) from error


def _values_per_row(metadata: Any) -> int:
    """Estimate the number of values in a row, which exceeds the columns if some hold vectors."""
    if not metadata.num_row_groups or not (group := metadata.row_group(0)).num_rows:
        return 0
    return int(sum(group.column(at).num_values for at in range(group.num_columns)) // group.num_rows)


@dataclass
class FeatherSource(FileSource):
    """An Arrow IPC file, which a Feather file is, or an Arrow IPC stream that was saved to a file."""

    def schema(self) -> Any:
        with self._open() as (stored, _):
            return table_schema(stored)

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "arrow"
        with self._open() as (stored, batches):
            schema, names, first = table_schema(stored), distinct_names(stored.names), 0
            check_width(len(schema), self.place)
            header = table_header(schema)
            for batch in batches:
                batch.validate(full=True)  # the reader trusts the offsets that it finds in the file
                cells = dict(zip(names, batch.columns, strict=True))
                size = part_rows(max(len(schema), batch.nbytes // (8 * max(len(batch), 1))))
                for start in range(0, len(batch), size):
                    count = min(size, len(batch) - start)
                    columns = [cells[name].slice(start, count) for name in header.names]
                    yield partial(Batch, header, columns, count, rows_from(self.place, first))
                    first += count
            request.advance(self.size)

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Iterator[Any]]]:
        """Yield the stored schema and the record batches."""
        is_file = self.payload.head(6) == b"ARROW1"
        with self.payload.open() as stream:
            try:
                if is_file:
                    file = pa.ipc.open_file(stream)
                    yield file.schema, map(file.get_batch, range(file.num_record_batches))
                else:
                    reader = pa.ipc.open_stream(stream)
                    yield reader.schema, reader
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise _damaged(self.place, "Arrow", error) from error


def _damaged(place: str, format_name: str, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:120].rstrip(".")
    return InputError(f"{place}: the {format_name} file is cut short or damaged ({cause}); write it again")
