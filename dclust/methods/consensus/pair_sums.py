"""Criteria that sum, over the pairs of rows in a cluster, the members' agreement less a threshold.

Each member that labels both rows, with classes c and d, adds v[c] if c is d, and takes away r[c] + r[d].
These criteria find the number of clusters themselves.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.kernels.consensus_search import TOLERANCE, add_cross_scores, pair_sum_sweep
from dclust.methods.consensus.atoms import Atoms
from dclust.methods.consensus.classes import Classes, ratio
from dclust.methods.consensus.criterion import (
    FEW_ATOMS,
    MOST_CELLS,
    Criterion,
    Searched,
    clusters_of,
    final_sweeps,
    trial_sweeps,
)
from dclust.methods.consensus.least_squares import OVER_FACTOR, LeastSquares
from dclust.methods.merging import agglomerate
from dclust.methods.numbering import by_first_row

USUAL_CAP = 256  # among many atoms, where noise could open a cluster for nearly each


class PairSum(Criterion):
    def __init__(self, classes: Classes, class_weights: Array) -> None:
        super().__init__(classes, class_weights)
        self.v, self.r = (frozen(part * np.ones(len(classes))) for part in self._reward_and_threshold())
        self._scale = 2 * float(np.maximum.reduceat(np.abs(self.r), classes.bounds[:-1]).sum())

    @abstractmethod
    def _reward_and_threshold(self) -> tuple[Array | float, Array | float]: ...

    def value(self, tally: Array) -> float:
        return float((tally * self.scores(tally)).sum())

    def scores(self, tally: Array) -> Array:
        v, r, totals = self.v[:, None], self.r[:, None], self.classes.member_totals
        return np.asarray(v * tally - r * totals(tally) - totals(r * tally))

    def search(self, atoms: Atoms, n_clusters: int | None, seed: int) -> Searched:
        usual = max(USUAL_CAP, OVER_FACTOR * int(self.classes.counts.max()))
        room = min(FEW_ATOMS if len(atoms) <= FEW_ATOMS else usual, MOST_CELLS // len(self.classes))
        room = max(room, n_clusters or 1)
        cap = n_clusters or room
        best, highest, held = np.empty(0), 0.0, False
        for start in self._starts(atoms, room, seed):
            labels = self._polish(atoms, start, room, trial_sweeps(atoms))
            if is_over := int(labels.max()) >= cap:
                labels = self._polish(atoms, self._merge(atoms, labels, cap), cap, trial_sweeps(atoms))
            value = self.value(atoms.tally(labels))
            if value > highest + TOLERANCE * abs(highest) or not len(best):
                best, highest, held = labels, value, is_over
        best = self._polish(atoms, best, cap, final_sweeps(atoms, int(best.max()) + 1))
        held |= int(best.max()) + 1 == room < len(atoms)
        return Searched(best, cap if held else None)

    def _starts(self, atoms: Atoms, room: int, seed: int) -> Iterator[Array]:
        is_few = len(atoms) <= min(room, FEW_ATOMS)
        if is_few:
            yield self._merge(atoms, np.arange(len(atoms), dtype=np.int32), room)
        yield from LeastSquares(self.classes, self.class_weights).over_clusterings(atoms, 1, seed)

    def _polish(self, atoms: Atoms, labels: Array, cap: int, sweeps: int) -> Array:
        """Transfers and merges in turn, until neither acts."""
        for sweep in range(sweeps):
            count = int(labels.max()) + 1
            moves = self._sweep(atoms, labels, count, max(min(cap, 2 * count + 16), count))
            labels = by_first_row(labels)
            # Noise can keep a few atoms moving for long, so merges do not wait for the very last.
            if not moves or sweep % 4 == 3:
                labels = self._merge(atoms, labels, len(atoms))
                if not moves and labels.max() + 1 == count:
                    break
        return labels

    def _sweep(self, atoms: Atoms, labels: Array, count: int, capacity: int) -> int:
        state = clusters_of(atoms, labels, capacity)
        state.terms[:] = self.classes.by_member(self.r[:, None] * state.h)
        rows = atoms.columns, atoms.weights, labels
        return pair_sum_sweep(*rows, state, self.v, self.r, self._scale, count, np.empty(capacity))

    def _merge(self, atoms: Atoms, labels: Array, cap: int) -> Array:
        """While that gains; and at a loss, while there are more clusters than the cap."""
        weights, scores = np.bincount(labels, atoms.weights), frozen(self.scores(atoms.tally(labels)))
        crossed = np.zeros((len(weights), len(weights)))
        add_cross_scores(atoms.columns, atoms.weights, frozen(labels), scores, crossed)
        gains = crossed + crossed.T

        def join(a: int, b: int) -> Array:
            weights[a] += weights[b]
            return np.asarray(gains[a] + gains[b])

        def wanted(a: int, b: int, count: int) -> bool:
            return bool(count > cap or gains[a, b] > TOLERANCE * self._scale * weights[a] * weights[b])

        return by_first_row(agglomerate(gains, join, wanted)[labels])


class Combined(PairSum):
    """Mirkin's combined consensus: a shared class counts by the inverse of its size."""

    def _reward_and_threshold(self) -> tuple[Array, Array]:
        return ratio(np.ones(1), self.class_weights), ratio(np.ones(1), 2 * self.member_weights)


class Concordant(PairSum):
    """The median partition: a pair gains if over half of the members join it."""

    def _reward_and_threshold(self) -> tuple[float, float]:
        return 1, 1 / 4


class SquaredIndependence(PairSum):
    """The threshold is the mean agreement of all pairs."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.chances / 2


class Jordan(PairSum):
    """The threshold is the mean agreement of the two rows with all others."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.shares / 2


class Belson(PairSum):
    """Agreement is centred by row and by column."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.shares - self.chances / 2
