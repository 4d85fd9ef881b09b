"""The rows that intelligent K-Means sets aside: those of the patterns that are too small to be clusters."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Reduction
from dclust.kernels.patterns import first_takers
from dclust.methods.kmeans.anomalous import Patterns

MOST_LISTED = 1000
MOST_SMALL_PATTERNS = 64  # that all rows are tried against


class Aside(NamedTuple):
    n_rows: int
    rows: Array  # global numbers of those farthest from the grand mean, the farthest first
    distances: Array

    @classmethod
    def of(cls, n_rows: int, rows: Array, distances: Array) -> Self:
        farthest = np.lexsort((rows, -distances))[:MOST_LISTED]
        return cls(n_rows, rows[farthest], distances[farthest])


@dataclass(frozen=True)
class SettingAside(Reduction[Aside, Aside]):
    """A row that the search has not seen is in the first pattern that is nearer to it than the grand mean."""

    centres: Centres  # of patterns in their order, and last the grand mean
    is_small: Array  # for each of them; the last is for a row that none takes
    seen: Array  # global numbers of the rows that the search had, in order
    seen_aside: Array

    @classmethod
    def of(cls, geometry: Geometry, patterns: Patterns, is_small: Array, seen: Array) -> Self:
        small = np.flatnonzero(is_small)
        heaviest = small[np.argsort(-patterns.weights[small], kind="stable")[:MOST_SMALL_PATTERNS]]
        tried = np.union1d(np.flatnonzero(~is_small), heaviest)
        centres = geometry.centres(np.vstack([patterns.points[tried], geometry.grand_centre]))
        is_complete = bool((patterns.labels >= 0).all())
        seen_aside = np.append(is_small, False)[patterns.labels]
        return cls(centres, np.append(is_small[tried], is_complete), seen, seen_aside)

    def map(self, block: Block) -> Aside:
        takers, distances = np.empty(len(block), np.int32), np.empty(len(block))
        first_takers(block.numbers, block.codes, self.centres.targets, takers, distances)
        is_aside = self.is_small[takers] & block.has_values() & (block.row_weights > 0)
        seen = slice(*np.searchsorted(self.seen, [block.start, block.start + len(block)]))
        is_aside[self.seen[seen] - block.start] = self.seen_aside[seen]
        rows = np.flatnonzero(is_aside)
        return Aside.of(len(rows), block.start + rows, distances[rows])

    def combine(self, first: Aside, second: Aside) -> Aside:
        rows, distances = (np.concatenate([first[part], second[part]]) for part in (1, 2))
        return Aside.of(first.n_rows + second.n_rows, rows, distances)

    def finish(self, partial: Aside) -> Aside:
        return partial
