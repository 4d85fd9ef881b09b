"""A Dataset as a table again: to export it, or to read a column as another kind."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from dclust.data.arrays.views import row_ranges, slice_of
from dclust.data.dataset import Dataset
from dclust.data.tables.batch import Batch, Cells, Header, Part, Request, Source, part_rows, rows_from
from dclust.engine.block import Array


@dataclass
class DatasetSource(Source):
    dataset: Dataset

    def __post_init__(self) -> None:
        self.size = self.dataset.n_rows

    def parts(self, request: Request) -> Iterator[Part]:
        self.details["format"] = "dataset"
        table = self.dataset._table
        size = part_rows(len(self.dataset.columns))
        for start, stop in row_ranges(table.numbers, size):
            numbers = slice_of(table.numbers, start, stop)
            if table.form.picked is not None:
                numbers = numbers[:, table.form.picked]
            codes = np.empty((stop - start, 0)) if table.codes is None else slice_of(table.codes, start, stop)
            for at in range(0, stop - start, size):
                yield partial(self._batch, numbers[at : at + size], codes[at : at + size], start + at)
            request.advance(stop - start)

    def _batch(self, numbers: Array, codes: Array, first: int) -> Batch:
        schema = self.dataset._schema
        native = numbers.astype(np.float32 if numbers.dtype.char == "e" else numbers.dtype.newbyteorder("="))
        cells = {name: pa.array(native[:, at], from_pandas=True) for at, name in enumerate(schema.numeric)}
        cells |= {
            name: _decoded(codes[:, at], schema.categories[name])
            for at, name in enumerate(schema.categorical)
        }
        header = Header(schema.columns, schema.named, textual=frozenset(schema.categorical))
        return Batch(
            header, [cells[name] for name in schema.columns], len(numbers), rows_from(self.place, first)
        )


def _decoded(codes: Array, categories: tuple[str, ...]) -> Cells:
    return pa.array(categories, pa.string()).take(
        pa.array(codes, mask=(codes < 0) | (codes >= len(categories)))
    )
