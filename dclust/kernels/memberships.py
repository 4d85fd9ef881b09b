"""Turning costs into memberships, in place and in the layout of `soft_costs`. A cost of NaN gives NaN."""

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import Vector, if_less, if_nan, load, store
from dclust.kernels.vector_math import MIN_EXPONENT, TILE, exp, filled, fused, log, quotient

# A probability below e^-50 of the row's largest is zero, so that the M step can skip the row.
_NEGLIGIBLE = -50.0


@inlined
def _least(costs: Array, first: int, stop: int) -> tuple[Vector, Vector]:
    """Return each row's least cost, and the first cluster that has it."""
    least, index = load(costs, first, TILE), filled(0.0)
    label = if_nan(least, filled(-1.0), index)
    for at in range(first + TILE, stop, TILE):
        cost, index = load(costs, at, TILE), index + filled(1.0)
        label, least = if_less(cost, least, index, label), if_less(cost, least, cost, least)
    return least, label


@inlined
def _exp_above(x: Vector, floor: float) -> Vector:
    return if_less(filled(floor), x, exp(if_less(filled(floor), x, x, filled(floor))), filled(0.0))


@inlined
def _scale(values: Array, first: int, stop: int, factor: Vector) -> None:
    for at in range(first, stop, TILE):
        store(values, at, load(values, at, TILE) * factor)


@kernel
def to_probabilities(costs: Array, log_densities: Array, labels: Array) -> None:
    """Turn costs, which are -2 log(weight x density), into a mixture's posterior probabilities.

    Each row's log density and most probable cluster are stored too.
    """
    span = costs.shape[1] * TILE
    for row in range(0, log_densities.size, TILE):
        first = row * costs.shape[1]
        least, label = _least(costs, first, first + span)
        total = if_nan(least, least, filled(0.0))
        for at in range(first, first + span, TILE):
            membership = _exp_above((least - load(costs, at, TILE)) * filled(0.5), _NEGLIGIBLE)
            store(costs, at, membership)
            total = total + membership
        _scale(costs, first, first + span, quotient(filled(1.0), total))
        store(log_densities, row, fused(least, filled(-0.5), log(total)))
        store(labels, row, label)


@kernel
def to_fuzzy(costs: Array, fuzziness: float, raised: bool, errors: Array) -> None:
    """Turn squared distances into the memberships u of fuzzy c-means, or into u^fuzziness if `raised`.

    `errors` receives each row's sum of u^fuzziness x cost.
    """
    span, zero, one = costs.shape[1] * TILE, filled(0.0), filled(1.0)
    for row in range(0, errors.size, TILE):
        first = row * costs.shape[1]
        least, _ = _least(costs, first, first + span)
        total = if_nan(least, least, zero)
        for at in range(first, first + span, TILE):
            cost = load(costs, at, TILE)
            membership = ratio = if_less(
                least, cost, quotient(least, cost), one
            )  # centers on the row share it
            if fuzziness != 2:
                membership = _exp_above(log(ratio) * filled(1 / (fuzziness - 1)), MIN_EXPONENT)
                membership = if_less(zero, ratio, membership, zero)
            store(costs, at, membership * ratio if raised else membership)
            total = total + membership
        factor = quotient(one, total * total)
        if fuzziness != 2:
            factor = if_nan(total, total, _exp_above(log(total) * filled(-fuzziness), MIN_EXPONENT))
        _scale(costs, first, first + span, factor if raised else quotient(one, total))
        store(errors, row, least * total * factor)
