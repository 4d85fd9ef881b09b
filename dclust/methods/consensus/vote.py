"""The baseline: match each member's classes to the clusters, and let the members vote."""

from itertools import pairwise

import numpy as np
from scipy.optimize import linear_sum_assignment

from dclust.engine.block import Array
from dclust.methods.consensus.agreement import best_of, scores_in_own
from dclust.methods.consensus.atoms import Atoms
from dclust.methods.consensus.classes import ratio
from dclust.methods.consensus.criterion import Criterion, Searched
from dclust.methods.numbering import by_first_row

MOST_ROUNDS = 20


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
        for _ in range(MOST_ROUNDS):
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
