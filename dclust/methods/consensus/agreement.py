"""The members' labels reduce to distinct weighted rows, and a fitted consensus labels such rows by
their agreement.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.data.centers import Summing, Sums
from dclust.data.profile import weights_by_group
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.label_rows import add_to_tally, best_clusters, group_equal_rows, own_scores, translate

# The classes of all members, as the rows of a table of classes x clusters.


def one_hot_space(class_counts: tuple[int, ...]) -> FeatureScaling:
    """A slot for each class of each member, and one more for a class that the fit did not see."""
    return FeatureScaling(np.empty(0), np.ones(sum(class_counts) + len(class_counts)), class_counts)


@dataclass(frozen=True)
class MemberClasses:
    """Classes of no weight, and members that have no other, are left out: they count as gaps."""

    scaling: FeatureScaling
    slots: Array  # of each class in the one-hot space, member by member

    @classmethod
    def as_they_appear(cls, scaling: FeatureScaling, slot_weights: Array, codes: Array) -> Self:
        """In the order in which these rows show them, so that no sum depends on what labels are called."""
        slots = []
        for own, span in zip(codes.T, scaling.share_columns, strict=True):
            rows = np.flatnonzero(own >= 0)
            firsts = np.full(span.stop - span.start, len(codes))
            np.minimum.at(firsts, own[rows], rows)
            ordered = span.start + np.argsort(firsts, kind="stable")
            slots.append(ordered[slot_weights[ordered] > 0])
        return cls(scaling, np.concatenate(slots))

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """Their positions in a block, and their counts of classes."""
        return np.unique(np.searchsorted(self.scaling.offsets, self.slots, "right") - 1, return_counts=True)

    @property
    def counts(self) -> Array:
        return self._members[1]

    @cached_property
    def bounds(self) -> Array:
        """Where each member's classes start, and the last one's end."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def _column_of(self) -> Array:
        columns = np.full(len(self.scaling.share_weights), -1, np.int32)
        columns[self.slots] = np.arange(len(self))
        return columns

    def columns(self, codes: Array) -> Array:
        """Each row's class in each member, or -1."""
        members = self._members[0]
        out = np.empty((len(codes), len(members)), np.int32)
        offsets = self.scaling.offsets[members]
        translate(frozen(codes), frozen(members), frozen(offsets), frozen(self._column_of), out)
        return frozen(out)

    def by_member(self, values: Array) -> Array:
        """Sums over each member's classes, which are the first axis."""
        return np.asarray(np.add.reduceat(values, self.bounds[:-1], axis=0))

    def by_class(self, values: Array) -> Array:
        """Each member's value, repeated for its classes."""
        return np.repeat(values, self.counts, axis=0)

    def member_totals(self, values: Array) -> Array:
        return self.by_class(self.by_member(values))


def ratio(above: Array, below: Array, otherwise: Array | float = 0.0) -> Array:
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)


# Atoms: the distinct rows of labels, with their weights. Some best consensus keeps each of them whole.


def grouped(rows: Array, most: int) -> tuple[Array, Array] | None:
    """The first row of each group of equal rows, and each row's group. None if there are over `most`."""
    firsts, groups = np.empty(min(most, len(rows)), np.int64), np.empty(len(rows), np.int32)
    slots = np.full(2 << len(firsts).bit_length(), -1, np.int32)
    count = group_equal_rows(frozen(rows, np.int32), slots, firsts, groups)
    return None if count < 0 else (firsts[:count], groups)


class Distinct(NamedTuple):
    """In the order of their first rows."""

    codes: Array
    weight_sums: Array  # as `engine.exact` has them
    first_rows: Array


@dataclass(frozen=True)
class DistinctRows(Reduction[Distinct | None, Distinct | None]):
    """Of the rows with a weight and a label. None if there are too many."""

    most: int

    def map(self, block: Block) -> Distinct | None:
        rows = np.flatnonzero(block.has_values() & (block.row_weights > 0))
        counted = block if len(rows) == len(block) else block.take(rows)
        if (found := grouped(counted.categorical, self.most)) is None:
            return None
        firsts, groups = found
        sums = weights_by_group(counted, groups, len(firsts))
        return Distinct(counted.categorical[firsts], sums, block.start + rows[firsts])

    def combine(self, first: Distinct | None, second: Distinct | None) -> Distinct | None:
        if first is None or second is None:
            return None
        order = np.argsort(np.concatenate([first.first_rows, second.first_rows]))
        both = Distinct(*(np.concatenate(parts)[order] for parts in zip(first, second, strict=True)))
        if (found := grouped(both.codes, self.most)) is None:
            return None
        firsts, groups = found
        sums = np.zeros(len(firsts), object)
        np.add.at(sums, groups, both.weight_sums)
        return Distinct(both.codes[firsts], sums, both.first_rows[firsts])

    def finish(self, partial: Distinct | None) -> Distinct | None:
        return partial


@dataclass(frozen=True)
class Atoms:
    classes: MemberClasses
    columns: Array
    weights: Array

    @classmethod
    def of(cls, classes: MemberClasses, codes: Array, weights: Array) -> Self:
        return cls(classes, classes.columns(codes), frozen(weights, np.float64))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def class_weights(self) -> Array:
        return self.tally(np.zeros(len(self), np.int32))[:, 0]

    def tally(self, labels: Array, count: int | None = None) -> Array:
        """Classes x clusters: the weight that each class has in each cluster."""
        tally = np.zeros((len(self.classes), count or int(labels.max()) + 1))
        add_to_tally(self.columns, self.weights, frozen(labels, np.int32), tally)
        return tally


# A fitted consensus: how it labels rows of members' labels, and how sure it is.


def best_of(columns: Array, scores: Array) -> Array:
    labels = np.empty(len(columns), np.int32)
    best_clusters(columns, frozen(scores), np.empty(scores.shape[1]), labels)
    return labels


def scores_in_own(columns: Array, labels: Array, scores: Array) -> Array:
    out = np.empty(len(columns))
    own_scores(frozen(columns), frozen(labels, np.int32), frozen(scores), out)
    return out


@dataclass(frozen=True)
class Agreement:
    classes: MemberClasses
    scores: Array  # classes x clusters: a row goes where the scores of its classes sum highest
    numbering: Array  # the label of each cluster of the scores
    exceptions: Array  # the columns of the few atoms that the search put elsewhere, as on a tie
    exception_labels: Array
    tally: Array  # classes x labels: the weight that each class has in each cluster
    own_weight: float  # of a row, when it is left out of its cluster: 1, or the least weight if that is less

    @property
    def n_clusters(self) -> int:
        return len(self.numbering)

    def labels(self, block: Block) -> Array:
        """-1 for a row in which no member has a class that the fit saw."""
        return self._labels(self.classes.columns(block.categorical))

    def _labels(self, columns: Array) -> Array:
        labels = np.append(self.numbering, -1).astype(np.int32)[best_of(columns, self.scores)]
        count = len(self.exceptions)
        if count and (found := grouped(np.vstack([self.exceptions, columns]), count + len(columns))):
            groups = found[1][count:]
            labels[groups < count] = self.exception_labels[groups[groups < count]]
        return np.asarray(labels)

    def confidence(self, block: Block) -> Array:
        """The share of a row's cluster mates that a member puts with it, over all members."""
        columns = self.classes.columns(block.categorical)
        labels = self._labels(columns) if block.labels is None else block.labels
        shares = self._shares(columns, labels, self.own_weight)
        if len(outside := np.flatnonzero(block.weights == 0)):
            shares[outside] = self._shares(columns[outside], labels[outside], 0)
        return shares

    def _shares(self, columns: Array, labels: Array, own: float) -> Array:
        with_it, mates = (scores_in_own(columns, labels, each - own) for each in (self.tally, self._totals))
        return ratio(with_it, mates, np.nan)

    @cached_property
    def _totals(self) -> Array:
        return self.classes.member_totals(self.tally)

    @property
    def stability(self) -> Array:
        """The share of a cluster's pairs that a member keeps together, over all members."""
        tally, totals, own = self.tally, self.classes.by_member(self.tally), self.own_weight
        return ratio((tally * (tally - own)).sum(axis=0), (totals * (totals - own)).sum(axis=0), np.nan)


class StoredAgreement(NamedTuple):
    """An `Agreement` as a model keeps it: plain arrays, without the numbers of the members' classes."""

    scores: Array
    numbering: Array
    exceptions: Array
    exception_labels: Array
    tally: Array
    class_slots: Array
    own_weight: float

    @classmethod
    def of(cls, agreement: Agreement) -> Self:
        return cls(
            agreement.scores,
            agreement.numbering,
            agreement.exceptions,
            agreement.exception_labels,
            agreement.tally,
            agreement.classes.slots,
            agreement.own_weight,
        )

    def restored(self, class_counts: tuple[int, ...]) -> Agreement:
        """Return the agreement of members with so many classes each. Wrong shapes raise ValueError."""
        classes = MemberClasses(one_hot_space(class_counts), self.class_slots)
        is_whole = (
            self.scores.shape == self.tally.shape == (len(classes), len(self.numbering))
            and classes.slots.max() < len(classes.scaling.share_weights)
            and self.exceptions.shape == (len(self.exception_labels), len(classes.counts))
        )
        if not is_whole:
            raise ValueError("its members are not those of its arrays")
        return Agreement(
            classes,
            self.scores,
            self.numbering,
            self.exceptions,
            self.exception_labels,
            self.tally,
            float(self.own_weight),
        )


# Exact sums over labeled blocks: of features, or of the members' classes.


NO_ROW = np.iinfo(np.int64).max


@dataclass(frozen=True)
class ClusterTotals(Reduction[tuple[Sums, Array], tuple[Sums, Array]]):
    """Each cluster's sums, and its first row that has a weight."""

    summing: Summing
    n_clusters: int

    def map(self, block: Block) -> tuple[Sums, Array]:
        rows = np.flatnonzero((block.own_labels >= 0) & (block.row_weights > 0))
        firsts = np.full(self.n_clusters, NO_ROW)
        np.minimum.at(firsts, block.own_labels[rows], block.start + rows)
        return self.summing.of_labeled(block, self.n_clusters), firsts

    def combine(self, first: tuple[Sums, Array], second: tuple[Sums, Array]) -> tuple[Sums, Array]:
        return first[0].plus(second[0]), np.minimum(first[1], second[1])

    def finish(self, partial: tuple[Sums, Array]) -> tuple[Sums, Array]:
        return partial


def slot_weights(summing: Summing, sums: Sums) -> Array:
    """Slots x clusters, for sums of rows that have only categories."""
    masses = sums.masses[:, :, 1:].transpose(2, 0, 1)
    return summing.weights(Sums(sums.values, masses.reshape(-1, masses.shape[2], 1))).reshape(
        masses.shape[:2]
    )
