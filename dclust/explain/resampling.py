"""A resampled copy of the data is only another set of weights. Its fit is compared with the fit of all
rows.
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
_POISSON = np.cumsum([math.exp(-1) / math.factorial(count) for count in range(16)])
# A fit holds samples of up to the second figure, and the fits that share their passes may hold the first.
_VALUES_AT_ONCE, _VALUES_OF_A_FIT = 2**26, 2**24


@dataclass(frozen=True)
class Copy:
    """Reweights a block, by a hash of the row numbers."""

    scheme: str
    seed: int
    number: int
    count: int  # of all copies
    share: float

    def repeats(self, start: int, length: int) -> Array:
        if self.scheme == "interleaved":
            return np.asarray(np.arange(start, start + length) % self.count != self.number)
        if self.scheme == "folds":
            return np.asarray(
                (uniform(self.seed, "folds", start, length) * self.count).astype(int) != self.number
            )
        draws = uniform(self.seed, f"copy {self.number}", start, length)
        return np.searchsorted(_POISSON, draws) if self.scheme == "bootstrap" else draws < self.share

    def __call__(self, block: Block) -> Block:
        return block.weighted(block.row_weights * self.repeats(block.start, len(block)))


class CopyFit(NamedTuple):
    label: RowFunction
    n_clusters: int
    context: MetricContext


# Fits the blocks that its reductions get: this copy's, or the base's. Its result begins as a Fit does.
Fitter = Callable[[Copy | None], Plan[CopyFit]]


class Comparison(NamedTuple):
    """Lists of the fits have the base first."""

    sizes: Array  # of the base's clusters, in rows
    sums: list[Sums]
    with_base: list[Contingency]  # of each copy, on its rows
    on_common_rows: list[Contingency]  # of every two copies, if they are asked for
    on_all_rows: list[Contingency]


class CopyResult(NamedTuple):
    fits: list[CopyFit]
    comparison: Comparison


def resample(fitter: Fitter, copies: Sequence[Copy], pairwise: bool) -> Plan[CopyResult]:
    """The base sets the scaling. The copies then share their passes, and one more pass compares all."""
    fits = [(yield from fitter(None))]
    profile = fits[0].context.profile
    at_once = _VALUES_AT_ONCE // min(profile.n_rows * len(profile.gaps), _VALUES_OF_A_FIT)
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
    """The plan, on featureless rows of the same ranges, shares of categories, gaps and weights."""
    return wrapping(plan, partial(Adapted, partial(uniform_rows, profile, seed)))


def uniform_rows(profile: Profile, seed: int, block: Block) -> Block:
    def draws(column: int | None) -> RNG:
        own = RNG(seed, f"yardstick {column}")
        own.drawn = block.start * (block.numeric.shape[1] if column is None else 1)
        return own

    rows = box_like(profile, block, draws)
    return replace(rows, numeric=frozen(rows.numeric, block.numeric.dtype))


@dataclass(frozen=True)
class _OnCopy(Adapted[Any, Any]):
    whole: Profile

    def finish(self, partial: Any) -> Any:
        return self._scaled(self.inner.finish(partial))

    def _scaled(self, result: Any) -> Any:
        if type(result) is list:
            return [self._scaled(part) for part in result]
        return ScaledAs.of(result, self.whole) if isinstance(result, Profile) else result


@dataclass(frozen=True)
class _Comparing(Reduction[Comparison, Comparison]):
    """A row that has a weight counts once in the tables."""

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
        """The labels of all rows, those of the fit's own rows, and their sums."""
        extended = np.where(block.row_weights > 0, fit.label(own), -1)
        drawn = np.where(own.row_weights > 0, extended, -1)
        return extended, drawn, fit.context.summing.of_labeled(own.labeled(drawn), fit.n_clusters)

    def combine(self, first: Comparison, second: Comparison) -> Comparison:
        lists: Any = zip(first[1:], second[1:], strict=True)
        added = ([a.plus(b) for a, b in zip(*both, strict=True)] for both in lists)
        return Comparison(first.sizes + second.sizes, *added)

    def finish(self, partial: Comparison) -> Comparison:
        return partial
