"""A baseline records how the rows of a fit were distributed, so that new rows can be compared with them.

`Observing` draws a sample of labeled rows on a pass that is made anyway. `Baseline.of` reduces the sample to
quantiles and counts, which are saved with the model. `dclust.explain.drift` makes the comparisons.

Sparse rows have too many columns for quantiles, which would nearly all be 0. Their baseline has the quantiles
of the `ROW_MEASURES` instead, and counts how often each column holds a value.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.data.centers import Centers
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.reduction import Reduction
from dclust.engine.sampling import uniform
from dclust.engine.sparse import SparseRows, as_sparse
from dclust.engine.tasks import form_block

LEVELS = np.array([0.01, *np.arange(1, 40) / 40, 0.99])  # of the quantiles
MAX_ROWS, MIN_ROWS, MAX_VALUES = 8192, 256, 2**19  # in the sample of a fit
ROW_MEASURES = ("number of values in a row", "length of a row")
SPARSE_WIDTH = 256  # sparse rows are sampled as dense rows of so many columns are
_LENGTH_BITS = 12  # rows of unit length must get the very same length in float32 and in float64
_NO_INDICES = np.empty(0, np.int32)


def sample_rows(n_columns: int) -> int:
    """Return the size of a baseline's sample, which is smaller for wide rows."""
    return min(max(MAX_VALUES // n_columns, MIN_ROWS), MAX_ROWS)


class Observed(NamedTuple):
    """A sample of labeled rows. Each counts once, whatever its weight, since new rows may have no weights."""

    rows: Array  # their numbers in the table
    labels: Array
    numeric: Array  # as the input has them, before any preparation
    categorical: Array
    prepared: tuple[Any, ...]  # the two arrays as the model measures them, or none if they are the same
    # The column of each stored value, for a fit on sparse rows. `numeric` then holds their `ROW_MEASURES`.
    stored: Array = _NO_INDICES

    def distances(self, centers: Centers | None) -> Array:
        """Return each row's distance to the center of its cluster, or NaN if it has none."""
        if centers is None:
            return np.full(len(self.labels), np.nan)
        numeric, codes = self.prepared or (self.numeric, self.categorical)
        values = numeric if isinstance(numeric, SparseRows) else frozen(numeric)
        squares = centers.to_own(Block.of(0, values, frozen(codes)).labeled(self.labels))
        return np.where(self.labels >= 0, np.sqrt(squares), np.nan)


@dataclass(frozen=True)
class Observing(Reduction[list[Observed], Observed]):
    """Draws one row at random from each of `size` equal ranges of the table. It needs labeled blocks.

    Unlike a sample by priority, this does no work for the rows that it leaves out.
    """

    size: int
    n_rows: int
    is_sparse: bool = False  # whether the fit was on sparse rows, however these come

    @property
    def needs_unprepared(self) -> bool:
        return True

    def map(self, block: Block) -> list[Observed]:
        rows = self._rows_between(block.start, block.start + len(block))
        return [_observed(block, rows, rows - block.start, self.is_sparse)]

    def in_memory(self, table: Table, labels: Array) -> Observed:
        """Draw the sample from a table in memory that has been labeled. This is quicker than a pass."""
        rows = self._rows_between(0, self.n_rows)
        codes = None if table.categorical is None else table.categorical[rows]
        block = form_block(table.form, 0, (table.numeric[rows], codes, None), check=False)
        return _observed(block.labeled(labels[rows]), rows, slice(None), self.is_sparse)

    def combine(self, first: list[Observed], second: list[Observed]) -> list[Observed]:
        return first + second

    def finish(self, partial: list[Observed]) -> Observed:
        if len(partial) == 1:
            return partial[0]
        pieces = sorted(partial, key=lambda piece: piece.rows[:1].tolist())
        *parts, prepared, stored = zip(*pieces, strict=True)
        rows, labels, numeric, categorical = map(np.concatenate, parts)
        joined = tuple(
            SparseRows.stacked(own) if isinstance(own[0], SparseRows) else np.concatenate(own)
            for own in zip(*prepared, strict=True)
        )
        return Observed(rows, labels, numeric, categorical, joined, np.concatenate(stored))

    def _rows_between(self, start: int, stop: int) -> Array:
        size, n_rows = self.size, self.n_rows
        if n_rows <= size:
            return np.arange(start, stop)
        first, last = start * size // n_rows, min(stop * size // n_rows + 1, size)
        edges = np.arange(first, last + 1) * n_rows // size
        rows = edges[:-1] + (uniform(0, "baseline", first, last - first) * np.diff(edges)).astype(np.int64)
        return np.asarray(rows[(start <= rows) & (rows < stop)])


def _observed(block: Block, rows: Array, at: Array | slice, is_sparse: bool) -> Observed:
    """Return the rows at these positions of a labeled block."""
    read, labels = block.unprepared, block.own_labels[at]
    values, codes = read.values[at], read.categorical[at]
    prepared = () if read.values is block.values else (block.values[at], block.categorical[at])
    if not is_sparse:
        return Observed(
            rows, labels, values.dense() if isinstance(values, SparseRows) else values, codes, prepared
        )
    sparse = as_sparse(values)
    return Observed(rows, labels, _measures(sparse), codes, prepared or (values, codes), sparse.indices)


def _measures(rows: SparseRows) -> Array:
    """Return the `ROW_MEASURES` of each row."""
    squares = np.bincount(rows.row_indices, rows.data.astype(np.float64) ** 2, len(rows))
    fractions, exponents = np.frexp(np.sqrt(squares))
    lengths = np.ldexp(np.rint(fractions * 2**_LENGTH_BITS), exponents - _LENGTH_BITS)
    return np.column_stack([rows.counts, lengths])


@dataclass(frozen=True)
class Quantiles:
    """The quantiles of some columns at the `LEVELS`, as columns x levels. They are NaN for an empty column.

    Many values may equal a quantile, so the counts say where exactly it lies among them.
    """

    values: Array
    n_below: Array
    n_at_most: Array
    n_present: Array  # the values of each column that are not missing

    @classmethod
    def of(cls, rows: Array) -> Self:
        """Find the quantiles of each column of these rows."""
        ordered = in_order(rows)
        n_present = np.count_nonzero(~np.isnan(ordered), axis=1)
        values = np.take_along_axis(ordered, (n_present[:, None] * LEVELS).astype(np.int64), axis=1)
        return cls(values, *_ranks(ordered, values), n_present)

    def ranks_in(self, rows: Array) -> tuple[Array, Array]:
        """Return how many values of other rows are below each quantile, and how many are at most it."""
        return _ranks(in_order(rows), self.values)

    def check(self, n_columns: int) -> None:
        """Raise ValueError if the arrays, which were read from a file, are not those of so many columns."""
        shapes = {part.shape for part in (self.values, self.n_below, self.n_at_most)}
        if shapes != {(n_columns, len(LEVELS))} or self.n_present.shape != (n_columns,):
            raise ValueError("its baseline is not that of its columns")


def in_order(rows: Array) -> Array:
    """Return each column's values in rising order, with the missing ones last, as columns x rows."""
    ordered = np.add(rows.T, 0.0, dtype=np.float64, order="C")  # adding zero turns -0.0 into 0.0
    ordered.sort(axis=1)
    return ordered


def rounding(quantiles: Array) -> Array:
    """Return how near to each quantile a value counts as equal to it, as one stored in float32 is."""
    spreads = quantiles[:, -1:] - quantiles[:, :1]
    return np.asarray(np.minimum(2e-7 * np.abs(quantiles), np.where(spreads > 0, 1e-3 * spreads, np.inf)))


def _ranks(ordered: Array, quantiles: Array) -> tuple[Array, Array]:
    margins = rounding(quantiles)
    n_below, n_at_most = np.zeros((2, *quantiles.shape), np.int32)
    for at, (values, low, high) in enumerate(
        zip(ordered, quantiles - margins, quantiles + margins, strict=True)
    ):
        n_below[at], n_at_most[at] = values.searchsorted(low), values.searchsorted(high, "right")
    return n_below, n_at_most


@dataclass(frozen=True)
class Baseline:
    """What a model keeps of the distribution of its fitted rows. It holds no row."""

    n_sampled: int
    quantiles: Quantiles  # of each numeric column, and last of the distances to the centers
    category_counts: Array  # what `count_categories` gives for the columns, one after another
    # Of sparse rows: the columns that hold a value in the sample, and below each the number of its values.
    stored_counts: Array | None = None

    @classmethod
    def of(cls, sample: Observed, category_counts: tuple[int, ...], centers: Centers | None) -> Self:
        """Reduce a sample of the fitted rows, whose columns have so many categories."""
        counts = count_categories(sample, category_counts)
        return cls(
            len(sample.rows),
            Quantiles.of(np.column_stack([sample.numeric, sample.distances(centers)])),
            np.concatenate([np.empty(0), *counts]).astype(np.int32),
            np.array(np.unique(sample.stored, return_counts=True), np.int32) if len(sample.stored) else None,
        )

    def counts_by_column(self, category_counts: tuple[int, ...]) -> list[Array]:
        """Return what `count_categories` gave for the fitted rows."""
        return np.split(self.category_counts, np.cumsum([count + 2 for count in category_counts], dtype=int))[
            :-1
        ]

    def check(self, n_numeric: int, category_counts: tuple[int, ...], n_sparse: int = 0) -> None:
        """Raise ValueError if the arrays, which were read from a file, are not those of these columns."""
        self.quantiles.check(n_numeric + 1)
        if self.n_sampled < 1 or self.category_counts.shape != (
            sum(category_counts) + 2 * len(category_counts),
        ):
            raise ValueError("its baseline is not that of its categories")
        if (counts := self.stored_counts) is not None and not (
            counts.ndim == len(counts) == 2 and (counts >= 0).all() and (counts[0] < n_sparse).all()
        ):
            raise ValueError("its baseline is not that of its sparse columns")


def count_categories(sample: Observed, category_counts: tuple[int, ...]) -> list[Array]:
    """Count each categorical column's missing values, then each category, and last the unseen ones."""
    columns = zip(sample.categorical.T, category_counts, strict=True)
    return [np.bincount(codes + 1, minlength=count + 2) for codes, count in columns]
