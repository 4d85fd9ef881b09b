"""Conceptual splits: each asks about one column, and is judged by the scatter that it explains in all."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dclust.kernels.bisecting import TIE
from dclust.methods.divisive.conditions import Condition
from dclust.methods.divisive.pool import Leaf
from dclust.methods.divisive.principal import best_threshold
from dclust.methods.divisive.ties import first_highest
from dclust.metrics.interpretation.terms import roundings

ROUNDING = 0.01  # how far a threshold may lie from the midpoint, as a share of the gap between two values


class _Candidate(NamedTuple):
    gain: float
    column: int
    below: float  # a category's code, or the values on either side of a threshold
    above: float
    gaps_meet: bool | None  # None if the leaf has no gap there


def by_condition(leaf: Leaf, columns: list[int]) -> Condition | None:
    """Among equals the first of `columns` wins, and then the lowest value."""
    pool, best = leaf.pool, _Candidate(0.0, -1, 0, 0, None)
    for column in columns:
        for candidate in (_of_numbers if column < pool.space.n_numeric else _of_categories)(leaf, column):
            best = candidate if candidate.gain > best.gain * TIE else best
    if best.column < 0:
        return None
    is_numeric = best.column < pool.space.n_numeric
    value = _threshold(best.below, best.above) if is_numeric else best.below
    condition = Condition(best.column, value, bool(best.gaps_meet), bool(pool.has_gaps[best.column]))
    if best.gaps_meet is None:  # the gaps of other rows go with the majority
        meeting = leaf.weights[condition.holds(pool.rows, leaf.rows)].sum()
        return condition._replace(gaps_meet=bool(2 * meeting > leaf.weight * TIE))
    return condition


def _of_numbers(leaf: Leaf, column: int) -> Iterator[_Candidate]:
    values = leaf.pool.rows.numbers[leaf.rows, column].astype(np.float64)
    if not (gaps := np.isnan(values)).any():
        gain, below, above = best_threshold(leaf.points, leaf.weights, values)
        yield _Candidate(gain, column, below, above, None)
        return
    for end in (math.inf, -math.inf):
        gain, below, above = best_threshold(leaf.points, leaf.weights, np.where(gaps, end, values))
        if below > -math.inf:  # else it parts the gaps from the values, as the first round has tried
            yield _Candidate(gain, column, below, above, end < 0)


def _of_categories(leaf: Leaf, column: int) -> Iterator[_Candidate]:
    pool = leaf.pool
    codes, groups = np.unique(pool.rows.codes[leaf.rows, column - pool.space.n_numeric], return_inverse=True)
    if len(codes) < 2:
        return
    members = csr_array((leaf.weights, (groups, np.arange(len(groups)))))
    sums, weights, has_gaps = members @ leaf.points, np.bincount(groups, leaf.weights), bool(codes[0] < 0)
    for gaps_meet in range(1 + (has_gaps and len(codes) > 2)):
        own, inside = (part[has_gaps:] + gaps_meet * part[0] for part in (sums, weights))
        sizes = inside * (leaf.weight - inside)
        gains = np.square(own).sum(axis=1) * leaf.weight / np.where(sizes > 0, sizes, np.inf)
        at = first_highest(gains)
        yield _Candidate(gains[at], column, codes[has_gaps + at], 0, bool(gaps_meet) if has_gaps else None)


def _threshold(below: float, above: float) -> float:
    """The midpoint, in few digits."""
    if above == math.inf:
        return above
    middle, gap = below / 2 + above / 2, above - below
    near = (bound for bound in roundings(middle, gap) if abs(bound - middle) <= ROUNDING * gap)
    return next((bound for bound in near if below <= bound < above), below)
