"""The width of the Gaussian affinity, if none is given.

No one rule suits both two clusters and twenty, so a pilot tries a ladder of widths on a few items.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dclust.data.proximity.transforms import gaussian
from dclust.engine.block import Array
from dclust.methods.similarity.criteria import modularity, uniform
from dclust.methods.similarity.levels import communities

PILOT_ITEMS = 600
LADDER = 2.0 ** np.arange(10)  # gamma, times the median squared distance
# The silhouette alone is often highest for two coarse clusters, or for every small cell of a table with
# categories. So it is tilted towards a handy number of them, and one that holds over several widths.
TILT, HANDY = 0.1, 12


class _Rung(NamedTuple):
    gamma: float
    n_clusters: int
    silhouette: float


class Pilot(NamedTuple):
    gamma: float
    n_clusters: int  # that the modularity finds with it
    broad_gamma: float  # 1 over the median squared distance


def pilot(squared_distances: Array, weights: Array, n_clusters: int | None) -> Pilot:
    """The width whose communities have the best silhouette, of those nearest in number to a wanted one."""
    step = -(-len(weights) // PILOT_ITEMS)
    squares, weights = squared_distances[::step, ::step].copy(), weights[::step]
    if not squares.any():
        return Pilot(1.0, 1, 1.0)
    distances, shares, median, rungs = (
        np.sqrt(squares),
        weights / weights.sum(),
        _median(squares, weights),
        [],
    )
    mean = (squares * shares * shares[:, None]).sum()  # far above the median if one cluster has most rows
    for gamma in np.append([1 / mean] if mean > median else [], LADDER / median):
        labels = communities(modularity(uniform(gaussian(squares, gamma), weights, overwrite=True)), cycles=1)
        rungs.append(_Rung(gamma, int(labels.max()) + 1, _silhouette(distances, weights, labels)))
    plateaus = [list(same) for _, same in groupby(rungs, lambda rung: rung.n_clusters)]

    def merit(plateau: list[_Rung]) -> tuple[int, int, float]:
        count = plateau[0].n_clusters
        excess = count - n_clusters if n_clusters else 0
        favour = (min(count / HANDY, HANDY / count) * len(plateau)) ** TILT
        return min(excess, 0), -excess, max(rung.silhouette for rung in plateau) * favour

    best = max(plateaus, key=merit)
    return Pilot(float(best[len(best) // 2].gamma), best[0].n_clusters, 1 / median)


def _median(squares: Array, weights: Array) -> float:
    """Of the pairs that differ. One far row would decide a mean."""
    rows, columns = np.nonzero(np.triu(squares))
    values, shares = squares[rows, columns], weights / weights.max()
    order = np.argsort(values, kind="stable")
    totals = (shares[rows] * shares[columns])[order].cumsum()
    return max(float(values[order[np.searchsorted(totals, totals[-1] / 2)]]), 1e-290)


def _silhouette(distances: Array, weights: Array, labels: Array) -> float:
    """Rousseeuw's, by weight. An item that is alone has 0."""
    items, sizes = np.arange(len(labels)), np.bincount(labels, weights)
    sums = sparse.csr_array((weights, (labels, items))) @ distances
    others = sizes[labels] - weights
    own, means = sums[labels, items] / np.where(others > 0, others, 1), sums / sizes[:, None]
    means[labels, items] = np.inf
    nearest = means.min(axis=0)
    counts = (others > 0) & np.isfinite(nearest) & (nearest > 0)
    widths = (nearest[counts] - own[counts]) / np.maximum(own, nearest)[counts]
    return float((widths * weights[counts]).sum() / weights.sum())
