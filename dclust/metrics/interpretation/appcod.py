"""Mirkin's APPCOD: a conjunction of intervals that all of a cluster's rows meet, and few others do."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from itertools import islice
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.metrics.interpretation.examples import Examples
from dclust.metrics.interpretation.terms import Derived, Term, shortest

MOST_TERMS = 16
_PARTNERS = 16  # columns that a round combines with each kept feature
_DIGITS = range(8, 18)


class Description(NamedTuple):
    terms: list[Term]
    kept: list[Term]  # before their number was capped
    false_positives: float


def appcod(examples: Examples, cluster: int, max_terms: int, tries: int) -> Description:
    """Only the first `tries` terms are looked at."""
    members = examples.members(cluster)
    outsiders = np.delete(np.arange(len(examples.labels)), members)
    kept = _forward(examples, islice(_terms(examples, members, tries), tries), outsiders)
    violations = _Violations(examples, kept, outsiders)
    chosen = list(range(len(kept)))
    for position in reversed(range(len(kept))):
        if not violations.cost_of_dropping(position, chosen):
            chosen.remove(position)
    needed = [kept[position] for position in chosen]
    while len(chosen) > max_terms:
        chosen.remove(min(reversed(chosen), key=lambda at: violations.cost_of_dropping(at, chosen)))
    return Description([kept[position] for position in chosen], needed, violations.passing(chosen))


def next_round(columns: Examples, cluster: int, kept: list[Term]) -> Examples:
    """The columns, the kept features, and the sums, differences, products and ratios of the two."""
    scores = _scores(columns, columns.members(cluster))
    partners = np.sort(np.argsort(-scores, kind="stable")[:_PARTNERS])
    numeric = [term.feature for term in kept if not term.codes]
    derived = [feature for feature in numeric if isinstance(feature, Derived)]
    for f in numeric:
        for x in partners[scores[partners] >= 0].tolist():
            derived += [*(Derived(f, sign, x) for sign in "+-*/"), Derived(x, "/", f)]
    return columns.with_derived(list(dict.fromkeys(derived)))


def shortened(examples: Examples, term: Term) -> Term:
    """With long bounds rounded outward, as far as lets in no other row."""
    if term.codes:
        return term
    values = examples.of_feature(term.feature)
    count = np.count_nonzero(term.holds(values))
    for digits in _DIGITS:
        low, high = (
            float(Context(digits, rounding).plus(Decimal(repr(bound))))
            for bound, rounding in ((term.low, ROUND_FLOOR), (term.high, ROUND_CEILING))
        )
        if np.count_nonzero((wider := replace(term, low=low, high=high)).holds(values)) == count:
            return wider
    return term


def _scores(examples: Examples, members: slice) -> Array:
    """Of the numeric features that vary and that the members have; -1 for the others."""
    ranges = np.where((examples.ranges > 0) & ~examples.categorical, examples.ranges, np.nan)
    return np.asarray(np.nan_to_num(((examples.means_of(members) - examples.means) / ranges) ** 2, nan=-1))


def _terms(examples: Examples, members: slice, count: int) -> Iterator[Term]:
    """By falling contribution. A category's dummy gives a term if it is 0 or 1 throughout the cluster."""
    scores = _scores(examples, members)
    best = np.argsort(-scores.astype(np.float32), kind="stable")[:count]
    found = [(scores[position], position, -1, False) for position in best[scores[best] >= 0].tolist()]
    for column, (codes, shares) in examples.commonest.items():
        held = np.isin(codes, examples.values[column, members])
        if np.count_nonzero(held) == 1:
            found.append(((1 - shares[held][0]) ** 2, column, int(codes[held][0]), False))
        else:
            absent = np.flatnonzero(~held)[:count].tolist()
            found += [(shares[at] ** 2, column, int(codes[at]), True) for at in absent]
    for _, position, code, negated in sorted(found, key=lambda entry: (-np.float32(entry[0]), entry[1])):
        term = Term(examples.features[position], missing=bool(examples.has_gaps[position]))
        if code >= 0:
            yield replace(term, codes=(code,), negated=negated)
        else:
            values = examples.values[position, members]
            yield replace(term, low=shortest(np.fmin.reduce(values)), high=shortest(np.fmax.reduce(values)))


def _forward(examples: Examples, terms: Iterator[Term], outsiders: Array) -> list[Term]:
    """The terms that keep out some rows that the earlier ones let in; of many, those that keep out most."""
    kept, removed = [], []
    for term in terms:
        passing = term.holds(examples.of_feature(term.feature)[outsiders])
        if not passing.all():
            kept.append(term)
            removed.append(examples.weights[outsiders[~passing]].sum())
            outsiders = outsiders[passing]
        if not len(outsiders):
            break
    return [kept[at] for at in np.sort(np.argsort(np.negative(removed), kind="stable")[:MOST_TERMS])]


class _Violations:
    """The weight of the outsiders, by the set of terms that they violate."""

    def __init__(self, examples: Examples, terms: list[Term], outsiders: Array) -> None:
        masks = np.zeros(len(examples.labels), np.uint16)
        for bit, term in enumerate(terms):
            masks |= (~term.holds(examples.of_feature(term.feature))).astype(np.uint16) << bit
        weights = np.bincount(masks[outsiders], examples.weights[outsiders])
        self._masks = np.flatnonzero(weights)
        self._weights = weights[self._masks]

    def passing(self, chosen: list[int]) -> float:
        return float(self._weights[self._masks & sum(1 << at for at in chosen) == 0].sum())

    def cost_of_dropping(self, position: int, chosen: list[int]) -> float:
        return float(self._weights[self._masks & sum(1 << at for at in chosen) == 1 << position].sum())
