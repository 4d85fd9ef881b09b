"""pandas and Dask frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from dclust.data.arrays.opening import is_instance
from dclust.data.schema import positional_names
from dclust.data.tables.batch import Batch, Cells, Header, Part, Request, Source, part_rows, rows_from
from dclust.data.tables.cells import from_objects
from dclust.data.tables.limits import check_width
from dclust.data.tables.names import distinct_names


def frame_header(frame: Any) -> Header:
    labels = list(frame.columns)
    named = all(isinstance(label, str) for label in labels)
    names = distinct_names(labels) if named else positional_names(len(labels))
    kinds = zip(names, frame.dtypes, strict=True)
    return Header(names, named, textual=frozenset(name for name, kind in kinds if _is_category(kind)))


def _is_category(kind: Any) -> bool:
    return bool(kind.name == "category" or pa.types.is_dictionary(getattr(kind, "pyarrow_dtype", pa.null())))


@dataclass
class FrameSource(Source):
    frame: Any

    def __post_init__(self) -> None:
        self.size = len(self.frame) if self.in_memory else self.frame.npartitions
        self.partition_lengths: list[int] = []  # as they were last read

    @property
    def in_memory(self) -> bool:
        return is_instance(self.frame, "pandas", "DataFrame")

    def parts(self, request: Request) -> Iterator[Part]:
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
        arrow_types = (getattr(kind, "pyarrow_dtype", None) for kind in self.frame.dtypes)
        return sum(getattr(kind, "list_size", 1) for kind in arrow_types)

    def _batch(self, header: Header, rows: Any, first: int) -> Batch:
        columns = [_cells(series) for _, series in rows.items()]
        return Batch(header, columns, len(rows), rows_from(self.place, first))


def _cells(series: Any) -> Cells:
    if series.dtype.name != "object":
        try:
            cells = pa.array(series, from_pandas=True)
            return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        except (pa.ArrowException, TypeError):
            pass
    absent = series.isna().tolist()
    return from_objects([None if gap else value for value, gap in zip(series.tolist(), absent, strict=True)])
