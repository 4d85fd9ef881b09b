"""The two searches of transfer clustering.

`exact` is the paper's algorithm: it holds all rows in memory and transfers one at a time (`transfer`).
`scalable` runs that algorithm on a sample, and then makes passes in which all rows move at once
(`TransferPass`). A row whose every gain is negative is an orphan, and orphans open the clusters that the
sample missed.

The exact search visits the rows by their rising count of non-negative cosines, and staying wins a tie. The
paper does not give its order of ties; here they go by row number.

The scalable search estimates each row's central tendency on 2,048 reference rows. It solves its sample in up
to 16 orders, and a small sample also gives a few rival starts from random halves. A pass is kept only if the
objective rose, and otherwise the summaries move half as far. An orphan joins the cluster of the best gain per
weight, in `predict` too. Two clusters merge when that raises the objective.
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
from dclust.kernels.transfers import NU, SIZE, MoveRules, add_rows, sweep
from dclust.methods.transfer.criterion import (
    BestGain,
    FittedLabels,
    PreparedRows,
    Reference,
    Sphere,
    Thresholds,
    add_summaries,
    as_summaries,
    best_merges,
    choose_reference,
    fitted_thresholds,
    in_panels,
    labels_by_weight,
    non_negative_on_threads,
    objective,
    prepare_rows,
    summarize,
    with_scaled_weights,
)

PAPER_SWEEPS = 10  # the paper's limit
MAX_ORPHANS = 1024  # the size of the sample of orphans that a pass gathers
MAX_ORDERS = 16  # the sample is solved in so many orders of its rows, the paper's being the first
ORDERS_WORK = 2**31  # multiply-adds, after which no other order is tried
SAFE_SAMPLE = 8192  # a sample of more rows needs no rival starts
MAX_RIVALS = 4
MIN_STEP = 1 / 4  # the shortest fraction of a step that is tried


@dataclass(frozen=True)
class TransferProblem:
    """What both searches are given."""

    sphere: Sphere
    criterion: str
    weight: float  # of all rows
    max_clusters: int
    max_iter: int

    @property
    def exponent(self) -> int:
        """The power of two that is the unit of weight, so that all weights add up to less than 1."""
        return math.frexp(self.weight)[1]

    def in_order(self, picked: SampledRows) -> Block:
        """Return the sampled rows in the input's order, with weights in that unit."""
        return with_scaled_weights(picked.block.take(np.argsort(picked.rows)), self.exponent)


class TransferSolution(NamedTuple):
    """What both searches return."""

    label: RowFunction  # for the rows of the fit
    predictor: BestGain  # for new rows
    objective: float  # in the units of the scaled weights
    n_iter: int
    capped: bool  # whether max_clusters was reached


# The exact algorithm


class SequentialResult(NamedTuple):
    """The partition in which the paper's algorithm ends."""

    labels: Array

    summaries: Array
    sweeps: int
    capped: bool


def transfer(
    reference: Reference,
    prepared: PreparedRows,
    max_clusters: int,
    max_sweeps: int = PAPER_SWEEPS,
    copy_weight: float = math.inf,
) -> SequentialResult:
    """Move each row in turn to its best gain, or to a new cluster, until a sweep moves none.

    `copy_weight` is the weight of one copy if weights count copies of rows, and otherwise infinite.
    """
    (rows, order), sphere = prepared, reference.sphere
    rules = MoveRules(max_clusters, reference.tie, copy_weight)
    labels = np.full(len(order), -1, np.int32)
    summaries = summarize(sphere, rows, labels)
    sweeps, moved, capped = 0, True, False
    while moved and sweeps < max_sweeps:
        waiting, moved, sweeps = frozen(order, np.int64), False, sweeps + 1
        while len(waiting):  # a sweep pauses whenever it needs room for more clusters
            panels = in_panels(summaries, capacity=2 * len(summaries) + 1)
            members = np.bincount(labels[labels >= 0], minlength=len(panels) * PANEL)
            gains = np.empty(len(members))
            visited, moves, full = sweep(rows, waiting, rules, labels, panels, members, gains)
            waiting, moved, capped = waiting[visited:], moved or moves > 0, capped or full
            labels = np.where(labels >= 0, (np.cumsum(members > 0) - 1)[labels], -1).astype(np.int32)
            summaries = summarize(sphere, rows, labels)
    return SequentialResult(labels, summaries, sweeps, capped)


def exact(problem: TransferProblem, everything: SampledRows) -> TransferSolution:
    """Run the paper's algorithm on all rows, which are in memory."""
    block = problem.in_order(everything)
    reference = Reference(problem.sphere, block, estimates=False)
    thresholds, non_negative = fitted_thresholds(reference, problem.criterion, block)
    are_counts = not (everything.block.row_weights % 1).any()
    copy_weight = 2.0**-problem.exponent if are_counts else math.inf
    found = transfer(
        reference,
        prepare_rows(thresholds, block, non_negative),
        problem.max_clusters,
        problem.max_iter,
        copy_weight,
    )
    new_labels = labels_by_weight(found.summaries)
    summaries = add_summaries(found.summaries, new_labels)
    predictor = BestGain(thresholds, summaries, np.arange(len(new_labels), dtype=np.int32))
    known = FittedLabels(np.sort(everything.rows), new_labels[found.labels], predictor)
    return TransferSolution(
        known, predictor, objective(problem.sphere, summaries), found.sweeps, found.capped
    )


# The scalable algorithm


class PassResult(NamedTuple):
    """The clusters that one pass made."""

    summaries: Array
    objective: float
    orphans: Block  # a sample of the rows whose every gain was negative, with the weight of them all


@dataclass(frozen=True)
class TransferPass(Reduction[tuple[Array, SampledRows], PassResult]):
    """Gives every row its best gain against fixed summaries, and sums the new clusters."""

    best_gain: BestGain
    exponent: int  # of the unit of weight
    seed: int

    @property
    def _sample(self) -> Sample:
        """The sampler of orphans. It only keeps the highest of `map`'s scores, so needs no row count."""
        return Sample(MAX_ORPHANS + 1, self.seed, n_rows=0)

    def map(self, block: Block) -> tuple[Array, SampledRows]:
        sums, is_orphan = np.zeros(self.best_gain.summaries.shape, np.int64), np.empty(len(block), bool)
        scaled = with_scaled_weights(block, self.exponent)
        for batch, rows, chosen, orphans in self.best_gain.choices(scaled):
            add_rows(rows, frozen(chosen), sums)
            is_orphan[batch] = orphans
        at = np.flatnonzero(is_orphan & (scaled.weights > 0))
        draws = uniform(self.seed, "orphans", block.start, len(block))[at]
        return sums, self._sample.best(scaled, at, block.start + at, scaled.weights[at] / draws)

    def combine(
        self, first: tuple[Array, SampledRows], second: tuple[Array, SampledRows]
    ) -> tuple[Array, SampledRows]:
        return first[0] + second[0], self._sample.combine(first[1], second[1])

    def finish(self, partial: tuple[Array, SampledRows]) -> PassResult:
        summaries, orphans = as_summaries(partial[0]), reweighted(partial[1], MAX_ORPHANS)
        return PassResult(summaries, objective(self.best_gain.sphere, summaries), orphans.block)


class Ascent(NamedTuple):
    """Where the passes from one start ended."""

    rule: BestGain
    outcome: PassResult  # the clusters that this rule gives
    n_iter: int
    capped: bool


def scalable(
    problem: TransferProblem, pool: SampledRows, sample_size: int, tol: float, seed: int
) -> Plan[TransferSolution]:
    """Solve a sample, and improve the result in passes over all rows.

    The pool is a larger sample. The reference rows are chosen from it, and its first rows give the start.
    """
    sphere, pool_rows = problem.sphere, _with_total_weight(problem, problem.in_order(pool))
    reference = choose_reference(sphere, pool_rows, RNG(seed, "reference"))
    thresholds, _ = fitted_thresholds(reference, problem.criterion, pool_rows)
    sample, rng = problem.in_order(reweighted(pool, sample_size)), RNG(seed, "starts")
    # A small sample may favor the wrong partition, so halves of it give rivals, for all rows to judge.
    rivals = min(SAFE_SAMPLE // len(sample), MAX_RIVALS) if len(sample) < len(pool_rows) else 0
    halves = [sample.take(np.sort(_shuffled(len(sample), rng)[::2])) for _ in range(rivals)]
    starts = [
        _start(thresholds, _with_total_weight(problem, rows), problem.max_clusters, rng)
        for rows in (sample, *halves)
    ]
    cache_key = uuid.uuid4().hex
    ascents = yield from together(
        [_ascend(problem, thresholds, start, tol, seed, cache_key) for start in starts]
    )
    best = max(ascents, key=lambda ascent: ascent.outcome.objective)
    label, summaries = _finalize(best.rule, best.outcome.summaries)
    if reference.estimates:
        summaries[:, NU] += _errors_of_nu(label, pool_rows, RNG(seed, "probes")) * summaries[:, SIZE].sum()
    return TransferSolution(
        label, replace(label, cache_key=None), objective(sphere, summaries), best.n_iter, best.capped
    )


def _ascend(
    problem: TransferProblem,
    thresholds: Thresholds,
    start: tuple[Array, bool],
    tol: float,
    seed: int,
    cache_key: str,
) -> Plan[Ascent]:
    """Make passes from one start. Keep a pass if the objective rose, and else retry with half the step."""

    def attempt(summaries: Array) -> Plan[tuple[BestGain, PassResult]]:
        summaries = _merged(thresholds.reference, summaries[summaries[:, SIZE] > 0])
        summary_labels = np.arange(len(summaries), dtype=np.int32)
        best_gain = BestGain(thresholds, summaries, summary_labels, orphans_by_mean=True, cache_key=cache_key)
        return best_gain, (yield TransferPass(best_gain, problem.exponent, seed))

    summaries, capped = start
    rule, kept = yield from attempt(summaries)
    n_iter, step = 1, 1.0
    while n_iter < problem.max_iter and step >= MIN_STEP:
        # It is the summaries that go part of the way, so that a label still depends on its row alone.
        stepped = rule.summaries * (1 - step) + kept.summaries * step
        opened, room = (
            _orphan_clusters(thresholds, kept.orphans, problem.max_clusters),
            problem.max_clusters - len(stepped),
        )
        capped |= len(opened) >= room
        new_rule, tried = yield from attempt(np.vstack([stepped, opened[:room] * step]))
        rise, n_iter = tried.objective - kept.objective, n_iter + 1
        if rise > 0:
            rule, kept, step = new_rule, tried, 1.0
        else:
            step /= 2
        if abs(rise) <= tol * abs(kept.objective):
            break
    return Ascent(rule, kept, n_iter, capped)


def _shuffled(count: int, rng: RNG) -> Array:
    return np.argsort(rng.uniform(count), kind="stable")


def _with_total_weight(problem: TransferProblem, block: Block) -> Block:
    """Scale a sample's weights to add up to that of all rows, which they do only on average."""
    return block.weighted(
        block.weights * (math.ldexp(problem.weight, -problem.exponent) / math.fsum(block.weights))
    )


def _start(thresholds: Thresholds, sample: Block, max_clusters: int, rng: RNG) -> tuple[Array, bool]:
    """Return the summaries of the best of a few partitions of the sample, and whether it hit the cap."""
    reference = thresholds.reference
    rows = prepare_rows(thresholds, sample, non_negative_on_threads(reference, sample))
    highest, work = -math.inf, 0
    for _ in range(MAX_ORDERS):
        found = transfer(reference, rows, max_clusters)
        summaries = _merged(reference, found.summaries)
        if (value := objective(reference.sphere, summaries)) > highest:
            best, highest = (summaries, found.capped), value
        work += found.sweeps * len(sample) * (len(found.summaries) + 16) * (reference.sphere.width + 8)
        if work > ORDERS_WORK:
            break
        rows = rows._replace(order=_shuffled(len(sample), rng))
    return best


def _merged(reference: Reference, summaries: Array) -> Array:
    return add_summaries(summaries, best_merges(reference.sphere, summaries, reference.tie))


def _orphan_clusters(thresholds: Thresholds, orphans: Block, max_clusters: int) -> Array:
    """Return the summaries of the clusters that the orphans form among themselves, the heaviest first."""
    reference = thresholds.reference
    if not len(orphans):
        return np.empty((0, len(reference.sphere.summary_signs)))
    found = transfer(
        reference, prepare_rows(thresholds, orphans, reference.non_negative(orphans)), max_clusters
    )
    return add_summaries(found.summaries, labels_by_weight(found.summaries))


def _finalize(rule: BestGain, summaries: Array) -> tuple[BestGain, Array]:
    """Drop the clusters that no row chose, and make the last merges, which need no pass."""
    chosen = summaries[:, SIZE] > 0
    owners = best_merges(rule.sphere, summaries[chosen], rule.thresholds.reference.tie)
    summary_labels = labels_by_weight(add_summaries(summaries[chosen], owners))[owners]
    return replace(rule, summaries=rule.summaries[chosen], summary_labels=summary_labels), add_summaries(
        summaries[chosen], summary_labels
    )


def _errors_of_nu(label: BestGain, pool: Block, rng: RNG) -> Array:
    """Estimate the error that the small set of reference rows leaves in each nu, per weight of all rows.

    A few probe rows get their thresholds both from that set and from the whole pool.
    """
    probes = choose_reference(label.sphere, pool, rng).rows
    values = []
    for reference in (Reference(label.sphere, pool, estimates=True), label.thresholds.reference):
        thresholds, non_negative = fitted_thresholds(reference, label.thresholds.criterion, probes)
        values.append(thresholds.given(non_negative))
    errors = (values[0] - values[1]) * probes.weights
    return np.bincount(label(probes), errors, label.summary_labels.max() + 1)
