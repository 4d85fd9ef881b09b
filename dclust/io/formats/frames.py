"""These readers present a data frame, or a Dataset itself, as the batches of a table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dclust.data.dataset import Dataset, positional_names
from dclust.data.views import row_ranges
from dclust.engine.block import Array
from dclust.engine.grid import Grid
from dclust.engine.ranges import read_rows
from dclust.io.arrays import is_instance
from dclust.io.cubes.rows import coordinate_columns
from dclust.io.tables.batch import (
    Batch,
    Cells,
    Header,
    Part,
    ReadRequest,
    TableSource,
    check_width,
    part_rows,
    rows_from,
)
from dclust.io.tables.cells import from_objects
from dclust.io.text import distinct_names

_CLASSES_OF_MISSING = ("NoneType", "NaTType", "NAType", "float")


def frame_header(frame: Any) -> Header:
    """Return the header of a pandas or Dask frame. Its columns are named only if all labels are text."""
    labels = list(frame.columns)
    named = all(isinstance(label, str) for label in labels)
    names = distinct_names(labels) if named else positional_names(len(labels))
    kinds = zip(names, frame.dtypes, strict=True)
    return Header(names, named, textual=frozenset(name for name, kind in kinds if _is_category(kind)))


def _is_category(kind: Any) -> bool:
    return bool(kind.name == "category" or pa.types.is_dictionary(getattr(kind, "pyarrow_dtype", pa.null())))


@dataclass
class FrameSource(TableSource):
    """A pandas or Dask frame. A Dask frame is computed one partition at a time."""

    frame: Any

    def __post_init__(self) -> None:
        self.size = len(self.frame) if self.in_memory else self.frame.npartitions
        self.partition_lengths: list[int] = []  # as they were last read

    @property
    def in_memory(self) -> bool:
        """Whether the frame is a pandas frame."""
        return is_instance(self.frame, "pandas", "DataFrame")

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "frame"
        header, first = frame_header(self.frame), 0
        check_width(len(header.names), self.place)
        size, self.partition_lengths = part_rows(self._values_per_row()), []
        for partition in (
            [self.frame] if self.in_memory else (each.compute() for each in self.frame.to_delayed())
        ):
            self.partition_lengths.append(len(partition))
            for start in range(0, len(partition), size):
                rows = partition.iloc[start : start + size]
                yield partial(self._batch, header, rows, first)
                first += len(rows)
                request.advance(len(rows) if self.in_memory else 0)
            request.advance(0 if self.in_memory else 1)

    def _values_per_row(self) -> int:
        """Count the values of a row, including each item of a fixed-size list."""
        arrow_types = (getattr(kind, "pyarrow_dtype", None) for kind in self.frame.dtypes)
        return sum(getattr(kind, "list_size", 1) for kind in arrow_types)

    def _batch(self, header: Header, rows: Any, first: int) -> Batch:
        columns = dict(zip(header.names, (series for _, series in rows.items()), strict=True))
        periods = frozenset(name for name, series in columns.items() if _holds_periods(series))
        cells = list(map(_cells, columns.values()))
        return Batch(replace(header, periods=periods), cells, len(rows), rows_from(self.place, first))


def _holds_periods(series: Any) -> bool:
    """Tell whether a series holds pandas Periods: by its dtype, or by the first object that is present."""
    kind = series.dtype
    if kind.name != "object":
        return bool(kind.name.startswith(("period[", "extension<pandas.period")))
    classes = (type(value).__name__ for value in series.to_numpy())
    return next((name for name in classes if name not in _CLASSES_OF_MISSING), None) == "Period"


def _cells(series: Any) -> Cells:
    """Convert a pandas series to an Arrow array. Objects of mixed types become text."""
    if series.dtype.name != "object":
        try:
            cells = pa.array(series, from_pandas=True)
            return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        except (pa.ArrowException, TypeError):
            pass
    absent = series.isna().tolist()
    return from_objects(
        [None if is_absent else value for value, is_absent in zip(series.tolist(), absent, strict=True)]
    )


@dataclass
class DatasetSource(TableSource):
    """A Dataset as a table again, in order to export it or to read a column as another type."""

    dataset: Dataset
    grid: Grid | None = None  # whose coordinates go before the columns

    def __post_init__(self) -> None:
        self.size = self.dataset.n_rows

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        own = self.dataset.schema.columns
        return distinct_names([*self.grid.coordinate_names, *own]) if self.grid else own

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = "dataset"
        size = part_rows(len(self.dataset.columns))
        for start, stop in row_ranges(self.dataset.table.numeric, size):
            yield from self.parts_of(start, stop, size)
            request.advance(stop - start)

    def parts_of(self, start: int, stop: int, size: int) -> Iterator[Part]:
        """Read a range of rows at once, and yield it in parts of `size` rows."""
        table = self.dataset.table
        numbers = read_rows(table.numeric, start, stop)
        if table.form.picked is not None:
            numbers = numbers[:, table.form.picked]
        codes = (
            np.empty((stop - start, 0))
            if table.categorical is None
            else read_rows(table.categorical, start, stop)
        )
        for at in range(0, stop - start, size):
            yield partial(self._batch, numbers[at : at + size], codes[at : at + size], start + at)

    def _batch(self, numbers: Array, codes: Array, first: int) -> Batch:
        schema = self.dataset.schema
        native = numbers.astype(np.float32 if numbers.dtype.char == "e" else numbers.dtype.newbyteorder("="))
        cells = {name: pa.array(native[:, at], from_pandas=True) for at, name in enumerate(schema.numeric)}
        cells |= {
            name: _decoded(codes[:, at], schema.categories[name])
            for at, name in enumerate(schema.categorical)
        }
        header = Header(self.names, schema.named, textual=frozenset(schema.categorical))
        columns = [cells[name] for name in schema.columns]
        if self.grid:
            columns = [*coordinate_columns(self.grid, first, first + len(numbers)), *columns]
        return Batch(header, columns, len(numbers), rows_from(self.place, first))


def _decoded(codes: Array, categories: tuple[str, ...]) -> Cells:
    """Return the category of each code, and null for a missing or unseen one."""
    return pa.array(categories, pa.string()).take(
        pa.array(codes, mask=(codes < 0) | (codes >= len(categories)))
    )
