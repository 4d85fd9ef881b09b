"""Transforms of sparse rows, and the methods that need dense ones."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import TruncatedSVD
from sklearn.preprocessing import normalize
from sklearn.utils import get_tags

import dclust
from dclust import InputError
from dclust.base.registry import METHODS, new_estimator
from dclust.engine import executor
from dclust.transforms import PCA, Auto, Log, Normalize, Quantile
from tests.io.sparse.matrices import topics

NARROW, _ = topics(150, 12, per_row=4)
WIDE, _ = topics(200, 5000)


def zipf_counts(n_rows, width, seed=0):
    """Return counts of words, which use too many columns for their whole Gram matrix to be added up."""
    rng = np.random.default_rng(seed)
    columns = (rng.zipf(1.2, (n_rows, 30)) + 97 * rng.integers(5, size=(n_rows, 1))) % width
    cells = np.repeat(np.arange(n_rows), 30), columns.ravel()
    return sparse.coo_array((np.ones(30 * n_rows), cells), (n_rows, width)).tocsr()


@pytest.mark.parametrize("rows", [NARROW, zipf_counts(400, 6000), zipf_counts(400, 6000) * 1e-40])
def test_pca_is_the_truncated_svd_of_scikit_learn(rows):
    size = rows.max()  # ARPACK's tolerance has a floor, so it gets rows of an ordinary size
    ours, theirs = PCA(6).fit(rows), TruncatedSVD(6, algorithm="arpack", random_state=0).fit(rows / size)
    assert np.allclose(ours.components_, theirs.components_, atol=1e-6)
    assert np.allclose(ours.singular_values_ / size, theirs.singular_values_, rtol=1e-9)
    assert np.allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, rtol=1e-5)
    scores = ours.transform(rows)
    assert np.allclose(scores / size, theirs.transform(rows / size), atol=1e-5)
    assert np.array_equal(ours.transform(rows.toarray()), scores)
    assert np.allclose(
        ours.inverse_transform(scores) / size, theirs.inverse_transform(scores / size), atol=1e-5
    )


def test_a_restarted_search_finds_the_same_components(monkeypatch):
    rows = zipf_counts(400, 6000)
    whole = PCA(4).fit(rows).components_
    monkeypatch.setattr("dclust.transforms.truncated_svd.MAX_BASIS_VALUES", 1)
    assert np.allclose(PCA(4).fit(rows).components_, whole, atol=1e-6)


def test_more_components_than_the_rank_are_still_orthonormal():
    for rows in (
        zipf_counts(100, 6000)[np.arange(90) % 30],
        zipf_counts(3, 6000),
        sparse.csr_array((4, 5000)),
    ):
        found = PCA(32).fit(rows)
        assert np.allclose(found.components_ @ found.components_.T, np.eye(32), atol=1e-9)
        assert np.allclose(found.inverse_transform(found.transform(rows)), rows.toarray(), atol=1e-6)


def test_the_components_have_the_same_bits_for_any_chunks_and_on_workers(client):
    rows, weights = zipf_counts(300, 6000) * np.pi, np.arange(300) % 3
    expected = PCA(4).fit(rows, sample_weight=weights).components_
    assert np.allclose(PCA(4).fit(rows[np.repeat(np.arange(300), weights)]).components_, expected, atol=1e-6)
    lazy = da.from_array(rows.toarray(), (7, -1)).map_blocks(sparse.csr_array)
    with dclust.settings(memory="1MiB"):
        assert np.array_equal(PCA(4).fit(lazy, sample_weight=weights).components_, expected)
    with client.as_current():
        assert np.array_equal(PCA(4).fit(rows, sample_weight=weights).components_, expected)


def test_log_and_normalize_keep_rows_sparse():
    lazy = da.from_array(WIDE.toarray(), (70, -1)).map_blocks(sparse.csr_array)
    for transformer, expected in ((Log(), WIDE.log1p()), (Normalize(), normalize(WIDE))):
        for result in (transformer.fit_transform(WIDE), transformer.transform(lazy).compute()):
            assert sparse.issparse(result)
            assert abs(result - expected).max() < 1e-15
        assert np.array_equal(transformer.transform(WIDE.toarray()), result.toarray())


def test_auto_takes_logarithms_only_of_skewed_values():
    skewed = WIDE.copy()
    skewed.data[::50] *= 1000
    assert abs(Auto().fit_transform(skewed) - skewed.log1p()).max() < 1e-14
    assert (Auto().fit_transform(WIDE) != WIDE).nnz == 0


def test_other_transforms_take_narrow_rows_as_dense_and_wide_ones_after_pca():
    assert np.array_equal(Quantile().fit_transform(NARROW), Quantile().fit_transform(NARROW.toarray()))
    with pytest.raises(
        InputError, match=r"quantile: .* not 5,000; use log or normalize, or put pca before it"
    ):
        Quantile().fit(WIDE)
    with pytest.raises(InputError, match="log: it takes sparse rows only whole"):
        Log(["x1"]).fit(WIDE)
    assert dclust.KMeans(3, prepare=["log", "pca:3", "quantile"]).fit(WIDE).cluster_centers_.shape == (
        3,
        5000,
    )


def test_a_prepared_model_of_millions_of_columns_is_saved_and_loaded(tmp_path):
    rows, truth = topics(100, 2**20)
    model = dclust.FuzzyKMeans(3, prepare=["log", "normalize", "pca:3"]).fit(rows)
    assert len(set(zip(model.labels_[6:], truth[6:], strict=True))) == 3
    model.save(tmp_path)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 50_000
    loaded = dclust.load(tmp_path)
    assert np.array_equal(loaded.predict(rows), model.labels_)
    assert set(loaded.cluster_centers_.indices) == set(rows.indices)


NEED_DENSE_ROWS = [name for name, spec in METHODS.items() if spec.takes_features and not spec.takes_sparse]


@pytest.mark.parametrize("method", NEED_DENSE_ROWS)
def test_wide_rows_are_refused_before_any_pass(method, monkeypatch):
    monkeypatch.setattr(executor.Executor, "reduce", lambda *_: pytest.fail("a pass was made"))
    estimator = new_estimator(method).set_params(prepare="auto")
    assert get_tags(estimator).input_tags.sparse
    with pytest.raises(InputError, match=rf"{method} needs dense rows.* --prepare pca:50"):
        estimator.fit(WIDE)


@pytest.mark.parametrize("method", ["mixture", "kmodes", "kmedoids", "agglomerative"])
def test_narrow_rows_are_clustered_as_dense_ones(method):
    ours, dense = (
        new_estimator(method).set_params(n_clusters=3).fit(rows) for rows in (NARROW, NARROW.toarray())
    )
    assert np.array_equal(ours.labels_, dense.labels_)
    assert np.array_equal(dense.predict(NARROW), ours.predict(NARROW.toarray()))
