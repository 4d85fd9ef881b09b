"""The kernels for sparse rows, against exact arithmetic and against those for dense rows."""

from dataclasses import replace
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from scipy import sparse

from dclust.data import sparse_moments
from dclust.data.centers import Centers, Summing
from dclust.data.profile import Profiling
from dclust.data.scaling import FeatureScaling, standardized
from dclust.engine.block import BlockFormat
from dclust.engine.tasks import form_block


def block_of(rows, weights=None):
    return form_block(BlockFormat(), 0, (rows, None, weights), check=True)


def sparse_centers(points, factors):
    return Centers(FeatureScaling(factors, np.empty(0), (), is_sparse=True), points)


def scattered(rng, shape, density, decades=0):
    sizes = 10.0 ** rng.uniform(-decades, decades, shape)
    return rng.standard_normal(shape) * sizes * (rng.random(shape) < density)


def test_distances_are_right_to_the_last_digits():
    rng = np.random.default_rng(0)
    rows, factors = scattered(rng, (12, 43), 0.2, 3), rng.random(43) * (np.arange(43) % 7 > 0)
    rows[:, 1] += 1e9
    points = np.vstack([rows[:2], rows[:3] + scattered(rng, (3, 43), 0.5)])
    exact = np.vectorize(Fraction)
    expected = (((exact(rows)[:, None] - exact(points)) * exact(factors)) ** 2).sum(axis=2).astype(float)
    found = sparse_centers(points, factors).to_all(block_of(sparse.csr_array(rows)))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 17, 40, 120])
@pytest.mark.parametrize("size", [1, 1e-140, 1e100])
def test_labels_are_those_of_the_exact_distances_as_centers_move(count, size):
    rng = np.random.default_rng(count)
    rows = np.sign(scattered(rng, (400, 70), 0.05)) * size  # with many ties, and empty rows
    block, points, bounds = block_of(sparse.csr_array(rows)), rows[rng.integers(400, size=count)], None
    for step in 0, 1e-9, 0.3, 1e-3, 1e-7:
        points = points + step * size * scattered(rng, points.shape, 0.5)
        centers = sparse_centers(points, np.ones(70))
        distances, (bounds, _) = centers.to_all(block), centers.assign(block, bounds)
        np.testing.assert_array_equal(bounds.labels, distances.argmin(axis=1))
        two = np.sort(np.column_stack([distances, np.full(400, np.inf)]), axis=1)[:, :2]
        np.testing.assert_array_equal(centers.nearest_two(block)[:, 1:], two)
        np.testing.assert_array_equal(centers.to_own(block.labeled(bounds.labels)), two[:, 0])


@pytest.mark.parametrize("decades", [0, 100])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("are_directions", [False, True])
def test_profiles_and_sums_are_those_of_dense_rows(decades, is_weighted, are_directions, monkeypatch):
    monkeypatch.setattr(sparse_moments, "_MAX_UNCARRIED_ROWS", 20)
    rng = np.random.default_rng(1)
    rows = scattered(rng, (90, 300), 0.01, decades)
    rows[:, 7] = (1 + rng.random(90)) * (not are_directions)
    weights = np.abs(scattered(rng, 90, 0.8, 9)) if is_weighted else None
    dense, ours = block_of(rows, weights), block_of(sparse.csr_array(rows), weights)
    dense, ours = (dense.as_directions(), ours.as_directions()) if are_directions else (dense, ours)

    profiling = Profiling(())
    parts = (ours.take(slice(at, at + 7)).starting_at(at) for at in range(0, 90, 7))
    profile, expected = (
        profiling.finish(reduce(profiling.combine, map(profiling.map, parts))),
        profiling.of(dense),
    )
    for name in vars(expected).keys() - {"is_sparse"}:
        np.testing.assert_array_equal(getattr(profile, name), getattr(expected, name), name)

    labels, scaling = np.where(ours.has_values(), rng.integers(3, size=90), -1), standardized(profile, "none")
    summing, plain = Summing.of(profile, replace(scaling, is_sparse=True)), Summing.of(profile, scaling)
    sums = summing.of_labeled(ours.labeled(labels), 4)
    np.testing.assert_array_equal(
        summing.means(sums), plain.means(plain.of_labeled(dense.labeled(labels), 4))
    )
    summing.remove(sums, ours.labeled(labels))
    assert not any(part.any() for part in sums)
