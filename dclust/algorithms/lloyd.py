"""Lloyd's iteration assigns each row to its nearest center, and moves each center to the mean of its rows.

One step is one pass: the reduction `Assignment` labels the rows and sums each cluster at the same time. It
leaves enough in the block cache to make the next pass cheap:

- A block that stays in memory keeps a label and a margin for each row, which says how much nearer the row's
  own center is than any other. A row is measured again only when the centers have moved far enough to use up
  its margin. These are Hamerly's bounds, with his upper and lower bound kept as their difference.
- Any other block keeps only the rows nearest to a boundary between clusters, and the sums of the rest. It is
  read again only when the centers have drifted past the least margin of those others. This is FEKM, by Jin,
  Goswami and Agrawal.

Either way the sums are exactly those of a full assignment, so the cache never changes a result.

`AcceleratedLloyd` is for a fit that may stop before it has converged, and gets as far in fewer passes.
"""

import uuid
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms.effort import Effort
from dclust.algorithms.inverted_index import MIN_CENTERS, InvertedIndex, index_for
from dclust.algorithms.iteration import (
    UNMEASURED,
    Iteration,
    IterationLog,
    IterationResult,
    UpdateStep,
    iterate,
    ready,
)
from dclust.algorithms.outliers import DistinctOutliers, ErrorModel, unweighted_errors, weighted_errors
from dclust.data.centers import (
    Bounds,
    Centers,
    ClusterSums,
    ClusterWeights,
    LabeledRows,
    MetricContext,
    Summing,
    Sums,
)
from dclust.data.scaling import row_tiles
from dclust.engine.accumulators import as_float, exact_sum
from dclust.engine.block import Array, Block
from dclust.engine.cache import BlockCache
from dclust.engine.per_row import Labeled
from dclust.engine.reduction import Fused, Plan, Reduction
from dclust.engine.sampling import SampledRows, reweighted
from dclust.kernels.assign import Moves

BOUND_BYTES = 8  # of one row's label and margin
BOUNDED_ROWS = 2  # a block that keeps no sums keeps bounds only if it has this many values for each category
# An accelerated step starts beyond the means, by these fractions of the last update and of their last move.
OVERSHOOT, MOMENTUM = 0.7, 0.9
COSTLY_VALUES = 2**16  # in centers whose labels are worth keeping for the second of a run's last passes
MAX_REFILLS = 3  # passes that look for empty clusters after approximate steps
ESTIMATING_ROWS = 2048  # of the sample, from which the inertia is estimated


# The iteration.


class StoppingRule(NamedTuple):
    """Says when Lloyd's iteration ends."""

    max_iter: int
    tol: float  # for the centers' total squared shift, as a multiple of the mean variance of a column


@dataclass(frozen=True)
class NearestCenter:
    """Labels each row by its nearest center, using the bounds that an `Assignment` left under the key."""

    centers: Centers
    cache_key: Hashable = None
    # If only the centers of empty clusters have moved: the key of the labels before that, and those centers.
    refilled: tuple[str, Centers] | None = None
    labels_key: str = field(default_factory=lambda: new_cache_key(), init=False, compare=False)

    @property
    def points(self) -> Array:
        """The coordinates of the centers."""
        return self.centers.points

    def __call__(self, block: Block) -> Array:
        if self.points.size < COSTLY_VALUES and len(self.points) < MIN_CENTERS:
            return self._labels(block)
        return block.cache.memoized(self.labels_key, partial(self._labels, block))

    def _labels(self, block: Block) -> Array:
        if self.refilled and (earlier := block.cache.take_memoized(self.refilled[0])) is not None:
            # Only a row that is about as near to a moved center as to its own can change its cluster.
            # So can a row of no weight, since its own center may be one of those that moved.
            moved, labels = self.refilled[1], earlier.copy()
            to_moved = moved.to_own(block.labeled(moved.labels(block)))
            is_in_doubt = to_moved <= self.centers.to_own(block.labeled(earlier)) * (1 + 1e-9)
            doubts = np.flatnonzero(is_in_doubt | (block.row_weights == 0))
            labels[doubts] = self.centers.labels(block.take(doubts))
            return np.asarray(labels)
        cached = _take(block.cache, self.cache_key, self.centers, needs_all_rows=True)
        return self.centers.assign(block, cached.bounds if cached else None)[0].labels


def new_cache_key() -> str:
    """Return a new key in the block cache. Each run needs its own, since bounds depend on the scaling."""
    return uuid.uuid4().hex


def lloyd(
    context: MetricContext,
    points: Array,
    stop: StoppingRule,
    cache_key: Hashable = None,
    sums: Sums | None = None,
    log: IterationLog | None = None,
) -> Plan[IterationResult[NearestCenter]]:
    """Run Lloyd's iteration from the centers at `points`.

    A caller that has already made the first `Assignment` gives its `cache_key` and `sums`, which saves a
    pass. Without a `log` the result has no loss, because a step that skips rows cannot measure the inertia.
    """
    start = NearestCenter(context.centers(points), cache_key or new_cache_key())
    return iterate(Lloyd(context, stop.tol, sums, log), ready(start), stop.max_iter)


@dataclass
class Lloyd(Iteration[NearestCenter]):
    """The steps of one run of K-Means."""

    context: MetricContext
    tol: float
    first_sums: Sums | None = None  # of the first assignment, if that has been made
    log: IterationLog | None = None  # with one, each step measures the inertia

    def new_log(self) -> IterationLog:
        return self.log or super().new_log()

    def step(self, model: NearestCenter) -> Plan[UpdateStep[NearestCenter]]:
        sums, inertia = yield from self._assign(model)
        return self._update(model, sums, inertia)

    def _assign(self, model: NearestCenter) -> Plan[tuple[Sums, float]]:
        """Return the sums of the rows that are nearest to each center, and their inertia if it is logged."""
        sums, self.first_sums = self.first_sums, None
        if self.log:
            sums, totals = yield self.assignment(model, Inertia(model.centers))
            return sums, totals.inertia
        if sums is None:
            sums, _ = yield self.assignment(model)
        return sums, UNMEASURED

    def assignment(self, model: NearestCenter, extra: Reduction[Any, Any] | None = None) -> "Assignment":
        """Return the pass that assigns the rows to these centers, and runs `extra` on the labeled rows."""
        return Assignment(model.centers, self.context.summing, model.cache_key, extra)

    def _update(self, model: NearestCenter, sums: Sums, inertia: float) -> UpdateStep[NearestCenter]:
        moved = self._at_means(model, sums)
        return UpdateStep(moved, inertia, self.context.shift(model.points, moved.points), sums.empty)

    def settled(self, step: UpdateStep[NearestCenter], earlier_loss: float) -> bool:
        return step.change <= self.tol * self.context.mean_variance

    def refill(self, before: NearestCenter, after: NearestCenter, empty: Array) -> Plan[NearestCenter | None]:
        """Repeat the step, giving each empty cluster one of the farthest rows, unless that empties another.

        As in scikit-learn, the row leaves its old cluster before the means are taken.
        """
        centers, summing = before.centers, self.context.summing
        farthest = DistinctOutliers(len(centers), partial(unweighted_errors, centers))
        cached, outliers = yield self.assignment(before, farthest)
        sums = Sums(*(part.copy() for part in cached))  # the block cache may own the arrays
        waiting = np.flatnonzero(empty).tolist()
        labels, any_moved = outliers.block.own_labels.copy(), False
        for row, source in enumerate(labels.tolist()):
            if not waiting:
                break
            labels[row] = waiting[0]
            summing.move(sums, outliers.block, Moves(np.array([row]), np.array([source])), labels)
            if sums.weight_sums[source, :, 0].any():
                waiting, any_moved = waiting[1:], True
            else:  # the row was all that its cluster had, so it goes back
                labels[row] = source
                summing.move(sums, outliers.block, Moves(np.array([row]), np.array(waiting[:1])), labels)
        return self._at_means(before, sums) if any_moved else None

    def _at_means(self, model: NearestCenter, sums: Sums) -> NearestCenter:
        points = self.context.best_points(sums, model.points)
        return NearestCenter(self.context.centers(points), model.cache_key)


@dataclass(kw_only=True)
class AcceleratedLloyd(Lloyd):
    """The steps of a run that its effort will stop early.

    Where clusters overlap, centers creep the same way for many steps. So rows are assigned to centers that
    lie further along that way, as in Nesterov's method, and nine steps do the work of about fifty. A step
    still ends at the means of its clusters. Thousands of centers are searched through an inverted index.
    """

    sample: SampledRows
    effort: Effort
    _lead: Array | None = field(default=None, init=False)  # how far beyond the means the next step starts
    _inertia: float | None = field(default=None, init=False)  # estimated from the sample
    _is_approximate: bool = field(default=False, init=False)  # whether the last pass used an index

    def run(
        self, points: Array, max_iter: int, cache_key: Hashable = None
    ) -> Plan[IterationResult[NearestCenter]]:
        """Iterate from the centers at `points` until another pass no longer pays, or for `max_iter` steps."""
        start = NearestCenter(self.context.centers(points), cache_key or new_cache_key())
        return self._finished(iterate(self, ready(start), max_iter, self.effort.min_gain))

    def _finished(self, plan: Plan[IterationResult[NearestCenter]]) -> Plan[IterationResult[NearestCenter]]:
        """Run the plan, and refill the clusters that approximate steps have left without a nearest row.

        The rows are labeled exactly here, and later passes take these labels from the block cache.
        """
        run = yield from plan
        self._lead = None
        for _ in range(MAX_REFILLS if self._is_approximate else 0):
            centers = run.model.centers
            farthest = DistinctOutliers(len(centers) // 64 + 1, partial(unweighted_errors, centers))
            weights, outliers = yield Labeled(run.model, Fused([ClusterWeights(len(centers)), farthest]))
            empty = np.flatnonzero(weights == 0)[: len(outliers.rows)]
            if not len(empty):
                break
            points = centers.points.copy()
            points[empty] = self.context.scaling.allowed(self.context.points_at(outliers.block))[: len(empty)]
            refilled = run.model.labels_key, self.context.centers(points[empty])
            run = replace(run, model=NearestCenter(self.context.centers(points), None, refilled))
        return run

    def assignment(self, model: NearestCenter, extra: Reduction[Any, Any] | None = None) -> "Assignment":
        index = index_for(self.context, model.centers, self.sample.block, self.effort.max_excess)
        self._is_approximate = index is not None
        return replace(super().assignment(model, extra), index=index)

    def step(self, model: NearestCenter) -> Plan[UpdateStep[NearestCenter]]:
        is_first, ahead = self._inertia is None, self._ahead_of(model)
        if is_first:
            self._inertia = estimated_inertia(model.centers, self.sample)
        sums, inertia = yield from self._assign(ahead)
        step, weights = self._update(model, sums, inertia), self.context.summing.weights(sums)
        means, numeric = step.model.points, slice(self.context.scaling.n_numeric)
        # The first update mostly corrects the sample's chance errors, and says nothing of the way ahead.
        if not is_first:
            self._lead = np.empty_like(means[:, numeric])
            for tile in row_tiles(*means.shape):
                update, move = (means[tile, numeric] - own.points[tile, numeric] for own in (ahead, model))
                self._lead[tile] = OVERSHOOT * update + MOMENTUM * move
        # A start beyond the means of clusters that have settled is no gain, so the lesser of the two counts.
        gain = min(self.context.shift(own.points, means, weights) for own in (ahead, model))
        return replace(step, gain=gain / self._inertia if self._inertia else UNMEASURED)

    def refill(self, before: NearestCenter, after: NearestCenter, empty: Array) -> Plan[NearestCenter | None]:
        if self._is_approximate:  # among thousands of clusters, a few empty ones are not worth a pass yet
            return ready(None)
        self._lead = None
        return super().refill(before, after, empty)

    def _ahead_of(self, model: NearestCenter) -> NearestCenter:
        """Return the centers to which the next step assigns the rows."""
        if self._lead is None:
            return model
        points = model.points.copy()
        points[:, : self._lead.shape[1]] += self._lead
        self._lead = None
        return replace(model, centers=self.context.centers(self.context.scaling.allowed(points)))


# The assignment pass, and what it keeps in the block cache.


class BoundaryRows(NamedTuple):
    """The rows of a block that lie nearest to a boundary between clusters, and so may soon change cluster."""

    rows: Block
    margin: float  # the least margin among the rows that were not kept
    origin: Centers  # the centers for which the rows were chosen


class CachedAssignment(NamedTuple):
    """What the assignment of a block leaves in the block cache for the next pass."""

    bounds: Bounds
    sums: Sums
    boundary: BoundaryRows | None  # if given, the bounds are of its rows alone

    @property
    def nbytes(self) -> int:
        rows = self.boundary.rows.nbytes if self.boundary else 0
        return rows + self.sums.nbytes + self.bounds.nbytes


Partial = tuple[Sums | LabeledRows, Any]


@dataclass(frozen=True)
class Assignment(Reduction[Partial, tuple[Sums, Any]]):
    """Assigns each row to its nearest center, and returns each cluster's sums and the result of `extra`.

    `extra` is another reduction, which gets the labeled rows. The sums are valid only until the next pass,
    which updates them in place. With an `index` of the centers, the assignment is approximate.
    """

    centers: Centers
    summing: Summing
    cache_key: Hashable
    extra: Reduction[Any, Any] | None = None
    index: InvertedIndex | None = None

    def map(self, block: Block) -> Partial:
        if self.index or self._sums.keeps_rows(block.nbytes):
            return self._without_cached_sums(block)
        cached = self._advance(block, _take(block.cache, self.cache_key, self.centers, needs_all_rows=True))
        extra_partial = self.extra and self.extra.map(block.labeled(cached.bounds.labels))
        if not block.cache.resident:
            cached = self._near_boundary(block, cached)
        block.cache.put(self.cache_key, cached, cached.nbytes)
        return cached.sums, extra_partial

    @property
    def n_caching_parts(self) -> int:
        return 1

    def map_cached(self, cache: BlockCache) -> Partial | None:
        """Assign only the cached boundary rows, or return None if any other row may have moved."""
        if self.extra or self.index:
            return None
        cached = _take(cache, self.cache_key, self.centers, needs_all_rows=False)
        if cached is None or cached.boundary is None:
            return None
        _, margin_loss, unit_ratio = self.centers.drift_since(cached.boundary.origin)
        if not float(margin_loss.max()) < cached.boundary.margin * unit_ratio * (1 - 2**-20):
            return None
        cached = self._advance(cached.boundary.rows, cached)
        cache.put(self.cache_key, cached, cached.nbytes)
        return cached.sums, None

    def combine(self, first: Partial, second: Partial) -> Partial:
        return self._sums.combine(first[0], second[0]), self.extra and self.extra.combine(first[1], second[1])

    @property
    def partial_bytes(self) -> int:
        return self._sums.partial_bytes

    def add(self, total: Partial | None, partial: Partial) -> Partial:
        sums, extra = total or (None, None)
        return self._sums.add(sums, partial[0]), self.extra and self.extra.add(extra, partial[1])

    def finish(self, partial: Partial) -> tuple[Sums, Any]:
        return self._sums.finish(partial[0]), self.extra and self.extra.finish(partial[1])

    @property
    def _sums(self) -> ClusterSums:
        return ClusterSums(self.summing, len(self.centers))

    def _without_cached_sums(self, block: Block) -> Partial:
        """Label and sum a block whose sums are not cached."""
        labels = self.index.labels(block) if self.index else self._exact_labels(block)
        return self._sums.map(block := block.labeled(labels)), self.extra and self.extra.map(block)

    def _exact_labels(self, block: Block) -> Array:
        """Label a block. Its bounds keep the centers in memory, so they are cached only for many rows."""
        earlier = block.cache.take((self.cache_key, "bounds"))
        is_valid = earlier is not None and len(earlier.centers) == len(self.centers)
        bounds, _ = self.centers.assign(block, earlier if is_valid else None)
        n_shares = len(self.summing.scaling.share_weights)
        if block.cache.resident and block.categorical.size >= BOUNDED_ROWS * n_shares:
            block.cache.put((self.cache_key, "bounds"), bounds, bounds.nbytes)
        return bounds.labels.copy()

    def _advance(self, rows: Block, cached: CachedAssignment | None) -> CachedAssignment:
        """Bring the labels and sums up to date. Hamerly's bounds skip the rows that cannot have moved."""
        sums = cached.sums if cached else self.summing.zeros(len(self.centers))
        taken = rows.values.nbytes + sums.nbytes + BOUND_BYTES * len(rows)
        room = rows.cache.budget - taken if rows.cache.resident else 0
        bounds, moves = self.centers.assign(
            rows, cached.bounds if cached else self.centers.no_bounds(rows, room)
        )
        self.summing.move(sums, rows, moves, bounds.labels)
        return CachedAssignment(bounds, sums, cached.boundary if cached else None)

    def _near_boundary(self, block: Block, cached: CachedAssignment) -> CachedAssignment:
        """Keep as many rows as the cache has room for, choosing those of the least margin."""
        labels, margins = cached.bounds.labels, cached.bounds.margins
        row_bytes = block.nbytes // len(block) + BOUND_BYTES
        count = max(block.cache.budget - cached.sums.nbytes, 0) // row_bytes
        margin = float(np.partition(margins, count)[count]) if count < len(margins) else np.inf
        near = np.flatnonzero(margins < margin)
        boundary = BoundaryRows(block.take(near), margin, self.centers)
        return CachedAssignment(Bounds(self.centers, labels[near], margins[near]), cached.sums, boundary)


def _take(
    cache: BlockCache, cache_key: Hashable, centers: Centers, needs_all_rows: bool
) -> CachedAssignment | None:
    """Take an earlier assignment from the cache, if it covers what is needed: all rows, or boundary rows."""
    cached: CachedAssignment | None = cache.take(cache_key)
    if (
        cached is None
        or len(cached.bounds.centers) != len(centers)
        or needs_all_rows != (cached.boundary is None)
    ):
        return None
    return cached


# The objective.


def estimated_inertia(centers: Centers, sample: SampledRows) -> float:
    """Return the inertia of all rows, as the first rows of a sample suggest it."""
    rows = reweighted(sample, ESTIMATING_ROWS).block
    return float(weighted_errors(centers, rows.labeled(centers.labels(rows))).sum())


class InertiaTotals(NamedTuple):
    """The inertia of a partition, and the size of each cluster."""

    inertia: float
    sizes: Array  # in rows


@dataclass(frozen=True)
class Inertia(Reduction[tuple[int, Array], InertiaTotals]):
    """Sums the weighted errors of labeled rows exactly, and counts the rows of each cluster."""

    model: ErrorModel

    def map(self, block: Block) -> tuple[int, Array]:
        sizes = np.bincount(block.own_labels + 1, minlength=len(self.model) + 1)[1:]
        return exact_sum(weighted_errors(self.model, block)), sizes

    def combine(self, first: tuple[int, Array], second: tuple[int, Array]) -> tuple[int, Array]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[int, Array]) -> InertiaTotals:
        return InertiaTotals(as_float(partial[0]), partial[1])
