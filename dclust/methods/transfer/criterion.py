"""Rows are directions from the grand mean, and a row joins the cluster whose cosines exceed a threshold
most.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.partitions import agglomerate
from dclust.data.centers import MetricContext
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block, frozen
from dclust.engine.cache import BlockCache
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.sampling import RNG
from dclust.kernels.cosines import BATCH, CATEGORY_SIGNS, PANEL, embed, sum_non_negative
from dclust.kernels.transfers import DENSE, NU, SIZE, UNIT, Rows, add_rows, choose

# Rows as directions from the grand mean: z-scored, then of unit length. A gap stands at the mean.


STRIP_VALUES = 2**17  # directions are made a strip at a time, so a block is never copied whole
CATEGORY_VALUES = len(CATEGORY_SIGNS) + 2  # that a categorical column takes in a direction
_CACHE_LINE = 64


@dataclass(frozen=True)
class Sphere:
    scaling: FeatureScaling  # with no weight on constant columns
    center: Array  # a point of that space

    @classmethod
    def of(cls, context: MetricContext) -> Self:
        scaling, profile, center = context.scaling, context.profile, context.grand_center
        shares = center[scaling.n_numeric :]
        factors = np.where(profile.low < profile.high, scaling.factors, 0)
        share_weights = np.where(shares < 1, scaling.share_weights, 0)
        return cls(FeatureScaling(factors, share_weights, scaling.category_counts), center)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sphere, (self.scaling, self.center)  # copies of the kernels' forms would not be frozen

    @cached_property
    def signs(self) -> Array:
        return frozen(np.array((1.0,) * self.scaling.n_numeric + CATEGORY_SIGNS * len(self._first_slots)))

    @cached_property
    def summary_signs(self) -> Array:
        """The inner product of two summaries' h is their product, summed with these."""
        return np.concatenate([np.zeros(DENSE), self.signs, np.ones(len(self._entries))])

    @property
    def width(self) -> int:
        return self.scaling.n_numeric + CATEGORY_VALUES * len(self._first_slots)

    def directions(self, block: Block, rows: slice = slice(None)) -> Array:
        """In the layout of `kernels.cosines`."""
        numbers, codes = frozen(block.numeric[rows]), frozen(block.categorical[rows])
        means, factors = frozen(self.center[: self.scaling.n_numeric]), frozen(self.scaling.factors)
        out = np.empty((len(numbers), self.width))
        embed(numbers, codes, means, factors, self._first_slots, self._entries, out)
        return frozen(out)

    def strips(self, block: Block) -> Iterator[tuple[slice, Array]]:
        step = max(STRIP_VALUES // self.width, 64)
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            yield rows, self.directions(block, rows)

    @cached_property
    def _first_slots(self) -> Array:
        """Each column has a slot for a gap, then one for each share."""
        return frozen(self.scaling.offsets + np.arange(len(self.scaling.offsets)))

    @cached_property
    def _entries(self) -> Array:
        factors = self.scaling.point_factors
        columns = [_category_entries(self.center[at], factors[at]) for at in self.scaling.share_columns]
        return frozen(np.vstack([np.empty((0, CATEGORY_VALUES)), *columns]))


def _category_entries(shares: Array, factors: Array) -> Array:
    """A column's centered dummies in four numbers, however many categories it has.

    Category c is f e_c - m, where m is the mean. With t the part of f e_c along m, the product of two is
    f f' [c = c'] + (|m| - t)(|m| - t') - t t'. These terms would nearly cancel for a dominant category, so
    the dummy of the commonest is written out.
    """
    commonest = shares.argmax()
    is_commonest = np.arange(len(shares)) == commonest
    written_out = (is_commonest - shares[commonest]) * factors[commonest]
    heights = np.where(is_commonest, 0, factors)
    mean = heights * shares
    length = math.sqrt(math.fsum(mean * mean))
    along = heights * (mean / (length or 1))
    squares = written_out**2 + heights**2 + length * (length - 2 * along)
    entries = np.column_stack([written_out, length - along, along, heights, squares])
    return np.vstack([np.zeros(entries.shape[1]), entries])


def in_panels(vectors: Array, room: int = 0) -> Array:
    """Vectors across the lanes, as kernels take them, padded with zeros to hold `room` at least."""
    count, width = vectors.shape
    size = -(-max(count, room) // PANEL) * PANEL * width
    scaling = np.zeros(size + _CACHE_LINE, vectors.dtype)
    # A vector that straddles two cache lines takes two loads.
    panels = scaling[-scaling.ctypes.data % _CACHE_LINE // scaling.itemsize :][:size].reshape(
        -1, width, PANEL
    )
    positions = np.arange(count)
    panels[positions // PANEL, :, positions % PANEL] = vectors
    return panels


# Central tendencies: the mean of a row's non-negative cosines, and the threshold that a criterion makes.


# The threshold a_i is so many times the row's tendency m_i, plus so many times the overall one g.
CRITERIA = {"B+": (1.0, -0.5), "E+": (0.0, 0.5), "J+": (0.5, 0.0)}
REFERENCE_ROWS = 2048
_SPLITS = 11


@dataclass(frozen=True)
class Reference:
    """The rows that cosines are taken with. Those that stand for others give estimates, in float32."""

    sphere: Sphere
    rows: Block
    estimates: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return Reference, (self.sphere, self.rows, self.estimates)  # a copy of the panels would be unaligned

    @property
    def tie(self) -> float:
        """Cosines that differ by less are equal but for rounding."""
        return 4e-6 if self.estimates else 1e-12

    def non_negative(self, block: Block) -> Array:
        """Rows x 2: the weight of the reference rows whose cosine is not negative, and these cosines' sum."""
        kind, dense = self._panels.dtype, len(self.sphere.signs)
        lanes, out = in_panels(np.zeros((BATCH * PANEL, 2), kind)), np.empty((len(block), 2))
        for rows, directions in self.sphere.strips(block):
            floor = kind.type(-self.tie)
            sum_non_negative(frozen(directions, kind), dense, self._panels, floor, lanes, out[rows])
        return out

    @cached_property
    def _panels(self) -> Array:
        vectors = np.column_stack([self.sphere.directions(self.rows), self.rows.row_weights])
        vectors[:, : len(self.sphere.signs)] *= self.sphere.signs
        return frozen(in_panels(vectors.astype(np.float32 if self.estimates else np.float64, copy=False)))


@dataclass(frozen=True)
class Thresholds:
    reference: Reference
    criterion: str
    overall: float  # g

    @property
    def is_constant(self) -> bool:
        return not CRITERIA[self.criterion][0]

    def __call__(self, block: Block) -> Array:
        return self.given(
            np.zeros((len(block), 2)) if self.is_constant else self.reference.non_negative(block)
        )

    def given(self, non_negative: Array) -> Array:
        """Estimates are float32, so that they take less space to keep."""
        own, overall = CRITERIA[self.criterion]
        weights, totals = non_negative.T
        thresholds = own * totals / np.where(weights > 0, weights, 1) + overall * self.overall
        return np.asarray(thresholds, np.float32 if self.reference.estimates else np.float64)


class Measured(NamedTuple):
    """Rows in memory, ready for the paper's algorithm."""

    rows: Rows
    order: Array  # by rising N_i, then by position


def fitted_thresholds(reference: Reference, criterion: str, block: Block) -> tuple[Thresholds, Array]:
    """With g taken from these rows; and their non-negative cosines."""
    non_negative = non_negative_on_threads(reference, block)
    weight, total = (math.fsum(column * block.row_weights) for column in non_negative.T)
    return Thresholds(reference, criterion, total / weight), non_negative


def non_negative_on_threads(reference: Reference, block: Block) -> Array:
    with Executor.on_sample(block, len(reference.rows) * reference.sphere.width) as executor:
        return executor.reduce(Gather(reference.non_negative))


def measured(thresholds: Thresholds, block: Block, non_negative: Array) -> Measured:
    sphere = thresholds.reference.sphere
    values = frozen(thresholds.given(non_negative), np.float64)
    rows = Rows(sphere.directions(block), values, frozen(block.row_weights), sphere.signs)
    return Measured(rows, np.argsort(non_negative[:, 0], kind="stable"))


def representatives(sphere: Sphere, pool: Block, draws: RNG) -> Reference:
    """Rows at even steps of weight along an order that keeps like directions together.

    Their tendencies err much less than those of as many rows drawn at random.
    """
    if len(pool) <= REFERENCE_ROWS:
        return Reference(sphere, pool, estimates=False)
    directions, dense = sphere.directions(pool), len(sphere.signs)
    positions, order = np.arange(len(pool)), np.arange(len(pool))
    for level in range(_SPLITS):
        cells = positions * 2**level // len(pool)
        firsts = np.searchsorted(cells, np.arange(2**level + 1))
        offsets = draws.uniform(2 * 2**level).reshape(2, -1) * np.diff(firsts)
        one, other = directions[order[firsts[:-1] + offsets.astype(np.int64)], :dense]
        along = (directions[order, :dense] * (one - other)[cells]).sum(axis=1)
        order = order[np.lexsort((along, cells))]
    totals = np.cumsum(pool.row_weights[order])
    step = totals[-1] / REFERENCE_ROWS
    picks = np.searchsorted(totals[:-1], (np.arange(REFERENCE_ROWS) + draws.uniform(REFERENCE_ROWS)) * step)
    rows = pool.take(order[picks]).weighted(np.full(REFERENCE_ROWS, 1 / REFERENCE_ROWS))
    return Reference(sphere, rows, estimates=True)


# Clusters as summaries (n, nu, h), one in each row of an array. Weights are scaled to add to at most 1.


def summarized(sphere: Sphere, rows: Rows, labels: Array) -> Array:
    sums = np.zeros((labels.max() + 1, len(sphere.summary_signs)), np.int64)
    add_rows(rows, frozen(labels, np.int32), sums)
    return sums / UNIT


def objective(sphere: Sphere, summaries: Array) -> float:
    """F, the sum of |h|^2 - 2 n nu."""
    squares = (summaries * summaries * sphere.summary_signs).sum(axis=1)
    return math.fsum(squares - 2 * summaries[:, SIZE] * summaries[:, NU])


def merges(sphere: Sphere, summaries: Array, tie: float) -> Array:
    """Each cluster's number after joining pairs, the best first, while <h, h'> - n nu' - n' nu > 0."""
    sizes, nus = summaries[:, SIZE], summaries[:, NU]
    gains = np.zeros((len(summaries),) * 2)
    by_entry = np.ascontiguousarray(summaries.T)
    for k, summary in enumerate(summaries * sphere.summary_signs):
        held = np.flatnonzero(summary)  # of many categories, a cluster has few
        gains[k, :k] = gains[:k, k] = (by_entry[held, :k] * summary[held, None]).sum(axis=0)
    gains -= np.outer(sizes, nus) + np.outer(nus, sizes) + tie * np.outer(sizes, sizes)
    owners = agglomerate(gains, lambda a, b: gains[a] + gains[b], lambda a, b, _: bool(gains[a, b] > 0))
    return np.unique(owners, return_inverse=True)[1]


def pooled(summaries: Array, owners: Array) -> Array:
    totals = np.zeros((owners.max() + 1, summaries.shape[1]))
    np.add.at(totals, owners, summaries)
    return totals


def ranks(summaries: Array) -> Array:
    """Numbers for the clusters: 0 for the heaviest, and the earlier first among equals."""
    return np.argsort(np.argsort(-summaries[:, SIZE], kind="stable")).astype(np.int32)


# How rows get their labels: by their best gain, or from a partition that is known.


@dataclass(frozen=True)
class BestGain:
    """A label that depends on the row alone, so no pass needs the labels of the last."""

    thresholds: Thresholds
    summaries: Array
    numbers: Array  # the label of each summary
    # Orphans, whose every gain is negative, lose least in the smallest cluster. Rows that move at once would
    # all go there and ruin it, so they choose by their mean gain over a cluster's rows.
    orphans_by_mean: bool = False
    slot: Hashable = None  # under which a fit keeps the rows' thresholds

    @property
    def sphere(self) -> Sphere:
        return self.thresholds.reference.sphere

    def __call__(self, block: Block) -> Array:
        labels = np.empty(len(block), np.int32)
        for strip, _, chosen, _ in self.choices(block):
            labels[strip] = self.numbers[chosen]
        return labels if _is_complete(block) else np.where(block.has_values(), labels, np.int32(-1))

    def choices(self, block: Block) -> Iterator[tuple[slice, Rows, Array, Array]]:
        """Strip by strip: the rows, the summary that each chooses, and whether every gain was negative."""
        is_kept = self.slot is not None and not self.thresholds.is_constant
        cache = block.cache if is_kept else BlockCache()
        thresholds = cache.memoized(self.slot, lambda: self.thresholds(block))
        weights, gains = frozen(block.row_weights), np.empty(len(self._panels) * PANEL)
        clusters = self._panels, len(self.summaries), self.thresholds.reference.tie, self.orphans_by_mean
        for strip, directions in self.sphere.strips(block):
            rows = Rows(directions, frozen(thresholds[strip], np.float64), weights[strip], self.sphere.signs)
            chosen, orphans = np.empty(len(directions), np.int32), np.empty(len(directions), bool)
            choose(rows, *clusters, gains, chosen, orphans)
            yield strip, rows, chosen, orphans

    @cached_property
    def _panels(self) -> Array:
        return in_panels(self.summaries)


@dataclass(frozen=True)
class Known:
    """The labels of the rows that took part in a fit. Those of no weight take their best gain."""

    rows: Array  # global numbers, rising
    labels: Array
    others: BestGain

    def __call__(self, block: Block) -> Array:
        own = slice(*np.searchsorted(self.rows, [block.start, block.start + len(block)]))
        labels = np.full(len(block), -1, np.int32)
        labels[self.rows[own] - block.start] = self.labels[own]
        if len(rest := np.flatnonzero(labels < 0)):
            labels[rest] = self.others(block.take(rest))
        return labels


def counted(block: Block, exponent: int) -> Block:
    """With weights in units of 2^exponent, and none for a row with no values."""
    weights = (
        np.ldexp(block.weights, -exponent) if len(block.weights) else np.full(len(block), 2.0**-exponent)
    )
    return block.weighted(weights if _is_complete(block) else weights * block.has_values())


def _is_complete(block: Block) -> bool:
    """A quick look at one column, which nearly always shows that every row has a value."""
    return not (
        np.isnan(block.numeric[:, 0]) if block.numeric.shape[1] else block.categorical[:, 0] < 0
    ).any()
