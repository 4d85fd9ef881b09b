"""The outliers of a pass, and how they join a sample, against known answers."""

from functools import partial, reduce

import numpy as np
import pytest

from dclust.algorithms.outliers import (
    DistinctOutliers,
    Outliers,
    join_outliers,
    unweighted_errors,
    weighted_errors,
)
from dclust.engine.block import Block, frozen

VALUES = np.array([1.0, -9, 3, 9, 20, -9, 0, 5])
WEIGHTS = np.array([1.0, 1, 50, 1, 0, 1, 1, 1])


class Origin:
    """One cluster, whose center is 0."""

    def __len__(self):
        return 1

    def to_own(self, block):
        return block.numeric[:, 0] ** 2


def block_of(rows, weights=WEIGHTS):
    rows = np.asarray(rows)
    no_categories = frozen(np.empty((len(rows), 0), np.int32))
    return Block(int(rows[0]), frozen(VALUES[rows, None]), no_categories, frozen(weights[rows]))


def found(reduction, n_blocks=1):
    blocks = map(block_of, np.array_split(np.arange(len(VALUES)), n_blocks))
    return reduction.finish(reduce(reduction.combine, map(reduction.map, blocks)))


@pytest.mark.parametrize("n_blocks", [1, 3, 8])
@pytest.mark.parametrize(
    ("kind", "errors", "expected"),
    [
        (Outliers, weighted_errors, [2, 1, 3]),
        (Outliers, unweighted_errors, [1, 3, 5]),
        (DistinctOutliers, unweighted_errors, [1, 3, 7]),
    ],
)
def test_the_highest_scores_are_found_in_any_blocks(kind, errors, expected, n_blocks):
    assert found(kind(3, partial(errors, Origin())), n_blocks).rows.tolist() == expected


@pytest.mark.parametrize(
    ("keep_sampled", "rows", "weights", "n_sampled"),
    [(False, [0, 7, 1, 3], [4, 4, 1, 1], 2), (True, [0, 3, 7, 1], [4, 4, 4, 1], 3)],
)
def test_a_row_that_is_sampled_and_an_outlier_is_there_once(keep_sampled, rows, weights, n_sampled):
    outliers, sampled = found(Outliers(2, partial(unweighted_errors, Origin()))), np.array([0, 3, 7])
    joined = join_outliers(block_of(sampled, 4 * WEIGHTS), sampled, outliers, keep_sampled=keep_sampled)
    assert (joined.rows.tolist(), joined.n_sampled) == (rows, n_sampled)
    assert joined.block.weights.tolist() == weights
    np.testing.assert_array_equal(joined.block.numeric[:, 0], VALUES[rows])
