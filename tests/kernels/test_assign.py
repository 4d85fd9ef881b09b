import os
import platform
import subprocess
import sys
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dclust.data.centers import Centers
from dclust.data.scaling import FeatureScaling, directions
from dclust.data.screening import principal_axes
from dclust.engine.block import BlockFormat
from dclust.engine.tasks import form_block
from dclust.kernels import byte_search
from dclust.kernels.byte_screen import PRODUCT_RATE, byte_screen_of
from dclust.kernels.simd import LANES
from tests.support import block_of, squared_distances


def plain_centers(points):
    return Centers(FeatureScaling(np.ones(points.shape[1]), np.empty(0), ()), points)


def byte_centers(points, n_axes, spacing=1.0):
    """Centers that use the byte screen whether it pays or not, with up to so many axes."""
    centers, n_axes = plain_centers(points), min(n_axes, points.shape[1])
    basis = principal_axes(centers.frame.centers, n_axes)[0][:, :n_axes] if n_axes else None
    screen = byte_screen_of(centers.frame.centers, basis, spacing * 2.0**40)
    centers._byte_screen = lambda *_, **__: screen
    return centers


BYTE_CENTERS = st.builds(
    partial,
    st.just(byte_centers),
    n_axes=st.sampled_from([0, 0, 1, 15, 31, 47]),
    spacing=st.sampled_from([0, 1, 1e9]),
)


@st.composite
def awkward_cases(draw, counts=(1, 2, 3, 4, 5, 17, 70), widths=(1, 2, 3, 4, 7, 8, 9, 33, 128)):
    """Rows and centers with ties, near ties, gaps, and sizes at which float32 fails."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_rows, count, width = (draw(st.sampled_from(each)) for each in ([1, 47, 48, 49, 400], counts, widths))
    dtype = draw(st.sampled_from([np.float32, np.float64]))
    unit = draw(st.sampled_from([1, 1e-20, 1e20] + [1e-100, 1e100] * (dtype is np.float64)))
    kind = draw(st.sampled_from(["noise", "grid", "midpoints", "far center", "far rows", "flat", "copies"]))
    rows, points = rng.standard_normal((n_rows, width)), rng.standard_normal((count, width))
    if kind == "grid":
        rows, points = np.round(rows), np.round(points)
    elif kind == "midpoints":
        rows = points[rng.integers(count, size=(2, n_rows))].mean(axis=0) + rows * 10.0 ** -rng.integers(
            5, 17
        )
    elif kind == "flat":  # a few axes hold nearly all, so that little but rounding is left beside them
        plane, noise = rng.standard_normal((2, width)), 10.0 ** -rng.integers(1, 9)
        rows, points = (rng.standard_normal((len(each), 2)) @ plane + noise * each for each in (rows, points))
    elif kind == "copies":
        points = points[rng.integers(count // 3 + 1, size=count)]
        rows = points[rng.integers(count, size=n_rows)]
    elif kind == "far center":
        points[0] *= 10.0 ** rng.integers(3, 29)
    elif kind == "far rows":
        rows[::3] *= 1e9
    offset = draw(st.sampled_from([0, 1e3, 1e6]))
    rows = ((rows + offset) * unit).astype(dtype)
    rows[rng.random(rows.shape) < draw(st.sampled_from([0, 0, 0.002, 0.3]))] = np.nan
    return rows, (points + offset) * unit, rng


def brute_distances(rows, points):
    """Past 128 columns NumPy adds in another order, which can decide a tie. Ours keeps eight running sums."""
    if rows.shape[1] <= 128:
        distances = squared_distances(rows, points)
    else:
        squares, whole = np.nan_to_num((rows[:, None] - points) ** 2, posinf=np.inf), rows.shape[1] // 8 * 8
        distances = sum(squares[..., j : j + 8] for j in range(0, whole, 8)).sum(axis=2)
        distances = sum(np.moveaxis(squares[..., whole:], 2, 0), distances)
    return distances


def brute_labels(rows, points):
    return np.where(np.isnan(rows).all(axis=1), -1, brute_distances(rows, points).argmin(axis=1))


WIDE_CASES = awkward_cases(counts=(24, 33, 70), widths=(96, 101, 128, 129, 270))


def follow_moving_centers(rows, points, rng, room, centers_at=plain_centers, block=None):
    block = block or block_of(rows)
    bounds = plain_centers(points).no_bounds(block, room)
    for step in (0, 1e-12, 1e-3, 0, 0.1, 1e-6, 2, 0.03, 0.03):
        moving = rng.random((len(points), 1)) < rng.choice([0.1, 1])
        points = points + rng.standard_normal(points.shape) * points.std(axis=0) * step * moving
        before = bounds.labels.copy()
        with patch("dclust.data.centers.MIN_CENTERS", 1):  # so that `byte_centers` get their way
            bounds, moves = centers_at(points).assign(block, bounds)
        np.testing.assert_array_equal(bounds.labels, brute_labels(rows, points))
        np.testing.assert_array_equal(np.sort(moves.rows), np.flatnonzero(before != bounds.labels))
        np.testing.assert_array_equal(moves.sources, before[moves.rows])


@given(awkward_cases())
def test_labels_equal_brute_force_as_the_centers_move(case):
    follow_moving_centers(*case, room=0)


@given(WIDE_CASES, st.sampled_from([0, 2**30]))
def test_labels_of_wide_rows_equal_brute_force(case, room):
    follow_moving_centers(*case, room)


MANY_CENTERS = awkward_cases(counts=(1, 3, 33, 150), widths=(1, 3, 8, 33, 70, 133))


@given(MANY_CENTERS, BYTE_CENTERS)
def test_labels_by_the_byte_screen_equal_brute_force(case, centers_at):
    with patch.object(byte_search, "_RANGE_BYTES", 2**12):  # so that a row meets several ranges of centers
        follow_moving_centers(*case, 0, centers_at)


@given(
    MANY_CENTERS, st.just(plain_centers) | BYTE_CENTERS, st.sampled_from([1, 2, 17, 40, 150]), st.booleans()
)
def test_the_nearest_few_equal_a_stable_sort(case, centers_at, count, in_ranges):
    rows, points, _ = case
    count, expected, is_empty = (
        min(count, len(points)),
        brute_distances(rows, points),
        np.isnan(rows).all(axis=1),
    )
    with patch.object(byte_search, "_RANGE_BYTES", 2**12 if in_ranges else 2**20):
        labels, distances = centers_at(points).nearest(block_of(rows), count)
    order = np.argsort(expected, kind="stable")[:, :count]
    np.testing.assert_array_equal(labels, np.where(is_empty[:, None], -1, order))
    np.testing.assert_array_equal(
        distances, np.where(is_empty[:, None], np.nan, np.sort(expected)[:, :count])
    )


@given(MANY_CENTERS, st.just(plain_centers) | BYTE_CENTERS, st.sampled_from([np.float16, np.float32]))
def test_rows_at_unit_length_get_the_labels_of_their_widened_copy(case, centers_at, dtype):
    rows, points, rng = case
    rows = np.nan_to_num(directions(rows)) * 10.0 ** rng.uniform(-2, 3, (len(rows), 1))
    rows, points = rows.astype(dtype), np.nan_to_num(directions(points))
    rows[40::50, 0], rows[45::200] = np.nan, 0
    block = form_block(BlockFormat(), 0, (rows, None, None), check=True).as_directions()
    follow_moving_centers(directions(rows), points, rng, 2**30, centers_at, block)


@pytest.mark.parametrize("n_axes", [0, 15, 63])
def test_the_byte_screen_gives_true_margins_and_measures_few_centers(n_axes):
    rng = np.random.default_rng(n_axes)
    mixing = rng.standard_normal((140, 140)) * 0.8 ** np.arange(140)[:, None]
    rows, points = rng.standard_normal((500, 140)) @ mixing, rng.standard_normal((700, 140)) @ mixing
    centers, block = byte_centers(points, n_axes), block_of(rows.astype(np.float32))
    screen, frame = centers._byte_screen(), centers.frame
    found = byte_search.search(
        block.numeric, None, block.categorical, np.arange(500), centers.targets, frame, screen, 1
    )
    gaps = np.diff(np.sort(cdist(block.numeric, points))[:, :2])[:, 0]
    assert (found.margins <= gaps * frame.zoom).all()
    assert found.margins.sum() > gaps.sum() * frame.zoom / 4
    assert found.n_measured < 10 * len(rows)


def test_rows_for_which_bytes_rule_out_too_little_go_to_the_float32_screen():
    rng = np.random.default_rng(0)
    points, rows = (rng.standard_normal((count, 20)) for count in (1500, 40))
    points[::3] += 1e5
    rows[::2] += 1e5
    centers, block = byte_centers(points, 0, spacing=1e-5), block_of(rows)
    arguments = centers.targets, centers.frame, centers._byte_screen(), 1
    found = byte_search.search(block.numeric, None, block.categorical, np.arange(40), *arguments)
    assert (found.labels[:, 0] < 0).tolist() == [True, False] * 20
    np.testing.assert_array_equal(centers.labels(block), brute_labels(rows, points))
    expected = np.argsort(brute_distances(rows, points), kind="stable")[:, :3]
    np.testing.assert_array_equal(centers.nearest(block, 3).labels, expected)


@pytest.mark.skipif(PRODUCT_RATE < 1, reason="this CPU multiplies bytes slowly")
@pytest.mark.parametrize("offset", [0, 1e5])
def test_the_byte_screen_is_chosen_only_where_bytes_tell_centers_apart(offset):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((9000, 6)) @ rng.standard_normal((6, 100))
    values += offset * rng.integers(-1, 2, (9000, 1))
    centers, block = plain_centers(values[:5000]), block_of(values[5000:])
    expected = cdist(block.numeric[::10], centers.points).argmin(axis=1)
    np.testing.assert_array_equal(centers.labels(block)[::10], expected)
    assert (centers._byte_screen(block, 0, 1, centers.is_wide) is None) == bool(offset)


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
    has_values, few = block.has_values(), min(count, 3)
    order = np.argsort(centers.to_all(block), kind="stable")[has_values, :few]
    np.testing.assert_array_equal(centers.nearest(block, few).labels[has_values], order)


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

from tests.kernels.test_assign import block_of, byte_centers
for n_axes in (0, 31):
    centers = byte_centers(rows[1::9].astype(float), n_axes)
    digest.update(centers.nearest(block_of(rows[2::9]), 3).labels.tobytes())

from dclust.algorithms import inverted_index
from unittest.mock import patch
with patch.multiple(inverted_index, MIN_CENTERS=100, MAX_WORK=2, FREE_CENTERS=0):
    digest.update(dclust.KMeans(150, effort="fast").fit(np.tile(rows, (2, 1))).cluster_centers_.tobytes())
print(LANES, digest.hexdigest(), model.inertia_)
"""


@pytest.mark.skipif(platform.machine() != "x86_64" or LANES < 8, reason="needs a CPU with AVX2")
@pytest.mark.parametrize(
    ("cpu", "features", "lanes"), [("haswell", "+avx,+avx2,+fma", 8), ("x86-64", "+sse2", 4)]
)
def test_narrower_vectors_give_the_same_fit(cpu, features, lanes, capsys, request):
    """Four lanes, with no instructions for 16-bit integers or bytes, are what NEON gets."""
    if lanes == LANES:
        pytest.skip("this CPU's own width")
    exec(FIT)
    narrow = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    output = subprocess.run(
        [sys.executable, "-c", FIT],
        env=narrow,
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
        check=True,
    )
    assert output.stdout.split() == [str(lanes), *capsys.readouterr().out.split()[1:]]
