"""This module grows a decision tree for a whole partition, and counts trees and rules on all rows.

`grow` searches only the sample (section 6.3 of B. Mirkin, "Clustering: A Data Recovery Approach", 2012). The
reductions `LeafCounts` and `RuleCounts` then count in one pass how all rows meet the conditions, so that
every figure is true of the text as it is printed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.algorithms.moments import counted_labels
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import ArraySum, Result
from dclust.explain.terms import Derived, Examples, FeatureNames, Term, roundings, shortest, values_of
from dclust.kernels.conditions import MAX_CATEGORIES, STRIP, Conditions, count_leaves, count_rules
from dclust.kernels.splits import Purity, best_split

CRITERIA = ("auto", "gini", "chi_squared", "entropy")
_DEFAULT_DEPTH = 4
# A leaf holds at least this fraction of all rows, or this one of an average cluster if that is less.
_MIN_FRACTION, _MIN_OF_A_CLUSTER = 0.001, 0.1
_ROUNDING_PRICE = 0.005  # the fraction of a split's gain that rounding its bound may cost
_SHORT_DIGITS = 3  # a value with no more significant digits than this needs no rounding
_WEIGHT_BITS = 61  # the total weight is counted in about 2^61 units, which fit in an int64


# Growing a tree on the sample.


def default_depth(n_clusters: int) -> int:
    """Return the default depth of a tree, which leaves room for two leaves for each cluster."""
    return max(_DEFAULT_DEPTH, (n_clusters - 1).bit_length() + 1)


class TreeSplit(NamedTuple):
    """This is the question at an inner node of a tree, with the numbers of the node's two children."""

    term: Term  # this one is never negated
    opposite: Term
    meeting: int  # the child whose rows meet the term
    failing: int  # the child whose rows meet its opposite


class ConditionTree(NamedTuple):
    """This is a tree as it was grown on the sample, with no counts yet."""

    splits: list[TreeSplit | None]  # None for a leaf; the root is first, and children follow their parent
    depth: int


def grow(examples: Examples, max_depth: int, criterion: str = "auto") -> ConditionTree:
    """Grow a tree that tells the sample's clusters apart, one level at a time."""
    n_clusters = len(examples.starts) - 1
    if criterion == "auto":  # all but entropy peel off one cluster at a time, which needs a deep tree
        criterion = "gini" if n_clusters <= _DEFAULT_DEPTH + 1 else "entropy"
    min_leaf_weight = max(
        min(_MIN_FRACTION, _MIN_OF_A_CLUSTER / n_clusters) * float(examples.weights.sum()), 1.0
    )
    splitter = _Splitter(examples, examples.values.astype(np.float64, copy=False), criterion, min_leaf_weight)
    splits: list[TreeSplit | None] = []
    level, depth = [np.empty(examples.values.shape, np.int32)], 0
    for batch in examples.feature_batches:
        level[0][batch] = np.argsort(examples.values[batch], axis=1, kind="stable")
    while level:
        below: list[Array] = []
        first_below = len(splits) + len(level)
        for order in level:
            term = splitter.term(order) if depth < max_depth else None
            if term is None:
                splits.append(None)
                continue
            opposite = term.opposite(splitter.may_have_missing(examples.positions[term.feature], order))
            splits.append(TreeSplit(term, opposite, first_below + len(below), first_below + len(below) + 1))
            meets = term.holds(examples.of_feature(term.feature))[order]
            below += [order[side].reshape(len(order), -1) for side in (meets, ~meets)]
        level, depth = below, depth + bool(below)
    return ConditionTree(splits, depth)


@dataclass(frozen=True)
class _Splitter:
    """This class finds the best split of a node's rows."""

    examples: Examples
    values: Array
    criterion: str
    min_leaf_weight: float

    def term(self, order: Array) -> Term | None:
        """Return the condition that best splits a node, or None if no split helps.

        `order` lists the node's rows once for each column, by rising value of that column.
        """
        examples = self.examples
        gain, column, at, missing_left = self._search(self.values, order, examples.categorical)
        if column < 0:
            return None
        rows = order[column]
        values = examples.values[column, rows]
        if at < 0 or (not examples.categorical[column] and np.isnan(values[at + 1])):
            return Term(column)
        if examples.categorical[column]:
            term = Term(column, codes=(int(values[at]),), missing=bool(missing_left))
        else:
            term = self._rounded(Term(column, missing=bool(missing_left)), rows, at, gain)
        if self.may_have_missing(column, order) and not np.isnan(values[-1]):
            # Missing values that the sample lacks go to the heavier side.
            weights = examples.weights[rows]
            return replace(term, missing=bool(2 * weights[term.holds(values)].sum() > weights.sum()))
        return term

    def may_have_missing(self, column: int, order: Array) -> bool:
        """Return whether rows of this node, sampled or not, may lack a value in the column."""
        is_unsure = self.examples.has_missing[column] and not self.examples.complete
        return bool(is_unsure or np.isnan(self.values[column, order[column, -1]]))

    def _search(self, values: Array, order: Array, categorical: Array) -> tuple[float, int, int, int]:
        """Return the best split's gain, column and position, and whether missing values go left."""
        labels, weights = self.examples.labels, self.examples.weights
        totals = np.bincount(labels[order[0]], weights[order[0]], len(self.examples.starts) - 1)
        if np.count_nonzero(totals) < 2:
            return 0.0, -1, -1, 0
        factors = {
            "gini": np.ones(len(totals)),
            "chi_squared": totals.sum() / np.maximum(totals, 1),
            "entropy": np.empty(0),
        }
        purity = Purity(totals, factors[self.criterion], self.min_leaf_weight)
        scratch = np.empty((len(totals) + 1, 3)), np.empty(len(totals) + 1)
        return best_split(values, order, categorical, labels, weights, purity, *scratch)

    def _rounded(self, term: Term, rows: Array, at: int, gain: float) -> Term:
        """Return the term with a readable bound.

        That is the last value on the left, if it is short and the sample holds all rows. Otherwise it is the
        roundest number that gains nearly as much.
        """
        examples, all_values = self.examples, self.examples.of_feature(term.feature)
        values = all_values[rows]
        last, following = shortest(values[at]), shortest(values[at + 1])
        if examples.complete and float(f"{last:.{_SHORT_DIGITS}g}") == last:
            return replace(term, high=last)
        whole = examples.whole[examples.positions[term.feature]]
        middle, span = last / 2 + following / 2, float(np.nanmax(values)) - float(values[0])
        for bound in roundings(float(math.floor(middle)) if whole else middle, span):
            meets = replace(term, high=bound).holds(all_values)
            order = rows[np.argsort(~meets[rows], kind="stable")]
            kept = self._search((~meets[None]).astype(np.float64), order[None], np.zeros(1, bool))[0]
            if kept >= gain * (1 - _ROUNDING_PRICE):
                return replace(term, high=bound)
        return replace(term, high=last)


# Counting trees and rules on all rows.


class Branch(NamedTuple):
    """This is a node of a tree, with its weights counted on all rows."""

    condition: Term | None  # the condition that leads here from the parent
    weights: Array  # the weight of each cluster's rows in this node
    cluster: int  # the cluster with the most weight here
    enriched: int  # the cluster that is most over-represented here
    children: tuple["Branch", ...]

    @property
    def leaves(self) -> list["Branch"]:
        """Return the leaves below this node, or the node itself if it is a leaf."""
        return [leaf for child in self.children for leaf in child.leaves] if self.children else [self]

    @property
    def accuracy(self) -> float:
        """Return the fraction of this node's rows that reach a leaf of their own cluster."""
        return float(sum(leaf.weights[leaf.cluster] for leaf in self.leaves) / self.weights.sum())

    def figures(self, sizes: Array) -> dict[str, float]:
        """Return the node's figures under their public names, given the size of each cluster."""
        weight = float(self.weights.sum())
        fraction = weight / float(sizes.sum())
        return {
            "size": weight,
            "share": fraction,
            "precision": float(self.weights[self.cluster]) / weight,
            "coverage": float(self.weights[self.cluster] / sizes[self.cluster]),
            "quetelet": float(self.weights[self.enriched] / sizes[self.enriched]) / fraction - 1,
        }


def branches(tree: ConditionTree, counts: Array) -> Branch:
    """Build the counted tree from the weight of each cluster in each leaf.

    A split is undone if both of its sides name the same clusters as their parent does.
    """
    sizes = counts.sum(axis=0)

    def branch(node: int, condition: Term | None) -> Branch:
        weights, children = counts[node], tuple[Branch, ...]()
        if split := tree.splits[node]:
            children = branch(split.meeting, split.term), branch(split.failing, split.opposite)
            weights = children[0].weights + children[1].weights
        clusters = int(weights.argmax()), int((weights / sizes).argmax())
        is_needless = all(
            not child.children and (child.cluster, child.enriched) == clusters for child in children
        )
        return Branch(condition, weights, *clusters, () if is_needless else children)

    return branch(0, None)


class CountedRule(NamedTuple):
    """This is a rule with its errors on all rows, which are counted by weight."""

    terms: list[Term]
    true_positives: float
    false_positives: float
    false_negatives: float

    def text(self, names: FeatureNames) -> str:
        """Return the rule as a user reads it."""
        return " and ".join(term.text(names) for term in self.terms) or "every row"

    def figures(self) -> dict[str, float]:
        """Return the rule's figures under their public names."""
        true, meeting = self.true_positives, self.true_positives + self.false_positives
        return {
            "precision": true / meeting if meeting else math.nan,
            "coverage": true / (true + self.false_negatives),
            "false_positives": self.false_positives,
            "false_negatives": self.false_negatives,
        }


def weight_shift(total: float) -> int:
    """Return the power of two by which weights of this sum become whole numbers whose sum fits an int64."""
    return _WEIGHT_BITS - math.frexp(total)[1]


def whole_weights(block: Block, labels: Array, shift: int) -> Array:
    """Return the rows' weights times 2^shift as whole numbers, and 0 for the rows without a label."""
    if len(block.weights):
        return np.asarray(np.ceil(np.ldexp(np.where(labels >= 0, block.weights, 0), shift)), np.int64)
    return np.asarray((labels >= 0) * np.int64(1 << shift))


@dataclass(frozen=True)
class _Counts(ArraySum[Result]):
    """These reductions count weights in whole units of about 2^-61 of their sum, so order is irrelevant."""

    numbering: Array  # each label's position among the requested clusters, or -1
    weight: float  # the weight sum of all labeled rows

    def _labels_and_amounts(self, block: Block) -> tuple[Array, Array]:
        labels = counted_labels(block)
        return self.numbering[labels], whole_weights(block, labels, weight_shift(self.weight))

    def _weights(self, counts: Array) -> Array:
        return np.asarray(np.ldexp(counts.astype(np.float64), -weight_shift(self.weight)))


@dataclass(frozen=True)
class RuleCounts(_Counts[list[CountedRule]]):
    """This reduction counts the true and false positives of one rule for each requested cluster."""

    rules: Sequence[list[Term]]

    def map(self, block: Block) -> Array:
        terms = [term for rule in self.rules for term in rule]
        features = {feature: at for at, feature in enumerate(dict.fromkeys(term.feature for term in terms))}
        numbers, used = block.numeric, []
        if derived := [feature for feature in features if isinstance(feature, Derived)]:
            more = (values_of(feature, block.numeric.T.__getitem__) for feature in derived)
            numbers = frozen(np.column_stack([numbers, *more]))
        width = block.numeric.shape[1]
        for feature in features:
            if isinstance(feature, Derived):
                used.append(width + derived.index(feature))
            else:
                used.append(feature if feature < width else feature + len(derived))
        counts = np.zeros((len(self.rules), 3), np.int64)
        count_rules(
            numbers,
            block.categorical,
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
    """This reduction sends each row down the tree, and counts each cluster's weight in each leaf."""

    tree: ConditionTree

    def map(self, block: Block) -> Array:
        splits = self.tree.splits
        terms = [split.term if split else Term(0) for split in splits]
        children = [(split.failing, split.meeting) if split else (at, at) for at, split in enumerate(splits)]
        counts = np.zeros((len(splits), self.numbering.max() + 1), np.int64)
        count_leaves(
            block.numeric,
            block.categorical,
            *self._labels_and_amounts(block),
            _conditions(terms, [term.feature for term in terms], block.numeric),
            np.array(children, np.int64),
            self.tree.depth,
            np.empty(STRIP, np.int64),
            counts,
        )
        return counts

    def finish(self, partial: Array) -> Branch:
        return branches(self.tree, self._weights(partial))


def _conditions(terms: Sequence[Term], columns: Sequence[object], numbers: Array) -> Conditions:
    """Return the terms in the form that the counting kernels take."""
    values = np.full((len(terms), 1 + MAX_CATEGORIES), np.nan, numbers.dtype)
    for own, term in zip(values, terms, strict=True):
        given = (term.codes[0], *term.codes) if term.codes else (term.low, term.high)
        own[: len(given)] = given
    negated, missing = (
        np.array([getattr(term, flag) for term in terms], bool) for flag in ("negated", "missing")
    )
    return Conditions(np.array(columns, np.int64), values, negated, missing)
