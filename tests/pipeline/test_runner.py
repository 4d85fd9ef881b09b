import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score, calinski_harabasz_score

import dclust
from dclust.pipeline import dry_run
from dclust.pipeline.runner import Runner
from tests.support import blobs, labels_in, mixed_frame, passes_made

PIPELINES = Path(__file__).parents[2] / "pipelines"


@pytest.mark.parametrize("name", ["quick_start", "k_by_lerman", "customers", "consensus"])
def test_the_examples_run(command, name):
    command("run", PIPELINES / f"{name}.yaml", "--out", "run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["sizes"] == np.bincount(labels_in("run")).tolist()
    assert 2 <= summary["n_clusters"] <= 8
    command("predict", "run", PIPELINES / "data" / "customers.csv", "--out", "again.zarr")
    np.testing.assert_array_equal(zarr.open_array("again.zarr", mode="r")[:], labels_in("run"))


def test_a_store_larger_than_memory_stays_within_its_plan(command):
    path = Path(shutil.copytree(PIPELINES, "pipelines"), "larger_than_memory.yaml")
    command(*shlex.split(re.search(r"dclust (generate .*)", path.read_text())[1]))
    assert "read again in each pass" in command("run", path, "--dry-run").stdout
    assert not Path("runs/larger_than_memory").exists()
    plan = dclust.Pipeline(path).plan()
    measuring = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [sys.executable, "-c", measuring, sys.executable, "-m", "dclust", "run", path]
    peak = int(subprocess.run(arguments, capture_output=True, check=True).stdout.split()[-1])
    peak *= 1 if sys.platform == "darwin" else 1024
    # The plan allows for libraries that compile kernels, and those that find them compiled take less.
    least = plan["peak_bytes"] - dry_run.MAX_LIBRARY_BYTES + dry_run.MIN_LIBRARY_BYTES
    assert least / 2 < peak <= plan["peak_bytes"]
    summary = json.loads(Path("runs/larger_than_memory/summary.json").read_text())
    assert plan["passes"][0] <= summary["passes"] <= plan["passes"][1]
    shutil.rmtree("runs")


def test_steps_share_passes_and_equal_their_own_fits(command):
    frame = mixed_frame(gaps=0.05)[0].round({"income": -3, "age": 0})
    frame.to_parquet("people.parquet")
    alone = {
        "a": dclust.KMeans(3, scale="range", random_state=4),
        "b": dclust.KModes(4, random_state=4),
        "c": dclust.KPrototypes("2:6", scale="zscore", random_state=4),
    }
    steps = {
        "a": {"use": "kmeans", "n_clusters": 3},
        "b": {"use": "kmodes", "n_clusters": 4},
        "c": {"use": "kprototypes", "n_clusters": "2:6", "scale": "zscore"},
    }
    summary = dclust.Pipeline({"input": "people.parquet", "scale": "range", "seed": 4, "steps": steps}).run(
        "run"
    )
    for name, model in alone.items():
        np.testing.assert_array_equal(labels_in(f"run/steps/{name}"), model.fit(frame).labels_)
        assert (
            dclust.load(f"run/steps/{name}").inertia_ == summary["steps"][name]["inertia"] == model.inertia_
        )
    np.testing.assert_array_equal(labels_in("run"), alone["c"].labels_)
    assert summary["passes"] <= max(model.n_passes_ for model in alone.values()) + 2


def test_a_summary_holds_the_internal_indices(command):
    rows = blobs(spread=20)[0]
    np.save("rows.npy", rows)
    assert "stops falling sharply after 5" in command("fit", "rows.npy", "--out", "run").stdout
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["n_clusters"] == summary["selection"]["chosen"] == 5
    assert summary["metrics"]["calinski_harabasz"] == pytest.approx(
        calinski_harabasz_score(rows, labels_in("run"))
    )
    assert summary["metrics"]["lerman"] == pytest.approx(dclust.metrics.lerman(rows, labels_in("run")))


def test_a_finished_run_is_not_made_again_nor_replaced_by_another(command):
    command("run", PIPELINES / "quick_start.yaml", "--out", "run")
    written = Path("run/summary.json").stat().st_mtime_ns
    command("run", PIPELINES / "quick_start.yaml", "--out", "run")
    changed = ("run", PIPELINES / "quick_start.yaml", "--out", "run", "--set", "steps.segments.n_clusters=2")
    assert "--overwrite" in command(*changed, exit_code=2).stderr
    assert Path("run/summary.json").stat().st_mtime_ns == written
    assert command("status", "run").stdout.startswith("run: finished\nA later command was refused")
    command("run", PIPELINES / "k_by_lerman.yaml", "--out", "run", "--overwrite")
    assert [path.name for path in Path("run/steps").iterdir()] == ["sweep"]


def test_credentials_reach_no_file(command):
    zarr.create_array("memory://runner/rows.zarr", data=blobs()[0])
    source = {"path": "memory://runner/rows.zarr", "storage_options": {"token": "hunter2"}}
    dclust.Pipeline({"input": source, "steps": {"a": {"use": "kmeans", "n_clusters": 2}}}).run("run")
    assert not any(b"hunter2" in path.read_bytes() for path in Path("run").rglob("*") if path.is_file())


PLUGIN = """
import dclust

class Hasty(dclust.KMeans):
    def __init__(self, n_clusters=2, effort=1):
        super().__init__(n_clusters, init="random", n_init=1, max_iter=1)
        self.effort = effort
"""


def test_other_packages_add_methods(command, monkeypatch, tmp_path):
    Path("site/extra-1.0.dist-info").mkdir(parents=True)
    Path("site/extra-1.0.dist-info/METADATA").write_text("Name: extra\nVersion: 1.0\n")
    entries = "[dclust.methods]\nhasty = extra_methods:Hasty\ndbscan = sklearn.cluster:DBSCAN\n"
    Path("site/extra-1.0.dist-info/entry_points.txt").write_text(entries)
    Path("site/extra_methods.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path / "site")
    rows, moons = make_moons(12_000, noise=0.04, random_state=0)
    np.save("all.npy", rows)
    np.save("few.npy", rows[:500])
    command("fit", "all.npy", "--method", "hasty", "-k", 3, "--param", "effort=2", "--out", "a")
    assert (type(dclust.load("a")).__name__, dclust.load("a").effort, dclust.load("a").n_iter_) == (
        "Hasty",
        2,
        1,
    )
    assert (
        "fitted on 10,000 rows"
        in command("fit", "all.npy", "--method", "dbscan", "--param", "eps=0.1", "--out", "b").stdout
    )
    assert adjusted_rand_score(moons, labels_in("b")) == 1
    np.testing.assert_array_equal(dclust.load("b").predict(rows), labels_in("b"))
    command("fit", "few.npy", "--method", "dbscan", "--param", "eps=0.06", "--out", "c")
    np.testing.assert_array_equal(labels_in("c"), DBSCAN(eps=0.06).fit_predict(rows[:500]))


def test_a_run_that_an_earlier_version_finished_stays_finished(command, monkeypatch):
    np.save("rows.npy", blobs()[0])
    pipeline = dclust.Pipeline({"input": "rows.npy", "steps": {"a": {"use": "kmeans", "n_clusters": 2}}})
    with monkeypatch.context() as patch:
        patch.setattr("dclust.pipeline.runner.__version__", "0.0.1")
        earlier = pipeline.run("run")
    passes = passes_made("run")
    assert pipeline.run("run")["steps"] == earlier["steps"]
    assert passes_made("run") == passes


@pytest.mark.parametrize(
    "change", [Path.unlink, lambda path: path.write_text("a\n1\n9\n2\n8\n")], ids=["removed", "rewritten"]
)
def test_a_table_that_changes_during_a_run_is_warned_of(command, monkeypatch, change):
    path, fit_stage = Path("rows.csv"), Runner.fit_stage
    path.write_text("a\n1\n2\n8\n9\n")
    assert "changed" not in command("fit", path, "-k", 2, "--no-report", "--out", "calm").stderr

    def change_and_fit(runner, stage):
        change(path)
        return fit_stage(runner, stage)

    monkeypatch.setattr(Runner, "fit_stage", change_and_fit)
    result = command("fit", path, "-k", 2, "--no-report", "--out", "run")
    assert "rows.csv: it changed after it was read" in result.stderr
    assert adjusted_rand_score(labels_in("run"), [0, 0, 1, 1]) == 1
