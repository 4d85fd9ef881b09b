"""Whole runs on files of sparse rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import adjusted_rand_score

import dclust
from tests.io.sparse.matrices import spark_vectors, topics, write_spark

WIDTH = 2**17  # too many columns to list their names
X, TOPICS = topics(600, WIDTH)


@pytest.fixture
def run(command):
    dump_svmlight_file(X[:300], TOPICS[:300], "first.svm")
    dump_svmlight_file(X[300:], TOPICS[300:], "second.svm")
    return command("fit", "first.svm", "-k", 3, "--describe", "label", "--out", "run")


def test_a_run_and_its_files(run, command):
    assert "300 rows and 131,072 columns, not scaled" in run.output
    assert "131,072 columns" in Path("run/report.html").read_text()
    model = dclust.load("run")
    assert np.array_equal(model.cluster_centers_, dclust.KMeans(3).fit(X[:300]).cluster_centers_)
    centers = pd.read_csv("run/centers.csv", converters={"value": float})
    cells = centers.cluster, centers.column.str[1:].astype(int)
    assert np.array_equal(
        sparse.coo_array((centers.value, cells), (3, WIDTH)).toarray(), model.cluster_centers_
    )
    assert sum(path.stat().st_size for path in Path("run/model").iterdir()) < 50_000
    command("predict", "run", "second.svm", "--add", "distance", "--out", "rows.parquet")
    rows = pd.read_parquet("rows.parquet")
    assert adjusted_rand_score(rows.label, rows.cluster) == 1
    assert np.allclose(rows.distance, model.transform(X[300:]).min(axis=1))
    assert "fitted on sparse rows" in command("export", "run", "--out", "x.sql", exit_code=2).output


def test_later_rows_continue_a_run_though_they_use_fewer_columns(run, command):
    command("update", "run", "second.svm", "--out", "updated", "--no-report")
    command("fit", "second.svm", "--like", "run", "--out", "like", "--no-report")
    for name in ("updated", "like"):
        assert np.array_equal(dclust.load(name).predict(X[6:]), dclust.load("run").predict(X[6:]))


def test_drift_names_the_column_that_has_become_common(run, command):
    assert not json.loads(command("drift", "run", "second.svm", "--json").stdout)["drifted"]
    changed = X[300:].tolil()
    changed[::2, 777] = 0.1
    sparse.save_npz("changed.npz", changed.tocsr())
    found = {
        own["column"]: own
        for own in json.loads(command("drift", "run", "changed.npz", "--json").stdout)["columns"]
    }
    assert found["x777"]["nonzero"] == {"fit": 0, "new": 0.5}
    assert set(found) <= {"x777", "number of values in a row"}
    with pytest.warns(dclust.DclustWarning, match="length of a row.* 100 times larger"):
        dclust.load("run").predict(X * 100)


def test_inspect_and_the_dry_run(command):
    sparse.save_npz("x.npz", X)
    described = json.loads(command("inspect", "x.npz", "--json").stdout)
    counts = np.bincount(X.indices)
    expected = {
        "n_columns": WIDTH,
        "n_used_columns": np.count_nonzero(counts),
        "n_values": X.nnz,
        "n_empty_rows": 1,
    }
    assert described["sparse"] == expected
    commonest = described["columns"][0]
    assert (commonest["name"], commonest["n_values"]) == (f"x{counts.argmax()}", counts.max())
    assert commonest["mean"] == pytest.approx(X[:, [counts.argmax()]].mean())
    Path("p.yaml").write_text("input: x.npz\noutput: run\nsteps:\n  a: {use: mixture, n_clusters: 3}\n")
    assert "--prepare pca:50" in command("run", "p.yaml", "--dry-run", exit_code=2).output
    with_pca = command("run", "p.yaml", "--dry-run", "--set", "prepare=[pca:5]").output
    assert "600 rows, 131,072 columns, scale none" in with_pca


def test_workers_read_each_source_to_the_same_bits(command, client):
    sparse.save_npz("rows.npz", X, compressed=False)
    sparse.save_npz("columns.npz", X.tocsc())
    dump_svmlight_file(X, TOPICS, "x.svm")
    write_spark("x.parquet", spark_vectors(X))
    command("convert", "x.parquet", "x.zarr")
    expected = dclust.KMeans(3).fit(X).cluster_centers_
    with client.as_current():
        for name in ("rows.npz", "columns.npz", "x.svm", "x.parquet", "x.zarr"):
            assert np.array_equal(dclust.KMeans(3).fit(name).cluster_centers_, expected)


def test_the_stored_model_of_sparse_rows():
    model = dclust.load(Path(__file__).parents[1] / "stored" / "sparse-v2")
    rows = sparse.csr_array(([5.0, 4.0], [150_000, 7], [0, 1, 2]), (2, 200_000))
    assert model.cluster_centers_[model.predict(rows), [150_000, 7]].tolist() == [5.5, 3.5]
    reduced = dclust.load(Path(__file__).parents[1] / "stored" / "sparse-prepared-v2")
    assert np.allclose(reduced.cluster_centers_.toarray()[reduced.predict(rows), [150_000, 7]], np.e - 1)
