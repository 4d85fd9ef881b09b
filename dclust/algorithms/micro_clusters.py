"""Micro-clusters are weighted points that stand for all rows, under the Euclidean distance.

A table that is small enough (`is_exact`) is represented by its distinct rows (`distinct_rows_of`). For a
larger one, `find_micro_clusters` runs a few iterations of K-Means with many centers on a sample, and then
sums the rows nearest to each center in one pass. Outliers that the sample missed get micro-clusters of their
own, so that they do not drag the others.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dclust.algorithms.lloyd import StoppingRule, lloyd
from dclust.algorithms.outliers import Outliers, unweighted_errors, weighted_errors
from dclust.algorithms.sample import SampleSolver, pair_work, sample_size
from dclust.algorithms.seeding import batched_plus_plus
from dclust.data.centers import Centers, MetricContext, Summing, Sums
from dclust.engine.accumulators import as_floats, exact_sums
from dclust.engine.block import Array, Block, Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather, Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, Plan, Reduction
from dclust.engine.sampling import RNG, SampledRows, copies_in, distinct
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.wording import counted, percent

# The default number of micro-clusters, and the least for each requested cluster.
DEFAULT_COUNT, PER_CLUSTER = 1000, 20
MAX_VALUES = 2**23  # the most values that the algorithm "auto" holds as exact rows

# With a smaller fraction of complete rows, most rows are far from all of them, and the mean fills missing
# values better.
MIN_COMPLETE = 0.1

NO_ROW = np.iinfo(np.int64).max  # the first row of a group that has none

# The size of the sample: rows for each micro-cluster, and the least in all.
ROWS_PER_MICRO_CLUSTER, MIN_ROWS = 64, 2**12
ITERATIONS = 10  # the iterations of K-Means on the sample
OUTLIER_RATIO = 16  # outliers may add one micro-cluster for every so many


# Whether a method runs on the rows themselves, and on how many micro-clusters otherwise.


class RowLimits(NamedTuple):
    """The most rows that a method takes as they are, under the algorithms "auto" and "exact"."""

    auto: int
    exact: int


def is_exact(
    algorithm: str,
    table: Table,
    limits: RowLimits,
    columns: ColumnEncoding,
    n_micro_clusters: int | str = "auto",
) -> bool:
    """Return whether the method runs on the rows themselves, or raise InputError if they are too many.

    No row is read. Under "auto", a number of micro-clusters that is given is used if there are more rows.
    """
    if algorithm == "exact" and table.n_rows > limits.exact:
        raise InputError(
            f"{table.form.place}: the exact algorithm takes at most {limits.exact:,} rows, and there are "
            f"{table.n_rows:,}; set algorithm to 'scalable' or 'auto', which runs on micro-clusters"
        )
    if algorithm != "auto":
        return algorithm == "exact"
    max_rows = min(limits.auto, max(MAX_VALUES // columns.point_width, DEFAULT_COUNT))
    return table.n_rows <= (
        max_rows if isinstance(n_micro_clusters, str) else min(n_micro_clusters, limits.exact)
    )


def micro_cluster_count(n_micro_clusters: int | str, n_clusters: int | None, max_count: int) -> int:
    """Return the number of micro-clusters to use, or raise InputError if the request cannot be met."""
    n_clusters = n_clusters or 1
    if n_clusters > max_count:
        raise InputError(
            f"n_clusters is {n_clusters:,}, but there are at most {max_count:,} micro-clusters; ask for "
            "fewer clusters"
        )
    if isinstance(n_micro_clusters, str):
        return min(max(DEFAULT_COUNT, PER_CLUSTER * n_clusters), max_count)
    if not n_clusters <= n_micro_clusters <= max_count:
        raise InputError(
            f"n_micro_clusters is {n_micro_clusters:,}; give a number from {n_clusters:,} to {max_count:,}"
        )
    return int(n_micro_clusters)


@dataclass(frozen=True)
class MicroClusters:
    """Groups of rows, each of which holds the rows that are nearest to one point.

    In the exact case the points are the distinct rows, in the order in which they first appear.
    """

    context: MetricContext
    nearest: Centers  # the points that decide which micro-cluster a row belongs to
    centroids: Array  # in the input's units
    sums: Sums
    scatter: Array  # the weighted squared distances from each one's rows to its centroid
    first_rows: Array
    row_labels: Array  # each row's micro-cluster, or -1 if it has no values or no weight; empty unless exact

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def is_exact(self) -> bool:
        """Whether the micro-clusters are the distinct rows."""
        return len(self.row_labels) > 0

    @cached_property
    def weights(self) -> Array:
        """The weight sum of each micro-cluster's rows."""
        return self.context.summing.weights(self.sums)

    @cached_property
    def points(self) -> Array:
        """The centroids after scaling, so that their Euclidean distances are those of the rows."""
        return np.asarray(self.centroids * self.context.scaling.point_factors)

    @cached_property
    def centered(self) -> Array:
        """The scaled centroids, measured from the mean of all rows."""
        return np.asarray((self.centroids - self.context.grand_center) * self.context.scaling.point_factors)

    def cluster_centers(self, clusters: Array, count: int) -> Centers:
        """Return the mean of each cluster's rows, given the cluster of each micro-cluster. No row is read."""
        totals, members = self.context.summing.zeros(count), np.flatnonzero(clusters >= 0)
        for total, own in zip(totals, self.sums, strict=True):
            np.add.at(total, clusters[members], own[members])
        return self.context.centers(self.context.best_points(totals, self.context.grand_center))

    def findings(self) -> list[str]:
        """Return the sentence that tells users of micro-clusters, and of how much scatter they hide."""
        if self.is_exact:
            return []
        within = self.scatter.sum()
        total = within + (np.square(self.centered).sum(axis=1) * self.weights).sum()
        return [
            f"The method ran on {counted(len(self), 'micro-cluster')}, not on single rows; "
            f"{percent(within / total if total else 0)} of the variance lies within those small groups of "
            "rows."
        ]


# The distinct rows of a table in memory, each as a micro-cluster.


def distinct_rows_of(context: MetricContext, picked: SampledRows) -> MicroClusters:
    """Return a micro-cluster for each distinct row. `picked` holds every row with a weight and a value."""
    order = np.argsort(picked.rows)
    rows, numbers = picked.block.take(order), picked.rows[order]
    firsts = copies_in(rows)[0]
    points = _filled(context, rows.take(firsts))
    # A row with a missing value may be at distance 0 from an earlier row, which leaves its own point empty.
    used, firsts, labels = np.unique(
        _nearest_of(context.centers(points), rows), return_index=True, return_inverse=True
    )
    nearest = context.centers(points[used])
    sums = context.summing.of_labeled(rows.labeled(labels), len(used))
    row_labels = np.full(context.profile.n_rows, -1)
    row_labels[numbers] = labels
    return MicroClusters(
        context, nearest, nearest.points, sums, np.zeros(len(used)), numbers[firsts], row_labels
    )


def _nearest_of(centers: Centers, rows: Block) -> Array:
    """Return the nearest center of each row of a block in memory."""
    with Executor.on_sample(rows, len(centers) * pair_work(centers.scaling.n_columns)) as executor:
        return executor.reduce(Gather(centers.labels))


def _filled(context: MetricContext, rows: Block) -> Array:
    """Return the rows as points, with missing values taken from the nearest complete row.

    Filling them with the columns' means would build bridges between clusters.
    """
    points, n_numeric = context.points_at(rows), context.scaling.n_numeric
    is_missing = np.hstack([np.isnan(rows.numeric), rows.categorical < 0])
    is_incomplete = np.asarray(is_missing[:, ~is_missing.all(axis=0)].any(axis=1))
    if not is_incomplete.any() or np.mean(~is_incomplete) < MIN_COMPLETE:
        return points
    complete = points[~is_incomplete]
    complete = complete[np.lexsort(complete.T)]  # so that no order of the rows breaks a tie
    donors = complete[_nearest_of(context.centers(complete), rows.take(is_incomplete))]
    widths = [1] * n_numeric + [count + 1 for count in context.scaling.category_counts]
    points[is_incomplete] = np.where(
        is_missing[is_incomplete].repeat(widths, axis=1), donors, points[is_incomplete]
    )
    return points


# The exact totals of groups of rows, in one pass. The leaves of trees are summed in the same way.


class GroupTotals(NamedTuple):
    """The exact totals of each of several groups of rows."""

    sums: Sums
    errors: Array  # the weighted squared distances to the groups' centers; empty if none were given
    first_rows: Array


@dataclass(frozen=True)
class GroupSumming(Reduction[GroupTotals, GroupTotals]):
    """Computes the totals of the rows that have each label. It needs labeled blocks."""

    summing: Summing
    count: int
    centers: Centers | None = None  # to measure the errors from
    first_needs_weight: bool = False  # whether a row of no weight cannot be a group's first row

    def map(self, block: Block) -> GroupTotals:
        return self.totals_of(block, np.arange(block.start, block.start + len(block)))

    def totals_of(self, rows: Block, numbers: Array) -> GroupTotals:
        """Return the totals of labeled rows that have these numbers in the input."""
        labels, first_rows = rows.own_labels, np.full(self.count + 1, NO_ROW)
        eligible = np.flatnonzero(rows.row_weights) if self.first_needs_weight else slice(None)
        np.minimum.at(first_rows, labels[eligible], numbers[eligible])
        errors = np.empty(0)
        if self.centers is not None:
            errors = exact_sums(weighted_errors(self.centers, rows), labels, self.count)
        return GroupTotals(self.summing.of_labeled(rows, self.count), errors, first_rows[:-1])

    def combine(self, first: GroupTotals, second: GroupTotals) -> GroupTotals:
        first_rows = np.minimum(first.first_rows, second.first_rows)
        return GroupTotals(first.sums.plus(second.sums), first.errors + second.errors, first_rows)

    def finish(self, partial: GroupTotals) -> GroupTotals:
        return partial


def _from_totals(context: MetricContext, points: Array, totals: GroupTotals) -> MicroClusters:
    """Return the micro-clusters around these points, without those that hold no weight."""
    kept = ~totals.sums.empty
    sums, points = Sums(*(part[kept] for part in totals.sums)), points[kept]
    centroids = context.best_points(sums, points)
    # The points lie close to the centroids, so this correction is small and cancels little.
    shifts = np.square((centroids - points) * context.scaling.point_factors)
    excess = (shifts * context.summing.present_weights(sums)).sum(axis=1)
    scatter = np.maximum(as_floats(totals.errors[kept]) - excess, 0)
    first_rows = totals.first_rows[kept]
    return MicroClusters(
        context, context.centers(points), centroids, sums, scatter, first_rows, np.empty(0, int)
    )


# Micro-clusters from a sample, with more for the outliers that it missed.


def _points_at_outliers(
    context: MetricContext, outliers: SampledRows, min_distance: float, max_points: int
) -> Array:
    """Return up to `max_points` points at outliers, the farthest first.

    Each lies at a squared distance above `min_distance` from the old points and from those chosen before it.
    """
    distances, chosen = outliers.scores, list[int]()
    while len(chosen) < max_points and distances.max(initial=0) > min_distance:
        chosen.append(int(distances.argmax()))
        newest = context.centers(context.points_at(outliers.block.take(np.array(chosen[-1:]))))
        distances = np.minimum(distances, newest.to_all(outliers.block)[:, 0])
    return context.points_at(outliers.block.take(np.array(chosen, np.intp)))


def _corrected(
    reduction: GroupSumming, centers: Centers, earlier: GroupTotals, outliers: SampledRows
) -> GroupTotals | None:
    """Return the totals that another pass would give, if only these outliers can move to the new points.

    The result is None if an outlier that moves was the first row of its micro-cluster.
    """
    labels = centers.labels(outliers.block)
    moved = labels != outliers.block.own_labels
    rows, numbers = outliers.block.take(moved), outliers.rows[moved]
    if np.isin(numbers, earlier.first_rows).any():
        return None
    leaving = reduction.totals_of(rows, numbers)
    arriving = reduction.totals_of(rows.labeled(labels[moved]), numbers)
    known = slice(len(earlier.errors))
    sums = Sums(*(new - old for new, old in zip(arriving.sums, leaving.sums, strict=True)))
    errors, first_rows = arriving.errors - leaving.errors, arriving.first_rows
    for total, part in zip((*sums, errors), (*earlier.sums, earlier.errors), strict=True):
        total[known] += part
    first_rows[known] = earlier.first_rows
    return GroupTotals(sums, errors, first_rows)


def sample_size_for(table: Table, columns: ColumnEncoding, count: int | None) -> int:
    """Return the size of the sample that `count` micro-clusters start from. With None it is all rows."""
    if count is None:
        return table.n_rows
    affordable = sample_size(count, len(columns.schema.columns))
    return min(max(ROWS_PER_MICRO_CLUSTER * count, MIN_ROWS), affordable)


def find_micro_clusters(
    context: MetricContext, sample: SampledRows, count: int, seed: int
) -> Plan[MicroClusters]:
    """Find about `count` micro-clusters, in one pass, or in two if outliers take many rows from others."""
    current_progress().begin("Finding micro-clusters", None)
    centers = context.centers(_quantized(context, sample, count, seed))
    reach = centers.to_own(sample.block.labeled(_nearest_of(centers, sample.block))).max()
    n_outliers = max(len(sample.rows) // OUTLIER_RATIO, 1)
    # Copies of a row count one by one, so that no row farther than the last outlier is left out.
    farthest = Outliers(n_outliers, partial(unweighted_errors, centers))
    both = Fused([GroupSumming(context.summing, len(centers), centers), farthest])
    totals, outliers = yield Labeled(centers.labels, both)

    # A row within `rest` of its own point cannot prefer one that is over twice as far from that.
    rest = outliers.scores[-1] if len(outliers.rows) == n_outliers else 0
    has_all_outliers = rest <= reach
    new = _points_at_outliers(
        context, outliers, max(reach, 4 * rest * has_all_outliers), max(count // OUTLIER_RATIO, 1)
    )
    if len(new):
        centers = context.centers(np.vstack([centers.points, new]))
        reduction = GroupSumming(context.summing, len(centers), centers)
        # Missing values break the triangle inequality.
        can_correct = has_all_outliers and not context.profile.n_missing.any()
        totals = _corrected(reduction, centers, totals, outliers) if can_correct else None
        totals = totals or (yield Labeled(centers.labels, reduction))
    return _from_totals(context, centers.points, totals)


def _quantized(context: MetricContext, sample: SampledRows, count: int, seed: int) -> Array:
    """Return up to `count` points that cover the sample: its distinct rows, or the centers of K-Means."""
    rows = distinct(sample.block)
    if len(rows) <= count:
        return context.points_at(rows)
    with SampleSolver(context, rows, count) as solver:
        start = batched_plus_plus(solver, count, RNG(seed, "micro-clusters"))
        return solver.run(lloyd(solver.context, start, StoppingRule(ITERATIONS, 0))).model.points
