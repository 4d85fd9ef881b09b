"""Lloyd's iteration assigns each row to its nearest center, and moves each center to the mean of its rows."""

import uuid
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dclust.data.centers import Bounds, Centers, MetricContext, Summing, Sums
from dclust.data.scaling import LARGE
from dclust.engine.block import Array, Block
from dclust.engine.cache import BlockCache
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.reduction import Plan, Reduction
from dclust.engine.sampling import SampledRows, TopK, content_hashes
from dclust.kernels.assign import Moves

# The assignment step as a reduction, and what it keeps on the shelf to make the next one cheap.
#
# A block that stays in memory keeps a label and a bound for each row. Any other block keeps only its rows
# nearest a boundary, and holds the rest as sums until the centers drift past their margin (Jin, Goswami and
# Agrawal's FEKM). Either way the sums are those of a full assignment.


BOUND_BYTES = 8
BOUNDED_ROWS = 2  # for each category, from which a block that keeps no sums still keeps bounds


def new_cache_key() -> str:
    """A place on the shelf for one run. What is kept there holds only in that run's geometry."""
    return uuid.uuid4().hex


class Boundary(NamedTuple):
    rows: Block
    margin: float  # the least gap among the rows that were let go
    origin: Centers  # at that time


class Kept(NamedTuple):
    bounds: Bounds
    sums: Sums
    boundary: Boundary | None  # if given, the bounds are of its rows alone

    @property
    def nbytes(self) -> int:
        rows = sum(array.nbytes for array in self.boundary.rows.arrays) if self.boundary else 0
        return rows + self.sums.nbytes + self.bounds.nbytes


class Unsummed(NamedTuple):
    """Labeled rows that take less room than their sums would, which have a slot for every category."""

    blocks: tuple[Block, ...]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for block in self.blocks for array in (*block.arrays, block.own_labels))


Partial = tuple[Sums | Unsummed, Any]


@dataclass(frozen=True)
class Assignment(Reduction[Partial, tuple[Sums, Any]]):
    """Each cluster's sums, valid until the next pass; and the result of a rider on the labeled rows."""

    centers: Centers
    summing: Summing
    slot: Hashable
    extra: Reduction[Any, Any] | None = None

    def map(self, block: Block) -> Partial:
        if self._is_smaller_than_sums(sum(array.nbytes for array in block.arrays)):
            return self._unsummed(block)
        kept = self._advance(block, _take(block.cache, self.slot, self.centers, whole=True))
        ridden = self.extra and self.extra.map(block.labeled(kept.bounds.labels))
        if not block.cache.resident:
            kept = self._near_boundary(block, kept)
        block.cache.put(self.slot, kept, kept.nbytes)
        return kept.sums, ridden

    @property
    def n_caching_parts(self) -> int:
        return 1

    def map_cached(self, cache: BlockCache) -> Partial | None:
        kept = None if self.extra else _take(cache, self.slot, self.centers, whole=False)
        if kept is None or kept.boundary is None:
            return None
        _, closing, rezoom = self.centers.drift_since(kept.boundary.origin)
        if not float(closing.max()) < kept.boundary.margin * rezoom * (1 - 2**-20):
            return None
        kept = self._advance(kept.boundary.rows, kept)
        cache.put(self.slot, kept, kept.nbytes)
        return kept.sums, None

    def combine(self, first: Partial, second: Partial) -> Partial:
        return self._merged(first[0], second[0]), self.extra and self.extra.combine(first[1], second[1])

    def finish(self, partial: Partial) -> tuple[Sums, Any]:
        return self._summed(partial[0]), self.extra and self.extra.finish(partial[1])

    def _unsummed(self, block: Block) -> Partial:
        """Bounds would keep the last centers alive, which pays only where rows far outnumber categories."""
        earlier = block.cache.take((self.slot, "bounds"))
        is_valid = earlier is not None and len(earlier.centers) == len(self.centers)
        bounds, _ = self.centers.assign(block, earlier if is_valid else None)
        if block.cache.resident and block.categorical.size > BOUNDED_ROWS * len(
            self.summing.scaling.share_weights
        ):
            block.cache.put((self.slot, "bounds"), bounds, bounds.nbytes)
        rows = Block(block.start, *block.arrays, bounds.labels.copy())
        return Unsummed((rows,)), self.extra and self.extra.map(block.labeled(rows.own_labels))

    def _is_smaller_than_sums(self, nbytes: int) -> bool:
        return self.summing.category_bytes(len(self.centers)) > max(nbytes, 8 * LARGE)

    def _merged(self, first: Sums | Unsummed, second: Sums | Unsummed) -> Sums | Unsummed:
        if isinstance(first, Unsummed) and isinstance(second, Unsummed):
            both = Unsummed(first.blocks + second.blocks)
            return both if self._is_smaller_than_sums(both.nbytes) else self._summed(both)
        return self._summed(first).plus(self._summed(second))

    def _summed(self, partial: Sums | Unsummed) -> Sums:
        if isinstance(partial, Sums):
            return partial
        sums = self.summing.zeros(len(self.centers))
        for block in partial.blocks:
            self.summing.add(sums, block)
        return sums

    def _advance(self, rows: Block, kept: Kept | None) -> Kept:
        sums = kept.sums if kept else self.summing.zeros(len(self.centers))
        taken = rows.numeric.nbytes + sums.nbytes + BOUND_BYTES * len(rows)
        room = rows.cache.budget - taken if rows.cache.resident else 0
        bounds, moves = self.centers.assign(rows, kept.bounds if kept else self.centers.no_bounds(rows, room))
        self.summing.move(sums, rows, moves, bounds.labels)
        return Kept(bounds, sums, kept.boundary if kept else None)

    def _near_boundary(self, block: Block, kept: Kept) -> Kept:
        _, labels, gaps, _ = kept.bounds
        row_bytes = sum(array.nbytes for array in block.arrays) // len(block) + BOUND_BYTES
        count = max(block.cache.budget - kept.sums.nbytes, 0) // row_bytes
        margin = float(np.partition(gaps, count)[count]) if count < len(gaps) else np.inf
        near = np.flatnonzero(gaps < margin)
        boundary = Boundary(block.take(near), margin, self.centers)
        return Kept(Bounds(self.centers, labels[near], gaps[near]), kept.sums, boundary)


@dataclass(frozen=True)
class NearestCenter:
    """Labels a block, using up the bounds that an assignment left in a slot."""

    centers: Centers
    slot: Hashable = None

    def __call__(self, block: Block) -> Array:
        kept = _take(block.cache, self.slot, self.centers, whole=True)
        return self.centers.assign(block, kept.bounds if kept else None)[0].labels


def _take(cache: BlockCache, slot: Hashable, centers: Centers, whole: bool) -> Kept | None:
    kept: Kept | None = cache.take(slot)
    if kept is None or len(kept.bounds.centers) != len(centers) or whole != (kept.boundary is None):
        return None
    return kept


# Reductions over the distances from labeled rows to their centers.


class InertiaTotals(NamedTuple):
    inertia: float
    sizes: Array  # in rows


@dataclass(frozen=True)
class Inertia(Reduction[tuple[int, Array], InertiaTotals]):
    centers: Centers

    def map(self, block: Block) -> tuple[int, Array]:
        sizes = np.bincount(block.own_labels + 1, minlength=len(self.centers) + 1)[1:]
        return exact_sum(weighted_errors(self.centers, block)), sizes

    def combine(self, first: tuple[int, Array], second: tuple[int, Array]) -> tuple[int, Array]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[int, Array]) -> InertiaTotals:
        return InertiaTotals(as_float(partial[0]), partial[1])


@dataclass(frozen=True)
class Costliest(TopK[SampledRows]):
    """The rows that add most to the inertia."""

    centers: Centers

    def score(self, block: Block) -> Array:
        return weighted_errors(self.centers, block)

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial


@dataclass(frozen=True)
class Farthest(Costliest):
    """The rows farthest from their centers, of those with a weight. Of equal rows, only the first."""

    def score(self, block: Block) -> Array:
        return np.asarray(self.centers.to_own(block) * (block.row_weights > 0))

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> SampledRows:
        wider = self.count
        while True:
            picked = TopK.best(replace(self, count=wider), block, positions, numbers, scores)
            first = np.sort(np.unique(content_hashes(picked.block), return_index=True)[1])[: self.count]
            if len(first) == self.count or wider >= len(scores):
                return SampledRows(picked.block.take(first), picked.rows[first], picked.scores[first])
            wider *= 8


def weighted_errors(centers: Centers, block: Block) -> Array:
    errors = centers.to_own(block)
    return errors * block.weights if len(block.weights) else errors


# Lloyd's iteration.


class StoppingRule(NamedTuple):
    max_iter: int
    tol: float  # of the centers' total squared shift, in mean variances of a column


class LloydResult(NamedTuple):
    points: Array
    n_iter: int


def lloyd(
    context: MetricContext, points: Array, stop: StoppingRule, slot: Hashable, sums: Sums | None = None
) -> Plan[LloydResult]:
    """`sums` are those of the first assignment, if the caller has made it."""
    iterations, settled = 0, False
    while iterations < stop.max_iter and not settled:
        centers = context.centers(points)
        if sums is None:
            sums, _ = yield Assignment(centers, context.summing, slot)
        refilled = (yield from _refill(context, centers, slot)) if sums.empty.any() else None
        points, sums = context.best_points(refilled or sums, points), None
        settled = (
            refilled is None and context.shift(centers.points, points) <= stop.tol * context.mean_variance
        )
        iterations, refilled = iterations + 1, None
    return LloydResult(points, iterations)


def _refill(context: MetricContext, centers: Centers, slot: Hashable) -> Plan[Sums | None]:
    """Give each empty cluster one of the farthest rows, unless that empties another. None if none can go."""
    shared, far = yield Assignment(centers, context.summing, slot, Farthest(len(centers), centers))
    sums = Sums(shared.values.copy(), shared.masses.copy())
    waiting = np.flatnonzero(sums.empty).tolist()
    labels, any_moved = far.block.own_labels.copy(), False
    for row, source in enumerate(labels.tolist()):
        if not waiting:
            break
        labels[row] = waiting[0]
        context.summing.move(sums, far.block, Moves(np.array([row]), np.array([source])), labels)
        if sums.masses[source, :, 0].any():
            waiting, any_moved = waiting[1:], True
        else:
            labels[row] = source
            context.summing.move(sums, far.block, Moves(np.array([row]), np.array(waiting[:1])), labels)
    return sums if any_moved else None
