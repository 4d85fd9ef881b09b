"""Files of sparse rows, written by the libraries that define their formats."""

import bz2
import gzip
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import InputError
from dclust.io.sparse import entries, store, words
from tests.io.sparse.matrices import rows_of, spark_vectors, topics, write_spark

X, TOPICS = topics(120, 30)
DENSE = X.toarray()
STORED = Path(__file__).parents[2] / "stored"


@pytest.fixture(autouse=True)
def small_pieces(tmp_path, monkeypatch):
    """Works in an empty folder, and cuts small files into many chunks and runs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(words, "part_bytes", lambda width: 700)
    monkeypatch.setattr(entries, "run_length", lambda: 90)
    monkeypatch.setattr(store, "CHUNK_VALUES", 128)
    monkeypatch.setattr(store, "_CHUNKS_AT_ONCE", 2)


def read(source, **options):
    return rows_of(dclust.open(source, **options))


def written(name, text):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_npz(kind, compressed):
    sparse.save_npz("x.npz", X.astype(np.int16).asformat(kind), compressed)
    assert np.array_equal(read("x.npz"), DENSE)


def test_several_files_lie_below_each_other():
    sparse.save_npz("part1.npz", X[:50].astype(np.float32))
    sparse.save_npz("part2.npz", X[50:].tocsc())
    assert np.array_equal(read("part*.npz"), DENSE)
    sparse.save_npz("part3.npz", X[:, 1:])
    with pytest.raises(InputError, match=r"part3\.npz: it has 29 columns"):
        dclust.open("part*.npz")


@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
def test_a_damaged_npz(kind):
    matrix = X.asformat(kind, copy=True)
    (matrix.col if kind == "coo" else matrix.indices)[-1] = 999
    sparse.save_npz("x.npz", matrix)
    with pytest.raises(InputError, match=r"^x\.npz: row .*999.* out of range"):
        read("x.npz")
    Path("x.npz").write_bytes(Path("x.npz").read_bytes()[:-30])
    with pytest.raises(InputError, match=r"not a complete \.npz"):
        read("x.npz")


def test_entries_in_any_order_with_repeats():
    rng = np.random.default_rng(0)
    for n_rows, count in [(1, 5), (7, 0), (40_000, 500), (30, 1000)]:
        cells = rng.integers(n_rows, size=count), rng.integers(6, size=count)
        matrix = sparse.coo_array((rng.integers(-2, 3, count), cells), (n_rows, 6))
        sparse.save_npz(name := f"{n_rows}.npz", matrix)
        assert np.array_equal(rows_of(dclust.open(name), 9999), matrix.toarray())


# svmlight


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight_under_any_name_and_compression(zero_based):
    matrix = X * np.pi * 1e-7
    dump_svmlight_file(matrix, TOPICS, "plain", zero_based=zero_based, query_id=np.arange(120), comment="é")
    text, expected = Path("plain").read_bytes(), load_svmlight_file("plain")[0].toarray()
    Path("a.bz2").write_bytes(bz2.compress(text))
    Path("a.svm.gz").write_bytes(gzip.compress(text))
    Path("a.txt").write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n").rstrip())
    Path("b.txt").write_bytes(text.replace(b"\n", b"\r"))
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.libsvm", text)
    for name in ("plain", "a.bz2", "a.svm.gz", "a.txt", "b.txt", "a.zip"):
        assert np.array_equal(read(name), expected)
    assert dclust.open("plain").columns[0] == ("x0" if zero_based else "x1")


def test_svmlight_annotations(command):
    lines = "1,3 qid:7 2:1 1:2 2:4 # doc a\n\n# no row\n 3:0 4:+1e1\n-1\t1:.5\t\n+2 #b\n"
    assert read(written("a.svm", lines)).tolist() == [[2, 5, 0, 0], [0, 0, 0, 10], [0.5, 0, 0, 0], [0] * 4]
    command("fit", "a.svm", "-k", 2, "--out", "run", "--no-report")
    command("export", "run", "--out", "rows.csv")
    rows = pd.read_csv("rows.csv", dtype=str).fillna("").drop(columns="cluster")
    assert rows.to_dict("list") == {
        "label": ["1,3", "", "-1", "+2"],
        "qid": ["7", "", "", ""],
        "comment": ["doc a", "", "", "b"],
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:1 3", "'3' is not index:value"),
        ("1 2:1:1", "'2:1:1' is not index:value"),
        ("1 -2:1", "'-2:1' is not index:value"),
        ("1 2.5:1", "'2.5:1' is not index:value"),
        ("1 2:", "'2:' holds a value that is not a number"),
        ("1 2:1,5", "'2:1,5' holds a value that is not a number"),
        ("1 2:nan", r"'2:nan' holds a value that is missing \(NaN\)"),
        ("1 2:1e999", "'2:1e999' holds a value that is infinite"),
        ("1 qid:a 2:1", "'qid:a' has no whole number"),
        ("spam 2:1", "'spam' is not a label"),
        ("1 99999999999:1", "'99999999999:1' has an index out of range"),
    ],
)
def test_a_malformed_svmlight_line(line, message):
    with pytest.raises(InputError, match=f"^a.txt, line 152: {message}"):
        dclust.open(written("a.txt", "# rows\n" + "1 1:1 5:2\n" * 150 + f"{line}\n0 3:1\n"))


def test_a_model_finds_its_svmlight_columns_by_index():
    model = dclust.KMeans(2, init=np.eye(3)[:2]).fit(written("fit.svm", "0 0:1\n1 1:1\n1 1:1 2:0\n"))
    assert np.asarray(model.predict(written("few.svm", "0 1:1\n"))).tolist() == [1]
    with pytest.warns(dclust.DclustWarning, match="the others are left out"):
        assert np.asarray(model.predict(written("more.svm", "0 1:1 9:7\n0 0:1\n"))).tolist() == [1, 0]
    unnamed = dclust.KMeans(2, init=np.eye(3)[:2]).fit(sparse.eye_array(3).tocsr()[:2])
    with pytest.warns(dclust.DclustWarning, match="index 1 is taken for the model's first column"):
        assert np.asarray(unnamed.predict("few.svm")).tolist() == [0]
    with pytest.raises(InputError, match="the index 9 is out of range"):
        unnamed.predict("more.svm")


def test_the_parts_of_an_svmlight_folder_share_their_columns():
    Path("rows").mkdir()
    for at, text in enumerate(["1 2:1\n", "", "0 0:3 1:4\n"]):
        written(f"rows/part-{at}.libsvm", text)
    assert read("rows").tolist() == [[0, 0, 1], [3, 4, 0]]


def test_tables_with_times_are_not_svmlight():
    for text in ("n time\n1.5 12:30\n2.5 13:45\n", "1.5 8:30\n2.5 19:45\n", "1.5,12:30\n2.5,13:45\n"):
        assert not dclust.open(written("a.txt", text)).table.is_sparse
    assert read(written("unlabeled.txt", "1:2 2:30\n2:1\n")).tolist() == [[2, 30], [0, 1]]


# Matrix Market


@pytest.mark.parametrize(
    ("matrix", "how"),
    [
        (X * np.pi, {"comment": "two\nlines"}),
        (X.astype(int), {}),
        ((X != 0).astype(int), {"field": "pattern"}),
        (X[:30] + X[:30].T, {"symmetry": "symmetric"}),
        (X[:30] - X[:30].T, {"symmetry": "skew-symmetric"}),
        (DENSE, {}),
    ],
)
def test_matrix_market(matrix, how):
    io.mmwrite("x.mtx", matrix, **how)
    Path("x.mtx.gz").write_bytes(gzip.compress(Path("x.mtx").read_bytes()))
    assert np.array_equal(read("x.mtx.gz"), sparse.coo_array(matrix).toarray())


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 3 2\n1 1 1\n3 1 1\n", "line 4: '3' is out of range, as a row is a whole number from 1 to 2"),
        ("2 3 2\n1 1 1\n1 0 1\n", "line 4: '0' is out of range, as a column"),
        ("2 3 2\n1 1 1\n1 2\n", "line 4: '1' begins a line that is not just a row and a column and a value"),
        ("2 3 2\n1 1 nan\n1 2 1\n", "line 3: 'nan' holds a value that is missing"),
        ("2 3 2\n1 1 1\n", "line 2: it declares 2 entries, but only 1 follow"),
        ("2 3 1\n1 1 1\n1 2 1\n", "line 2: it declares 1 entries, but more follow"),
        ("2 3\n", "line 2: it should give the numbers of rows, columns and entries"),
        ("2 99999999 1\n1 1 1\n", "99,999,999 columns"),
        ("999999999999 3 1\n1 1 1\n", "999,999,999,999 rows but only 1 values"),
    ],
)
def test_a_faulty_matrix_market_file(body, message):
    with pytest.raises(InputError, match=message):
        dclust.open(written("x.mtx", f"%%MatrixMarket matrix coordinate real general\n{body}"))


# AnnData

# anndata itself warns, of the versions of pandas and Zarr.
WITH_ANNDATA = pytest.mark.filterwarnings(
    "ignore::Warning:anndata", "ignore::Warning:zarr", "ignore:.*chained_assignment"
)


@pytest.fixture
def cells():
    anndata = pytest.importorskip("anndata")

    def make(layout):
        # Some versions of anndata cannot write the type that pandas 3 gives to text.
        def texts(values):
            return pd.Index(values, object)

        obs = pd.DataFrame(index=texts([f"cell{at}" for at in range(120)]))
        obs["kind"] = pd.Categorical.from_codes(TOPICS, texts(["B", "NK", "T"]))
        obs["depth"], obs["batch"] = np.arange(120.0) % 7 + 1, pd.array([None, *[1, 2] * 59, 2], "Int64")
        var = pd.DataFrame(index=texts([f"gène{at}" for at in range(30)]))
        others = {"layers": {"twice": layout(2 * X)}, "obsm": {"X_pca": DENSE[:, :4]}}
        data = anndata.AnnData(layout(X.astype(np.float32)), obs, var, **others)
        data.raw = data
        data.write_h5ad("x.h5ad", compression="gzip")
        data.write_zarr("x.zarr")
        return data

    return make


@WITH_ANNDATA
@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array.toarray])
def test_anndata(cells, layout):
    data = cells(layout)
    backed = pytest.importorskip("anndata").read_h5ad("x.h5ad", backed="r")
    for source in (data, backed, "x.h5ad", "x.zarr"):
        dataset = dclust.open(source, weights="depth")
        assert dataset.columns == list(data.var_names)
        assert dataset.table.is_sparse == sparse.issparse(data.X)
        assert np.array_equal(rows_of(dataset), DENSE)
        assert dclust.open(source, columns="kind").categories == {"kind": ["B", "NK", "T"]}
        assert np.array_equal(read(source, columns="batch")[:3, 0], [np.nan, 1, 2], equal_nan=True)
        assert np.array_equal(
            read(source, array="layers/twice", columns=["gène3", "x1"]), 2 * DENSE[:, [1, 3]]
        )
        assert np.array_equal(read(source, array="obsm/X_pca"), DENSE[:, :4])
        assert np.array_equal(read(source, array="raw/X"), DENSE)
    backed.file.close()
    model = dclust.KMeans(3).fit(data)
    assert np.array_equal(model.predict(data[:, ::-1].copy()), model.labels_)
    with pytest.raises(InputError, match="it lacks 'gène0'"):
        model.predict(data[:, 1:])
    with pytest.raises(InputError, match="did you mean 'layers/twice'"):
        dclust.open("x.h5ad", array="layer/twice")


@WITH_ANNDATA
def test_the_annotations_of_an_anndata_are_kept_and_scored_against(cells, command):
    data = cells(sparse.csr_matrix)
    command("fit", "x.h5ad", "-k", 3, "--describe", "kind", "--out", "run")
    assert "NK" in Path("run/report.html").read_text()
    command("predict", "run", "x.zarr", "--keep", "obs_names,kind,gène2", "--out", "rows.parquet")
    rows = pd.read_parquet("rows.parquet")
    assert rows.obs_names.tolist() == list(data.obs_names)
    assert np.array_equal(rows["gène2"], DENSE[:, 2])
    assert adjusted_rand_score(rows.kind, rows.cluster) > 0.9
    scored = command(
        "score", "x.h5ad", "--labels", "run", "--truth", "x.h5ad", "--truth-column", "kind", "--json"
    )
    assert str(adjusted_rand_score(rows.kind, rows.cluster))[:8] in scored.output


# Spark


def test_spark_vectors_sparse_and_dense_in_several_files(command):
    vectors = spark_vectors(X, dense_every=7)
    for month, own in ((1, slice(70)), (2, slice(70, None))):
        Path(f"rows/month={month}").mkdir(parents=True)
        write_spark(f"rows/month={month}/part.parquet", vectors[own], label=TOPICS[own])
    with pytest.warns(dclust.DclustWarning, match="Left out 'label', 'month'"):
        dataset = dclust.open("rows")
    assert dataset.columns[:2] == ["features[0]", "features[1]"]
    assert np.array_equal(rows_of(dataset), DENSE)
    assert np.array_equal(read("rows", columns="features"), DENSE)
    with pytest.raises(InputError, match="cannot be clustered together with 'label'"):
        dclust.open("rows", columns=["features", "label"])
    command("fit", "rows", "-k", 3, "--out", "run", "--no-report")
    command("export", "run", "--out", "rows.csv")
    exported = pd.read_csv("rows.csv")
    assert list(exported) == ["label", "month", "cluster"]
    assert np.array_equal(exported.label, TOPICS)
    write_spark("dense.parquet", spark_vectors(X, dense_every=1))
    assert np.array_equal(dclust.load("run").predict("dense.parquet").compute(), exported.cluster)


@pytest.mark.parametrize(
    ("vector", "message"),
    [
        (None, "row 61: the vector in column 'features' is missing"),
        ({"type": 1, "values": [1.0]}, "row 61: .* has 1 items, and the first has 30"),
        (
            {"type": 0, "size": 30, "indices": [1], "values": []},
            "row 61: .* not have one index for each value",
        ),
        ({"type": 0, "size": 30, "indices": [30], "values": [1.0]}, "row 60 .* index 30 is out of range"),
        ({"type": 0, "size": 30, "indices": [3], "values": [np.nan]}, r"row 60 .* features\[3\]: .* NaN"),
    ],
)
def test_a_faulty_spark_vector(vector, message):
    write_spark("x.parquet", [*spark_vectors(X[:60]), vector])
    with pytest.raises(InputError, match=rf"^x\.parquet.*{message}"):
        read("x.parquet")


# Converted stores


def test_convert(command):
    dump_svmlight_file(X, TOPICS + 1, "x.svm", zero_based=False)
    for _ in range(2):
        command("convert", "x.svm", "x.zarr", "--ignore", "x2", "--weights", "label", "--overwrite")
    dataset = dclust.open("x.zarr")
    assert dataset.columns[:2] == ["x1", "x3"]
    assert np.array_equal(rows_of(dataset), np.delete(DENSE, 1, axis=1))
    assert np.array_equal(dataset.table.weights.read(0, 120), TOPICS + 1)
    Path("x.zarr/indices/c/1").unlink()
    with pytest.raises(InputError, match="is missing"):
        read("x.zarr")


def test_the_stored_sample_opens_and_a_newer_one_does_not():
    dataset = dclust.open(STORED / "converted-sparse-v2.zarr")
    assert dataset.columns == ["x1", "x2", "x3"]
    assert rows_of(dataset).tolist() == [[1.5, 0, 2], [0, 0, 0], [0, -3, 0]]
    assert dataset.table.weights.read(0, 3).tolist() == [1, 2, 3]
    metadata = Path(shutil.copytree(STORED / "converted-sparse-v2.zarr", "newer.zarr"), "zarr.json")
    metadata.write_text(metadata.read_text().replace('"format_version": 2', '"format_version": 3'))
    with pytest.raises(InputError, match="upgrade dclust"):
        dclust.open("newer.zarr")
