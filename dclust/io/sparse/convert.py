"""These functions are what `dclust inspect` and `dclust convert` do with sparse rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dclust.data.dataset import Dataset
from dclust.engine.block import Array, Block, working_dtype
from dclust.engine.executor import Executor
from dclust.engine.progress import current_progress
from dclust.engine.ranges import RangeReader
from dclust.engine.reduction import Reduction
from dclust.engine.sparse import SparseRows
from dclust.files.locations import Location
from dclust.io.sparse.store import NewSparseStore

MAX_LISTED_COLUMNS = 20


class _Counts(NamedTuple):
    """How many values each column holds, their sums, and how many rows are empty."""

    columns: Array  # the positions of those that hold any
    counts: Array
    sums: Array
    n_empty: int

    @classmethod
    def added_up(cls, columns: Array, counts: Array | None, sums: Array, n_empty: int) -> "_Counts":
        """Add up the entries that are of one column."""
        all_counts = np.bincount(columns, counts)
        used = np.flatnonzero(all_counts)
        return cls(used, all_counts[used], np.bincount(columns, sums)[used], n_empty)


@dataclass(frozen=True)
class _Counting(Reduction[_Counts, _Counts]):
    def map(self, block: Block) -> _Counts:
        rows = block.values
        assert isinstance(rows, SparseRows)
        return _Counts.added_up(rows.indices, None, rows.data, int(np.count_nonzero(rows.counts == 0)))

    def combine(self, first: _Counts, second: _Counts) -> _Counts:
        columns, counts, sums = (np.append(a, b) for a, b in zip(first[:3], second[:3], strict=True))
        return _Counts.added_up(columns, counts, sums, first.n_empty + second.n_empty)

    def finish(self, partial: _Counts) -> _Counts:
        return partial


def describe_sparse(dataset: Dataset) -> tuple[dict[str, int], list[dict[str, Any]]]:
    """Count the stored values in one pass. Return the totals, and entries for the commonest columns."""
    with Executor(dataset.table, single_pass=True) as executor:
        found, n_rows = executor.reduce(_Counting()), executor.table.n_rows
    totals = {
        "n_columns": dataset.shape[1],
        "n_used_columns": len(found.columns),
        "n_values": int(found.counts.sum()),
        "n_empty_rows": found.n_empty,
    }
    columns = [
        {
            "name": dataset.schema.columns[int(found.columns[at])],
            "kind": "numeric",
            "missing": 0,
            "mean": float(found.sums[at] / n_rows),
            "used": True,
            "left_out": None,
            "n_values": int(found.counts[at]),
        }
        for at in np.argsort(-found.counts, kind="stable")[:MAX_LISTED_COLUMNS]
    ]
    return totals, columns


def write_sparse(dataset: Dataset, location: Location) -> None:
    """Write the columns in use as a store, with their indices sorted and without stored zeros."""
    table, width = dataset.table, dataset.shape[1]
    is_weighted = table.weights is not None
    store = NewSparseStore(location, working_dtype(table.numeric.dtype), compress=True, weighted=is_weighted)
    for block in RangeReader.of(table, 1, 0).blocks(0, table.n_rows):
        assert isinstance(block.values, SparseRows)
        store.append(block.values, block.weights if is_weighted else None)
        current_progress().advance(len(block))
    store.finish(width, {"schema": replace(dataset.schema, source_width=width).to_json()})
