"""KMeans(metric="cosine")."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score, calinski_harabasz_score
from sklearn.metrics.pairwise import cosine_distances
from sklearn.preprocessing import normalize

import dclust
from dclust import DclustWarning, InputError, KMeans
from tests.support import STORED, assert_same_fit, blobs, labels_in


def embeddings(n_rows=1500, width=19, count=6, spread=1.0):
    """Lengths vary so much that they would decide any Euclidean clustering."""
    rows, _, labels = blobs(n_rows, width, count, spread)
    return rows * np.random.default_rng(1).lognormal(0, 2, (n_rows, 1)), labels


ROWS, TRUTH = embeddings()


def by_cosine(n_clusters=6, **options):
    return KMeans(n_clusters, metric="cosine", **options)


@pytest.mark.parametrize("iterations", [1, 4])
def test_it_is_spherical_k_means_step_for_step(iterations):
    weights, centers = np.random.default_rng(0).random(len(ROWS)), ROWS[:6]
    model = by_cosine(init=centers, max_iter=iterations, tol=0).fit(ROWS, sample_weight=weights)
    for _ in range(iterations):
        member = cosine_distances(ROWS, centers).argmin(axis=1) == np.arange(6)[:, None]
        centers = normalize((member * weights) @ normalize(ROWS))
    distances = cosine_distances(ROWS, centers)
    np.testing.assert_allclose(model.cluster_centers_, centers, atol=1e-14)
    np.testing.assert_allclose(model.transform(ROWS), distances, atol=1e-14)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    assert model.inertia_ == -model.score(ROWS, sample_weight=weights)
    assert model.inertia_ == pytest.approx(weights @ distances.min(axis=1), rel=1e-12)


@pytest.mark.parametrize("init", ["auto", "k-means++", "random", "maxmin", "anomalous", "build"])
def test_only_directions_count(init):
    model = by_cosine(init=init).fit(ROWS)
    lengths = 2.0 ** np.random.default_rng(0).integers(-900, 400, (len(ROWS), 1))
    assert_same_fit(by_cosine(init=init).fit(ROWS * lengths), model)
    np.testing.assert_allclose(np.linalg.norm(model.cluster_centers_, axis=1), 1)
    from_truth = by_cosine(init=pd.DataFrame(normalize(ROWS)).groupby(TRUTH).mean()).fit(ROWS)
    assert model.inertia_ < from_truth.inertia_ * (1.0001 if init == "auto" else 1.2)


@pytest.mark.parametrize(
    ("options", "n_rows"), [({"n_clusters": "auto"}, 1000), ({"n_clusters": "8:16", "init": "random"}, 9000)]
)
def test_k_is_chosen(options, n_rows):
    rows, truth = embeddings(n_rows, 48, 12)
    model = by_cosine(**options).fit(rows)
    assert model.n_clusters_ == model.selection_["chosen"] == 12
    assert adjusted_rand_score(truth, model.labels_) > 0.85
    assert model.inertia_ == pytest.approx(cosine_distances(rows, model.cluster_centers_).min(axis=1).sum())


def test_directions_without_structure_are_told():
    with pytest.warns(DclustWarning) as told:
        by_cosine("2:6").fit(np.random.default_rng(0).standard_normal((1500, 24)))
    assert any("featureless" in str(warning.message) for warning in told)


def test_zero_rows_are_in_no_cluster_and_a_gap_is_a_zero():
    rows = ROWS.copy()
    rows[::5, 3] = rows[::50] = 0
    model = by_cosine().fit(rows)
    np.testing.assert_array_equal(np.flatnonzero(model.labels_ == -1), np.arange(0, len(rows), 50))
    np.testing.assert_array_equal(model.transform(rows)[::50], 1)
    assert model.inertia_ == by_cosine().fit(rows[rows.any(axis=1)]).inertia_
    assert_same_fit(by_cosine().fit(np.where(rows == 0, np.nan, rows)), model)


def test_rows_that_cancel_out_still_have_a_center():
    model = by_cosine(1).fit([[0, 2], [0, -3]])
    assert (np.linalg.norm(model.cluster_centers_), model.inertia_) == (1, pytest.approx(2))


def test_changed_centers_are_brought_to_unit_length():
    model = by_cosine().fit(ROWS)
    model.cluster_centers_ = ROWS[:6]
    np.testing.assert_allclose(model.transform(ROWS), cosine_distances(ROWS, ROWS[:6]), atol=1e-14)


def test_no_copy_of_the_rows_is_kept():
    rows = blobs(400_000, 32, 4, dtype=np.float32)[0]
    model = by_cosine(4, init=rows[:4], max_iter=2).fit(rows[:100])
    tracemalloc.start()
    with dclust.settings(memory="256MiB", threads=1):
        model.fit(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes * 0.6


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"scale": "zscore"}, ROWS, "scale is 'zscore', but metric 'cosine'"),
        ({"init": np.eye(6, 19) * np.arange(6)[:, None]}, ROWS, "init holds a row of zeros"),
        ({}, np.zeros((9, 2)), "every value is zero"),
        ({"missing": "refuse"}, np.vstack([ROWS, np.full(19, np.nan)]), "row 1500 .* missing"),
    ],
)
def test_bad_input(options, rows, message):
    with pytest.raises(InputError, match=message):
        by_cosine(**options).fit(rows)


def test_a_table_is_not_scaled_and_its_metrics_are_those_of_unit_rows(command):
    pd.DataFrame(ROWS).add_prefix("e").to_parquet("rows.parquet")
    fit = ["fit", "rows.parquet", "-k", 6, "--param", "metric=cosine", "--out"]
    assert "not scaled" in command(*fit, "run").stdout
    np.testing.assert_array_equal(labels_in("run"), by_cosine().fit(ROWS).labels_)
    found = json.loads(Path("run/summary.json").read_text())["metrics"]["calinski_harabasz"]
    assert found == pytest.approx(calinski_harabasz_score(normalize(ROWS), labels_in("run")))
    assert "leave out scale" in command(*fit, "other", "--scale", "range", exit_code=2).stderr
    assert "cosine" in command("update", "run", "rows.parquet", "--out", "more", exit_code=2).stderr


def test_a_member_of_a_consensus_reads_rows_in_its_own_way(command):
    np.save("rows.npy", ROWS)
    steps = {"own": {"use": "kmeans", "n_clusters": 6, "metric": "cosine"}}
    steps["agreed"] = {"use": "consensus", "of": ["own"]}
    dclust.Pipeline({"input": "rows.npy", "scale": "range", "steps": steps}).run("run")
    assert adjusted_rand_score(dclust.load("run").predict(ROWS), by_cosine().fit(ROWS).labels_) == 1


def test_a_stored_model():
    model = dclust.load(STORED / "cosine-v1")
    np.testing.assert_allclose(model.transform([[30, 40], [0, 0]]), [[0.4, 0.2], [1, 1]])
