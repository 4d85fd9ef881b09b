"""The plan of methods that hold all pairs, and of a precomputed matrix."""

import numpy as np
import pytest
import yaml
import zarr

import dclust


def plan(folder, values, **step):
    np.save(folder / "input.npy", values)
    definition = {"input": {"path": "input.npy"}, "steps": {"main": {"n_clusters": 3} | step}}
    (folder / "job.yaml").write_text(yaml.safe_dump(definition))
    return dclust.Pipeline(folder / "job.yaml").plan()


@pytest.mark.parametrize(
    "step",
    [
        {"use": "agglomerative", "linkage": "average"},
        {"use": "divisive", "splitter": "diana"},
        {"use": "spectral", "affinity": "rbf"},
        {"use": "similarity"},
        {"use": "additive"},
    ],
    ids=lambda step: step["use"],
)
def test_an_exact_plan_counts_all_pairs(tmp_path, step):
    rows = np.random.default_rng(0).random((4000, 2))
    exact, scalable = (plan(tmp_path, rows, **step, algorithm=way) for way in ("exact", "scalable"))
    assert exact["peak_bytes"] - scalable["peak_bytes"] >= 8 * (4000**2 - 1000**2)
    with pytest.raises(dclust.InputError, match="'scalable'"):
        plan(tmp_path, np.zeros((30_000, 2)), **step, algorithm="exact")


def test_a_matrix_is_held_and_read_once(tmp_path, command):
    small, large = (plan(tmp_path, 1 - np.eye(n), use="kmedoids", metric="precomputed") for n in (10, 1000))
    assert "1,000 entities of a matrix" in command("run", "job.yaml", "--dry-run").stdout
    assert large["passes"] == [1, 1]
    assert large["peak_bytes"] - small["peak_bytes"] >= 8 * 1000**2


def test_later_stages_do_not_read_a_matrix_again(tmp_path):
    np.save(tmp_path / "input.npy", 1 - np.eye(10))
    member = {"use": "kmedoids", "metric": "precomputed"}
    steps = {"a": member | {"n_clusters": 2}, "b": member | {"n_clusters": 3}}
    steps["both"] = {"use": "consensus", "of": ["a", "b"]}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump({"input": {"path": "input.npy"}, "steps": steps}))
    assert dclust.Pipeline(tmp_path / "job.yaml").plan()["passes"] == [1, 1]


@pytest.mark.parametrize(
    ("step", "larger", "added_values"),
    [
        ({"use": "kmeans", "n_clusters": 500}, {"n_init": 10}, 9 * 500 * 200),
        ({"use": "ensemble", "n_members": 10}, {"member_clusters": 503}, 10 * 500 * 200),
        ({"use": "mixture", "n_clusters": "auto"}, {"n_components": 100}, 50 * 200**2),
        ({"use": "som", "n_clusters": None}, {"grid": "50x50"}, 2000 * 200),
    ],
    ids=["restarts", "members", "components", "nodes"],
)
def test_the_plan_counts_every_model_of_a_step_at_its_size(tmp_path, step, larger, added_values):
    rows = np.zeros((3000, 200), np.float32)
    small, large = (plan(tmp_path, rows, **step | more)["peak_bytes"] for more in ({}, larger))
    assert large - small >= 4 * 8 * added_values  # old and new centers, and two limbs of their sums


def plan_of_kmeans(path, **parameters):
    return dclust.Pipeline({"input": str(path), "steps": {"a": {"use": "kmeans", **parameters}}}).plan()


def test_a_hundred_thousand_clusters_need_a_small_multiple_of_their_centers(tmp_path):
    zarr.create_array(tmp_path / "e.zarr", shape=(10**8, 768), chunks=(8192, 768), dtype="float32")
    with dclust.settings(threads=2):
        plan = plan_of_kmeans(tmp_path / "e.zarr", n_clusters=100_000)
    assert 8 * 8 * 768 * 100_000 < plan["peak_bytes"] <= 8 * 2**30


@pytest.mark.parametrize("effort", ["fast", "default", "full"])
def test_the_passes_hold_where_clusters_overlap(tmp_path, effort):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).random((60_000, 8)))
    parameters = {"n_clusters": 30, "effort": effort, "max_iter": 25}
    fewest, most = plan_of_kmeans(tmp_path / "rows.npy", **parameters)["passes"]
    job = {
        "input": str(tmp_path / "rows.npy"),
        "steps": {"a": {"use": "kmeans", **parameters}},
        "report": False,
    }
    assert max(fewest, most - 2) <= dclust.Pipeline(job).run(tmp_path / "run")["passes"] <= most
