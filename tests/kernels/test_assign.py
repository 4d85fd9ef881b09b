import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dclust.data.centers import Centers
from dclust.data.scaling import FeatureScaling
from dclust.kernels.simd import LANES
from tests.support import block_of, squared_distances


def plain_centers(points):
    return Centers(FeatureScaling(np.ones(points.shape[1]), np.empty(0), ()), points)


@st.composite
def awkward_cases(draw, counts=(1, 2, 3, 4, 5, 17, 70), widths=(1, 2, 3, 4, 7, 8, 9, 33, 128)):
    """Rows and centers with ties, near ties, gaps, and sizes at which float32 fails."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_rows, count, width = (draw(st.sampled_from(each)) for each in ([1, 47, 48, 49, 400], counts, widths))
    dtype = draw(st.sampled_from([np.float32, np.float64]))
    unit = draw(st.sampled_from([1, 1e-20, 1e20] + [1e-100, 1e100] * (dtype is np.float64)))
    kind = draw(st.sampled_from(["noise", "grid", "midpoints", "far center", "far rows"]))
    rows, points = rng.standard_normal((n_rows, width)), rng.standard_normal((count, width))
    if kind == "grid":
        rows, points = np.round(rows), np.round(points)
    elif kind == "midpoints":
        rows = points[rng.integers(count, size=(2, n_rows))].mean(axis=0) + rows * 10.0 ** -rng.integers(
            5, 17
        )
    elif kind == "far center":
        points[0] *= 10.0 ** rng.integers(3, 29)
    elif kind == "far rows":
        rows[::3] *= 1e9
    offset = draw(st.sampled_from([0, 1e3, 1e6]))
    rows = ((rows + offset) * unit).astype(dtype)
    rows[rng.random(rows.shape) < draw(st.sampled_from([0, 0, 0.002, 0.3]))] = np.nan
    return rows, (points + offset) * unit, rng


def brute_labels(rows, points):
    """Past 128 columns NumPy adds in another order, which can decide a tie. Ours keeps eight running sums."""
    if rows.shape[1] <= 128:
        distances = squared_distances(rows, points)
    else:
        squares, whole = np.nan_to_num((rows[:, None] - points) ** 2, posinf=np.inf), rows.shape[1] // 8 * 8
        distances = sum(squares[..., j : j + 8] for j in range(0, whole, 8)).sum(axis=2)
        distances = sum(np.moveaxis(squares[..., whole:], 2, 0), distances)
    return np.where(np.isnan(rows).all(axis=1), -1, distances.argmin(axis=1))


WIDE_CASES = awkward_cases(counts=(24, 33, 70), widths=(96, 101, 128, 129, 270))


def follow_moving_centers(rows, points, rng, room):
    block = block_of(rows)
    bounds = plain_centers(points).no_bounds(block, room)
    for step in (0, 1e-12, 1e-3, 0, 0.1, 1e-6, 2, 0.03, 0.03):
        moving = rng.random((len(points), 1)) < rng.choice([0.1, 1])
        points = points + rng.standard_normal(points.shape) * points.std(axis=0) * step * moving
        before = bounds.labels.copy()
        bounds, moves = plain_centers(points).assign(block, bounds)
        np.testing.assert_array_equal(bounds.labels, brute_labels(rows, points))
        np.testing.assert_array_equal(np.sort(moves.rows), np.flatnonzero(before != bounds.labels))
        np.testing.assert_array_equal(moves.sources, before[moves.rows])


@given(awkward_cases())
def test_labels_equal_brute_force_as_the_centers_move(case):
    follow_moving_centers(*case, room=0)


@given(WIDE_CASES, st.sampled_from([0, 2**30]))
def test_labels_of_wide_rows_equal_brute_force(case, room):
    follow_moving_centers(*case, room)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_by_center_hold_through_a_fit(seed):
    """Rows near a plane, where such bounds rule out most centers."""
    rng = np.random.default_rng(seed)
    rows = (rng.standard_normal((1500, 3)) @ rng.standard_normal((3, 150))).astype(np.float32)
    block, points = block_of(rows), rows[:40].astype(np.float64)
    bounds = plain_centers(points).no_bounds(block, 2**30)
    for iteration in range(12):
        expected, two = cdist(rows, points, "sqeuclidean"), np.zeros((len(rows) * (iteration % 4 == 3), 2))
        bounds, _ = plain_centers(points).assign(block, bounds, two)
        np.testing.assert_array_equal(bounds.labels, expected.argmin(axis=1))
        np.testing.assert_allclose(two, np.sort(expected)[: len(two), :2], rtol=1e-12)
        points = np.array([rows[bounds.labels == k].mean(axis=0, dtype=float) for k in range(40)])


@given(awkward_cases())
def test_distances_equal_brute_force_to_the_bit(case):
    rows, points, _ = case
    centers, block, expected = plain_centers(points), block_of(rows), squared_distances(rows, points)
    np.testing.assert_array_equal(centers.to_all(block), expected)
    np.testing.assert_array_equal(centers.to_own(block.labeled(centers.labels(block))), expected.min(axis=1))
    if len(points) > 1:
        np.testing.assert_array_equal(centers.nearest_two(block)[:, 1:], np.sort(expected)[:, :2])


@pytest.mark.parametrize("width", [129, 256, 301])
def test_rows_wider_than_a_slice(width):
    rng = np.random.default_rng(width)
    rows, points = rng.standard_normal((200, width)).astype(np.float32), rng.standard_normal((11, width))
    rows[::7, -1] = np.nan
    np.testing.assert_array_equal(plain_centers(points).labels(block_of(rows)), brute_labels(rows, points))


@given(st.integers(0, 2**32), st.integers(0, 5), st.integers(1, 9))
def test_categories_equal_weighted_dummies(seed, width, count):
    rng = np.random.default_rng(seed)
    counts = (2, 5, 3)
    scaling = FeatureScaling(rng.random(width) + 0.1, rng.random(13), counts)
    shares = [rng.dirichlet(np.ones(size + 1), count) for size in counts]
    points = np.hstack([rng.standard_normal((count, width)), *shares])
    numbers = rng.standard_normal((300, width))
    codes = np.column_stack([rng.integers(-1, size + 1, 300) for size in counts])
    dummies = [
        np.where(c[:, None] < 0, np.nan, c[:, None] == np.arange(n + 1))
        for c, n in zip(codes.T, counts, strict=True)
    ]
    dense = np.hstack([numbers, *dummies]) * scaling.point_factors
    block, centers = block_of(numbers, codes), Centers(scaling, points)
    expected = squared_distances(dense, points * scaling.point_factors)
    # A category's cost is a difference of terms of up to 1, so near 0 its rounding error is absolute.
    np.testing.assert_allclose(centers.to_all(block), expected, rtol=1e-12, atol=1e-15)
    np.testing.assert_array_equal(centers.labels(block), brute_labels(dense, points * scaling.point_factors))


def test_a_row_whose_gap_outlasts_the_drift_is_not_read():
    points = np.array([[0.0], [10.0]])
    bounds, _ = plain_centers(points).assign(block_of(np.array([[0.0], [4.9]])), None)
    changed_behind_its_back = block_of(np.array([[10.0], [10.0]]))
    bounds, _ = plain_centers(points + 0.5).assign(changed_behind_its_back, bounds)
    assert bounds.labels.tolist() == [0, 1]


FIT = """
import hashlib, numpy as np, dclust
from dclust.kernels.simd import LANES
rows = np.random.default_rng(0).standard_normal((3000, 141)).astype("float32") + 1000
rows[::9, 3] = np.nan
model = dclust.KMeans(25).fit(rows)
digest = hashlib.sha256(model.labels_.tobytes() + model.cluster_centers_.tobytes())
print(LANES, digest.hexdigest(), model.inertia_)
"""


@pytest.mark.skipif(platform.machine() != "x86_64" or LANES < 8, reason="needs a CPU with AVX2")
@pytest.mark.parametrize(
    ("cpu", "features", "lanes"), [("haswell", "+avx,+avx2,+fma", 8), ("x86-64", "+sse2", 4)]
)
def test_narrower_vectors_give_the_same_fit(cpu, features, lanes, capsys):
    """Four lanes, with no 16-bit screen, are what NEON gets."""
    if lanes == LANES:
        pytest.skip("this CPU's own width")
    exec(FIT)
    narrow = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    output = subprocess.run(
        [sys.executable, "-c", FIT], env=narrow, capture_output=True, text=True, check=True
    )
    assert output.stdout.split() == [str(lanes), *capsys.readouterr().out.split()[1:]]
