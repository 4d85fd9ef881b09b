"""Which anomalous pattern takes a row."""

from dclust.kernels.distances import Targets, distance
from dclust.kernels.jit import Array, kernel


@kernel
def first_takers(numbers: Array, codes: Array, targets: Targets, takers: Array, to_origin: Array) -> None:
    """The first center that is nearer than the origin, which is the last center; else the origin.

    A row at the origin is taken by a pattern there.
    """
    origin = targets.numbers.shape[0] - 1
    for row in range(takers.size):
        to_origin[row], takers[row] = distance(numbers, codes, row, targets, origin), origin
        for pattern in range(origin):
            to_pattern = distance(numbers, codes, row, targets, pattern)
            if to_pattern < to_origin[row] or to_pattern == 0:
                takers[row] = pattern
                break
