import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans as PeerKMeans
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dclust import DclustWarning, InputError, KMeans
from tests.support import (
    assert_same_fit,
    blobs,
    book_table,
    missed,
    partition,
    plain_lloyd,
    squared_distances,
)


@pytest.mark.parametrize(
    ("seeds", "groups", "iterations", "inertia"),
    [
        ([2, 5, 7], [[1, 2, 3], [4, 5, 6], [7, 8]], 2, 1.884713),
        ([1, 4, 7], [[1, 2, 3], [4, 6], [5, 7, 8]], 2, 2.254996),
        ([1, 2, 3], [[1, 4], [2, 3], [5, 6, 7, 8]], 3, 3.249452),
    ],
)
def test_colleges(seeds, groups, iterations, inertia):
    rows = book_table("colleges_standardized").to_numpy()
    model = KMeans(3, init=rows[np.array(seeds) - 1], tol=0).fit(rows)
    assert (partition(model.labels_), model.n_iter_) == (groups, iterations)
    assert model.inertia_ == pytest.approx(inertia, abs=1e-6)


@pytest.mark.parametrize(
    ("scale", "inertia", "sizes"), [("range", 6.982216, [50, 61, 39]), ("none", 78.851441, [50, 62, 38])]
)
def test_iris(scale, inertia, sizes):
    rows = book_table("iris").to_numpy()
    model = KMeans(3, init=rows[[0, 50, 100]], tol=0, scale=scale).fit(rows)
    assert model.inertia_ == pytest.approx(inertia, abs=1e-6)
    assert model.cluster_sizes_.tolist() == sizes


def test_a_tie_goes_to_the_first_center():
    rows = np.array([[1, 1], [1.5, 2], [3, 4], [5, 7], [3.5, 5], [4.5, 5], [3.5, 4.5]])
    first = KMeans(2, init=rows[[0, 3]], max_iter=1).fit(rows)
    np.testing.assert_allclose(first.cluster_centers_[0], rows[:3].mean(axis=0))
    model = KMeans(2, init=rows[[0, 3]]).fit(rows)
    np.testing.assert_allclose(model.cluster_centers_, [[1.25, 1.5], [3.9, 5.1]])
    assert model.inertia_ == pytest.approx(8.525)


@pytest.mark.parametrize(("max_iter", "tol"), [(1, 0), (4, 0), (300, 0), (300, 1e-4), (300, 1e-2)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("stranded", [False, True])
def test_given_centers_match_scikit_learn_step_for_step(max_iter, tol, weighted, stranded):
    rows, _, _ = blobs(3000, 4, 8, spread=2)
    weights = np.random.default_rng(0).random(3000) if weighted else None
    start = rows[:8].copy()
    start[3] += 1000 * stranded  # a cluster that is empty from the first step
    options = {"init": start, "n_init": 1, "max_iter": max_iter, "tol": tol}
    ours, peer = (kind(8, **options).fit(rows, sample_weight=weights) for kind in (KMeans, PeerKMeans))
    np.testing.assert_array_equal(ours.labels_, peer.labels_)
    np.testing.assert_allclose(ours.cluster_centers_, peer.cluster_centers_, atol=1e-9)
    np.testing.assert_allclose(ours.transform(rows), peer.transform(rows), atol=1e-6)
    assert (ours.n_iter_, ours.inertia_) == (peer.n_iter_, pytest.approx(peer.inertia_))
    assert ours.score(rows[:99]) == pytest.approx(peer.score(rows[:99]))


@given(
    st.integers(0, 2**32),
    st.integers(1, 9),
    st.sampled_from(["auto", "k-means++", "random"]),
    st.sampled_from([1, 2, 300]),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([0, 1e5]),
    st.booleans(),
)
def test_labels_and_inertia_belong_to_the_centers(seed, count, init, max_iter, dtype, offset, weighted):
    rng = np.random.default_rng(seed)
    rows = (rng.standard_normal((rng.integers(40, 400), rng.integers(1, 12))) + offset).astype(dtype)
    weights = rng.integers(4, size=len(rows)) if weighted else np.ones(len(rows))
    model = KMeans(count, init=init, n_init=2, max_iter=max_iter, random_state=seed)
    model.fit(rows, sample_weight=weights if weighted else None)
    distances = squared_distances(rows, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    assert model.inertia_ == pytest.approx(weights @ distances.min(axis=1), rel=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_the_default_fit_finds_every_cluster_of_a_grid(seed):
    rng = np.random.default_rng(seed)
    truth = np.array([(x, y) for x in range(7) for y in range(7)]) * 6.0
    rows = truth[rng.choice(49, 20_000, p=rng.dirichlet(np.full(49, 20)))] + rng.standard_normal((20_000, 2))
    assert missed(truth, KMeans(49, random_state=seed).fit(rows).cluster_centers_) == 0


@pytest.mark.parametrize("name", ["s1", "s2", "s3", "a1", "a2", "r15", "unbalance", "birch1"])
def test_the_default_fit_finds_every_cluster_of_the_sipu_sets(shared, name):
    table = pd.read_csv(shared / "public" / "sipu" / f"{name}.csv")
    truth = table.groupby("class").mean().to_numpy()
    for seed in range(5):
        assert (
            missed(truth, KMeans(len(truth), random_state=seed).fit(table[["x", "y"]]).cluster_centers_) == 0
        )


@pytest.mark.parametrize("seed", range(3))
def test_far_rows_that_the_sample_misses_get_their_own_clusters(seed):
    rows, _, _ = blobs(600_000, 4, 3, dtype=np.float32)
    rows[1000:1003] += 500
    rows[7000:7004] -= 400
    labels = KMeans(5, random_state=seed).fit(rows).labels_
    assert np.flatnonzero(labels == labels[1000]).tolist() == [1000, 1001, 1002]
    assert np.flatnonzero(labels == labels[7000]).tolist() == [7000, 7001, 7002, 7003]


def test_restarts_share_passes_and_keep_the_best():
    rows, _, _ = blobs(count=12)
    fits = [KMeans(12, init="random", n_init=count, max_iter=6, tol=0).fit(rows) for count in (1, 3, 12)]
    assert fits[0].inertia_ >= fits[1].inertia_ >= fits[2].inertia_
    assert fits[2].inertia_ < fits[0].inertia_
    assert fits[2].n_passes_ <= 6 + 3


@pytest.mark.parametrize("at_once", [1, 5])
def test_restarts_of_large_models_take_turns_with_the_same_result(at_once, monkeypatch):
    rows, _, _ = blobs(count=12)
    model = KMeans(12, init="random", n_init=12, max_iter=6, tol=0)
    centers, passes = model.fit(rows).cluster_centers_, model.n_passes_
    monkeypatch.setattr("dclust.algorithms.restarts.SHARING_VALUES", at_once * centers.size)
    np.testing.assert_array_equal(model.fit(rows).cluster_centers_, centers)
    assert model.n_passes_ > 2 * passes


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_weights_count_as_repeated_rows(init):
    rows, _, _ = blobs(300, spread=2)
    weights = np.random.default_rng(0).integers(4, size=300)
    weighted = KMeans(5, init=init).fit(rows, sample_weight=weights)
    repeated = KMeans(5, init=init).fit(np.repeat(rows, weights, axis=0))
    np.testing.assert_array_equal(weighted.cluster_centers_, repeated.cluster_centers_)


def test_gaps_count_by_partial_distance():
    rows, truth, _ = blobs(spread=3)
    rows[np.random.default_rng(0).random(rows.shape) < 0.3] = np.nan
    model = KMeans(5, init=truth, max_iter=3, tol=0).fit(rows)
    np.testing.assert_allclose(model.cluster_centers_, plain_lloyd(rows, truth, 3), rtol=1e-12)
    empty = np.isnan(rows).all(axis=1)
    assert empty.any()
    distances = squared_distances(rows, model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, np.where(empty, -1, distances.argmin(axis=1)))
    assert model.inertia_ == pytest.approx(distances.min(axis=1).sum())
    assert np.isnan(model.transform(rows)[empty]).all()


def test_rows_with_values_may_be_rare_and_a_column_empty():
    rows = np.full((400_000, 2), np.nan)
    rows[[5, 70_000, 70_001], 0] = [1, 10, 12]
    assert sorted(KMeans(2).fit(rows).cluster_centers_[:, 0]) == [1, 11]


def test_one_cluster_is_the_mean():
    rows, _, _ = blobs()
    model = KMeans(1).fit(rows)
    np.testing.assert_allclose(model.cluster_centers_, [rows.mean(axis=0)])
    assert model.inertia_ == pytest.approx(rows.var(axis=0).sum() * len(rows))


def test_five_thousand_clusters():
    rows = np.random.default_rng(0).random((7000, 2), np.float32)
    model = KMeans(5000).fit(rows)
    assert model.cluster_sizes_.min() > 0
    np.testing.assert_array_equal(
        model.labels_[:500], squared_distances(rows[:500], model.cluster_centers_).argmin(axis=1)
    )


@pytest.mark.parametrize("init", ["auto", "k-means++", "random", np.zeros((5, 2))])
def test_fewer_distinct_rows_than_clusters(init):
    rows = np.tile([[0.1, 0.7], [1 / 3, 0.2], [5.0, 5.0]], (41, 1))
    with pytest.warns(DclustWarning, match="only 3 distinct rows"):
        model = KMeans(5, init=init).fit(rows)
    assert np.isfinite(model.cluster_centers_).all()
    assert model.inertia_ == 0
    assert model.n_iter_ < 5


def test_a_cluster_that_the_last_iteration_empties():
    rows, start = np.array([[3], [4.1], [9.9], [11]]), np.array([[1], [7], [13]])
    with pytest.warns(DclustWarning, match="reached max_iter"):
        assert KMeans(3, init=start, max_iter=1).fit(rows).cluster_sizes_.tolist() == [2, 0, 2]
    assert KMeans(3, init=start).fit(rows).cluster_sizes_.all()


def test_rare_distinct_rows_fill_the_clusters():
    rows = np.zeros((300_000, 2))
    rows[[10, 200_000, 299_999]] = [[1, 0], [0, 1], [1, 1]]
    for init in ("auto", "k-means++", "random"):
        assert sorted(KMeans(4, init=init).fit(rows).cluster_sizes_) == [1, 1, 1, 299_997]


@pytest.mark.parametrize("unit", [1e-140, 1e-20, 1e125])
def test_the_unit_does_not_matter(unit):
    rows, truth, _ = blobs()
    assert missed(truth, KMeans(5).fit(rows * unit).cluster_centers_ / unit) == 0


def test_a_huge_value_does_not_blur_the_other_centers():
    rows, _, _ = blobs()
    model = KMeans(6, tol=0).fit(np.vstack([rows, [1e100, 0, 0]]))
    own = rows[model.labels_[:-1] == model.labels_[0]]
    np.testing.assert_allclose(model.cluster_centers_[model.labels_[0]], own.mean(axis=0))


@pytest.mark.parametrize(
    ("change", "options", "weights", "message"),
    [
        (lambda rows: rows[:0], {}, None, "0 sample"),
        (lambda rows: rows[:4], {}, None, "5 clusters cannot be made of 4 rows"),
        (lambda rows: np.vstack([rows, [0, -np.inf, 0]]), {}, None, r"row 2000 .*column x1: .*infinite"),
        (
            lambda rows: np.vstack([rows, [0, 0, 1e200]]),
            {},
            None,
            r"row 2000 .*column x2: 1e\+200 is too large",
        ),
        (
            lambda rows: np.vstack([rows, [np.nan, 0, 0]]),
            {"missing": "refuse"},
            None,
            r"row 2000 .*x0: .*missing",
        ),
        (lambda rows: rows * np.nan, {}, None, "every value is missing"),
        (np.array, {}, np.r_[np.ones(1999), -1], r"row 1999 .*negative"),
        (np.array, {}, np.r_[np.nan, np.ones(1999)], r"row 0 .*missing"),
        (np.array, {}, np.zeros(2000), "every weight is zero"),
        (np.array, {}, np.ones(7), "one weight for each row"),
        (np.array, {"n_clusters": 0}, None, "n_clusters is 0"),
        (np.array, {"n_clusters": 2.5}, None, "n_clusters is 2.5"),
        (np.array, {"init": "best"}, None, "init is 'best'"),
        (np.array, {"init": np.zeros((4, 3))}, None, "init has 4 centers"),
        (np.array, {"init": np.zeros((5, 2))}, None, "init has shape"),
        (np.array, {"init": np.full((5, 3), np.nan)}, None, "finite"),
        (np.array, {"tol": -1}, None, "tol is -1"),
        (np.array, {"scale": "log"}, None, "scale is 'log'"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(change, options, weights, message):
    rows, _, _ = blobs()
    model, untouched = KMeans(5).fit(rows), KMeans(5).fit(rows)
    with pytest.raises(InputError, match=message):
        model.set_params(**options).fit(change(rows), sample_weight=weights)
    assert_same_fit(model, untouched)


def test_predict_refuses_other_columns_and_infinities():
    model = KMeans(5).fit(blobs()[0])
    with pytest.raises(InputError, match="expecting 3 features"):
        model.predict(np.zeros((2, 4)))
    with pytest.raises(InputError, match="row 1 "):
        model.predict([[0, 0, 0], [0, np.inf, 0]])


def test_in_a_pipeline_and_a_search():
    rows, _, labels = blobs(spread=20)
    pipeline = make_pipeline(StandardScaler(), KMeans()).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"kmeans__n_clusters": [2, 5, 9]}, scoring="adjusted_rand_score", cv=2)
    assert search.fit(rows, labels).best_params_ == {"kmeans__n_clusters": 5}
    assert list(search.transform(rows)) == [f"kmeans{index}" for index in range(5)]
