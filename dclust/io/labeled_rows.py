"""The rows of an export are the input's kept columns, and beside them each row's results, as Arrow tables."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dclust.data.views import row_ranges, slice_of
from dclust.engine.block import AnyArray, Array
from dclust.engine.grid import LABEL
from dclust.engine.progress import current_progress
from dclust.files.names import NAME_COLUMN
from dclust.io.kept_columns import ArrowTable, KeptColumns
from dclust.io.row_results import Columns
from dclust.io.tables.batch import Cells, part_rows
from dclust.io.text import column_key, distinct_names


@dataclass(frozen=True)
class ExportedRows:
    """These are all rows of an export, in order, for the writer of a single file."""

    kept: KeptColumns | None  # None if no column is kept
    results: dict[str, AnyArray]  # each has an entry for every row; the labels come first
    cluster_names: tuple[str | None, ...] = ()

    def tables(self, *, typed: bool) -> Iterator[ArrowTable]:
        """Yield the rows as Arrow tables. `typed` is as for `KeptColumns.tables`."""
        size = part_rows(sum(int(np.prod(array.shape[1:])) for array in self.results.values()))
        results = (
            {name: slice_of(array, *span) for name, array in self.results.items()}
            for span in row_ranges(self.results[LABEL], size)
        )
        kept = self.kept.tables(typed=typed) if self.kept else None
        for table in joined(kept, results, self.cluster_names):
            yield table
            current_progress().advance(len(table))


def joined(
    kept: Iterable[ArrowTable] | None, results: Iterable[Columns], cluster_names: tuple[str | None, ...]
) -> Iterator[ArrowTable]:
    """Put the kept columns and the results of the same rows side by side, however each of them is cut."""
    known = pa.array(cluster_names, pa.string())
    tables = (_as_table(columns, known) for columns in results)
    if kept is None:
        yield from tables
        return
    right, names = pa.table({}), None
    for left in kept:
        while len(left):
            right = right if len(right) else next(tables)
            names = names or _output_names(left.column_names, right.column_names)
            count = min(len(left), len(right))
            yield pa.table([*left.slice(0, count).columns, *right.slice(0, count).columns], names)
            left, right = left.slice(count), right.slice(count)


def _as_table(results: Columns, cluster_names: Cells) -> ArrowTable:
    """Return results as a table. Each cluster's name follows its number, if clusters have names."""
    labels = np.asarray(results[LABEL], np.int32)
    columns = {LABEL: pa.array(labels)}
    if len(cluster_names):
        columns[NAME_COLUMN] = cluster_names.take(pa.array(labels, mask=labels < 0))
    return pa.table(columns | {name: _cells(values) for name, values in results.items() if name != LABEL})


def _cells(values: Array) -> Cells:
    """Return one result as a column, with null for a row that has none. Several values make a list."""
    if values.ndim == 1:
        return pa.array(values, from_pandas=True)
    # Such a row has NaN in place of real numbers, and -1 in place of clusters.
    is_null = np.isnan(values).all(axis=1) if values.dtype.kind == "f" else (values < 0).all(axis=1)
    offsets = np.append(0, np.cumsum(np.where(is_null, 0, values.shape[1]))).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, pa.array(values[~is_null].ravel()), mask=pa.array(is_null))


def _output_names(kept: list[str], added: list[str]) -> list[str]:
    """Return the output's column names. An input's own column named cluster, say, becomes cluster.1."""
    taken = {column_key(name): name for name in added}
    clashes = [taken.get(column_key(name), name) for name in kept]
    return [*distinct_names([*added, *clashes])[len(added) :], *added]
