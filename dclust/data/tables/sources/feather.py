"""Arrow IPC files, which Feather files are, and Arrow IPC streams saved to a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from dclust.data.tables.arrow_types import category_columns, table_schema
from dclust.data.tables.batch import Batch, Header, Part, Request, part_rows, rows_from
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import distinct_names
from dclust.data.tables.sources.file import FileSource
from dclust.errors import InputError


@dataclass
class FeatherSource(FileSource):
    def schema(self) -> Any:
        with self._open() as (stored, _):
            return table_schema(stored)

    def parts(self, request: Request) -> Iterator[Part]:
        self.details["format"] = "arrow"
        with self._open() as (stored, batches):
            schema, names, first = table_schema(stored), distinct_names(stored.names), 0
            check_width(len(schema), self.place)
            header = Header(tuple(schema.names), textual=category_columns(schema))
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
                cause = " ".join(str(error).split())[:120].rstrip(".")
                raise InputError(
                    f"{self.place}: the Arrow file is cut short or damaged ({cause}); write it again"
                ) from error
