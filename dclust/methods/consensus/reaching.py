"""Reaching a consensus: a plan over blocks whose codes are the members' labels."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dclust.data.profile import Profile
from dclust.data.sums import Summing
from dclust.data.survey import survey
from dclust.engine.block import Array, Block
from dclust.engine.exact import as_floats
from dclust.engine.per_row import Labelled
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan, once, together
from dclust.engine.table import Table
from dclust.errors import DclustWarning, InputError
from dclust.methods.consensus.agreement import Agreement, best_of
from dclust.methods.consensus.atoms import Atoms, DistinctRows
from dclust.methods.consensus.classes import Classes, one_hot_space
from dclust.methods.consensus.criterion import MOST_CELLS, Criterion
from dclust.methods.consensus.least_squares import LeastSquares
from dclust.methods.consensus.pair_sums import Belson, Combined, Concordant, Jordan, SquaredIndependence
from dclust.methods.consensus.tallying import NO_ROW, Tally, slot_weights
from dclust.methods.consensus.vote import Vote
from dclust.methods.numbering import by_first_row

CRITERIA: dict[str, type[Criterion]] = {
    "ensemble": LeastSquares,
    "combined": Combined,
    "concordant": Concordant,
    "squared_independence": SquaredIndependence,
    "jordan": Jordan,
    "belson": Belson,
    "vote": Vote,
}
MOST_ATOMS = 2**16
MOST_LABELS = 2**23  # in all atoms together
MOST_BATCH_PASSES = 10
LEAST_GAIN = 1e-6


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
    most = min(MOST_ATOMS, MOST_LABELS // len(class_counts))
    first: list[Plan[Any]] = [
        survey(table, class_counts, most if table.n_rows > most else 0, seed),
        once(DistinctRows(most)),
    ]
    (profile, sample), distinct = yield from together(first)
    if is_sample := distinct is None:
        distinct = DistinctRows(most).map(sample.block.take(np.argsort(sample.rows)))
    weights = as_floats(np.concatenate(profile.category_sums))
    classes = Classes.as_they_appear(one_hot_space(class_counts), weights, distinct.codes)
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
    if len(classes) * expected > MOST_CELLS:
        raise InputError(
            f"{place}: {len(classes):,} classes in all members are too many for {expected:,} clusters; "
            "use fewer members, or a lower n_clusters"
        )
    watcher().begin("Searching for the consensus", None)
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
    summing = Summing.of(profile, start.classes.space)
    best, highest, scores, passes = start, -np.inf, start.scores, 0
    while passes < MOST_BATCH_PASSES:
        sums, firsts = yield Labelled(_Best(start.classes, scores), Tally(summing, scores.shape[1]))
        passes += 1
        filled = np.flatnonzero(firsts < NO_ROW)
        order = np.argsort(firsts[filled])
        tally = slot_weights(summing, sums)[start.classes.slots][:, filled]
        value = criterion.value(tally)
        gain = value - highest
        if gain > 0:
            numbering = np.argsort(order).astype(np.int32)
            best = replace(start, scores=scores[:, filled], numbering=numbering, tally=tally[:, order])
        if gain <= LEAST_GAIN * abs(value):
            break
        highest, scores = value, criterion.scores(tally)
    return best, passes


@dataclass(frozen=True)
class _Best:
    classes: Classes
    scores: Array

    def __call__(self, block: Block) -> Array:
        return best_of(self.classes.columns(block.codes), self.scores)
