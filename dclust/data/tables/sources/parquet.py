"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from dclust.data.tables.arrow_types import category_columns, table_schema
from dclust.data.tables.batch import Batch, Header, Part, Request, part_rows, rows_from
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import distinct_names
from dclust.data.tables.sources.file import FileSource
from dclust.errors import InputError


@dataclass
class ParquetSource(FileSource):
    skips_columns = True

    def schema(self) -> Any:
        with self._open() as file:
            return table_schema(file.schema_arrow)

    def parts(self, request: Request) -> Iterator[Part]:
        self.details["format"] = "parquet"
        with self._open() as file:
            schema, metadata = table_schema(file.schema_arrow), file.metadata
            check_width(len(schema), self.place)
            header, first = Header(tuple(schema.names), textual=category_columns(schema)), 0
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
                cause = " ".join(str(error).split())[:120].rstrip(".")
                raise InputError(
                    f"{self.place}: the Parquet file is cut short or damaged ({cause}); write it again"
                ) from error


def _values_per_row(metadata: Any) -> int:
    """More than the columns, where some hold vectors."""
    if not metadata.num_row_groups or not (group := metadata.row_group(0)).num_rows:
        return 0
    return int(sum(group.column(at).num_values for at in range(group.num_columns)) // group.num_rows)
