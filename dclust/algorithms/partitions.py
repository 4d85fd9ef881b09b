"""These functions renumber the clusters of a partition, and merge clusters pair by pair."""

from collections.abc import Callable, Iterator

import numpy as np

from dclust.engine.block import Array


def by_first_row(labels: Array) -> Array:
    """Return the same partition, with its clusters numbered from 0 in the order in which they appear."""
    firsts = np.full(int(labels.max()) + 1, len(labels))
    np.minimum.at(firsts, labels, np.arange(len(labels)))
    return np.asarray(np.argsort(np.argsort(firsts)).astype(np.int32)[labels])


def clusters_of(labels: Array, clusters: Array) -> Array:
    """Return the cluster of each row, given its label and the cluster of each label. The label -1 stays."""
    return np.asarray(np.append(clusters, np.int32(-1))[labels])


def members_of(labels: Array) -> list[Array]:
    """Return the positions of each cluster's members, in rising order."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def heaviest_first(labels: Array, weights: Array) -> Array:
    """Return the same partition, numbered by falling weight. Of equal clusters, the earlier is first."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.lexsort((firsts, -np.bincount(groups, weights))))[groups])


def best_pairs(
    count: int, gains_of: Callable[[int], Array], tie: float = 0.0
) -> Iterator[tuple[int, int, float]]:
    """Yield the pair of clusters a < b that gains most by merging, with its gain, until one is left.

    The caller merges b into a before it takes the next pair. `gains_of(a)` returns the gain of merging a with
    each cluster, including those that are gone. Gains within `tie` are equal, and then the lowest pair wins.

    Each cluster remembers its best partner only among those formed before it, so a cluster that grows
    outdates few others.
    """
    formed = np.arange(count, 0, -1.0)
    best, partners, outdated = np.full(count, -np.inf), np.zeros(count, np.int64), np.zeros(count, bool)

    def find_partner(cluster: int) -> None:
        gains = np.where(formed < formed[cluster], gains_of(cluster), -np.inf)
        best[cluster] = gains.max()
        partners[cluster], outdated[cluster] = (gains >= best[cluster] - tie).argmax(), False

    def lowest_pair() -> tuple[int, int, float]:
        while True:  # an outdated gain is an upper bound, so only the highest are computed again
            tied = np.flatnonzero(best >= best.max() - tie)
            if not len(doubtful := tied[outdated[tied]]):
                lows, highs = np.minimum(tied, partners[tied]), np.maximum(tied, partners[tied])
                first = (lows * count + highs).argmin()
                return int(lows[first]), int(highs[first]), float(best[tied[first]])
            for cluster in doubtful:
                find_partner(cluster)

    for cluster in range(count):
        find_partner(cluster)
    for step in range(1, count):
        a, b, gain = lowest_pair()
        yield a, b, gain
        formed[a], formed[b], best[b] = count + step, np.inf, -np.inf
        outdated |= (partners == a) | (partners == b)
        find_partner(a)


def agglomerate(
    gains: Array, join: Callable[[int, int], Array], should_merge: Callable[[int, int, int], bool]
) -> Array:
    """Merge the best pair of clusters again and again, and return the cluster that each one ends in.

    `gains` is a symmetric matrix, which is updated in place. `join(a, b)` merges b into a and returns the new
    gains of a. `should_merge(a, b, count)` says whether to go on with the best pair of `count` clusters.
    """
    owners = np.arange(len(gains), dtype=np.int32)
    for done, (a, b, _) in enumerate(best_pairs(len(gains), gains.__getitem__)):
        if not should_merge(a, b, len(gains) - done):
            break
        gains[a] = gains[:, a] = join(a, b)
        owners[owners == b] = a
    return owners
