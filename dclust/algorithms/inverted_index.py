"""An inverted index finds a row's nearest center among thousands by measuring only a few of them.

The centers are themselves clustered, into lists. A row is measured against the mean of each list, and then
against the centers of the nearest lists (Jégou, Douze and Schmid, 2011). As in SPANN (Chen and others, 2021),
it visits every list whose mean is almost as near as the nearest.

The search is approximate, so it serves only the steps on the way to the final centers. `index_for` measures
on some rows how far a search must reach, and declines where an exact assignment would cost about as much. A
label depends on nothing but the row and the index, so blocks and workers cannot change a result.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dclust.data.centers import Centers, MetricContext
from dclust.engine.block import Array, Block, frozen, points_as_rows
from dclust.engine.threads import in_threads, row_ranges_for_threads
from dclust.kernels.inverted_lists import PANEL, UNDONE, Lists, Placing, panels_of, search

MIN_CENTERS = 2048  # with fewer, an index saves nothing
MAX_CENTERS = 2**24 - 1  # the kernel holds labels as float32
CENTERS_PER_LIST = 56  # on average
LIST_ITERATIONS = 2  # of K-Means on the centers
TEST_ROWS = 1024  # on which the reach is chosen
REACHES = tuple(2 ** (step / 4) for step in range(-24, 8))
FREE_CENTERS = 384  # measuring so few for each row takes little of a pass, so no error is accepted to do less
MAX_WORK = 0.18  # the fraction of all distances above which the exact assignment is as fast


@dataclass(frozen=True)
class InvertedIndex:
    """Centers in lists, and how far a row searches among those."""

    centers: Centers
    placing: Placing
    lists: Lists
    reach: float = 0  # a row visits the lists whose squared distance is within this fraction of the least

    @classmethod
    def of(cls, context: MetricContext, centers: Centers) -> Self:
        """Cluster the centers into lists, and lay them out for the search."""
        scaling, points = context.scaling, centers.points
        placing = Placing(context.profile.means, scaling.factors / math.sqrt(context.mean_variance or 1))
        means = points[:: max(len(points) // math.ceil(len(points) / CENTERS_PER_LIST), 1)]
        for _ in range(LIST_ITERATIONS):
            order, sizes = _sorted_by_list(Centers(scaling, means), points[::2])
            sums = np.add.reduceat(points[::2][order], (np.cumsum(sizes) - sizes)[sizes > 0])
            means = sums / sizes[sizes > 0, None]
        order, sizes = _sorted_by_list(Centers(scaling, means), points)
        means, sizes = frozen(means[sizes > 0]), sizes[sizes > 0]

        starts = np.append(0, np.cumsum(-(-sizes // PANEL)))
        places = np.empty(len(points), np.int64)
        places[order] = np.arange(len(points)) + np.repeat(
            PANEL * starts[:-1] - np.cumsum(sizes) + sizes, sizes
        )
        labels = np.full(PANEL * starts[-1], UNDONE, np.float32)
        labels[places] = np.arange(len(points))
        of_means = panels_of(means, placing, np.arange(len(means)), -(-len(means) // PANEL))
        return cls(
            centers, placing, Lists(of_means, panels_of(points, placing, places, starts[-1]), starts, labels)
        )

    def labels(self, block: Block) -> Array:
        """Return a center for each row that is the nearest or almost as near, and -1 if it has no values."""
        return self._search(block)[0]

    def nearest_others(self, clusters: slice) -> Array:
        """Return, for a range of the centers, another center that is the nearest or almost as near.

        It is negative where the search found none.
        """
        return search(self.centers.points[clusters], self.placing, self.lists, self.reach, clusters.start)[0]

    def _search(self, block: Block) -> tuple[Array, float]:
        """Return the rows' labels, and the fraction of all distances that it took to find them."""
        labels, scored = search(block.numeric, self.placing, self.lists, self.reach)
        if len(undone := np.flatnonzero(labels == UNDONE)):
            labels[undone] = self.centers.labels(block.take(undone))
        return labels, scored / len(self.centers) / max(len(block), 1) + len(undone) / max(len(block), 1)

    def tuned(self, rows: Block, max_excess: float) -> Self | None:
        """Return the index with the least reach that adds at most `max_excess` to the error of these rows.

        Return None if such a search takes too much work to be worthwhile.
        """

        def error(labels: Array) -> float:
            return float((self.centers.to_own(rows.labeled(labels)) * rows.row_weights).sum())

        least, found = error(self.centers.labels(rows)), None
        low, high = 0, len(REACHES)
        while low < high:
            index = replace(self, reach=REACHES[middle := (low + high) // 2])
            labels, work = index._search(rows)  # noqa: SLF001 - it is of this class
            is_close = error(labels) <= least * (1 + max_excess * (work * len(self.centers) > FREE_CENTERS))
            if is_close and work <= MAX_WORK:
                found = index
            low, high = (low, middle) if is_close or work > MAX_WORK else (middle + 1, high)
        return found


def index_for(
    context: MetricContext, centers: Centers, sample: Block, max_excess: float
) -> InvertedIndex | None:
    """Return an index that adds at most `max_excess` to the error, or None if the exact search is as fast."""
    if (
        not MIN_CENTERS <= len(centers) <= MAX_CENTERS
        or context.scaling.category_counts
        or context.scaling.is_sparse
    ):
        return None
    return InvertedIndex.of(context, centers).tuned(sample.take(slice(TEST_ROWS)), max_excess)


def _sorted_by_list(means: Centers, points: Array) -> tuple[Array, Array]:
    """Return the order of the points by their nearest mean, and the number of points at each mean."""
    ranges = row_ranges_for_threads(len(points), means.points.size)
    labels = np.concatenate(in_threads(lambda part: means.labels(points_as_rows(points[part])), ranges))
    return np.argsort(labels, kind="stable"), np.bincount(labels, minlength=len(means))
