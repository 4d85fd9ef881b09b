"""What rules and trees say of all rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction, Result
from dclust.kernels.conditions import MOST_CATEGORIES, STRIP, Conditions, count_leaves, count_rules
from dclust.metrics.interpretation.names import Names
from dclust.metrics.interpretation.terms import Derived, Term, values_of
from dclust.metrics.interpretation.tree import Branch, Tree, branches
from dclust.metrics.moments import counted_labels

_WEIGHT_BITS = 61


class CountedRule(NamedTuple):
    """Counts are weights."""

    terms: list[Term]
    true_positives: float
    false_positives: float
    false_negatives: float

    def text(self, names: Names) -> str:
        return " and ".join(term.text(names) for term in self.terms) or "every row"

    def figures(self) -> dict[str, float]:
        true, meeting = self.true_positives, self.true_positives + self.false_positives
        return {
            "precision": true / meeting if meeting else math.nan,
            "coverage": true / (true + self.false_negatives),
            "false_positives": self.false_positives,
            "false_negatives": self.false_negatives,
        }


@dataclass(frozen=True)
class _Counts(Reduction[Array, Result]):
    """Weights are counted in whole units of about 2^-61 of their total, which add up in any order."""

    numbering: Array  # each label's place among the clusters that are asked for, or -1
    weight: float  # of all labelled rows

    @property
    def _shift(self) -> int:
        return _WEIGHT_BITS - math.frexp(self.weight)[1]

    def _labels_and_amounts(self, block: Block) -> tuple[Array, Array]:
        labels = counted_labels(block)
        if len(block.weights):
            amounts = np.ceil(np.ldexp(np.where(labels >= 0, block.weights, 0), self._shift)).astype(np.int64)
        else:
            amounts = (labels >= 0) * np.int64(1 << self._shift)
        return self.numbering[labels], amounts

    def _weights(self, counts: Array) -> Array:
        return np.asarray(np.ldexp(counts.astype(np.float64), -self._shift))

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)


@dataclass(frozen=True)
class RuleCounts(_Counts[list[CountedRule]]):
    rules: Sequence[list[Term]]

    def map(self, block: Block) -> Array:
        terms = [term for rule in self.rules for term in rule]
        features = {feature: at for at, feature in enumerate(dict.fromkeys(term.feature for term in terms))}
        numbers, used = block.numbers, []
        if derived := [feature for feature in features if isinstance(feature, Derived)]:
            more = (values_of(feature, block.numbers.T.__getitem__) for feature in derived)
            numbers = frozen(np.column_stack([numbers, *more]))
        width = block.numbers.shape[1]
        for feature in features:
            if isinstance(feature, Derived):
                used.append(width + derived.index(feature))
            else:
                used.append(feature if feature < width else feature + len(derived))
        counts = np.zeros((len(self.rules), 3), np.int64)
        count_rules(
            numbers,
            block.codes,
            *self._labels_and_amounts(block),
            np.array(used, np.int64),
            _conditions(terms, [features[term.feature] for term in terms], numbers),
            np.cumsum([0, *map(len, self.rules)]),
            np.zeros((len(used), STRIP), numbers.dtype),
            np.empty((len(self.rules), STRIP), np.int32),
            counts,
        )
        return counts

    def finish(self, partial: Array) -> list[CountedRule]:
        meeting, true, members = partial.T
        weights = self._weights(np.column_stack([true, meeting - true, members - true])).tolist()
        return [CountedRule(rule, *own) for rule, own in zip(self.rules, weights, strict=True)]


@dataclass(frozen=True)
class LeafCounts(_Counts[Branch]):
    tree: Tree

    def map(self, block: Block) -> Array:
        splits = self.tree.splits
        terms = [split.term if split else Term(0) for split in splits]
        children = [(split.failing, split.meeting) if split else (at, at) for at, split in enumerate(splits)]
        counts = np.zeros((len(splits), self.numbering.max() + 1), np.int64)
        count_leaves(
            block.numbers,
            block.codes,
            *self._labels_and_amounts(block),
            _conditions(terms, [term.feature for term in terms], block.numbers),
            np.array(children, np.int64),
            self.tree.depth,
            np.empty(STRIP, np.int64),
            counts,
        )
        return counts

    def finish(self, partial: Array) -> Branch:
        return branches(self.tree, self._weights(partial))


def _conditions(terms: Sequence[Term], columns: Sequence[object], numbers: Array) -> Conditions:
    values = np.full((len(terms), 1 + MOST_CATEGORIES), np.nan, numbers.dtype)
    for own, term in zip(values, terms, strict=True):
        given = (term.codes[0], *term.codes) if term.codes else (term.low, term.high)
        own[: len(given)] = given
    negated, missing = (
        np.array([getattr(term, flag) for term in terms], bool) for flag in ("negated", "missing")
    )
    return Conditions(np.array(columns, np.int64), values, negated, missing)
