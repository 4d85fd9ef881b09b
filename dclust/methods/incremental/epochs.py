"""Incremental K-Means visits the rows in epochs: one by one up to a strip, and by a map-reduce over
strips beyond.
"""

from dataclasses import dataclass, replace
from decimal import Context, Decimal
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.breathing import breathe
from dclust.algorithms.lloyd import Assignment, Costliest, StoppingRule, lloyd, new_cache_key, weighted_errors
from dclust.algorithms.restarts import OutlierSample
from dclust.algorithms.sample import ROUGH, SampleSolver, from_point, in_row_order
from dclust.algorithms.seeding import SEEDINGS, greedy_plus_plus
from dclust.data.centers import Centers, ClusterSums, MetricContext, Summing, Sums
from dclust.data.profile import Profiling
from dclust.data.scaling import FeatureScaling, standardized
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, InStrips, Plan, Reduction, strip_rows
from dclust.engine.sampling import RNG, Sample, SampledRows, distinct, reweighted, uniform
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.kernels.distances import Targets
from dclust.kernels.incremental import Hints, Moving, price_categories, visit_in_order, visit_nearest_first

# The state of incremental K-Means, centers and their weights, and a sweep of rows over it.


MIN_SCREENED = 32  # rows: fewer are measured against every center sooner than a screen is made
SHORTEST_RUN, LONGEST_RUN = 2**9, 2**14


@dataclass(frozen=True)
class RunningClusters:
    """Weights are `masses / boost`: to let old rows fade, new ones are given ever more weight."""

    centers: Centers
    masses: Array  # centers x (1 + columns): of a cluster's rows, then of those that have each column
    boost: float = 1.0

    @classmethod
    def weighing(cls, centers: Centers, weights: Array | float) -> Self:
        return cls(centers, np.ones((len(centers), 1 + centers.scaling.n_columns)) * np.c_[weights])

    @classmethod
    def of_sums(cls, context: MetricContext, sums: Sums, earlier: Array) -> Self:
        """Where a cluster's rows say nothing, its center stays as it was."""
        return cls(context.centers(context.best_points(sums, earlier)), _masses(context.summing, sums))

    @property
    def weights(self) -> Array:
        return np.asarray(self.masses[:, 0] / self.boost)

    def swept(
        self, rows: Block, labels: Array, half_life: float | None = None, run: int = SHORTEST_RUN
    ) -> "RunningClusters":
        """After the rows in their order. `labels`, -1 for a row that is in no cluster yet, are updated.

        Each run of rows is first screened against the centers as they stand. That only saves work.
        """
        moving, boost, first, centers = self._moving(), self.boost, 0, self.centers
        while first < len(rows):
            part = slice(first, first + run)
            piece = rows.take(part)
            hints = _hints(centers, piece)
            boost, failed = visit_in_order(
                *piece.arrays, labels[part], moving, hints, boost, growth(half_life)
            )
            centers, first = self._centers_of(moving), first + run
            run = min(2 * run, LONGEST_RUN) if 8 * failed < run else max(run // 2, SHORTEST_RUN)
        return RunningClusters(centers, moving.masses, boost)

    def swept_nearest_first(self, rows: Block, labels: Array) -> "RunningClusters":
        """Quadratic in the rows, each of which must have a value and a weight."""
        moving = self._moving()
        visit_nearest_first(*rows.arrays, labels, moving, np.empty(len(rows), np.int64), np.empty(len(rows)))
        return RunningClusters(self._centers_of(moving), moving.masses)

    def _moving(self) -> Moving:
        scaling, points = self.centers.scaling, self.centers.points
        numbers, shares = points[:, : scaling.n_numeric].copy(), points[:, scaling.n_numeric :].copy()
        targets = Targets(
            numbers, frozen(scaling.factors), np.empty(shares.shape[::-1]), frozen(scaling.offsets)
        )
        edges = np.append(scaling.offsets, shares.shape[1])
        moving = Moving(targets, shares, frozen(scaling.share_weights), edges, self.masses.copy())
        price_categories(moving)
        return moving

    def _centers_of(self, moving: Moving) -> Centers:
        return Centers(self.centers.scaling, np.hstack([moving.targets.numbers, moving.shares]))


@cache
def growth(half_life: float | None) -> float:
    """In decimal arithmetic, because the last bit of a float's power differs between systems."""
    exact = Context(prec=40)
    return 1.0 if half_life is None else float(exact.power(2, exact.divide(1, Decimal(float(half_life)))))


def _hints(centers: Centers, rows: Block) -> Hints:
    if len(rows) < MIN_SCREENED:
        labels, gaps, zoom = rows.has_values().astype(np.int32) - 1, np.zeros(len(rows), np.float32), 1.0
    else:
        (_, labels, gaps, _), zoom = centers.assign(rows, None)[0], centers.frame.zoom
    width, count = centers.scaling.n_numeric, len(centers)
    numbers, shares = frozen(centers.points[:, :width]), frozen(centers.points[:, width:])
    return Hints(labels, gaps, zoom, numbers, shares, np.zeros(count), np.empty((count, 0), np.int32))


def _masses(summing: Summing, sums: Sums) -> Array:
    scaling, gap_slots = summing.scaling, summing.grid.gap_slots
    total, absent, categories = np.split(sums.masses, [1, 1 + gap_slots], axis=2)
    numeric = total - absent if gap_slots else total.repeat(scaling.n_numeric, axis=2)
    categorical = scaling.by_column(np.add, categories)[:, :, scaling.offsets]
    limbs = np.concatenate([total, numeric, categorical], axis=2).transpose(0, 2, 1)
    return summing.weights(sums._replace(masses=limbs.reshape(-1, limbs.shape[2], 1))).reshape(len(limbs), -1)


# Mirkin's sequential epochs, on rows in memory.


ORDERS = ("rows", "shuffled", "nearest")
MAX_NEAREST_FIRST = 2**11  # rows: more are sorted once by their distance, not after each move


class EpochResult(NamedTuple):
    clusters: RunningClusters
    n_epochs: int


@dataclass(frozen=True)
class Visiting:
    order: str = "rows"
    seed: int = 0

    def sweep(self, clusters: RunningClusters, rows: Block, labels: Array, epoch: int) -> RunningClusters:
        """Visit each row once. `labels` are updated."""
        if self.order == "rows":
            return clusters.swept(rows, labels, run=len(rows))
        if self.order == "shuffled":
            keys = uniform(self.seed, f"epoch {epoch}", rows.start, len(rows))
        elif len(rows) > MAX_NEAREST_FIRST:
            keys = clusters.centers.nearest_two(rows)[:, 1]
        else:
            keys = None
        turns = np.flatnonzero(rows.has_values() & (rows.row_weights > 0))
        turns = turns if keys is None else turns[np.argsort(keys[turns], kind="stable")]
        visited, own = rows.take(turns), labels[turns]
        if keys is None:
            clusters = clusters.swept_nearest_first(visited, own)
        else:
            clusters = clusters.swept(visited, own, run=len(rows))
        labels[turns] = own
        return clusters


class InMemory:
    """Rows that the driver holds, each with a value and a weight."""

    def __init__(self, context: MetricContext, rows: Block, visiting: Visiting) -> None:
        # Exact sums need the range of these rows' weights.
        self.context = replace(context, profile=Profiling(context.scaling.category_counts).map(rows))
        self.rows, self.visiting = rows, visiting

    def from_seeds(self, seeds: Array, seed_weight: float | None, max_epochs: int) -> EpochResult:
        """A seed that is a row has that row as its first member, which the first sweep skips.

        Unless a weight is given, any other seed counts for the rows nearest to it. With none, rows that are
        sorted by cluster would drag it away before its own came.
        """
        labels = np.full(len(self.rows), -1, np.int32)
        for cluster, seed in enumerate(seeds):
            is_seed = (from_point(self.context, seed, self.rows) == 0) & (labels < 0)
            labels[np.flatnonzero(is_seed)[:1]] = cluster
        masses = self.means(labels, seeds).masses
        if seed_weight is None:
            masses = np.where(masses[:, :1] > 0, masses, self.from_partition(seeds, 0).clusters.masses)
        others = np.flatnonzero(labels < 0)
        joined = labels[others]
        clusters = RunningClusters(self.context.centers(seeds), masses + (seed_weight or 0))
        clusters = self.visiting.sweep(clusters, self.rows.take(others), joined, 1)
        labels[others] = joined
        return self._later_sweeps(labels, clusters.centers.points, 1, max_epochs)

    def from_partition(self, points: Array, max_epochs: int) -> EpochResult:
        """Every row starts as a member of its nearest point's cluster."""
        return self._later_sweeps(self.context.centers(points).labels(self.rows), points, 0, max_epochs)

    def _later_sweeps(self, labels: Array, points: Array, epoch: int, max_epochs: int) -> EpochResult:
        clusters, any_moved = self.means(labels, points), True
        while any_moved and epoch < max_epochs:
            epoch, before = epoch + 1, labels.copy()
            points = self.visiting.sweep(clusters, self.rows, labels, epoch).centers.points
            clusters, any_moved = self.means(labels, points), not np.array_equal(labels, before)
        return EpochResult(clusters, epoch)

    def means(self, labels: Array, earlier: Array) -> RunningClusters:
        """Exact, so that rounding does not pile up from sweep to sweep."""
        sums = self.context.summing.of_labeled(self.rows.labeled(labels), len(earlier))
        return RunningClusters.of_sums(self.context, sums, earlier)


# The clusters that incremental K-Means starts from.


MIN_ROWS, ROWS_PER_CLUSTER = 2**13, 128  # that a start is solved on: the sweep does the rest
FAINTEST = 2.0**-30  # the least part of its weight that a row keeps in a start


@dataclass(frozen=True)
class Start:
    n_clusters: int
    init: Any
    seed_weight: float | None
    scale: str
    seed: int
    scaling: FeatureScaling | None = None  # if it is known beforehand

    @property
    def is_solved(self) -> bool:
        """Whether its points are the centers of clusters already, not just seeds."""
        return isinstance(self.init, str) and self.init == "auto"

    def given(self, columns: ColumnEncoding) -> Block | None:
        given = None if isinstance(self.init, str) else columns.block_of(self.init, "init")
        if given is not None and len(given) != self.n_clusters:
            raise InputError(
                f"init has {len(given)} centers, but n_clusters is {self.n_clusters}; make them agree"
            )
        return given

    def points(self, context: MetricContext, sample: SampledRows) -> Array:
        draws = RNG(self.seed, "start 0")
        if not self.is_solved:
            return SEEDINGS[self.init](context, sample, self.n_clusters, draws)
        is_one_strip = context.profile.n_rows <= strip_rows(context.scaling.n_columns)
        few = (
            sample if is_one_strip else reweighted(sample, max(MIN_ROWS, ROWS_PER_CLUSTER * self.n_clusters))
        )
        points = greedy_plus_plus(context, few, self.n_clusters, draws)
        with SampleSolver(context, distinct(few.block), self.n_clusters) as solver:
            return breathe(solver, solver.solve(points, ROUGH), draws).points

    def on_first_rows(self, rows: Block, columns: ColumnEncoding, half_life: float | None) -> RunningClusters:
        """The state of a stream after these rows, each of which has a value and a weight."""
        profile = Profiling(columns.category_counts).map(rows)
        context = MetricContext(self.scaling or standardized(profile, self.scale), profile, modal=False)
        if (given := self.given(columns)) is not None:
            seeds = RunningClusters.weighing(
                context.centers(context.points_at(given)), self.seed_weight or 0.0
            )
            return seeds.swept(rows, np.full(len(rows), -1, np.int32), half_life)
        fading = np.cumprod([1.0, *[1 / growth(half_life)] * (len(rows) - 1)])[::-1]
        rows = rows.weighted(rows.row_weights * np.maximum(fading, FAINTEST))
        memory = InMemory(context, rows, Visiting())
        if len(rows) <= self.n_clusters:
            return memory.means(np.arange(len(rows), dtype=np.int32), context.points_at(rows))
        points = self.points(context, Sample(len(rows), self.seed, len(rows)).map(rows))
        if self.is_solved:
            return _by_first_row(memory.from_partition(points, 1).clusters, rows)
        return _by_first_row(memory.from_seeds(points, self.seed_weight, 1).clusters, rows)


def _by_first_row(clusters: RunningClusters, rows: Block) -> RunningClusters:
    """So that a cluster which a later start finds again is likely to keep its number."""
    first = np.full(len(clusters.centers), len(rows))
    np.minimum.at(first, clusters.centers.labels(rows), np.arange(len(rows)))
    order = np.argsort(first, kind="stable")
    return RunningClusters(
        Centers(clusters.centers.scaling, clusters.centers.points[order]), clusters.masses[order]
    )


# A fit of all the rows: sequential up to one strip, and a map-reduce over strips beyond.


SAMPLE_SWEEPS = 10  # that bring seeds to rest, before strips start from them
SECOND_LOOKS = 2
WORTH_A_LOOK = 2e-3  # the share of the error that lies beyond the usual distances


@dataclass(frozen=True)
class IncrementalSearch:
    context: MetricContext
    sample: SampledRows  # all the rows, if they are one strip
    start: Start
    visiting: Visiting
    stop: StoppingRule

    def run(self, points: Array | None) -> Plan[EpochResult]:
        current_progress().begin("Searching a sample", None)
        context, start, max_epochs = self.context, self.start, self.stop.max_iter
        points = start.points(context, self.sample) if points is None else points
        if context.profile.n_rows <= strip_rows(context.scaling.n_columns):
            rows = InMemory(context, in_row_order(self.sample), self.visiting)
            if start.is_solved:
                return rows.from_partition(points, max_epochs)
            return rows.from_seeds(points, start.seed_weight, max_epochs)
        clusters = yield from self._first_epoch(points)
        return (yield from self._later_epochs(clusters)) if max_epochs > 1 else EpochResult(clusters, 1)

    def _first_epoch(self, points: Array) -> Plan[RunningClusters]:
        """Each strip starts from the sample's clusters, at the weight that they have in all the rows. So a
        strip from one cluster cannot drag the other centers off.

        If far rows show that the sample missed a cluster, the epoch begins again from a better start.
        """
        context, evidence, looks = self.context, OutlierSample(self.context, self.sample), 0
        sample, draws = InMemory(context, self.sample.block, Visiting()), RNG(self.start.seed, "far rows")
        shared = sample.from_partition(points, 0 if self.start.is_solved else SAMPLE_SWEEPS).clusters
        while True:
            centers = shared.centers
            errors = weighted_errors(centers, sample.rows.labeled(centers.labels(sample.rows)))
            usual = 2 * float(np.quantile(errors / sample.rows.row_weights, 0.99))
            wanted: list[Reduction[Any, Any]] = [
                ClusterSums(context.summing, len(centers)),
                _Outlying(evidence.far_count, centers, usual),
            ]
            sums, far = yield InStrips(
                Labeled(_Joining(shared, self.visiting), Fused(wanted)),
                strip_rows(context.scaling.n_columns),
                context.profile.n_rows,
            )
            clusters = RunningClusters.of_sums(context, sums, centers.points)
            if (
                not self.start.is_solved
                or looks == SECOND_LOOKS
                or far.scores.sum() <= WORTH_A_LOOK * errors.sum()
            ):
                return clusters
            evidence.add(far)
            if (better := evidence.better_points(clusters.centers.points, sums, draws)) is None:
                return clusters
            known = InMemory(context, evidence.rows(clusters.centers.points, sums)[0], Visiting())
            shared, looks = known.from_partition(better, 0).clusters, looks + 1

    def _later_epochs(self, clusters: RunningClusters) -> Plan[EpochResult]:
        """No row's cluster is kept for it to leave, so the centers hold still during a pass: Lloyd's step."""
        context, slot = self.context, new_cache_key()
        stop = self.stop._replace(max_iter=self.stop.max_iter - 2)
        run = yield from lloyd(context, clusters.centers.points, stop, slot)
        sums, _ = yield Assignment(context.centers(run.points), context.summing, slot)
        return EpochResult(RunningClusters.of_sums(context, sums, run.points), run.n_iter + 2)


@dataclass(frozen=True)
class _Joining:
    """The clusters that a strip's rows join, one by one."""

    shared: RunningClusters
    visiting: Visiting

    def __call__(self, strip: Block) -> Array:
        labels = np.full(len(strip), -1, np.int32)
        self.visiting.sweep(self.shared, strip, labels, 1)
        return labels


@dataclass(frozen=True)
class _Outlying(Costliest):
    """Scores only what a row costs beyond the usual distance."""

    usual: float

    def score(self, block: Block) -> Array:
        return np.asarray((self.centers.to_own(block) - self.usual) * block.row_weights)
