"""IncrementalKMeans.fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dclust
from dclust import IncrementalKMeans, InputError, KMeans
from tests.support import (
    blobs,
    book_table,
    missed,
    mixed_frame,
    partition,
    plain_lloyd,
    squared_distances,
)

COLLEGES = book_table("colleges_standardized").to_numpy()
SUBJECT = [[1, 2, 3], [4, 5, 6], [7, 8]]
X7 = np.array([[1, 1], [1.5, 2], [3, 4], [5, 7], [3.5, 5], [4.5, 5], [3.5, 4.5]])


def means(rows, groups):
    return np.array([rows[np.array(group) - 1].mean(axis=0) for group in groups])


@pytest.mark.parametrize(
    ("seeds", "order", "first", "final", "error"),
    [
        ([2, 5, 7], "rows", SUBJECT, SUBJECT, 1.884713),
        ([2, 5, 7], "nearest", SUBJECT, SUBJECT, 1.884713),
        ([1, 4, 7], "nearest", SUBJECT, SUBJECT, 1.884713),
        ([1, 4, 7], "rows", [[1, 2, 3], [4, 6], [5, 7, 8]], [[1, 2, 3], [4, 6], [5, 7, 8]], 2.254996),
        ([1, 2, 3], "rows", [[1, 4], [2], [3, 5, 6, 7, 8]], [[1, 4], [2, 3], [5, 6, 7, 8]], 3.249452),
        ([1, 2, 3], "nearest", [[1, 4], [2], [3, 5, 6, 7, 8]], [[1, 4], [2, 3], [5, 6, 7, 8]], 3.249452),
    ],
)
def test_the_book_s_colleges(seeds, order, first, final, error):
    model = IncrementalKMeans(3, init=COLLEGES[np.array(seeds) - 1], order=order).fit(COLLEGES)
    np.testing.assert_allclose(model.cluster_centers_, means(COLLEGES, first), atol=1e-12)
    model.set_params(max_epochs=100).fit(COLLEGES)
    assert partition(model.labels_) == final
    assert model.inertia_ == pytest.approx(error, abs=5e-7)


def test_the_seven_points():
    model = IncrementalKMeans(2, init=X7[[0, 3]]).fit(X7)
    np.testing.assert_allclose(model.cluster_centers_, [[11 / 6, 7 / 3], [4.125, 5.375]], rtol=1e-12)
    model.set_params(max_epochs=100).fit(X7)
    assert (model.n_iter_, model.inertia_) == (3, pytest.approx(8.525, abs=1e-9))


def test_a_seed_of_no_weight_is_replaced_by_its_first_row():
    rows, seeds = [[0.0], [4], [6]], [[1.0], [5.5], [100]]
    model = IncrementalKMeans(3, init=seeds, seed_weight=0)
    with pytest.warns(dclust.DclustWarning, match="empty"):
        assert model.fit(rows).cluster_centers_.tolist() == [[0], [5], [100]]
    late, model = [[3.0], [4], [0], [6]], IncrementalKMeans(2, init=seeds[:2], seed_weight=0)
    assert model.fit(late).cluster_centers_.tolist() == [[7 / 3], [6]]  # 3 drags the first center toward 4
    assert model.set_params(seed_weight=None).fit(late).cluster_centers_.tolist() == [[1.5], [5]]


def plain_epochs(rows, weights, seeds, n_epochs, nearest_first):
    """Mirkin's text, with every mean worked out afresh. The seeds are the first rows."""
    labels, centers = np.full(len(rows), -1), rows[:seeds].copy()
    labels[:seeds] = range(seeds)
    for epoch in range(n_epochs):
        waiting = list(range(0 if epoch else seeds, len(rows)))
        while waiting:
            turn = squared_distances(rows[waiting], centers).min(axis=1).argmin() if nearest_first else 0
            row = waiting.pop(turn)
            own, nearest = labels[row], squared_distances(rows[[row]], centers).argmin()
            if own == nearest or (own >= 0 and np.count_nonzero(labels == own) == 1):
                continue
            labels[row] = nearest
            for k in {own, nearest} - {-1}:
                mass = (weights * (labels == k)) @ ~np.isnan(rows)
                np.divide((weights * (labels == k)) @ np.nan_to_num(rows), mass, centers[k], where=mass > 0)
    return centers


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([2, 11]), st.integers(1, 3), st.booleans())
def test_epochs_equal_the_plain_method(seed, width, n_epochs, nearest_first):
    rng = np.random.default_rng(seed)
    rows, weights = blobs(120, width, spread=1, seed=seed)[0], rng.random(120) + 0.1
    rows[4:, 1:][rng.random((116, width - 1)) < 0.2] = np.nan
    model = IncrementalKMeans(4, init=rows[:4], max_epochs=n_epochs, order=["rows", "nearest"][nearest_first])
    expected = plain_epochs(rows, weights, 4, n_epochs, nearest_first)
    np.testing.assert_allclose(model.fit(rows, sample_weight=weights).cluster_centers_, expected, atol=1e-9)


@pytest.mark.parametrize("order", ["rows", "nearest"])
def test_categories_are_their_dummies(order):
    frame = mixed_frame(400)[0].assign(income=lambda f: f.income / 4000, age=lambda f: f.age / 20)
    dummies = pd.get_dummies(frame.assign(member=frame.member == "yes"), dtype=float).astype(float)
    mixed, plain = (
        IncrementalKMeans(5, init=rows[:5], max_epochs=3, order=order).fit(rows) for rows in (frame, dummies)
    )
    np.testing.assert_array_equal(mixed.labels_, plain.labels_)
    assert mixed.inertia_ == pytest.approx(plain.inertia_, rel=1e-12)


@pytest.mark.parametrize("n_rows", [3000, 20_000])
@pytest.mark.parametrize("order", ["rows", "shuffled", "nearest"])
def test_epochs_end_at_a_batch_fixed_point(n_rows, order):
    rows = blobs(n_rows, spread=2)[0]
    model = IncrementalKMeans(5, init="random", max_epochs=300, order=order, tol=0).fit(rows)
    np.testing.assert_allclose(
        plain_lloyd(rows, model.cluster_centers_, 1), model.cluster_centers_, atol=1e-12
    )
    np.testing.assert_array_equal(model.cluster_weights_, model.cluster_sizes_)


def test_a_shuffle_follows_the_seed():
    rows = blobs(spread=1)[0]
    models = [IncrementalKMeans(5, init=rows[:5], order="shuffled", random_state=seed) for seed in (0, 0, 1)]
    first, again, other = (model.fit(rows).inertia_ for model in models)
    assert first == again != other


@pytest.mark.parametrize("n_rows", [6000, 100_000])
@pytest.mark.parametrize("start", ["auto", "given"])
def test_one_epoch_on_rows_sorted_by_cluster(n_rows, start):
    rows, _, labels = blobs(n_rows, 4, 12, spread=2)
    rows = rows[np.argsort(labels)]
    given = {"init": KMeans(12).fit(rows[::5]).cluster_centers_}
    model = IncrementalKMeans(12, **(given if start == "given" else {})).fit(rows)
    assert model.inertia_ < 1.02 * KMeans(12).fit(rows).inertia_
    assert model.cluster_weights_.sum() == model.n_rows_seen_ == n_rows
    assert model.n_passes_ <= 3


def test_a_far_cluster_that_the_sample_misses():
    rows = blobs(300_000, 4, 4, spread=10)[0]
    rows[1000:1005] += 500
    labels = IncrementalKMeans(5).fit(rows).labels_
    assert np.flatnonzero(labels == labels[1000]).tolist() == list(range(1000, 1005))


def test_a_half_life_follows_drifting_clusters():
    rows, centers, _ = blobs(30_000, 2, 3, spread=20)
    rows += np.linspace(0, 100, len(rows))[:, None]
    model = IncrementalKMeans(3, half_life=200).fit(rows)
    assert squared_distances(centers + 100, model.cluster_centers_).min(axis=1).max() < 4
    assert model.n_passes_ == 3


@pytest.mark.parametrize("n_clusters", ["auto", "2:8"])
def test_k_is_chosen_and_kept(n_clusters):
    rows, centers, _ = blobs(1000, 6, 4)
    model = IncrementalKMeans(n_clusters).fit(rows).partial_fit(rows[:1])
    assert (model.n_clusters_, missed(centers, model.cluster_centers_)) == (4, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 9}, "9 clusters cannot be made of 7 rows"),
        ({"n_clusters": "5:2"}, "reversed range"),
        ({"n_clusters": "auto", "init": X7[:2]}, "no K to choose"),
        ({"init": X7[:3]}, "init has 3 centers"),
        ({"half_life": 0}, "half_life is 0"),
        ({"half_life": 9, "max_epochs": 2}, "half_life needs one sweep"),
        ({"order": "sideways"}, "order is 'sideways'"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(InputError, match=message):
        IncrementalKMeans(**{"n_clusters": 2} | options).fit(X7)
