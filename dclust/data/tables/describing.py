"""What `dclust inspect` says about a Dataset."""

import math
from typing import Any

import numpy as np

from dclust.data.arrays.views import row_ranges, slice_of
from dclust.data.dataset import Dataset
from dclust.data.tables.batch import part_rows
from dclust.engine.progress import watcher


def describe(dataset: Dataset) -> dict[str, Any]:
    """JSON. Columns that the user chose to leave out are only named."""
    report: dict[str, Any] = getattr(dataset, "_report", {})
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
        "files": report.get("files") or [{"path": dataset._table.form.place, "format": _format(dataset)}],
        "decimal": report.get("decimal"),
        "notices": list(dataset._notices),
    }


def _format(dataset: Dataset) -> str:
    return "converted table" if dataset._tabular else f"array of {dataset._table.numbers.dtype.name}"


def _array_columns(dataset: Dataset) -> list[dict[str, Any]]:
    table = dataset._table
    present, totals = np.zeros(table.n_numeric, np.int64), np.zeros(table.n_numeric)
    watcher().begin(f"Reading {table.form.place}", table.n_rows)
    for start, stop in row_ranges(table.numbers, part_rows(table.numbers.shape[1])):
        rows = slice_of(table.numbers, start, stop)
        rows = rows if table.form.picked is None else rows[:, table.form.picked]
        known = ~np.isnan(rows)
        present += known.sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            totals += rows.sum(axis=0, dtype=np.float64, where=known)
        watcher().advance(stop - start)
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
