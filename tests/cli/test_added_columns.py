"""`--keep` and `--add` in each format, the centers as .npy, and the flags that are refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from pyarrow import parquet

import dclust
from tests.support import STORED, labels_in

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(240, 2)) + 5 * RANDOM.integers(2, size=(240, 2))
FRAME = pd.DataFrame(POINTS, columns=["a", "b"]).assign(id=[f"r{at}" for at in range(240)], distance="far")
FRAME.loc[7, ["a", "b"]] = np.nan
IS_LABELED = FRAME.index != 7


@pytest.fixture
def fit(command):
    FRAME.to_parquet("rows.parquet")

    def run(*flags):
        command("fit", "rows.parquet", "--columns", "a,b", "-k", 4, "--no-report", "--out", "run", *flags)
        return dclust.load("run")

    return run


@pytest.mark.parametrize(
    "flags", [(), ("--param", "metric=cosine"), ("--method", "mixture"), ("--prepare", "quantile")], ids=str
)
def test_distances_and_nearest_clusters_are_those_of_transform(command, fit, flags):
    distances = fit(*flags).transform(FRAME[["a", "b"]])[IS_LABELED]
    asked = ("--keep", "distance,id", "--add", "distance", "--add", "nearest:2")
    command("export", "run", "--out", "exported/", *asked)
    command("predict", "run", "rows.parquet", "--out", "predicted.parquet", *asked)
    table = parquet.read_table("exported")
    assert table.equals(parquet.read_table("predicted.parquet"))
    assert table.column_names == ["distance.1", "id", "cluster", "distance", "nearest"]
    assert list(table.to_pylist()[7].values()) == ["far", "r7", -1, None, None]
    rows = table.to_pandas()[IS_LABELED]
    np.testing.assert_array_equal(rows.distance, distances[np.arange(len(rows)), rows.cluster])
    np.testing.assert_array_equal(np.stack(rows.nearest), np.argsort(distances, axis=1, kind="stable")[:, :2])


def test_csv_holds_the_same_results_and_lists_as_json(command, fit):
    fit()
    for name in ("out.csv", "out.parquet"):
        command("export", "run", "--out", name, "--keep", "id", "--add", "distance,nearest:2,row")
    text, typed = pd.read_csv("out.csv"), pd.read_parquet("out.parquet")
    assert text.nearest.dropna().map(json.loads).tolist() == typed.nearest.dropna().map(list).tolist()
    pd.testing.assert_frame_equal(
        text.drop(columns="nearest"), typed.drop(columns="nearest"), check_dtype=False
    )


def test_a_soft_model_has_probabilities(command, fit):
    memberships = fit("--method", "mixture").predict_proba(FRAME[["a", "b"]])
    command("export", "run", "--out", "out/", "--keep", "", "--add", "probability,memberships,confidence")
    rows = pd.read_parquet("out")
    assert list(rows) == ["cluster", "probability", "memberships", "confidence"]
    np.testing.assert_allclose(rows.probability, memberships.max(axis=1))
    np.testing.assert_array_equal(np.stack(rows.memberships.dropna()), memberships[IS_LABELED])
    np.testing.assert_array_equal(rows.confidence, zarr.open_array("run/confidence.zarr", mode="r")[:])


def test_a_run_on_a_matrix_exports_what_it_has_stored(command):
    np.save("similar.npy", np.kron(np.eye(3), np.ones((4, 4))))
    command(
        "fit",
        "similar.npy",
        "--method",
        "additive",
        "--param",
        "affinity=precomputed",
        "--no-report",
        "--out",
        "run",
    )
    command("export", "run", "--out", "out/", "--add", "memberships")
    rows = pd.read_parquet("out")
    assert (rows.columns[0], rows.cluster.tolist()) == ("entity", labels_in("run").tolist())
    np.testing.assert_array_equal(
        np.stack(rows.memberships), zarr.open_array("run/memberships.zarr", mode="r")[:]
    )
    assert (
        "choose from memberships, row"
        in command("export", "run", "--out", "a/", "--add", "distance", exit_code=2).stderr
    )
    assert "no centers" in command("export", "run", "--out", "a.npy", exit_code=2).stderr


def test_centers_and_results_need_no_input_and_go_to_any_url(command, fit, tmp_path):
    model = fit()
    Path("rows.parquet").unlink()
    command("export", "run", "--out", "centers.npy")
    np.testing.assert_array_equal(np.load("centers.npy"), model.cluster_centers_)
    url = f"memory://{tmp_path.name}/labels.csv"
    command("export", "run", "--out", url, "--keep", "", "--add", "row")
    assert pd.read_csv(url).to_dict("list") == {"cluster": labels_in("run").tolist(), "row": list(range(240))}


def test_centers_with_categories_are_no_array(command):
    assert "centers.csv" in command("export", STORED / "run-v1", "--out", "centers.npy", exit_code=2).stderr


def test_flags_that_are_refused(command, fit):
    fit()
    for out, flags, phrase in (
        ("out/", ("--keep", "idd"), "did you mean 'id'"),
        ("out.csv", ("--keep", "idd"), "did you mean 'id'"),
        ("out/", ("--add", "distanse"), "choose from distance, nearest:N, row"),
        ("out/", ("--add", "probability"), "kmeans model does not provide"),
        ("out/", ("--add", "nearest"), "as in nearest:5"),
        ("out/", ("--add", "nearest:0"), "1 or more"),
        ("out/", ("--add", "nearest:5"), "has 4 clusters"),
        ("out/", ("--add", "nearest:2,nearest:3"), "once"),
        ("out/", ("--add", "distance:2"), "only nearest"),
        ("out/", ("--partition-by", "id"), "too many partitions"),
        ("out.csv", ("--partition-by", "cluster"), "a folder/"),
        ("out.zarr", ("--keep", "id"), "does not apply"),
        ("out.txt", (), "must end in"),
        ("run/model", (), "part of the run"),
        ("run", (), "the input"),
    ):
        for arguments in (("export", "run"), ("predict", "run", "rows.parquet")):
            message = command(*arguments, "--out", out, *flags, exit_code=2).stderr
            assert (phrase in message, message.count("\n")) == (True, 1), message
    assert "dclust export" in command("predict", "run", "rows.parquet", "--out", "a.npy", exit_code=2).stderr
    assert {path.name for path in Path().iterdir()} == {"run", "rows.parquet"}


def test_a_bad_value_leaves_no_folder(command, fit):
    fit()
    np.save("bad.npy", [[1.0, 2.0], [np.inf, 0.0]])
    assert "infinite" in command("predict", "run", "bad.npy", "--out", "deep/out/", exit_code=2).stderr
    assert not Path("deep").exists()
