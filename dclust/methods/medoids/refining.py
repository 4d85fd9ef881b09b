"""The default search of a large pool: CLARA's best, then exchanges with the rows that promise most."""

import numpy as np

from dclust.engine.block import Array
from dclust.engine.randomness import Draws
from dclust.methods.kmeans.sample import pair_work
from dclust.methods.medoids.exchanges import TIE
from dclust.methods.medoids.model import by_cluster
from dclust.methods.medoids.pam import Solution, Swapping, totals
from dclust.methods.medoids.pool import Pool
from dclust.methods.medoids.sampled import solved_samples

MOST_FOR_CLARA = 64  # clusters: PAM takes a sweep for each exchange, and needs about K of them
FEWEST_TRIED, TRIED_PER_CLUSTER = 128, 2  # of each kind, in a round
WITNESSES = 64  # members by which the others' centrality is judged
LEAST_GAIN, PATIENCE = 1e-4, 2
MOST_WORK = 2**35  # multiply-adds: some seconds


def refined(pool: Pool, samples: int, size: int, max_iter: int, seed: int) -> Solution:
    count, draws = pool.problem.count, Draws(seed, "refining")
    if count <= MOST_FOR_CLARA:
        starts = [solution.medoids for solution in solved_samples(pool, samples, size, max_iter, seed)]
    else:
        starts = [pool.spread(count, draws, pool.candidates)]
    state = min((Swapping(pool, start) for start in starts), key=lambda state: state.loss)
    tried = max(FEWEST_TRIED, TRIED_PER_CLUSTER * count)
    affordable = max(MOST_WORK // (2 * tried * len(pool) * pair_work(len(pool.values))), 4)
    rounds = idle = 0
    while rounds < min(max_iter, affordable) and idle < PATIENCE:
        before, costs = state.loss, (state.nearest.first * pool.weights)[pool.candidates]
        costly = pool.candidates[draws.by_weight(costs, tried)]
        swap_in(state, np.union1d(_central(state, tried // count, draws), costly))
        rounds, idle = rounds + 1, 0 if state.loss < before * (1 - LEAST_GAIN) else idle + 1
    return Solution(state.medoids, rounds)


def swap_in(state: Swapping, candidates: Array) -> None:
    """Those that would lower the loss, the best first, each if it still does (as in FasterPAM)."""
    changes = state.exchanges(candidates)[:, 0]
    for position in np.argsort(changes, kind="stable")[: np.count_nonzero(changes < -TIE)]:
        ((change, cluster),) = state.exchanges(candidates[[position]])
        if change < -TIE:
            state.exchange(candidates[position], int(cluster))


def _central(state: Swapping, count: int, draws: Draws) -> Array:
    """From each cluster."""
    pool, found = state.pool, [state.medoids[:0]]
    is_candidate = np.isin(np.arange(len(pool)), pool.candidates)
    for _, members in by_cluster(state.nearest.labels):
        own = members[is_candidate[members]]
        weights: Array = pool.weights[members]
        if len(members) > WITNESSES:
            members = members[draws.by_weight(weights, WITNESSES)]
            weights = np.ones(WITNESSES)
        found.append(own[np.argsort(totals(pool, own, members, weights), kind="stable")[:count]])
    return np.concatenate(found)
