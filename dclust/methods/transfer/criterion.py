"""The criterion of transfer clustering (Ah-Pine, ADMA 2009), and the labels that follow from it.

Each row becomes a direction x from the grand mean (`Sphere`), so that the similarity of two rows is a cosine.
A row's central tendency is the mean of its non-negative cosines with some reference rows (`Reference`), and
gives it a threshold a (`Thresholds`). The objective F sums cosine - a_i - a_j over the ordered pairs of rows
in one cluster.

A cluster is kept as a summary (n, nu, h): the weighted sums of 1, of a and of x over its rows. Summaries are
the rows of an array, and weights are scaled to add up to at most 1. A row gains <x, h> - n a - nu by joining
a cluster, and `BestGain` labels it with the cluster where it gains most.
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
from dclust.engine.accumulators import FixedPoint
from dclust.engine.block import Array, Block, frozen
from dclust.engine.cache import BlockCache
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.sampling import RNG
from dclust.kernels.cosines import BATCH, CATEGORY_SIGNS, PANEL, embed, sum_non_negative
from dclust.kernels.transfers import DENSE, FRACTION_BITS, NU, SIZE, Directions, add_rows, choose

BATCH_VALUES = 2**17  # directions are made a batch at a time, so a block is never copied whole
CATEGORY_VALUES = len(CATEGORY_SIGNS) + 2  # the values that a categorical column takes in a direction
_CACHE_LINE = 64

# A criterion (p, q) gives row i the threshold a_i = p m_i + q g, from its own tendency and the overall one.
CRITERIA = {"B+": (1.0, -0.5), "E+": (0.0, 0.5), "J+": (0.5, 0.0)}
REFERENCE_ROWS = 2048  # on which the scalable algorithm estimates tendencies
_SPLITS = 11  # halvings of the pool, which leave one cell for each reference row


# Rows as directions


@dataclass(frozen=True)
class Sphere:
    """Turns rows into directions from the grand mean: z-scored, and then of unit length.

    A missing value stands at its column's mean.
    """

    scaling: FeatureScaling  # with no weight on constant columns
    center: Array  # the grand mean

    @classmethod
    def of(cls, context: MetricContext) -> Self:
        """Return the sphere around the grand mean of the data, on which constant columns do not count."""
        scaling, profile, center = context.scaling, context.profile, context.grand_center
        fractions = center[scaling.n_numeric :]
        factors = np.where(profile.low < profile.high, scaling.factors, 0)
        share_weights = np.where(fractions < 1, scaling.share_weights, 0)
        return cls(FeatureScaling(factors, share_weights, scaling.category_counts), center)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sphere, (self.scaling, self.center)  # copies of the kernels' forms would not be frozen

    @cached_property
    def signs(self) -> Array:
        """The sign that each dense coordinate of a direction has in an inner product."""
        return frozen(np.array((1.0,) * self.scaling.n_numeric + CATEGORY_SIGNS * len(self._first_entries)))

    @cached_property
    def summary_signs(self) -> Array:
        """The factors by which the product of two summaries sums to the inner product of their h."""
        return np.concatenate([np.zeros(DENSE), self.signs, np.ones(len(self._entries))])

    @property
    def width(self) -> int:
        """The number of values in a direction."""
        return self.scaling.n_numeric + CATEGORY_VALUES * len(self._first_entries)

    def directions(self, block: Block, rows: slice = slice(None)) -> Array:
        """Return the directions of these rows, in the layout of `kernels.cosines`."""
        numeric, codes = frozen(block.numeric[rows]), frozen(block.categorical[rows])
        means, factors = frozen(self.center[: self.scaling.n_numeric]), frozen(self.scaling.factors)
        out = np.empty((len(numeric), self.width))
        embed(numeric, codes, means, factors, self._first_entries, self._entries, out)
        return frozen(out)

    def batches(self, block: Block) -> Iterator[tuple[slice, Array]]:
        """Yield the slice and the directions of each batch of the block's rows."""
        step = max(BATCH_VALUES // self.width, 64)
        for start in range(0, len(block), step):
            rows = slice(start, start + step)
            yield rows, self.directions(block, rows)

    @cached_property
    def _first_entries(self) -> Array:
        """Where each column starts in `_entries`: first its missing value, then its categories."""
        return frozen(self.scaling.offsets + np.arange(len(self.scaling.offsets)))

    @cached_property
    def _entries(self) -> Array:
        """The values that each category of each column contributes to a direction."""
        factors = self.scaling.point_factors
        columns = [_category_entries(self.center[at], factors[at]) for at in self.scaling.share_columns]
        return frozen(np.vstack([np.empty((0, CATEGORY_VALUES)), *columns]))


def _category_entries(fractions: Array, factors: Array) -> Array:
    """Encode a column's centered dummies in four numbers each, however many categories it has.

    Category c is f e_c - m, where m is the mean. With t the part of f e_c along m, the product of two is
    f f' [c = c'] + (|m| - t)(|m| - t') - t t'. These terms would nearly cancel for a dominant category, so
    the dummy of the commonest is written out.
    """
    commonest = fractions.argmax()
    is_commonest = np.arange(len(fractions)) == commonest
    written_out = (is_commonest - fractions[commonest]) * factors[commonest]
    heights = np.where(is_commonest, 0, factors)
    mean = heights * fractions
    length = math.sqrt(math.fsum(mean * mean))
    along = heights * (mean / (length or 1))
    squares = written_out**2 + heights**2 + length * (length - 2 * along)
    entries = np.column_stack([written_out, length - along, along, heights, squares])
    return np.vstack([np.zeros(entries.shape[1]), entries])


def in_panels(vectors: Array, capacity: int = 0) -> Array:
    """Lay vectors across SIMD lanes, as the kernels take them, padded with zeros to at least `capacity`."""
    count, width = vectors.shape
    size = -(-max(count, capacity) // PANEL) * PANEL * width
    buffer = np.zeros(size + _CACHE_LINE, vectors.dtype)
    # A vector that straddles two cache lines takes two loads.
    panels = buffer[-buffer.ctypes.data % _CACHE_LINE // buffer.itemsize :][:size].reshape(-1, width, PANEL)
    positions = np.arange(count)
    panels[positions // PANEL, :, positions % PANEL] = vectors
    return panels


# Central tendencies and thresholds


@dataclass(frozen=True)
class Reference:
    """The rows with which cosines are taken to find a row's central tendency."""

    sphere: Sphere
    rows: Block
    estimates: bool  # the rows stand for others, so results are estimates and float32 is enough

    def __reduce__(self) -> tuple[Any, ...]:
        return Reference, (self.sphere, self.rows, self.estimates)  # a copy of the panels would be unaligned

    @property
    def tie(self) -> float:
        """The difference below which two cosines are equal but for rounding."""
        return 4e-6 if self.estimates else 1e-12

    def non_negative(self, block: Block) -> Array:
        """Return two sums for each row, over the reference rows whose cosine with it is not negative.

        The first is their weight, and the second the weighted sum of those cosines.
        """
        dtype, dense = self._panels.dtype, len(self.sphere.signs)
        lanes, out = in_panels(np.zeros((BATCH * PANEL, 2), dtype)), np.empty((len(block), 2))
        for rows, directions in self.sphere.batches(block):
            floor = dtype.type(-self.tie)
            sum_non_negative(frozen(directions, dtype), dense, self._panels, floor, lanes, out[rows])
        return out

    @cached_property
    def _panels(self) -> Array:
        vectors = np.column_stack([self.sphere.directions(self.rows), self.rows.row_weights])
        vectors[:, : len(self.sphere.signs)] *= self.sphere.signs
        return frozen(in_panels(vectors.astype(np.float32 if self.estimates else np.float64, copy=False)))


@dataclass(frozen=True)
class Thresholds:
    """Gives each row its threshold a under one of the criteria."""

    reference: Reference
    criterion: str
    overall: float  # g, the mean of all non-negative cosines

    @property
    def is_constant(self) -> bool:
        """Whether all rows have the same threshold, so that no reference rows are needed."""
        return not CRITERIA[self.criterion][0]

    def __call__(self, block: Block) -> Array:
        return self.given(
            np.zeros((len(block), 2)) if self.is_constant else self.reference.non_negative(block)
        )

    def given(self, non_negative: Array) -> Array:
        """Return the thresholds for these results of `Reference.non_negative`.

        Estimates are float32, so that they take less space in the block cache.
        """
        own, overall = CRITERIA[self.criterion]
        weights, totals = non_negative.T
        thresholds = own * totals / np.where(weights > 0, weights, 1) + overall * self.overall
        return np.asarray(thresholds, np.float32 if self.reference.estimates else np.float64)


class PreparedRows(NamedTuple):
    """Rows in memory with their directions and thresholds, as the paper's algorithm takes them."""

    rows: Directions
    # Of the visits: by rising weight of non-negative cosines (the paper's N_i), then by position.
    order: Array


def fitted_thresholds(reference: Reference, criterion: str, block: Block) -> tuple[Thresholds, Array]:
    """Return thresholds whose g is taken from these rows, and the rows' sums of non-negative cosines."""
    non_negative = non_negative_on_threads(reference, block)
    weight, total = (math.fsum(column * block.row_weights) for column in non_negative.T)
    return Thresholds(reference, criterion, total / weight), non_negative


def non_negative_on_threads(reference: Reference, block: Block) -> Array:
    """Return `Reference.non_negative` of rows in memory, computed on the driver's threads."""
    with Executor.on_sample(block, len(reference.rows) * reference.sphere.width) as executor:
        return executor.reduce(Gather(reference.non_negative))


def prepare_rows(thresholds: Thresholds, block: Block, non_negative: Array) -> PreparedRows:
    """Prepare rows for the paper's algorithm, given their sums of non-negative cosines."""
    sphere = thresholds.reference.sphere
    values = frozen(thresholds.given(non_negative), np.float64)
    rows = Directions(sphere.directions(block), values, frozen(block.row_weights), sphere.signs)
    return PreparedRows(rows, np.argsort(non_negative[:, 0], kind="stable"))


def choose_reference(sphere: Sphere, pool: Block, rng: RNG) -> Reference:
    """Pick reference rows at even steps of weight, along an order that keeps similar directions together.

    Tendencies estimated on them err much less than on as many rows drawn at random.
    """
    if len(pool) <= REFERENCE_ROWS:
        return Reference(sphere, pool, estimates=False)
    directions, dense = sphere.directions(pool), len(sphere.signs)
    positions, order = np.arange(len(pool)), np.arange(len(pool))
    for level in range(_SPLITS):
        cells = positions * 2**level // len(pool)
        firsts = np.searchsorted(cells, np.arange(2**level + 1))
        offsets = rng.uniform(2 * 2**level).reshape(2, -1) * np.diff(firsts)
        one, other = directions[order[firsts[:-1] + offsets.astype(np.int64)], :dense]
        along = (directions[order, :dense] * (one - other)[cells]).sum(axis=1)
        order = order[np.lexsort((along, cells))]
    totals = np.cumsum(pool.row_weights[order])
    step = totals[-1] / REFERENCE_ROWS
    picks = np.searchsorted(totals[:-1], (np.arange(REFERENCE_ROWS) + rng.uniform(REFERENCE_ROWS)) * step)
    rows = pool.take(order[picks]).weighted(np.full(REFERENCE_ROWS, 1 / REFERENCE_ROWS))
    return Reference(sphere, rows, estimates=True)


# Clusters as summaries


def summarize(sphere: Sphere, rows: Directions, labels: Array) -> Array:
    """Return the summary of each cluster of these labels."""
    sums = np.zeros((labels.max() + 1, len(sphere.summary_signs)), np.int64)
    add_rows(rows, frozen(labels, np.int32), sums)
    return as_summaries(sums)


def as_summaries(sums: Array) -> Array:
    """Turn the fixed-point sums that `add_rows` fills, clusters x entries, into floats."""
    return FixedPoint.with_fraction(FRACTION_BITS, 1, FRACTION_BITS).to_float(sums[:, None])


def objective(sphere: Sphere, summaries: Array) -> float:
    """Return F, the sum of |h|^2 - 2 n nu over the clusters."""
    squares = (summaries * summaries * sphere.summary_signs).sum(axis=1)
    return math.fsum(squares - 2 * summaries[:, SIZE] * summaries[:, NU])


def best_merges(sphere: Sphere, summaries: Array, tie: float) -> Array:
    """Join pairs of clusters, the best first, while <h, h'> - n nu' - n' nu > 0; return the new labels."""
    sizes, nus = summaries[:, SIZE], summaries[:, NU]
    gains = np.zeros((len(summaries),) * 2)
    by_entry = np.ascontiguousarray(summaries.T)
    for k, summary in enumerate(summaries * sphere.summary_signs):
        held = np.flatnonzero(summary)  # of many categories, a cluster has few
        gains[k, :k] = gains[:k, k] = (by_entry[held, :k] * summary[held, None]).sum(axis=0)
    gains -= np.outer(sizes, nus) + np.outer(nus, sizes) + tie * np.outer(sizes, sizes)
    owners = agglomerate(gains, lambda a, b: gains[a] + gains[b], lambda a, b, _: bool(gains[a, b] > 0))
    return np.unique(owners, return_inverse=True)[1]


def add_summaries(summaries: Array, owners: Array) -> Array:
    """Return the summaries of merged clusters. `owners` holds the new label of each old one."""
    totals = np.zeros((owners.max() + 1, summaries.shape[1]))
    np.add.at(totals, owners, summaries)
    return totals


def labels_by_weight(summaries: Array) -> Array:
    """Return a label for each cluster: 0 for the heaviest, and the earlier first among equals."""
    return np.argsort(np.argsort(-summaries[:, SIZE], kind="stable")).astype(np.int32)


# Labeling rows


@dataclass(frozen=True)
class BestGain:
    """Labels each row with the cluster where it gains most.

    The label depends on the row alone, so no pass needs the labels of the one before.
    """

    thresholds: Thresholds
    summaries: Array
    summary_labels: Array  # summaries that were merged last have the same label
    # Orphans, whose every gain is negative, lose least in the smallest cluster. Rows that move at once would
    # all go there and ruin it, so they choose by their mean gain over a cluster's rows.
    orphans_by_mean: bool = False
    cache_key: Hashable = None  # under which a fit keeps the rows' thresholds in the block cache

    @property
    def sphere(self) -> Sphere:
        return self.thresholds.reference.sphere

    def __call__(self, block: Block) -> Array:
        labels = np.empty(len(block), np.int32)
        for batch, _, chosen, _ in self.choices(block):
            labels[batch] = self.summary_labels[chosen]
        return (
            labels if _first_column_is_complete(block) else np.where(block.has_values(), labels, np.int32(-1))
        )

    def choices(self, block: Block) -> Iterator[tuple[slice, Directions, Array, Array]]:
        """Yield for each batch its slice, its rows, the summary that each chooses, and which are orphans."""
        is_kept = self.cache_key is not None and not self.thresholds.is_constant
        cache = block.cache if is_kept else BlockCache()
        thresholds = cache.memoized(self.cache_key, lambda: self.thresholds(block))
        weights, gains = frozen(block.row_weights), np.empty(len(self._panels) * PANEL)
        clusters = self._panels, len(self.summaries), self.thresholds.reference.tie, self.orphans_by_mean
        for batch, directions in self.sphere.batches(block):
            rows = Directions(
                directions, frozen(thresholds[batch], np.float64), weights[batch], self.sphere.signs
            )
            chosen, orphans = np.empty(len(directions), np.int32), np.empty(len(directions), bool)
            choose(rows, *clusters, gains, chosen, orphans)
            yield batch, rows, chosen, orphans

    @cached_property
    def _panels(self) -> Array:
        return in_panels(self.summaries)


@dataclass(frozen=True)
class FittedLabels:
    """Gives the rows of an exact fit the labels that it found. Rows of no weight take their best gain."""

    rows: Array  # their indices in the input, rising
    labels: Array
    others: BestGain

    def __call__(self, block: Block) -> Array:
        own = slice(*np.searchsorted(self.rows, [block.start, block.start + len(block)]))
        labels = np.full(len(block), -1, np.int32)
        labels[self.rows[own] - block.start] = self.labels[own]
        if len(rest := np.flatnonzero(labels < 0)):
            labels[rest] = self.others(block.take(rest))
        return labels


def with_scaled_weights(block: Block, exponent: int) -> Block:
    """Return the block with weights in units of 2^exponent, and with no weight on a row without values."""
    weights = (
        np.ldexp(block.weights, -exponent) if len(block.weights) else np.full(len(block), 2.0**-exponent)
    )
    return block.weighted(weights if _first_column_is_complete(block) else weights * block.has_values())


def _first_column_is_complete(block: Block) -> bool:
    """Look at one column only, which is quick and nearly always shows that every row has a value."""
    return not (
        np.isnan(block.numeric[:, 0]) if block.numeric.shape[1] else block.categorical[:, 0] < 0
    ).any()
