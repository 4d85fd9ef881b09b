"""This module fits resampled copies of the data, and compares each with the base, the fit of all rows.

A copy is only another set of row weights, so no data are copied and the fits can share their passes. The
schemes follow section 6.1 of B. Mirkin, "Clustering: A Data Recovery Approach" (2012).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms.contingency import Contingency, tabulate
from dclust.data.centers import MetricContext, Sums
from dclust.data.profile import Profile
from dclust.data.scaling import ScaledAs
from dclust.data.synthetic import box_like
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Adapted, Plan, Reduction, together, wrapping
from dclust.engine.sampling import RNG, uniform

SCHEMES = ("subsample", "bootstrap", "folds", "interleaved")
# The cumulative Poisson distribution of mean 1, from which a bootstrap copy draws each row's repeats.
_POISSON = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(16)])
# The most sampled values that the fits which share their passes may hold together, and that one fit holds.
_VALUES_AT_ONCE, _VALUES_OF_A_FIT = 2**26, 2**24


@dataclass(frozen=True)
class Copy:
    """This is one resampled copy. Called on a block, it reweights the rows by a hash of their numbers."""

    scheme: str
    seed: int
    number: int
    count: int  # the number of copies, which for folds is also the number of folds
    fraction: float  # of the rows, which only a subsample uses

    def repeats(self, start: int, length: int) -> Array:
        """Return how often the copy holds each of `length` rows from the row `start` on."""
        if self.scheme == "interleaved":
            return np.asarray(np.arange(start, start + length) % self.count != self.number)
        if self.scheme == "folds":
            return np.asarray(
                (uniform(self.seed, "folds", start, length) * self.count).astype(int) != self.number
            )
        draws = uniform(self.seed, f"copy {self.number}", start, length)
        return np.searchsorted(_POISSON, draws) if self.scheme == "bootstrap" else draws < self.fraction

    def __call__(self, block: Block) -> Block:
        return block.weighted(block.row_weights * self.repeats(block.start, len(block)))


class CopyFit(NamedTuple):
    """This is what a comparison needs of one fit: its labeling of blocks, and its metric context."""

    label: RowFunction
    n_clusters: int
    context: MetricContext


# A fitter returns the plan that fits a copy, or with None the base. The plan's blocks come reweighted.
Fitter = Callable[[Copy | None], Plan[CopyFit]]


class Comparison(NamedTuple):
    """This holds the counts by which the fits are compared."""

    sizes: Array  # the number of rows in each cluster of the base
    sums: list[Sums]  # the clusters' sums of each fit, with the base first
    with_base: list[Contingency]  # each copy against the base, on the copy's rows
    on_common_rows: list[Contingency]  # every two copies on the rows that both have, if requested
    on_all_rows: list[Contingency]  # every two copies on all rows, if requested


class CopyResult(NamedTuple):
    """This holds all fits, with the base first, and their comparison."""

    fits: list[CopyFit]
    comparison: Comparison


def resample(fitter: Fitter, copies: Sequence[Copy], pairwise: bool) -> Plan[CopyResult]:
    """Fit the base, which sets the scaling, and then the copies. One more pass compares them all."""
    fits = [(yield from fitter(None))]
    profile = fits[0].context.profile
    at_once = _VALUES_AT_ONCE // min(profile.n_rows * len(profile.n_missing), _VALUES_OF_A_FIT)
    for first in range(0, len(copies), at_once):
        found = yield from together(
            [
                wrapping(fitter(copy), partial(_OnCopy, copy, whole=profile))
                for copy in copies[first:][:at_once]
            ]
        )
        fits += found
    return CopyResult(fits, (yield _Comparing(fits, copies, pairwise)))


def on_uniform_rows(plan: Plan[CopyResult], profile: Profile, seed: int) -> Plan[CopyResult]:
    """Run the plan on rows that have no clusters, in place of the real ones.

    They have the same ranges, fractions of categories, missing values and weights.
    """
    return wrapping(plan, partial(Adapted, partial(uniform_rows, profile, seed)))


def uniform_rows(profile: Profile, seed: int, block: Block) -> Block:
    """Return the uniform rows that replace a block. They depend on the row numbers, not on the chunks."""

    def draws(column: int | None) -> RNG:
        own = RNG(seed, f"yardstick {column}")
        own.drawn = block.start * (block.numeric.shape[1] if column is None else 1)
        return own

    rows = box_like(profile, block, draws)
    return replace(rows, numeric=frozen(rows.numeric, block.numeric.dtype))


@dataclass(frozen=True)
class _OnCopy(Adapted[Any, Any]):
    """This wrapper runs a reduction on a copy. A profile that it finds keeps the base's scaling."""

    whole: Profile

    def finish(self, partial: Any) -> Any:
        return self._scaled(self.inner.finish(partial))

    def _scaled(self, result: Any) -> Any:
        if type(result) is list:
            return [self._scaled(part) for part in result]
        return ScaledAs.of(result, self.whole) if isinstance(result, Profile) else result


@dataclass(frozen=True)
class _Comparing(Reduction[Comparison, Comparison]):
    """This reduction compares the fits' labels. Each row of positive weight counts once in the tables."""

    fits: Sequence[CopyFit]
    copies: Sequence[Copy]
    pairwise: bool

    def map(self, block: Block) -> Comparison:
        base, _, base_sums = self._labeled(self.fits[0], block, block)
        sums, with_base, kept = [base_sums], [], []
        for fit, copy in zip(self.fits[1:], self.copies, strict=True):
            extended, drawn, own_sums = self._labeled(fit, copy(block), block)
            sums.append(own_sums)
            with_base.append(tabulate(base, drawn))
            if self.pairwise:
                kept.append((drawn, extended))
        common, every = ([tabulate(a[kind], b[kind]) for a, b in combinations(kept, 2)] for kind in (0, 1))
        sizes = np.bincount(base + 1, minlength=self.fits[0].n_clusters + 1)[1:]
        return Comparison(sizes, sums, with_base, common, every)

    @staticmethod
    def _labeled(fit: CopyFit, own: Block, block: Block) -> tuple[Array, Array, Sums]:
        """Return a fit's labels for all rows, its labels for its own rows alone, and its clusters' sums."""
        extended = np.where(block.row_weights > 0, fit.label(own), -1)
        drawn = np.where(own.row_weights > 0, extended, -1)
        return extended, drawn, fit.context.summing.of_labeled(own.labeled(drawn), fit.n_clusters)

    def combine(self, first: Comparison, second: Comparison) -> Comparison:
        lists: Any = zip(first[1:], second[1:], strict=True)
        added = ([a.plus(b) for a, b in zip(*both, strict=True)] for both in lists)
        return Comparison(first.sizes + second.sizes, *added)

    def finish(self, partial: Comparison) -> Comparison:
        return partial
