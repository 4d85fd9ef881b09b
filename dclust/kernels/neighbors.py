"""Each row's few nearest centers."""

import numpy as np

from dclust.kernels.distances import Targets, distance
from dclust.kernels.jit import Array, kernel

TILE = 16  # rows that meet a center while it is in the cache


@kernel
def nearest_few(numbers: Array, codes: Array, targets: Targets, centers: Array, distances: Array) -> None:
    """Fill both, which are rows x few, by rising distance; among equals, the earlier center first."""
    n_rows, few = distances.shape
    for row in range(n_rows):
        for place in range(few):
            centers[row, place], distances[row, place] = 0, np.inf
    for first in range(0, n_rows, TILE):
        for center in range(targets.numbers.shape[0]):
            for row in range(first, min(first + TILE, n_rows)):
                own, place = distance(numbers, codes, row, targets, center), few - 1
                if own < distances[row, place]:
                    while place > 0 and own < distances[row, place - 1]:
                        centers[row, place] = centers[row, place - 1]
                        distances[row, place] = distances[row, place - 1]
                        place -= 1
                    centers[row, place], distances[row, place] = center, own
