"""This module searches a sample that has only categories, in a tenth of the time that breathing takes.

It is Fränti's random swap (2018) with a guided choice: move the center that is missed least to a row that is
badly served, let the modes settle, and keep the result if it is better. The modes settle by the moves of
`breathing.swap_modes`, in one compiled loop.
"""

from typing import NamedTuple

import numpy as np

from dclust.data.centers import MetricContext
from dclust.engine.block import Array, Block, frozen
from dclust.engine.sampling import RNG
from dclust.kernels.modes import Categories, Scratch, descend

MAX_CLUSTERS = 64  # a sweep takes K^2 steps for each row
MAX_CATEGORIES = 4096  # of all columns together, so that codes and costs fit in 16 bits
ROUGH_SWEEPS, MAX_SWEEPS = 3, 100  # over all centers: to judge a move, and for the result
CANDIDATES = 6  # rows that are drawn for a new center, of which the one that saves most is taken
MAX_FAILURES = 6  # moves in a row that save little, after which the search ends
MIN_GAIN = 2e-3  # the fraction of the error that is not little


def can_search_modes(context: MetricContext, n_clusters: int) -> bool:
    """Tell whether all columns are categories that count alike, and they and the clusters are few enough."""
    scaling = context.scaling
    is_small = 1 < n_clusters <= MAX_CLUSTERS and len(scaling.share_weights) <= MAX_CATEGORIES
    return context.modal and not scaling.n_numeric and is_small and not np.ptp(scaling.share_weights)


class _Solution(NamedTuple):
    modes: Array  # centers x columns
    costs: Array  # centers x rows
    error: float


class ModeSearch:
    """Finds good modes for weighted rows in memory."""

    def __init__(self, context: MetricContext, rows: Block) -> None:
        self.context, codes, scaling = context, rows.categorical, context.scaling
        counts = np.array(scaling.category_counts)
        bins = (np.where(codes < 0, counts, codes) + scaling.offsets).astype(np.uint16)
        self.rows = Categories(
            frozen(codes.T, np.int16), bins, scaling.offsets, counts, frozen(rows.row_weights)
        )
        self.scratch = Scratch(
            np.empty(len(rows), np.int16),
            np.empty(len(rows), np.int16),
            np.empty(len(rows), np.uint32),
            np.empty((2, len(scaling.share_weights))),
            np.empty(len(counts), np.int64),
        )
        commonest = np.array([shares.argmax() for shares in context.profile.shares])
        self.as_modes = np.where(codes < 0, commonest, codes)  # each row as a center

    def solve(self, n_clusters: int, rng: RNG) -> Array:
        """Return good centers, as points."""
        modes = self.as_modes[rng.by_weight(self.rows.weights, 1)]
        least = self._costs(modes)[0]
        while len(modes) < n_clusters:  # greedy k-means++
            new, least = self._new_center(least, rng)
            modes = np.vstack([modes, new])
        best, failures = self._settled(modes, 2 * ROUGH_SWEEPS), 0
        while failures < MAX_FAILURES and best.error:
            modes, moved = best.modes.copy(), self._by_utility(best)[failures % 2]
            modes[moved] = self._new_center(best.costs.min(axis=0), rng)[0]
            tried = self._settled(modes, ROUGH_SWEEPS)
            failures = 0 if tried.error < best.error * (1 - MIN_GAIN) else failures + 1
            best = min(best, tried, key=lambda solution: solution.error)
        codes = frozen(self._settled(best.modes, MAX_SWEEPS).modes, np.int32)
        return self.context.points_at(Block(0, np.empty((n_clusters, 0)), codes))

    def _settled(self, modes: Array, max_sweeps: int) -> _Solution:
        modes, costs = modes.astype(np.int64), np.empty((len(modes), len(self.as_modes)), np.int16)
        descend(self.rows, modes, costs, self.scratch, max_sweeps)
        return _Solution(modes, costs, float((costs.min(axis=0) * self.rows.weights).sum()))

    def _costs(self, modes: Array) -> Array:
        return self._settled(modes, 0).costs

    def _new_center(self, least: Array, rng: RNG) -> tuple[Array, Array]:
        """Return a row that is badly served as a center, and each row's least cost once that is added."""
        candidates = self.as_modes[rng.by_weight(least * self.rows.weights * least, CANDIDATES)]
        outcomes = np.minimum(self._costs(candidates), least)
        best = (outcomes * self.rows.weights).sum(axis=1).argmin()
        return candidates[best], outcomes[best]

    def _by_utility(self, solution: _Solution) -> Array:
        """Return the centers in the order of how much the error would rise without them."""
        least = solution.costs.min(axis=0)
        is_nearest = solution.costs == least
        second = np.where(is_nearest, np.int16(MAX_CATEGORIES), solution.costs).min(axis=0)
        margins = (second - least) * self.rows.weights * (is_nearest.sum(axis=0) == 1)
        return np.argsort((is_nearest * margins).sum(axis=1), kind="stable")
