"""This module searches a sample for a short rule that describes one cluster.

A rule is a conjunction of terms. The cluster's rows are called members, and all others outsiders.
`RuleSearch` first runs APPCOD (section 6.3 of B. Mirkin, "Clustering: A Data Recovery Approach", 2012), which
finds intervals that all members meet and few outsiders do. Since a cluster's range is set by its outliers,
`Tightening` then trades a little of the rule's coverage for precision.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from itertools import islice
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.explain.terms import Derived, Examples, Term, roundings, shortest
from dclust.kernels.conditions import MAX_CATEGORIES

MAX_TERMS = 16  # in one rule; `_Violations` gives each a bit of a uint16
_MAX_TRIES, _MAX_TRIES_FOR_A_START = 1024, 12  # the terms that APPCOD tries, alone and before tightening
_PARTNERS = 16  # the columns that a round of arithmetic combines with each kept feature
_DIGITS = range(8, 18)  # the numbers of significant digits to which a long bound may be shortened

TERM_PRICE = 0.005  # a term must add this much to the F-measure
_ROUNDING_PRICE = 0.003  # rounding the bounds may take this much from it
_SWEEPS = 2  # the most further sweeps over a rule's terms, after the first
_RAISES = 4  # the most steps of Dinkelbach's method for one term
_SHORTLIST = 8  # a step tries this many numeric features, and as many categorical ones
_MAX_ROWS, _MIN_OUTSIDERS = 1024, 256  # limits on the members, and on the outsiders, that a step looks at
_SHORTLIST_ROWS = 32, 128  # the range of the number of rows from which the shortlist is made


class RuleSearch(NamedTuple):
    """These are the settings of the search for each cluster's rule."""

    max_terms: int = 3
    rounds: int = 0  # the rounds of arithmetic on features
    tighten: bool = True

    def rule(self, columns: Examples, cluster: int) -> list[Term]:
        """Return the terms of a cluster's rule: the best of all rounds, and the earliest among equals."""
        examples, found = columns, []
        tries = _MAX_TRIES_FOR_A_START if self.tighten and not self.rounds else _MAX_TRIES
        for remaining in range(self.rounds, -1, -1):
            terms, kept, false_positives = appcod(examples, cluster, self.max_terms, tries)
            if self.tighten:
                tightening = Tightening(examples, cluster)
                terms = tightening.rule(terms, self.max_terms)
                found.append((-tightening.net_score(terms), terms))
            else:
                found.append((false_positives, [shortened(examples, term) for term in terms]))
            if not false_positives or not remaining:
                break
            examples = next_round(columns, cluster, kept)
        return min(found, key=lambda entry: entry[0])[1]


# APPCOD.


class Description(NamedTuple):
    """This is the rule that APPCOD found, with the weight of the outsiders that meet it."""

    terms: list[Term]
    kept: list[Term]  # the terms before their number was capped
    false_positives: float


def appcod(examples: Examples, cluster: int, max_terms: int, tries: int) -> Description:
    """Describe a cluster by at most `max_terms` terms, chosen among the `tries` most promising.

    A forward step keeps each term that shuts out more outsiders. A backward step drops those that have become
    needless, and then those that matter least.
    """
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
    """Return the sample for a round of arithmetic.

    It has the columns, the kept features, and the sums, differences, products and ratios of the kept features
    with the most promising columns.
    """
    scores = _scores(columns, columns.members(cluster))
    partners = np.sort(np.argsort(-scores, kind="stable")[:_PARTNERS])
    numeric = [term.feature for term in kept if not term.codes]
    derived = [feature for feature in numeric if isinstance(feature, Derived)]
    for f in numeric:
        for x in partners[scores[partners] >= 0].tolist():
            derived += [*(Derived(f, sign, x) for sign in "+-*/"), Derived(x, "/", f)]
    return columns.with_derived(list(dict.fromkeys(derived)))


def shortened(examples: Examples, term: Term) -> Term:
    """Return the term with its long bounds rounded outward, as far as lets in no other row."""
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
    """Return ((members' mean - overall mean) / range)^2 for each feature.

    A feature gets -1 if it is categorical or constant, or if no member has it.
    """
    ranges = np.where((examples.ranges > 0) & ~examples.categorical, examples.ranges, np.nan)
    return np.asarray(np.nan_to_num(((examples.means_of(members) - examples.means) / ranges) ** 2, nan=-1))


def _terms(examples: Examples, members: slice, count: int) -> Iterator[Term]:
    """Yield terms that all members meet, by falling contribution of their features.

    A category gives a term if all members have it, or none has.
    """
    scores = _scores(examples, members)
    best = np.argsort(-scores.astype(np.float32), kind="stable")[:count]
    found = [(scores[position], position, -1, False) for position in best[scores[best] >= 0].tolist()]
    for column, (codes, fractions) in examples.category_fractions.items():
        held = np.isin(codes, examples.values[column, members])
        if np.count_nonzero(held) == 1:
            found.append(((1 - fractions[held][0]) ** 2, column, int(codes[held][0]), False))
        else:
            absent = np.flatnonzero(~held)[:count].tolist()
            found += [(fractions[at] ** 2, column, int(codes[at]), True) for at in absent]
    for _, position, code, negated in sorted(found, key=lambda entry: (-np.float32(entry[0]), entry[1])):
        term = Term(examples.features[position], missing=bool(examples.has_missing[position]))
        if code >= 0:
            yield replace(term, codes=(code,), negated=negated)
        else:
            values = examples.values[position, members]
            yield replace(term, low=shortest(np.fmin.reduce(values)), high=shortest(np.fmax.reduce(values)))


def _forward(examples: Examples, terms: Iterator[Term], outsiders: Array) -> list[Term]:
    """Return the terms that shut out some rows that the earlier terms let in.

    If there are more than MAX_TERMS, those that shut out the most weight are kept.
    """
    kept, removed = [], []
    for term in terms:
        passing = term.holds(examples.of_feature(term.feature)[outsiders])
        if not passing.all():
            kept.append(term)
            removed.append(examples.weights[outsiders[~passing]].sum())
            outsiders = outsiders[passing]
        if not len(outsiders):
            break
    return [kept[at] for at in np.sort(np.argsort(np.negative(removed), kind="stable")[:MAX_TERMS])]


class _Violations:
    """This holds the weight of the outsiders, grouped by the set of terms that they violate."""

    def __init__(self, examples: Examples, terms: list[Term], outsiders: Array) -> None:
        masks = np.zeros(len(examples.labels), np.uint16)
        for bit, term in enumerate(terms):
            masks |= (~term.holds(examples.of_feature(term.feature))).astype(np.uint16) << bit
        weights = np.bincount(masks[outsiders], examples.weights[outsiders])
        self._masks = np.flatnonzero(weights)
        self._weights = weights[self._masks]

    def passing(self, chosen: list[int]) -> float:
        """Return the weight of the outsiders that meet all of the chosen terms."""
        return float(self._weights[self._masks & sum(1 << at for at in chosen) == 0].sum())

    def cost_of_dropping(self, position: int, chosen: list[int]) -> float:
        """Return the weight of the outsiders that violate this chosen term and no other."""
        return float(self._weights[self._masks & sum(1 << at for at in chosen) == 1 << position].sum())


# Tightening.


class Tightening:
    """This search improves a rule's F-measure, the harmonic mean of its precision and coverage.

    Each term in turn gives way to the best one that the others allow. F = 2 TP / (TP + FP + members) exceeds
    f exactly where (2 - f) TP - f FP exceeds f x members. So the best interval is the run of sorted rows with
    the largest sum, and f can be raised until it no longer changes (Dinkelbach's method).
    """

    def __init__(self, examples: Examples, cluster: int) -> None:
        self._examples, self._cluster = examples, cluster
        members = examples.members(cluster)
        self._count, self._size = members.stop - members.start, float(examples.weights[members].sum())

    def rule(self, start: list[Term], max_terms: int) -> list[Term]:
        """Return the tightened rule, starting from the given terms, or from none if that does better."""
        terms = max((self._pruned(self._sweep(own, max_terms)) for own in ([], start)), key=self.net_score)
        for _ in range(_SWEEPS):
            before = self.net_score(terms)
            if self.score(terms) < 1:
                terms = self._pruned(self._sweep(terms, max_terms))
            if self.net_score(terms) < before + TERM_PRICE:
                break
        return self._rounded(self._without_needless_missing(terms))

    def score(self, terms: list[Term]) -> float:
        """Return the rule's F-measure on the sample."""
        return self._score_of(self._examples.meeting(terms))

    def net_score(self, terms: list[Term]) -> float:
        """Return the rule's F-measure minus the price of its terms."""
        return self.score(terms) - TERM_PRICE * len(terms)

    def _score_of(self, rows: Array) -> float:
        weights = self._examples.weights[rows]
        first, stop = np.searchsorted(rows, self._examples.starts[self._cluster : self._cluster + 2])
        return float(2 * weights[first:stop].sum() / (weights.sum() + self._size))

    def _sweep(self, terms: list[Term], max_terms: int) -> list[Term]:
        """Replace each term in turn by the best one given the others, and add terms while there is room."""
        score = self.score(terms)
        for position in range(max_terms):
            if position > len(terms) or (position == len(terms) and score + TERM_PRICE > 1):
                break
            if term := self._best_term(terms[:position] + terms[position + 1 :], score):
                changed = [*terms[:position], term, *terms[position + 1 :]]
                if (new := self.score(changed)) >= score:
                    terms, score = changed, new
        return terms

    def _pruned(self, terms: list[Term]) -> list[Term]:
        """Drop the terms that are not worth their price."""
        for term in terms[::-1]:
            terms = max([other for other in terms if other is not term], terms, key=self.net_score)
        return terms

    def _best_term(self, others: list[Term], score: float) -> Term | None:
        """Return the best term to add to the others, or None if no term can help."""
        examples = self._examples
        rows = examples.meeting(others)
        own = examples.labels[rows] == self._cluster
        if own.all() or not own.any():
            return None
        members, hits = self._thinned(rows[own], _MAX_ROWS)
        outsiders, misses = self._thinned(rows[~own], np.clip(8 * self._count, _MIN_OUTSIDERS, _MAX_ROWS))
        features = self._shortlist(members, outsiders, [examples.positions[term.feature] for term in others])
        if not len(features):
            return None
        values = examples.values[features[:, None], np.append(members, outsiders)]
        runs = _Runs(values, examples.categorical[features], hits, misses)
        for _ in range(_RAISES):
            term, true, false = runs.best(score)
            reached = 2 * true / (true + false + self._size)
            if abs(reached - score) < TERM_PRICE:
                break
            score = reached
        assert isinstance(term.feature, int)
        return replace(term, feature=examples.features[features[term.feature]])

    def _thinned(self, rows: Array, max_rows: int) -> tuple[Array, Array]:
        """Return at most `max_rows` evenly spaced rows, and the weights that they then stand for."""
        weights, step = self._examples.weights[rows], math.ceil(len(rows) / max_rows)
        return rows[::step], np.ceil(weights[::step] * (weights.sum() / weights[::step].sum()))

    def _shortlist(self, members: Array, outsiders: Array, used: list[int]) -> Array:
        """Return the unused features in which the outsiders lie farthest from the members."""
        free = np.ones(len(self._examples.features), bool)
        free[used] = False
        kinds = [np.flatnonzero(free & (self._examples.categorical == kind)) for kind in (False, True)]
        if max(map(len, kinds)) <= _SHORTLIST:
            return np.flatnonzero(free)
        overlap = np.concatenate(
            [self._overlap(batch, members, outsiders) for batch in self._examples.feature_batches]
        )
        return np.sort(
            np.concatenate([own[np.argsort(overlap[own], kind="stable")[:_SHORTLIST]] for own in kinds])
        )

    def _overlap(self, features: slice, members: Array, outsiders: Array) -> Array:
        """Return how far the members lie from their mean in each feature, minus how far the outsiders do.

        Both are measured by the members' spread. The lower the result, the better the feature separates them.
        """
        max_rows = np.clip(self._count, *_SHORTLIST_ROWS)
        means, ranges = self._examples.means[features, None], self._examples.ranges[features, None]
        inside, outside = (
            (self._examples.values[features, rows[:: math.ceil(len(rows) / max_rows)]] - means)
            / (ranges + (ranges == 0))
            for rows in (members, outsiders)
        )
        for values in (inside, outside):
            values[np.isnan(values)] = 2  # a missing value is far from every other
        center, spread = inside.mean(axis=1, keepdims=True), 4 * inside.var(axis=1, keepdims=True) + 1e-24
        near, far = (np.minimum((own - center) ** 2 / spread, 1).mean(axis=1) for own in (inside, outside))
        return np.asarray(near - far, np.float32)

    def _without_needless_missing(self, terms: list[Term]) -> list[Term]:
        """Drop each "or missing" that is not worth the price of a term."""
        for at, term in enumerate(terms):
            shorter = [*terms[:at], replace(term, missing=False), *terms[at + 1 :]]
            if term.missing and self.score(shorter) > max(self.score(terms) - TERM_PRICE, 0):
                terms = shorter
        return terms

    def _rounded(self, terms: list[Term]) -> list[Term]:
        """Round the bounds of the intervals, as far as costs little of the score."""
        terms, min_score = list(terms), self.score(terms) - _ROUNDING_PRICE
        for at, term in enumerate(terms):
            if not term.codes and not term.negated:
                terms[at] = self._round(term, self._examples.meeting(terms[:at] + terms[at + 1 :]), min_score)
        return terms

    def _round(self, term: Term, rows: Array, min_score: float) -> Term:
        """Drop each of the term's bounds, or else make it as round as keeps the score at `min_score`."""
        examples, position = self._examples, self._examples.positions[term.feature]
        values, whole = examples.values[position, rows], examples.whole[position]
        met = values[term.holds(values) & ~np.isnan(values)]
        if not len(met):
            return term
        for side, end, inward in (("low", -math.inf, math.ceil), ("high", math.inf, math.floor)):
            if math.isfinite(bound := getattr(term, side)):
                room = max(float(np.ptp(met)), 2 * float(np.abs(met - bound).min()))
                bound = float(inward(bound)) if whole else bound
                for value in (end, *roundings(bound, max(room, float(whole))), bound):
                    other = replace(term, **{side: value})  # type: ignore[arg-type]
                    if self._score_of(rows[other.holds(values)]) >= min_score:
                        term = other
                        break
        return term


class _Runs:
    """This holds a few features' sorted values, with running weights of the members and of the outsiders.

    `hits` are the weights of the members, which come first in `values`, and `misses` those of the outsiders.
    """

    def __init__(self, values: Array, categorical: Array, hits: Array, misses: Array) -> None:
        order, count = np.argsort(values, axis=1), values.shape[1]
        self._values, self._categorical = np.take_along_axis(values, order, axis=1), categorical
        self._present = count - np.count_nonzero(np.isnan(values), axis=1)
        self._true, self._false = np.zeros((2, len(values), count + 1))
        np.cumsum(np.append(hits, np.zeros(len(misses)))[order], axis=1, out=self._true[:, 1:])
        np.cumsum(np.append(np.zeros(len(hits)), misses)[order], axis=1, out=self._false[:, 1:])
        self._no_cut = np.zeros(self._true.shape)  # infinite between equal or missing values
        self._no_cut[:, 1:-1][self._values[:, 1:] == self._values[:, :-1]] = np.inf
        self._no_cut[np.arange(count + 1) > self._present[:, None]] = np.inf
        # A bound keeps nearer to the side whose rows stand for fewer, where a mistake costs less.
        self._lean = float(hits.mean() / (hits.mean() + misses.mean()))

    def best(self, score: float) -> tuple[Term, float, float]:
        """Return the best term for the F-measure `score`, with its true and false positives.

        The term's feature is its position among the features held here.
        """
        sums = (2 - score) * self._true - score * self._false
        rises = sums - self._no_cut - np.minimum.accumulate(sums + self._no_cut, axis=1)
        stops, lines = rises.argmax(axis=1), np.arange(len(sums))
        gains, of_missing = rises[lines, stops], sums[:, -1] - sums[lines, self._present]
        sets = {at: self._categories(at, sums[at]) for at in np.flatnonzero(self._categorical).tolist()}
        for at, (gain, *_) in sets.items():
            gains[at] = gain
        at = int((gains + np.maximum(of_missing, 0)).astype(np.float32).argmax())
        _, term, starts, ends = sets.get(at) or self._interval(at, sums[at], int(stops[at]))
        if of_missing[at] > 0:
            term, starts, ends = replace(term, missing=True), [*starts, self._present[at]], [*ends, -1]
        true, false = (float((own[at, ends] - own[at, starts]).sum()) for own in (self._true, self._false))
        return term, true, false

    def _interval(self, at: int, sums: Array, stop: int) -> tuple[float, Term, list[int], list[int]]:
        """Return the gain, the term and the two ends of the best interval that ends at `stop`."""
        start, values = int((sums + self._no_cut[at])[: stop + 1].argmin()), self._values[at]
        if start == stop:
            return 0.0, Term(at, negated=True), [], []
        low = self._between(values[start], values[start - 1]) if start else -math.inf
        high = self._between(values[stop - 1], values[stop]) if stop < self._present[at] else math.inf
        return float(sums[stop] - sums[start]), Term(at, low, high), [start], [stop]

    def _between(self, inside: np.floating, outside: np.floating) -> float:
        """Return a bound between the last value inside an interval and the first outside it."""
        bound = inside + (outside - inside) * self._lean
        return shortest(inside if bound == outside or not np.isfinite(bound) else bound)

    def _categories(self, at: int, sums: Array) -> tuple[float, Term, list[int], list[int]]:
        """Return the same as `_interval` for the few best categories, or for all but the few worst."""
        cuts = np.flatnonzero(self._no_cut[at] == 0)
        gains = np.diff(sums[cuts])
        order, price = np.argsort(-gains, kind="stable"), TERM_PRICE * self._true[at, -1]
        good, bad = order[:MAX_CATEGORIES], order[-MAX_CATEGORIES:]
        good, bad = good[gains[good] > price], bad[gains[bad] < -price]
        rest = np.delete(np.arange(len(gains)), bad)
        negated = bool(gains[rest].sum() - price * (len(bad) + 0.5) > gains[good].sum() - price * len(good))
        listed, met = (bad, rest) if negated else (good, good)
        codes = tuple(sorted(self._values[at, cuts[listed]].astype(int).tolist()))
        term = Term(at, codes=codes, negated=negated if codes else not negated)
        return float(gains[met].sum()), term, cuts[met].tolist(), cuts[met + 1].tolist()
