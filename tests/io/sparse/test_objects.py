"""Sparse rows that are given as objects."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dclust
from dclust import InputError
from dclust.data.names import NumberedNames
from tests.io.sparse.matrices import rows_of, topics

X, _ = topics(90, 30)
DENSE = X.toarray()


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_format_and_dtype_of_scipy(kind):
    for dtype in (bool, np.int8, np.uint16, np.int64, np.float32, np.float64, np.longdouble):
        for family in (sparse.csr_array, sparse.csr_matrix):
            dataset = dclust.open(family(X.astype(dtype)).asformat(kind))
            assert dataset.table.is_sparse
            assert np.array_equal(rows_of(dataset), DENSE.astype(dtype))


def test_untidy_rows_are_read_as_scipy_reads_them_and_left_as_they_are():
    data, indices = np.array([2.0, 1, 3, 0, 5, -5, 7]), np.array([3, 0, 3, 1, 2, 2, 1], np.int64)
    untidy = sparse.csr_array((data.copy(), indices.copy(), np.array([0, 4, 4, 6, 7], np.int64)), (4, 4))
    expected = [[1, 0, 0, 5], [0, 0, 0, 0], [0, 0, 0, 0], [0, 7, 0, 0]]
    for matrix in (untidy, untidy.T):
        assert rows_of(dclust.open(matrix)).tolist() == (
            expected if matrix is untidy else np.transpose(expected).tolist()
        )
        model = dclust.KMeans(2).fit(matrix)
        assert np.array_equal(model.predict(matrix), model.labels_)
    assert np.array_equal(untidy.data, data)
    assert np.array_equal(untidy.indices, indices)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_an_index_out_of_range_is_named(kind, index):
    matrix = X.asformat(kind, copy=True)
    (matrix.col if kind == "coo" else matrix.indices)[40] = index
    with pytest.raises(InputError, match=rf"^input: row .*{index}.* out of range"):
        dclust.KMeans(2).fit(matrix)


def test_other_faults_of_a_matrix():
    with_nan, falling = X.copy(), X.copy()
    with_nan.data[X.indptr[7]], falling.indptr[3] = np.nan, 0
    for matrix, message in [
        (with_nan.tocsc(), rf"row 7 .*column x{X.indices[X.indptr[7]]}: the value is NaN"),
        (falling, "damaged .row 2"),
        (X.astype(complex), "holds complex128"),
        (X[:0], "no rows"),
        (sparse.coo_array(np.ones(3)), "reshape"),
        (sparse.csr_array((2, 2**24 + 1)), "16,777,217 columns; give 1 to 16,777,216"),
    ]:
        with pytest.raises(InputError, match=message):
            dclust.KMeans(2).fit(matrix)
    with pytest.raises(InputError, match="X has 29 features, but KMeans is expecting 30"):
        dclust.KMeans(2).fit(X).predict(X[:, 1:])


@pytest.mark.parametrize("chunks", [(20, 30), (33, 7)])
def test_dask_arrays_of_sparse_chunks(chunks):
    pydata = pytest.importorskip("sparse")
    for convert in (sparse.csr_array, sparse.csc_matrix, pydata.COO.from_numpy, pydata.GCXS.from_numpy):
        dataset = dclust.open(da.from_array(DENSE, chunks).map_blocks(convert))
        assert dataset.table.is_sparse
        assert np.array_equal(
            dclust.KMeans(3).fit_predict(dataset).compute(), dclust.KMeans(3).fit_predict(X)
        )
    assert np.array_equal(rows_of(dclust.open(pydata.COO.from_numpy(DENSE))), DENSE)
    with pytest.raises(InputError, match=r"leaves out are 1\.0"):
        dclust.open(pydata.COO.from_numpy(DENSE, fill_value=1.0))


def test_sparse_frames_keep_their_names_and_missing_values():
    frame = pd.DataFrame(DENSE).add_prefix("item").astype(pd.SparseDtype(float, 0.0))
    assert dclust.open(frame).table.is_sparse
    model = dclust.KMeans(3).fit(frame)
    assert list(model.feature_names_in_) == list(frame.columns)
    assert np.array_equal(model.labels_, dclust.KMeans(3).fit(DENSE).labels_)
    assert np.array_equal(model.predict(frame.iloc[:, ::-1]), model.labels_)
    with_gaps = pd.DataFrame({"a": [1.5, np.nan, 2.5], "b": [0.5, 3.0, np.nan]}).astype(pd.SparseDtype(float))
    assert np.isnan(rows_of(dclust.open(with_gaps))).sum() == 2


def test_columns_are_picked_and_weights_taken_from_one():
    dataset = dclust.open(X, ignore="x1", weights="3")
    assert np.array_equal(rows_of(dataset), np.delete(DENSE, [1, 3], axis=1))
    assert np.array_equal(dataset.table.weights, DENSE[:, 3])
    assert np.array_equal(rows_of(dclust.open(dataset, columns=["x4", "x2"])), DENSE[:, [2, 4]])
    model = dclust.KMeans(3).fit(dataset)
    assert np.array_equal(model.predict(X), model.labels_)


def test_millions_of_columns_cost_no_memory_to_open():
    wide, _ = topics(50, 2**24)
    tracemalloc.start()
    dataset = dclust.open(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert dataset.shape == (50, 2**24)
    assert peak < 2**20
    assert len(pickle.dumps((dataset.schema, dataset.table.form))) < 1000
    with pytest.raises(InputError, match="its columns are x0 to x16777215"):
        dclust.open(wide, ignore="x16777216")


def test_numbered_names_behave_as_their_tuple():
    names, listed = NumberedNames(12, 1, "v[", "]"), tuple(f"v[{at}]" for at in range(1, 13))
    assert names == listed == (*names,) == names + ()  # noqa: RUF005
    assert (names[-1], names[2:5], names.index("v[10]")) == (listed[-1], listed[2:5], 9)
    assert not any(name in names for name in ("v[0]", "v[13]", "v[01]", "3", "v[٣]", 3))


def test_an_opened_sparse_matrix_can_still_be_proximities():
    graph = sparse.csr_array(np.kron(np.eye(2), np.ones((4, 4))))
    labels = dclust.SpectralClustering(2, affinity="precomputed").fit_predict(dclust.open(graph))
    assert len(set(labels[:4])) == len(set(labels[4:])) == 1 < len(set(labels))
