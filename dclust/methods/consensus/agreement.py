"""A fitted consensus: how it labels rows of members' labels, and how sure it is."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.kernels.label_rows import best_clusters, own_scores
from dclust.methods.consensus.atoms import grouped
from dclust.methods.consensus.classes import Classes, one_hot_space, ratio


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
    classes: Classes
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
        return self._labels(self.classes.columns(block.codes))

    def _labels(self, columns: Array) -> Array:
        labels = np.append(self.numbering, -1).astype(np.int32)[best_of(columns, self.scores)]
        count = len(self.exceptions)
        if count and (found := grouped(np.vstack([self.exceptions, columns]), count + len(columns))):
            groups = found[1][count:]
            labels[groups < count] = self.exception_labels[groups[groups < count]]
        return np.asarray(labels)

    def confidence(self, block: Block) -> Array:
        """The share of a row's cluster mates that a member puts with it, over all members."""
        columns = self.classes.columns(block.codes)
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
        classes = Classes(one_hot_space(class_counts), self.class_slots)
        is_whole = (
            self.scores.shape == self.tally.shape == (len(classes), len(self.numbering))
            and classes.slots.max() < len(classes.space.share_weights)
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
