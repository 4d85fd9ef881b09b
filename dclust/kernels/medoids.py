"""What a search for medoids does with distances, which come as targets x rows."""

import numpy as np

from dclust.kernels.jit import Array, kernel

WHOLE = 2.0**60  # the present loss, in the units of `add_exchanges`
HOPELESS = 2**61  # a sum stops here, which keeps it free of order and of overflow


@kernel
def two_nearest(distances: Array, labels: Array, first: Array, second: Array) -> None:
    """The nearest target is the earliest among equals."""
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
    """For each candidate: what each medoid's rows lose if it takes that place, then what all rows gain.

    `units` turns a row's distance into its weighted share of WHOLE. Integers can be added in any order.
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
                total = sums[candidate, k] + np.int64(loss if loss < HOPELESS else HOPELESS)
                sums[candidate, k] = total if total < HOPELESS else HOPELESS
        sums[candidate, sums.shape[1] - 1] += gain
