"""The search for the best split of a node of a decision tree, by the Gini index or by entropy."""

import math
from typing import NamedTuple

from dclust.kernels.jit import Array, inlined, kernel, part

_TIE = 1e-9


class Purity(NamedTuple):
    """Scores a side by the sum over clusters of factor x weight^2, or of weight x log(weight)."""

    totals: Array  # the node's weight in each cluster
    factors: Array  # empty for entropy
    least: float  # the weight that a side must have


@inlined
def _term(purity: Purity, k: int, weight: float) -> float:
    if purity.factors.size:
        return purity.factors[k] * weight * weight  # type: ignore[no-any-return]
    return weight * math.log(weight) if weight > 0 else 0.0


@inlined
def _side(purity: Purity, terms: float, weight: float) -> float:
    return terms / weight if purity.factors.size else terms - weight * math.log(weight)


@part
def _move(purity: Purity, k: int, weight: float, sides: Array) -> None:
    """Move some weight of cluster k to the left side.

    `sides` holds the left weight and the terms of both sides, for each cluster and last for all.
    """
    end, left = len(purity.totals), sides[k, 0] + weight
    on_left, on_right = _term(purity, k, left), _term(purity, k, purity.totals[k] - left)
    sides[end, 0] += weight
    sides[end, 1] += on_left - sides[k, 1]
    sides[end, 2] += on_right - sides[k, 2]
    sides[k, 0], sides[k, 1], sides[k, 2] = left, on_left, on_right


@kernel
def best_split(
    values: Array,
    order: Array,
    categorical: Array,
    labels: Array,
    weights: Array,
    purity: Purity,
    sides: Array,
    unsplit: Array,
) -> tuple[float, int, int, int]:
    """Return the best split's gain, column and last position on the left, and whether missing values go left.

    The column is -1 if no split gains. `order` has the node's rows by rising value in each column, with
    missing values last. The left side is all rows up to a position, or in a categorical column those with its
    value. At position -1 it has only the missing values.
    """
    end, count, weight, terms = len(purity.totals), order.shape[1], 0.0, 0.0
    for k in range(end):
        unsplit[k] = _term(purity, k, purity.totals[k])
        weight, terms = weight + purity.totals[k], terms + unsplit[k]
    unsplit[end] = terms
    base, best = _side(purity, terms, weight), (0.0, -1, -1, 0)
    for column in range(order.shape[0]):
        x, rows, present = values[column], order[column], count
        while present and x[rows[present - 1]] != x[rows[present - 1]]:
            present -= 1
        for missing_left in range(1 + (present < count)):
            for k in range(end + 1):
                sides[k, 0], sides[k, 1], sides[k, 2] = 0.0, 0.0, unsplit[k]
            for at in range(present, count if missing_left else present):
                _move(purity, labels[rows[at]], weights[rows[at]], sides)
            run = 0
            for at in range(-missing_left, present):
                if at >= 0:
                    _move(purity, labels[rows[at]], weights[rows[at]], sides)
                    if at + 1 < present and x[rows[at]] == x[rows[at + 1]]:
                        continue
                left, right = sides[end, 0], weight - sides[end, 0]
                if left >= purity.least and right >= purity.least:
                    both = _side(purity, sides[end, 1], left) + _side(purity, sides[end, 2], right)
                    if (both - base) / weight > best[0] + _TIE:
                        best = ((both - base) / weight, column, at, missing_left)
                while categorical[column] and run <= at:
                    _move(purity, labels[rows[run]], -weights[rows[run]], sides)
                    run += 1
    return best
