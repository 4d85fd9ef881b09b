"""Splits by a condition on one column, and the rule of a cluster in words."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, Block
from dclust.methods.divisive.pool import Leaf
from dclust.methods.divisive.routing import Routing
from dclust.metrics.interpretation.names import Names, written
from dclust.metrics.interpretation.terms import Term
from dclust.metrics.moments import counted_labels


class Condition(NamedTuple):
    """The rows that meet it are the first side."""

    column: int  # among the numeric ones and then the categorical ones
    value: float  # the most that a number may be, or the code of a category
    gaps_meet: bool
    has_gaps: bool  # in that column of the input, so that a rule must tell of them

    def rule(self, leaf: Leaf) -> Array:
        return np.array(self, np.float64)

    def goes_second(self, leaf: Leaf) -> Array:
        return ~self.holds(leaf.pool.rows, leaf.rows)

    def holds(self, block: Block, rows: Array) -> Array:
        if (n_numeric := block.numbers.shape[1]) <= self.column:
            codes = block.codes[:, self.column - n_numeric][rows]
            return np.asarray((codes == self.value) | (self.gaps_meet & (codes < 0)))
        values, bound = block.numbers[:, self.column][rows], np.float64(self.value)
        return np.asarray(~(values > bound) if self.gaps_meet else values <= bound)

    def terms(self, n_numeric: int) -> tuple[Term, Term]:
        """Of its two sides."""
        term = Term(self.column, missing=self.gaps_meet and self.has_gaps)
        is_numeric = self.column < n_numeric
        term = replace(term, high=self.value) if is_numeric else replace(term, codes=(int(self.value),))
        return term, term.opposite(self.has_gaps)


class Conditions(Routing):
    def __call__(self, block: Block) -> Array:
        leaves = counted_labels(replace(block, weights=block.weights[:0], labels=np.zeros(len(block)))).copy()
        waiting = {0: np.flatnonzero(leaves == 0)}
        for split, (condition, children) in enumerate(
            zip(self.conditions, self.children.tolist(), strict=True)
        ):
            meets = condition.holds(block, rows := waiting.pop(split))
            for child, side in zip(children, (rows.compress(meets), rows.compress(~meets)), strict=True):
                if child < 0:
                    leaves[side] = ~child
                else:
                    waiting[child] = side
        return leaves

    @classmethod
    def rule_length(cls, space: Space) -> int:
        return len(Condition._fields)

    @classmethod
    def of_saved(cls, space: Space, divided: Array, rules: Array, n_leaves: int) -> Self:
        routing = super().of_saved(space, divided, rules, n_leaves)
        if not np.isin(routing.rules[:, 0], np.arange(space.n_columns)).all():
            raise ValueError("its rules are not about its columns")
        return routing

    @cached_property
    def conditions(self) -> list[Condition]:
        return [
            Condition(int(at), value, bool(meet), bool(has)) for at, value, meet, has in self.rules.tolist()
        ]

    def texts(self, names: Names, count: int) -> list[str]:
        """The rule of each leaf that there was when the tree had `count` of them."""
        paths: list[tuple[Term, ...]] = [()]
        for leaf, condition in zip(self.divided[: count - 1].tolist(), self.conditions, strict=False):
            meeting, failing = condition.terms(names.n_numeric)
            paths.append((*paths[leaf], failing))
            paths[leaf] += (meeting,)
        return [_text(path, names) for path in paths]


def _text(path: Sequence[Term], names: Names) -> str:
    """With all that it says of a column in one place."""
    columns = [term.feature for term in path]
    by_column = groupby(sorted(path, key=lambda term: columns.index(term.feature)), lambda term: term.feature)
    return " and ".join(_of_column(list(terms), names) for _, terms in by_column) or "every row"


def _of_column(terms: list[Term], names: Names) -> str:
    missing, meeting = all(term.missing for term in terms), [term for term in terms if not term.negated]
    failing, whole = [term for term in terms if term.negated], Term(terms[0].feature, missing=missing)
    if terms[0].codes:
        excluded = tuple(sorted(term.codes[0] for term in failing))
        if meeting and meeting[0].codes[0] in excluded:
            return replace(whole, negated=True).text(names)
        return replace(whole, codes=meeting[0].codes if meeting else excluded, negated=not meeting).text(
            names
        )
    high = min((term.high for term in meeting), default=math.inf)
    low = max((term.high for term in failing), default=-math.inf)
    if low >= high:
        return replace(whole, negated=True).text(names)
    if high == math.inf and failing:
        return replace(whole, high=low, negated=True).text(names)
    text = replace(whole, high=high, missing=False).text(names)
    text = f"{written(low)} < {text}" if failing else text
    return f"({text} or missing)" if missing else text
