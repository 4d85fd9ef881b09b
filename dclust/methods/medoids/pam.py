"""Kaufman and Rousseeuw's Partitioning Around Medoids, and Mirkin's alternation, on rows in memory."""

from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.methods.medoids.exchanges import TIE, best_exchanges, exchange_sums, winner
from dclust.methods.medoids.model import by_cluster
from dclust.methods.medoids.pool import Pool

FIRST_LOOK = 32


class Solution(NamedTuple):
    medoids: Array
    n_iter: int


class Swapping:
    """Medoids, and each row's two nearest, kept up through exchanges."""

    def __init__(self, pool: Pool, medoids: Array) -> None:
        self.pool, self.medoids, self.nearest = pool, medoids.copy(), pool.nearest(medoids)

    @property
    def loss(self) -> float:
        return self.pool.loss(self.nearest)

    def exchanges(self, candidates: Array) -> Array:
        """As `best_exchanges` gives them."""
        if not (loss := self.loss) or not len(candidates):
            return np.zeros((len(candidates), 2))
        pool, shares, count = self.pool, self.pool.weights / loss, len(self.medoids)
        return pool.for_each(
            candidates,
            lambda some: best_exchanges(exchange_sums(pool.distances(some), self.nearest, shares, count)),
        )

    def exchange(self, incoming: int, cluster: int) -> None:
        to_both = self.pool.distances(np.array([self.medoids[cluster], incoming]))
        self.medoids[cluster] = incoming
        touched = np.flatnonzero(to_both.min(axis=0) <= self.nearest.second)
        for kept, new in zip(self.nearest, self.pool.nearest(self.medoids, touched), strict=True):
            kept[touched] = new


def pam(pool: Pool, max_iter: int) -> Solution:
    state, sweeps = Swapping(pool, build(pool)), 0
    while sweeps < max_iter:
        sweeps += 1
        if (best := winner(state.exchanges(pool.candidates))) is None:
            break
        state.exchange(pool.candidates[best[0]], best[1])
    return Solution(state.medoids, sweeps)


def alternation(pool: Pool, max_iter: int) -> Solution:
    medoids, rounds, settled = build(pool), 0, False
    while rounds < max_iter and not settled:
        earlier, rounds = medoids.copy(), rounds + 1
        for cluster, members in by_cluster(pool.nearest(medoids).labels):
            tried = np.append(medoids[cluster], np.intersect1d(members, pool.candidates))
            medoids[cluster] = _most_central(pool, tried, members)
        settled = np.array_equal(medoids, earlier)
    return Solution(medoids, rounds)


def build(pool: Pool) -> Array:
    """The most central row, then always the one that saves most. With too few rows, medoids repeat."""
    chosen = [_most_central(pool, pool.candidates, np.arange(len(pool)))]
    nearest, bounds = np.full(len(pool), np.inf), np.full(len(pool.candidates), np.inf)

    def savings(some: Array) -> Array:
        return np.asarray((np.maximum(nearest - pool.distances(some), 0) * pool.weights).sum(axis=1))

    while len(chosen) < pool.problem.count:
        np.minimum(nearest, pool.distances(np.array(chosen[-1:]))[0], out=nearest)
        # Savings only fall, so a row whose old one is below the best new one need not be measured again.
        order, looked, best = np.argsort(-bounds, kind="stable"), 0, 0.0
        while looked < len(order) and 0 < bounds[order[looked]] >= best * (1 - TIE):
            batch = order[looked : 2 * looked + FIRST_LOOK]
            bounds[batch] = pool.for_each(pool.candidates[batch], savings)
            looked, best = looked + len(batch), max(best, bounds[batch].max())
        chosen.append(pool.candidates[(bounds >= best * (1 - TIE)).argmax()] if best else chosen[0])
    return np.array(chosen)


def totals(pool: Pool, positions: Array, members: Array, weights: Array) -> Array:
    """The weighted sum of the members' distances to each of these rows."""
    among = None if np.array_equal(members, np.arange(len(pool))) else members
    return pool.for_each(
        positions, lambda some: (pool.distances(some, among) * weights).sum(axis=1), len(members)
    )


def _most_central(pool: Pool, positions: Array, members: Array) -> int:
    sums = totals(pool, positions, members, pool.weights[members])
    return int(positions[(sums <= sums.min() * (1 + TIE)).argmax()])
