import dask.array as da
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import DclustWarning, InputError, IntelligentKMeans, KMeans
from dclust.algorithms import seeding
from tests.support import STORED, assert_same_fit, book_table, mixed_frame, partition

COLLEGES = book_table("colleges_standardized")


def on_axes(n_rows, seed=0):
    """Five unit Gaussians, and their labels."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(5, size=n_rows)
    return 14 * np.eye(5, 8)[labels] + rng.standard_normal((n_rows, 8)), labels


def test_the_book_s_towns():
    model = IntelligentKMeans(scale="range", tol=0).fit(book_table("market_towns"))
    assert (model.anomalies_ + 1).tolist() == [15, 18, 19, 28, 36]
    assert model.pattern_sizes_.tolist() == [8, 1, 6, 18, 2, 2, 1, 2, 1, 1, 2, 1]
    assert model.pattern_contributions_.sum() == pytest.approx(0.772812, abs=5e-7)
    assert (model.n_clusters_, model.inertia_) == (7, pytest.approx(11.234918, abs=5e-7))
    assert all(
        group in partition(model.labels_) for group in ([3, 19, 32], [15, 28, 36, 39, 42], [18, 20, 45])
    )


def test_the_book_s_iris():
    model = IntelligentKMeans(scale="range", tol=0).fit(book_table("iris"))
    assert model.pattern_sizes_.tolist() == [59, 50, 20, 15, 1, 5]
    assert (model.n_clusters_, model.inertia_) == (5, pytest.approx(5.123025, abs=5e-7))
    assert model.set_params(n_clusters=3).fit(book_table("iris")).inertia_ == pytest.approx(
        7.122750, abs=5e-7
    )


def test_the_book_s_colleges():
    assert IntelligentKMeans().fit(COLLEGES).n_clusters_ == 1
    for model in (
        IntelligentKMeans(3),
        KMeans(3, init="anomalous"),
        KMeans(3, init="maxmin"),
        KMeans(3, init="build"),
    ):
        assert partition(model.fit(COLLEGES).labels_) == [[1, 2, 3], [4, 5, 6], [7, 8]]
    assert IntelligentKMeans(8).fit(COLLEGES).inertia_ == 0  # seven patterns, and one seed by MaxMin


def test_rows_beyond_the_sample_are_set_aside_alike_everywhere(client):
    rows, labels = on_axes(100_000)
    odd = [7, 54_321, 99_999]
    rows[odd, 5:] += 60 * np.eye(3)
    rows[11], rows[12] = np.nan, 1e6
    weights = np.arange(len(rows)) != 12
    model = IntelligentKMeans().fit(rows, sample_weight=weights)
    assert (model.n_clusters_, model.anomalies_.tolist(), model.n_anomalies_) == (5, odd, 3)
    assert adjusted_rand_score(labels, model.labels_) > 0.999
    with client.as_current(), dclust.settings(memory="8MiB"):
        other = IntelligentKMeans().fit(da.from_array(rows, chunks=(17_000, 8)), sample_weight=weights)
    assert_same_fit(other, model)
    assert other.anomalies_.tolist() == odd


def test_the_list_is_bounded_and_the_count_is_whole():
    rows, _ = on_axes(100_000)
    rows[:3000] = rows[:3000] / 14 + 40 * np.eye(8)[7]
    model = IntelligentKMeans(min_size=0.05).fit(rows)
    assert (model.n_clusters_, model.n_anomalies_, len(model.anomalies_)) == (5, 3000, 1000)
    assert model.anomalies_.max() < 3000
    assert IntelligentKMeans().fit(rows).n_clusters_ == 6


def test_weights_that_add_up_to_one():
    towns = book_table("market_towns")
    assert IntelligentKMeans(scale="range").fit(towns, sample_weight=np.full(45, 1 / 45)).n_clusters_ == 7


def test_mixed_rows_with_gaps(tmp_path):
    frame, groups = mixed_frame(gaps=0.03)
    model = IntelligentKMeans(3, scale="zscore").fit(frame)
    assert adjusted_rand_score(groups, model.labels_) > 0.8
    model.save(tmp_path)
    np.testing.assert_array_equal(dclust.load(tmp_path).predict(frame), model.labels_)


def test_doubts_are_told(monkeypatch):
    rows, _ = on_axes(500)
    with pytest.warns(DclustWarning, match="No pattern is large enough"):
        assert IntelligentKMeans(min_size=400).fit(rows).n_clusters_ == 1
    with pytest.warns(DclustWarning, match="5 patterns are large enough"):
        assert IntelligentKMeans(max_clusters=2).fit(rows).n_clusters_ == 2
    monkeypatch.setattr(seeding, "MAX_PATTERNS", 3)
    with pytest.warns(DclustWarning, match="ended after 3 patterns"):
        assert IntelligentKMeans().fit(rows).n_anomalies_ == 0


@pytest.mark.parametrize(
    "options", [{"min_size": 0}, {"min_size": 2.5}, {"n_clusters": "2:5"}, {"n_clusters": 9}]
)
def test_bad_parameters(options):
    with pytest.raises(InputError, match=r"min_size is|n_clusters is|cannot be made of 8 rows"):
        IntelligentKMeans(**options).fit(COLLEGES)


def test_a_stored_model():
    model = dclust.load(STORED / "ikmeans-v1")
    assert (model.anomalies_ + 1).tolist() == [15, 18, 19, 28, 36]
    assert [4, 9, 25, 26, 29, 35, 41, 44] in partition(model.predict(book_table("market_towns")))
