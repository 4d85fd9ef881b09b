"""Counting the categories of new rows that a model's fit never saw."""

from dataclasses import dataclass

import numpy as np

from dclust.data.arrays.views import row_ranges, slice_of
from dclust.data.options import quoted
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.reduction import Reduction
from dclust.engine.table import Table

MAX_COLUMNS_NAMED = 20
_CODES_PER_READ = 2**20


def unseen_notices(table: Table, categories: dict[str, int]) -> list[str]:
    """Return a sentence for each column with unseen categories. `categories` has the model's counts."""
    if not categories:
        return []
    counts, n_rows = _count(table, _Unseen(tuple(categories.values())))
    found = [(name, count) for name, count in zip(categories, counts.tolist(), strict=True) if count]
    found.sort(key=lambda entry: -entry[1])
    notices = [
        f"Column {quoted(name)}: {count:,} of {n_rows:,} rows ({_percent(count / n_rows)}) have a category "
        "that the fit never saw, and which matches no cluster; check the spelling, or fit again."
        for name, count in found[:MAX_COLUMNS_NAMED]
    ]
    if others := len(found[MAX_COLUMNS_NAMED:]):
        notices.append(f"Fewer rows have categories that the fit never saw in {others:,} more columns.")
    return notices


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%"


@dataclass(frozen=True)
class _Unseen(Reduction[Array, Array]):
    """The code of an unseen category is the number of its column's categories."""

    category_counts: tuple[int, ...]

    def among(self, codes: Array) -> Array:
        return np.asarray(np.count_nonzero(codes == np.array(self.category_counts), axis=0))

    def map(self, block: Block) -> Array:
        return self.among(block.codes)

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return partial


def _count(table: Table, unseen: _Unseen) -> tuple[Array, int]:
    """Return the counts and the number of rows. The numbers are read only if they stand for categories."""
    if table.n_categorical == len(unseen.category_counts):
        ranges = row_ranges(table.codes, max(_CODES_PER_READ // table.n_categorical, 1))
        return np.sum([unseen.among(slice_of(table.codes, *span)) for span in ranges], axis=0), table.n_rows
    with Job(table, single_pass=True) as job:
        return job.reduce(unseen), job.table.n_rows
