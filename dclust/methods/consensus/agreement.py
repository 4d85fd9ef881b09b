"""The tables that a consensus works on, and the fitted consensus that labels rows.

A member is one of the partitions to be joined, and its clusters are called classes. `MemberClasses` numbers
the classes of all members in one sequence. The input then reduces to its distinct rows of labels, each with a
weight (`LabelRows`). A partition of these is described by its contingency table of classes x clusters, so no
matrix of rows x rows is needed. `Agreement` is the result: it labels a row by a table of scores of the same
shape.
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

NO_ROW = np.iinfo(np.int64).max  # the first row of an empty cluster


def one_hot_scaling(class_counts: tuple[int, ...]) -> FeatureScaling:
    """Return the layout of one-hot labels: each member's classes, and one more for an unseen class."""
    return FeatureScaling(np.empty(0), np.ones(sum(class_counts) + len(class_counts)), class_counts)


@dataclass(frozen=True)
class MemberClasses:
    """Numbers the classes of all members in one sequence, member by member.

    Classes of no weight are left out, and so are members that have no other. They count as missing labels.
    """

    scaling: FeatureScaling
    positions: Array  # of each class among the one-hot labels

    @classmethod
    def as_they_appear(cls, scaling: FeatureScaling, one_hot_weights: Array, codes: Array) -> Self:
        """Number the classes in the order in which these rows show them.

        No sum then depends on what the labels are called.
        """
        positions = []
        for own, span in zip(codes.T, scaling.share_columns, strict=True):
            rows = np.flatnonzero(own >= 0)
            firsts = np.full(span.stop - span.start, len(codes))
            np.minimum.at(firsts, own[rows], rows)
            ordered = span.start + np.argsort(firsts, kind="stable")
            positions.append(ordered[one_hot_weights[ordered] > 0])
        return cls(scaling, np.concatenate(positions))

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """The members' columns in a block, and the number of classes of each."""
        return np.unique(
            np.searchsorted(self.scaling.offsets, self.positions, "right") - 1, return_counts=True
        )

    @property
    def counts(self) -> Array:
        """The number of classes of each member."""
        return self._members[1]

    @cached_property
    def bounds(self) -> Array:
        """The index at which each member's classes start, followed by the number of all classes."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @cached_property
    def _index_of(self) -> Array:
        indices = np.full(len(self.scaling.share_weights), -1, np.int32)
        indices[self.positions] = np.arange(len(self))
        return indices

    def indices(self, codes: Array) -> Array:
        """Return rows x members: the index of each row's class in each member, or -1 if it has none."""
        members = self._members[0]
        out = np.empty((len(codes), len(members)), np.int32)
        offsets = self.scaling.offsets[members]
        translate(frozen(codes), frozen(members), frozen(offsets), frozen(self._index_of), out)
        return frozen(out)

    def by_member(self, values: Array) -> Array:
        """Sum values, whose first axis is the classes, over each member's classes."""
        return np.asarray(np.add.reduceat(values, self.bounds[:-1], axis=0))

    def by_class(self, values: Array) -> Array:
        """Repeat each member's value for each of its classes."""
        return np.repeat(values, self.counts, axis=0)

    def member_totals(self, values: Array) -> Array:
        """Return, for each class, the sum of the values over all classes of its member."""
        return self.by_class(self.by_member(values))


def ratio(above: Array, below: Array, otherwise: Array | float = 0.0) -> Array:
    """Divide where the denominator is positive, and give `otherwise` elsewhere."""
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)


# The distinct rows of labels


def group_rows(rows: Array, max_groups: int) -> tuple[Array, Array] | None:
    """Return the first row of each group of equal rows, and each row's group; None for too many groups."""
    firsts, groups = np.empty(min(max_groups, len(rows)), np.int64), np.empty(len(rows), np.int32)
    hash_table = np.full(2 << len(firsts).bit_length(), -1, np.int32)
    count = group_equal_rows(frozen(rows, np.int32), hash_table, firsts, groups)
    return None if count < 0 else (firsts[:count], groups)


class DistinctLabels(NamedTuple):
    """The distinct rows of labels seen so far, in the order in which they first occur."""

    codes: Array
    weight_sums: Array  # exact sums, in the form of `engine.accumulators`
    first_rows: Array


@dataclass(frozen=True)
class DistinctRows(Reduction[DistinctLabels | None, DistinctLabels | None]):
    """Collects the distinct rows among those with a weight and a label, or None if there are too many."""

    max_groups: int

    def map(self, block: Block) -> DistinctLabels | None:
        rows = np.flatnonzero(block.has_values() & (block.row_weights > 0))
        counted = block if len(rows) == len(block) else block.take(rows)
        if (found := group_rows(counted.categorical, self.max_groups)) is None:
            return None
        firsts, groups = found
        sums = weights_by_group(counted, groups, len(firsts))
        return DistinctLabels(counted.categorical[firsts], sums, block.start + rows[firsts])

    def combine(self, first: DistinctLabels | None, second: DistinctLabels | None) -> DistinctLabels | None:
        if first is None or second is None:
            return None
        order = np.argsort(np.concatenate([first.first_rows, second.first_rows]))
        both = DistinctLabels(*(np.concatenate(parts)[order] for parts in zip(first, second, strict=True)))
        if (found := group_rows(both.codes, self.max_groups)) is None:
            return None
        firsts, groups = found
        sums = np.zeros(len(firsts), object)
        np.add.at(sums, groups, both.weight_sums)
        return DistinctLabels(both.codes[firsts], sums, both.first_rows[firsts])

    def finish(self, partial: DistinctLabels | None) -> DistinctLabels | None:
        return partial


@dataclass(frozen=True)
class LabelRows:
    """Distinct rows of labels with their weights, on which the search runs.

    Nothing is lost by this, because some best consensus keeps all copies of a row together.
    """

    classes: MemberClasses
    indices: Array  # rows x members, as `MemberClasses.indices` gives them
    weights: Array

    @classmethod
    def of(cls, classes: MemberClasses, codes: Array, weights: Array) -> Self:
        """Build the rows from the members' codes, as a block holds them."""
        return cls(classes, classes.indices(codes), frozen(weights, np.float64))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def class_weights(self) -> Array:
        """The total weight of each class."""
        return self.contingency(np.zeros(len(self), np.int32))[:, 0]

    def contingency(self, labels: Array, count: int | None = None) -> Array:
        """Return classes x clusters: the weight that each class has in each cluster of these labels."""
        contingency = np.zeros((len(self.classes), count or int(labels.max()) + 1))
        add_to_tally(self.indices, self.weights, frozen(labels, np.int32), contingency)
        return contingency


# The fitted consensus


def best_labels(indices: Array, scores: Array) -> Array:
    """Return, for each row, the cluster in which the scores of its classes have the highest sum."""
    labels = np.empty(len(indices), np.int32)
    best_clusters(indices, frozen(scores), np.empty(scores.shape[1]), labels)
    return labels


def scores_in_own(indices: Array, labels: Array, scores: Array) -> Array:
    """Return, for each row, the sum of the scores of its classes in the cluster of its label."""
    out = np.empty(len(indices))
    own_scores(frozen(indices), frozen(labels, np.int32), frozen(scores), out)
    return out


@dataclass(frozen=True)
class Agreement:
    """A fitted consensus, which labels rows of the members' labels and says how sure it is."""

    classes: MemberClasses
    scores: Array  # classes x clusters: a row goes where the scores of its classes sum highest
    numbering: Array  # the label of each cluster of the scores
    exceptions: Array  # the few rows that the search put in another cluster than the scores do, as on a tie
    exception_labels: Array
    contingency: Array  # classes x labels: the weight that each class has in each cluster
    own_weight: float  # of a row, when it is left out of its cluster: 1, or the least weight if that is less

    @property
    def n_clusters(self) -> int:
        return len(self.numbering)

    def labels(self, block: Block) -> Array:
        """Return each row's cluster, or -1 if no member gives it a class that the fit saw."""
        return self._labels(self.classes.indices(block.categorical))

    def _labels(self, indices: Array) -> Array:
        labels = np.append(self.numbering, -1).astype(np.int32)[best_labels(indices, self.scores)]
        count = len(self.exceptions)
        if count and (found := group_rows(np.vstack([self.exceptions, indices]), count + len(indices))):
            groups = found[1][count:]
            labels[groups < count] = self.exception_labels[groups[groups < count]]
        return np.asarray(labels)

    def confidence(self, block: Block) -> Array:
        """Return the fraction of the other rows of a row's cluster that a member puts with it.

        The fraction is taken over all members together.
        """
        indices = self.classes.indices(block.categorical)
        labels = self._labels(indices) if block.labels is None else block.labels
        confidence = self._confidence(indices, labels, self.own_weight)
        if len(outside := np.flatnonzero(block.weights == 0)):
            confidence[outside] = self._confidence(indices[outside], labels[outside], 0)
        return confidence

    def _confidence(self, indices: Array, labels: Array, own: float) -> Array:
        with_it, mates = (
            scores_in_own(indices, labels, each - own) for each in (self.contingency, self._member_totals)
        )
        return ratio(with_it, mates, np.nan)

    @cached_property
    def _member_totals(self) -> Array:
        return self.classes.member_totals(self.contingency)

    @property
    def stability(self) -> Array:
        """The fraction of each cluster's pairs of rows that a member keeps together, over all members."""
        contingency, totals, own = self.contingency, self.classes.by_member(self.contingency), self.own_weight
        return ratio(
            (contingency * (contingency - own)).sum(axis=0), (totals * (totals - own)).sum(axis=0), np.nan
        )


class StoredAgreement(NamedTuple):
    """An `Agreement` as a model keeps it: plain arrays, without the count of each member's classes."""

    scores: Array
    numbering: Array
    exceptions: Array
    exception_labels: Array
    contingency: Array
    class_positions: Array
    own_weight: float

    @classmethod
    def of(cls, agreement: Agreement) -> Self:
        """Return the arrays of this agreement."""
        return cls(
            agreement.scores,
            agreement.numbering,
            agreement.exceptions,
            agreement.exception_labels,
            agreement.contingency,
            agreement.classes.positions,
            agreement.own_weight,
        )

    def restored(self, class_counts: tuple[int, ...]) -> Agreement:
        """Return the agreement of members with so many classes each. Wrong shapes raise ValueError."""
        classes = MemberClasses(one_hot_scaling(class_counts), self.class_positions)
        is_whole = (
            self.scores.shape == self.contingency.shape == (len(classes), len(self.numbering))
            and classes.positions.max() < len(classes.scaling.share_weights)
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
            self.contingency,
            float(self.own_weight),
        )


# Sums over all rows, for a consensus that was found on a sample


@dataclass(frozen=True)
class ClusterTotals(Reduction[tuple[Sums, Array], tuple[Sums, Array]]):
    """Finds each cluster's exact sums, and its first row that has a weight, in labeled blocks."""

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


def one_hot_weights(summing: Summing, sums: Sums) -> Array:
    """Return the weight of each one-hot label in each cluster, from sums of rows of labels."""
    return np.ascontiguousarray(summing.as_weights(sums.weight_sums[:, :, 1:]).T)
