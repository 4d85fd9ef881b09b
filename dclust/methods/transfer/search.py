"""The exact search transfers one row at a time. The scalable one runs it on a sample, then moves all
rows at once.
"""

import math
import uuid
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan, Reduction, together
from dclust.engine.sampling import RNG, Sample, SampledRows, reweighted, uniform
from dclust.kernels.cosines import PANEL
from dclust.kernels.transfers import NU, SIZE, UNIT, Rules, add_rows, sweep
from dclust.methods.transfer.criterion import (
    BestGain,
    Known,
    Measured,
    Reference,
    Sphere,
    Thresholds,
    counted,
    fitted_thresholds,
    in_panels,
    measured,
    merges,
    non_negative_on_threads,
    objective,
    pooled,
    ranks,
    representatives,
    summarized,
)

# The paper's algorithm, on rows in memory.


PAPER_SWEEPS = 10


class SequentialResult(NamedTuple):
    labels: Array
    summaries: Array
    sweeps: int
    capped: bool


def transfer(
    reference: Reference, measured: Measured, cap: int, max_sweeps: int = PAPER_SWEEPS, copy: float = math.inf
) -> SequentialResult:
    """Move each row in turn to its best gain, or to a new cluster, until a sweep moves none."""
    (rows, order), sphere, rules = measured, reference.sphere, Rules(cap, reference.tie, copy)
    labels = np.full(len(order), -1, np.int32)
    summaries = summarized(sphere, rows, labels)
    sweeps, moved, capped = 0, True, False
    while moved and sweeps < max_sweeps:
        waiting, moved, sweeps = frozen(order, np.int64), False, sweeps + 1
        while len(waiting):  # a sweep pauses whenever it needs room for more clusters
            panels = in_panels(summaries, room=2 * len(summaries) + 1)
            members = np.bincount(labels[labels >= 0], minlength=len(panels) * PANEL)
            gains = np.empty(len(members))
            visited, moves, full = sweep(rows, waiting, rules, labels, panels, members, gains)
            waiting, moved, capped = waiting[visited:], moved or moves > 0, capped or full
            labels = np.where(labels >= 0, (np.cumsum(members > 0) - 1)[labels], -1).astype(np.int32)
            summaries = summarized(sphere, rows, labels)
    return SequentialResult(labels, summaries, sweeps, capped)


# What the two algorithms are given and give back, and the exact one.


@dataclass(frozen=True)
class TransferProblem:
    sphere: Sphere
    criterion: str
    weight: float  # of all rows
    cap: int  # on the number of clusters
    max_iter: int

    @property
    def exponent(self) -> int:
        """Weights are counted in units of this power of two, so that they add to less than 1."""
        return math.frexp(self.weight)[1]

    def in_order(self, picked: SampledRows) -> Block:
        return counted(picked.block.take(np.argsort(picked.rows)), self.exponent)


class TransferSolution(NamedTuple):
    label: RowFunction  # for the rows of the fit
    predictor: BestGain
    objective: float  # in the units of the scaled weights
    n_iter: int
    capped: bool


def exact(problem: TransferProblem, everything: SampledRows) -> TransferSolution:
    block = problem.in_order(everything)
    reference = Reference(problem.sphere, block, estimates=False)
    thresholds, non_negative = fitted_thresholds(reference, problem.criterion, block)
    are_counts = not (everything.block.row_weights % 1).any()
    copy = 2.0**-problem.exponent if are_counts else math.inf
    found = transfer(
        reference, measured(thresholds, block, non_negative), problem.cap, problem.max_iter, copy
    )
    numbers = ranks(found.summaries)
    summaries = pooled(found.summaries, numbers)
    predictor = BestGain(thresholds, summaries, np.arange(len(numbers), dtype=np.int32))
    known = Known(np.sort(everything.rows), numbers[found.labels], predictor)
    return TransferSolution(
        known, predictor, objective(problem.sphere, summaries), found.sweeps, found.capped
    )


# One pass of the scalable algorithm.


MAX_ORPHANS = 1024  # that a pass gathers


class TransferResult(NamedTuple):
    """The clusters that a pass made."""

    summaries: Array
    objective: float
    orphans: Block  # a sample of the rows whose every gain was negative, with the weight of them all


@dataclass(frozen=True)
class Transfers(Reduction[tuple[Array, SampledRows], TransferResult]):
    """Every row takes its best gain against frozen summaries."""

    best_gain: BestGain
    exponent: int  # of the unit of weight
    seed: int

    @property
    def _sample(self) -> Sample:
        """It keeps the best of the orphans that `map` scores, and so needs no count of rows."""
        return Sample(MAX_ORPHANS + 1, self.seed, n_rows=0)

    def map(self, block: Block) -> tuple[Array, SampledRows]:
        sums, is_orphan = np.zeros(self.best_gain.summaries.shape, np.int64), np.empty(len(block), bool)
        scaled = counted(block, self.exponent)
        for strip, rows, chosen, orphans in self.best_gain.choices(scaled):
            add_rows(rows, frozen(chosen), sums)
            is_orphan[strip] = orphans
        at = np.flatnonzero(is_orphan & (scaled.weights > 0))
        draws = uniform(self.seed, "orphans", block.start, len(block))[at]
        return sums, self._sample.best(scaled, at, block.start + at, scaled.weights[at] / draws)

    def combine(
        self, first: tuple[Array, SampledRows], second: tuple[Array, SampledRows]
    ) -> tuple[Array, SampledRows]:
        return first[0] + second[0], self._sample.combine(first[1], second[1])

    def finish(self, partial: tuple[Array, SampledRows]) -> TransferResult:
        summaries, orphans = partial[0] / UNIT, reweighted(partial[1], MAX_ORPHANS)
        return TransferResult(summaries, objective(self.best_gain.sphere, summaries), orphans.block)


# The linear algorithm: the paper's on a sample, then passes in which all rows move at once.


MAX_ORDERS = 16  # in which the sample is solved, the paper's being the first
ORDERS_WORK = 2**31  # multiply-adds, after which no other order is tried
SAFE_SAMPLE = 8192  # rows, above which a start needs no rival
MAX_RIVALS = 4
MIN_SHARE = 1 / 4  # of a step, before giving up


class Climb(NamedTuple):
    rule: BestGain
    outcome: TransferResult  # of that rule
    n_iter: int
    capped: bool


def scalable(
    problem: TransferProblem, pool: SampledRows, sample_size: int, tol: float, seed: int
) -> Plan[TransferSolution]:
    """The pool is a sample too: the reference rows are chosen from it, and its first rows are the start."""
    sphere, pool_rows = problem.sphere, _standing_for_all(problem, problem.in_order(pool))
    reference = representatives(sphere, pool_rows, RNG(seed, "reference"))
    thresholds, _ = fitted_thresholds(reference, problem.criterion, pool_rows)
    sample, draws = problem.in_order(reweighted(pool, sample_size)), RNG(seed, "starts")
    # A small sample may favor the wrong partition, so halves of it give rivals, for all rows to judge.
    rivals = min(SAFE_SAMPLE // len(sample), MAX_RIVALS) if len(sample) < len(pool_rows) else 0
    halves = [sample.take(np.sort(_shuffled(len(sample), draws)[::2])) for _ in range(rivals)]
    starts = [
        _start(thresholds, _standing_for_all(problem, rows), problem.cap, draws) for rows in (sample, *halves)
    ]
    slot = uuid.uuid4().hex
    climbs = yield from together([_climb(problem, thresholds, start, tol, seed, slot) for start in starts])
    best = max(climbs, key=lambda climb: climb.outcome.objective)
    label, summaries = _concluded(best.rule, best.outcome.summaries)
    if reference.estimates:
        summaries[:, NU] += _errors_of_nu(label, pool_rows, RNG(seed, "probes")) * summaries[:, SIZE].sum()
    return TransferSolution(
        label, replace(label, slot=None), objective(sphere, summaries), best.n_iter, best.capped
    )


def _climb(
    problem: TransferProblem,
    thresholds: Thresholds,
    start: tuple[Array, bool],
    tol: float,
    seed: int,
    slot: str,
) -> Plan[Climb]:
    """Keep a pass only if the objective rose; else try again with half the step."""

    def attempt(summaries: Array) -> Plan[tuple[BestGain, TransferResult]]:
        summaries = _merged(thresholds.reference, summaries[summaries[:, SIZE] > 0])
        numbers = np.arange(len(summaries), dtype=np.int32)
        best_gain = BestGain(thresholds, summaries, numbers, orphans_by_mean=True, slot=slot)
        return best_gain, (yield Transfers(best_gain, problem.exponent, seed))

    summaries, capped = start
    rule, kept = yield from attempt(summaries)
    n_iter, share = 1, 1.0
    while n_iter < problem.max_iter and share >= MIN_SHARE:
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


def _shuffled(count: int, draws: RNG) -> Array:
    return np.argsort(draws.uniform(count), kind="stable")


def _standing_for_all(problem: TransferProblem, block: Block) -> Block:
    """A sample's weights add up to that of all rows only on average."""
    return block.weighted(
        block.weights * (math.ldexp(problem.weight, -problem.exponent) / math.fsum(block.weights))
    )


def _start(thresholds: Thresholds, sample: Block, cap: int, draws: RNG) -> tuple[Array, bool]:
    """The best of a few partitions of the sample, and whether it reached the cap."""
    reference = thresholds.reference
    rows = measured(thresholds, sample, non_negative_on_threads(reference, sample))
    highest, work = -math.inf, 0
    for _ in range(MAX_ORDERS):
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


def _errors_of_nu(label: BestGain, pool: Block, draws: RNG) -> Array:
    """What the small reference takes from each nu, per weight of all rows, as a few rows show on the pool."""
    probes = representatives(label.sphere, pool, draws).rows
    values = []
    for reference in (Reference(label.sphere, pool, estimates=True), label.thresholds.reference):
        thresholds, non_negative = fitted_thresholds(reference, label.thresholds.criterion, probes)
        values.append(thresholds.given(non_negative))
    errors = (values[0] - values[1]) * probes.weights
    return np.bincount(label(probes), errors, label.numbers.max() + 1)
