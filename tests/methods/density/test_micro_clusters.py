"""The density methods on micro-clusters, against the exact algorithm and against the truth."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from dclust import DBSCAN, HDBSCAN, DclustWarning, InputError

N_ROWS, SUMMARY = 30_000, {"n_micro_clusters": 3000}


def in_noise(rows, side):
    rows[::10] = np.random.default_rng(1).uniform(-side, side, rows[::10].shape)
    return rows


def rings():
    rng = np.random.default_rng(0)
    angles, radii = rng.uniform(0, 2 * np.pi, N_ROWS), rng.normal(1 + np.arange(N_ROWS) % 3, 0.06)
    return in_noise(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]), 3.5)


def unequal(width):
    groups, rng = np.arange(N_ROWS) % 3, np.random.default_rng(0)
    spreads = np.array([0.1, 0.5, 1.5])[groups, None]
    return in_noise(rng.normal(size=(N_ROWS, width)) * spreads + 9 * (groups[:, None] - 1), 20)


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (HDBSCAN(300, 30), rings()),
        (HDBSCAN(1000, 10), unequal(2)),
        (HDBSCAN(300, 10), unequal(5)),
        (DBSCAN(0.12, min_samples=40), rings()),
        (DBSCAN(1.0, min_samples=40), unequal(3)),
    ],
)
def test_micro_clusters_give_nearly_the_exact_result(model, rows):
    exact, summarized = model.fit(rows), clone(model).set_params(**SUMMARY).fit(rows)
    assert (exact.algorithm_, summarized.algorithm_, summarized.n_passes_) == ("exact", "scalable", 5)
    assert exact.n_clusters_ == summarized.n_clusters_ == 3
    assert adjusted_rand_score(exact.labels_, summarized.labels_) > 0.95


def test_wide_rows_are_screened_to_the_same_result():
    rows = unequal(30)[:6000]
    exact, summarized = (HDBSCAN(100, 10, n_micro_clusters=size).fit_predict(rows) for size in ("auto", 600))
    assert adjusted_rand_score(exact, summarized) > 0.99


def with_speck(rows):
    return np.vstack([np.random.default_rng(2).normal([15, -15, 0], 0.05, (70, 3)), rows])


def test_a_small_dense_cluster_is_found_amid_noise():
    labels = HDBSCAN(50, 10, **SUMMARY).fit_predict(with_speck(unequal(3)))
    [label] = set(labels[:70])
    assert 70 <= np.count_nonzero(labels == label) < 200


def test_min_cluster_size_counts_real_rows():
    rows = with_speck(np.delete(unequal(3), np.s_[::10], axis=0))
    assert [HDBSCAN(size, 10, **SUMMARY).fit(rows).n_clusters_ for size in (70, 71)] == [4, 3]


@pytest.mark.parametrize("model", [HDBSCAN(300, 10, **SUMMARY), DBSCAN(0.5, min_samples=30, **SUMMARY)])
def test_a_far_row_is_noise_although_its_nearest_micro_cluster_is_not(model):
    model.fit(np.delete(unequal(2), np.s_[::10], axis=0))
    assert (model.predict([[-9, -9], [-9, -40]]) >= 0).tolist() == [True, False]


def test_core_rows_are_linked_across_a_gap_that_is_narrower_than_eps_and_only_then():
    rows = np.random.default_rng(0).uniform(size=(N_ROWS, 2))
    rows[::2, 0] += 1.2
    assert [DBSCAN(eps, **SUMMARY).fit(rows).n_clusters_ for eps in (0.15, 0.25)] == [2, 1]


def test_few_distinct_rows_give_the_exact_result_whatever_eps():
    rows = np.random.default_rng(0).integers(12, size=(N_ROWS, 2)) * 1.0
    assert DBSCAN(1e-6, **SUMMARY).fit(rows).n_clusters_ == HDBSCAN(**SUMMARY).fit(rows).n_clusters_ == 144
    assert DBSCAN(1.0, **SUMMARY).fit(rows).n_clusters_ == 1


def test_weights_count_as_rows():
    rows = unequal(2)
    heavy = HDBSCAN(2400, 80, **SUMMARY).fit_predict(rows, sample_weight=np.full(N_ROWS, 8))
    assert adjusted_rand_score(heavy, HDBSCAN(300, 10).fit_predict(rows)) > 0.95


def test_an_eps_that_the_micro_clusters_cannot_resolve_gets_the_remedy():
    rows = np.random.default_rng(0).uniform(size=(N_ROWS, 2))
    with pytest.raises(InputError, match=r"too small.*give an eps of 0\.01\d* or more.*'exact'"):
        DBSCAN(1e-4, **SUMMARY).fit(rows)
    with pytest.warns(DclustWarning, match="cannot resolve.*n_micro_clusters"):
        DBSCAN(0.007, **SUMMARY).fit(rows)
