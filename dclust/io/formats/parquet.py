"""These readers yield the batches of Parquet files, and of Feather and other Arrow IPC files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from dclust.engine.block import Array
from dclust.engine.settings import MIB
from dclust.errors import InputError
from dclust.io.formats.remote_ranges import RemoteRanges
from dclust.io.formats.streams import FileSource
from dclust.io.states import changed
from dclust.io.tables.arrow_types import is_flat, table_header, table_schema
from dclust.io.tables.batch import (
    Batch,
    Header,
    Part,
    ReadRequest,
    Segment,
    check_width,
    part_bytes,
    part_rows,
    rows_from,
    segment_bytes,
)
from dclust.io.text import distinct_names

MARK = b"PAR1"  # the first bytes of a Parquet file
# What Arrow holds of a column while it reads it: a page as it is stored, the page decoded, and a dictionary.
_OPEN_COLUMN_BYTES = 2 * MIB


@dataclass(frozen=True)
class Footer:
    """What the end of a Parquet file says about its rows and columns."""

    size: int  # of the file
    schema: Any  # under the table's names, and without the metadata, which differ from file to file
    group_rows: tuple[int, ...]
    group_bytes: tuple[int, ...]  # as stored
    open_bytes: Array  # for each column of the schema, about what reading it holds in memory


@dataclass
class ParquetSource(FileSource):
    """A Parquet file, of which only the needed columns are read. A segment is a range of row groups."""

    footer: Footer | None = field(default=None, init=False)  # once a worker has read it
    skips_columns = True

    def schema(self) -> Any:
        with self._open() as (file, _):
            return table_schema(file.schema_arrow)

    def surveys(self, worth_cutting: int) -> list[Callable[[], Any]]:
        return [self._read_footer]

    def _read_footer(self) -> Footer | None:
        """Return the footer, or None if the file is only named like a Parquet file."""
        size = self.payload.location.size()
        try:
            with self._open(size) as (file, _):
                schema = table_schema(file.schema_arrow).remove_metadata()
                groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
                largest: Any = max(groups, key=lambda group: group.total_byte_size, default=None)
                leaves = _leaves(file)
                open_bytes = [
                    sum(
                        min(2 * largest.column(at).total_uncompressed_size, _OPEN_COLUMN_BYTES)
                        for at in leaves[name]
                    )
                    for name in (schema.names if largest else ())
                ]
                decoded = [group.total_byte_size for group in groups]
        except InputError:
            if self.payload.head(len(MARK)) != MARK:
                return None
            raise
        stored = tuple(size * each // max(sum(decoded), 1) for each in decoded)
        return Footer(size, schema, tuple(group.num_rows for group in groups), stored, np.array(open_bytes))

    def longest_lists(self, name: str) -> list[float]:
        """Return, for each row group, about how many items a row has in the longest lists of a column."""
        with self._open() as (file, _):
            leaves = _leaves(file).get(name, ())
            groups = map(file.metadata.row_group, range(file.num_row_groups if leaves else 0))
            return [max(own.column(at).num_values for at in leaves) / max(own.num_rows, 1) for own in groups]

    def segments(self, file: int, findings: list[Any]) -> list[Segment]:
        (self.footer,) = findings
        if self.footer is None or not self.footer.group_bytes:
            return super().segments(file, findings)
        self.size, sizes = self.footer.size, self.footer.group_bytes
        segments, first, size = [], 0, 0
        for stop, added in enumerate(sizes, 1):
            if (size := size + added) >= segment_bytes() or stop == len(sizes):
                segments.append(Segment(file, range(first, stop), size))
                first, size = stop, 0
        return segments

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "parquet"
        with self._open() as (file, remote):
            schema, metadata, leaves = table_schema(file.schema_arrow), file.metadata, _leaves(file)
            check_width(len(schema), self.place)
            rows = tuple(metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
            if self.footer and (rows != self.footer.group_rows or schema != self.footer.schema):
                raise InputError(changed(self.place))
            groups = range(len(rows)) if request.span is None else request.span
            header, first, wanted = table_header(schema), sum(rows[: groups.start]), None
            for group in groups:
                if wanted != (wanted := [name for name in schema.names if request.needs(name)]):
                    # A column that is not read is null, unless it stands for others, whose number is unknown.
                    kept = {field.name for field in schema if is_flat(field.type)}.union(wanted)
                    own = replace(header, names=tuple(name for name in header.names if name in kept))
                    chosen = [at for name in wanted for at in leaves[name]]
                chunks = list(map(metadata.row_group(group).column, chosen))
                if remote:
                    remote.expect(list(map(_byte_range, chunks)), 4 * part_bytes(len(chunks)))
                size = part_rows(_values_per_row(chunks, rows[group]))
                for cells in file.reader.iter_batches(size, [group], chosen, use_threads=False):
                    columns = dict(zip(wanted, cells.columns, strict=True))
                    yield partial(self._batch, own, columns, len(cells), first)
                    first += len(cells)
                    request.advance(self.size * len(cells) // metadata.num_rows)

    def _batch(self, header: Header, cells: dict[str, Any], n_rows: int, first: int) -> Batch:
        """Return a batch in which the columns that were not read are null."""
        unread = pa.nulls(n_rows * (len(cells) < len(header.names)), pa.string())
        return Batch(
            header, [cells.get(name, unread) for name in header.names], n_rows, rows_from(self.place, first)
        )

    @contextmanager
    def _open(self, size: int | None = None) -> Iterator[tuple[Any, RemoteRanges | None]]:
        """Yield the open file and, if it is remote, the stream that must be told what will be read."""
        location, remote = self.payload.location, None
        is_packed = self.payload.member or self.payload.compression
        if location.is_url and not is_packed:
            remote = RemoteRanges(location, size or (self.footer.size if self.footer else location.size()))
        with remote or self.payload.open() as stream:
            try:
                # A buffer keeps a huge row group from being loaded whole.
                file = parquet.ParquetFile(
                    stream, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
                )
                yield file, remote
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise _damaged(self.place, "Parquet", error) from error


def _leaves(file: Any) -> dict[str, range]:
    """Return the positions of the stored columns behind each column of the table. A record has several."""
    found, first = {}, 0
    for name, kind in zip(distinct_names(file.schema_arrow.names), file.schema_arrow.types, strict=True):
        found[name] = range(first, first := first + _count_leaves(kind))
    return found


def _count_leaves(kind: Any) -> int:
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return sum(_count_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


def _byte_range(chunk: Any) -> tuple[int, int]:
    """Return where a column chunk lies in its file. Some writers give 0 for a dictionary that is absent."""
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def _values_per_row(chunks: list[Any], n_rows: int) -> int:
    """Estimate a row's size in values of eight bytes, which exceeds its columns if they are long."""
    values = sum(max(chunk.num_values, chunk.total_uncompressed_size // 8) for chunk in chunks)
    return max(len(chunks), int(values) // max(n_rows, 1))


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
