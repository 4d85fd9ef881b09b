"""This module finds the columns whose means mislead, and each cluster's median in them.

The sample of the first pass shows which columns are skewed, and about where each median lies. Unless it holds
all rows, the second pass counts all values in narrow bins around those places, which pins the medians down in
bounded memory.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # it loads `special` only when that is used

from dclust.algorithms.moments import counted_labels
from dclust.algorithms.silhouette import Strata
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Plan, Reduction
from dclust.explain.tree import weight_shift, whole_weights
from dclust.kernels.medians import count_in_bins

MAX_COLUMNS = 64  # that get medians
_MIN_SKEWNESS = 1  # the third standardized moment, either way
_MIN_VARIATION = 0.7  # half that is enough for an amount whose standard deviation is this part of its mean
_MAX_PULL = 0.3  # of the mean of all rows from that of the sample, in the sample's standard deviations
# The median of a column with few different values, or of one that is mostly zero, tells clusters apart badly.
_MIN_DISTINCT, _MAX_TIED = 20, 0.5
_CELLS, _BINS = 2**18, (16, 1024)  # the bins of all clusters and columns together, and the range for each
_REACH = 2  # the bins span the sample's quantiles 0.5 +- this over the root of its rows: 4 standard errors


def skewed_columns(strata: Strata) -> Array:
    """Return the numeric columns that are better described by medians than by means."""
    means, found = strata.scatter.partition.whole.means[0], []
    for column, mean in enumerate(means.tolist()):
        values = strata.block.numeric[:, column].astype(np.float64)
        values, weights = values[present := ~np.isnan(values)], strata.weights[present]
        if len(values) < _MIN_DISTINCT:
            continue
        center = np.average(values, weights=weights)
        if not (deviation := math.sqrt(np.average((values - center) ** 2, weights=weights))):
            continue
        scores = (values - center) / deviation
        is_pulled = abs(mean - center) > _MAX_PULL * deviation  # by outliers that the sample lacks
        is_amount = values.min() >= 0 and deviation > _MIN_VARIATION * center
        skewness = np.average(scores * scores * scores, weights=weights)
        if is_pulled or abs(skewness) > _MIN_SKEWNESS or (is_amount and skewness > _MIN_SKEWNESS / 2):
            ties = np.bincount(np.unique(values, return_inverse=True)[1], weights)
            if len(ties) >= _MIN_DISTINCT and ties.max() < _MAX_TIED * weights.sum():
                found.append(column)
    return np.array(found, np.int64)


def normal_scores(strata: Strata, columns: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of the normal scores, each as clusters x columns.

    A value's normal score is where its rank would lie in a standard normal distribution. So these say how
    high a cluster is in a column, however skewed that is.
    """
    count = len(strata.starts) - 1
    means, deviations = np.zeros((2, count, len(columns)))
    for at, column in enumerate(columns.tolist()):
        present = ~np.isnan(values := strata.block.numeric[:, column])
        labels, weights = strata.block.own_labels[present], strata.weights[present]
        ranks = np.unique(values[present], return_inverse=True)[1]
        if len(ties := np.bincount(ranks, weights)) < 2:
            continue
        levels = ((np.cumsum(ties) - ties / 2) / ties.sum()).clip(1e-12, 1 - 1e-12)
        scores = scipy.special.ndtri(levels)[ranks]
        scores -= np.average(scores, weights=weights)
        scores /= math.sqrt(np.average(scores**2, weights=weights)) or 1
        sizes, first, second = (np.bincount(labels, weights * scores**power, count) for power in range(3))
        sizes[sizes == 0] = np.inf
        means[:, at] = first / sizes
        deviations[:, at] = np.sqrt(np.maximum(second / sizes - means[:, at] ** 2, 0))
    return means, deviations


def medians(strata: Strata, clusters: Array, columns: Array) -> Plan[Array]:
    """Return the medians of these clusters, and last of all rows, in these columns. It takes up to one pass.

    A median is NaN where there is no value.
    """
    partition = strata.scatter.partition
    groups = [*(slice(*strata.starts[cluster : cluster + 2]) for cluster in clusters), slice(None)]
    numbers = strata.block.numeric[:, columns].astype(np.float64)
    low, middle, high = np.stack([_brackets(numbers[own], strata.weights[own]) for own in groups], axis=1)
    if not len(columns) or len(strata.block) == partition.rows.sum():
        return np.asarray(middle)
    n_bins = int(np.clip(_CELLS // low.size, *_BINS))
    low, high = np.nan_to_num(low), np.nan_to_num(high)
    widths = np.maximum(high - low, np.maximum(np.abs(low) * 1e-12, 1e-290))
    positions = np.full(len(partition) + 1, -1, np.int32)  # the last entry is for rows without a cluster
    positions[clusters] = np.arange(len(clusters))
    numbering = positions[partition.numbering]
    found: Array = yield _Binning(numbering, partition.weight, columns, low, (n_bins - 3) / widths, n_bins)
    return found


def _brackets(numbers: Array, weights: Array) -> Array:
    """Return three values for each column: one below the median, the median of these rows, and one above."""
    order = np.argsort(numbers, axis=0)
    numbers = np.take_along_axis(numbers, order, axis=0)
    present = ~np.isnan(numbers)
    running, each = np.cumsum(weights[order] * present, axis=0), np.arange(numbers.shape[1])
    counts = np.maximum(present.sum(axis=0), 1)

    def quantile(level: Array | float) -> Array:
        return np.asarray(numbers[np.minimum((running < level * running[-1]).sum(axis=0), counts - 1), each])

    reach = _REACH / np.sqrt(counts)
    # Where exactly half of the weight lies below a gap, the median is its middle.
    middle = quantile(0.5 - 1e-12) / 2 + quantile(0.5 + 1e-12) / 2
    return np.stack([quantile(0.5 - reach), middle, quantile(0.5 + reach)])


class _Bins(NamedTuple):
    """These are the weights in each bin, and its least and greatest value."""

    counts: Array  # groups x columns x bins
    ends: Array


@dataclass(frozen=True)
class _Binning(Reduction[_Bins, Array]):
    """This reduction finds the bin that holds each median, and interpolates between the values at its ends.

    So a median is exact if its bin holds one value only, however often.
    """

    numbering: Array  # each label's position among the requested clusters, or -1
    weight: float  # of all labeled rows
    columns: Array
    origins: Array  # where the second bin starts
    scales: Array  # the bins in one unit of the column
    n_bins: int

    def map(self, block: Block) -> _Bins:
        labels, shape = counted_labels(block), (*self.origins.shape, self.n_bins)
        bins = _Bins(np.zeros(shape, np.int64), np.full((*shape, 2), [np.inf, -np.inf]))
        amounts = whole_weights(block, labels, weight_shift(self.weight))
        columns, origins, scales = frozen(self.columns), frozen(self.origins), frozen(self.scales)
        count_in_bins(block.numeric, columns, self.numbering[labels], amounts, origins, scales, *bins)
        return bins

    def combine(self, first: _Bins, second: _Bins) -> _Bins:
        ends = np.minimum(first.ends, second.ends)
        np.maximum(first.ends[..., 1], second.ends[..., 1], out=ends[..., 1])
        return _Bins(first.counts + second.counts, ends)

    def finish(self, partial: _Bins) -> Array:
        running = np.cumsum(partial.counts, axis=2)
        totals = running[..., -1]
        at = (*np.indices(totals.shape), (running < (totals[..., None] + 1) // 2).sum(axis=2))
        least, most = np.where(totals > 0, np.moveaxis(partial.ends[at], -1, 0), np.nan)
        return np.asarray(
            most - (most - least) * (running[at] - totals / 2) / np.maximum(partial.counts[at], 1)
        )
