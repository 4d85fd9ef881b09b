"""A polars frame, an Arrow table or any other Arrow stream is read once into a pandas or Dask frame."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dclust.engine.process import process_memory
from dclust.engine.settings import MIB, memory_budget
from dclust.errors import InputError
from dclust.io import cache
from dclust.io.arrays import is_instance
from dclust.io.tables.arrow_types import index_columns, period_columns, plain_arrow

MAX_FRACTION_IN_MEMORY = 1 / 8  # of the budget or the machine's memory; a longer stream is cached
MAX_PARTITION_BYTES = 32 * MIB


def read_arrow(source: Any) -> Any:
    """Return a pandas frame or series, or a Dask frame if the source is a stream too long to hold."""
    try:
        if isinstance(source, pa.Array | pa.ChunkedArray) or is_instance(source, "polars", "Series"):
            return _series(source)
        if isinstance(source, pa.Table | pa.RecordBatch) or is_instance(source, "polars", "DataFrame"):
            return _frame(pa.table(source))
        if is_instance(source, "polars", "LazyFrame"):
            parts = source.collect_batches() if hasattr(source, "collect_batches") else [source.collect()]
            return _read_batches(batch for part in parts for batch in pa.table(part).to_batches())
        try:
            reader = pa.RecordBatchReader.from_stream(source)
        except pa.ArrowInvalid as error:
            if "non-struct" not in str(error):
                raise
            return _series(source)
        return _read_batches(reader)
    except pa.ArrowException as error:
        cause = " ".join(str(error).split())[:160]
        raise InputError(
            f"input: its Arrow stream cannot be read ({cause}); give a new stream, with standard Arrow types"
        ) from error


def _series(source: Any) -> Any:
    """Convert one Arrow column to a pandas series, or to a frame if it holds vectors or records."""
    column = pa.chunked_array([source] if isinstance(source, pa.Array) else source)
    cells = plain_arrow(column.combine_chunks())
    if pa.types.is_nested(cells.type):
        return _frame(pa.table({getattr(source, "name", "") or "x": cells}))
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    return cells.to_pandas(integer_object_nulls=True)


def _frame(table: Any) -> Any:
    """Convert an Arrow table to a pandas frame whose columns keep their Arrow types and share its memory."""
    columns, periods = {}, period_columns(table.schema)
    for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if name in periods and pa.types.is_int64(column.type):
            columns[at] = pd.PeriodDtype(periods[name]).__from_arrow__(column)
            continue
        chunks = column.chunks or [column.combine_chunks()]
        columns[at] = pd.arrays.ArrowExtensionArray(
            pa.chunked_array([plain_arrow(chunk) for chunk in chunks])
        )
    frame = pd.DataFrame(columns, copy=False)
    frame.columns = table.column_names
    index = index_columns(table.schema)
    return frame.set_index(index) if index else frame


def _read_batches(batches: Iterable[Any]) -> Any:
    """Collect a stream in a frame, since a fit reads its rows many times and a stream may allow it once."""
    budget = MAX_FRACTION_IN_MEMORY * min(memory_budget(), process_memory())
    tables, held = _regrouped(batches, min(MAX_PARTITION_BYTES, budget)), []
    for table in tables:
        held.append(table)
        if (budget := budget - table.nbytes) < 0:
            return _cached_frame(chain(held, tables))
    if not held:
        raise InputError("input: there are no rows; if it is a stream that was read before, give a new one")
    return _frame(pa.concat_tables(held))


def _regrouped(batches: Iterable[Any], min_bytes: float) -> Iterator[Any]:
    """Join record batches into tables of at least `min_bytes`, but for the last."""
    group, size = [], 0
    for batch in filter(len, batches):
        group.append(batch)
        if (size := size + batch.nbytes) >= min_bytes:
            yield pa.Table.from_batches(group)
            group, size = [], 0
    if group:
        yield pa.Table.from_batches(group)


def _cached_frame(tables: Iterable[Any]) -> Any:
    """Write the tables to the cache, and return a Dask frame with a partition for each."""
    import dask
    import dask.dataframe as dd

    paths: list[str] = []

    def write(folder: Path) -> None:
        for table in tables:
            paths.append(f"part-{len(paths)}.arrows")
            with (
                pa.OSFile(str(folder / paths[-1]), "wb") as sink,
                pa.ipc.new_stream(sink, table.schema) as writer,
            ):
                writer.write_table(table)

    entry = cache.scratch_entry(write)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(_CachedPartitions(entry), paths, enforce_metadata=False)


class _CachedPartitions:
    """A reader of a stream's parts in the cache, where they stay for as long as it lives."""

    def __init__(self, entry: cache.CacheEntry) -> None:
        self._entry, self._folder = entry, entry.folder

    def __call__(self, name: str) -> Any:
        with pa.OSFile(str(self._folder / name)) as file:
            return _frame(pa.ipc.open_stream(file).read_all())
