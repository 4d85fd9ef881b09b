"""What every criterion of consensus offers, and how much search it may afford."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.kernels.consensus_search import Clusters
from dclust.methods.consensus.atoms import Atoms
from dclust.methods.consensus.classes import Classes, ratio

FEW_ATOMS = 2048
MOST_CELLS = 2**25  # in a table of classes x clusters
MOST_SWEEPS = 100
TRIAL_SWEEPS = 8  # for a start among many atoms; the best start then goes on
MOST_WORK = 2**31  # in look-ups, for one stage of the search: a second or two


class Searched(NamedTuple):
    labels: Array  # of the atoms
    cap: int | None = None  # the number of clusters at which the search was held, if it was


class Criterion(ABC):
    """A tally is classes x clusters: the weight that each class has in each cluster."""

    def __init__(self, classes: Classes, class_weights: Array) -> None:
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
    return MOST_WORK // (atoms.columns.size * (n_clusters + 8))


def trial_sweeps(atoms: Atoms) -> int:
    return MOST_SWEEPS if len(atoms) <= FEW_ATOMS else TRIAL_SWEEPS


def final_sweeps(atoms: Atoms, n_clusters: int) -> int:
    return min(max(4 * affordable_sweeps(atoms, n_clusters), TRIAL_SWEEPS), MOST_SWEEPS)


def clusters_of(atoms: Atoms, labels: Array, capacity: int) -> Clusters:
    """The criterion's own terms are left at zero."""
    tally = atoms.tally(labels, capacity)
    totals = atoms.classes.by_member(tally)
    weights = np.bincount(labels, atoms.weights, capacity)
    return Clusters(tally, totals, np.zeros_like(totals), weights, np.bincount(labels, minlength=capacity))
