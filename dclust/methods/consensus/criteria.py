"""A consensus is searched by least squares, by a sum over pairs of rows, or by a vote."""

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
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.exact import as_floats
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, once, together
from dclust.engine.sampling import RNG
from dclust.errors import DclustWarning, InputError
from dclust.kernels.consensus_search import (
    TOLERANCE,
    Clusters,
    add_cross_scores,
    approach,
    least_squares_sweep,
    pair_sum_sweep,
    ward_gains,
)
from dclust.methods.consensus.agreement import (
    NO_ROW,
    Agreement,
    Atoms,
    ClusterTotals,
    DistinctRows,
    MemberClasses,
    best_of,
    one_hot_space,
    ratio,
    scores_in_own,
    slot_weights,
)

# What every criterion of consensus offers, and how much search it may afford.


FEW_ATOMS = 2048
MAX_CELLS = 2**25  # in a table of classes x clusters
MAX_SWEEPS = 100
TRIAL_SWEEPS = 8  # for a start among many atoms; the best start then goes on
MAX_WORK = 2**31  # in look-ups, for one stage of the search: a second or two


class Searched(NamedTuple):
    labels: Array  # of the atoms
    cap: int | None = None  # the number of clusters at which the search was held, if it was


class Criterion(ABC):
    """A tally is classes x clusters: the weight that each class has in each cluster."""

    def __init__(self, classes: MemberClasses, class_weights: Array) -> None:
        self.classes, self.class_weights = classes, class_weights
        self.member_weights = classes.member_totals(class_weights)
        self.shares = ratio(class_weights, self.member_weights)
        self.chances = classes.member_totals(self.shares**2)  # that two rows share a class of the member

    @abstractmethod
    def value(self, tally: Array) -> float:
        """Higher is better."""

    @abstractmethod
    def scores(self, tally: Array) -> Array:
        """Classes x clusters. A row belongs where the scores of its classes sum highest."""

    @abstractmethod
    def search(self, atoms: Atoms, n_clusters: int | None, seed: int) -> Searched: ...


def affordable_sweeps(atoms: Atoms, n_clusters: int) -> int:
    """Set by the problem alone: neither a clock nor a memory budget may change a result."""
    return MAX_WORK // (atoms.columns.size * (n_clusters + 8))


def trial_sweeps(atoms: Atoms) -> int:
    return MAX_SWEEPS if len(atoms) <= FEW_ATOMS else TRIAL_SWEEPS


def final_sweeps(atoms: Atoms, n_clusters: int) -> int:
    return min(max(4 * affordable_sweeps(atoms, n_clusters), TRIAL_SWEEPS), MAX_SWEEPS)


def clusters_of(atoms: Atoms, labels: Array, capacity: int) -> Clusters:
    """The criterion's own terms are left at zero."""
    tally = atoms.tally(labels, capacity)
    totals = atoms.classes.by_member(tally)
    weights = np.bincount(labels, atoms.weights, capacity)
    return Clusters(tally, totals, np.zeros_like(totals), weights, np.bincount(labels, minlength=capacity))


# Mirkin's ensemble criterion: K-Means on the members' one-hot labels.


OVER_CLUSTERINGS = 4
OVER_FACTOR = 3
STARTS_FOR_FEW, STARTS_FOR_MANY = 50, 10


class LeastSquares(Criterion):
    def value(self, tally: Array) -> float:
        return float(self._terms(tally).sum())

    def scores(self, tally: Array) -> Array:
        centers = self.centers(tally)
        return np.asarray(2 * centers - self.classes.member_totals(centers**2))

    def centers(self, tally: Array) -> Array:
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
        count = min(max(min(wanted, FEW_ATOMS, MAX_CELLS // len(self.classes)), at_least), len(atoms))
        if count == len(atoms):
            yield np.arange(count, dtype=np.int32)
            return
        for start in range(min(max(affordable_sweeps(atoms, count) // TRIAL_SWEEPS, 1), OVER_CLUSTERINGS)):
            labels = self._plus_plus(atoms, count, RNG(seed, f"over-clustering {start}"))
            yield self._transfer(atoms, labels, trial_sweeps(atoms))

    def _starts(self, atoms: Atoms, count: int, seed: int) -> Iterator[Array]:
        for labels in self.over_clusterings(atoms, count, seed):
            yield self._ward(atoms, labels, count)
        wanted = STARTS_FOR_FEW if len(atoms) <= FEW_ATOMS else STARTS_FOR_MANY
        for start in range(min(affordable_sweeps(atoms, count) // TRIAL_SWEEPS, wanted)):
            yield self._plus_plus(atoms, count, RNG(seed, f"consensus start {start}"))

    def _plus_plus(self, atoms: Atoms, count: int, draws: RNG) -> Array:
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


# Criteria that sum, over the pairs of rows in a cluster, the members' agreement less a threshold.
#
# Each member that labels both rows, with classes c and d, adds v[c] if c is d, and takes away r[c] + r[d].
# These criteria find the number of clusters themselves.


DEFAULT_CAP = 256  # among many atoms, where noise could open a cluster for nearly each


class PairSum(Criterion):
    def __init__(self, classes: MemberClasses, class_weights: Array) -> None:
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
        usual = max(DEFAULT_CAP, OVER_FACTOR * int(self.classes.counts.max()))
        room = min(FEW_ATOMS if len(atoms) <= FEW_ATOMS else usual, MAX_CELLS // len(self.classes))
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
    """Agreement is centered by row and by column."""

    def _reward_and_threshold(self) -> tuple[float, Array]:
        return 1, self.shares - self.chances / 2


# The baseline: match each member's classes to the clusters, and let the members vote.


MAX_ROUNDS = 20


class Vote(Criterion):
    def value(self, tally: Array) -> float:
        """The votes that rows get for their own clusters."""
        return float((self._votes(tally) * tally).sum())

    def scores(self, tally: Array) -> Array:
        """A tie goes to the cluster that holds most of the row's classes. That is less than half a vote."""
        held = ratio(tally, tally.sum(axis=1, keepdims=True))
        return np.asarray(self._votes(tally) + held / (2 * len(self.classes.counts)))

    def search(self, atoms: Atoms, n_clusters: int | None, seed: int) -> Searched:
        labels = self._reference(atoms)
        tally = atoms.tally(labels)
        is_held = n_clusters is not None and tally.shape[1] > n_clusters
        if is_held:
            tally = tally[:, np.sort(np.argsort(-tally.sum(axis=0), kind="stable")[:n_clusters])]
            labels = np.full_like(labels, -1)
        for _ in range(MAX_ROUNDS):
            votes, winners = self._votes(tally), best_of(atoms.columns, self.scores(tally))
            own, most = (scores_in_own(atoms.columns, each, votes) for each in (labels, winners))
            moving = (most > own) | (labels < 0)
            if not moving.any():
                break
            labels = by_first_row(np.where(moving, winners, labels))
            tally = atoms.tally(labels)
        return Searched(labels, n_clusters if is_held else None)

    def _reference(self, atoms: Atoms) -> Array:
        """The member of least summed Mirkin distance to the others. It joins no row that it did not label."""
        squares, count = self.classes.by_member(self.class_weights**2), len(self.classes.counts)
        distances = np.full(count, np.inf)
        for member in np.flatnonzero(squares > 0).tolist():
            crossed = atoms.tally(self._labels_of(atoms, member))
            distances[member] = count * squares[member] + squares.sum() - 2 * (crossed**2).sum()
        return self._labels_of(atoms, int(distances.argmin()))

    def _labels_of(self, atoms: Atoms, member: int) -> Array:
        return np.asarray(np.maximum(atoms.columns[:, member] - self.classes.bounds[member], -1), np.int32)

    def _votes(self, tally: Array) -> Array:
        """1 where a class is matched to a cluster. A class that is left over abstains."""
        votes = np.zeros_like(tally)
        for start, stop in pairwise(self.classes.bounds.tolist()):
            classes, clusters = linear_sum_assignment(tally[start:stop], maximize=True)
            votes[start + classes, clusters] = tally[start + classes, clusters] > 0
        return votes


# Reaching a consensus: a plan over blocks whose codes are the members' labels.


CRITERIA: dict[str, type[Criterion]] = {
    "ensemble": LeastSquares,
    "combined": Combined,
    "concordant": Concordant,
    "squared_independence": SquaredIndependence,
    "jordan": Jordan,
    "belson": Belson,
    "vote": Vote,
}
MAX_ATOMS = 2**16
MAX_LABELS = 2**23  # in all atoms together
MAX_BATCH_PASSES = 10
MIN_GAIN = 1e-6


class Reached(NamedTuple):
    agreement: Agreement
    profile: Profile  # of the members' labels
    objective: float
    n_iter: int
    findings: list[str]


def reach(
    table: Table, class_counts: tuple[int, ...], method: str, n_clusters: int | None, seed: int
) -> Plan[Reached]:
    """The table gives only its length and its name."""
    most = min(MAX_ATOMS, MAX_LABELS // len(class_counts))
    first: list[Plan[Any]] = [
        profile_and_sample(table, class_counts, most if table.n_rows > most else 0, seed),
        once(DistinctRows(most)),
    ]
    (profile, sample), distinct = yield from together(first)
    if is_sample := distinct is None:
        distinct = DistinctRows(most).map(sample.block.take(np.argsort(sample.rows)))
    weights = as_floats(np.concatenate(profile.category_sums))
    classes = MemberClasses.as_they_appear(one_hot_space(class_counts), weights, distinct.codes)
    atoms = Atoms.of(classes, distinct.codes, as_floats(distinct.weight_sums))
    labels = _search(atoms, method, n_clusters, seed, table.form.place)

    criterion = CRITERIA[method](classes, weights[classes.slots])
    own_weight = min(float(profile.weight_range[0]), 1.0) if profile.weight_range else 1.0
    agreement, passes, findings = _of_tally(criterion, atoms.tally(labels), own_weight), 0, []
    if is_sample:
        agreement, passes = yield from _batch_passes(criterion, agreement, profile)
        findings.append(
            f"The members label the rows in over {most:,} ways, so the clusters were found on a sample of "
            "that many rows and then refined on all; a cluster too small for the sample is lost."
        )
    else:
        elsewhere = best_of(atoms.columns, agreement.scores) != labels
        agreement = replace(
            agreement, exceptions=atoms.columns[elsewhere], exception_labels=labels[elsewhere]
        )
    return Reached(agreement, profile, criterion.value(agreement.tally), 1 + passes, findings)


def _search(atoms: Atoms, method: str, n_clusters: int | None, seed: int, place: str) -> Array:
    classes = atoms.classes
    n_clusters = None if n_clusters is None else int(n_clusters)
    expected = min(n_clusters or int(np.median(classes.counts)), len(atoms))
    if len(classes) * expected > MAX_CELLS:
        raise InputError(
            f"{place}: {len(classes):,} classes in all members are too many for {expected:,} clusters; "
            "use fewer members, or a lower n_clusters"
        )
    current_progress().begin("Searching for the consensus", None)
    labels, cap = CRITERIA[method](classes, atoms.class_weights).search(atoms, n_clusters, seed)
    if cap is not None:
        _warn(
            f"the {method} consensus was held at its cap of {cap:,} clusters; "
            "raise n_clusters (-k) to allow more, or use the ensemble method"
        )
    if method == "ensemble" and n_clusters is not None and n_clusters > len(atoms):
        _warn(
            f"n_clusters is {n_clusters:,}, but the members tell only {len(atoms):,} kinds of row apart, "
            "so there are that many clusters; ask for fewer, or use finer members"
        )
    return by_first_row(labels)


def _warn(message: str) -> None:
    warnings.warn(message, DclustWarning, stacklevel=3)


def _of_tally(criterion: Criterion, tally: Array, own_weight: float) -> Agreement:
    classes, numbering = criterion.classes, np.arange(tally.shape[1], dtype=np.int32)
    no_atoms = np.empty((0, len(classes.counts)), np.int32)
    return Agreement(classes, criterion.scores(tally), numbering, no_atoms, numbering[:0], tally, own_weight)


def _batch_passes(criterion: Criterion, start: Agreement, profile: Profile) -> Plan[tuple[Agreement, int]]:
    """Each row takes its best cluster, and the scores are made anew. Some criteria can fall in this."""
    summing = Summing.of(profile, start.classes.scaling)
    best, highest, scores, passes = start, -np.inf, start.scores, 0
    while passes < MAX_BATCH_PASSES:
        sums, firsts = yield Labeled(_Best(start.classes, scores), ClusterTotals(summing, scores.shape[1]))
        passes += 1
        filled = np.flatnonzero(firsts < NO_ROW)
        order = np.argsort(firsts[filled])
        tally = slot_weights(summing, sums)[start.classes.slots][:, filled]
        value = criterion.value(tally)
        gain = value - highest
        if gain > 0:
            numbering = np.argsort(order).astype(np.int32)
            best = replace(start, scores=scores[:, filled], numbering=numbering, tally=tally[:, order])
        if gain <= MIN_GAIN * abs(value):
            break
        highest, scores = value, criterion.scores(tally)
    return best, passes


@dataclass(frozen=True)
class _Best:
    classes: MemberClasses
    scores: Array

    def __call__(self, block: Block) -> Array:
        return best_of(self.classes.columns(block.categorical), self.scores)
