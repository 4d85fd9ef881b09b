"""The K-Means family on sparse rows: the same bits as on dense ones, and the answers of brute force."""

import pickle
import tracemalloc
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score, calinski_harabasz_score, davies_bouldin_score

import dclust
from dclust import Ensemble, IncrementalKMeans, KMeans, metrics

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")


def documents(n_rows=300, width=400, topics=4, length=8, seed=0, unit=True):
    """Return rows that draw most of their columns from their topic's, with three empty ones, and the topics.

    At unit length many distances are equal but for rounding, which is where two formulas would disagree.
    """
    rng = np.random.default_rng(seed)
    truth = rng.integers(topics, size=n_rows)
    own = truth[:, None] * 25 + rng.integers(25, size=(n_rows, length))
    columns = np.where(rng.random(own.shape) < 0.75, own, rng.integers(width, size=own.shape))
    rows = np.zeros((n_rows, width))
    np.add.at(rows, (np.arange(n_rows)[:, None], rng.permutation(width)[columns]), 1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) if unit else 1
    rows[[5, 6, -1]] = 0
    return rows, truth


ROWS, TOPICS = documents()
WEIGHTS = np.random.default_rng(1).random(len(ROWS)) * (np.arange(len(ROWS)) % 9 > 0)
TABLES = {
    "mostly zero": ROWS,
    "unused columns": documents(width=3000)[0],
    "counts in float32": documents(unit=False)[0].astype(np.float32),
    "narrow": documents(width=100)[0],
    "wide and full": documents(width=300, length=60)[0],
}


def in_chunks(rows, size):
    return da.from_array(rows, (size, -1)).map_blocks(sparse.csr_matrix)


def assert_same_fit(first, second):
    np.testing.assert_array_equal(first.labels_, second.labels_)
    np.testing.assert_array_equal(first.cluster_centers_, second.cluster_centers_)
    assert first.inertia_ == second.inertia_


def both_fits(make, rows, **options):
    return make().fit(sparse.csr_array(rows), **options), make().fit(rows, **options)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("name", TABLES)
def test_storage_changes_no_bit(name, metric):
    rows = TABLES[name]
    ours, dense = both_fits(lambda: KMeans(4, metric=metric), rows)
    assert_same_fit(ours, dense)
    for new in rows, sparse.csr_array(rows):
        np.testing.assert_array_equal(ours.predict(new), dense.labels_)
    assert list(ours.labels_[[5, 6, -1]] < 0) == [metric == "cosine"] * 3


@pytest.mark.parametrize("init", ["k-means++", "random", "maxmin", "anomalous", "build", ROWS[:4] + 0.01])
def test_every_start_agrees_with_weights_and_scaling(init):
    assert_same_fit(*both_fits(lambda: KMeans(4, init=init, scale="zscore"), ROWS, sample_weight=WEIGHTS))
    assert_same_fit(*both_fits(lambda: KMeans(4, init=init, metric="cosine"), TABLES["mostly zero"]))


@pytest.mark.parametrize("effort", ["fast", "default", "full"])
def test_rows_beyond_the_sample_agree_in_any_chunks(effort, monkeypatch):
    monkeypatch.setattr("dclust.algorithms.sample.DEFAULT_ROWS", 1500)
    rows, truth = documents(6000, 300)
    ours, dense = both_fits(lambda: KMeans(4, effort=effort), rows)
    assert_same_fit(ours, dense)
    assert_same_fit(ours, KMeans(4, effort=effort).fit(in_chunks(rows, 777)))
    assert adjusted_rand_score(truth, ours.labels_) > 0.95


def test_lloyd_follows_scikit_learn():
    matrix, start = (
        sparse.csr_matrix(TABLES["unused columns"]),
        np.random.default_rng(0).random((4, 3000)) / 1e3,
    )
    ours, theirs = (
        kind(4, init=start, n_init=1, tol=0).fit(matrix, sample_weight=WEIGHTS)
        for kind in (KMeans, cluster.KMeans)
    )
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_, atol=1e-14)
    assert ours.inertia_ == pytest.approx(theirs.inertia_)


def test_new_rows_are_measured_as_by_brute_force_and_after_saving(tmp_path):
    new = documents(seed=3)[0]
    KMeans(5, scale="range").fit(sparse.csr_array(ROWS)).save(tmp_path / "model")
    model, ranges = dclust.load(tmp_path / "model"), np.where(ROWS.any(axis=0), ROWS.max(axis=0), 1)
    expected, matrix = cdist(new / ranges, model.cluster_centers_ / ranges), sparse.csr_array(new)
    np.testing.assert_allclose(model.transform(matrix), expected, rtol=1e-13)
    np.testing.assert_array_equal(model.transform(matrix), model.transform(new))
    np.testing.assert_array_equal(model.kneighbors(matrix, 3)[1], expected.argsort(axis=1)[:, :3])
    assert model.score(matrix) == pytest.approx(-np.square(expected.min(axis=1)).sum())
    new[0], new[1, ::2] = np.nan, np.nan
    squares = np.nansum(np.square((new[1] - model.cluster_centers_) / ranges), axis=1)
    assert list(model.predict(new)[:2]) == [-1, squares.argmin()]
    np.testing.assert_allclose(model.transform(new)[1], np.sqrt(squares))


def test_a_column_far_from_zero_loses_no_digits():
    rows = ROWS.copy()
    rows[:, 0] = 1.7e9
    model = KMeans(4).fit(sparse.csr_array(rows))
    assert model.inertia_ == pytest.approx(
        np.square(rows - model.cluster_centers_[model.labels_]).sum(), 1e-12
    )
    assert adjusted_rand_score(TOPICS, model.labels_) > 0.9


def test_memory_follows_the_columns_that_occur():
    narrow, width = sparse.csr_array(ROWS), 2**22
    wide = sparse.csr_array((narrow.data, narrow.indices * 10_000, narrow.indptr), (len(ROWS), width))
    tracemalloc.start()
    try:
        model = KMeans(2).fit(wide)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * 8 * width
    means = [ROWS[model.labels_ == k].mean(axis=0) for k in range(2)]
    np.testing.assert_allclose(model.cluster_centers_[:, ::10_000][:, :400], means)


@pytest.mark.parametrize("name", ["mostly zero", "unused columns", "narrow"])
@pytest.mark.parametrize(
    "options", [{}, {"init": "maxmin", "max_epochs": 3, "order": "nearest"}, {"half_life": 9}]
)
def test_incremental_fits_agree(name, options):
    assert_same_fit(*both_fits(lambda: IncrementalKMeans(4, **options), TABLES[name], sample_weight=WEIGHTS))


def test_strips_of_sparse_rows_agree_in_any_chunks():
    rows, truth = documents(17_000, 300)
    ours = IncrementalKMeans(4, max_epochs=3).fit(sparse.csr_array(rows))
    assert_same_fit(ours, IncrementalKMeans(4, max_epochs=3).fit(in_chunks(rows, 2500)))
    assert adjusted_rand_score(truth, ours.labels_) > 0.95


@pytest.mark.parametrize("half_life", [None, 2])
def test_a_stream_moves_its_centers_as_mirkin_does(half_life):
    centers = np.array([ROWS[k == TOPICS].mean(axis=0) for k in range(4)])
    model = IncrementalKMeans(4, init=centers.copy(), half_life=half_life)
    model.partial_fit(sparse.csr_array(ROWS), sample_weight=WEIGHTS)
    masses = np.zeros(4)
    for row, weight in zip(ROWS[WEIGHTS > 0], WEIGHTS[WEIGHTS > 0], strict=True):
        k = np.square(centers - row).sum(axis=1).argmin()
        masses *= 0.5 ** (1 / (half_life or np.inf))
        masses[k] += weight
        centers[k] += weight / masses[k] * (row - centers[k])
    np.testing.assert_allclose(model.cluster_centers_, centers, atol=1e-12)
    np.testing.assert_allclose(model.cluster_weights_, masses)


def test_a_stream_depends_on_neither_its_batches_nor_their_storage(tmp_path):
    rows = documents(1500, 2000)[0]
    whole, model = IncrementalKMeans(4).partial_fit(rows), IncrementalKMeans(4)
    for part in np.split(rows, [1, 200, 1100, 1300]):
        model.partial_fit(sparse.csr_array(part)).save(tmp_path / "model")
        model = pickle.loads(pickle.dumps(dclust.load(tmp_path / "model")))
    np.testing.assert_array_equal(model.cluster_centers_, whole.cluster_centers_)


def test_the_stored_stream_of_sparse_rows_goes_on():
    """It has had the first 45 rows, so it holds them, and centers that five of them have moved."""
    model = dclust.load(Path(__file__).parents[1] / "stored" / "sparse-stream-v2")
    model.partial_fit(sparse.csr_array(ROWS[45:47]))
    np.testing.assert_array_equal(model.predict(ROWS[:3]), model.transform(ROWS[:3]).argmin(axis=1))
    np.testing.assert_allclose(
        model.cluster_weights_ @ model.cluster_centers_, ROWS[:47].sum(axis=0), atol=1e-12
    )


def test_workers_give_the_same_bits(client):
    for make in partial(KMeans, 4, metric="cosine"), partial(IncrementalKMeans, 4):
        expected = make().fit(TABLES["unused columns"])
        with client.as_current():
            assert_same_fit(make().fit(in_chunks(TABLES["unused columns"], 70)), expected)


@pytest.mark.parametrize("name", ["mostly zero", "unused columns", "narrow"])
def test_ensembles_agree(name, tmp_path):
    rows, options = TABLES[name], {"n_members": 6, "row_fraction": 0.8, "column_fraction": 0.8}
    ours, dense = both_fits(lambda: Ensemble(4, **options), rows)
    np.testing.assert_array_equal(ours.labels_, dense.labels_)
    ours.save(tmp_path / "model")
    np.testing.assert_array_equal(
        dclust.load(tmp_path / "model").predict(sparse.csr_array(rows)), ours.labels_
    )


@pytest.mark.parametrize("name", TABLES)
def test_indices_are_those_of_dense_rows(name):
    rows, options = TABLES[name], {"sample_weight": WEIGHTS, "scale": "zscore"}
    ours = metrics.internal_indices(sparse.csr_array(rows), TOPICS, **options)
    dense = metrics.internal_indices(rows, TOPICS, **options)
    for index in (index for index in dense if dense[index] is not None):
        assert ours[index] == pytest.approx(dense[index], rel=1e-9), index
    assert ours == metrics.internal_indices(in_chunks(rows, 70), TOPICS, **options)
    plain = metrics.internal_indices(sparse.csr_array(rows), TOPICS)
    assert plain["calinski_harabasz"] == pytest.approx(calinski_harabasz_score(rows, TOPICS), rel=1e-5)
    assert plain["davies_bouldin"] == pytest.approx(davies_bouldin_score(rows, TOPICS), rel=1e-5)


def test_tight_clusters_far_apart_keep_their_scatter():
    rows = ROWS.copy()
    rows[:, 0] = TOPICS * 1e9
    expected = sum(np.square(rows[k == TOPICS] - rows[k == TOPICS].mean(axis=0)).sum() for k in range(4))
    assert metrics.internal_indices(sparse.csr_array(rows), TOPICS)["within_scatter"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_number_of_topics_is_found(metric):
    ours, dense = both_fits(lambda: KMeans("auto", metric=metric), documents(500, 1000, topics=6)[0])
    assert_same_fit(ours, dense)
    assert (ours.n_clusters_, ours.selection_["has_structure"]) == (6, True)


def test_scattered_values_have_no_structure():
    model = KMeans("2:5").fit(sparse.random(400, 500, 0.02, "csr", random_state=0))
    assert not model.selection_["has_structure"]


def test_the_gap_statistic_compares_with_shuffled_rows():
    assert KMeans("2:6", criterion="gap").fit(sparse.csr_array(ROWS)).n_clusters_ == 4


def test_a_sample_of_fewer_columns_than_all_rows_serves(monkeypatch):
    monkeypatch.setattr("dclust.algorithms.sample.DEFAULT_ROWS", 1000)
    rows, truth = documents(2500, 3000)
    for n_clusters in 4, "3:5":
        ours, dense = both_fits(partial(KMeans, n_clusters, criterion="silhouette"), rows)
        assert_same_fit(ours, dense)
        assert adjusted_rand_score(truth, ours.labels_) > 0.95


def test_the_first_centers_may_be_sparse_too():
    matrix = sparse.csr_array(ROWS)
    assert_same_fit(KMeans(3, init=matrix[:3]).fit(matrix), KMeans(3, init=ROWS[:3]).fit(ROWS))


@pytest.mark.parametrize("weights", [np.zeros(len(ROWS)), TOPICS == 0])
def test_an_index_needs_labeled_rows_with_a_weight(weights):
    with pytest.raises(dclust.InputError, match="no row with values and weight has a label"):
        metrics.lerman(sparse.csr_array(ROWS), TOPICS - 1, sample_weight=weights)
