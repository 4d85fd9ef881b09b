"""The state of incremental K-Means, centres and their weights, and a sweep of rows over it."""

from dataclasses import dataclass
from decimal import Context, Decimal
from functools import cache
from typing import Self

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.sums import Summing, Sums
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.distances import Targets
from dclust.kernels.incremental import Hints, Moving, price_categories, visit_in_order, visit_nearest_first

FEWEST_SCREENED = 32  # rows: fewer are measured against every centre sooner than a screen is made
SHORTEST_RUN, LONGEST_RUN = 2**9, 2**14


@dataclass(frozen=True)
class Clusters:
    """Weights are `masses / boost`: to let old rows fade, new ones are given ever more weight."""

    centres: Centres
    masses: Array  # centres x (1 + columns): of a cluster's rows, then of those that have each column
    boost: float = 1.0

    @classmethod
    def weighing(cls, centres: Centres, weights: Array | float) -> Self:
        return cls(centres, np.ones((len(centres), 1 + centres.space.n_columns)) * np.c_[weights])

    @classmethod
    def of_sums(cls, geometry: Geometry, sums: Sums, earlier: Array) -> Self:
        """Where a cluster's rows say nothing, its centre stays as it was."""
        return cls(geometry.centres(geometry.best_points(sums, earlier)), _masses(geometry.summing, sums))

    @property
    def weights(self) -> Array:
        return np.asarray(self.masses[:, 0] / self.boost)

    def swept(
        self, rows: Block, labels: Array, half_life: float | None = None, run: int = SHORTEST_RUN
    ) -> "Clusters":
        """After the rows in their order. `labels`, -1 for a row that is in no cluster yet, are updated.

        Each run of rows is first screened against the centres as they stand. That only saves work.
        """
        moving, boost, first, centres = self._moving(), self.boost, 0, self.centres
        while first < len(rows):
            part = slice(first, first + run)
            piece = rows.take(part)
            hints = _hints(centres, piece)
            boost, failed = visit_in_order(
                *piece.arrays, labels[part], moving, hints, boost, growth(half_life)
            )
            centres, first = self._centres_of(moving), first + run
            run = min(2 * run, LONGEST_RUN) if 8 * failed < run else max(run // 2, SHORTEST_RUN)
        return Clusters(centres, moving.masses, boost)

    def swept_nearest_first(self, rows: Block, labels: Array) -> "Clusters":
        """Quadratic in the rows, each of which must have a value and a weight."""
        moving = self._moving()
        visit_nearest_first(*rows.arrays, labels, moving, np.empty(len(rows), np.int64), np.empty(len(rows)))
        return Clusters(self._centres_of(moving), moving.masses)

    def _moving(self) -> Moving:
        space, points = self.centres.space, self.centres.points
        numbers, shares = points[:, : space.n_numeric].copy(), points[:, space.n_numeric :].copy()
        targets = Targets(numbers, frozen(space.factors), np.empty(shares.shape[::-1]), frozen(space.offsets))
        edges = np.append(space.offsets, shares.shape[1])
        moving = Moving(targets, shares, frozen(space.share_weights), edges, self.masses.copy())
        price_categories(moving)
        return moving

    def _centres_of(self, moving: Moving) -> Centres:
        return Centres(self.centres.space, np.hstack([moving.targets.numbers, moving.shares]))


@cache
def growth(half_life: float | None) -> float:
    """In decimal arithmetic, because the last bit of a float's power differs between systems."""
    exact = Context(prec=40)
    return 1.0 if half_life is None else float(exact.power(2, exact.divide(1, Decimal(float(half_life)))))


def _hints(centres: Centres, rows: Block) -> Hints:
    if len(rows) < FEWEST_SCREENED:
        labels, gaps, zoom = rows.has_values().astype(np.int32) - 1, np.zeros(len(rows), np.float32), 1.0
    else:
        (_, labels, gaps, _), zoom = centres.assign(rows, None)[0], centres.frame.zoom
    width, count = centres.space.n_numeric, len(centres)
    numbers, shares = frozen(centres.points[:, :width]), frozen(centres.points[:, width:])
    return Hints(labels, gaps, zoom, numbers, shares, np.zeros(count), np.empty((count, 0), np.int32))


def _masses(summing: Summing, sums: Sums) -> Array:
    space, gap_slots = summing.space, summing.grid.gap_slots
    total, absent, categories = np.split(sums.masses, [1, 1 + gap_slots], axis=2)
    numeric = total - absent if gap_slots else total.repeat(space.n_numeric, axis=2)
    categorical = space.by_column(np.add, categories)[:, :, space.offsets]
    limbs = np.concatenate([total, numeric, categorical], axis=2).transpose(0, 2, 1)
    return summing.weights(sums._replace(masses=limbs.reshape(-1, limbs.shape[2], 1))).reshape(len(limbs), -1)
