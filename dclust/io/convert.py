"""These functions serve two commands.

`describe` says what `dclust inspect` shows of an input. `write_converted` writes it for `dclust convert` as a
Zarr store, which opens at once and which any worker can read.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.views import row_ranges, slice_of
from dclust.engine.progress import current_progress
from dclust.files.atomic import replacing
from dclust.files.faults import ChangeCheck
from dclust.files.guard import AnyPath, check_output, recorded_files
from dclust.files.locations import Location
from dclust.io.tables.batch import part_rows
from dclust.io.tables.store import Contents, EncodedRows, write_store


def describe(dataset: Dataset) -> dict[str, Any]:
    """Describe a dataset's columns and files as JSON. Columns that the user left out are only named."""
    report = dataset.parse_report
    used = set(dataset.columns)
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
    # The store holds only the columns in use, and may travel: it says nothing of the others, or of paths.
    described = describe(dataset)["columns"] if dataset.tabular else []
    report = {"columns": [column for column in described if column["used"]]}
    contents = Contents(table.n_rows, dataset.schema, table.weights is not None, dataset.tabular, (), report)
    current_progress().begin(f"Writing {out}", table.n_rows)
    with replacing(path) as partial, ChangeCheck(table):
        write_store(
            Location.of(partial),
            contents,
            _rows(dataset),
            compress=True,
            dtype=table.numeric.dtype.newbyteorder("="),
        )


def _rows(dataset: Dataset) -> Iterator[EncodedRows]:
    table = dataset.table
    arrays = dict(zip(("numbers", "codes", "weights"), table.arrays, strict=True))
    for start, stop in row_ranges(table.numeric, part_rows(len(dataset.columns))):
        rows = {name: slice_of(array, start, stop) for name, array in arrays.items() if array is not None}
        if table.form.picked is not None:
            rows["numbers"] = rows["numbers"][:, table.form.picked]
        yield rows
