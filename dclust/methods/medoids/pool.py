"""Rows in memory among which medoids are sought. A medoid is a position in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dclust.data.proximity.measure import Measure, values_of
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.engine.randomness import Draws, content_hashes
from dclust.engine.sampling import Sample, reweighted
from dclust.engine.table import Table
from dclust.methods.kmeans.sample import pair_work
from dclust.methods.medoids.model import Medoids, Nearest

KEPT_ROWS = 2048  # up to so many, all distances are kept: 32 MiB
VALUES_AT_ONCE = 2**19
LEAST_COMPLETE = 0.1  # where complete rows have less of the weight, rows with gaps may be medoids too


@dataclass(frozen=True)
class Problem:
    measure: Measure
    fill: Array  # for the gaps of a medoid, which would otherwise be near to every row
    count: int

    def filled(self, rows: Block) -> Array:
        values = values_of(rows)
        return np.where(np.isnan(values), self.fill[:, None], values)

    def targets(self, rows: Block) -> Array:
        return self.measure.prepared(self.filled(rows))

    def model(self, rows: Block) -> Medoids:
        return Medoids(self.targets(rows).T, self.measure)


class Pool:
    """Each distinct row once, in the input's order and with the weight of its copies."""

    def __init__(self, problem: Problem, rows: Block, numbers: Array) -> None:
        """`numbers` are the rows' places in the input."""
        order = np.argsort(numbers, kind="stable")
        order = order[problem.measure.measurable(rows)[order]]
        hashes = content_hashes(rows)[order]
        self._hashes, first, copy_of = np.unique(hashes, return_index=True, return_inverse=True)
        by_place = np.argsort(first)
        self._position_of_hash = np.argsort(by_place)
        self.problem, self.numbers = problem, numbers[order[first[by_place]]]
        self.weights = np.bincount(copy_of, rows.row_weights[order])[by_place]
        self.rows = replace(rows.take(order[first[by_place]]).weighted(self.weights), start=0)
        self.values = problem.measure.prepared(values_of(self.rows))
        self._kept = None
        if len(self) <= KEPT_ROWS:
            self._kept = self.for_each(np.arange(len(self)), lambda some: self._measured(some, self.values))

    def __len__(self) -> int:
        return len(self.rows)

    def positions_of(self, rows: Block) -> Array:
        return np.asarray(self._position_of_hash[np.searchsorted(self._hashes, content_hashes(rows))])

    def sample(self, size: int, seed: int, purpose: str) -> Self:
        drawn = reweighted(Sample(size + 1, seed, len(self), purpose).map(self.rows), size)
        return type(self)(self.problem, drawn.block, self.numbers[drawn.rows])

    def distances(self, positions: Array, among: Array | None = None) -> Array:
        """From these rows as medoids, to all rows or to some."""
        if self._kept is not None:
            return np.asarray(
                self._kept[positions] if among is None else self._kept[np.ix_(positions, among)]
            )
        return self._measured(positions, self.values if among is None else self.values.take(among, axis=1))

    def _measured(self, positions: Array, values: Array) -> Array:
        return self.problem.measure.between(self.problem.targets(self.rows.take(positions)), values)

    def for_each(
        self, positions: Array, function: Callable[[Array], Array], n_rows: int | None = None
    ) -> Array:
        """A function of a few positions at a time, each against `n_rows` rows, on threads if that pays."""
        n_rows = len(self) if n_rows is None else n_rows
        step = max(VALUES_AT_ONCE // n_rows, 16)
        if len(positions) <= step:
            return function(positions)

        def of_block(block: Block) -> Array:
            own = positions[block.start : block.start + len(block)]
            return np.concatenate([function(own[at : at + step]) for at in range(0, len(own), step)])

        places = Table(np.zeros((len(positions), 1)))
        with Job(places, n_rows * pair_work(len(self.values)), single_pass=True, is_sample=True) as job:
            return job.reduce(Gather(of_block))

    def nearest(self, medoids: Array, among: Array | None = None) -> Nearest:
        if among is None and len(self) * len(medoids) <= VALUES_AT_ONCE:
            return Nearest.of(self.distances(medoids))
        among = np.arange(len(self)) if among is None else among
        parts = np.array_split(among, len(among) * len(medoids) // VALUES_AT_ONCE + 1)
        found = (Nearest.of(self.distances(medoids, part)) for part in parts)
        return Nearest(*map(np.concatenate, zip(*found, strict=True)))

    def loss(self, nearest: Nearest) -> float:
        return float((nearest.first * self.weights).sum())

    def spread(self, count: int, draws: Draws, among: Array) -> Array:
        """Rows drawn one by one, each by its distance from those before, as k-means++ draws them."""
        chosen, chances, nearest = [], self.weights, np.full(len(self), np.inf)
        for _ in range(count):
            chosen.append(among[draws.by_weight(chances[among], 1)[0]])
            nearest = np.minimum(nearest, self.distances(np.array(chosen[-1:]))[0])
            chances = nearest * self.weights
        return np.array(chosen)

    @cached_property
    def candidates(self) -> Array:
        """The complete rows, and the others in regions that have few of those."""
        everything, complete = np.arange(len(self)), is_complete(self.rows)
        if complete.all() or np.count_nonzero(complete) < self.problem.count:
            return everything
        regions = self.nearest(self.spread(2 * self.problem.count, Draws(0, "regions"), everything)).labels
        is_poor = np.bincount(regions, self.weights * (complete - LEAST_COMPLETE)) < 0
        return np.flatnonzero(complete | is_poor[regions])


def is_complete(rows: Block) -> Array:
    complete = np.ones(len(rows), bool)
    for gaps in (np.isnan(rows.numbers), rows.codes < 0):
        complete[np.flatnonzero(gaps) // max(gaps.shape[1], 1)] = False  # NumPy is slow along short rows
    return complete
