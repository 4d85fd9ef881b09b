"""Kaufman and Rousseeuw's CLARA, and Ng and Han's CLARANS."""

from dataclasses import dataclass

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.job import Job
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, Reduction, once, together
from dclust.methods.kmeans.sample import pair_work
from dclust.methods.medoids.exchanges import Exchanges, winner
from dclust.methods.medoids.model import Medoids
from dclust.methods.medoids.pam import Solution, pam
from dclust.methods.medoids.pool import Pool

CLARA_SAMPLES, CLARANS_RUNS = 5, 2
CANDIDATES = 64  # that CLARANS tries in one pass, each in every medoid's place


def usual_sample_size(count: int) -> int:
    return max(1000, 40 + 2 * count)


def solved_samples(pool: Pool, samples: int, size: int, max_iter: int, seed: int) -> list[Solution]:
    """PAM on each, with its medoids as positions in the whole pool."""
    if size >= len(pool):
        return [pam(pool, max_iter)]
    solutions = []
    for number in range(samples):
        sample = pool.sample(size, seed, f"clara {number}")
        medoids, n_iter = pam(sample, max_iter)
        solutions.append(Solution(pool.positions_of(sample.rows.take(medoids)), n_iter))
    return solutions


def clara(pool: Pool, samples: int, size: int, max_iter: int, seed: int) -> Plan[Solution]:
    solutions = solved_samples(pool, samples, size, max_iter, seed)
    if len(solutions) == 1:
        return solutions[0]
    losses = yield from together([_loss(pool, solution.medoids) for solution in solutions])
    return solutions[int(np.argmin(losses))]


def clarans(
    pool: Pool, is_all: bool, runs: int, patience: int | None, max_iter: int, seed: int
) -> Plan[Solution]:
    """The runs are made on the pool, and the best goes on among all rows, where an exchange costs a pass."""
    count = pool.problem.count
    patience = patience or max(250, count * (len(pool) - count) // 80)
    plans = []
    for number in range(runs):
        draws = Draws(seed, f"clarans {number}")
        plans.append(_descent(pool, np.resize(_drawn(pool, count, draws), count), patience, max_iter, draws))
    with Job.on_sample(pool.rows, runs * (count + CANDIDATES) * pair_work(len(pool.values))) as job:
        _, best = min(job.run(together(plans)), key=lambda run: run[0])
    if not is_all:
        _, best = yield from _descent(pool, best.medoids, patience, max_iter, Draws(seed, "clarans"))
    return best


def _descent(
    pool: Pool, medoids: Array, patience: int, max_iter: int, draws: Draws
) -> Plan[tuple[float, Solution]]:
    """Make the best of some random exchanges, until `patience` of them in a row have failed."""
    medoids, failures, passes = medoids.copy(), 0, 0
    loss = yield from _loss(pool, medoids)
    while failures < patience and passes < max_iter and loss > 0:
        candidates, model = _drawn(pool, CANDIDATES, draws), pool.problem.model(pool.rows.take(medoids))
        exchanges = yield Exchanges(model, pool.problem.targets(pool.rows.take(candidates)), loss)
        failures, passes = failures + len(candidates) * len(medoids), passes + 1
        if best := winner(exchanges):
            medoids[best[1]], failures, left = candidates[best[0]], 0, 1 + exchanges[best[0], 0]
            # After a steep fall, rounding would be much of what is left.
            loss = loss * left if left > 0.5 else (yield from _loss(pool, medoids))
    return loss, Solution(medoids, passes)


def _drawn(pool: Pool, count: int, draws: Draws) -> Array:
    """Distinct candidates, by weight."""
    ranks = draws.uniform(len(pool.candidates)) / pool.weights[pool.candidates]
    return np.asarray(pool.candidates[np.sort(np.argsort(ranks, kind="stable")[:count])])


def _loss(pool: Pool, medoids: Array) -> Plan[float]:
    return once(_Loss(pool.problem.model(pool.rows.take(medoids))))


@dataclass(frozen=True)
class _Loss(Reduction[int, float]):
    """It needs no labels, and so measures each row once."""

    medoids: Medoids

    def map(self, block: Block) -> int:
        measure, costs = self.medoids.measure, block.row_weights * self.medoids.measure.measurable(block)
        for rows, distances in measure.strips(frozen(self.medoids.points.T), block):
            costs[rows] *= distances.min(axis=0)
        return exact_sum(costs)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial)
