"""The steps of DIANA (Kaufman and Rousseeuw) on one cluster.

Its members are ascending positions in a condensed distance matrix of `count` items.
"""

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import item

_TIE = 1e-12  # of the diameter


@inlined
def _before(count: int, first: int) -> int:
    """Return the offset that, with the number of a later item added, is the position of their pair."""
    return first * (2 * count - first - 3) // 2 - 1


@kernel
def measure_members(distances: Array, count: int, members: Array, weights: Array, sums: Array) -> float:
    """Return the cluster's diameter, and add each member's weighted distances to the others to `sums`."""
    diameter = 0.0
    for i in range(members.size):
        at, weight, total = _before(count, members[i]), weights[i], 0.0
        others, their_weights, their_sums = members[i + 1 :], weights[i + 1 :], sums[i + 1 :]
        for j in range(others.size):
            distance = item(distances, at + others[j])
            total, diameter = total + their_weights[j] * distance, max(diameter, distance)
            their_sums[j] += weight * distance
        sums[i] += total
    return diameter


@kernel
def splinter(
    distances: Array,
    count: int,
    members: Array,
    weights: Array,
    copy: float,
    diameter: float,
    to_rest: Array,
    to_splinter: Array,
    has_left: Array,
) -> None:
    """Mark the splinter group. `to_rest` starts as the members' sums, and `to_splinter` as zeros.

    A member is judged as one of its copies, of at most the weight `copy`, and they all leave with it.
    """
    gone = 0.0
    for moved in range(members.size - 1):
        rest = 0.0
        for i in range(members.size):
            rest += 0.0 if has_left[i] else weights[i]
        chosen, best = -1, 0.0 if moved else -diameter - 1.0
        for i in range(members.size):
            others = rest - min(weights[i], copy)
            gain = (to_rest[i] / others if others > 0 else 0.0) - (to_splinter[i] / gone if moved else 0.0)
            if gain > best + _TIE * diameter and not has_left[i]:
                chosen, best = i, gain
        if chosen < 0:
            return
        has_left[chosen], gone, mover = True, gone + weights[chosen], members[chosen]
        for i in range(members.size):
            if not has_left[i]:
                pair = _before(count, min(mover, members[i])) + max(mover, members[i])
                to_rest[i] -= weights[chosen] * item(distances, pair)
                to_splinter[i] += weights[chosen] * item(distances, pair)
