"""The documents of a table are kept where any worker can read a range of them.

Those of a pandas frame stay in memory, and those of Parquet files are read in place. Any others are copied
once into the parse cache, as Arrow IPC files, because their input can only be read from its start.
"""

import json
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.dataset import Dataset
from dclust.engine.arrays import offsets_of
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.engine.ranges import Span
from dclust.engine.settings import MIB
from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.faults import ChangeCheck, Snapshot
from dclust.files.locations import Location
from dclust.io import cache, remote_cache
from dclust.io.documents.words import Texts
from dclust.io.kept_columns import KeptColumns, RangeSource
from dclust.io.parsed import ParsedDataset, parsed_file_snapshots
from dclust.io.tables.cells import as_text
from dclust.io.tables.open import reader_version

PIECE_BYTES = MIB  # of documents that are split into words at once, which takes some twenty times as much
_TASK_BYTES, _MAX_TASKS = 8 * MIB, 4096
_FIRST_ROWS = 1024  # tell the size of a document in Parquet files
_INDEX = "index.json"


@dataclass(frozen=True, eq=False)
class Documents(ABC):
    """These are the documents of a table, one for each row. A missing one is empty."""

    starts: Array  # the rows at which reading can start cheaply, and last the number of rows
    row_bytes: float  # the mean size of a document, where they are longest

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    @property
    def locations(self) -> tuple[Location, ...]:
        """The files and folders that every worker must be able to read."""
        return ()

    @abstractmethod
    def _read(self, start: int, stop: int) -> Iterator[Texts]:
        """Yield a range of documents in order, in arrays of any size."""

    def pieces(self, start: int, stop: int) -> Iterator[Texts]:
        """Yield a range of documents in order, about PIECE_BYTES at a time."""
        for texts in self._read(start, stop):
            yield from (texts[first:end] for first, end in pairwise(_cuts(texts)))

    def take(self, rows: Array, length: int) -> list[str]:
        """Return the first `length` letters of the documents in these rising rows of one block."""
        found: list[str] = []
        start = int(rows[0]) if len(rows) else 0
        for texts in self._read(start, int(rows[-1]) + 1) if len(rows) else ():
            own = texts.take(rows[(rows >= start) & (rows < start + len(texts))] - start)
            found += pc.utf8_slice_codeunits(own, 0, length).to_pylist()
            start += len(texts)
        return found

    def spans(self) -> list[Span]:
        """Cut all rows into ranges that are each worth a task."""
        step = max(_TASK_BYTES / max(self.row_bytes, 1), self.n_rows / _MAX_TASKS)
        firsts = np.unique(self.starts[:-1] // step, return_index=True)[1]
        return list(pairwise([*self.starts[firsts].tolist(), self.n_rows]))

    def _parts(self, start: int, stop: int) -> Iterator[tuple[int, slice]]:
        """Yield the position in `starts` of each part that holds some of these rows, and where it does."""
        part = bisect_right(self.starts, start) - 1
        while start < stop:
            first, end = self.starts[part : part + 2].tolist()
            yield part, slice(start - first, stop - first)
            part, start = part + 1, end


@dataclass(frozen=True, eq=False)
class DocumentsInMemory(Documents):
    """These documents lie in this process's memory."""

    arrays: list[Texts]

    @classmethod
    def of(cls, arrays: Iterator[Texts]) -> "DocumentsInMemory":
        """Collect consecutive arrays of documents."""
        pieces = [texts[first:end] for texts in arrays for first, end in pairwise(_cuts(texts))]
        return cls(*_layout([(len(texts), texts.nbytes) for texts in pieces]), pieces)

    def _read(self, start: int, stop: int) -> Iterator[Texts]:
        return (self.arrays[part][rows] for part, rows in self._parts(start, stop))


@dataclass(frozen=True, eq=False)
class CachedDocuments(Documents):
    """These documents lie in an entry of the parse cache, which stays there for as long as its lease does."""

    folder: Location
    lease: object

    @property
    def locations(self) -> tuple[Location, ...]:
        return (self.folder / _INDEX,)

    def _read(self, start: int, stop: int) -> Iterator[Texts]:
        for part, rows in self._parts(start, stop):
            if (content := (self.folder / f"{part}.arrow").read_if_present()) is None:
                raise InputError(
                    f"{self.folder}: this copy of the documents was deleted while in use; start again"
                )
            yield pa.ipc.open_stream(content).read_next_batch()[0][rows]


@dataclass(frozen=True, eq=False)
class ParquetDocuments(Documents):
    """These documents are read from the Parquet files in which they lie. `starts` are their row groups'."""

    source: RangeSource
    files: tuple[Location, ...]
    open_bytes: int  # the memory that a reader holds, however few rows it returns at a time
    snapshot: Snapshot

    @property
    def locations(self) -> tuple[Location, ...]:
        return self.files

    def _read(self, start: int, stop: int) -> Iterator[Texts]:
        return map(joined_cells, self.source.tables(start, stop, PIECE_BYTES))


def documents_of(dataset: Dataset, names: Sequence[str]) -> Documents:
    """Return the documents in these columns of a dataset's input. Those of one row are joined."""
    kept = KeptColumns(dataset, names)
    if not isinstance(dataset, ParsedDataset):  # the columns lie beside a matrix
        dataset = ParsedDataset(dataset.table, dataset.schema)
    options = dataset.options
    if dataset.source_columns and (source := kept.by_range()):
        files = dataset.source_columns.files
        first = joined_cells(next(source.tables(0, min(_FIRST_ROWS, dataset.n_rows), PIECE_BYTES)))
        reading = files.states.files, files.open_bytes(kept.names.__contains__), files.states.snapshot
        return ParquetDocuments(files.starts, first.nbytes / len(first), source, *reading)
    if getattr(dataset.source, "in_memory", False):
        return DocumentsInMemory.of(map(joined_cells, kept.tables(typed=False)))

    def build(folder: Location) -> None:
        with ChangeCheck(parsed_file_snapshots(dataset, "try again when it is complete")):
            current_progress().begin(f"Reading the documents of {dataset.table.form.place}", dataset.n_rows)
            _write(folder, map(joined_cells, kept.tables(typed=False)))

    files_read = [(file.url, file.inside, file.partition) for file in dataset.files]
    subject = json.dumps(["documents", kept.names, files_read, options.to_json()])
    state = json.dumps([reader_version(), dataset.recipe, [file.change_time() for file in dataset.files]])
    entry: cache.CacheEntry | remote_cache.RemoteEntry
    if root := remote_cache.remote_root(options.storage_options, list(dataset.files)):
        enter = partial(remote_cache.entry, root, subject, state)
        entry = enter(build) if dataset.files else remote_cache.scratch_entry(root, build)
    else:
        keep = partial(cache.entry, subject, state) if dataset.files else cache.scratch_entry
        entry = keep(lambda path: build(Location.of(path)))
    folder = Location.of(entry.folder)
    return CachedDocuments(*_layout(json.loads((folder / _INDEX).read_bytes())), folder, entry)


def joined_cells(table: Any) -> Texts:
    """Return the cells of each row of an Arrow table as one document, with a line for each column."""
    columns = [as_text(column.combine_chunks()).fill_null("") for column in table.columns]
    return pc.binary_join_element_wise(*columns, "\n") if len(columns) > 1 else columns[0]


def _write(folder: Location, arrays: Iterator[Texts]) -> None:
    """Write each array to a file, and last an index of their rows and sizes."""
    sizes: list[tuple[int, int]] = []
    options = pa.ipc.IpcWriteOptions(compression="zstd" if folder.is_url else None)
    for texts in arrays:
        batch, sink = pa.record_batch([texts], ["document"]), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
            writer.write_batch(batch)
        write_atomically(folder / f"{len(sizes)}.arrow", sink.getvalue().to_pybytes(), sync=False)
        sizes.append((len(texts), texts.nbytes))
        current_progress().advance(len(texts))
    write_atomically(folder / _INDEX, json.dumps(sizes).encode(), sync=False)


def _layout(sizes: list[tuple[int, int]]) -> tuple[Array, float]:
    """Return `starts` and `row_bytes`, given the rows and the bytes of each part."""
    rows, n_bytes = np.array(sizes, np.int64).T
    # A part that is far from full may hold one long document, which says little of its neighbors.
    is_fair = 2 * n_bytes >= n_bytes.max()
    return offsets_of(rows), float((n_bytes / rows)[is_fair].max())


def _cuts(texts: Texts) -> list[int]:
    """Return where to cut documents into pieces of about PIECE_BYTES, with both ends."""
    ends = np.cumsum(pc.binary_length(texts).to_numpy(), dtype=np.int64)
    return [*np.unique(ends // PIECE_BYTES, return_index=True)[1].tolist(), len(texts)]
