from functools import reduce

import numpy as np
import pytest
from scipy import stats

from dclust.engine.sampling import RNG, Sample, distinct, reweighted, uniform
from tests.support import block_of


def sampled(rows, weights, size, pieces, seed=0, first_row=0):
    sample = Sample(size + 1, seed, len(rows))
    partials = [
        sample.map(
            block_of(rows[part], None, None if weights is None else weights[part], first_row + part[0])
        )
        for part in np.array_split(np.arange(len(rows)), pieces)
    ]
    return reweighted(reduce(sample.combine, reversed(partials)), size)


@pytest.mark.parametrize("first_row", [0, 2**31 - 100, 10**10])
@pytest.mark.parametrize("pieces", [1, 7, 100])
def test_a_sample_is_the_rows_of_the_smallest_hashes(pieces, first_row):
    rows = np.arange(5000.0)[:, None]
    expected = np.argsort(uniform(0, "sample", first_row, 5000))[:50]
    sample = sampled(rows, None, 50, pieces, first_row=first_row)
    np.testing.assert_array_equal(sample.rows, first_row + expected)
    np.testing.assert_array_equal(sample.block.numeric[:, 0], expected)


def test_hashes_are_uniform_and_do_not_wrap():
    draws = [
        uniform(0, "a", 0, 20_000),
        uniform(0, "a", 2**32, 20_000),
        uniform(1, "a", 0, 20_000),
        uniform(0, "b", 0, 20_000),
    ]
    assert all(stats.kstest(each, "uniform").pvalue > 0.001 for each in draws)
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.03


def test_a_weighted_sample_keeps_sums_unbiased():
    rng = np.random.default_rng(0)
    rows, weights = rng.random((4000, 1)), rng.pareto(1.2, 4000) * (rng.random(4000) < 0.7)
    samples = [sampled(rows, weights, 100, 3, seed) for seed in range(200)]
    assert all(weights[sample.rows].all() for sample in samples)
    estimates = [sample.block.weights @ sample.block.numeric[:, 0] for sample in samples]
    assert np.mean(estimates) == pytest.approx(weights @ rows[:, 0], rel=0.02)


def test_equal_rows_are_merged():
    rows = distinct(
        block_of(np.array([[0.0, np.nan], [1, 2], [-0.0, -np.nan], [2, 1]]), weights=np.arange(1, 5))
    )
    assert sorted(zip(rows.numeric[:, 0], rows.weights, strict=True)) == [(0, 4), (1, 2), (2, 4)]


def test_draws_follow_the_weights():
    counts = np.bincount(RNG(0, "test").by_weight(np.array([0, 1, 0, 3, 0.0]), 8000), minlength=5)
    assert counts[[0, 2, 4]].sum() == 0
    assert counts[3] / 8000 == pytest.approx(0.75, abs=0.02)
