import gzip

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse
from scipy.spatial.distance import cdist, pdist
from sklearn.metrics import pairwise_distances
from sklearn.neighbors import kneighbors_graph

import dclust
from dclust import InputError
from dclust.data.matrix import DISSIMILARITIES, SIMILARITIES, WIDEST, MatrixLimits
from dclust.data.options import ReadOptions
from dclust.io.inputs import with_all_counts
from dclust.io.matrices import open_matrix
from dclust.io.open import open_dataset

# A table's reader would take the first row for a header, and the first column for row numbers.
LINE = np.abs(np.arange(24.0)[:, None] - np.arange(24))
NAMES = ("id", "date", "weight", "=1+1", "a, b", "NA", *(f"gene {at}" for at in range(18)))
FRAME = pd.DataFrame(LINE, NAMES, NAMES)
NUMBERS = tuple(map(str, range(24)))
GRAPH = sparse.csr_array(np.where(LINE <= 2, LINE / 4, 0))


def opened(source, kind=DISSIMILARITIES, limits=WIDEST, **options):
    return open_matrix(source, ReadOptions.of(**options), kind, limits)


def dense(matrix):
    return matrix.values.toarray() if matrix.is_sparse else matrix.values


def written(tmp_path, text, name="m.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize(
    ("source", "names"),
    [
        (LINE, ()),
        (LINE.astype(np.uint8).tolist(), ()),
        (np.asfortranarray(LINE, np.float32), ()),
        (da.from_array(LINE, (5, 7)), ()),
        (zarr.array(LINE, chunks=(5, 7)), ()),
        (pd.DataFrame(LINE), ()),
        (pd.DataFrame(LINE).iloc[:, ::-1], NUMBERS),
        (FRAME, NAMES),
        (FRAME.iloc[:, ::-1], NAMES),
        (FRAME.reset_index(drop=True), NAMES),
        (FRAME.reset_index(), NAMES),
        (pd.DataFrame(LINE).reset_index(), NUMBERS),
    ],
)
def test_dense_matrices_in_memory(source, names):
    matrix = opened(source).matrix
    np.testing.assert_array_equal(matrix.values, LINE)
    assert matrix.names == names


@pytest.mark.parametrize(
    ("name", "write", "names"),
    [
        ("m.npy", lambda path: np.save(path, LINE), ()),
        ("m.npz", lambda path: np.savez(path, distances=LINE), ()),
        ("m.zarr", lambda path: zarr.save_array(path, LINE), ()),
        ("m.mtx", lambda path: io.mmwrite(path, LINE), ()),
        ("m.txt", lambda path: np.savetxt(path, LINE, "%d"), ()),
        ("m.csv", lambda path: np.savetxt(path, LINE, "%g", ",", ",\n"), ()),
        ("m.csv", FRAME.to_csv, NAMES),
        ("m.csv.gz", lambda path: FRAME.to_csv(path, sep=";", decimal=",", index_label="to"), NAMES),
        ("m.csv", lambda path: FRAME.to_csv(path, index=False), NAMES),
        ("m.csv", lambda path: FRAME.to_csv(path, header=False), NAMES),
        ("m.tsv", lambda path: FRAME.to_csv(path, sep="\t", index_label=False), NAMES),
        ("m.csv", pd.DataFrame(LINE).to_csv, NUMBERS),
        ("m.csv", lambda path: pd.DataFrame(LINE).to_csv(path, index_label="Node"), NUMBERS),
        ("m.csv", lambda path: pd.DataFrame(LINE.astype(int)).to_csv(path, index=False), NUMBERS),
        ("m.parquet", FRAME.to_parquet, NAMES),
        (
            "m.xlsx",
            lambda path: pd.DataFrame(LINE, NAMES[6:] + NUMBERS[:6]).to_excel(path),
            NAMES[6:] + NUMBERS[:6],
        ),
    ],
)
def test_dense_matrices_in_files(tmp_path, name, write, names):
    write(tmp_path / name)
    matrix = opened(tmp_path / name).matrix
    np.testing.assert_array_equal(matrix.values, LINE)
    assert matrix.names == names


def test_a_file_of_many_batches(tmp_path):
    values = cdist(*[np.random.default_rng(0).random((150, 2))] * 2)
    pd.DataFrame(values).to_csv(tmp_path / "m.csv")
    with dclust.settings(memory="64MiB"):
        np.testing.assert_array_equal(opened(tmp_path / "m.csv").matrix.values, values)


def test_an_opened_table_gets_back_the_columns_that_it_left_out(tmp_path):
    FRAME.to_csv(tmp_path / "m.csv")
    dataset = open_dataset(tmp_path / "m.csv", ReadOptions())
    assert "id" not in dataset.columns
    np.testing.assert_array_equal(opened(dataset).matrix.values, LINE)


def test_names_that_differ_are_told_of():
    dataset = opened(FRAME.set_axis([f"X{at}" for at in range(24)], axis=1))
    assert dataset.matrix.names == NAMES
    assert "the row 'id' is taken to be the column 'X0'" in dataset.notices[0]


def test_a_decimal_mark_that_may_be_for_thousands_is_asked_for(tmp_path):
    path = written(tmp_path, ";a;b\na;0;1,500\nb;1,500;0\n")
    with pytest.raises(InputError, match="--decimal"):
        opened(path)
    assert opened(path, decimal="comma").matrix.values[0, 1] == 1.5


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("g.npz", lambda path: sparse.save_npz(path, GRAPH.tocoo())),
        ("g.mtx", lambda path: io.mmwrite(path, GRAPH, symmetry="symmetric")),
        ("g.csv", lambda path: edges_of(GRAPH).to_csv(path)),
        ("g.csv", lambda path: edges_of(GRAPH).iloc[:, ::-1].to_csv(path, index=False)),
        ("g.tsv", lambda path: edges_of(sparse.triu(GRAPH)).iloc[::-1].to_csv(path, index=False, sep="\t")),
        ("g.parquet", lambda path: edges_of(GRAPH).assign(kind="friend").to_parquet(path)),
    ],
)
def test_sparse_matrices_in_files(tmp_path, name, write):
    write(tmp_path / name)
    matrix = opened(tmp_path / name, SIMILARITIES).matrix
    assert isinstance(matrix.values, sparse.csr_array)
    np.testing.assert_array_equal(dense(matrix), GRAPH.toarray())


def test_sparse_files_are_features_unless_proximities_are_asked_for(tmp_path):
    sparse.save_npz(tmp_path / "g.npz", GRAPH)
    io.mmwrite(tmp_path / "g.mtx", GRAPH, symmetry="symmetric")
    for name in ("g.npz", "g.mtx"):
        assert dclust.open(tmp_path / name).shape == GRAPH.shape
    assert "set affinity or metric to 'precomputed'" in dclust.open(tmp_path / "g.mtx").notices[0]


def edges_of(graph):
    pairs = graph.tocoo()
    return pd.DataFrame({"Source": pairs.row, "Target": pairs.col, "Weight": pairs.data})


def test_a_packed_matrix_market_file_of_a_pattern(tmp_path):
    text = b"%%MatrixMarket matrix coordinate pattern symmetric\n% a path\n\n3 3 2\n2 1\n3 2\n"
    (tmp_path / "g.mtx.gz").write_bytes(gzip.compress(text))
    matrix = opened(tmp_path / "g.mtx.gz", SIMILARITIES).matrix
    assert dense(matrix).tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_edges_without_values_name_their_entities_in_order(tmp_path):
    path = written(tmp_path, "from,to\nZo\u00eb,Al\nZoe\u0308,Al\nAl,NA\nNA,Al\nBo,Bo\n")
    for source in (path, pd.read_csv(path, keep_default_na=False)):
        matrix = opened(source, SIMILARITIES).matrix
        assert matrix.names == ("Zo\u00eb", "Al", "NA", "Bo")
        assert dense(matrix).tolist() == [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.csc_array, sparse.csr_matrix, sparse.dok_array])
def test_sparse_input_is_not_changed_or_shared(form):
    graph = form(GRAPH)
    matrix = opened(graph, SIMILARITIES).matrix
    matrix.values.data[:] = 7
    np.testing.assert_array_equal(graph.toarray(), GRAPH.toarray())


def test_a_stored_zero_is_an_edge_only_among_dissimilarities():
    graph = sparse.csr_array(([0.0, 0, 2, 2, 0], ([0, 1, 1, 2, 2], [1, 0, 2, 1, 2])))
    assert opened(graph).matrix.values.data.tolist() == [0, 0, 2, 2]
    assert opened(graph, SIMILARITIES).matrix.values.data.tolist() == [2, 2]


def test_a_million_entities_stay_sparse():
    ring = sparse.diags_array([np.ones(10**6 - 1)] * 2, offsets=[-1, 1])
    assert opened(ring, SIMILARITIES).matrix.values.nnz == 2 * 10**6 - 2


@settings(max_examples=20)
@given(
    st.integers(0, 999), st.sampled_from(["euclidean", "cosine"]), st.sampled_from([np.float32, np.float64])
)
def test_rounding_is_mended_in_a_copy(seed, metric, dtype):
    rng = np.random.default_rng(seed)
    values = pairwise_distances(rng.normal(size=(300, 3)).astype(dtype), metric=metric)
    values += np.finfo(dtype).eps * rng.integers(-1, 2, values.shape) * np.median(values)
    before = values.copy()
    for source in (values, sparse.csr_array((values.ravel(), np.divmod(np.arange(300**2), 300)))):
        mended = dense(opened(source).matrix)
        np.testing.assert_array_equal(mended, mended.T)
        np.testing.assert_allclose(mended, values, atol=1e-5)
        assert mended.min() == 0 == mended.diagonal().max()
    np.testing.assert_array_equal(values, before)


@pytest.mark.parametrize("spread", [0.03, 0.3, 3])
@pytest.mark.parametrize("widened", [False, True])
def test_float32_arithmetic_is_mended_but_a_fault_is_not(spread, widened):
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=384) + spread * rng.normal(size=(100, 384))).astype(np.float32)
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    cosines = 1 - (rows / np.linalg.norm(rows, axis=1, keepdims=True) ** 2) @ rows.T * (
        np.linalg.norm(rows, axis=1)[:, None] / np.linalg.norm(rows, axis=1)
    )
    for values in (cosines, 1 - unit @ unit.T, *[np.sqrt(abs(2 - 2 * unit @ unit.T))] * (spread > 0.1)):
        dtype = np.float64 if widened else np.float32
        mended = opened(values.astype(dtype)).matrix.values
        assert (mended == mended.T).all()
        assert not mended.diagonal().any()
        values[3, 5] *= 1.01
        with pytest.raises(InputError, match="not symmetric"):
            opened(values.astype(dtype))


def changed(value, *cells):
    values = LINE.copy()
    for cell in cells or ((3, 5), (5, 3)):
        values[cell] = value
    return values


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (LINE[:, :5], "must be square, and this is 24 x 5"),
        (changed(np.nan), r"row 3, column 5 \(counting from 0\): the value is missing"),
        (changed(-np.inf), "row 3, column 5.*infinite"),
        (changed(1e200), "row 3, column 5.*too large"),
        (changed(-1), r"row 3, column 5.*negative \(-1\)"),
        (changed(1, (4, 4)), "row 4, column 4.*itself is 1; .*affinity='precomputed'"),
        (changed(2.001, (3, 5)), "row 3, column 5.*not symmetric.* 2.001, but row 5, column 3 has 2; .*A.T"),
        (changed(1e12, (0, 1), (1, 0)) + np.eye(24, k=9), "row 0, column 9.*not symmetric"),
        (np.triu(LINE), "row 0, column 1.*not symmetric"),
        (LINE.astype(complex), "complex128, not real numbers"),
    ],
)
def test_faults_are_refused_by_their_cell(form, values, message):
    with pytest.raises(InputError, match=message):
        opened(form(values))


def test_more_faults_in_memory():
    with pytest.raises(InputError, match="squareform"):
        opened(pdist(LINE))
    with pytest.raises(InputError, match=r"row '=1\+1', column 'NA': the value is missing"):
        opened(FRAME.mask(changed(-1) < 0))
    with pytest.raises(InputError, match="the value is missing"):
        opened(np.ma.masked_less(changed(-1), 0))
    with pytest.raises(InputError, match=r"not symmetric.*A.maximum\(A.T\)"):
        opened(kneighbors_graph(LINE**2, 2), SIMILARITIES)
    with pytest.raises(InputError, match=r"row 3, column 5.*negative \(-1\), which modularity does not"):
        opened(changed(-1), SIMILARITIES).matrix.refuse_negative("modularity")
    damaged = GRAPH.copy()
    damaged.indices[0] = 99
    with pytest.raises(InputError, match="damaged"):
        opened(damaged)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.csv", "", "no rows"),
        ("m.csv", "a,b\n0,1\n1,0\n2,2\n3,3\n", "this is 4 x 2"),
        ("m.csv", "0,1,2\n1,0,3\n" * 9, "this is 18 x 3"),
        ("m.csv", "0.5,1,2\n1,0,3\n", "this is 2 x 3"),
        ("m.csv", ",a,b,c\na,0,1,2\nb,1,0,x\nc,2,3,0\n", "line 3: 'x' is not a number"),
        ("m.csv", ",a,b,c\na,0,,\nb,1,0,\nc,2,3,0\n", "row 'a', column 'b'.*both triangles"),
        ("m.csv", "nan,1,2\n1,0,3\n2,3,0\n", "row 0, column 0.*missing"),
        ("m.csv", ",1.5,2\n1.5,0,3\n2,3,0\n", "row 0, column 0.*missing"),
        ("g.csv", "1,2\n2,3\n3,4\n4,5\n", "an edge list needs the header source,target"),
        ("m.csv", "0,,\n1,0,\n2,3,0\n", "row 0, column 1.*both triangles"),
        ("g.csv", "source,target\na,b\n", "no column holds the edges' dissimilarities"),
        ("g.csv", "source,target,weight\n", "no edges"),
        ("g.csv", "source,target,weight\na,b,1\nb,,2\n", "line 3: the edge lacks an end"),
        ("g.csv", "source,target,weight\na,b,1\nb,c,\n", "line 3: the edge's value is missing"),
        ("g.csv", "source,target,weight\na,b,1\nb,a,2\n", "between 'b' and 'a' has the values 1 and 2"),
        (
            "g.mtx",
            "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1\n",
            "not a complete Matrix Market",
        ),
        (
            "g.mtx",
            "%%MatrixMarket matrix coordinate real general\n3 3 1\n1 9 1\n",
            "not a complete Matrix Market",
        ),
        ("g.npz", "PK", "not a complete .npz"),
    ],
)
def test_faults_in_files(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        opened(written(tmp_path, text, name))


def test_options_that_would_change_the_matrix_are_refused(tmp_path):
    with pytest.raises(InputError, match="taken whole and as it is; drop --ignore"):
        opened(written(tmp_path, "0,1\n1,0\n"), ignore="x0")


def test_size_is_refused_before_values_are_read(tmp_path):
    def unread(block):
        raise AssertionError

    huge = da.zeros((20_001, 20_001)).map_blocks(unread, meta=np.empty((0, 0)))
    with pytest.raises(
        InputError, match="up to 20,000 entities, not 20,001; give the nearest pairs as a sparse"
    ):
        opened(huge, SIMILARITIES)
    with pytest.raises(InputError, match="up to 2 entities, not 4; give it the features"):
        opened(written(tmp_path, "0,1,2,3\n1,x,2,3\n"), limits=MatrixLimits(2, 0))
    with pytest.raises(InputError, match="needs a value for every pair"):
        opened(GRAPH, limits=MatrixLimits(sparse=0))
    header = "%%MatrixMarket matrix coordinate real general\n9000000000 9000000000 1\n"
    with pytest.raises(InputError, match="sparse matrix of up to 100,000,000"):
        opened(written(tmp_path, header, "g.mtx"))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("crime,id,always,date\ntheft,1,3,20000\nfraud,2,3,20001\n", ["id", "always", "date"]),
        ("Stimulus,1,2,0\n1,5,1,1\n2,0,6,1\n0,2,2,9\n", ["1", "2", "0"]),
        (",a,b\n0,5,1\n1,5,2\n2,5,9\n", ["a", "b"]),
        ("a,b,c\n7,5,1\n2,5,2\n", ["a", "b", "c"]),
    ],
)
def test_a_contingency_table_keeps_all_counts_and_no_names(tmp_path, text, columns):
    path, options = written(tmp_path, text), ReadOptions()
    assert with_all_counts(open_dataset(path, options), path, options).columns == columns
