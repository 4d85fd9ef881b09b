"""A quadratic method runs on weighted points that stand for all rows: the distinct rows, or
micro-clusters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dclust.algorithms.lloyd import Costliest, StoppingRule, lloyd, new_cache_key, weighted_errors
from dclust.algorithms.sample import SampleSolver, pair_work, sample_size
from dclust.algorithms.seeding import seeded
from dclust.data.centers import Centers, MetricContext, Summing, Sums
from dclust.engine.block import Array, Block, Table
from dclust.engine.exact import as_floats, exact_sums
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather, Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, Plan, Reduction
from dclust.engine.sampling import RNG, SampledRows, copies_in, distinct
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.wording import counted, percent

# When a quadratic method runs on the rows themselves, and on how many micro-clusters otherwise.


DEFAULT_COUNT, PER_CLUSTER = 1000, 20
MAX_VALUES = 2**23  # in the points that "auto" holds


class RowLimits(NamedTuple):
    """The most rows that a method takes as they are."""

    auto: int
    exact: int


def is_exact(
    algorithm: str,
    table: Table,
    limits: RowLimits,
    columns: ColumnEncoding,
    n_micro_clusters: int | str = "auto",
) -> bool:
    """No row is read. Under "auto", a number of micro-clusters that is given and below the rows is used."""
    if algorithm == "exact" and table.n_rows > limits.exact:
        raise InputError(
            f"{table.form.place}: the exact algorithm takes at most {limits.exact:,} rows, and there are "
            f"{table.n_rows:,}; set algorithm to 'scalable' or 'auto', which runs on micro-clusters"
        )
    if algorithm != "auto":
        return algorithm == "exact"
    most = min(limits.auto, max(MAX_VALUES // columns.point_width, DEFAULT_COUNT))
    return table.n_rows <= (
        most if isinstance(n_micro_clusters, str) else min(n_micro_clusters, limits.exact)
    )


def micro_count(n_micro_clusters: int | str, n_clusters: int | None, most: int) -> int:
    n_clusters = n_clusters or 1
    if n_clusters > most:
        raise InputError(
            f"n_clusters is {n_clusters:,}, but there are at most {most:,} micro-clusters; ask for fewer"
        )
    if isinstance(n_micro_clusters, str):
        return min(max(DEFAULT_COUNT, PER_CLUSTER * n_clusters), most)
    if not n_clusters <= n_micro_clusters <= most:
        raise InputError(
            f"n_micro_clusters is {n_micro_clusters:,}; give a number from {n_clusters:,} to {most:,}"
        )
    return int(n_micro_clusters)


# Weighted points that stand for all rows.


@dataclass(frozen=True)
class MicroClusters:
    """Distinct rows, by first appearance, or micro-clusters. Each holds the rows to which it is nearest."""

    context: MetricContext
    nearest: Centers
    centroids: Array  # in the input's units
    sums: Sums
    scatter: Array  # the weighted squared distances from each one's rows to its centroid
    first_rows: Array
    of_rows: Array  # each row's entity, or -1 if it has no values or no weight; empty for micro-clusters

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def is_exact(self) -> bool:
        return len(self.of_rows) > 0

    @cached_property
    def weights(self) -> Array:
        return self.context.summing.weights(self.sums)

    @cached_property
    def points(self) -> Array:
        """Scaled, so that their Euclidean distances are the rows'."""
        return np.asarray(self.centroids * self.context.scaling.point_factors)

    @cached_property
    def centered(self) -> Array:
        return np.asarray((self.centroids - self.context.grand_center) * self.context.scaling.point_factors)

    @property
    def value_order(self) -> Array:
        """Their positions, in an order that no shuffle of the rows changes."""
        return np.lexsort(self.centroids.T[::-1])

    def cluster_centers(self, clusters: Array, count: int) -> Centers:
        """The mean of each cluster's rows, with no pass."""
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
            f"{percent(within / total if total else 0)} of the scatter lies within them."
        ]


# The distinct rows of a table in memory, as entities.


MIN_COMPLETE = 0.1  # of the rows. Fewer would be far from most, and then the mean fills gaps better


def of_rows(context: MetricContext, picked: SampledRows) -> MicroClusters:
    """`picked` holds every row that has a weight and a value."""
    order = np.argsort(picked.rows)
    rows, numbers = picked.block.take(order), picked.rows[order]
    firsts = copies_in(rows)[0]
    points = _filled(context, rows.take(firsts))
    # A row with a gap may lie on an earlier one, and so leave its own point empty.
    used, firsts, labels = np.unique(
        nearest_of(context.centers(points), rows), return_index=True, return_inverse=True
    )
    nearest = context.centers(points[used])
    sums = context.summing.of_labeled(rows.labeled(labels), len(used))
    entity_of_row = np.full(context.profile.n_rows, -1)
    entity_of_row[numbers] = labels
    return MicroClusters(
        context, nearest, nearest.points, sums, np.zeros(len(used)), numbers[firsts], entity_of_row
    )


def nearest_of(centers: Centers, rows: Block) -> Array:
    with Executor.on_sample(rows, len(centers) * pair_work(centers.scaling.n_columns)) as executor:
        return executor.reduce(Gather(centers.labels))


def _filled(context: MetricContext, rows: Block) -> Array:
    """Gaps take the values of the nearest complete row: means would make bridges between clusters."""
    points, n_numeric = context.points_at(rows), context.scaling.n_numeric
    gaps = np.hstack([np.isnan(rows.numeric), rows.categorical < 0])
    has_gap = np.asarray(gaps[:, ~gaps.all(axis=0)].any(axis=1))
    if not has_gap.any() or np.mean(~has_gap) < MIN_COMPLETE:
        return points
    complete = points[~has_gap]
    complete = complete[np.lexsort(complete.T)]  # so that no order of the rows breaks a tie
    donors = complete[nearest_of(context.centers(complete), rows.take(has_gap))]
    widths = [1] * n_numeric + [count + 1 for count in context.scaling.category_counts]
    points[has_gap] = np.where(gaps[has_gap].repeat(widths, axis=1), donors, points[has_gap])
    return points


# The exact weight, centroid and scatter of the rows nearest to each of some points, in one pass.


NO_ROW = np.iinfo(np.int64).max


class Summaries(NamedTuple):
    sums: Sums
    errors: Array  # exact, about the points themselves
    first_rows: Array


@dataclass(frozen=True)
class Summarizing(Reduction[Summaries, Summaries]):
    """Of labeled blocks."""

    centers: Centers
    summing: Summing

    def map(self, block: Block) -> Summaries:
        return self.of_rows(block, np.arange(block.start, block.start + len(block)))

    def of_rows(self, rows: Block, numbers: Array) -> Summaries:
        count, labels = len(self.centers), rows.own_labels
        first_rows = np.full(count + 1, NO_ROW)
        np.minimum.at(first_rows, labels, numbers)
        errors = exact_sums(weighted_errors(self.centers, rows), labels, count)
        return Summaries(self.summing.of_labeled(rows, count), errors, first_rows[:-1])

    def combine(self, first: Summaries, second: Summaries) -> Summaries:
        first_rows = np.minimum(first.first_rows, second.first_rows)
        return Summaries(first.sums.plus(second.sums), first.errors + second.errors, first_rows)

    def finish(self, partial: Summaries) -> Summaries:
        return partial


def of_summaries(context: MetricContext, points: Array, summaries: Summaries) -> MicroClusters:
    """The points that no row of any weight is nearest to are left out."""
    kept = ~summaries.sums.empty
    sums, points = Sums(*(part[kept] for part in summaries.sums)), points[kept]
    centroids = context.best_points(sums, points)
    # The points lie close to the centroids, so this correction is small and cancels little.
    shifts = np.square((centroids - points) * context.scaling.point_factors)
    excess = (shifts * context.summing.present_weights(sums)).sum(axis=1)
    scatter = np.maximum(as_floats(summaries.errors[kept]) - excess, 0)
    first_rows = summaries.first_rows[kept]
    return MicroClusters(
        context, context.centers(points), centroids, sums, scatter, first_rows, np.empty(0, int)
    )


# Micro-clusters for the rare far rows that a sample misses.


@dataclass(frozen=True)
class FarRows(Costliest):
    """Copies of a row count one by one, so that no row farther than the last is left out."""

    def score(self, block: Block) -> Array:
        distances = self.centers.to_own(block)
        return distances * (block.weights > 0) if len(block.weights) else distances


def spread_over(context: MetricContext, far: SampledRows, least: float, most: int) -> Array:
    """Points at the rows beyond a squared distance from all others, the farthest first."""
    distances, chosen = far.scores, list[int]()
    while len(chosen) < most and distances.max(initial=0) > least:
        chosen.append(int(distances.argmax()))
        newest = context.centers(context.points_at(far.block.take(np.array(chosen[-1:]))))
        distances = np.minimum(distances, newest.to_all(far.block)[:, 0])
    return context.points_at(far.block.take(np.array(chosen, np.intp)))


def mended(summarizing: Summarizing, earlier: Summaries, far: SampledRows) -> Summaries | None:
    """As another pass would make them, if only far rows go to the new points. None if a first row does."""
    labels = summarizing.centers.labels(far.block)
    moved = labels != far.block.own_labels
    rows, numbers = far.block.take(moved), far.rows[moved]
    if np.isin(numbers, earlier.first_rows).any():
        return None
    left, come = (
        summarizing.of_rows(rows, numbers),
        summarizing.of_rows(rows.labeled(labels[moved]), numbers),
    )
    known = slice(len(earlier.errors))
    sums = Sums(*(new - old for new, old in zip(come.sums, left.sums, strict=True)))
    errors, first_rows = come.errors - left.errors, come.first_rows
    for total, part in zip((*sums, errors), (*earlier.sums, earlier.errors), strict=True):
        total[known] += part
    first_rows[known] = earlier.first_rows
    return Summaries(sums, errors, first_rows)


# The plan that turns a table into entities.


ROWS_PER_MICRO_CLUSTER, MIN_ROWS = 64, 2**12
ITERATIONS = 10
FAR_SHARE = 16  # far rows may add one micro-cluster for so many


def rows_for(table: Table, columns: ColumnEncoding, count: int | None) -> int:
    """The size of the sample that so many micro-clusters start from; with None, all rows."""
    if count is None:
        return table.n_rows
    affordable = sample_size(count, len(columns.schema.columns))
    return min(max(ROWS_PER_MICRO_CLUSTER * count, MIN_ROWS), affordable)


def micro_clusters(context: MetricContext, sample: SampledRows, count: int, seed: int) -> Plan[MicroClusters]:
    current_progress().begin("Finding micro-clusters", None)
    centers = context.centers(_quantized(context, sample, count, seed))
    reach = centers.to_own(sample.block.labeled(nearest_of(centers, sample.block))).max()
    far_count = max(len(sample.rows) // FAR_SHARE, 1)
    both = Fused([Summarizing(centers, context.summing), FarRows(far_count, centers)])
    summaries, far = yield Labeled(centers.labels, both)

    # A row within `rest` of its own point cannot prefer one that is over twice as far from that.
    rest = far.scores[-1] if len(far.rows) == far_count else 0
    has_all_far_rows = rest <= reach
    new = spread_over(context, far, max(reach, 4 * rest * has_all_far_rows), max(count // FAR_SHARE, 1))
    if len(new):
        centers = context.centers(np.vstack([centers.points, new]))
        summarizing = Summarizing(centers, context.summing)
        can_mend = has_all_far_rows and not context.profile.gaps.any()  # gaps break the triangle inequality
        summaries = mended(summarizing, summaries, far) if can_mend else None
        summaries = summaries or (yield Labeled(centers.labels, summarizing))
    return of_summaries(context, centers.points, summaries)


def _quantized(context: MetricContext, sample: SampledRows, count: int, seed: int) -> Array:
    rows = distinct(sample.block)
    if len(rows) <= count:
        return context.points_at(rows)
    with SampleSolver(context, rows, count) as solver:
        start = seeded(solver, count, RNG(seed, "micro-clusters"))
        return solver.run(lloyd(solver.context, start, StoppingRule(ITERATIONS, 0), new_cache_key())).points
