import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import DclustWarning, InputError, KMedoids
from dclust.base.storage import read_model, write_model
from dclust.distance.catalog import FEATURE_METRICS
from dclust.methods.medoids import estimator, pam
from tests.support import (
    STORED,
    assert_same_fit,
    blobs,
    book_table,
    labels_in,
    missed,
    mixed_frame,
    partition,
)

X7 = np.array([[1, 1], [1.5, 2], [3, 4], [5, 7], [3.5, 5], [4.5, 5], [3.5, 4.5]])
IRIS, COLLEGES = book_table("iris"), book_table("colleges_standardized")
ALGORITHMS = ["auto", "pam", "alternate", "clara", "clarans"]


@pytest.fixture
def small_pools(monkeypatch):
    """So that a few thousand rows take the way of many millions."""
    monkeypatch.setattr(estimator, "sample_size", lambda *_: 600)
    monkeypatch.setattr(estimator, "MAX_CACHED_ROWS", 200)
    monkeypatch.setattr(pam, "MAX_CACHED_ROWS", 200)


@pytest.mark.parametrize("algorithm", ALGORITHMS[:4])
@pytest.mark.parametrize(
    ("rows", "metric", "start", "end", "medoids"),
    [
        (X7, "manhattan", 8.5, 8, [1, 5]),
        (COLLEGES, "sqeuclidean", 3.603486, 3.5, [2, 6, 7]),
        (IRIS, "euclidean", 100.640863, 98.131155, [14, 84, 111]),
        (IRIS, "manhattan", 168.5, 164.7, [14, 64, 134]),
    ],
)
def test_known_answers(rows, metric, start, end, medoids, algorithm):
    model = KMedoids(len(medoids), metric=metric, algorithm=algorithm).fit(rows)
    assert (model.inertia_, sorted(model.medoid_indices_ + 1)) == (pytest.approx(end, abs=1e-6), medoids)
    assert model.set_params(max_iter=0).fit(rows).inertia_ == pytest.approx(start, abs=1e-6)


def plain_pam(distances, weights, count):
    def loss(medoids):
        return distances[medoids].min(axis=0) @ weights

    medoids, rows = [], np.flatnonzero(weights)
    for _ in range(count):
        medoids = min(([*medoids, row] for row in rows), key=loss)
    while True:
        tried = ([*medoids[:k], row, *medoids[k + 1 :]] for row in rows for k in range(count))
        if loss(best := min(tried, key=loss)) >= loss(medoids):
            return medoids
        medoids = best


@settings(max_examples=25)
@given(st.integers(0, 2**30), st.integers(1, 6), st.sampled_from([0, 2048]))
def test_pam_is_brute_force_with_ties_copies_and_weights(seed, count, kept_rows):
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(7, size=(40, 2)), rng.integers(1, 4, size=40)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pam, "MAX_CACHED_ROWS", kept_rows)
        patch.setattr(pam, "VALUES_AT_ONCE", 300)
        model = KMedoids(count, metric="manhattan", algorithm="pam").fit(rows, sample_weight=weights)
    assert model.medoid_indices_.tolist() == plain_pam(cdist(rows, rows, "cityblock"), weights, count)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_results_are_those_of_all_rows_in_any_blocks(algorithm, small_pools):
    rows, centers, _ = blobs(2500, 3, 4)
    weights = np.random.default_rng(0).exponential(size=len(rows)) * (np.arange(len(rows)) % 2)
    options = {"algorithm": algorithm, "sample_size": 100, "scale": "range"}
    model = KMedoids(4, **options).fit(rows, sample_weight=weights)
    scaled = rows / np.ptp(rows[1::2], axis=0)
    distances = cdist(scaled, scaled[model.medoid_indices_])
    np.testing.assert_array_equal(model.cluster_centers_, rows[model.medoid_indices_])
    np.testing.assert_allclose(model.transform(rows), distances)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    assert model.inertia_ == -model.score(rows, sample_weight=weights)
    assert model.inertia_ == pytest.approx(distances.min(axis=1) @ weights)
    assert weights[model.medoid_indices_].all()
    assert missed(centers, model.cluster_centers_) == 0
    with dclust.settings(memory="1MiB", threads=2):
        assert_same_fit(KMedoids(4, **options).fit(da.from_array(rows, 700), sample_weight=weights), model)


@pytest.mark.parametrize(
    ("algorithm", "max_for_clara", "excess"),
    [("auto", 64, 0.01), ("auto", 0, 0.01), ("clara", 64, 0.08), ("clarans", 64, 0.04)],
)
def test_the_scalable_algorithms_come_near_pam(algorithm, max_for_clara, excess, small_pools, monkeypatch):
    monkeypatch.setattr(pam, "MAX_FOR_CLARA", max_for_clara)
    rows = blobs(3000, 6, 6, spread=3)[0]
    model = KMedoids(6, algorithm=algorithm, sample_size=300).fit(rows)
    assert model.inertia_ < KMedoids(6, algorithm="pam").fit(rows).inertia_ * (1 + excess)


@pytest.mark.parametrize("metric", FEATURE_METRICS)
def test_every_metric_finds_planted_groups_and_is_saved(metric, small_pools, tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=900)
    rows = (np.kron(np.eye(3), np.ones(4))[truth] != (rng.random((900, 12)) < 0.03)).astype(float)
    rows[::10, 5] = np.nan
    model = KMedoids(3, metric=metric, p=3 if metric == "minkowski" else 2, sample_size=60).fit(rows)
    if metric != "chebyshev":  # by which any two rows that differ are as far apart
        assert adjusted_rand_score(truth, model.labels_) > 0.9
    np.testing.assert_array_equal(model.cluster_centers_, rows[model.medoid_indices_])
    model.save(tmp_path)
    assert dclust.load(tmp_path).score(rows) == -model.inertia_


def test_clara_keeps_the_sample_that_does_best_on_all_rows(small_pools):
    rows, weights = blobs(2000, 5, 6, spread=2)[0], np.random.default_rng(0).exponential(size=2000)
    models = (KMedoids(6, algorithm="clara", sample_size=30, n_init=count) for count in range(1, 9))
    losses = [model.fit(rows, sample_weight=weights).inertia_ for model in models]
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < losses[0]


def test_far_rows_that_the_sample_misses_get_a_medoid(small_pools):
    rows = blobs(20_000, 3, 3)[0]
    rows[[5, 7000, 19_000]] += 1e4
    labels = KMedoids(4, sample_size=100).fit(rows).labels_
    assert [6, 7001, 19_001] in partition(labels)


def test_rare_distinct_rows_fill_the_clusters(small_pools):
    rows = np.zeros((20_000, 2))
    rows[[9, 999, 9999]] = [[1, 0], [0, 1], [1, 1]]
    assert KMedoids(4).fit(rows).inertia_ == 0


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_fewer_distinct_rows_than_clusters(algorithm):
    with pytest.warns(DclustWarning, match="only 2 distinct rows"):
        model = KMedoids(3, algorithm=algorithm).fit(X7[:2].repeat(5, axis=0))
    assert (model.inertia_, sorted(model.cluster_sizes_)) == (0, [0, 5, 5])


def test_mixed_rows_with_gaps_have_complete_medoids(tmp_path):
    frame, groups = mixed_frame(600, gaps=0.15)
    model = KMedoids(3, column_weights={"income": 4, 2: 4}, asymmetric=["member"]).fit(frame)
    assert model.metric_ == "gower"
    assert model.cluster_centers_.tolist() == frame.iloc[model.medoid_indices_].to_numpy().tolist()
    assert adjusted_rand_score(groups, model.labels_) > 0.7
    model.save(tmp_path)
    assert dclust.load(tmp_path).get_params() == model.get_params()


def test_a_cluster_that_lacks_a_column_still_has_a_medoid():
    rows, _, truth = blobs(400, 4, 4, spread=10)
    rows[truth == 2, 1] = np.nan
    model = KMedoids(4).fit(rows)
    assert partition(model.labels_) == partition(truth)
    assert not np.isnan(model.cluster_centers_).any()


def test_a_row_of_zeros_has_no_cosine():
    rows = np.vstack([np.zeros((9, 2)), X7])
    model = KMedoids(2, metric="cosine").fit(rows)
    assert (model.labels_[:9].tolist(), model.transform(rows)[0].tolist()) == ([-1] * 9, [1, 1])
    assert model.inertia_ == KMedoids(2, metric="cosine").fit(X7).inertia_


@pytest.mark.parametrize("algorithm", ["pam", "alternate"])
def test_too_many_rows_for_all_pairs_are_refused_unread(algorithm):
    unreadable = da.zeros((20_001, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(InputError, match=r"up to 20,000 rows, not 20,001; .*'clara'"):
        KMedoids(algorithm=algorithm).fit(unreadable)


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"n_clusters": 8}, X7, "8 clusters cannot be made of 7 rows"),
        ({"n_clusters": 5001}, X7, "at most 5,000, or use kmeans"),
        ({"metric": "manhatan"}, X7, "did you mean 'manhattan'"),
        ({"metric": "minkowski", "p": 0.5}, X7, "p is 0.5"),
        ({"p": 3}, X7, "set metric to 'minkowski'"),
        ({"metric": "cosine", "scale": "range"}, X7, "leave out scale"),
        ({"metric": "cosine"}, X7 * 0, "every row is zero"),
        ({"metric": "jaccard"}, X7, "column x0 holds more than 0 and 1"),
        ({"metric": "euclidean"}, mixed_frame(9)[0], "column plan holds categories.*'gower'"),
        ({"metric": "mahalanobis"}, np.eye(3, 1001), "up to 1,000 columns"),
        ({"metric": "manhattan", "asymmetric": [0]}, X7, "set metric to 'gower'"),
        ({"column_weights": {"x7": 2}}, X7, "no column 'x7'"),
        ({"asymmetric": "x0,x9"}, X7, "no column 'x9'"),
        ({"column_weights": {0: 0, 1: 0}}, X7, "all zero"),
        ({"column_weights": {0: -1}}, X7, "column_weights is"),
        ({"sample_size": 1}, X7, "sample_size is 1"),
        ({"sample_size": 20_001}, X7, "1 to 20,000 rows"),
    ],
)
def test_bad_input(options, rows, message):
    with pytest.raises(InputError, match=message):
        KMedoids(**{"n_clusters": 2} | options).fit(rows)


def test_the_command_leaves_yes_and_no_unscaled(command):
    bits = np.random.default_rng(0).random((60, 5)) < 0.4
    pd.DataFrame(np.where(bits, "yes", "no"), columns=list("abcde")).to_csv("baskets.csv", index=False)
    command(
        "fit", "baskets.csv", "-k", 3, "--method", "kmedoids", "--param", "metric=jaccard", "--out", "run"
    )
    model = KMedoids(3, metric="jaccard").fit(bits)
    np.testing.assert_array_equal(labels_in("run"), model.labels_)
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["scale"], summary["inertia"]) == ("none", model.inertia_)
    assert summary["steps"]["kmedoids"]["medoid_indices"] == model.medoid_indices_.tolist()


def test_a_stored_model_predicts_and_a_damaged_one_is_refused(tmp_path):
    labels = dclust.load(STORED / "kmedoids-v1").predict(book_table("colleges"))
    assert partition(labels) == [[1, 2, 4], [3, 5, 6], [7, 8]]
    saved = read_model(STORED / "kmedoids-v1")
    write_model(tmp_path, saved._replace(arrays=saved.arrays | {"measure_factors": np.ones(2)}))
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path)
