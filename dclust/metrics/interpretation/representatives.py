"""The rows that stand for each cluster: the typical ones near its centre, and the pronounced ones beyond."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.data.sparse_shares import by_strips
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Reduction
from dclust.kernels.representatives import Bearings, note_representatives
from dclust.metrics.interpretation.decomposition import Decomposition
from dclust.metrics.interpretation.names import Names
from dclust.metrics.moments import counted_labels

KINDS = ("typical", "pronounced")


class Representatives(NamedTuple):
    """Each array is clusters x kinds x ranks. Where a cluster has too few rows, the score is infinite."""

    scores: Array  # the squared distance to the centre, or the negated inner product with it
    rows: Array
    numbers: Array  # with one more axis, for the columns that were asked for
    codes: Array

    def ranks(self, cluster: int, kind: int) -> range:
        return range(np.count_nonzero(self.scores[cluster, kind] < np.inf))

    def values(self, at: tuple[int, int, int], columns: Array, names: Names) -> dict[int, Any]:
        """By column; None for a gap."""
        numbers = [None if np.isnan(value) else float(str(value)) for value in self.numbers[at]]
        categorical = zip(columns[len(numbers) :].tolist(), self.codes[at].tolist(), strict=True)
        values = [*numbers, *(names.category(column, code) for column, code in categorical)]
        return dict(zip(columns.tolist(), values, strict=True))


@dataclass(frozen=True)
class Representing(Reduction[Representatives, Representatives]):
    """A gap counts as its column's variance, so that no row looks typical for the values that it lacks."""

    bearings: Bearings
    numbering: Array  # each label's place among the clusters that are asked for, or -1
    columns: Array  # whose values are kept, rising
    count: int

    @classmethod
    def of(cls, parts: Decomposition, clusters: Array, numbering: Array, columns: Array, count: int) -> Self:
        space, width = parts.space, parts.space.n_numeric
        mean = np.nan_to_num(parts.mean)

        def centres_of(strip: slice) -> Array:
            means = parts.means[clusters[strip]]
            return np.where(np.isnan(means), mean, means)

        def leanings_of(strip: slice) -> Array:
            leanings = (centres_of(strip) - mean)[:, width:] * space.share_weights
            return np.asarray(leanings - space.by_column(np.add, leanings * mean[width:]))

        shape = len(clusters), len(mean)
        centres = by_strips(shape, lambda strip: centres_of(strip)[:, :width])
        bearings = (
            centres,
            (centres - mean[:width]) * space.factors,
            mean[:width],
            space.factors,
            parts.by_column(np.nan_to_num(parts.deviation * space.point_factors) ** 2),
            by_strips(shape, lambda strip: space.costs(centres_of(strip))),
            by_strips(shape, leanings_of),
            space.offsets,
        )
        return cls(Bearings(*bearings), numbering, columns, count)

    def map(self, block: Block) -> Representatives:
        shape = len(self.bearings.centres), 2, self.count
        scores, rows = np.full(shape, np.inf), np.zeros(shape, np.int64)
        labels, bearings = (
            frozen(self.numbering[counted_labels(block)]),
            Bearings(*map(frozen, self.bearings)),
        )
        lines = (part.reshape(-1, self.count) for part in (scores, rows))
        note_representatives(block.numbers, block.codes, labels, bearings, *lines)
        width = block.numbers.shape[1]
        numbers = block.numbers[rows[..., None], self.columns[self.columns < width]]
        codes = block.codes[rows[..., None], self.columns[self.columns >= width] - width]
        return Representatives(scores, block.start + rows, numbers, codes)

    def combine(self, first: Representatives, second: Representatives) -> Representatives:
        both = [np.concatenate(parts, axis=2) for parts in zip(first, second, strict=True)]
        best = np.lexsort((both[1], both[0]))[..., : self.count]
        clusters, kinds = np.arange(len(best))[:, None, None], np.arange(2)[:, None]
        return Representatives(*(part[clusters, kinds, best] for part in both))

    def finish(self, partial: Representatives) -> Representatives:
        return partial
