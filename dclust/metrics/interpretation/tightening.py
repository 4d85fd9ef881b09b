"""Trading a little of a rule's coverage for precision, since a cluster's range is set by its outliers.

The measure is F, the harmonic mean of the two. Each term in turn gives way to the best one that the others
allow. F = 2 TP / (TP + FP + members) passes f just where (2 - f) TP - f FP passes f x members, so the best
interval is a run of sorted rows with the largest sum, and f can be raised until it holds (Dinkelbach).
"""

import math
from dataclasses import replace

import numpy as np

from dclust.engine.block import Array
from dclust.kernels.conditions import MOST_CATEGORIES
from dclust.metrics.interpretation.examples import Examples
from dclust.metrics.interpretation.terms import Term, roundings, shortest

TERM_PRICE = 0.005  # in F: what a term must add
_ROUNDING_PRICE = 0.003  # and what round numbers may cost
_SWEEPS, _RAISES = 2, 4
_SHORTLIST = 8  # of numeric features, and again of categorical ones
_MOST_ROWS, _FEWEST_OUTSIDERS = 1024, 256  # in one step
_GLANCE_ROWS = 32, 128  # that make the shortlist


class Tightening:
    def __init__(self, examples: Examples, cluster: int) -> None:
        self._examples, self._cluster = examples, cluster
        members = examples.members(cluster)
        self._count, self._size = members.stop - members.start, float(examples.weights[members].sum())

    def rule(self, start: list[Term], max_terms: int) -> list[Term]:
        """From the given terms, or from none if that does better."""
        terms = max((self._pruned(self._sweep(own, max_terms)) for own in ([], start)), key=self.worth)
        for _ in range(_SWEEPS):
            before = self.worth(terms)
            if self.score(terms) < 1:
                terms = self._pruned(self._sweep(terms, max_terms))
            if self.worth(terms) < before + TERM_PRICE:
                break
        return self._rounded(self._without_idle_gaps(terms))

    def score(self, terms: list[Term]) -> float:
        return self._score_of(self._examples.meeting(terms))

    def worth(self, terms: list[Term]) -> float:
        return self.score(terms) - TERM_PRICE * len(terms)

    def _score_of(self, rows: Array) -> float:
        weights = self._examples.weights[rows]
        first, stop = np.searchsorted(rows, self._examples.starts[self._cluster : self._cluster + 2])
        return float(2 * weights[first:stop].sum() / (weights.sum() + self._size))

    def _sweep(self, terms: list[Term], max_terms: int) -> list[Term]:
        score = self.score(terms)
        for slot in range(max_terms):
            if slot > len(terms) or (slot == len(terms) and score + TERM_PRICE > 1):
                break
            if term := self._best_term(terms[:slot] + terms[slot + 1 :], score):
                changed = [*terms[:slot], term, *terms[slot + 1 :]]
                if (new := self.score(changed)) >= score:
                    terms, score = changed, new
        return terms

    def _pruned(self, terms: list[Term]) -> list[Term]:
        for term in terms[::-1]:
            terms = max([other for other in terms if other is not term], terms, key=self.worth)
        return terms

    def _best_term(self, others: list[Term], score: float) -> Term | None:
        examples = self._examples
        rows = examples.meeting(others)
        own = examples.labels[rows] == self._cluster
        if own.all() or not own.any():
            return None
        members, hits = self._thinned(rows[own], _MOST_ROWS)
        outsiders, misses = self._thinned(rows[~own], np.clip(8 * self._count, _FEWEST_OUTSIDERS, _MOST_ROWS))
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

    def _thinned(self, rows: Array, most: int) -> tuple[Array, Array]:
        """Evenly spaced rows, and the weights that they then stand for."""
        weights, step = self._examples.weights[rows], math.ceil(len(rows) / most)
        return rows[::step], np.ceil(weights[::step] * (weights.sum() / weights[::step].sum()))

    def _shortlist(self, members: Array, outsiders: Array, used: list[int]) -> Array:
        """The unused features in which outsiders lie farthest from the members, by the members' spread."""
        free = np.ones(len(self._examples.features), bool)
        free[used] = False
        kinds = [np.flatnonzero(free & (self._examples.categorical == kind)) for kind in (False, True)]
        if max(map(len, kinds)) <= _SHORTLIST:
            return np.flatnonzero(free)
        lag = np.concatenate([self._lag(slab, members, outsiders) for slab in self._examples.slabs])
        return np.sort(
            np.concatenate([own[np.argsort(lag[own], kind="stable")[:_SHORTLIST]] for own in kinds])
        )

    def _lag(self, features: slice, members: Array, outsiders: Array) -> Array:
        """Return how far the members lie from their mean in each feature, less how far the outsiders do."""
        most = np.clip(self._count, *_GLANCE_ROWS)
        means, ranges = self._examples.means[features, None], self._examples.ranges[features, None]
        inside, outside = (
            (self._examples.values[features, rows[:: math.ceil(len(rows) / most)]] - means)
            / (ranges + (ranges == 0))
            for rows in (members, outsiders)
        )
        for values in (inside, outside):
            values[np.isnan(values)] = 2  # a gap is far from every value
        centre, spread = inside.mean(axis=1, keepdims=True), 4 * inside.var(axis=1, keepdims=True) + 1e-24
        near, far = (np.minimum((own - centre) ** 2 / spread, 1).mean(axis=1) for own in (inside, outside))
        return np.asarray(near - far, np.float32)

    def _without_idle_gaps(self, terms: list[Term]) -> list[Term]:
        """To say "or missing" has the price of a term."""
        for at, term in enumerate(terms):
            shorter = [*terms[:at], replace(term, missing=False), *terms[at + 1 :]]
            if term.missing and self.score(shorter) > max(self.score(terms) - TERM_PRICE, 0):
                terms = shorter
        return terms

    def _rounded(self, terms: list[Term]) -> list[Term]:
        terms, least = list(terms), self.score(terms) - _ROUNDING_PRICE
        for at, term in enumerate(terms):
            if not term.codes and not term.negated:
                terms[at] = self._round(term, self._examples.meeting(terms[:at] + terms[at + 1 :]), least)
        return terms

    def _round(self, term: Term, rows: Array, least: float) -> Term:
        """Each bound is dropped, or else made as round as keeps the score."""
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
                    if self._score_of(rows[other.holds(values)]) >= least:
                        term = other
                        break
        return term


class _Runs:
    """A few features' values in order, with the weights of the members and outsiders up to each position."""

    def __init__(self, values: Array, categorical: Array, hits: Array, misses: Array) -> None:
        order, count = np.argsort(values, axis=1), values.shape[1]
        self._values, self._categorical = np.take_along_axis(values, order, axis=1), categorical
        self._present = count - np.count_nonzero(np.isnan(values), axis=1)
        self._true, self._false = np.zeros((2, len(values), count + 1))
        np.cumsum(np.append(hits, np.zeros(len(misses)))[order], axis=1, out=self._true[:, 1:])
        np.cumsum(np.append(np.zeros(len(hits)), misses)[order], axis=1, out=self._false[:, 1:])
        self._barred = np.zeros(self._true.shape)  # infinite between equal values, and among the gaps
        self._barred[:, 1:-1][self._values[:, 1:] == self._values[:, :-1]] = np.inf
        self._barred[np.arange(count + 1) > self._present[:, None]] = np.inf
        # A bound keeps nearer to the side whose rows stand for fewer, where a mistake costs less.
        self._lean = float(hits.mean() / (hits.mean() + misses.mean()))

    def best(self, score: float) -> tuple[Term, float, float]:
        """The term, on a feature's position here, and the weights of members and outsiders meeting it."""
        sums = (2 - score) * self._true - score * self._false
        rises = sums - self._barred - np.minimum.accumulate(sums + self._barred, axis=1)
        stops, lines = rises.argmax(axis=1), np.arange(len(sums))
        gains, of_gaps = rises[lines, stops], sums[:, -1] - sums[lines, self._present]
        sets = {at: self._categories(at, sums[at]) for at in np.flatnonzero(self._categorical).tolist()}
        for at, (gain, *_) in sets.items():
            gains[at] = gain
        at = int((gains + np.maximum(of_gaps, 0)).astype(np.float32).argmax())
        _, term, starts, ends = sets.get(at) or self._interval(at, sums[at], int(stops[at]))
        if of_gaps[at] > 0:
            term, starts, ends = replace(term, missing=True), [*starts, self._present[at]], [*ends, -1]
        true, false = (float((own[at, ends] - own[at, starts]).sum()) for own in (self._true, self._false))
        return term, true, false

    def _interval(self, at: int, sums: Array, stop: int) -> tuple[float, Term, list[int], list[int]]:
        start, values = int((sums + self._barred[at])[: stop + 1].argmin()), self._values[at]
        if start == stop:
            return 0.0, Term(at, negated=True), [], []
        low = self._between(values[start], values[start - 1]) if start else -math.inf
        high = self._between(values[stop - 1], values[stop]) if stop < self._present[at] else math.inf
        return float(sums[stop] - sums[start]), Term(at, low, high), [start], [stop]

    def _between(self, inside: np.floating, outside: np.floating) -> float:
        bound = inside + (outside - inside) * self._lean
        return shortest(inside if bound == outside or not np.isfinite(bound) else bound)

    def _categories(self, at: int, sums: Array) -> tuple[float, Term, list[int], list[int]]:
        """The few best categories, or all but the few worst."""
        cuts = np.flatnonzero(self._barred[at] == 0)
        gains = np.diff(sums[cuts])
        order, price = np.argsort(-gains, kind="stable"), TERM_PRICE * self._true[at, -1]
        good, bad = order[:MOST_CATEGORIES], order[-MOST_CATEGORIES:]
        good, bad = good[gains[good] > price], bad[gains[bad] < -price]
        rest = np.delete(np.arange(len(gains)), bad)
        negated = bool(gains[rest].sum() - price * (len(bad) + 0.5) > gains[good].sum() - price * len(good))
        listed, met = (bad, rest) if negated else (good, good)
        codes = tuple(sorted(self._values[at, cuts[listed]].astype(int).tolist()))
        term = Term(at, codes=codes, negated=negated if codes else not negated)
        return float(gains[met].sum()), term, cuts[met].tolist(), cuts[met + 1].tolist()
