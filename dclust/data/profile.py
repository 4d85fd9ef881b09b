"""The first pass of a fit finds each column's exact moments, range and category weights, and draws a
sample.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, Table
from dclust.engine.exact import ONE, as_float, as_floats, exact_sum, exact_sums, integers_of
from dclust.engine.reduction import Fused, Plan, Reduction
from dclust.engine.sampling import Sample, SampledRows, reweighted
from dclust.errors import InputError
from dclust.kernels.exact import BINS, add_moments

# The column profile: exact moments, ranges and category weights, in one pass.


@dataclass(frozen=True)
class Profile:
    """Rows of no weight count only in `n_rows` and the gaps. Sums are exact, as `engine.exact` has them."""

    n_rows: int
    n_counted: int  # rows with a weight and at least one value
    weight_sum: int
    weight_range: tuple[float, float] | None  # of the positive weights; None without weights
    digits: int  # bits in a value
    moments: Array  # 3 x numeric columns: the sums of w over gaps, of w x and of w x^2
    low: Array
    high: Array
    least: Array  # the smallest size but zero
    gaps: Array  # numeric columns, then categorical ones
    first_gap: tuple[int, int] | None  # row and column
    category_sums: tuple[Array, ...]  # the weight of each category, and last of the unseen ones

    @property
    def weight(self) -> float:
        return as_float(self.weight_sum)

    @cached_property
    def means(self) -> Array:
        """0 for a column with no values."""
        return np.asarray(self.moments[1] / self._present, np.float64)

    @cached_property
    def variances(self) -> Array:
        _, sums, squares = self.moments
        spread = np.asarray((squares * self._present - sums * sums) / self._present**2, np.float64)
        return np.where(self.low < self.high, np.maximum(spread, 0), 0)

    @cached_property
    def shares(self) -> tuple[Array, ...]:
        """Of each column's categories, among the rows that have one."""
        return tuple(np.asarray(sums / max(sums.sum(), 1), np.float64) for sums in self.category_sums)

    @property
    def present_weights(self) -> Array:
        """Of the rows that have a value, for each numeric column."""
        return as_floats(self.weight_sum - self.moments[0])

    @property
    def _present(self) -> Array:
        return np.asarray(np.maximum(self.weight_sum - self.moments[0], 1))


@dataclass(frozen=True)
class Profiling(Reduction[Profile, Profile]):
    category_counts: tuple[int, ...]

    def map(self, block: Block) -> Profile:
        width = block.numeric.shape[1]
        bins, gaps = np.zeros((3, BINS, width), np.int64), np.zeros(width, np.int64)
        ranges = np.repeat([[np.inf], [-np.inf], [np.inf]], width, axis=1)
        add_moments(block.numeric, block.weights, bins, ranges, gaps)
        gaps = np.concatenate([gaps, np.count_nonzero(block.categorical < 0, axis=0)])
        weighted = len(block.weights) > 0
        counted = block.has_values() if gaps.all() else np.ones(len(block), bool)
        positive = block.weights[block.weights > 0]
        return Profile(
            n_rows=len(block),
            n_counted=int(np.count_nonzero(counted & (block.weights > 0) if weighted else counted)),
            weight_sum=exact_sum(block.weights) if weighted else len(block) * ONE,
            weight_range=(positive.min(initial=np.inf), positive.max(initial=0)) if weighted else None,
            digits=np.finfo(block.numeric.dtype).nmant + 1,
            moments=np.array([integers_of(part) for part in bins], object).reshape(3, width),
            low=ranges[0],
            high=ranges[1],
            least=ranges[2],
            gaps=gaps,
            first_gap=first_gap(block) if gaps.any() else None,
            category_sums=tuple(
                weights_by_group(block, block.categorical[:, column], count + 1)
                for column, count in enumerate(self.category_counts)
            ),
        )

    def combine(self, first: Profile, second: Profile) -> Profile:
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
            gaps=first.gaps + second.gaps,
            first_gap=min(filter(None, (first.first_gap, second.first_gap)), default=None),
            category_sums=tuple(
                x + y for x, y in zip(first.category_sums, second.category_sums, strict=True)
            ),
        )

    def finish(self, partial: Profile) -> Profile:
        return partial


def weights_by_group(block: Block, groups: Array, count: int) -> Array:
    """The exact weight of each group from 0 to count - 1."""
    if len(block.weights):
        return exact_sums(block.weights, groups, count)
    return np.asarray(np.bincount(groups + 1, minlength=count + 1)[1:].astype(object) * ONE)


def first_gap(block: Block) -> tuple[int, int] | None:
    """The global row, and the column among the numeric and then the categorical ones."""
    gaps = np.hstack([np.isnan(block.numeric), block.categorical < 0])
    row, column = divmod(int(gaps.argmax()), gaps.shape[1])
    return (block.start + row, column) if gaps[row, column] else None


# The first pass of a fit: the profile, and a sample.


class ProfiledSample(NamedTuple):
    profile: Profile
    sample: SampledRows


def profile_and_sample(
    table: Table, category_counts: tuple[int, ...], size: int, seed: int, void: str = "missing"
) -> Plan[ProfiledSample]:
    """`void` is the word for the values of a row that does not count."""
    profile, sample = yield Fused([Profiling(category_counts), Sample(size + 1, seed, table.n_rows)])
    if not profile.weight_sum:
        raise InputError(f"{table.form.place}: every weight is zero; give some rows a positive weight")
    if not profile.n_counted:
        raise InputError(f"{table.form.place}: every value is {void}; check the input and how it is read")
    if 2 * len(sample.rows) < min(size, profile.n_counted):  # most rows have no values
        sample = yield Sample(size + 1, seed, profile.n_counted)
    return ProfiledSample(profile, reweighted(sample, size))
