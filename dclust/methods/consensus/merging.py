"""Agglomeration: merging the best pair of clusters, again and again."""

from collections.abc import Callable

import numpy as np

from dclust.engine.block import Array


def agglomerate(
    gains: Array, join: Callable[[int, int], Array], wanted: Callable[[int, int, int], bool]
) -> Array:
    """The cluster that each one ends in. Ties go to the lowest pair.

    `gains` is symmetric, and is kept up to date. `join(a, b)` adds b to a and returns the new gains of a.
    `wanted(a, b, count)` says whether the best pair among so many clusters is to be merged.
    """
    owners = np.arange(len(gains), dtype=np.int32)
    alive = np.ones(len(gains), bool)
    np.fill_diagonal(gains, -np.inf)
    partners, best = gains.argmax(axis=1), gains.max(axis=1)
    for count in range(len(gains), 1, -1):
        a, b = sorted((int(best.argmax()), int(partners[best.argmax()])))
        if not wanted(a, b, count):
            break
        row = join(a, b)
        owners[owners == b], alive[b] = a, False
        row[~alive] = row[a] = best[b] = -np.inf
        gains[a] = gains[:, a] = row
        gains[b] = gains[:, b] = -np.inf
        stale = alive & (row <= best) & ((partners == a) | (partners == b) | (row == best))
        stale[a] = True
        partners[row > best], best = a, np.maximum(best, row)
        partners[stale], best[stale] = gains[stale].argmax(axis=1), gains[stale].max(axis=1)
    return owners
