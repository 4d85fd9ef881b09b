"""The path that all methods share for a matrix, by way of K-medoids."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.utils import get_tags

import dclust
from dclust import DclustWarning, InputError, KMedoids
from dclust.data.matrix import DISSIMILARITIES, SIMILARITIES, Matrix
from dclust.metrics.matrices import matrix_profile
from tests.support import STORED, blobs, labels_in

ROWS, _, TRUTH = blobs(60, 2, 3, seed=3)
DISTANCES = cdist(ROWS, ROWS)
NAMES = ["<b>&", "=cmd", *(f"item{at}" for at in range(58))]
FRAME = pd.DataFrame(DISTANCES, NAMES, NAMES)
FIT = ("fit", "d.csv", "-k", 3, "--method", "kmedoids", "--param", "metric=precomputed", "--out", "run")


def fitted(X=FRAME, n_clusters=3, weights=None, **parameters):
    return KMedoids(n_clusters, metric="precomputed", **parameters).fit(X, sample_weight=weights)


@pytest.mark.parametrize("algorithm", ["auto", "pam", "alternate", "clara", "clarans"])
def test_medoids_are_those_of_the_features(algorithm):
    rows, weights = blobs(200, 3, 5, spread=2)[0], np.arange(200) % 4
    ours = fitted(cdist(rows, rows), 5, weights, algorithm=algorithm)
    theirs = KMedoids(5, algorithm=algorithm).fit(rows, sample_weight=weights)
    np.testing.assert_array_equal(ours.medoid_indices_, theirs.medoid_indices_)
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    assert ours.inertia_ == pytest.approx(theirs.inertia_)


def test_a_matrix_too_large_for_pam_is_searched_alike_on_any_threads():
    rows, _, truth = blobs(2100, 4, 4)
    fits = []
    for threads in (1, 2):
        with dclust.settings(threads=threads):
            fits.append(fitted(cdist(rows, rows), 4, n_init=2, sample_size=100))
    assert adjusted_rand_score(truth, fits[0].labels_) > 0.95
    assert fits[0].to_saved().description == fits[1].to_saved().description


def test_too_few_distinct_entities_leave_clusters_empty():
    with pytest.warns(DclustWarning, match="2 of the 3 clusters are empty"):
        assert fitted(np.zeros((4, 4))).cluster_sizes_.tolist() == [4, 0, 0]
    assert fitted([[0]], 1).labels_.tolist() == [0]


def test_a_saved_model_keeps_labels_and_names(tmp_path):
    model = fitted()
    model.save(tmp_path)
    loaded = dclust.load(tmp_path)
    np.testing.assert_array_equal(loaded.labels_, model.labels_)
    assert loaded.entity_names_.tolist() == NAMES
    assert (loaded.n_features_in_, loaded.inertia_) == (60, model.inertia_)
    assert get_tags(loaded).input_tags.pairwise
    assert "<b>&" not in loaded._repr_html_()
    assert NAMES[model.medoid_indices_[0]] in loaded._repr_html_()


def test_a_stored_model_opens():
    model = dclust.load(STORED / "matrix-v1")
    assert model.entity_names_.tolist() == ["Human", "Chimpanzee", "Gorilla", "Orangutan", "Rhesus"]
    assert model.labels_.tolist() == [0, 0, 0, 0, 1]
    assert "Rhesus" in model._repr_html_()


def test_one_estimator_may_take_a_matrix_and_then_features():
    model = fitted().set_params(metric="euclidean").fit(ROWS)
    np.testing.assert_array_equal(model.predict(ROWS), model.labels_)
    assert not hasattr(model, "entity_names_")
    assert not hasattr(model.set_params(metric="precomputed").fit(DISTANCES), "cluster_centers_")


def test_other_labels_drop_what_only_the_matrix_could_say():
    model = fitted()
    matrix = model.get_model().matrix.with_labels(np.arange(60) % 2)
    model.set_model(replace(model.get_model(), n_clusters_=2, matrix=matrix, sizes=matrix.sizes))
    assert model.cluster_sizes_.tolist() == [30, 30]
    assert "Between the clusters" not in model._repr_html_()


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: fitted().predict(FRAME), "precomputed matrix, so it cannot measure new rows"),
        (lambda: fitted().transform(FRAME), "cannot measure new rows"),
        (lambda: fitted().score(FRAME), "cannot measure new rows"),
        (lambda: fitted().plot(), "no centers to map"),
        (lambda: fitted(scale="range"), "dissimilarities are taken as they are"),
        (lambda: fitted(n_clusters=61), "61 clusters cannot be made of 60 entities"),
        (lambda: fitted(sparse.csr_array(DISTANCES)), "needs a value for every pair"),
        (lambda: fitted(weights=[1, 2]), "give 60 numbers"),
        (lambda: fitted(weights=-np.ones(60)), "row 0 .* the weight is negative"),
        (lambda: fitted(weights=np.zeros(60)), "every weight is zero"),
        (lambda: dclust.metrics.stability(DISTANCES, fitted()), "precomputed matrix lacks"),
    ],
)
def test_what_a_matrix_does_not_allow(act, message):
    with pytest.raises(InputError, match=message):
        act()


def portrait(values, kind, labels):
    return matrix_profile(Matrix(values, kind, "input", (), np.ones(len(labels))), labels, labels.max() + 1)


def test_the_silhouette_is_scikit_learn_s():
    labels = np.array([4, -1, -1, *TRUTH[3:]])
    kept = labels >= 0
    expected = silhouette_score(DISTANCES[kept][:, kept], labels[kept], metric="precomputed")
    assert portrait(DISTANCES, DISSIMILARITIES, labels).indices["silhouette"] == pytest.approx(expected)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_network_s_modularity_and_means(form):
    network = 9 * np.eye(6)
    for one, other in ("12", "13", "14", "23", "34", "45", "56"):
        network[int(one) - 1, int(other) - 1] = network[int(other) - 1, int(one) - 1] = 1
    found = portrait(form(network), SIMILARITIES, np.repeat([0, 1], 3))
    assert found.indices == pytest.approx(
        {"modularity": 10 / 49, "mean_within": 5 / 6, "mean_between": 2 / 9}
    )
    np.testing.assert_allclose(found.between, [[1, 2 / 9], [2 / 9, 2 / 3]])
    assert found.ranking.tolist() == [0, 1, 2, 4, 3, 5]


def test_sparse_dissimilarities_are_averaged_over_their_edges():
    graph = sparse.csr_array(([0.0, 0, 4, 4, 9, 9], ([0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2])))
    found = portrait(graph, DISSIMILARITIES, np.array([0, 0, 0, 1]))
    assert found.indices == {"mean_within": 2, "mean_between": 9}
    assert found.ranking.tolist() == [1, 0, 2, 3]


def test_the_command_s_run_folder_export_and_report(command):
    FRAME.to_csv("d.csv")
    told, model = command(*FIT).output, fitted()
    assert "3 clusters by kmedoids in the dissimilarities of 60 entities" in told
    np.testing.assert_array_equal(labels_in("run"), model.labels_)
    summary = json.loads(Path("run/summary.json").read_text())
    assert set(summary["metrics"]) == {"mean_within", "mean_between", "silhouette"}
    assert (summary["scale"], summary["inertia"]) == ("none", model.inertia_)
    assert (
        pd.read_csv("run/centers.csv")["entity"].tolist()
        == model.entity_names_[model.medoid_indices_].tolist()
    )

    command("export", "run", "--out", "out.csv")
    command("export", "run", "--out", "out.parquet")
    assert pd.read_parquet("out.parquet").to_dict("list") == {
        "entity": NAMES,
        "cluster": model.labels_.tolist(),
    }
    assert pd.read_csv("out.csv")["entity"][1] == "'=cmd"
    assert (
        "cannot measure new rows" in command("predict", "run", "d.csv", "--out", "p.csv", exit_code=2).output
    )

    page = Path("run/report.html").read_text()
    assert all(words in page for words in ("item", "Between the clusters", "<th>Silhouette</th>"))
    assert not any(
        words in page for words in ("<b>&", "z-scored", "columns and", 'id="map"', "decision tree")
    )
    Path("d.csv").unlink()
    Path("run/report.json").unlink()
    command("report", "run")
    assert Path("run/report.html").read_text() == page
    command("report", "run", "--hide-rows", "--out", "hidden.html")
    assert "item1" not in Path("hidden.html").read_text()


def test_the_command_on_entities_without_names(command):
    np.savetxt("d.csv", DISTANCES, delimiter=",")
    assert "taken as they are" in command(*FIT, "--scale", "zscore", exit_code=2).output
    assert "members" in command(*FIT, "--no-report").output
    command("export", "run", "--out", "out.csv")
    assert pd.read_csv("out.csv")["entity"].tolist() == list(range(60))


def test_a_bad_matrix_leaves_no_run(command):
    FRAME.iloc[:, :50].to_csv("d.csv")
    assert (
        "d.csv: a precomputed matrix must be square, and this is 60 x 50" in command(*FIT, exit_code=2).output
    )
    assert not Path("run").exists()


@pytest.mark.parametrize(("key", "taker"), [("metric", "kmedoids"), ("affinity", "spectral")])
def test_a_method_that_takes_no_matrix_names_those_that_do(command, key, taker):
    said = command("fit", "d.csv", "--param", f"{key}=precomputed", "--out", "run", exit_code=2).output
    assert f"kmeans takes no precomputed {key}; use {taker}" in said


def test_a_pipeline_with_a_consensus(tmp_path):
    np.save(tmp_path / "d.npy", DISTANCES)
    steps = {
        f"k{count}": {"use": "kmedoids", "metric": "precomputed", "n_clusters": count} for count in (3, 4)
    }
    steps["agreed"] = {"use": "consensus", "of": list(steps), "n_clusters": 3}
    keys = {
        "input": str(tmp_path / "d.npy"),
        "scale": "range",
        "steps": steps,
        "output": str(tmp_path / "run"),
    }
    assert dclust.Pipeline(keys).plan()["scale"] == "none"
    summary = dclust.Pipeline(keys).run()
    assert adjusted_rand_score(labels_in(tmp_path / "run"), fitted().labels_) == 1
    assert zarr.open_array(tmp_path / "run" / "confidence.zarr").shape == (60,)
    assert "Agreement between steps" in (tmp_path / "run" / "report.html").read_text()
    assert dclust.load(tmp_path / "run").stability_.shape == (3,)
    assert dclust.Pipeline(keys).run() == summary
    with pytest.raises(InputError, match="as features, but step k3 as dissimilarities"):
        dclust.Pipeline(keys | {"steps": steps | {"other": {"use": "kmeans"}}})
