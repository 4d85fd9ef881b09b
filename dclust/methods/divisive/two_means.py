"""Bisecting K-Means, and its starts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.engine.randomness import Draws
from dclust.kernels.bisecting import TIE, two_means
from dclust.methods.divisive.planes import Plane
from dclust.methods.divisive.pool import Leaf
from dclust.methods.divisive.principal import length_of, roughly_by_rq
from dclust.methods.divisive.ties import first_highest
from dclust.methods.kmeans.anomalous import anomalous_patterns
from dclust.methods.kmeans.pairs import VALUES_AT_ONCE

STARTS = ("principal", "anomalous", "farthest", "random")


@dataclass(frozen=True)
class TwoMeans:
    init: str
    n_init: int
    max_iter: int
    tol: float
    seed: int

    def __call__(self, leaf: Leaf) -> Plane | None:
        least_shift = self.tol * leaf.scatter / leaf.weight / leaf.pool.space.n_columns
        best, most = None, 0.0
        for start in filter(None, self._starts(leaf)):
            gain, plane = settled(leaf, start, self.max_iter, least_shift)
            if gain > most * TIE:
                best, most = plane, gain
        return best

    def _starts(self, leaf: Leaf) -> Iterator[Plane | None]:
        """The one that is named, then random ones."""
        if self.init == "principal":
            yield roughly_by_rq(leaf)
        elif self.init != "random":
            yield midway(*(_farthest_pair(leaf) if self.init == "farthest" else _largest_patterns(leaf)))
        draws = leaf.draws(self.seed)
        for _ in range(self.n_init - (self.init != "random")):
            yield midway(*_random_pair(leaf, draws))


def settled(leaf: Leaf, start: Plane, max_iter: int, least_shift: float) -> tuple[float, Plane]:
    """Where Lloyd's iteration leads, and the Ward distance there: 0 if a side is empty."""
    (count, width), normal = leaf.points.shape, start.normal.copy()
    scratch = np.zeros((4, width)), np.empty((3, count)), np.empty(count, np.int64)
    rows = leaf.points, leaf.weights, leaf.squares
    gain, threshold, n_iter = two_means(*rows, max_iter, least_shift, normal, start.threshold, *scratch)
    return gain, Plane(normal, threshold, n_iter)


def midway(first: Array, second: Array) -> Plane | None:
    if not (length := length_of(second - first)):
        return None
    normal = (second - first) / length
    return Plane(normal, float((normal * (first + second)).sum() / 2))


def _random_pair(leaf: Leaf, draws: Draws) -> tuple[Array, Array]:
    """Two rows that differ, each drawn by its weight."""
    first = leaf.points[draws.by_weight(leaf.weights, 1)[0]]
    return first, leaf.points[draws.by_weight(leaf.weights * (leaf.points != first).any(axis=1), 1)[0]]


def _farthest_pair(leaf: Leaf) -> Array:
    """Only rows far from the mean can beat the pair of the farthest row."""
    radii = np.sqrt(leaf.squares)
    known = cdist(leaf.points[[radii.argmax()]], leaf.points).max()
    outer = leaf.points[(radii + radii.max()) * TIE**2 >= known]
    step = max(VALUES_AT_ONCE // len(outer), 1)
    reaches = [cdist(outer[at : at + step], outer[at:]).max(axis=1) for at in range(0, len(outer), step)]
    first = first_highest(np.concatenate(reaches))
    return np.asarray(outer[[first, first_highest(cdist(outer[[first]], outer)[0])]])


def _largest_patterns(leaf: Leaf) -> Array:
    rows = Block(
        0, frozen(leaf.points), frozen(np.empty((len(leaf.rows), 0), np.int32)), frozen(leaf.weights)
    )
    geometry = Geometry(Space(np.ones(len(leaf.mean)), np.empty(0), ()), Profiling(()).map(rows), modal=False)
    patterns = anomalous_patterns(geometry, rows)
    return np.asarray(patterns.points[patterns.heaviest(2)[[0, -1]]])
