"""These functions serve two commands.

`describe` says what `dclust inspect` shows of an input. `write_converted` writes it for `dclust convert` as a
Zarr store, which opens at once and which any worker can read.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.views import row_ranges, slice_of
from dclust.engine.block import StoredArray, Table
from dclust.engine.memory import BLOCKS_PER_THREAD
from dclust.engine.progress import current_progress
from dclust.engine.ranges import run_tasks
from dclust.engine.schedulers import current_scheduler
from dclust.files.atomic import replacing_shared
from dclust.files.faults import ChangeCheck
from dclust.files.guard import check_output, recorded_files
from dclust.files.locations import AnyPath, Location
from dclust.io.parsed import AnnotatedDataset
from dclust.io.sparse.convert import describe_sparse, write_sparse
from dclust.io.tables.batch import part_rows
from dclust.io.tables.sharing import unseen_by_workers
from dclust.io.tables.store import Contents, EncodedRows, NewStore


def describe(dataset: Dataset) -> dict[str, Any]:
    """Describe a dataset's columns and files as JSON. Columns that the user left out are only named."""
    if isinstance(dataset, AnnotatedDataset):
        return _describe_matrix(dataset)
    report = dataset.parse_report
    used = set(dataset.columns)
    if dataset.schema.vocabulary:
        used = {column["name"] for column in report.get("columns", ()) if column["kind"] == "text"}
    columns, ignored = [], []
    for column in report.get("columns") or _array_columns(dataset):
        if column["left_out"] == "ignored" or (column["used"] and column["name"] not in used):
            ignored.append(column["name"])
        else:
            columns.append({key: value for key, value in column.items() if key != "cells"})
    return {
        "n_rows": dataset.n_rows,
        "columns": columns,
        "ignored": ignored,
        "files": report.get("files") or [{"path": dataset.table.form.place, "format": _format(dataset)}],
        "decimal": report.get("decimal"),
        "notices": dataset.notices,
    }


def _describe_matrix(dataset: AnnotatedDataset) -> dict[str, Any]:
    """Describe a matrix with its annotations. Of sparse columns, only the commonest are listed."""
    totals, columns = describe_sparse(dataset) if dataset.table.is_sparse else (None, _array_columns(dataset))
    return {
        "n_rows": dataset.n_rows,
        **({"sparse": totals} if totals else {}),
        "columns": columns,
        "annotations": list(dataset.annotation_names),
        "ignored": [],
        "files": [{"path": dataset.table.form.place, "format": dataset.format}],
        "decimal": None,
        "notices": dataset.notices,
    }


def _format(dataset: Dataset) -> str:
    return "converted table" if dataset.tabular else f"array of {dataset.table.numeric.dtype.name}"


def _array_columns(dataset: Dataset) -> list[dict[str, Any]]:
    """Describe the columns of an array, which takes one read since no table reader has seen them."""
    table = dataset.table
    present, totals = np.zeros(table.n_numeric, np.int64), np.zeros(table.n_numeric)
    current_progress().begin(f"Reading {table.form.place}", table.n_rows)
    for start, stop in row_ranges(table.numeric, part_rows(table.numeric.shape[1])):
        rows = slice_of(table.numeric, start, stop)
        rows = rows if table.form.picked is None else rows[:, table.form.picked]
        known = ~np.isnan(rows)
        present += known.sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            totals += rows.sum(axis=0, dtype=np.float64, where=known)
        current_progress().advance(stop - start)
    return [
        {
            "name": name,
            "kind": "numeric",
            "missing": table.n_rows - count,
            "mean": total / count if count and math.isfinite(total) else None,
            "used": True,
            "left_out": None,
        }
        for name, count, total in zip(dataset.columns, present.tolist(), totals.tolist(), strict=True)
    ]


def write_converted(dataset: Dataset, out: AnyPath, overwrite: bool = False) -> None:
    """Write the columns in use as a Zarr store, which appears whole or not at all."""
    path = check_output(out, overwrite, (".zarr",), recorded_files(dataset.recipe))
    table = dataset.table
    if table.is_sparse:
        current_progress().begin(f"Writing {path}", table.n_rows)
        with replacing_shared(path) as partial, ChangeCheck(table):
            write_sparse(dataset, partial)
        return
    # The store holds only the columns in use, and may travel: it says nothing of the others, or of paths.
    described = describe(dataset)["columns"] if dataset.tabular else []
    report = {"columns": [column for column in described if column["used"]]}
    contents = Contents(table.n_rows, dataset.schema, table.weights is not None, dataset.tabular, (), report)
    current_progress().begin(f"Writing {path}", table.n_rows)
    with replacing_shared(path) as partial, ChangeCheck(table):
        store = NewStore.create(partial, contents, compress=True, dtype=table.numeric.dtype.newbyteorder("="))
        if _workers_can_write(table, partial):
            machines, n_chunks = current_scheduler().machines(), math.ceil(table.n_rows / store.chunk_rows)
            step = store.chunk_rows * math.ceil(
                n_chunks / (BLOCKS_PER_THREAD * machines.processes * machines.threads)
            )
            spans = [(start, min(start + step, table.n_rows)) for start in range(0, table.n_rows, step)]
            run_tasks(_CopyRows(table, store), spans, add, sizes=[stop - start for start, stop in spans])
        else:
            ranges = row_ranges(table.numeric, part_rows(len(dataset.columns)))
            for written in store.write(_rows(table, ranges), 0, threads=2):
                current_progress().advance(written)
        store.finish()


def _workers_can_write(table: Table, store: Location) -> bool:
    """Tell whether there is a cluster whose workers can read the table, and see the new store."""
    is_stored = all(array is None or isinstance(array, StoredArray) for array in table.arrays)
    return (
        is_stored and not current_scheduler().shares_memory and not unseen_by_workers([store / "zarr.json"])
    )


@dataclass(frozen=True)
class _CopyRows:
    """This task writes a range of a table's rows to a store, and returns their number."""

    table: Table
    store: NewStore

    def __call__(self, span: tuple[int, int]) -> int:
        size = max(self.store.chunk_rows, self.table.numeric.chunk_rows)
        ranges = pairwise([*range(*span, size), span[1]])
        return sum(self.store.write(_rows(self.table, ranges), span[0], threads=0))


def _rows(table: Table, ranges: Iterable[tuple[int, int]]) -> Iterator[EncodedRows]:
    arrays = dict(zip(("numbers", "codes", "weights"), table.arrays, strict=True))
    for start, stop in ranges:
        rows = {name: slice_of(array, start, stop) for name, array in arrays.items() if array is not None}
        if table.form.picked is not None:
            rows["numbers"] = rows["numbers"][:, table.form.picked]
        yield rows
