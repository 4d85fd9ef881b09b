"""The criteria of consensus, the search for each, and the plan that runs them on data of any size.

There are three kinds: Mirkin's least squares (`LeastSquares`), five sums over pairs of rows (`PairSum`), and
a vote (`Vote`). Each is computed from the contingency table of classes x clusters, and searched in memory on
the distinct rows of labels. `find_consensus` collects those rows, or a sample if they are too many.

The sources are Mirkin, "Clustering: A Data Recovery Approach" (2012), section 7.5, and Ah-Pine, "Cluster
analysis based on the central tendency deviation principle" (2009).
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dclust.algorithms.partitions import agglomerate, by_first_row
from dclust.data.centers import Summing
from dclust.data.profile import Profile, profile_and_sample
from dclust.engine.accumulators import as_floats
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, once, together
from dclust.engine.sampling import RNG
from dclust.errors import DclustWarning, InputError
from dclust.kernels.consensus_search import (
    TOLERANCE,
    ClusterTallies,
    add_cross_scores,
    approach,
    least_squares_sweep,
    pair_sum_sweep,
    ward_gains,
)
from dclust.methods.consensus.agreement import (
    NO_ROW,
    Agreement,
    ClusterTotals,
    DistinctRows,
    LabelRows,
    MemberClasses,
    best_labels,
    one_hot_scaling,
    one_hot_weights,
    ratio,
    scores_in_own,
)

FEW_ROWS = 2048  # up to so many distinct rows, the search is thorough
MAX_CELLS = 2**25  # in a table of classes x clusters
MAX_SWEEPS = 100
TRIAL_SWEEPS = 8  # for each start among many rows; the best start then goes on
MAX_WORK = 2**31  # in look-ups, for one stage of the search: a second or two

OVER_CLUSTERINGS = 4  # the number of fine partitions from which merges start
OVER_FACTOR = 3  # they have so many times the classes of the finest member
STARTS_FOR_FEW, STARTS_FOR_MANY = 50, 10  # k-means++ starts, for few and for many rows

DEFAULT_CAP = 256  # on the clusters among many rows, where noise could open a cluster for nearly each
MAX_ROUNDS = 20  # of voting

MAX_DISTINCT_ROWS = 2**16  # with more, the search runs on a sample
MAX_LABELS = 2**23  # in all the distinct rows together
MAX_BATCH_PASSES = 10
MIN_GAIN = 1e-6  # the fraction of the objective that a pass must gain for another to follow


class SearchResult(NamedTuple):
    """The partition that a search found."""

    labels: Array  # of the distinct rows
    cap: int | None = None  # the number of clusters at which the search was held, if it was


class Criterion(ABC):
    """Measures how well a partition agrees with the members, and searches for the best one.

    A partition is given as its contingency table: the weight that each class has in each cluster.
    """

    def __init__(self, classes: MemberClasses, class_weights: Array) -> None:
        self.classes, self.class_weights = classes, class_weights
        self.member_weights = classes.member_totals(class_weights)
        self.fractions = ratio(class_weights, self.member_weights)
        self.chances = classes.member_totals(self.fractions**2)  # that two rows share a class of the member

    @abstractmethod
    def value(self, contingency: Array) -> float:
        """Return the criterion's value for a partition. Higher is better."""

    @abstractmethod
    def scores(self, contingency: Array) -> Array:
        """Return a table of classes x clusters. A row belongs where its classes' scores sum highest."""

    @abstractmethod
    def search(self, rows: LabelRows, n_clusters: int | None, seed: int) -> SearchResult:
        """Return the best partition of the rows that the search finds."""


def affordable_sweeps(rows: LabelRows, n_clusters: int) -> int:
    """Return how many sweeps over the rows one stage of the search may make.

    This is set by the problem alone: neither a clock nor a memory budget may change a result.
    """
    return MAX_WORK // (rows.indices.size * (n_clusters + 8))


def trial_sweeps(rows: LabelRows) -> int:
    """Return how many sweeps each start gets."""
    return MAX_SWEEPS if len(rows) <= FEW_ROWS else TRIAL_SWEEPS


def final_sweeps(rows: LabelRows, n_clusters: int) -> int:
    """Return how many further sweeps the best start gets."""
    return min(max(4 * affordable_sweeps(rows, n_clusters), TRIAL_SWEEPS), MAX_SWEEPS)


def clusters_of(rows: LabelRows, labels: Array, capacity: int) -> ClusterTallies:
    """Return the kernels' state for these labels. The criterion's own terms are left at zero."""
    contingency = rows.contingency(labels, capacity)
    totals = rows.classes.by_member(contingency)
    weights = np.bincount(labels, rows.weights, capacity)
    return ClusterTallies(
        contingency, totals, np.zeros_like(totals), weights, np.bincount(labels, minlength=capacity)
    )


class LeastSquares(Criterion):
    """Mirkin's ensemble criterion, which is K-Means on the members' one-hot labels."""

    def value(self, contingency: Array) -> float:
        return float(self._terms(contingency).sum())

    def scores(self, contingency: Array) -> Array:
        centers = self.centers(contingency)
        return np.asarray(2 * centers - self.classes.member_totals(centers**2))

    def centers(self, contingency: Array) -> Array:
        """Return the fraction of each cluster that each class has.

        Where a member labels no row of a cluster, its classes get their fractions of all rows.
        """
        return ratio(contingency, self.classes.member_totals(contingency), self.fractions[:, None])

    def search(self, rows: LabelRows, n_clusters: int | None, seed: int) -> SearchResult:
        count = n_clusters or int(np.median(self.classes.counts))
        if count >= len(rows):
            return SearchResult(np.arange(len(rows), dtype=np.int32))
        best, highest = np.empty(0), 0.0
        for labels in self._starts(rows, count, seed):
            value = self.value(rows.contingency(self._transfer(rows, labels, trial_sweeps(rows))))
            if value > highest * (1 + TOLERANCE) or not len(best):
                best, highest = labels, value
        return SearchResult(self._transfer(rows, best, final_sweeps(rows, count)))

    def over_clusterings(self, rows: LabelRows, at_least: int, seed: int) -> Iterator[Array]:
        """Yield partitions finer than any member's, for merges to start from."""
        wanted = OVER_FACTOR * max(int(self.classes.counts.max()), at_least)
        count = min(max(min(wanted, FEW_ROWS, MAX_CELLS // len(self.classes)), at_least), len(rows))
        if count == len(rows):
            yield np.arange(count, dtype=np.int32)
            return
        for start in range(min(max(affordable_sweeps(rows, count) // TRIAL_SWEEPS, 1), OVER_CLUSTERINGS)):
            labels = self._plus_plus(rows, count, RNG(seed, f"over-clustering {start}"))
            yield self._transfer(rows, labels, trial_sweeps(rows))

    def _starts(self, rows: LabelRows, count: int, seed: int) -> Iterator[Array]:
        for labels in self.over_clusterings(rows, count, seed):
            yield self._ward(rows, labels, count)
        wanted = STARTS_FOR_FEW if len(rows) <= FEW_ROWS else STARTS_FOR_MANY
        for start in range(min(affordable_sweeps(rows, count) // TRIAL_SWEEPS, wanted)):
            yield self._plus_plus(rows, count, RNG(seed, f"consensus start {start}"))

    def _plus_plus(self, rows: LabelRows, count: int, rng: RNG) -> Array:
        """Return the partition around seeds that are drawn as k-means++ draws them."""
        labels, nearest = np.zeros(len(rows), np.int32), np.full(len(rows), np.inf)
        missing_costs = frozen(np.maximum(1 - 2 * self.fractions + self.chances, 0))
        chances, free, seeds = rows.weights, rows.weights.copy(), []
        for cluster in range(count):
            seeds.append(int(rng.by_weight(chances if chances.any() else free, 1)[0]))
            approach(rows.indices, seeds[-1], missing_costs, cluster, nearest, labels)
            free[seeds[-1]] = 0
            chances = free * nearest
        labels[seeds] = np.arange(count)  # with missing labels, another seed can be as near as a seed itself
        return labels

    def _transfer(self, rows: LabelRows, labels: Array, sweeps: int) -> Array:
        """Move rows between clusters while that gains. The labels are changed in place, and returned."""
        gains = np.empty(int(labels.max()) + 1)
        for _ in range(sweeps):
            if not least_squares_sweep(rows.indices, rows.weights, labels, self._state(rows, labels), gains):
                break
        return labels

    def _ward(self, rows: LabelRows, labels: Array, count: int) -> Array:
        """Merge clusters by Ward's rule until `count` are left."""
        state, bounds = self._state(rows, labels), frozen(self.classes.bounds)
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

    def _state(self, rows: LabelRows, labels: Array) -> ClusterTallies:
        state = clusters_of(rows, labels, int(labels.max()) + 1)
        state.terms[:] = self._terms(state.h)
        return state

    def _terms(self, contingency: Array) -> Array:
        return ratio(self.classes.by_member(contingency**2), self.classes.by_member(contingency))


class PairSum(Criterion):
    """Sums, over the pairs of rows in a cluster, the members' agreement less a threshold.

    Each member that labels both rows, with classes c and d, adds v[c] if c is d, and takes away r[c] + r[d].
    These criteria find the number of clusters themselves.
    """

    def __init__(self, classes: MemberClasses, class_weights: Array) -> None:
        super().__init__(classes, class_weights)
        self.v, self.r = (frozen(part * np.ones(len(classes))) for part in self._reward_and_threshold())
        self._scale = 2 * float(np.maximum.reduceat(np.abs(self.r), classes.bounds[:-1]).sum())

    @abstractmethod
    def _reward_and_threshold(self) -> tuple[Array | float, Array | float]:
        """Return v and r, each as one number or as one for each class."""

    def value(self, contingency: Array) -> float:
        return float((contingency * self.scores(contingency)).sum())

    def scores(self, contingency: Array) -> Array:
        v, r, totals = self.v[:, None], self.r[:, None], self.classes.member_totals
        return np.asarray(v * contingency - r * totals(contingency) - totals(r * contingency))

    def search(self, rows: LabelRows, n_clusters: int | None, seed: int) -> SearchResult:
        default_cap = max(DEFAULT_CAP, OVER_FACTOR * int(self.classes.counts.max()))
        capacity = min(FEW_ROWS if len(rows) <= FEW_ROWS else default_cap, MAX_CELLS // len(self.classes))
        capacity = max(capacity, n_clusters or 1)
        cap = n_clusters or capacity
        best, highest, held = np.empty(0), 0.0, False
        for start in self._starts(rows, capacity, seed):
            labels = self._polish(rows, start, capacity, trial_sweeps(rows))
            if is_over := int(labels.max()) >= cap:
                labels = self._polish(rows, self._merge(rows, labels, cap), cap, trial_sweeps(rows))
            value = self.value(rows.contingency(labels))
            if value > highest + TOLERANCE * abs(highest) or not len(best):
                best, highest, held = labels, value, is_over
        best = self._polish(rows, best, cap, final_sweeps(rows, int(best.max()) + 1))
        held |= int(best.max()) + 1 == capacity < len(rows)
        return SearchResult(best, cap if held else None)

    def _starts(self, rows: LabelRows, capacity: int, seed: int) -> Iterator[Array]:
        is_few = len(rows) <= min(capacity, FEW_ROWS)
        if is_few:
            yield self._merge(rows, np.arange(len(rows), dtype=np.int32), capacity)
        yield from LeastSquares(self.classes, self.class_weights).over_clusterings(rows, 1, seed)

    def _polish(self, rows: LabelRows, labels: Array, cap: int, sweeps: int) -> Array:
        """Alternate transfers and merges until neither changes the partition."""
        for sweep in range(sweeps):
            count = int(labels.max()) + 1
            moves = self._sweep(rows, labels, count, max(min(cap, 2 * count + 16), count))
            labels = by_first_row(labels)
            # Noise can keep a few rows moving for long, so merges do not wait for the very last.
            if not moves or sweep % 4 == 3:
                labels = self._merge(rows, labels, len(rows))
                if not moves and labels.max() + 1 == count:
                    break
        return labels

    def _sweep(self, rows: LabelRows, labels: Array, count: int, capacity: int) -> int:
        """Offer each row its best move, change the labels in place, and return the number of moves."""
        state = clusters_of(rows, labels, capacity)
        state.terms[:] = self.classes.by_member(self.r[:, None] * state.h)
        arrays = rows.indices, rows.weights, labels
        return pair_sum_sweep(*arrays, state, self.v, self.r, self._scale, count, np.empty(capacity))

    def _merge(self, rows: LabelRows, labels: Array, cap: int) -> Array:
        """Merge clusters while that gains, and at a loss while there are more of them than the cap."""
        weights, scores = np.bincount(labels, rows.weights), frozen(self.scores(rows.contingency(labels)))
        crossed = np.zeros((len(weights), len(weights)))
        add_cross_scores(rows.indices, rows.weights, frozen(labels), scores, crossed)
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
    """Ah-Pine's squared independence: the threshold is the mean agreement of all pairs."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.chances / 2


class Jordan(PairSum):
    """The Jordan criterion: the threshold is the mean agreement of the two rows with all others."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.fractions / 2


class Belson(PairSum):
    """The Belson criterion: the matrix of agreements is centered by row and by column."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.fractions - self.chances / 2


class Vote(Criterion):
    """The baseline, which matches each member's classes to the clusters and lets the members vote."""

    def value(self, contingency: Array) -> float:
        """Return the number of votes that rows get for their own clusters."""
        return float((self._votes(contingency) * contingency).sum())

    def scores(self, contingency: Array) -> Array:
        """Return the votes, plus less than half a vote in all to break ties.

        A tie then goes to the cluster that holds most of the row's classes.
        """
        held = ratio(contingency, contingency.sum(axis=1, keepdims=True))
        return np.asarray(self._votes(contingency) + held / (2 * len(self.classes.counts)))

    def search(self, rows: LabelRows, n_clusters: int | None, seed: int) -> SearchResult:
        labels = self._reference(rows)
        contingency = rows.contingency(labels)
        is_held = n_clusters is not None and contingency.shape[1] > n_clusters
        if is_held:
            contingency = contingency[
                :, np.sort(np.argsort(-contingency.sum(axis=0), kind="stable")[:n_clusters])
            ]
            labels = np.full_like(labels, -1)
        for _ in range(MAX_ROUNDS):
            votes, winners = self._votes(contingency), best_labels(rows.indices, self.scores(contingency))
            own, highest = (scores_in_own(rows.indices, each, votes) for each in (labels, winners))
            moving = (highest > own) | (labels < 0)
            if not moving.any():
                break
            labels = by_first_row(np.where(moving, winners, labels))
            contingency = rows.contingency(labels)
        return SearchResult(labels, n_clusters if is_held else None)

    def _reference(self, rows: LabelRows) -> Array:
        """Return the labels of the member with the least summed Mirkin distance to the others.

        A member counts as joining no row that it did not label.
        """
        squares, count = self.classes.by_member(self.class_weights**2), len(self.classes.counts)
        distances = np.full(count, np.inf)
        for member in np.flatnonzero(squares > 0).tolist():
            crossed = rows.contingency(self._labels_of(rows, member))
            distances[member] = count * squares[member] + squares.sum() - 2 * (crossed**2).sum()
        return self._labels_of(rows, int(distances.argmin()))

    def _labels_of(self, rows: LabelRows, member: int) -> Array:
        return np.asarray(np.maximum(rows.indices[:, member] - self.classes.bounds[member], -1), np.int32)

    def _votes(self, contingency: Array) -> Array:
        """Return 1 where a class is matched to a cluster, and 0 elsewhere. An unmatched class abstains."""
        votes = np.zeros_like(contingency)
        for start, stop in pairwise(self.classes.bounds.tolist()):
            classes, clusters = linear_sum_assignment(contingency[start:stop], maximize=True)
            votes[start + classes, clusters] = contingency[start + classes, clusters] > 0
        return votes


CRITERIA: dict[str, type[Criterion]] = {
    "ensemble": LeastSquares,
    "combined": Combined,
    "concordant": Concordant,
    "squared_independence": SquaredIndependence,
    "jordan": Jordan,
    "belson": Belson,
    "vote": Vote,
}


class ConsensusResult(NamedTuple):
    """A consensus of all rows, and what its model reports of the fit."""

    agreement: Agreement
    profile: Profile  # of the members' labels
    objective: float
    n_iter: int
    findings: list[str]


def find_consensus(
    table: Table, class_counts: tuple[int, ...], method: str, n_clusters: int | None, seed: int
) -> Plan[ConsensusResult]:
    """Find the consensus, in passes over blocks whose categorical codes are the members' labels.

    Only the length and the name of `table` are used, so its own columns may be features.
    """
    max_rows = min(MAX_DISTINCT_ROWS, MAX_LABELS // len(class_counts))
    first: list[Plan[Any]] = [
        profile_and_sample(table, class_counts, max_rows if table.n_rows > max_rows else 0, seed),
        once(DistinctRows(max_rows)),
    ]
    (profile, sample), distinct = yield from together(first)
    if is_sample := distinct is None:
        distinct = DistinctRows(max_rows).map(sample.block.take(np.argsort(sample.rows)))
    weights = as_floats(np.concatenate(profile.category_sums))
    classes = MemberClasses.as_they_appear(one_hot_scaling(class_counts), weights, distinct.codes)
    rows = LabelRows.of(classes, distinct.codes, as_floats(distinct.weight_sums))
    labels = _search(rows, method, n_clusters, seed, table.form.place)
    criterion = CRITERIA[method](classes, weights[classes.positions])
    own_weight = min(float(profile.weight_range[0]), 1.0) if profile.weight_range else 1.0
    agreement, passes, findings = _agreement_of(criterion, rows.contingency(labels), own_weight), 0, []
    if is_sample:
        agreement, passes = yield from _batch_passes(criterion, agreement, profile)
        findings.append(
            f"The rows have over {max_rows:,} different combinations of the members' labels, so the "
            "clusters were found on a sample of that many rows and then refined on all; a cluster too "
            "small for the sample is lost."
        )
    else:
        elsewhere = best_labels(rows.indices, agreement.scores) != labels
        agreement = replace(agreement, exceptions=rows.indices[elsewhere], exception_labels=labels[elsewhere])
    return ConsensusResult(agreement, profile, criterion.value(agreement.contingency), 1 + passes, findings)


def _search(rows: LabelRows, method: str, n_clusters: int | None, seed: int, place: str) -> Array:
    """Return the labels of the rows, numbered by first row, and warn if `n_clusters` was not met."""
    classes = rows.classes
    n_clusters = None if n_clusters is None else int(n_clusters)
    expected = min(n_clusters or int(np.median(classes.counts)), len(rows))
    if len(classes) * expected > MAX_CELLS:
        raise InputError(
            f"{place}: {len(classes):,} classes in all members are too many for {expected:,} clusters; "
            "use fewer members, or a lower n_clusters"
        )
    current_progress().begin("Searching for the consensus", None)
    labels, cap = CRITERIA[method](classes, rows.class_weights).search(rows, n_clusters, seed)
    if cap is not None:
        _warn(
            f"the {method} consensus was held at its cap of {cap:,} clusters; "
            "raise n_clusters (-k) to allow more, or use the ensemble method"
        )
    if method == "ensemble" and n_clusters is not None and n_clusters > len(rows):
        _warn(
            f"n_clusters is {n_clusters:,}, but the members tell only {len(rows):,} kinds of row apart, so "
            "there are that many clusters; ask for fewer, or use members with more clusters"
        )
    return by_first_row(labels)


def _warn(message: str) -> None:
    warnings.warn(message, DclustWarning, stacklevel=3)


def _agreement_of(criterion: Criterion, contingency: Array, own_weight: float) -> Agreement:
    """Return the agreement that labels every row by the scores of this partition."""
    classes, numbering = criterion.classes, np.arange(contingency.shape[1], dtype=np.int32)
    no_rows = np.empty((0, len(classes.counts)), np.int32)
    return Agreement(
        classes, criterion.scores(contingency), numbering, no_rows, numbering[:0], contingency, own_weight
    )


def _batch_passes(criterion: Criterion, start: Agreement, profile: Profile) -> Plan[tuple[Agreement, int]]:
    """Refine a sample's consensus on all rows, and return it with the number of passes.

    In a pass each row takes its best cluster, and then the scores are computed anew. That can lower some
    criteria, so the best pass is kept.
    """
    summing = Summing.of(profile, start.classes.scaling)
    best, highest, scores, passes = start, -np.inf, start.scores, 0
    while passes < MAX_BATCH_PASSES:
        sums, firsts = yield Labeled(
            _BestLabels(start.classes, scores), ClusterTotals(summing, scores.shape[1])
        )
        passes += 1
        filled = np.flatnonzero(firsts < NO_ROW)
        order = np.argsort(firsts[filled])
        contingency = one_hot_weights(summing, sums)[start.classes.positions][:, filled]
        value = criterion.value(contingency)
        gain = value - highest
        if gain > 0:
            numbering = np.argsort(order).astype(np.int32)
            best = replace(
                start, scores=scores[:, filled], numbering=numbering, contingency=contingency[:, order]
            )
        if gain <= MIN_GAIN * abs(value):
            break
        highest, scores = value, criterion.scores(contingency)
    return best, passes


@dataclass(frozen=True)
class _BestLabels:
    """Labels a block of the members' labels by a table of scores."""

    classes: MemberClasses
    scores: Array

    def __call__(self, block: Block) -> Array:
        return best_labels(self.classes.indices(block.categorical), self.scores)
