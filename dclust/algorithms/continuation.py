"""A fit continues an earlier one by starting from its clusters, or by taking over their numbers afterwards.

Both work from the labels that the earlier model gives the new rows, and so need nothing else of that model.
"""

from functools import partial

import numpy as np

from dclust.algorithms.contingency import Contingency
from dclust.algorithms.outliers import DistinctOutliers, unweighted_errors
from dclust.data.centers import ClusterSums, MetricContext
from dclust.engine.block import Array
from dclust.engine.per_row import Labeled, Partition
from dclust.engine.reduction import Plan


def centers_of(context: MetricContext, partition: Partition) -> Plan[Array]:
    """Return the center of each cluster of a partition. An empty one starts at one of the farthest rows."""
    sums = yield Labeled(partition.label, ClusterSums(context.summing, partition.n_clusters))
    points = context.best_points(sums, context.grand_center)
    if len(empty := np.flatnonzero(sums.empty)):
        errors = partial(unweighted_errors, context.centers(points.copy()))
        outliers = yield Labeled(partition.label, DistinctOutliers(len(empty), errors))
        points[empty[: len(outliers.rows)]] = context.points_at(outliers.block)
    return points


def predecessors(table: Contingency, n_earlier: int, n_new: int) -> Array:
    """Return the earlier cluster that each new one continues, or -1, so that most rows stay together.

    The table's rows are the earlier clusters, and its columns the new ones.
    """
    from scipy.optimize import linear_sum_assignment

    counts = table.dense((n_earlier, n_new))
    earlier, new = linear_sum_assignment(counts, maximize=True)
    found = np.full(n_new, -1)
    found[new] = earlier
    return found


def matched_numbers(table: Contingency, n_earlier: int, n_new: int) -> Array:
    """Return a number for each new cluster: its predecessor's, or a free one if that is too high."""
    numbers = predecessors(table, n_earlier, n_new)
    is_kept = (numbers >= 0) & (numbers < n_new)
    numbers[~is_kept] = np.setdiff1d(np.arange(n_new), numbers[is_kept])
    return numbers.astype(np.int32)
