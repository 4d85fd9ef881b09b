"""K-Means under a Minkowski (L_r) distance in which each cluster weighs the columns in its own way.

Each step assigns the rows, moves the centers, and weighs each column by its spread, which is the sum of w
|scaled deviation|^r over the cluster. For r = 2 the centers are means. For other r they are found from
histograms. The adaptive distances of de Carvalho, Lechevallier and de Souza and the Minkowski weighted
K-Means of de Amorim and Mirkin differ only in how weights follow from spreads.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms.alternating import InitialLabels, Method, Prototypes, change, in_clusters
from dclust.algorithms.iteration import UpdateStep, ready
from dclust.algorithms.moments import ClusterMoments, cluster_groups
from dclust.algorithms.sample import in_row_order
from dclust.algorithms.seeding import MAX_ITERATIONS, completed
from dclust.data.centers import MetricContext
from dclust.data.profile import Profile, Profiling
from dclust.engine.accumulators import SUPERACCUMULATOR, FixedPoint, limb_bits, unit_scales
from dclust.engine.block import Array, Block, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import Labeled, RowFunction
from dclust.engine.reduction import Plan, Reduction
from dclust.engine.sampling import RNG, SampledRows, reweighted
from dclust.kernels.fixed_point import LIFT
from dclust.kernels.histograms import Binning, solve, summarize
from dclust.kernels.jit import aligned
from dclust.kernels.minkowski import MinkowskiScreen, MinkowskiTargets, costs_of, labels_of, screen_of
from dclust.kernels.powers import WIDTH
from dclust.kernels.spreads import FIELDS, HIGH, LOW, WEIGHT, add_spreads
from dclust.kernels.spreads import WIDTH as SPREADS_WIDTH
from dclust.kernels.superaccumulator import add_by_group

# The single pass for r = 2 is trusted only within these limits.
MIN_UNITS = 2.0**30  # units of the last limb in a row's mean term of a spread
MAX_CANCELED = 2.0**20  # the ratio of the spread around the old center to that around the new one

PRECISION = 1e-10  # of a center, as a fraction of its distance to the cluster's farthest value
NEAR = 1e-4  # a spread that was measured so near the center needs no new pass
MAX_PASSES = 40
VALUES_AT_ONCE = 2**15
MAX_BINS = 2**20  # with more clusters and columns each has fewer bins, and takes more passes

DEFAULT_ROWS, ROWS_PER_CLUSTER = 2048, 16  # in the sample of the anomalous start
SPARE_PATTERNS = 64  # beyond twice the clusters; in many columns, most patterns are single rows

MIN_SPREAD = 1e-12  # as a fraction of the mean spread, without smoothing
MAX_RATIO = 1e100  # between a cluster's spreads: beyond it the least counts as zero


@dataclass(frozen=True)
class Weighted(Prototypes):
    """Centers, each with its own multiplier for each column.

    A row costs the sum over its columns of multiplier x |scaled difference|^r.
    """

    multipliers: Array  # clusters x columns
    factors: Array  # of the scaling
    r: float

    def __reduce__(self) -> tuple[Any, ...]:
        # The stretches travel too: the last bit of a root may differ between CPUs.
        return Weighted, (self.points, self.multipliers, self.factors, self.r), {"stretches": self.stretches}

    @cached_property
    def stretches(self) -> Array:
        """The factors that are applied to raw differences before these are raised to the power r."""
        return np.asarray(self.multipliers ** (1 / self.r) * self.factors)

    @cached_property
    def _targets(self) -> MinkowskiTargets:
        return MinkowskiTargets(frozen(self.points, np.float64), frozen(self.stretches), float(self.r))

    @cached_property
    def _screen(self) -> MinkowskiScreen:
        return screen_of(self._targets)

    def labels(self, block: Block) -> Array:
        return labels_of(block.numeric, self._targets, self._screen)

    def to_all(self, block: Block) -> Array:
        return np.column_stack([self.to_own(block.labeled(np.full(len(block), k))) for k in range(len(self))])

    def to_own(self, block: Block) -> Array:
        return costs_of(block.numeric, frozen(block.own_labels, np.int32), self._targets)

    def arrays(self) -> dict[str, Array]:
        return {"multipliers": self.multipliers, "exponent": np.array(self.r, np.float64)}


# Centers and spreads for r = 2, which a single pass gives.


class Centered(NamedTuple):
    """New centers and their spreads, as clusters x columns. A center stays where it has no values."""

    points: Array
    spreads: Array  # the sums of w |scaled deviation|^r
    earlier_spreads: Array  # around the earlier centers
    empty: Array


def means(context: MetricContext, label: RowFunction, earlier: Array) -> Plan[Centered]:
    """Compute the centers and spreads for r = 2 by a quick pass, and an exact one if that falls short."""
    quick: Centered | None = yield Labeled(label, Spreading.of(context, earlier))
    return quick or (yield from _exact_means(context, label, earlier))


def _exact_means(context: MetricContext, label: RowFunction, earlier: Array) -> Plan[Centered]:
    moments = yield Labeled(label, ClusterMoments(len(earlier), ()))
    clusters = cluster_groups(moments, np.arange(len(earlier)))
    weights, squared = clusters.present, context.scaling.factors**2
    points, spreads = np.where(weights > 0, clusters.means, earlier), clusters.deviations * squared
    return Centered(points, spreads, spreads + weights * (points - earlier) ** 2 * squared, moments.rows == 0)


class SpreadTotals(NamedTuple):
    """The partial result of `Spreading`."""

    counts: Array
    limbs: Array  # the sums of values, squares and weights: 3 x 2 limbs x (clusters * columns)
    low: Array
    high: Array


@dataclass(frozen=True)
class Spreading(Reduction[SpreadTotals, Centered | None]):
    """The quick pass for r = 2, over labeled blocks.

    It sums in two limbs, whose unit the columns' ranges set. The result is None if that is too coarse for
    some cluster.
    """

    centers: Array
    factors: Array
    scales: Array
    accumulator: FixedPoint
    weight_scale: float
    weigh: bool  # whether the weights of the values must be summed, since counting the rows will not do

    @classmethod
    def of(cls, context: MetricContext, centers: Array) -> "Spreading":
        """Fit the scales of the values, of their deviations from these centers, and of the weights."""
        profile = context.profile
        sizes = [reach(profile, np.zeros(1)), reach(profile, centers).max(axis=0)]
        scales = unit_scales(np.array(sizes))
        heaviest = max(math.frexp(profile.weight_range[1])[1], -900) if profile.weight_range else 0
        bits = limb_bits(profile.n_rows)
        weigh = bool(profile.weight_range or profile.n_missing.any())
        return cls(
            centers,
            context.scaling.factors,
            scales,
            FixedPoint.with_fraction(bits, 2, bits),
            2.0**-heaviest,
            weigh,
        )

    @cached_property
    def _padded(self) -> list[Array]:
        padding = np.zeros((len(self.centers) + 2, -self.centers.shape[1] % SPREADS_WIDTH))
        both = frozen(np.hstack([np.vstack([self.centers, self.scales]), padding]))
        return [both[:-2], both[-2:]]

    def map(self, block: Block) -> SpreadTotals:
        (count, width), labels = self.centers.shape, frozen(block.own_labels, np.int32)
        sums = aligned(count, -(-width // SPREADS_WIDTH), FIELDS, SPREADS_WIDTH, zeros=True)
        sums[:, :, LOW], sums[:, :, HIGH] = np.inf, -np.inf
        counts, step = np.zeros(count, np.int64), self.accumulator.step
        rest: tuple[Any, ...] = (*self._padded, step, self.weight_scale, self.weigh, sums, counts)
        safe = max(len(block) - -width % SPREADS_WIDTH, 0)
        add_spreads(block.numeric, block.weights, labels[:safe], *rest)
        if safe < len(block):  # the kernel reads past a row's end
            last = frozen(block.numeric.take(range(safe, len(block) + SPREADS_WIDTH), axis=0, mode="clip"))
            add_spreads(last, block.weights[safe:], labels[safe:], *rest)
        fields = sums.transpose(2, 0, 1, 3).reshape(FIELDS, count, -1)[:, :, :width]
        limbs = fields[:LOW].view(np.int64) - counts[:, None] * np.float64(LIFT).view(np.int64)
        if not self.weigh:
            limbs[WEIGHT], limbs[WEIGHT + 1] = counts[:, None] * int(step), 0
        return SpreadTotals(counts, limbs.reshape(3, 2, -1), fields[LOW], fields[HIGH])

    def combine(self, first: SpreadTotals, second: SpreadTotals) -> SpreadTotals:
        low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
        limbs = self.accumulator.merge(first.limbs, second.limbs)
        return SpreadTotals(first.counts + second.counts, limbs, low, high)

    def finish(self, partial: SpreadTotals) -> Centered | None:
        (counts, limbs, low, high), step = partial, self.accumulator.step
        sums, squares, weights = self.accumulator.to_float(limbs).reshape(3, *low.shape)
        points = np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0) / self.scales[0]
        points = np.where(low <= high, np.minimum(np.maximum(points, low), high) + 0.0, self.centers)
        spreads = np.where(low < high, squares - weights * ((points - self.centers) * self.scales[1]) ** 2, 0)
        least = np.maximum(counts[:, None] * MIN_UNITS / step, squares / MAX_CANCELED)
        if ((low < high) & (spreads < least)).any():
            return None
        unit = (self.factors / self.scales[1]) ** 2 / step / self.weight_scale
        return Centered(points, spreads * unit, squares * unit, counts == 0)


def reach(profile: Profile, points: Array) -> Array:
    """Return the farthest that a value of each column can lie from each of the points."""
    return np.where(profile.low <= profile.high, np.maximum(profile.high - points, points - profile.low), 0)


# Centers and spreads for any other r, which histograms give in a few passes.


def centered(
    context: MetricContext, label: RowFunction, earlier: Array, r: float, exact: bool
) -> Plan[Centered]:
    """Compute the Minkowski centers and spreads of the clusters that `label` gives.

    One pass gives means in full, and other centers roughly. With `exact`, a few more passes refine these.
    """
    if r == 2:
        return (yield from means(context, label, earlier))
    weight_scale = 2.0 ** min(61 - math.frexp(context.profile.weight)[1], 1000)
    precision = 0 if r == 1 else PRECISION
    points, window, spreads = earlier, reach(context.profile, earlier), []
    for _ in range(MAX_PASSES):
        summarizing = ColumnSummarizing(points, context.scaling.factors, window, r, weight_scale)
        found, doubts, extents = yield Labeled(label, summarizing)
        is_known = doubts <= precision / 4 * extents
        is_near = np.abs(found.points - points) <= NEAR * extents
        points = found.points
        spreads.append(found.earlier_spreads)
        window = np.where(doubts > 0, doubts, extents) if r == 1 else extents
        if not exact or (is_known & is_near).all():
            break
    # A center that was as good as found stays, so that the iteration can reach a fixed point.
    stays = np.abs(points - earlier) <= precision * extents
    new_spreads = np.where(stays, spreads[0], found.spreads)
    return Centered(np.where(stays, earlier, points), new_spreads, spreads[0], found.empty)


class ColumnSummary(NamedTuple):
    """Each cluster's histograms, in the layout of `kernels.histograms`, and its exact sums."""

    bin_weights: Array
    ends: Array
    sums: Array  # a superaccumulator of w sign(e) |e|^(r-1) for each column, then of w |e|^r


class CenterEstimate(NamedTuple):
    """The centers that one pass of histograms gives, and how well they are known."""

    centered: Centered
    doubts: Array  # how far each coordinate may be off
    extents: Array  # its distance to the cluster's farthest value


@dataclass(frozen=True)
class ColumnSummarizing(Reduction[ColumnSummary, CenterEstimate]):
    """A pass over labeled blocks that estimates the centers from histograms around the origins."""

    origins: Array
    factors: Array
    window: Array  # the distance from the origin at which the bins end
    r: float
    weight_scale: float

    @property
    def _bins(self) -> int:
        return next((bins for bins in (256, 128, 64) if bins * self.origins.size <= MAX_BINS), 32)

    @property
    def _binning(self) -> Binning:
        return Binning(float(self.r), 2 if self._bins > 64 else 1, self.weight_scale)

    @property
    def _frame(self) -> Array:
        factors = np.broadcast_to(self.factors, self.origins.shape)
        return np.array([self.origins, factors, 1 / np.maximum(self.window, 1e-300)])

    def map(self, block: Block) -> ColumnSummary:
        (count, width), frame = self.origins.shape, self._frame
        bin_weights = np.zeros((count, width * self._bins), np.int64)
        ends, binning = np.full((*bin_weights.shape, 2), np.inf), self._binning
        sums = SUPERACCUMULATOR.zeros(count, 2 * width)
        for k, rows in in_clusters(block, count, max(VALUES_AT_ONCE // width, 64)):
            length = len(rows) + -len(rows) % WIDTH
            terms, spare = np.empty((2 * width + 2, length)), np.empty((2, length), np.int64)
            own = frozen(frame[:, k])
            summarize(block.numeric, block.weights, rows, own, binning, bin_weights[k], ends[k], terms, spare)
            add_by_group(terms.reshape(-1), np.arange(1, 2 * width + 1) * length, sums[k])
        return ColumnSummary(bin_weights, ends, sums)

    def combine(self, first: ColumnSummary, second: ColumnSummary) -> ColumnSummary:
        ends = np.minimum(first.ends, second.ends)
        sums = SUPERACCUMULATOR.merge(first.sums, second.sums)
        return ColumnSummary(first.bin_weights + second.bin_weights, ends, sums)

    def finish(self, partial: ColumnSummary) -> CenterEstimate:
        (count, width), cells = self.origins.shape, self.origins.size
        sums = SUPERACCUMULATOR.to_float(partial.sums)
        pulls, spreads = sums.reshape(count, 2, width).swapaxes(0, 1)
        bin_weights, ends = (
            frozen(partial.bin_weights.reshape(cells, -1)),
            frozen(partial.ends.reshape(cells, -1, 2)),
        )
        found, scratch = np.empty((5, cells)), np.empty((4, 2 * self._bins + WIDTH))
        solve(bin_weights, ends, self._frame.reshape(3, -1), self._binning, pulls.flatten(), found, scratch)
        points, doubts, extents, after, before = found.reshape(5, count, width)
        fraction = np.divide(after, before, out=np.zeros_like(after), where=before > 0)
        empty = np.asarray(~partial.bin_weights.any(axis=1))
        return CenterEstimate(Centered(points, spreads * fraction, spreads, empty), doubts, extents)


# The intelligent start under an L_r distance: anomalous patterns around the Minkowski center of all rows.


def anomalous_seeds(context: MetricContext, sample: SampledRows, count: int, r: float) -> Array:
    """Return the centers of the heaviest anomalous patterns in a sample, the earlier in a tie."""
    rows = in_row_order(reweighted(sample, max(DEFAULT_ROWS, ROWS_PER_CLUSTER * count)))
    context = replace(context, profile=Profiling(()).of(rows))
    origin = _center(context, rows, context.grand_center, r)
    rest, to_origin = rows, _costs(context, rows, origin, r)
    points: list[Array] = []
    weights: list[float] = []
    while len(rest) and len(points) < 2 * count + SPARE_PATTERNS:
        if len(weights) >= count and rest.row_weights.sum() <= sorted(weights)[-count]:
            break
        point, members = _pattern(context, rest, origin, to_origin, r)
        points.append(point)
        weights.append(float(rest.row_weights[members].sum()))
        rest, to_origin = rest.take(~members), to_origin[~members]
    heaviest = np.sort(np.argsort(-np.array(weights), kind="stable")[:count])
    return completed(context, rows, np.array(points)[heaviest], count)


def _pattern(
    context: MetricContext, rows: Block, origin: Array, to_origin: Array, r: float
) -> tuple[Array, Array]:
    """Grow a pattern from the row farthest from the origin. Return its center and a mask of its rows."""
    if not to_origin.any():
        return origin, np.ones(len(rows), bool)
    members = np.arange(len(rows)) == to_origin.argmax()
    point = context.scaling.points(rows.take(members), origin)[0]
    for _ in range(MAX_ITERATIONS):
        nearer = _costs(context, rows, point, r) < to_origin
        if not nearer.any() or np.array_equal(nearer, members):
            break
        members, point = nearer, _center(context, rows.take(nearer), point, r)
    return point, members


def _costs(context: MetricContext, rows: Block, point: Array, r: float) -> Array:
    """Return each row's L_r cost at a point, with all multipliers 1."""
    return Weighted(point[None], np.ones((1, len(point))), context.scaling.factors, r).to_all(rows)[:, 0]


def _center(context: MetricContext, rows: Block, near: Array, r: float) -> Array:
    """Return the Minkowski center of rows in memory, searching from a point near it."""
    as_one = InitialLabels(np.zeros(len(rows), np.int32))
    with Executor.on_sample(rows, 1) as executor:
        return np.asarray(executor.run(centered(context, as_one, near[None], r, exact=True)).points[0])


# The iteration, and the two rules for the multipliers.


@dataclass(frozen=True)
class Weighting(Method[Weighted]):
    """The iteration that both methods share. A subclass says how multipliers follow from spreads."""

    r: float
    varies: Array  # whether each column has two values, in all rows

    @abstractmethod
    def first_multipliers(self) -> Array:
        """Return the multiplier that each column starts with."""

    @abstractmethod
    def multipliers(self, spreads: Array, earlier: Array) -> Array:
        """Return the multipliers that minimize the loss for these spreads, as clusters x columns."""

    def start(self, points: Array) -> Plan[Weighted]:
        multipliers = np.tile(self.first_multipliers(), (len(points), 1))
        return ready(Weighted(points, multipliers, self.context.scaling.factors, self.r))

    def seeded(self, init: str, sample: SampledRows, count: int, draws: RNG) -> Plan[Weighted]:
        if init == "anomalous" and self.r != 2:
            return self.start(anomalous_seeds(self.context, sample, count, self.r))
        return super().seeded(init, sample, count, draws)

    def from_partition(self, label: RowFunction, count: int) -> Plan[Weighted]:
        model = yield from super().from_partition(label, count)
        return (yield from self._update(model, label, exact=self.tol == 0)).model

    def step(self, model: Weighted) -> Plan[UpdateStep[Weighted]]:
        return self._update(model, model.labels, exact=self.tol == 0)

    def polished(self, model: Weighted) -> Plan[Weighted]:
        if self.r == 2 or self.tol == 0:
            return model
        return (yield from self._update(model, model.labels, exact=True)).model

    def _update(self, model: Weighted, label: RowFunction, exact: bool) -> Plan[UpdateStep[Weighted]]:
        points, spreads, earlier, empty = yield from centered(
            self.context, label, model.points, self.r, exact
        )
        multipliers = model.multipliers.copy()
        if self.varies.any():
            multipliers[:, self.varies] = self.multipliers(
                spreads[:, self.varies], multipliers[:, self.varies]
            )
        new = replace(model, points=points, multipliers=multipliers)
        before, after = float((model.multipliers * earlier).sum()), float((multipliers * spreads).sum())
        return UpdateStep(new, after, change(model, new, before, after), empty)


@dataclass(frozen=True)
class AdaptiveWeighting(Weighting):
    """De Carvalho, Lechevallier and de Souza: the multipliers of each cluster have the product 1."""

    adaptive: bool

    def first_multipliers(self) -> Array:
        return np.ones(len(self.varies))

    def multipliers(self, spreads: Array, earlier: Array) -> Array:
        """A cluster with no spread in some column keeps its own, so that the loss still cannot rise."""
        has_spread = spreads.min(axis=1, keepdims=True) > spreads.max(axis=1, keepdims=True) / MAX_RATIO
        logs = np.log(np.where(has_spread, spreads, 1))
        return np.where(has_spread & self.adaptive, np.exp(logs.mean(axis=1, keepdims=True) - logs), earlier)


@dataclass(frozen=True)
class MinkowskiWeighting(Weighting):
    """De Amorim and Mirkin: the multipliers are the r-th powers of weights that add up to 1."""

    by_cluster: bool
    smoothing: float  # in mean spreads

    other_starts = ("anomalous", "k-means++")

    def first_multipliers(self) -> Array:
        used = self.varies if self.varies.any() else ~self.varies
        return np.asarray((used / used.sum()) ** self.r)

    def multipliers(self, spreads: Array, earlier: Array) -> Array:
        spreads = spreads if self.by_cluster else spreads.sum(axis=0, keepdims=True)
        smoothed = np.maximum(spreads / (spreads.mean() or 1) + self.smoothing, MIN_SPREAD)
        weights = (smoothed.min(axis=1, keepdims=True) / smoothed) ** (1 / (self.r - 1))
        return np.asarray((weights / weights.sum(axis=1, keepdims=True)) ** self.r)
