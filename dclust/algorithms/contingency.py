"""The contingency table of two labelings gives all of their external indices.

`CrossTabulation` counts the table in one pass, and each index is a function of that table. The indices follow
chapter 6 of B. Mirkin, "Clustering: A Data Recovery Approach" (2012), and J. Ah-Pine's course "Data
Clustering". Counts are squared in Python integers and divided last, because products of pair counts reach
10^40.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Reduction
from dclust.errors import InputError

_COLUMN_BITS = 32  # a cell's key holds its column in this many low bits, and its row above them


class Pairs(NamedTuple):
    """These are the numbers of pairs of rows that both labelings, only one or neither put in one class."""

    both: int
    first_only: int
    second_only: int
    neither: int


@dataclass(frozen=True)
class Contingency:
    """This is a sparse contingency table, which lists its non-empty cells in row-major order.

    Its rows are the clusters, and its columns are the reference classes.
    """

    rows: Array
    columns: Array
    counts: Array
    left_out: int = 0  # the number of data rows that lack one of the two labels

    @classmethod
    def of(cls, matrix: ArrayLike) -> Self:
        """Build the table from a dense matrix of counts."""
        counts = np.asarray(matrix, np.int64)
        rows, columns = np.nonzero(counts)
        return cls(rows, columns, counts[rows, columns])

    def plus(self, other: "Contingency") -> "Contingency":
        """Return the sum of two tables."""
        keys = np.concatenate([table.rows << _COLUMN_BITS | table.columns for table in (self, other)])
        cells, where = np.unique(keys, return_inverse=True)
        counts = _totals(where, np.concatenate([self.counts, other.counts]))
        return Contingency(*np.divmod(cells, 2**_COLUMN_BITS), counts, self.left_out + other.left_out)

    def without_noise(self) -> "Contingency":
        """Return the table of the rows that both labelings put in a class, from one that counts noise."""
        kept = (self.rows > 0) & (self.columns > 0)
        left_out = self.left_out + int(self.counts[~kept].sum())
        return Contingency(self.rows[kept] - 1, self.columns[kept] - 1, self.counts[kept], left_out)

    def dense(self, shape: tuple[int, int]) -> Array:
        """Return the counts as a dense matrix of this shape."""
        matrix = np.zeros(shape, np.int64)
        matrix[self.rows, self.columns] = self.counts
        return matrix

    @cached_property
    def n(self) -> int:
        """Return the sum of all counts."""
        return int(self.counts.sum())

    @cached_property
    def margins(self) -> tuple[Array, Array]:
        """Return the totals of the table's rows and those of its columns, indexed by label."""
        return _totals(self.rows, self.counts), _totals(self.columns, self.counts)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of clusters and of reference classes that are not empty."""
        return int(np.count_nonzero(self.margins[0])), int(np.count_nonzero(self.margins[1]))

    @cached_property
    def squares(self) -> tuple[int, int, int]:
        """Return the sums of the squares of the cells, of the row totals and of the column totals."""
        return _squared(self.counts), _squared(self.margins[0]), _squared(self.margins[1])

    @property
    def is_matching(self) -> bool:
        """Return whether the two partitions are equal but for the names of their classes."""
        return self.shape == (len(self.counts),) * 2


@dataclass(frozen=True)
class CrossTabulation(Reduction[Contingency, Contingency]):
    """This reduction counts the table of two labelings. Each row counts once, whatever its weight."""

    first: RowFunction
    second: RowFunction
    counts_noise: bool = False  # the label -1 is then the first class of both, and the others move up by one

    def map(self, block: Block) -> Contingency:
        first, second = self.first(block), self.second(block)
        return tabulate(first + 1, second + 1) if self.counts_noise else tabulate(first, second)

    def combine(self, first: Contingency, second: Contingency) -> Contingency:
        return first.plus(second)

    def finish(self, partial: Contingency) -> Contingency:
        return partial


def tabulate(first: Array, second: Array) -> Contingency:
    """Return the table of two vectors of labels in memory, in which -1 means no label."""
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


# The indices that count pairs. They call the four counts of `Pairs` a, b, c and d.


def pairs(table: Contingency) -> Pairs:
    """Count the pairs of rows by the labelings that put them together."""
    n, (cells, rows, columns) = _size(table), table.squares
    together = (cells - n) // 2, (rows - cells) // 2, (columns - cells) // 2
    return Pairs(*together, n * (n - 1) // 2 - sum(together))


def rand(table: Contingency) -> float:
    """Return the fraction of pairs on which the labelings agree."""
    a, b, c, d = pairs(table)
    return (a + d) / (a + b + c + d)


def adjusted_rand(table: Contingency) -> float:
    """Return Hubert and Arabie's adjusted Rand index."""
    a, b, c, d = pairs(table)
    return _ratio(table, 2 * (a * d - b * c), (a + b) * (b + d) + (a + c) * (c + d))


def jaccard(table: Contingency) -> float:
    """Return the pairs that both labelings put together, as a fraction of those that either does."""
    a, b, c, _ = pairs(table)
    return _ratio(table, a, a + b + c)


def fowlkes_mallows(table: Contingency) -> float:
    """Return the geometric mean of the precision and the recall on pairs."""
    a, b, c, _ = pairs(table)
    return _over_root(table, a, (a + b) * (a + c))


def russel_rao(table: Contingency) -> float:
    """Return the fraction of all pairs that both labelings put together."""
    a, b, c, d = pairs(table)
    return a / (a + b + c + d)


def phi(table: Contingency) -> float:
    """Return the correlation, over pairs, of being together in the one labeling and in the other."""
    a, b, c, d = pairs(table)
    return _over_root(table, a * d - b * c, (a + b) * (a + c) * (b + d) * (c + d))


def mirkin_distance(table: Contingency) -> float:
    """Return the fraction of pairs on which the labelings disagree."""
    a, b, c, d = pairs(table)
    return (b + c) / (a + b + c + d)


def mirkin_mismatch(table: Contingency) -> float:
    """Return Mirkin's M: the disagreements as a fraction of all N^2 ordered pairs."""
    _, b, c, _ = pairs(table)
    return 2 * (b + c) / table.n**2


# The indices that compare the table with its margins.


def janson_vegelius(table: Contingency) -> float:
    """Return Janson and Vegelius's J: the cosine of the two centered co-membership matrices."""
    (height, width), (cells, rows, columns), all_pairs = table.shape, table.squares, _size(table) ** 2
    above = height * width * cells - height * rows - width * columns + all_pairs
    below = (height * (height - 2) * rows + all_pairs) * (width * (width - 2) * columns + all_pairs)
    return _over_root(table, above, below)


def normalized_mutual_information(table: Contingency) -> float:
    """Return the mutual information divided by the mean of the two entropies."""
    rows, columns, joint = _entropies(table)
    return min(max(_ratio(table, 2 * (rows + columns - joint), rows + columns), 0.0), 1.0)


def normalized_entropy(table: Contingency) -> float:
    """Return the entropy of the classes within the clusters, over its largest possible value."""
    rows, _, joint = _entropies(table)
    return max(joint - rows, 0.0) / math.log(table.shape[1]) if table.shape[1] > 1 else 0.0


def chi_squared(table: Contingency) -> float:
    """Return Pearson's statistic divided by N, which is the mean of the relative Quetelet indices."""
    _size(table)
    rows, columns = table.margins
    terms = table.counts / rows[table.rows] * (table.counts / columns[table.columns])
    return max(math.fsum([*terms.tolist(), -1]), 0.0) if min(table.shape) > 1 else 0.0


def tchouproff(table: Contingency) -> float:
    """Return `chi_squared` divided by the root of its degrees of freedom."""
    value = _ratio(table, chi_squared(table), math.sqrt((table.shape[0] - 1) * (table.shape[1] - 1)))
    return min(value, 1.0)


def gini_gain(table: Contingency) -> float:
    """Return the fall in the classes' Gini impurity, which is the mean of the absolute Quetelet indices."""
    terms = table.counts / table.margins[0][table.rows] * (table.counts / _size(table))
    return max(math.fsum([*terms.tolist(), -table.squares[2] / table.n**2]), 0.0)


def best_overlaps(table: Contingency, count: int) -> Array:
    """Return each of `count` clusters' largest Jaccard overlap with a class, or NaN if it has no rows."""
    rows, columns = table.margins
    overlaps = np.full(count, np.nan)
    unions = rows[table.rows] + columns[table.columns] - table.counts
    np.fmax.at(overlaps, table.rows, table.counts / unions)
    return overlaps


# These names are the keys of released results, so two of them keep their British spelling.
EXTERNAL: dict[str, Callable[[Contingency], float]] = {
    index.__name__.replace("normalized", "normalised"): index
    for index in (
        *(adjusted_rand, rand, jaccard, fowlkes_mallows, russel_rao, phi, mirkin_distance, mirkin_mismatch),
        *(normalized_mutual_information, normalized_entropy, janson_vegelius, chi_squared, tchouproff),
        gini_gain,
    )
}


def all_indices(table: Contingency) -> dict[str, float]:
    """Return all external indices by name."""
    return {name: index(table) for name, index in EXTERNAL.items()}


def _size(table: Contingency) -> int:
    """Return the number of rows that were counted, and raise InputError if they do not make a pair."""
    if table.n < 2:
        raise InputError(f"labels: only {table.n} rows have a label in both labelings; give at least two")
    return table.n


def _ratio(table: Contingency, above: float, below: float) -> float:
    """Divide. Where the denominator is 0, return 1 for equal partitions and 0 for others."""
    return above / below if below else float(table.is_matching)


def _over_root(table: Contingency, above: int, below: int) -> float:
    """Return above / sqrt(below), dividing the exact integers before anything is rounded."""
    return math.copysign(math.sqrt(_ratio(table, above * above, below)), above)


def _entropies(table: Contingency) -> list[float]:
    """Return the entropies of the clusters, of the classes, and of both jointly."""
    fractions = (counts[counts > 0] / _size(table) for counts in (*table.margins, table.counts))
    return [-math.fsum(fraction * math.log(fraction) for fraction in part.tolist()) for part in fractions]


def _totals(groups: Array, counts: Array) -> Array:
    totals = np.zeros(groups.max(initial=-1) + 1, np.int64)
    np.add.at(totals, groups, counts)
    return totals


def _squared(counts: Array) -> int:
    return sum(count * count for count in counts.tolist())
