"""The inner loops of the search for medoids (PAM). Distances come as targets x rows."""

import numpy as np

from dclust.kernels.jit import Array, kernel

TOTAL_LOSS = 2.0**60  # the present loss, in the units of `add_exchanges`
MAX_LOSS = 2**61  # a sum stops here, which keeps it free of order and of overflow


@kernel
def two_nearest(distances: Array, labels: Array, first: Array, second: Array) -> None:
    """Find each row's nearest target, the earliest in a tie, and its two least distances."""
    for i in range(labels.size):
        labels[i], first[i], second[i] = 0, np.inf, np.inf
    for target in range(distances.shape[0]):
        for i in range(labels.size):
            d, best = distances[target, i], first[i]
            labels[i] = target if d < best else labels[i]
            first[i] = d if d < best else best
            other = best if d < best else d
            second[i] = other if other < second[i] else second[i]


@kernel
def add_exchanges(
    distances: Array, labels: Array, first: Array, second: Array, units: Array, sums: Array
) -> None:
    """Add up, for each candidate, what each medoid's rows lose if it replaces that one, then what all gain.

    `units` turns a row's distance into its weighted part of TOTAL_LOSS. The sums are integers, so they can be
    added in any order.
    """
    for candidate in range(distances.shape[0]):
        gain = np.int64(0)
        for i in range(labels.size):
            d = distances[candidate, i]
            if d < first[i]:
                gain += np.int64((first[i] - d) * units[i] + 0.5)
            else:
                loss = ((d if d < second[i] else second[i]) - first[i]) * units[i] + 0.5
                k = np.uint32(labels[i])
                total = sums[candidate, k] + np.int64(loss if loss < MAX_LOSS else MAX_LOSS)
                sums[candidate, k] = total if total < MAX_LOSS else MAX_LOSS
        sums[candidate, sums.shape[1] - 1] += gain
