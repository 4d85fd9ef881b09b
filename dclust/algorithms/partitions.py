"""These functions renumber the clusters of a partition, and merge them pair by pair."""

from collections.abc import Callable, Iterator

import numpy as np

from dclust.engine.block import Array

# Giving labels other numbers.


def by_first_row(labels: Array) -> Array:
    """The same partition, numbered from 0 as its clusters appear."""
    firsts = np.full(int(labels.max()) + 1, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    return np.asarray(np.argsort(np.argsort(firsts)).astype(np.int32)[labels])


def clusters_of(labels: Array, clusters: Array) -> Array:
    """The cluster of each label. The label -1 stays."""
    return np.asarray(np.append(clusters, np.int32(-1))[labels])


def heaviest_first(labels: Array, weights: Array) -> Array:
    """The same groups, numbered by falling weight; among equals, by their first nodes."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.lexsort((firsts, -np.bincount(groups, weights))))[groups])


# Agglomeration: merging the best pair of clusters, again and again.


def best_pairs(
    count: int, gains_of: Callable[[int], Array], tie: float = 0.0
) -> Iterator[tuple[int, int, float]]:
    """The best pair a < b and its gain. The caller adds b to a, and then asks for the next.

    `gains_of(a)` has an entry for every cluster that there ever was. Ties go to the lowest pair.
    A cluster knows its best partner among those formed before it, so one that grows outdates few others.
    """
    formed = np.arange(count, 0, -1.0)
    best, partners, outdated = np.full(count, -np.inf), np.zeros(count, np.int64), np.zeros(count, bool)

    def look(cluster: int) -> None:
        gains = np.where(formed < formed[cluster], gains_of(cluster), -np.inf)
        best[cluster] = gains.max()
        partners[cluster], outdated[cluster] = (gains >= best[cluster] - tie).argmax(), False

    def lowest_pair() -> tuple[int, int, float]:
        while True:  # an outdated gain is an upper bound
            tied = np.flatnonzero(best >= best.max() - tie)
            if not len(doubtful := tied[outdated[tied]]):
                lows, highs = np.minimum(tied, partners[tied]), np.maximum(tied, partners[tied])
                first = (lows * count + highs).argmin()
                return int(lows[first]), int(highs[first]), float(best[tied[first]])
            for cluster in doubtful:
                look(cluster)

    for cluster in range(count):
        look(cluster)
    for step in range(1, count):
        a, b, gain = lowest_pair()
        yield a, b, gain
        formed[a], formed[b], best[b] = count + step, np.inf, -np.inf
        outdated |= (partners == a) | (partners == b)
        look(a)


def agglomerate(
    gains: Array, join: Callable[[int, int], Array], wanted: Callable[[int, int, int], bool]
) -> Array:
    """The cluster that each one ends in.

    `gains` is symmetric, and is kept up to date. `join(a, b)` adds b to a and returns the new gains of a.
    `wanted(a, b, count)` says whether the best pair among so many clusters is to be merged.
    """
    owners = np.arange(len(gains), dtype=np.int32)
    for done, (a, b, _) in enumerate(best_pairs(len(gains), gains.__getitem__)):
        if not wanted(a, b, len(gains) - done):
            break
        gains[a] = gains[:, a] = join(a, b)
        owners[owners == b] = a
    return owners
