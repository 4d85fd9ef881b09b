"""A least-squares tree grows on a sample: choose a leaf, split it, and test the stopping rules.

`rows_of` draws the sample and `LeafPool` holds it in memory. `grow` is the loop, which calls a splitter from
`splitters.py` for each leaf, and returns the `Routing` that sends any row down the tree. `figures_of` then
measures the tree on all rows. See Mirkin, "Clustering: A Data Recovery Approach", chapter 4.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dclust.algorithms.lloyd import InertiaTotals
from dclust.algorithms.micro_clusters import GroupSumming
from dclust.algorithms.moments import counted_labels
from dclust.algorithms.outliers import weighted_errors
from dclust.algorithms.trees import Leaves, MergeTree
from dclust.data.centers import Centers, MetricContext
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import FeatureScaling, standardized
from dclust.engine.accumulators import as_floats
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import ArraySum, Fused, Plan, Reduction, once, together
from dclust.engine.sampling import RNG, uniform
from dclust.engine.settings import thread_count
from dclust.errors import InputError
from dclust.kernels.bisecting import PAD, TIE, center, project

_LARGEST_ZOOM = 400  # the largest power of two that distances are multiplied by

MIN_VALUES = 2**18  # the fewest values in a leaf that is worth handing to another thread

LEAF_RULES = ("sse", "gain", "size")

# The default sample has at most this many rows and values, unless the leaves need more.
DEFAULT_ROWS, DEFAULT_VALUES = 2**15, 2**22
ROWS_PER_LEAF, MIN_PER_LEAF = 256, 8
UNKNOWN_LEAVES = 128  # the number of leaves that is assumed if a stop rule decides it
MIN_ROWS = 64  # each row is drawn by itself, so a smaller sample might be empty
MAX_VALUES = 2**24  # the most values in a sample, of which the pool holds two copies in float64
# Separation looks at every row for each row that it moves.
SEPARATION_ROWS, SEPARATION_WORK = 20_000, 2**31


# Values that differ by no more than rounding are equal, and the earliest of them wins.


def first_highest(values: Array) -> int:
    """Return the position of the first value that ties with the highest. No value may be negative."""
    return int((values * TIE >= values.max()).argmax())


def next_leaf(priorities: Array, first_rows: Array) -> int:
    """Return the leaf of the highest priority. Of tied leaves, that with the earliest first row wins."""
    tied = np.flatnonzero(priorities * TIE >= priorities.max())
    return int(tied[first_rows[tied].argmin()])


# The rows in memory, and the leaves into which they are divided.


class Leaf(NamedTuple):
    """The rows of one leaf, centered on their mean. Its points are overwritten when it is divided."""

    pool: "LeafPool"
    path: int  # in binary: 1, and then the side of each split above it
    start: int  # where its points begin in the pool's arrays
    rows: Array  # positions in the pool, rising
    weights: Array
    points: Array  # scaled, centered and padded, with 0 for a missing value
    squares: Array  # their squared lengths
    mean: Array  # in the input's units
    weight: float
    scatter: float

    @property
    def n_copies(self) -> float:
        """The number of rows, if a row with a whole weight counts as that many copies."""
        return max(self.weight / self.pool.copy, len(self.rows))

    def draws(self, seed: int) -> RNG:
        """Return the leaf's own random numbers, so that the order of trying leaves does not matter."""
        return RNG(seed, f"split {self.path:x}")

    def scores(self, direction: Array) -> Array:
        """Return the projection of each point on a direction."""
        out = np.empty(len(self.rows))
        project(self.points, direction, out)
        return out


class LeafPool:
    """The rows that a tree is grown on, and the arrays in which all its leaves keep their points.

    Weights and distances are scaled by powers of two, so that no product of them overflows.
    """

    def __init__(self, context: MetricContext, rows: Block) -> None:
        self.rows, self.scaling, profile = rows, context.scaling, context.profile
        self.width = len(self.scaling.point_factors)
        self.has_missing = profile.n_missing > 0
        self.unit = 2.0 ** -max(math.frexp(profile.weight)[1], -1000)  # what a weight of 1 has become
        self.weights = rows.row_weights * self.unit
        self.copy = copy_weight(rows.weights) * self.unit
        spans = np.maximum(profile.high - profile.low, 0) * self.scaling.factors
        widest = max(spans.max(initial=0), math.sqrt(self.scaling.share_weights.max(initial=0)))
        zoom = 2.0 ** min(-math.frexp(widest)[1], _LARGEST_ZOOM)
        self.factors = padded(self.scaling.point_factors * zoom)
        self._grand_center = padded(context.grand_center)
        values = rows.numeric
        if self.scaling.category_counts:
            values = self.scaling.points(rows, np.full(self.width, np.nan))
        self._values = frozen(padded(values))
        self._points, self._squares = np.empty(self._values.shape), np.empty(len(rows))

    def root(self) -> Leaf:
        """Return the leaf that holds all rows."""
        return self._leaf(1, 0, np.arange(len(self.rows)), self._grand_center)

    def halves(self, leaf: Leaf, is_second: Array) -> tuple[Leaf, Leaf]:
        """Divide a leaf into two, given whether each of its rows goes to the second."""
        first, second = leaf.rows.compress(~is_second), leaf.rows.compress(is_second)
        return (
            self._leaf(2 * leaf.path, leaf.start, first, leaf.mean),
            self._leaf(2 * leaf.path + 1, leaf.start + len(first), second, leaf.mean),
        )

    def _leaf(self, path: int, start: int, rows: Array, above: Array) -> Leaf:
        """Center these rows into the arrays at `start`. `above` is the mean of the leaf they come from."""
        own, mean, weights = slice(start, start + len(rows)), above.copy(), self.weights.take(rows)
        points, squares, sums = self._points[own], self._squares[own], np.zeros((2, len(mean)))
        totals = center(self._values, rows, weights, self.factors, mean, sums, points, squares)
        return Leaf(self, path, start, rows, weights, points, squares, mean, *totals)


def padded(values: Array) -> Array:
    """Return the values with zeros added along the last axis, up to a multiple of PAD."""
    if not (lacking := -(width := values.shape[-1]) % PAD):
        return values
    out = np.zeros((*values.shape[:-1], width + lacking), values.dtype)
    out[..., :width] = values
    return out


def copy_weight(weights: Array) -> float:
    """Return the weight of one copy of a row: 1 if all weights are whole, and otherwise infinity.

    A whole weight stands for that many copies. Otherwise a row is one thing, however heavy it is.
    """
    return math.inf if (weights != np.floor(weights)).any() else 1.0


@dataclass(frozen=True)
class Routing(ABC):
    """The rules of a tree's splits, which give each row of a block its leaf.

    Split i divides the leaf `divided[i]`. Its first side keeps that number, and its second is leaf i + 1.
    """

    scaling: FeatureScaling
    divided: Array
    rules: Array  # a row of numbers for each split

    @abstractmethod
    def __call__(self, block: Block) -> Array:
        """Return the leaf of each row, or -1 for a row with no values."""

    @classmethod
    @abstractmethod
    def rule_length(cls, scaling: FeatureScaling) -> int:
        """Return how many numbers the rule of one split has."""

    @classmethod
    def of_saved(cls, scaling: FeatureScaling, divided: Array, rules: Array, n_leaves: int) -> Self:
        """Build the routing from saved arrays, or raise ValueError if they do not fit the tree."""
        divided = np.asarray(divided, np.int64)
        shape = n_leaves - 1, cls.rule_length(scaling)
        is_misshapen = divided.shape != shape[:1] or rules.shape != shape
        if is_misshapen or ((divided < 0) | (divided > np.arange(len(divided)))).any():
            raise ValueError("its rules are not those of its tree")
        return cls(scaling, divided, rules)

    @cached_property
    def children(self) -> Array:
        """The two children of each split: the number of a later split, or ~leaf for a leaf."""
        children: list[int] = []
        places: dict[int, int] = {}
        for split, leaf in enumerate(self.divided.tolist()):
            if split:
                children[places[leaf]] = split
            places[leaf], places[split + 1] = 2 * split, 2 * split + 1
            children += [~leaf, ~(split + 1)]
        return frozen(np.array(children, np.int64).reshape(-1, 2))


# Trial splits. Each depends on its leaf alone, so idle threads make those that are likely to be needed.


class SplitRule(Protocol):
    """A way to divide one leaf in two: a plane, or a condition on a column."""

    def goes_second(self, leaf: Leaf) -> Array:
        """Return whether each of the leaf's rows goes to the second side."""

    def rule(self, leaf: Leaf) -> Array:
        """Return the rule as the numbers that its `Routing` applies to rows of the input."""


Cutter = Callable[[Leaf], SplitRule | None]  # finds a leaf's split, or None if the leaf is final


class TrialSplit(NamedTuple):
    """A split that has been computed, and the scatter that it would explain."""

    cut: SplitRule
    halves: tuple[Leaf, Leaf]
    gain: float


class Trials:
    """Computes the splits of leaves, and starts those that are likely to be needed on other threads."""

    def __init__(self, cutter: Cutter, min_size: float) -> None:
        self._cutter, self._min_size, self._n_threads = cutter, min_size, thread_count()
        self._threads = ThreadPoolExecutor(self._n_threads, "dclust-split")
        self._begun: dict[int, Future[TrialSplit | None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)

    def expect(self, leaves: Sequence[Leaf], priorities: Array, n_splits: int) -> None:
        """Start on a few untried leaves of the highest priority, given how many splits are still to come."""
        count = min(2 * self._n_threads, n_splits // 2 + 1, len(leaves))
        if min(count, self._n_threads) == 1:
            return
        for number in np.argsort(-priorities)[:count].tolist():
            leaf = leaves[number]
            if priorities[number] and leaf.points.size >= MIN_VALUES and leaf.path not in self._begun:
                self._begun[leaf.path] = self._threads.submit(self._tried, leaf)

    def of(self, leaf: Leaf) -> TrialSplit | None:
        """Return a leaf's split, or None if it is final. This may be called only once for each leaf."""
        return self._begun.pop(leaf.path).result() if leaf.path in self._begun else self._tried(leaf)

    def _tried(self, leaf: Leaf) -> TrialSplit | None:
        if (cut := self._cutter(leaf)) is None:
            return None
        is_second = cut.goes_second(leaf)
        if np.count_nonzero(is_second) in (0, len(is_second)):
            return None
        first, second = leaf.pool.halves(leaf, is_second)
        if min(first.weight, second.weight) * TIE < self._min_size * leaf.pool.unit:
            return None
        return TrialSplit(cut, (first, second), leaf.scatter - first.scatter - second.scatter)


# The loop of least-squares divisive clustering: choose a leaf, divide it, and test the stop rules.


class Splitter(NamedTuple):
    """A function that finds splits, and the kind of routing that applies them."""

    cutter: Cutter
    routing: type[Routing]


class GrowthLimits(NamedTuple):
    """The stop rules. Scatters and gains are fractions of the total scatter."""

    n_leaves: int | None
    max_leaf_scatter: float
    explained: float | None
    min_gain: float
    min_size: float


class Grown(NamedTuple):
    """A tree that was grown: its splits in order, their routing, and its leaves' means."""

    cuts: list[SplitRule]
    routing: Routing
    means: Array  # in the input's units


def grow(pool: LeafPool, splitter: Splitter, leaf_rule: str, stop: GrowthLimits) -> Grown:
    """Divide the leaf that `leaf_rule` puts first, again and again, until a stop rule ends the growth."""
    leaves = [pool.root()]
    total, explained = leaves[0].scatter, 0.0
    max_leaves = min(stop.n_leaves or len(pool.rows), len(pool.rows))
    priorities, first_rows, is_untried = (
        np.zeros(max_leaves),
        np.zeros(max_leaves, np.int64),
        np.zeros(max_leaves, bool),
    )
    waiting, divided, cuts, rules = dict[int, TrialSplit](), list[int](), list[SplitRule](), list[Array]()

    def consider(number: int) -> None:
        # A split gains at most its leaf's scatter, which thus stands for the gain until that is known.
        leaf = leaves[number]
        is_open = leaf.scatter > stop.max_leaf_scatter * total * TIE
        priorities[number] = is_open * (leaf.weight if leaf_rule == "size" else leaf.scatter)
        first_rows[number], is_untried[number] = leaf.rows[0], True

    consider(0)
    with Trials(splitter.cutter, stop.min_size) as trials:
        while (count := len(leaves)) < max_leaves and priorities[:count].any():
            trials.expect(leaves, priorities[:count] * is_untried[:count], max_leaves - count)
            number = next_leaf(priorities[:count], first_rows)
            is_new, is_untried[number] = is_untried[number], False
            split = trials.of(leaves[number]) if is_new else waiting.pop(number)
            if split is None or (stop.min_gain and split.gain * TIE < stop.min_gain * total):
                priorities[number] = 0
            elif is_new and leaf_rule == "gain":
                priorities[number], waiting[number] = max(split.gain, 0), split
            else:
                divided.append(number)
                cuts.append(split.cut)
                rules.append(split.cut.rule(leaves[number]))
                leaves[number], explained = split.halves[0], explained + split.gain
                leaves.append(split.halves[1])
                consider(number)
                consider(count)
                if stop.explained is not None and explained * TIE >= stop.explained * total:
                    break

    kind, scaling = splitter.routing, pool.scaling
    routing = kind(scaling, np.array(divided, np.int64), np.reshape(rules, (-1, kind.rule_length(scaling))))
    return Grown(cuts, routing, np.array([leaf.mean[: pool.width] for leaf in leaves]))


# The rows that a tree is grown on: all of them, or a sample in which outliers are likelier.


def rows_to_draw(
    algorithm: str, requested: int | str, n_leaves: int | None, table: Table, width: int, is_separation: bool
) -> int | None:
    """Return the size of the sample, or None for all rows. It is decided before any row is read."""
    count, max_rows = n_leaves or UNKNOWN_LEAVES, MAX_VALUES // max(width, 16)
    for_leaves = min(ROWS_PER_LEAF * count, MAX_VALUES // 2 // width)
    max_unsampled = max(
        min(DEFAULT_ROWS, DEFAULT_VALUES // width), for_leaves
    )  # so many rows are not worth sampling
    default = min(max_unsampled, max(table.n_rows // 4, DEFAULT_ROWS // 2, for_leaves))
    if is_separation:
        max_rows = min(max_rows, SEPARATION_ROWS)
        max_unsampled = default = min(default, math.isqrt(SEPARATION_WORK // (width + 8)))
    min_rows = max(MIN_PER_LEAF * count, MIN_ROWS)
    max_unsampled, default, max_rows = (
        max(min(each, max_rows), min_rows) for each in (max_unsampled, default, max_rows)
    )

    if algorithm == "exact" and table.n_rows > max_rows:
        raise InputError(
            f"{table.form.place}: the exact algorithm takes at most {max_rows:,} such rows, and there are "
            f"{table.n_rows:,}; set algorithm to 'scalable' or 'auto', which grows the tree on a sample"
        )
    if algorithm == "exact":
        return None
    if isinstance(requested, str):
        return None if table.n_rows <= (max_unsampled if algorithm == "auto" else default) else default
    if table.n_rows <= min(requested, max_rows):
        return None
    if not (min_requested := max(2 * (n_leaves or 1), MIN_ROWS)) <= requested <= max_rows:
        raise InputError(
            f"sample_size is {requested:,}; give a number from {min_requested:,} to {max_rows:,}"
        )
    return int(requested)


def rows_of(
    table: Table, category_counts: tuple[int, ...], scale: str, size: int | None, seed: int
) -> Plan[tuple[MetricContext, Block]]:
    """Return the context and the rows to grow on: about `size` in two passes, or with None all in one."""
    profiling = profile_and_sample(table, category_counts, 0, seed)
    if size is None:
        both: list[Plan[Any]] = [profiling, once(Drawn())]
        (profile, _), rows = yield from together(both)
    else:
        profile, _ = yield from profiling
    context = MetricContext(standardized(profile, scale), profile, modal=False)
    if size is not None:
        rows = yield Drawn(Chances.of(context, size, seed) if size < profile.n_counted else None)
    return context, rows


class Chances(NamedTuple):
    """Each row's chance of being sampled: a third by count, a third by weight, and a third by scatter.

    This is the lightweight coreset of Bachem, Lucic and Krause. A few outliers are certain to be in it.
    """

    center: Centers
    for_row: float
    for_weight: float
    for_error: float
    seed: int

    @classmethod
    def of(cls, context: MetricContext, size: int, seed: int) -> "Chances":
        """Return the chances that give a sample of about `size` rows."""
        profile, third = context.profile, size / 3
        scatter = context.mean_variance * context.scaling.n_columns * profile.weight
        center = context.centers(context.grand_center[None])
        return cls(center, third / profile.n_counted, third / profile.weight, third / (scatter or 1), seed)

    def drawn(self, block: Block) -> Block:
        """Return the sampled rows of a block, each with the weight of the rows that it stands for."""
        chances = weighted_errors(self.center, block.labeled(np.zeros(len(block), np.int32)))
        chances *= self.for_error
        chances += self.for_row + self.for_weight * (block.weights if len(block.weights) else 1)
        picked = np.flatnonzero(uniform(self.seed, "divisive", block.start, len(block)) < chances)
        rows = block.take(picked)
        return rows.weighted(rows.row_weights / np.minimum(chances[picked], 1))


SampledBlocks = list[tuple[int, Block]]


@dataclass(frozen=True)
class Drawn(Reduction[SampledBlocks, Block]):
    """Gathers the sampled rows, or all rows, that have a weight and a value, in the input's order."""

    chances: Chances | None = None

    def map(self, block: Block) -> SampledBlocks:
        rows = self.chances.drawn(block) if self.chances else block
        if not len(rows):
            return [(block.start, rows)]
        labels = counted_labels(rows.labeled(np.zeros(len(rows), np.int32)))
        return [(block.start, rows.take(labels == 0 if labels.any() else slice(None)))]

    def combine(self, first: SampledBlocks, second: SampledBlocks) -> SampledBlocks:
        return first + second

    def finish(self, partial: SampledBlocks) -> Block:
        blocks = [rows.arrays for _, rows in sorted(partial, key=lambda piece: piece[0])]
        numbers, codes, weights = (frozen(_joined(parts)) for parts in zip(*blocks, strict=True))
        return Block(0, numbers, codes, weights)


def _joined(parts: tuple[Array, ...]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


# The figures of a grown tree on all rows, in one pass.


class Figures(NamedTuple):
    """What a grown tree measures on all rows."""

    leaves: Leaves
    totals: InertiaTotals
    tree: MergeTree  # a node's height is its scatter
    column_gains: Array  # splits x columns, the numeric ones first: each one's part of the Ward distance


def figures_of(context: MetricContext, leaf_of: RowFunction, grown: Grown) -> Plan[Figures]:
    """Send all rows down the tree in one pass, and return its leaves' sums, its heights and its gains."""
    scaling, count = context.scaling, len(grown.means)
    both = Fused([GroupSumming(context.summing, count, context.centers(grown.means)), _Sizes(count)])
    groups, sizes = yield Labeled(leaf_of, both)
    leaves = Leaves.of(context, groups.sums, groups.first_rows)
    # Errors were measured from means that are nearly right, so this correction cancels little.
    excess = (leaves.present_weights * np.square((leaves.means - grown.means) * scaling.point_factors)).sum(
        axis=1
    )
    scatters = np.maximum(as_floats(groups.errors) - excess, 0)
    totals = InertiaTotals(float(scatters.sum()), sizes)

    divided, means, weights = grown.routing.divided, leaves.means.copy(), leaves.present_weights.copy()
    gains, heights = np.empty((count - 1, means.shape[1])), np.empty(count - 1)
    for split, kept in reversed(list(enumerate(divided.tolist()))):
        both_weights, step = weights[kept] + weights[split + 1], means[split + 1] - means[kept]
        fraction = weights[split + 1] / np.where(both_weights > 0, both_weights, 1)
        gains[split] = weights[kept] * fraction * np.square(step * scaling.point_factors)
        scatters[kept] = heights[split] = scatters[kept] + scatters[split + 1] + gains[split].sum()
        means[kept], weights[kept] = means[kept] + fraction * step, both_weights
    starts = np.concatenate([np.arange(scaling.n_numeric), scaling.n_numeric + scaling.offsets])
    return Figures(
        leaves, totals, MergeTree.of_splits(divided, heights), np.add.reduceat(gains, starts, axis=1)
    )


@dataclass(frozen=True)
class _Sizes(ArraySum[Array]):
    """Counts the rows of each leaf. It needs labeled blocks."""

    count: int

    def map(self, block: Block) -> Array:
        return np.bincount(block.own_labels + 1, minlength=self.count + 1)[1:]
