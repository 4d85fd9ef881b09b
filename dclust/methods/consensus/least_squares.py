"""Mirkin's ensemble criterion: K-Means on the members' one-hot labels."""

from collections.abc import Iterator

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.engine.randomness import Draws
from dclust.kernels.consensus_search import TOLERANCE, Clusters, approach, least_squares_sweep, ward_gains
from dclust.methods.consensus.atoms import Atoms
from dclust.methods.consensus.classes import ratio
from dclust.methods.consensus.criterion import (
    FEW_ATOMS,
    MOST_CELLS,
    TRIAL_SWEEPS,
    Criterion,
    Searched,
    affordable_sweeps,
    clusters_of,
    final_sweeps,
    trial_sweeps,
)
from dclust.methods.merging import agglomerate
from dclust.methods.numbering import by_first_row

OVER_CLUSTERINGS = 4
OVER_FACTOR = 3
STARTS_FOR_FEW, STARTS_FOR_MANY = 50, 10


class LeastSquares(Criterion):
    def value(self, tally: Array) -> float:
        return float(self._terms(tally).sum())

    def scores(self, tally: Array) -> Array:
        centres = self.centres(tally)
        return np.asarray(2 * centres - self.classes.member_totals(centres**2))

    def centres(self, tally: Array) -> Array:
        """Each class's share of a cluster; of all rows, if its member labels none of the cluster."""
        return ratio(tally, self.classes.member_totals(tally), self.shares[:, None])

    def search(self, atoms: Atoms, n_clusters: int | None, seed: int) -> Searched:
        count = n_clusters or int(np.median(self.classes.counts))
        if count >= len(atoms):
            return Searched(np.arange(len(atoms), dtype=np.int32))
        best, highest = np.empty(0), 0.0
        for labels in self._starts(atoms, count, seed):
            value = self.value(atoms.tally(self._transfer(atoms, labels, trial_sweeps(atoms))))
            if value > highest * (1 + TOLERANCE) or not len(best):
                best, highest = labels, value
        return Searched(self._transfer(atoms, best, final_sweeps(atoms, count)))

    def over_clusterings(self, atoms: Atoms, at_least: int, seed: int) -> Iterator[Array]:
        """Partitions finer than any member's, for merges to start from."""
        wanted = OVER_FACTOR * max(int(self.classes.counts.max()), at_least)
        count = min(max(min(wanted, FEW_ATOMS, MOST_CELLS // len(self.classes)), at_least), len(atoms))
        if count == len(atoms):
            yield np.arange(count, dtype=np.int32)
            return
        for start in range(min(max(affordable_sweeps(atoms, count) // TRIAL_SWEEPS, 1), OVER_CLUSTERINGS)):
            labels = self._plus_plus(atoms, count, Draws(seed, f"over-clustering {start}"))
            yield self._transfer(atoms, labels, trial_sweeps(atoms))

    def _starts(self, atoms: Atoms, count: int, seed: int) -> Iterator[Array]:
        for labels in self.over_clusterings(atoms, count, seed):
            yield self._ward(atoms, labels, count)
        wanted = STARTS_FOR_FEW if len(atoms) <= FEW_ATOMS else STARTS_FOR_MANY
        for start in range(min(affordable_sweeps(atoms, count) // TRIAL_SWEEPS, wanted)):
            yield self._plus_plus(atoms, count, Draws(seed, f"consensus start {start}"))

    def _plus_plus(self, atoms: Atoms, count: int, draws: Draws) -> Array:
        labels, nearest = np.zeros(len(atoms), np.int32), np.full(len(atoms), np.inf)
        gap_costs = frozen(np.maximum(1 - 2 * self.shares + self.chances, 0))
        chances, free, seeds = atoms.weights, atoms.weights.copy(), []
        for cluster in range(count):
            seeds.append(int(draws.by_weight(chances if chances.any() else free, 1)[0]))
            approach(atoms.columns, seeds[-1], gap_costs, cluster, nearest, labels)
            free[seeds[-1]] = 0
            chances = free * nearest
        labels[seeds] = np.arange(count)  # with gaps, a later seed can be as near to one as it is itself
        return labels

    def _transfer(self, atoms: Atoms, labels: Array, sweeps: int) -> Array:
        """Changes the labels in place."""
        gains = np.empty(int(labels.max()) + 1)
        for _ in range(sweeps):
            if not least_squares_sweep(
                atoms.columns, atoms.weights, labels, self._state(atoms, labels), gains
            ):
                break
        return labels

    def _ward(self, atoms: Atoms, labels: Array, count: int) -> Array:
        state, bounds = self._state(atoms, labels), frozen(self.classes.bounds)
        present = len(state.weights)
        if present == count:
            return labels

        def gains_of(cluster: int) -> Array:
            gains = np.empty(present)
            ward_gains(state, bounds, cluster, np.empty(present), gains)
            return gains

        def join(a: int, b: int) -> Array:
            state.h[:, a] += state.h[:, b]
            state.m[:, a] += state.m[:, b]
            state.terms[:, a] = self._terms(state.h[:, a])
            return gains_of(a)

        gains = np.array([gains_of(cluster) for cluster in range(present)])
        return by_first_row(agglomerate(gains, join, lambda a, b, left: left > count)[labels])

    def _state(self, atoms: Atoms, labels: Array) -> Clusters:
        state = clusters_of(atoms, labels, int(labels.max()) + 1)
        state.terms[:] = self._terms(state.h)
        return state

    def _terms(self, tally: Array) -> Array:
        return ratio(self.classes.by_member(tally**2), self.classes.by_member(tally))
