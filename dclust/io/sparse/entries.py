"""A matrix that is stored by column, or as coordinates in any order, is sorted by row without being held.

The entries are cut into runs, each of which is sorted and written to a scratch file. The rows fall into a
fixed number of buckets, and each run remembers where its buckets start. The result is then put together a few
buckets at a time, from a slice of each run. The sorts are stable, so the size of the runs changes nothing.
"""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import IO, Any, NamedTuple

import numpy as np

from dclust.data.matrix import MAX_SPARSE
from dclust.engine.arrays import offsets_of
from dclust.engine.block import Array, StoredArray
from dclust.engine.progress import current_progress
from dclust.engine.sparse import RawRows
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.sparse.rows import check_entries, check_matrix, check_offsets, check_parts, damaged
from dclust.io.sparse.store import write_parts
from dclust.io.tables.batch import reading_memory

_BUCKETS = 2**14
_MAX_ROWS_AT_ONCE = 2**22


class Entries(NamedTuple):
    """Some stored values of a matrix, with their rows and columns counted from 0."""

    rows: Array
    columns: Array
    values: Array


def run_length() -> int:
    """Return how many entries are sorted at a time."""
    return int(np.clip(reading_memory() / 1024, 2**16, 2**21))


def entries_by_column(arrays: tuple[Any, Any, Any], shape: tuple[int, ...], place: str) -> Iterator[Entries]:
    """Yield the checked entries of a CSC matrix, given its stored indptr, indices and data."""
    indptr, indices, data = arrays
    check_parts(indptr, indices, data, shape[1], place)
    offsets = indptr.read(0, shape[1] + 1).astype(np.int64)
    check_offsets(offsets, data.shape[0], 0, "column", place)
    for start, stop in _spans(int(offsets[0]), int(offsets[-1]), place):
        first, end = np.searchsorted(offsets, [start, stop - 1], "right") + np.array([-1, 0])
        columns = np.repeat(np.arange(first, end), np.diff(offsets[first : end + 1].clip(start, stop)))
        check_entries(rows := indices.read(start, stop), columns, shape, place)
        yield Entries(rows, columns, data.read(start, stop))


def entries_of_coordinates(
    arrays: tuple[StoredArray, StoredArray, StoredArray], shape: tuple[int, ...], place: str
) -> Iterator[Entries]:
    """Yield the checked entries of a COO matrix, given its stored rows, columns and values."""
    if len({array.shape for array in arrays}) > 1 or any(own.dtype.kind not in "iu" for own in arrays[:2]):
        raise damaged(place, "it does not have one row and one column for each value")
    for span in _spans(0, arrays[0].shape[0], place):
        entries = Entries(*(array.read(*span) for array in arrays))
        check_entries(entries.rows, entries.columns, shape, place)
        yield entries


def _spans(start: int, stop: int, place: str) -> Iterator[tuple[int, int]]:
    current_progress().begin(f"Reading {place}", stop - start)
    for first, end in pairwise([*range(start, stop, run_length()), stop]):
        yield first, end
        current_progress().advance(end - first)


def check_size(shape: tuple[int, ...], n_values: int, dtype: np.dtype[Any], place: str) -> None:
    """Raise InputError for a matrix past the limits. A few bytes can declare any number of empty rows."""
    check_matrix(shape, dtype, place)
    if shape[0] > max(MAX_SPARSE, n_values):
        raise InputError(
            f"{place}: it has {shape[0]:,} rows but only {n_values:,} values; past {MAX_SPARSE:,} rows, "
            "leave out the empty ones"
        )


def write_entries(
    location: Location, entries: Iterable[Entries], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> None:
    """Write checked entries, which may come in any order, as a store of the cache."""
    record = np.dtype([("row", np.int64), ("column", np.int32), ("value", dtype)])
    cuts = np.append(np.arange(0, shape[0], -(-shape[0] // _BUCKETS)), shape[0])
    with tempfile.TemporaryFile(dir=location.parent.url) as scratch:
        starts, n_written = [], 0  # for each run, where each of its buckets starts in the file
        for run in _runs(entries, record):
            run = run[np.argsort(run["row"], kind="stable")]
            starts.append(n_written + np.searchsorted(run["row"], cuts))
            scratch.write(run.view(np.uint8).data)
            n_written += len(run)
        write_parts(location, _merged(scratch, record, np.array(starts), cuts, shape[1]), shape[1], dtype)


def _runs(entries: Iterable[Entries], record: np.dtype[Any]) -> Iterator[Array]:
    """Join the entries into runs of records. There is at least one run, which may be empty."""
    waiting = [np.empty(0, record)]
    for own in entries:
        records = np.empty(len(own.rows), record)
        records["row"], records["column"], records["value"] = own
        waiting.append(records)
        if sum(map(len, waiting)) >= run_length():
            yield np.concatenate(waiting)
            waiting = [np.empty(0, record)]
    yield np.concatenate(waiting)


def _merged(
    scratch: IO[bytes], record: np.dtype[Any], starts: Array, cuts: Array, width: int
) -> Iterator[RawRows]:
    """Yield the rows in order. `cuts` has the first row of each bucket, and then the number of rows."""
    n_before = (starts - starts[:, :1]).sum(axis=0)  # the entries before each bucket
    parts = n_before // run_length() + cuts // _MAX_ROWS_AT_ONCE
    edges = np.union1d(np.flatnonzero(np.diff(parts)) + 1, [0, len(cuts) - 1])
    for first, end in pairwise(edges.tolist()):
        pieces = []
        for start, stop in starts[:, [first, end]].tolist():
            scratch.seek(start * record.itemsize)
            pieces.append(scratch.read((stop - start) * record.itemsize))
        records = np.frombuffer(b"".join(pieces), record)
        rows = records["row"] - cuts[first]
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=cuts[end] - cuts[first])
        yield RawRows(offsets_of(counts), records["column"][order], records["value"][order], width)
