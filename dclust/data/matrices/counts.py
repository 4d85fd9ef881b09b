"""A contingency table is read as other tables are, but each of its columns of numbers is kept."""

from dataclasses import replace
from typing import Any

from dclust.data.arrays.views import slice_of
from dclust.data.dataset import Dataset
from dclust.data.opening import open_dataset
from dclust.data.options import ReadOptions, listed


def with_all_counts(dataset: Dataset, source: Any, options: ReadOptions) -> Dataset:
    """The source again, unless the dataset has just its counts. Text, or a first column, names the rows."""
    described = getattr(dataset, "_report", {}).get("columns")
    if not described or options.columns is not None or isinstance(source, Dataset):
        return dataset
    offered = [column for column in described if column["left_out"] not in ("ignored", "weights", "empty")]
    counts = [column["name"] for column in offered if column["mean"] is not None]
    if described[0]["name"] in counts[:1] and _names_rows(described[0], dataset):
        del counts[0]
    if not counts or counts == dataset.columns:
        return dataset
    kept = open_dataset(source, replace(options, columns=tuple(counts)))
    names = [column["name"] for column in offered if column["name"] not in counts]
    notices = [f"Left out {listed(names)}, as the names of the rows."] * bool(names)
    return replace(kept, _notices=(*kept._notices, *notices))


def _names_rows(first: dict[str, Any], dataset: Dataset) -> bool:
    """If it is an identifier, or repeats the header as in a confusion matrix."""
    if first["kind"] == "identifier":
        return True
    numeric = dataset._schema.numeric
    if not first["used"] or dataset.n_rows != len(numeric) - 1:
        return False
    values = slice_of(dataset._table.numbers, 0, dataset.n_rows)[:, 0]
    return {f"{value:.15g}" for value in values} == set(numeric[1:])
