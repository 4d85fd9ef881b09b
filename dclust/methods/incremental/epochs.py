"""In Mirkin's incremental K-Means each row joins its nearest center, which moves at once.

`RunningClusters` is the state, and sweeps rows over it. An epoch is one sweep over all rows. `Start` makes
the first clusters, and `IncrementalSearch` is a whole fit.

A sweep is sequential, so a fit cuts the rows into strips: runs of consecutive rows whose length depends only
on the number of values in a row. Up to one strip, `InMemory` runs the method as published. Beyond that, each
strip is swept on its own from the same clusters, and the sums of the rows that joined are added up.

There the start weighs as much as all the rows, so that a strip from one cluster cannot drag the other centers
off. With the default start, far rows that show a missed cluster restart the epoch, at most twice.
"""

from dataclasses import dataclass, replace
from decimal import Context, Decimal
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.breathing import breathe
from dclust.algorithms.lloyd import Assignment, StoppingRule, lloyd
from dclust.algorithms.outliers import Outliers, weighted_errors
from dclust.algorithms.restarts import OutlierSample
from dclust.algorithms.sample import ROUGH, SampleSolver, from_point, in_row_order
from dclust.algorithms.seeding import SEEDINGS, greedy_plus_plus
from dclust.data.centers import Centers, ClusterSums, MetricContext, Summing, Sums
from dclust.data.preparation import Preparation
from dclust.data.profile import Profiling
from dclust.data.row_form import RowForm, sparse_if_mostly_zero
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
from dclust.kernels.sparse_incremental import ScaledCenters
from dclust.methods.incremental.sparse_sweeps import points_of, scaled_centers, sweep

MIN_SCREENED = 32  # fewer rows are measured against every center faster than a screen is prepared
SHORTEST_RUN, LONGEST_RUN = 2**9, 2**14  # rows that are screened at once
MAX_DENSIFIED = 2**22  # values, in a run of sparse rows that are measured as dense ones
ORDERS = ("rows", "shuffled", "nearest")
MAX_NEAREST_FIRST = 2**11  # more rows are sorted by their distance once, and not after each move
MIN_ROWS, ROWS_PER_CLUSTER = 2**13, 128  # a start is solved on few rows, since the sweep does the rest
MIN_FADING = 2.0**-30  # the least fraction of its weight that an old row keeps in a start
SAMPLE_SWEEPS = 10  # sweeps of the sample bring seeds to rest before the strips start from them
MAX_REPEATS = 2  # of the first epoch, when outliers show a cluster that the sample missed
MIN_EXCESS = 2e-3  # outliers are tried as centers if their excess error is this fraction of the whole


# The state, and a sweep of rows over it.


@dataclass(frozen=True)
class RunningClusters:
    """Centers, and the weight of the rows that each has taken in.

    The true weights are `masses / boost`. Old rows fade because new ones are given ever more weight, which
    saves scaling every cluster down at each row.
    """

    centers: Centers
    masses: Array  # centers x `n_masses`: weight sums of all rows, then of those that have each column
    boost: float = 1.0
    scaled: ScaledCenters | None = None  # the centers as the last sweep of sparse rows has left them

    @classmethod
    def with_weights(cls, centers: Centers, weights: Array | float) -> Self:
        """Return clusters at these centers, each with its weight in every column."""
        return cls(centers, np.ones((len(centers), n_masses(centers.scaling))) * np.c_[weights])

    @classmethod
    def of_sums(cls, context: MetricContext, sums: Sums, earlier: Array) -> Self:
        """Return the clusters that have these sums. A center stays as it was where its rows have no value."""
        return cls(context.centers(context.best_points(sums, earlier)), _masses(context.summing, sums))

    @property
    def weights(self) -> Array:
        """The weight of each cluster, less what has faded."""
        return np.asarray(self.masses[:, 0] / self.boost)

    def after_sweep(
        self, rows: Block, labels: Array, half_life: float | None = None, run: int = SHORTEST_RUN
    ) -> "RunningClusters":
        """Return the clusters after they have taken these rows in order, and update `labels` in place.

        A row that is in no cluster yet has the label -1. Each run of rows is first screened against the
        centers as they stand, which saves work and changes no result.
        """
        if self.centers.scaling.is_sparse:
            return self._after_sparse_sweep(rows, labels, half_life)
        moving, boost, first, centers = self._moving(), self.boost, 0, self.centers
        while first < len(rows):
            run = min(run, max(MAX_DENSIFIED // rows.n_numeric, 1)) if rows.is_sparse else run
            part = slice(first, first + run)
            piece = rows.take(part).densified()
            hints = _hints(centers, piece)
            boost, failed = visit_in_order(
                *piece.arrays, labels[part], moving, hints, boost, growth(half_life)
            )
            centers, first = self._centers_of(moving), first + run
            run = min(2 * run, LONGEST_RUN) if 8 * failed < run else max(run // 2, SHORTEST_RUN)
        return RunningClusters(centers, moving.weight_sums, boost)

    def _after_sparse_sweep(self, rows: Block, labels: Array, half_life: float | None) -> "RunningClusters":
        scaling, masses = self.centers.scaling, self.masses.copy()
        if self.scaled is None:
            scaled = scaled_centers(self.centers)
        else:
            scaled = ScaledCenters(*(np.array(part, np.float64, order="C") for part in self.scaled))
        boost = sweep(
            scaled, scaling.factors, masses.reshape(-1), rows, labels, self.boost, growth(half_life)
        )
        return RunningClusters(Centers(scaling, points_of(scaled, len(masses))), masses, boost, scaled)

    def widened(self, form: RowForm, scaling: FeatureScaling) -> "RunningClusters":
        """Return clusters that were found in this form in all of the table's columns."""
        return RunningClusters(form.widened(self.centers, scaling), self.masses, self.boost)

    def after_nearest_first(self, rows: Block, labels: Array) -> "RunningClusters":
        """Like `after_sweep`, but always take next the row that is nearest to a center.

        The time is quadratic in the rows, each of which must have a value and a weight.
        """
        moving = self._moving()
        visit_nearest_first(*rows.arrays, labels, moving, np.empty(len(rows), np.int64), np.empty(len(rows)))
        return RunningClusters(self._centers_of(moving), moving.weight_sums)

    def _moving(self) -> Moving:
        """Return a copy of the state in the form that the kernels change in place."""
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
        return Centers(self.centers.scaling, np.hstack([moving.targets.centers, moving.shares]))


def n_masses(scaling: FeatureScaling) -> int:
    """Return the number of weight sums of a cluster. Sparse rows have all their columns, so one serves."""
    return 1 if scaling.is_sparse else 1 + scaling.n_columns


@cache
def growth(half_life: float | None) -> float:
    """Return the factor by which each row outweighs the one before it.

    It is computed in decimal arithmetic, because the last bit of a float's power differs between systems.
    """
    exact = Context(prec=40)
    return 1.0 if half_life is None else float(exact.power(2, exact.divide(1, Decimal(float(half_life)))))


def _hints(centers: Centers, rows: Block) -> Hints:
    """Return each row's nearest center and its margin, with which the kernel skips most distances."""
    if len(rows) < MIN_SCREENED:
        labels, margins, zoom = rows.has_values().astype(np.int32) - 1, np.zeros(len(rows), np.float32), 1.0
    else:
        (_, labels, margins, *_), zoom = centers.assign(rows, None)[0], centers.frame.zoom
    width, count = centers.scaling.n_numeric, len(centers)
    numbers, shares = frozen(centers.points[:, :width]), frozen(centers.points[:, width:])
    return Hints(labels, margins, zoom, numbers, shares, np.zeros(count), np.empty((count, 0), np.int32))


def _masses(summing: Summing, sums: Sums) -> Array:
    """Return each cluster's weight sum, followed by that of its rows that have a value in each column."""
    scaling, missing_slots = summing.scaling, summing.missing_slots
    if scaling.is_sparse:
        return summing.weights(sums)[:, None]
    total, absent, categories = np.split(sums.weight_sums, [1, 1 + missing_slots], axis=2)
    numeric = total - absent if missing_slots else total.repeat(scaling.n_numeric, axis=2)
    categorical = scaling.by_column(np.add, categories)[:, :, scaling.offsets]
    return summing.as_weights(np.concatenate([total, numeric, categorical], axis=2))


@dataclass(frozen=True)
class VisitOrder:
    """The order in which a sweep visits the rows, which is one of `ORDERS`."""

    order: str = "rows"
    seed: int = 0

    def sweep(self, clusters: RunningClusters, rows: Block, labels: Array, epoch: int) -> RunningClusters:
        """Visit each row once, update `labels` in place, and return the clusters that result."""
        if self.order == "rows":
            return clusters.after_sweep(rows, labels, run=len(rows))
        if self.order == "shuffled":
            keys = uniform(self.seed, f"epoch {epoch}", rows.start, len(rows))
        elif len(rows) > MAX_NEAREST_FIRST or clusters.centers.scaling.is_sparse:
            keys = clusters.centers.nearest_two(rows)[:, 1]
        else:
            keys = None
        turns = np.flatnonzero(rows.has_values() & (rows.row_weights > 0))
        turns = turns if keys is None else turns[np.argsort(keys[turns], kind="stable")]
        visited, own = rows.take(turns), labels[turns]
        if keys is None:
            clusters = clusters.after_nearest_first(visited, own)
        else:
            clusters = clusters.after_sweep(visited, own, run=len(rows))
        labels[turns] = own
        return clusters


# Epochs on rows in memory.


class EpochResult(NamedTuple):
    """The clusters at the end of a fit, and how many epochs it took."""

    clusters: RunningClusters
    n_epochs: int


class InMemory:
    """Runs Mirkin's sequential epochs on rows in memory, each of which has a value and a weight."""

    def __init__(self, context: MetricContext, rows: Block, visit_order: VisitOrder) -> None:
        # Exact sums need the range of these rows' weights.
        self.context = replace(context, profile=Profiling(context.scaling.category_counts).of(rows))
        self.rows, self.visit_order = rows, visit_order

    def from_seeds(self, seeds: Array, seed_weight: float | None, max_epochs: int) -> EpochResult:
        """Run the epochs from seeds, with no row in a cluster yet.

        A seed that is a row has that row as its first member, which the first sweep skips. Unless
        `seed_weight` is given, any other seed weighs as much as the rows nearest to it. If it weighed
        nothing, rows that are sorted by cluster would drag it away before its own rows came.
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
        clusters = self.visit_order.sweep(clusters, self.rows.take(others), joined, 1)
        labels[others] = joined
        return self._later_sweeps(labels, clusters.centers.points, 1, max_epochs)

    def from_partition(self, points: Array, max_epochs: int) -> EpochResult:
        """Run the epochs with every row starting in the cluster of its nearest point."""
        return self._later_sweeps(self.context.centers(points).labels(self.rows), points, 0, max_epochs)

    def _later_sweeps(self, labels: Array, points: Array, epoch: int, max_epochs: int) -> EpochResult:
        """Sweep until no row changes its cluster, or `max_epochs` is reached."""
        clusters, any_moved = self.means(labels, points), True
        while any_moved and epoch < max_epochs:
            epoch, before = epoch + 1, labels.copy()
            points = self.visit_order.sweep(clusters, self.rows, labels, epoch).centers.points
            clusters, any_moved = self.means(labels, points), not np.array_equal(labels, before)
        return EpochResult(clusters, epoch)

    def means(self, labels: Array, earlier: Array) -> RunningClusters:
        """Return the clusters of these labels from exact sums, so that rounding does not pile up."""
        sums = self.context.summing.of_labeled(self.rows.labeled(labels), len(earlier))
        return RunningClusters.of_sums(self.context, sums, earlier)


# The first clusters.


@dataclass(frozen=True)
class Start:
    """The parameters that decide the first clusters, of a fit or of a stream."""

    n_clusters: int
    init: Any
    seed_weight: float | None
    scale: str
    seed: int
    scaling: FeatureScaling | None = None  # if it is known beforehand
    preparation: Preparation | None = None  # that the rows have had, and that given centers need

    @property
    def is_solved(self) -> bool:
        """Whether the first points are centers of a solved sample, as opposed to mere seeds."""
        return isinstance(self.init, str) and self.init == "auto"

    def given(self, columns: ColumnEncoding) -> Block | None:
        """Return the centers that the user gave as `init`, or None if it names a start."""
        columns = replace(columns, preparation=self.preparation)
        given = None if isinstance(self.init, str) else columns.block_of(self.init, "init")
        if given is not None and len(given) != self.n_clusters:
            raise InputError(
                f"init has {len(given)} centers, but n_clusters is {self.n_clusters}; make them agree"
            )
        return given

    def points(self, context: MetricContext, sample: SampledRows) -> Array:
        """Return the first centers, found on the sample by the start that `init` names."""
        rng = RNG(self.seed, "start 0")
        if not self.is_solved:
            return SEEDINGS[self.init](context, sample, self.n_clusters, rng)
        is_one_strip = context.profile.n_rows <= strip_rows(context.values_per_row)
        few = (
            sample if is_one_strip else reweighted(sample, max(MIN_ROWS, ROWS_PER_CLUSTER * self.n_clusters))
        )
        points = greedy_plus_plus(context, few, self.n_clusters, rng)
        with SampleSolver(context, distinct(few.block), self.n_clusters) as solver:
            return breathe(solver, solver.solve(points, ROUGH), rng).points

    def on_first_rows(self, rows: Block, columns: ColumnEncoding, half_life: float | None) -> RunningClusters:
        """Return a stream's clusters after its first rows, each of which has a value and a weight."""
        rules = tuple(self.preparation.scale_rules.values()) if self.preparation else ()
        profile = replace(Profiling(columns.category_counts).of(rows), scale_rules=rules)
        context = MetricContext(self.scaling or standardized(profile, self.scale), profile, modal=False)
        context = context if self.scaling else sparse_if_mostly_zero(context)
        if (given := self.given(columns)) is not None:
            seeds = RunningClusters.with_weights(
                context.centers(context.points_at(given)), self.seed_weight or 0.0
            )
            return seeds.after_sweep(rows, np.full(len(rows), -1, np.int32), half_life)
        fading = np.cumprod([1.0, *[1 / growth(half_life)] * (len(rows) - 1)])[::-1]
        rows = rows.weighted(rows.row_weights * np.maximum(fading, MIN_FADING))
        form = RowForm.of(context)
        return self._solved(form.narrowed(context), form(rows)).widened(form, context.scaling)

    def _solved(self, context: MetricContext, rows: Block) -> RunningClusters:
        """Return the clusters that the start finds in these rows, numbered by their first rows."""
        memory = InMemory(context, rows, VisitOrder())
        if len(rows) <= self.n_clusters:
            return memory.means(np.arange(len(rows), dtype=np.int32), context.points_at(rows))
        points = self.points(context, Sample(len(rows), self.seed, len(rows)).map(rows))
        if self.is_solved:
            return _by_first_row(memory.from_partition(points, 1).clusters, rows)
        return _by_first_row(memory.from_seeds(points, self.seed_weight, 1).clusters, rows)


def _by_first_row(clusters: RunningClusters, rows: Block) -> RunningClusters:
    """Number the clusters by their first rows, so that a later start is likely to keep the numbers."""
    first = np.full(len(clusters.centers), len(rows))
    np.minimum.at(first, clusters.centers.labels(rows), np.arange(len(rows)))
    order = np.argsort(first, kind="stable")
    return RunningClusters(
        Centers(clusters.centers.scaling, clusters.centers.points[order]), clusters.masses[order]
    )


# A fit of all rows.


@dataclass(frozen=True)
class IncrementalSearch:
    """A fit of all rows: sequential up to one strip, and a map-reduce over strips beyond that."""

    context: MetricContext
    sample: SampledRows  # all the rows, if they are one strip
    start: Start
    visit_order: VisitOrder
    stop: StoppingRule

    def run(self, points: Array | None) -> Plan[EpochResult]:
        """Run the epochs from these centers, or from the start's own if `points` is None."""
        current_progress().begin("Searching a sample", None)
        context, start, max_epochs = self.context, self.start, self.stop.max_iter
        points = start.points(context, self.sample) if points is None else points
        if context.profile.n_rows <= strip_rows(context.values_per_row):
            rows = InMemory(context, in_row_order(self.sample), self.visit_order)
            if start.is_solved:
                return rows.from_partition(points, max_epochs)
            return rows.from_seeds(points, start.seed_weight, max_epochs)
        clusters = yield from self._first_epoch(points)
        return (yield from self._later_epochs(clusters)) if max_epochs > 1 else EpochResult(clusters, 1)

    def _first_epoch(self, points: Array) -> Plan[RunningClusters]:
        """Sweep each strip from the sample's clusters, and return the means of the rows that joined them.

        The clusters start with the weight that they have in all the rows, so a strip from one cluster cannot
        drag the other centers off. If outliers show that the sample missed a cluster, the epoch begins again
        from a better start.
        """
        context, outliers, n_repeats = self.context, OutlierSample(self.context, self.sample), 0
        sample, rng = InMemory(context, self.sample.block, VisitOrder()), RNG(self.start.seed, "far rows")
        shared = sample.from_partition(points, 0 if self.start.is_solved else SAMPLE_SWEEPS).clusters
        while True:
            centers = shared.centers
            errors = weighted_errors(centers, sample.rows.labeled(centers.labels(sample.rows)))
            threshold = 2 * float(np.quantile(errors / sample.rows.row_weights, 0.99))
            reductions: list[Reduction[Any, Any]] = [
                ClusterSums(context.summing, len(centers)),
                Outliers(outliers.count, partial(_excess_errors, centers, threshold)),
            ]
            sums, found = yield InStrips(
                Labeled(_JoinClusters(shared, self.visit_order), Fused(reductions)),
                strip_rows(context.values_per_row),
                context.profile.n_rows,
            )
            clusters = RunningClusters.of_sums(context, sums, centers.points)
            if (
                not self.start.is_solved
                or n_repeats == MAX_REPEATS
                or found.scores.sum() <= MIN_EXCESS * errors.sum()
            ):
                return clusters
            outliers.add(found)
            if (better := outliers.better_points(clusters.centers.points, sums, rng)) is None:
                return clusters
            with_outliers, _ = outliers.corrected_sample(clusters.centers.points, sums)
            widened = InMemory(context, with_outliers, VisitOrder())
            shared, n_repeats = widened.from_partition(better, 0).clusters, n_repeats + 1

    def _later_epochs(self, clusters: RunningClusters) -> Plan[EpochResult]:
        """Run the other epochs as Lloyd's steps, because no row's cluster is stored for it to leave."""
        context = self.context
        stop = self.stop._replace(max_iter=self.stop.max_iter - 2)
        run = yield from lloyd(context, clusters.centers.points, stop)
        sums, _ = yield Assignment(run.model.centers, context.summing, run.model.cache_key)
        return EpochResult(RunningClusters.of_sums(context, sums, run.model.points), run.n_iter + 2)


@dataclass(frozen=True)
class _JoinClusters:
    """Labels a strip's rows with the clusters that they join, one by one."""

    shared: RunningClusters
    visit_order: VisitOrder

    def __call__(self, strip: Block) -> Array:
        labels = np.full(len(strip), -1, np.int32)
        self.visit_order.sweep(self.shared, strip, labels, 1)
        return labels


def _excess_errors(centers: Centers, threshold: float, block: Block) -> Array:
    """Return what each labeled row costs beyond a squared distance that ordinary rows stay within."""
    return np.asarray((centers.to_own(block) - threshold) * block.row_weights)
