from dataclasses import replace
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dclust.data.centers import Summing
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.kernels.assign import Moves
from tests.support import block_of


@st.composite
def blocks(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_rows, dtype = draw(st.sampled_from([1, 20, 300])), draw(st.sampled_from([np.float32, np.float64]))
    numbers = rng.standard_normal((n_rows, 3)) * [1, 1e-3, 1] + [0, 1e9, 0]
    numbers[:, 2] *= 10.0 ** rng.integers(-20, 20, n_rows)
    numbers[1:][rng.random((n_rows - 1, 3)) < draw(st.sampled_from([0, 0.2]))] = np.nan
    weights = rng.random(n_rows) * 10.0 ** rng.integers(-5, 5, n_rows) * (np.arange(n_rows) % 5 < 4)
    return block_of(
        numbers.astype(dtype), rng.integers(-1, 3, (n_rows, 1)), draw(st.sampled_from([None, weights]))
    )


def exact_mean(values, weights):
    pairs = [
        (Fraction(x), Fraction(w)) for x, w in zip(values, weights.tolist(), strict=True) if x == x and w
    ]
    return sum(x * w for x, w in pairs) / sum(w for _, w in pairs) if pairs else np.nan


@given(blocks(), st.integers(1, 5))
def test_the_profile_is_correctly_rounded_under_any_cut(block, pieces):
    profiling = Profiling((3,))
    parts = [block.take(rows) for rows in np.array_split(np.arange(len(block)), pieces) if len(rows)]
    profile = reduce(profiling.combine, map(profiling.map, parts))
    counted = block.numeric[block.row_weights > 0]
    for column, values in enumerate(block.numeric.T.tolist()):
        mean = exact_mean(values, block.row_weights)
        squares = [(Fraction(x) - mean) ** 2 if x == x else x for x in values]
        assert profile.means[column] == float(mean)
        assert profile.variances[column] == float(exact_mean(squares, block.row_weights))
    np.testing.assert_array_equal([profile.low, profile.high], [np.nanmin(counted, 0), np.nanmax(counted, 0)])
    np.testing.assert_array_equal(
        profile.n_missing, [*np.isnan(block.numeric).sum(0), (block.categorical < 0).sum()]
    )
    weights = np.bincount(block.categorical[:, 0] + 1, block.row_weights, 5)[1:]
    np.testing.assert_allclose(profile.shares[0], weights / (weights.sum() or 1))


@given(blocks(), st.integers(0, 2**32))
def test_cluster_means_are_correctly_rounded_after_rows_have_come_and_gone(block, seed):
    profile = Profiling((3,)).map(block)
    summing = Summing.of(profile, standardized(profile, "none"))
    before, labels = np.random.default_rng(seed).integers(-1, 4, (2, len(block)))
    sums = summing.of_labeled(block.labeled(before), 4)
    summing.move(sums, block, Moves(np.arange(len(block)), before), labels)
    direct = summing.of_labeled(block.labeled(labels), 4)
    np.testing.assert_array_equal(sums.values, direct.values)
    np.testing.assert_array_equal(sums.weight_sums, direct.weight_sums)
    dummies = np.where(block.categorical < 0, np.nan, block.categorical == np.arange(4))
    columns = np.hstack([block.numeric, dummies]).T.tolist()
    expected = [[float(exact_mean(x, block.row_weights * (labels == k))) for x in columns] for k in range(4)]
    np.testing.assert_array_equal(summing.means(sums), expected)
    assert summing.weights(sums) == pytest.approx(np.bincount(labels + 1, block.row_weights, 5)[1:])


def test_sums_hold_ten_billion_rows():
    block = block_of(np.array([[1 - 2.0**-53, -0.1]]))
    profile = replace(Profiling(()).map(block), n_rows=10**10)
    summing = Summing.of(profile, standardized(profile, "none"))
    one = summing.of_labeled(block.labeled(np.zeros(1, int)), 1)
    many = one._make(part * 10**10 for part in one)
    np.testing.assert_array_equal(summing.means(many), block.numeric)
    assert summing.weights(many) == 10**10
