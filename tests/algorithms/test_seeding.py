import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dclust.algorithms import seeding
from dclust.algorithms.sample import in_row_order
from dclust.algorithms.seeding import SEEDINGS, anomalous_patterns
from dclust.data.centers import MetricContext
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import by_mismatch, standardized
from dclust.engine.executor import Executor
from dclust.engine.sampling import RNG
from dclust.io.inputs import as_dataset
from tests.support import blobs, book_table, missed, mixed_frame

COLLEGES = book_table("colleges_standardized").to_numpy()
TOWNS = book_table("market_towns").to_numpy(float)
STARTS = ["maxmin", "anomalous", "build"]


def surveyed(rows, weights=None, scale="none", modal=False, size=4096):
    dataset = as_dataset(rows, weights, None)
    with Executor(dataset.table) as executor:
        profile, sample = executor.run(
            profile_and_sample(executor.table, dataset.schema.category_counts, size, seed=0)
        )
    scaling = by_mismatch(profile, scale, 1) if modal else standardized(profile, scale)
    return MetricContext(scaling, profile, modal), sample


def start(name, rows, count, **options):
    return SEEDINGS[name](*surveyed(rows, **options), count, RNG(0, "test"))


def patterns_of(rows, **options):
    context, sample = surveyed(rows, **options)
    found = anomalous_patterns(context, in_row_order(sample))
    return found, [(np.flatnonzero(found.labels == t) + 1).tolist() for t in range(len(found.points))]


@pytest.mark.parametrize(
    ("name", "rows", "scale", "seeds"),
    [
        ("maxmin", COLLEGES, "none", [6, 8, 2, 4]),
        ("maxmin", TOWNS, "range", [23, 35, 4, 12, 26]),
        ("build", COLLEGES, "none", [5, 2, 7]),
    ],
)
def test_the_book_s_seeds(name, rows, scale, seeds):
    np.testing.assert_array_equal(start(name, rows, len(seeds), scale=scale), rows[np.array(seeds) - 1])


def test_the_linear_search_finds_the_book_s_pair(monkeypatch):
    monkeypatch.setattr(seeding, "MAX_PAIR_WORK", 1)
    np.testing.assert_array_equal(start("maxmin", TOWNS, 2, scale="range"), TOWNS[[22, 34]])


def test_the_book_s_patterns():
    found, members = patterns_of(TOWNS, scale="range")
    assert members == [
        [4, 9, 25, 26, 29, 35, 41, 44],
        [19],
        [5, 8, 12, 16, 21, 43],
        [2, 6, 7, 10, 13, 14, 17, 22, 23, 24, 27, 30, 31, 33, 34, 37, 38, 40],
        *([3, 32], [1, 11], [36], [39, 42], [18], [15], [20, 45], [28]),
    ]
    shares = [
        35.1296,
        3.0316,
        9.9709,
        18.5976,
        2.3573,
        1.5912,
        1.0964,
        1.7029,
        0.9627,
        0.8603,
        1.2374,
        0.7432,
    ]
    np.testing.assert_allclose(100 * found.contributions, shares, atol=5e-5)
    np.testing.assert_allclose(found.points[0, :3], [18484, 7.625, 3.625], rtol=2e-5)
    assert patterns_of(COLLEGES)[1] == [[8], [6], [1, 2], [3], [7], [4], [5]]


def test_rows_at_the_mean_are_the_last_pattern():
    found, members = patterns_of(np.array([[0.0], [2], [-2], [0], [1], [-1]]))
    assert members == [[2], [3], [5], [6], [1, 4]]  # 1 is as near to 2 as to the mean, and stays out
    assert found.contributions.tolist() == [0.4, 0.4, 0.1, 0.1, 0]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_maxmin_and_build_equal_brute_force_with_ties_and_weights(seed, count):
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(7, size=(60, 2)).astype(float), rng.integers(1, 4, 60)
    pairs = cdist(rows, rows, "sqeuclidean")
    far, central = list(divmod(pairs.argmax(), 60)), [(pairs @ weights).argmin()]
    while len(far) < count:
        far.append(pairs[far].min(axis=0).argmax())
    while len(central) < count:
        central.append((np.maximum(pairs[central].min(axis=0) - pairs, 0) @ weights).argmax())
    np.testing.assert_array_equal(start("maxmin", rows, count, weights=weights), rows[far])
    np.testing.assert_array_equal(start("build", rows, count, weights=weights), rows[central])


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.parametrize("modal", [False, True])
def test_mixed_rows_with_gaps_get_a_seed_in_each_group(name, modal):
    frame, groups = mixed_frame(600, gaps=0.03)
    context, sample = surveyed(frame.assign(age=frame.age - 60 * groups), scale="zscore", modal=modal)
    points = SEEDINGS[name](context, sample, 6, RNG(0, "test"))
    assert points.shape == (6, len(context.grand_center))
    assert np.isin(points[:, 2:], [0, 1]).all() or not modal
    assert missed(np.array([[40], [-29], [-98]]), points[:, 1:2]) == 0


@pytest.mark.parametrize("name", STARTS)
def test_too_few_distinct_rows_are_repeated(name):
    rows = np.repeat([[0.0], [1], [5]], 4, axis=0)
    points = start(name, rows, 5)
    assert len(points) == 5
    assert set(points[:, 0]) == {0, 1, 5}
    assert start(name, rows[:1], 1).tolist() == [[0]]


@pytest.mark.parametrize("name", STARTS)
def test_a_sample_of_sorted_rows_gives_a_seed_in_each_cluster(name, monkeypatch):
    monkeypatch.setattr(seeding, "MAX_BUILD_WORK", 2**25)  # too little to try every row
    rows, centers, labels = blobs(20_000, 24, 12)
    assert missed(centers, start(name, rows[np.argsort(labels)], 12)) == 0
