import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import AdditiveClustering, DclustWarning, InputError, SimilarityClustering
from dclust.base.storage import read_model, write_model
from tests.methods.similarity.definitions import COLLEGES, MATRICES
from tests.support import FIXTURES, STORED, book_table, labels_in, mixed_frame, partition

BOTH = pytest.mark.parametrize("kind", [SimilarityClustering, AdditiveClustering])
THREE = [[1, 2, 3], [4, 5, 6], [7, 8]]
GIVEN = {"affinity": "precomputed"}


@BOTH
@pytest.mark.parametrize(("width", "count"), [(3, 2), (6, 5), (16, 12)])
def test_the_defaults_find_blobs(kind, width, count):
    rows, truth = make_blobs(200, width, centers=count, random_state=1)
    assert partition(kind().fit_predict(rows * 1000)) == partition(truth)


@BOTH
def test_micro_clusters_find_them_too_and_say_so(kind):
    rows, truth = make_blobs(3000, 6, centers=5, random_state=1)
    model = kind(n_micro_clusters=100).fit(rows)
    assert partition(model.labels_) == partition(truth)
    assert model.algorithm_ == "scalable"
    assert f"{model.n_micro_clusters_} micro-clusters" in model._repr_html_()


def test_a_far_row_does_not_set_the_width():
    rows, truth = make_blobs(200, 6, centers=5, random_state=1)
    labels = SimilarityClustering().fit_predict(np.vstack([rows, np.full(6, 1e6)]))
    assert partition(labels[:-1]) == partition(truth)


def test_lapin_tells_the_ball_from_the_ring():
    labels = SimilarityClustering(gamma=1 / 30, lapin=True).fit_predict(book_table("ball_ring"))
    assert partition(labels) == partition(np.arange(40) // 20)


@pytest.mark.parametrize("metric", ["manhattan", "cosine", "jaccard"])
def test_another_measure_gives_what_its_matrix_does(metric):
    rows = np.random.default_rng(0).random((40, 12))
    rows = rows.round() if metric == "jaccard" else rows
    distances = pdist(rows, "cityblock" if metric == "manhattan" else metric)
    model = SimilarityClustering(metric=metric).fit(rows)
    given = SimilarityClustering(**GIVEN).fit(np.exp(-model.gamma_ * squareform(distances) ** 2))
    assert model.objective_ == pytest.approx(given.objective_)
    assert partition(model.labels_) == partition(given.labels_)


@BOTH
def test_gower_on_sampled_rows_of_a_mixed_table(kind, tmp_path):
    frame, truth = mixed_frame(600, gaps=0.02)
    model = kind(3, metric="gower", n_micro_clusters=80).fit(frame)
    assert adjusted_rand_score(truth, model.labels_) > 0.5
    model.save(tmp_path)
    np.testing.assert_array_equal(dclust.load(tmp_path).predict(frame), model.labels_)


def test_a_row_s_label_is_the_first_cluster_that_holds_it():
    rows = np.random.default_rng(0).random((150, 2))
    rows[7] = np.nan
    model = AdditiveClustering(6, gamma=10).fit(rows)
    held = model.memberships_
    assert {0, 1, 2} <= set(held.sum(axis=1))
    assert (model.labels_[7], held[7].any()) == (-1, False)
    np.testing.assert_array_equal(model.labels_[held.any(axis=1)], held.argmax(axis=1)[held.any(axis=1)])
    np.testing.assert_array_equal(model.predict_memberships(rows), held)

    rows, held, labels = (np.delete(each, 7, axis=0) for each in (rows, held, model.labels_))
    means = np.exp(-10 * squareform(pdist(rows, "sqeuclidean"))) @ held / held.sum(axis=0)
    outside = ~held.any(axis=1)
    np.testing.assert_array_equal(labels[outside], means[outside].argmax(axis=1))


@BOTH
@pytest.mark.parametrize(
    "matrix", [np.ones((1, 1)), np.zeros((4, 4)), np.ones((4, 4)), sparse.csr_array((4, 4))]
)
def test_a_matrix_with_nothing_to_find(kind, matrix):
    model = kind(**GIVEN).fit(matrix)
    assert model.n_clusters_ in (1, matrix.shape[0])
    assert model.labels_.min() == 0


def test_a_threshold_of_zero_is_warned_of():
    with pytest.warns(DclustWarning, match="one cluster"):
        assert SimilarityClustering(threshold=0, **GIVEN).fit(MATRICES["CONF"]).n_clusters_ == 1


@pytest.mark.parametrize(
    ("parameters", "X", "message"),
    [
        ({"criterion": "modularity", **GIVEN}, -MATRICES["ALG"], "row 0, column 1.*negative"),
        ({"criterion": "modularity", **GIVEN}, np.eye(3), "no two rows"),
        ({"criterion": "modularity", "affinity": "linear"}, COLLEGES, "set criterion to 'uniform'"),
        ({"criterion": "modularity", "threshold": 1}, COLLEGES, "threshold is for the criterion 'uniform'"),
        ({"threshold": 1, "resolution": 2}, COLLEGES, "resolution is for"),
        ({"gamma": 1, **GIVEN}, MATRICES["ALG"], "gamma is for"),
        ({"metric": "cosine", "scale": "range"}, COLLEGES, "leave out scale"),
        ({"algorithm": "exact"}, np.zeros((20_001, 1)), "'scalable'"),
        ({"algorithm": "exact", **GIVEN}, sparse.eye_array(20_001), "'scalable'"),
        ({"lapin": True, **GIVEN}, sparse.eye_array(5001), "leave out lapin"),
        ({"n_clusters": 9}, COLLEGES, "8 rows"),
        (GIVEN, MATRICES["ALG"] * 1e-120, "rescale"),
    ],
)
def test_bad_input_is_named(parameters, X, message):
    with pytest.raises(InputError, match=message):
        SimilarityClustering(**parameters).fit(X)


def test_a_run_holds_the_memberships(command):
    matrix = FIXTURES / "algebraic_functions.csv"
    for _ in range(2):  # the second run replaces the first
        command(
            "fit",
            matrix,
            "--method",
            "additive",
            "--param",
            "affinity=precomputed",
            "--out",
            "run",
            "--overwrite",
        )
    model = AdditiveClustering(**GIVEN).fit(pd.read_csv(matrix, index_col=0))
    for held in (zarr.open_array("run/memberships.zarr")[:], dclust.load("run").memberships_):
        np.testing.assert_array_equal(held, model.memberships_)
    np.testing.assert_array_equal(labels_in("run"), model.labels_)
    assert "square, cube, sqrt and cbrt" in Path("run/report.html").read_text()
    assert (
        json.loads(Path("run/summary.json").read_text())["steps"]["additive"]["explained"] == model.explained_
    )

    np.save("rows.npy", COLLEGES)
    command("fit", "rows.npy", "--method", "additive", "--out", "run", "--overwrite")
    held = zarr.open_array("run/memberships.zarr")[:]
    np.testing.assert_array_equal(held, AdditiveClustering().fit(COLLEGES).memberships_, strict=True)


def test_stored_models_open_and_damaged_ones_are_refused(tmp_path):
    assert partition(dclust.load(STORED / "similarity-v1").predict(COLLEGES)) == THREE
    held = dclust.load(STORED / "additive-v1").predict_memberships(COLLEGES)
    assert sorted((np.flatnonzero(each) + 1).tolist() for each in held.T) == THREE
    assert dclust.load(STORED / "additive-matrix-v1").memberships_.sum(axis=0).tolist() == [4, 2, 2, 2, 3]
    for name, array in (
        ("similarity", "item_clusters"),
        ("additive", "members"),
        ("additive-matrix", "members"),
    ):
        saved = read_model(STORED / f"{name}-v1")
        write_model(tmp_path, saved._replace(arrays=saved.arrays | {array: saved.arrays[array] + 5}))
        with pytest.raises(InputError, match="damaged"):
            dclust.load(tmp_path)
