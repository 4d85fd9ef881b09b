"""Parquet files are read where they lie, in every pass, and no copy of them is made.

After the scan has chosen the columns, `table_in_place` returns arrays whose `read` decodes only the columns
behind them. It parses and encodes those with the scan's own `BatchParser` and `RowEncoder`, so the values are
those that the parse cache would hold. `SourceColumns` reads any columns as they are stored.

Arrow can start to decode only at the start of a row group, which may be far larger than the memory. So a read
goes through a row group in small batches, and leaves a `_Cursor` from which the thread's next read goes on.
"""

import re
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from dclust.data.options import quoted
from dclust.engine.block import Array, BlockFormat, Table
from dclust.engine.row_groups import keep_reader, take_reader
from dclust.engine.sources import with_retries
from dclust.errors import InputError
from dclust.files.faults import Snapshot
from dclust.files.locations import Location
from dclust.io.formats.parquet import Footer, ParquetSource
from dclust.io.states import FileStates, changed
from dclust.io.tables.arrow_types import UnevenVectorsError, partition_types
from dclust.io.tables.batch import Batch, ReadRequest, Segment, TableSource, TaskLimits, reading_within
from dclust.io.tables.cells import as_stored_floats, as_text, is_list, is_numeric, item_names, other_length
from dclust.io.tables.encoding import RowEncoder
from dclust.io.tables.inference import ColumnChoice, is_named_id
from dclust.io.tables.joining import Joiner
from dclust.io.tables.scan import BatchParser, TableScan
from dclust.io.tables.spill import ParsedCells
from dclust.io.tables.text_vectors import VectorFault
from dclust.io.text import matches, words_of


def footers_of(sources: Sequence[TableSource]) -> list[Footer]:
    """Return the footers of the sources that are surveyed Parquet files."""
    return [source.footer for source in sources if isinstance(source, ParquetSource) and source.footer]


def complete_from_footers(footers: list[Footer], scan: TableScan) -> bool:
    """Extend a scan of the first rows to the whole table, if the footers tell all that a full scan would.

    That is so where a model asks only for columns that all files store as numbers or as vectors. The passes
    then check the values. Return whether the scan is complete.
    """
    schema, like, roles = footers[0].schema, scan.like, scan.roles
    if (
        not like
        or not like.named
        or like.categories
        or roles.weights
        or len(roles.for_model) < len(like.columns)
    ):
        return False
    if any(footer.schema != schema for footer in footers):
        return False
    kinds = dict(zip(schema.names, schema.types, strict=True))
    for name, lengths in scan.list_lengths.items():
        if is_list(kind := getattr(kinds.get(name), "storage_type", kinds.get(name, pa.null()))):
            kinds |= {item: kind.value_type for _, length in lengths for item in item_names(name, length)}
    used = {name: kinds.get(name, pa.null()) for name in roles.for_model.values()}
    if not all(map(is_numeric, used.values())) or not used.keys().isdisjoint(roles.dates):
        return False
    itemsizes = {kind: as_stored_floats(pa.array([], kind)).itemsize for kind in set(used.values())}
    for name, kind in used.items():
        scan.statistics[name].itemsize = itemsizes[kind]
    scan.n_rows, scan.has_counts = sum(sum(footer.group_rows) for footer in footers), False
    return True


def check_stored_types(scan: TableScan, choice: ColumnChoice, footers: list[Footer]) -> None:
    """Raise InputError if a column of measurements was left out because some files store other things."""
    for name, column_type in choice.column_types.items():
        if column_type.left_out not in ("identifier", "free text", "date") or is_named_id(words_of(name)):
            continue
        stored = [
            (source.place, footer.schema.field(name).type)
            for source, footer in zip(scan.sources, footers, strict=True)
            if footer.schema.get_field_index(name) >= 0
        ]
        numbers = [place for place, kind in stored if pa.types.is_floating(kind)]
        others = [(place, kind) for place, kind in stored if not (is_numeric(kind) or pa.types.is_null(kind))]
        if numbers and others:
            raise InputError(
                f"{others[0][0]}: its column {quoted(name)} is stored as {others[0][1]}, but as numbers in "
                f"{numbers[0]}; store it in one way, or leave it out with --ignore"
            )


@dataclass
class _Cursor:
    """A reader that has gone some way into a file, with its latest batch."""

    file: int
    batches: Iterator[tuple[int, Batch]]
    start: int  # the rows of the latest batch, counted in the whole table
    stop: int
    converted: Any = None


@dataclass(frozen=True, eq=False)
class ParquetFiles:
    """The files of a table, with the rows that each of their row groups holds."""

    states: FileStates
    footers: list[Footer]
    limits: TaskLimits
    starts: Array  # the first row of each row group that has rows, and then the number of rows
    places: Array  # for each of those row groups, the position of its file and its own in that file

    @classmethod
    def of(cls, states: FileStates, footers: list[Footer], limits: TaskLimits) -> Self:
        """Index the row groups of the files that have these footers."""
        groups = [
            (file, group, n_rows)
            for file, footer in enumerate(footers)
            for group, n_rows in enumerate(footer.group_rows)
            if n_rows
        ]
        table = np.array(groups, np.int64).reshape(-1, 3)
        return cls(states, footers, limits, np.append(0, table[:, 2].cumsum()), table[:, :2].copy())

    def read(
        self, joiner: Joiner, reader: Hashable, convert: Callable[[int, Batch], Any], start: int, stop: int
    ) -> Iterator[Any]:
        """Yield a range of rows in pieces, each a slice of what `convert` makes of a batch of the joiner.

        `reader` names the joiner and the conversion, so that a later read with both can go on from here.
        """
        cursor: _Cursor | None = take_reader(reader)
        while start < stop:
            group = int(np.searchsorted(self.starts, start, "right")) - 1
            (file, first_group), first_row = self.places[group].tolist(), int(self.starts[group])
            if not (cursor and cursor.file == file and cursor.start <= start and cursor.stop >= first_row):
                segment = Segment(file, range(first_group, len(self.footers[file].group_rows)))
                own = joiner.resumed(joiner.sources, joiner.request)
                cursor = _Cursor(file, own.batches([segment]), first_row, first_row)
            self._advance(cursor, start, convert)
            yield cursor.converted[start - cursor.start : stop - cursor.start]
            start = cursor.stop
        if cursor and not self._ends_file(stop):
            keep_reader(reader, cursor)

    def _advance(self, cursor: _Cursor, row: int, convert: Callable[[int, Batch], Any]) -> None:
        """Move a cursor on to the batch that holds a row."""
        try:
            with reading_within(self.limits):
                while cursor.stop <= row:
                    _, batch = next(cursor.batches, (0, None))
                    if batch is None:
                        raise InputError(changed(self.states.files[cursor.file]))
                    cursor.start, cursor.stop = cursor.stop, cursor.stop + batch.n_rows
                    cursor.converted = convert(cursor.file, batch) if cursor.stop > row else None
        except (InputError, OSError) as error:
            self.states.check_one(cursor.file)  # a change is the likely cause, and the better message
            if isinstance(error, UnevenVectorsError):
                raise VectorFault(str(error)).error() from error
            raise

    def _ends_file(self, stop: int) -> bool:
        group = int(np.searchsorted(self.starts, stop))
        is_edge = self.starts[group] == stop
        return bool(
            is_edge and (group == len(self.places) or self.places[group, 0] != self.places[group - 1, 0])
        )

    def open_bytes(self, needs: Callable[[str], bool]) -> int:
        """Estimate the memory that a reader of these columns holds, however few rows it returns at a time."""
        largest = max(self.footers, key=lambda footer: footer.open_bytes.sum())
        return int(
            sum(
                size
                for name, size in zip(largest.schema.names, largest.open_bytes, strict=True)
                if needs(name)
            )
        )


@dataclass(frozen=True, eq=False)
class ParquetRows:
    """The numbers, the category codes or the weights of a table in Parquet files, as a stored array."""

    files: ParquetFiles
    joiner: Joiner  # which reads only the columns that are needed here
    parser: BatchParser
    lengths: dict[str, int]  # of the vectors in each column of lists
    encode: Callable[[int, ParsedCells], Array]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    open_bytes: int  # that the readers of all the table's arrays hold in one thread
    snapshot: Snapshot
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    chunk_rows = 1

    @property
    def group_starts(self) -> Array:
        """The first row of each row group."""
        return self.files.starts[:-1]

    @property
    def locations(self) -> tuple[Location, ...]:
        """The files, which every worker must be able to read."""
        return self.files.states.files

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to `stop`."""
        rows, filled = np.empty((stop - start, *self.shape[1:]), self.dtype), 0
        for piece in self.files.read(self.joiner, self.name, self._encoded, start, stop) if rows.size else ():
            rows[filled : (filled := filled + len(piece))] = piece
        return rows

    def _encoded(self, file: int, batch: Batch) -> Array:
        for name, length in batch.header.vectors:
            if length not in (0, usual := self.lengths.get(name, length)):
                raise UnevenVectorsError(other_length(batch.where(0), name, length, usual))
        return self.encode(batch.n_rows, self.parser.parse(file, batch).cells)


@dataclass(frozen=True, eq=False)
class SourceColumns:
    """All columns of a table in Parquet files, as they are stored. Any worker can read their rows."""

    files: ParquetFiles
    sources: list[TableSource]
    partitions: list[dict[str, Any]]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def group_starts(self) -> Array:
        """The first row of each row group."""
        return self.files.starts[:-1]

    @cached_property
    def schema(self) -> Any:
        """The Arrow schema. A column whose types in the files have nothing in common holds text."""
        kinds: dict[str, list[Any]] = {}
        previous, outside = None, partition_types(self.sources, self.partitions)
        for footer, partition in zip(self.files.footers, self.partitions, strict=True):
            if (footer.schema, list(partition)) != previous and any(footer.group_rows):
                previous = footer.schema, list(partition)
                own = dict(zip(footer.schema.names, footer.schema.types, strict=True))
                in_file = matches(list(partition), list(own))
                own |= {name: outside[name] for name in partition if name not in in_file}
                known = matches(list(own), list(kinds))
                for name, kind in own.items():
                    kinds.setdefault(known.get(name) or name, []).append(kind)
        return pa.schema({name: _common_type(found) for name, found in kinds.items()})

    def read(self, start: int, stop: int, names: Sequence[str]) -> Any:
        """Return these columns of the rows from `start` up to `stop`, as an Arrow table."""
        schema, reader = pa.schema(map(self.schema.field, names)), (self.name, *names)
        request = ReadRequest(needs=_AllBut(frozenset(self.schema.names) - set(names)))
        joiner = Joiner(self.sources, request, None, names=self.schema.names, partitions=self.partitions)
        convert = partial(_as_stored, schema)
        pieces = with_retries(lambda: list(self.files.read(joiner, reader, convert, start, stop)))
        return pa.Table.from_batches(pieces, schema)


def _common_type(kinds: list[Any]) -> Any:
    try:
        return pa.unify_schemas(
            [pa.schema({"": kind}) for kind in kinds], promote_options="permissive"
        ).types[0]
    except pa.ArrowException:
        plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
        plain = [pa.list_(kind.value_type) if is_list(kind) else kind for kind in plain]
        return pa.string() if plain == kinds else _common_type(plain)


def _as_stored(schema: Any, _file: int, batch: Batch) -> Any:
    """Return a batch's columns in the types of the schema. A column that its file lacks is null."""
    found = dict(zip(batch.header.names, batch.columns, strict=True))
    columns = []
    for column in schema:
        if (cells := found.get(column.name)) is None or pa.types.is_null(cells.type):
            cells = pa.nulls(batch.n_rows, column.type)
        elif cells.type != column.type:
            cells = as_text(cells) if column.type == pa.string() else cells.cast(column.type, safe=False)
        columns.append(cells)
    return pa.RecordBatch.from_arrays(columns, schema=schema)


@dataclass(frozen=True)
class _AllBut:
    """This chooses all columns but some, since an unknown name may be a needed one, spelled otherwise."""

    skipped: frozenset[str]

    def __call__(self, name: str) -> bool:
        return name not in self.skipped

    @classmethod
    def those_of(cls, wanted: Iterable[str], scan: TableScan) -> Self:
        """Return the choice of the stored columns that hold these columns of a scanned table."""
        return cls(_with_parents(scan.statistics) - _with_parents(wanted))


def _with_parents(names: Iterable[str]) -> frozenset[str]:
    """Return the names with those of the vectors and records that they may be part of."""
    return frozenset(name[: part.start()] for name in names for part in re.finditer(r"[.\[]|$", name))


def table_in_place(scan: TableScan, choice: ColumnChoice, files: ParquetFiles) -> tuple[Table, SourceColumns]:
    """Return the engine's table of the scanned files, and the reader of their own columns."""
    assert scan.joiner
    encoder, snapshot = RowEncoder.of(scan, choice), files.states.snapshot
    # A pass may cut its batches elsewhere than the scan did, so nothing is left for a batch to find out.
    hints = replace(scan.hints, marks=scan.decimals.used_marks() | scan.hints.marks)
    parser = replace(scan.parser, hints=hints, textual=frozenset(encoder.categorical))
    weight = [encoder.weight] if encoder.weight else []
    needs = [_AllBut.those_of(names, scan) for names in (encoder.numeric, encoder.categorical, weight)]
    joiners = [scan.joiner.resumed(scan.sources, replace(scan.request, needs=own)) for own in needs]
    lengths = {name: length for name, found in scan.list_lengths.items() for _, length in found}
    open_bytes = sum(map(files.open_bytes, needs))

    def stored(joiner: Joiner, encode: Callable[..., Array], dtype: Any, *row: int) -> ParquetRows:
        return ParquetRows(
            files, joiner, parser, lengths, encode, (scan.n_rows, *row), np.dtype(dtype), open_bytes, snapshot
        )

    itemsize = max((scan.statistics[name].itemsize for name in encoder.numeric), default=8)
    table = Table(
        stored(joiners[0], encoder.numbers, f"f{itemsize}", len(encoder.numeric)),
        stored(joiners[1], encoder.codes, np.int32, len(encoder.categorical))
        if encoder.categorical
        else None,
        stored(joiners[2], encoder.weights, np.float64) if weight else None,
        BlockFormat(scan.place, choice.schema.numeric),
    )
    return table, SourceColumns(files, scan.sources, scan.joiner.partitions)
