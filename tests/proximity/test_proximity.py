import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import rbf_kernel
from threadpoolctl import threadpool_limits

import dclust
from dclust import DclustWarning, InputError
from dclust.proximity import dissimilarities, lapin, laplacian, modularity, similarities, threshold, uniform
from tests.support import blobs, book_table, mixed_frame

ROWS = blobs(700, 4)[0]
BITS = (np.random.default_rng(0).random((40, 12)) < 0.5).astype(float)
COLLEGES = book_table("colleges_standardized")
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def dense(matrix):
    return matrix @ np.eye(matrix.shape[0])


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {"metric": "euclidean"}),
        ({"metric": "minkowski", "p": 3}, {"metric": "minkowski", "p": 3}),
        ({"metric": "cosine"}, {"metric": "cosine"}),
        ({"scale": "zscore"}, {"metric": "seuclidean", "V": ROWS.var(axis=0)}),
        ({"metric": "gower"}, {"metric": "cityblock", "w": 0.25 / np.ptp(ROWS, axis=0)}),
        ({"metric": "mahalanobis"}, {"metric": "mahalanobis", "VI": np.linalg.inv(np.cov(ROWS.T, ddof=0))}),
    ],
)
def test_all_pairs_are_scipy_s_and_targets_get_the_same_bits(options, theirs):
    pairs = dissimilarities(ROWS, **options)
    np.testing.assert_allclose(pairs, cdist(ROWS, ROWS, **theirs), rtol=1e-9, atol=1e-14)
    np.testing.assert_array_equal(pairs, pairs.T)
    np.testing.assert_array_equal(dissimilarities(ROWS, ROWS[:3], **options), pairs[:, :3])
    lazy = dissimilarities(da.from_array(ROWS, 123), ROWS[:3], **options)
    np.testing.assert_array_equal(lazy.compute(), pairs[:, :3])


def test_nothing_is_read_until_it_is_wanted_and_all_pairs_are_refused_unread():
    def unread(block):
        raise AssertionError

    rows = da.zeros((10**7, 4), chunks=(10**6, 4)).map_blocks(unread, meta=np.empty((0, 0)))
    assert similarities(rows, ROWS[:3]).shape == (10**7, 3)
    with pytest.raises(InputError, match="up to 20,000 rows, not 10,000,000; give targets"):
        dissimilarities(rows)


def test_gower_on_the_colleges():
    table = book_table("colleges")
    found = similarities(table)
    assert found[[0, 0, 6], [1, 7, 7]] == pytest.approx([0.775633, 0.235616, 0.759903], abs=1e-6)
    assert similarities(table, asymmetric="EL")[0, 1] == pytest.approx(0.719541, abs=1e-6)
    without = similarities(table.drop(columns="Acad"))
    np.testing.assert_allclose(similarities(table, column_weights={"Acad": 0}), without)


def test_a_file_against_targets_with_other_categories_and_order(tmp_path):
    frame = mixed_frame(50, gaps=0.05)[0]
    frame.to_csv(tmp_path / "rows.csv", index=False)
    targets = frame.iloc[:2, ::-1].assign(plan=[frame["plan"][0], "unheard of"])
    found = dissimilarities(tmp_path / "rows.csv", targets).compute()
    np.testing.assert_allclose(found[:, 0], dissimilarities(frame)[:, 0])
    assert found[1, 1] == pytest.approx(1 / frame.iloc[1].count())


def test_a_pair_with_nothing_to_compare_has_nan_and_a_zero_row_no_cosine():
    for metric in ("euclidean", "gower", "jaccard"):
        found = dissimilarities([[1, np.nan], [np.nan, 1], [1, 0]], metric=metric)
        assert np.isnan(found).nonzero()[0].tolist() == [0, 1]
    assert np.isnan(similarities([[0], [0], [1]], asymmetric=[0])[0, 1])
    assert similarities([[0, 0], [1, 0], [-2, 0]], metric="cosine").tolist() == [
        [0, 0, 0],
        [0, 1, -1],
        [0, -1, 1],
    ]
    assert not dissimilarities([[0, 0], [1, 0]], metric="cosine").diagonal().any()


@pytest.mark.parametrize(
    ("family", "weight", "theirs"),
    [("jaccard", 0.5, "dice"), ("jaccard", 2, "sokalsneath"), ("sokal_michener", 2, "rogerstanimoto")],
)
def test_the_binary_families(family, weight, theirs):
    found = similarities(BITS.astype(bool), metric=family, mismatch_weight=weight)
    np.testing.assert_allclose(found, 1 - cdist(BITS, BITS, theirs), atol=1e-15)


@settings(max_examples=15)
@given(st.sampled_from(["jaccard", "sokal_michener"]), st.floats(1, 5))
def test_the_families_are_metric_and_their_roots_euclidean(family, weight):
    found = dissimilarities(BITS, metric=family, mismatch_weight=weight)
    assert (found[:, None] <= found[:, :, None] + found + 1e-12).all()
    centering = np.eye(40) - 1 / 40
    assert np.linalg.eigvalsh(-centering @ found @ centering).min() > -1e-12


def test_the_gaussian_affinity_and_the_inner_product():
    affinities = similarities(COLLEGES)
    assert (affinities[6, 7], affinities.sum()) == pytest.approx((0.211032, 2.848961), abs=1e-6)
    np.testing.assert_allclose(similarities(ROWS, ROWS[:5], gamma=0.1), rbf_kernel(ROWS, ROWS[:5], 0.1))
    scores = (ROWS - ROWS.mean(axis=0)) / ROWS.std(axis=0)
    np.testing.assert_allclose(
        similarities(ROWS, metric="inner", scale="zscore"), scores @ scores.T, atol=1e-12
    )


@FORMS
def test_the_shifts_and_the_threshold(form):
    affinities = similarities(COLLEGES)
    given, degrees = form(affinities + np.eye(8)), affinities.sum(axis=1)
    apart, together = 1 - np.eye(8), np.equal.outer(*[[0, 0, 0, 1, 1, 1, 2, 2]] * 2)
    assert dense(uniform(given))[together].sum() == pytest.approx(1.407402, abs=1e-6)
    assert dense(modularity(given))[together].sum() == pytest.approx(1.483485, abs=1e-6)
    np.testing.assert_allclose(dense(uniform(given, 0.1)), (affinities - 0.1) * apart, atol=1e-15)
    expected = (affinities - 1.5 * np.outer(degrees, degrees) / degrees.sum()) * apart
    np.testing.assert_allclose(modularity(given, 1.5) @ degrees, expected @ degrees)
    np.testing.assert_array_equal(dense(threshold(form(affinities), 0.1)), affinities * (affinities >= 0.1))
    np.testing.assert_array_equal(dense(threshold(form(affinities), 0.1, binary=True)), affinities >= 0.1)
    np.testing.assert_array_equal(dense(given), affinities + np.eye(8))


@FORMS
def test_the_laplacian_and_lapin_of_the_colleges(form):
    affinities = form(similarities(COLLEGES))
    sizes = [0, 0.2184, 0.4960, 1.1159, 1.3368, 1.4402, 1.6279, 1.7648]
    assert np.linalg.eigvalsh(dense(laplacian(affinities))) == pytest.approx(sizes, abs=1e-4)
    first = [1.3984, 0.8067, 0.4193, -0.3114, -0.6105, -0.5046, -0.8359, -0.6999]
    assert lapin(affinities)[0] == pytest.approx(first, abs=1e-4)
    assert lapin(affinities)[6, 7] == pytest.approx(0.939287, abs=1e-6)


def test_lapin_parts_the_ball_from_the_ring(shared):
    rows = pd.read_csv(shared / "book" / "ball_ring.csv").select_dtypes(float)
    found, is_ball = lapin(similarities(rows, gamma=1 / 30)), np.arange(40) < 20
    np.testing.assert_array_equal(found > 0, np.equal.outer(is_ball, is_ball))
    assert found[17, 18] == pytest.approx(47.5552, abs=1e-4)


@FORMS
def test_a_graph_in_pieces_and_the_factor_of_its_lapin(form):
    pieces = [threshold(similarities(rows, gamma=0.1), 0.3) for rows in (ROWS[:300], ROWS[300:520], ROWS[:1])]
    graph = sparse.block_diag(pieces).toarray()
    theirs = csgraph.laplacian(graph, normed=True)
    np.testing.assert_allclose(dense(laplacian(form(graph))), theirs, atol=1e-15)
    with threadpool_limits(1):
        sizes, vectors = np.linalg.eigh(np.linalg.pinv(theirs, 1e-10, hermitian=True))
    np.testing.assert_allclose(lapin(form(graph)), vectors * sizes @ vectors.T, atol=1e-8)
    factor = lapin(form(graph), rank=3)
    np.testing.assert_allclose(factor @ factor.T, vectors[:, -3:] * sizes[-3:] @ vectors[:, -3:].T, atol=1e-8)
    np.testing.assert_array_equal(lapin(form(graph), rank=3), factor)


def test_lapin_warns_of_a_graph_that_barely_holds_together():
    with pytest.warns(DclustWarning, match="all but disconnected"):
        lapin(similarities([[0], [1], [9], [10]], gamma=1))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: dissimilarities(ROWS, metric="euclidian"), "did you mean 'euclidean'"),
        (lambda: similarities(ROWS, metric="euclidean"), "give 'auto' or 'gaussian'"),
        (lambda: dissimilarities(ROWS, p=3), "set metric to 'minkowski'"),
        (lambda: dissimilarities(ROWS, mismatch_weight=2), "set metric to 'jaccard'"),
        (lambda: dissimilarities(ROWS, metric="jaccard"), "holds more than 0 and 1"),
        (lambda: dissimilarities(ROWS, metric="cosine", scale="range"), "leave out scale"),
        (lambda: dissimilarities(ROWS, ROWS[:2, :3]), "targets have 3 columns, but X has 4"),
        (lambda: similarities(ROWS, metric="cosine", gamma=1), "has no gamma"),
        (lambda: similarities(book_table("colleges"), metric="inner"), "column EL holds categories"),
        (lambda: laplacian([[0, -1], [-1, 0]]), "negative .* the Laplacian does not allow"),
        (lambda: uniform([[0, 1], [2, 0]]), "not symmetric"),
        (lambda: threshold([[0]], np.nan), "level is nan"),
        (lambda: lapin(sparse.eye_array(5001)), "up to 5,000 entities, not 5,001; give rank"),
    ],
)
def test_bad_requests(act, message):
    with pytest.raises(InputError, match=message):
        act()


def test_the_module_is_reached_from_the_package():
    assert dclust.proximity.lapin is lapin
