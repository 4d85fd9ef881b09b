import gzip
import pickle
import shutil
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dclust
from dclust import DclustWarning, InputError
from dclust.data.options import ReadOptions
from dclust.data.views import slice_of
from dclust.engine.block import StoredArray
from dclust.io.labels.open import open_label_columns, open_labels

NUMBERS = np.array([10, -1, 9, 10, 700_000])
DECODED = [10, None, 9, 10, 700_000]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decoded(source, *column, **options):
    labels = open_labels(source, *column, **options)
    codes = slice_of(labels.codes, 0, labels.codes.shape[0])
    assert codes.dtype == np.int32
    assert set(codes) - {-1} == set(range(len(labels.classes)))
    return [None if code < 0 else labels.classes[code] for code in codes]


def written(text, name="labels.csv"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


@pytest.mark.parametrize(
    "vector",
    [
        NUMBERS,
        NUMBERS[:, None],
        NUMBERS.astype(str),
        NUMBERS.astype(bytes),
        DECODED,
        np.array(DECODED, float),
        np.ma.masked_equal(NUMBERS + (NUMBERS < 0) * 5, 4),
        pd.Series(DECODED, dtype="Int64"),
        pd.Series(DECODED, dtype="category"),
        pd.DataFrame({"age": range(5), "Cluster": NUMBERS}),
        da.from_array(NUMBERS, 2),
        da.from_array(np.append(NUMBERS, -5), 2)[da.arange(6, chunks=2) < 5],
        dd.from_pandas(pd.Series(DECODED), 2),
        zarr.array(NUMBERS, chunks=2),
    ],
    ids=lambda vector: type(vector).__name__,
)
def test_vectors(vector):
    assert decoded(vector) == DECODED
    assert open_labels(vector).classes == (9, 10, 700_000)


@given(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "i8", "u8"]), st.data())
def test_integers_of_any_size_stay_apart(dtype, data):
    limits = np.iinfo(dtype)
    ends = st.sampled_from([limits.min, limits.min + 1, limits.max - 1, limits.max])
    values = data.draw(st.lists(st.integers(limits.min, limits.max) | ends, min_size=1, max_size=9))
    expected = [None if value == -1 else value for value in values]
    assert decoded(np.array(values, dtype)) == decoded(da.from_array(np.array(values, dtype), 3)) == expected


def test_words_in_memory_are_taken_as_they_are():
    assert decoded(["b", "B", np.nan, None, pd.NA, "", "none"]) == ["b", "B", None, None, None, None, "none"]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", lambda name: np.save(name, NUMBERS)),
        ("a.npy", lambda name: np.save(name, NUMBERS.astype(">f4"))),
        ("a.npy", lambda name: np.save(name, NUMBERS.astype(str))),
        ("a.npz", lambda name: np.savez(name, NUMBERS)),
        ("a.zarr", lambda name: zarr.create_array(name, data=NUMBERS, chunks=(2,))),
        ("a.txt", lambda name: np.savetxt(name, NUMBERS, header="found by hand")),
        ("a.csv", lambda name: pd.Series(DECODED, name="group").to_csv(name, index=False)),
        ("a.csv", lambda name: pd.Series(DECODED, name="group").to_csv(name)),
        ("a.csv", lambda name: pd.DataFrame({"id": range(5), "cluster": DECODED}).to_csv(name, sep=";")),
        ("a.parquet", lambda name: pd.DataFrame({"group": DECODED}, list("abcde")).to_parquet(name)),
        ("a.csv.gz", lambda name: written(gzip.compress(b"10\n-1\n9\n10\n700000"), name)),
    ],
)
def test_files_stay_on_disk(name, write):
    write(name)
    assert decoded(name) == DECODED
    codes = open_labels(Path(name)).codes
    assert isinstance(codes, StoredArray)
    assert pickle.loads(pickle.dumps(codes)).read(1, 4).tolist() == [-1, 0, 1]


@pytest.mark.parametrize(
    ("text", "n_rows", "expected"),
    [
        ("a\nb\na\n", None, ["a", "b", "a"]),
        ("kind\nb\na\nb\n", None, ["b", "a", "b"]),
        ("kind\nb\na\nb\n", 4, ["kind", "b", "a", "b"]),
        ("rare\n" + "b\n" * 300 + "rare\n", None, ["rare", *"b" * 300, "rare"]),
        ("cluster\n7\n7\n", None, [7, 7]),
        ("id\n1\n2\n3\n", None, [1, 2, 3]),
        ("1\n2\nNA\n\n", None, [1, 2, None]),
        ("```text\n1\n2\n```\n", None, [1, 2]),
        ("1\n\n2\n\n", 2, [1, 2]),
        ("1\r\n01\r\n1.0\r\n-\r\n", None, [1, 1, 1, None]),
        ("9007199254740993\n9007199254740992\n", None, [2**53 + 1, 2**53]),
        ("New York\nParis\nNew York\nRome\n", None, ["New York", "Paris", "New York", "Rome"]),
        ("cluster 1\ncluster 2\ncluster 1\n", None, ["cluster 1", "cluster 2", "cluster 1"]),
        ('"a, b"\n"c"\n"a, b"\n', None, ["a, b", "c", "a, b"]),
        ("é\nü\né\n".encode("utf-16"), None, ["é", "ü", "é"]),
        (",0\n0,5\n1,5\n2,8\n", None, [5, 5, 8]),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_text_files(text, n_rows, expected):
    assert decoded(written(text), n_rows=n_rows) == expected


@pytest.mark.parametrize(
    ("text", "n_rows", "expected", "warning"),
    [
        ("1\n\n2\n\n", None, [1, None, 2], r"empty lines \(1\)"),
        ("1\n\n2\n\n", 4, [1, None, 2, None], r"empty lines \(2\)"),
        ("1\nnoise\n2\n-1\n", None, ["1", "noise", "2", None], "a class is named 'noise'"),
    ],
)
def test_doubtful_lines_get_a_warning(text, n_rows, expected, warning):
    with pytest.warns(DclustWarning, match=warning):
        assert decoded(written(text), n_rows=n_rows) == expected


def test_lines_are_not_lost_between_chunks():
    values = np.random.default_rng(0).integers(300, size=60_000).tolist()
    with dclust.settings(memory="1MiB"), pytest.warns(DclustWarning, match="empty lines"):
        assert decoded(written("".join(f"{value or ''}\r\n" for value in [*values, 1]))) == [
            value or None for value in [*values, 1]
        ]


def test_a_named_column():
    written("id,kind,cluster\n1,a,5\n2,b,5\n")
    assert decoded("labels.csv", "Kind") == ["a", "b"]
    assert decoded(np.array([[1, 5], [2, 6]]), 1) == [5, 6]
    with pytest.raises(InputError, match="did you mean 'kind'"):
        open_labels("labels.csv", "kinds")


def test_a_run_folder_must_be_whole(command):
    np.save("rows.npy", [[0.0], [9.0], [1.0]])
    command("fit", "rows.npy", "-k", 2, "--out", "run")
    assert decoded("run") == decoded("run/labels.zarr") == zarr.open_array("run/labels.zarr")[:].tolist()
    shutil.rmtree("run/labels.zarr/c")
    with pytest.raises(InputError, match="is missing"):
        open_labels("run")
    Path("run/summary.json").unlink()
    with pytest.raises(InputError, match="no finished run"):
        open_labels("run")


@pytest.mark.parametrize("form", ["frame", "dask", "csv", "parquet"])
def test_every_column_is_kept_whatever_it_holds(form):
    frame = pd.DataFrame({"id": [1, 2, 3], "same": 4, "none": np.nan, "word": ["b", None, "a"]})
    frame.to_csv("csv")
    frame.to_parquet("parquet")
    source = {"frame": frame, "dask": dd.from_pandas(frame, 2)}.get(form, form)
    found = open_label_columns(source)
    assert (found.names, found.classes) == (tuple(frame), ((1, 2, 3), (4,), (), ("a", "b")))
    assert slice_of(found.codes, 0, 3).tolist() == [[0, 0, -1, 1], [1, 0, -1, -1], [2, 0, -1, 0]]
    assert open_label_columns(source, options=ReadOptions(ignore=("id", "none"))).names == ("same", "word")


def test_a_matrix_in_chunks_of_any_shape():
    matrix = np.random.default_rng(0).integers(-1, 4, (50, 3))
    for source in (matrix * 7, da.from_array(matrix * 7, (9, 2)), zarr.array(matrix * 7, chunks=(9, 2))):
        found = open_label_columns(source)
        assert found.classes == ((-7, 0, 7, 14, 21),) * 3
        np.testing.assert_array_equal(slice_of(found.codes, 0, 50), matrix + 1)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([0, 0.5], "'0.5' is not a whole number"),
        (np.array([0, np.inf]), "'inf' is not a whole number"),
        (b"1\n2.5\n", "'2.5' is not a whole number"),
        (b"cluster;x\n1,5;2\n2;3\n", "'1,5' is not a whole number"),
        (b"", "there are no labels"),
        (b"cluster\n", "no rows"),
        (b"id,cluster\n1,\n2,\n", "no row has a label"),
        (b"a,b\n1,2\n", "none is named 'cluster'"),
        (b"ann red\nbob red\ncy blue\n", "none is named 'cluster'"),
        (b"1\n2\n3\n", "3 labels for 2 rows"),
        ([], "shape"),
        (None, "shape"),
        ([[1, 2], [3]], "differ in length"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.array([1j, 2]), "complex"),
    ],
)
def test_bad_labels(source, message):
    with pytest.raises(InputError, match=message):
        open_labels(written(source) if isinstance(source, bytes) else source, n_rows=2)


def test_a_pickled_array_is_never_loaded():
    np.save("a.npy", np.array(["a", None], object))
    with pytest.raises(InputError, match="holds object"):
        open_labels("a.npy")
