"""The contingency table of two labelings gives all of their external indices.

Counts are squared in Python integers and divided last: products of pair counts reach 10^40.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Reduction
from dclust.errors import InputError

_COLUMN_BITS = 32


class Pairs(NamedTuple):
    """Pairs of rows, by the partitions that put them together."""

    both: int
    first_only: int
    second_only: int
    neither: int


@dataclass(frozen=True)
class Contingency:
    """The cells that are not empty, in order. Rows are the clusters, columns the reference classes."""

    rows: Array
    columns: Array
    counts: Array
    left_out: int = 0  # rows with -1 on either side

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """From a dense matrix of counts."""
        counts = np.asarray(matrix, np.int64)
        rows, columns = np.nonzero(counts)
        return cls(rows, columns, counts[rows, columns])

    def plus(self, other: "Contingency") -> "Contingency":
        keys = np.concatenate([table.rows << _COLUMN_BITS | table.columns for table in (self, other)])
        cells, where = np.unique(keys, return_inverse=True)
        counts = _totals(where, np.concatenate([self.counts, other.counts]))
        return Contingency(*np.divmod(cells, 2**_COLUMN_BITS), counts, self.left_out + other.left_out)

    def dense(self, shape: tuple[int, int]) -> Array:
        matrix = np.zeros(shape, np.int64)
        matrix[self.rows, self.columns] = self.counts
        return matrix

    @cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def margins(self) -> tuple[Array, Array]:
        """The totals of the rows and the columns, by label."""
        return _totals(self.rows, self.counts), _totals(self.columns, self.counts)

    @property
    def shape(self) -> tuple[int, int]:
        """K and L: the classes that are not empty."""
        return int(np.count_nonzero(self.margins[0])), int(np.count_nonzero(self.margins[1]))

    @cached_property
    def squares(self) -> tuple[int, int, int]:
        """S, R and C: the sums of the squared cells, row totals and column totals."""
        return _squared(self.counts), _squared(self.margins[0]), _squared(self.margins[1])

    @property
    def is_matching(self) -> bool:
        """Whether the partitions are equal."""
        return self.shape == (len(self.counts),) * 2


@dataclass(frozen=True)
class CrossTabulation(Reduction[Contingency, Contingency]):
    """Each row counts once, whatever its weight."""

    first: RowFunction
    second: RowFunction

    def map(self, block: Block) -> Contingency:
        return tabulate(self.first(block), self.second(block))

    def combine(self, first: Contingency, second: Contingency) -> Contingency:
        return first.plus(second)

    def finish(self, partial: Contingency) -> Contingency:
        return partial


def tabulate(first: Array, second: Array) -> Contingency:
    """Of two vectors of codes in memory."""
    width = int(second.max(initial=0)) + 2
    keys = (first.astype(np.int64) + 1) * width + second + 1
    if keys.max(initial=0) < max(4 * len(keys), 2**12):
        counts = np.bincount(keys)
        cells = np.flatnonzero(counts)
        counts = counts[cells]
    else:
        cells, counts = np.unique(keys, return_counts=True)
    rows, columns = np.divmod(cells, width)
    known = (rows > 0) & (columns > 0)
    return Contingency(rows[known] - 1, columns[known] - 1, counts[known], int(counts[~known].sum()))


def pairs(table: Contingency) -> Pairs:
    n, (cells, rows, columns) = _size(table), table.squares
    together = (cells - n) // 2, (rows - cells) // 2, (columns - cells) // 2
    return Pairs(*together, n * (n - 1) // 2 - sum(together))


def rand(table: Contingency) -> float:
    a, b, c, d = pairs(table)
    return (a + d) / (a + b + c + d)


def adjusted_rand(table: Contingency) -> float:
    a, b, c, d = pairs(table)
    return _ratio(table, 2 * (a * d - b * c), (a + b) * (b + d) + (a + c) * (c + d))


def jaccard(table: Contingency) -> float:
    a, b, c, _ = pairs(table)
    return _ratio(table, a, a + b + c)


def fowlkes_mallows(table: Contingency) -> float:
    a, b, c, _ = pairs(table)
    return _over_root(table, a, (a + b) * (a + c))


def russel_rao(table: Contingency) -> float:
    a, b, c, d = pairs(table)
    return a / (a + b + c + d)


def phi(table: Contingency) -> float:
    a, b, c, d = pairs(table)
    return _over_root(table, a * d - b * c, (a + b) * (a + c) * (b + d) * (c + d))


def mirkin_distance(table: Contingency) -> float:
    a, b, c, d = pairs(table)
    return (b + c) / (a + b + c + d)


def mirkin_mismatch(table: Contingency) -> float:
    """M: over all N^2 ordered pairs."""
    _, b, c, _ = pairs(table)
    return 2 * (b + c) / table.n**2


def janson_vegelius(table: Contingency) -> float:
    (height, width), (cells, rows, columns), all_pairs = table.shape, table.squares, _size(table) ** 2
    above = height * width * cells - height * rows - width * columns + all_pairs
    below = (height * (height - 2) * rows + all_pairs) * (width * (width - 2) * columns + all_pairs)
    return _over_root(table, above, below)


def normalised_mutual_information(table: Contingency) -> float:
    rows, columns, joint = _entropies(table)
    return min(max(_ratio(table, 2 * (rows + columns - joint), rows + columns), 0.0), 1.0)


def normalised_entropy(table: Contingency) -> float:
    rows, _, joint = _entropies(table)
    return max(joint - rows, 0.0) / math.log(table.shape[1]) if table.shape[1] > 1 else 0.0


def chi_squared(table: Contingency) -> float:
    """Pearson's statistic over N: the sum of the relative Quetelet indices."""
    _size(table)
    rows, columns = table.margins
    terms = table.counts / rows[table.rows] * (table.counts / columns[table.columns])
    return max(math.fsum([*terms.tolist(), -1]), 0.0) if min(table.shape) > 1 else 0.0


def tchouproff(table: Contingency) -> float:
    value = _ratio(table, chi_squared(table), math.sqrt((table.shape[0] - 1) * (table.shape[1] - 1)))
    return min(value, 1.0)


def gini_gain(table: Contingency) -> float:
    """The sum of the absolute Quetelet indices."""
    terms = table.counts / table.margins[0][table.rows] * (table.counts / _size(table))
    return max(math.fsum([*terms.tolist(), -table.squares[2] / table.n**2]), 0.0)


def best_overlaps(table: Contingency, count: int) -> Array:
    """For each of `count` clusters, its largest Jaccard overlap with a class; NaN if it has no rows."""
    rows, columns = table.margins
    overlaps = np.full(count, np.nan)
    unions = rows[table.rows] + columns[table.columns] - table.counts
    np.fmax.at(overlaps, table.rows, table.counts / unions)
    return overlaps


EXTERNAL: dict[str, Callable[[Contingency], float]] = {
    index.__name__: index
    for index in (
        *(adjusted_rand, rand, jaccard, fowlkes_mallows, russel_rao, phi, mirkin_distance, mirkin_mismatch),
        *(normalised_mutual_information, normalised_entropy, janson_vegelius, chi_squared, tchouproff),
        gini_gain,
    )
}


def all_indices(table: Contingency) -> dict[str, float]:
    return {name: index(table) for name, index in EXTERNAL.items()}


def _size(table: Contingency) -> int:
    if table.n < 2:
        raise InputError(f"labels: only {table.n} rows have a label on both sides; give at least two")
    return table.n


def _ratio(table: Contingency, above: float, below: float) -> float:
    return above / below if below else float(table.is_matching)


def _over_root(table: Contingency, above: int, below: int) -> float:
    return math.copysign(math.sqrt(_ratio(table, above * above, below)), above)


def _entropies(table: Contingency) -> list[float]:
    shares = (counts[counts > 0] / _size(table) for counts in (*table.margins, table.counts))
    return [-math.fsum(share * math.log(share) for share in part.tolist()) for part in shares]


def _totals(groups: Array, counts: Array) -> Array:
    totals = np.zeros(groups.max(initial=-1) + 1, np.int64)
    np.add.at(totals, groups, counts)
    return totals


def _squared(counts: Array) -> int:
    return sum(count * count for count in counts.tolist())
