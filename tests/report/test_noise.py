"""Noise is told apart from rows without values wherever the label -1 is met."""

import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zarr
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import metrics
from dclust.report.charts import NOISE_COLOR, PALETTE
from tests.report.pages import evidence_in, said, text_of
from tests.report.test_run_report import summary_in
from tests.support import labels_in

DBSCAN = "--method", "dbscan", "--param", "eps=0.1", "--param", "min_samples=8", "--scale", "none"
EMPTY = [3, 500, 777]  # the rows without values


def rings(n_noise=120, seed=0):
    """Two rings, in a square of noise that has a far higher cost."""
    rng = np.random.default_rng(seed)
    rows, ring = make_circles(1200, factor=0.45, noise=0.025, random_state=seed)
    frame = pd.DataFrame(np.vstack([rows, rng.uniform(-2, 2, (n_noise, 2))]), columns=["x", "y"])
    frame["ring"] = np.append(ring, np.full(n_noise, 2))
    frame["cost"] = rng.uniform(1, 2, len(frame)) + 50 * (frame.ring == 2)
    frame.loc[EMPTY, ["x", "y"]] = np.nan
    return frame


@pytest.fixture
def fitted(command):
    """The rows with their labels, after a fit into the folder `run`, and what that printed."""
    (frame := rings()).to_csv("rings.csv", index=False)
    result = command("fit", "rings.csv", *DBSCAN, "--ignore", "ring", "--describe", "cost", "--out", "run")
    frame["cluster"] = labels_in("run")
    return frame.assign(is_noise=(frame.cluster < 0) & frame.x.notna()), result.stdout


def test_the_summary_counts_both_kinds_and_judges_by_density(fitted):
    (frame, printed), summary = fitted, summary_in("run")
    n_noise = int(frame.is_noise.sum())
    assert (summary["n_clusters"], summary["n_noise"], summary["n_without_values"]) == (2, n_noise, 3)
    assert summary["metrics"]["dbcv"] == metrics.dbcv(frame[["x", "y"]], frame.cluster)
    assert np.dot(summary["cluster_dbcv"], summary["sizes"]) / (len(frame) - 3) == pytest.approx(
        summary["metrics"]["dbcv"]
    )
    assert re.search(rf"{n_noise} rows \(\d+%\) are noise.*\n3 rows without values also", printed)
    assert re.search(rf"-1 +{n_noise} +{n_noise / (len(frame) - 3):.1%} +Noise", printed)
    for text in (printed, said("run")):
        assert "DBCV" in text
        assert not re.search("silhouette|inertia|borderline|variance explained", text, re.IGNORECASE)
    assert f"{n_noise} are noise; 3 have no values" in said("run", "input")


def test_any_blocks_give_the_same_figures(command):
    np.save("rings.npy", rings(20_000)[["x", "y"]].to_numpy())
    method = "--method", "dbscan", "--param", "eps=0.1", "--param", "min_samples=60"
    command("fit", "rings.npy", *method, "--out", "whole")
    command("fit", "rings.npy", *method, "--memory", "4MiB", "--out", "cut")
    assert zarr.open_array("cut/labels.zarr").nchunks > zarr.open_array("whole/labels.zarr").nchunks
    assert summary_in("cut")["metrics"]["dbcv"] is not None
    assert evidence_in("cut") == evidence_in("whole")
    assert summary_in("cut")["cluster_dbcv"] == summary_in("whole")["cluster_dbcv"]


def test_the_report_counts_noise_among_all_rows(fitted):
    frame, data = fitted[0].dropna(), evidence_in("run")
    assert sum(each["share"] for each in [*data["clusters"], data["noise"]]) == pytest.approx(1)
    for cluster in data["clusters"]:
        meeting = frame.query(cluster["rule"]["text"])
        assert cluster["rule"]["precision"] == pytest.approx((meeting.cluster == cluster["number"]).mean())
    [cost] = [each for each in data["profiles"]["features"] if each["is_described"]]
    means = frame.groupby("cluster").cost.mean()
    np.testing.assert_allclose(cost["values"], means[data["profiles"]["clusters"]])
    assert (data["profiles"]["clusters"], cost["overall"]) == ([0, 1, -1], pytest.approx(frame.cost.mean()))
    assert len(data["map"]["noise"]) == frame.is_noise.sum()
    assert f'<path stroke="{NOISE_COLOR}"' in Path("run/report.html").read_text()
    assert "-1 Noise" in said("run", "tree")
    assert min(data["stability"]["adjusted_rand"]) > 0.8


def test_a_ring_is_known_to_be_hollow_and_a_blob_is_not(fitted, command):
    for cluster in evidence_in("run")["clusters"]:
        [typical] = cluster["examples"]
        assert cluster["is_hollow"]
        assert fitted[0].cluster[typical["row"]] == cluster["number"]
    rng = np.random.default_rng(0)
    # The second cluster has a dense core at 20 and a long sparse tail, in which its mean lies.
    line = np.concatenate([rng.normal(0, 0.3, 300), rng.normal(20, 0.05, 150), np.linspace(20, 26, 150)])
    np.save("line.npy", line[:, None])
    command("fit", "line.npy", "--method", "dbscan", "--param", "eps=0.5", "--out", "line")
    blob, tailed = sorted(evidence_in("line")["clusters"], key=lambda each: each["examples"][0]["values"])
    assert not blob["is_hollow"]
    assert tailed["examples"][0]["values"][0] == pytest.approx(20, abs=0.1)


def test_stray_rows_do_not_hide_the_gap_between_rings(command):
    rings().to_csv("rings.csv", index=False)
    method = "--method", "hdbscan", "--param", "min_cluster_size=20", "--param", "assign_noise=true"
    command("fit", "rings.csv", *method, "--columns", "x,y", "--out", "run")
    assert min(summary_in("run")["cluster_dbcv"]) < 0
    assert "clearly separate the clusters. That leaves out their sparsest rows" in said("run", "findings")
    assert evidence_in("run")["names"] == ["Average, widely spread", "Average, tightly grouped"]
    # The largest band of the condensed tree is gray, and each cluster's is in its color.
    bands = re.findall(r'<path d="M[^"]*z" fill="(#\w+)"', Path("run/report.html").read_text())
    assert (bands[0], set(bands[1:3])) == (NOISE_COLOR, set(PALETTE[:2]))

    np.save("cloud.npy", np.random.default_rng(0).random((600, 2)))
    command("fit", "cloud.npy", "--method", "spectral", "-k", 3, "--out", "cut")
    assert said("cut", "clusters").count("not well separated") == 3


def test_hidden_rows_hide_the_noise_too_and_the_page_can_be_made_without_rows(fitted, command):
    command("report", "run", "--hide-rows", "--out", "hidden.html")
    assert f'<path stroke="{NOISE_COLOR}"' not in Path("hidden.html").read_text()
    before = evidence_in("run")
    Path("run/report.json").unlink()
    command("report", "run")
    assert evidence_in("run") == before
    Path("run/report.json").unlink()
    Path("rings.csv").unlink()
    command("report", "run")
    assert evidence_in("run")["noise"]["share"] == pytest.approx(before["noise"]["share"])


def test_exports_keep_the_two_kinds_apart(fitted, command):
    frame = fitted[0]
    n_noise, listed = frame.is_noise.sum(), command("name", "run", "0=Ring").stdout
    assert re.search(rf"-1 +{n_noise} .* noise", listed)
    command("export", "run", "--out", "rows.csv", "--add", "noise")
    rows = pd.read_csv("rows.csv")
    np.testing.assert_array_equal(rows.noise, frame.is_noise)
    np.testing.assert_array_equal(rows.cluster_name.isna(), frame.cluster < 0)
    command("export", "run", "--out", "parts/", "--partition-by", "cluster", "--add", "noise")
    assert pd.read_parquet("parts/cluster=-1").noise.value_counts().to_dict() == {True: n_noise, False: 3}

    command("export", "run", "--out", "fit.xlsx")
    command("predict", "run", "rings.csv", "--out", "new.xlsx")
    fit, new = (list(openpyxl.load_workbook(f"{name}.xlsx").worksheets[1].values) for name in ("fit", "new"))
    assert [row[:3] for row in fit[-2:]] == [(-1, "Noise", n_noise), (None, "All rows", len(frame) - 3)]
    assert fit[-2][fit[0].index("cost, mean")] == pytest.approx(frame.cost[frame.is_noise].mean())
    assert new[-2][:3] == (-1, "Noise, or no values", n_noise + 3)
    assert "clusters from noise" in command("export", "run", "--out", "model.sql", exit_code=2).stderr


def test_score_counts_the_noise_where_it_says_so(fitted, command):
    frame, truth = fitted[0].dropna(), ("--truth", "rings.csv", "--truth-column", "ring")
    arguments = "score", "rings.csv", "--labels", "run", *truth, "--ignore", "cost", "--scale", "none"
    scores = json.loads(command(*arguments, "--json").stdout)
    assert (scores["n_noise"], scores["dbcv"]) == (frame.is_noise.sum(), summary_in("run")["metrics"]["dbcv"])
    assert scores["adjusted_rand_with_noise"] == pytest.approx(adjusted_rand_score(frame.ring, frame.cluster))
    clustered = frame[~frame.is_noise]
    assert scores["adjusted_rand"] == pytest.approx(adjusted_rand_score(clustered.ring, clustered.cluster))
    assert "Only dbcv and adjusted_rand_with_noise count them" in command(*arguments).stdout


def test_score_takes_the_power_of_a_run_s_minkowski_metric(command):
    (frame := rings()[["x", "y"]].dropna()).to_csv("rings.csv", index=False)
    command("fit", "rings.csv", *DBSCAN, "--param", "metric=minkowski", "--param", "p=5", "--out", "run")
    scores = json.loads(command("score", "rings.csv", "--labels", "run", "--scale", "none", "--json").stdout)
    with_power, without = (
        metrics.dbcv(frame, "run", metric="minkowski", metric_params={"p": p}) for p in (5, 2)
    )
    assert scores["dbcv"] == pytest.approx(with_power) != without


def test_more_noise_is_drift(fitted, command):
    rings(seed=1).to_csv("same.csv", index=False)
    rings(4000, seed=1).to_csv("noisy.csv", index=False)
    same, noisy = (
        json.loads(command("drift", "run", f"{name}.csv", "--json").stdout) for name in ("same", "noisy")
    )
    assert (same["noise"]["drifted"], noisy["noise"]["drifted"]) == (False, True)
    assert same["n_unlabeled"] == noisy["n_unlabeled"] == 3
    assert same["noise"]["share"]["fit"] == pytest.approx(fitted[0].dropna().is_noise.mean())
    assert re.search(r"-1 .* grew +noise", command("drift", "run", "noisy.csv").stdout)
    with pytest.warns(dclust.DclustWarning, match="100% of them are noise"):
        dclust.load("run").predict(pd.DataFrame(np.zeros((100, 2)), columns=["x", "y"]))


def test_a_continued_run_counts_the_rows_that_leave_the_noise(fitted, command):
    printed = command("fit", "rings.csv", "--like", "run", "--method", "kmeans", "--out", "next").stdout
    like = summary_in("next")["like"]
    assert (like["n_to_noise"], like["n_from_noise"]) == (0, fitted[0].is_noise.sum())
    assert "of noise joined a cluster" in printed


@pytest.mark.parametrize("method", [DBSCAN, ("--method", "hdbscan", "--param", "min_cluster_size=20")])
def test_a_continued_density_fit_keeps_its_numbers_when_the_sizes_change_places(command, method):
    frame = rings()[["x", "y", "ring"]].dropna()
    for name, thinned in (("first", 0), ("second", 1)):
        frame.drop(frame.index[frame.ring == thinned][::5]).to_csv(f"{name}.csv", index=False)
    command("fit", "first.csv", *method, "--ignore", "ring", "--out", "first")
    command("fit", "second.csv", "--like", "first", "--out", "second")
    command("fit", "second.csv", *method, "--ignore", "ring", "--out", "afresh")
    rows, labels, afresh = pd.read_csv("second.csv"), labels_in("second"), labels_in("afresh")
    np.testing.assert_array_equal(labels, np.where(afresh < 0, -1, 1 - afresh))
    np.testing.assert_array_equal(dclust.load("second").predict(rows), labels)
    assert summary_in("second")["like"]["n_stayed"] > 0.85 * len(rows)
    if "hdbscan" in method:
        ours, theirs = (dclust.load(run).cluster_persistence_ for run in ("second", "afresh"))
        np.testing.assert_array_equal(ours, theirs[::-1])
    command("fit", "second.csv", "--like", "first", "--param", "min_samples=5000", "--out", "none")
    assert summary_in("none")["like"]["n_to_noise"] > 0.85 * len(rows)


def test_a_fit_on_a_matrix_counts_its_noise_and_has_no_silhouette(command):
    rows = rings()[["x", "y"]].dropna().to_numpy()[::3]
    np.save("distances.npy", np.linalg.norm(rows[:, None] - rows, axis=2))
    method = "--method", "dbscan", "--param", "metric=precomputed", "--param", "eps=0.2"
    printed = command("fit", "distances.npy", *method, "--out", "run").stdout
    assert f"{np.sum(labels_in('run') < 0)} are noise" in said("run", "input")
    assert "silhouette" not in (printed + said("run")).lower()


def test_steps_are_compared_with_their_noise_and_a_consensus_keeps_what_all_call_noise(command):
    np.save("rings.npy", rings()[["x", "y"]].to_numpy())
    steps = {
        "tries": {"use": "dbscan", "min_samples": 8, "grid": {"eps": [1e-6, 0.05, 0.1]}},
        "agreed": {"use": "consensus", "of": ["tries"], "n_clusters": 2},
    }
    Path("steps.yaml").write_text(json.dumps({"input": "rings.npy", "steps": steps}))
    printed = command("run", "steps.yaml", "--out", "run").stdout
    assert re.search(r"clusters +smallest +noise +DBCV\n", printed)
    summary, agreement = summary_in("run"), evidence_in("run")["agreement"]
    members = [labels_in(f"run/steps/{name}") for name in agreement["steps"][:3]]
    assert agreement["adjusted_rand"][1][2] == pytest.approx(adjusted_rand_score(*members[1:]))
    np.testing.assert_array_equal(labels_in("run") < 0, np.max(members, axis=0) < 0)
    assert (summary["n_noise"], summary["n_without_values"]) == (np.sum(labels_in("run") < 0) - 3, 3)


@pytest.mark.parametrize("flags", [(), ("--hide-rows",), ("--no-report",), ("--prepare", "pca:2")])
def test_a_run_of_nothing_but_noise_says_so(command, flags):
    rings().to_csv("rings.csv", index=False)
    method = "--method", "dbscan", "--param", "eps=1e-6", "--describe", "ring"
    result = command("fit", "rings.csv", *method, *flags, "--out", "run")
    assert result.stdout.startswith("No clusters by dbscan")
    assert "its report failed" not in result.stderr
    assert (summary_in("run")["n_noise"], summary_in("run")["metrics"]["dbcv"]) == (1320, None)
    command("report", "run")
    assert "All rows are noise" in said("run", "findings")
    command("export", "run", "--out", "rows.xlsx")
    command("export", "run", "--out", "parts/", "--partition-by", "cluster")
    assert len(pd.read_parquet("parts/cluster=-1")) == 1320
    assert not json.loads(command("drift", "run", "rings.csv", "--json").stdout)["drifted"]
    assert "no cluster to name" in command("name", "run", "0=A", exit_code=2).stderr
    assert (
        "no clusters to keep"
        in command("fit", "rings.csv", "--like", "run", "--out", "b", exit_code=2).stderr
    )
    assert "0 clusters in 1,320 rows" in text_of(dclust.load("run")._repr_html_())


def test_one_cluster_is_set_against_the_noise(command):
    rings().query("ring != 0").to_csv("ring.csv", index=False)
    command("fit", "ring.csv", *DBSCAN, "--columns", "x,y", "--out", "run")
    assert summary_in("run")["cluster_dbcv"] == [None]
    assert "It takes two clusters" in said("run", "findings")
    assert evidence_in("run")["clusters"][0]["rule"]["precision"] > 0.95


def test_places_across_the_date_line_keep_their_place_in_python_too(tmp_path):
    rng = np.random.default_rng(0)
    degrees = np.vstack([rng.normal([-20, 180], 1, (200, 2)), rng.normal([50, 10], 1, (150, 2))])
    degrees = np.vstack([degrees, rng.uniform([-60, -180], [60, 180], (40, 2))])
    frame = pd.DataFrame(
        {"lon": (degrees[:, 1] + 180) % 360 - 180, "lat": degrees[:, 0], "depth": rng.random(390)}
    )
    model = dclust.HDBSCAN(min_cluster_size=30, metric="haversine").fit(frame)
    model.report(frame, tmp_path / "page.html")
    page = tmp_path / "page.html"
    assert re.search("Around 20°S 180°", text_of(page, "findings"))
    assert "grouped by lat and lon." in text_of(page)
    assert f"DBCV {metrics.dbcv(frame[['lat', 'lon']], model.labels_, metric='haversine'):.2f}" in text_of(
        page, "measures"
    )
    assert "--prepare auto" not in text_of(page)
    assert "in kilometers" in text_of(model._repr_html_())
    assert f'<path stroke="{NOISE_COLOR}"' in model.plot(frame).svg


def test_numeric_codes_get_no_share_of_a_total(command):
    rng = np.random.default_rng(0)
    columns = {"cultivar": 3, "n_children": 4, "visits": 200, "zip": 40_000}
    frame = pd.DataFrame({name: rng.integers(top, size=300) for name, top in columns.items()})
    frame.assign(x=rng.random(300)).to_csv("rows.csv", index=False)
    printed = command("fit", "rows.csv", "-k", 2, "--describe", ",".join(columns), "--out", "run").stdout
    assert re.findall(r"(\w+), share of the total", printed) == ["n_children", "visits"]
