"""The profile: statistics of each column, which the first pass of a fit computes along with a sample.

Scaling, the formats of later sums and the checks of the input all rest on it. Its sums are exact, so it does
not depend on how the rows are split into blocks.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust.data.sparse_moments import SparseMoments
from dclust.engine.accumulators import ONE, SUPERACCUMULATOR, as_float, as_floats, exact_sum, exact_sums
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.reduction import Fused, Plan, Reduction
from dclust.engine.sampling import InPieces, Sample, SampledRows, reweighted
from dclust.engine.sparse import MIN_COLUMNS, SparseRows, is_mostly_zero
from dclust.errors import InputError
from dclust.kernels.superaccumulator import add_moments


class ScaleRule(NamedTuple):
    """How a prepared column is to be scaled, so that scaling does not undo what the transforms did."""

    scale: str | None = None  # in place of the method's; "balanced" is as if all values were equally common
    weight: float = 1.0  # it multiplies the column's differences after scaling
    group: str = ""  # the columns of a group, such as the axes of a place, are all divided by one number
    share: float = 1.0  # of a column, that this one counts as in its group


@dataclass(frozen=True)
class Profile:
    """The moments, ranges, missing values and category weights of a table's columns.

    Rows of zero weight count only in `n_rows`, `n_missing` and `first_missing`. Sums are exact Python
    integers, as `engine.accumulators.exact_sum` returns them.
    """

    n_rows: int
    n_counted: int  # rows with a weight and at least one value
    weight_sum: int
    weight_range: tuple[float, float] | None  # of the positive weights; None without weights
    digits: int  # the bits of precision in a value
    moments: Array  # 3 x numeric columns: the sums of w over missing values, of w x and of w x^2
    low: Array
    high: Array
    least: Array  # the least absolute value above zero
    n_missing: Array  # in each numeric column, then in each categorical one
    first_missing: tuple[int, int] | None  # row and column
    category_sums: tuple[Array, ...]  # the weight of each category, and last of the unseen ones
    scale_rules: tuple[ScaleRule, ...] = field(default=(), kw_only=True)  # of prepared columns, as n_missing
    n_nonzero: int = field(default=0, kw_only=True)  # values; not counted in dense rows of few columns
    is_sparse: bool = field(default=False, kw_only=True)  # whether the blocks were

    @property
    def is_mostly_zero(self) -> bool:
        """Whether the rows are wide, all numeric, and have few values that are not zero."""
        return not self.category_sums and is_mostly_zero(self.n_nonzero / self.n_rows, len(self.low))

    def of_columns(self, columns: Array) -> "Profile":
        """Return the profile of some columns of a table that is all numeric."""
        names = "moments", "low", "high", "least", "n_missing"
        parts: dict[str, Any] = {name: getattr(self, name).take(columns, axis=-1) for name in names}
        rules = tuple(self.scale_rules[at] for at in columns) if self.scale_rules else ()
        return replace(self, **parts, scale_rules=rules)

    @property
    def weight(self) -> float:
        """The total weight of the rows."""
        return as_float(self.weight_sum)

    @cached_property
    def means(self) -> Array:
        """The weighted mean of each numeric column, and 0 for a column with no values."""
        columns, present, sums, _ = self._filled
        means = np.zeros(len(self.low))
        means[columns] = sums / present
        return means

    @cached_property
    def variances(self) -> Array:
        """The weighted variance of each numeric column, and exactly 0 for a constant one."""
        columns, present, sums, squares = self._filled
        spread = np.zeros(len(self.low))
        spread[columns] = (squares * present - sums * sums) / (present * present)
        return np.where(self.low < self.high, np.maximum(spread, 0), 0)

    @cached_property
    def shares(self) -> tuple[Array, ...]:
        """For each categorical column, the fraction of its present weight that each category has."""
        return tuple(np.asarray(sums / max(sums.sum(), 1), np.float64) for sums in self.category_sums)

    @property
    def present_weights(self) -> Array:
        """For each numeric column, the weight of the rows that have a value in it."""
        return as_floats(self.weight_sum - self.moments[0])

    @property
    def _filled(self) -> tuple[Array, Array, Array, Array]:
        """The columns that are not all zero, with the weight of their values and their other two moments.

        These lose the low bits that are zero in all of them, which are most, so that products are quick.
        """
        columns = np.flatnonzero(self.least < np.inf)
        moments = self.moments[:, columns]
        bits = np.bitwise_or.reduce(moments, axis=None, initial=self.weight_sum)
        shift = max((bits & -bits).bit_length() - 1, 0)
        absent, sums, squares = moments >> shift
        return columns, np.maximum((self.weight_sum >> shift) - absent, 1), sums, squares


class SparsePartial(NamedTuple):
    """The profile of some sparse blocks, in a size that follows the columns in which they have values."""

    of_zeros: Profile  # of a single column of zeros in the same rows, which stands for every column
    moments: SparseMoments  # what the stored values add to that


@dataclass(frozen=True)
class Profiling(Reduction[Profile | SparsePartial, Profile]):
    """A pass that computes the profile, given the number of categories in each categorical column."""

    category_counts: tuple[int, ...]

    def of(self, rows: Block) -> Profile:
        """Return the profile of rows in memory."""
        return self.finish(self.map(rows))

    def map(self, block: Block) -> Profile | SparsePartial:
        if not isinstance(rows := block.values, SparseRows):
            return self._of_dense(block)
        zeros = frozen(np.where(rows.has_values(), 0, np.nan)[:, None], rows.dtype)
        profile = replace(self._of_dense(block.with_values(zeros)), n_nonzero=rows.nnz)
        return SparsePartial(profile, SparseMoments.of(rows, block.weights, profile.n_counted))

    def _of_dense(self, block: Block) -> Profile:
        width = block.numeric.shape[1]
        bins, n_missing = SUPERACCUMULATOR.zeros(3, width), np.zeros(width, np.int64)
        ranges = np.repeat([[np.inf], [-np.inf], [np.inf]], width, axis=1)
        add_moments(block.numeric, block.weights, bins, ranges, n_missing)
        n_nonzero = np.count_nonzero(block.numeric != 0) - n_missing.sum() if width >= MIN_COLUMNS else 0
        n_missing = np.concatenate([n_missing, np.count_nonzero(block.categorical < 0, axis=0)])
        weighted = len(block.weights) > 0
        counted = block.has_values() if n_missing.all() else np.ones(len(block), bool)
        positive = block.weights[block.weights > 0]
        return Profile(
            n_rows=len(block),
            n_counted=int(np.count_nonzero(counted & (block.weights > 0) if weighted else counted)),
            weight_sum=exact_sum(block.weights) if weighted else len(block) * ONE,
            weight_range=(positive.min(initial=np.inf), positive.max(initial=0)) if weighted else None,
            digits=np.finfo(block.numeric.dtype).nmant + 1,
            moments=SUPERACCUMULATOR.to_exact(bins),
            low=ranges[0],
            high=ranges[1],
            least=ranges[2],
            n_missing=n_missing,
            first_missing=first_missing(block) if n_missing.any() else None,
            category_sums=tuple(
                weights_by_group(block, block.categorical[:, column], count + 1)
                for column, count in enumerate(self.category_counts)
            ),
            n_nonzero=int(n_nonzero),
        )

    def combine(
        self, first: Profile | SparsePartial, second: Profile | SparsePartial
    ) -> Profile | SparsePartial:
        if isinstance(first, SparsePartial) and isinstance(second, SparsePartial):
            return SparsePartial(
                self._merged(first.of_zeros, second.of_zeros), first.moments.plus(second.moments)
            )
        return self._merged(self.finish(first), self.finish(second))

    def _merged(self, first: Profile, second: Profile) -> Profile:
        a, b = first.weight_range, second.weight_range
        return Profile(
            n_rows=first.n_rows + second.n_rows,
            n_counted=first.n_counted + second.n_counted,
            weight_sum=first.weight_sum + second.weight_sum,
            weight_range=a and b and (min(a[0], b[0]), max(a[1], b[1])),
            digits=max(first.digits, second.digits),
            moments=first.moments + second.moments,
            low=np.minimum(first.low, second.low),
            high=np.maximum(first.high, second.high),
            least=np.minimum(first.least, second.least),
            n_missing=first.n_missing + second.n_missing,
            first_missing=min(filter(None, (first.first_missing, second.first_missing)), default=None),
            category_sums=tuple(
                x + y for x, y in zip(first.category_sums, second.category_sums, strict=True)
            ),
            n_nonzero=first.n_nonzero + second.n_nonzero,
            is_sparse=first.is_sparse or second.is_sparse,
        )

    def finish(self, partial: Profile | SparsePartial) -> Profile:
        if isinstance(partial, Profile):
            return partial
        profile, sparse = partial
        moments, low, high, least = sparse.of_all_columns()
        moments[0], n_missing = profile.moments[0, 0], np.zeros(sparse.width, np.int64)
        if profile.n_missing.any():
            n_missing += profile.n_missing
        return replace(
            profile, moments=moments, low=low, high=high, least=least, n_missing=n_missing, is_sparse=True
        )


def weights_by_group(block: Block, groups: Array, count: int) -> Array:
    """Return the exact weight of each group of rows, from 0 to count - 1. Group -1 is left out."""
    if len(block.weights):
        return exact_sums(block.weights, groups, count)
    return np.asarray(np.bincount(groups + 1, minlength=count + 1)[1:].astype(object) * ONE)


def first_missing(block: Block) -> tuple[int, int] | None:
    """Return the row and column of a block's first missing value, or None if it has none.

    The row is numbered in the whole table. The numeric columns are numbered first, then the categorical ones.
    """
    if block.is_sparse:
        return next(((block.start + int(row), 0) for row in np.flatnonzero(~block.has_values())), None)
    missing = np.hstack([np.isnan(block.numeric), block.categorical < 0])
    row, column = divmod(int(missing.argmax()), missing.shape[1])
    return (block.start + row, column) if missing[row, column] else None


class ProfiledSample(NamedTuple):
    """The results of a fit's first pass."""

    profile: Profile
    sample: SampledRows


def profile_and_sample(
    table: Table, category_counts: tuple[int, ...], size: int, seed: int, why_empty: str = "missing"
) -> Plan[ProfiledSample]:
    """Profile a table and draw a sample of `size` rows, in one pass unless most rows have no values.

    A table in which no row counts is refused. `why_empty` is that message's word for the values of such rows.
    """
    profile, sample = yield Fused(
        [Profiling(category_counts), InPieces(Sample(size + 1, seed, table.n_rows))]
    )
    if not profile.weight_sum:
        raise InputError(f"{table.form.place}: every weight is zero; give some rows a positive weight")
    if not profile.n_counted:
        raise InputError(
            f"{table.form.place}: every value is {why_empty}; check the input and how it is read"
        )
    if 2 * len(sample.rows) < min(size, profile.n_counted):  # most rows have no values
        sample = yield Sample(size + 1, seed, profile.n_counted)
    return ProfiledSample(replace(profile, scale_rules=table.form.scale_rules), reweighted(sample, size))
