"""The rules that need only the error at each K, and how every rule picks from its curve."""

import math
from collections.abc import Sequence
from itertools import pairwise

# A rule's value at each K where it is defined.
Curve = dict[int, float]

CHEAP = ("calinski_harabasz", "silhouette", "lerman", "hartigan", "jump")
COSTLY = ("gap", "average_distance", "stability")  # they fit every K many times
LOWER_IS_BETTER = ("lerman", "average_distance")
HARTIGAN_THRESHOLD = 10


def calinski_harabasz(errors: Curve, counts: Sequence[int], n_rows: float) -> Curve:
    return {
        k: _ratio((errors[1] - errors[k]) * (n_rows - k), errors[k] * (k - 1))
        for k in counts
        if 1 < k < n_rows
    }


def hartigan(errors: Curve, counts: Sequence[int], n_rows: float) -> Curve:
    return {
        k: _ratio((errors[k] - errors[k + 1]) * (n_rows - k - 1), errors[k + 1])
        for k in counts
        if {k, k + 1} <= errors.keys()
    }


def jump(errors: Curve, counts: Sequence[int], n_columns: int) -> Curve:
    """In units of the transformed error at the largest K, because the power overflows with many columns."""
    least = min((errors[k] for k in counts if errors[k]), default=1)

    def transformed(k: int) -> float:
        return 0 if k == 0 else min(least / errors[k], 1) ** (n_columns / 2) if errors[k] else math.inf

    return {k: transformed(k) - transformed(k - 1) for k in counts if k == 1 or errors.get(k - 1)}


def ranked(name: str, curve: Curve) -> list[int]:
    """The best K first; the smaller among equals."""
    sign = 1 if name in LOWER_IS_BETTER else -1
    return sorted(curve, key=lambda k: (sign * curve[k], k))


def hartigan_pick(curve: Curve) -> int | None:
    """The first K at which another cluster adds little. On many rows none does: then the sharpest fall."""
    small = (k for k, value in curve.items() if value <= HARTIGAN_THRESHOLD)
    return next(small, None) or next(iter(ranked("falls", falls(curve))), None)


def falls(gains: Curve) -> Curve:
    """For each K, what its last cluster gained against the next."""
    return {after: _ratio(gains[before], gains[after]) for before, after in pairwise(gains)}


def gap_pick(curve: Curve, deviations: Curve) -> int | None:
    """Tibshirani's rule: the first K that the next does not beat by more than its deviation."""
    settled = (k for k, after in pairwise(curve) if curve[k] >= curve[after] - deviations[after])
    return next(settled, max(curve, default=None))


def highest_after(curve: Curve) -> Curve:
    """Each value raised to the largest of those from it on, which evens out a lucky or unlucky fit."""
    return {start: max(value for k, value in curve.items() if k >= start) for start in curve}


def _ratio(above: float, below: float) -> float:
    return above / below if below > 0 else math.inf if above > 0 else 0
