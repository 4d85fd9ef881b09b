"""The usual silhouette, on a sample stratified by cluster, and its standard error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dclust.data.centres import Centres
from dclust.engine.block import Array, Block, frozen
from dclust.engine.randomness import uniform
from dclust.engine.sampling import Highest, Picked
from dclust.kernels.cluster_moments import note_highest
from dclust.metrics.moments import counted_labels
from dclust.metrics.scatter import Scatter
from dclust.metrics.separation import STRIP_VALUES, widths

SAMPLE_ROWS = 2000
_FEWEST_ROWS = 250
_SAMPLE_WORK = 2**29  # in multiply-adds: wide data get a smaller sample
_STRATUM_ROWS = 8, 50


def sample_rows(n_columns: int) -> int:
    return min(max(math.isqrt(_SAMPLE_WORK // n_columns), _FEWEST_ROWS), SAMPLE_ROWS)


@dataclass(frozen=True)
class StratifiedSample(Highest[Picked]):
    """A priority sample of `count` rows, topped up so that no cluster has too few."""

    seed: int
    n_clusters: int
    least: float = 0  # a lower score gets in only as a top-up, which keeps a block's partial small

    def score(self, block: Block) -> Array:
        draws = uniform(self.seed, "silhouette", block.start, len(block))
        return np.asarray(block.row_weights / draws * (counted_labels(block) >= 0))

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> Picked:
        if len(scores) > self.count or self.least:
            labels = frozen(block.own_labels[positions], np.int32)
            highest = np.zeros((self.n_clusters, np.clip(self.count // self.n_clusters, *_STRATUM_ROWS)))
            note_highest(frozen(scores), labels, highest)
            bar = np.partition(scores, -self.count)[-self.count] if len(scores) > self.count else 0
            bars = np.minimum(highest[:, -1], max(bar, self.least))
            kept = np.flatnonzero(scores >= bars[labels])
            positions, numbers, scores = positions[kept], numbers[kept], scores[kept]
        order = np.lexsort((numbers, -scores))
        return Picked(block.take(positions[order]), numbers[order], scores[order])

    def finish(self, partial: Picked) -> Picked:
        return partial

    def within(self, larger: Picked) -> Picked:
        """This sample, taken from a larger one of the same seed."""
        if len(larger.rows) <= self.count and not self.least:
            return larger
        return self.best(larger.block, np.arange(len(larger.rows)), larger.rows, larger.scores)


class Estimate(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True)
class Strata:
    """The sample in the order of its clusters."""

    scatter: Scatter
    block: Block
    rows: Array  # their global numbers
    priorities: Array
    starts: Array  # of each cluster, and the end
    weights: Array  # what each row stands for; a cluster's add up to its size

    @classmethod
    def of(cls, scatter: Scatter, sample: Picked) -> Self:
        partition = scatter.partition
        labels = partition.numbering[sample.block.own_labels]
        order = np.argsort(labels, kind="stable")
        block, priorities, labels = (
            sample.block.labelled(labels).take(order),
            sample.scores[order],
            labels[order],
        )
        starts = np.searchsorted(labels, np.arange(len(partition) + 1))
        whole = (np.diff(starts) == partition.rows)[labels]
        weights = np.maximum(block.row_weights, priorities[starts[1:] - 1][labels])
        weights *= (partition.clusters.sizes / np.bincount(labels, weights))[labels]
        weights = np.where(whole, block.row_weights, weights)
        return cls(scatter, block, sample.rows[order], priorities, starts, weights)

    def distances(self, rows: Block, cluster: int) -> Iterator[tuple[slice, Array]]:
        """From these rows to the cluster's, a strip at a time: its rows x these. Its gaps take its means."""
        space, fill = self.scatter.space, self.scatter.centres[cluster]
        first, stop = self.starts[cluster : cluster + 2].tolist()
        step = max(STRIP_VALUES // max(len(rows), len(fill)), 1)
        for start in range(first, stop, step):
            strip = slice(start, min(start + step, stop))
            yield strip, np.sqrt(Centres(space, space.points(self.block.take(strip), fill)).to_all(rows).T)


def estimate(scatter: Scatter, sample: Picked, size: int) -> Estimate:
    """Exact, with an error of 0, if the sample is all rows."""
    strata, partition = Strata.of(scatter, sample), scatter.partition
    labels, sizes = strata.block.own_labels, partition.clusters.sizes
    stratified = len(labels) <= 2 * size
    # With very many clusters, all sampled rows serve as neighbours, but only a plain sample is scored.
    bar = 0.0 if stratified else sample.scores[size]
    scored = np.flatnonzero(strata.priorities > bar)
    rows = strata.block.take(scored)
    shares = strata.weights[scored] if stratified else np.maximum(rows.row_weights, bar)
    shares = shares / shares.sum()

    own_sizes = sizes[rows.own_labels]
    others = own_sizes - strata.weights[scored] + (rows.row_weights - partition.unit)
    others = np.where((own_sizes > partition.unit) & (others > 0), others, np.nan)
    own, other, neighbours = np.empty(len(rows)), np.full(len(rows), np.inf), np.zeros(len(rows), np.int32)
    for cluster, cluster_size in enumerate(sizes.tolist()):
        sums = np.zeros(len(rows))
        for strip, distances in strata.distances(rows, cluster):
            sums += (distances * strata.weights[strip, None]).sum(axis=0)
        members = rows.own_labels == cluster
        own[members] = sums[members] / others[members]
        nearer = ~members & (sums / cluster_size < other)
        other[nearer], neighbours[nearer] = sums[nearer] / cluster_size, cluster
    scores = widths(own, other)
    value = float((shares * scores).sum())
    if stratified and len(labels) == partition.rows.sum():
        return Estimate(value, 0.0)

    # The delta method: a row moves the estimate by its own width, and as a neighbour of others.
    effects = _effects_on_others(strata, rows, shares, own, other, neighbours)
    if stratified:
        effects += shares * (
            scores - (np.bincount(labels, shares * scores) / np.bincount(labels, shares))[labels]
        )
    else:
        effects[scored] += shares * (scores - value)
    stands_for = np.maximum(strata.weights, bar)
    unseen = np.maximum(1 - strata.block.row_weights / stands_for, 0)
    return Estimate(value, math.sqrt((unseen * effects * effects).sum()))


def _effects_on_others(
    strata: Strata, rows: Block, shares: Array, own: Array, other: Array, neighbours: Array
) -> Array:
    larger = np.maximum(own, other)
    larger, own = np.where(larger > 0, larger, np.inf), np.nan_to_num(own)
    by_own, by_other = -shares * (other / larger) / larger, shares * (own / larger) / larger
    effects = np.zeros(len(strata.weights))
    for cluster, size in enumerate(strata.scatter.partition.clusters.sizes.tolist()):
        members = rows.own_labels == cluster
        if len(moved := np.flatnonzero(members | (neighbours == cluster))):
            slopes = np.where(members, by_own, by_other)[moved]
            for strip, distances in strata.distances(rows.take(moved), cluster):
                effects[strip] = (distances * slopes).sum(axis=1)
            stratum = slice(*strata.starts[cluster : cluster + 2])
            parts = strata.weights[stratum] / size
            effects[stratum] = parts * (effects[stratum] - (parts * effects[stratum]).sum())
    return effects
