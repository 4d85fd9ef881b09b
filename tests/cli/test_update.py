import json
from pathlib import Path

import numpy as np
import pytest
import zarr

import dclust
from tests.support import FIXTURES, blobs, mixed_frame

FRAME = mixed_frame(900, gaps=0.03)[0]


@pytest.fixture
def tables(command):
    FRAME[:600].to_csv("old.csv", index=False)
    FRAME[600:].to_csv("new.csv", index=False)


def summary_of(run):
    return json.loads(Path(run, "summary.json").read_text())


@pytest.mark.usefixtures("tables")
def test_an_update_is_a_partial_fit(command):
    command("fit", "old.csv", "-k", 3, "--method", "incremental", "--out", "run")
    assert (
        "3 clusters by incremental in 300 rows" in command("update", "run", "new.csv", "--out", "next").stdout
    )
    expected, updated = dclust.load("run").partial_fit("new.csv"), dclust.load("next")
    assert type(updated) is dclust.IncrementalKMeans
    np.testing.assert_array_equal(updated.cluster_centers_, expected.cluster_centers_)
    np.testing.assert_array_equal(zarr.open_array("next/labels.zarr")[:], expected.labels_)
    assert (updated.n_rows_seen_, sum(summary_of("next")["sizes"])) == (900, 300)
    command("export", "next", "--out", "labeled.csv")
    command("update", "next", "new.csv", "--out", "next", "--overwrite", "--half-life", 10)
    assert dclust.load("next").cluster_weights_.sum() == pytest.approx(1 / (1 - 0.5**0.1), rel=1e-3)


@pytest.mark.parametrize("method", ["kmeans", "ikmeans"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_batch_run_goes_on_with_its_weights(command, method, weighted):
    rows, _, labels = blobs(900, 3, 3, spread=30)
    weights = np.random.default_rng(0).random(900) * 50 if weighted else np.ones(900)
    for name, part in {"old.csv": slice(600), "new.csv": slice(600, None)}.items():
        np.savetxt(name, np.c_[rows, weights][part], delimiter=",", header="a,b,c,w", comments="")
    reading = ["--weights" if weighted else "--ignore", "w"]
    command("fit", "old.csv", "-k", 3, "--method", method, *reading, "--out", "run")
    command("update", "run", "new.csv", "--out", "next")
    means = [np.average(rows[labels == k], axis=0, weights=weights[labels == k]) for k in range(3)]
    centers = dclust.load("next").cluster_centers_
    np.testing.assert_allclose(sorted(centers.tolist()), sorted(np.array(means).tolist()), rtol=1e-10)
    assert summary_of("next")["scale"] == "zscore"
    Path("old.csv").unlink()
    command("update", "run", "new.csv", "--out", "other")
    assert dclust.load("other").cluster_weights_.sum() == pytest.approx(weights.sum())


@pytest.mark.usefixtures("tables")
def test_a_saved_model_in_its_opening(command):
    model = dclust.IncrementalKMeans(3, scale="zscore").partial_fit(FRAME[:30])
    model.save("model")
    command("update", "model", "new.csv", "--out", "next")
    np.testing.assert_array_equal(
        dclust.load("next").cluster_centers_, model.partial_fit("new.csv").cluster_centers_
    )


@pytest.mark.usefixtures("tables")
def test_faults_leave_nothing_behind(command):
    FRAME.drop(columns="age").to_csv("other.csv", index=False)
    command("fit", "old.csv", "-k", 3, "--out", "run")
    command("fit", "old.csv", "-k", 3, "--method", "kprototypes", "--out", "modal")
    before = summary_of("run")
    for arguments, message in [
        (["run", "other.csv", "--out", "next"], "it lacks 'age'"),
        (["run", "other.csv", "--out", "run", "--overwrite"], "it lacks 'age'"),
        (["run", "new.csv", "--out", "run"], "add --overwrite"),
        (["run", "new.csv", "--out", "next", "--half-life", 0], "half_life is 0"),
        (["modal", "new.csv", "--out", "next"], "method kprototypes cannot be updated"),
        (["nowhere", "new.csv", "--out", "next"], "no saved model or run"),
    ]:
        assert message in command("update", *arguments, exit_code=2).stderr
    assert summary_of("run") == before
    assert not Path("next").exists()


def test_ikmeans_needs_no_k(command):
    command("fit", FIXTURES / "market_towns.csv", "--method", "ikmeans", "--scale", "range", "--out", "run")
    assert summary_of("run")["n_clusters"] == 7
    assert dclust.load("run").anomalies_.tolist() == [14, 17, 18, 27, 35]
