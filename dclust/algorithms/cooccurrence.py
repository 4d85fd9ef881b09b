"""Sparse rows have structure if their columns occur together more than by chance, as the words of a topic do.

The statistic is the first axis of a correspondence analysis of where the rows have values. Chance is the same
values, shuffled among the rows, as in Horn's parallel analysis. Each row and column counts as if it had a few
more values, so that rare columns do not make axes of their own (Qin and Rohe, 2013).
"""

import math

import numpy as np

from dclust.data.synthetic import shuffled
from dclust.engine.sampling import RNG
from dclust.engine.sparse import SparseRows

MIN_ROWS = 3  # in which a column must have a value
SHUFFLES, ITERATIONS = 2, 40
# The statistic must exceed that of shuffled rows by the fraction MIN_LEAD + BY_CHANCE / sqrt(rows).
MIN_LEAD, BY_CHANCE = 0.04, 2


def have_associated_columns(rows: SparseRows, rng: RNG) -> bool:
    """Tell whether some columns go together. Those that most rows have are left to the test for valleys."""
    counts = np.bincount(rows.indices, minlength=rows.width)
    rows = rows.columns(np.flatnonzero((counts >= MIN_ROWS) & (2 * counts <= len(rows))))
    if rows.width < 2:
        return False
    by_chance = max(_first_axis(shuffled(rows, rng), rng) for _ in range(SHUFFLES))
    return _first_axis(rows, rng) > by_chance * (1 + MIN_LEAD + BY_CHANCE / math.sqrt(len(rows)))


def _first_axis(rows: SparseRows, rng: RNG) -> float:
    """Return the largest squared singular value of the standardized residuals, by the power method."""
    per_row, per_column = rows.counts, np.bincount(rows.indices, minlength=rows.width)
    row_weights, column_weights = (1 / (counts + counts.mean()) for counts in (per_row, per_column))
    present = SparseRows.from_arrays(rows.indptr, rows.indices, np.ones(rows.nnz), rows.width).to_scipy()
    axis, value = rng.uniform(rows.width) - 0.5, 0.0
    for _ in range(ITERATIONS):
        # Independent rows and columns would give the product of their counts, which is taken off.
        scores = (present @ axis - per_row * (per_column * axis).sum() / rows.nnz) * row_weights
        axis = (present.T @ scores - per_column * (per_row * scores).sum() / rows.nnz) * column_weights
        value = math.sqrt((axis * axis / column_weights).sum())
        axis /= value or 1
    return value
