"""An export of a matrix keeps its annotations, and of its many features only those that the user names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from dclust.data.options import ReadOptions
from dclust.engine.block import Table, working_dtype
from dclust.engine.ranges import RangeReader
from dclust.io.parsed import AnnotatedDataset
from dclust.io.sparse.dataset import FeatureNames
from dclust.io.tables.batch import Batch, Header, Part, ReadRequest, TableSource, part_rows, rows_from
from dclust.io.tables.joining import Joiner


def kept_of(dataset: AnnotatedDataset, keep: Sequence[str] | None) -> tuple[list[TableSource], Sequence[str]]:
    """Return readers of the columns that are to be kept, and the names of those."""
    schema, table = dataset.schema, dataset.table
    names = FeatureNames(schema.columns, schema.named, table.form.place, dataset.annotation_names)
    found = {name: names.position(name) for name in keep or ()}
    if not (positions := list(dict.fromkeys(at for at in found.values() if at is not None))):
        return list(dataset.annotations), keep or dataset.annotation_names
    features = tuple(schema.columns[at] for at in positions)
    picked = tuple(at if table.form.picked is None else table.form.picked[at] for at in positions)
    table = Table(table.numeric, form=replace(table.form, names=features, picked=picked))
    annotations = list(dataset.annotations) if None in found.values() else []
    source = _WithFeatures(table.form.place, ReadOptions(), table, annotations)
    return [source], [name if at is None else schema.columns[at] for name, at in found.items()]


@dataclass
class _WithFeatures(TableSource):
    """Some features of a matrix as the columns of a table, after its annotations if those are given."""

    features: Table
    annotations: list[TableSource]

    def schema(self) -> Any:
        kind = pa.from_numpy_dtype(working_dtype(self.features.numeric.dtype))
        beside = Joiner(self.annotations, ReadRequest()).schemas()[0] if self.annotations else []
        own = [pa.field(name, kind) for name in self.features.form.names]
        return pa.schema([*(field for field in beside if field.name not in self.features.form.names), *own])

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        reader, names, start = RangeReader.of(self.features, 1, 0), self.features.form.names, 0
        for batch in self._beside(request):
            blocks = [own.densified().numeric for own in reader.blocks(start, start + batch.n_rows)]
            cells = dict(zip(batch.header.names, batch.columns, strict=True))
            for name, values in zip(names, np.vstack(blocks).T, strict=True):
                cells[name] = pa.array(values, from_pandas=True)
            yield partial(Batch, Header(tuple(cells)), list(cells.values()), batch.n_rows, batch.where)
            start += batch.n_rows

    def _beside(self, request: ReadRequest) -> Iterator[Batch]:
        """Yield the batches of the annotations, or else batches without columns."""
        if self.annotations:
            yield from (
                batch for _, batch in Joiner(self.annotations, request, None).batches() if batch.n_rows
            )
            return
        n_rows = self.features.n_rows
        for start, stop in pairwise([*range(0, n_rows, part_rows(self.features.n_numeric)), n_rows]):
            yield Batch(Header(()), [], stop - start, rows_from(self.place, start))
