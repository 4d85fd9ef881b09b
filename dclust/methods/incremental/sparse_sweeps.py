"""A sweep of sparse rows keeps its centers as `ScaledCenters`, which a row moves in only its own columns.

A stream holds them from one batch to the next. Making them anew from the centers would round them, and the
result would then depend on where the batches end.
"""

import numpy as np

from dclust.data.centers import Centers
from dclust.data.sparse_centers import sparse_values
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.sparse_incremental import GROUP, ScaledCenters, visit_sparse_rows


def scaled_centers(centers: Centers) -> ScaledCenters:
    """Return centers in the form that a sweep changes, each with the scale 1."""
    count, width = centers.points.shape
    vectors, lengths = (np.zeros((n_rows, count + -count % GROUP)) for n_rows in (width, 3))
    vectors[:, :count], lengths[:, :count] = centers.points.T, centers.sparse.targets.lengths
    return ScaledCenters(vectors, np.ones(vectors.shape[1]), lengths)


def points_of(scaled: ScaledCenters, count: int) -> Array:
    """Return the coordinates of the first `count` centers."""
    return np.multiply(scaled.vectors.T[:count], scaled.scales[:count, None], order="C")


def are_those_of(scaled: ScaledCenters, centers: Centers) -> bool:
    """Tell whether stored arrays hold these centers. A user may have changed those since."""
    count, width = centers.points.shape
    padded = count + -count % GROUP
    has_shapes = [part.shape for part in scaled] == [(width, padded), (padded,), (3, padded)]
    return has_shapes and np.array_equal(points_of(scaled, count), centers.points)


def sweep(
    scaled: ScaledCenters,
    factors: Array,
    masses: Array,
    rows: Block,
    labels: Array,
    boost: float,
    growth: float,
) -> float:
    """Move the rows in turn to their nearest centers, changing the arrays in place. Return the new boost."""
    values = sparse_values(rows)
    weights, distances = frozen(rows.row_weights * values.has_values()), np.empty(len(scaled.scales))
    return visit_sparse_rows(
        *values.arrays, weights, labels, scaled, frozen(factors), masses, boost, growth, distances
    )
