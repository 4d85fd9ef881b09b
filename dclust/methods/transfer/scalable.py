"""The linear algorithm: the paper's on a sample, then passes in which all rows move at once."""

import math
import uuid
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import Picked, reweighted
from dclust.kernels.transfers import NU, SIZE
from dclust.methods.transfer.fitting import Problem, Solution
from dclust.methods.transfer.labelling import BestGain
from dclust.methods.transfer.passes import Outcome, Transfers
from dclust.methods.transfer.sequential import transfer
from dclust.methods.transfer.summaries import merges, objective, pooled, ranks
from dclust.methods.transfer.tendencies import (
    Reference,
    Thresholds,
    fitted_thresholds,
    measured,
    non_negative_on_threads,
    representatives,
)

MOST_ORDERS = 16  # in which the sample is solved, the paper's being the first
ORDERS_WORK = 2**31  # multiply-adds, after which no other order is tried
SAFE_SAMPLE = 8192  # rows, above which a start needs no rival
MOST_RIVALS = 4
LEAST_SHARE = 1 / 4  # of a step, before giving up


class Climb(NamedTuple):
    rule: BestGain
    outcome: Outcome  # of that rule
    n_iter: int
    capped: bool


def scalable(problem: Problem, pool: Picked, sample_size: int, tol: float, seed: int) -> Plan[Solution]:
    """The pool is a sample too: the reference rows are chosen from it, and its first rows are the start."""
    sphere, pool_rows = problem.sphere, _standing_for_all(problem, problem.in_order(pool))
    reference = representatives(sphere, pool_rows, Draws(seed, "reference"))
    thresholds, _ = fitted_thresholds(reference, problem.criterion, pool_rows)
    sample, draws = problem.in_order(reweighted(pool, sample_size)), Draws(seed, "starts")
    # A small sample may favour the wrong partition, so halves of it give rivals, for all rows to judge.
    rivals = min(SAFE_SAMPLE // len(sample), MOST_RIVALS) if len(sample) < len(pool_rows) else 0
    halves = [sample.take(np.sort(_shuffled(len(sample), draws)[::2])) for _ in range(rivals)]
    starts = [
        _start(thresholds, _standing_for_all(problem, rows), problem.cap, draws) for rows in (sample, *halves)
    ]
    slot = uuid.uuid4().hex
    climbs = yield from together([_climb(problem, thresholds, start, tol, seed, slot) for start in starts])
    best = max(climbs, key=lambda climb: climb.outcome.objective)
    label, summaries = _concluded(best.rule, best.outcome.summaries)
    if reference.estimates:
        summaries[:, NU] += _errors_of_nu(label, pool_rows, Draws(seed, "probes")) * summaries[:, SIZE].sum()
    return Solution(label, replace(label, slot=None), objective(sphere, summaries), best.n_iter, best.capped)


def _climb(
    problem: Problem, thresholds: Thresholds, start: tuple[Array, bool], tol: float, seed: int, slot: str
) -> Plan[Climb]:
    """Keep a pass only if the objective rose; else try again with half the step."""

    def attempt(summaries: Array) -> Plan[tuple[BestGain, Outcome]]:
        summaries = _merged(thresholds.reference, summaries[summaries[:, SIZE] > 0])
        numbers = np.arange(len(summaries), dtype=np.int32)
        best_gain = BestGain(thresholds, summaries, numbers, orphans_by_mean=True, slot=slot)
        return best_gain, (yield Transfers(best_gain, problem.exponent, seed))

    summaries, capped = start
    rule, kept = yield from attempt(summaries)
    n_iter, share = 1, 1.0
    while n_iter < problem.max_iter and share >= LEAST_SHARE:
        # It is the summaries that go part of the way, so that a label still depends on its row alone.
        stepped = rule.summaries * (1 - share) + kept.summaries * share
        opened, room = _opened(thresholds, kept.orphans, problem.cap), problem.cap - len(stepped)
        capped |= len(opened) >= room
        new_rule, tried = yield from attempt(np.vstack([stepped, opened[:room] * share]))
        rise, n_iter = tried.objective - kept.objective, n_iter + 1
        if rise > 0:
            rule, kept, share = new_rule, tried, 1.0
        else:
            share /= 2
        if abs(rise) <= tol * abs(kept.objective):
            break
    return Climb(rule, kept, n_iter, capped)


def _shuffled(count: int, draws: Draws) -> Array:
    return np.argsort(draws.uniform(count), kind="stable")


def _standing_for_all(problem: Problem, block: Block) -> Block:
    """A sample's weights add up to that of all rows only on average."""
    return block.weighted(
        block.weights * (math.ldexp(problem.weight, -problem.exponent) / math.fsum(block.weights))
    )


def _start(thresholds: Thresholds, sample: Block, cap: int, draws: Draws) -> tuple[Array, bool]:
    """The best of a few partitions of the sample, and whether it reached the cap."""
    reference = thresholds.reference
    rows = measured(thresholds, sample, non_negative_on_threads(reference, sample))
    highest, work = -math.inf, 0
    for _ in range(MOST_ORDERS):
        found = transfer(reference, rows, cap)
        summaries = _merged(reference, found.summaries)
        if (value := objective(reference.sphere, summaries)) > highest:
            best, highest = (summaries, found.capped), value
        work += found.sweeps * len(sample) * (len(found.summaries) + 16) * (reference.sphere.width + 8)
        if work > ORDERS_WORK:
            break
        rows = rows._replace(order=_shuffled(len(sample), draws))
    return best


def _merged(reference: Reference, summaries: Array) -> Array:
    return pooled(summaries, merges(reference.sphere, summaries, reference.tie))


def _opened(thresholds: Thresholds, orphans: Block, cap: int) -> Array:
    """The clusters that the orphans make among themselves, the heaviest first."""
    reference = thresholds.reference
    if not len(orphans):
        return np.empty((0, len(reference.sphere.summary_signs)))
    found = transfer(reference, measured(thresholds, orphans, reference.non_negative(orphans)), cap)
    return pooled(found.summaries, ranks(found.summaries))


def _concluded(rule: BestGain, summaries: Array) -> tuple[BestGain, Array]:
    """Drop the clusters that no row chose, and make the last merges, which need no pass."""
    chosen = summaries[:, SIZE] > 0
    owners = merges(rule.sphere, summaries[chosen], rule.thresholds.reference.tie)
    numbers = ranks(pooled(summaries[chosen], owners))[owners]
    return replace(rule, summaries=rule.summaries[chosen], numbers=numbers), pooled(
        summaries[chosen], numbers
    )


def _errors_of_nu(label: BestGain, pool: Block, draws: Draws) -> Array:
    """What the small reference takes from each nu, per weight of all rows, as a few rows show on the pool."""
    probes = representatives(label.sphere, pool, draws).rows
    values = []
    for reference in (Reference(label.sphere, pool, estimates=True), label.thresholds.reference):
        thresholds, non_negative = fitted_thresholds(reference, label.thresholds.criterion, probes)
        values.append(thresholds.given(non_negative))
    errors = (values[0] - values[1]) * probes.weights
    return np.bincount(label(probes), errors, label.numbers.max() + 1)
